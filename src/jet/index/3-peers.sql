-- Version 3 of a Jet's index: federation.

-- The Jet's own place among its peers.
CREATE TABLE own (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    -- Tells this log of notices from that of an index that was lost.
    log INTEGER NOT NULL,
    port INTEGER NOT NULL
) STRICT;
INSERT INTO own VALUES (1, random(), 0);

CREATE TABLE peers (
    key BLOB PRIMARY KEY,
    address TEXT,
    seen INTEGER NOT NULL DEFAULT 0,
    is_banned INTEGER NOT NULL DEFAULT 0,
    -- How far its log has been read.
    log INTEGER NOT NULL DEFAULT 0,
    after INTEGER NOT NULL DEFAULT 0
) STRICT, WITHOUT ROWID;

-- Kept for the peers that were away, whether or not this Jet has the file.
CREATE TABLE notices (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    hash BLOB NOT NULL UNIQUE,
    file BLOB NOT NULL,
    teller BLOB NOT NULL,
    at INTEGER NOT NULL,
    size INTEGER NOT NULL,
    notice BLOB NOT NULL
) STRICT;
CREATE INDEX notices_by_file ON notices (file);
CREATE INDEX notices_by_teller ON notices (teller, file, size);

-- The other Jets that have a file.
CREATE TABLE mirrors (
    file INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    peer BLOB NOT NULL,
    -- Whether the file came from it.
    is_source INTEGER NOT NULL DEFAULT 0,
    -- Counts the changes to tell it of, and those that it has been told.
    changes INTEGER NOT NULL DEFAULT 0,
    told INTEGER NOT NULL DEFAULT 0,
    -- The last rows of `links` and `revocations` that it has.
    last_link INTEGER NOT NULL DEFAULT 0,
    last_revocation INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (file, peer)
) STRICT, WITHOUT ROWID;
CREATE INDEX mirrors_by_peer ON mirrors (peer);
