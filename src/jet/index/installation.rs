//! The keys and the Drop that the index belongs with.

use super::Db;
use crate::{Result, format::PublicKey};

/// As of the last run.
pub struct Installation {
    /// Unless that was of a release that did not note it.
    pub identity: Option<PublicKey>,
    pub has_records_key: bool,
    /// Whether it has sealed anything.
    pub is_used: bool,
}

pub fn recall(db: &Db) -> Result<Installation> {
    let (identity, has_records_key) = db.row("SELECT identity, has_records_key FROM home", ())?.unwrap_or_default();
    Ok(Installation { identity, has_records_key, is_used: db.exists("SELECT 1 FROM blocks WHERE is_record", ())? })
}

pub fn set_keys(db: &Db, identity: PublicKey, has_records_key: bool) -> Result<()> {
    db.run("UPDATE home SET identity = ?, has_records_key = ?", (identity, has_records_key)).map(drop)
}

/// How many blocks the index expects of the Jet's own Drop that a store cannot have, going by its key and its count.
pub fn missing_from_own_drop(db: &Db, store: Option<PublicKey>, holds_any: bool) -> Result<u64> {
    let held_by = |key: Option<&[u8]>| {
        db.value("SELECT count(*) FROM drops JOIN copies ON drop_id = drops.id WHERE key = ? AND state != 1", (key,))
    };
    let (known, store) =
        (db.value::<Option<Vec<u8>>>("SELECT own_drop FROM home", ())?, store.as_ref().map(|key| &key.0[..]));
    match known.as_deref() {
        known if holds_any && (known.is_none() || known == store) => Ok(0),
        Some(known) => held_by(Some(known)),
        None if db.exists("SELECT 1 FROM drops WHERE key = ?", (store,))? => held_by(store),
        None => db.value("SELECT count(DISTINCT block) FROM copies", ()),
    }
}

pub fn own_drop(db: &Db) -> Result<Option<PublicKey>> {
    db.value("SELECT nullif(own_drop, x'') FROM home", ())
}

/// A run with no Drop of its own does not forget an earlier one.
pub fn set_own_drop(db: &Db, key: Option<PublicKey>) -> Result<()> {
    db.run("UPDATE home SET own_drop = coalesce(?, own_drop, x'')", (key,)).map(drop)
}

/// Counts something that an owner is promised, and that a backup would lack.
pub fn count_change(db: &Db) -> Result<()> {
    db.run("UPDATE home SET changes = changes + 1", ()).map(drop)
}
