//! What a Drop holds, in memory: enough to reconcile and to evict without reading a block.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap},
};

use super::{Block, Entry, Usage};
use crate::{
    format::{Cid, UnixMillis},
    protocol::drop::Kind,
};

#[derive(Default)]
pub struct Catalog {
    entries: BTreeMap<Cid, Entry>,
    all: Usage,
    /// What it keeps for the Jet. The rest is reshared, and makes way for it.
    promoted: Usage,
    /// Read since their times were last saved.
    read: BTreeSet<Cid>,
    /// Whether some entries have a kind that is not the store's.
    is_altered: bool,
}

impl Catalog {
    pub fn new(entries: Vec<(Cid, Entry)>) -> Self {
        let mut catalog = Self::default();
        entries.into_iter().for_each(|(cid, entry)| catalog.insert(cid, entry));
        catalog
    }

    /// Whether it describes a store with this usage.
    pub fn describes(&self, usage: Usage) -> bool {
        self.all == usage && !self.is_altered
    }

    /// The bytes that it keeps for the Jet.
    pub fn promoted(&self) -> u64 {
        self.promoted.bytes
    }

    /// The room that the Jet can count on.
    pub fn free(&self, quota: u64) -> u64 {
        quota.saturating_sub(self.promoted.footprint())
    }

    /// By how much what it keeps for the Jet passes a quota.
    pub fn beyond(&self, quota: u64) -> u64 {
        self.promoted.footprint().saturating_sub(quota)
    }

    /// In order.
    pub fn cids(&self) -> impl ExactSizeIterator<Item = Cid> {
        self.entries.keys().copied()
    }

    /// The Jet's own records that sort after a CID.
    pub fn records_after(&self, after: Cid) -> impl Iterator<Item = Cid> {
        self.entries
            .range(after..)
            .filter(move |(cid, entry)| entry.kind == Kind::Record && **cid != after)
            .map(|(&cid, _)| cid)
    }

    pub fn holds(&self, cid: Cid) -> bool {
        self.entries.contains_key(&cid)
    }

    pub fn is_reshared(&self, cid: Cid) -> bool {
        self.entries.get(&cid).is_some_and(|entry| entry.kind == Kind::Reshared)
    }

    /// A block that it keeps for the Jet stays so when it is reshared too.
    pub fn kind_for(&self, block: &Block) -> Kind {
        self.entries.get(&block.cid).filter(|_| block.kind == Kind::Reshared).map_or(block.kind, |held| held.kind)
    }

    pub fn insert(&mut self, cid: Cid, entry: Entry) {
        self.remove(cid);
        self.all = self.all.plus(entry.size);
        if entry.kind != Kind::Reshared {
            self.promoted = self.promoted.plus(entry.size);
        }
        self.entries.insert(cid, entry);
    }

    pub fn remove(&mut self, cid: Cid) {
        let Some(entry) = self.entries.remove(&cid) else { return };
        self.all = self.all.minus(entry.size);
        if entry.kind != Kind::Reshared {
            self.promoted = self.promoted.minus(entry.size);
        }
    }

    /// Lets a block make way for others, as a reshared copy would, until the next connection.
    pub fn demote(&mut self, cid: Cid) {
        if let Some(&entry) = self.entries.get(&cid) {
            self.insert(cid, Entry { kind: Kind::Reshared, ..entry });
            self.read.remove(&cid);
            self.is_altered = true;
        }
    }

    pub fn note_read(&mut self, cid: Cid, now: UnixMillis) {
        if let Some(entry) = self.entries.get_mut(&cid).filter(|_| !self.is_altered) {
            entry.used = now;
            self.read.insert(cid);
        }
    }

    /// The entries whose times have changed since the last call.
    pub fn take_read(&mut self) -> Vec<(Cid, Entry)> {
        std::mem::take(&mut self.read).into_iter().filter_map(|cid| Some((cid, *self.entries.get(&cid)?))).collect()
    }

    /// The reshared copies that must go for new blocks to fit. Nothing else ever goes for those.
    pub fn to_make_room(&self, blocks: &[Block], quota: u64) -> Vec<Cid> {
        let new = blocks.iter().filter(|block| !self.holds(block.cid));
        let after = new.fold(self.all, |usage, block| usage.plus(block.bytes.len() as u64));
        self.least_used(after, quota, |cid, kind| kind == Kind::Reshared && blocks.iter().all(|block| block.cid != cid))
    }

    /// What must go to get back within the quota: reshared copies, and then others.
    pub fn excess(&self, quota: u64) -> (Vec<Cid>, Vec<Cid>) {
        (self.to_make_room(&[], quota), self.least_used(self.promoted, quota, |_, kind| kind != Kind::Reshared))
    }

    fn least_used(&self, mut usage: Usage, quota: u64, may_go: impl Fn(Cid, Kind) -> bool) -> Vec<Cid> {
        if usage.footprint() <= quota {
            return Vec::new();
        }
        let candidates = self.entries.iter().filter(|(cid, entry)| may_go(**cid, entry.kind));
        let mut oldest_first: BinaryHeap<_> =
            candidates.map(|(&cid, entry)| Reverse((entry.used, cid, entry.size))).collect();
        let mut going = Vec::new();
        while usage.footprint() > quota
            && let Some(Reverse((_, cid, size))) = oldest_first.pop()
        {
            usage = usage.minus(size);
            going.push(cid);
        }
        going
    }
}
