//! The Drops that are connected: their links, their comings and goings, and their reputation.

mod client_origin;
mod direct;
mod link;
mod ranks;
mod reputation;

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep_until, timeout, timeout_at},
};

use super::{
    index::{
        Index,
        blocks::Garbage,
        drops::{self, Known},
    },
    policy::{DropId, DropPool, Member, Own, Policy, Presence, Profile, Rank, RankHint},
    runtime::{Metrics, Outbox},
};
use crate::{
    Result,
    error::error,
    format::{Cid, PublicKey, UnixMillis},
    native::steady_now,
    protocol::drop::Order,
};

pub use client_origin::{ClientOrigin, is_local_host};
pub use direct::{ClientKey, Direct, Turn};
pub use link::{BLOCK_DEADLINE, DropLink, Ending, NewDrop, PayPolicy, unexpected};
pub use ranks::TrustedDrops;

/// How long a Drop that vanished is waited for when it is needed, so that a reload costs nothing.
const RETURN_GRACE: Duration = Duration::from_secs(3);
/// The same after the Jet itself restarted.
const RESTART_GRACE: Duration = Duration::from_secs(6);
/// How long a Drop that failed or held up a put gets new blocks only if nobody else takes them.
const REST: Duration = Duration::from_secs(60);
/// How long a connection has to show that it is alive before a newcomer with its key replaces it.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Fleet {
    index: Arc<Index>,
    metrics: Arc<Metrics>,
    /// Signalled when a Drop has come or gone, or a copy has.
    pub changed: Notify,
    members: Mutex<Members>,
    arrivals: Notify,
    started: Instant,
    policy: Policy,
    trusted: TrustedDrops,
    /// The most room that the own Drop's quota and its disk allow, once that is known. It is negative past either.
    pub own_room: Mutex<Option<i64>>,
}

#[derive(Default)]
struct Members {
    connected: HashMap<DropId, Arc<DropLink>>,
    /// Drops that may be back at any moment, and until when that is believed.
    expected: HashMap<DropId, Instant>,
    backing_off: HashMap<DropId, Instant>,
    /// Drops whose copies may still count, and when each left.
    away: HashMap<DropId, (UnixMillis, Member)>,
    /// The steady volunteers, here or not.
    steady: Arc<HashSet<DropId>>,
    /// When each Drop that is connected or away is audited next, so that reconnecting does not put it off.
    audits_due: HashMap<DropId, Instant>,
    local: Option<DropId>,
    /// Blocks on their way to Drops, and how many times over.
    placing: HashMap<Cid, usize>,
}

impl Members {
    fn set_steady(&mut self, id: DropId, is_steady: bool) {
        if self.steady.contains(&id) != is_steady {
            let steady = Arc::make_mut(&mut self.steady);
            let _ = if is_steady { steady.insert(id) } else { steady.remove(&id) };
        }
    }
}

impl Fleet {
    /// Takes up the Drops that the last run had when it ended, and those that it expected back.
    pub async fn recall(
        index: Arc<Index>,
        metrics: Arc<Metrics>,
        policy: Policy,
        trusted: TrustedDrops,
    ) -> Result<Self> {
        let (started, now) = (Instant::now(), steady_now());
        let (were_connected, ranked) = index.write(move |db| drops::take_connected(db, now)).await?;
        let absentee = |Known { id, rank, uptime_record, reputation, .. }: Known, left| {
            let (presence, uptime) = (Presence::Away, uptime_record.uptime);
            let profile = Profile { presence, network: id.0 as u64, free: 0, uptime, reputation, preference: 1.0 };
            (id, (left, Member { rank, profile, away_for: Duration::ZERO, share_online: uptime_record.share() }))
        };
        let just_left = now + RESTART_GRACE.saturating_sub(policy.grace).as_millis() as u64;
        let away = ranked.iter().map(|&known| absentee(known, known.seen));
        let members = Mutex::new(Members {
            expected: were_connected.iter().map(|known| (known.id, started + RESTART_GRACE)).collect(),
            away: away.chain(were_connected.iter().map(|&known| absentee(known, just_left))).collect(),
            steady: Arc::new(ranked.iter().filter(|known| known.rank == Rank::Steady).map(|known| known.id).collect()),
            ..Members::default()
        });
        Ok(Self {
            index,
            metrics,
            changed: Notify::new(),
            members,
            arrivals: Notify::new(),
            started,
            policy,
            trusted,
            own_room: Mutex::default(),
        })
    }

    /// Whether the Drops of the last run may still be on their way back.
    pub fn has_just_started(&self) -> bool {
        self.started.elapsed() < RESTART_GRACE
    }

    pub fn links(&self) -> Vec<Arc<DropLink>> {
        self.members.lock().connected.values().cloned().collect()
    }

    pub fn link(&self, id: DropId) -> Option<Arc<DropLink>> {
        self.members.lock().connected.get(&id).cloned()
    }

    /// The Jet's own Drop.
    pub fn local_id(&self) -> Option<DropId> {
        self.members.lock().local
    }

    pub fn local(&self) -> Option<Arc<DropLink>> {
        self.link(self.local_id()?)
    }

