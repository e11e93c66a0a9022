//! What an owner who may not upload can still do to a drive. A Jet cannot read a drive, so it goes by sizes.

use std::collections::BTreeSet;

use super::{Db, drives, files, uploads};
use crate::{
    Result,
    drop::SMALLEST_FOOTPRINT,
    error::ensure,
    format::{Cid, PublicKey, record::UploadId},
    protocol::drive::Swap,
};

/// The most that such an account may have in pages which no pointer keeps.
const MOST_UNKEPT: u64 = 1 << 20;
/// Removing an entry may start a page of removed paths, which can take more than the entry did.
const SLACK: u64 = 16 << 10;

pub fn has_drive(db: &Db, owner: PublicKey) -> Result<bool> {
    db.exists("SELECT 1 FROM drives JOIN accounts ON accounts.id = account WHERE key = ?", (owner,))
}

pub fn check_unkept_pages(db: &Db, owner: PublicKey) -> Result<()> {
    let unkept: u64 = db.value(
        "SELECT coalesce(sum(max(coalesce(size, 0), ?3)), 0) FROM uploads
         LEFT JOIN uses ON upload = uploads.id LEFT JOIN blocks ON blocks.id = block
         WHERE uploads.id IN (
             SELECT id FROM uploads WHERE account = (SELECT id FROM accounts WHERE key = ?1) AND substr(name, 1, 4) = ?2
             AND (state = 'open' OR (file, account) IN (SELECT file, account FROM loose WHERE state = 'lodged')))",
        (owner, UploadId::PAGE, SMALLEST_FOOTPRINT),
    )?;
    ensure!(
        unkept <= MOST_UNKEPT,
        Quota,
        "without the right to upload, a change to a drive writes at most {MOST_UNKEPT} bytes: remove fewer entries at once"
    );
    Ok(())
}

/// Whether a swap leaves its drive smaller, merges forks, or would change nothing.
pub fn only_removes(db: &Db, Swap { pointer, kept, freed }: &Swap) -> Result<bool> {
    let heads = drives::heads(db, (pointer.account, pointer.drive))?;
    let Some(head) = heads.0.first() else { return Ok(false) };
    if heads.0.len() > 1 || heads.hold(pointer) || !heads.are_followed_by(pointer) {
        return Ok(true);
    }
    let size_of = |ids: BTreeSet<Cid>| -> Result<u64> {
        let own = |id| files::find(db, id).map(|file| file.filter(|file| file.owner == pointer.account));
        ids.into_iter().map(|id| own(id)?.map_or(Ok(0), |file| uploads::size(db, file.upload))).sum()
    };
    let (mut pages, mut contents) = (BTreeSet::new(), BTreeSet::new());
    for deletion in freed.iter().filter(|deletion| files::find_listed(db, deletion.listing).is_ok()) {
        if deletion.listing.upload.is_page() { &mut pages } else { &mut contents }.insert(deletion.listing.file);
    }
    let slack = if contents.is_empty() { 0 } else { SLACK };
    let before = head.sealed.len() as u64 + size_of(pages)? + size_of(contents)?;
    Ok(pointer.sealed.len() as u64 + size_of(kept.iter().copied().collect())? < before + slack)
}
