use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Cid, MAX_DOCUMENT_SIZE,
    codec::Stored,
    manifest::{META_TRACK, Manifest},
};
use crate::{Result, error::ensure};

/// The two blocks that open a file: its manifest and its sealed description.
///
/// They travel together, in grants and listings too, so that neither `grant` nor `list` has to
/// reach a Drop.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// The manifest's block.
    pub manifest: Bytes,
    /// The block of the `.meta` track's only chunk.
    pub meta: Bytes,
}

impl Stored for Head {
    const NAME: &'static str = "file head";
    const MAGIC: [u8; 3] = *b"SCH";
}

impl Head {
    /// The id of the file.
    pub fn id(&self) -> Cid {
        Cid::of(&self.manifest)
    }

    /// Whether it is small enough.
    pub fn is_within_limit(&self) -> bool {
        self.manifest.len() + self.meta.len() <= MAX_DOCUMENT_SIZE
    }

    /// Refuses one that is not.
    pub fn check_size(&self) -> Result<()> {
        let size = self.manifest.len() + self.meta.len();
        ensure!(self.is_within_limit(), Invalid, "a file's head has at most {MAX_DOCUMENT_SIZE} bytes, not {size}");
        Ok(())
    }

    /// The manifest, once both blocks are seen to belong together.
    pub fn verify(&self) -> Result<Manifest> {
        self.check_size()?;
        let manifest = Manifest::parse(&self.manifest)?;
        let meta = manifest.position(META_TRACK).map(|position| manifest.tracks[position as usize].top());
        ensure!(
            meta.is_some_and(|node| node.is_committed_chunk() && node.entry.cid == Cid::of(&self.meta)),
            Invalid,
            "the file's description does not match its manifest"
        );
        Ok(manifest)
    }
}
