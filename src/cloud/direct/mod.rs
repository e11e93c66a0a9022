//! Getting a block from the page's own Drop, or from another tab. Whatever fails here, the Jet is asked as ever.

mod channels;

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::sync::oneshot;

use self::channels::{ChannelHistory, Channels};
use crate::{
    Code, Result,
    cloud::{
        connection::{Answer, Priority, Transfer, Transport},
        file::OpenFile,
    },
    format::{Cid, codec::Stored, merkle::Proof, record::Invitation},
    host::{DirectHost, DirectOp, Host, SingleFlight, race, within},
    protocol::{
        WINDOW_BYTES,
        cloud::{ChunkRef, Reply, Request},
        direct::{BlockLocation, ReadMode},
    },
};

/// A holder that takes longer over one block is given up.
const LONGEST_DELIVERY: Duration = Duration::from_secs(4);
/// Holders that are asked for one block, if they refuse or fail it. A crowd's first holder is busy until there are more.
const ATTEMPTS: usize = 5;
/// The page's own Drop is left alone if it takes longer.
const LONGEST_LOOK: Duration = Duration::from_secs(2);
/// What is needed sooner than this comes from the Jet.
const URGENT: Duration = Duration::from_secs(1);

/// What a Cloud may use beside its Jet.
pub struct DirectOptions {
    /// The way to both.
    pub page: Rc<dyn DirectHost>,
    /// Whether the page has a Drop, which keeps what is read.
    pub has_drop: bool,
    /// Whether it may read from other tabs, which then learn its address.
    pub is_direct: bool,
}

/// By which way a block came.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Via {
    Jet,
    Direct,
    Local,
}

/// A block that has yet to be checked against the manifest.
pub struct FetchedBlock {
    pub proof: Proof,
    pub block: Bytes,
    pub via: Via,
    /// If the Cloud has hashed it already.
    pub cid: Option<Cid>,
}

/// What the Jet has said on one connection.
struct DirectSession {
    channels: Rc<Channels>,
    /// Its STUN servers, or nothing if it serves every block itself.
    terms: RefCell<Option<Option<Rc<str>>>>,
    knows_drop: Cell<bool>,
    asking: SingleFlight<(), ()>,
}

pub struct DirectReader {
    host: Host,
    transport: Rc<Transport>,
    direct_options: DirectOptions,
    history: Rc<ChannelHistory>,
    session: RefCell<Option<Rc<DirectSession>>>,
    /// The bytes that the own Drop has yet to write.
    keeping: Cell<usize>,
    /// It was too slow, and is left alone until it has answered.
    is_drop_behind: Rc<Cell<bool>>,
}

impl DirectReader {
    pub fn new(host: Host, transport: Rc<Transport>, direct_options: DirectOptions) -> Rc<Self> {
        let (history, session, keeping, is_drop_behind) = Default::default();
        let direct = Rc::new(Self { host, transport, direct_options, history, session, keeping, is_drop_behind });
        let early = direct.clone();
        direct.host.clock.spawn(async move { drop(early.pair().await) }.boxed_local());
        direct
    }

    /// `needed_in` is how long the reader can wait, if it knows.
    pub async fn find(
        self: &Rc<Self>,
        file: Rc<OpenFile>,
        chunk: ChunkRef,
        transfer: Transfer,
        needed_in: Option<Duration>,
    ) -> Option<FetchedBlock> {
        if file.is_relayed.get() {
            return None;
        }
        let is_urgent = needed_in.is_some_and(|time| time < URGENT);
        let (direct, (sender, found)) = (self.clone(), oneshot::channel());
        // On a task of its own: a paused stream must not sit on a channel.
        self.host.clock.spawn(
            async move { direct.deliver(&file, chunk, is_urgent.then_some(transfer), sender).await }.boxed_local(),
        );
        let found = found.map(Result::ok);
        match needed_in.filter(|_| !is_urgent) {
            Some(time) => within(&*self.host.clock, time * 2 / 3, found).await,
            None => found.await,
        }
    }

