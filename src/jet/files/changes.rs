//! Carrying out a revocation, a deletion or a new link, whether a Cloud brought it or a peer.

use super::Files;
use crate::{
    Code, Result,
    error::ensure,
    format::{
        MAX_DOCUMENT_SIZE, SEAL_OVERHEAD,
        chain::Authority,
        record::{Deletion, Listing, Revocation},
    },
    jet::index::{
        Db, disk_full,
        files::{self, File},
        journal, lingering, members, mirrors,
        records::LinkNote,
        sharing,
    },
    native::now,
};

/// A revoked grant's chain, and the revoker's level in it.
pub type Issuer = (Authority, usize);

impl Files {
    /// The caller has checked that the revoker is the file's owner, or this issuer.
    pub async fn revoke(&self, revocation: Revocation, issuer: Option<Issuer>) -> Result<()> {
        let identity = self.identity.clone();
        let record = move |db: &_| {
            if let Some((authority, level)) = &issuer {
                match sharing::check_not_revoked(db, revocation.file, &authority.ids()[..*level]) {
                    // It is dead already, and a revoked issuer may make the Jet keep nothing more.
                    Err(error) if error.code == Code::Revoked => return Ok(None),
                    checked => checked?,
                }
            }
            let file = files::find(db, revocation.file)?.ok_or_else(files::not_found)?;
            // Every reader of a shared drive has its files' access keys.
            match &issuer {
                _ if !file.owner.is_drive() => {}
                Some((authority, _)) => {
                    members::check_grant(db, file.owner, revocation.file, members::maker_of(authority)?)?
                }
                // A peer that copies the file brings those of former writers too.
                None => members::check_was_writer(db, file.owner, revocation.revoker)?,
            }
            if !sharing::revoke(
                db,
                (file.row, file.account),
                &revocation,
                issuer.as_ref().map(|(authority, level)| (authority, *level)),
            )? {
                return Ok(None);
            }
            mirrors::note_change(db, file.row)?;
            journal::add_revocation(db, &identity, file.account, file.owner, revocation).map(Some)
        };
        self.blocks.place_records(self.index.write(record).await?).await;
        Ok(())
    }

    /// Resolves once the quota is free again, and says whether it is news. The Drops follow as soon as they can be reached.
    pub async fn delete(&self, deletion: Deletion) -> Result<bool> {
        let (identity, file) = (self.identity.clone(), deletion.listing.file);
        let delete = move |db: &_| {
            if files::was_deleted(db, deletion.listing)? {
                return Ok((Vec::new(), Vec::new()));
            }
            let account = files::find_listed(db, deletion.listing)?.account;
            lingering::add(db, file, now())?;
            let end = |(row, upload)| {
                // The Jet's seal vouches for a record, so the owner's one signature can stand for all the file's uploads.
                let deletion = Deletion { listing: Listing { upload, ..deletion.listing }, ..deletion.clone() };
                files::forget(db, account, &deletion)?;
                Ok((row, journal::add_deletion(db, &identity, account, deletion)?))
            };
            files::uploads_of(db, account, file)?.into_iter().map(end).collect()
        };
        let (uploads, records): (Vec<_>, Vec<_>) = self.index.write(delete).await?;
        let is_news = !uploads.is_empty();
        self.blocks.collect(uploads).await?;
        self.blocks.place_records(records).await;
        Ok(is_news)
    }

    /// Keeps a link to the file that `find` gives.
    pub async fn add_link(
        &self,
        link: LinkNote,
        find: impl FnOnce(&Db) -> Result<File> + Send + 'static,
    ) -> Result<()> {
        ensure!(
            link.sealed.len() <= MAX_DOCUMENT_SIZE + SEAL_OVERHEAD,
            Invalid,
            "a link's grant has at most {MAX_DOCUMENT_SIZE} bytes"
        );
        if self.index.reserve.is_disk_full() {
            return Err(disk_full());
        }
        let identity = self.identity.clone();
        let add = move |db: &_| {
            let file = find(db)?;
            if !sharing::add_link(db, (file.row, file.account), file.upload, &link)? {
                return Ok(None);
            }
            mirrors::note_change(db, file.row)?;
            journal::add_link(db, &identity, file, link).map(Some)
        };
        let record = self.index.write(add).await?;
        self.blocks.place_records(record).await;
        Ok(())
    }
}
