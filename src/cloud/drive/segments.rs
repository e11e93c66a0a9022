//! A drive's segments as ordinary files, so that whatever keeps files safe keeps its pages safe.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
};

use async_trait::async_trait;
use bytes::Bytes;

use super::{
    core::{Blob, FileRef, LegacyPage, Page, Segment, SegmentId, Status, Store},
    files::{Files, PendingFile},
    legacy::TreePage,
};
use crate::{
    Code, Error, Result,
    cloud::{
        connection::{Right, RoutedRequest, Transfer},
        paying::Bill,
    },
    format::{Cid, SEAL_OVERHEAD, UnixMillis, codec::Stored, manifest::DATA_TRACK, pointer::DriveId},
    host::{Plaintext, Slicer, random},
    keys::ChunkKey,
    protocol::{
        cloud::{ChunkRef, Reply, Request},
        payment::Work,
    },
};

/// In a segment's manifest, after `.drive` and `.meta`.
const DATA_POSITION: u32 = 2;
/// A chunk that could not be read is not asked for again for so many milliseconds. Asking can be slow.
const LOST_FOR: u64 = 1000;

pub struct Segments {
    files: Rc<Files>,
    drive: DriveId,
    slicer: Rc<Slicer>,
    /// Until when a new one is paid for.
    pub term: Cell<UnixMillis>,
    /// Those that the checkpoint under way has stored.
    pub pending: RefCell<Vec<Rc<PendingFile>>>,
    lost: RefCell<BTreeMap<(Cid, u32), UnixMillis>>,
}

impl Segments {
    pub fn new(files: Rc<Files>, drive: DriveId, slicer: Rc<Slicer>) -> Self {
        Self { files, drive, slicer, term: Cell::default(), pending: RefCell::default(), lost: RefCell::default() }
    }

    async fn fetch(&self, file: Cid, chunk: u32, size: u32, key: ChunkKey) -> Result<Option<Vec<u8>>> {
        let (Files { cipher, clock, payments, .. }, length) = (&*self.files, size.saturating_add(SEAL_OVERHEAD as u32));
        self.lost.borrow_mut().retain(|_, since| clock.steady_now() < *since + LOST_FOR);
        if self.lost.borrow().contains_key(&(file, chunk)) {
            return Ok(None);
        }
        let routed = RoutedRequest {
            transfer: Transfer { expected: length, most: length, ..Transfer::default() },
            ..RoutedRequest::new(
                Right::Owner,
                Request::Read(ChunkRef { file, grant: None, track: DATA_POSITION, chunk }),
            )
        };
        let read =
            async { key.open(&**cipher, &payments.buy(&routed, Bill::of(Work::Serve(length.into()))).await?.1).await };
        match read.await {
            Err(error) if matches!(error.code, Code::NotFound | Code::Unavailable | Code::Corrupt) => {
                self.lost.borrow_mut().insert((file, chunk), clock.steady_now());
                Ok(None)
            }
            outcome => outcome.map(|chunk| Some(chunk.to_vec())),
        }
    }
}

#[async_trait(?Send)]
impl Store for Segments {
    fn is_shared(&self) -> bool {
        self.drive.is_shared()
    }

    async fn read(&self, segment: &Segment, blob: &Blob) -> Result<Option<Bytes>> {
        let Ok(keys) = self.files.drive_keys(self.drive, &segment.id) else { return Ok(None) };
        let key = keys.segment(&segment.id, blob.chunk);
        Ok(self.fetch(segment.file.file, blob.chunk, blob.size, key).await?.map(Bytes::from))
    }

    async fn read_legacy(&self, page: &LegacyPage) -> Result<Option<Page>> {
        let key = self.files.credentials.owner()?.root.file_keys(page.salt).track(DATA_TRACK).chunk(0)?;
        let bytes = self.fetch(page.file.file, 0, page.size, key).await?;
        bytes.map(|bytes| TreePage::from_bytes(&bytes).map(TreePage::converted).map_err(Error::from_peer)).transpose()
    }

    async fn write(&self, id: SegmentId, chunks: Vec<Vec<u8>>) -> Result<FileRef> {
        let (keys, mut blocks) = (self.files.drive_keys(self.drive, &id)?, Vec::new());
        for (index, chunk) in (0..).zip(chunks) {
            blocks.push(keys.segment(&id, index).seal(&*self.files.cipher, &Plaintext::copy_of(&chunk)).await?.into());
            self.slicer.pause().await;
        }
        let pending = self.files.store_sealed(blocks, self.term.get()).await?;
        let file = pending.file_ref;
        self.pending.borrow_mut().push(Rc::new(pending));
        Ok(file)
    }

    async fn status(&self, FileRef { file, .. }: FileRef) -> Result<Status> {
        match self.files.router.call(&RoutedRequest::new(Right::Owner, Request::Health(file, None))).await {
            Ok((Reply::Health(health), _)) if health.can_lose.is_some() => Ok(Status::Readable),
            Err(error) if error.code == Code::NotFound => {
                let (reply, _) =
                    self.files.transport.call(self.files.step(Request::IsRetired(file)), Bytes::new()).await?;
                Ok(if reply == Reply::Retired(true) { Status::Deleted } else { Status::Missing })
            }
            Err(error) if error.code != Code::Unavailable => Err(error),
            _ => Ok(Status::Missing),
        }
    }

    fn new_id(&self) -> Result<SegmentId> {
        self.files.storer.uploader.tag(random()?)
    }

    async fn pause(&self) {
        self.slicer.pause().await;
    }
}
