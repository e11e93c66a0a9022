//! Finds the groups that need work, by looking at those that something has happened to.
//!
//! Every group is looked at only in a full scan: at the start, when the aims rise, and when a list has lost some. That
//! goes on between the other looks, and so delays none. Nothing is kept but in the index, so a restart loses nothing.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::{
    losses::Losses,
    snapshot::FleetSnapshot,
    worklist::{Queue, Worklist},
};
use crate::{
    Result,
    format::{Cid, DEFAULT_CHUNK_SIZE},
    jet::{
        blocks::{Blocks, Key, Loaded},
        fleet::Fleet,
        index::{
            BlockRow, Db, Index, StripeRow, blocks, drops, files, holdings, restore_wait, stripes, touched, uploads,
        },
        policy::{CopyState, DropPool, Own, Tier},
        runtime::Metrics,
    },
};

/// Blocks looked at in one job of the index's reader.
const BATCH: usize = 512;
/// Changes that come together are looked at together.
const SHORTEST_REST: Duration = Duration::from_millis(100);
const FULL_SCAN_EVERY: Duration = Duration::from_secs(24 * 60 * 60);
const SAVE_RECORDS_EVERY: Duration = Duration::from_secs(10 * 60);

/// The work that has been found.
#[derive(Default)]
pub struct WorkQueues {
    pub repairs: Queue,
    /// What tabs have never been sent.
    pub unseeded: Queue,
    /// What regulars have too little of.
    pub worn: Queue,
    /// Signalled when there may be files to stripe.
    pub striping: Notify,
}

pub struct Scanner {
    index: Arc<Index>,
    fleet: Arc<Fleet>,
    blocks: Arc<Blocks>,
    metrics: Arc<Metrics>,
    queues: Arc<WorkQueues>,
    last: FleetSnapshot,
    /// Groups that lack something which only a steady Drop can give, and those that any Drop can.
    wanting: [Worklist; 2],
    /// Groups that were being worked on, which may end with no change that would bring another look.
    unsettled: BTreeSet<Key>,
    losses: Losses,
    /// Where the full scan has got to, if one is under way.
    full_scan: Option<Key>,
}

/// What was seen of one group.
#[derive(Default)]
struct Finding {
    is_unsettled: bool,
    repair: Option<isize>,
    /// Whether it is still short of something after that; and if so, whether a tab could help.
    wants: Option<bool>,
    /// Whether it was seeded, and how urgent its backup is.
    backup: Option<(bool, isize)>,
    unreadable: Vec<Cid>,
}

impl Scanner {
    pub fn new(
        index: Arc<Index>,
        fleet: Arc<Fleet>,
        blocks: Arc<Blocks>,
        metrics: Arc<Metrics>,
        queues: Arc<WorkQueues>,
    ) -> Self {
        let (last, wanting, unsettled, losses) = Default::default();
        Self { index, fleet, blocks, metrics, queues, last, wanting, unsettled, losses, full_scan: Some(FIRST_GROUP) }
    }

    pub async fn scan_forever(mut self) {
        let policy = self.blocks.policy;
        let mut times =
            [policy.thorough_interval(), SAVE_RECORDS_EVERY, FULL_SCAN_EVERY].map(|every| (every, Instant::now()));
        loop {
            let started = Instant::now();
            let [is_thorough, saves, starts_full_scan] =
                times.each_mut().map(|(every, last)| (last.elapsed() >= *every).then(|| *last = started).is_some());
            self.fleet.review_ranks(saves);
            self.full_scan = self.full_scan.or(starts_full_scan.then_some(FIRST_GROUP));
            if let Err(error) = self.round(is_thorough).await {
                tracing::warn!(%error, "cannot look over the stored blocks");
                self.full_scan = Some(FIRST_GROUP);
                sleep(policy.scan_interval()).await;
            }
            self.blocks.forget_decoded();
            // So scans take at most half of the reader's time.
            sleep(started.elapsed().clamp(SHORTEST_REST, policy.scan_interval())).await;
            if self.full_scan.is_none() {
                let _ = timeout(policy.scan_interval(), self.fleet.changed.notified()).await;
            }
        }
    }

