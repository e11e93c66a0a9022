//! Having one tab send another a block, which spares the Jet's uplink. Whatever fails here, the Jet sends it itself.

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::Blocks;
use crate::{
    Result,
    format::Cid,
    host::random,
    jet::{
        fleet::{DropLink, unexpected},
        index::blocks::Located,
        policy::{CopyState, DropId},
    },
    protocol::{
        direct::{Stun, check_description},
        drop::{Order, Report},
    },
};

/// For one connection of a receiver: the channels that it is told to make, and the failures in a row that end all trying.
const MAX_CHANNELS: u32 = 32;
const MAX_FAILURES: u32 = 2;
/// A page closes a channel that has been idle for a minute.
const LONGEST_IDLE: Duration = Duration::from_secs(45);
const LONGEST_WAIT_IN_LINE: Duration = Duration::from_secs(4);

/// A smaller block is not worth a channel.
const SMALLEST: usize = 32 << 10;

#[derive(Default)]
pub struct Handovers {
    /// Set once the Jet is known to be free, and so to let blocks go straight from tab to tab.
    pub stun: OnceLock<Stun>,
    takers: Mutex<HashMap<DropId, Receiver>>,
}

type Receiver = (Weak<DropLink>, Arc<Handover>);

impl Blocks {
    /// Whether a Drop says that it has got a block from another tab, as a reshared copy.
    pub(super) async fn hand_over(&self, block: &Located, receiver: &Arc<DropLink>) -> bool {
        let is_worth_it = receiver.direct.is_some() && !block.is_record && block.size >= SMALLEST;
        let Some(stun) = self.handovers.stun.get().filter(|_| is_worth_it) else { return false };
        let holders = block.copies.iter().filter(|copy| copy.state != CopyState::Doubtful && copy.drop != receiver.id);
        let mut senders: Vec<_> = holders.filter_map(|copy| self.fleet.link(copy.drop)).collect();
        senders.retain(|sender| sender.can_serve_readers());
        if senders.is_empty() {
            return false;
        }
        let handover = {
            let mut takers = self.handovers.takers.lock();
            takers.retain(|&id, (link, _)| {
                if id == receiver.id { link.as_ptr() == Arc::as_ptr(receiver) } else { link.strong_count() > 0 }
            });
            takers.entry(receiver.id).or_insert_with(|| (Arc::downgrade(receiver), Arc::default())).1.clone()
        };
        let is_done = handover.run(receiver, &senders, block.cid, block.size, stun).await;
        self.metrics.bytes_direct.inc_by(if is_done { block.size as u64 } else { 0 });
        is_done
    }
}

/// A receiver's one channel, which carries one block at a time.
#[derive(Default)]
struct Handover(tokio::sync::Mutex<State>);

#[derive(Default)]
struct State {
    open: Option<(DropId, u32, Instant)>,
    made: u32,
    failures: u32,
}

impl Handover {
    /// Whether `receiver` says that it has got the block from one of the senders.
    async fn run(
        &self,
        receiver: &Arc<DropLink>,
        senders: &[Arc<DropLink>],
        cid: Cid,
        size: usize,
        stun: &Stun,
    ) -> bool {
        let Ok(mut state) = timeout(LONGEST_WAIT_IN_LINE, self.0.lock()).await else { return false };
        let open = state.open.take().filter(|(_, _, used)| used.elapsed() < LONGEST_IDLE);
        let known =
            open.and_then(|(id, channel, _)| Some((senders.iter().find(|sender| sender.id == id)?, Some(channel))));
        let may_open = state.made < MAX_CHANNELS && state.failures < MAX_FAILURES;
        let Some((sender, channel)) = known.or(senders.first().filter(|_| may_open).map(|sender| (sender, None)))
        else {
            state.open = open;
            return false;
        };
        // Readers have the sender's turns first.
        let number = channel.or_else(|| random().ok().map(u32::from_le_bytes));
        let turn = sender.direct.as_ref().zip(number).and_then(|(direct, number)| {
            let turn = direct.turn(receiver.client).now_or_never()??;
            direct.use_channel(receiver.client, number).ok().map(|()| (turn, number))
        });
        let Some((_turn, number)) = turn else {
            state.open = open;
            return false;
        };
        state.made += u32::from(channel.is_none());
        let outcome = async {
            if channel.is_none() {
                connect(receiver, sender, number, stun).await?;
            }
            let channel = number;
            tokio::try_join!(
                sender.call(Order::Send { cid, channel, ticket: 0 }, Bytes::new(), size),
                receiver.call(Order::Receive { cid, size: size as u32, channel }, Bytes::new(), size)
            )
            .map(|_| channel)
        };
        state.open = outcome.await.ok().map(|channel| (sender.id, channel, Instant::now()));
        state.failures = if state.open.is_some() { 0 } else { state.failures + 1 };
        state.open.is_some()
    }
}

async fn connect(receiver: &Arc<DropLink>, sender: &Arc<DropLink>, channel: u32, stun: &Stun) -> Result<()> {
    let describe = async |link: &Arc<DropLink>, order, payload| match link.call(order, payload, 0).await? {
        (Report::Connecting, description) => check_description(&description).map(|()| description),
        _ => Err(unexpected()),
    };
    let offer = describe(receiver, Order::Offer(channel, stun.clone()), Bytes::new()).await?;
    let answer = describe(sender, Order::Connect(channel, stun.clone()), offer).await?;
    receiver.call(Order::Accept(channel), answer, 0).await.map(drop)
}
