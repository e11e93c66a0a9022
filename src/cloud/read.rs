//! Reading a range: a bounded number of chunks under way, each verified before it is released.

use std::{ops::Range, rc::Rc, time::Duration};

use serde::Serialize;

use super::{
    Cloud, Reference,
    connection::{Haul, unexpected},
    describe::seconds,
    file::{ContentTrack, OpenFile, summarize},
    meta::{Label, Media},
    paying::Bill,
    rank::Rank,
    swarm::{Found, Way},
    timeline::{At, Micros, init_track},
};
use crate::{
    Result,
    error::{Quoted, ensure, error},
    format::{SEAL_OVERHEAD, merkle, scope::Scope},
    host::{Plaintext, flow::Ordered},
    keys::{ChunkKey, TrackKeys},
    protocol::{
        MAX_IN_FLIGHT, WINDOW_BYTES,
        cloud::{Reply, Request},
        payment::Work,
    },
};

/// A reader starts with this many chunks under way, and adds as many for each that is taken. The
/// first bytes then do not queue behind a whole window, and a reader that stops early costs little.
const RAMP: usize = 4;

/// With other tabs to read from, a reader is this many chunks further ahead than its line to the Jet calls for.
const FROM_TABS: usize = 4;
/// About the size of a path, an init segment or a page of a time index.
const OWN_CHUNK: u64 = 1024;

/// How many chunks of this size one transfer keeps under way.
pub fn window_chunks(chunk_size: u32) -> usize {
    (WINDOW_BYTES / chunk_size as usize).min(MAX_IN_FLIGHT / 2)
}

/// The most that some chunks' blocks can add up to. It is exact for a track that has no time index.
fn block_bytes(file: &OpenFile, position: u32, chunks: Range<u32>) -> u64 {
    let (chunk_size, count) = (u64::from(file.meta.chunk_size), u64::from(chunks.end - chunks.start));
    let left = file.content_at(position).map_or(u64::MAX, |track| {
        track.size.saturating_sub(if track.times().is_some() { 0 } else { u64::from(chunks.start) * chunk_size })
    });
    left.min(count * chunk_size) + count * SEAL_OVERHEAD as u64
}

fn usual_block(file: &OpenFile, position: u32) -> u64 {
    let mean = file.content_at(position).map_or(OWN_CHUNK, |track| track.size / u64::from(track.track.chunks.max(1)));
    mean + SEAL_OVERHEAD as u64
}

fn haul_for(file: &OpenFile, position: u32, index: u32, rank: Rank) -> Haul {
    let most = block_bytes(file, position, index..index + 1);
    let is_exact = file.content_at(position).is_some_and(|track| track.times().is_none());
    Haul { rank, expected: if is_exact { most } else { usual_block(file, position) } as u32, most: most as u32 }
}

/// What the first of some chunks may cost. A player asks for a segment at a time, so in a recording
/// the plan is all that may be read and has not been.
pub(super) fn bill_for(file: &OpenFile, position: u32, chunks: Range<u32>) -> Bill<'static> {
    let most = Work::Serve(block_bytes(file, position, chunks.start..chunks.start + 1));
    let plan = if file.is_recording {
        let readable = file.scopes.all().iter().filter(|scope| file.content_at(scope.track).is_some());
        let all = readable
            .fold(1u64, |sum, scope| sum.saturating_add(block_bytes(file, scope.track, scope.start..scope.end)));
        Some(all - file.bytes_read.get() % all)
    } else {
        file.content_at(position).map(|_| block_bytes(file, position, chunks))
    };
    Bill { most, plan: plan.map(Work::Serve), once: None }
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
    /// The track's name.
    pub track: String,
    /// Whether the file is the reader's own, rather than someone else's.
    #[serde(rename = "isOwn")]
    pub is_own: bool,
    /// Whether its name is a path in a folder, and not the file's own.
    #[serde(skip)]
    pub is_in_folder: bool,
}

/// Where one segment is.
#[derive(Serialize)]
pub struct SegmentInfo {
    /// In time.
    pub seconds: (f64, f64),
    /// In its track.
    pub bytes: (u64, u64),
}

/// Gives a range of one track, a chunk at a time. It asks for more only when it is read from.
pub struct Reader {
    cloud: Rc<Cloud>,
    file: Rc<OpenFile>,
    selection: Selection,
    ordinal: usize,
    keys: TrackKeys,
    bytes: Range<u64>,
    /// The next chunk to be given, and where in the track it starts.
    next: (u32, u64),
    unrequested: Range<u32>,
    under_way: Ordered<'static, Result<Plaintext>>,
    window: usize,
    /// The chunk from which it is reading ahead, and the rank of those before.
    opening: (u32, Rank),
    needed_in: Option<Duration>,
}

impl Reader {
    /// What is being read.
    pub fn selection(&self) -> &Selection {
        &self.selection
    }

