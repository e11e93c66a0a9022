//! What tabs have been sent, and what more they may cost.

use super::{BlockRow, Db, UploadRow};
use crate::{Result, format::UnixMillis};

const HOUR: u64 = 60 * 60 * 1000;

/// The bytes in all accounts, as their quotas count them.
pub fn stored_bytes(db: &Db) -> Result<u64> {
    db.value("SELECT coalesce(sum(used), 0) FROM quotas", ())
}

/// In this hour and the 24 before it, so that no day's stretch is missed.
pub fn spent(db: &Db, now: UnixMillis) -> Result<u64> {
    db.value("SELECT coalesce(sum(bytes), 0) FROM tab_spending WHERE hour >= ?", ((now / HOUR).saturating_sub(24),))
}

/// Counts bytes against a day's budget, and says whether they fit in it.
pub fn spend(db: &Db, bytes: u64, budget: u64, now: UnixMillis) -> Result<bool> {
    if spent(db, now)? + bytes > budget {
        return Ok(false);
    }
    db.run("DELETE FROM tab_spending WHERE hour < ?", ((now / HOUR).saturating_sub(24),))?;
    add(db, now / HOUR, bytes).map(|()| true)
}

fn add(db: &Db, hour: u64, bytes: u64) -> Result<()> {
    db.run("INSERT INTO tab_spending VALUES (?1, ?2) ON CONFLICT DO UPDATE SET bytes = bytes + ?2", (hour, bytes))
        .map(drop)
}

/// What a clock that was ahead has dated in the future counts as spent now.
pub fn redate_spending(db: &Db, now: UnixMillis) -> Result<()> {
    let ahead: Vec<u64> = db.column("DELETE FROM tab_spending WHERE hour > ? RETURNING bytes", (now / HOUR,))?;
    add(db, now / HOUR, ahead.into_iter().sum())
}

/// Says whether any of them was not yet.
pub fn mark_seeded(db: &Db, blocks: &[BlockRow]) -> Result<bool> {
    let mark = |block| db.run("UPDATE blocks SET is_seeded = 1 WHERE id = ? AND NOT is_seeded", (block,));
    Ok(blocks.iter().map(mark).sum::<Result<usize>>()? > 0)
}

pub fn unmark_seeded(db: &Db, blocks: &[BlockRow]) -> Result<()> {
    blocks.iter().try_for_each(|block| db.run("UPDATE blocks SET is_seeded = 0 WHERE id = ?", (block,)).map(drop))
}

/// Whether a block is more than a part of an upload that is still open, or was given up.
pub fn is_worth_keeping(db: &Db, block: BlockRow) -> Result<bool> {
    db.exists(
        "SELECT 1 FROM blocks WHERE id = ?1 AND (is_record OR stripe IS NOT NULL)
         UNION ALL SELECT 1 FROM uses JOIN uploads ON id = upload WHERE block = ?1 AND state = 'committed'",
        (block,),
    )
}

/// Whether some of a file is on no steady Drop.
pub fn rests_on_tabs(db: &Db, upload: UploadRow) -> Result<bool> {
    db.exists(
        "SELECT 1 FROM uses JOIN blocks ON blocks.id = uses.block WHERE upload = ? AND NOT is_record AND NOT EXISTS (
             SELECT 1 FROM copies JOIN drops ON drops.id = drop_id WHERE block = uses.block AND state != 1 AND rank = 2)",
        (upload,),
    )
}

/// Up to so many of the blocks that files use, evenly from all of them.
pub fn sample(db: &Db, count: i64) -> Result<Vec<BlockRow>> {
    let (first, last): (i64, i64) = db
        .row("SELECT coalesce((SELECT min(block) FROM uses), 1), coalesce((SELECT max(block) FROM uses), 0)", ())?
        .unwrap_or_default();
    let (mut sample, step, mut from) = (Vec::new(), (last - first) / count + 1, first);
    while let Some((row,)) =
        db.row::<(i64,)>("SELECT block FROM uses WHERE block >= ? ORDER BY block LIMIT 1", (from,))?
    {
        sample.push(BlockRow(row));
        from = row + step;
    }
    Ok(sample)
}
