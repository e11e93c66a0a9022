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

use self::channels::{Channels, Tally};
use crate::{
    Code, Result,
    cloud::{
        connection::{Answer, Haul, Link, Rank},
        file::OpenFile,
    },
    format::{Cid, codec::Stored, merkle::Proof, record::Invitation},
    host::{Favour, Flights, Host, Page, race, within},
    protocol::{
        WINDOW_BYTES,
        cloud::{ChunkRef, Reply, Request},
        direct::{Whereabouts, Wish},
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
pub struct Neighbours {
    /// The way to both.
    pub page: Rc<dyn Page>,
    /// Whether the page has a Drop, which keeps what is read.
    pub has_drop: bool,
    /// Whether it may read from other tabs, which then learn its address.
    pub is_direct: bool,
}

/// By which way a block came.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Jet,
    Direct,
    Local,
}

/// A block that has yet to be checked against the manifest.
pub struct Found {
    pub proof: Proof,
    pub block: Bytes,
    pub way: Way,
    /// If the Cloud has hashed it already.
    pub cid: Option<Cid>,
}

/// What the Jet has said on one connection.
struct Pairing {
    channels: Rc<Channels>,
    /// Its STUN servers, or nothing if it serves every block itself.
    terms: RefCell<Option<Option<Rc<str>>>>,
    knows_drop: Cell<bool>,
    asking: Flights<(), ()>,
}

pub struct Swarm {
    host: Host,
    link: Rc<Link>,
    neighbours: Neighbours,
    tally: Rc<Tally>,
    pairing: RefCell<Option<Rc<Pairing>>>,
    /// The bytes that the own Drop has yet to write.
    keeping: Cell<usize>,
    /// It was too slow, and is left alone until it has answered.
    is_drop_behind: Rc<Cell<bool>>,
}

impl Swarm {
    pub fn new(host: Host, link: Rc<Link>, neighbours: Neighbours) -> Rc<Self> {
        let (tally, pairing, keeping, is_drop_behind) = Default::default();
        let swarm = Rc::new(Self { host, link, neighbours, tally, pairing, keeping, is_drop_behind });
        let early = swarm.clone();
        swarm.host.clock.spawn(async move { drop(early.pair().await) }.boxed_local());
        swarm
    }

    /// `needed_in` is how long the reader can wait, if it knows.
    pub async fn find(
        self: &Rc<Self>,
        file: Rc<OpenFile>,
        chunk: ChunkRef,
        haul: Haul,
        needed_in: Option<Duration>,
    ) -> Option<Found> {
        if file.is_relayed.get() {
            return None;
        }
        let is_urgent = needed_in.is_some_and(|time| time < URGENT);
        let (swarm, (sender, found)) = (self.clone(), oneshot::channel());
        // On a task of its own: a paused stream must not sit on a channel.
        self.host
            .clock
            .spawn(async move { swarm.deliver(&file, chunk, is_urgent.then_some(haul), sender).await }.boxed_local());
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
        urgent: Option<Haul>,
        mut reader: oneshot::Sender<Found>,
    ) {
        let work = async {
            let (channels, stun) = self.pair().await?;
            let ask = async |request, haul| match file.issuer.grant() {
                Some(grant) => channels.connection.request_as(grant, request, Bytes::new(), haul).await,
                None => channels.connection.haul(request, Bytes::new(), haul).await,
            };
            let ahead = Haul { rank: Rank::AHEAD, ..Haul::default() };
            // A holder that is busy or gone says so soon, and by then there may be another.
            let mut refusers = Vec::new();
            for _ in 0..ATTEMPTS {
                let is_direct = self.neighbours.is_direct && !self.tally.has_given_up();
                let wish = if urgent.is_some() {
                    Wish::Urgent
                } else if is_direct {
                    Wish::Direct
                } else {
                    Wish::Local
                };
                let seek = ask(Request::Seek(chunk, wish), urgent.unwrap_or(ahead)).boxed_local().map(Result::ok);
                let Whereabouts { proof, cid, size, holders } = match race(seek, reader.closed().map(|()| None)).await?
                {
                    (Reply::Chunk(proof), block) => return Some(Found { proof, block, way: Way::Jet, cid: None }),
                    (Reply::Whereabouts(whereabouts), _) => *whereabouts,
                    _ => return None,
                };
                let found = |block, way| Some(Found { proof, block, way, cid: Some(cid) });
                if let Some(block) = self.checked(self.ask_drop(Favour::Take, &cid.0).await, cid).await {
                    return found(block, Way::Local);
                }
                if !is_direct || size > file.meta.chunk_size + crate::format::SEAL_OVERHEAD as u32 {
                    return None;
                }
                let others: Vec<_> = holders.iter().copied().filter(|holder| !refusers.contains(holder)).collect();
                let berth = channels
                    .berth(if others.is_empty() { &holders } else { &others }, size as usize, &stun)
                    .boxed_local();
                let mut berth = race(berth, reader.closed().map(|()| None)).await?;
                let summon = ask(Request::Summon { chunk, holder: berth.channel.holder, ticket: berth.ticket }, ahead);
                let delivery = race(refusal(summon.boxed_local()).map(Err), (&mut berth.block).map(Ok)).map(Some);
                match within(&*self.host.clock, LONGEST_DELIVERY, delivery).await {
                    Some(Ok(block)) => {
                        if let Some(block) = self.checked(block.ok(), cid).await {
                            channels.note_success();
                            return found(block, Way::Direct);
                        }
                        channels.shun(&berth.channel);
                    }
                    Some(Err(Code::Unavailable)) => channels.shun(&berth.channel),
                    Some(Err(Code::Quota)) => refusers.push(berth.channel.holder),
                    Some(Err(_)) => return None,
                    None => {
                        channels.shun(&berth.channel);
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
        let is_known = self.pairing.borrow().as_ref().is_some_and(|pairing| pairing.knows_drop.get());
        if !is_known || self.is_drop_behind.get() {
            return;
        }
        if self.keeping.get() > WINDOW_BYTES {
            return drop(self.ask_drop(Favour::Keep, block).await);
        }
        let (swarm, size, kept) = (self.clone(), block.len(), self.neighbours.page.ask(Favour::Keep, 0, block));
        self.keeping.update(|keeping| keeping + size);
        self.host.clock.spawn(kept.map(move |_| swarm.keeping.update(|keeping| keeping - size)).boxed_local());
    }

    async fn ask_drop(&self, favour: Favour, bytes: &[u8]) -> Option<Bytes> {
        if !self.neighbours.has_drop || self.is_drop_behind.get() {
            return None;
        }
        let mut answer = self.neighbours.page.ask(favour, 0, bytes);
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
        let connection = self.link.connection().await.ok()?;
        let known = self.pairing.borrow().clone().filter(|known| Rc::ptr_eq(&known.channels.connection, &connection));
        let pairing = known.unwrap_or_else(|| {
            self.close();
            let channels =
                Channels::new(connection, self.neighbours.page.clone(), self.host.clock.clone(), self.tally.clone());
            let pairing = Pairing {
                channels,
                terms: RefCell::default(),
                knows_drop: Cell::new(false),
                asking: Flights::default(),
            };
            self.pairing.borrow_mut().insert(Rc::new(pairing)).clone()
        });
        // A Drop may start at any time, once its visitor agrees.
        if pairing.terms.borrow().as_ref().is_none_or(|terms| terms.is_some() && !pairing.knows_drop.get()) {
            pairing.asking.join((), self.introduce(&pairing)).await;
        }
        let can_help = pairing.knows_drop.get() || self.neighbours.is_direct && !self.tally.has_given_up();
        let stun = pairing.terms.borrow().clone().flatten().filter(|_| can_help)?;
        Some((pairing.channels.clone(), stun))
    }

    async fn introduce(&self, pairing: &Pairing) {
        let connection = &pairing.channels.connection;
        let invitation = self
            .ask_drop(Favour::Invite, &connection.nonce)
            .await
            .and_then(|bytes| Invitation::from_bytes(&bytes).ok());
        if invitation.is_some() || pairing.terms.borrow().is_none() {
            let stun = match connection.request(Request::Pair(invitation), Bytes::new()).await {
                Ok((Reply::Paired(stun), _)) => Some(stun.urls(self.host.dialer.address().hostname()).into()),
                _ => None,
            };
            pairing.knows_drop.set(stun.is_some() && invitation.is_some());
            pairing.terms.replace(Some(stun));
        }
    }

    pub fn close(&self) {
        self.pairing.take().inspect(|pairing| pairing.channels.close());
    }
}

/// Ends only if the Jet says that no block will come.
async fn refusal(summon: impl Future<Output = Result<Answer>>) -> Code {
    match summon.await {
        Err(error) => error.code,
        Ok(_) => std::future::pending().await,
    }
}
