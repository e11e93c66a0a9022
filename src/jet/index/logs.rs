//! Drives' logs. The bytes of a log's record are in one of the Jet's own records.

use super::{
    AccountRow, BlockRow, Db,
    accounts::{self, ROW_COST},
    blocks,
    drives::{self, Key, MAX_DRIVES},
    records::{Identity, Record},
};
use crate::{
    Result,
    error::{ensure, error},
    format::{
        Hash,
        codec::Stored,
        log::Placed,
        outline::{Outline, Slot},
        pointer::Heads,
    },
};

const BY_KEY: &str = "FROM logs JOIN accounts ON accounts.id = account WHERE key = ? AND name = ?";

pub fn exists(db: &Db, key: Key) -> Result<bool> {
    db.exists(&format!("SELECT 1 {BY_KEY}"), key)
}

pub fn outline(db: &Db, key: Key) -> Result<Outline> {
    let found: Option<(Vec<u8>,)> = db.row(&format!("SELECT outline {BY_KEY}"), key)?;
    found.map_or(Ok(Outline::default()), |(outline,)| Outline::from_bytes(&outline))
}

/// The digest of the drive's pointers, if it has any in the first format.
pub fn pointers(db: &Db, key: Key) -> Result<Option<Hash>> {
    Ok(Some(drives::digest(db, key)?).filter(|&digest| digest != Heads::default().digest()))
}

/// Keeps an outline, and counts it against its account whatever the quota.
pub fn save(db: &Db, account: AccountRow, (_, name): Key, outline: &Outline) -> Result<()> {
    let before: Option<(u64,)> = db.row("SELECT cost FROM logs WHERE account = ? AND name = ?", (account, name))?;
    let cost = ROW_COST + outline.cost();
    accounts::charge_regardless(db, account, cost)?;
    accounts::refund(db, account, before.map_or(0, |(cost,)| cost))?;
    db.run(
        "INSERT INTO logs (account, name, outline, cost, has_spent) VALUES (?1, ?2, ?3, ?4, ?5)
         ON CONFLICT DO UPDATE SET outline = ?3, cost = ?4, has_spent = ?5",
        (account, name, outline.to_bytes(), cost, !outline.spent.is_empty()),
    )
    .map(drop)
}

/// Refuses a log that has taken its account past a limit.
pub fn check_limits(db: &Db, account: AccountRow) -> Result<()> {
    let count: u64 = db.value("SELECT count(*) FROM logs WHERE account = ?", (account,))?;
    ensure!(count <= MAX_DRIVES, Quota, "a root has at most {MAX_DRIVES} drives: use paths within one instead");
    accounts::charge(db, account, 0)
}

pub fn record(db: &Db, identity: &Identity, slot: &Slot) -> Result<Placed> {
    match blocks::cached(db, BlockRow(slot.id))?.and_then(|block| identity.open(&block)).transpose()? {
        Some(Record::Log { record, .. }) => Ok(record),
        _ => Err(error!(Corrupt, "the Jet's index lacks a part of the drive's log")),
    }
}

/// Lets go of the records that a checkpoint covers. A replaced Jet needs them until a Drop has that, unless `regardless`.
pub fn drop_spent(db: &Db, key: Key, regardless: bool) -> Result<()> {
    let mut outline = outline(db, key)?;
    let position = outline.checkpoint.as_ref().map(|(position, _)| *position);
    let is_placed = match outline.line.iter().find(|slot| Some(slot.position) == position) {
        Some(slot) => !blocks::sound_holders(db, BlockRow(slot.id))?.is_empty(),
        None => true,
    };
    if outline.spent.is_empty() || !is_placed && !regardless {
        return Ok(());
    }
    outline.spent.drain(..).try_for_each(|id| blocks::discard_if_unneeded(db, BlockRow(id)))?;
    save(db, accounts::restore(db, key.0, None)?, key, &outline)
}

pub fn with_spent(db: &Db) -> Result<Vec<Key>> {
    db.rows("SELECT key, name FROM logs JOIN accounts ON accounts.id = account WHERE has_spent", ())
}

/// The next logs after a row.
pub fn after(db: &Db, after: i64) -> Result<Vec<(i64, Key)>> {
    let found = db.rows(
        "SELECT logs.id, key, name FROM logs JOIN accounts ON accounts.id = account WHERE logs.id > ? ORDER BY 1 LIMIT 256",
        (after,),
    )?;
    Ok(found.into_iter().map(|(row, account, name)| (row, (account, name))).collect())
}
