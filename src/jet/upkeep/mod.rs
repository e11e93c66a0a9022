//! The work that keeps files alive with their owners away and no key in reach. The decisions are
//! [`super::policy`]'s; this carries them out.

pub mod audits;
mod groups;
pub mod health;
mod losses;
pub mod mending;
pub mod reconcile;
pub mod recovery;
pub mod repair;
pub mod striping;

use std::{collections::HashSet, num::NonZeroU32};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};

use super::{Config, index::UploadRow};

/// The most audits in a second, over all Drops.
const AUDITS_PER_SECOND: NonZeroU32 = NonZeroU32::new(200).unwrap();
/// Stripes being encoded at once, and being decoded. Each has all of its blocks in memory.
const STRIPES_AT_ONCE: usize = 4;
/// The bandwidth budget counts in these.
const BUDGET_UNIT: u64 = 16 << 10;

/// What the tasks of upkeep share.
pub struct Upkeep {
    /// Signalled when a Drop has come or gone, or a copy has.
    pub changed: Notify,
    /// Counts the records restored, each of which may explain blocks that Drops have.
    pub restored: watch::Sender<u64>,
    /// Signalled when a hold may have begun or ended.
    pub hold_changed: Notify,
    decoded: recovery::Decoded,
    striping: Mutex<HashSet<UploadRow>>,
    striping_ended: Notify,
    encoding: Semaphore,
    decoding: Semaphore,
    /// One Bloom filter at a time is held against the whole index.
    probing: tokio::sync::Mutex<()>,
    audit_pace: DefaultDirectRateLimiter,
    budget: DefaultDirectRateLimiter,
}

impl Upkeep {
    pub fn new(config: &Config) -> Self {
        let units =
            NonZeroU32::new((config.repair_bandwidth / BUDGET_UNIT).min(1 << 24) as u32).unwrap_or(NonZeroU32::MIN);
        Self {
            changed: Notify::new(),
            restored: watch::Sender::new(0),
            hold_changed: Notify::new(),
            decoded: recovery::Decoded::default(),
            striping: Mutex::default(),
            striping_ended: Notify::new(),
            encoding: Semaphore::new(STRIPES_AT_ONCE),
            decoding: Semaphore::new(STRIPES_AT_ONCE),
            probing: tokio::sync::Mutex::new(()),
            audit_pace: RateLimiter::direct(Quota::per_second(AUDITS_PER_SECOND)),
            budget: RateLimiter::direct(Quota::per_second(units)),
        }
    }

    /// Waits until the bandwidth budget allows so many bytes more.
    async fn spend(&self, bytes: usize) {
        for _ in 0..(bytes as u64).div_ceil(BUDGET_UNIT) {
            self.budget.until_ready().await;
        }
    }
}
