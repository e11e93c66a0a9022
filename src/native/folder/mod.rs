//! A Drop's store on a disk: its `identity`, its notes, and its blocks.

mod blocks;
mod layout;
mod location_map;
mod packs;
mod quarantine;
mod reader;

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use async_trait::async_trait;
use blocks::Blocks;
use bytes::Bytes;
use parking_lot::Mutex;
use reader::FolderReader;
use serde::{Deserialize, Serialize};

use super::{
    disk::{self, failure, if_present},
    reserve::Reserve,
};
use crate::{
    Result,
    drop::{Block, BlockStore, Entry, Note, Usage},
    error::error,
    format::{
        Cid,
        codec::{Stored, strip_header},
    },
    host::random,
    protocol::drop::Kind,
};

/// Deleting a block writes the rest of its pack again, and no pack is much larger than this.
const RESERVE: u64 = 8 << 20;

/// The seed of the Drop's key. Its version stands for the whole folder's.
#[derive(Serialize, Deserialize)]
struct Identity([u8; 32]);

impl Stored for Identity {
    const NAME: &'static str = "Drop folder";
    const MAGIC: [u8; 3] = *b"SCK";
    /// A release that knows no packs must refuse the folder, or it would report their blocks as lost.
    const VERSION: u8 = 2;

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let seed = strip_header(bytes, Self::NAME, Self::MAGIC, Self::VERSION)?;
        seed.try_into().map(Self).map_err(|_| error!(Invalid, "the {} is malformed", Self::NAME))
    }
}

/// A way to read a folder whose Drop may be running, and the seed of its key. Nothing, if there is none.
pub fn inspect(root: &Path) -> Result<Option<(FolderReader, [u8; 32])>> {
    Ok(disk::read(&root.join("identity"))?.map(|Identity(seed)| (FolderReader::new(root), seed)))
}

/// See the module's description.
pub struct FolderStore(Arc<Folder>);

struct Folder {
    root: PathBuf,
    seed: [u8; 32],
    blocks: Blocks,
    /// The listing from when it was opened, until it is asked for or a block changes.
    scanned: Mutex<Option<Vec<(Cid, Entry)>>>,
    _lock: File,
    /// Unless it is a backup.
    reserve: Option<Reserve>,
}

impl Folder {
    /// Runs work that frees room, and may need some first.
    fn freeing<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let Some(reserve) = &self.reserve else { return work() };
        reserve.lend(|is_short| {
            if let Err(error) = quarantine::clear(&self.root, is_short) {
                tracing::warn!(%error, "cannot remove damaged packs");
            }
            work()
        })
    }
}

impl FolderStore {
    /// Opens the folder, and makes it if need be. It lists the blocks, and reads none.
    pub fn open(root: &Path) -> Result<Self> {
        Self::open_as(root, random()?, true)
    }

    /// Makes a folder for a backup of the Drop whose key has this seed.
    pub fn for_backup(root: &Path, seed: [u8; 32]) -> Result<Self> {
        Self::open_as(root, seed, false)
    }

    fn open_as(root: &Path, seed: [u8; 32], has_reserve: bool) -> Result<Self> {
        let (lock, path) = (disk::claim(root)?, root.join("identity"));
        let identity = disk::read_or_create(&path, || Ok(Identity(seed)))?;
        let store = Self(Arc::new(Folder {
            root: root.to_owned(),
            seed: identity.0,
            blocks: Blocks::new(root),
            scanned: Mutex::default(),
            _lock: lock,
            reserve: has_reserve.then(|| Reserve::new(root, RESERVE)),
        }));
        let start = || {
            if fs::read(&path)? != identity.to_bytes() {
                disk::write_whole(&path, &identity.to_bytes())?;
            }
            store.0.blocks.prepare()?;
            store.0.blocks.repair_and_scan()
        };
        *store.0.scanned.lock() = Some(store.0.freeing(start).map_err(failure(root))?);
        Ok(store)
    }

    /// Whether a folder holds any Jet's records.
    pub fn has_records(root: &Path) -> Result<bool> {
        Ok(Blocks::new(root).scan().map_err(failure(root))?.iter().any(|(_, entry)| entry.kind == Kind::Record))
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let folder = self.0.clone();
        disk::off_thread(&self.0.root, move || work(&folder)).await
    }
}

#[async_trait(?Send)]
impl BlockStore for FolderStore {
    async fn identity(&self) -> Result<[u8; 32]> {
        Ok(self.0.seed)
    }

    fn likes_large_batches(&self) -> bool {
        true
    }

    async fn usage(&self) -> Result<Usage> {
        Ok(self.0.blocks.usage())
    }

    async fn entries(&self) -> Result<Vec<(Cid, Entry)>> {
        self.blocking(|folder| folder.scanned.lock().take().map_or_else(|| folder.blocks.scan(), Ok)).await
    }

    async fn touch(&self, entries: &[(Cid, Entry)]) -> Result<()> {
        let mut entries = entries.to_vec();
        entries.sort_by_key(|(_, entry)| entry.used);
        self.blocking(move |folder| entries.iter().try_for_each(|(cid, entry)| folder.blocks.touch(*cid, entry.used)))
            .await
    }

    async fn get(&self, cid: Cid) -> Result<Option<Bytes>> {
        self.blocking(move |folder| folder.blocks.read(cid)).await
    }

    async fn put(&self, blocks: &[Block], quota: u64) -> Result<Vec<bool>> {
        self.0.scanned.lock().take();
        let blocks = blocks.to_vec();
        self.blocking(move |folder| folder.blocks.put(blocks, quota)).await
    }

    async fn delete(&self, cids: &[Cid]) -> Result<()> {
        self.0.scanned.lock().take();
        let cids = cids.to_vec();
        self.blocking(move |folder| folder.freeing(|| folder.blocks.delete(&cids))).await
    }

    async fn note(&self, note: Note) -> Result<Option<Vec<u8>>> {
        self.blocking(move |folder| if_present(fs::read(folder.root.join(note.name())))).await
    }

    async fn set_note(&self, note: Note, bytes: Vec<u8>) -> Result<()> {
        self.blocking(move |folder| disk::write_whole(&folder.root.join(note.name()), &bytes)).await
    }
}

#[cfg(test)]
mod tests;
