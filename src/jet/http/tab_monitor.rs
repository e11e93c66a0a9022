//! Whether tabs pay: how many there are of each kind, what they cost, and what they could give back.

use std::{sync::Arc, time::Duration};

use serde::Serialize;
use tokio::time::Instant;

use crate::jet::{
    blocks::{Blocks, Key, Loaded},
    fleet::Fleet,
    index::{Db, Index, blocks, tabs},
    policy::{DropPool, Rank, Tier},
    runtime::Metrics,
};

/// The share on tabs is judged from so many blocks, at most so often.
const SAMPLE: i64 = 512;
const FRESH_FOR: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Kinds {
    steady: usize,
    regular: usize,
    passer_by: usize,
    regulars_away: usize,
}

#[derive(Clone, Copy, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TabFigures {
    /// Whether they are only a backup.
    are_backup: bool,
    sent: u64,
    got: u64,
    budget: u64,
    spent: u64,
    /// The share of what is stored that they alone could give back.
    recoverable: f64,
}

pub struct TabMonitor {
    index: Arc<Index>,
    fleet: Arc<Fleet>,
    blocks: Arc<Blocks>,
    metrics: Arc<Metrics>,
    last_sample: tokio::sync::Mutex<Option<(Instant, f64)>>,
}

impl TabMonitor {
    pub fn new(index: Arc<Index>, fleet: Arc<Fleet>, blocks: Arc<Blocks>, metrics: Arc<Metrics>) -> Self {
        Self { index, fleet, blocks, metrics, last_sample: Default::default() }
    }

    /// It brings the metrics up to date too. What the index cannot say is zero.
    pub async fn figures(&self) -> (Kinds, TabFigures) {
        let (pool, links, metrics) = (self.fleet.pool(), self.fleet.links(), &self.metrics);
        let [steady, regular, passer_by] = [Rank::Steady, Rank::Regular, Rank::PasserBy]
            .map(|rank| links.iter().filter(|link| link.rank() == rank).count());
        let (regulars, are_backup) = (pool.drop_set(Tier::Regulars), pool.is_tiered());
        let regulars_away = regulars.counted() - regulars.online();
        for (kind, count) in
            [("steady", steady), ("regular", regular), ("passer-by", passer_by), ("regular-away", regulars_away)]
        {
            metrics.drops_by_kind.get_or_create(&[("kind", kind)]).set(count as i64);
        }
        let ((budget, spent), recoverable) =
            (self.blocks.tab_budget().await.unwrap_or_default(), self.recoverable(pool).await);
        metrics.tab_budget.set(budget as i64);
        metrics.tab_spending.set(spent as i64);
        metrics.share_on_tabs.set(recoverable);
        let (sent, got) = (metrics.bytes_to_tabs.get(), metrics.bytes_from_tabs.get());
        (
            Kinds { steady, regular, passer_by, regulars_away },
            TabFigures { are_backup, sent, got, budget, spent, recoverable },
        )
    }

    async fn recoverable(&self, pool: DropPool) -> f64 {
        if pool
            .drop_set(Tier::Anyone)
            .profiles()
            .chain(pool.drop_set(Tier::Regulars).profiles())
            .all(|(id, _)| !pool.is_tab(id))
        {
            return 0.0;
        }
        let mut last = self.last_sample.lock().await;
        if let Some((_, share)) = last.filter(|(taken, _)| taken.elapsed() < FRESH_FOR) {
            return share;
        }
        let sample = move |db: &Db| {
            let (mut all, mut on_tabs) = (0, 0);
            for row in tabs::sample(db, SAMPLE)? {
                let block = blocks::locate_row(db, row)?;
                let Some(loaded) = Loaded::load(db, block.stripe.map_or(Key::Replicas(row), Key::Stripe))? else {
                    continue;
                };
                let slot = loaded.blocks().iter().position(|member| member.row == row).unwrap_or(0);
                all += block.size;
                on_tabs += if pool.is_on_tabs(&loaded.layout(), slot) { block.size } else { 0 };
            }
            Ok(on_tabs as f64 / all.max(1) as f64)
        };
        last.insert((Instant::now(), self.index.read(sample).await.unwrap_or(0.0))).1
    }
}
