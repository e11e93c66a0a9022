//! Drawing on claims, and ending the files that nobody pays for.
//!
//! Claims are running totals, so a round draws only what the chain says is left. One that repeats
//! another's transactions wastes gas at worst.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Billing;
use crate::{
    Result,
    format::{
        claim::{Claim, MAX_TOTAL},
        evm::{Address, Call, Word},
    },
    jet::{
        Jet,
        index::{leases, lines},
        sweeper,
    },
    native::{chain::Action, now},
    protocol::payment::DAY,
};

/// Lines in one batch. Each takes four calls, and public nodes allow about a hundred at once.
const BATCH: usize = 16;
const RETRY_AFTER: Duration = Duration::from_secs(60);

impl Billing {
    pub(super) async fn settle_forever(&self, jet: &Jet) {
        let mut payable_since = None;
        loop {
            let pause = match self.settle(jet).await {
                Ok(()) => {
                    // An owner who could not reach the Jet or its chain gets time to renew.
                    let since = *payable_since.get_or_insert_with(Instant::now);
                    if since.elapsed() >= self.config.grace.min(Duration::from_millis(DAY))
                        && let Err(error) = self.end_leases(jet).await
                    {
                        tracing::warn!(%error, "cannot delete the files whose time has run out");
                    }
                    self.config.settle_every
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot settle: the claims are kept");
                    payable_since = None;
                    self.config.settle_every.min(RETRY_AFTER)
                }
            };
            sleep(pause).await;
        }
    }

    /// Lets a contract take the Jet's tokens. It can only do so on the Jet's own signature or call.
    pub(super) async fn approve(&self, spender: Address) -> Result<()> {
        let rail = self.terms.rail;
        let call = Call::new(rail.token, "allowance(address,address)", &[self.terms.account.into(), spender.into()]);
        if self.chain.words(rail.chain_id, &[call]).await?[0].amount() >= MAX_TOTAL {
            return Ok(());
        }
        self.account.perform(rail.chain_id, rail.token, Action::Approve(spender, Word([0xff; 32]))).await
    }

    /// Income first, since it pays for the rest.
    async fn settle(&self, jet: &Jet) -> Result<()> {
        self.approve(self.terms.rail.contract).await?;
        let own = (self.terms.rail, self.terms.account);
        for is_payer in [false, true] {
            let mut after = 0;
            loop {
                let batch = jet.index.read(move |db| lines::unsettled(db, own, is_payer, after, BATCH)).await?;
                let Some(last) = batch.last() else { break };
                after = last.row;
                self.settle_batch(jet, batch).await?;
            }
        }
        jet.metrics.settlement_rounds.inc();
        Ok(())
    }

    async fn settle_batch(&self, jet: &Jet, batch: Vec<lines::Unsettled>) -> Result<()> {
        let (mut rows, mut claims): (Vec<_>, Vec<Claim>) = (Vec::new(), Vec::new());
        for lines::Unsettled { row, claims: count, book } in batch {
            let mut is_final = true;
            if let Some((meter, payment)) =
                book.unchecked.filter(|(_, payment)| payment.claim.check_time(now(), 0).is_ok())
            {
                // If it is taken, the next round draws on it.
                is_final = false;
                let _ = self.take(jet, &self.tab(jet, payment.claim.payer, meter).await?, payment).await;
            }
            if let Some(claim) = book.claim {
                rows.push((is_final.then_some((row, count)), book.is_frozen));
                claims.push(claim);
            }
        }

        let rail = self.terms.rail;
        let fundings = self.chain.fundings(rail.chain_id, &claims).await?;
        let (mut finished, mut draws) = (Vec::new(), Vec::new());
        for (((row, was_frozen), claim), funding) in rows.into_iter().zip(claims).zip(fundings) {
            let (minimum, max) = (self.config.settle_minimum.max(1), claim.max.amount());
            let is_unbacked = funding.spent < max && funding.check(max).is_err();
            if is_unbacked != was_frozen && claim.payer != self.terms.account {
                self.freeze(jet, claim.payer, is_unbacked).await?;
            }
            // A line is done with only when a later round finds it so, which outlasts a reorganisation.
            if funding.available < minimum && !(is_unbacked && funding.available > 0)
                || claim.check_time(now(), 0).is_err()
            {
                finished.extend(row);
            } else if funding.payable() >= minimum {
                draws.push((rail.contract, Action::Settle(Box::new(claim), funding.payable())));
            }
        }
        jet.index
            .write_lazily(move |db| {
                finished.into_iter().try_for_each(|(row, count)| lines::mark_settled(db, row, count))
            })
            .await?;
        if !draws.is_empty() {
            for outcome in self.account.transact(rail.chain_id, draws).await? {
                match outcome {
                    Ok(()) => drop(jet.metrics.settlements.inc()),
                    Err(error) => tracing::warn!(%error, "cannot draw on a claim: it is kept"),
                }
            }
        }
        Ok(())
    }

    async fn end_leases(&self, jet: &Jet) -> Result<()> {
        let grace = self.terms.grace;
        loop {
            let ended = jet.index.write(move |db| leases::expire(db, grace, now())).await?;
            if ended.is_empty() {
                return Ok(());
            }
            tracing::info!(files = ended.len(), "deleting files whose grace period is over");
            for upload in ended {
                sweeper::collect(jet, upload).await?;
            }
        }
    }
}
