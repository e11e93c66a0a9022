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
  seen INTEGER NOT NULL
) STRICT;

-- Ids are never reused, so a late answer about a deleted block cannot be taken for its successor's.
CREATE TABLE blocks (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  cid BLOB NOT NULL UNIQUE,
  size INTEGER NOT NULL
) STRICT;

-- Index pages are on Drops like any block. These copies let a proof be made without asking one.
CREATE TABLE pages (
  block INTEGER PRIMARY KEY REFERENCES blocks ON DELETE CASCADE,
  bytes BLOB NOT NULL
) STRICT;

-- An unconfirmed copy was never acknowledged, or has failed a read. It is asked for last, and not counted.
CREATE TABLE copies (
  block INTEGER NOT NULL REFERENCES blocks ON DELETE CASCADE,
  drop_id INTEGER NOT NULL REFERENCES drops,
  confirmed INTEGER NOT NULL,
  reshared INTEGER NOT NULL,
  PRIMARY KEY (block, drop_id)
) STRICT, WITHOUT ROWID;
CREATE INDEX copies_by_drop ON copies (drop_id);

-- What a Drop is to delete, unless the block has been stored again.
CREATE TABLE garbage (
  id INTEGER PRIMARY KEY AUTOINCREMENT,
  drop_id INTEGER NOT NULL REFERENCES drops,
  cid BLOB NOT NULL,
  UNIQUE (drop_id, cid)
) STRICT;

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
  UNIQUE (account, name)
) STRICT;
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
  file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
  grant_id BLOB NOT NULL UNIQUE,
  -- The ids of its whole chain, joined, and its expiry: a dead link must not hand out its keys.
  levels BLOB NOT NULL,
  expires INTEGER,
  sealed BLOB NOT NULL
) STRICT;
CREATE INDEX links_by_file ON links (file);

-- What the holders under one of the owner's grants have made the Jet keep, for each level and kind.
CREATE TABLE allowances (
  file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
  first_grant BLOB NOT NULL,
  level INTEGER NOT NULL,
  kind TEXT NOT NULL,
  used INTEGER NOT NULL,
  PRIMARY KEY (file, first_grant, level, kind)
) STRICT, WITHOUT ROWID;
