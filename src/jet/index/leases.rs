//! Files' paid time.

use super::{
    Db, FileRow, UploadRow,
    files::{self, File},
    installation, mirrors, restore_wait,
};
use crate::{
    Result,
    format::{PublicKey, UnixMillis},
    protocol::payment::{DAY, Lease},
};

/// The end of a lease's grace period, given the longest as `?1`. It is no longer than the time that was
/// paid for, or a day: a month's grace must not be had for a minute's price.
const KEPT_UNTIL: &str = "paid_until + min(?1, max(?2, paid_until - since))";

/// Starts a new file's lease, with no time on it yet.
pub fn open(db: &Db, file: File, now: UnixMillis) -> Result<()> {
    db.run(
        "INSERT INTO leases (file, size, since, paid_until)
         SELECT ?1, sum(size), ?2, ?2 FROM uses JOIN blocks ON blocks.id = block WHERE upload = ?3 AND NOT is_record",
        (file.row, now, file.upload),
    )
    .map(drop)
}

pub fn find(db: &Db, file: FileRow, grace: u64) -> Result<Option<Lease>> {
    let found =
        db.row(&format!("SELECT size, paid_until, {KEPT_UNTIL} FROM leases WHERE file = ?3"), (grace, DAY, file))?;
    Ok(found.map(|(size, paid_until, kept_until)| Lease { size, paid_until, kept_until }))
}

/// Adds time to a lease that still ends at `from`, and says whether it did.
pub fn extend(db: &Db, file: FileRow, from: UnixMillis, by: u64) -> Result<bool> {
    let is_extended = db.run(
        "UPDATE leases SET paid_until = paid_until + ?, is_doubted = 0 WHERE file = ? AND paid_until = ?",
        (by, file, from),
    )? > 0;
    installation::count_change(db)?;
    mirrors::note_change(db, file).map(|()| is_extended)
}

/// When a lease began, and when it ends.
pub fn span(db: &Db, file: FileRow) -> Result<Option<(UnixMillis, UnixMillis)>> {
    db.row("SELECT since, paid_until FROM leases WHERE file = ?", (file,))
}

/// Takes a peer's word that a file is paid for longer. Only the peer that it came from can say that it is not free.
pub fn raise(db: &Db, file: File, peer: PublicKey, since: UnixMillis, until: UnixMillis) -> Result<()> {
    if span(db, file.row)?.is_none() && mirrors::is_source(db, file.row, peer)? {
        open(db, file, since)?;
    }
    let raised = db.run("UPDATE leases SET paid_until = ?1 WHERE file = ?2 AND paid_until < ?1", (until, file.row))?;
    if raised > 0 { mirrors::note_change(db, file.row) } else { Ok(()) }
}

/// Forgets some of the files whose grace period is over, and returns their uploads to collect.
pub fn expire(db: &Db, grace: u64, now: UnixMillis) -> Result<Vec<UploadRow>> {
    if restore_wait::is_on(db)? {
        return Ok(Vec::new());
    }
    let over = db.rows(
        &format!(
            "SELECT account, cid FROM leases JOIN files ON files.id = file
             WHERE paid_until < ?3 AND {KEPT_UNTIL} < ?3 AND NOT is_doubted LIMIT 256"
        ),
        (grace, DAY, now),
    )?;
    let mut ended = Vec::new();
    for (account, file) in over {
        for (upload, _) in files::uploads_of(db, account, file)? {
            ended.push(files::remove(db, account, upload).map(|()| upload)?);
        }
    }
    Ok(ended)
}
