//! A reader's channels to other tabs: making them, sharing blocks out among them, and giving up on them.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::sync::{Notify, oneshot};

use crate::{
    cloud::connection::Connection,
    host::{Clock, DirectHost, DirectOp, within},
    protocol::{
        cloud::Request,
        direct::{self, Holder},
    },
};

const MAX_CHANNELS: usize = 6;
const BLOCKS_ON_A_CHANNEL: usize = 4;
/// Blocks wait so long for a channel to open, and only while none has failed to.
const WORTH_WAITING: Duration = Duration::from_secs(3);
const LONGEST_CONNECT: Duration = Duration::from_secs(10);
/// After so many channels in a row that gave nothing, it is this end that cannot connect.
const MOST_FAILURES: u32 = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Opening,
    /// Still opening, but nothing waits for it.
    Late,
    Open,
    Banned,
}

struct Awaited {
    ticket: u32,
    size: usize,
    bytes: Vec<u8>,
    whole: oneshot::Sender<Bytes>,
}

pub struct Channel {
    pub holder: Holder,
    number: u32,
    state: Cell<State>,
    awaited: RefCell<Vec<Awaited>>,
}

/// What outlasts a connection to the Jet.
#[derive(Default)]
pub struct ChannelHistory {
    last_number: Cell<u32>,
    failures: Cell<u32>,
}

impl ChannelHistory {
    pub fn has_given_up(&self) -> bool {
        self.failures.get() >= MOST_FAILURES
    }

    fn next_number(&self) -> u32 {
        self.last_number.replace(self.last_number.get().wrapping_add(1))
    }
}

/// Those of one connection to the Jet, which is what numbers their holders.
pub struct Channels {
    pub connection: Rc<Connection>,
    page: Rc<dyn DirectHost>,
    clock: Rc<dyn Clock>,
    history: Rc<ChannelHistory>,
    all: RefCell<Vec<Rc<Channel>>>,
    changed: Notify,
}

/// A block's place on a channel. Once it is dropped, a piece for it is a fault.
pub struct Slot {
    channels: Rc<Channels>,
    pub channel: Rc<Channel>,
    pub ticket: u32,
    pub block: oneshot::Receiver<Bytes>,
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.channel.awaited.borrow_mut().retain(|awaited| awaited.ticket != self.ticket);
        self.channels.changed.notify_waiters();
    }
}

impl Channels {
    pub fn new(
        connection: Rc<Connection>,
        page: Rc<dyn DirectHost>,
        clock: Rc<dyn Clock>,
        history: Rc<ChannelHistory>,
    ) -> Rc<Self> {
        Rc::new(Self { connection, page, clock, history, all: RefCell::default(), changed: Notify::new() })
    }

    /// A place with one of these holders, once there is one; or nothing, if none is worth waiting for.
    pub async fn slot(self: &Rc<Self>, holders: &[Holder], size: usize, stun: &str) -> Option<Slot> {
        loop {
            let changed = self.changed.notified();
            let in_state = |state| -> Vec<Rc<Channel>> {
                let all = self.all.borrow();
                all.iter()
                    .filter(|channel| channel.state.get() == state && holders.contains(&channel.holder))
                    .cloned()
                    .collect()
            };
            let load = |channel: &Rc<Channel>| channel.awaited.borrow().len();
            let best = in_state(State::Open).into_iter().min_by_key(load);
            if let Some(channel) = best.clone().filter(|channel| load(channel) < BLOCKS_ON_A_CHANNEL) {
                let (ticket, (whole, block)) = (self.history.next_number(), oneshot::channel());
                channel.awaited.borrow_mut().push(Awaited { ticket, size, bytes: Vec::new(), whole });
                return Some(Slot { channels: self.clone(), channel, ticket, block });
            }
            if in_state(State::Opening).is_empty() {
                self.open_another(holders, stun, best.is_none());
            }
            if best.is_none() && (in_state(State::Opening).is_empty() || self.history.failures.get() > 0) {
                return None;
            }
            changed.await;
        }
    }

