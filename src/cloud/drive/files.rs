//! A drive's own files: its pages, and each entry's content. A Jet deletes one that no pointer comes to keep.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
};

use bytes::Bytes;
use futures_util::{FutureExt, future::LocalBoxFuture};

use super::page::{FileRef, PageRef, TreePage};
use crate::{
    Code, Error, Result,
    cloud::{
        connection::{Credentials, Priority, Right, RoutedRequest, Transfer, Transport, unexpected},
        file::{
            OpenFile, Reference,
            meta::{Label, Meta, TrackMeta},
        },
        paying::{Bill, Leases, Payments, largest_size},
        reading::Opener,
        storing::{Content, Progress, StoreOptions, Storer, Upload},
    },
    error::{ensure, error},
    format::{
        Cid, Head, MIN_CHUNK_SIZE, SEAL_OVERHEAD, UnixMillis,
        codec::{List, Stored},
        manifest::{DATA_TRACK, Manifest, Track},
        record::{Deletion, Listing, UploadId},
    },
    host::{Cipher, SingleFlight, random},
    keys::Issuer,
    protocol::{
        cloud::{ChunkRef, Reply, Request},
        payment::{DAY, Work},
    },
};

const CACHED_PAGES: usize = 256;
/// In a page's manifest, after `.drive` and `.meta`.
const DATA_POSITION: u32 = 2;

/// A file that no pointer needs yet. It is discarded when this is dropped, which a Jet ignores if a swap has kept it.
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
}

pub struct Files {
    cipher: Rc<dyn Cipher>,
    credentials: Rc<Credentials>,
    transport: Rc<Transport>,
    payments: Rc<Payments>,
    leases: Rc<Leases>,
    opener: Rc<Opener>,
    storer: Rc<Storer>,
    cache: RefCell<VecDeque<(Cid, Rc<TreePage>)>>,
    reading: SingleFlight<Cid, Result<Rc<TreePage>>>,
}

impl Files {
    pub fn new(
        cipher: Rc<dyn Cipher>,
        credentials: Rc<Credentials>,
        transport: Rc<Transport>,
        payments: Rc<Payments>,
        leases: Rc<Leases>,
        opener: Rc<Opener>,
        storer: Rc<Storer>,
    ) -> Self {
        Self {
            cipher,
            credentials,
            transport,
            payments,
            leases,
            opener,
            storer,
            cache: RefCell::default(),
            reading: SingleFlight::default(),
        }
    }

    /// It fails with `not-found` if a later pointer has freed the page.
    pub async fn read(&self, page: PageRef) -> Result<Rc<TreePage>> {
        let id = page.file_ref.file;
        let place = self.cache.borrow().iter().position(|(known, _)| *known == id);
        let cached = place.and_then(|place| self.cache.borrow_mut().remove(place));
        match cached {
            Some((_, found)) => Ok(self.remember(id, found)),
            None => self.reading.join(id, self.fetch(page)).await,
        }
    }

    /// `changed` is the highest sequence number in it.
    pub async fn write(&self, page: TreePage, changed: u64, paid_until: UnixMillis) -> Result<(PageRef, PendingFile)> {
        let (uploader, bytes, salt) = (&self.storer.uploader, page.to_bytes(), random()?);
        let (size, mut id, mut budget) = (bytes.len() as u64, UploadId(random()?), uploader.budget.for_store(None));
        id.0[..UploadId::PAGE.len()].copy_from_slice(&UploadId::PAGE);
        // Other devices wait for this turn to end.
        budget.priority = Priority::default();
        let upload = uploader.begin(budget, id, salt, size).await?;
        let (track, block) = upload.single_chunk(DATA_TRACK, &bytes).await?;
        let tracks = List::new(vec![TrackMeta { size, media: None, times: None }], "tracks")?;
        let meta = Meta { label: Label::default(), chunk_size: bytes.len().max(MIN_CHUNK_SIZE) as u32, tracks };
        let pending = self.finish(upload, vec![track], vec![block], meta, paid_until).await?;
        self.remember(pending.file_ref.file, Rc::new(page));
        Ok((PageRef { file_ref: pending.file_ref, salt, size: size as u32, changed }, pending))
    }

