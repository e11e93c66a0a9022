//! A drive's own files: segments, large contents, and copies for grants. A Jet deletes one that no record comes to keep.

use std::{cell::Cell, rc::Rc};

use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, ready},
};

use super::core::FileRef;
use crate::{
    Code, Result,
    cloud::{
        connection::{Credentials, Router, Transport, unexpected},
        file::{
            OpenFile, Reference,
            meta::{Label, Meta, TrackMeta},
        },
        paying::{Leases, Payments, largest_size},
        reading::Opener,
        storing::{Content, Keeping, OwnSalt, Progress, StoreOptions, Storer, Upload},
    },
    error::ensure,
    format::{
        Head, MIN_CHUNK_SIZE, UnixMillis,
        codec::{List, Stored},
        manifest::{DATA_TRACK, Manifest, Salt, Track},
        record::{Listing, UploadId},
    },
    host::{Cipher, Clock, random},
    keys::Issuer,
    protocol::{
        cloud::Request,
        payment::{DAY, Work},
    },
};

/// A file that no record needs yet. It is discarded when this is dropped, which a Jet ignores if a record has kept it.
pub struct PendingFile {
    pub file_ref: FileRef,
    /// Until when it is paid for, on a paid Jet.
    pub paid_until: UnixMillis,
    transport: Cell<Option<Rc<Transport>>>,
}

impl PendingFile {
    pub fn keep(&self) {
        self.transport.take();
    }
}

impl Drop for PendingFile {
    fn drop(&mut self) {
        self.transport.take().inspect(|transport| transport.notify(Request::Discard(self.file_ref.file)));
    }
}

/// A new entry's file.
pub struct NewContent {
    pub pending: PendingFile,
    pub size: u64,
    pub media_type: String,
    /// Its salt, if no file outside the drive has that.
    pub own_salt: Option<Salt>,
}

/// A salt to use again; and what turns the salt of some content into the drive's own for it.
pub type Salts<'a> = (Option<Salt>, OwnSalt<'a, 'a>);

pub struct Files {
    pub cipher: Rc<dyn Cipher>,
    pub clock: Rc<dyn Clock>,
    pub credentials: Rc<Credentials>,
    pub transport: Rc<Transport>,
    pub router: Rc<Router>,
    pub payments: Rc<Payments>,
    pub leases: Rc<Leases>,
    pub opener: Rc<Opener>,
    pub storer: Rc<Storer>,
}

impl Files {
    pub async fn store(
        &self,
        content: Content,
        options: StoreOptions,
        (reused, own): Salts<'_>,
        on_progress: &dyn Fn(Progress),
    ) -> Result<NewContent> {
        let (pending, paid_until) = (Rc::new(Cell::new(None)), options.until.unwrap_or(0));
        let finish = finishing(|upload, tracks, meta| {
            let hold = keep_in(self.transport.clone(), paid_until, pending.clone());
            async move { upload.commit_pending(tracks, Vec::new(), &meta, &hold).await }.boxed_local()
        });
        let keeping = Keeping { finish: &finish, reused, own, own_salt: Cell::new(None) };
        let stored = self.storer.store(content, options, on_progress, Some(&keeping)).await?;
        let (pending, own_salt) = (pending.take().ok_or_else(unexpected)?, keeping.own_salt.get());
        Ok(NewContent { pending, size: stored.size, media_type: stored.media_type, own_salt })
    }

    /// Stores content under a salt that nothing else has.
    pub async fn store_for_grants(&self, content: Content, options: StoreOptions) -> Result<PendingFile> {
        Ok(self
            .store(content, options, (Some(random()?), &|salt| ready(Ok(salt)).boxed_local()), &|_| {})
            .await?
            .pending)
    }

    /// Stores a segment's blocks as a file's one track. Its upload may overdraw the quota, since it frees more than it takes.
    pub async fn store_sealed(&self, blocks: Vec<Bytes>, paid_until: UnixMillis) -> Result<PendingFile> {
        let (uploader, mut id) = (&self.storer.uploader, UploadId(random()?));
        id.0[..UploadId::PAGE.len()].copy_from_slice(&UploadId::PAGE);
        // Its chunks differ in length, so it is described as if each were the longest.
        let chunk_size = blocks.iter().map(Bytes::len).fold(MIN_CHUNK_SIZE, usize::max) as u32;
        let (size, bytes) =
            (u64::from(chunk_size) * blocks.len() as u64, blocks.iter().map(|block| block.len() as u64).sum());
        let upload = uploader.begin(uploader.budget.for_store(Some(bytes)), id, random()?, bytes).await?;
        let track = upload.sealed_track(DATA_TRACK, blocks).await?;
        let tracks = List::new(vec![TrackMeta { size, media: None, times: None }], "tracks")?;
        self.finish(upload, vec![track], Meta { label: Label::default(), chunk_size, tracks }, paid_until).await
    }

