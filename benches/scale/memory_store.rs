//! Thousands of folders would measure the disk, and not the Jet.

use std::{cell::RefCell, collections::HashMap};

use async_trait::async_trait;
use bytes::Bytes;
use safecloud_wasm::{
    Result,
    drop::{Block, BlockStore, Entry, Note, Usage},
    format::Cid,
    host::random,
};

pub struct MemoryStore {
    identity: [u8; 32],
    blocks: RefCell<HashMap<Cid, Block>>,
    notes: RefCell<HashMap<&'static str, Vec<u8>>>,
}

impl MemoryStore {
    pub fn new() -> Self {
        Self { identity: random().unwrap(), blocks: RefCell::default(), notes: RefCell::default() }
    }
}

#[async_trait(?Send)]
impl BlockStore for MemoryStore {
    async fn identity(&self) -> Result<[u8; 32]> {
        Ok(self.identity)
    }

    async fn usage(&self) -> Result<Usage> {
        Ok(self.blocks.borrow().values().fold(Usage::default(), |usage, block| usage.plus(block.bytes.len() as u64)))
    }

    async fn entries(&self) -> Result<Vec<(Cid, Entry)>> {
        let entry = |block: &Block| (block.cid, Entry { size: block.bytes.len() as u64, used: 0, kind: block.kind });
        Ok(self.blocks.borrow().values().map(entry).collect())
    }

    async fn touch(&self, _: &[(Cid, Entry)]) -> Result<()> {
        Ok(())
    }

    async fn get(&self, cid: Cid) -> Result<Option<Bytes>> {
        Ok(self.blocks.borrow().get(&cid).map(|block| block.bytes.clone()))
    }

    async fn put(&self, blocks: &[Block], _: u64) -> Result<Vec<bool>> {
        self.blocks.borrow_mut().extend(blocks.iter().map(|block| (block.cid, block.clone())));
        Ok(vec![true; blocks.len()])
    }

    async fn delete(&self, cids: &[Cid]) -> Result<()> {
        self.blocks.borrow_mut().retain(|cid, _| !cids.contains(cid));
        Ok(())
    }

    async fn note(&self, note: Note) -> Result<Option<Vec<u8>>> {
        Ok(self.notes.borrow().get(note.name()).cloned())
    }

    async fn set_note(&self, note: Note, bytes: Vec<u8>) -> Result<()> {
        self.notes.borrow_mut().insert(note.name(), bytes);
        Ok(())
    }
}
