-- Version 4 of a Jet's index: knowing that it may be behind its Drops, and bounding what deletions leave.

-- What the index belongs with, and how sure it is of itself.
CREATE TABLE home (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    -- The public key that the Jet's identity gives it among peers.
    identity BLOB,
    has_records_key INTEGER NOT NULL DEFAULT 0,
    -- The key of its own Drop; empty if it has had none, and null if that is not known.
    own_drop BLOB,
    -- Tells the run marker file from any copy of it.
    witness TEXT,
    -- Counts what an owner was promised: each record, and each renewal.
    changes INTEGER NOT NULL DEFAULT 0,
    -- The milliseconds of running time for which nothing is freed, and what a sign of being behind sets that to.
    hold INTEGER NOT NULL DEFAULT 0,
    longest_hold INTEGER NOT NULL DEFAULT 0,
    is_behind INTEGER NOT NULL DEFAULT 0
) STRICT;
INSERT INTO home (id, own_drop) VALUES (1, iif(EXISTS (SELECT 1 FROM copies), NULL, x''));

-- It was connected when a run ended, and has not said since what it holds.
ALTER TABLE drops ADD COLUMN is_awaited INTEGER NOT NULL DEFAULT 0;
-- It may have been renewed after the backup that this index comes from.
ALTER TABLE leases ADD COLUMN is_doubted INTEGER NOT NULL DEFAULT 0;

-- After a restore, several uploads can be of one file.
ALTER TABLE uploads ADD COLUMN file BLOB;
UPDATE uploads SET file = (SELECT cid FROM files WHERE upload = uploads.id);
CREATE INDEX uploads_by_file ON uploads (file) WHERE file IS NOT NULL;
-- Released, and kept during a restore wait at nobody's cost. A row of `uses` that nobody pays for has account 0.
ALTER TABLE uploads ADD COLUMN is_disowned INTEGER NOT NULL DEFAULT 0;

-- Data that only a stripe's record has named. Its file's record may be away or lost, so it is kept.
CREATE TABLE orphans (block INTEGER PRIMARY KEY REFERENCES blocks ON DELETE CASCADE) STRICT;
INSERT INTO orphans SELECT id FROM blocks
WHERE stripe IS NOT NULL AND stripe NOT IN (SELECT stripe FROM blocks JOIN uses ON block = blocks.id WHERE stripe IS NOT NULL);

-- Files with fewer blocks than their manifest, chunks and index pages make. One record lists up to 2,048.
CREATE VIEW partial_files AS
SELECT id, cid, upload FROM (
    SELECT id, cid, upload, (
        SELECT 1 + sum(chunks + (chunks > 1) * ((chunks + 255) >> 8) + (chunks > 256) * ((chunks + 65535) >> 16)
            + (chunks > 65536) * ((chunks + 16777215) >> 24) + (chunks > 16777216))
        FROM tracks WHERE file = files.id) AS whole
    FROM files) AS sized
WHERE whole > 2048 AND whole > (
    SELECT count(*) FROM uses JOIN blocks ON blocks.id = block WHERE upload = sized.upload AND account != 0 AND NOT is_record);

ALTER TABLE deletions ADD COLUMN file BLOB;
UPDATE deletions SET file = substr(record, 37, 32);
CREATE INDEX deletions_by_file ON deletions (file);

-- The records of deletions and revocations, which outlast their file.
CREATE TABLE remnants (
    block INTEGER PRIMARY KEY REFERENCES blocks ON DELETE CASCADE,
    account INTEGER NOT NULL REFERENCES accounts,
    file BLOB NOT NULL,
    -- `home.changes` when the file went, unless it is there.
    ended INTEGER
) STRICT;
CREATE INDEX remnants_by_file ON remnants (file);
CREATE INDEX remnants_by_age ON remnants (account, ended) WHERE ended IS NOT NULL;
-- How many of its tombstones have ended.
ALTER TABLE accounts ADD COLUMN remnants INTEGER NOT NULL DEFAULT 0;

-- For each quota, a Bloom filter of the files whose tombstones are gone.
CREATE TABLE retired (
    quota INTEGER NOT NULL REFERENCES quotas ON DELETE CASCADE,
    slot INTEGER NOT NULL,
    bits INTEGER NOT NULL,
    PRIMARY KEY (quota, slot)
) STRICT, WITHOUT ROWID;

-- The sum of an account's allowances: for the links to its own grants, and for what grantees add below them.
CREATE TABLE sharing (
    account INTEGER NOT NULL REFERENCES accounts,
    kind TEXT NOT NULL,
    is_first_level INTEGER NOT NULL,
    used INTEGER NOT NULL,
    PRIMARY KEY (account, kind, is_first_level)
) STRICT, WITHOUT ROWID;
INSERT INTO sharing SELECT account, kind, level = 1, sum(used) FROM allowances JOIN files ON files.id = file
WHERE level > 0 GROUP BY 1, 2, 3;

-- Deletions, revocations and links no longer count against a quota.
UPDATE quotas SET used = 0;
UPDATE quotas SET used = total FROM (
    SELECT quota, sum(cost) AS total FROM (
        SELECT account, 256 AS cost FROM uploads
        UNION ALL SELECT account, cost FROM files
        UNION ALL SELECT account, max(size, 4096) + 64 * count(*) FROM uses JOIN blocks ON blocks.id = block GROUP BY block, account)
    JOIN accounts ON accounts.id = account GROUP BY quota) AS counted
WHERE counted.quota = quotas.id;
