//! Sending tabs their copies: once for free, and after that within a day's budget.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use tokio::time::{Instant, sleep};

use super::{Blocks, Key, Loaded};
use crate::{
    Result,
    jet::{
        index::{BlockRow, Db, blocks::Located, tabs},
        policy::{Backup, CopyState, DropId},
    },
    native::steady_now,
};

/// Tabs are sent nothing until stores have paused for so long...
const IDLE: Duration = Duration::from_millis(400);
/// ...or have gone on for so long.
const MAX_WAIT_FOR_IDLE: Duration = Duration::from_secs(10);

/// How far a group's backup got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BackedUp {
    /// It needs nothing, or was sent all that tabs can take now.
    Done,
    /// No tab that is here can be sent any of it.
    NoTaker,
    OverBudget,
}

impl Blocks {
    /// The bytes that repairing tabs' copies may move in a day, and those that it has moved in the last.
    pub async fn tab_budget(&self) -> Result<(u64, u64)> {
        let (stored, spent) =
            self.index.read(|db| Ok((tabs::stored_bytes(db)?, tabs::spent(db, steady_now())?))).await?;
        Ok(((stored as f64 * self.policy.tabs.budget) as u64, spent))
    }

    /// Pays for a delivery to tabs: with the blocks' one free sending, or out of the budget. It is durable first, so
    /// that a crash gives nothing back.
    pub async fn afford(&self, unseeded: Vec<BlockRow>, bytes: u64, budget: u64) -> Result<bool> {
        self.index
            .write(move |db| Ok(tabs::mark_seeded(db, &unseeded)? || tabs::spend(db, bytes, budget, steady_now())?))
            .await
    }

    /// What reading a block costs. The Jet's own disk is free.
    pub fn cost_to_read(&self, block: &Located) -> u64 {
        let is_own = block.is_record || block.holders().any(|holder| Some(holder) == self.fleet.local_id());
        if is_own { 0 } else { block.size as u64 }
    }

    /// So that a store does not share the Jet's time and line with its own backup.
    pub async fn until_idle(&self) {
        let limit = Instant::now() + MAX_WAIT_FOR_IDLE;
        while steady_now() < self.last_put.load(Ordering::Relaxed) + IDLE.as_millis() as u64 && Instant::now() < limit {
            sleep(IDLE / 4).await;
        }
    }

    /// Sends tabs as much of a group as they should have, and as fits in what is `left` of the budget.
    pub async fn back_up(&self, key: Key, budget: u64, left: &AtomicU64) -> Result<BackedUp> {
        let load = move |db: &Db| match Loaded::load(db, key)? {
            Some(loaded) if tabs::is_worth_keeping(db, loaded.blocks()[0].row)? || loaded.blocks().len() > 1 => {
                Ok(Some(loaded))
            }
            _ => Ok(None),
        };
        let Some(loaded) = self.index.read(load).await? else { return Ok(BackedUp::Done) };
        let (blocks, layout) = (loaded.blocks(), loaded.layout());
        let Some(Backup { mut additions, .. }) = self.fleet.pool().backup(&layout) else { return Ok(BackedUp::Done) };
        let can_make = loaded.can_make(&self.fleet, |copy| copy.state != CopyState::Doubtful);
        additions.retain(|&(slot, _)| can_make(slot) && !self.is_coming(blocks[slot].cid, false));
        if additions.is_empty() {
            return Ok(BackedUp::NoTaker);
        }

        // From here on a reader waits for these copies, and does not have the Jet send them again.
        let _placing: Vec<_> = additions.iter().map(|&(slot, _)| self.fleet.placing(blocks[slot].cid)).collect();

        let cost = |additions: &[(usize, DropId)]| {
            let read: u64 =
                self.sources(&loaded, additions).into_iter().map(|slot| self.cost_to_read(&blocks[slot])).sum();
            read + additions.iter().map(|&(slot, _)| blocks[slot].size as u64).sum::<u64>()
        };
        while layout.is_seeded && !additions.is_empty() && cost(&additions) > left.load(Ordering::Relaxed) {
            additions.pop();
        }
        let unseeded: Vec<_> =
            blocks[..layout.needed].iter().filter(|_| !layout.is_seeded).map(|block| block.row).collect();
        let cost = cost(&additions);
        left.fetch_sub(if layout.is_seeded { cost.min(left.load(Ordering::Relaxed)) } else { 0 }, Ordering::Relaxed);
        if additions.is_empty() || !self.afford(unseeded.clone(), cost, budget).await? {
            return Ok(BackedUp::OverBudget);
        }
        self.pace_repair(cost as usize).await;
        let sent = self.remake(&loaded, &additions).await?;
        let is_busy = |&(_, drop): &(usize, DropId)| self.fleet.link(drop).is_some_and(|link| link.page().is_busy());
        if sent > 0 || !additions.iter().all(is_busy) {
            return Ok(BackedUp::Done);
        }
        // Their pages got in first, so the one free sending is still to come.
        self.index.write_lazily(move |db| tabs::unmark_seeded(db, &unseeded)).await.map(|()| BackedUp::NoTaker)
    }
}