    async fn deliver(
        &self,
        file: &OpenFile,
        chunk: ChunkRef,
        urgent: Option<Transfer>,
        mut reader: oneshot::Sender<FetchedBlock>,
    ) {
        let work = async {
            let (channels, stun) = self.pair().await?;
            let ask = async |request, transfer| match file.issuer.grant() {
                Some(grant) => channels.connection.request_as(grant, request, Bytes::new(), transfer).await,
                None => channels.connection.transfer(request, Bytes::new(), transfer).await,
            };
            let ahead = Transfer { priority: Priority::READ_AHEAD, ..Transfer::default() };
            // A holder that is busy or gone says so soon, and by then there may be another.
            let mut refusers = Vec::new();
            for _ in 0..ATTEMPTS {
                let is_direct = self.direct_options.is_direct && !self.history.has_given_up();
                let mode = if urgent.is_some() {
                    ReadMode::Urgent
                } else if is_direct {
                    ReadMode::Direct
                } else {
                    ReadMode::Local
                };
                let find = ask(Request::Find(chunk, mode), urgent.unwrap_or(ahead)).boxed_local().map(Result::ok);
                let BlockLocation { proof, cid, size, holders } =
                    match race(find, reader.closed().map(|()| None)).await? {
                        (Reply::Chunk(proof), block) => {
                            return Some(FetchedBlock { proof, block, via: Via::Jet, cid: None });
                        }
                        (Reply::BlockLocation(location), _) => *location,
                        _ => return None,
                    };
                let found = |block, via| Some(FetchedBlock { proof, block, via, cid: Some(cid) });
                if let Some(block) = self.checked(self.ask_drop(DirectOp::Take, &cid.0).await, cid).await {
                    return found(block, Via::Local);
                }
                if !is_direct || size > file.meta.chunk_size + crate::format::SEAL_OVERHEAD as u32 {
                    return None;
                }
                let others: Vec<_> = holders.iter().copied().filter(|holder| !refusers.contains(holder)).collect();
                let slot = channels
                    .slot(if others.is_empty() { &holders } else { &others }, size as usize, &stun)
                    .boxed_local();
                let mut slot = race(slot, reader.closed().map(|()| None)).await?;
                let deliver_directly =
                    ask(Request::Deliver { chunk, holder: slot.channel.holder, ticket: slot.ticket }, ahead);
                let delivery =
                    race(refusal(deliver_directly.boxed_local()).map(Err), (&mut slot.block).map(Ok)).map(Some);
                match within(&*self.host.clock, LONGEST_DELIVERY, delivery).await {
                    Some(Ok(block)) => {
                        if let Some(block) = self.checked(block.ok(), cid).await {
                            channels.note_success();
                            return found(block, Via::Direct);
                        }
                        channels.ban(&slot.channel);
                    }
                    Some(Err(Code::Unavailable)) => channels.ban(&slot.channel),
                    Some(Err(Code::Quota)) => refusers.push(slot.channel.holder),
                    Some(Err(_)) => return None,
                    None => {
                        channels.ban(&slot.channel);
                        return None;
                    }
                }
            }
            None
        };
        if let Some(found) = work.await {
            let _ = reader.send(found);
        }
    }

    async fn checked(&self, block: Option<Bytes>, cid: Cid) -> Option<Bytes> {
        let block = block?;
        (self.host.cipher.cid(&block).await.ok()? == cid).then_some(block)
    }

    /// Hands a verified block to the own Drop. It waits only if that has fallen a window behind.
    pub async fn keep(self: &Rc<Self>, block: &Bytes) {
        let is_known = self.session.borrow().as_ref().is_some_and(|session| session.knows_drop.get());
        if !is_known || self.is_drop_behind.get() {
            return;
        }
        if self.keeping.get() > WINDOW_BYTES {
            return drop(self.ask_drop(DirectOp::Keep, block).await);
        }
        let (direct, size, kept) = (self.clone(), block.len(), self.direct_options.page.ask(DirectOp::Keep, 0, block));
        self.keeping.update(|keeping| keeping + size);
        self.host.clock.spawn(kept.map(move |_| direct.keeping.update(|keeping| keeping - size)).boxed_local());
    }

    async fn ask_drop(&self, op: DirectOp, bytes: &[u8]) -> Option<Bytes> {
        if !self.direct_options.has_drop || self.is_drop_behind.get() {
            return None;
        }
        let mut answer = self.direct_options.page.ask(op, 0, bytes);
        if let Some(answer) = within(&*self.host.clock, LONGEST_LOOK, (&mut answer).map(Some)).await {
            return answer;
        }
        let is_behind = self.is_drop_behind.clone();
        is_behind.set(true);
        self.host.clock.spawn(answer.map(move |_| is_behind.set(false)).boxed_local());
        None
    }

    /// The channels of the connection in use and its STUN servers, if its Jet has direct reads and they can help.
    async fn pair(&self) -> Option<(Rc<Channels>, Rc<str>)> {
        let connection = self.transport.connection().await.ok()?;
        let known = self.session.borrow().clone().filter(|known| Rc::ptr_eq(&known.channels.connection, &connection));
        let session = known.unwrap_or_else(|| {
            self.close();
            let channels = Channels::new(
                connection,
                self.direct_options.page.clone(),
                self.host.clock.clone(),
                self.history.clone(),
            );
            let session = DirectSession {
                channels,
                terms: RefCell::default(),
                knows_drop: Cell::new(false),
                asking: SingleFlight::default(),
            };
            self.session.borrow_mut().insert(Rc::new(session)).clone()
        });
        // A Drop may start at any time, once its visitor agrees.
        if session.terms.borrow().as_ref().is_none_or(|terms| terms.is_some() && !session.knows_drop.get()) {
            session.asking.join((), self.introduce(&session)).await;
        }
        let can_help = session.knows_drop.get() || self.direct_options.is_direct && !self.history.has_given_up();
        let stun = session.terms.borrow().clone().flatten().filter(|_| can_help)?;
        Some((session.channels.clone(), stun))
    }

    async fn introduce(&self, session: &DirectSession) {
        let connection = &session.channels.connection;
        let invitation = self
            .ask_drop(DirectOp::Invite, &connection.nonce)
            .await
            .and_then(|bytes| Invitation::from_bytes(&bytes).ok());
        if invitation.is_some() || session.terms.borrow().is_none() {
            let stun = match connection.request(Request::Pair(invitation), Bytes::new()).await {
                Ok((Reply::Paired(stun), _)) => Some(stun.urls(self.host.dialer.address().hostname()).into()),
                _ => None,
            };
            session.knows_drop.set(stun.is_some() && invitation.is_some());
            session.terms.replace(Some(stun));
        }
    }

    pub fn close(&self) {
        self.session.take().inspect(|session| session.channels.close());
    }
}

/// Ends only if the Jet says that no block will come.
async fn refusal(deliver_directly: impl Future<Output = Result<Answer>>) -> Code {
    match deliver_directly.await {
        Err(error) => error.code,
        Ok(_) => std::future::pending().await,
    }
}
