use super::{ChunkKey, Secret};
use crate::format::manifest::Salt;

/// What seals all that a drive writes.
#[derive(Clone)]
pub struct DriveKeys(pub(super) Secret);

impl DriveKeys {
    /// The key of its commits and checkpoints.
    pub fn records(&self) -> ChunkKey {
        ChunkKey::new(&self.0.derive("drive.records"), 0)
    }

    /// The key of one chunk of a segment.
    pub fn segment(&self, id: &[u8; 16], chunk: u32) -> ChunkKey {
        ChunkKey::new(&self.0.derive_in("drive.segment", id), chunk)
    }

    /// Its own salt for the content that has this one, so that no grant on a file outside it fits a later version.
    pub fn salt(&self, of_content: &Salt) -> Salt {
        *self.0.derive_in("drive.salt", of_content).expose()
    }
}
