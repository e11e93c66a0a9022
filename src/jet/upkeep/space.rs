//! Telling the operator that room is running out: on the Jet's disks, and on the Drops that take new blocks.

use std::{path::PathBuf, sync::Arc, time::Duration};

use tokio::time::sleep;

use crate::{
    Result,
    format::DEFAULT_CHUNK_SIZE,
    jet::{
        fleet::Fleet,
        index::{Index, tabs},
        runtime::{Alert, Metrics, off_thread},
    },
    native::reserve::{self, Space},
};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// So that a Drop which restarts, or an upload that is refused, wakes nobody.
const LOOKS_TO_RAISE: u32 = 4;
/// A disk is low with less than this, or with less than a fifth of its size if that is less.
const LOW_DISK: u64 = 5 << 30;
/// A file of a few bytes takes about this much of a Drop.
const SMALLEST_FILE: u64 = 32 << 10;

pub struct SpaceMonitor {
    pub index: Arc<Index>,
    pub fleet: Arc<Fleet>,
    pub metrics: Arc<Metrics>,
    /// The data folder, and that of the Jet's own Drop.
    pub folders: Vec<PathBuf>,
}

impl SpaceMonitor {
    pub async fn watch_forever(self) {
        let mut looks_in_a_row = [0; 2];
        loop {
            if let Err(error) = self.look_at_disks().await.and(self.look_at_drops(&mut looks_in_a_row).await) {
                tracing::debug!(%error, "cannot tell how much room is left");
            }
            sleep(LOOK_EVERY).await;
        }
    }

    async fn look_at_disks(&self) -> Result<()> {
        let folders = self.folders.clone();
        let measure = move || {
            // Room that a reserve has lent for a moment is not free.
            Ok(reserve::with_reserves_locked(|| {
                folders.into_iter().filter_map(|path| Some((Space::of(&path).ok()?, path))).collect()
            }))
        };
        let disks: Vec<(Space, PathBuf)> = off_thread(measure).await?;
        let find = |is_short: fn(&Space) -> bool| {
            let (space, path) = disks.iter().find(|(space, _)| is_short(space))?;
            Some(format!("the disk that holds {} has {} bytes free", path.display(), space.available))
        };
        self.set(Alert::DiskLow, find(|space| space.available < LOW_DISK.min(space.total / 5)));
        self.set(Alert::DiskFull, find(|space| space.for_blocks() < DEFAULT_CHUNK_SIZE as u64));
        Ok(())
    }

    async fn look_at_drops(&self, looks_in_a_row: &mut [u32; 2]) -> Result<()> {
        let (mut links, is_tiered) = (self.fleet.links(), self.fleet.front().is_tiered());
        links.retain(|link| !is_tiered || link.is_steady());
        let stored = self.index.read(tabs::stored_bytes).await?;
        let room = links.iter().fold(0u64, |room, link| room.saturating_add(link.free()));
        let most = links.iter().map(|link| link.free()).max();
        // That alert has said it.
        let most = most.filter(|_| !self.metrics.alerts.is_raised(Alert::OwnDropOverQuota));
        let is_full = most.is_some_and(|most| most < (stored / 9).clamp(SMALLEST_FILE, DEFAULT_CHUNK_SIZE as u64));
        let is_low = is_full || most.is_some() && room < stored / 9;
        for ((alert, is_so), looks) in
            [(Alert::DropsLow, is_low), (Alert::DropsFull, is_full)].into_iter().zip(looks_in_a_row)
        {
            *looks = if is_so { looks.saturating_add(1) } else { 0 };
            let is_raised = *looks >= LOOKS_TO_RAISE;
            self.set(
                alert,
                is_raised.then(|| format!("the Drops have room for {room} bytes, and {stored} are stored")),
            );
        }
        Ok(())
    }

    fn set(&self, alert: Alert, cause: Option<String>) {
        match cause {
            _ if !self.metrics.alerts.set(alert, cause.is_some()) => {}
            Some(cause) => tracing::warn!(alert = alert.name(), "{cause}: make room, or add a Drop"),
            None => tracing::info!(alert = alert.name(), "there is room again"),
        }
    }
}
