//! Asks each Drop, at random times, for a random piece of a random block.

use std::{num::NonZeroU32, sync::Arc};

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use tokio::time::sleep;

use crate::{
    Code, Result,
    error::error,
    format::audit::Challenge,
    host::random,
    jet::{
        fleet::{DropLink, Fleet},
        index::{Index, blocks, drops, holdings, pledges},
        policy::Policy,
        runtime::Metrics,
    },
};

/// A tab may close in the middle of an audit. One that does so this often in a row is hiding.
const MAX_UNANSWERED: u32 = 3;

/// The most audits in a second, over all Drops.
const AUDITS_PER_SECOND: NonZeroU32 = NonZeroU32::new(200).unwrap();

pub struct Auditor {
    index: Arc<Index>,
    fleet: Arc<Fleet>,
    metrics: Arc<Metrics>,
    policy: Policy,
    pace: DefaultDirectRateLimiter,
}

impl Auditor {
    pub fn new(index: Arc<Index>, fleet: Arc<Fleet>, metrics: Arc<Metrics>, policy: Policy) -> Self {
        Self { index, fleet, metrics, policy, pace: RateLimiter::direct(Quota::per_second(AUDITS_PER_SECOND)) }
    }

    /// `on_outcome` hears whether each audit was passed.
    pub async fn audit_forever<F: Future<Output = Result<()>>>(
        &self,
        link: &Arc<DropLink>,
        on_outcome: impl Fn(bool) -> F,
    ) {
        let mut is_first = true;
        loop {
            let outcome = match self.audit_once(link, std::mem::take(&mut is_first)).await {
                Ok(Some(passed)) => on_outcome(passed).await,
                other => other.map(drop),
            };
            if let Err(error) = outcome {
                tracing::debug!(%error, drop = %link.key, "an audit came to nothing");
                sleep(self.policy.audit_interval).await;
            }
        }
    }

    async fn audit_once(&self, link: &Arc<DropLink>, is_first: bool) -> Result<Option<bool>> {
        let id = link.id;
        // An audit that was left unanswered is asked again as soon as the Drop is back.
        let owed = if is_first { self.index.read(move |db| drops::owed_audit(db, id)).await? } else { None };
        if owed.is_none() {
            let fraction = f64::from(u32::from_le_bytes(random()?)) / 2f64.powi(32);
            self.fleet.until_audit(id, self.policy.next_audit(link.reputation(), fraction)).await;
        }
        self.pace.until_ready().await;
        let pick = u64::from_le_bytes(random()?);
        let choose = move |db: &_| {
            owed.map_or_else(|| holdings::random_copy(db, id, pick), |(row, _)| blocks::try_locate_row(db, row))
        };
        let Some(block) = self.index.read(choose).await? else {
            // With nothing to show there is nothing to prove, and nothing to pay for.
            return Ok(owed.is_none().then_some(true));
        };

        let (row, asked) = (block.row, owed.map_or(0, |(_, asked)| asked));
        self.index.note(move |db| drops::set_owed_audit(db, id, Some((row, asked + 1))));
        let challenge = Challenge { cid: block.cid, nonce: random()? };
        let outcome = if asked < MAX_UNANSWERED {
            link.prove(&block, challenge.nonce).await
        } else {
            Err(error!(NotFound, "it leaves whenever it is audited"))
        };
        if outcome.as_ref().is_err_and(|error| error.code == Code::Offline) {
            return outcome.map(|()| None);
        }
        self.index.note(move |db| drops::set_owed_audit(db, id, None));
        let passed = outcome.is_ok();
        if self.fleet.judge(link, &block, passed).await? {
            (if passed { &self.metrics.audits_passed } else { &self.metrics.audits_failed }).inc();
            if !passed {
                let piece = challenge.piece_index(block.size);
                self.index.note(move |db| pledges::note_failure(db, id, challenge.cid, Some(piece)));
            }
        }
        Ok(Some(passed))
    }
}
