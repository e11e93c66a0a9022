//! The blocks of a folder that this process owns: finding, adding and removing them.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs::{self, File},
    io,
    path::Path,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    layout::{Layout, Location, MARKERS, files_in, pack_name},
    location_map::{self, LocationMap},
    packs::{self, Draft, Pack},
    quarantine,
};
use crate::{
    drop::{Block, Entry, Usage},
    format::{Cid, UnixMillis},
    host::random,
    native::{
        disk::{self, if_present},
        reserve::Space,
    },
    protocol::drop::Kind,
};

/// See the module's description.
pub struct Blocks {
    layout: Layout,
    location_map: Mutex<LocationMap>,
    /// Two changes to one pack would each undo the other. Reads run beside them.
    changing: Mutex<()>,
}

impl Blocks {
    pub fn new(root: &Path) -> Self {
        Self { layout: Layout { root: root.to_owned() }, location_map: Mutex::default(), changing: Mutex::default() }
    }

    pub fn usage(&self) -> Usage {
        self.location_map.lock().usage
    }

    /// Makes the folders, and removes what a crash left half-written.
    pub fn prepare(&self) -> io::Result<()> {
        for shard in self.layout.shards() {
            fs::create_dir_all(&shard)?;
            let mut drafts = files_in(&shard)?.into_iter().filter(|name| name.ends_with(Draft::EXTENSION));
            drafts.try_for_each(|name| fs::remove_file(shard.join(name)))?;
        }
        ["blocks", ".", ".."].iter().try_for_each(|folder| disk::sync_folder(&self.layout.root.join(folder)))
    }

    /// Finds what is held. It reads packs' heads, and no block.
    pub fn scan(&self) -> io::Result<Vec<(Cid, Entry)>> {
        self.scan_noting_damage(&mut Vec::new())
    }

    /// The same, once the blocks that damaged packs still give are in sound ones.
    pub fn repair_and_scan(&self) -> io::Result<Vec<(Cid, Entry)>> {
        let mut damaged = Vec::new();
        let entries = self.scan_noting_damage(&mut damaged)?;
        if damaged.is_empty() {
            return Ok(entries);
        }
        if let Err(error) = self.discard(damaged.into_iter().map(|name| (Location::Pack(name), Vec::new())).collect()) {
            tracing::warn!(%error, "cannot clear a damaged pack away");
        }
        self.scan()
    }

