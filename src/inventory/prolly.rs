//! A Prolly tree: a Merkle tree over sorted CIDs whose nodes end where the CIDs themselves say.
//!
//! Its shape depends only on the set, so two sets that differ a little share all nodes but those on
//! the paths to the differences.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{
    Result,
    error::ensure,
    format::{Cid, Hash, codec::List, domain, sha256, to_array},
};

/// A node has 8 entries on average, which keeps the bytes for one difference low.
const BITS_PER_LEVEL: u32 = 3;
/// A node ends here even if its CIDs were ground so that it would not.
const MAX_ENTRIES: usize = 256;
/// The most nodes in one request.
pub const MAX_NODES_ASKED: usize = 256;
/// Room for some millions of blocks, and a bound on what a liar can make up.
const MAX_NODES_IN_A_DIFF: usize = 1 << 20;
const MAX_NODES_WAITING: usize = 1 << 19;

/// One node, as it is sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    /// 0 if the entries are CIDs; above that, they are the hashes of nodes.
    pub level: u8,
    /// In the order of their CIDs.
    pub entries: List<Hash, MAX_ENTRIES>,
}

fn hash(level: u8, entries: &[Hash]) -> Hash {
    sha256(&[domain::INVENTORY, &[level], entries.as_flattened()])
}

impl Node {
    /// What names it in its parent.
    pub fn hash(&self) -> Hash {
        hash(self.level, &self.entries)
    }
}

struct Place {
    hash: Hash,
    level: u8,
    /// In the level below.
    entries: Range<usize>,
    /// In the sorted set.
    cids: Range<usize>,
}

/// The tree of one set.
pub struct Tree {
    /// The CIDs, then the hashes of each level's nodes.
    levels: Vec<Vec<Hash>>,
    /// Sorted by hash.
    places: Vec<Place>,
}

impl Tree {
    /// Builds it from distinct CIDs, in order.
    pub fn new(sorted: impl Iterator<Item = Cid>) -> Self {
        let mut levels = vec![sorted.map(|cid| cid.0).collect::<Vec<_>>()];
        let (mut places, mut ends): (Vec<Place>, Vec<usize>) = (Vec::new(), (1..=levels[0].len()).collect());
        while levels.len() == 1 || ends.len() > 1 {
            let (level, below) = (levels.len() - 1, &levels[levels.len() - 1]);
            let rank =
                |end: usize| u64::from_be_bytes(to_array(&levels[0][end - 1][24..])).trailing_zeros() / BITS_PER_LEVEL;
            let first_place = places.len();
            let (mut start, mut first_cid) = (0, 0);
            for (slot, &end) in (1..).zip(&ends) {
                if rank(end) as usize > level || slot - start == MAX_ENTRIES || slot == ends.len() {
                    let level = level as u8;
                    places.push(Place {
                        hash: hash(level, &below[start..slot]),
                        level,
                        entries: start..slot,
                        cids: first_cid..end,
                    });
                    (start, first_cid) = (slot, end);
                }
            }
            ends = places[first_place..].iter().map(|place| place.cids.end).collect();
            levels.push(places[first_place..].iter().map(|place| place.hash).collect());
        }
        places.sort_unstable_by_key(|place| place.hash);
        Self { levels, places }
    }

    /// The root's hash. An empty set has none.
    pub fn root(&self) -> Option<Hash> {
        self.levels.last()?.first().copied()
    }

    /// The node with this hash.
    pub fn node(&self, hash: &Hash) -> Option<Node> {
        let Place { level, entries, .. } = self.place(hash)?;
        let entries = List::new(self.levels[usize::from(*level)][entries.clone()].to_vec(), "entries").ok()?;
        Some(Node { level: *level, entries })
    }

    fn place(&self, hash: &Hash) -> Option<&Place> {
        self.places.binary_search_by(|place| place.hash.cmp(hash)).ok().map(|found| &self.places[found])
    }
}

/// Compares a tree in hand with a remote one, by fetching only the nodes that differ.
pub struct Diff<'a> {
    ours: &'a Tree,
    /// For each of our CIDs, whether they have it too.
    shared: Vec<bool>,
    waiting: Vec<Hash>,
    fetched: usize,
}

impl<'a> Diff<'a> {
    /// Starts from their root.
    pub fn new(ours: &'a Tree, their_root: Option<Hash>) -> Self {
        let mut diff = Self { ours, shared: vec![false; ours.levels[0].len()], waiting: Vec::new(), fetched: 0 };
        their_root.iter().for_each(|root| diff.meet(root));
        diff
    }

    /// The nodes to fetch next. None means that the comparison is done.
    pub fn wanted(&mut self) -> Vec<Hash> {
        self.waiting.split_off(self.waiting.len().saturating_sub(MAX_NODES_ASKED))
    }

    /// Takes the nodes that were wanted, and returns the CIDs in them that only they have.
    pub fn absorb(&mut self, wanted: &[Hash], nodes: &[Node]) -> Result<Vec<Cid>> {
        self.fetched += nodes.len();
        let fits = nodes.iter().map(Node::hash).eq(wanted.iter().copied());
        ensure!(fits, Corrupt, "the inventory's nodes do not match their hashes");
        let mut only_theirs = Vec::new();
        for (level, entry) in nodes.iter().flat_map(|node| node.entries.iter().map(|entry| (node.level, entry))) {
            if level > 0 {
                self.meet(entry);
            } else if let Ok(found) = self.ours.levels[0].binary_search(entry) {
                self.shared[found] = true;
            } else {
                only_theirs.push(Cid(*entry));
            }
        }
        ensure!(
            self.fetched <= MAX_NODES_IN_A_DIFF && self.waiting.len() <= MAX_NODES_WAITING,
            Invalid,
            "the inventory is too large"
        );
        Ok(only_theirs)
    }

    /// Once it is done: the CIDs that only we have.
    pub fn only_ours(&self) -> Vec<Cid> {
        self.ours.levels[0]
            .iter()
            .zip(&self.shared)
            .filter(|(_, shared)| !**shared)
            .map(|(&digest, _)| Cid(digest))
            .collect()
    }

    fn meet(&mut self, node: &Hash) {
        match self.ours.place(node) {
            // Named again and again, a large node would otherwise cost its whole size each time.
            Some(Place { cids, .. }) if self.shared[cids.start] && self.shared[cids.end - 1] => {}
            Some(place) => self.shared[place.cids.clone()].fill(true),
            None => self.waiting.push(*node),
        }
    }
}
