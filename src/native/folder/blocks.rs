//! The blocks of a folder: which file each is in, and the changes to those files.
//!
//! New blocks go in packs, `blocks/SHARD/NAME.pack`. Version 1 wrote a loose file for each, `blocks/SHARD/CID`, with an
//! empty file in `reshared/` or `records/` for its kind. Those stay as they are until they are deleted.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{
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
    protocol::{MAX_FRAME_SIZE, drop::Kind},
};

const MARKERS: [(Kind, &str); 2] = [(Kind::Reshared, "reshared"), (Kind::Record, "records")];
const SHARDS: u8 = 16;

/// The file that a block is in. Packs have random names, so that copying one folder over another harms none.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Home {
    Loose,
    Pack(u64),
}

/// The size of each copy. A crash can leave a block in two files, and it then counts once.
#[derive(Default)]
struct Catalogue {
    copies: BTreeMap<(Cid, Home), u32>,
    usage: Usage,
}

impl Catalogue {
    fn copies_of(&self, cid: Cid) -> impl Iterator<Item = (Home, u64)> {
        let copies = self.copies.range((cid, Home::Loose)..=(cid, Home::Pack(u64::MAX)));
        copies.map(|(&(_, home), &size)| (home, size.into()))
    }

    fn size_of(&self, cid: Cid) -> Option<u64> {
        self.copies_of(cid).map(|(_, size)| size).max()
    }

    /// With no size, the copy is gone.
    fn set(&mut self, cid: Cid, home: Home, size: Option<u64>) {
        let without = self.size_of(cid).map_or(self.usage, |size| self.usage.minus(size));
        match size {
            Some(size) => self.copies.insert((cid, home), size.min(MAX_FRAME_SIZE as u64) as u32),
            None => self.copies.remove(&(cid, home)),
        };
        self.usage = self.size_of(cid).map_or(without, |size| without.plus(size));
    }

    /// A file has gone, whatever it held.
    fn forget(&mut self, home: Home) {
        let held: Vec<Cid> = self.copies.keys().filter(|copy| copy.1 == home).map(|copy| copy.0).collect();
        held.into_iter().for_each(|cid| self.set(cid, home, None));
    }
}

/// See the module's description.
pub struct Blocks {
    root: PathBuf,
    catalogue: Mutex<Catalogue>,
    /// Two changes to one pack would each undo the other. Reads run beside them.
    changing: Mutex<()>,
    /// Of a folder that another process may be changing: the packs that have been read, and when each shard last changed.
    followed: Mutex<(BTreeSet<u64>, [Option<SystemTime>; SHARDS as usize])>,
}

impl Blocks {
    pub fn new(root: &Path) -> Self {
        let (catalogue, changing, followed) = Default::default();
        Self { root: root.to_owned(), catalogue, changing, followed }
    }

    pub fn usage(&self) -> Usage {
        self.catalogue.lock().usage
    }

    fn shard(&self, number: u8) -> PathBuf {
        self.root.join(format!("blocks/{:x}", number % SHARDS))
    }

    fn pack(&self, name: u64) -> PathBuf {
        self.shard(name as u8).join(format!("{name:016x}.pack"))
    }

    fn path(&self, cid: Cid, home: Home) -> PathBuf {
        match home {
            Home::Loose => self.shard(cid.0[0]).join(cid.to_string()),
            Home::Pack(name) => self.pack(name),
        }
    }

    /// Makes the folders, and removes what a crash left half-written.
    pub fn prepare(&self) -> io::Result<()> {
        for shard in (0..SHARDS).map(|number| self.shard(number)) {
            fs::create_dir_all(&shard)?;
            let mut drafts = files_in(&shard)?.into_iter().filter(|name| name.ends_with(Draft::EXTENSION));
            drafts.try_for_each(|name| fs::remove_file(shard.join(name)))?;
        }
        ["blocks", ".", ".."].iter().try_for_each(|folder| disk::sync_folder(&self.root.join(folder)))
    }

    /// Finds what is held. It reads packs' heads, and no block.
    pub fn survey(&self) -> io::Result<Vec<(Cid, Entry)>> {
        self.survey_noting_damage(&mut Vec::new())
    }

    /// The same, once the blocks that damaged packs still give are in sound ones.
    pub fn mend_and_survey(&self) -> io::Result<Vec<(Cid, Entry)>> {
        let mut damaged = Vec::new();
        let entries = self.survey_noting_damage(&mut damaged)?;
        if damaged.is_empty() {
            return Ok(entries);
        }
        if let Err(error) = self.discard(damaged.into_iter().map(|name| (Home::Pack(name), Vec::new())).collect()) {
            tracing::warn!(%error, "cannot clear a damaged pack away");
        }
        self.survey()
    }

