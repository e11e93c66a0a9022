//! Asks each Drop, at random times, for a random piece of a random block.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::{sleep, timeout};

use crate::{
    Code, Result,
    error::error,
    format::audit::Challenge,
    host::random,
    jet::{
        Jet,
        billing::wages,
        fleet::{DropLink, unexpected},
        index::{
            DropId,
            blocks::{self, Located},
            drops, holdings, pledges,
        },
        policy::Standing,
    },
    protocol::drop::{Order, Report},
};

/// A tab may close in the middle of an audit. One that does so this often in a row is hiding.
const EVASIONS: u32 = 3;

pub async fn audit_forever(jet: &Arc<Jet>, link: &Arc<DropLink>) {
    let mut is_first = true;
    loop {
        if let Err(error) = audit_once(jet, link, std::mem::take(&mut is_first)).await {
            tracing::debug!(%error, drop = %link.key, "an audit came to nothing");
            sleep(jet.config.policy.audit_interval).await;
        }
    }
}

async fn audit_once(jet: &Arc<Jet>, link: &Arc<DropLink>, is_first: bool) -> Result<()> {
    let id = link.id;
    // An audit that was left unanswered is asked again as soon as the Drop is back.
    let owed = if is_first { jet.index.read(move |db| drops::owed_audit(db, id)).await? } else { None };
    if owed.is_none() {
        let fraction = f64::from(u32::from_le_bytes(random()?)) / 2f64.powi(32);
        jet.fleet.until_audit(id, jet.config.policy.next_audit(link.standing(), fraction)).await;
    }
    jet.upkeep.audit_pace.until_ready().await;
    let pick = u64::from_le_bytes(random()?);
    let choose = move |db: &_| {
        owed.map_or_else(|| holdings::random_copy(db, id, pick), |(row, _)| blocks::try_locate_row(db, row))
    };
    let Some(block) = jet.index.read(choose).await? else {
        // With nothing to show there is nothing to prove, and nothing to pay for.
        return if owed.is_none() { wages::note_audit(jet, link, true).await } else { Ok(()) };
    };

    let (row, asked) = (block.row, owed.map_or(0, |(_, asked)| asked));
    jet.index.note(move |db| drops::set_owed_audit(db, id, Some((row, asked + 1))));
    let challenge = Challenge { cid: block.cid, nonce: random()? };
    let outcome = if asked < EVASIONS {
        put_to(link, &block, challenge).await
    } else {
        Err(error!(NotFound, "it leaves whenever it is audited"))
    };
    if outcome.as_ref().is_err_and(|error| error.code == Code::Offline) {
        return outcome;
    }
    jet.index.note(move |db| drops::set_owed_audit(db, id, None));
    let passed = outcome.is_ok();
    if judge(jet, link, &block, passed).await? {
        (if passed { &jet.metrics.audits_passed } else { &jet.metrics.audits_failed }).inc();
        if !passed {
            let piece = challenge.piece_index(block.size);
            jet.index.note(move |db| pledges::note_failure(db, id, challenge.cid, Some(piece)));
        }
    }
    wages::note_audit(jet, link, passed).await
}

/// Has a Drop show that it has a block: by a piece, or whole if the Jet has no root for it.
pub async fn prove(link: &Arc<DropLink>, block: &Located) -> Result<()> {
    put_to(link, block, Challenge { cid: block.cid, nonce: random()? }).await
}

/// Whether a holder that counts shows now that it has a block intact.
pub async fn is_intact_somewhere(jet: &Jet, block: &Located) -> Result<bool> {
    /// Sending the block again is no slower than this.
    const PATIENCE: Duration = Duration::from_secs(5);

    jet.fleet.any_reachable(&block.holders().collect::<Vec<_>>()).await;
    let mut holders: Vec<_> = block.holders().filter_map(|id| jet.fleet.link(id)).collect();
    holders.sort_by_cached_key(|link| (link.is_lagging(), !link.is_local, link.load()));
    for link in holders {
        match timeout(PATIENCE, prove(&link, block)).await {
            Ok(Ok(())) => return Ok(true),
            Ok(Err(error)) if error.code != Code::Offline => drop(judge(jet, &link, block, false).await?),
            _ => {}
        }
    }
    Ok(false)
}

async fn put_to(link: &Arc<DropLink>, block: &Located, challenge: Challenge) -> Result<()> {
    let Some(root) = block.audit_root else { return link.get(block.cid, block.size).await.map(drop) };
    match link.call(Order::Audit(challenge), Bytes::new(), crate::format::audit::PIECE_SIZE).await? {
        (Report::Audit(response), _) => challenge.verify(link.key, block.size, &root, &response),
        _ => Err(unexpected()),
    }
}

/// Counts an outcome for or against a Drop, and says whether it did. A copy that the Jet has itself
/// given up meanwhile is nobody's fault.
pub async fn judge(jet: &Jet, link: &DropLink, block: &Located, passed: bool) -> Result<bool> {
    let (row, cid, id) = (block.row, block.cid, link.id);
    let doubt = move |db: &_| blocks::doubt(db, row, id)?.then(|| pledges::note_failure(db, id, cid, None)).transpose();
    if !passed && jet.index.write_lazily(doubt).await?.is_none() {
        return Ok(false);
    }
    if !passed && link.is_local {
        tracing::error!(block = %cid, "the Jet's own Drop has lost or damaged a block: `safecloud check` names the files");
    }
    record(jet, link, passed);
    Ok(true)
}

/// Stops counting a Drop's copies, so that all of them are made again elsewhere.
pub fn distrust(jet: &Jet, id: DropId) {
    jet.fleet.link(id).inspect(|link| link.set_standing(Standing::DISGRACED));
    jet.index.note(move |db| drops::set_standing(db, id, Standing::DISGRACED));
    jet.upkeep.changed.notify_one();
}

/// Changes a Drop's standing.
pub fn record(jet: &Jet, link: &DropLink, passed: bool) {
    let (id, before, standing) = (link.id, link.standing(), link.add_outcome(passed));
    jet.index.note(move |db| drops::set_standing(db, id, standing));
    if before.is_trusted() && !standing.is_trusted() {
        tracing::warn!(drop = %link.key, "a Drop has failed too often, and its copies no longer count");
    }
    if !passed {
        jet.metrics.bad_copies.inc();
        jet.upkeep.changed.notify_one();
    }
}
