//! A Drop's blocks in IndexedDB.
//!
//! `blocks` maps a CID to its bytes, `entries` maps it to `{ size, used, kind }` so that the
//! inventory can be read without the blocks, and `meta` holds `identity`, `usage` and `claims`.

mod strict;

use std::{
    cell::RefCell,
    rc::{Rc, Weak},
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join;
use js_sys::Uint8Array;
use rexie::{ObjectStore, Rexie, TransactionMode};
use tokio::sync::{Mutex, Notify, oneshot};
use wasm_bindgen::prelude::*;

use self::strict::{StrictConnection, StrictTransaction};
use crate::web::{bytes_of, describe, field, number, object, text};
use crate::{
    Error, Result,
    drop::{Block, BlockStore, Entry, Note, Usage},
    error::error,
    format::Cid,
    host::random,
    protocol::drop::Kind,
};

const VERSION: u32 = 1;
const BLOCKS: &str = "blocks";
const ENTRIES: &str = "entries";
const META: &str = "meta";
const STORES: [&str; 3] = [BLOCKS, ENTRIES, META];
const KINDS: [(Kind, &str); 3] = [(Kind::Data, "data"), (Kind::Reshared, "reshared"), (Kind::Record, "record")];
const IDENTITY: &str = "identity";
const USAGE: &str = "usage";

/// See the module's description. Clones share one connection.
#[derive(Clone)]
pub struct IndexedDbStore(Rc<Shared>);

struct Shared {
    name: String,
    open: RefCell<Option<Open>>,
    opening: Mutex<()>,
    lost: Notify,
}

struct Open {
    reads: Rexie,
    writes: StrictConnection,
    identity: [u8; 32],
}

fn closed() -> Error {
    error!(Offline, "the Drop's database was closed or wiped")
}

fn failure(thrown: JsValue) -> Error {
    match field(&thrown, "name").and_then(|name| name.as_string()).as_deref() {
        Some("QuotaExceededError") => error!(Quota, "the browser gives this site no more storage"),
        Some("InvalidStateError") => closed(),
        _ => error!(Unavailable, "IndexedDB failed: {}", describe(&thrown)),
    }
}

/// rexie's own message is only "idb error".
fn explain(error: &rexie::Error) -> String {
    std::error::Error::source(error).map_or_else(|| error.to_string(), ToString::to_string)
}

/// A rexie request that is dropped early throws when its event arrives, so each runs to its end.
async fn uncancelled<T: 'static>(request: impl Future<Output = T> + 'static) -> Result<T> {
    let (reply, outcome) = oneshot::channel();
    wasm_bindgen_futures::spawn_local(async { drop(reply.send(request.await)) });
    outcome.await.map_err(|_| closed())
}

fn key(cid: Cid) -> JsValue {
    cid.to_string().into()
}

fn usage_from(record: &JsValue) -> Usage {
    Usage { blocks: number(record, "blocks").unwrap_or(0), bytes: number(record, "bytes").unwrap_or(0) }
}

fn entry_record(Entry { size, used, kind }: Entry) -> JsValue {
    let kind = KINDS.iter().find(|(known, _)| *known == kind).map(|(_, name)| *name);
    object(&[("size", (size as f64).into()), ("used", (used as f64).into()), ("kind", kind.into())]).into()
}

fn entry_from(key: &JsValue, record: &JsValue) -> Option<(Cid, Entry)> {
    let name = text(record, "kind")?;
    let kind = KINDS.iter().find(|(_, known)| *known == name)?.0;
    Some((key.as_string()?.parse().ok()?, Entry { size: number(record, "size")?, used: number(record, "used")?, kind }))
}

/// Bytes that JavaScript owns alone: IndexedDB clones a view's whole buffer.
fn to_buffer(bytes: &[u8]) -> JsValue {
    Uint8Array::from(bytes).buffer().into()
}

