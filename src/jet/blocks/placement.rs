//! Getting one block onto enough Drops.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::Bytes;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{Blocks, RoomWait};
use crate::{
    Code, Error, Result,
    error::error,
    format::{Cid, audit, to_array},
    jet::{
        fleet::{BLOCK_DEADLINE, DropLink, Fleet},
        index::{BlockRow, blocks},
        policy::{CopyState, Holding, Tier},
    },
    native::steady_now,
    protocol::drop::Kind,
};

/// After this long without enough answers, spare Drops are asked too.
const HEDGE: Duration = Duration::from_secs(2);
/// Once one copy is durable, slower Drops get this long. So one of them cannot hold up every upload.
const STRAGGLER_TIMEOUT: Duration = Duration::from_secs(10);

pub fn drops_full() -> Error {
    error!(Quota, "the Jet's Drops are full: delete files, or add a Drop, and store again")
}

impl Blocks {
    /// Resolves once a block is durable, and the index knows where.
    pub async fn put(&self, row: BlockRow, cid: Cid, block: Bytes, room: RoomWait<'_>) -> Result<()> {
        self.last_put.store(steady_now(), Ordering::Relaxed);
        let (copies, placed) =
            place(&self.fleet, &self.pause, self.policy.replicas, cid, block.clone(), Some(room)).await;
        if copies.is_empty() {
            return placed;
        }
        let audit_root =
            copies.iter().any(|copy| Some(copy.drop) != self.fleet.local_id()).then(|| audit::root(&block));
        let note = move |db: &_| blocks::add_copies(db, row, cid, &copies, audit_root).and(blocks::exists(db, row));
        // Its upload was given up meanwhile.
        if !self.index.write(note).await? {
            self.fleet.wake_sweepers();
        }
        placed
    }
}

/// Sends a block to the Jet's own Drop and to `replicas` volunteers, or to all that there are. Those are tabs only if no
/// steady Drop takes it.
///
/// Returns every Drop that has it or may have it. Unless one is sure to, there is an error too.
async fn place(
    fleet: &Fleet,
    pause: &tokio::sync::RwLock<()>,
    replicas: usize,
    cid: Cid,
    block: Bytes,
    mut room: Option<RoomWait<'_>>,
) -> (Vec<Holding>, Result<()>) {
    let mut placing = Attempt {
        fleet,
        tier: fleet.front().front(),
        replicas,
        cid,
        block,
        tried: Vec::new(),
        puts: JoinSet::new(),
        met_full_drop: false,
    };
    let mut deadline = Instant::now() + BLOCK_DEADLINE;
    let mut waited_for_returns = false;
    loop {
        drop(pause.read().await);
        placing.top_up(false);
        if placing.is_complete() {
            break;
        }
        if placing.puts.is_empty() {
            // Or visitors who come and go could slow every upload.
            let is_worth_waiting = !waited_for_returns && (fleet.has_just_started() || !placing.is_durable());
            let front = fleet.front();
            let may_wait_for = |id| placing.tier == Tier::Anyone || !front.is_tab(id);
            let has_candidate = || !placing.choose(1, false).is_empty();
            if fleet.wait_for_returns(|id| is_worth_waiting && may_wait_for(id), has_candidate).await || has_candidate()
            {
                waited_for_returns |= !has_candidate();
                continue;
            }
            if placing.is_durable() {
                break;
            }
            if !placing.try_backed_off_drop() {
                if let Some(room) = room.as_mut().filter(|_| placing.is_short_of_room())
                    && room.until_freed(placing.tier).await
                {
                    placing.tried.retain(|(_, outcome)| *outcome != Outcome::Refused);
                    continue;
                }
                room = None;
                if std::mem::replace(&mut placing.tier, Tier::Anyone) == Tier::Anyone {
                    break;
                }
                continue;
            }
        }
        tokio::select! {
            Some(Ok((slot, outcome))) = placing.puts.join_next() => {
                placing.record(slot, outcome);
                // The Jet's own Drop is the one that lasts, so it is never given up on early.
                if placing.is_durable() && !placing.with(Outcome::Waiting).any(|link| link.is_local) {
                    deadline = deadline.min(Instant::now() + STRAGGLER_TIMEOUT);
                }
            }
            () = sleep_until(deadline.min(Instant::now() + HEDGE)) => placing.top_up(true),
        }
        if Instant::now() >= deadline {
            placing.with(Outcome::Waiting).for_each(|link| _ = fleet.back_off(link.id));
            break;
        }
    }
    placing.finish()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Waiting,
    Durable,
    Refused,
    /// The connection was lost, perhaps after the block was written.
    Unknown,
}

struct Attempt<'a> {
    fleet: &'a Fleet,
    tier: Tier,
    replicas: usize,
    cid: Cid,
    block: Bytes,
    tried: Vec<(Arc<DropLink>, Outcome)>,
    puts: JoinSet<(usize, Result<()>)>,
    met_full_drop: bool,
}

