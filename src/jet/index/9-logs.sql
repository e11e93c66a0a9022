-- Version 9 of a Jet's index: drives' logs.

CREATE TABLE logs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    account INTEGER NOT NULL REFERENCES accounts,
    name BLOB NOT NULL,
    -- Which records it has. Each is a row of `blocks`.
    outline BLOB NOT NULL,
    -- What its account is charged for those.
    cost INTEGER NOT NULL,
    has_spent INTEGER NOT NULL,
    UNIQUE (account, name)
) STRICT;
CREATE INDEX logs_with_spent ON logs (id) WHERE has_spent;

-- Deleted files of drives that their owners can still read, so that a read which has begun can finish.
CREATE TABLE lingering (
    upload INTEGER PRIMARY KEY REFERENCES uploads ON DELETE CASCADE,
    file BLOB NOT NULL,
    account INTEGER NOT NULL REFERENCES accounts,
    record BLOB NOT NULL,
    head BLOB NOT NULL,
    deleted INTEGER NOT NULL,
    last_read INTEGER NOT NULL
) STRICT;
CREATE INDEX lingering_by_file ON lingering (file);

-- Whether a Drop has ever brought this index a record that it lacked.
ALTER TABLE home ADD COLUMN has_restored INTEGER NOT NULL DEFAULT 0;

-- By how much the job under way may overdraw it. Between jobs it is 0.
ALTER TABLE quotas ADD COLUMN lent INTEGER NOT NULL DEFAULT 0;

-- Deletions of segments that wait until Drops have the checkpoint which replaces them, and of files that are not back
-- after a restore.
CREATE TABLE deferred (log INTEGER NOT NULL REFERENCES logs, deletion BLOB NOT NULL, PRIMARY KEY (log, deletion)) STRICT;
