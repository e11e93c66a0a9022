use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Result,
    format::{Cid, UnixMillis},
    protocol::drop::Kind,
};

/// Even a tiny block takes about this much of a disk.
pub const SMALLEST_FOOTPRINT: u64 = 4096;

/// A block whose CID has been checked.
#[derive(Clone)]
pub struct Block {
    /// Its name.
    pub cid: Cid,
    /// Its bytes.
    pub bytes: Bytes,
    /// Why it is held.
    pub kind: Kind,
}

/// What is known of a block without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// In bytes.
    pub size: u64,
    /// When it was last stored or served.
    pub used: UnixMillis,
    /// Why it is held.
    pub kind: Kind,
}

/// A number of blocks, and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Blocks.
    pub blocks: u64,
    /// Bytes.
    pub bytes: u64,
}

impl Usage {
    /// What counts against a quota. The disk space really taken is at most twice this.
    pub fn footprint(self) -> u64 {
        self.bytes.max(self.blocks.saturating_mul(SMALLEST_FOOTPRINT))
    }

    /// With one more block.
    #[must_use]
    pub fn plus(self, size: u64) -> Self {
        Self { blocks: self.blocks + 1, bytes: self.bytes + size }
    }

    /// With one block fewer.
    #[must_use]
    pub fn minus(self, size: u64) -> Self {
        Self { blocks: self.blocks.saturating_sub(1), bytes: self.bytes.saturating_sub(size) }
    }

    /// Counts a block in, in place of any copy of size `held`, unless that would pass the quota.
    pub fn admit(&mut self, size: u64, held: Option<u64>, quota: u64) -> bool {
        let after = held.map_or(*self, |held| self.minus(held)).plus(size);
        let fits = after.footprint() <= quota.max(self.footprint());
        if fits {
            *self = after;
        }
        fits
    }
}

/// What a Drop keeps besides blocks.
#[derive(Clone, Copy, Debug)]
pub enum Note {
    /// Its highest claims.
    Claims,
    /// What a staked Drop has been told to delete, and still holds.
    Retired,
}

impl Note {
    /// What a store files it under.
    pub fn name(self) -> &'static str {
        match self {
            Self::Claims => "claims",
            Self::Retired => "retired",
        }
    }
}

/// Where a Drop keeps its blocks. One `put` or `delete` runs at a time, and reads run beside it.
///
/// A store that was wiped or replaced under the Drop fails with `offline`, which ends the
/// connection; the next call to `identity` opens it afresh.
#[async_trait(?Send)]
pub trait BlockStore {
    /// The seed of the Drop's key. It is made on first use, and lives and dies with the blocks.
    async fn identity(&self) -> Result<[u8; 32]>;

    /// Resolves when the store is wiped or replaced.
    async fn lost(&self) {
        std::future::pending().await
    }

    /// Lets the next process have the store at once.
    async fn close(&self) {}

    /// Whether a commit costs it so much that a stream of blocks should wait for company.
    fn likes_large_batches(&self) -> bool {
        false
    }

    /// What is held. It reads no block.
    async fn usage(&self) -> Result<Usage>;

    /// Every block's entry. It reads no block.
    async fn entries(&self) -> Result<Vec<(Cid, Entry)>>;

    /// Saves when these blocks, which are held, were last used. It need not be durable.
    async fn touch(&self, entries: &[(Cid, Entry)]) -> Result<()>;

    /// A block, as it is stored: the caller checks it.
    async fn get(&self, cid: Cid) -> Result<Option<Bytes>>;

    /// Writes those of the distinct `blocks` that [`Usage::admit`] lets in, over any earlier copy.
    /// Resolves once they are durable, with which were written.
    async fn put(&self, blocks: &[Block], quota: u64) -> Result<Vec<bool>>;

    /// Forgets blocks, held or not.
    async fn delete(&self, cids: &[Cid]) -> Result<()>;

    /// A note, if it was ever set.
    async fn note(&self, note: Note) -> Result<Option<Vec<u8>>>;

    /// Replaces a note whole. Resolves once it is durable.
    async fn set_note(&self, note: Note, bytes: Vec<u8>) -> Result<()>;
}