    /// Makes a file with the very blocks of another, so that either can go without the other.
    pub async fn copy(
        &self,
        of: &Reference,
        name: &str,
        media_type: Option<String>,
        paid_until: UnixMillis,
    ) -> Result<NewContent> {
        let (uploader, file) = (&self.storer.uploader, self.opener.open(of).await?);
        ensure!(file.issuer.grant().is_none(), Denied, "a drive takes one of your own files, not a grant or a link");
        let mut meta = Meta::from_bytes(&file.meta.to_bytes())?;
        meta.label = Label { name: name.to_owned(), media_type: media_type.unwrap_or(meta.label.media_type) };
        meta.label.check()?;
        let upload =
            uploader.begin(uploader.budget.for_store(Some(0)), UploadId(random()?), file.manifest.salt, 0).await?;
        let adopt = Request::Adopt { upload: upload.id, file: file.id };
        self.payments.buy_here(adopt, Bytes::new(), Work::Keep(largest_size(&file), DAY)).await?;
        let tracks = file.manifest.tracks.iter().filter(|track| !track.is_particular()).cloned().collect();
        let (size, media_type) = (file.content_tracks().map(|track| track.size).sum(), meta.label.media_type.clone());
        Ok(NewContent {
            pending: self.finish(upload, tracks, meta, paid_until).await?,
            size,
            media_type,
            own_salt: None,
        })
    }

    /// Whether files are kept only for as long as this Cloud pays.
    pub async fn is_rented(&self) -> Result<bool> {
        Ok(self.payments.has_payer() && self.payments.terms().await?.is_some_and(|terms| terms.prices.store > 0))
    }

    /// Pays for a file until a time.
    pub async fn renew(&self, file_ref: FileRef, until: UnixMillis) -> Result<()> {
        let file = self.opener.open(&Reference::File(file_ref.file, None)).await?;
        self.leases.extend(&file, self.leases.check_term(Some(until))?, false).await.map(drop)
    }

    /// Pays for new files as long as their drive, whose term was raised while they were stored.
    pub async fn pay_up(&self, files: &[PendingFile], term: UnixMillis) -> Result<()> {
        for pending in files.iter().filter(|pending| self.payments.has_payer() && pending.paid_until < term) {
            match self.renew(pending.file_ref, term).await {
                Err(error) if error.code != Code::NotFound => {
                    return Err(error.at("the change is made, but its time is not paid for"));
                }
                _ => {}
            }
        }
        Ok(())
    }

    async fn finish(
        &self,
        upload: Upload<'_>,
        tracks: Vec<Track>,
        meta: Meta,
        paid_until: UnixMillis,
    ) -> Result<PendingFile> {
        let pending = Rc::new(Cell::new(None));
        let hold = keep_in(self.transport.clone(), paid_until, pending.clone());
        let (head, manifest, _) = upload.commit_pending(tracks, Vec::new(), &meta.to_bytes(), &hold).await?;
        if self.payments.has_payer() {
            let keys = Issuer::Owner(self.credentials.owner()?.root.file_keys(manifest.salt));
            self.leases.extend(&OpenFile::of_parts(head, manifest, meta, keys)?, paid_until, true).await?;
        }
        pending.take().ok_or_else(unexpected)
    }
}

/// Tells the compiler that the closure works for an upload of any lifetime.
fn finishing<F>(finish: F) -> F
where
    F: for<'a> Fn(Upload<'a>, Vec<Track>, Vec<u8>) -> LocalBoxFuture<'a, Result<(Head, Manifest, u32)>>,
{
    finish
}

/// Puts a file in `slot` once it is signed. That is before the Jet has it, in case the call is cancelled.
fn keep_in(transport: Rc<Transport>, paid_until: UnixMillis, slot: Rc<Cell<Option<PendingFile>>>) -> impl Fn(Listing) {
    move |Listing { file, upload, .. }| {
        let transport = Cell::new(Some(transport.clone()));
        slot.set(Some(PendingFile { file_ref: FileRef { file, upload }, paid_until, transport }));
    }
}
