//! Following a drive's pointer at the Jet, and swapping it.

use std::{
    cell::{Cell, RefCell},
    rc::{Rc, Weak},
};

use bytes::Bytes;

use super::page::{State, TreePage};
use crate::{
    Code, Error, Result,
    cloud::{
        connection::{Credentials, Transport},
        paying::Payments,
    },
    error::{ensure, error},
    format::{
        UnixMillis,
        codec::Stored,
        pointer::{DriveId, Heads, Pointer, Stamp},
    },
    host::{Cipher, Plaintext, SingleFlight, composed},
    keys::ChunkKey,
    protocol::{
        cloud::Request,
        drive::{Swap, Verb},
    },
};

const MAX_NAME_LEN: usize = 255;

/// A drive at one moment, as its first head has it.
pub struct View {
    pub heads: Heads,
    pub state: State,
    pub top: Rc<TreePage>,
}

impl View {
    fn new(heads: Heads, state: State) -> Rc<Self> {
        Rc::new(Self { heads, top: Rc::new(state.top.clone()), state })
    }

    pub fn sequence(&self) -> u64 {
        self.heads.0.first().map_or(0, |first| first.sequence)
    }
}

/// A turn at the Jet, which ends when all on this device have let go of it.
pub struct Turn {
    transport: Rc<Transport>,
    drive: DriveId,
    is_spent: Cell<bool>,
}

impl Drop for Turn {
    fn drop(&mut self) {
        if !self.is_spent.get() {
            self.transport.notify(Request::Drive(self.drive, Verb::Yield));
        }
    }
}

pub struct HeadTracker {
    cipher: Rc<dyn Cipher>,
    credentials: Rc<Credentials>,
    transport: Rc<Transport>,
    payments: Rc<Payments>,
    id: DriveId,
    key: ChunkKey,
    latest: RefCell<Rc<View>>,
    turn: RefCell<Weak<Turn>>,
    queueing: SingleFlight<(), Result<Rc<Turn>>>,
}

impl HeadTracker {
    pub fn new(
        cipher: Rc<dyn Cipher>,
        credentials: Rc<Credentials>,
        transport: Rc<Transport>,
        payments: Rc<Payments>,
        name: &str,
    ) -> Result<Self> {
        ensure!(
            (1..=MAX_NAME_LEN).contains(&name.len()),
            Invalid,
            "a drive's name has 1 to {MAX_NAME_LEN} bytes, not {}",
            name.len()
        );
        let (id, key) = credentials.owner()?.root.drive(&composed(name));
        let latest = RefCell::new(View::new(Heads::default(), State::default()));
        Ok(Self {
            cipher,
            credentials,
            transport,
            payments,
            id,
            key,
            latest,
            turn: RefCell::default(),
            queueing: SingleFlight::default(),
        })
    }

    /// The Jet's time of day.
    pub fn now(&self) -> UnixMillis {
        self.transport.now()
    }

    /// What it saw last.
    pub fn latest(&self) -> Rc<View> {
        self.latest.borrow().clone()
    }

    /// The drive as it is now, or with [`Verb::Watch`] once it has changed.
    pub async fn ask(&self, verb: Verb) -> Result<Rc<View>> {
        let seen = self.latest();
        let known = Bytes::copy_from_slice(&seen.heads.digest());
        match self.transport.call(Request::Drive(self.id, verb), known).await {
            Ok((_, heads)) if heads.is_empty() => Ok(self.latest()),
            Ok((_, heads)) => self.adopt(&heads, &seen).await,
            Err(error) if error.code == Code::Unsupported => {
                Err(error!(Unsupported, "this Jet has no drives: it needs an upgrade"))
            }
            Err(error) => Err(error),
        }
    }

    /// Waits for a turn, in which no well-behaved writer swaps, and gives the drive as it is then.
    pub async fn take_turn(&self) -> Result<(Rc<Turn>, Rc<View>)> {
        let held = self.turn.borrow().upgrade();
        if let Some(turn) = held {
            return Ok((turn, self.ask(Verb::Look).await?));
        }
        let queue = async {
            let turn = Rc::new(Turn { transport: self.transport.clone(), drive: self.id, is_spent: false.into() });
            self.ask(Verb::Turn).await?;
            self.turn.replace(Rc::downgrade(&turn));
            Ok(turn)
        };
        let is_first = Cell::new(false);
        let turn = self
            .queueing
            .join((), async {
                is_first.set(true);
                queue.await
            })
            .await?;
        // One that joined late may have been called after the Jet answered.
        Ok((turn, if is_first.get() { self.latest() } else { self.ask(Verb::Look).await? }))
    }

    /// The pointer that comes after `parents`.
    pub async fn sign(&self, parents: &[Pointer], stamp: Stamp, state: &State) -> Result<Pointer> {
        let sealed = self.key.seal(&*self.cipher, &Plaintext::copy_of(&state.to_bytes())).await?;
        Pointer::sign(&self.credentials.owner()?.account, self.id, parents, stamp, sealed.into())
    }

    /// Proposes a change, and gives the drive as it is after that, whether or not it was taken.
    pub async fn swap(&self, swap: Swap, state: State) -> Result<Rc<View>> {
        let seen = self.latest();
        self.turn.take().upgrade().inspect(|turn| turn.is_spent.set(true));
        let (_, heads) =
            self.payments.buy_here(Request::Drive(self.id, Verb::Swap), swap.to_bytes().into(), swap.work()).await?;
        if heads.is_empty() {
            return Ok(self.advance(View::new(Heads::default().with(&swap.pointer).unwrap_or_default(), state)));
        }
        self.adopt(&heads, &seen).await
    }

    pub async fn open(&self, pointer: &Pointer) -> Result<State> {
        let opened = self.key.open(&*self.cipher, &pointer.sealed).await.map_err(|error| error.at("the drive"))?;
        State::from_bytes(&opened.to_vec()).map_err(Error::from_peer)
    }

    /// Takes an answer to a request that was sent when `seen` was the latest.
    async fn adopt(&self, heads: &[u8], seen: &View) -> Result<Rc<View>> {
        let heads = Heads::from_bytes(heads).map_err(Error::from_peer)?;
        let account = self.credentials.owner()?.account.public_key();
        heads.0.iter().try_for_each(|head| head.verify(account, self.id)).map_err(Error::from_peer)?;
        if seen
            .heads
            .0
            .first()
            .is_some_and(|seen| !heads.0.iter().any(|head| head.includes(seen) || head.outlives(seen)))
        {
            return Err(error!(
                Corrupt,
                "the Jet shows an older drive than this Cloud has seen: if it was just restored, try again once its Drops are back"
            ));
        }
        let Some(first) = heads.0.first() else { return Ok(self.latest()) };
        let state = self.open(first).await?;
        Ok(self.advance(View::new(heads, state)))
    }

    /// Answers can overtake each other.
    fn advance(&self, view: Rc<View>) -> Rc<View> {
        if view.sequence() >= self.latest().sequence() {
            self.latest.replace(view);
        }
        self.latest()
    }
}
