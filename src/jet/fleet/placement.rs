//! Getting one block onto enough Drops.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};

use super::{BLOCK_DEADLINE, DropLink, Fleet};
use crate::{
    Code, Error, Result,
    error::error,
    format::{Cid, to_array},
    jet::index::{DropId, blocks::Copy},
};

/// After this long without enough answers, spare Drops are asked too.
const HEDGE: Duration = Duration::from_secs(2);
/// Once one copy is durable, slower Drops get this long. So one of them cannot hold up every upload.
const STRAGGLER_PATIENCE: Duration = Duration::from_secs(10);

/// Sends a block to the Jet's own Drop and to `replicas` volunteers, or to all that there are.
///
/// Returns every Drop that has it or may have it. Unless one is confirmed, there is an error too.
pub async fn place(fleet: &Fleet, replicas: usize, cid: Cid, block: Bytes) -> (Vec<Copy>, Result<()>) {
    let mut placing =
        Placing { fleet, replicas, cid, block, tried: Vec::new(), puts: JoinSet::new(), met_full_drop: false };
    let mut deadline = Instant::now() + BLOCK_DEADLINE;
    let mut waited_for_returns = false;
    loop {
        placing.top_up(false);
        if placing.is_complete() {
            break;
        }
        if placing.puts.is_empty() {
            // Or visitors who come and go could slow every upload.
            let is_worth_waiting = !waited_for_returns && (fleet.has_just_started() || !placing.is_durable());
            let has_newcomer = || placing.candidates().iter().any(|link| !fleet.is_resting(link.id));
            if fleet.wait_for_returns(|_| is_worth_waiting, has_newcomer).await || has_newcomer() {
                waited_for_returns |= !has_newcomer();
                continue;
            }
            if placing.is_durable() || !placing.try_resting_drop() {
                break;
            }
        }
        tokio::select! {
            Some(Ok((slot, outcome))) = placing.puts.join_next() => {
                placing.record(slot, outcome);
                // The Jet's own Drop is the one that lasts, so it is never given up on early.
                if placing.is_durable() && !placing.with(Outcome::Waiting).any(|link| link.is_local) {
                    deadline = deadline.min(Instant::now() + STRAGGLER_PATIENCE);
                }
            }
            () = sleep_until(deadline.min(Instant::now() + HEDGE)) => placing.top_up(true),
        }
        if Instant::now() >= deadline {
            placing.with(Outcome::Waiting).for_each(|link| fleet.rest(link.id));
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

struct Placing<'a> {
    fleet: &'a Fleet,
    replicas: usize,
    cid: Cid,
    block: Bytes,
    tried: Vec<(Arc<DropLink>, Outcome)>,
    puts: JoinSet<(usize, Result<()>)>,
    met_full_drop: bool,
}

impl Placing<'_> {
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

    /// Connected Drops with room that have not been asked, best first. A Drop that reconnected counts as not asked.
    fn candidates(&self) -> Vec<Arc<DropLink>> {
        let asked = |link: &Arc<DropLink>| {
            self.tried.iter().any(|(tried, outcome)| {
                tried.id == link.id && (*outcome != Outcome::Unknown || Arc::ptr_eq(tried, link))
            })
        };
        let mut links = self.fleet.links();
        links.retain(|link| link.free() >= self.block.len() as u64 && !asked(link));
        links.sort_by_cached_key(|link| (!link.is_local, link.is_lagging(), affinity(self.cid, link)));
        links
    }

    /// Asks Drops until enough have the block or are at it. When hedging, those at it do not count.
    fn top_up(&mut self, hedging: bool) {
        let under_way = if hedging { 0 } else { self.volunteers(Outcome::Waiting) };
        let mut wanted = self.replicas.saturating_sub(self.volunteers(Outcome::Durable) + under_way);
        if wanted == 0 {
            return;
        }
        for link in self.candidates() {
            if wanted > 0 && (link.is_local || !self.fleet.is_resting(link.id)) && !(hedging && link.is_lagging()) {
                wanted -= usize::from(!link.is_local);
                self.ask(link);
            }
        }
    }

    fn try_resting_drop(&mut self) -> bool {
        self.candidates().into_iter().next().map(|link| self.ask(link)).is_some()
    }

    fn ask(&mut self, link: Arc<DropLink>) {
        let (slot, cid, block) = (self.tried.len(), self.cid, self.block.clone());
        self.tried.push((link.clone(), Outcome::Waiting));
        self.puts.spawn(async move { (slot, link.put(cid, block, false).await) });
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
                    self.fleet.rest(link.id);
                }
                Outcome::Refused
            }
        };
    }

    fn finish(self) -> (Vec<Copy>, Result<()>) {
        let may_hold = self.tried.iter().filter(|(_, outcome)| *outcome != Outcome::Refused);
        let copies =
            may_hold.map(|(link, outcome)| Copy { drop: link.id, confirmed: *outcome == Outcome::Durable }).collect();
        (copies, if self.is_durable() { Ok(()) } else { Err(self.failure()) })
    }

    fn failure(&self) -> Error {
        let links = self.fleet.links();
        if links.is_empty() {
            error!(Unavailable, "no Drop is connected to the Jet: start one, or volunteer a tab, and store again")
        } else if self.met_full_drop || links.iter().any(|link| link.free() < self.block.len() as u64) {
            error!(Quota, "the Jet's Drops are full: delete files, or add a Drop, and store again")
        } else {
            error!(Unavailable, "no Drop took a block in time: store again to resume")
        }
    }
}

/// Rendezvous hashing: a block that is sent again goes to the Drops that may have it already.
fn affinity(cid: Cid, link: &DropLink) -> u64 {
    let DropId(id) = link.id;
    let mixed = (u64::from_le_bytes(to_array(&cid.0)) ^ (id as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15))
        .wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (mixed ^ mixed >> 31).wrapping_mul(0x94d0_49bb_1331_11eb)
}
