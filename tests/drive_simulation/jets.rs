//! Jets and their Drops: which records, files and deletions each has.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use async_trait::async_trait;
use bytes::Bytes;
use safecloud_wasm::{
    Result,
    cloud::drive::core::{Blob, FileRef, LegacyPage, Page, Segment, SegmentId, Status, Store},
    format::{
        Cid,
        log::{Placed, Position, Signed},
        outline::{Outline, Refusal, Slot},
        record::UploadId,
    },
};

/// SplitMix64.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31) as usize % bound
    }

    pub fn bytes<const N: usize>(&mut self) -> [u8; N] {
        std::array::from_fn(|_| self.below(256) as u8)
    }
}

/// What a backup holds.
#[derive(Clone, Default)]
pub struct Jet {
    pub outline: Outline,
    pub last: Position,
    pub files: BTreeSet<Cid>,
    pub deleted: BTreeSet<Cid>,
    pub is_behind: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Held {
    Record(i64),
    File(Cid),
    Deletion(Cid),
}

#[derive(Default)]
pub struct Drop {
    held: BTreeSet<Held>,
    pub is_away: bool,
}

pub struct Network {
    pub random: Random,
    pub jets: Vec<Jet>,
    /// Jets on the same side reach each other.
    pub sides: Vec<usize>,
    /// The first Jet's.
    pub drops: Vec<Drop>,
    records: Vec<Placed>,
    chunks: BTreeMap<Cid, Vec<Vec<u8>>>,
}

impl Network {
    pub fn new(seed: u64, jets: usize, drops: usize) -> Self {
        let drops = (0..drops).map(|_| Drop::default()).collect();
        Self {
            random: Random(seed),
            jets: vec![Jet::default(); jets],
            sides: vec![0; jets],
            drops,
            records: Vec::new(),
            chunks: BTreeMap::new(),
        }
    }

    pub fn records(&self, slots: &[Slot]) -> Vec<Placed> {
        slots.iter().map(|slot| self.records[slot.id as usize].clone()).collect()
    }

    pub fn store(&mut self, jet: usize, chunks: Vec<Vec<u8>>) -> FileRef {
        let file = FileRef { file: Cid(self.random.bytes()), upload: UploadId(self.random.bytes()) };
        self.chunks.insert(file.file, chunks);
        self.jets[jet].files.insert(file.file);
        self.place(Held::File(file.file));
        file
    }

    pub fn status(&self, jet: usize, file: Cid) -> Status {
        if self.peers(jet).iter().any(|&peer| self.jets[peer].deleted.contains(&file)) {
            return Status::Deleted;
        }
        if self.peers(jet).iter().any(|&peer| self.jets[peer].files.contains(&file)) {
            Status::Readable
        } else {
            Status::Missing
        }
    }

    pub fn read(&self, jet: usize, file: Cid, chunk: usize) -> Option<Vec<u8>> {
        (self.status(jet, file) == Status::Readable).then(|| self.chunks[&file][chunk].clone())
    }

    /// With no grace, which is the worst that a short disk can do.
    pub fn release(&mut self, jet: usize, files: &[FileRef]) {
        for file in files.iter().map(|file| file.file) {
            if self.status(jet, file) == Status::Readable {
                self.peers(jet).into_iter().for_each(|peer| _ = self.jets[peer].deleted.insert(file));
                self.place(Held::Deletion(file));
                self.free(Held::File(file));
            }
        }
    }

    /// Nothing, if a file that the record needs is gone.
    pub fn append(&mut self, jet: usize, signed: Signed, keeps_its_era: bool) -> Option<Result<Placed, Refusal>> {
        signed.kept.iter().all(|&file| self.status(jet, file) == Status::Readable).then_some(())?;
        let (judge, fresh) = (self.peers(jet)[0], self.random.bytes());
        let Jet { outline, last, .. } = &self.jets[judge];
        let placed = outline.place(signed, None, if keeps_its_era { outline.head() } else { *last }, fresh);
        if let Ok(record) = &placed {
            let id = self.keep(record);
            self.jets[judge].outline.push(record, id);
            self.jets[judge].last = record.position;
            std::mem::take(&mut self.jets[judge].outline.spent).into_iter().for_each(|id| self.free(Held::Record(id)));
            self.spread();
        }
        Some(placed)
    }

