//! Where a track's bytes come from, and how they are cut into chunks.

use std::rc::Rc;

use futures_util::{
    StreamExt,
    stream::{self, LocalBoxStream},
};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{Rereadable, Segmented, Stream};
use crate::{
    Result,
    error::error,
    host::Plaintext,
    protocol::{MAX_IN_FLIGHT, WINDOW_BYTES},
};

/// Even an empty chunk takes this much of the window, which so bounds their number too.
const SMALLEST_SHARE: usize = WINDOW_BYTES / MAX_IN_FLIGHT / 4;
/// A browser reads some MiB ahead in each file that is open, so only this many large ones are at once.
const OPEN_FILES: usize = 8;
const LARGE_FILE: u64 = 1 << 20;

/// One track's content.
#[derive(Clone)]
pub enum Source {
    /// It can be hashed first, so storing it again finds the same blocks.
    Rereadable(Rc<dyn Rereadable>),
    /// It gets a random salt.
    Stream(Rc<dyn Stream>),
    /// It can be hashed first too, but its size is not known before.
    Segmented(Rc<Segmented>),
    /// Chunks that are cut already.
    Chunks(Rc<[Plaintext]>),
}

/// What all of a Cloud's stores together may have in memory.
pub struct Window {
    bytes: Semaphore,
    files: Semaphore,
}

impl Default for Window {
    fn default() -> Self {
        Self { bytes: Semaphore::new(WINDOW_BYTES), files: Semaphore::new(OPEN_FILES) }
    }
}

impl Window {
    async fn share(&self, length: usize) -> Result<SemaphorePermit<'_>> {
        acquire(&self.bytes, length.max(SMALLEST_SHARE)).await
    }

    async fn hold(&self, chunk: Plaintext) -> Result<HeldChunk<'_>> {
        Ok(HeldChunk { _share: self.share(chunk.size()).await?, chunk })
    }
}

async fn acquire(semaphore: &Semaphore, permits: usize) -> Result<SemaphorePermit<'_>> {
    semaphore.acquire_many(permits as u32).await.map_err(|_| error!(Aborted, "the Cloud is closed"))
}

/// A chunk in memory, with its share of the window.
pub struct HeldChunk<'a> {
    pub chunk: Plaintext,
    _share: SemaphorePermit<'a>,
}

impl Source {
    /// Its length, if that is known before it is read.
    pub(super) fn size(&self) -> Option<u64> {
        match self {
            Self::Rereadable(content) => Some(content.size()),
            Self::Stream(_) | Self::Segmented(_) | Self::Chunks(_) => None,
        }
    }

    /// The chunks in order, each once the window has room for it.
    pub(super) fn chunks<'a>(
        &'a self,
        chunk_size: u32,
        window: &'a Window,
    ) -> LocalBoxStream<'a, Result<HeldChunk<'a>>> {
        match self {
            Self::Rereadable(content) => {
                let pass = Pass { content: &**content, window, chunk_size, unread: Some(content.size()), open: None };
                stream::try_unfold(pass, async |mut pass| Ok(pass.next().await?.map(|held| (held, pass)))).boxed_local()
            }
            // A stream may stall, so it takes its share only once it has a chunk.
            Self::Stream(content) => {
                let next = move |mut cutter: Cutter| async move {
                    let Some(chunk) = cutter.next().await? else { return Ok(None) };
                    Ok(Some((window.hold(chunk).await?, cutter)))
                };
                stream::try_unfold(Cutter::new(content.clone(), chunk_size), next).boxed_local()
            }
            Self::Segmented(content) => {
                let next = move |reading: Box<dyn Stream>| async move {
                    let Some(chunk) = reading.next().await? else { return Ok(None) };
                    Ok(Some((window.hold(chunk).await?, reading)))
                };
                // Opened at the first read, so that the tracks of a first pass take turns.
                let open =
                    async move { stream::try_unfold(Box::new(content.chunks(chunk_size)) as Box<dyn Stream>, next) };
                stream::once(open).flatten().boxed_local()
            }
            Self::Chunks(chunks) => stream::iter(chunks.iter().cloned()).then(|chunk| window.hold(chunk)).boxed_local(),
        }
    }
}

/// One reading of content of known size. Nothing is opened or read before there is room for it.
struct Pass<'a> {
    content: &'a dyn Rereadable,
    window: &'a Window,
    chunk_size: u32,
    /// `None` after the last chunk.
    unread: Option<u64>,
    open: Option<(Cutter, SemaphorePermit<'a>)>,
}

impl<'a> Pass<'a> {
    async fn next(&mut self) -> Result<Option<HeldChunk<'a>>> {
        let Some(unread) = self.unread else { return Ok(None) };
        let (cutter, _) = match &mut self.open {
            Some(open) => open,
            closed => {
                let turn = acquire(&self.window.files, usize::from(unread > LARGE_FILE)).await?;
                closed.insert((Cutter::new(self.content.open(self.chunk_size), self.chunk_size), turn))
            }
        };
        let length = unread.min(self.chunk_size.into());
        let _share = self.window.share(length as usize).await?;
        let chunk = cutter.next().await?.filter(|chunk| chunk.size() as u64 == length);
        let chunk = chunk.ok_or_else(changed)?;
        self.unread = Some(unread - length).filter(|&unread| unread > 0);
        Ok(Some(HeldChunk { chunk, _share }))
    }
}

/// The error for content that is not what it was a moment ago.
pub fn changed() -> crate::Error {
    error!(Invalid, "the data changed while it was being stored: store it again")
}

/// Turns pieces of any length into chunks.
struct Cutter {
    content: Rc<dyn Stream>,
    chunk_size: usize,
    rest: Option<Plaintext>,
    started: bool,
    ended: bool,
}

impl Cutter {
    /// Pieces are joined early once there are this many, so that tiny ones cannot pile up.
    const MAX_PARTS: usize = 1024;

    fn new(content: Rc<dyn Stream>, chunk_size: u32) -> Self {
        Self { content, chunk_size: chunk_size as usize, rest: None, started: false, ended: false }
    }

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
