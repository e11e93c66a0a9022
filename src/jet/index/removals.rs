//! What an owner can still do to a drive with no right to upload, or on a full Jet. A Jet cannot read a drive, so it goes by sizes.

use std::collections::{BTreeMap, BTreeSet};

use super::{Db, accounts, files, uploads};
use crate::{
    Result,
    drop::SMALLEST_FOOTPRINT,
    error::ensure,
    format::{
        Cid, PublicKey,
        log::Signed,
        pointer::Heads,
        record::{Deletion, UploadId},
    },
    protocol::drive::Swap,
};

/// Removing an entry may start a page of removed paths, which can take more than the entry did.
const SLACK: u64 = 16 << 10;

pub fn has_drive(db: &Db, owner: PublicKey) -> Result<bool> {
    let account = "(SELECT id FROM accounts WHERE key = ?1)";
    db.exists(
        &format!(
            "SELECT 1 FROM drives WHERE account = {account} UNION ALL SELECT 1 FROM logs WHERE account = {account}"
        ),
        (owner,),
    )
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
    let most = accounts::overdraft(db, owner)?;
    ensure!(
        unkept <= most,
        Quota,
        "without the right to upload, a change to a drive writes at most {most} bytes: remove fewer entries at once"
    );
    Ok(())
}

/// Whether a record brings no content, and no more pages than it frees, with a log of `log_size` bytes that it may cover.
pub fn takes_no_room(db: &Db, owner: PublicKey, signed: &Signed, freed: &[Deletion], log_size: u64) -> Result<bool> {
    let size = |id| files::find_own(db, id, owner).map_or(Ok(0), |file| uploads::size(db, file.upload));
    let freed: BTreeSet<Cid> = freed.iter().map(|deletion| deletion.listing.file).collect();
    let before = freed.into_iter().map(size).sum::<Result<u64>>()?;
    let after = signed.kept.iter().copied().map(size).sum::<Result<u64>>()?;
    // The pages that a checkpoint replaces may be in files that it cannot free yet.
    let allowed = signed.cover().map_or(0, |_| 2 * (before + log_size) + 64 * SLACK);
    Ok(!any_content(db, &signed.kept)? && after <= allowed)
}

/// Whether a swap brings any file but pages.
pub fn keeps_content(db: &Db, swap: &Swap) -> Result<bool> {
    any_content(db, &swap.kept)
}

fn any_content(db: &Db, files: &[Cid]) -> Result<bool> {
    let content = "SELECT 1 FROM files JOIN uploads ON uploads.id = upload WHERE cid = ? AND substr(name, 1, 4) != ?";
    files.iter().try_fold(false, |any, file| Ok(any || db.exists(content, (file, UploadId::PAGE))?))
}

/// Whether a swap that is about to be taken, or taken again, leaves its drive no larger, or merges forks.
pub fn only_removes(db: &Db, heads: &Heads, swap @ Swap { pointer, kept, freed }: &Swap) -> Result<bool> {
    if keeps_content(db, swap)? {
        return Ok(false);
    }
    let is_repeated = heads.hold(pointer);
    if !is_repeated && heads.0.iter().filter(|head| pointer.includes(head)).count() > 1 {
        return Ok(true);
    }
    // Of a swap that is sent again, only what is still to be done counts.
    let size_if = |id: Cid, states: &[Option<&str>]| -> Result<u64> {
        let Some(file) = files::find(db, id)?.filter(|file| file.owner == pointer.account) else { return Ok(0) };
        let state: Option<(String,)> =
            db.row("SELECT state FROM loose WHERE file = ? AND account = ?", (id, file.account))?;
        if states.contains(&state.as_ref().map(|(state,)| &**state)) { uploads::size(db, file.upload) } else { Ok(0) }
    };
    let freed: BTreeMap<Cid, UploadId> = freed
        .iter()
        .filter(|deletion| files::find_listed(db, deletion.listing).is_ok())
        .map(|deletion| (deletion.listing.file, deletion.listing.upload))
        .collect();
    let (mut before, mut slack) = (0, 0);
    for (file, upload) in freed {
        let size = size_if(file, &[None])?;
        before += size;
        slack = if size > 0 && !upload.is_page() { SLACK } else { slack };
    }
    let mut after = kept.iter().map(|&file| size_if(file, &[Some("lodged"), Some("in doubt")])).sum::<Result<u64>>()?;
    if !is_repeated {
        let Some(head) = heads.0.first() else { return Ok(false) };
        (before, after) = (before + head.sealed.len() as u64, after + pointer.sealed.len() as u64 + 1);
    }
    Ok(after <= before + slack)
}
