-- Version 2 of a Jet's index: payments.

-- A line on which the Jet is paid, or pays. Amounts can pass 2^63, so they are inside the blobs.
CREATE TABLE lines (
    id INTEGER PRIMARY KEY,
    rail BLOB NOT NULL,
    payer BLOB NOT NULL,
    recipient BLOB NOT NULL,
    book BLOB NOT NULL,
    -- Counts the ledger's claims, so that settling one is not taken for settling the next.
    claims INTEGER NOT NULL,
    settled INTEGER NOT NULL DEFAULT 0,
    UNIQUE (rail, payer, recipient)
) STRICT;
CREATE INDEX lines_unsettled ON lines (id) WHERE settled < claims;

ALTER TABLE uploads ADD COLUMN begun INTEGER NOT NULL DEFAULT 0;

-- A file with none is kept for free.
CREATE TABLE leases (
    file INTEGER PRIMARY KEY REFERENCES files ON DELETE CASCADE,
    size INTEGER NOT NULL,
    since INTEGER NOT NULL,
    paid_until INTEGER NOT NULL
) STRICT;
CREATE INDEX leases_by_end ON leases (paid_until);

CREATE TABLE stakers (
    account BLOB PRIMARY KEY,
    drop_id INTEGER NOT NULL,
    -- When its Drop last passed an audit, or had nothing to be audited on.
    proved INTEGER NOT NULL,
    -- A staker is challenged once, and never believed again.
    state TEXT NOT NULL DEFAULT 'good' CHECK (state IN ('good', 'accused', 'challenged', 'spent'))
) STRICT, WITHOUT ROWID;

CREATE INDEX stakers_by_drop ON stakers (drop_id);

-- A pledge outlives the copy that it is for: it is the evidence when that is lost.
CREATE TABLE pledges (
    drop_id INTEGER NOT NULL,
    cid BLOB NOT NULL,
    staker BLOB NOT NULL,
    until INTEGER NOT NULL,
    signed BLOB NOT NULL,
    -- A piece that the Drop could not show, or -1 for the whole block.
    failed_piece INTEGER,
    PRIMARY KEY (drop_id, cid)
) STRICT, WITHOUT ROWID;
CREATE INDEX pledges_by_staker ON pledges (staker, failed_piece);
CREATE INDEX pledges_by_end ON pledges (until);