    pub(super) async fn round(&mut self, is_thorough: bool) -> Result<()> {
        let pool = Arc::new(self.fleet.pool());
        let snapshot = FleetSnapshot::take(&self.fleet, &pool);
        let changes = snapshot.since(&self.last);
        self.last = snapshot;
        let WorkQueues { repairs, unseeded, worn, .. } = &*self.queues;
        if changes.tabs_have_more_room || is_thorough {
            [unseeded, worn].iter().for_each(|queue| queue.changed.notify_one());
        }

        let mut needs_full_scan =
            changes.aims_rose || [repairs, unseeded, worn].iter().any(|queue| queue.list.lock().has_room_for_lost());
        let mut keys = std::mem::take(&mut self.unsettled);
        let has_more_room =
            [changes.steady_have_more_room, changes.steady_have_more_room || changes.tabs_have_more_room];
        for (wanting, has_more_room) in self.wanting.iter_mut().zip(has_more_room) {
            keys.extend(wanting.keys().take(if has_more_room || is_thorough { usize::MAX } else { 0 }));
            needs_full_scan |= has_more_room && wanting.take_overflow();
        }
        // A tab that comes or goes changes nothing for what steady Drops keep, unless some of that is out of reach.
        let do_tabs_matter =
            !pool.is_tiered() || !pool.has_steady_room(DEFAULT_CHUNK_SIZE as u64) || self.wanting[1].len() > 0;
        for drop in changes.moved.into_iter().chain(changes.moved_tabs.into_iter().filter(|_| do_tabs_matter)) {
            keys.extend(self.groups_of(self.index.read(move |db| holdings::rows_of(db, drop)).await?).await?);
        }
        let touched = self.index.write_lazily(|db| touched::take(db, 16 * BATCH)).await?;
        let was_touched = !touched.is_empty();
        if touched.len() == 16 * BATCH {
            self.fleet.changed.notify_one();
        }
        keys.extend(self.groups_of(touched).await?);
        keys.extend(self.losses.groups().take(if was_touched { BATCH } else { 0 }));
        self.examine(&pool, keys.into_iter().collect(), is_thorough).await?;

        let is_first = self.full_scan == Some(FIRST_GROUP);
        if is_first || was_touched && (self.losses.has_partial() || self.index.read(restore_wait::is_on).await?) {
            self.losses.set_partial(self.index.read(files::partial).await?);
        }
        self.full_scan = if needs_full_scan { Some(FIRST_GROUP) } else { self.full_scan };
        let started = Instant::now();
        while let Some(after) = self.full_scan.filter(|_| started.elapsed() < SHORTEST_REST / 2) {
            let keys;
            (keys, self.full_scan) = self.index.read(move |db| next_groups(db, after)).await?;
            self.examine(&pool, keys, is_thorough).await?;
        }
        self.losses.report(&self.metrics);
        if was_touched || is_thorough || changes.schemes_changed {
            self.queues.striping.notify_one();
        }
        Ok(())
    }

    async fn groups_of(&self, rows: Vec<BlockRow>) -> Result<BTreeSet<Key>> {
        let mut keys = BTreeSet::new();
        for rows in rows.chunks(BATCH).map(<[_]>::to_vec) {
            let of_block = |db: &Db, row| {
                let (stripes, is_replicated) = blocks::groups_of(db, row)?;
                Ok(stripes.into_iter().map(Key::Stripe).chain(is_replicated.then_some(Key::Replicas(row))))
            };
            let found: Vec<_> =
                self.index.read(move |db| rows.into_iter().map(|row| of_block(db, row)).collect()).await?;
            keys.extend(found.into_iter().flatten());
        }
        Ok(keys)
    }

