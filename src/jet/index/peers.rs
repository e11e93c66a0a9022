//! Other Jets, and what this one announces to them.

use super::Db;
use crate::{
    Result,
    format::{Cid, PublicKey, UnixMillis},
    protocol::{peer::Cursor, relay::Subject},
};

/// The peers that are dialled at start.
const REMEMBERED: usize = 32;
const MAX_PEERS: usize = 4096;

/// What a Jet starts with.
pub struct KnownPeers {
    pub port: u16,
    pub addresses: Vec<String>,
    pub banned: Vec<PublicKey>,
}

pub fn recall(db: &Db) -> Result<KnownPeers> {
    Ok(KnownPeers {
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

/// Forgets the peers that were seen longest ago, unless they have a copy of a file.
pub fn trim(db: &Db) -> Result<()> {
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
