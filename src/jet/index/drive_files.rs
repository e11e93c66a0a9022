//! Drives' files on their way in or out. A Jet cannot read a drive, so its owner says which files each pointer keeps
//! and frees, and signs beforehand for the deletion of a file that no pointer comes to keep.

use super::{AccountRow, Db, DriveRow, UploadRow, files, restore_wait, spool, uploads};
use crate::{
    Error, Result,
    drop::SMALLEST_FOOTPRINT,
    error::{ensure, error},
    format::{Cid, PublicKey, UnixMillis, codec::Stored, record::Deletion},
    jet::policy::DropId,
    protocol::drive::MAX_SWAPPED,
};

const OWN: &str = "file = ? AND account = (SELECT id FROM accounts WHERE key = ?)";

/// Notes a file that was just committed.
pub fn add_pending(db: &Db, account: AccountRow, deletion: &Deletion, now: UnixMillis) -> Result<()> {
    db.run(
        "INSERT OR REPLACE INTO loose (file, account, deletion, state, since) VALUES (?, ?, ?, 'lodged', ?)",
        (deletion.listing.file, account, deletion.to_bytes(), now),
    )
    .map(drop)
}

/// Keeps files from being deleted while another Jet judges a swap, and returns those that were not safe before.
pub fn reserve(db: &Db, owner: PublicKey, files: &[Cid]) -> Result<Vec<Cid>> {
    let mut reserved = Vec::new();
    for &file in files {
        check_pending(db, owner, file)?;
        if db.run(&format!("UPDATE loose SET state = 'in doubt' WHERE {OWN} AND state = 'lodged'"), (file, owner))? > 0
        {
            reserved.push(file);
        }
    }
    Ok(reserved)
}

/// Undoes [`reserve`], for a swap that was refused.
pub fn unreserve(db: &Db, owner: PublicKey, files: &[Cid]) -> Result<()> {
    let undo = format!("UPDATE loose SET state = 'lodged' WHERE {OWN} AND state = 'in doubt'");
    files.iter().try_for_each(|&file| db.run(&undo, (file, owner)).map(drop))
}

/// A pointer needs these files now.
pub fn keep(db: &Db, owner: PublicKey, files: &[Cid], is_repeated: bool) -> Result<()> {
    files.iter().try_for_each(|&file| {
        if !is_repeated {
            check_pending(db, owner, file)?;
        }
        spool::add_records(db, owner, file)?;
        db.run(&format!("DELETE FROM loose WHERE {OWN} AND state != 'due'"), (file, owner)).map(drop)
    })
}

/// Refuses files that are gone or given up, and keeps the rest from being given up. A record that is sent again has files
/// that are kept already.
pub fn reserve_for_log(db: &Db, owner: PublicKey, files: &[Cid]) -> Result<()> {
    files.iter().try_for_each(|&file| {
        let is_given_up = db.exists(&format!("SELECT 1 FROM loose WHERE {OWN} AND state = 'due'"), (file, owner))?;
        if is_given_up || files::find_own(db, file, owner).is_err() {
            return Err(no_longer_here());
        }
        db.run(&format!("UPDATE loose SET state = 'in doubt' WHERE {OWN}"), (file, owner)).map(drop)
    })
}

/// A log needs these files now.
pub fn keep_for_log(db: &Db, owner: PublicKey, files: &[Cid]) -> Result<()> {
    let keep = format!("DELETE FROM loose WHERE {OWN} AND drive IS NULL");
    files.iter().try_for_each(|&file| db.run(&keep, (file, owner)).map(drop))
}

/// A drive's pointer no longer needs these files. With `is_removal`, no new content takes the place of any.
pub fn free(db: &Db, account: AccountRow, drive: DriveRow, deletions: &[Deletion], is_removal: bool) -> Result<()> {
    let waiting: usize = db.value("SELECT count(*) FROM loose WHERE state = 'due' AND drive = ?", (drive,))?;
    ensure!(waiting <= MAX_SWAPPED, Unavailable, "no Drop has taken the drive's last changes: try again later");
    for deletion in deletions {
        db.run(
            "INSERT OR REPLACE INTO loose VALUES (?, ?, ?, 'due', 0, ?, ?)",
            (
                deletion.listing.file,
                account,
                deletion.to_bytes(),
                drive,
                is_removal && !deletion.listing.upload.is_page(),
            ),
        )?;
    }
    Ok(())
}

/// Gives up a pending file, unless a swap has kept it.
pub fn discard(db: &Db, owner: PublicKey, file: Cid) -> Result<Vec<Deletion>> {
    let discard = format!("UPDATE loose SET state = 'due' WHERE {OWN} AND state = 'lodged' RETURNING deletion");
    decode(db.column(&discard, (file, owner))?)
}

