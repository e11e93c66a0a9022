//! Streams that let content be sealed again, though it can be read only once.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
};

use async_trait::async_trait;

use crate::{
    Result,
    cloud::{
        reading::Reader,
        storing::{Chunker, Stream},
    },
    format::{DEFAULT_CHUNK_SIZE, roster::EpochId},
    host::Plaintext,
    keys::Keyring,
};

/// A stored file's bytes.
pub struct Rereading(RefCell<Option<Reader>>);

impl Rereading {
    pub fn of(reader: Reader) -> Rc<Self> {
        Rc::new(Self(RefCell::new(Some(reader))))
    }
}

#[async_trait(?Send)]
impl Stream for Rereading {
    async fn next(&self) -> Result<Option<Plaintext>> {
        let Some(mut reader) = self.0.take() else { return Ok(None) };
        let chunk = reader.next().await;
        self.0.replace(Some(reader));
        chunk
    }
}

/// A stream that seems to end when an epoch does, so that no more of it is sealed under that.
pub struct WithinEpoch {
    keyring: Rc<Keyring>,
    epoch: Cell<Option<EpochId>>,
    has_started: Cell<bool>,
    /// What has been read from `rest`, and has to be given again.
    earlier: RefCell<VecDeque<Rc<dyn Stream>>>,
    rest: Cell<Option<Chunker>>,
    is_cut: Cell<bool>,
}

impl WithinEpoch {
    pub fn new(keyring: Rc<Keyring>, content: Rc<dyn Stream>) -> Rc<Self> {
        let (epoch, has_started, earlier, is_cut) = Default::default();
        let rest = Cell::new(Some(Chunker::new(content, DEFAULT_CHUNK_SIZE as u32)));
        Rc::new(Self { keyring, epoch, has_started, earlier, rest, is_cut })
    }

    /// Lets it run under the current epoch.
    pub fn restart(&self) {
        self.is_cut.set(false);
        self.has_started.set(false);
        self.epoch.set(self.keyring.current().ok());
    }

    /// Whether it has been read from since.
    pub fn has_started(&self) -> bool {
        self.has_started.get()
    }

    /// Whether it has more than it gave.
    pub fn is_cut(&self) -> bool {
        self.is_cut.get()
    }

    /// Puts back all that it gave.
    pub fn rewind(&self, given: Rc<dyn Stream>) {
        self.earlier.borrow_mut().push_front(given);
    }

    async fn read(&self) -> Result<Option<Plaintext>> {
        while let Some(earlier) = self.first_of_earlier() {
            if let Some(piece) = earlier.next().await? {
                return Ok(Some(piece));
            }
            self.earlier.borrow_mut().pop_front();
        }
        let Some(mut rest) = self.rest.take() else { return Ok(None) };
        let chunk = rest.next().await;
        self.rest.set(Some(rest));
        chunk
    }

    fn first_of_earlier(&self) -> Option<Rc<dyn Stream>> {
        self.earlier.borrow().front().cloned()
    }
}

#[async_trait(?Send)]
impl Stream for WithinEpoch {
    async fn next(&self) -> Result<Option<Plaintext>> {
        self.has_started.set(true);
        match self.read().await? {
            Some(piece) if self.epoch.get().is_none_or(|epoch| !self.keyring.is_current(&epoch)) => {
                self.rewind(Rc::new(Cell::new(Some(piece))));
                self.is_cut.set(true);
                Ok(None)
            }
            piece => Ok(piece),
        }
    }
}
