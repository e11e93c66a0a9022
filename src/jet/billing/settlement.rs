//! Drawing on claims, and ending the files that nobody pays for.
//!
//! Claims are running totals, so a round draws only what the chain says is left. One that repeats
//! another's transactions wastes gas at worst.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Billing;
use crate::{
    Error, Result,
    error::error,
    format::claim::Claim,
    jet::{
        index::{leases, lines},
        runtime::Alert,
    },
    native::{chain::Action, now, steady_now},
    protocol::payment::DAY,
};

/// Lines that are read and drawn on together.
const BATCH: usize = 16;
const RETRY_AFTER: Duration = Duration::from_secs(60);
/// One failure is often a node's hiccup.
const FAILURES_TO_ALERT: u32 = 3;

impl Billing {
    pub(super) async fn settle_forever(&self) {
        let (mut payable_since, mut failures) = (None, 0u32);
        loop {
            let outcome = self.settle().await;
            // An owner who could not reach the Jet or its chain gets time to renew.
            payable_since = outcome.is_ok().then(|| payable_since.unwrap_or_else(Instant::now));
            if payable_since.is_some_and(|since| since.elapsed() >= self.config.grace.min(Duration::from_millis(DAY)))
                && let Err(error) = self.end_leases().await
            {
                tracing::warn!(%error, "cannot delete the files whose time has run out");
            }
            let failure = outcome.unwrap_or_else(Some);
            failures = if failure.is_some() { failures.saturating_add(1) } else { 0 };
            self.metrics.settlement_failures.inc_by(failure.is_some().into());
            let has_changed = self.metrics.alerts.set(Alert::SettlementFailing, failures >= FAILURES_TO_ALERT);
            match &failure {
                Some(error) if has_changed => tracing::error!(%error, "settlement keeps failing: the claims are kept"),
                Some(error) => tracing::warn!(%error, "cannot settle: the claims are kept"),
                None if has_changed => tracing::info!("settlement works again"),
                None => {}
            }
            sleep(if failure.is_some() { self.config.settle_every.min(RETRY_AFTER) } else { self.config.settle_every })
                .await;
        }
    }

    /// Income first, since it pays for the rest. It fails if the lines cannot be read, and else returns the first
    /// transaction that failed.
    async fn settle(&self) -> Result<Option<Error>> {
        let (rail, own, mut failure) = (self.terms.rail, self.terms.account, None);
        for is_payer in [false, true] {
            if is_payer {
                let open = self.index.read(move |db| lines::open_claims(db, rail, own)).await?;
                open.iter().for_each(|claim| self.allowance.note(claim, 0));
                self.review_allowances().await?;
            }
            let mut after = 0;
            loop {
                let batch = self.index.read(move |db| lines::unsettled(db, rail, own, is_payer, after, BATCH)).await?;
                let Some(last) = batch.last() else { break };
                after = last.row;
                if is_payer {
                    self.top_up_allowance(1).await?;
                }
                failure = failure.or(self.settle_batch(batch).await?);
            }
        }
        self.metrics.settlement_rounds.inc();
        Ok(failure)
    }

    async fn settle_batch(&self, batch: Vec<lines::Unsettled>) -> Result<Option<Error>> {
        let (mut rows, mut claims): (Vec<_>, Vec<Claim>) = (Vec::new(), Vec::new());
        for lines::Unsettled { row, claims: count, ledger } in batch {
            let mut is_final = true;
            if let Some((meter, payment)) =
                ledger.unchecked.filter(|(_, payment)| payment.claim.check_time(now(), 0).is_ok())
            {
                // If it is taken, the next round draws on it.
                is_final = false;
                let _ = self.take(&self.line_meter(payment.claim.payer, meter).await?, payment).await;
            }
            if let Some(claim) = ledger.claim {
                rows.push((is_final.then_some((row, count)), ledger.is_frozen));
                claims.push(claim);
            }
        }

        let rail = self.terms.rail;
        let fundings = self.chain.confirmed_fundings(rail.chain_id, &claims).await?;
        let (mut finished, mut draws, mut failure) = (Vec::new(), Vec::new(), None);
        for (((row, was_frozen), claim), funding) in rows.into_iter().zip(claims).zip(fundings) {
            let (minimum, max) = (self.config.settle_minimum.max(1), claim.max.amount());
            let is_unbacked = funding.spent < max && funding.check(max).is_err();
            if is_unbacked != was_frozen && claim.payer != self.terms.account {
                self.freeze(claim.payer, is_unbacked).await?;
            }
            // A line is done with only when a later round finds it so, which outlasts a reorganisation.
            if funding.available < minimum && !(is_unbacked && funding.available > 0)
                || claim.check_time(now(), 0).is_err()
            {
                finished.extend(row);
            } else if funding.payable() >= minimum {
                draws.push((rail.contract, Action::Settle(Box::new(claim), funding.payable())));
            } else if claim.payer == self.terms.account {
                failure =
                    Some(error!(Payment, "the Jet's account cannot cover what it owes its Drops: send it tokens"));
            }
        }
        self.index
            .write_lazily(move |db| {
                finished.into_iter().try_for_each(|(row, count)| lines::mark_settled(db, row, count))
            })
            .await?;
        if !draws.is_empty() {
            for outcome in self.account.transact(rail.chain_id, draws).await? {
                match outcome {
                    Ok(()) => drop(self.metrics.settlements.inc()),
                    Err(error) => failure = Some(error.at("cannot draw on a claim")),
                }
            }
        }
        Ok(failure)
    }

    async fn end_leases(&self) -> Result<()> {
        let grace = self.terms.grace;
        loop {
            // A clock that has jumped ahead ends no lease.
            let ended = self.index.write(move |db| leases::expire(db, grace, now().min(steady_now()))).await?;
            if ended.is_empty() {
                return Ok(());
            }
            tracing::info!(files = ended.len(), "deleting files whose grace period is over");
            self.blocks.collect(ended).await?;
        }
    }
}
