//! Pages of drives that no Drop has room for. Removing an entry starts with writing pages, so on a full Jet those wait
//! here, as durable as on a Drop, until the removal has made room.

use super::{AccountRow, BlockRow, Db, DriveRow};
use crate::{Result, drop::SMALLEST_FOOTPRINT, error::ensure, format::Cid};

/// The most bytes for one account, and for all.
const LIMITS: (u64, u64) = (8 << 20, 64 << 20);

pub fn add(db: &Db, block: BlockRow, account: AccountRow, bytes: &[u8]) -> Result<()> {
    db.run("INSERT OR IGNORE INTO spool SELECT id, ?, ? FROM blocks WHERE id = ?", (account, bytes, block))?;
    let used = "SELECT coalesce(sum(max(length(bytes), ?1)) FILTER (WHERE account = ?2), 0),
        coalesce(sum(max(length(bytes), ?1)), 0) FROM spool";
    let (own, all): (u64, u64) = db.row(used, (SMALLEST_FOOTPRINT, account))?.unwrap_or_default();
    ensure!(
        own <= LIMITS.0 && all <= LIMITS.1,
        Quota,
        "the Jet's Drops are full, and so is its reserve for changes to drives: remove large entries first"
    );
    Ok(())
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

/// Whether some of a file is here.
pub fn has_part_of(db: &Db, file: Cid) -> Result<bool> {
    db.exists("SELECT 1 FROM files JOIN uses USING (upload) JOIN spool USING (block) WHERE cid = ?", (file,))
}

/// The blocks that a drive may be waiting for: those of its account.
pub fn of_drive(db: &Db, drive: DriveRow) -> Result<Vec<BlockRow>> {
    db.column("SELECT block FROM drives JOIN spool USING (account) WHERE drives.id = ? ORDER BY block", (drive,))
}

/// Whether a record is of a pointer that may need blocks which are here. A Drop must not have it before them.
pub fn holds_back(db: &Db, record: BlockRow) -> Result<bool> {
    db.exists(
        "SELECT 1 FROM pointers JOIN drives ON drives.id = drive JOIN spool USING (account) WHERE pointers.block = ?",
        (record,),
    )
}
