//! The Drops that are connected, and how blocks get to them and back.

mod link;
mod placement;
mod retrieval;

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
pub use link::DropLink;
use parking_lot::Mutex;
pub use placement::place;
pub use retrieval::retrieve;
use tokio::{
    sync::Notify,
    time::{Instant, timeout, timeout_at},
};

use super::{
    Jet,
    gate::{self, Arrival},
    index::{self, DropId},
    sweeper,
    wire::Wire,
};
use crate::{Result, error::error, format::PublicKey, native::now, protocol::drop::Order};

/// How long a Drop that vanished is waited for when it is needed, so that a reload costs nothing.
const RETURN_GRACE: Duration = Duration::from_secs(3);
/// The same after the Jet itself restarted.
const RESTART_GRACE: Duration = Duration::from_secs(6);
/// How long a Drop that failed or held up a put gets new blocks only if nobody else takes them.
const REST: Duration = Duration::from_secs(60);
/// How long a connection has to show that it is alive before a newcomer with its key replaces it.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// The longest that placing or retrieving one block may take.
const BLOCK_DEADLINE: Duration = Duration::from_secs(120);

pub struct Fleet {
    roster: Mutex<Roster>,
    arrivals: Notify,
    started: Instant,
}

#[derive(Default)]
struct Roster {
    connected: HashMap<DropId, Arc<DropLink>>,
    /// Drops that may be back at any moment, and until when that is believed.
    expected: HashMap<DropId, Instant>,
    resting: HashMap<DropId, Instant>,
}

impl Fleet {
    /// `were_connected` are the Drops that the last run had when it ended.
    pub fn new(were_connected: Vec<DropId>) -> Self {
        let deadline = Instant::now() + RESTART_GRACE;
        let expected = were_connected.into_iter().map(|id| (id, deadline)).collect();
        Self {
            roster: Mutex::new(Roster { expected, ..Roster::default() }),
            arrivals: Notify::new(),
            started: Instant::now(),
        }
    }

    /// Whether the Drops of the last run may still be on their way back.
    pub fn has_just_started(&self) -> bool {
        self.started.elapsed() < RESTART_GRACE
    }

    pub fn links(&self) -> Vec<Arc<DropLink>> {
        self.roster.lock().connected.values().cloned().collect()
    }

    pub fn link(&self, id: DropId) -> Option<Arc<DropLink>> {
        self.roster.lock().connected.get(&id).cloned()
    }

    pub fn link_by_key(&self, key: PublicKey) -> Option<Arc<DropLink>> {
        self.roster.lock().connected.values().find(|link| link.key == key).cloned()
    }

    /// How many of these Drops are connected.
    pub fn count_connected(&self, drops: &[DropId]) -> usize {
        let roster = self.roster.lock();
        drops.iter().filter(|id| roster.connected.contains_key(id)).count()
    }

    /// Waits until `enough` holds, but only while a Drop that `matters` is expected back.
    /// Says whether it had to wait.
    pub async fn wait_for_returns(&self, matters: impl Fn(DropId) -> bool, enough: impl Fn() -> bool) -> bool {
        let (limit, mut waited) = (Instant::now() + RESTART_GRACE, false);
        loop {
            let arrival = self.arrivals.notified();
            if enough() {
                return waited;
            }
            let latest =
                self.roster.lock().expected.iter().filter(|(id, _)| matters(**id)).map(|(_, until)| *until).max();
            let Some(until) = latest.map(|until| until.min(limit)).filter(|&until| until > Instant::now()) else {
                return waited;
            };
            waited = true;
            let _ = timeout_at(until, arrival).await;
        }
    }

    /// Whether one of these Drops is connected, or comes back in time.
    pub async fn any_reachable(&self, drops: &[DropId]) -> bool {
        self.wait_for_returns(|id| drops.contains(&id), || self.count_connected(drops) > 0).await;
        self.count_connected(drops) > 0
    }

    fn rest(&self, id: DropId) {
        self.roster.lock().resting.insert(id, Instant::now() + REST);
    }

    /// Ends a Drop's rest.
    pub fn wake(&self, id: DropId) {
        self.roster.lock().resting.remove(&id);
    }

    fn is_resting(&self, id: DropId) -> bool {
        self.roster.lock().resting.get(&id).is_some_and(|&until| until > Instant::now())
    }

    fn join(&self, link: &Arc<DropLink>) {
        let mut roster = self.roster.lock();
        roster.expected.remove(&link.id);
        if let Some(replaced) = roster.connected.insert(link.id, link.clone()) {
            replaced.hang_up();
        }
        self.arrivals.notify_waiters();
    }

    /// Says whether the link was still its Drop's current one.
    fn leave(&self, link: &Arc<DropLink>, ending: link::Ending) -> bool {
        let (mut roster, now) = (self.roster.lock(), Instant::now());
        if !roster.connected.get(&link.id).is_some_and(|current| Arc::ptr_eq(current, link)) {
            return false;
        }
        roster.connected.remove(&link.id);
        roster.expected.retain(|_, until| *until > now);
        roster.resting.retain(|_, until| *until > now);
        match ending {
            link::Ending::Left => roster.resting.remove(&link.id),
            link::Ending::Lost => roster.expected.insert(link.id, now + RETURN_GRACE),
            link::Ending::Stalled => roster.resting.insert(link.id, now + REST),
        };
        true
    }
}

/// Runs a Drop's connection. Fails only before the welcome.
pub async fn serve(jet: &Arc<Jet>, mut wire: Wire, key: PublicKey, free: u64, arrival: Arrival) -> Result<()> {
    if let Some(present) = jet.fleet.link_by_key(key)
        && matches!(timeout(PROBE_TIMEOUT, present.call(Order::Ping, Bytes::new(), 0)).await, Ok(Ok(_)))
    {
        return Err(error!(Unavailable, "a Drop with this identity is connected already"));
    }
    let registered = jet.index.write(move |db| index::drops::connect(db, key, now())).await;
    let id = registered.map_err(|error| error!(Offline, "{error}"))?;
    let link = Arc::new(DropLink::new(id, key, arrival == Arrival::InProcess, free, wire.outbox.clone()));
    gate::welcome(&wire);
    jet.fleet.join(&link);
    tracing::info!(drop = %key, free, "a Drop connected");

    let ending = tokio::select! {
        ending = link.run(&mut wire.inbox) => ending,
        () = sweeper::empty_garbage_forever(jet, &link) => link::Ending::Lost,
        () = jet.drops.stop.cancelled() => link::Ending::Lost,
    };
    let was_current = jet.fleet.leave(&link, ending);
    link.hang_up();
    tracing::info!(drop = %key, ?ending, "a Drop disconnected");
    // At shutdown it stays marked as connected, so that the next run waits for it.
    if was_current && !jet.clouds.stop.is_cancelled() {
        let shared = jet.clone();
        jet.index
            .note(move |db| shared.fleet.link(id).map_or_else(|| index::drops::disconnect(db, id, now()), |_| Ok(())));
    }
    Ok(())
}
