//! A track's binary key tree. A node's key gives the keys below it, and no others.

use std::ops::Range;

use super::{ChunkKey, Secret};
use crate::{Result, error::error};

/// The node over a whole track.
const WHOLE_TRACK: Range<u64> = 0..1 << 32;

/// The fewest aligned nodes whose union is `chunks`, in order.
pub fn cover(chunks: Range<u64>) -> impl Iterator<Item = Range<u64>> + Clone {
    let Range { mut start, end } = chunks;
    std::iter::from_fn(move || {
        let largest = end.checked_sub(start)?.checked_ilog2()?;
        let node = start..start + (1 << largest.min(start.trailing_zeros()));
        start = node.end;
        Some(node)
    })
}

/// The key of an aligned range of chunks.
#[derive(Clone)]
pub struct KeyNode {
    /// The range.
    pub chunks: Range<u64>,
    /// Its key.
    pub key: Secret,
}

impl KeyNode {
    fn holds(&self, chunks: &Range<u64>) -> bool {
        self.chunks.start <= chunks.start && chunks.end <= self.chunks.end
    }

    fn child_towards(&self, chunk: u64) -> Self {
        let Range { start, end } = self.chunks;
        let middle = start.midpoint(end);
        let chunks = if chunk < middle { start..middle } else { middle..end };
        Self { key: self.key.derive(&format!("subtree.{}.{}", chunks.start, chunks.end)), chunks }
    }
}

/// The part of a track's key tree that one holds.
///
/// It remembers the last path taken, so the next chunk costs two derivations on average.
#[derive(Clone)]
pub struct TrackKeys {
    held: Vec<KeyNode>,
    path: Vec<KeyNode>,
}

impl TrackKeys {
    /// From a track's own key.
    pub fn whole(key: Secret) -> Self {
        Self::from_nodes(vec![KeyNode { chunks: WHOLE_TRACK, key }])
    }

    /// From the nodes of covers, in order.
    pub fn from_nodes(held: Vec<KeyNode>) -> Self {
        Self { held, path: Vec::new() }
    }

    /// The key of one chunk.
    pub fn chunk(&mut self, index: u32) -> Result<ChunkKey> {
        let leaf = self.node(u64::from(index)..u64::from(index) + 1)?;
        Ok(ChunkKey::new(&leaf.key, index))
    }

    /// The keys of a range's minimal cover.
    pub fn cover(&mut self, chunks: Range<u64>) -> Result<Vec<KeyNode>> {
        cover(chunks).map(|node| self.node(node).cloned()).collect()
    }

    /// `chunks` must be aligned.
    fn node(&mut self, chunks: Range<u64>) -> Result<&KeyNode> {
        while self.path.last().is_some_and(|node| !node.holds(&chunks)) {
            self.path.pop();
        }
        if self.path.is_empty() {
            let candidate = self.held.get(self.held.partition_point(|node| node.chunks.end <= chunks.start));
            let top = candidate.filter(|node| node.holds(&chunks));
            self.path.push(top.ok_or_else(|| error!(Denied, "no key in hand opens chunk {}", chunks.start))?.clone());
        }
        while let Some(node) = self.path.last().filter(|node| node.chunks != chunks) {
            self.path.push(node.child_towards(chunks.start));
        }
        Ok(&self.path[self.path.len() - 1])
    }
}
