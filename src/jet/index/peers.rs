//! Other Jets, and the log of notices that is kept for them.

use bytes::Bytes;

use super::Db;
use crate::{
    Result,
    format::{
        Cid, MAX_BLOCK_SIZE, PublicKey, UnixMillis,
        codec::{self, Stored},
        notice::{News, Notice},
        record::Listing,
        sha256,
    },
    protocol::{
        payment::DAY,
        peer::{Cursor, MAX_NOTICES},
        relay::Subject,
    },
};

/// The peers that are dialled at start.
const REMEMBERED: usize = 32;
const MAX_PEERS: usize = 4096;
/// A Jet that was away for longer may miss notices.
const NOTICE_LIFE: u64 = 90 * DAY;
const MAX_LOG_BYTES: u64 = 256 << 20;
const TRIM_ROUNDS: usize = 4;

/// What a Jet starts with.
pub struct Memory {
    pub port: u16,
    pub addresses: Vec<String>,
    pub banned: Vec<PublicKey>,
}

pub fn recall(db: &Db) -> Result<Memory> {
    Ok(Memory {
        port: db.value("SELECT port FROM own", ())?,
        addresses: db.column(
            "SELECT address FROM peers WHERE address IS NOT NULL AND NOT is_banned ORDER BY seen DESC LIMIT ?",
            (REMEMBERED,),
        )?,
        banned: db.column("SELECT key FROM peers WHERE is_banned", ())?,
    })
}

pub fn set_port(db: &Db, port: u16) -> Result<()> {
    db.run("UPDATE own SET port = ?", (port,)).map(drop)
}

pub fn locate(db: &Db, peer: PublicKey, address: &str) -> Result<()> {
    db.run("INSERT INTO peers (key, address) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET address = ?2", (peer, address))
        .map(drop)
}

pub fn see(db: &Db, peer: PublicKey, now: UnixMillis) -> Result<()> {
    db.run("INSERT INTO peers (key, seen) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET seen = ?2", (peer, now)).map(drop)
}

pub fn ban(db: &Db, peer: PublicKey, now: UnixMillis) -> Result<()> {
    db.run(
        "INSERT INTO peers (key, is_banned, seen) VALUES (?1, 1, ?2) ON CONFLICT DO UPDATE SET is_banned = 1",
        (peer, now),
    )?;
    db.run("DELETE FROM mirrors WHERE peer = ?", (peer,)).map(drop)
}

pub fn cursor(db: &Db, peer: PublicKey) -> Result<Cursor> {
    let found = db.row("SELECT log, after FROM peers WHERE key = ?", (peer,))?;
    Ok(found.map(|(log, after)| Cursor { log, after }).unwrap_or_default())
}

pub fn set_cursor(db: &Db, peer: PublicKey, Cursor { log, after }: Cursor) -> Result<()> {
    db.run("UPDATE peers SET log = ?, after = ? WHERE key = ?", (log, after, peer)).map(drop)
}

/// The same news from another teller is no news.
pub fn has_notice(db: &Db, notice: &Notice) -> Result<bool> {
    db.exists("SELECT 1 FROM notices WHERE hash = ?", (sha256(&[&codec::encode(&notice.news)]),))
}

/// Whether an upload is known to have been deleted. A deletion is shorter than any other notice.
pub fn has_deletion(db: &Db, listing: Listing) -> Result<bool> {
    let short: Vec<Vec<u8>> = db.column("SELECT notice FROM notices WHERE file = ? AND size < 300", (listing.file,))?;
    let undoes_it = |notice: Notice| matches!(notice.news, News::Deletion(deletion) if deletion.listing == listing);
    Ok(short.iter().any(|bytes| Notice::from_bytes(bytes).is_ok_and(undoes_it)))
}

/// Says whether it is new.
pub fn add_notice(db: &Db, notice: &Notice, now: UnixMillis) -> Result<bool> {
    let bytes = notice.to_bytes();
    db.run(
        "INSERT OR IGNORE INTO notices (hash, file, teller, at, size, notice) VALUES (?, ?, ?, ?, ?, ?)",
        (sha256(&[&codec::encode(&notice.news)]), notice.news.file(), notice.teller, now, bytes.len(), bytes),
    )
    .map(|added| added > 0)
}

/// The next notices that fit in a frame, and the place after them.
pub fn notices_after(db: &Db, cursor: Cursor) -> Result<(Vec<Bytes>, Cursor)> {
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
pub fn notice_about(db: &Db, file: Cid, after: i64) -> Result<Option<(i64, Notice)>> {
    let found =
        db.row("SELECT id, notice FROM notices WHERE file = ? AND id > ? ORDER BY id LIMIT 1", (file, after))?;
    found.map(|(row, notice): (_, Vec<u8>)| Ok((row, Notice::from_bytes(&notice)?))).transpose()
}

/// Keeps both tables within their limits. A flood of notices pushes out those of its own teller and file first.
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
        let teller: PublicKey =
            db.value("SELECT teller FROM notices GROUP BY teller ORDER BY sum(size) DESC LIMIT 1", ())?;
        db.run(
            "DELETE FROM notices WHERE teller = ?1 AND file IN (
                 SELECT file FROM notices WHERE teller = ?1 GROUP BY file ORDER BY sum(size) DESC
                 LIMIT (SELECT count(DISTINCT file) / 16 + 1 FROM notices WHERE teller = ?1))",
            (teller,),
        )?;
    }
    db.run(
        "DELETE FROM peers WHERE key IN (SELECT key FROM peers ORDER BY seen DESC LIMIT -1 OFFSET ?)
         AND NOT EXISTS (SELECT 1 FROM mirrors WHERE peer = key)",
        (MAX_PEERS,),
    )
    .map(drop)
}

/// What the next files after a row give this Jet to announce, and the last of those rows.
pub fn subjects_after(db: &Db, after: i64, limit: usize) -> Result<Option<(i64, Vec<Subject>)>> {
    let files: Vec<(i64, Cid, i64, PublicKey, bool)> = db.rows(
        "SELECT files.id, cid, upload, key, files.id = (SELECT min(id) FROM files AS own WHERE own.account = files.account)
         FROM files JOIN accounts ON accounts.id = account WHERE files.id > ? ORDER BY files.id LIMIT ?",
        (after, limit),
    )?;
    let mut subjects = Vec::new();
    for &(_, file, upload, owner, is_first) in &files {
        subjects.push(Subject::File(file));
        subjects.extend(is_first.then_some(Subject::Account(owner)));
        subjects
            .extend(db.column("SELECT name FROM links WHERE upload = ?", (upload,))?.into_iter().map(Subject::Link));
    }
    Ok(files.last().map(|&(last, ..)| (last, subjects)))
}
