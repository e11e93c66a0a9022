//! The log of notices that is kept for other Jets.

use bytes::Bytes;

use super::{Db, members};
use crate::{
    Result,
    format::{
        Cid, Hash, MAX_BLOCK_SIZE, PublicKey, UnixMillis,
        codec::{self, Stored},
        notice::{Notice, NoticeBody},
        record::Listing,
        roster::Role,
        sha256,
    },
    protocol::{
        payment::DAY,
        peer::{Cursor, MAX_NOTICES},
    },
};

/// A Jet that was away for longer may miss notices.
const NOTICE_LIFE: u64 = 90 * DAY;
const MAX_LOG_BYTES: u64 = 256 << 20;
const TRIM_ROUNDS: usize = 4;

/// The same news from another teller is no news.
fn hash_of(notice: &Notice) -> Hash {
    sha256(&[&codec::encode(&notice.news)])
}

pub fn has(db: &Db, notice: &Notice) -> Result<bool> {
    db.exists("SELECT 1 FROM notices WHERE hash = ?", (hash_of(notice),))
}

/// The uploads of a file that are known to have been deleted. A deletion is shorter than any other notice.
pub fn deletions_of(db: &Db, file: Cid) -> Result<Vec<Listing>> {
    let short: Vec<Vec<u8>> = db.column("SELECT notice FROM notices WHERE file = ? AND size < 300", (file,))?;
    let undone =
        |notice: Notice| if let NoticeBody::Deletion(deletion) = notice.news { Some(deletion.listing) } else { None };
    // Any key can sign a deletion for a shared drive.
    let may_sign = |listing: &Listing| {
        !listing.account.is_drive() || members::check(db, listing.account, listing.signer, Role::Write).is_ok()
    };
    Ok(short.iter().filter_map(|bytes| undone(Notice::from_bytes(bytes).ok()?)).filter(may_sign).collect())
}

/// Says whether it is new.
pub fn add(db: &Db, notice: &Notice, now: UnixMillis) -> Result<bool> {
    let bytes = notice.to_bytes();
    db.run(
        "INSERT OR IGNORE INTO notices (hash, file, teller, at, size, notice) VALUES (?, ?, ?, ?, ?, ?)",
        (hash_of(notice), notice.news.file(), notice.sender, now, bytes.len(), bytes),
    )
    .map(|added| added > 0)
}

/// The next notices that fit in a frame, and the place after them.
pub fn page_after(db: &Db, cursor: Cursor) -> Result<(Vec<Bytes>, Cursor)> {
    let log = db.value("SELECT log FROM own", ())?;
    let (mut after, mut total, mut notices) = (if cursor.log == log { cursor.after } else { 0 }, 0, Vec::new());
    for (row, size) in
        db.rows::<(i64, usize)>("SELECT id, size FROM notices WHERE id > ? ORDER BY id LIMIT ?", (after, MAX_NOTICES))?
    {
        total += size;
        if total > MAX_BLOCK_SIZE && !notices.is_empty() {
            break;
        }
        notices.push(db.value::<Vec<u8>>("SELECT notice FROM notices WHERE id = ?", (row,))?.into());
        after = row;
    }
    Ok((notices, Cursor { log, after }))
}

/// The next notice about a file, with its row.
pub fn next_about(db: &Db, file: Cid, after: i64) -> Result<Option<(i64, Notice)>> {
    let found =
        db.row("SELECT id, notice FROM notices WHERE file = ? AND id > ? ORDER BY id LIMIT 1", (file, after))?;
    found.map(|(row, notice): (_, Vec<u8>)| Ok((row, Notice::from_bytes(&notice)?))).transpose()
}

/// Keeps the log within its limits. A flood of notices pushes out those of its own teller and file first.
pub fn trim(db: &Db, now: UnixMillis) -> Result<()> {
    db.run("DELETE FROM notices WHERE at < ?", (now.saturating_sub(NOTICE_LIFE),))?;
    for round in 1.. {
        if db.value::<u64>("SELECT coalesce(sum(size), 0) FROM notices", ())? <= MAX_LOG_BYTES {
            break;
        }
        // A flood from many tellers loses its newest.
        if round > TRIM_ROUNDS {
            db.run(
                "DELETE FROM notices WHERE id IN (
                     SELECT id FROM (SELECT id, sum(size) OVER (ORDER BY id) AS total FROM notices) WHERE total > ?)",
                (MAX_LOG_BYTES,),
            )?;
            break;
        }
        let sender: PublicKey =
            db.value("SELECT teller FROM notices GROUP BY teller ORDER BY sum(size) DESC LIMIT 1", ())?;
        db.run(
            "DELETE FROM notices WHERE teller = ?1 AND file IN (
                 SELECT file FROM notices WHERE teller = ?1 GROUP BY file ORDER BY sum(size) DESC
                 LIMIT (SELECT count(DISTINCT file) / 16 + 1 FROM notices WHERE teller = ?1))",
            (sender,),
        )?;
    }
    Ok(())
}
