//! One Drop's connection: orders under way, within a window that follows the Drop's speed.

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::BoxStream};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep},
};
use tokio_util::sync::CancellationToken;

use super::{ClientKey, ClientOrigin, Direct};
use crate::{
    Code, Error, Result,
    error::error,
    format::{Cid, DEFAULT_CHUNK_SIZE, PublicKey, audit, codec::Stored},
    jet::{
        index::{blocks::Located, drops::Known},
        policy::{DropId, Member, Presence, Profile, Rank, RankHint, Reputation, UptimeRecord, network_of},
        runtime::{Metrics, Outbox},
    },
    protocol::{
        Frame, MAX_IN_FLIGHT, Parts, WINDOW_BYTES,
        drop::{Kind, MIN_BANDWIDTH, Order, PageTraffic, Report},
        handshake::Capabilities,
        payment::Work,
        sanitize,
    },
};

/// The longest that placing or retrieving one block may take.
pub const BLOCK_DEADLINE: Duration = Duration::from_secs(120);
const FIRST_WINDOW: usize = 2 * DEFAULT_CHUNK_SIZE;
/// The window grows while answers come sooner than this, and shrinks while they come later.
const PROMPT: Duration = Duration::from_secs(1);
/// A Drop that owes an answer and gives none for this long, plus the time that its blocks take at
/// the lowest bandwidth, is cut off.
const STALL: Duration = Duration::from_secs(10);

/// How long a Drop's word about its page holds. It is said again while it is true.
const PAGE_TRAFFIC_LASTS: Duration = Duration::from_secs(5);

/// A Drop that has just proved its key.
#[derive(Clone, Copy)]
pub struct NewDrop {
    pub key: PublicKey,
    pub client_origin: ClientOrigin,
    pub free: u64,
    pub capabilities: Capabilities,
}

/// What a link needs of whoever pays its Drop.
pub trait PayPolicy: Send + Sync {
    /// Its weight in placement.
    fn preference(&self) -> f64;
    fn is_staked(&self) -> bool;
    /// Holds a read back while the Drop may be about to refuse it.
    fn until_in_credit(&self) -> BoxFuture<'_, ()>;
    fn earn(&self, work: Work);
}

/// Why a Drop's connection ended.
#[derive(Clone, Copy, Debug)]
pub enum Ending {
    /// It said that it was leaving.
    Left,
    /// The connection broke, or the Drop broke the protocol.
    Lost,
    /// It stopped answering.
    Stalled,
}

type Answer = (Report, Bytes);

pub struct DropLink {
    pub id: DropId,
    pub key: PublicKey,
    /// Whether it is the Jet's own.
    pub is_local: bool,
    /// If it serves readers itself.
    pub direct: Option<Direct>,
    /// Whose share of another tab it takes, when that hands it a block.
    pub client: ClientKey,
    /// The network that it connects from.
    network: u64,
    /// Its record when this connection began.
    history: (UptimeRecord, Instant),
    pub(super) hint: RankHint,
    metrics: Arc<Metrics>,
    /// Signalled when the index has new garbage for it.
    pub garbage_waiting: Notify,
    /// Cancelled once it has been asked what it holds. Until then nothing is deleted on its account.
    pub unreconciled: CancellationToken,
    /// Unless it works for free.
    pub pay_policy: OnceLock<Arc<dyn PayPolicy>>,
    state: Mutex<State>,
    /// Orders wait for room in turn, so that small ones do not starve a large one.
    turnstile: tokio::sync::Mutex<()>,
    room_made: Notify,
    hung_up: CancellationToken,
}

struct State {
    /// `None` once hung up.
    outbox: Option<Outbox>,
    free: u64,
    rank: Rank,
    /// And as of when.
    reputation: (Reputation, Instant),
    window: usize,
    reserved_bytes: usize,
    reserved_orders: usize,
    last_id: u32,
    owed: BTreeMap<u32, Owed>,
    /// When it last answered, and the size of that order.
    last_answer: (Instant, usize),
    /// When its page was last said to be reading, and storing.
    page_was_busy: [Option<Instant>; 2],
}

struct Owed {
    since: Instant,
    waiter: oneshot::Sender<Result<Answer>>,
    room: Arc<Room>,
}

/// Room for one order. It is kept until the order is both written and answered, even if nobody waits any more.
pub struct Room {
    link: Arc<DropLink>,
    size: usize,
    /// The block that is to be served, if the Drop is paid for that.
    paid_for: Option<Cid>,
}

