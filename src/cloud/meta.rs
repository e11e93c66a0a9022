//! What the SDK's own tracks hold. All of it is encrypted like any other chunk.

use serde::{Deserialize, Serialize};

use crate::{
    Result,
    error::ensure,
    format::{
        MAX_CHUNK_SIZE, MIN_CHUNK_SIZE,
        codec::{List, Stored},
        manifest::{MAX_CONTENT_TRACKS, Manifest},
    },
};

/// The longest file name or path, in bytes.
const MAX_NAME_LEN: usize = 4096;
/// The longest media type, in bytes.
const MAX_TYPE_LEN: usize = 255;

/// A name or a path, with a media type.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Label {
    /// Any text: it is only ever data.
    pub name: String,
    /// The media type, or nothing.
    pub media_type: String,
}

impl Stored for Label {
    const NAME: &'static str = "folder entry";
    const MAGIC: [u8; 3] = *b"SCP";
}

impl Label {
    /// Checks the lengths.
    pub fn check(&self) -> Result<()> {
        ensure!(self.name.len() <= MAX_NAME_LEN, Invalid, "a name or path has at most {MAX_NAME_LEN} bytes");
        ensure!(self.media_type.len() <= MAX_TYPE_LEN, Invalid, "a type has at most {MAX_TYPE_LEN} bytes");
        Ok(())
    }
}

/// The one chunk of the `.meta` track.
#[derive(Serialize, Deserialize)]
pub struct Meta {
    /// The file's name and type.
    pub label: Label,
    /// The length of every chunk of a content track but its last.
    pub chunk_size: u32,
    /// The length of each content track, in the manifest's order.
    pub sizes: List<u64, MAX_CONTENT_TRACKS>,
}

impl Stored for Meta {
    const NAME: &'static str = "file description";
    const MAGIC: [u8; 3] = *b"SCF";
}

impl Meta {
    /// Decodes it and checks it against the manifest: a file's maker may be hostile too.
    pub fn parse(bytes: &[u8], manifest: &Manifest) -> Result<Self> {
        let meta = Self::from_bytes(bytes)?;
        meta.label.check()?;
        check_chunk_size(meta.chunk_size.into())?;
        let listed = manifest.tracks.iter().filter(|track| track.is_content()).map(|track| Some(track.chunks));
        let implied = meta.sizes.iter().map(|&size| chunk_count(size, meta.chunk_size).ok());
        ensure!(listed.eq(implied), Invalid, "the file's sizes do not match its manifest");
        Ok(meta)
    }
}

/// Refuses a chunk size that the format does not allow.
pub fn check_chunk_size(size: u64) -> Result<u32> {
    ensure!(
        (MIN_CHUNK_SIZE as u64..=MAX_CHUNK_SIZE as u64).contains(&size),
        Invalid,
        "chunkSize must be from {MIN_CHUNK_SIZE} to {MAX_CHUNK_SIZE} bytes"
    );
    Ok(size as u32)
}

/// How many chunks a track of this size has. An empty track has one.
pub fn chunk_count(size: u64, chunk_size: u32) -> Result<u32> {
    let count = size.div_ceil(chunk_size.into()).max(1);
    ensure!(count <= u32::MAX.into(), Invalid, "a track has fewer than 2^32 chunks: use a larger chunkSize");
    Ok(count as u32)
}

/// The bytes that a range of chunks holds in a track of this size.
pub fn bytes_of(chunks: std::ops::Range<u32>, chunk_size: u32, size: u64) -> std::ops::Range<u64> {
    let offset = |chunk: u32| size.min(u64::from(chunk) * u64::from(chunk_size));
    offset(chunks.start)..offset(chunks.end)
}
