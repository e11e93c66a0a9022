-- Version 8 of a Jet's index: removing from a drive when the Drops are full, and telling old records from news.

-- The blocks of drives' pages that no Drop has had room for yet.
CREATE TABLE spool (
    block INTEGER PRIMARY KEY REFERENCES blocks ON DELETE CASCADE,
    account INTEGER NOT NULL REFERENCES accounts,
    bytes BLOB NOT NULL
) STRICT;
CREATE INDEX spool_by_account ON spool (account);

-- It is content that was removed with nothing in its place, so it does not wait for a Drop to have the next pointer.
ALTER TABLE loose ADD COLUMN is_urgent INTEGER NOT NULL DEFAULT 0;

-- The latest 262,144 records that the Jet has let go of, by the first 8 bytes of their digests.
CREATE TABLE discarded_records (id INTEGER PRIMARY KEY, prefix BLOB NOT NULL UNIQUE) STRICT;
CREATE TRIGGER record_discarded AFTER DELETE ON blocks WHEN old.is_record BEGIN
    INSERT INTO discarded_records (prefix) VALUES (substr(old.cid, 1, 8)) ON CONFLICT DO NOTHING;
    DELETE FROM discarded_records WHERE id <= (SELECT max(id) FROM discarded_records) - 262144;
END;

-- The first sign that the index is behind: 0 not known, 1 it is a copy, 2 it is new, 3 a Drop had a record that it lacked.
ALTER TABLE home ADD COLUMN sign INTEGER NOT NULL DEFAULT 0;
