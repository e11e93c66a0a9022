//! Looks over every group, and mends the most endangered first.
//!
//! It keeps no state but the index, so a restart loses nothing.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};

use super::losses::{Losses, MOST_COUNTED};
use crate::{
    Result,
    format::Cid,
    jet::{
        blocks::{Blocks, Key, Loaded, View},
        files::Striper,
        fleet::Fleet,
        index::{BlockRow, Db, Index, StripeRow, blocks, drops, files, stripes, uploads},
        policy::{CopyState, Holding},
        runtime::Metrics,
    },
};

/// Blocks looked at in one job of the index's reader.
const SURVEY_BATCH: usize = 512;
/// Groups remembered from one survey. The rest are found by the next.
const MAX_WAITING: usize = 16_384;
const REPAIRS_AT_ONCE: usize = 8;

pub struct Surveyor {
    index: Arc<Index>,
    fleet: Arc<Fleet>,
    blocks: Arc<Blocks>,
    striper: Arc<Striper>,
    metrics: Arc<Metrics>,
}

impl Surveyor {
    pub fn new(
        (index, fleet, blocks, metrics): (Arc<Index>, Arc<Fleet>, Arc<Blocks>, Arc<Metrics>),
        striper: Arc<Striper>,
    ) -> Self {
        Self { index, fleet, blocks, metrics, striper }
    }

    pub async fn repair_forever(self) {
        let policy = self.blocks.policy;
        let (mut thorough_since, mut last_change) = (Instant::now(), Instant::now());
        let mut losses = Losses::default();
        loop {
            let is_thorough = thorough_since.elapsed() >= policy.thorough_interval();
            let started = Instant::now();
            let rest = self.round(&mut losses, is_thorough).await.unwrap_or_else(|error| {
                tracing::warn!(%error, "cannot look over the stored blocks");
                Some(policy.survey_interval())
            });
            self.blocks.forget_decoded();
            // With work left over, it surveys again at once, since something worse may have happened.
            let Some(rest) = rest else { continue };
            if is_thorough {
                thorough_since = started;
            }
            sleep(rest.max(policy.survey_interval())).await;
            // A departure takes the grace period to matter. After that, only news or a thorough round does.
            let idle = if last_change.elapsed() < policy.grace * 2 {
                Duration::ZERO
            } else {
                policy.thorough_interval().saturating_sub(thorough_since.elapsed())
            };
            if timeout(idle, self.fleet.changed.notified()).await.is_ok() {
                last_change = Instant::now();
            }
        }
    }

    /// Returns how long to rest, which keeps surveys to a fifth of the reader's time; or nothing, if work is left.
    async fn round(&self, losses: &mut Losses, is_thorough: bool) -> Result<Option<Duration>> {
        let started = Instant::now();
        let (waiting, unreadable) = self.survey(is_thorough).await?;
        losses.report(unreadable, &self.metrics);
        let rest = started.elapsed() * 4;
        let until = Instant::now() + rest.max(self.blocks.policy.grace).max(Duration::from_secs(5));
        let gauge = &self.metrics.repairs_waiting;
        gauge.set(waiting.len() as i64);
        if waiting.len() == MAX_WAITING {
            self.fleet.changed.notify_one();
        }

        let in_time = stream::iter(waiting).take_while(|_| std::future::ready(Instant::now() < until));
        let mend_one = async |key| {
            if let Err(error) = self.blocks.refill(key, true).await {
                tracing::debug!(%error, "cannot mend a block or a stripe");
            }
            gauge.dec();
        };
        in_time.for_each_concurrent(REPAIRS_AT_ONCE, mend_one).await;
        let is_done = gauge.get() == 0 && self.striper.upgrade(until).await?;
        Ok(is_done.then_some(rest))
    }

    /// The groups that can be improved now, most endangered first; and the files that cannot be read.
    pub(super) async fn survey(&self, is_thorough: bool) -> Result<(Vec<Key>, BTreeSet<Cid>)> {
        let mut unreadable = BTreeSet::from_iter(self.index.read(files::partial).await?);
        let (view, mut waiting) = (Arc::new(self.blocks.view()), Vec::new());
        let known = self.index.read(drops::count).await?;
        let mut after = Some(Key::Replicas(BlockRow(0)));
        while let Some(cursor) = after {
            let view = view.clone();
            let look = move |db: &Db| {
                let (keys, next) = next_groups(db, cursor)?;
                let loaded =
                    keys.into_iter().filter_map(|key| Loaded::load(db, key).transpose()).collect::<Result<Vec<_>>>()?;
                let lost = loaded.iter().flat_map(|loaded| loaded.lost(&view));
                Ok((
                    lost.map(|block| uploads::files_using(db, block)).collect::<Result<Vec<_>>>()?.concat(),
                    loaded
                        .iter()
                        .filter_map(|loaded| Some((urgency(&view, loaded, known, is_thorough)?, loaded.key())))
                        .collect::<Vec<_>>(),
                    next,
                ))
            };
            let (lost, found);
            (lost, found, after) = self.index.read(look).await?;
            unreadable.extend(lost.into_iter().take(MOST_COUNTED.saturating_sub(unreadable.len())));
            waiting.extend(found);
            if waiting.len() > 2 * MAX_WAITING || after.is_none() {
                waiting.sort_by_key(|&(margin, _)| margin);
                waiting.truncate(MAX_WAITING);
            }
        }
        Ok((waiting.into_iter().map(|(_, key)| key).collect(), unreadable))
    }
}

/// Replicated blocks, and then stripes.
fn next_groups(db: &Db, after: Key) -> Result<(Vec<Key>, Option<Key>)> {
    let (keys, otherwise): (Vec<_>, _) = match after {
        Key::Replicas(row) => (
            blocks::unstriped_after(db, row, SURVEY_BATCH)?.into_iter().map(Key::Replicas).collect(),
            Some(Key::Stripe(StripeRow(0))),
        ),
        Key::Stripe(row) => (stripes::after(db, row, SURVEY_BATCH / 32)?.into_iter().map(Key::Stripe).collect(), None),
    };
    let next = keys.last().copied().or(otherwise);
    Ok((keys, next))
}

/// Lower is sooner. Nothing, if nothing can or need be done.
fn urgency(view: &View, loaded: &Loaded, known: usize, is_thorough: bool) -> Option<isize> {
    let can_be_read = |counts: fn(&Holding) -> bool| {
        let is_at_hand = |copy: &Holding| counts(copy) && view.fleet.link(copy.drop).is_some();
        let at_hand = loaded.blocks().iter().filter(|block| block.is_record || block.copies.iter().any(is_at_hand));
        at_hand.count() >= loaded.needed()
    };
    if !can_be_read(|_| true) || view.fleet.is_placing(loaded.blocks()[0].cid) {
        return None;
    }
    let assessment = loaded.group(view).assess(&view.roster);
    let is_due = assessment.is_due(is_thorough) || !loaded.lacking_locally(view).is_empty();
    if is_due && !loaded.additions(view).is_empty() {
        // What rests on doubted copies is likely to fail in every round, and must not use up the budget first.
        return Some(if can_be_read(|copy| copy.state != CopyState::Doubtful) {
            assessment.margin()
        } else {
            isize::MAX
        });
    }
    (!loaded.surplus(view, known).is_empty()).then_some(isize::MAX - 1)
}