/// The error for a report of the wrong kind.
pub fn unexpected() -> Error {
    error!(Corrupt, "the Drop's answer does not fit the order")
}

fn gone() -> Error {
    error!(Offline, "the Drop has gone")
}

impl DropLink {
    pub fn new(
        Known { id, rank, uptime_record, reputation, .. }: Known,
        new_drop: NewDrop,
        hint: RankHint,
        outbox: Outbox,
        metrics: Arc<Metrics>,
    ) -> Self {
        let NewDrop { key, client_origin, free, capabilities } = new_drop;
        let (is_local, network) = match client_origin {
            ClientOrigin::InProcess => (true, 0),
            ClientOrigin::Proxied => (false, 0),
            ClientOrigin::Local(address) | ClientOrigin::Remote(address) => (false, network_of(address)),
        };
        let state = State {
            outbox: Some(outbox),
            free,
            rank,
            reputation: (reputation, Instant::now()),
            window: if is_local { WINDOW_BYTES } else { FIRST_WINDOW },
            reserved_bytes: 0,
            reserved_orders: 0,
            last_id: 0,
            owed: BTreeMap::new(),
            last_answer: (Instant::now(), 0),
            page_was_busy: [None; 2],
        };
        Self {
            id,
            key,
            is_local,
            direct: capabilities.is_direct.then(Direct::default),
            client: ClientKey::of(client_origin, id.0),
            network,
            history: (uptime_record, Instant::now()),
            hint,
            metrics,
            garbage_waiting: Notify::new(),
            unreconciled: CancellationToken::new(),
            pay_policy: OnceLock::new(),
            state: Mutex::new(state),
            turnstile: tokio::sync::Mutex::new(()),
            room_made: Notify::new(),
            hung_up: CancellationToken::new(),
        }
    }

    /// The room that it last said it had.
    pub fn free(&self) -> u64 {
        self.state.lock().free
    }

    pub fn rank(&self) -> Rank {
        self.state.lock().rank
    }

    pub fn is_steady(&self) -> bool {
        self.rank() == Rank::Steady
    }

    pub(super) fn set_rank(&self, rank: Rank) {
        self.state.lock().rank = rank;
    }

    pub fn uptime_record(&self) -> UptimeRecord {
        self.history.0.after(self.history.1.elapsed(), true)
    }

    pub fn set_reputation(&self, reputation: Reputation) {
        self.state.lock().reputation = (reputation, Instant::now());
    }

    pub fn reputation(&self) -> Reputation {
        let (reputation, since) = self.state.lock().reputation;
        reputation.aged(since.elapsed())
    }

    /// Returns its reputation after one more audit or read.
    pub fn add_outcome(&self, passed: bool) -> Reputation {
        let (reputation, since) = &mut self.state.lock().reputation;
        (*reputation, *since) = (reputation.aged(since.elapsed()).after(passed), Instant::now());
        *reputation
    }

    /// What placement knows of it.
    pub fn member(&self) -> Member {
        let uptime_record = self.uptime_record();
        let profile = Profile {
            presence: Presence::Online,
            network: self.network,
            free: self.free(),
            uptime: uptime_record.uptime,
            reputation: self.reputation(),
            preference: self.pay_policy.get().map_or(1.0, |pay_policy| pay_policy.preference()),
        };
        Member { rank: self.rank(), profile, away_for: Duration::ZERO, share_online: uptime_record.share() }
    }

    /// Whether it is behind with its answers.
    pub fn is_lagging(&self) -> bool {
        self.state.lock().owed.values().next().is_some_and(|oldest| oldest.since.elapsed() > PROMPT)
    }

    /// What its page needs their line for.
    pub fn page(&self) -> PageTraffic {
        let is_recent = |time: Option<Instant>| time.is_some_and(|time| time.elapsed() < PAGE_TRAFFIC_LASTS);
        let [is_reading, is_storing] = self.state.lock().page_was_busy.map(is_recent);
        PageTraffic { is_reading, is_storing }
    }

    /// Whether it may be asked to send blocks straight to others now. Its page's stores go first.
    pub fn can_serve_readers(&self) -> bool {
        self.direct.is_some() && self.reputation().is_trusted() && !self.page().is_storing
    }

    /// How full its window is, in thousandths.
    pub fn load(&self) -> usize {
        let state = self.state.lock();
        state.reserved_bytes * 1000 / state.window
    }

