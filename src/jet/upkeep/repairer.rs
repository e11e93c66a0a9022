//! Works through what the scan has found. Repairs wait for neither of the other jobs.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use futures_util::{
    StreamExt,
    stream::{self, FuturesUnordered},
};
use tokio::time::{Instant, sleep};

use super::{WorkQueues, worklist::Queue};
use crate::{
    Result,
    jet::{
        blocks::{BackedUp, Blocks, Key},
        files::{Logs, Striper},
        fleet::Fleet,
        policy::Tier,
        runtime::Metrics,
    },
};

const REPAIRS_AT_ONCE: usize = 8;
const BACKUPS_AT_ONCE: usize = 8;

pub struct Repairer {
    pub fleet: Arc<Fleet>,
    pub blocks: Arc<Blocks>,
    pub logs: Arc<Logs>,
    pub striper: Arc<Striper>,
    pub metrics: Arc<Metrics>,
    pub queues: Arc<WorkQueues>,
}

impl Repairer {
    pub async fn work_forever(self) {
        let (unseeded, worn) =
            (self.back_up_forever(&self.queues.unseeded, false), self.back_up_forever(&self.queues.worn, true));
        tokio::join!(self.repair_forever(), self.stripe_forever(), unseeded, worn);
    }

    async fn repair_forever(&self) {
        let (queue, mut busy, mut repairs) = (&self.queues.repairs, HashSet::new(), FuturesUnordered::new());
        loop {
            {
                let mut list = queue.list.lock();
                let next: Vec<Key> =
                    list.keys().filter(|key| !busy.contains(key)).take(REPAIRS_AT_ONCE - busy.len()).collect();
                for key in next {
                    list.set(key, None);
                    busy.insert(key);
                    repairs.push(async move { (key, self.repair(key).await) });
                }
                self.metrics.repairs_waiting.set((list.len() + busy.len()) as i64);
            }
            tokio::select! {
                Some((key, outcome)) = repairs.next() => {
                    busy.remove(&key);
                    self.fleet.changed.notify_one();
                    outcome.unwrap_or_else(|error| tracing::debug!(%error, "cannot repair a block or a stripe"));
                }
                () = queue.changed.notified() => {}
            }
        }
    }

    async fn repair(&self, key: Key) -> Result<()> {
        match key {
            Key::Replicas(block) if !self.logs.take_turn(block).await? => Ok(()),
            _ => self.blocks.refill(key, true).await,
        }
    }

    async fn stripe_forever(&self) {
        loop {
            self.queues.striping.notified().await;
            // What is endangered comes first, and the end of that is a change too.
            while self.metrics.repairs_waiting.get() > 0 {
                sleep(Duration::from_millis(200)).await;
            }
            if let Err(error) = self.striper.upgrade().await {
                tracing::warn!(%error, "cannot look for files to stripe");
            }
            sleep(Duration::from_millis(200)).await;
        }
    }

    async fn back_up_forever(&self, queue: &Queue, is_for_regulars: bool) {
        loop {
            queue.changed.notified().await;
            let started = Instant::now();
            if let Err(error) = self.back_up_some(queue, is_for_regulars).await {
                tracing::warn!(%error, "cannot send tabs their copies");
            }
            // A list that nobody here can take from is not read over and over.
            sleep(started.elapsed().min(Duration::from_secs(5))).await;
        }
    }

    async fn back_up_some(&self, queue: &Queue, is_for_regulars: bool) -> Result<()> {
        let has_takers = || {
            let pool = self.fleet.pool();
            (if is_for_regulars { pool.drop_set(Tier::Regulars).with_room(1) } else { pool.tabs_with_room() }) > 0
        };
        if !has_takers() {
            return Ok(());
        }
        let (budget, spent) = self.blocks.tab_budget().await?;
        let (left, is_spent) = (&AtomicU64::new(budget.saturating_sub(spent)), &AtomicBool::new(false));
        let back_up = async |key| {
            match self.blocks.back_up(key, budget, left).await {
                Ok(BackedUp::NoTaker) => {}
                Ok(BackedUp::OverBudget) => is_spent.store(true, Ordering::Relaxed),
                // The scan sees the new copies, and puts it back if it needs more.
                Ok(BackedUp::Done) => queue.set(key, None),
                Err(error) => tracing::debug!(%error, "cannot send tabs a block"),
            }
        };
        let keys: Vec<Key> = queue.list.lock().keys().collect();
        for keys in keys.chunks(4 * BACKUPS_AT_ONCE).map(<[_]>::to_vec) {
            self.blocks.until_idle().await;
            if is_spent.load(Ordering::Relaxed) || !has_takers() {
                break;
            }
            stream::iter(keys).for_each_concurrent(BACKUPS_AT_ONCE, back_up).await;
            self.fleet.changed.notify_one();
        }
        Ok(())
    }
}
