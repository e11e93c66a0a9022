//! A Drop's blocks in an S3-compatible bucket: under its prefix, `identity`, `lock` and one object a block at `KIND/CID`.

mod client;
mod lock;

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::OptionFuture, stream};
use object_store::path::Path;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use self::{client::Client, lock::Lock};
use super::now;
use crate::{
    Code, Result,
    drop::{Block, BlockStore, Entry, Note, Usage},
    format::{Cid, DEFAULT_CHUNK_SIZE, codec::Stored},
    host::random,
    protocol::drop::Kind,
};

/// The evictable kind is listed first, so that a block that was left under two names is kept.
const KINDS: [(Kind, &str); 3] = [(Kind::Reshared, "reshared"), (Kind::Data, "data"), (Kind::Record, "records")];
const REQUESTS_AT_ONCE: usize = 16;

/// The seed of the Drop's key. Its version stands for the whole prefix's.
#[derive(Serialize, Deserialize)]
struct Identity([u8; 32]);

impl Stored for Identity {
    const NAME: &'static str = "Drop's bucket";
    const MAGIC: [u8; 3] = *b"SCK";
}

/// See the module's description.
pub struct BucketStore {
    client: Client,
    /// Unless it is only inspected.
    lock: RefCell<Option<Lock>>,
    /// Listed once, because each page of a listing is a paid request.
    held: RefCell<HashMap<Cid, Entry>>,
    usage: Cell<Usage>,
    listed_for: Cell<Option<[u8; 32]>>,
}

impl BucketStore {
    /// Opens `s3://BUCKET/PREFIX`, unless another process has.
    pub async fn open(url: &str) -> Result<Self> {
        let store = Self::new(url)?;
        store.identity().await.map(|_| store)
    }

    pub async fn inspect(url: &str) -> Result<Option<(Self, [u8; 32])>> {
        let store = Self::new(url)?;
        Ok(store.seed().await?.map(|seed| (store, seed)))
    }

    fn new(url: &str) -> Result<Self> {
        let (lock, held, usage, listed_for) = Default::default();
        Ok(Self { client: Client::new(url)?, lock, held, usage, listed_for })
    }

    async fn seed(&self) -> Result<Option<[u8; 32]>> {
        let kept = self.client.read(&self.named("identity"), 0).await?.map(|bytes| Identity::from_bytes(&bytes));
        Ok(kept.transpose().map_err(|error| error.at(&self.client.url))?.map(|Identity(seed)| seed))
    }

    fn named(&self, name: &str) -> Path {
        self.client.prefix.clone().join(name)
    }

    fn folder(&self, kind: Kind) -> Path {
        self.named(KINDS.iter().find(|(known, _)| *known == kind).map_or("", |(_, name)| name))
    }

    fn path(&self, cid: Cid, kind: Kind) -> Path {
        self.folder(kind).join(cid.to_string())
    }

    async fn list(&self) -> Result<()> {
        self.held.take();
        self.usage.take();
        for (kind, _) in KINDS {
            let mut objects = self.client.list(&self.folder(kind));
            while let Some(object) = objects.try_next().await? {
                let cid = object.location.filename().and_then(|name| name.parse().ok());
                if let Some(cid) = cid.filter(|&cid| object.location == self.path(cid, kind)) {
                    let used = object.last_modified.timestamp_millis() as u64;
                    self.replace(cid, Entry { size: object.size, used, kind }).await?;
                }
            }
        }
        Ok(())
    }

    /// Notes an object that is there, and removes the same block's under another name.
    async fn replace(&self, cid: Cid, entry: Entry) -> Result<()> {
        match self.record(cid, Some(entry)) {
            Some(earlier) if earlier.kind != entry.kind => self.client.remove(&self.path(cid, earlier.kind)).await,
            _ => Ok(()),
        }
    }

    /// Returns the entry that it replaces.
    fn record(&self, cid: Cid, entry: Option<Entry>) -> Option<Entry> {
        let earlier = self.held.borrow_mut().remove(&cid);
        earlier.inspect(|earlier| self.usage.update(|usage| usage.minus(earlier.size)));
        if let Some(entry) = entry {
            self.held.borrow_mut().insert(cid, entry);
            self.usage.update(|usage| usage.plus(entry.size));
        }
        earlier
    }

    fn entry(&self, cid: Cid) -> Option<Entry> {
        self.held.borrow().get(&cid).copied()
    }
}

