//! What contracts may take of the Jet's tokens: never much more than it is about to pay.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::Billing;
use crate::{
    Result,
    format::{
        claim::Claim,
        evm::{Address, Amount, Call},
    },
    protocol::payment::SERVING_CREDIT,
};

/// The Jet's own claims that may still be drawn on, and the room that the rail's allowance has for more.
#[derive(Default)]
pub struct Allowance {
    state: Mutex<State>,
    adjusting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    claims: HashMap<Address, Claim>,
    /// As of the last adjustment.
    room: Amount,
    signed_since: Amount,
}

impl Allowance {
    /// Counts a claim, of which `added` is new.
    pub fn note(&self, claim: &Claim, added: Amount) {
        let mut state = self.state.lock();
        state.signed_since = state.signed_since.saturating_add(added);
        let known = state.claims.entry(claim.line.address()).or_insert_with(|| claim.clone());
        if known.max.amount() < claim.max.amount() {
            *known = claim.clone();
        }
    }

    /// Whether more than one part in `parts` of the room is taken.
    fn is_taken(&self, parts: Amount) -> bool {
        let state = self.state.lock();
        state.signed_since > state.room / parts
    }
}

impl Billing {
    /// Raises the rail's allowance if more than one part in `parts` of its room has been signed for.
    pub(super) async fn top_up_allowance(&self, parts: Amount) -> Result<()> {
        if !self.allowance.is_taken(parts) {
            return Ok(());
        }
        let _turn = self.allowance.adjusting.lock().await;
        if self.allowance.is_taken(parts) { self.adjust_allowance(false).await } else { Ok(()) }
    }

    /// Brings both contracts' allowances into line with what is owed, before a settlement pays that.
    pub(super) async fn review_allowances(&self) -> Result<()> {
        let _turn = self.allowance.adjusting.lock().await;
        if let Some(stakes) = self.terms.stakes
            && self.allowed(stakes.address).await? > 0
        {
            self.approve(stakes.address, 0).await?;
        }
        self.adjust_allowance(true).await
    }

    /// Lets a contract take an amount for as long as `spend` runs.
    pub(super) async fn allowing(
        &self,
        spender: Address,
        amount: Amount,
        spend: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let _turn = self.allowance.adjusting.lock().await;
        self.approve(spender, amount).await?;
        spend.await
    }

    /// Those who are paid check the allowance before they work on, so it has room for as much again as is owed.
    async fn adjust_allowance(&self, may_lower: bool) -> Result<()> {
        let (claims, counted): (Vec<Claim>, _) = {
            let state = self.allowance.state.lock();
            (state.claims.values().cloned().collect(), state.signed_since)
        };
        let rail = self.terms.rail;
        let fundings = self.chain.fundings(rail.chain_id, &claims).await?;
        let owed = fundings.iter().fold(0, |sum: Amount, funding| sum.saturating_add(funding.available));
        let float = if owed > 0 { self.terms.drop_prices.of(SERVING_CREDIT) } else { 0 };
        let (wanted, mut allowed) = (owed.saturating_mul(2).saturating_add(float), self.allowed(rail.contract).await?);
        let most = wanted.max(self.terms.drop_prices.of(SERVING_CREDIT)).saturating_mul(4);
        if allowed < owed.saturating_add(owed / 2) || may_lower && allowed > most {
            allowed = self.approve(rail.contract, wanted).await.map(|()| wanted)?;
        }

        let mut state = self.allowance.state.lock();
        (state.room, state.signed_since) = (allowed.saturating_sub(owed), state.signed_since - counted);
        // The float covers what is too little to settle.
        for (claim, funding) in claims.iter().zip(fundings) {
            let recipient = claim.line.address();
            let is_done = funding.available == 0 || may_lower && funding.available < self.config.settle_minimum;
            if is_done && state.claims.get(&recipient) == Some(claim) {
                state.claims.remove(&recipient);
            }
        }
        Ok(())
    }

    async fn allowed(&self, spender: Address) -> Result<Amount> {
        let rail = self.terms.rail;
        let call = Call::new(rail.token, "allowance(address,address)", &[self.terms.account.into(), spender.into()]);
        Ok(self.chain.words(rail.chain_id, &[call]).await?[0].amount())
    }

    async fn approve(&self, spender: Address, amount: Amount) -> Result<()> {
        self.account.approve(self.terms.rail.chain_id, self.terms.rail.token, spender, amount).await
    }

    /// Whether `--rail` answers as a `PaymentRail` for the Jet's token does. It catches a mistake, not a forgery.
    pub(super) async fn is_payment_rail(&self) -> Result<bool> {
        let rail = self.terms.rail;
        let calls = ["token()", "treasury()", "fee()"].map(|function| Call::new(rail.contract, function, &[]));
        match self.chain.read_at(self.chain.head(rail.chain_id).await?, &calls).await {
            Ok(answers) => Ok(answers.iter().all(|answer| answer.len() == 32) && answers[0][12..] == rail.token.0),
            Err(error) if error.message.contains("refused") => Ok(false),
            Err(error) => Err(error),
        }
    }
}
