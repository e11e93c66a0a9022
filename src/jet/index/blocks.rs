//! Blocks, which Drops hold them, and which should no longer.

use super::{BlockRow, Db, StripeRow, spool};
use crate::{
    Result,
    error::error,
    format::{Cid, Hash},
    jet::policy::{CopyState, DropId, Holding, Reach},
};

const IS_DUE: &str = "((SELECT hold FROM home) = 0
    OR EXISTS (SELECT 1 FROM blocks JOIN copies ON block = blocks.id WHERE cid = garbage.cid AND state = 0))";

/// A block and where it is.
#[derive(Clone, Debug)]
pub struct Located {
    pub row: BlockRow,
    pub cid: Cid,
    pub size: usize,
    pub audit_root: Option<Hash>,
    pub stripe: Option<StripeRow>,
    pub reach: Reach,
    pub is_record: bool,
    pub is_seeded: bool,
    /// Whether it waits in the [`spool`] for a Drop.
    pub is_spooled: bool,
    pub copies: Vec<Holding>,
}

impl Located {
    /// Whether the index itself has its bytes.
    pub fn is_in_index(&self) -> bool {
        self.is_record || self.is_spooled
    }

    /// The Drops whose copies count.
    pub fn holders(&self) -> impl Iterator<Item = DropId> {
        self.copies.iter().filter(|copy| copy.state == CopyState::Sound).map(|copy| copy.drop)
    }
}

/// A row of `garbage`, and its block.
pub type Garbage = (i64, Cid);

pub fn find(db: &Db, cid: Cid) -> Result<Option<BlockRow>> {
    Ok(db.row("SELECT id FROM blocks WHERE cid = ?", (cid,))?.map(|(row,)| row))
}

pub fn find_or_add(db: &Db, cid: Cid, size: usize) -> Result<BlockRow> {
    find(db, cid)?
        .map_or_else(|| db.insert("INSERT INTO blocks (cid, size) VALUES (?, ?)", (cid, size)).map(BlockRow), Ok)
}

fn unknown() -> crate::Error {
    error!(
        Unavailable,
        "the Jet has no record of the block: if the Jet was replaced, try again when more Drops are back"
    )
}

pub fn locate(db: &Db, cid: Cid) -> Result<Located> {
    locate_row(db, find(db, cid)?.ok_or_else(unknown)?)
}

pub fn locate_row(db: &Db, row: BlockRow) -> Result<Located> {
    try_locate_row(db, row)?.ok_or_else(unknown)
}

pub fn try_locate_row(db: &Db, row: BlockRow) -> Result<Option<Located>> {
    let found =
        db.row("SELECT cid, size, audit_root, stripe, reach, is_record, is_seeded FROM blocks WHERE id = ?", (row,))?;
    let Some((cid, size, audit_root, stripe, reach, is_record, is_seeded)) = found else { return Ok(None) };
    let copies = db.rows("SELECT drop_id, state FROM copies WHERE block = ? ORDER BY drop_id", (row,))?;
    let copies: Vec<_> = copies.into_iter().map(|(drop, state)| Holding { drop, state }).collect();
    let is_spooled = copies.iter().all(|copy| copy.state != CopyState::Sound) && spool::has(db, row)?;
    Ok(Some(Located { row, cid, size, audit_root, stripe, reach, is_record, is_seeded, is_spooled, copies }))
}

/// Reshared copies are not among them: a grantee chose their Drops, and could claim copies that it does not keep.
pub fn sound_holders(db: &Db, block: BlockRow) -> Result<Vec<DropId>> {
    db.column("SELECT drop_id FROM copies WHERE block = ? AND state = 0", (block,))
}

/// The blocks after one that are in no stripe, in order. A stripe that an earlier run left unfinished keeps
/// none of its data safe.
pub fn unstriped_after(db: &Db, after: BlockRow, limit: usize) -> Result<Vec<BlockRow>> {
    db.column(
        "SELECT id FROM blocks WHERE id > ? AND NOT EXISTS (
             SELECT 1 FROM members JOIN stripes ON stripes.id = members.stripe
             WHERE block = blocks.id AND (record IS NOT NULL OR created > 0 OR slot >= needed)
         ) ORDER BY id LIMIT ?",
        (after, limit),
    )
}

/// The stripes that a block is in, and whether it is kept as replicas. See [`unstriped_after`].
pub fn groups_of(db: &Db, block: BlockRow) -> Result<(Vec<StripeRow>, bool)> {
    let stripes: Vec<(StripeRow, bool, bool)> = db.rows(
        "SELECT id, record IS NOT NULL, created > 0 OR slot >= needed FROM members JOIN stripes ON id = stripe WHERE block = ?",
        (block,),
    )?;
    let is_replicated = stripes.iter().all(|&(_, is_finished, is_under_way)| !is_finished && !is_under_way);
    Ok((stripes.into_iter().filter(|stripe| stripe.1).map(|stripe| stripe.0).collect(), is_replicated))
}

pub fn count_memberships(db: &Db, block: BlockRow) -> Result<usize> {
    db.value("SELECT count(*) FROM members WHERE block = ?", (block,))
}

pub fn set_audit_root(db: &Db, block: BlockRow, root: Hash) -> Result<()> {
    db.run("UPDATE blocks SET audit_root = ? WHERE id = ? AND audit_root IS NULL", (root, block)).map(drop)
}

/// Keeps an index page or a record at hand.
pub fn keep_bytes(db: &Db, block: BlockRow, bytes: &[u8]) -> Result<()> {
    db.run("INSERT OR REPLACE INTO cached (block, bytes) SELECT id, ? FROM blocks WHERE id = ?", (bytes, block))
        .map(drop)
}

