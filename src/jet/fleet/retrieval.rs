//! Getting one block back, from whichever holder gives it first and right.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};

use super::{BLOCK_DEADLINE, DropLink};
use crate::{
    Code, Result,
    error::error,
    jet::{
        Jet,
        index::{self, blocks::Located},
        policy::CopyState,
        upkeep::audits,
    },
};

/// After this long without the block, a holder that is keeping up is asked too.
const HEDGE: Duration = Duration::from_millis(300);
/// After this long, so is one that is not.
const HEDGE_ANYONE: Duration = Duration::from_secs(3);

/// A block that matches its CID. Only a `patient` caller waits for a holder that has just left.
pub async fn retrieve(jet: &Jet, block: &Located, patient: bool) -> Result<Bytes> {
    let outcome = timeout(BLOCK_DEADLINE, ask_holders(jet, block, patient)).await;
    outcome.unwrap_or_else(|_| Err(error!(Unavailable, "the Drops that hold it are too slow: try again later")))
}

async fn ask_holders(jet: &Jet, block: &Located, patient: bool) -> Result<Bytes> {
    let started = Instant::now();
    let mut asked: Vec<Arc<DropLink>> = Vec::new();
    let mut reads = FuturesUnordered::new();
    loop {
        if reads.is_empty() && patient {
            let is_holder = |id| block.copies.iter().any(|copy| copy.drop == id);
            jet.fleet.wait_for_returns(is_holder, || best_holder(jet, block, &asked).is_some()).await;
        }
        let desperate = reads.is_empty() || started.elapsed() > HEDGE_ANYONE;
        match best_holder(jet, block, &asked).filter(|(link, _)| desperate || !link.is_lagging()) {
            Some((link, confirmed)) => {
                asked.push(link.clone());
                reads.push(ask(jet, block, link, confirmed));
            }
            None if reads.is_empty() => {
                return Err(error!(
                    Unavailable,
                    "no connected Drop has an intact copy: try again when its holders are back"
                ));
            }
            None => {}
        }
        tokio::select! {
            Some(outcome) = reads.next() => if outcome.is_ok() { return outcome },
            () = sleep(HEDGE) => {}
        }
    }
}

/// The best connected holder not yet asked on its current connection, and whether its copy is beyond doubt.
fn best_holder(jet: &Jet, block: &Located, asked: &[Arc<DropLink>]) -> Option<(Arc<DropLink>, bool)> {
    let connected =
        block.copies.iter().filter_map(|copy| Some((jet.fleet.link(copy.drop)?, copy.state != CopyState::Doubtful)));
    connected.filter(|(link, _)| !asked.iter().any(|asked| Arc::ptr_eq(asked, link))).min_by_key(|(link, confirmed)| {
        (!confirmed || !link.standing().is_trusted(), link.is_lagging(), !link.is_local, link.load())
    })
}

/// Asks one holder, and notes what its answer says about its copy.
async fn ask(jet: &Jet, block: &Located, link: Arc<DropLink>, was_confirmed: bool) -> Result<Bytes> {
    let outcome = link.get(block.cid, block.size).await;
    match &outcome {
        Ok(_) if !was_confirmed => {
            let (row, holder) = (block.row, link.id);
            jet.index.note(move |db| index::blocks::trust_again(db, row, holder));
        }
        Err(error) if was_confirmed && matches!(error.code, Code::Corrupt | Code::NotFound) => {
            tracing::debug!(drop = %link.key, block = %block.cid, "a Drop has lost or damaged a block");
            audits::judge(jet, &link, block, false).await?;
        }
        _ => {}
    }
    outcome
}
