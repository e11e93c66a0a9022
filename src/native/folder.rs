//! A Drop's blocks on a disk: `identity`, and one file a block at `blocks/SHARD/CID`.
//!
//! A block's modification time is its last use. An empty file in `reshared/` or `records/` gives its kind.

use std::{
    collections::{BTreeSet, HashMap},
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::disk::{self, failure, if_present};
use crate::{
    Result,
    drop::{Block, BlockStore, Entry, Note, Usage},
    error::error,
    format::{Cid, codec::Stored},
    host::random,
    protocol::{MAX_FRAME_SIZE, drop::Kind},
};

/// Left free, so that a Jet on the same disk can still write its index, and so delete.
const DISK_RESERVE: u64 = 256 << 20;
const MARKERS: [(Kind, &str); 2] = [(Kind::Reshared, "reshared"), (Kind::Record, "records")];
const SHARDS: u8 = 16;
/// Threads that write one batch. Their flushes overlap, and the file system commits them together.
const WRITERS: usize = 4;

/// Its version stands for the whole folder's.
#[derive(Serialize, Deserialize)]
pub(super) struct Identity(pub [u8; 32]);

impl Stored for Identity {
    const NAME: &'static str = "Drop folder";
    const MAGIC: [u8; 3] = *b"SCK";
}

/// See the module's description.
pub struct FolderStore(Arc<Folder>);

struct Folder {
    root: PathBuf,
    identity: Identity,
    usage: Mutex<Usage>,
    /// The listing from when it was opened, until it is asked for or a block changes.
    surveyed: Mutex<Option<Vec<(Cid, Entry)>>>,
    _lock: Option<File>,
}

impl FolderStore {
    /// Opens the folder, and makes it if need be. It lists the blocks, and reads none.
    pub fn open(root: &Path) -> Result<Self> {
        Self::open_as(root, random()?)
    }

    /// The same, with the seed of its key if it is new.
    pub fn open_as(root: &Path, seed: [u8; 32]) -> Result<Self> {
        let lock = disk::claim(root)?;
        let store = Self::new(root, disk::read_or_create(&root.join("identity"), || Ok(Identity(seed)))?, Some(lock));
        store.0.survey().map_err(failure(root)).map(|()| store)
    }

    pub(super) fn inspect(root: &Path) -> Result<Option<(Self, [u8; 32])>> {
        Ok(disk::read(&root.join("identity"))?.map(|Identity(seed)| (Self::new(root, Identity(seed), None), seed)))
    }

    /// Whether a folder holds any Jet's records.
    pub fn has_records(root: &Path) -> bool {
        fs::read_dir(root.join("records")).is_ok_and(|mut records| records.next().is_some())
    }

    fn new(root: &Path, identity: Identity, _lock: Option<File>) -> Self {
        Self(Arc::new(Folder {
            root: root.to_owned(),
            identity,
            usage: Mutex::default(),
            surveyed: Mutex::default(),
            _lock,
        }))
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let folder = self.0.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&folder)).await;
        outcome.map_err(|_| error!(Unavailable, "the Drop is shutting down"))?.map_err(failure(&self.0.root))
    }
}

#[async_trait(?Send)]
impl BlockStore for FolderStore {
    async fn identity(&self) -> Result<[u8; 32]> {
        Ok(self.0.identity.0)
    }

    async fn usage(&self) -> Result<Usage> {
        Ok(*self.0.usage.lock())
    }

    async fn entries(&self) -> Result<Vec<(Cid, Entry)>> {
        self.blocking(|folder| folder.surveyed.lock().take().map_or_else(|| folder.list(), Ok)).await
    }

    async fn touch(&self, entries: &[(Cid, Entry)]) -> Result<()> {
        let entries = entries.to_vec();
        let time = |entry: &Entry| SystemTime::UNIX_EPOCH + Duration::from_millis(entry.used);
        self.blocking(move |folder| {
            entries.iter().try_for_each(|(cid, entry)| File::open(folder.path(*cid))?.set_modified(time(entry)))
        })
        .await
    }

    async fn get(&self, cid: Cid) -> Result<Option<Bytes>> {
        self.blocking(move |folder| folder.read(cid)).await
    }

    async fn put(&self, blocks: &[Block], quota: u64) -> Result<Vec<bool>> {
        self.0.surveyed.lock().take();
        let offered = blocks.to_vec();
        let admitted = self.blocking(move |folder| folder.admit(&offered, quota)).await?;
        let kept: Vec<Block> =
            blocks.iter().zip(&admitted).filter(|(_, admitted)| **admitted).map(|(block, _)| block.clone()).collect();

        let shares = kept.chunks(kept.len().div_ceil(WRITERS).max(1)).map(<[Block]>::to_vec);
        // Every writer must end before an error is reported, or it could race with the next batch.
        let written = join_all(shares.map(|share| self.blocking(move |folder| folder.write(&share)))).await;
        written.into_iter().collect::<Result<()>>()?;
        self.blocking(move |folder| folder.finish(&kept)).await?;
        Ok(admitted)
    }

    async fn delete(&self, cids: &[Cid]) -> Result<()> {
        self.0.surveyed.lock().take();
        let cids = cids.to_vec();
        self.blocking(move |folder| folder.remove(&cids)).await
    }

    async fn note(&self, note: Note) -> Result<Option<Vec<u8>>> {
        self.blocking(move |folder| if_present(fs::read(folder.root.join(note.name())))).await
    }

    async fn set_note(&self, note: Note, bytes: Vec<u8>) -> Result<()> {
        self.blocking(move |folder| disk::write_whole(&folder.root.join(note.name()), &bytes)).await
    }
}

