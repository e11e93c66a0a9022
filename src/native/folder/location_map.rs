//! Which files each block of a folder is in.

use std::{
    collections::{BTreeMap, HashMap},
    io,
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::layout::{Layout, Location};
use crate::{drop::Usage, format::Cid, protocol::MAX_FRAME_SIZE};

/// The size of each copy. A crash can leave a block in two files, and it then counts once.
#[derive(Default)]
pub struct LocationMap {
    copies: BTreeMap<(Cid, Location), u32>,
    /// How many blocks each pack has.
    counts: HashMap<u64, usize>,
    pub usage: Usage,
}

impl LocationMap {
    pub fn copies_of(&self, cid: Cid) -> impl Iterator<Item = (Location, u64)> {
        let copies = self.copies.range((cid, Location::Loose)..=(cid, Location::Pack(u64::MAX)));
        copies.map(|(&(_, location), &size)| (location, size.into()))
    }

    pub fn size_of(&self, cid: Cid) -> Option<u64> {
        self.copies_of(cid).map(|(_, size)| size).max()
    }

    pub fn count_in(&self, pack: u64) -> usize {
        self.counts.get(&pack).copied().unwrap_or(0)
    }

    /// With no size, the copy is gone.
    pub fn set(&mut self, cid: Cid, location: Location, size: Option<u64>) {
        let without = self.size_of(cid).map_or(self.usage, |size| self.usage.minus(size));
        let earlier = match size {
            Some(size) => self.copies.insert((cid, location), size.min(MAX_FRAME_SIZE as u64) as u32),
            None => self.copies.remove(&(cid, location)),
        };
        if let Location::Pack(name) = location {
            match self.count_in(name) + usize::from(size.is_some()) - usize::from(earlier.is_some()) {
                0 => self.counts.remove(&name),
                count => self.counts.insert(name, count),
            };
        }
        self.usage = self.size_of(cid).map_or(without, |size| without.plus(size));
    }

    /// A file has gone, whatever it held.
    pub fn forget(&mut self, location: Location) {
        let held: Vec<Cid> = self.copies.keys().filter(|copy| copy.1 == location).map(|copy| copy.0).collect();
        held.into_iter().for_each(|cid| self.set(cid, location, None));
    }
}

/// Reads a block from one of its files, while the catalogue may be changing.
pub fn read(location_map: &Mutex<LocationMap>, layout: &Layout, cid: Cid) -> io::Result<Option<Bytes>> {
    let locations = || location_map.lock().copies_of(cid).map(|(location, _)| location).collect::<Vec<_>>();
    let (mut tried, mut best) = (Vec::new(), Ok(None));
    loop {
        // Looked up each time, since a block that is put again moves.
        let untried: Vec<_> = locations().into_iter().filter(|location| !tried.contains(location)).collect();
        let Some(&location) = untried.first() else { return best };
        tried.push(location);
        match layout.read(cid, location) {
            // Of two copies, one may be the rotten one that the other was to replace.
            Ok(Some(bytes)) if untried.len() == 1 || Cid::of(&bytes) == cid => return Ok(Some(bytes)),
            Ok(None) => {}
            other => best = other,
        }
    }
}
