//! Putting a block durably, getting it back from any holder or by decoding its stripe, and letting go of it.

mod backup;
mod decoding;
pub mod erasure;
mod garbage;
mod handover;
mod placement;
mod readers;
mod redundancy;
mod refill;
mod retrieval;
mod room;

use std::{
    num::NonZeroU32,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use tokio::sync::watch;

use self::{decoding::Decoder, handover::Handovers, readers::Readers};
use super::{
    fleet::Fleet,
    index::Index,
    policy::Policy,
    runtime::{Metrics, TaskGroup},
};

pub use backup::BackedUp;
pub use placement::drops_full;
pub use readers::MAX_RESHARED;
pub use redundancy::{Key, Loaded};
pub use room::RoomWait;

/// Stripes being encoded at once, and being decoded. Each has all of its blocks in memory.
pub const STRIPES_AT_ONCE: usize = 4;
/// The bandwidth for repairs counts in these.
const BANDWIDTH_UNIT: u64 = 16 << 10;

pub struct Blocks {
    index: Arc<Index>,
    fleet: Arc<Fleet>,
    metrics: Arc<Metrics>,
    task_group: TaskGroup,
    pub policy: Policy,
    /// A Drop that takes longer over a block is passed over for a while, so that it does not set the pace.
    slow_put: Duration,
    decoder: Decoder,
    readers: Readers,
    pub handovers: Handovers,
    /// When a Cloud last sent a block, on the steady clock.
    last_put: AtomicU64,
    repair_bandwidth: DefaultDirectRateLimiter,
    /// Signalled when a Drop has deleted blocks.
    freed: watch::Sender<()>,
    evicting: tokio::sync::Mutex<()>,
    /// Uploads and repairs wait while this is locked for writing, so that they take no room that was made for another use.
    pub pause: tokio::sync::RwLock<()>,
}

impl Blocks {
    pub fn new(
        index: Arc<Index>,
        fleet: Arc<Fleet>,
        metrics: Arc<Metrics>,
        task_group: TaskGroup,
        policy: Policy,
        repair_bandwidth: u64,
    ) -> Self {
        let units = NonZeroU32::new((repair_bandwidth / BANDWIDTH_UNIT).min(1 << 24) as u32).unwrap_or(NonZeroU32::MIN);
        let repair_bandwidth = RateLimiter::direct(Quota::per_second(units));
        Self {
            index,
            fleet,
            metrics,
            task_group,
            policy,
            slow_put: Duration::from_secs(10),
            decoder: Decoder::default(),
            handovers: Handovers::default(),
            readers: Readers::default(),
            last_put: AtomicU64::new(0),
            repair_bandwidth,
            freed: watch::Sender::new(()),
            pause: Default::default(),
            evicting: Default::default(),
        }
    }

    /// Waits until repairs may move so many bytes more.
    pub async fn pace_repair(&self, bytes: usize) {
        for _ in 0..(bytes as u64).div_ceil(BANDWIDTH_UNIT) {
            self.repair_bandwidth.until_ready().await;
        }
    }
}

#[cfg(test)]
mod tests;