    /// Resolves once the Drop has made the block durable.
    pub async fn put(self: &Arc<Self>, cid: Cid, block: Bytes, kind: Kind) -> Result<()> {
        self.reserve(block.len()).await?.put(cid, block, kind).await
    }

    /// The same for a block that can wait: it is not sent if the Drop's page has begun to read meanwhile. Says whether it was.
    pub async fn put_unless_busy(self: &Arc<Self>, cid: Cid, block: Bytes, kind: Kind) -> Result<bool> {
        let room = self.reserve(block.len()).await?;
        if self.page().is_reading { Ok(false) } else { room.put(cid, block, kind).await.map(|()| true) }
    }

    /// Has the Drop keep its reshared copy for good, and show that it has it.
    pub async fn promote(self: &Arc<Self>, block: &Located) -> Result<()> {
        self.call(Order::Promote(block.cid), Bytes::new(), 0).await?;
        self.prove(block, crate::host::random()?).await
    }

    /// A block, checked against its CID.
    pub async fn get(self: &Arc<Self>, cid: Cid, size: usize) -> Result<Bytes> {
        if let Some(pay_policy) = self.pay_policy.get() {
            pay_policy.until_in_credit().await;
        }
        self.fetch(cid, size, self.pay_policy.get().is_some()).await
    }

    /// The same for a block that only the Drop says it has. It is not paid for, or a Drop could make some up.
    pub async fn get_unknown(self: &Arc<Self>, cid: Cid) -> Result<Bytes> {
        self.fetch(cid, DEFAULT_CHUNK_SIZE, false).await
    }

    async fn fetch(self: &Arc<Self>, cid: Cid, size: usize, is_paid: bool) -> Result<Bytes> {
        let mut room = self.reserve(size).await?;
        room.paid_for = is_paid.then_some(cid);
        match room.send(Order::Get(cid), Bytes::new()).await? {
            (Report::Block, block) if Cid::of(&block) == cid => Ok(block),
            _ => Err(error!(Corrupt, "the Drop's block does not match its CID")),
        }
    }

    /// Has the Drop show that it has a block: by a piece, or whole if the Jet has no root for it.
    pub async fn prove(self: &Arc<Self>, block: &Located, nonce: [u8; 32]) -> Result<()> {
        let Some(root) = block.audit_root else { return self.get(block.cid, block.size).await.map(drop) };
        let challenge = audit::Challenge { cid: block.cid, nonce };
        match self.call(Order::Audit(challenge), Bytes::new(), audit::PIECE_SIZE).await? {
            (Report::Audit(response), _) => challenge.verify(self.key, block.size, &root, &response),
            _ => Err(unexpected()),
        }
    }

    /// Sends an order that moves `size` bytes, in either direction.
    pub async fn call(self: &Arc<Self>, order: Order, payload: Bytes, size: usize) -> Result<Answer> {
        self.reserve(size).await?.send(order, payload).await
    }

    /// Waits for room in the window.
    pub async fn reserve(self: &Arc<Self>, size: usize) -> Result<Room> {
        let _turn = self.turnstile.lock().await;
        loop {
            let room_made = self.room_made.notified();
            {
                let mut state = self.state.lock();
                state.outbox.as_ref().ok_or_else(gone)?;
                let fits = state.reserved_bytes == 0 || state.reserved_bytes + size <= state.window;
                if fits && state.reserved_orders < MAX_IN_FLIGHT {
                    state.reserved_bytes += size;
                    state.reserved_orders += 1;
                    return Ok(Room { link: self.clone(), size, paid_for: None });
                }
            }
            room_made.await;
        }
    }

    /// Ends the connection, and fails every order under way.
    pub fn hang_up(&self) {
        let owed = {
            let mut state = self.state.lock();
            state.outbox = None;
            std::mem::take(&mut state.owed)
        };
        drop(owed);
        self.room_made.notify_waiters();
        self.hung_up.cancel();
    }

