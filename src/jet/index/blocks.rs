//! Blocks, which Drops hold them, and which should no longer.

use super::{BlockRow, Db, DropId};
use crate::{Result, error::error, format::Cid};

/// A Drop that holds a block, or may.
#[derive(Clone, Copy, Debug)]
pub struct Copy {
    pub drop: DropId,
    pub confirmed: bool,
}

/// A block and where it is.
#[derive(Clone, Debug)]
pub struct Located {
    pub row: BlockRow,
    pub cid: Cid,
    pub size: usize,
    pub copies: Vec<Copy>,
}

/// A row of `garbage`, and its block.
pub type Garbage = (i64, Cid);

pub fn find(db: &Db, cid: Cid) -> Result<Option<(BlockRow, usize)>> {
    db.row("SELECT id, size FROM blocks WHERE cid = ?", (cid,))
}

pub fn find_or_add(db: &Db, cid: Cid, size: usize) -> Result<BlockRow> {
    match find(db, cid)? {
        Some((row, _)) => Ok(row),
        None => db.insert("INSERT INTO blocks (cid, size) VALUES (?, ?)", (cid, size)).map(BlockRow),
    }
}

pub fn locate(db: &Db, cid: Cid) -> Result<Located> {
    let (row, size) = find(db, cid)?.ok_or_else(|| error!(Unavailable, "the Jet has no record of block {cid}"))?;
    let copies = db.rows("SELECT drop_id, confirmed FROM copies WHERE block = ?", (row,))?;
    Ok(Located {
        row,
        cid,
        size,
        copies: copies.into_iter().map(|(drop, confirmed)| Copy { drop, confirmed }).collect(),
    })
}

/// Reshared copies do not count: a grantee chose their Drops, and could claim copies that it does not keep.
pub fn confirmed_holders(db: &Db, block: BlockRow) -> Result<Vec<DropId>> {
    db.column("SELECT drop_id FROM copies WHERE block = ? AND confirmed AND NOT reshared", (block,))
}

pub fn count_reshared(db: &Db, block: BlockRow) -> Result<usize> {
    db.value("SELECT count(*) FROM copies WHERE block = ? AND reshared", (block,))
}

pub fn keep_page(db: &Db, block: BlockRow, bytes: &[u8]) -> Result<()> {
    db.run("INSERT OR IGNORE INTO pages (block, bytes) VALUES (?, ?)", (block, bytes)).map(drop)
}

pub fn page(db: &Db, cid: Cid) -> Result<Vec<u8>> {
    let found = db.row("SELECT bytes FROM pages JOIN blocks ON blocks.id = pages.block WHERE cid = ?", (cid,))?;
    found.map(|(bytes,)| bytes).ok_or_else(|| error!(Invalid, "block {cid} was not sent as an index page"))
}

/// Notes where a block went. If it was deleted meanwhile, those copies are garbage at once.
pub fn add_copies(db: &Db, block: BlockRow, cid: Cid, copies: &[Copy], reshared: bool) -> Result<()> {
    let is_live = db.exists("SELECT 1 FROM blocks WHERE id = ?", (block,))?;
    for copy in copies {
        if is_live {
            db.run(
                "INSERT INTO copies (block, drop_id, confirmed, reshared) VALUES (?1, ?2, ?3, ?4)
                 ON CONFLICT DO UPDATE SET confirmed = confirmed OR ?3, reshared = reshared AND ?4",
                (block, copy.drop, copy.confirmed, reshared),
            )?;
        } else {
            db.run("INSERT OR REPLACE INTO garbage (drop_id, cid) VALUES (?, ?)", (copy.drop, cid))?;
        }
    }
    Ok(())
}

/// A copy that failed is not forgotten: its disk may come back, and it may be the last.
pub fn set_confirmed(db: &Db, block: BlockRow, holder: DropId, confirmed: bool) -> Result<()> {
    db.run("UPDATE copies SET confirmed = ? WHERE block = ? AND drop_id = ?", (confirmed, block, holder)).map(drop)
}

/// Forgets a block, and marks each of its copies for deletion.
pub fn discard(db: &Db, block: BlockRow) -> Result<()> {
    db.run(
        "INSERT OR REPLACE INTO garbage (drop_id, cid)
         SELECT drop_id, cid FROM copies JOIN blocks ON blocks.id = copies.block WHERE block = ?",
        (block,),
    )?;
    db.run("DELETE FROM blocks WHERE id = ?", (block,)).map(drop)
}

pub fn garbage_of(db: &Db, holder: DropId, limit: usize) -> Result<Vec<Garbage>> {
    db.rows(
        "SELECT id, cid FROM garbage WHERE drop_id = ? AND NOT EXISTS (SELECT 1 FROM blocks WHERE cid = garbage.cid) LIMIT ?",
        (holder, limit),
    )
}

/// Those that nobody has begun to store again.
pub fn still_garbage(db: &Db, garbage: Vec<Garbage>) -> Result<Vec<Garbage>> {
    let mut kept = Vec::new();
    for (row, cid) in garbage {
        if db.exists("SELECT 1 FROM garbage WHERE id = ?", (row,))? && find(db, cid)?.is_none() {
            kept.push((row, cid));
        }
    }
    Ok(kept)
}

pub fn forget_garbage(db: &Db, rows: &[i64]) -> Result<()> {
    rows.iter().try_for_each(|row| db.run("DELETE FROM garbage WHERE id = ?", (row,)).map(drop))
}
