//! How a store reads what it is given.

use std::{cell::Cell, rc::Rc};

use async_trait::async_trait;

use crate::{Result, host::Plaintext};

/// Content that can be read more than once.
pub trait Rereadable {
    /// The length that it claims. More is stored too, since Node 20 gives a file's size modulo 2^32. Less is refused.
    fn size(&self) -> u64;

    /// Whether what it gives are views of one copy, and so take no more memory.
    fn is_in_memory(&self) -> bool {
        false
    }

    /// Starts to read it. Pieces of `chunk_size` need no further copy.
    fn open(&self, chunk_size: u32) -> Rc<dyn Stream>;
}

/// Content that is read from its start to its end.
#[async_trait(?Send)]
pub trait Stream {
    /// The next bytes, of any length, that nothing else can change; `None` at the end.
    async fn next(&self) -> Result<Option<Plaintext>>;

    /// Takes back a chunk that nothing uses any more, so that its memory can hold a later one.
    fn reuse(&self, _chunk: &Plaintext) {}
}

impl Rereadable for Plaintext {
    fn size(&self) -> u64 {
        Plaintext::size(self) as u64
    }

    fn is_in_memory(&self) -> bool {
        true
    }

    fn open(&self, _: u32) -> Rc<dyn Stream> {
        Rc::new(Cell::new(Some(self.clone())))
    }
}

#[async_trait(?Send)]
impl Stream for Cell<Option<Plaintext>> {
    async fn next(&self) -> Result<Option<Plaintext>> {
        Ok(self.take())
    }
}
