//! Frees what nothing needs any more: first in the index, then on the Drops.

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;

use super::{
    Jet,
    fleet::DropLink,
    index::{self, UploadRow},
};
use crate::{
    Result,
    format::codec::List,
    native::now,
    protocol::drop::{MAX_DELETES, Order},
};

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
    jet.fleet.links().iter().for_each(|link| link.garbage_waiting.notify_one());
    Ok(())
}

/// Tells one Drop what to delete, now and whenever there is more.
pub async fn empty_garbage_forever(jet: &Jet, link: &Arc<DropLink>) {
    loop {
        match empty_some_garbage(jet, link).await {
            Ok(true) => {}
            Ok(false) => link.garbage_waiting.notified().await,
            Err(error) => {
                tracing::debug!(%error, drop = %link.key, "cannot delete blocks");
                sleep(SWEEP_EVERY).await;
            }
        }
    }
}

/// Says whether there may be more.
async fn empty_some_garbage(jet: &Jet, link: &Arc<DropLink>) -> Result<bool> {
    // Read apart from the writer, so that only deletions that are committed reach a Drop.
    let drop = link.id;
    let garbage = jet.index.read(move |db| index::blocks::garbage_of(db, drop, MAX_DELETES)).await?;
    if garbage.is_empty() {
        return Ok(false);
    }
    // The order is queued from inside the writer. So a block that is stored again is either seen
    // here and spared, or its put is queued later, and the Drop applies the two in that order.
    let room = link.reserve(0).await?;
    let order = move |db: &index::Db| {
        let (rows, cids): (Vec<_>, Vec<_>) = index::blocks::still_garbage(db, garbage)?.into_iter().unzip();
        Ok((rows, room.send(Order::Delete(List::new(cids, "blocks")?), bytes::Bytes::new())))
    };
    let (rows, answer) = jet.index.write_lazily(order).await?;
    answer.await?;
    jet.fleet.wake(drop);
    jet.index.write_lazily(move |db| index::blocks::forget_garbage(db, &rows)).await?;
    Ok(true)
}
