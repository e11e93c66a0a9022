//! Getting one chunk: its block from the Jet or from a tab, checked against the manifest, and then decrypted.

use std::{cell::Cell, ops::Range, rc::Rc, time::Duration};

use futures_util::FutureExt;

use crate::{
    Result,
    cloud::{
        connection::{Priority, RoutedRequest, Transfer, Transport, unexpected},
        direct::{DirectReader, FetchedBlock, Via},
        file::OpenFile,
        paying::{Bill, Payments},
    },
    error::ensure,
    format::{SEAL_OVERHEAD, merkle},
    host::{Cipher, Plaintext, extra},
    keys::ChunkKey,
    protocol::{
        MAX_IN_FLIGHT, WINDOW_BYTES,
        cloud::{Reply, Request},
        payment::Work,
    },
};

/// With other tabs to read from, a reader is this many chunks further ahead than its line to the Jet calls for.
const FROM_TABS: usize = 4;
/// About the size of a path, an init segment or a page of a time index.
const OWN_CHUNK: u64 = 1024;

/// How many chunks of this size one transfer keeps under way.
pub fn window_chunks(chunk_size: u32) -> usize {
    (WINDOW_BYTES / chunk_size as usize).min(MAX_IN_FLIGHT / 2)
}

/// The most that some chunks' blocks can add up to. It is exact for a track that has no time index.
pub fn block_bytes(file: &OpenFile, position: u32, chunks: Range<u32>) -> u64 {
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

fn transfer_for(file: &OpenFile, position: u32, index: u32, priority: Priority) -> Transfer {
    let most = block_bytes(file, position, index..index + 1);
    let is_exact = file.content_at(position).is_some_and(|track| track.times().is_none());
    Transfer { priority, expected: if is_exact { most } else { usual_block(file, position) } as u32, most: most as u32 }
}

/// What the first of some chunks may cost. A player asks for a segment at a time, so in a recording
/// the plan is all that may be read and has not been.
pub fn bill_for(file: &OpenFile, position: u32, chunks: Range<u32>) -> Bill<'static> {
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

pub struct ChunkFetcher {
    cipher: Rc<dyn Cipher>,
    transport: Rc<Transport>,
    payments: Rc<Payments>,
    direct: Option<Rc<DirectReader>>,
    traffic: [Cell<u64>; 3],
}

impl ChunkFetcher {
    pub fn new(
        cipher: Rc<dyn Cipher>,
        transport: Rc<Transport>,
        payments: Rc<Payments>,
        direct: Option<Rc<DirectReader>>,
    ) -> Rc<Self> {
        Rc::new(Self { cipher, transport, payments, direct, traffic: Default::default() })
    }

    /// The bytes of blocks that have come by each [`Via`].
    pub fn traffic(&self) -> [u64; 3] {
        self.traffic.each_ref().map(Cell::get)
    }

    /// How many of a track's chunks are worth having under way: little more than the network takes, so that readers share it.
    pub fn read_ahead(&self, file: &OpenFile, position: u32) -> usize {
        2 * (self.transport.window() / usual_block(file, position) as usize)
            + self.direct.as_ref().map_or(0, |_| FROM_TABS)
    }

    /// A chunk of one of the SDK's own tracks.
    pub async fn read_own_chunk(&self, file: &OpenFile, position: u32, index: u32) -> Result<Plaintext> {
        self.read_chunk(
            file,
            position,
            index..index + 1,
            &file.issuer.track_keys(&file.manifest, position)?.chunk(index)?,
            Priority::default(),
        )
        .await
    }

    /// The first of the chunks that a call wants, from the Jet.
    pub async fn read_chunk(
        &self,
        file: &OpenFile,
        position: u32,
        chunks: Range<u32>,
        key: &ChunkKey,
        priority: Priority,
    ) -> Result<Plaintext> {
        let found = self.read_from_jet(file, position, chunks.clone(), priority).await?;
        self.open_block(file, position, chunks.start, &found, key).await
    }

    /// The same, from the page's own Drop or another tab if one has it in time.
    pub async fn read_nearest(
        &self,
        file: &Rc<OpenFile>,
        position: u32,
        chunks: Range<u32>,
        key: &ChunkKey,
        priority: Priority,
        needed_in: Option<Duration>,
    ) -> Result<Plaintext> {
        let Some(direct) = extra(&self.direct) else {
            return self.read_chunk(file, position, chunks, key, priority).await;
        };
        let index = chunks.start;
        let (chunk, transfer) = (file.chunk_ref(position, index), transfer_for(file, position, index, priority));
        let finding = direct.find(file.clone(), chunk, transfer, needed_in).boxed_local();
        let found = match finding.await {
            Some(found) => found,
            None => self.read_from_jet(file, position, chunks, priority).await?,
        };
        let plaintext = self.open_block(file, position, index, &found, key).await?;
        if found.via != Via::Local {
            direct.keep(&found.block).boxed_local().await;
        }
        Ok(plaintext)
    }

    async fn read_from_jet(
        &self,
        file: &OpenFile,
        position: u32,
        chunks: Range<u32>,
        priority: Priority,
    ) -> Result<FetchedBlock> {
        let (index, bill) = (chunks.start, bill_for(file, position, chunks));
        let (request, transfer) =
            (Request::Read(file.chunk_ref(position, index)), transfer_for(file, position, index, priority));
        match self.payments.buy(&RoutedRequest { transfer, ..file.request(request) }, bill).await? {
            (Reply::Chunk(proof), block) => Ok(FetchedBlock { proof, block, via: Via::Jet, cid: None }),
            _ => Err(unexpected()),
        }
    }

    /// Opens a block only once its CID is proved to be the one in the manifest.
    async fn open_block(
        &self,
        file: &OpenFile,
        position: u32,
        index: u32,
        found: &FetchedBlock,
        key: &ChunkKey,
    ) -> Result<Plaintext> {
        let FetchedBlock { proof, block, via, cid } = found;
        self.traffic[*via as usize].update(|bytes| bytes + block.len() as u64);
        file.bytes_read.update(|read| read + block.len() as u64);
        let fits = block.len() <= file.meta.chunk_size as usize + SEAL_OVERHEAD;
        ensure!(fits, Corrupt, "its block is larger than the file's chunk size allows");
        let track = file.manifest.track(position)?;
        let leaf = merkle::leaf(if let Some(cid) = cid { *cid } else { self.cipher.cid(block).await? });
        ensure!(
            merkle::verify(&track.index.root, track.chunks, index, leaf, proof),
            Corrupt,
            "the Jet sent a block that fails its Merkle proof, so it is faulty or dishonest"
        );
        key.open(&*self.cipher, block).await
    }
}