/// Anything but bytes reads as an empty block, which then fails its CID.
fn from_buffer(value: &JsValue) -> Vec<u8> {
    bytes_of(value).unwrap_or_default()
}

impl Shared {
    fn close(&self) {
        if let Some(open) = self.open.take() {
            open.reads.close();
            self.lost.notify_waiters();
        }
    }
}

impl IndexedDbStore {
    /// The database of this name. It is opened, and made if need be, by `identity`.
    pub fn new(name: &str) -> Self {
        Self(Rc::new(Shared {
            name: name.to_owned(),
            open: RefCell::default(),
            opening: Mutex::new(()),
            lost: Notify::new(),
        }))
    }

    /// Lets go of the database. A write under way still finishes.
    pub fn close(&self) {
        self.0.close();
    }

    async fn open(&self) -> Result<Open> {
        let schema = STORES
            .iter()
            .fold(Rexie::builder(&self.0.name), |schema, name| schema.add_object_store(ObjectStore::new(name)));
        let reads = uncancelled(schema.version(VERSION).build()).await?.map_err(|error| match explain(&error) {
            cause if cause.contains("VersionError") => {
                error!(Unsupported, "a newer release wrote this site's Drop database: upgrade Safecloud")
            }
            cause => error!(Unsupported, "a Drop needs IndexedDB, which this window does not allow: {cause}"),
        })?;
        let shared: Weak<Shared> = Rc::downgrade(&self.0);
        let writable = async {
            let writes =
                StrictConnection::open(&self.0.name, move || shared.upgrade().iter().for_each(|shared| shared.close()))
                    .await?;
            let identity = load_identity(writes.transaction()?).await?;
            Ok((writes, identity))
        };
        match writable.await {
            Ok((writes, identity)) => Ok(Open { reads, writes, identity }),
            Err(error) => {
                reads.close();
                Err(error)
            }
        }
    }

    fn reader(&self, store: &str) -> Result<rexie::Store> {
        let started =
            self.0.open.borrow().as_ref().ok_or_else(closed)?.reads.transaction(&[store], TransactionMode::ReadOnly);
        started.and_then(|transaction| transaction.store(store)).map_err(|_| closed()).inspect_err(|_| self.close())
    }

    async fn read(&self, store: &str, key: JsValue) -> Result<Option<JsValue>> {
        let store = self.reader(store)?;
        let read = uncancelled(async move { store.get(key).await }).await?;
        // A value whose file the browser has lost fails to read. That is a lost block, not a lost store.
        read.map_err(|error| error!(Corrupt, "IndexedDB cannot read it: {}", explain(&error)))
    }

    /// Starts a change: the transaction, what is held, and the size of each of these blocks that is.
    async fn begin(&self, keys: &[JsValue]) -> Result<(StrictTransaction, Usage, Vec<Option<u64>>)> {
        let started = self.0.open.borrow().as_ref().ok_or_else(closed)?.writes.transaction();
        let transaction = started.inspect_err(|_| self.close())?;
        let usage_key = USAGE.into();
        let wanted: Vec<_> = keys.iter().map(|key| (ENTRIES, key)).chain([(META, &usage_key)]).collect();
        let mut records = transaction.get_all(&wanted).await?;
        let usage = usage_from(&records.pop().unwrap_or_default());
        Ok((transaction, usage, records.iter().map(|entry| number(entry, "size")).collect()))
    }
}

/// In one transaction, so that tabs that start together agree on one identity.
async fn load_identity(transaction: StrictTransaction) -> Result<[u8; 32]> {
    let stored = transaction.get_all(&[(META, &IDENTITY.into())]).await?;
    if let Some(identity) = stored.first().and_then(|stored| from_buffer(stored).try_into().ok()) {
        return Ok(identity);
    }
    let identity: [u8; 32] = random()?;
    transaction.put(META, &IDENTITY.into(), &to_buffer(&identity))?;
    transaction.commit().await.map(|()| identity)
}

