//! Reading a range: a bounded number of chunks under way, each verified before it is released.

use std::{ops::Range, rc::Rc};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::LocalBoxFuture, stream::FuturesOrdered};
use serde::Serialize;

use super::{
    Cloud, Reference,
    connection::unexpected,
    file::OpenFile,
    meta::{Label, bytes_of},
};
use crate::{
    Result,
    error::ensure,
    format::{SEAL_OVERHEAD, merkle},
    host::Plaintext,
    keys::{ChunkKey, TrackKeys},
    protocol::{
        MAX_IN_FLIGHT, WINDOW_BYTES,
        cloud::{Reply, Request},
    },
};

/// A reader starts with this many chunks under way, and adds as many for each that is taken. The
/// first bytes then do not queue behind a whole window, and a reader that stops early costs little.
const RAMP: usize = 4;

/// How many chunks of this size one transfer keeps under way.
pub fn window_chunks(chunk_size: u32) -> usize {
    (WINDOW_BYTES / chunk_size as usize).min(MAX_IN_FLIGHT / 2)
}

/// What to read.
#[derive(Default)]
pub struct ReadOptions {
    /// A track's name.
    pub track: Option<String>,
    /// In a folder, a file's path.
    pub path: Option<String>,
    /// The first byte.
    pub start: Option<u64>,
    /// One past the last byte. It is cut to the track's size.
    pub end: Option<u64>,
}

/// What a [`Reader`] will give.
#[derive(Clone, Serialize)]
pub struct Selection {
    /// The file's name, or in a folder its path.
    pub name: String,
    /// Its media type.
    #[serde(rename = "type")]
    pub media_type: String,
    /// The number of bytes.
    pub size: u64,
}

/// Gives a range of one track, a chunk at a time. It asks for more only when it is read from.
pub struct Reader {
    cloud: Rc<Cloud>,
    file: Rc<OpenFile>,
    selection: Selection,
    position: u32,
    track_size: u64,
    keys: TrackKeys,
    bytes: Range<u64>,
    unrequested: Range<u32>,
    under_way: FuturesOrdered<LocalBoxFuture<'static, Result<Plaintext>>>,
    window: usize,
}

impl Reader {
    /// What is being read.
    pub fn selection(&self) -> &Selection {
        &self.selection
    }

    /// The next verified bytes, or `None` at the end. After an error there is nothing more to trust.
    pub async fn next(&mut self) -> Result<Option<Plaintext>> {
        while self.under_way.len() < self.window
            && let Some(index) = self.unrequested.next()
        {
            let mut chunk = self.request(index)?;
            // Polled once, so that its request goes out now even if the next chunk is ready already.
            if let Some(done) = chunk.as_mut().now_or_never() {
                chunk = std::future::ready(done).boxed_local();
            }
            self.under_way.push_back(chunk);
        }
        self.window = window_chunks(self.file.meta.chunk_size).min(self.window + RAMP);
        self.under_way.next().await.transpose()
    }

    fn request(&mut self, index: u32) -> Result<LocalBoxFuture<'static, Result<Plaintext>>> {
        let (cloud, file, position) = (self.cloud.clone(), self.file.clone(), self.position);
        let key = self.keys.chunk(index)?;
        let held = bytes_of(index..index + 1, file.meta.chunk_size, self.track_size);
        let within = |offset: u64| (offset.clamp(held.start, held.end) - held.start) as usize;
        let (length, wanted) = (within(held.end), within(self.bytes.start)..within(self.bytes.end));
        let read = async move {
            let chunk = cloud.read_chunk(&file, position, index, &key).await?;
            ensure!(
                chunk.size() == length,
                Corrupt,
                "it has {} bytes where the file's size implies {length}",
                chunk.size()
            );
            Ok(chunk.slice(wanted))
        };
        let track = self.file.manifest.track(position)?.name.clone();
        let locate = move |error: crate::Error| {
            error.at(format_args!("bytes [{}, {}) of track \"{track}\" (chunk {index})", held.start, held.end))
        };
        Ok(read.map(|chunk| chunk.map_err(locate)).boxed_local())
    }
}

impl Cloud {
    /// Prepares to read a range.
    pub async fn read(self: &Rc<Self>, reference: &Reference, options: ReadOptions) -> Result<Reader> {
        let ReadOptions { track, path, start, end } = options;
        let (start, end) = (start.unwrap_or(0), end.unwrap_or(u64::MAX));
        ensure!(start <= end, Invalid, "start ({start}) is past end ({end})");
        ensure!(track.is_none() || path.is_none(), Invalid, "give a track or a path, not both");

        let file = self.open(reference).await?;
        let track = match path {
            Some(path) => self.track_at_path(&file, &path).await?,
            None => file.find_track(track.as_deref())?,
        };
        ensure!(start <= track.size, Invalid, "start ({start}) is past the end of the track ({} bytes)", track.size);
        let bytes = start..end.min(track.size);
        let chunks = track.chunks_of(&bytes);
        file.check_readable(track, chunks.clone())?;

        let label = self.path_of(&file, track).await?;
        let Label { name, media_type } = label.unwrap_or_else(|| file.meta.label.clone());
        Ok(Reader {
            cloud: self.clone(),
            selection: Selection { name, media_type, size: bytes.end - bytes.start },
            position: track.position,
            track_size: track.size,
            keys: file.issuer.track_keys(&file.manifest, track.position)?,
            bytes,
            unrequested: chunks,
            under_way: FuturesOrdered::new(),
            window: RAMP,
            file: file.clone(),
        })
    }

    /// Fetches one chunk, and opens it only once its CID is proved to be the one in the manifest.
    pub(super) async fn read_chunk(
        &self,
        file: &OpenFile,
        position: u32,
        index: u32,
        key: &ChunkKey,
    ) -> Result<Plaintext> {
        let request = Request::Read(file.chunk_ref(position, index));
        let (Reply::Chunk(proof), block) = self.call_for(file, request, Bytes::new()).await? else {
            return Err(unexpected());
        };
        let fits = block.len() <= file.meta.chunk_size as usize + SEAL_OVERHEAD;
        ensure!(fits, Corrupt, "its block is larger than the file's chunk size allows");
        let track = file.manifest.track(position)?;
        let leaf = merkle::leaf(self.host.cipher.cid(&block).await?);
        ensure!(
            merkle::verify(&track.index.root, track.chunks, index, leaf, &proof),
            Corrupt,
            "the Jet sent a block that fails its Merkle proof, so it is faulty or dishonest"
        );
        key.open(&*self.host.cipher, &block).await
    }
}
