//! Whole files, sealed in memory.

use std::collections::HashMap;

use futures_util::FutureExt;
use safecloud_wasm::{
    Result,
    format::{
        Cid, Head, UnixMillis,
        codec::Stored,
        index::{self, Entry, IndexPage},
        manifest::{META_TRACK, Manifest, Track},
        merkle::Proof,
        scope::{Scope, Scopes},
    },
    host::{Plaintext, RingCipher},
    keys::{ChunkKey, Grant, Issuer, Root},
};

pub fn root(number: u8) -> Root {
    Root::from_bytes(&[number; 32]).unwrap()
}

pub fn seal(key: &ChunkKey, chunk: &[u8]) -> Vec<u8> {
    key.seal(&RingCipher, &Plaintext::copy_of(chunk)).now_or_never().unwrap().unwrap()
}

pub fn open(key: &ChunkKey, block: &[u8]) -> Option<Vec<u8>> {
    key.open(&RingCipher, block).now_or_never().unwrap().ok().map(|chunk| chunk.to_vec())
}

/// An index with its pages.
pub struct Index {
    pub top: Entry,
    pub chunks: u32,
    pub pages: HashMap<Cid, Vec<u8>>,
}

impl Index {
    pub fn over(cids: &[Cid]) -> Self {
        let mut builder = index::Builder::default();
        let mut pages: Vec<_> = cids.iter().flat_map(|&cid| builder.push(cid).unwrap()).collect();
        let (top, rest) = builder.finish().unwrap();
        pages.extend(rest);
        Self { top, chunks: cids.len() as u32, pages: pages.into_iter().map(|page| (Cid::of(&page), page)).collect() }
    }

    pub fn locate(&self, chunk: u32) -> Result<(Cid, Proof)> {
        index::Node::top(self.top, self.chunks)
            .locate(chunk, |cid| IndexPage::from_bytes(&self.pages[&cid]).map(Box::new))
    }
}

/// A file whose track 0 is `.meta`, and whose tracks 1 and 2 are content.
pub struct Sample {
    pub root: Root,
    pub head: Head,
    pub manifest: Manifest,
    pub blocks: Vec<Vec<Vec<u8>>>,
}

impl Sample {
    pub fn new(owner: u8, salt: u8, chunks: u32) -> Self {
        let root = root(owner);
        let keys = root.file_keys([salt; 32]);
        let (mut tracks, mut blocks) = (Vec::new(), Vec::new());
        for (name, chunks) in [(META_TRACK, 1), ("audio", chunks), ("video", chunks)] {
            let mut track_keys = keys.track(name);
            let sealed: Vec<_> = (0..chunks).map(|i| seal(&track_keys.chunk(i).unwrap(), &Self::chunk(i))).collect();
            let index = Index::over(&sealed.iter().map(|block| Cid::of(block)).collect::<Vec<_>>()).top;
            tracks.push(Track { name: name.to_owned(), chunks, index });
            blocks.push(sealed);
        }
        let manifest = keys.manifest(tracks).unwrap();
        let head = Head { manifest: manifest.to_bytes().into(), meta: blocks[0][0].clone().into() };
        Self { root, head, manifest, blocks }
    }

    pub fn chunk(index: u32) -> Vec<u8> {
        format!("chunk {index}").into_bytes()
    }

    pub fn owner(&self) -> Issuer {
        Issuer::Owner(self.root.keys_of(&self.manifest).unwrap())
    }

    /// A delegable grant on a range of the video.
    pub fn grant(&self, issuer: &Issuer, chunks: std::ops::Range<u32>, expires: Option<UnixMillis>) -> Result<Grant> {
        Grant::issue(issuer, &self.head, Scopes::new(vec![Scope::new(2, chunks)])?, expires, true)
    }
}
