//! Looks over every group, and mends the most endangered first.
//!
//! It keeps no state but the index, so a restart loses nothing.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream};
use tokio::time::{Instant, sleep, timeout};

use super::{
    groups::{self, Key, Loaded, View},
    recovery, striping,
};
use crate::{
    Result,
    error::ensure,
    format::Cid,
    jet::{
        Jet, erasure,
        index::{BlockRow, Db, StripeRow, UploadRow, blocks, drops, pledges, stripes},
        off_thread,
    },
};

/// Blocks looked at in one job of the index's reader.
const SURVEY_BATCH: usize = 512;
/// Groups remembered from one survey. The rest are found by the next.
const MAX_WAITING: usize = 16_384;
const REPAIRS_AT_ONCE: usize = 8;

pub async fn repair_forever(jet: Arc<Jet>) {
    let policy = jet.config.policy;
    let (mut thorough_since, mut last_change) = (Instant::now(), Instant::now());
    loop {
        let is_thorough = thorough_since.elapsed() >= policy.thorough_interval();
        let started = Instant::now();
        let rest = round(&jet, is_thorough).await.unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot look over the stored blocks");
            Some(policy.survey_interval())
        });
        jet.upkeep.decoded.clear();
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
        if timeout(idle, jet.upkeep.changed.notified()).await.is_ok() {
            last_change = Instant::now();
        }
    }
}

/// Returns how long to rest, which keeps surveys to a fifth of the reader's time; or nothing, if work is left.
async fn round(jet: &Arc<Jet>, is_thorough: bool) -> Result<Option<Duration>> {
    let started = Instant::now();
    let waiting = survey(jet, is_thorough).await?;
    let rest = started.elapsed() * 4;
    let until = Instant::now() + rest.max(jet.config.policy.grace).max(Duration::from_secs(5));
    let gauge = &jet.metrics.repairs_waiting;
    gauge.set(waiting.len() as i64);

    let in_time = stream::iter(waiting).take_while(|_| std::future::ready(Instant::now() < until));
    let mend_one = async |key| {
        if let Err(error) = mend(jet, key, true).await {
            tracing::debug!(%error, "cannot mend a block or a stripe");
        }
        gauge.dec();
    };
    in_time.for_each_concurrent(REPAIRS_AT_ONCE, mend_one).await;
    let is_done = gauge.get() == 0 && upgrade(jet, until).await?;
    Ok(is_done.then_some(rest))
}