    /// Says how soon all of it is needed, as a player knows. Otherwise only its first chunk counts as urgent.
    #[must_use]
    pub fn needed_in(self, needed_in: Option<Duration>) -> Self {
        Self { needed_in, ..self }
    }

    /// The next verified bytes, or `None` at the end. After an error there is nothing more to trust.
    pub async fn next(&mut self) -> Result<Option<Plaintext>> {
        while self.under_way.pending() < self.window
            && let Some(index) = self.unrequested.next()
        {
            let chunk = self.request(index)?;
            self.under_way.push(chunk);
        }
        // Little more than the line takes, so that readers share it.
        let on_the_line = self.cloud.link.window() / usual_block(&self.file, self.position()) as usize;
        self.window = window_chunks(self.file.meta.chunk_size)
            .min(self.window + RAMP)
            .min(2 * on_the_line + RAMP + self.cloud.swarm.as_ref().map_or(0, |_| FROM_TABS));
        let Some(chunk) = self.under_way.next().await else { return Ok(None) };
        chunk.and_then(|chunk| self.cut(chunk)).map(Some).map_err(|error| {
            let ((index, start), track) = (self.next, self.file.content_track(self.ordinal));
            let end = track.size.min(start + u64::from(self.file.meta.chunk_size));
            let error =
                error.at(format_args!("bytes [{start}, {end}) of track \"{}\" (chunk {index})", track.track.name));
            if self.selection.is_in_folder { error.at(Quoted(&self.selection.name)) } else { error }
        })
    }

    fn request(&mut self, index: u32) -> Result<impl Future<Output = Result<Plaintext>> + use<>> {
        let (cloud, file, key) = (self.cloud.clone(), self.file.clone(), self.keys.chunk(index)?);
        let (position, end) = (self.position(), self.unrequested.end);
        let rank = if index < self.opening.0 { self.opening.1 } else { Rank::AHEAD };
        let needed_in =
            self.needed_in.or((index.saturating_add(RAMP as u32) == self.opening.0).then_some(Duration::ZERO));
        Ok(async move {
            let Some(swarm) = &cloud.swarm else {
                return cloud.read_chunk(&file, position, index..end, &key, rank).await;
            };
            let (chunk, haul) = (file.chunk_ref(position, index), haul_for(&file, position, index, rank));
            let found = match swarm.find(file.clone(), chunk, haul, needed_in).await {
                Some(found) => found,
                None => cloud.read_from_jet(&file, position, index..end, rank).await?,
            };
            let plaintext = cloud.open_block(&file, (position, index), &found, &key).await?;
            if found.way != Way::Local {
                swarm.keep(&found.block).await;
            }
            Ok(plaintext)
        })
    }

    fn position(&self) -> u32 {
        self.file.content_track(self.ordinal).position
    }

    /// The wanted part of the next chunk. Only the end of a segment may leave a chunk short.
    fn cut(&mut self, chunk: Plaintext) -> Result<Plaintext> {
        let ((index, start), track) = (self.next, self.file.content_track(self.ordinal));
        let end = start + chunk.size() as u64;
        let is_full = end == track.size.min(start + u64::from(self.file.meta.chunk_size));
        let is_last = self.under_way.pending() == 0 && self.unrequested.is_empty();
        let is_in_step = (end >= self.bytes.end) == is_last && (end > self.bytes.start.max(start) || track.size == 0);
        ensure!(
            (is_full || track.times().is_some()) && is_in_step,
            Corrupt,
            "its length does not fit the file's description"
        );
        self.next = (index + 1, end);
        let within = |offset: u64| (offset.clamp(start, end) - start) as usize;
        Ok(chunk.slice(within(self.bytes.start)..within(self.bytes.end)))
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
        self.check_readable(&file, track, None).await?;
        let (chunks, offset) = self.chunks_of(&file, track, &bytes).await?;
        self.check_readable(&file, track, Some(chunks.clone())).await?;

        let of_media = |media: &Media| Label { media_type: media.media_type.clone(), ..file.meta.label.clone() };
        let path = self.path_of(&file, track).await?;
        let is_in_folder = path.is_some();
        let label = path.or_else(|| track.meta.media.as_ref().map(of_media));
        let Label { name, media_type } = label.unwrap_or_else(|| file.meta.label.clone());
        Ok(Reader {
            cloud: self.clone(),
            selection: Selection {
                name,
                media_type,
                size: bytes.end - bytes.start,
                is_in_folder,
                is_own: file.issuer.grant().is_none(),
                track: track.track.name.clone(),
            },
            ordinal: track.ordinal,
            next: (chunks.start, offset),
            keys: file.issuer.track_keys(&file.manifest, track.position)?,
            bytes,
            opening: (
                chunks.start.saturating_add(RAMP as u32),
                Rank::opening(block_bytes(&file, track.position, chunks.clone())),
            ),
            needed_in: None,
            unrequested: chunks,
            under_way: Ordered::default(),
            window: RAMP,
            file: file.clone(),
        })
    }

