//! Gives one group the blocks that it lacks.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::timeout;

use super::{
    groups::{self, Key, Loaded, View},
    recovery,
};
use crate::{
    Result,
    error::ensure,
    format::Cid,
    jet::{
        Jet, erasure,
        index::{BlockRow, Db, pledges},
        off_thread,
    },
};

/// Fills a group's empty slots, and trims it.
pub async fn mend(jet: &Arc<Jet>, key: Key, is_repair: bool) -> Result<()> {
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
