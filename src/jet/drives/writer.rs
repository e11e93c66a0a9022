//! An owner's swap, from finding room for it to freeing what it replaces.

use std::sync::Arc;

use super::collector::DriveCollector;
use crate::{
    Result,
    jet::{
        blocks::drops_full,
        federation::Peering,
        files::{Drives, Files},
        index::{
            DriveRow, Index, drive_files,
            drives::{self, Key},
            removals,
        },
        runtime::Metrics,
    },
    protocol::drive::Swap,
};

pub struct DriveWriter {
    pub index: Arc<Index>,
    pub files: Arc<Files>,
    pub drives: Arc<Drives>,
    pub peering: Peering,
    pub collector: Arc<DriveCollector>,
    pub metrics: Arc<Metrics>,
    pub account_quota: u64,
}

impl DriveWriter {
    /// New content is acknowledged only with a pointer that a Drop can take.
    pub async fn make_room(&self, key: Key, swap: Arc<Swap>) -> Result<()> {
        let (Self { index, files, drives, .. }, size) = (self, swap.pointer.sealed.len());
        let is_new_content =
            move |db: &_| Ok(removals::keeps_content(db, &swap)? && !drives::heads(db, key)?.hold(&swap.pointer));
        if index.read(is_new_content).await? && !files.make_room_for_pointer(key.0, size).await? {
            return Err(drops_full());
        }
        drives.unspool(key).await
    }

    /// Takes a verified swap if it follows the drive's head, and gives the drive to [finish](Self::finish).
    pub async fn swap(&self, key: Key, swap: Arc<Swap>, quota: Result<u64>) -> Result<Option<DriveRow>> {
        let (Self { index, drives, account_quota, .. }, owner) = (self, key.0);
        let Some(federation) = self.peering.active() else { return drives.swap(swap, quota, false).await };
        if !drives.heads(key).await?.are_followed_by(&swap.pointer) {
            return drives.swap(swap, quota, false).await;
        }
        let (shared, terms) = (swap.clone(), quota.clone());
        // Once another Jet has agreed, it is too late to refuse.
        let reserve = move |db: &_| {
            Drives::admit(db, &drives::heads(db, key)?, &shared, &terms)?;
            drive_files::reserve(db, owner, &shared.kept)
        };
        let reserved = index.write(reserve).await?;
        let swapped = match federation.propose(&swap.pointer, *account_quota).await? {
            Some(false) => None,
            verdict => drives.swap(swap, quota, verdict.is_some()).await?,
        };
        if swapped.is_none() {
            index.write_lazily(move |db| drive_files::unreserve(db, owner, &reserved)).await?;
        }
        Ok(swapped)
    }

    /// Gets a swap that was taken onto Drops and other Jets, and deletes what it frees.
    pub async fn finish(&self, key: Key, drive: DriveRow) -> Result<()> {
        self.metrics.drive_swaps.inc();
        let due = self.drives.secure(drive).await?;
        if let Some(federation) = self.peering.active() {
            federation.spread_drive(key).await?;
        }
        // The change is made either way, and what is left undone is collected later.
        let _ = self.collector.collect(drive, due).await;
        Ok(())
    }
}
