//! The head of a pack: a file that holds blocks which arrived together, one after another.

use serde::{Deserialize, Serialize};

use crate::{
    Result,
    error::error,
    format::{
        Cid,
        codec::{List, Stored},
    },
    protocol::drop::Kind,
};

/// One block of a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packed {
    /// Its name.
    pub cid: Cid,
    /// In bytes.
    pub size: u32,
    /// Why it is held.
    pub kind: Kind,
}

/// A pack's blocks, in order.
#[derive(Serialize, Deserialize)]
pub struct PackHead(List<Packed, { PackHead::MAX_BLOCKS }>);

impl Stored for PackHead {
    const NAME: &'static str = "pack of blocks";
    const MAGIC: [u8; 3] = *b"SPK";
}

impl PackHead {
    /// The most blocks in a pack.
    pub const MAX_BLOCKS: usize = 64;
    /// No head is longer.
    pub const MAX_SIZE: usize = 4096;

    /// What a pack of these blocks starts with: the head's length in two bytes, and the head.
    pub fn write(blocks: Vec<Packed>) -> Result<Vec<u8>> {
        let head = Self(List::new(blocks, "blocks in a pack")?).to_bytes();
        Ok([&(head.len() as u16).to_le_bytes()[..], &head].concat())
    }

    /// The blocks of the pack that starts with these bytes, each with its offset.
    pub fn read(start: &[u8]) -> Result<Vec<(Packed, u64)>> {
        let head = start.split_first_chunk().and_then(|(length, rest)| rest.get(..u16::from_le_bytes(*length).into()));
        let head = head.ok_or_else(|| error!(Invalid, "the {} is cut short", Self::NAME))?;
        let place = |offset: &mut u64, block: &Packed| {
            Some((*block, std::mem::replace(offset, *offset + u64::from(block.size))))
        };
        Ok(Self::from_bytes(head)?.0.iter().scan(2 + head.len() as u64, place).collect())
    }
}
