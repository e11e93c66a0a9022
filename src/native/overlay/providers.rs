//! Kademlia's store, for provider records alone. libp2p's own sets aside 3 kB for each key.

use std::{
    borrow::Cow,
    collections::{HashMap, HashSet},
    iter,
};

use libp2p::{
    PeerId,
    kad::{
        ProviderRecord, Record, RecordKey,
        store::{Error, RecordStore, Result},
    },
};
use lru::LruCache;

use crate::format::Hash;

const MAX_OWN: usize = 2_000_000;
/// The oldest make way. A Jet answers for its own files whatever others have forgotten.
const MAX_FOREIGN: usize = 250_000;
const FOREIGN_PER_KEY: usize = 20;
const ADDRESSES_PER_RECORD: usize = 4;
const LONGEST_ADDRESS: usize = 128;

pub struct Providers {
    id: PeerId,
    own: HashSet<Hash>,
    foreign: HashMap<Hash, Vec<ProviderRecord>>,
    by_age: LruCache<(Hash, PeerId), ()>,
}

fn hash_of(key: &RecordKey) -> Option<Hash> {
    key.as_ref().try_into().ok()
}

impl Providers {
    pub fn new(id: PeerId) -> Self {
        Self { id, own: HashSet::new(), foreign: HashMap::new(), by_age: LruCache::unbounded() }
    }

    /// Kademlia adds the addresses.
    fn own_record(&self, key: &Hash) -> ProviderRecord {
        ProviderRecord::new(RecordKey::new(key), self.id, Vec::new())
    }

    /// Keeps what a peer says of itself, if it is within the limits.
    fn admit(&mut self, key: Hash, mut record: ProviderRecord) {
        self.forget(key, record.provider);
        let records = self.foreign.entry(key).or_default();
        if records.len() >= FOREIGN_PER_KEY {
            return;
        }
        record.addresses.retain(|address| address.len() <= LONGEST_ADDRESS);
        record.addresses.truncate(ADDRESSES_PER_RECORD);
        record.addresses.shrink_to_fit();
        // The key that arrived is a view of its whole message.
        record.key = RecordKey::new(&key);
        self.by_age.put((key, record.provider), ());
        records.reserve_exact(1);
        records.push(record);
        if self.by_age.len() > MAX_FOREIGN
            && let Some((&(key, peer), ())) = self.by_age.peek_lru()
        {
            self.forget(key, peer);
        }
    }

    fn forget(&mut self, key: Hash, peer: PeerId) {
        self.by_age.pop(&(key, peer));
        let Some(records) = self.foreign.get_mut(&key) else { return };
        records.retain(|record| record.provider != peer);
        if records.is_empty() {
            self.foreign.remove(&key);
        }
    }
}

impl RecordStore for Providers {
    type ProvidedIter<'a> = Box<dyn Iterator<Item = Cow<'a, ProviderRecord>> + 'a>;
    type RecordsIter<'a> = iter::Empty<Cow<'a, Record>>;

    fn get(&self, _: &RecordKey) -> Option<Cow<'_, Record>> {
        None
    }

    fn put(&mut self, _: Record) -> Result<()> {
        Err(Error::MaxRecords)
    }

    fn remove(&mut self, _: &RecordKey) {}

    fn records(&self) -> Self::RecordsIter<'_> {
        iter::empty()
    }

    fn add_provider(&mut self, record: ProviderRecord) -> Result<()> {
        let key = hash_of(&record.key).ok_or(Error::ValueTooLarge)?;
        if record.provider != self.id {
            self.admit(key, record);
        } else if self.own.len() < MAX_OWN || self.own.contains(&key) {
            self.own.insert(key);
        } else {
            return Err(Error::MaxProvidedKeys);
        }
        Ok(())
    }

    fn providers(&self, key: &RecordKey) -> Vec<ProviderRecord> {
        let Some(key) = hash_of(key) else { return Vec::new() };
        let own = self.own.get(&key).map(|key| self.own_record(key));
        own.into_iter().chain(self.foreign.get(&key).into_iter().flatten().cloned()).collect()
    }

    fn provided(&self) -> Self::ProvidedIter<'_> {
        Box::new(self.own.iter().map(|key| Cow::Owned(self.own_record(key))))
    }

    fn remove_provider(&mut self, key: &RecordKey, provider: &PeerId) {
        match hash_of(key) {
            Some(key) if *provider == self.id => drop(self.own.remove(&key)),
            Some(key) => self.forget(key, *provider),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(key: &[u8], peer: PeerId) -> ProviderRecord {
        ProviderRecord::new(RecordKey::new(&key), peer, Vec::new())
    }

    #[test]
    fn other_peers_cannot_crowd_out_this_jets_own_record() {
        let (own, key) = (PeerId::random(), RecordKey::new(&[1; 32]));
        let mut store = Providers::new(own);
        for peer in iter::repeat_with(PeerId::random).take(50).chain([own]) {
            store.add_provider(record(key.as_ref(), peer)).unwrap();
        }
        assert_eq!((store.providers(&key).len(), store.provided().count()), (FOREIGN_PER_KEY + 1, 1));
        store.remove_provider(&key, &own);
        assert_eq!((store.providers(&key).len(), store.provided().count()), (FOREIGN_PER_KEY, 0));
        assert!(store.add_provider(record(&[1; 33], PeerId::random())).is_err());
    }

    #[test]
    fn the_record_that_was_announced_longest_ago_makes_way() {
        let (mut store, peer) = (Providers::new(PeerId::random()), PeerId::random());
        let key = |number: usize| [&number.to_le_bytes()[..], &[0; 24]].concat();
        for number in (0..MAX_FOREIGN).chain([0, MAX_FOREIGN]) {
            store.add_provider(record(&key(number), peer)).unwrap();
        }
        assert_eq!([0, 1, 2].map(|number| store.providers(&RecordKey::new(&key(number))).len()), [1, 0, 1]);
        assert_eq!(store.foreign.len(), MAX_FOREIGN);
    }
}