    pub async fn store(
        &self,
        content: Content,
        options: StoreOptions,
        on_progress: &dyn Fn(Progress),
    ) -> Result<NewContent> {
        let (pending, paid_until) = (Rc::new(Cell::new(None)), options.until.unwrap_or(0));
        let finish = finishing(|upload, tracks, meta| {
            let hold = keep_in(self.transport.clone(), paid_until, pending.clone());
            async move { upload.commit_pending(tracks, Vec::new(), &meta, &hold).await }.boxed_local()
        });
        let stored = self.storer.store(content, options, on_progress, Some(&finish)).await?;
        Ok(NewContent {
            pending: pending.take().ok_or_else(unexpected)?,
            size: stored.size,
            media_type: stored.media_type,
        })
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
        Ok(NewContent { pending: self.finish(upload, tracks, Vec::new(), meta, paid_until).await?, size, media_type })
    }

    pub async fn open(&self, file_ref: FileRef) -> Result<Rc<OpenFile>> {
        self.opener.open(&Reference::File(file_ref.file, None)).await
    }

    /// Whether a file is there, or was deleted. It fails if the Jet knows of neither, as during a restore.
    pub async fn exists(&self, file: Cid) -> Result<bool> {
        match self.opener.look_up(file).await {
            Err(error) if error.code == Code::NotFound => {
                match self.transport.call(Request::IsRetired(file), Bytes::new()).await?.0 {
                    Reply::Retired(true) => Ok(false),
                    _ => Err(missing()),
                }
            }
            found => found.map(|_| true),
        }
    }

    /// Pays for a file until a time.
    pub async fn renew(&self, file_ref: FileRef, until: UnixMillis) -> Result<()> {
        let file = self.open(file_ref).await?;
        self.leases.extend(&file, self.leases.check_term(Some(until))?, false).await.map(drop)
    }

    /// The order that frees a file.
    pub fn deletion(&self, FileRef { file, upload }: FileRef) -> Result<Deletion> {
        let account = &self.credentials.owner()?.account;
        Ok(Deletion::sign(account, Listing { account: account.public_key(), file, upload }))
    }

    async fn finish(
        &self,
        upload: Upload<'_>,
        tracks: Vec<Track>,
        blocks: Vec<Bytes>,
        meta: Meta,
        paid_until: UnixMillis,
    ) -> Result<PendingFile> {
        let pending = Rc::new(Cell::new(None));
        let hold = keep_in(self.transport.clone(), paid_until, pending.clone());
        let (head, manifest, _) = upload.commit_pending(tracks, blocks, &meta.to_bytes(), &hold).await?;
        if self.payments.has_payer() {
            let keys = Issuer::Owner(self.credentials.owner()?.root.file_keys(manifest.salt));
            self.leases.extend(&OpenFile::of_parts(head, manifest, meta, keys)?, paid_until, true).await?;
        }
        pending.take().ok_or_else(unexpected)
    }

    async fn fetch(&self, PageRef { file_ref, salt, size, .. }: PageRef) -> Result<Rc<TreePage>> {
        let length = size + SEAL_OVERHEAD as u32;
        let read = Request::Read(ChunkRef { file: file_ref.file, grant: None, track: DATA_POSITION, chunk: 0 });
        let routed = RoutedRequest {
            transfer: Transfer { expected: length, most: length, ..Transfer::default() },
            ..RoutedRequest::new(Right::Owner, read)
        };
        let (_, block) = self.payments.buy(&routed, Bill::of(Work::Serve(length.into()))).await?;
        let key = self.credentials.owner()?.root.file_keys(salt).track(DATA_TRACK).chunk(0)?;
        let opened = key.open(&*self.cipher, &block).await.map_err(|error| error.at("a page of the drive"))?;
        Ok(self.remember(file_ref.file, Rc::new(TreePage::from_bytes(&opened.to_vec()).map_err(Error::from_peer)?)))
    }

    fn remember(&self, id: Cid, page: Rc<TreePage>) -> Rc<TreePage> {
        let mut cache = self.cache.borrow_mut();
        cache.truncate(CACHED_PAGES - 1);
        cache.push_front((id, page.clone()));
        page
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
        slot.set(Some(PendingFile {
            file_ref: FileRef { file, upload },
            paid_until,
            transport: Cell::new(Some(transport.clone())),
        }));
    }
}

pub fn missing() -> Error {
    error!(Unavailable, "the Jet lacks a part of the drive: try again once its Drops are back")
}
