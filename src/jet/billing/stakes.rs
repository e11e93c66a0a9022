//! Taking staked Drops' pledges, and challenging those that break them.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bytes::Bytes;
use tokio::time::sleep;

use super::{Billing, DropPay};
use crate::{
    Result,
    error::ensure,
    format::{codec::List, evm::Address, pledge::Pledge},
    host::random,
    jet::{
        fleet::{DropLink, unexpected},
        index::{
            BlockRow,
            pledges::{self, Signed},
        },
    },
    native::{
        chain::{Action, stakes::Stakes},
        now, steady_now,
    },
    protocol::{
        drop::{Order, Report},
        payment::MAX_PLEDGES,
    },
};

const LONGEST_PAUSE: Duration = Duration::from_secs(60);

impl Billing {
    fn stakes(&self) -> Option<Stakes> {
        self.terms.stakes.map(|contract| Stakes { chain: self.chain.clone(), contract })
    }

    /// A Drop is preferred for as long as its stake is there, and it pledges what it holds.
    pub async fn take_pledges_forever(&self, link: &Arc<DropLink>, drop_pay: &DropPay) {
        let Some((stakes, (staker, signature))) = self.stakes().zip(drop_pay.quote.backing) else { return };
        if !signature.is_by(staker, &stakes.contract.backing_digest(link.key), &*self.chain) {
            return;
        }
        loop {
            let outcome = self.take_pledges(link, &stakes, staker).await;
            if let Err(error) = &outcome {
                tracing::debug!(%error, drop = %link.key, "a Drop's stake does not count");
            }
            drop_pay.is_staked.store(outcome.is_ok(), Ordering::Relaxed);
            sleep(self.audit_interval).await;
        }
    }

    async fn take_pledges(&self, link: &Arc<DropLink>, stakes: &Stakes, staker: Address) -> Result<()> {
        let (id, (stake, rules)) = (link.id, tokio::try_join!(stakes.stake(staker), stakes.rules())?);
        ensure!(stake.amount > 0 && stake.free_at.is_none(), Payment, "it has no stake, or is leaving");
        let is_enrolled = self.index.write_lazily(move |db| pledges::enrol(db, staker, id, steady_now())).await?;
        ensure!(is_enrolled, Denied, "its staker was challenged, or backs another Drop");

        let mut after = BlockRow(0);
        loop {
            // Short of the whole term, in case the Drop's clock is behind.
            let (renew_before, until) = ((now() + rules.term / 2) / 1000, (now() + rules.term / 10 * 9) / 1000);
            let blocks =
                self.index.read(move |db| pledges::uncovered(db, id, renew_before, after, MAX_PLEDGES)).await?;
            let Some(last) = blocks.last() else { return Ok(()) };
            after = last.row;
            let order =
                Order::Pledge { cids: List::new(blocks.iter().map(|block| block.cid).collect(), "blocks")?, until };
            let (Report::Pledged(signatures), _) = link.call(order, Bytes::new(), 0).await? else {
                return Err(unexpected());
            };
            ensure!(signatures.len() == blocks.len(), Corrupt, "it left out some pledges");

            let mut signed = Vec::new();
            for (block, signature) in blocks.iter().zip(signatures.iter()) {
                let pledge =
                    Pledge::new(self.terms.account, block.cid, block.size, block.audit_root.unwrap_or_default(), until);
                match signature
                    .filter(|signature| signature.is_by(staker, &stakes.contract.pledge_digest(pledge), &*self.chain))
                {
                    Some(signature) => signed.push(Signed(pledge, signature)),
                    None => drop(self.fleet.judge(link, block, false).await?),
                }
            }
            let count = signed.len() as u64;
            self.index
                .write_lazily(move |db| signed.iter().try_for_each(|signed| pledges::add(db, id, staker, signed)))
                .await?;
            self.metrics.pledges.inc_by(count);
        }
    }

    pub(super) async fn challenge_defaulters_forever(&self) {
        let (Some(stakes), started) = (self.stakes(), steady_now()) else { return };
        loop {
            if let Err(error) = self.challenge_defaulters(&stakes, started).await {
                tracing::warn!(%error, "cannot look after the stakes");
            }
            sleep(self.config.settle_every.min(LONGEST_PAUSE)).await;
        }
    }

    async fn challenge_defaulters(&self, stakes: &Stakes, started: u64) -> Result<()> {
        // Nobody is blamed for the time that the Jet itself was away.
        let max_wait = (stakes.rules().await?.term / 4).max(10 * self.audit_interval.as_millis() as u64);
        let gone_since = Some(steady_now().saturating_sub(max_wait)).filter(|&since| since > started);
        for drop in
            self.index.write(move |db| pledges::accuse(db, gone_since.unwrap_or(0), now().min(steady_now()))).await?
        {
            self.fleet.distrust(drop);
        }
        for (staker, was_challenged) in self.index.read(pledges::cases).await? {
            if let Err(error) = self.advance(stakes, staker, was_challenged).await {
                tracing::debug!(%error, %staker, "a challenge has not ended");
            }
        }
        Ok(())
    }

    /// Takes one case a step further: challenge, slash, close.
    async fn advance(&self, stakes: &Stakes, staker: Address, was_challenged: bool) -> Result<()> {
        let perform = |action| self.account.perform(stakes.contract.chain_id, stakes.contract.address, action);
        if stakes.challenge(staker, self.terms.account).await?.is_some() {
            self.index.write(move |db| pledges::mark_challenged(db, staker)).await?;
            // Before the deadline this would revert, and so is not sent.
            perform(Action::Slash(staker)).await?;
            tracing::warn!(%staker, "slashed a staker");
        } else if !was_challenged
            && stakes.stake(staker).await?.amount > 0
            && let Some((Signed(pledge, signature), piece)) =
                self.index.read(move |db| pledges::evidence(db, staker)).await?
        {
            let piece = piece.unwrap_or(u32::from_le_bytes(random()?) % pledge.pieces);
            let bond = stakes.bond(staker, self.terms.account).await?;
            self.allowing(stakes.contract.address, bond, perform(Action::Challenge(staker, pledge, signature, piece)))
                .await?;
            tracing::warn!(%staker, block = %pledge.cid, "challenged a staker");
            return self.index.write(move |db| pledges::mark_challenged(db, staker)).await;
        }
        self.index.write(move |db| pledges::close_case(db, staker)).await
    }
}
