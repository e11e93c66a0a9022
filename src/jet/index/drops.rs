//! The Drops that the Jet has met.

use super::{Db, DropId};
use crate::{
    Result,
    format::{PublicKey, UnixMillis},
};

pub fn connect(db: &Db, key: PublicKey, now: UnixMillis) -> Result<DropId> {
    db.value(
        "INSERT INTO drops (key, connected, seen) VALUES (?1, 1, ?2)
         ON CONFLICT (key) DO UPDATE SET connected = 1, seen = ?2 RETURNING id",
        (key, now),
    )
}

pub fn disconnect(db: &Db, id: DropId, now: UnixMillis) -> Result<()> {
    db.run("UPDATE drops SET connected = 0, seen = ? WHERE id = ?", (now, id)).map(drop)
}

/// The Drops that were connected when the last run ended.
pub fn take_connected(db: &Db) -> Result<Vec<DropId>> {
    db.column("UPDATE drops SET connected = 0 WHERE connected RETURNING id", ())
}

/// Forgets visitors that have been gone since then and hold nothing.
pub fn forget_unused(db: &Db, gone_since: UnixMillis, is_connected: impl Fn(DropId) -> bool) -> Result<()> {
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