    /// Whether a file has tracks that are cut into segments.
    pub async fn is_recording(&self, reference: &Reference) -> Result<bool> {
        Ok(self.open(reference).await?.is_recording)
    }

    /// The segment of a track that holds a time, or the nearest one.
    pub async fn locate(&self, reference: &Reference, track: &str, time: Micros) -> Result<SegmentInfo> {
        let file = self.open(reference).await?;
        let Range { start, end } = self.segment(&file, file.find_track(Some(track))?, At::Time(time)).await?;
        Ok(SegmentInfo { seconds: seconds(start.time..end.time), bytes: (start.byte, end.byte) })
    }

    /// What a decoder needs before any of a track's segments.
    pub async fn init_segment(&self, reference: &Reference, track: &str) -> Result<Plaintext> {
        let file = self.open(reference).await?;
        let position = file
            .manifest
            .position(&init_track(track))
            .ok_or_else(|| error!(NotFound, "the track has no init segment"))?;
        self.read_own_chunk(&file, position, 0).await
    }

    /// Refuses chunks, or with none a whole track, that the keys in hand do not open; and says what they do.
    pub(super) async fn check_readable(
        &self,
        file: &OpenFile,
        track: ContentTrack<'_>,
        chunks: Option<Range<u32>>,
    ) -> Result<()> {
        let allows = |chunks: Range<u32>| chunks.is_empty() || file.scopes.covers(Scope::new(track.position, chunks));
        if chunks.map_or(!file.scopes.of_track(track.position).is_empty(), allows) {
            return Ok(());
        }
        let others = file.content_tracks().filter(|other| other.position != track.position);
        let scopes = std::iter::once(track)
            .chain(others)
            .flat_map(|track| file.scopes.of_track(track.position).iter().map(move |scope| (track, scope)));
        let mut allowed = Vec::new();
        for (track, &Scope { start, end, .. }) in scopes.take(7) {
            let bytes = self.extent_of(file, track, start..end).await?.0;
            allowed.push(format!(
                "bytes [{}, {}) of track \"{}\" (chunks [{start}, {end}))",
                bytes.start, bytes.end, track.track.name
            ));
        }
        Err(error!(Denied, "that is outside the grant, which allows {}", summarize(allowed.into_iter())))
    }

    /// A chunk of one of the SDK's own tracks.
    pub(super) async fn read_own_chunk(&self, file: &OpenFile, position: u32, index: u32) -> Result<Plaintext> {
        self.read_chunk(
            file,
            position,
            index..index + 1,
            &file.issuer.track_keys(&file.manifest, position)?.chunk(index)?,
            Rank::default(),
        )
        .await
    }

    /// The first of the chunks that a call wants, from the Jet.
    pub(super) async fn read_chunk(
        &self,
        file: &OpenFile,
        position: u32,
        chunks: Range<u32>,
        key: &ChunkKey,
        rank: Rank,
    ) -> Result<Plaintext> {
        let place = (position, chunks.start);
        self.open_block(file, place, &self.read_from_jet(file, position, chunks, rank).await?, key).await
    }

    async fn read_from_jet(&self, file: &OpenFile, position: u32, chunks: Range<u32>, rank: Rank) -> Result<Found> {
        let (index, bill) = (chunks.start, bill_for(file, position, chunks));
        let (request, haul) = (Request::Read(file.chunk_ref(position, index)), haul_for(file, position, index, rank));
        match self.buy_for(file, request, bill, haul).await? {
            (Reply::Chunk(proof), block) => Ok(Found { proof, block, way: Way::Jet, cid: None }),
            _ => Err(unexpected()),
        }
    }

    /// Opens a block only once its CID is proved to be the one in the manifest.
    async fn open_block(
        &self,
        file: &OpenFile,
        (position, index): (u32, u32),
        found: &Found,
        key: &ChunkKey,
    ) -> Result<Plaintext> {
        let Found { proof, block, way, cid } = found;
        self.traffic[*way as usize].update(|bytes| bytes + block.len() as u64);
        file.bytes_read.update(|read| read + block.len() as u64);
        let fits = block.len() <= file.meta.chunk_size as usize + SEAL_OVERHEAD;
        ensure!(fits, Corrupt, "its block is larger than the file's chunk size allows");
        let track = file.manifest.track(position)?;
        let leaf = merkle::leaf(if let Some(cid) = cid { *cid } else { self.host.cipher.cid(block).await? });
        ensure!(
            merkle::verify(&track.index.root, track.chunks, index, leaf, proof),
            Corrupt,
            "the Jet sent a block that fails its Merkle proof, so it is faulty or dishonest"
        );
        key.open(&*self.host.cipher, block).await
    }
}
