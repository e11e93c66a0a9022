//! Turning a file's replicas, or its weaker stripes, into stripes as wide as the Drops allow.
//!
//! Nothing is given up before its replacement is in place.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use tokio::time::{Instant, timeout_at};

use super::{
    STRIPES_AT_ONCE,
    groups::{self, Key, Loaded, View},
    mending, recovery,
};
use crate::{
    Result,
    error::{ensure, error},
    format::{Cid, DEFAULT_CHUNK_SIZE, audit},
    host::random,
    jet::{
        Jet, erasure,
        index::{BlockRow, Db, StripeRow, UploadRow, blocks, journal, stripes},
        off_thread,
        policy::Scheme,
    },
    native::steady_now,
};

/// Files looked at in one job of the index's reader.
const FILES_AT_ONCE: usize = 512;

fn scheme_now(jet: &Jet) -> Option<Scheme> {
    let View { roster, volunteers } = View::now(jet);
    jet.config.policy.scheme_with_room(volunteers, roster.with_room(DEFAULT_CHUNK_SIZE as u64))
}

/// Stripes the files that were stored when Drops were fewer. Says whether it got through them in time.
pub async fn upgrade(jet: &Arc<Jet>, until: Instant) -> Result<bool> {
    let Some(scheme) = scheme_now(jet) else { return Ok(true) };
    let mut after = UploadRow(0);
    loop {
        let files = jet.index.read(move |db| stripes::weaker_files(db, scheme.parity, after, FILES_AT_ONCE)).await?;
        let Some(&(last, _)) = files.last() else { return Ok(true) };
        after = last;
        for (upload, _) in files.into_iter().filter(|&(_, parity)| jet.config.policy.is_outdated(parity, scheme)) {
            // In a task of its own, so that a large file does not keep repairs waiting.
            let shared = jet.clone();
            let striping = jet.clouds.tasks.spawn(async move { stripe_file(&shared, upload, true).await });
            match timeout_at(until, striping).await {
                Ok(Ok(Err(error))) => tracing::debug!(%error, "cannot stripe a file"),
                Ok(_) => {}
                Err(_) => return Ok(false),
            }
        }
    }
}

/// Stripes what a file has outside good stripes, if there are Drops enough. An owner who is waiting
/// for it is not held to the repair budget.
pub async fn stripe_file(jet: &Arc<Jet>, upload: UploadRow, within_budget: bool) -> Result<()> {
    let Some(scheme) = scheme_now(jet) else { return Ok(()) };
    loop {
        let ended = jet.upkeep.striping_ended.notified();
        match jet.upkeep.striping.lock().insert(upload) {
            true => break,
            false if within_budget => return Ok(()),
            // Upkeep came upon the new file first, and its owner still waits for the outcome.
            false => {}
        }
        ended.await;
    }
    let work = async {
        let mut blocks = jet.index.read(move |db| stripes::candidates(db, upload)).await?;
        // Dead weight is never shed at the price of a weaker stripe.
        blocks.retain(|&(_, parity, is_worn)| {
            jet.config.policy.is_outdated(parity, scheme) || is_worn && scheme.parity >= parity
        });
        let sets: Vec<Vec<BlockRow>> =
            blocks.chunks(scheme.data).map(|set| set.iter().map(|&(row, ..)| row).collect()).collect();
        let found_work = !sets.is_empty();
        // All are tried before a failure is reported, so that none is dropped half made.
        let outcomes: Vec<_> = stream::iter(sets)
            .map(|set| make_stripe(jet, set, scheme, within_budget))
            .buffer_unordered(STRIPES_AT_ONCE)
            .collect()
            .await;
        stream::iter(outcomes).try_collect::<()>().await?;
        // Only a round that finds nothing to do settles it: a stripe may have worn meanwhile.
        if found_work {
            jet.upkeep.changed.notify_one();
            return Ok(());
        }
        jet.index.write_lazily(move |db| stripes::settle_file(db, upload, scheme.parity)).await
    };
    let outcome = work.await;
    jet.upkeep.striping.lock().remove(&upload);
    jet.upkeep.striping_ended.notify_waiters();
    outcome
}

async fn make_stripe(jet: &Arc<Jet>, members: Vec<BlockRow>, scheme: Scheme, within_budget: bool) -> Result<()> {
    let located = jet
        .index
        .read(move |db| members.into_iter().map(|row| blocks::locate_row(db, row)).collect::<Result<Vec<_>>>())
        .await?;
    if within_budget {
        jet.upkeep.spend(located[0].size * (located.len() + scheme.parity)).await;
    }
    let _turn = jet.upkeep.encoding.acquire().await;
    let data = try_join_all(located.iter().map(|block| recovery::obtain(jet, block))).await?;
    let name = random()?;
    let encode = move || {
        let parity = erasure::encode(name, &data, scheme.parity)?;
        let notes: Vec<_> = parity.iter().map(|block| (Cid::of(block), block.len(), audit::root(block))).collect();
        Ok(([data, parity].concat(), notes))
    };
    let (bytes, parity) = off_thread(encode).await?;

    let (mut members, needed): (Vec<_>, _) = (located.iter().map(|block| block.row).collect(), located.len());
    let add = move |db: &Db| {
        for (cid, size, root) in parity {
            let row = blocks::find_or_add(db, cid, size)?;
            blocks::set_audit_root(db, row, root)?;
            members.push(row);
        }
        stripes::add(db, name, needed, &members, stripes::time_for(db, &members[..needed], steady_now())?)
    };
    let stripe = jet.index.write_lazily(add).await?;
    let filled = fill(jet, stripe, &bytes, scheme).await;

    let (shared, is_filled) = (jet.clone(), filled.is_ok());
    let finish = move |db: &Db| {
        let record = if is_filled { journal::add_stripe(db, &shared.identity, stripe)? } else { None };
        let replaced = record.map_or(Ok(Vec::new()), |record| stripes::make_current(db, stripe, record))?;
        replaced.iter().try_for_each(|&replaced| stripes::doubt(db, replaced, steady_now()))?;
        stripes::review(db, stripe).map(|()| (record, replaced))
    };
    let (record, replaced) = jet.index.write(finish).await?;
    // First, or a Jet that is lost now would leave Drops with no stripe that its successor can find.
    mending::place_records(jet, record).await;
    if !replaced.is_empty() {
        jet.index.write(move |db| replaced.into_iter().try_for_each(|replaced| stripes::review(db, replaced))).await?;
    }
    jet.fleet.wake_sweepers();
    filled?;
    jet.metrics.stripes_made.inc();
    groups::trim(jet, Key::Stripe(stripe)).await
}

/// Gives each of a new stripe's blocks a home, trying others for those that are refused.
async fn fill(jet: &Arc<Jet>, stripe: StripeRow, bytes: &[Bytes], scheme: Scheme) -> Result<()> {
    for round in 0.. {
        let loaded = jet.index.read(move |db| Loaded::load(db, Key::Stripe(stripe))).await?;
        let (loaded, view) = (loaded.ok_or_else(|| error!(NotFound, "the stripe has gone"))?, View::now(jet));
        let additions = loaded.additions(jet, &view);
        if additions.is_empty() || round == 3 {
            let margin = loaded.group(jet, &view).assess(&view.roster).margin();
            ensure!(4 * margin >= 3 * scheme.parity as isize, Unavailable, "too few Drops took the stripe's blocks");
            break;
        }
        groups::deliver(
            jet,
            additions.into_iter().map(|(slot, drop)| (&loaded.blocks()[slot], bytes[slot].clone(), drop)).collect(),
        )
        .await?;
    }
    Ok(())
}