    /// If it `is_needed`, an idle channel makes way for it.
    fn open_another(self: &Rc<Self>, holders: &[Holder], stun: &str, is_needed: bool) {
        let mut all = self.all.borrow_mut();
        let unknown = holders.iter().find(|&&holder| all.iter().all(|channel| channel.holder != holder));
        let Some(&holder) = unknown.filter(|_| !self.history.has_given_up()) else { return };
        if all.iter().filter(|channel| channel.state.get() != State::Banned).count() >= MAX_CHANNELS {
            let is_idle =
                |channel: &Rc<Channel>| channel.state.get() == State::Open && channel.awaited.borrow().is_empty();
            let Some(idle) = all.iter().position(is_idle).filter(|_| is_needed) else { return };
            drop(self.page.ask(DirectOp::Close, all.remove(idle).number, &[]));
        }
        let (number, state) = (self.history.next_number(), Cell::new(State::Opening));
        let channel = Rc::new(Channel { holder, number, state, awaited: RefCell::default() });
        all.push(channel.clone());
        let offer = self.page.ask(DirectOp::Offer, number, stun.as_bytes());
        self.clock.spawn(self.clone().run(channel, offer).boxed_local());
    }

    async fn run(self: Rc<Self>, channel: Rc<Channel>, offer: impl Future<Output = Option<Bytes>>) {
        let connect = async {
            let (_, answer) = self.connection.request(Request::Signal(channel.holder), offer.await?).await.ok()?;
            self.page.ask(DirectOp::Accept, channel.number, &answer).await
        };
        let mut connect = connect.boxed_local();
        let prompt = within(&*self.clock, WORTH_WAITING, (&mut connect).map(Some)).await;
        if !matches!(prompt, Some(Some(_))) {
            self.history.failures.update(|failures| failures + 1);
            self.enter(&channel, State::Late);
        }
        let opened =
            if let Some(opened) = prompt { opened } else { within(&*self.clock, LONGEST_CONNECT, connect).await };
        if opened.is_none() {
            return self.ban(&channel);
        }
        self.enter(&channel, State::Open);
        while let Some(message) = self.page.ask(DirectOp::Receive, channel.number, &[]).await {
            if channel.take(message).is_none() {
                return self.ban(&channel);
            }
        }
        if channel.awaited.take().is_empty() && channel.state.get() == State::Open {
            // It was idle, or its page was hidden. Another can be made.
            self.all.borrow_mut().retain(|other| !Rc::ptr_eq(other, &channel));
        }
        self.enter(&channel, State::Banned);
    }

    /// A channel has given a true block.
    pub fn note_success(&self) {
        self.history.failures.set(0);
    }

    /// Has no more to do with a holder.
    pub fn ban(&self, channel: &Channel) {
        if channel.state.get() == State::Open {
            self.history.failures.update(|failures| failures + 1);
        }
        channel.awaited.take();
        drop(self.page.ask(DirectOp::Close, channel.number, &[]));
        self.clock.spawn(self.connection.request(Request::Ban(channel.holder), Bytes::new()).map(drop).boxed_local());
        self.enter(channel, State::Banned);
    }

    pub fn close(&self) {
        self.all.borrow().iter().for_each(|channel| drop(self.page.ask(DirectOp::Close, channel.number, &[])));
    }

    fn enter(&self, channel: &Channel, state: State) {
        channel.state.set(state);
        self.changed.notify_waiters();
    }
}

impl Channel {
    /// Nothing, if the message is not the next piece of a block that was asked for.
    fn take(&self, message: Bytes) -> Option<()> {
        let ((ticket, piece), mut all) = (direct::read_piece(message).ok()?, self.awaited.borrow_mut());
        let place = all
            .iter()
            .position(|awaited| awaited.ticket == ticket && awaited.bytes.len() + piece.len() <= awaited.size)?;
        all[place].bytes.extend_from_slice(&piece);
        if all[place].bytes.len() == all[place].size {
            let Awaited { bytes, whole, .. } = all.remove(place);
            let _ = whole.send(bytes.into());
        }
        Some(())
    }
}
