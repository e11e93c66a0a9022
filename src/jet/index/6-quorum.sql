-- Version 6 of a Jet's index: knowing whether a deletion can still be on its way back.

-- It is one of the awaited Drops that were first in line for records.
ALTER TABLE drops ADD COLUMN is_keeper INTEGER NOT NULL DEFAULT 0;
-- How many of those have each record.
ALTER TABLE home ADD COLUMN record_copies INTEGER NOT NULL DEFAULT 0;