    /// The Drops, for the policy. One that is resting has no room, nor has one whose page needs their line.
    pub fn pool(&self) -> DropPool {
        let members = self.members.lock();
        self.gather(&members, members.connected.keys().chain(members.away.keys()))
    }

    /// The same without the tabs, if those are only a backup. It takes no longer however many there are.
    pub fn front(&self) -> DropPool {
        let steady = {
            let members = self.members.lock();
            self.gather(&members, members.steady.iter())
        };
        if steady.is_tiered() { steady } else { self.pool() }
    }

    fn gather<'a>(&self, members: &Members, drops: impl Iterator<Item = &'a DropId>) -> DropPool {
        let (now, time) = (Instant::now(), steady_now());
        // Where a page's stores go to tabs, they cannot wait for that page to be done.
        let are_tabs_a_backup = !self.policy.tabs.is_eager && (members.local.is_some() || !members.steady.is_empty());
        let member = |id: DropId| match members.connected.get(&id) {
            Some(link) => {
                let is_resting = !link.is_local && members.backing_off.get(&id).is_some_and(|&until| until > now);
                let (mut member, page) = (link.member(), link.page());
                let is_busy = page.is_reading || page.is_storing && are_tabs_a_backup;
                member.profile.free *= u64::from(!is_resting && !is_busy);
                Some(member)
            }
            None => members
                .away
                .get(&id)
                .map(|&(left, member)| Member { away_for: Duration::from_millis(time.saturating_sub(left)), ..member }),
        };
        let own = members.local.map(|id| {
            let profile = member(id).filter(|own| own.away_for < self.policy.grace).map(|own| own.profile);
            Own { id, presence: profile.map(|own| own.presence), free: profile.map_or(0, |own| own.free) }
        });
        let volunteers: Vec<_> =
            drops.filter(|&&id| Some(id) != members.local).filter_map(|&id| Some((id, member(id)?))).collect();
        DropPool::new(self.policy, own, &volunteers, members.steady.clone())
    }

    /// Keeps sweeps off a block, and scans off the group that it heads, for as long as the result lives.
    pub fn placing(&self, cid: Cid) -> Placing<'_> {
        *self.members.lock().placing.entry(cid).or_default() += 1;
        Placing { fleet: self, cid }
    }

    pub fn is_placing(&self, cid: Cid) -> bool {
        self.members.lock().placing.contains_key(&cid)
    }

    /// Runs `act` on the garbage that is not being placed, before any more of it can be.
    pub fn while_none_is_placed<T>(&self, mut garbage: Vec<Garbage>, act: impl FnOnce(Vec<Garbage>) -> T) -> T {
        let members = self.members.lock();
        garbage.retain(|(_, cid)| !members.placing.contains_key(cid));
        act(garbage)
    }

    /// Tells every Drop's sweeper that there may be garbage.
    pub fn wake_sweepers(&self) {
        self.links().iter().for_each(|link| link.garbage_waiting.notify_one());
    }

    pub fn link_by_key(&self, key: PublicKey) -> Option<Arc<DropLink>> {
        self.members.lock().connected.values().find(|link| link.key == key).cloned()
    }

    /// How many of these Drops are connected.
    pub fn count_connected(&self, drops: &[DropId]) -> usize {
        let members = self.members.lock();
        drops.iter().filter(|id| members.connected.contains_key(id)).count()
    }

    /// Waits until `enough` holds, but only while a Drop that `matters` is expected back.
    /// Says whether it had to wait.
    pub async fn wait_for_returns(&self, matters: impl Fn(DropId) -> bool, enough: impl Fn() -> bool) -> bool {
        let (limit, mut waited) = (Instant::now() + RESTART_GRACE, false);
        loop {
            let client_origin = self.arrivals.notified();
            if enough() {
                return waited;
            }
            let latest =
                self.members.lock().expected.iter().filter(|(id, _)| matters(**id)).map(|(_, until)| *until).max();
            let Some(until) = latest.map(|until| until.min(limit)).filter(|&until| until > Instant::now()) else {
                return waited;
            };
            waited = true;
            let _ = timeout_at(until, client_origin).await;
        }
    }

    /// Whether one of these Drops is connected, or comes back in time.
    pub async fn any_reachable(&self, drops: &[DropId]) -> bool {
        self.wait_for_returns(|id| drops.contains(&id), || self.count_connected(drops) > 0).await;
        self.count_connected(drops) > 0
    }

    /// Gives a Drop no new blocks for a while, unless nobody else takes them. Says whether it was at work.
    pub fn back_off(&self, id: DropId) -> bool {
        let now = Instant::now();
        self.members.lock().backing_off.insert(id, now + REST).is_none_or(|until| until <= now)
    }

    /// Ends a Drop's rest.
    pub fn wake(&self, id: DropId) {
        self.members.lock().backing_off.remove(&id);
    }

    /// Waits for a Drop's next audit, which is after `pause` unless one was set on an earlier connection.
    pub async fn until_audit(&self, id: DropId, pause: Duration) {
        let due = *self.members.lock().audits_due.entry(id).or_insert(Instant::now() + pause);
        sleep_until(due).await;
        self.members.lock().audits_due.remove(&id);
    }

    /// Registers a Drop, unless its twin is alive. It is given nothing until it [joins](Self::join).
    pub async fn admit(&self, new_drop: NewDrop, outbox: Outbox) -> Result<Arc<DropLink>> {
        let (key, hint, tabs) = (new_drop.key, self.trusted.word_for(&new_drop), self.policy.tabs);
        if let Some(present) = self.link_by_key(key)
            && matches!(timeout(PROBE_TIMEOUT, present.call(Order::Ping, Bytes::new(), 0)).await, Ok(Ok(_)))
        {
            return Err(error!(Unavailable, "a Drop with this identity is connected already"));
        }
        let is_own = new_drop.client_origin == ClientOrigin::InProcess;
        let judge = move |uptime_record, was| if is_own { Rank::Steady } else { tabs.rank(hint, uptime_record, was) };
        let registered = self.index.write(move |db| drops::connect(db, key, steady_now(), judge)).await;
        let known = registered.map_err(|error| error!(Offline, "{error}"))?;
        if hint == RankHint::Own && known.rank != Rank::Steady {
            tracing::info!(drop = %key, "a Drop says that it is steady: if it is yours, name it with --steady-drop");
        }
        let mut members = self.members.lock();
        members.set_steady(known.id, known.rank == Rank::Steady && !is_own);
        // A store that comes before its prices are agreed waits for it.
        members.expected.insert(known.id, Instant::now() + RETURN_GRACE);
        Ok(Arc::new(DropLink::new(known, new_drop, hint, outbox, self.metrics.clone())))
    }

    /// A Drop's room. Nothing if it has none, and may be past its quota by any amount.
    pub fn room_on(&self, link: &DropLink) -> Option<i64> {
        let free = i64::try_from(link.free()).unwrap_or(i64::MAX);
        let measured = self.own_room.lock().filter(|_| link.is_local);
        measured.map(|most| most.min(free)).or((free > 0).then_some(free))
    }

    /// Saves the record of a Drop whose connection has ended. One that `is_awaited` stays marked as connected.
    pub fn note_departure(self: &Arc<Self>, link: &DropLink, is_awaited: bool) {
        let (fleet, id, rank, uptime_record) = (self.clone(), link.id, link.rank(), link.uptime_record());
        self.index.note(move |db| match fleet.link(id) {
            Some(_) => Ok(()),
            None if is_awaited => drops::note_uptime(db, id, rank, uptime_record, steady_now()),
            None => drops::note_uptime(db, id, rank, uptime_record, steady_now()).and(drops::disconnect(db, id)),
        });
    }

    pub fn join(&self, link: &Arc<DropLink>) {
        let mut members = self.members.lock();
        members.expected.remove(&link.id);
        members.away.remove(&link.id);
        members.local = members.local.or(link.is_local.then_some(link.id));
        if let Some(replaced) = members.connected.insert(link.id, link.clone()) {
            replaced.hang_up();
        }
        self.arrivals.notify_waiters();
        self.changed.notify_one();
    }

    pub fn leave(&self, link: &Arc<DropLink>, ending: Ending) {
        self.remove_link(link, ending);
        link.hang_up();
        self.changed.notify_one();
    }

    fn remove_link(&self, link: &Arc<DropLink>, ending: Ending) {
        let (mut members, now) = (self.members.lock(), Instant::now());
        if !members.connected.get(&link.id).is_some_and(|current| Arc::ptr_eq(current, link)) {
            return;
        }
        members.connected.remove(&link.id);
        members.expected.retain(|_, until| *until > now);
        members.backing_off.retain(|_, until| *until > now);
        let (time, Policy { grace, tabs, .. }) = (steady_now(), self.policy);
        members.away.retain(|_, &mut (left, Member { rank, .. })| {
            left + if rank == Rank::Regular { tabs.regular_grace.max(grace) } else { grace }.as_millis() as u64 > time
        });
        let member = link.member();
        let profile = Profile { presence: Presence::Away, free: 0, ..member.profile };
        members.away.insert(link.id, (time, Member { profile, ..member }));
        let Members { audits_due, connected, away, .. } = &mut *members;
        audits_due.retain(|id, _| connected.contains_key(id) || away.contains_key(id));
        match ending {
            Ending::Left => members.backing_off.remove(&link.id),
            Ending::Lost => members.expected.insert(link.id, now + RETURN_GRACE),
            Ending::Stalled => members.backing_off.insert(link.id, now + REST),
        };
    }
}

/// See [`Fleet::placing`].
pub struct Placing<'a> {
    fleet: &'a Fleet,
    cid: Cid,
}

impl Drop for Placing<'_> {
    fn drop(&mut self) {
        let placing = &mut self.fleet.members.lock().placing;
        if placing.get_mut(&self.cid).map(|count| std::mem::replace(count, *count - 1)) == Some(1) {
            placing.remove(&self.cid);
        }
    }
}

#[cfg(test)]
mod tests;