    /// Delivers answers until the connection ends. `take_note` hears what the Drop says unasked, before it reads on,
    /// and says whether that made sense.
    pub async fn run<F: Future<Output = bool>>(
        &self,
        inbox: &mut BoxStream<'static, Parts>,
        take_note: impl Fn(Report) -> F,
    ) -> Ending {
        let answers = async {
            while let Some(Ok(frame)) = inbox.next().await.map(Frame::<Report>::from_parts) {
                if frame.body == Report::Leaving {
                    return Ending::Left;
                }
                if let Report::Done { free } = frame.body {
                    self.note_room(free, &frame.payload);
                }
                let made_sense = if frame.id == 0 { take_note(frame.body).await } else { self.deliver(frame) };
                if !made_sense {
                    break;
                }
            }
            Ending::Lost
        };
        let stall = async {
            while !self.has_stalled() {
                sleep(PROMPT).await;
            }
        };
        tokio::select! {
            ending = answers => ending,
            () = stall => Ending::Stalled,
            () = self.hung_up.cancelled() => Ending::Lost,
        }
    }

    /// A payload that this release cannot read says nothing.
    fn note_room(&self, free: u64, page: &[u8]) {
        let mut state = self.state.lock();
        state.free = free;
        if let Some(Ok(PageTraffic { is_reading, is_storing })) =
            (!page.is_empty()).then(|| PageTraffic::from_bytes(page))
        {
            for (was_busy, is_busy) in state.page_was_busy.iter_mut().zip([is_reading, is_storing]) {
                *was_busy = is_busy.then(Instant::now).or(*was_busy);
            }
        }
    }

    /// Says whether the frame answers an order.
    fn deliver(&self, Frame { id, body, payload }: Frame<Report>) -> bool {
        let mut state = self.state.lock();
        let Some(Owed { since, waiter, room }) = state.owed.remove(&id) else { return false };
        state.last_answer = (Instant::now(), room.size);
        if state.rank != Rank::Steady && body == Report::Block {
            self.metrics.bytes_from_tabs.inc_by(payload.len() as u64);
        }
        let window = if since.elapsed() < PROMPT {
            state.window + room.size
        } else {
            state.window.saturating_sub(room.size / 2)
        };
        state.window = window.clamp(DEFAULT_CHUNK_SIZE, WINDOW_BYTES);
        // Dropping `room` takes the lock.
        drop(state);
        // Here, because a block is paid for even if another holder's came first.
        if room.paid_for.is_some_and(|cid| body == Report::Block && Cid::of(&payload) == cid) {
            self.pay_policy.get().inspect(|pay_policy| pay_policy.earn(Work::Serve(payload.len() as u64)));
        }
        let _ = waiter.send(match body {
            // Being offline is never held against a Drop, so it cannot be its own excuse.
            Report::Failed(error) if error.code == Code::Offline => {
                Err(error!(NotFound, "the Drop cannot reach its storage"))
            }
            Report::Failed(error) => Err(sanitize(error)),
            report => Ok((report, payload)),
        });
        true
    }

    fn has_stalled(&self) -> bool {
        let state = self.state.lock();
        let Some(oldest) = state.owed.values().next() else { return false };
        let (answered, answered_size) = state.last_answer;
        let allowance =
            STALL + Duration::from_secs((oldest.room.size.max(answered_size) / MIN_BANDWIDTH as usize) as u64);
        oldest.since.max(answered).elapsed() > allowance || oldest.since.elapsed() > BLOCK_DEADLINE
    }
}

impl Room {
    async fn put(self, cid: Cid, block: Bytes, kind: Kind) -> Result<()> {
        match self.send(Order::Put { cid, kind }, block).await? {
            (Report::Done { .. }, _) => Ok(()),
            _ => Err(unexpected()),
        }
    }

    /// Queues the order at once. Orders reach the Drop in the order of these calls.
    pub fn send(self, body: Order, payload: Bytes) -> impl Future<Output = Result<Answer>> + Send + use<> {
        let (waiter, answer) = oneshot::channel();
        let link = self.link.clone();
        let mut state = link.state.lock();
        if let Some(outbox) = state.outbox.clone() {
            state.last_id = state.last_id.checked_add(1).unwrap_or(1);
            let id = state.last_id;
            let room = Arc::new(self);
            if state.rank != Rank::Steady {
                link.metrics.bytes_to_tabs.inc_by(payload.len() as u64);
            }
            outbox.send_holding(Frame { id, body, payload }, room.clone());
            state.owed.insert(id, Owed { since: Instant::now(), waiter, room });
        } else {
            drop(state);
        }
        answer.map(|answer| answer.unwrap_or_else(|_| Err(gone())))
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        let mut state = self.link.state.lock();
        state.reserved_bytes -= self.size;
        state.reserved_orders -= 1;
        self.link.room_made.notify_waiters();
    }
}
