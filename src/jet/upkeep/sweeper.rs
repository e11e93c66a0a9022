//! Expires idle uploads, finishes collections that a crash or a restore wait cut short, and counts that wait down.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};

use crate::{
    Result,
    jet::{
        blocks::Blocks,
        fleet::Fleet,
        index::{
            Index, drops, lingering,
            restore_wait::{self, RestoreWait},
            stripes, uploads,
        },
        runtime::{Alert, Metrics},
    },
    native::{now, steady_now},
};

/// A stripe that may be out of date is reviewed after this long, or an upload's lifetime if that is more.
const STRIPE_TIMEOUT: Duration = Duration::from_secs(60 * 60);
const SWEEP_EVERY: Duration = Duration::from_secs(60);
/// How long a drive's deleted file stays after its last read, unless uploads expire sooner.
const GRACE: Duration = Duration::from_secs(10 * 60);
/// During a restore wait, so that it ends on time.
const SWEEP_WAITING_EVERY: Duration = Duration::from_secs(5);

pub struct Sweeper {
    index: Arc<Index>,
    fleet: Arc<Fleet>,
    blocks: Arc<Blocks>,
    metrics: Arc<Metrics>,
    upload_ttl: Duration,
}

impl Sweeper {
    pub fn new(
        index: Arc<Index>,
        fleet: Arc<Fleet>,
        blocks: Arc<Blocks>,
        metrics: Arc<Metrics>,
        upload_ttl: Duration,
    ) -> Self {
        Self { index, fleet, blocks, metrics, upload_ttl }
    }

    pub async fn sweep_forever(self) {
        let (mut last_sweep, mut last_wait) = (Instant::now(), None);
        loop {
            match self.sweep(std::mem::replace(&mut last_sweep, Instant::now()).elapsed(), last_wait.is_some()).await {
                Ok(restore_wait) => {
                    last_wait = restore_wait;
                    report(&self.metrics, restore_wait);
                }
                Err(error) => tracing::warn!(%error, "cannot free expired uploads"),
            }
            let pause = last_wait
                .map_or(SWEEP_EVERY, |restore_wait| restore_wait.left.min(SWEEP_WAITING_EVERY))
                .min(self.upload_ttl);
            sleep(Duration::from_millis(100)).await;
            let _ = timeout(pause.saturating_sub(Duration::from_millis(100)), self.index.hold_changed.notified()).await;
        }
    }

    async fn sweep(&self, since_last: Duration, was_waiting: bool) -> Result<Option<RestoreWait>> {
        let (fleet, ttl) = (self.fleet.clone(), self.upload_ttl);
        let ago = |time: Duration| steady_now().saturating_sub(time.as_millis() as u64);
        let sweep = move |db: &_| {
            restore_wait::pass_time(db, if was_waiting { since_last } else { Duration::ZERO })?;
            let restore_wait = restore_wait::current(db)?;
            if restore_wait.is_none() {
                drops::forget_unused(db, ago(ttl), |id| fleet.link(id).is_some())?;
                stripes::settle(db, ago(ttl.max(STRIPE_TIMEOUT)))?;
            }
            lingering::end(db, now().saturating_sub(ttl.min(GRACE).as_millis() as u64))?;
            Ok((restore_wait, uploads::release_idle(db, ago(ttl))?))
        };
        let (restore_wait, released) = self.index.write(sweep).await?;
        self.blocks.collect(released).await?;
        self.fleet.wake_sweepers();
        Ok(restore_wait)
    }
}

fn report(metrics: &Metrics, restore_wait: Option<RestoreWait>) {
    metrics
        .hold_seconds
        .set(restore_wait.map_or(0, |restore_wait| restore_wait.left.as_millis().div_ceil(1000) as i64));
    let waiting = restore_wait.and_then(|restore_wait| Some((restore_wait.evidence?, restore_wait.left)));
    match waiting {
        _ if !metrics.alerts.set(Alert::RestoreWait, waiting.is_some()) => {}
        Some((evidence, left)) => tracing::warn!(
            wait = %humantime::format_duration(Duration::from_secs(left.as_secs())),
            "{}, so deleting frees no space for now. \
             Once every Drop that will return is back, a start with --restore-wait 0s ends the wait",
            evidence.describe()
        ),
        None => tracing::info!("the wait after a restore is over, and deleting frees space again"),
    }
}