impl Attempt<'_> {
    fn with(&self, outcome: Outcome) -> impl Iterator<Item = &Arc<DropLink>> {
        self.tried.iter().filter(move |(_, known)| *known == outcome).map(|(link, _)| link)
    }

    fn volunteers(&self, outcome: Outcome) -> usize {
        self.with(outcome).filter(|link| !link.is_local).count()
    }

    fn is_durable(&self) -> bool {
        self.with(Outcome::Durable).next().is_some()
    }

    fn is_complete(&self) -> bool {
        self.volunteers(Outcome::Durable) >= self.replicas && !self.with(Outcome::Waiting).any(|link| link.is_local)
    }

    /// Whether a Drop has room and has not been asked. One that reconnected counts as not asked.
    fn may_ask(&self, link: &Arc<DropLink>) -> bool {
        let is_same = |(tried, outcome): &(Arc<DropLink>, Outcome)| {
            tried.id == link.id && (*outcome != Outcome::Unknown || Arc::ptr_eq(tried, link))
        };
        (self.tier == Tier::Anyone || link.is_steady())
            && link.free() >= self.block.len() as u64
            && !self.tried.iter().any(is_same)
    }

    /// The best volunteers to ask next, from among those that are keeping up or those that are not.
    fn choose(&self, count: usize, lagging: bool) -> Vec<Arc<DropLink>> {
        let homes: Vec<_> =
            self.with(Outcome::Durable).chain(self.with(Outcome::Waiting)).map(|link| link.id).collect();
        let may_use = |id| self.fleet.link(id).is_some_and(|link| link.is_lagging() == lagging && self.may_ask(&link));
        let seed = u64::from_le_bytes(to_array(&self.cid.0));
        let pool = if self.tier == Tier::Steady { self.fleet.front() } else { self.fleet.pool() };
        let chosen = pool.drop_set(self.tier).choose(count, self.block.len() as u64, seed, &homes, may_use);
        chosen.into_iter().filter_map(|id| self.fleet.link(id)).collect()
    }

    /// Asks Drops until enough have the block or are at it. When hedging, those at it do not count.
    fn top_up(&mut self, hedging: bool) {
        if let Some(local) = self.fleet.local().filter(|local| self.may_ask(local)) {
            self.ask(local);
        }
        let under_way = if hedging { 0 } else { self.volunteers(Outcome::Waiting) };
        let mut wanted = self.replicas.saturating_sub(self.volunteers(Outcome::Durable) + under_way);
        for lagging in [false, true] {
            if wanted > 0 && !(hedging && lagging) {
                let chosen = self.choose(wanted, lagging);
                wanted -= chosen.len();
                chosen.into_iter().for_each(|link| self.ask(link));
            }
        }
    }

    fn try_backed_off_drop(&mut self) -> bool {
        let willing = self.fleet.links().into_iter().find(|link| self.may_ask(link) && link.reputation().is_trusted());
        willing.map(|link| self.ask(link)).is_some()
    }

    fn ask(&mut self, link: Arc<DropLink>) {
        let (slot, cid, block) = (self.tried.len(), self.cid, self.block.clone());
        self.tried.push((link.clone(), Outcome::Waiting));
        self.puts.spawn(async move { (slot, link.put(cid, block, Kind::Data).await) });
    }

    fn record(&mut self, slot: usize, result: Result<()>) {
        let (link, outcome) = &mut self.tried[slot];
        *outcome = match &result {
            Ok(()) => Outcome::Durable,
            Err(error) if error.code == Code::Offline => Outcome::Unknown,
            Err(error) => {
                self.met_full_drop |= error.code == Code::Quota;
                // A Drop at its own quota says so in `free`. Any other failure is likely to repeat.
                if error.code != Code::Quota || link.free() >= self.block.len() as u64 {
                    tracing::debug!(drop = %link.key, %error, "a Drop refused a block");
                    if self.fleet.back_off(link.id) && link.is_local {
                        tracing::error!(%error, "the Jet's own Drop cannot take blocks");
                    }
                }
                Outcome::Refused
            }
        };
    }

    fn finish(self) -> (Vec<Holding>, Result<()>) {
        let may_hold = self.tried.iter().filter(|(_, outcome)| *outcome != Outcome::Refused);
        let copies = may_hold
            .map(|(link, outcome)| Holding {
                drop: link.id,
                state: if *outcome == Outcome::Durable { CopyState::Sound } else { CopyState::Doubtful },
            })
            .collect();
        (copies, if self.is_durable() { Ok(()) } else { Err(self.failure()) })
    }

    fn is_short_of_room(&self) -> bool {
        self.met_full_drop || self.fleet.links().iter().any(|link| link.free() < self.block.len() as u64)
    }

    fn failure(&self) -> Error {
        if self.fleet.links().is_empty() {
            error!(Unavailable, "no Drop is connected to the Jet: start one, or volunteer a tab, and store again")
        } else if self.is_short_of_room() {
            drops_full()
        } else {
            error!(Unavailable, "no Drop took a block in time: store again to resume")
        }
    }
}
