//! Revocations and links. They count against the owner's quota, though grantees can add them.

use super::{
    Db,
    accounts::{self, ROW_COST},
    files::File,
};
use crate::{
    Result,
    error::{ensure, error},
    format::{
        Cid, Hash, UnixMillis,
        chain::{Authority, GrantId, check_expiry},
        codec::Stored,
        record::Revocation,
    },
};

/// What the holders at one level under one of the owner's grants may add, in links and again in
/// revocations. Those lower down cannot use up the share of those above.
const ALLOWANCE: u64 = 8 << 20;

/// Refuses a grant if it, or any above it, was revoked.
pub fn check_not_revoked(db: &Db, file: Cid, levels: &[GrantId]) -> Result<()> {
    for &grant in levels {
        ensure!(!is_revoked(db, file, grant)?, Revoked, "the grant was revoked: ask for a new one");
    }
    Ok(())
}

/// `issuer` is the revoked grant's chain and the revoker's level in it, unless the owner revokes.
pub fn revoke(db: &Db, file: File, revocation: &Revocation, issuer: Option<(&Authority, usize)>) -> Result<()> {
    if is_revoked(db, revocation.file, revocation.grant)? {
        return Ok(());
    }
    let record = revocation.to_bytes();
    let cost = record.len() as u64 + ROW_COST;
    let spender = issuer.map_or((GrantId([0; 32]), 0), |(authority, level)| (authority.levels()[0].0, level));
    spend_allowance(db, file, spender, "revocations", cost)?;
    accounts::charge_regardless(db, file.account, cost)?;
    db.run(
        "INSERT INTO revocations (file, grant_id, record) VALUES (?, ?, ?)",
        (revocation.file, revocation.grant, record),
    )
    .map(drop)
}

/// A grant has one link, which never changes.
pub fn add_link(db: &Db, file: File, authority: &Authority, name: Hash, sealed: &[u8]) -> Result<()> {
    let existing: Option<(Hash, Vec<u8>)> =
        db.row("SELECT name, sealed FROM links WHERE name = ? OR grant_id = ?", (name, authority.id()))?;
    if let Some(existing) = existing {
        ensure!(existing == (name, sealed.to_vec()), Denied, "this grant has another link already: make a new grant");
        return Ok(());
    }
    let cost = sealed.len() as u64 + ROW_COST;
    spend_allowance(db, file, (authority.levels()[0].0, authority.levels().len()), "links", cost)?;
    accounts::charge(db, file.account, cost)?;
    let levels: Vec<u8> = authority.levels().iter().flat_map(|(id, _)| id.0).collect();
    let expires = authority.terms().expires.map(|expires| expires.min(i64::MAX as u64));
    db.run(
        "INSERT INTO links (name, file, grant_id, levels, expires, sealed) VALUES (?, ?, ?, ?, ?, ?)",
        (name, file.row, authority.id(), levels, expires, sealed),
    )
    .map(drop)
}

pub fn link_size(db: &Db, name: Hash) -> Result<usize> {
    db.row("SELECT length(sealed) FROM links WHERE name = ?", (name,))?.map(|(size,)| size).ok_or_else(no_such_link)
}

/// A link's sealed grant, for as long as that grant works.
pub fn link(db: &Db, name: Hash, now: UnixMillis) -> Result<Vec<u8>> {
    let found =
        db.row("SELECT cid, levels, expires, sealed FROM links JOIN files ON files.id = file WHERE name = ?", (name,))?;
    let (file, levels, expires, sealed): (Cid, Vec<u8>, _, _) = found.ok_or_else(no_such_link)?;
    check_expiry(expires, now)?;
    check_not_revoked(db, file, &levels.as_chunks().0.iter().copied().map(GrantId).collect::<Vec<_>>())?;
    Ok(sealed)
}

/// For a file that is about to be deleted, links and all.
pub fn refund_links(db: &Db, file: File) -> Result<()> {
    let cost =
        db.value("SELECT coalesce(sum(length(sealed) + ?), 0) FROM links WHERE file = ?", (ROW_COST, file.row))?;
    accounts::refund(db, file.account, cost)
}

fn no_such_link() -> crate::Error {
    error!(NotFound, "the Jet has no such link: its file was deleted, or it was made on another Jet")
}

fn is_revoked(db: &Db, file: Cid, grant: GrantId) -> Result<bool> {
    db.exists("SELECT 1 FROM revocations WHERE file = ? AND grant_id = ?", (file, grant))
}

/// The spender is the owner's grant at the top of its chain, and its level there. The owner is level 0.
fn spend_allowance(db: &Db, file: File, (first_grant, level): (GrantId, usize), kind: &str, cost: u64) -> Result<()> {
    let used: u64 = db.value(
        "INSERT INTO allowances (file, first_grant, level, kind, used) VALUES (?1, ?2, ?3, ?4, ?5)
         ON CONFLICT DO UPDATE SET used = used + ?5 RETURNING used",
        (file.row, first_grant, level, kind, cost),
    )?;
    ensure!(
        used <= ALLOWANCE,
        Quota,
        "there are too many {kind} for this file: its owner can revoke a grant above, or delete it"
    );
    Ok(())
}
