//! The Drops that the Jet has met.

use std::time::Duration;

use super::{BlockRow, Db, blocks};
use crate::{
    Result,
    format::{PublicKey, UnixMillis},
    jet::policy::{DropId, Standing},
};

/// A Drop that has been gone so long is forgotten. If it does return, what it can prove counts again.
const GIVEN_UP_AFTER: u64 = 30 * 24 * 60 * 60 * 1000;

/// Its id, how long it has been online in all, and its standing.
pub fn connect(db: &Db, key: PublicKey, now: UnixMillis) -> Result<(DropId, Duration, Standing)> {
    let known = db.row("SELECT seen, uptime, passed, failed FROM drops WHERE key = ?", (key,))?;
    let (seen, uptime, passed, failed) = known.unwrap_or((now, 0, 0.0, 0.0));
    let id = db.value(
        "INSERT INTO drops (key, connected, seen) VALUES (?1, 1, ?2)
         ON CONFLICT (key) DO UPDATE SET connected = 1, seen = ?2 RETURNING id",
        (key, now),
    )?;
    let standing = Standing { passed, failed }.aged(Duration::from_millis(now.saturating_sub(seen)));
    set_standing(db, id, standing)?;
    // Its quota may have grown again. If not, it says so anew.
    db.run("UPDATE copies SET state = 0 WHERE drop_id = ? AND state = 3", (id,))?;
    blocks::reprieve_trimmed(db, id)?;
    Ok((id, Duration::from_millis(uptime), standing))
}

pub fn disconnect(db: &Db, id: DropId, uptime: Duration, now: UnixMillis) -> Result<()> {
    db.run("UPDATE drops SET connected = 0, uptime = ?, seen = ? WHERE id = ?", (uptime.as_millis() as u64, now, id))
        .map(drop)
}

pub fn set_standing(db: &Db, id: DropId, Standing { passed, failed }: Standing) -> Result<()> {
    db.run("UPDATE drops SET passed = ?, failed = ? WHERE id = ?", (passed, failed, id)).map(drop)
}

/// The block of an audit that it has not answered, and how often it was asked.
pub fn owed_audit(db: &Db, id: DropId) -> Result<Option<(BlockRow, u32)>> {
    db.row("SELECT owed_block, owed_times FROM drops WHERE id = ? AND owed_block IS NOT NULL", (id,))
}

pub fn set_owed_audit(db: &Db, id: DropId, owed: Option<(BlockRow, u32)>) -> Result<()> {
    let (block, times) = owed.unzip();
    db.run("UPDATE drops SET owed_block = ?, owed_times = ? WHERE id = ?", (block, times, id)).map(drop)
}

/// The Drops that were connected when the last run ended.
pub fn take_connected(db: &Db, now: UnixMillis) -> Result<Vec<DropId>> {
    db.run("UPDATE drops SET seen = ?1 WHERE seen > ?1", (now,))?;
    db.column("UPDATE drops SET connected = 0, seen = ? WHERE connected RETURNING id", (now,))
}

pub fn count(db: &Db) -> Result<usize> {
    db.value("SELECT count(*) FROM drops", ())
}

/// Forgets visitors that have been gone since then and hold nothing.
pub fn forget_unused(db: &Db, gone_since: UnixMillis, is_connected: impl Fn(DropId) -> bool) -> Result<()> {
    for table in ["garbage", "copies"] {
        let long_gone =
            format!("DELETE FROM {table} WHERE drop_id IN (SELECT id FROM drops WHERE NOT connected AND seen < ?)");
        db.run(&long_gone, (gone_since.saturating_sub(GIVEN_UP_AFTER),))?;
    }
    let unused = db.column(
        "SELECT id FROM drops WHERE NOT connected AND seen < ?
         AND NOT EXISTS (SELECT 1 FROM copies WHERE drop_id = drops.id)
         AND NOT EXISTS (SELECT 1 FROM garbage WHERE drop_id = drops.id)",
        (gone_since,),
    )?;
    unused
        .into_iter()
        .filter(|&id| !is_connected(id))
        .try_for_each(|id| db.run("DELETE FROM drops WHERE id = ?", (id,)).map(drop))
}
