//! Revocations and links. They count against the owner's quota, though grantees can add them.

use super::{
    AccountRow, Db, UploadRow,
    accounts::{self, ROW_COST, block_cost},
    files::File,
    uploads,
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
    jet::records::LinkNote,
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

/// Says whether it is news. `issuer` is the revoked grant's chain and the revoker's level in it, unless the owner revokes.
pub fn revoke(db: &Db, file: File, revocation: &Revocation, issuer: Option<(&Authority, usize)>) -> Result<bool> {
    if is_revoked(db, revocation.file, revocation.grant)? {
        return Ok(false);
    }
    let spender = issuer.map_or((GrantId([0; 32]), 0), |(authority, level)| (authority.levels()[0].0, level));
    spend_allowance(db, file, spender, "revocations", revocation.to_bytes().len() as u64 + ROW_COST)?;
    add_revocation(db, file.account, revocation).map(|()| true)
}

pub fn add_revocation(db: &Db, owner: AccountRow, revocation: &Revocation) -> Result<()> {
    let record = revocation.to_bytes();
    accounts::charge_regardless(db, owner, block_cost(record.len() as u64))?;
    db.run(
        "INSERT OR IGNORE INTO revocations (file, grant_id, record) VALUES (?, ?, ?)",
        (revocation.file, revocation.grant, record),
    )
    .map(drop)
}

/// Says whether it is news. A grant has one link, which never changes.
pub fn add_link(db: &Db, file: File, link: &LinkNote) -> Result<bool> {
    let existing: Option<(Hash, Vec<u8>)> =
        db.row("SELECT name, sealed FROM links WHERE name = ? OR grant_id = ?", (link.name, link.levels.last()))?;
    if let Some((name, sealed)) = existing {
        ensure!(
            name == link.name && sealed == link.sealed,
            Denied,
            "this grant has another link already: make a new grant"
        );
        return Ok(false);
    }
    spend_allowance(db, file, (link.levels[0], link.levels.len()), "links", link.sealed.len() as u64 + ROW_COST)?;
    insert_link(db, file.open(), link)?;
    accounts::charge(db, file.account, 0).map(|()| true)
}

pub fn insert_link(
    db: &Db,
    upload: uploads::Open,
    LinkNote { name, levels, expires, sealed }: &LinkNote,
) -> Result<()> {
    let joined: Vec<u8> = levels.iter().flat_map(|id| id.0).collect();
    let added = db.run(
        "INSERT OR IGNORE INTO links (name, upload, grant_id, levels, expires, sealed) VALUES (?, ?, ?, ?, ?, ?)",
        (name, upload.row, levels.last(), joined, expires.map(|expires| expires.min(i64::MAX as u64)), &sealed[..]),
    )?;
    accounts::charge_regardless(db, upload.account, added as u64 * (sealed.len() as u64 + ROW_COST))
}

pub fn link_size(db: &Db, name: Hash) -> Result<usize> {
    db.row("SELECT length(sealed) FROM links WHERE name = ?", (name,))?.map(|(size,)| size).ok_or_else(no_such_link)
}

/// The ids in a link's `levels` column.
pub(super) fn split_levels(column: &[u8]) -> Vec<GrantId> {
    column.as_chunks().0.iter().copied().map(GrantId).collect()
}

/// A link's sealed grant, for as long as that grant works.
pub fn link(db: &Db, name: Hash, now: UnixMillis) -> Result<Vec<u8>> {
    let found =
        db.row("SELECT cid, levels, expires, sealed FROM links JOIN files USING (upload) WHERE name = ?", (name,))?;
    let (file, levels, expires, sealed): (Cid, Vec<u8>, _, _) = found.ok_or_else(no_such_link)?;
    check_expiry(expires, now)?;
    check_not_revoked(db, file, &split_levels(&levels))?;
    Ok(sealed)
}

/// Deletes a file's links, and returns what they cost.
pub fn remove_links(db: &Db, upload: UploadRow) -> Result<u64> {
    Ok(db
        .column::<u64>("DELETE FROM links WHERE upload = ? RETURNING length(sealed) + ?", (upload, ROW_COST))?
        .iter()
        .sum())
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