    async fn examine(&mut self, pool: &Arc<DropPool>, keys: Vec<Key>, is_thorough: bool) -> Result<()> {
        self.metrics.groups_examined.inc_by(keys.len() as u64);
        for keys in keys.chunks(BATCH / 8).map(<[_]>::to_vec) {
            let (fleet, pool) = (self.fleet.clone(), pool.clone());
            let look = move |db: &Db| {
                let known = drops::count(db)?;
                let judge = |key| match Loaded::load(db, key)? {
                    Some(loaded) => Ok((key, judge(db, &fleet, &pool, &loaded, known, is_thorough)?)),
                    None => Ok((key, Finding::default())),
                };
                keys.into_iter().map(judge).collect::<Result<Vec<_>>>()
            };
            for (key, Finding { is_unsettled, repair, wants, backup, unreadable }) in self.index.read(look).await? {
                self.unsettled.extend(is_unsettled.then_some(key));
                self.queues.repairs.set(key, repair);
                for (list, is_for_tabs) in self.wanting.iter_mut().zip([false, true]) {
                    list.set(key, (wants == Some(is_for_tabs)).then_some(repair.unwrap_or(0)));
                }
                for (queue, is_seeded) in [(&self.queues.unseeded, false), (&self.queues.worn, true)] {
                    queue.set(key, backup.filter(|backup| backup.0 == is_seeded).map(|backup| backup.1));
                }
                self.losses.set(key, unreadable);
            }
        }
        Ok(())
    }
}

const FIRST_GROUP: Key = Key::Replicas(BlockRow(0));

/// Replicated blocks, and then stripes.
fn next_groups(db: &Db, after: Key) -> Result<(Vec<Key>, Option<Key>)> {
    let (keys, otherwise): (Vec<_>, _) = match after {
        Key::Replicas(row) => (
            blocks::unstriped_after(db, row, BATCH)?.into_iter().map(Key::Replicas).collect(),
            Some(Key::Stripe(StripeRow(0))),
        ),
        Key::Stripe(row) => (stripes::after(db, row, BATCH / 32)?.into_iter().map(Key::Stripe).collect(), None),
    };
    let next = keys.last().copied().or(otherwise);
    Ok((keys, next))
}

fn judge(db: &Db, fleet: &Fleet, pool: &DropPool, loaded: &Loaded, known: usize, is_thorough: bool) -> Result<Finding> {
    let layout = loaded.layout();
    let plan = pool.plan(&layout, is_thorough);
    let can_add = |counts| {
        let can_make = loaded.can_make(fleet, counts);
        plan.additions.iter().any(|&(slot, _)| can_make(slot))
    };
    let is_unsettled = fleet.is_placing(loaded.blocks()[0].cid);
    let repair = if is_unsettled {
        None
    } else if plan.is_due && can_add(|_| true) {
        // What rests on doubted copies is likely to fail every time, and must not use up the bandwidth first.
        Some(if can_add(|copy| copy.state != CopyState::Doubtful) { plan.margin } else { isize::MAX })
    } else {
        (!loaded.surplus(fleet, pool, known).is_empty()).then_some(isize::MAX - 1)
    };
    let lost = loaded.lost(fleet, pool);
    let is_own_short =
        |own: Own| loaded.blocks()[..layout.needed].iter().any(|block| !block.holders().any(|id| id == own.id));
    let wants = !plan.is_complete || pool.own.is_some_and(is_own_short);
    let needs_tabs = plan.tier == Tier::Anyone
        || !loaded.blocks()[..layout.needed]
            .iter()
            .all(|block| block.holders().any(|id| !pool.is_tab(id) && fleet.link(id).is_some()));
    Ok(Finding {
        is_unsettled,
        repair,
        wants: wants.then_some(needs_tabs),
        backup: pool
            .backup(&layout)
            .map(|backup| (layout.is_seeded, if layout.is_record { isize::MIN } else { backup.margin })),
        unreadable: lost.into_iter().map(|block| uploads::files_using(db, block)).collect::<Result<Vec<_>>>()?.concat(),
    })
}
