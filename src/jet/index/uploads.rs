//! Uploads, which are what keeps a block alive. A block is freed when no upload uses it.

use super::{
    AccountRow, BlockRow, Db, DropId, UploadRow,
    accounts::{self, ENTRY_COST, ROW_COST, block_cost},
    blocks,
};
use crate::{
    Result,
    error::error,
    format::{Cid, PublicKey, UnixMillis, manifest::Salt, record::UploadId},
};

/// Blocks let go of in one job.
const COLLECT_BATCH: usize = 1024;

/// An upload, as one connection names it at one time.
#[derive(Clone, Copy)]
pub struct Touch {
    pub account: PublicKey,
    pub upload: UploadId,
    pub session: i64,
    pub now: UnixMillis,
}

/// An upload that takes blocks.
#[derive(Clone, Copy)]
pub struct Open {
    pub row: UploadRow,
    pub account: AccountRow,
}

/// Opens an upload, and says whether the account has another under this salt.
pub fn begin(db: &Db, account: AccountRow, touch: Touch, salt: Salt) -> Result<bool> {
    let added = db.run(
        "INSERT OR IGNORE INTO uploads (account, name, salt, state, session, touched) VALUES (?, ?, ?, 'open', ?, ?)",
        (account, touch.upload, salt, touch.session, touch.now),
    )?;
    if added > 0 {
        accounts::charge(db, account, ROW_COST)?;
    }
    db.exists("SELECT 1 FROM uploads WHERE account = ? AND salt = ? AND name != ?", (account, salt, touch.upload))
}

pub fn find_open(db: &Db, account: PublicKey, upload: UploadId) -> Result<Option<Open>> {
    let found = db.row(
        "SELECT uploads.id, account FROM uploads JOIN accounts ON accounts.id = account WHERE key = ? AND name = ? AND state = 'open'",
        (account, upload),
    )?;
    Ok(found.map(|(row, account)| Open { row, account }))
}

pub fn gone() -> crate::Error {
    error!(NotFound, "the upload has expired at the Jet: store again")
}

/// The open upload, which now counts as under way on this connection. A request that a pause
/// overtook does not undo the pause.
pub fn touch(db: &Db, touch: Touch) -> Result<Open> {
    let open = find_open(db, touch.account, touch.upload)?.ok_or_else(gone)?;
    db.run(
        "UPDATE uploads SET session = iif(session IS NULL, NULL, ?), touched = ? WHERE id = ?",
        (touch.session, touch.now, open.row),
    )?;
    Ok(open)
}

pub fn pause(db: &Db, account: PublicKey, upload: UploadId) -> Result<()> {
    let Some(open) = find_open(db, account, upload)? else { return Ok(()) };
    db.run("UPDATE uploads SET session = NULL WHERE id = ?", (open.row,)).map(drop)
}

/// Adds a block whose bytes the account has shown. It pays for each block once.
pub fn add_block(db: &Db, upload: Open, cid: Cid, size: usize) -> Result<BlockRow> {
    let block = blocks::find_or_add(db, cid, size)?;
    if !account_uses(db, upload.account, block)? {
        accounts::charge(db, upload.account, block_cost(size as u64))?;
    }
    add_use(db, upload, block)?;
    Ok(block)
}

/// Adds a block by its CID alone, if it is the account's own already, and returns its holders.
pub fn add_own_block(db: &Db, upload: Open, cid: Cid) -> Result<Vec<DropId>> {
    let own = db.row(
        "SELECT block FROM uses JOIN blocks ON blocks.id = block WHERE cid = ? AND account = ?",
        (cid, upload.account),
    )?;
    let Some((block,)) = own else { return Ok(Vec::new()) };
    add_use(db, upload, block)?;
    blocks::confirmed_holders(db, block)
}

/// The block, if this upload uses it.
pub fn used_block(db: &Db, upload: UploadRow, cid: Cid) -> Result<Option<BlockRow>> {
    let used = db.row(
        "SELECT block FROM blocks CROSS JOIN uses ON blocks.id = block WHERE cid = ? AND upload = ?",
        (cid, upload),
    )?;
    Ok(used.map(|(block,)| block))
}

pub fn count_blocks(db: &Db, upload: UploadRow) -> Result<u64> {
    db.value("SELECT count(*) FROM uses WHERE upload = ?", (upload,))
}

/// Releases earlier attempts that nobody is working on and that `completed` has made needless.
pub fn release_superseded(db: &Db, completed: UploadRow, is_live: impl Fn(i64) -> bool) -> Result<Vec<UploadRow>> {
    let attempts: Vec<(UploadRow, Option<i64>)> = db.rows(
        "SELECT other.id, other.session FROM uploads this JOIN uploads other USING (account, salt)
         WHERE this.id = ?1 AND other.state = 'open' AND NOT EXISTS (
           SELECT 1 FROM uses theirs WHERE upload = other.id
           AND NOT EXISTS (SELECT 1 FROM uses WHERE upload = ?1 AND block = theirs.block))",
        (completed,),
    )?;
    let abandoned = attempts.into_iter().filter(|(_, session)| !session.is_some_and(&is_live));
    abandoned.map(|(upload, _)| release(db, upload).map(|()| upload)).collect()
}

/// Marks an upload for [`collect_some`].
pub fn release(db: &Db, upload: UploadRow) -> Result<()> {
    db.run("UPDATE uploads SET state = 'released' WHERE id = ?", (upload,)).map(drop)
}

/// Releases the open uploads that have been idle since then, and returns all that await collection.
pub fn release_idle(db: &Db, idle_since: UnixMillis) -> Result<Vec<UploadRow>> {
    db.column(
        "UPDATE uploads SET state = 'released' WHERE state != 'committed' AND (touched < ? OR state = 'released') RETURNING id",
        (idle_since,),
    )
}

/// Lets go of some of a released upload's blocks, and says whether it has more.
pub fn collect_some(db: &Db, upload: UploadRow) -> Result<bool> {
    let released = db.row("SELECT account FROM uploads WHERE id = ? AND state = 'released'", (upload,))?;
    let Some((account,)) = released else { return Ok(false) };
    let used: Vec<(BlockRow, u64)> = db.rows(
        "SELECT block, size FROM uses JOIN blocks ON blocks.id = block WHERE upload = ? LIMIT ?",
        (upload, COLLECT_BATCH),
    )?;
    for &(block, size) in &used {
        db.run("DELETE FROM uses WHERE upload = ? AND block = ?", (upload, block))?;
        if !account_uses(db, account, block)? {
            accounts::refund(db, account, block_cost(size))?;
        }
        if !db.exists("SELECT 1 FROM uses WHERE block = ?", (block,))? {
            blocks::discard(db, block)?;
        }
    }
    accounts::refund(db, account, used.len() as u64 * ENTRY_COST)?;
    if used.len() < COLLECT_BATCH {
        db.run("DELETE FROM uploads WHERE id = ?", (upload,))?;
        accounts::refund(db, account, ROW_COST)?;
    }
    Ok(used.len() == COLLECT_BATCH)
}

fn account_uses(db: &Db, account: AccountRow, block: BlockRow) -> Result<bool> {
    db.exists("SELECT 1 FROM uses WHERE block = ? AND account = ?", (block, account))
}

fn add_use(db: &Db, upload: Open, block: BlockRow) -> Result<()> {
    let added = db.run(
        "INSERT OR IGNORE INTO uses (upload, block, account) VALUES (?, ?, ?)",
        (upload.row, block, upload.account),
    )?;
    accounts::charge(db, upload.account, added as u64 * ENTRY_COST)
}
