//! Frees what nothing needs any more: first in the index, then on the Drops.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};

use super::{
    Jet,
    fleet::DropLink,
    index::{
        self, UploadRow,
        hold::{self, Hold},
    },
};
use crate::{
    Result,
    format::codec::List,
    native::steady_now,
    protocol::drop::{MAX_CIDS, Order},
};

/// A stripe that may be out of date is reviewed after this long, or an upload's lifetime if that is more.
const STRIPE_PATIENCE: Duration = Duration::from_secs(60 * 60);
const SWEEP_EVERY: Duration = Duration::from_secs(60);
/// During a hold, so that it ends on time.
const SWEEP_HELD_EVERY: Duration = Duration::from_secs(5);

/// Expires idle uploads, finishes collections that a crash or a hold cut short, and counts a hold down.
pub async fn collect_forever(jet: Arc<Jet>) {
    let (mut last_sweep, mut last_hold) = (Instant::now(), None);
    loop {
        match sweep(&jet, std::mem::replace(&mut last_sweep, Instant::now()).elapsed(), last_hold.is_some()).await {
            Ok(hold) => {
                report(std::mem::replace(&mut last_hold, hold), hold);
                jet.metrics.hold_seconds.set(hold.map_or(0, |hold| hold.left.as_millis().div_ceil(1000) as i64));
            }
            Err(error) => tracing::warn!(%error, "cannot free expired uploads"),
        }
        jet.admission.tidy();
        let pause = last_hold.map_or(SWEEP_EVERY, |hold| hold.left.min(SWEEP_HELD_EVERY)).min(jet.config.upload_ttl);
        sleep(Duration::from_millis(100)).await;
        let _ = timeout(pause.saturating_sub(Duration::from_millis(100)), jet.upkeep.hold_changed.notified()).await;
    }
}

async fn sweep(jet: &Arc<Jet>, since_last: Duration, was_held: bool) -> Result<Option<Hold>> {
    let (shared, ttl) = (jet.clone(), jet.config.upload_ttl);
    let ago = |time: Duration| steady_now().saturating_sub(time.as_millis() as u64);
    let sweep = move |db: &_| {
        hold::pass_time(db, if was_held { since_last } else { Duration::ZERO })?;
        let hold = hold::current(db)?;
        if hold.is_none() {
            index::drops::forget_unused(db, ago(ttl), |id| shared.fleet.link(id).is_some())?;
            index::stripes::settle(db, ago(ttl.max(STRIPE_PATIENCE)))?;
        }
        Ok((hold, index::uploads::release_idle(db, ago(ttl))?))
    };
    let (hold, released) = jet.index.write(sweep).await?;
    for upload in released {
        collect(jet, upload).await?;
    }
    jet.fleet.wake_sweepers();
    Ok(hold)
}

fn report(before: Option<Hold>, now: Option<Hold>) {
    let is_behind = |hold: Option<Hold>| hold.is_some_and(|hold| hold.is_behind);
    match now {
        Some(Hold { left, is_behind: true }) if !is_behind(before) => tracing::warn!(
            wait = %humantime::format_duration(Duration::from_secs(left.as_secs())),
            "the index is a copy, or lacks what its Drops know, so deleting frees no space for now. \
             Once every Drop that will return is back, a start with --restore-wait 0s ends the wait"
        ),
        None if is_behind(before) => tracing::info!("the wait after a restore is over, and deleting frees space again"),
        _ => {}
    }
}

/// Lets go of a released upload's blocks, a few at a time so that other writes are not held up.
pub async fn collect(jet: &Jet, upload: UploadRow) -> Result<()> {
    while jet.index.write(move |db| index::uploads::collect_some(db, upload)).await? {}
    jet.fleet.wake_sweepers();
    // A stripe may have worn.
    if jet.config.policy.scheme(jet.fleet.links().len()).is_some() {
        jet.upkeep.changed.notify_one();
    }
    Ok(())
}

/// Tells one Drop what to delete, now and whenever there is more.
pub async fn empty_garbage_forever(jet: &Arc<Jet>, link: &Arc<DropLink>) {
    link.unreconciled.cancelled().await;
    loop {
        match empty_some_garbage(jet, link).await {
            Ok(Some(pause)) => sleep(pause).await,
            Ok(None) => link.garbage_waiting.notified().await,
            Err(error) => {
                tracing::debug!(%error, drop = %link.key, "cannot delete blocks");
                sleep(SWEEP_EVERY).await;
            }
        }
    }
}

/// If there may be more, says how long to pause first.
async fn empty_some_garbage(jet: &Arc<Jet>, link: &Arc<DropLink>) -> Result<Option<Duration>> {
    // Read apart from the writer, so that only deletions that are committed reach a Drop.
    let drop = link.id;
    let garbage = jet.index.read(move |db| index::blocks::garbage_of(db, drop, MAX_CIDS)).await?;
    if garbage.is_empty() {
        return Ok(None);
    }
    // The order is queued from inside the writer, and under the lock that a put takes first. So a
    // block that is stored again is either spared here, or its put is queued later, and the Drop
    // applies the two in that order.
    let (room, shared) = (link.reserve(0).await?, jet.clone());
    let order = move |db: &index::Db| {
        let garbage = index::blocks::still_garbage(db, garbage)?;
        shared.fleet.while_none_is_placed(garbage, |garbage| {
            let (rows, cids): (Vec<_>, Vec<_>) = garbage.into_iter().unzip();
            Ok((rows, room.send(Order::Delete(List::new(cids, "blocks")?), bytes::Bytes::new())))
        })
    };
    let (rows, answer) = jet.index.write_lazily(order).await?;
    answer.await?;
    let pause = if rows.is_empty() { Duration::from_millis(200) } else { Duration::ZERO };
    jet.fleet.wake(drop);
    jet.index.write_lazily(move |db| index::blocks::forget_garbage(db, &rows)).await?;
    Ok(Some(pause))
}