/// Gives up the files that were pending before a time. During a restore wait, a pointer that keeps them may be on its way back.
pub fn expire(db: &Db, before: UnixMillis) -> Result<()> {
    let expire = "UPDATE loose SET state = 'due' WHERE state = 'lodged' AND since < ? AND NOT ?";
    db.run(expire, (before, restore_wait::is_on(db)?)).map(drop)
}

/// Gives up the oldest pending files that `is_abandoned` picks by session and time, until they come to `enough` bytes:
/// anyone's, or those under one owner's quota. A swap that comes for one after all is refused.
pub fn give_up_oldest(
    db: &Db,
    under_quota_of: Option<PublicKey>,
    enough: u64,
    is_abandoned: impl Fn(Option<i64>, UnixMillis) -> bool,
) -> Result<Vec<Deletion>> {
    let pending: Vec<(Cid, PublicKey, UploadRow, Option<i64>, UnixMillis)> = db.rows(
        "SELECT loose.file, key, uploads.id, session, since FROM loose JOIN accounts ON accounts.id = loose.account
         JOIN files ON cid = loose.file JOIN uploads ON uploads.id = files.upload
         WHERE loose.state = 'lodged' AND NOT ?1 AND (?2 IS NULL OR quota = (SELECT quota FROM accounts WHERE key = ?2))
         ORDER BY since",
        (restore_wait::is_on(db)?, under_quota_of),
    )?;
    let (mut deletions, mut bytes) = (Vec::new(), 0);
    for (file, owner, upload, session, since) in pending {
        if bytes < enough && is_abandoned(session, since) {
            bytes += uploads::size(db, upload)?;
            deletions.extend(discard(db, owner, file)?);
        }
    }
    Ok(deletions)
}

/// Gives each pending file its whole time again: nobody could swap while the Jet was stopped.
pub fn touch_all(db: &Db, now: UnixMillis) -> Result<()> {
    db.run("UPDATE loose SET since = ? WHERE state = 'lodged'", (now,)).map(drop)
}

/// The deletions that a drive's pointers have called for; or with none, those of files that were given up.
pub fn due(db: &Db, drive: Option<DriveRow>) -> Result<Vec<Deletion>> {
    decode(
        db.column("SELECT deletion FROM loose WHERE state = 'due' AND drive IS ? LIMIT ?", (drive, 2 * MAX_SWAPPED))?,
    )
}

/// Those of a drive's that need not wait for a Drop to have its pointer: of removed content, and of pages that no Drop had.
pub fn due_at_once(db: &Db, drive: DriveRow) -> Result<Vec<Deletion>> {
    decode(db.column(
        "SELECT deletion FROM loose WHERE state = 'due' AND drive = ? AND (is_urgent OR EXISTS (
             SELECT 1 FROM files JOIN uses USING (upload) JOIN spool USING (block) WHERE cid = loose.file))",
        (drive,),
    )?)
}

/// The least room that a Drop would get back from the files that a drive's pointers have let go of. It may be short of
/// bytes or of blocks.
pub fn size_of_due(db: &Db, drive: DriveRow, drop: DropId) -> Result<u64> {
    db.value(
        "SELECT min(coalesce(sum(size), 0), count(*) * ?) FROM loose JOIN files ON files.cid = loose.file JOIN uses USING (upload)
         JOIN blocks ON blocks.id = uses.block JOIN copies USING (block)
         WHERE loose.state = 'due' AND drive = ? AND drop_id = ?
         AND NOT EXISTS (SELECT 1 FROM uses other WHERE other.block = blocks.id AND other.upload != files.upload)",
        (SMALLEST_FOOTPRINT, drive, drop),
    )
}

/// A deletion has been carried out.
pub fn forget(db: &Db, deletion: &Deletion) -> Result<()> {
    db.run(&format!("DELETE FROM loose WHERE {OWN}"), (deletion.listing.file, deletion.listing.account)).map(drop)
}

/// A file that was pending on another Jet would be deleted there in time, so it will not do.
fn check_pending(db: &Db, owner: PublicKey, file: Cid) -> Result<()> {
    let pending = format!("SELECT 1 FROM loose WHERE {OWN} AND state != 'due' AND file IN (SELECT cid FROM files)");
    db.exists(&pending, (file, owner))?.then_some(()).ok_or_else(no_longer_here)
}

fn no_longer_here() -> Error {
    error!(Unavailable, "the Jet no longer has what was stored for this change: try again")
}

fn decode(deletions: Vec<Vec<u8>>) -> Result<Vec<Deletion>> {
    deletions.iter().map(|bytes| Deletion::from_bytes(bytes)).collect()
}
