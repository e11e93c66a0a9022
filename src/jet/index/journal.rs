//! The Jet's records in the index: each is added with the change that it describes, and applied again
//! when a Drop brings one that the index has lost.

use super::{
    AccountRow, BlockRow, Db, UploadRow, accounts, blocks, files, sharing, stripes,
    uploads::{self, Open},
};
use crate::{
    Result,
    format::{Cid, UnixMillis, audit, codec::List},
    jet::{
        policy::Reach,
        records::{BLOCKS_PER_RECORD, BlockNote, Identity, Origin, Record},
    },
};

/// Adds a record's block, which is yet to be placed. It goes when `upload` does, if there is one.
pub fn add(db: &Db, identity: &Identity, record: &Record, upload: Option<Open>, reach: Reach) -> Result<BlockRow> {
    keep(db, &identity.seal(record)?, upload, reach)
}

fn keep(db: &Db, block: &[u8], upload: Option<Open>, reach: Reach) -> Result<BlockRow> {
    let row = blocks::find_or_add(db, Cid::of(block), block.len())?;
    blocks::set_audit_root(db, row, audit::root(block))?;
    blocks::keep_bytes(db, row, block)?;
    db.run("UPDATE blocks SET is_record = 1, reach = ? WHERE id = ?", (reach, row))?;
    upload.map_or(Ok(()), |upload| uploads::add_regardless(db, upload, row, block.len() as u64))?;
    Ok(row)
}

pub fn origin(db: &Db, file: files::File) -> Result<Origin> {
    let listed = files::listed(db, file.row)?;
    let salt = db.value("SELECT salt FROM uploads WHERE id = ?", (file.upload,))?;
    let (quota, user) = accounts::terms(db, file.account)?;
    Ok(Origin { listing: listed.record.listing, salt, stored: listed.stored, quota, user })
}

pub fn note_of(db: &Db, block: BlockRow) -> Result<BlockNote> {
    let blocks::Located { cid, size, audit_root, .. } = blocks::locate_row(db, block)?;
    Ok(BlockNote {
        cid,
        size: size as u32,
        audit_root,
        is_page: db.exists("SELECT 1 FROM cached WHERE block = ?", (block,))?,
    })
}

/// Adds the records of a file that was just committed.
pub fn add_file(db: &Db, identity: &Identity, file: files::File) -> Result<Vec<BlockRow>> {
    let (origin, listed) = (origin(db, file)?, files::listed(db, file.row)?);
    let mut head = Some((listed.record, listed.head));
    let used: Vec<BlockRow> = db.column("SELECT block FROM uses WHERE upload = ?", (file.upload,))?;
    let reach = uploads::classify(db, file.upload, used.len())?;
    let part = |rows: &[BlockRow]| {
        let notes = List::new(rows.iter().map(|&row| note_of(db, row)).collect::<Result<_>>()?, "blocks")?;
        add(db, identity, &Record::File(origin.clone(), head.take(), notes), Some(file.open()), reach)
    };
    used.chunks(BLOCKS_PER_RECORD).map(part).collect()
}

/// When the last record was restored, if ever.
pub fn last_restored(db: &Db) -> Result<Option<UnixMillis>> {
    db.value("SELECT max(at) FROM restores", ())
}

/// What came of a record that a Drop brought.
pub enum Restored {
    /// The index has it.
    Known,
    /// It is about a file that was deleted.
    Stale,
    /// It described a stripe.
    Stripe,
    /// It changed what is served, and perhaps ended an upload.
    Change(Option<UploadRow>),
}

/// Applies a record, unless the index has it.
pub fn restore(db: &Db, record: &Record, block: &[u8], now: UnixMillis) -> Result<Restored> {
    if blocks::find(db, Cid::of(block))?.is_some() {
        return Ok(Restored::Known);
    }
    let mut ended = None;
    match record {
        Record::File(origin, ..) | Record::Link(origin, _) if files::was_deleted(db, origin.listing)? => {
            return Ok(Restored::Stale);
        }
        Record::Deletion(deletion) => {
            keep(db, block, None, Reach::Wide)?;
            ended = files::forget(db, accounts::restore(db, deletion.listing.account, None)?, deletion)?;
        }
        Record::Revocation(owner, revocation) => {
            keep(db, block, None, Reach::Wide)?;
            sharing::add_revocation(db, accounts::restore(db, *owner, None)?, revocation)?;
        }
        Record::File(origin, head, notes) => {
            let upload = restore_upload(db, origin)?;
            for note in notes.iter() {
                uploads::add_regardless(db, upload, restore_block(db, note)?, note.size.into())?;
            }
            let reach = uploads::classify(db, upload.row, if head.is_some() { notes.len() } else { usize::MAX })?;
            keep(db, block, Some(upload), reach)?;
            head.as_ref().map_or(Ok(()), |(record, head)| files::restore(db, upload, record, head, origin.stored))?;
        }
        Record::Link(origin, link) => {
            let upload = restore_upload(db, origin)?;
            keep(db, block, Some(upload), Reach::Wide)?;
            sharing::insert_link(db, upload, link)?;
        }
        Record::Stripe { name, created, needed, blocks } => {
            let members = blocks.iter().map(|note| restore_block(db, note)).collect::<Result<Vec<_>>>()?;
            let stripe = stripes::add(db, *name, *needed as usize, &members, *created)?;
            stripes::make_current(db, stripe, keep(db, block, None, Reach::Wide)?)?;
            db.run("UPDATE stripes SET restored = ? WHERE id = ?", (now, stripe))?;
            return Ok(Restored::Stripe);
        }
    }
    db.run("INSERT OR REPLACE INTO restores (id, at) VALUES (1, ?)", (now,))?;
    Ok(Restored::Change(ended))
}

fn restore_upload(db: &Db, Origin { listing, salt, stored, quota, user }: &Origin) -> Result<Open> {
    let account: AccountRow = accounts::restore(db, listing.account, Some((*quota, user.as_deref())))?;
    let row = db.value(
        "INSERT INTO uploads (account, name, salt, state, touched) VALUES (?, ?, ?, 'committed', ?)
         ON CONFLICT DO UPDATE SET state = iif(state = 'open', 'committed', state) RETURNING id",
        (account, listing.upload, salt, stored),
    )?;
    Ok(Open { row, account })
}

/// A page's bytes are fetched when they are first needed.
fn restore_block(db: &Db, note: &BlockNote) -> Result<BlockRow> {
    let row = blocks::find_or_add(db, note.cid, note.size as usize)?;
    blocks::reprieve_block(db, row, note.cid)?;
    note.audit_root.map_or(Ok(()), |root| blocks::set_audit_root(db, row, root))?;
    if note.is_page {
        db.run("INSERT OR IGNORE INTO cached (block, bytes) VALUES (?, NULL)", (row,))?;
    }
    Ok(row)
}
