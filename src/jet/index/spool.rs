//! Pages of drives that no Drop has room for. Removing an entry starts with writing pages, so on a full Jet those wait
//! here, as durable as on a Drop, until the removal has made room.

use rusqlite::ToSql;

use super::{AccountRow, BlockRow, Db, DriveRow};
use crate::{
    Result,
    drop::SMALLEST_FOOTPRINT,
    error::error,
    format::{Cid, PublicKey},
};

/// The most bytes that no pointer keeps: under one quota, and in all. Those that a pointer keeps have replaced as many, so
/// the drives' own sizes bound them, and a limit would only stop a large drive from being emptied.
const LIMITS: (u64, u64) = (8 << 20, 64 << 20);
const IS_UNKEPT: &str = "NOT EXISTS (
    SELECT 1 FROM uses JOIN uploads ON uploads.id = upload WHERE block = spool.block AND uploads.state = 'committed'
    AND NOT EXISTS (
        SELECT 1 FROM loose WHERE file = uploads.file AND account = uploads.account
        AND (state = 'lodged' OR state = 'due' AND drive IS NULL)))";

/// Past a limit, the oldest pages that no pointer keeps make way. An honest Cloud's are kept within a moment.
pub fn add(db: &Db, account: AccountRow, block: BlockRow, bytes: &[u8]) -> Result<()> {
    db.run("INSERT OR IGNORE INTO spool SELECT id, ?, ? FROM blocks WHERE id = ?", (account, bytes, block))?;
    let of_quota = "account IN (SELECT id FROM accounts WHERE quota = (SELECT quota FROM accounts WHERE id = ?2))";
    let is_full = || {
        error!(
            Quota,
            "the Jet's Drops are full, and so is its reserve for changes to drives: remove fewer entries at once"
        )
    };
    // Telling which are kept is the slow part.
    if size(db)? <= LIMITS.0 {
        return Ok(());
    }
    if size_where(db, &format!("{of_quota} AND {IS_UNKEPT}"), account)? > LIMITS.0 {
        return Err(is_full());
    }
    let mut excess = size_where(db, &format!("?2 AND {IS_UNKEPT}"), true)?.saturating_sub(LIMITS.1);
    while excess > 0 {
        excess = excess.saturating_sub(give_up_oldest(db, account)?.ok_or_else(is_full)?);
    }
    Ok(())
}

/// Adds those records of a file that no Drop has. A replaced Jet knows a file only by them, so its pointer must wait too.
pub fn add_records(db: &Db, owner: PublicKey, file: Cid) -> Result<()> {
    let add = "INSERT OR IGNORE INTO spool SELECT block, files.account, bytes
        FROM files JOIN uses USING (upload) JOIN cached USING (block) JOIN blocks ON blocks.id = block
        WHERE files.cid = ? AND files.account = (SELECT id FROM accounts WHERE key = ?) AND is_record AND bytes IS NOT NULL
        AND NOT EXISTS (SELECT 1 FROM copies WHERE block = blocks.id AND state = 0)";
    db.run(add, (file, owner)).map(drop)
}

fn size_where(db: &Db, condition: &str, parameter: impl ToSql) -> Result<u64> {
    let sum = format!("SELECT coalesce(sum(max(length(bytes), ?1)), 0) FROM spool WHERE {condition}");
    db.value(&sum, (SMALLEST_FOOTPRINT, parameter))
}

/// Drops the oldest block of another account that no pointer keeps, and returns its size. No commit or swap can take
/// its uploads after that.
fn give_up_oldest(db: &Db, but: AccountRow) -> Result<Option<u64>> {
    let oldest: Option<(BlockRow, u64)> = db.row(
        &format!(
            "SELECT block, max(length(bytes), ?) FROM spool WHERE account != ? AND {IS_UNKEPT} ORDER BY block LIMIT 1"
        ),
        (SMALLEST_FOOTPRINT, but),
    )?;
    let Some((block, size)) = oldest else { return Ok(None) };
    let users = "FROM uses JOIN uploads ON uploads.id = upload WHERE block = ?";
    db.run(
        &format!("UPDATE uploads SET state = 'released' WHERE state = 'open' AND id IN (SELECT upload {users})"),
        (block,),
    )?;
    db.run(
        &format!("UPDATE loose SET state = 'due' WHERE state = 'lodged' AND file IN (SELECT file {users})"),
        (block,),
    )?;
    remove(db, block).map(|()| Some(size))
}

pub fn has(db: &Db, block: BlockRow) -> Result<bool> {
    db.exists("SELECT 1 FROM spool WHERE block = ?", (block,))
}

pub fn get(db: &Db, block: BlockRow) -> Result<Option<Vec<u8>>> {
    Ok(db.row("SELECT bytes FROM spool WHERE block = ?", (block,))?.map(|(bytes,)| bytes))
}

pub fn remove(db: &Db, block: BlockRow) -> Result<()> {
    db.run("DELETE FROM spool WHERE block = ?", (block,)).map(drop)
}

/// Whether any of an owner's pages is here.
pub fn has_pages(db: &Db, owner: PublicKey) -> Result<bool> {
    db.exists(
        "SELECT 1 FROM spool JOIN blocks ON blocks.id = block
         WHERE account = (SELECT id FROM accounts WHERE key = ?) AND NOT is_record",
        (owner,),
    )
}

/// The room that all would take on Drops.
pub fn size(db: &Db) -> Result<u64> {
    size_where(db, "?2", true)
}

/// The room that an owner's blocks would take on a Drop.
pub fn size_for(db: &Db, owner: PublicKey) -> Result<u64> {
    size_where(db, "account = (SELECT id FROM accounts WHERE key = ?2)", owner)
}

/// The blocks that a drive may be waiting for: those of its account.
pub fn of_drive(db: &Db, drive: DriveRow) -> Result<Vec<BlockRow>> {
    db.column("SELECT block FROM drives JOIN spool USING (account) WHERE drives.id = ? ORDER BY block", (drive,))
}

pub fn of_owner(db: &Db, owner: PublicKey) -> Result<Vec<BlockRow>> {
    db.column("SELECT block FROM spool JOIN accounts ON accounts.id = account WHERE key = ? ORDER BY block", (owner,))
}

/// Whether a record is of a pointer that may need blocks which are here. A Drop must not have it before them.
pub fn holds_back(db: &Db, record: BlockRow) -> Result<bool> {
    db.exists(
        "SELECT 1 FROM pointers JOIN drives ON drives.id = drive JOIN spool USING (account) WHERE pointers.block = ?",
        (record,),
    )
}
