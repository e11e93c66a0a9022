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
    jet::{
        Jet,
        index::lines::{self, LineKey},
    },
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
    pub async fn claim_for(&self, jet: &Jet, recipient: Address) -> Result<Option<Claim>> {
        let key = LineKey { rail: self.terms.rail, payer: self.terms.account, recipient };
        let mut drawn = 0;
        // A line may be older than this index.
        if jet.index.read(move |db| lines::load(db, key)).await?.is_none() {
            let draft = Claim::draft(key.rail, key.payer, recipient, 1)?;
            drawn = self.chain.fundings(key.rail.chain_id, &[draft]).await?[0].spent;
        }
        let (amount, account) = (self.payouts.0.lock().remove(&recipient).unwrap_or(0), self.account.clone());
        let add = move |db: &_| {
            let mut book = lines::load(db, key)?.unwrap_or_default();
            if amount > 0 {
                book.total = book.total.max(drawn).saturating_add(amount);
                let mut claim = Claim::draft(key.rail, key.payer, recipient, book.total)?;
                claim.signature = account.sign(&claim.digest());
                book.claim = Some(claim);
                lines::save(db, key, &book, true)?;
            }
            Ok(book.claim)
        };
        jet.index.write(add).await.inspect_err(|_| self.payouts.owe(recipient, amount))
    }

    pub(super) async fn sign_payouts(&self, jet: &Jet) -> Result<()> {
        let recipients: Vec<Address> = self.payouts.0.lock().keys().copied().collect();
        let claims = recipients.into_iter().map(|recipient| self.claim_for(jet, recipient));
        futures_util::future::join_all(claims).await.into_iter().try_for_each(|claim| claim.map(drop))
    }
}
