//! Stakers, and what they have pledged.

use serde::{Deserialize, Serialize};

use super::{
    BlockRow, Db,
    blocks::{self, Located},
};
use crate::{
    Result,
    format::{
        Cid, UnixMillis,
        codec::Stored,
        evm::{Address, EvmSignature},
        pledge::Pledge,
    },
    jet::policy::DropId,
};

/// Failures are sustained once so many pledged blocks have failed.
const FAILURES: u32 = 3;

#[derive(Serialize, Deserialize)]
pub struct Signed(pub Pledge, pub EvmSignature);

impl Stored for Signed {
    const NAME: &'static str = "pledge";
    const MAGIC: [u8; 3] = *b"SCZ";
}

/// Says whether a staker may back this Drop: it was never challenged, and backs no other that has pledged.
pub fn enrol(db: &Db, staker: Address, drop: DropId, now: UnixMillis) -> Result<bool> {
    let enrolled = db.run(
        "INSERT INTO stakers (account, drop_id, proved) VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET drop_id = ?2
         WHERE state = 'good' AND (drop_id = ?2 OR NOT EXISTS (SELECT 1 FROM pledges WHERE staker = ?1))",
        (staker, drop, now),
    )?;
    Ok(enrolled > 0)
}

/// A Drop's sound copies after a block that no pledge covers until a time, in seconds.
pub fn uncovered(db: &Db, drop: DropId, until: u64, after: BlockRow, limit: usize) -> Result<Vec<Located>> {
    let rows = db.column(
        "SELECT block FROM copies JOIN blocks ON blocks.id = block
         WHERE drop_id = ?1 AND state = 0 AND block > ?2 AND audit_root IS NOT NULL
         AND NOT EXISTS (SELECT 1 FROM pledges WHERE drop_id = ?1 AND cid = blocks.cid AND until >= ?3)
         ORDER BY block LIMIT ?4",
        (drop, after, until, limit),
    )?;
    rows.into_iter().map(|row| blocks::locate_row(db, row)).collect()
}

pub fn add(db: &Db, drop: DropId, staker: Address, signed: &Signed) -> Result<()> {
    db.run(
        "INSERT OR REPLACE INTO pledges (drop_id, cid, staker, until, signed) VALUES (?, ?, ?, ?, ?)",
        (drop, signed.0.cid, staker, signed.0.until, signed.to_bytes()),
    )
    .map(std::mem::drop)
}

/// Notes that a Drop could not show a block, if it pledged it. With no piece, it is the whole.
pub fn note_failure(db: &Db, drop: DropId, cid: Cid, piece: Option<usize>) -> Result<()> {
    db.run(
        "UPDATE pledges SET failed_piece = coalesce(?, failed_piece, -1) WHERE drop_id = ? AND cid = ?",
        (piece, drop, cid),
    )
    .map(std::mem::drop)
}

/// The Drops that pledged one of these blocks, and could not show it.
pub fn defaulters(db: &Db, blocks: &[Located]) -> Result<Vec<DropId>> {
    let of_block = |block: &Located| {
        db.column(
            "SELECT drop_id FROM stakers CROSS JOIN pledges USING (drop_id) WHERE cid = ? AND failed_piece IS NOT NULL",
            (block.cid,),
        )
    };
    Ok(blocks.iter().map(of_block).collect::<Result<Vec<_>>>()?.concat())
}

pub fn note_proof(db: &Db, drop: DropId, now: UnixMillis) -> Result<()> {
    db.run("UPDATE stakers SET proved = ? WHERE drop_id = ?", (now, drop)).map(std::mem::drop)
}

/// Accuses the stakers that keep failing, or have proved nothing since a time. Returns their Drops.
pub fn accuse(db: &Db, gone_since: UnixMillis, now: UnixMillis) -> Result<Vec<DropId>> {
    db.run("DELETE FROM pledges WHERE until < ?", (now / 1000,))?;
    db.column(
        "UPDATE stakers SET state = 'accused' WHERE state = 'good' AND (
             (SELECT count(*) FROM pledges WHERE staker = account AND failed_piece IS NOT NULL) >= ?
             OR proved < ? AND EXISTS (SELECT 1 FROM pledges WHERE staker = account))
         RETURNING drop_id",
        (FAILURES, gone_since),
    )
}

/// The stakers with a case open, and whether each has been challenged.
pub fn cases(db: &Db) -> Result<Vec<(Address, bool)>> {
    db.rows("SELECT account, state = 'challenged' FROM stakers WHERE state IN ('accused', 'challenged')", ())
}

/// The pledge to challenge a staker on, and the piece to ask for if one is known to be missing.
/// A block that it was given again comes last, since it could show that one.
pub fn evidence(db: &Db, staker: Address) -> Result<Option<(Signed, Option<u32>)>> {
    let found = db.row(
        "SELECT signed, nullif(failed_piece, -1) FROM pledges WHERE staker = ?
         ORDER BY iif(failed_piece IS NULL, 1, 2 * EXISTS (
             SELECT 1 FROM blocks JOIN copies ON block = blocks.id
             WHERE blocks.cid = pledges.cid AND copies.drop_id = pledges.drop_id AND state = 0)), until DESC
         LIMIT 1",
        (staker,),
    )?;
    found.map(|(signed, piece): (Vec<u8>, _)| Ok((Signed::from_bytes(&signed)?, piece))).transpose()
}

pub fn mark_challenged(db: &Db, staker: Address) -> Result<()> {
    db.run("UPDATE stakers SET state = 'challenged' WHERE account = ?", (staker,)).map(drop)
}

pub fn close_case(db: &Db, staker: Address) -> Result<()> {
    db.run("DELETE FROM pledges WHERE staker = ?", (staker,))?;
    db.run("UPDATE stakers SET state = 'spent' WHERE account = ?", (staker,)).map(drop)
}