    fn survey_noting_damage(&self, damaged: &mut Vec<u64>) -> io::Result<Vec<(Cid, Entry)>> {
        let (_turn, mut kinds) = (self.changing.lock(), HashMap::new());
        for (kind, folder) in MARKERS {
            kinds.extend(files_in(&self.root.join(folder))?.into_iter().map(|name| (name, kind)));
        }
        let (mut catalogue, mut entries) = (Catalogue::default(), BTreeMap::<Cid, Entry>::new());
        let mut note = |cid, home, size, used: SystemTime, kind| {
            catalogue.set(cid, home, Some(size));
            let used = used.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |age| age.as_millis() as u64);
            // Of two copies, one that the Jet relies on decides.
            let kind = entries.get(&cid).filter(|_| kind == Kind::Reshared).map_or(kind, |other| other.kind);
            entries.insert(cid, Entry { size: catalogue.size_of(cid).unwrap_or(size), used, kind });
        };
        for shard in (0..SHARDS).map(|number| self.shard(number)) {
            for file in files_in(&shard)? {
                if let Ok(cid) = file.parse() {
                    let (metadata, kind) = (fs::metadata(shard.join(&file))?, kinds.get(&file).copied());
                    note(cid, Home::Loose, metadata.len(), metadata.modified()?, kind.unwrap_or(Kind::Data));
                } else if let Some(name) = pack_name(&file)
                    && let Some(pack) = Pack::open(&self.pack(name))?
                {
                    if pack.is_unreadable {
                        tracing::warn!(path = %self.pack(name).display(), "the disk cannot read this pack");
                    } else if pack.is_damaged {
                        damaged.push(name);
                    }
                    for block in pack.blocks() {
                        note(block.cid, Home::Pack(name), block.size.into(), pack.used, block.kind);
                    }
                }
            }
        }
        *self.catalogue.lock() = catalogue;
        Ok(entries.into_iter().collect())
    }

    pub fn read(&self, cid: Cid) -> io::Result<Option<Bytes>> {
        let homes = || self.catalogue.lock().copies_of(cid).map(|(home, _)| home).collect::<Vec<_>>();
        let (mut tried, mut best) = (Vec::new(), Ok(None));
        loop {
            // Looked up each time, since a block that is put again moves.
            let untried: Vec<_> = homes().into_iter().filter(|home| !tried.contains(home)).collect();
            let Some(&home) = untried.first() else { return best };
            tried.push(home);
            match self.read_from(cid, home) {
                // Of two copies, one may be the rotten one that the other was to replace.
                Ok(Some(bytes)) if untried.len() == 1 || Cid::of(&bytes) == cid => return Ok(Some(bytes)),
                Ok(None) => {}
                other => best = other,
            }
        }
    }

    fn read_from(&self, cid: Cid, home: Home) -> io::Result<Option<Bytes>> {
        let path = self.path(cid, home);
        if home != Home::Loose {
            return Pack::open(&path)?.map_or(Ok(None), |pack| pack.get(cid));
        }
        let Some(file) = if_present(File::open(path))? else { return Ok(None) };
        let length = file.metadata()?.len().min(MAX_FRAME_SIZE as u64);
        let mut block = Vec::with_capacity(length as usize);
        file.take(length).read_to_end(&mut block)?;
        Ok(Some(block.into()))
    }

    /// Reads from a folder that another process may be changing, with no survey.
    pub fn read_following(&self, cid: Cid) -> io::Result<Option<Bytes>> {
        let mut copies = None;
        loop {
            if let Some(bytes) =
                self.read(cid)?.map_or_else(|| self.read_from(cid, Home::Loose), |bytes| Ok(Some(bytes)))?
            {
                return Ok(Some(bytes));
            }
            self.find_new_packs()?;
            // It may move again meanwhile, so it is given up only when a look finds no new copy of it.
            let known = Some(self.catalogue.lock().copies_of(cid).count());
            if std::mem::replace(&mut copies, known) == known {
                return Ok(None);
            }
        }
    }

    fn find_new_packs(&self) -> io::Result<()> {
        let (known, changed) = &mut *self.followed.lock();
        for (shard, last_change) in (0..SHARDS).map(|number| self.shard(number)).zip(changed) {
            let Some(change) = if_present(fs::metadata(&shard).and_then(|shard| shard.modified()))? else { continue };
            if *last_change == Some(change) {
                continue;
            }
            // A file system's clock ticks slowly, so a recent time may stand for a later change too.
            let mut is_settled = change.elapsed().is_ok_and(|age| age > Duration::from_secs(2));
            for name in files_in(&shard)?.iter().filter_map(|file| pack_name(file)) {
                if known.contains(&name) {
                    continue;
                }
                let Ok(pack) = Pack::open(&self.pack(name)) else {
                    is_settled = false;
                    continue;
                };
                for block in pack.iter().flat_map(Pack::blocks) {
                    self.catalogue.lock().set(block.cid, Home::Pack(name), Some(block.size.into()));
                }
                known.insert(name);
            }
            *last_change = is_settled.then_some(change);
        }
        Ok(())
    }

    /// Blocks in a pack share its time of last use.
    pub fn touch(&self, cid: Cid, used: UnixMillis) -> io::Result<()> {
        let Some((home, _)) = self.catalogue.lock().copies_of(cid).next() else { return Ok(()) };
        File::open(self.path(cid, home))?.set_modified(SystemTime::UNIX_EPOCH + Duration::from_millis(used))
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
        let start = |(pack, name): (&Vec<Block>, _)| Draft::start(self.pack(name), pack, SystemTime::now());
        let drafts = packs.iter().zip(names()).map(start).collect::<io::Result<Vec<_>>>()?;
        for ((pack, name), draft) in packs.iter().zip(names()).zip(drafts) {
            draft.finish()?;
            let mut catalogue = self.catalogue.lock();
            pack.iter().for_each(|block| catalogue.set(block.cid, Home::Pack(name), Some(block.bytes.len() as u64)));
        }
        if packs.is_empty() { Ok(()) } else { disk::sync_folder(&self.shard(first as u8)) }
    }

    fn admit(&self, blocks: &[Block], quota: u64) -> io::Result<Vec<bool>> {
        let room = Space::of(&self.root)?.for_blocks();
        let catalogue = self.catalogue.lock();
        let (mut usage, quota) = (catalogue.usage, quota.min(catalogue.usage.footprint().saturating_add(room)));
        Ok(blocks
            .iter()
            .map(|block| usage.admit(block.bytes.len() as u64, catalogue.size_of(block.cid), quota))
            .collect())
    }

    pub fn delete(&self, cids: &[Cid]) -> io::Result<()> {
        let _turn = self.changing.lock();
        self.discard(self.copies(cids.iter().copied()))
    }

    fn copies(&self, cids: impl Iterator<Item = Cid>) -> BTreeMap<Home, Vec<Cid>> {
        let (catalogue, mut by_home) = (self.catalogue.lock(), BTreeMap::<_, Vec<_>>::new());
        for cid in cids {
            catalogue.copies_of(cid).for_each(|(home, _)| by_home.entry(home).or_default().push(cid));
        }
        by_home
    }

    /// It does all that it can, and then reports the first failure.
    fn discard(&self, copies: BTreeMap<Home, Vec<Cid>>) -> io::Result<()> {
        let (mut shards, mut outcome) = (BTreeSet::new(), Ok(()));
        // Files that go whole go first, since writing the rest of a pack again takes room.
        let mut copies: Vec<_> = copies.into_iter().collect();
        copies.sort_by_cached_key(|(home, cids)| matches!(home, Home::Pack(name) if self.has_others(*name, cids)));
        for (home, cids) in copies {
            let removed = match home {
                Home::Loose => cids.iter().try_for_each(|&cid| self.remove_loose(cid)),
                Home::Pack(name) => self.remove_packed(name, &cids),
            };
            for &cid in cids.iter().filter(|_| removed.is_ok()) {
                self.catalogue.lock().set(cid, home, None);
                shards.extend(self.path(cid, home).parent().map(Path::to_owned));
            }
            outcome = outcome.and(removed);
        }
        shards.iter().try_for_each(|shard| disk::sync_folder(shard)).and(outcome)
    }

    fn has_others(&self, name: u64, cids: &[Cid]) -> bool {
        let pack = Pack::open(&self.pack(name)).ok().flatten();
        pack.iter().flat_map(Pack::blocks).any(|block| !cids.contains(&block.cid))
    }

    fn remove_packed(&self, name: u64, cids: &[Cid]) -> io::Result<()> {
        let path = self.pack(name);
        // One that the disk cannot read may be whole, and be read another time.
        let Some(pack) = Pack::open(&path)?.filter(|pack| !pack.is_unreadable) else { return Ok(()) };
        let (rest, is_all) = pack.all_but(cids)?;
        if pack.is_damaged || !is_all {
            tracing::warn!(path = %path.display(), saved = rest.len(), "this pack is damaged, and is cleared away");
            self.write(rest)?;
            if is_all { fs::remove_file(path) } else { quarantine::add(&self.root, &path) }?;
            self.catalogue.lock().forget(Home::Pack(name));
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
        let file = File::options().write(true).open(self.pack(name))?;
        for (cid, offset) in pack.offsets_from_end() {
            self.write(rest.pop_if(|block| block.cid == cid).into_iter().collect())?;
            self.catalogue.lock().set(cid, Home::Pack(name), None);
            file.set_len(offset)?;
        }
        fs::remove_file(self.pack(name))
    }

    fn remove_loose(&self, cid: Cid) -> io::Result<()> {
        let markers = MARKERS.map(|(_, folder)| self.root.join(folder).join(cid.to_string()));
        let mut files = [self.path(cid, Home::Loose)].into_iter().chain(markers);
        files.try_for_each(|file| if_present(fs::remove_file(file)).map(drop))
    }
}

fn pack_name(file: &str) -> Option<u64> {
    u64::from_str_radix(file.strip_suffix(".pack")?, 16).ok()
}

fn files_in(folder: &Path) -> io::Result<Vec<String>> {
    let files = if_present(fs::read_dir(folder))?.into_iter().flatten();
    files.map(|file| Ok(file?.file_name().to_string_lossy().into_owned())).collect()
}