    fn scan_noting_damage(&self, damaged: &mut Vec<u64>) -> io::Result<Vec<(Cid, Entry)>> {
        let (_turn, mut kinds) = (self.changing.lock(), HashMap::new());
        for (kind, folder) in MARKERS {
            kinds.extend(files_in(&self.layout.root.join(folder))?.into_iter().map(|name| (name, kind)));
        }
        let (mut location_map, mut entries) = (LocationMap::default(), BTreeMap::<Cid, Entry>::new());
        let mut note = |cid, location, size, used: SystemTime, kind| {
            location_map.set(cid, location, Some(size));
            let used = used.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |age| age.as_millis() as u64);
            // Of two copies, one that the Jet relies on decides.
            let kind = entries.get(&cid).filter(|_| kind == Kind::Reshared).map_or(kind, |other| other.kind);
            entries.insert(cid, Entry { size: location_map.size_of(cid).unwrap_or(size), used, kind });
        };
        for shard in self.layout.shards() {
            for file in files_in(&shard)? {
                if let Ok(cid) = file.parse() {
                    let (metadata, kind) = (fs::metadata(shard.join(&file))?, kinds.get(&file).copied());
                    note(cid, Location::Loose, metadata.len(), metadata.modified()?, kind.unwrap_or(Kind::Data));
                } else if let Some(name) = pack_name(&file)
                    && let Some(pack) = Pack::open(&self.layout.pack(name))?
                {
                    if pack.is_unreadable {
                        tracing::warn!(path = %self.layout.pack(name).display(), "the disk cannot read this pack");
                    } else if pack.is_damaged {
                        damaged.push(name);
                    }
                    for block in pack.blocks() {
                        note(block.cid, Location::Pack(name), block.size.into(), pack.used, block.kind);
                    }
                }
            }
        }
        *self.location_map.lock() = location_map;
        Ok(entries.into_iter().collect())
    }

    pub fn read(&self, cid: Cid) -> io::Result<Option<Bytes>> {
        location_map::read(&self.location_map, &self.layout, cid)
    }

    /// Blocks in a pack share its time of last use.
    pub fn touch(&self, cid: Cid, used: UnixMillis) -> io::Result<()> {
        let Some((location, _)) = self.location_map.lock().copies_of(cid).next() else { return Ok(()) };
        File::open(self.layout.path(cid, location))?.set_modified(SystemTime::UNIX_EPOCH + Duration::from_millis(used))
    }

    /// See [`crate::drop::BlockStore::put`].
    pub fn put(&self, blocks: Vec<Block>, quota: u64) -> io::Result<Vec<bool>> {
        let _turn = self.changing.lock();
        let admitted = self.admit(&blocks, quota)?;
        let kept = blocks.into_iter().zip(&admitted).filter_map(|(block, &fits)| fits.then_some(block));
        let kept: Vec<Block> = kept.collect();
        let replaced = self.copies(kept.iter().map(|block| block.cid));
        self.write(kept)?;
        if let Err(error) = self.discard(replaced) {
            tracing::warn!(%error, "cannot remove the earlier copies of blocks that were stored again");
        }
        Ok(admitted)
    }

    /// Makes blocks durable in new packs.
    fn write(&self, blocks: Vec<Block>) -> io::Result<()> {
        let packs = packs::divide(blocks);
        // All in one shard, so that one flush of a folder does for all.
        let first = u64::from_le_bytes(random().map_err(io::Error::other)?);
        let names = || (0u64..).map(|number| first.wrapping_add(number << 8));
        let start = |(pack, name): (&Vec<Block>, _)| Draft::start(self.layout.pack(name), pack, SystemTime::now());
        let drafts = packs.iter().zip(names()).map(start).collect::<io::Result<Vec<_>>>()?;
        for ((pack, name), draft) in packs.iter().zip(names()).zip(drafts) {
            draft.finish()?;
            let mut location_map = self.location_map.lock();
            pack.iter()
                .for_each(|block| location_map.set(block.cid, Location::Pack(name), Some(block.bytes.len() as u64)));
        }
        if packs.is_empty() { Ok(()) } else { disk::sync_folder(&self.layout.shard(first as u8)) }
    }

    fn admit(&self, blocks: &[Block], quota: u64) -> io::Result<Vec<bool>> {
        let room = Space::of(&self.layout.root)?.for_blocks();
        let location_map = self.location_map.lock();
        let (mut usage, quota) = (location_map.usage, quota.min(location_map.usage.footprint().saturating_add(room)));
        Ok(blocks
            .iter()
            .map(|block| usage.admit(block.bytes.len() as u64, location_map.size_of(block.cid), quota))
            .collect())
    }

    pub fn delete(&self, cids: &[Cid]) -> io::Result<()> {
        let _turn = self.changing.lock();
        self.discard(self.copies(cids.iter().copied()))
    }

    fn copies(&self, cids: impl Iterator<Item = Cid>) -> BTreeMap<Location, Vec<Cid>> {
        let (location_map, mut by_location) = (self.location_map.lock(), BTreeMap::<_, Vec<_>>::new());
        for cid in cids {
            location_map.copies_of(cid).for_each(|(location, _)| by_location.entry(location).or_default().push(cid));
        }
        by_location
    }

    /// It does all that it can, and then reports the first failure.
    fn discard(&self, copies: BTreeMap<Location, Vec<Cid>>) -> io::Result<()> {
        let (mut shards, mut outcome) = (BTreeSet::new(), Ok(()));
        // Files that go whole go first, since writing the rest of a pack again takes room.
        let mut copies: Vec<_> = copies.into_iter().collect();
        copies.sort_by_cached_key(
            |(location, cids)| matches!(location, Location::Pack(name) if self.location_map.lock().count_in(*name) > cids.len()),
        );
        for (location, cids) in copies {
            let removed = match location {
                Location::Loose => cids.iter().try_for_each(|&cid| self.remove_loose(cid)),
                Location::Pack(name) => self.remove_packed(name, &cids),
            };
            for &cid in cids.iter().filter(|_| removed.is_ok()) {
                self.location_map.lock().set(cid, location, None);
                shards.insert(location.shard(cid));
            }
            outcome = outcome.and(removed);
        }
        shards.into_iter().try_for_each(|shard| disk::sync_folder(&self.layout.shard(shard))).and(outcome)
    }

    fn remove_packed(&self, name: u64, cids: &[Cid]) -> io::Result<()> {
        let path = self.layout.pack(name);
        // One that the disk cannot read may be whole, and be read another time.
        let Some(pack) = Pack::open(&path)?.filter(|pack| !pack.is_unreadable) else { return Ok(()) };
        let (rest, is_all) = pack.all_but(cids)?;
        if pack.is_damaged || !is_all {
            tracing::warn!(path = %path.display(), saved = rest.len(), "this pack is damaged, and is cleared away");
            self.write(rest)?;
            if is_all { fs::remove_file(path) } else { quarantine::add(&self.layout.root, &path) }?;
            self.location_map.lock().forget(Location::Pack(name));
            return Ok(());
        }
        if rest.is_empty() {
            return fs::remove_file(path);
        }
        match Draft::start(path, &rest, pack.used).and_then(Draft::finish) {
            Err(cause) if disk::is_full(&cause) => self.take_apart(name, &pack, rest),
            outcome => outcome,
        }
    }

    /// For a disk with no room for the `rest` of a pack: each of those moves out in turn, and the pack is cut short.
    fn take_apart(&self, name: u64, pack: &Pack, mut rest: Vec<Block>) -> io::Result<()> {
        let file = File::options().write(true).open(self.layout.pack(name))?;
        for (cid, offset) in pack.offsets_from_end() {
            self.write(rest.pop_if(|block| block.cid == cid).into_iter().collect())?;
            self.location_map.lock().set(cid, Location::Pack(name), None);
            file.set_len(offset)?;
        }
        fs::remove_file(self.layout.pack(name))
    }

    fn remove_loose(&self, cid: Cid) -> io::Result<()> {
        let markers = MARKERS.map(|(_, folder)| self.layout.root.join(folder).join(cid.to_string()));
        let mut files = [self.layout.path(cid, Location::Loose)].into_iter().chain(markers);
        files.try_for_each(|file| if_present(fs::remove_file(file)).map(drop))
    }
}
