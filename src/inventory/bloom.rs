use bytes::Bytes;

use crate::format::{Cid, to_array};

/// With [`PROBES`], about one false hit in a hundred.
const BITS_PER_BLOCK: usize = 10;
const PROBES: usize = 7;
/// A larger inventory gets more false hits instead of a larger filter.
const MAX_BYTES: usize = 2 << 20;

/// A Bloom filter over CIDs. Any bytes are a valid one, and a hit is only a hint.
pub struct Bloom(pub Bytes);

/// A digest is uniform already, so its words are the hashes.
fn probes(cid: Cid, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    (0..PROBES).map(move |probe| {
        let bit = u64::from(u32::from_le_bytes(to_array(&cid.0[probe * 4..]))) % (bytes as u64 * 8);
        ((bit / 8) as usize, 1 << (bit % 8))
    })
}

impl Bloom {
    /// The filter of a set.
    pub fn of(cids: impl ExactSizeIterator<Item = Cid>) -> Self {
        let length = cids.len().saturating_mul(BITS_PER_BLOCK).div_ceil(8).min(MAX_BYTES);
        let mut bits = vec![0; length];
        for (byte, mask) in cids.flat_map(|cid| probes(cid, length)) {
            bits[byte] |= mask;
        }
        Self(bits.into())
    }

    /// False only if the set does not have it.
    pub fn may_hold(&self, cid: Cid) -> bool {
        !self.0.is_empty() && probes(cid, self.0.len()).all(|(byte, mask)| self.0[byte] & mask != 0)
    }
}
