//! Bounds the provider records that are kept for other peers.

use libp2p::{
    PeerId,
    kad::{
        ProviderRecord, RecordKey,
        store::{MemoryStore, MemoryStoreConfig, RecordStore},
    },
};
use lru::LruCache;

use crate::format::Hash;

const MAX_OWN: usize = 2_000_000;
/// The oldest make way. A Jet answers for its own files whatever others have forgotten.
const MAX_FOREIGN: usize = 250_000;
/// One more is kept free for this Jet's own.
const FOREIGN_PER_KEY: usize = 20;
const ADDRESSES_PER_RECORD: usize = 4;
const LONGEST_ADDRESS: usize = 128;

pub fn store(own: PeerId) -> MemoryStore {
    let limits = MemoryStoreConfig {
        max_records: 0,
        max_provided_keys: MAX_OWN + MAX_FOREIGN,
        max_providers_per_key: FOREIGN_PER_KEY + 1,
        ..MemoryStoreConfig::default()
    };
    MemoryStore::with_config(own, limits)
}

/// Other peers' records in a store, by age.
pub struct Foreign(LruCache<(Hash, PeerId), ()>);

impl Default for Foreign {
    fn default() -> Self {
        Self(LruCache::unbounded())
    }
}

impl Foreign {
    /// Keeps what a peer says of itself, if it is within the limits.
    pub fn admit(&mut self, store: &mut MemoryStore, mut record: ProviderRecord) {
        let Ok(key) = Hash::try_from(record.key.as_ref()) else { return };
        let is_rival =
            |other: &&ProviderRecord| other.provider != record.provider && self.0.contains(&(key, other.provider));
        if store.providers(&record.key).iter().filter(is_rival).count() >= FOREIGN_PER_KEY {
            return;
        }
        record.addresses.retain(|address| address.len() <= LONGEST_ADDRESS);
        record.addresses.truncate(ADDRESSES_PER_RECORD);
        record.addresses.shrink_to_fit();
        self.0.put((key, record.provider), ());
        if self.0.len() > MAX_FOREIGN
            && let Some(((key, peer), ())) = self.0.pop_lru()
        {
            store.remove_provider(&RecordKey::new(&key), &peer);
        }
        let _ = store.add_provider(record);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_peers_cannot_crowd_out_this_jets_own_record() {
        let (own, key) = (PeerId::random(), RecordKey::new(&[1; 32]));
        let (mut store, mut foreign) = (store(own), Foreign::default());
        for _ in 0..50 {
            foreign.admit(&mut store, ProviderRecord::new(key.clone(), PeerId::random(), Vec::new()));
        }
        store.add_provider(ProviderRecord::new(key.clone(), own, Vec::new())).unwrap();
        assert_eq!(store.providers(&key).len(), FOREIGN_PER_KEY + 1);
        assert_eq!(store.provided().count(), 1);

        let long = RecordKey::new(&[1; 33]);
        foreign.admit(&mut store, ProviderRecord::new(long.clone(), PeerId::random(), Vec::new()));
        assert!(store.providers(&long).is_empty());
    }
}
