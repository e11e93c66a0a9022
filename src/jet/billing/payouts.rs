//! Paying others: what they earn is gathered by recipient, and turned into claims.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::Billing;
use crate::{
    Result,
    format::{
        claim::Claim,
        evm::{Address, Amount},
    },
    jet::index::lines::{self, Ledger, LineKey},
};

/// What has been earned, and is in no claim yet.
#[derive(Default)]
pub struct Payouts(Mutex<HashMap<Address, Amount>>);

impl Payouts {
    pub fn owe(&self, recipient: Address, amount: Amount) {
        if amount > 0 {
            let mut owed = self.0.lock();
            let sum = owed.entry(recipient).or_default();
            *sum = sum.saturating_add(amount);
        }
    }
}

impl Billing {
    /// The durable claim for all that a recipient has earned, if it has earned anything.
    pub async fn claim_for(&self, recipient: Address) -> Result<Option<Claim>> {
        let drawn = self.drawn_before(recipient).await?;
        let amount = self.payouts.0.lock().remove(&recipient).unwrap_or(0);
        self.add_to_line(recipient, drawn, amount, true).await.inspect_err(|_| self.payouts.owe(recipient, amount))
    }

    /// The same for a peer, which settles for itself.
    pub async fn pay_peer(&self, recipient: Address, amount: Amount) -> Result<Option<Claim>> {
        let claim = self.add_to_line(recipient, self.drawn_before(recipient).await?, amount, false).await?;
        self.back_claims().await;
        Ok(claim)
    }

    /// Has the chain back the claims that are about to be handed over. One that it does not is kept, and counts later.
    pub async fn back_claims(&self) {
        if let Err(error) = self.top_up_allowance(1).await {
            tracing::debug!(%error, "cannot raise the rail's allowance");
        }
    }

    /// Takes up a line from a claim of the Jet's own that its index has lost.
    pub async fn recover(&self, recipient: Address, claim: Claim) -> Result<()> {
        let key = self.line_to(recipient);
        let Some(max) = claim.check_for(key.rail, recipient, &*self.chain).ok().filter(|_| claim.payer == key.payer)
        else {
            return Ok(());
        };
        let raise = move |db: &_| match lines::load(db, key)?.unwrap_or_default() {
            ledger if ledger.total < max => {
                lines::save(db, key, &Ledger { claim: Some(claim), total: max, ..ledger }, true)
            }
            _ => Ok(()),
        };
        self.index.write_lazily(raise).await
    }

    fn line_to(&self, recipient: Address) -> LineKey {
        LineKey { rail: self.terms.rail, payer: self.terms.account, recipient }
    }

    /// A line may be older than this index.
    async fn drawn_before(&self, recipient: Address) -> Result<Amount> {
        let key = self.line_to(recipient);
        if self.index.read(move |db| lines::load(db, key)).await?.is_some() {
            return Ok(0);
        }
        Ok(self.chain.fundings(key.rail.chain_id, &[Claim::draft(key.rail, key.payer, recipient, 1)?]).await?[0].spent)
    }

    async fn add_to_line(
        &self,
        recipient: Address,
        drawn: Amount,
        amount: Amount,
        settles: bool,
    ) -> Result<Option<Claim>> {
        let (key, account) = (self.line_to(recipient), self.account.clone());
        let add = move |db: &_| {
            let mut ledger = lines::load(db, key)?.unwrap_or_default();
            if amount > 0 {
                ledger.total = ledger.total.max(drawn).saturating_add(amount);
                let mut claim = Claim::draft(key.rail, key.payer, recipient, ledger.total)?;
                claim.signature = account.sign(&claim.digest());
                ledger.claim = Some(claim);
                lines::save(db, key, &ledger, settles)?;
            }
            Ok(ledger.claim)
        };
        let claim = self.index.write(add).await?;
        claim.iter().for_each(|claim| self.allowance.note(claim, amount));
        Ok(claim)
    }

    pub(super) async fn sign_payouts(&self) -> Result<()> {
        let recipients: Vec<Address> = self.payouts.0.lock().keys().copied().collect();
        let claims = recipients.into_iter().map(|recipient| self.claim_for(recipient));
        futures_util::future::join_all(claims).await.into_iter().try_for_each(|claim| claim.map(drop))
    }
}