/// Every request ends before a failure is reported, or it could race with the next batch.
async fn finish_all<T, F: Future<Output = Result<T>>>(requests: impl Iterator<Item = F>) -> Result<Vec<T>> {
    stream::iter(requests).buffered(REQUESTS_AT_ONCE).collect::<Vec<_>>().await.into_iter().collect()
}

#[async_trait(?Send)]
impl super::BlockReader for BucketStore {
    async fn read(&self, cid: Cid) -> Result<Option<Bytes>> {
        self.get(cid).await
    }
}

#[async_trait(?Send)]
impl BlockStore for BucketStore {
    /// It asks the bucket each time, so a Drop stays away from its Jet while that is down.
    async fn identity(&self) -> Result<[u8; 32]> {
        if self.lock.borrow().as_ref().is_none_or(|lock| lock.lost.is_cancelled()) {
            // Whoever had the prefix has changed it.
            self.listed_for.set(None);
            self.lock.replace(Some(Lock::take(&self.client).await?));
        }
        let seed = match self.seed().await? {
            Some(seed) => seed,
            None => {
                let made = Identity(random()?);
                self.client.write(&self.named("identity"), made.to_bytes().into()).await.map(|()| made.0)?
            }
        };
        if self.listed_for.get() != Some(seed) {
            self.list().await?;
            self.listed_for.set(Some(seed));
        }
        Ok(seed)
    }

    async fn lost(&self) {
        let lost = self.lock.borrow().as_ref().map(|lock| lock.lost.clone().cancelled_owned());
        OptionFuture::from(lost).await;
    }

    async fn close(&self) {
        let _ = timeout(Duration::from_secs(2), OptionFuture::from(self.lock.take().map(Lock::release))).await;
    }

    async fn usage(&self) -> Result<Usage> {
        Ok(self.usage.get())
    }

    async fn entries(&self) -> Result<Vec<(Cid, Entry)>> {
        Ok(self.held.borrow().iter().map(|(&cid, &entry)| (cid, entry)).collect())
    }

    /// An object's time cannot be set, so these last only as long as the process.
    async fn touch(&self, entries: &[(Cid, Entry)]) -> Result<()> {
        for &(cid, Entry { used, .. }) in entries {
            self.held.borrow_mut().entry(cid).and_modify(|entry| entry.used = used);
        }
        Ok(())
    }

    async fn get(&self, cid: Cid) -> Result<Option<Bytes>> {
        if let Some(entry) = self.entry(cid) {
            return self.client.read(&self.path(cid, entry.kind), entry.size).await;
        }
        // A store that is only inspected has no listing, and its Drop may be adding to it.
        for kind in [Kind::Data, Kind::Record].into_iter().filter(|_| self.listed_for.get().is_none()) {
            if let Some(block) = self.client.read(&self.path(cid, kind), DEFAULT_CHUNK_SIZE as u64).await? {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }

    async fn put(&self, blocks: &[Block], quota: u64) -> Result<Vec<bool>> {
        let mut usage = self.usage.get();
        let admit =
            |block: &Block| usage.admit(block.bytes.len() as u64, self.entry(block.cid).map(|held| held.size), quota);
        let admitted: Vec<bool> = blocks.iter().map(admit).collect();
        let write = async |(&Block { cid, ref bytes, kind }, is_admitted): (&Block, bool)| {
            if !is_admitted {
                return Ok(false);
            }
            match self.client.write(&self.path(cid, kind), bytes.clone()).await {
                Err(error) if error.code == Code::Quota => return Ok(false),
                written => written?,
            }
            self.replace(cid, Entry { size: bytes.len() as u64, used: now(), kind }).await.map(|()| true)
        };
        finish_all(blocks.iter().zip(admitted).map(write)).await
    }

    async fn delete(&self, cids: &[Cid]) -> Result<()> {
        let remove = async |cid| {
            let Some(entry) = self.entry(cid) else { return Ok(()) };
            self.client.remove(&self.path(cid, entry.kind)).await?;
            self.record(cid, None);
            Ok(())
        };
        finish_all(cids.iter().map(|&cid| remove(cid))).await.map(drop)
    }

    async fn note(&self, note: Note) -> Result<Option<Vec<u8>>> {
        Ok(self.client.read(&self.named(note.name()), 0).await?.map(Vec::from))
    }

    async fn set_note(&self, note: Note, bytes: Vec<u8>) -> Result<()> {
        self.client.write(&self.named(note.name()), bytes.into()).await
    }
}
