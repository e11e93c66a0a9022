//! Freeing what nothing needs any more: first in the index, then on the Drops.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::sleep;

use super::Blocks;
use crate::{
    Result,
    format::codec::List,
    host::Backoff,
    jet::{
        fleet::DropLink,
        index::{Db, UploadRow, blocks, uploads},
    },
    protocol::drop::{MAX_CIDS, Order},
};

/// In one order. Each may cost a folder's Drop a pack written again, and a slow answer looks like a stall.
const DELETED_FROM_A_DISK: usize = 256;
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const SHORT_PAUSE: Duration = Duration::from_millis(200);

impl Blocks {
    /// Lets go of released uploads' blocks, a few at a time so that other writes are not held up.
    pub async fn collect(&self, released: Vec<UploadRow>) -> Result<()> {
        if released.is_empty() {
            return Ok(());
        }
        for upload in released {
            while self.index.write(move |db| uploads::collect_some(db, upload)).await? {}
        }
        self.fleet.wake_sweepers();
        // A stripe may have worn.
        if self.policy.scheme(self.fleet.links().len()).is_some() {
            self.fleet.changed.notify_one();
        }
        Ok(())
    }

    /// Tells one Drop what to delete, now and whenever there is more.
    pub async fn empty_garbage_forever(&self, link: &Arc<DropLink>) {
        link.unreconciled.cancelled().await;
        // Uploads wait for this room, and a full disk may have just enough a moment later.
        let mut backoff = Backoff::up_to(LONGEST_RETRY);
        loop {
            let outcome = self.empty_some_garbage(link).await;
            if outcome.is_ok() {
                backoff = Backoff::up_to(LONGEST_RETRY);
            }
            match outcome {
                Ok(Some(pause)) => sleep(pause).await,
                Ok(None) => link.garbage_waiting.notified().await,
                Err(error) => {
                    tracing::debug!(%error, drop = %link.key, "cannot delete blocks");
                    sleep(backoff.step()).await;
                }
            }
        }
    }

    /// If there may be more, says how long to pause first.
    async fn empty_some_garbage(&self, link: &Arc<DropLink>) -> Result<Option<Duration>> {
        // Read apart from the writer, so that only deletions that are committed reach a Drop.
        let (drop, most) = (link.id, if link.is_steady() { DELETED_FROM_A_DISK } else { MAX_CIDS });
        let garbage = self.index.read(move |db| blocks::garbage_of(db, drop, most)).await?;
        if garbage.is_empty() {
            return Ok(None);
        }
        if link.is_local && self.index.pins.are_any() {
            return Ok(Some(SHORT_PAUSE));
        }
        // The order is queued from inside the writer, and under the lock that a put takes first. So a
        // block that is stored again is either spared here, or its put is queued later, and the Drop
        // applies the two in that order.
        let (room, fleet) = (link.reserve(0).await?, self.fleet.clone());
        let order = move |db: &Db| {
            let garbage = blocks::still_garbage(db, garbage)?;
            fleet.while_none_is_placed(garbage, |garbage| {
                let (rows, cids): (Vec<_>, Vec<_>) = garbage.into_iter().unzip();
                Ok((rows, room.send(Order::Delete(List::new(cids, "blocks")?), Bytes::new())))
            })
        };
        let (rows, answer) = self.index.write_lazily(order).await?;
        answer.await?;
        let pause = if rows.is_empty() { SHORT_PAUSE } else { Duration::ZERO };
        self.fleet.wake(drop);
        // Twice, so that whoever waits for room has news whether or not it still found this garbage listed.
        self.freed.send_replace(());
        self.index.write_lazily(move |db| blocks::forget_garbage(db, &rows)).await?;
        self.freed.send_replace(());
        Ok(Some(pause))
    }
}
