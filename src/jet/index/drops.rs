//! The Drops that the Jet has met.

use std::time::Duration;

use super::{BlockRow, Db, blocks};
use crate::{
    Result,
    format::{PublicKey, UnixMillis},
    jet::policy::{DropId, Rank, Reputation, UptimeRecord},
};

/// A Drop that has been gone so long is forgotten. If it does return, what it can prove counts again.
const GIVEN_UP_AFTER: u64 = 30 * 24 * 60 * 60 * 1000;

/// What the index has of a Drop.
#[derive(Clone, Copy)]
pub struct Known {
    pub id: DropId,
    pub rank: Rank,
    pub uptime_record: UptimeRecord,
    pub reputation: Reputation,
    /// When it was last connected.
    pub seen: UnixMillis,
}

fn load(db: &Db, condition: &str, params: impl rusqlite::Params) -> Result<Vec<Known>> {
    let known = |(id, rank, age, uptime, absence, passed, failed, seen)| {
        let [age, uptime, absence] = [age, uptime, absence].map(Duration::from_millis);
        Known {
            id,
            rank,
            uptime_record: UptimeRecord { age, uptime, absence },
            reputation: Reputation { passed, failed },
            seen,
        }
    };
    let all = format!("SELECT id, rank, age, uptime, absence, passed, failed, seen FROM drops WHERE {condition}");
    Ok(db.rows(&all, params)?.into_iter().map(known).collect())
}

/// Its record as of now, with the rank that `judge` gives it.
pub fn connect(db: &Db, key: PublicKey, now: UnixMillis, judge: impl Fn(UptimeRecord, Rank) -> Rank) -> Result<Known> {
    db.run(
        "INSERT INTO drops (key, connected, seen) VALUES (?, 1, ?) ON CONFLICT (key) DO UPDATE SET connected = 1",
        (key, now),
    )?;
    let Known { id, rank, uptime_record, reputation, seen } = load(db, "key = ?", (key,))?[0];
    let away = Duration::from_millis(now.saturating_sub(seen));
    let (uptime_record, reputation) = (uptime_record.after(away, false), reputation.aged(away));
    let rank = judge(uptime_record, rank);
    note_uptime(db, id, rank, uptime_record, now)?;
    set_reputation(db, id, reputation)?;
    // Its quota may have grown again. If not, it says so anew.
    db.run("UPDATE copies SET state = 0 WHERE drop_id = ? AND state = 3", (id,))?;
    blocks::cancel_trim(db, id)?;
    Ok(Known { id, rank, uptime_record, reputation, seen: now })
}

pub fn note_uptime(db: &Db, id: DropId, rank: Rank, uptime_record: UptimeRecord, now: UnixMillis) -> Result<()> {
    let [age, uptime, absence] =
        [uptime_record.age, uptime_record.uptime, uptime_record.absence].map(|time| time.as_millis() as u64);
    db.run(
        "UPDATE drops SET rank = ?, age = ?, uptime = ?, absence = ?, seen = ? WHERE id = ?",
        (rank, age, uptime, absence, now, id),
    )
    .map(drop)
}

pub fn disconnect(db: &Db, id: DropId) -> Result<()> {
    db.run("UPDATE drops SET connected = 0 WHERE id = ?", (id,)).map(drop)
}

pub fn set_reputation(db: &Db, id: DropId, Reputation { passed, failed }: Reputation) -> Result<()> {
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

/// The Drops that were connected when the last run ended, which count as seen now, and all that have a rank.
pub fn take_connected(db: &Db, now: UnixMillis) -> Result<(Vec<Known>, Vec<Known>)> {
    db.run("UPDATE drops SET seen = ?1 WHERE seen > ?1 OR connected", (now,))?;
    let others = "key IS NOT (SELECT own_drop FROM home)";
    let found = (load(db, "connected", ())?, load(db, &format!("rank > 0 AND {others}"), ())?);
    db.run("UPDATE drops SET connected = 0 WHERE connected", ()).map(|_| found)
}

pub fn count(db: &Db) -> Result<usize> {
    db.value("SELECT count(*) FROM drops", ())
}

/// Forgets visitors that have been gone since then and hold nothing. One with an hour's record may be a regular in the making.
pub fn forget_unused(db: &Db, gone_since: UnixMillis, is_connected: impl Fn(DropId) -> bool) -> Result<()> {
    for table in ["garbage", "copies"] {
        let long_gone =
            format!("DELETE FROM {table} WHERE drop_id IN (SELECT id FROM drops WHERE NOT connected AND seen < ?)");
        db.run(&long_gone, (gone_since.saturating_sub(GIVEN_UP_AFTER),))?;
    }
    let unused = db.column(
        "SELECT id FROM drops WHERE NOT connected AND seen < ?1 AND (uptime < 3600000 OR seen + ?2 < ?1)
         AND NOT EXISTS (SELECT 1 FROM copies WHERE drop_id = drops.id)
         AND NOT EXISTS (SELECT 1 FROM garbage WHERE drop_id = drops.id)",
        (gone_since, GIVEN_UP_AFTER),
    )?;
    unused
        .into_iter()
        .filter(|&id| !is_connected(id))
        .try_for_each(|id| db.run("DELETE FROM drops WHERE id = ?", (id,)).map(drop))
}
