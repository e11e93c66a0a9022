//! Where a track's bytes come from, and how they are cut into chunks.

use std::{ops::Range, rc::Rc};

use async_trait::async_trait;
use futures_util::{
    FutureExt, StreamExt,
    future::LocalBoxFuture,
    stream::{self, LocalBoxStream},
};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::meta::{bytes_of, chunk_count};
use crate::{
    Result,
    error::{ensure, error},
    host::Plaintext,
    protocol::{MAX_IN_FLIGHT, WINDOW_BYTES},
};

/// Even an empty chunk takes this much of the window, which so bounds their number too.
const SMALLEST_SHARE: usize = WINDOW_BYTES / MAX_IN_FLIGHT / 4;

/// Content of known size that can be read more than once.
#[async_trait(?Send)]
pub trait Rereadable {
    /// Its length in bytes.
    fn size(&self) -> u64;

    /// A copy of a range that nothing else can change.
    async fn read(&self, range: Range<u64>) -> Result<Plaintext>;
}

/// Content that can be read only once.
#[async_trait(?Send)]
pub trait Stream {
    /// The next bytes, of any length, that nothing else can change; `None` at the end.
    async fn next(&self) -> Result<Option<Plaintext>>;
}

#[async_trait(?Send)]
impl Rereadable for Plaintext {
    fn size(&self) -> u64 {
        Plaintext::size(self) as u64
    }

    async fn read(&self, range: Range<u64>) -> Result<Plaintext> {
        Ok(self.slice(range.start as usize..range.end as usize))
    }
}

/// One track's content.
#[derive(Clone)]
pub enum Source {
    /// It can be hashed first, so storing it again finds the same blocks.
    Rereadable(Rc<dyn Rereadable>),
    /// It gets a random salt.
    Stream(Rc<dyn Stream>),
    /// Chunks that are cut already.
    Chunks(Rc<[Plaintext]>),
}

/// A chunk in memory, with its share of the Cloud's window.
pub struct HeldChunk<'a> {
    pub chunk: Plaintext,
    _share: SemaphorePermit<'a>,
}

/// A chunk that may still have to be read. Several can be awaited at once.
pub type PendingChunk<'a> = LocalBoxFuture<'a, Result<HeldChunk<'a>>>;

impl Source {
    /// Its length, if that is known before it is read.
    pub(super) fn size(&self) -> Option<u64> {
        match self {
            Self::Rereadable(content) => Some(content.size()),
            Self::Stream(_) | Self::Chunks(_) => None,
        }
    }

    /// The chunks in order. None is read before the window has room for it, but for one of a stream.
    pub(super) fn chunks<'a>(
        &'a self,
        chunk_size: u32,
        window: &'a Semaphore,
    ) -> Result<LocalBoxStream<'a, Result<PendingChunk<'a>>>> {
        let hold = move |chunk: Plaintext| async move {
            let held = HeldChunk { _share: share(window, chunk.size()).await?, chunk };
            Ok(std::future::ready(Ok(held)).boxed_local())
        };
        Ok(match self {
            Self::Rereadable(content) => {
                let ranges = (0..chunk_count(content.size(), chunk_size)?)
                    .map(move |i| bytes_of(i..i + 1, chunk_size, content.size()));
                stream::iter(ranges.map(move |range| Ok(read_range(&**content, range, window).boxed_local())))
                    .boxed_local()
            }
            Self::Stream(content) => {
                let cutter = Cutter {
                    content: &**content,
                    chunk_size: chunk_size as usize,
                    rest: None,
                    started: false,
                    ended: false,
                };
                let next = async move |mut cutter: Cutter<'a>| match cutter.next().await? {
                    Some(chunk) => Ok(Some((hold(chunk).await?, cutter))),
                    None => Ok(None),
                };
                stream::try_unfold(cutter, move |cutter| async move { next(cutter).await }).boxed_local()
            }
            Self::Chunks(chunks) => stream::iter(chunks.iter().cloned()).then(hold).boxed_local(),
        })
    }
}

async fn share(window: &Semaphore, length: usize) -> Result<SemaphorePermit<'_>> {
    window.acquire_many(length.max(SMALLEST_SHARE) as u32).await.map_err(|_| error!(Aborted, "the Cloud is closed"))
}

async fn read_range<'a>(content: &dyn Rereadable, range: Range<u64>, window: &'a Semaphore) -> Result<HeldChunk<'a>> {
    let length = (range.end - range.start) as usize;
    let _share = share(window, length).await?;
    let chunk = content.read(range).await?;
    ensure!(chunk.size() == length, Invalid, "the data changed while it was being stored: store it again");
    Ok(HeldChunk { chunk, _share })
}

/// Turns pieces of any length into chunks.
struct Cutter<'a> {
    content: &'a dyn Stream,
    chunk_size: usize,
    rest: Option<Plaintext>,
    started: bool,
    ended: bool,
}

impl Cutter<'_> {
    /// Pieces are joined early once there are this many, so that tiny ones cannot pile up.
    const MAX_PARTS: usize = 1024;

    async fn next(&mut self) -> Result<Option<Plaintext>> {
        let (mut parts, mut missing) = (Vec::new(), self.chunk_size);
        while missing > 0
            && let Some(piece) = self.piece().await?
        {
            let taken = missing.min(piece.size());
            self.rest = (taken < piece.size()).then(|| piece.slice(taken..piece.size()));
            parts.push(piece.slice(0..taken));
            missing -= taken;
            if parts.len() == Self::MAX_PARTS {
                parts = vec![Plaintext::join(&parts)];
            }
        }
        // An empty track has one empty chunk, and no other track has any.
        if std::mem::replace(&mut self.started, true) && missing == self.chunk_size {
            return Ok(None);
        }
        Ok(if parts.len() == 1 { parts.pop() } else { Some(Plaintext::join(&parts)) })
    }

    async fn piece(&mut self) -> Result<Option<Plaintext>> {
        if self.rest.is_some() || self.ended {
            return Ok(self.rest.take());
        }
        let piece = self.content.next().await?;
        self.ended = piece.is_none();
        Ok(piece)
    }
}
