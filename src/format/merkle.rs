//! Merkle trees that split at the largest power of two below their size, and their proofs.

use super::{Cid, Hash, codec::List, domain, sha256};

/// The siblings on the way from a leaf to the root, lowest first.
pub type Proof = List<Hash, 32>;

/// The leaf that commits to a block.
pub fn leaf(cid: Cid) -> Hash {
    sha256(&[domain::MERKLE_LEAF, &cid.to_binary()])
}

fn node(left: &Hash, right: &Hash) -> Hash {
    sha256(&[domain::MERKLE_NODE, left, right])
}

/// Every level of one tree.
///
/// Pairing neighbours and carrying an odd one up unchanged gives the same tree as splitting from
/// the top.
pub struct Tree {
    levels: Vec<Vec<Hash>>,
}

impl Tree {
    /// Builds the tree. There is none over no leaves.
    pub fn new(leaves: Vec<Hash>) -> Option<Self> {
        if leaves.is_empty() {
            return None;
        }
        let mut levels = vec![leaves];
        while let Some(below) = levels.last().filter(|level| level.len() > 1) {
            let parent = |pair: &[Hash]| pair.get(1).map_or(pair[0], |right| node(&pair[0], right));
            levels.push(below.chunks(2).map(parent).collect());
        }
        Some(Self { levels })
    }

    /// The root.
    pub fn root(&self) -> Hash {
        self.levels[self.levels.len() - 1][0]
    }

    /// The siblings that prove the leaf at `index`, lowest first.
    pub fn path(&self, index: usize) -> impl DoubleEndedIterator<Item = Hash> {
        let sibling = move |(height, level): (usize, &Vec<Hash>)| level.get((index >> height) ^ 1).copied();
        self.levels.iter().enumerate().filter_map(sibling)
    }
}

/// Whether `proof` shows `leaf` at `index` in the tree of `count` leaves under `root`.
#[must_use]
pub fn verify(root: &Hash, count: u32, index: u32, leaf: Hash, proof: &[Hash]) -> bool {
    if index >= count {
        return false;
    }
    let (mut hash, mut index, mut last) = (leaf, index, count - 1);
    let mut siblings = proof.iter();
    while last > 0 {
        if index ^ 1 <= last {
            let Some(sibling) = siblings.next() else { return false };
            hash = if index % 2 == 0 { node(&hash, sibling) } else { node(sibling, &hash) };
        }
        (index, last) = (index / 2, last / 2);
    }
    siblings.next().is_none() && hash == *root
}
