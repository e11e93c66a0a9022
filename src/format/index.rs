//! A track's chunk index: a tree of pages that lists its CIDs.
//!
//! A page has a power of two of entries, so it covers one whole subtree of the track's Merkle
//! tree. Finding a chunk and proving it thus reads one page a level, at most four, and building
//! the index keeps one open page a level. A track of one chunk has no page: its index is that
//! chunk's CID.

use serde::{Deserialize, Serialize};

use super::{
    Cid, Hash,
    codec::{List, Stored},
    merkle::{self, Proof, Tree},
};
use crate::{
    Result,
    error::{ensure, error},
};

/// Entries in a full page.
pub const FANOUT: usize = 256;
/// The size of the largest page.
pub const MAX_PAGE_SIZE: usize = 8 + FANOUT * 64;

/// A chunk's block or a page, with the Merkle node over all the chunks under it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The block.
    pub cid: Cid,
    /// The Merkle node.
    pub root: Hash,
}

impl Entry {
    fn chunk(cid: Cid) -> Self {
        Self { cid, root: merkle::leaf(cid) }
    }
}

#[derive(Serialize, Deserialize)]
enum EncodedPage {
    Chunks(List<Cid, FANOUT>),
    Pages(List<Entry, FANOUT>),
}

impl Stored for EncodedPage {
    const NAME: &'static str = "index page";
    const MAGIC: [u8; 3] = *b"SCI";
}

/// A decoded page, ready to give proofs.
pub struct IndexPage {
    lists_chunks: bool,
    entries: Vec<Entry>,
    tree: Tree,
}

impl IndexPage {
    /// Decodes a page's block.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (lists_chunks, entries): (_, Vec<_>) = match EncodedPage::from_bytes(bytes)? {
            EncodedPage::Chunks(cids) => (true, cids.iter().copied().map(Entry::chunk).collect()),
            EncodedPage::Pages(entries) => (false, entries.into_vec()),
        };
        let tree = tree_over(&entries)?;
        Ok(Self { lists_chunks, entries, tree })
    }
}

fn tree_over(entries: &[Entry]) -> Result<Tree> {
    Tree::new(entries.iter().map(|entry| entry.root).collect()).ok_or_else(|| error!(Invalid, "an index page is empty"))
}

/// A place in an index: a chunk at height 0, or a page above.
#[derive(Clone, Copy, Debug)]
pub struct Node {
    /// The block, and the Merkle node that its parent expects of it.
    pub entry: Entry,
    height: u32,
    chunks: u64,
}

impl Node {
    /// The top of the index of a track with so many chunks.
    pub fn top(entry: Entry, chunks: u32) -> Self {
        let height = chunks.checked_sub(1).and_then(u32::checked_ilog2).map_or(0, |bits| bits / FANOUT.ilog2() + 1);
        Self { entry, height, chunks: chunks.into() }
    }

    /// Whether this is a chunk's block rather than a page.
    pub fn is_chunk(&self) -> bool {
        self.height == 0
    }

    /// What lies under this node, once its page is seen to have the expected shape and root.
    pub fn children(&self, page: &IndexPage) -> Result<Vec<Self>> {
        self.check(page)?;
        Ok((0..page.entries.len()).map(|slot| self.child(page, slot)).collect())
    }

    /// Whether a chunk's block is the one that the Merkle tree commits to.
    pub fn is_committed_chunk(&self) -> bool {
        self.is_chunk() && self.entry == Entry::chunk(self.entry.cid)
    }

    /// The CID of a chunk under this node, and its Merkle proof.
    pub fn locate<P: AsRef<IndexPage>>(
        self,
        chunk: u32,
        mut load: impl FnMut(Cid) -> Result<P>,
    ) -> Result<(Cid, Proof)> {
        ensure!(u64::from(chunk) < self.chunks, NotFound, "the track has no chunk {chunk}");
        let (mut node, mut offset, mut siblings) = (self, u64::from(chunk), Vec::new());
        while !node.is_chunk() {
            let page = load(node.entry.cid)?;
            let page = page.as_ref();
            node.check(page)?;
            let slot = (offset / node.span()) as usize;
            offset %= node.span();
            siblings.extend(page.tree.path(slot).rev());
            node = node.child(page, slot);
        }
        siblings.reverse();
        Ok((node.entry.cid, Proof::new(siblings, "proof steps")?))
    }

    /// Chunks under one full entry of this node's page.
    fn span(&self) -> u64 {
        (FANOUT as u64).pow(self.height - 1)
    }

    fn check(&self, page: &IndexPage) -> Result<()> {
        let fits = !self.is_chunk()
            && page.lists_chunks == (self.height == 1)
            && page.entries.len() as u64 == self.chunks.div_ceil(self.span())
            && page.tree.root() == self.entry.root;
        ensure!(fits, Invalid, "index page {} does not match the track's Merkle root", self.entry.cid);
        Ok(())
    }

    fn child(&self, page: &IndexPage, slot: usize) -> Self {
        let chunks = self.span().min(self.chunks - slot as u64 * self.span());
        Self { entry: page.entries[slot], height: self.height - 1, chunks }
    }
}

/// Builds an index and its Merkle root from CIDs in order, in flat memory.
#[derive(Default)]
pub struct Builder {
    /// The entries of the open page at each level.
    levels: Vec<Vec<Entry>>,
    finished_pages: Vec<Vec<u8>>,
}

impl Builder {
    /// Adds the next chunk, and returns the pages that it completes.
    pub fn push(&mut self, cid: Cid) -> Result<Vec<Vec<u8>>> {
        self.add(0, Entry::chunk(cid))?;
        Ok(std::mem::take(&mut self.finished_pages))
    }

    /// The top of the index, and its remaining pages.
    pub fn finish(mut self) -> Result<(Entry, Vec<Vec<u8>>)> {
        let mut level = 0;
        while level < self.levels.len() {
            match self.levels[level][..] {
                [top] if level + 1 == self.levels.len() => return Ok((top, self.finished_pages)),
                [] => {}
                _ => self.close_page(level)?,
            }
            level += 1;
        }
        Err(error!(Invalid, "a track has at least one chunk"))
    }

    fn add(&mut self, level: usize, entry: Entry) -> Result<()> {
        if level == self.levels.len() {
            self.levels.push(Vec::new());
        }
        self.levels[level].push(entry);
        if self.levels[level].len() == FANOUT { self.close_page(level) } else { Ok(()) }
    }

    fn close_page(&mut self, level: usize) -> Result<()> {
        let entries = std::mem::take(&mut self.levels[level]);
        let root = tree_over(&entries)?.root();
        let page = match level {
            0 => EncodedPage::Chunks(List::new(entries.iter().map(|entry| entry.cid).collect(), "chunks")?),
            _ => EncodedPage::Pages(List::new(entries, "pages")?),
        };
        let bytes = page.to_bytes();
        let cid = Cid::of(&bytes);
        self.finished_pages.push(bytes);
        self.add(level + 1, Entry { cid, root })
    }
}
