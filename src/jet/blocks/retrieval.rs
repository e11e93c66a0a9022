//! Getting one block back, from whichever holder gives it first and right.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};

use super::Blocks;
use crate::{
    Code, Result,
    error::error,
    host::random,
    jet::{
        fleet::{BLOCK_DEADLINE, DropLink},
        index::blocks::{self, Located},
        policy::{CopyState, DropId},
    },
};

/// After this long without the block, a holder that is keeping up is asked too.
const HEDGE: Duration = Duration::from_millis(300);
/// After this long, so is one that is not.
const HEDGE_ANYONE: Duration = Duration::from_secs(3);

impl Blocks {
    /// A block that matches its CID. Only a `patient` caller waits for a holder that has just left.
    pub(super) async fn retrieve(&self, block: &Located, patient: bool) -> Result<Bytes> {
        let outcome = timeout(BLOCK_DEADLINE, self.ask_holders(block, patient)).await;
        outcome.unwrap_or_else(|_| Err(error!(Unavailable, "the Drops that hold it are too slow: try again later")))
    }

    async fn ask_holders(&self, block: &Located, patient: bool) -> Result<Bytes> {
        let started = Instant::now();
        let mut asked: Vec<Arc<DropLink>> = Vec::new();
        let mut reads = FuturesUnordered::new();
        loop {
            if reads.is_empty() && patient {
                let is_holder = |id| block.copies.iter().any(|copy| copy.drop == id);
                self.fleet.wait_for_returns(is_holder, || self.best_holder(block, &asked).is_some()).await;
            }
            let is_overdue = reads.is_empty() || started.elapsed() > HEDGE_ANYONE;
            match self.best_holder(block, &asked).filter(|(link, _)| is_overdue || !link.is_lagging()) {
                Some((link, confirmed)) => {
                    asked.push(link.clone());
                    reads.push(self.ask(block, link, confirmed));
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
    fn best_holder(&self, block: &Located, asked: &[Arc<DropLink>]) -> Option<(Arc<DropLink>, bool)> {
        let connected = block
            .copies
            .iter()
            .filter_map(|copy| Some((self.fleet.link(copy.drop)?, copy.state != CopyState::Doubtful)));
        connected.filter(|(link, _)| !asked.iter().any(|asked| Arc::ptr_eq(asked, link))).min_by_key(
            |(link, confirmed)| {
                (
                    !confirmed || !link.reputation().is_trusted(),
                    !link.is_steady(),
                    link.is_lagging() || link.page().is_storing,
                    !link.is_local,
                    link.load(),
                )
            },
        )
    }

    /// Asks one holder, and notes what its answer says about its copy.
    async fn ask(&self, block: &Located, link: Arc<DropLink>, was_confirmed: bool) -> Result<Bytes> {
        let outcome = link.get(block.cid, block.size).await;
        match &outcome {
            Ok(_) if !was_confirmed => {
                let (row, holder) = (block.row, link.id);
                self.index.note(move |db| blocks::trust_again(db, row, holder));
            }
            Err(error) if was_confirmed && matches!(error.code, Code::Corrupt | Code::NotFound) => {
                tracing::debug!(drop = %link.key, block = %block.cid, "a Drop has lost or damaged a block");
                self.fleet.judge(&link, block, false).await?;
            }
            _ => {}
        }
        outcome
    }

    /// Whether a holder that counts shows now that it has a block intact.
    pub async fn is_intact_somewhere(&self, block: &Located) -> Result<bool> {
        /// Sending the block again is no slower than this.
        const MAX_WAIT: Duration = Duration::from_secs(5);

        // A tab's copy spares no sending while a steady Drop has room for one.
        let front = self.fleet.front();
        let is_steady_wanted = front.is_tiered() && front.has_steady_room(block.size as u64);
        let counted: Vec<DropId> = block.holders().filter(|&id| !is_steady_wanted || !front.is_tab(id)).collect();
        self.fleet.any_reachable(&counted).await;
        let mut holders: Vec<_> = counted.into_iter().filter_map(|id| self.fleet.link(id)).collect();
        holders.sort_by_cached_key(|link| (!link.is_steady(), link.is_lagging(), !link.is_local, link.load()));
        for link in holders {
            match timeout(MAX_WAIT, link.prove(block, random()?)).await {
                Ok(Ok(())) => return Ok(true),
                Ok(Err(error)) if error.code != Code::Offline => drop(self.fleet.judge(&link, block, false).await?),
                _ => {}
            }
        }
        Ok(false)
    }
}
