-- Version 7 of a Jet's index: drives.

-- It belongs to a drive, and is left out of its owner's listing.
ALTER TABLE files ADD COLUMN is_inner INTEGER NOT NULL DEFAULT 0;
CREATE INDEX files_listed ON files (account) WHERE NOT is_inner;

-- By how much it was left over its size when that shrank, or less since.
ALTER TABLE quotas ADD COLUMN excess INTEGER NOT NULL DEFAULT 0;

CREATE TABLE drives (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    account INTEGER NOT NULL REFERENCES accounts,
    name BLOB NOT NULL,
    -- Its pointers, and their digest. The row's cost is in their length.
    digest BLOB NOT NULL,
    heads BLOB NOT NULL,
    UNIQUE (account, name)
) STRICT;

-- The record of each head. That of an earlier pointer, which has no signature here, stays until they are on a Drop.
CREATE TABLE pointers (
    block INTEGER PRIMARY KEY REFERENCES blocks,
    drive INTEGER NOT NULL REFERENCES drives,
    signature BLOB
) STRICT;
CREATE INDEX pointers_by_drive ON pointers (drive);
CREATE INDEX pointers_outdated ON pointers (drive) WHERE signature IS NULL;

-- Files of drives that no pointer is known to need, each with its owner's order to delete it.
CREATE TABLE loose (
    file BLOB NOT NULL,
    account INTEGER NOT NULL REFERENCES accounts,
    deletion BLOB NOT NULL,
    -- A swap may be about to keep one that is lodged (pending), and may have kept one that is in doubt.
    state TEXT NOT NULL CHECK (state IN ('lodged', 'in doubt', 'due')),
    since INTEGER NOT NULL,
    -- The drive whose pointer freed it.
    drive INTEGER REFERENCES drives,
    PRIMARY KEY (file, account)
) STRICT;
CREATE INDEX loose_by_state ON loose (state, drive);
