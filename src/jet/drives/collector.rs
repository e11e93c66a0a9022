//! Deleting the files that drives have let go of, and those that no pointer came to keep.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;

use super::log_writer::LogWriter;
use crate::{
    Code, Result,
    format::{Cid, PublicKey, record::Deletion},
    jet::{
        blocks::Blocks,
        federation::Peering,
        files::{DELETIONS_AT_ONCE, Drives, Files, Rosters},
        index::{DriveRow, Index, drive_files, drives},
    },
    native::steady_now,
};

const PLACING_ATTEMPTS: usize = 3;
const TIDY_EVERY: Duration = Duration::from_secs(10);

pub struct DriveCollector {
    pub index: Arc<Index>,
    pub blocks: Arc<Blocks>,
    pub files: Arc<Files>,
    pub drives: Arc<Drives>,
    pub logs: Arc<LogWriter>,
    pub rosters: Arc<Rosters>,
    pub peering: Peering,
}

impl DriveCollector {
    /// Deletes an owner's pending file, unless a swap has kept it.
    pub async fn discard(&self, owner: PublicKey, file: Cid) -> Result<()> {
        self.delete_all(self.index.write_lazily(move |db| drive_files::discard(db, owner, file)).await?).await
    }

    /// Finishes what a crash cut short, and deletes the pending files that no swap has kept within `max_wait`.
    pub async fn collect_forever(self: Arc<Self>, max_wait: Duration) {
        let tidy = async || {
            let before = steady_now().saturating_sub(max_wait.as_millis() as u64);
            let given_up = move |db: &_| drive_files::expire(db, before).and_then(|()| drive_files::due(db, None));
            self.delete_all(self.index.write_lazily(given_up).await?).await?;
            for drive in self.index.read(drives::unsettled).await? {
                self.collect(drive, self.drives.secure(drive).await?).await?;
            }
            self.rosters.purge().await?;
            self.logs.settle_all().await
        };
        loop {
            sleep(TIDY_EVERY.min(max_wait)).await;
            if let Err(error) = tidy().await {
                tracing::warn!(%error, "cannot delete the files that drives no longer need");
            }
        }
    }

    /// Carries out the deletions that securing a drive has allowed, and those without which it cannot be secured.
    pub(super) async fn collect(&self, drive: DriveRow, due: Vec<Deletion>) -> Result<()> {
        self.delete_all(due).await?;
        if self.drives.deadlocked(drive).await?.is_empty() {
            return Ok(());
        }
        let _paused = self.blocks.pause.write().await;
        self.delete_all(self.drives.deadlocked(drive).await?).await?;
        for _ in 0..PLACING_ATTEMPTS {
            self.files.until_freed().await;
            self.delete_all(self.drives.secure(drive).await?).await?;
            if self.drives.is_placed(drive).await? {
                return Ok(());
            }
        }
        tracing::warn!("a drive is only in the index until a Drop has room for it: make room, or take a backup");
        Ok(())
    }

    async fn delete_all(&self, deletions: Vec<Deletion>) -> Result<()> {
        let delete = async |deletion: Deletion| match self.peering.delete(&self.files, deletion.clone()).await {
            Err(error) if error.code != Code::NotFound => Err(error),
            _ => self.index.write_lazily(move |db| drive_files::forget(db, &deletion)).await,
        };
        stream::iter(deletions).map(Ok).try_for_each_concurrent(DELETIONS_AT_ONCE, delete).await
    }
}
