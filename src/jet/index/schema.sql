-- Version 1 of a Jet's index.

-- One for each account, or for each user of upload passes, whose accounts then share it.
CREATE TABLE quotas (
  id INTEGER PRIMARY KEY,
  user TEXT UNIQUE,
  used INTEGER NOT NULL DEFAULT 0,
  -- As of the latest upload.
  size INTEGER NOT NULL
) STRICT;

CREATE TABLE accounts (
  id INTEGER PRIMARY KEY,
  key BLOB NOT NULL UNIQUE,
  quota INTEGER NOT NULL REFERENCES quotas
) STRICT;
CREATE INDEX accounts_by_quota ON accounts (quota);

CREATE TABLE drops (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  key BLOB NOT NULL UNIQUE,
  connected INTEGER NOT NULL,
  seen INTEGER NOT NULL,
  -- Milliseconds online in all.
  uptime INTEGER NOT NULL DEFAULT 0,
  passed REAL NOT NULL DEFAULT 0,
  failed REAL NOT NULL DEFAULT 0,
  -- The block of an audit that it has not answered, and how often it was asked.
  owed_block INTEGER,
  owed_times INTEGER
) STRICT;

-- Ids are never reused, so a late answer about a deleted block cannot be taken for its successor's.
CREATE TABLE blocks (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  cid BLOB NOT NULL UNIQUE,
  size INTEGER NOT NULL,
  -- Worked out when the block first goes to a volunteer.
  audit_root BLOB,
  -- Its current stripe. With none, `reach` says how many replicas it gets: 0 fresh, 1 small, 2 wide.
  stripe INTEGER REFERENCES stripes,
  reach INTEGER NOT NULL DEFAULT 0,
  is_record INTEGER NOT NULL DEFAULT 0
) STRICT;
CREATE INDEX blocks_by_stripe ON blocks (stripe) WHERE stripe IS NOT NULL;

CREATE TABLE stripes (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  name BLOB NOT NULL,
  needed INTEGER NOT NULL,
  parity INTEGER NOT NULL,
  created INTEGER NOT NULL,
  -- The record that describes it, once its blocks are in place.
  record INTEGER UNIQUE REFERENCES blocks,
  -- Whether some of its data is kept only for the sake of the rest.
  worn INTEGER NOT NULL DEFAULT 0,
  -- When it came from a record, for as long as it may be out of date; else 0.
  restored INTEGER NOT NULL DEFAULT 0
) STRICT;

-- Data in the first `needed` slots, then parity.
CREATE TABLE members (
  stripe INTEGER NOT NULL REFERENCES stripes,
  slot INTEGER NOT NULL,
  block INTEGER NOT NULL REFERENCES blocks,
  PRIMARY KEY (stripe, slot)
) STRICT, WITHOUT ROWID;
CREATE INDEX members_by_block ON members (block);

-- When a record was last restored from a Drop.
CREATE TABLE restores (id INTEGER PRIMARY KEY, at INTEGER NOT NULL) STRICT;

-- Index pages and records are on Drops like any block. These copies let a proof be made without asking
-- one. A page that was restored has no bytes until it is first needed.
CREATE TABLE cached (
  block INTEGER PRIMARY KEY REFERENCES blocks ON DELETE CASCADE,
  bytes BLOB
) STRICT;

CREATE TABLE copies (
  block INTEGER NOT NULL REFERENCES blocks ON DELETE CASCADE,
  drop_id INTEGER NOT NULL REFERENCES drops,
  -- 0 sound, 1 doubtful, 2 reshared, 3 leaving. Only the first counts, and all are read from.
  state INTEGER NOT NULL,
  PRIMARY KEY (block, drop_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX copies_by_drop ON copies (drop_id, state);

-- What a Drop is to delete. A new copy on that Drop cancels it.
CREATE TABLE garbage (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  drop_id INTEGER NOT NULL REFERENCES drops,
  cid BLOB NOT NULL,
  UNIQUE (drop_id, cid)
) STRICT;
CREATE INDEX garbage_by_cid ON garbage (cid);

-- An upload keeps blocks alive: while it is open, and as a file once it is committed.
CREATE TABLE uploads (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  account INTEGER NOT NULL REFERENCES accounts,
  name BLOB NOT NULL,
  salt BLOB NOT NULL,
  state TEXT NOT NULL CHECK (state IN ('open', 'committed', 'released')),
  -- The connection that last worked on it, unless that gave it up.
  session INTEGER,
  touched INTEGER NOT NULL,
  -- For a file large enough to stripe: the parity that it was last striped with, or 0.
  parity INTEGER,
  UNIQUE (account, name)
) STRICT;
CREATE INDEX uploads_to_stripe ON uploads (id, parity) WHERE parity IS NOT NULL;
CREATE INDEX uploads_by_salt ON uploads (account, salt);
CREATE INDEX uploads_unfinished ON uploads (touched) WHERE state != 'committed';

CREATE TABLE uses (
  upload INTEGER NOT NULL REFERENCES uploads,
  block INTEGER NOT NULL REFERENCES blocks,
  account INTEGER NOT NULL,
  PRIMARY KEY (upload, block)
) STRICT, WITHOUT ROWID;
CREATE INDEX uses_by_block ON uses (block, account);

CREATE TABLE files (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  cid BLOB NOT NULL UNIQUE,
  account INTEGER NOT NULL REFERENCES accounts,
  upload INTEGER NOT NULL UNIQUE REFERENCES uploads,
  stored INTEGER NOT NULL,
  cost INTEGER NOT NULL,
  record BLOB NOT NULL,
  head BLOB NOT NULL
) STRICT;
CREATE INDEX files_by_account ON files (account);

CREATE TABLE tracks (
  file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
  position INTEGER NOT NULL,
  chunks INTEGER NOT NULL,
  top BLOB NOT NULL,
  root BLOB NOT NULL,
  PRIMARY KEY (file, position)
) STRICT, WITHOUT ROWID;

CREATE TABLE deletions (
  account INTEGER NOT NULL REFERENCES accounts,
  upload BLOB NOT NULL,
  record BLOB NOT NULL,
  PRIMARY KEY (account, upload)
) STRICT, WITHOUT ROWID;

-- Kept after the file is deleted: storing the same content again gives it the same id.
CREATE TABLE revocations (
  file BLOB NOT NULL,
  grant_id BLOB NOT NULL,
  record BLOB NOT NULL,
  PRIMARY KEY (file, grant_id)
) STRICT;

CREATE TABLE links (
  name BLOB NOT NULL UNIQUE,
  upload INTEGER NOT NULL REFERENCES uploads ON DELETE CASCADE,
  grant_id BLOB NOT NULL UNIQUE,
  -- The ids of its whole chain, joined, and its expiry: a dead link must not hand out its keys.
  levels BLOB NOT NULL,
  expires INTEGER,
  sealed BLOB NOT NULL
) STRICT;
CREATE INDEX links_by_upload ON links (upload);

-- What the holders under one of the owner's grants have made the Jet keep, for each level and kind.
CREATE TABLE allowances (
  file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
  first_grant BLOB NOT NULL,
  level INTEGER NOT NULL,
  kind TEXT NOT NULL,
  used INTEGER NOT NULL,
  PRIMARY KEY (file, first_grant, level, kind)
) STRICT, WITHOUT ROWID;