    pub fn offer(&mut self, jet: usize, record: &Placed) {
        if !self.jets[jet].outline.has(record.position) {
            let record = Placed { is_offered: true, ..record.clone() };
            let id = self.keep(&record);
            self.jets[jet].outline.add_stray(&record, id);
        }
    }

    /// Each Jet takes in what those on its side have. A file has a copy on each.
    pub fn spread(&mut self) {
        for jet in (0..self.jets.len()).cycle().take(2 * self.jets.len()) {
            for peer in self.peers(jet).into_iter().filter(|&peer| peer != jet) {
                let (theirs, mut own) = (self.jets[peer].clone(), std::mem::take(&mut self.jets[jet]));
                let line = self.records(theirs.outline.after(own.outline.head()).unwrap_or(&theirs.outline.line));
                own.outline.follow(&line, |record| Ok::<_, ()>(self.keep(record))).unwrap();
                for (slot, record) in theirs.outline.strays.iter().zip(self.records(&theirs.outline.strays)) {
                    if !own.outline.has(slot.position) {
                        own.outline.add_stray(&record, slot.id);
                    }
                }
                own.files.extend(theirs.files);
                own.deleted.extend(theirs.deleted);
                self.jets[jet] = own;
            }
        }
    }

    /// The Drop tells the Jet of all that it holds.
    pub fn bring_back(&mut self, drop: usize) {
        let jet = &mut self.jets[0];
        self.drops[drop].is_away = false;
        for &held in &self.drops[drop].held {
            match held {
                Held::Record(id) if !jet.outline.has(self.records[id as usize].position) => {
                    jet.outline.add_stray(&self.records[id as usize], id)
                }
                Held::Record(_) => {}
                Held::File(file) => _ = jet.files.insert(file),
                Held::Deletion(file) => _ = jet.deleted.insert(file),
            }
        }
    }

    fn peers(&self, jet: usize) -> Vec<usize> {
        (0..self.jets.len()).filter(|&peer| self.sides[peer] == self.sides[jet]).collect()
    }

    fn keep(&mut self, record: &Placed) -> i64 {
        self.records.push(record.clone());
        self.place(Held::Record(self.records.len() as i64 - 1));
        self.records.len() as i64 - 1
    }

    /// On one or two of the Drops that are here. The last never leaves: it is the one that a restored Jet starts with.
    fn place(&mut self, held: Held) {
        let here: Vec<usize> = (0..self.drops.len()).filter(|&drop| !self.drops[drop].is_away).collect();
        for _ in 0..here.len().min(2) {
            let drop = here[self.random.below(here.len())];
            self.drops[drop].held.insert(held);
        }
    }

    /// A Jet that is behind deletes nothing from its Drops.
    fn free(&mut self, held: Held) {
        if !self.jets[0].is_behind {
            self.drops.iter_mut().filter(|drop| !drop.is_away).for_each(|drop| _ = drop.held.remove(&held));
        }
    }
}

/// One device's way to its Jet.
pub struct Way {
    pub network: Rc<RefCell<Network>>,
    pub jet: usize,
}

#[async_trait(?Send)]
impl Store for Way {
    async fn read(&self, segment: &Segment, blob: &Blob) -> Result<Option<Bytes>> {
        Ok(self.network.borrow().read(self.jet, segment.file.file, blob.chunk as usize).map(Bytes::from))
    }

    async fn read_legacy(&self, _: &LegacyPage) -> Result<Option<Page>> {
        Ok(None)
    }

    async fn write(&self, _: SegmentId, chunks: Vec<Vec<u8>>) -> Result<FileRef> {
        Ok(self.network.borrow_mut().store(self.jet, chunks))
    }

    async fn status(&self, file: FileRef) -> Result<Status> {
        Ok(self.network.borrow().status(self.jet, file.file))
    }

    fn new_id(&self) -> Result<SegmentId> {
        Ok(self.network.borrow_mut().random.bytes())
    }

    async fn pause(&self) {}
}
