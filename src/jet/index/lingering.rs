//! The grace of a drive's deleted files. They cost nothing and no grant reaches them, but their blocks stay for a while.

use super::{Db, UploadRow};
use crate::{
    Result,
    format::{Cid, Head, PublicKey, UnixMillis, codec::Stored, record::Upload},
    protocol::{cloud::Listed, payment::DAY},
};

/// Starts the grace of a file that is about to be deleted, if a drive had come to keep it.
pub fn add(db: &Db, file: Cid, now: UnixMillis) -> Result<()> {
    db.run(
        "INSERT OR IGNORE INTO lingering SELECT upload, cid, account, record, head, ?2, ?2 FROM files
         WHERE cid = ?1 AND is_inner AND NOT EXISTS (SELECT 1 FROM loose WHERE file = ?1 AND account = files.account)",
        (file, now),
    )
    .map(drop)
}

pub fn has(db: &Db, upload: UploadRow) -> Result<bool> {
    db.exists("SELECT 1 FROM lingering WHERE upload = ?", (upload,))
}

pub fn find(db: &Db, file: Cid, owner: PublicKey) -> Result<Option<Listed>> {
    let found: Option<(UnixMillis, Vec<u8>, Vec<u8>)> = db.row(
        "SELECT deleted, record, head FROM lingering JOIN accounts ON accounts.id = account WHERE file = ? AND key = ?",
        (file, owner),
    )?;
    let Some((stored, record, head)) = found else { return Ok(None) };
    Ok(Some(Listed { cursor: 0, stored, record: Upload::from_bytes(&record)?, head: Head::from_bytes(&head)? }))
}

/// Each read starts the grace again, for up to a day in all.
pub fn note_read(db: &Db, file: Cid, now: UnixMillis) -> Result<()> {
    db.run("UPDATE lingering SET last_read = min(?, deleted + ?) WHERE file = ?", (now, DAY, file)).map(drop)
}

/// Ends the grace of the files that nobody has read since a time.
pub fn end(db: &Db, unread_since: UnixMillis) -> Result<()> {
    db.run("DELETE FROM lingering WHERE last_read <= ?", (unread_since,)).map(drop)
}

pub fn end_all(db: &Db) -> Result<()> {
    db.run("DELETE FROM lingering", ()).map(drop)
}
