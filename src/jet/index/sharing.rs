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
        Cid, Hash,
        chain::{Authority, GrantId},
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
    // A full account can still revoke, and its owner can after every issuer has run out.
    match issuer {
        Some((authority, level)) => {
            spend_allowance(db, file, authority, level, "revocations", cost)?;
            accounts::charge(db, file.account, cost, 2 * ALLOWANCE)?;
        }
        None => accounts::charge(db, file.account, cost, 4 * ALLOWANCE)?,
    }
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
    spend_allowance(db, file, authority, authority.levels().len(), "links", cost)?;
    accounts::charge(db, file.account, cost, 0)?;
    db.run(
        "INSERT INTO links (name, file, grant_id, sealed) VALUES (?, ?, ?, ?)",
        (name, file.row, authority.id(), sealed),
    )
    .map(drop)
}

pub fn link_size(db: &Db, name: Hash) -> Result<usize> {
    db.row("SELECT length(sealed) FROM links WHERE name = ?", (name,))?.map(|(size,)| size).ok_or_else(no_such_link)
}

pub fn link(db: &Db, name: Hash) -> Result<Vec<u8>> {
    db.row("SELECT sealed FROM links WHERE name = ?", (name,))?.map(|(sealed,)| sealed).ok_or_else(no_such_link)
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

fn spend_allowance(db: &Db, file: File, authority: &Authority, level: usize, kind: &str, cost: u64) -> Result<()> {
    let used: u64 = db.value(
        "INSERT INTO allowances (file, first_grant, level, kind, used) VALUES (?1, ?2, ?3, ?4, ?5)
         ON CONFLICT DO UPDATE SET used = used + ?5 RETURNING used",
        (file.row, authority.levels()[0].0, level, kind, cost),
    )?;
    ensure!(used <= ALLOWANCE, Quota, "there are too many {kind} under this grant: ask the file's owner for help");
    Ok(())
}
