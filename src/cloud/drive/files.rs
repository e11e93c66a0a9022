//! A drive's own files: segments, large contents, and copies for grants. A Jet deletes one that no record comes to keep.

use std::{cell::Cell, rc::Rc};

use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt, TryStreamExt,
    future::{LocalBoxFuture, ready},
    stream,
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
        pointer::DriveId,
        record::{Listing, UploadId},
    },
    host::{Cipher, Clock, flow::in_order, random},
    keys::{DriveKeys, Keyring},
    protocol::{
        cloud::Request,
        payment::{DAY, Work},
    },
};

/// How much of a file that is sealed again is read ahead.
const CHUNKS_AT_ONCE: usize = 8;
const TRACKS_AT_ONCE: usize = 4;

/// A file that no record needs yet. It is discarded when this is dropped, which a Jet ignores if a record has kept it.
pub struct PendingFile {
    pub file_ref: FileRef,
    /// Until when it is paid for, on a paid Jet.
    pub paid_until: UnixMillis,
    /// In a shared drive it tells the epoch.
    salt: Salt,
    /// What discards it.
    discard: Cell<Option<(Rc<Transport>, Request)>>,
}

impl PendingFile {
    pub fn keep(&self) {
        self.discard.take();
    }
}

impl Drop for PendingFile {
    fn drop(&mut self) {
        self.discard.take().into_iter().for_each(|(transport, request)| transport.notify(request));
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

#[derive(Clone)]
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
    /// The same for a shared drive.
    pub fn for_drive(&self, keyring: Rc<Keyring>) -> Self {
        let mut storer = (*self.storer).clone();
        storer.uploader.keyring = Some(keyring);
        Self { storer: Rc::new(storer), ..self.clone() }
    }

    /// A drive's keys, in the epoch that some bytes start with. A private drive has only one.
    pub fn drive_keys(&self, drive: DriveId, tagged: &[u8]) -> Result<DriveKeys> {
        match self.storer.uploader.keyring() {
            Some(keyring) => keyring.drive_keys(tagged),
            None => Ok(self.credentials.owner()?.root.drive_keys(drive)),
        }
    }

    /// A request about one of its files or uploads.
    pub fn step(&self, request: Request) -> Request {
        self.storer.uploader.step(request)
    }

    /// Whether a record may bring a file, which it may not once that file's epoch has ended.
    pub fn is_current(&self, pending: &PendingFile) -> bool {
        self.storer.uploader.is_current(&pending.salt)
    }

    pub async fn store(
        &self,
        content: Content,
        options: StoreOptions,
        (reused, own): Salts<'_>,
        may_outlast_epoch: bool,
        on_progress: &dyn Fn(Progress),
    ) -> Result<NewContent> {
        let (pending, paid_until) = (Rc::new(Cell::new(None)), options.until.unwrap_or(0));
        let finish = finishing(|upload, tracks, meta| {
            let (hold, is_current) =
                (self.keep_in(&upload, paid_until, pending.clone()), self.storer.uploader.is_current(&upload.salt));
            async move {
                // It is only to be read back, and its name must not go out under the keys that it has.
                let meta = if is_current {
                    meta
                } else {
                    Meta { label: Label::default(), ..Meta::from_bytes(&meta)? }.to_bytes()
                };
                upload.commit_pending(tracks, Vec::new(), &meta, &hold).await
            }
            .boxed_local()
        });
        let keeping = Keeping { finish: &finish, reused, own, own_salt: Cell::new(None), may_outlast_epoch };
        let stored = self.storer.store(content, options, on_progress, Some(&keeping)).await?;
        let (pending, own_salt) = (pending.take().ok_or_else(unexpected)?, keeping.own_salt.get());
        Ok(NewContent { pending, size: stored.size, media_type: stored.media_type, own_salt })
    }

    /// Stores content under a salt that nothing else has.
    pub async fn store_for_grants(&self, content: Content, options: StoreOptions) -> Result<PendingFile> {
        let salt = self.storer.uploader.tag(random()?)?;
        Ok(self
            .store(content, options, (Some(salt), &|salt| ready(Ok(salt)).boxed_local()), false, &|_| {})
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
        let upload =
            uploader.begin(uploader.budget.for_store(Some(bytes)), id, uploader.tag(random()?)?, bytes).await?;
        let track = upload.sealed_track(DATA_TRACK, blocks).await?;
        let tracks = List::new(vec![TrackMeta { size, media: None, times: None }], "tracks")?;
        self.finish(upload, vec![track], Meta { label: Label::default(), chunk_size, tracks }, paid_until).await
    }

    /// Makes a file with the very blocks of another, so that either can go without the other. Its salt is then given as
    /// `own_salt`. One that has another owner, or is from another epoch, is read and sealed again.
    pub async fn copy(
        &self,
        of: &Reference,
        name: &str,
        media_type: Option<String>,
        paid_until: UnixMillis,
        on_progress: &dyn Fn(Progress),
    ) -> Result<NewContent> {
        let (uploader, file) = (&self.storer.uploader, self.opener.open(of).await?);
        ensure!(file.issuer.grant().is_none(), Denied, "a drive takes one of your own files, not a grant or a link");
        let mut meta = Meta::from_bytes(&file.meta.to_bytes())?;
        meta.label = Label { name: name.to_owned(), media_type: media_type.unwrap_or(meta.label.media_type) };
        meta.label.check()?;
        let (size, media_type) = (file.content_tracks().map(|track| track.size).sum(), meta.label.media_type.clone());
        let drive_of = |keyring: Option<&Rc<Keyring>>| keyring.map(|keyring| keyring.drive);
        let is_own = drive_of(file.issuer.keyring()) == drive_of(uploader.keyring());
        let own_salt = Some(file.manifest.salt).filter(|salt| is_own && uploader.is_current(salt));
        let (salt, sent) = match own_salt {
            Some(salt) => (salt, 0),
            None => (uploader.tag(random()?)?, size),
        };
        let upload = uploader.begin(uploader.budget.for_store(Some(sent)), UploadId(random()?), salt, sent).await?;
        let tracks = if own_salt.is_some() {
            let adopt = self.step(Request::Adopt { upload: upload.id, file: file.id });
            self.payments.buy_here(adopt, Bytes::new(), Work::Keep(largest_size(&file), DAY)).await?;
            file.manifest.tracks.iter().filter(|track| !track.is_particular()).cloned().collect()
        } else {
            let report =
                |loaded: u64| on_progress(Progress { scanned: size, loaded: loaded.min(size), total: Some(size) });
            self.seal_again(&file, &upload, &report).boxed_local().await?
        };
        Ok(NewContent { pending: self.finish(upload, tracks, meta, paid_until).await?, size, media_type, own_salt })
    }

    /// Reads a file's tracks chunk by chunk, and sends them under an upload's keys.
    async fn seal_again(&self, file: &OpenFile, upload: &Upload<'_>, on_loaded: &dyn Fn(u64)) -> Result<Vec<Track>> {
        let (loaded, chunk_size) = (Cell::new(0), file.meta.chunk_size);
        let copy = async |(position, track): (u32, &Track)| {
            let read = |index| self.storer.fetcher.read_own_chunk(file, position, index);
            let chunks = in_order(stream::iter(0..track.chunks).map(read), CHUNKS_AT_ONCE).boxed_local();
            upload
                .cut_track(&track.name, chunks, chunk_size, &|chunk| {
                    on_loaded(loaded.replace(loaded.get() + chunk.size) + chunk.size)
                })
                .await
        };
        let tracks = (0..).zip(file.manifest.tracks.iter()).filter(|(_, track)| !track.is_particular());
        in_order(stream::iter(tracks).map(copy), TRACKS_AT_ONCE).try_collect().await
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
    pub async fn pay_up(&self, files: &[Rc<PendingFile>], term: UnixMillis) -> Result<()> {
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
        let hold = self.keep_in(&upload, paid_until, pending.clone());
        let (head, manifest, _) = upload.commit_pending(tracks, Vec::new(), &meta.to_bytes(), &hold).await?;
        if self.payments.has_payer() {
            let keys = self.storer.uploader.issuer(manifest.salt)?;
            self.leases.extend(&OpenFile::of_parts(head, manifest, meta, keys)?, paid_until, true).await?;
        }
        pending.take().ok_or_else(unexpected)
    }

    /// Puts a file in `slot` once it is signed. That is before the Jet has it, in case the call is cancelled.
    fn keep_in(
        &self,
        upload: &Upload<'_>,
        paid_until: UnixMillis,
        slot: Rc<Cell<Option<PendingFile>>>,
    ) -> impl Fn(Listing) + use<> {
        let (transport, salt) = (self.transport.clone(), upload.salt);
        move |Listing { account, file, upload, .. }| {
            let request = Request::Discard(file).for_drive(account.is_drive().then_some(DriveId(account.0)));
            let discard = Cell::new(Some((transport.clone(), request)));
            slot.set(Some(PendingFile { file_ref: FileRef { file, upload }, paid_until, salt, discard }));
        }
    }
}

/// Tells the compiler that the closure works for an upload of any lifetime.
fn finishing<F>(finish: F) -> F
where
    F: for<'a> Fn(Upload<'a>, Vec<Track>, Vec<u8>) -> LocalBoxFuture<'a, Result<(Head, Manifest, u32)>>,
{
    finish
}