async fn finish(transaction: StrictTransaction, usage: Usage) -> Result<()> {
    let record = object(&[("blocks", (usage.blocks as f64).into()), ("bytes", (usage.bytes as f64).into())]);
    transaction.put(META, &USAGE.into(), &record)?;
    transaction.commit().await
}

#[async_trait(?Send)]
impl BlockStore for IndexedDbStore {
    async fn identity(&self) -> Result<[u8; 32]> {
        let _turn = self.0.opening.lock().await;
        if let Some(open) = self.0.open.borrow().as_ref() {
            return Ok(open.identity);
        }
        let open = self.open().await?;
        Ok(self.0.open.borrow_mut().insert(open).identity)
    }

    async fn lost(&self) {
        if self.0.open.borrow().is_some() {
            self.0.lost.notified().await;
        }
    }

    async fn usage(&self) -> Result<Usage> {
        Ok(usage_from(&self.read(META, USAGE.into()).await?.unwrap_or_default()))
    }

    async fn entries(&self) -> Result<Vec<(Cid, Entry)>> {
        let store = self.reader(ENTRIES)?;
        let read =
            uncancelled(async move { join(store.get_all_keys(None, None), store.get_all(None, None)).await }).await?;
        let read = read.0.and_then(|keys| Ok((keys, read.1?)));
        let (keys, records) = read.map_err(|error| error!(Unavailable, "IndexedDB failed: {}", explain(&error)))?;
        Ok(keys.iter().zip(&records).filter_map(|(key, record)| entry_from(key, record)).collect())
    }

    async fn touch(&self, entries: &[(Cid, Entry)]) -> Result<()> {
        let (transaction, ..) = self.begin(&[]).await?;
        entries.iter().try_for_each(|&(cid, entry)| transaction.put(ENTRIES, &key(cid), &entry_record(entry)))?;
        transaction.commit().await
    }

    async fn get(&self, cid: Cid) -> Result<Option<Bytes>> {
        Ok(self.read(BLOCKS, key(cid)).await?.map(|block| from_buffer(&block).into()))
    }

    async fn put(&self, blocks: &[Block], quota: u64) -> Result<Vec<bool>> {
        let keys: Vec<JsValue> = blocks.iter().map(|block| key(block.cid)).collect();
        let (transaction, mut usage, held) = self.begin(&keys).await?;
        let mut written = Vec::new();
        for ((block, key), held) in blocks.iter().zip(&keys).zip(held) {
            let size = block.bytes.len();
            let admitted = usage.admit(size as u64, held, quota);
            if admitted {
                let entry =
                    entry_record(Entry { size: size as u64, used: js_sys::Date::now() as u64, kind: block.kind });
                transaction.put(BLOCKS, key, &to_buffer(&block.bytes))?;
                transaction.put(ENTRIES, key, &entry)?;
            }
            written.push(admitted);
        }
        finish(transaction, usage).await.map(|()| written)
    }

    async fn delete(&self, cids: &[Cid]) -> Result<()> {
        let mut seen = std::collections::BTreeSet::new();
        let keys: Vec<JsValue> = cids.iter().copied().filter(|&cid| seen.insert(cid)).map(key).collect();
        let (transaction, usage, held) = self.begin(&keys).await?;
        for key in &keys {
            transaction.delete(BLOCKS, key)?;
            transaction.delete(ENTRIES, key)?;
        }
        finish(transaction, held.into_iter().flatten().fold(usage, Usage::minus)).await
    }

    async fn note(&self, note: Note) -> Result<Option<Vec<u8>>> {
        Ok(self.read(META, note.name().into()).await?.as_ref().map(from_buffer))
    }

    async fn set_note(&self, note: Note, bytes: Vec<u8>) -> Result<()> {
        let (transaction, ..) = self.begin(&[]).await?;
        transaction.put(META, &note.name().into(), &to_buffer(&bytes))?;
        transaction.commit().await
    }
}