/// The groups that can be improved now, most endangered first.
async fn survey(jet: &Arc<Jet>, is_thorough: bool) -> Result<Vec<Key>> {
    let (view, mut waiting) = (Arc::new(View::now(jet)), Vec::new());
    let known = jet.index.read(drops::count).await?;
    let mut after = Some(Key::Replicas(BlockRow(0)));
    while let Some(cursor) = after {
        let (shared, view) = (jet.clone(), view.clone());
        let look = move |db: &Db| {
            let (keys, next) = next_groups(db, cursor)?;
            let loaded =
                keys.into_iter().filter_map(|key| Loaded::load(db, key).transpose()).collect::<Result<Vec<_>>>()?;
            Ok((
                loaded
                    .iter()
                    .filter_map(|loaded| Some((urgency(&shared, &view, loaded, known, is_thorough)?, loaded.key())))
                    .collect::<Vec<_>>(),
                next,
            ))
        };
        let found;
        (found, after) = jet.index.read(look).await?;
        waiting.extend(found);
        if waiting.len() > 2 * MAX_WAITING || after.is_none() {
            waiting.sort_by_key(|&(margin, _)| margin);
            waiting.truncate(MAX_WAITING);
        }
    }
    Ok(waiting.into_iter().map(|(_, key)| key).collect())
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
fn urgency(jet: &Jet, view: &View, loaded: &Loaded, known: usize, is_thorough: bool) -> Option<isize> {
    let reachable = loaded
        .blocks()
        .iter()
        .filter(|block| block.is_record || block.copies.iter().any(|copy| jet.fleet.link(copy.drop).is_some()));
    if reachable.count() < loaded.needed() || jet.fleet.is_placing(loaded.blocks()[0].cid) {
        return None;
    }
    let assessment = loaded.group(jet, view).assess(&view.roster);
    let is_due = assessment.is_due(is_thorough) || !loaded.lacking_locally(jet).is_empty();
    if is_due && !loaded.additions(jet, view).is_empty() {
        return Some(assessment.margin());
    }
    (!loaded.surplus(jet, view, known).is_empty()).then_some(isize::MAX)
}

/// Fills a group's empty slots, and trims it.
async fn mend(jet: &Arc<Jet>, key: Key, is_repair: bool) -> Result<()> {
    let load = move |db: &Db| {
        Loaded::load(db, key)?.map(|loaded| Ok((pledges::defaulters(db, loaded.blocks())?, loaded))).transpose()
    };
    let Some((defaulters, loaded)) = jet.index.read(load).await? else { return Ok(()) };
    let (mut view, blocks) = (View::now(jet), loaded.blocks());
    let mut additions = loaded.additions(jet, &view);
    // A staker that got back what it had lost could answer the challenge for it. A copy matters more than that.
    if additions.iter().any(|(_, drop)| defaulters.contains(drop)) {
        view.roster.close(&defaulters);
        additions = std::cmp::max_by_key(additions, loaded.additions(jet, &view), Vec::len);
    }
    if !additions.is_empty() {
        let moved: usize =
            (0..loaded.needed()).chain(additions.iter().map(|&(slot, _)| slot)).map(|slot| blocks[slot].size).sum();
        if is_repair {
            jet.upkeep.spend(moved).await;
        }
        let bytes = match &loaded {
            Loaded::Replicas(block) => vec![recovery::obtain(jet, block).await?],
            Loaded::Stripe(stripe) => {
                let (data, name, parity) =
                    (recovery::data_of(jet, stripe).await?, stripe.name, blocks.len() - stripe.needed);
                off_thread(move || Ok([&data[..], &erasure::encode(name, &data, parity)?].concat())).await?
            }
        };
        ensure!(
            additions.iter().all(|&(slot, _)| Cid::of(&bytes[slot]) == blocks[slot].cid),
            Corrupt,
            "a block was not made again as it was"
        );
        let sent = groups::deliver(
            jet,
            additions.iter().map(|&(slot, drop)| (&blocks[slot], bytes[slot].clone(), drop)).collect(),
        )
        .await?;
        if is_repair {
            jet.metrics.repaired_blocks.inc_by(sent as u64);
            jet.metrics.repair_bytes.inc_by(moved as u64);
        }
    }
    if is_repair { groups::trim(jet, key).await } else { Ok(()) }
}

/// Gets new records onto Drops now. They are safe in the index, so a failure is left to a later round.
pub async fn place_records(jet: &Arc<Jet>, records: impl IntoIterator<Item = BlockRow>) {
    /// A slow Drop must not hold up the answer to the change that they record.
    const PATIENCE: Duration = Duration::from_secs(5);

    let place = |record| {
        let shared = jet.clone();
        jet.clouds.tasks.spawn(async move { mend(&shared, Key::Replicas(record), false).await })
    };
    let placing: Vec<_> = records.into_iter().map(place).collect();
    let _ = timeout(PATIENCE, join_all(placing)).await;
}

/// Stripes the files that were stored when Drops were fewer. Says whether it got through them in time.
async fn upgrade(jet: &Arc<Jet>, until: Instant) -> Result<bool> {
    let Some(scheme) = jet.config.policy.scheme(View::now(jet).volunteers) else { return Ok(true) };
    let mut after = UploadRow(0);
    loop {
        let files = jet.index.read(move |db| stripes::weaker_files(db, scheme.parity, after, SURVEY_BATCH)).await?;
        let Some(&(last, _)) = files.last() else { return Ok(true) };
        after = last;
        for (upload, _) in files.into_iter().filter(|&(_, parity)| jet.config.policy.is_outdated(parity, scheme)) {
            // In a task of its own, so that a large file does not keep repairs waiting.
            let shared = jet.clone();
            let striping = jet.clouds.tasks.spawn(async move { striping::stripe_file(&shared, upload, true).await });
            match tokio::time::timeout_at(until, striping).await {
                Ok(Ok(Err(error))) => tracing::debug!(%error, "cannot stripe a file"),
                Ok(_) => {}
                Err(_) => return Ok(false),
            }
        }
    }
}
