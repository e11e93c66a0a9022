//! Carrying out a revocation, a deletion or a new link, whether a Cloud brought it or a peer.

use std::sync::Arc;

use super::{
    Jet,
    index::{
        Db,
        files::{self, File},
        journal, mirrors, peers, sharing,
    },
    records::LinkNote,
    sweeper,
    upkeep::mending,
};
use crate::{
    Code, Result,
    error::ensure,
    format::{
        MAX_DOCUMENT_SIZE, SEAL_OVERHEAD,
        chain::Authority,
        notice::News,
        record::{Deletion, Listing, Revocation},
    },
    native::steady_now,
    protocol::relay::Subject,
};

/// A revoked grant's chain, and the revoker's level in it.
pub type Issuer = (Authority, usize);

/// Acts on news that has been verified. It fails with `not-found` if the file is not here.
pub async fn carry_out(jet: &Arc<Jet>, news: News, issuer: Option<Issuer>) -> Result<()> {
    match news {
        News::Deletion(deletion) => delete(jet, deletion).await,
        News::Revocation { revocation, .. } => revoke(jet, revocation, issuer).await,
        News::Cheating(delivery, _) => {
            tracing::warn!(peer = %delivery.jet, "a peer is proved to have cheated, and is banned");
            jet.federation()?.overlay.ban(delivery.jet);
            jet.index.write(move |db| peers::ban(db, delivery.jet, steady_now())).await
        }
    }
}

/// The caller has checked that the revoker is the file's owner, or this issuer.
pub async fn revoke(jet: &Arc<Jet>, revocation: Revocation, issuer: Option<Issuer>) -> Result<()> {
    let shared = jet.clone();
    let record = move |db: &_| {
        if let Some((authority, level)) = &issuer {
            match sharing::check_not_revoked(db, revocation.file, &authority.ids()[..*level]) {
                // It is dead already, and a revoked issuer may make the Jet keep nothing more.
                Err(error) if error.code == Code::Revoked => return Ok(None),
                checked => checked?,
            }
        }
        let file = files::find(db, revocation.file)?.ok_or_else(files::not_found)?;
        if !sharing::revoke(
            db,
            (file.row, file.account),
            &revocation,
            issuer.as_ref().map(|(authority, level)| (authority, *level)),
        )? {
            return Ok(None);
        }
        mirrors::note_change(db, file.row)?;
        journal::add_revocation(db, &shared.identity, (file.account, file.owner), revocation).map(Some)
    };
    mending::place_records(jet, jet.index.write(record).await?).await;
    Ok(())
}

/// Resolves once the quota is free again. The Drops follow as soon as they can be reached.
pub async fn delete(jet: &Arc<Jet>, deletion: Deletion) -> Result<()> {
    let (shared, file) = (jet.clone(), deletion.listing.file);
    let delete = move |db: &_| {
        if files::was_deleted(db, deletion.listing)? {
            return Ok((Vec::new(), Vec::new()));
        }
        let account = files::find_listed(db, deletion.listing)?.account;
        let end = |(row, upload)| {
            // The Jet's seal vouches for a record, so the owner's one signature can stand for all the file's uploads.
            let deletion = Deletion { listing: Listing { upload, ..deletion.listing }, ..deletion.clone() };
            files::forget(db, account, &deletion)?;
            Ok((row, journal::add_deletion(db, &shared.identity, account, deletion)?))
        };
        files::uploads_of(db, account, file)?.into_iter().map(end).collect()
    };
    let (uploads, records): (Vec<_>, Vec<_>) = jet.index.write(delete).await?;
    for upload in uploads {
        jet.federation.iter().for_each(|federation| federation.overlay.withdraw(Subject::File(file).key()));
        sweeper::collect(jet, upload).await?;
    }
    mending::place_records(jet, records).await;
    Ok(())
}

/// Keeps a link to the file that `find` gives.
pub async fn add_link(
    jet: &Arc<Jet>,
    link: LinkNote,
    find: impl FnOnce(&Db) -> Result<File> + Send + 'static,
) -> Result<()> {
    ensure!(
        link.sealed.len() <= MAX_DOCUMENT_SIZE + SEAL_OVERHEAD,
        Invalid,
        "a link's grant has at most {MAX_DOCUMENT_SIZE} bytes"
    );
    let (shared, name) = (jet.clone(), link.name);
    let add = move |db: &_| {
        let file = find(db)?;
        if !sharing::add_link(db, (file.row, file.account), file.upload, &link)? {
            return Ok(None);
        }
        mirrors::note_change(db, file.row)?;
        journal::add_link(db, &shared.identity, file, link).map(Some)
    };
    let record = jet.index.write(add).await?;
    jet.federation.iter().for_each(|federation| federation.announce(Subject::Link(name)));
    mending::place_records(jet, record).await;
    Ok(())
}