impl Folder {
    fn shard(&self, number: u8) -> PathBuf {
        self.root.join(format!("blocks/{:x}", number % SHARDS))
    }

    fn path(&self, cid: Cid) -> PathBuf {
        self.shard(cid.0[0]).join(cid.to_string())
    }

    /// Makes the folders, and counts what is held.
    fn survey(&self) -> io::Result<()> {
        let folders =
            (0..SHARDS).map(|number| self.shard(number)).chain(MARKERS.map(|(_, folder)| self.root.join(folder)));
        folders.into_iter().try_for_each(fs::create_dir_all)?;
        ["blocks", ".", ".."].iter().try_for_each(|folder| disk::sync_folder(&self.root.join(folder)))?;
        let entries = self.list()?;
        *self.usage.lock() = entries.iter().fold(Usage::default(), |usage, (_, entry)| usage.plus(entry.size));
        *self.surveyed.lock() = Some(entries);
        Ok(())
    }

    /// It also removes what a crash left half-written, so no write may be under way.
    fn list(&self) -> io::Result<Vec<(Cid, Entry)>> {
        let mut kinds = HashMap::new();
        for (kind, folder) in MARKERS {
            for marker in fs::read_dir(self.root.join(folder))? {
                kinds.insert(marker?.file_name(), kind);
            }
        }
        let mut entries = Vec::new();
        for number in 0..SHARDS {
            for file in fs::read_dir(self.shard(number))? {
                let file = file?;
                if let Some(cid) = file.file_name().to_str().and_then(|name| name.parse().ok()) {
                    let (metadata, kind) =
                        (file.metadata()?, kinds.get(&file.file_name()).copied().unwrap_or(Kind::Data));
                    let used = metadata
                        .modified()?
                        .duration_since(SystemTime::UNIX_EPOCH)
                        .map_or(0, |age| age.as_millis() as u64);
                    entries.push((cid, Entry { size: metadata.len(), used, kind }));
                } else if file.path().extension().is_some_and(|extension| extension == "draft") {
                    fs::remove_file(file.path())?;
                }
            }
        }
        Ok(entries)
    }

    fn size_of(&self, cid: Cid) -> io::Result<Option<u64>> {
        Ok(if_present(fs::metadata(self.path(cid)))?.map(|metadata| metadata.len()))
    }

    fn read(&self, cid: Cid) -> io::Result<Option<Bytes>> {
        let Some(file) = if_present(File::open(self.path(cid)))? else { return Ok(None) };
        let length = file.metadata()?.len().min(MAX_FRAME_SIZE as u64);
        let mut block = Vec::with_capacity(length as usize);
        file.take(length).read_to_end(&mut block)?;
        Ok(Some(block.into()))
    }

    fn admit(&self, blocks: &[Block], quota: u64) -> io::Result<Vec<bool>> {
        let (mut usage, disk) = (*self.usage.lock(), fs4::statvfs(&self.root)?);
        let room = disk.available_space().saturating_sub(DISK_RESERVE.min(disk.total_space() / 20));
        let quota = quota.min(usage.footprint().saturating_add(room));
        blocks.iter().map(|block| Ok(usage.admit(block.bytes.len() as u64, self.size_of(block.cid)?, quota))).collect()
    }

    fn write(&self, blocks: &[Block]) -> io::Result<()> {
        let draft = |block: &Block| self.path(block.cid).with_extension("draft");
        let write_all = || {
            let create = |block: &Block| {
                File::create(draft(block)).and_then(|mut file| file.write_all(&block.bytes).map(|()| file))
            };
            let files = blocks.iter().map(create).collect::<io::Result<Vec<_>>>()?;
            files.iter().for_each(disk::start_flush);
            files.iter().try_for_each(File::sync_data)?;
            blocks.iter().try_for_each(|block| {
                let held = self.size_of(block.cid)?;
                self.mark(block.cid, block.kind)?;
                fs::rename(draft(block), self.path(block.cid))?;
                self.usage.lock().admit(block.bytes.len() as u64, held, u64::MAX);
                Ok(())
            })
        };
        write_all().inspect_err(|_| blocks.iter().for_each(|block| drop(fs::remove_file(draft(block)))))
    }

    fn remove(&self, cids: &[Cid]) -> io::Result<()> {
        for &cid in cids {
            if let Some(size) = self.size_of(cid)? {
                fs::remove_file(self.path(cid))?;
                self.mark(cid, Kind::Data)?;
                let mut usage = self.usage.lock();
                *usage = usage.minus(size);
            }
        }
        self.sync_shards(cids)
    }

    fn mark(&self, cid: Cid, kind: Kind) -> io::Result<()> {
        for (marked, folder) in MARKERS {
            let marker = self.root.join(folder).join(cid.to_string());
            if marked == kind {
                File::create(marker).map(drop)
            } else {
                if_present(fs::remove_file(marker)).map(drop)
            }?;
        }
        Ok(())
    }

    /// Makes the names and the kinds of written blocks durable.
    fn finish(&self, blocks: &[Block]) -> io::Result<()> {
        self.sync_shards(&blocks.iter().map(|block| block.cid).collect::<Vec<_>>())?;
        MARKERS.iter().try_for_each(|(_, folder)| disk::sync_folder(&self.root.join(folder)))
    }

    fn sync_shards(&self, cids: &[Cid]) -> io::Result<()> {
        let shards: BTreeSet<PathBuf> = cids.iter().map(|cid| self.shard(cid.0[0])).collect();
        shards.iter().try_for_each(|shard| disk::sync_folder(shard))
    }
}
