-- Version 10 of a Jet's index: shared drives. Each is an account of its own, under its maker's quota.

-- Every change to a drive's members. The other two tables follow from these.
CREATE TABLE roster_changes (
    account INTEGER NOT NULL REFERENCES accounts,
    id BLOB NOT NULL,
    -- When a Jet first had it. Of two that contest each other the first counts, after a restore too.
    arrived INTEGER NOT NULL,
    change BLOB NOT NULL,
    wraps BLOB,
    record INTEGER NOT NULL REFERENCES blocks,
    -- Its index in the roster. It has none while a change that it was made from is not back.
    position INTEGER,
    is_in_line INTEGER NOT NULL DEFAULT 0,
    UNIQUE (account, id)
) STRICT;
CREATE INDEX roster_changes_in_order ON roster_changes (account, position);

CREATE TABLE rosters (
    account INTEGER PRIMARY KEY REFERENCES accounts,
    maker BLOB,
    -- Their ids, joined.
    heads BLOB NOT NULL,
    -- What a log's record has to name, unless a new epoch must come first.
    writable_head BLOB,
    epoch BLOB NOT NULL,
    -- The first position whose wraps a member needs.
    wraps_from INTEGER NOT NULL,
    is_destroyed INTEGER NOT NULL
) STRICT;
CREATE INDEX rosters_by_maker ON rosters (maker);
CREATE INDEX rosters_destroyed ON rosters (account) WHERE is_destroyed;

CREATE TABLE members_of_drives (
    account INTEGER NOT NULL REFERENCES accounts,
    key BLOB NOT NULL,
    -- 0 read, 1 write, 2 admin. A former member has none.
    role INTEGER,
    link_key BLOB,
    was_writer INTEGER NOT NULL,
    PRIMARY KEY (account, key)
) STRICT, WITHOUT ROWID;
CREATE INDEX members_by_key ON members_of_drives (key);
CREATE INDEX members_by_link_key ON members_of_drives (account, link_key);
