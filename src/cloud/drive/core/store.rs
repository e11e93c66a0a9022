//! Where pages and small contents come from, and the caches in front of that.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use async_trait::async_trait;
use bytes::Bytes;

use super::{
    entry::{Blob, Content, Entry, FileRef, SegmentId},
    page::{LegacyPage, Page, PageRef},
    state::{Segment, State},
};
use crate::{
    Error, Result,
    format::{Hash, codec::Stored, sha256},
    host::SingleFlight,
};

/// A cache holds up to twice as many.
const CACHED_PAGES: usize = 768;
const CACHED_PACKS: usize = 128;

/// How a file stands at the Jet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    /// All of it can be read.
    Readable,
    /// Its owner has deleted it.
    Deleted,
    /// Neither, as during a restore.
    Missing,
}

/// A drive's files. What cannot be read is nothing; an error means that the Jet could not be asked.
#[async_trait(?Send)]
pub trait Store {
    /// A chunk's plaintext, unchecked.
    async fn read(&self, segment: &Segment, blob: &Blob) -> Result<Option<Bytes>>;

    /// A page of the first format, as one of this.
    async fn read_legacy(&self, page: &LegacyPage) -> Result<Option<Page>>;

    /// Stores a segment as a pending file.
    async fn write(&self, id: SegmentId, chunks: Vec<Vec<u8>>) -> Result<FileRef>;

    /// See [`Status`].
    async fn status(&self, file: FileRef) -> Result<Status>;

    /// An id that no segment has.
    fn new_id(&self) -> Result<SegmentId>;

    /// Lets other work run, if that is due.
    async fn pause(&self);

    /// Whether several members write it. A page that one of them has malformed is then lost, and no error.
    fn is_shared(&self) -> bool {
        false
    }
}

/// What was used since the newer half last filled, and in the period before.
struct Cache<T> {
    halves: RefCell<[BTreeMap<Hash, T>; 2]>,
    reading: SingleFlight<Hash, Result<Option<T>>>,
    capacity: usize,
}

impl<T: Clone> Cache<T> {
    fn new(capacity: usize) -> Self {
        Self { halves: RefCell::default(), reading: SingleFlight::default(), capacity }
    }

    fn add(&self, hash: Hash, value: T) {
        let [newer, older] = &mut *self.halves.borrow_mut();
        if newer.len() >= self.capacity {
            *older = std::mem::take(newer);
        }
        newer.insert(hash, value);
    }

    async fn get(&self, hash: Hash, read: impl Future<Output = Result<Option<T>>>) -> Result<Option<T>> {
        if let Some(found) = self.halves.borrow()[0].get(&hash) {
            return Ok(Some(found.clone()));
        }
        let older = self.halves.borrow_mut()[1].remove(&hash);
        let found = if older.is_some() { older } else { self.reading.join(hash, read).await? };
        Ok(found.inspect(|found| self.add(hash, found.clone())))
    }
}

/// A [`Store`], verified and cached.
pub struct Pages {
    pub(super) store: Rc<dyn Store>,
    pages: Cache<Rc<Page>>,
    packs: Cache<Bytes>,
}

impl Pages {
    /// With empty caches.
    pub fn new(store: Rc<dyn Store>) -> Self {
        Self { store, pages: Cache::new(CACHED_PAGES), packs: Cache::new(CACHED_PACKS) }
    }

    /// The bytes of an entry that has no file.
    pub async fn content(&self, state: &State, entry: &Entry) -> Result<Option<Bytes>> {
        let (blob, start) = match &entry.content {
            Content::Inline(bytes) => return Ok(Some(bytes.clone())),
            Content::Packed(blob, offset) => (blob, u64::from(*offset)),
            Content::File(..) => return Ok(None),
        };
        let pack = self.packs.get(blob.hash, self.chunk(state, blob)).await?;
        let end = start.saturating_add(entry.size);
        Ok(pack.filter(|pack| end <= pack.len() as u64).map(|pack| pack.slice(start as usize..end as usize)))
    }

    pub(super) async fn page(&self, state: &State, page: &PageRef) -> Result<Option<Rc<Page>>> {
        let read = async {
            let found = match page {
                PageRef::Blob(blob) => match self.chunk(state, blob).await?.map(|bytes| Page::from_bytes(&bytes)) {
                    Some(Err(_)) if self.store.is_shared() => None,
                    page => page.transpose().map_err(Error::from_peer)?,
                },
                PageRef::Legacy(_) if self.store.is_shared() => None,
                PageRef::Legacy(page) => self.store.read_legacy(page).await?,
            };
            Ok(found.map(Rc::new))
        };
        let name = match page {
            PageRef::Blob(blob) => blob.hash,
            PageRef::Legacy(page) => page.file.file.0,
        };
        self.pages.get(name, read).await
    }

    pub(super) fn remember(&self, blob: &Blob, page: Page) {
        self.pages.add(blob.hash, Rc::new(page));
    }

    async fn chunk(&self, state: &State, blob: &Blob) -> Result<Option<Bytes>> {
        let Some(segment) = state.segment(&blob.segment) else { return Ok(None) };
        let found = self.store.read(segment, blob).await?;
        self.store.pause().await;
        Ok(found.filter(|bytes| sha256(&[bytes]) == blob.hash))
    }
}