pub fn cached(db: &Db, block: BlockRow) -> Result<Option<Vec<u8>>> {
    Ok(db.row("SELECT bytes FROM cached WHERE block = ?", (block,))?.and_then(|(bytes,)| bytes))
}

/// Notes where a block went. If it was deleted meanwhile, those copies are garbage at once.
pub fn add_copies(db: &Db, block: BlockRow, cid: Cid, copies: &[Holding], audit_root: Option<Hash>) -> Result<()> {
    if !exists(db, block)? {
        return copies.iter().try_for_each(|copy| add_garbage(db, copy.drop, cid));
    }
    for copy in copies {
        // Only a sound copy replaces what is known, but for a reshared one in place of a doubt.
        db.run(
            "INSERT INTO copies (block, drop_id, state) VALUES (?1, ?2, ?3)
             ON CONFLICT DO UPDATE SET state = ?3 WHERE ?3 = 0 OR (?3 = 2 AND state = 1)",
            (block, copy.drop, copy.state),
        )?;
        db.run("DELETE FROM garbage WHERE drop_id = ? AND cid = ?", (copy.drop, cid))?;
    }
    if copies.iter().any(|copy| copy.state == CopyState::Sound) {
        spool::remove(db, block)?;
    }
    audit_root.map_or(Ok(()), |root| set_audit_root(db, block, root))
}

/// Stops counting a copy that has failed, and says whether it counted. It is not forgotten: its disk
/// may come back, and it may be the last.
pub fn doubt(db: &Db, block: BlockRow, holder: DropId) -> Result<bool> {
    db.run("DELETE FROM copies WHERE block = ? AND drop_id = ? AND state = 2", (block, holder))?;
    Ok(db.run("UPDATE copies SET state = 1 WHERE block = ? AND drop_id = ? AND state != 1", (block, holder))? > 0)
}

/// Counts a doubted copy again, which has just been read.
pub fn trust_again(db: &Db, block: BlockRow, holder: DropId) -> Result<()> {
    db.run("UPDATE copies SET state = 0 WHERE block = ? AND drop_id = ? AND state = 1", (block, holder)).map(drop)
}

/// Has one copy of a block deleted.
pub fn trim(db: &Db, block: BlockRow, cid: Cid, holder: DropId) -> Result<()> {
    db.run("DELETE FROM copies WHERE block = ? AND drop_id = ?", (block, holder))?;
    add_garbage(db, holder, cid)
}

/// Forgets a block that no upload and no stripe needs, and marks each of its copies for deletion.
pub fn discard_if_unneeded(db: &Db, block: BlockRow) -> Result<()> {
    if db.exists("SELECT 1 FROM uses WHERE block = ?1 UNION ALL SELECT 1 FROM members WHERE block = ?1", (block,))? {
        return Ok(());
    }
    db.run(
        "INSERT OR REPLACE INTO garbage (drop_id, cid)
         SELECT drop_id, cid FROM copies JOIN blocks ON blocks.id = copies.block WHERE block = ?",
        (block,),
    )?;
    db.run("DELETE FROM blocks WHERE id = ?", (block,)).map(drop)
}

pub fn add_garbage(db: &Db, holder: DropId, cid: Cid) -> Result<()> {
    db.run("INSERT OR REPLACE INTO garbage (drop_id, cid) VALUES (?, ?)", (holder, cid)).map(drop)
}

/// Takes back the orders to delete a block that turns out to be needed. Its copies must prove themselves.
pub fn cancel_deletion(db: &Db, block: BlockRow, cid: Cid) -> Result<()> {
    db.run(
        "INSERT OR IGNORE INTO copies (block, drop_id, state) SELECT ?, drop_id, 1 FROM garbage WHERE cid = ?",
        (block, cid),
    )?;
    db.run("DELETE FROM garbage WHERE cid = ?", (cid,)).map(drop)
}

/// The same for what was trimmed while a Drop was away: it may be the last copy by now.
pub fn cancel_trim(db: &Db, holder: DropId) -> Result<()> {
    db.run(
        "INSERT OR IGNORE INTO copies (block, drop_id, state)
         SELECT blocks.id, drop_id, 1 FROM garbage JOIN blocks USING (cid) WHERE drop_id = ?",
        (holder,),
    )?;
    db.run("DELETE FROM garbage WHERE drop_id = ? AND EXISTS (SELECT 1 FROM blocks WHERE cid = garbage.cid)", (holder,))
        .map(drop)
}

pub fn exists(db: &Db, block: BlockRow) -> Result<bool> {
    db.exists("SELECT 1 FROM blocks WHERE id = ?", (block,))
}

pub fn is_garbage(db: &Db, holder: DropId, cid: Cid) -> Result<bool> {
    db.exists("SELECT 1 FROM garbage WHERE drop_id = ? AND cid = ?", (holder, cid))
}

/// During a restore wait, only the surplus copies of blocks that are kept elsewhere.
pub fn garbage_of(db: &Db, holder: DropId, limit: usize) -> Result<Vec<Garbage>> {
    db.rows(&format!("SELECT id, cid FROM garbage WHERE drop_id = ? AND {IS_DUE} LIMIT ?"), (holder, limit))
}

/// Those that have not been cancelled.
pub fn still_garbage(db: &Db, garbage: Vec<Garbage>) -> Result<Vec<Garbage>> {
    let check = |(row, cid)| {
        db.exists(&format!("SELECT 1 FROM garbage WHERE id = ? AND {IS_DUE}"), (row,))
            .map(|is| is.then_some((row, cid)))
            .transpose()
    };
    garbage.into_iter().filter_map(check).collect()
}

pub fn forget_garbage(db: &Db, rows: &[i64]) -> Result<()> {
    rows.iter().try_for_each(|row| db.run("DELETE FROM garbage WHERE id = ?", (row,)).map(drop))
}
