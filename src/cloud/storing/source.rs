//! Where a track's bytes come from, and how they are cut into chunks.

use std::rc::{Rc, Weak};

use futures_util::{
    StreamExt,
    stream::{self, LocalBoxStream},
};

use super::{
    budget::{Permit, StoreBudget},
    content::{Rereadable, Stream},
    segments::Segmented,
};
use crate::{
    Result,
    error::error,
    host::{Cipher, Plaintext},
    keys::Hashed,
};

const LARGE_FILE: u64 = 1 << 20;
/// Up to this size, content costs less to keep than to read and hash again.
const TINY: u64 = 8 << 10;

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
    /// What a first pass has kept.
    Hashed(Rc<[Hashed]>),
}

/// A chunk in memory, with its share of the window. Its bytes outlive this only if their source is worth keeping.
pub struct BufferedChunk {
    chunk: Plaintext,
    hashed: Option<Hashed>,
    lender: Option<Weak<dyn Stream>>,
    _permit: Permit,
}

impl BufferedChunk {
    pub async fn hashed(&self, cipher: &dyn Cipher) -> Result<Hashed> {
        match &self.hashed {
            Some(hashed) => Ok(hashed.clone()),
            None => Hashed::of(&self.chunk, cipher).await,
        }
    }
}

impl Drop for BufferedChunk {
    fn drop(&mut self) {
        self.lender.as_ref().and_then(Weak::upgrade).inspect(|lender| lender.reuse(&self.chunk));
    }
}

pub(super) async fn buffer(chunk: Plaintext, budget: StoreBudget<'_>) -> BufferedChunk {
    BufferedChunk { _permit: budget.bytes(chunk.size()).await, chunk, hashed: None, lender: None }
}

impl Source {
    /// The length that it claims before it is read, which is the least that it has.
    pub(crate) fn size(&self) -> Option<u64> {
        match self {
            Self::Rereadable(content) => Some(content.size()),
            Self::Stream(_) | Self::Segmented(_) | Self::Chunks(_) | Self::Hashed(_) => None,
        }
    }

    /// All of it, if it can be read again and has no more than it claims. That must be little.
    pub(crate) async fn read_if_exact(&self) -> Result<Option<Vec<u8>>> {
        let Self::Rereadable(content) = self else { return Ok(None) };
        let (size, mut bytes) = (content.size() as usize, Vec::new());
        let pieces = content.open(size as u32 + 1);
        while !(content.is_in_memory() && bytes.len() == size)
            && let Some(piece) = pieces.next().await?
        {
            if bytes.len() + piece.size() > size {
                return Ok(None);
            }
            bytes.extend(piece.to_vec());
        }
        if bytes.len() < size {
            return Err(changed().at(format_args!("it ends after {} of its {size} bytes", bytes.len())));
        }
        Ok(Some(bytes))
    }

    /// Whether its chunks are kept from the first pass for the second, as far as it has the size that it claims.
    pub(super) fn is_worth_keeping(&self) -> bool {
        matches!(self, Self::Rereadable(content) if content.is_in_memory() || content.size() <= TINY)
    }

    /// The chunks in order, each once the window has room for it.
    pub(super) fn chunks<'a>(
        &'a self,
        chunk_size: u32,
        budget: StoreBudget<'a>,
    ) -> LocalBoxStream<'a, Result<BufferedChunk>> {
        match self {
            Self::Rereadable(content) => {
                let pass = ReadPass {
                    content: &**content,
                    budget,
                    chunk_size,
                    is_lent: !self.is_worth_keeping(),
                    read: 0,
                    open: None,
                };
                stream::try_unfold(pass, async |mut pass| Ok(pass.next().await?.map(|buffered| (buffered, pass))))
                    .boxed_local()
            }
            // A stream may stall, so it takes its share only once it has a chunk.
            Self::Stream(content) => {
                let next = move |mut chunker: Chunker| async move {
                    let Some(chunk) = chunker.next().await? else { return Ok(None) };
                    Ok(Some((buffer(chunk, budget).await, chunker)))
                };
                stream::try_unfold(Chunker::new(content.clone(), chunk_size), next).boxed_local()
            }
            Self::Segmented(content) => {
                let next = move |reading: Box<dyn Stream>| async move {
                    let Some(chunk) = reading.next().await? else { return Ok(None) };
                    Ok(Some((buffer(chunk, budget).await, reading)))
                };
                // Opened at the first read, so that the tracks of a first pass take turns.
                let open =
                    async move { stream::try_unfold(Box::new(content.chunks(chunk_size)) as Box<dyn Stream>, next) };
                stream::once(open).flatten().boxed_local()
            }
            Self::Chunks(chunks) => {
                stream::iter(chunks.iter().cloned()).then(move |chunk| buffer(chunk, budget)).map(Ok).boxed_local()
            }
            Self::Hashed(chunks) => {
                let next = move |hashed: Hashed| async move {
                    let mut buffered = buffer(hashed.chunk().clone(), budget).await;
                    buffered.hashed = Some(hashed);
                    Ok(buffered)
                };
                stream::iter(chunks.iter().cloned()).then(next).boxed_local()
            }
        }
    }
}

/// One reading of content, to its real end. Nothing is opened or read before there is room for it.
struct ReadPass<'a> {
    content: &'a dyn Rereadable,
    budget: StoreBudget<'a>,
    chunk_size: u32,
    /// Whether each chunk goes back to the content afterwards.
    is_lent: bool,
    read: u64,
    open: Option<(Chunker, Permit)>,
}

impl<'a> ReadPass<'a> {
    async fn next(&mut self) -> Result<Option<BufferedChunk>> {
        let (size, is_first) = (self.content.size(), self.open.is_none());
        let (chunker, _) = match &mut self.open {
            Some(open) => open,
            closed => {
                let turn = if size > LARGE_FILE { self.budget.file().await } else { Permit::default() };
                closed.insert((Chunker::new(self.content.open(self.chunk_size), self.chunk_size), turn))
            }
        };
        let due = size.saturating_sub(self.read).min(self.chunk_size.into()) as usize;
        // What follows the last chunk is nearly always the end, which needs no room.
        let permit = if due > 0 || is_first { Some(self.budget.bytes(due).await) } else { None };
        let chunk = chunker.next().await?;
        let length = chunk.as_ref().map_or(0, Plaintext::size);
        self.read += length as u64;
        if length < due {
            return Err(changed().at(format_args!("it ends after {} of its {size} bytes", self.read)));
        }
        let Some(chunk) = chunk else { return Ok(None) };
        let _permit = match permit {
            Some(permit) => permit,
            None => self.budget.bytes(length).await,
        };
        let lender = self.is_lent.then(|| Rc::downgrade(&chunker.content));
        Ok(Some(BufferedChunk { chunk, hashed: None, lender, _permit }))
    }
}

/// The error for content that is not what it was a moment ago.
pub fn changed() -> crate::Error {
    error!(Invalid, "the data changed while it was being stored: store it again")
}

/// Turns pieces of any length into chunks.
pub struct Chunker {
    content: Rc<dyn Stream>,
    chunk_size: usize,
    rest: Option<Plaintext>,
    started: bool,
    ended: bool,
}

impl Chunker {
    /// Pieces are joined early once there are this many, so that tiny ones cannot pile up.
    const MAX_PARTS: usize = 1024;

    pub fn new(content: Rc<dyn Stream>, chunk_size: u32) -> Self {
        Self { content, chunk_size: chunk_size as usize, rest: None, started: false, ended: false }
    }

    pub async fn next(&mut self) -> Result<Option<Plaintext>> {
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
