//! Frees what nothing needs any more: first in the index, then on the Drops.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::time::sleep;

use super::{
    Config, Jet,
    fleet::DropLink,
    index::{self, UploadRow},
};
use crate::{
    Result,
    format::{UnixMillis, codec::List},
    native::now,
    protocol::drop::{MAX_CIDS, Order},
};

/// An unfinished stripe is taken for a crash's after this long, or an upload's lifetime if that is more.
const LONGEST_STRIPING: Duration = Duration::from_secs(60 * 60);
const SWEEP_EVERY: Duration = Duration::from_secs(60);

/// Expires idle uploads, and finishes collections that a crash cut short.
pub async fn collect_forever(jet: Arc<Jet>) {
    let ttl = jet.config.upload_ttl;
    loop {
        let idle_since = now().saturating_sub(ttl.as_millis() as u64);
        let sweep = async {
            let shared = jet.clone();
            jet.index
                .write(move |db| index::drops::forget_unused(db, idle_since, |id| shared.fleet.link(id).is_some()))
                .await?;
            for upload in jet.index.write(move |db| index::uploads::release_idle(db, idle_since)).await? {
                collect(&jet, upload).await?;
            }
            if !are_deletions_held(&jet) {
                let before = idle_since.min(now().saturating_sub(LONGEST_STRIPING.as_millis() as u64));
                let settle = move |db: &_| {
                    index::stripes::doubtful(db, before)?
                        .into_iter()
                        .try_for_each(|stripe| index::stripes::settle(db, stripe))
                };
                jet.index.write(settle).await?;
                jet.fleet.wake_sweepers();
            }
            Ok::<_, crate::Error>(())
        };
        if let Err(error) = sweep.await {
            tracing::warn!(%error, "cannot free expired uploads");
        }
        jet.admission.tidy();
        sleep(SWEEP_EVERY.min(ttl).max(Duration::from_millis(100))).await;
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

/// Until when nothing is deleted from Drops, after a record was restored at this time.
pub fn hold_after_restore(config: &Config, restored: UnixMillis) -> UnixMillis {
    restored.saturating_add(config.upload_ttl.as_millis() as u64)
}

pub fn are_deletions_held(jet: &Jet) -> bool {
    now() < jet.upkeep.deletions_held_until.load(Ordering::Relaxed)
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
    if are_deletions_held(jet) {
        return Ok(Some(SWEEP_EVERY.min(jet.config.upload_ttl)));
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
