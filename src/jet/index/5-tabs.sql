-- Version 5 of a Jet's index: telling steady Drops from tabs, and what tabs may cost.

-- 0 a passer-by, 1 a regular, 2 steady. The Jet's own Drop is steady.
ALTER TABLE drops ADD COLUMN rank INTEGER NOT NULL DEFAULT 0;
-- Milliseconds since it was first seen, and away of late, as of `seen`.
ALTER TABLE drops ADD COLUMN age INTEGER NOT NULL DEFAULT 0;
ALTER TABLE drops ADD COLUMN absence INTEGER NOT NULL DEFAULT 0;
UPDATE drops SET age = uptime;

-- Whether tabs have been sent it once, which is outside their budget.
ALTER TABLE blocks ADD COLUMN is_seeded INTEGER NOT NULL DEFAULT 0;
UPDATE blocks SET is_seeded = 1 WHERE (SELECT count(*) FROM copies WHERE block = blocks.id) > 1;

-- The bytes that repairing tabs' copies moved in each of the last hours, counted from 1970.
CREATE TABLE tab_spending (hour INTEGER PRIMARY KEY, bytes INTEGER NOT NULL) STRICT;

DROP INDEX uploads_to_stripe;
CREATE INDEX uploads_to_stripe ON uploads (parity) WHERE parity IS NOT NULL;
