//! Waiting for room on Drops that are full, where deleting can make some.

use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use super::Blocks;
use crate::{
    Result,
    jet::{
        index::{Db, blocks},
        policy::{DropId, Tier},
    },
};

/// Lets go of something that can be spared, and says whether there was anything.
pub type Evict<'a> = &'a (dyn Fn() -> BoxFuture<'a, Result<bool>> + Sync);

/// Made before the first attempt, so that it misses no deletion.
pub struct RoomWait<'a> {
    blocks: &'a Blocks,
    evict: Evict<'a>,
    freed: watch::Receiver<()>,
    max_wait: Duration,
    deadline: Option<Instant>,
}

impl Blocks {
    pub fn room_wait<'a>(&'a self, evict: Evict<'a>, max_wait: Duration) -> RoomWait<'a> {
        RoomWait { blocks: self, evict, freed: self.freed.subscribe(), max_wait, deadline: None }
    }

    /// Whether a Drop of a tier is about to delete something.
    async fn is_freeing(&self, tier: Tier) -> Result<bool> {
        let links = self.fleet.links().into_iter().filter(|link| tier == Tier::Anyone || link.is_steady());
        let drops: Vec<DropId> = links.map(|link| link.id).collect();
        let has_garbage = move |db: &Db| {
            for drop in drops {
                if !blocks::garbage_of(db, drop, 1)?.is_empty() {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        self.index.read(has_garbage).await
    }
}

impl RoomWait<'_> {
    /// Resolves once some Drop has deleted something since the last attempt; or with `false`, if none is going to.
    pub async fn until_freed(&mut self, tier: Tier) -> bool {
        let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + self.max_wait);
        let Self { blocks, evict, freed, .. } = self;
        let wait = async {
            // Or each block of a refused transfer would evict something of its own.
            let _turn = blocks.evicting.lock().await;
            while freed.has_changed().is_ok_and(|has| !has) && !blocks.is_freeing(tier).await? {
                if freed.has_changed().is_ok_and(|has| !has) && !evict().await? {
                    return Ok(false);
                }
            }
            blocks.fleet.wake_sweepers();
            Ok::<_, crate::Error>(freed.changed().await.is_ok())
        };
        Instant::now() < deadline && timeout_at(deadline, wait).await == Ok(Ok(true))
    }
}
