//! A paid Jet's money: what Clouds pay it, what it pays Drops, settling both, and holding stakers to their word.
//!
//! The index has the claims, and the chain has the truth about what was drawn. Every step reads both
//! afresh, so any of them can be cut short and run again.

mod allowance;
mod config;
mod income;
mod payouts;
mod settlement;
mod stakes;
pub mod wages;

use std::{sync::Arc, time::Duration};

pub use config::PaymentConfig;
pub use income::{Charge, Tab};
use tokio::time::sleep;

use self::{allowance::Allowance, income::Lines, payouts::Payouts};
use super::Jet;
use crate::{
    Error, Result,
    error::error,
    format::pledge::StakeContract,
    native::chain::{self, Account, Chain},
    protocol::payment::Terms,
};

/// A crash forgets at most this much of what was used and earned.
const SAVE_EVERY: Duration = Duration::from_secs(1);

pub struct Billing {
    pub terms: Terms,
    pub config: PaymentConfig,
    chain: Arc<dyn Chain>,
    account: Arc<dyn Account>,
    allowance: Allowance,
    lines: Lines,
    pub payouts: Payouts,
}

impl Billing {
    /// It asks the chain nothing, so that a Jet starts while that is down.
    pub fn new(config: PaymentConfig) -> Result<Self> {
        config.check()?;
        let chain = chain::connect(&config.rpc)?;
        let account = chain.account(&config.key_file)?;
        let PaymentConfig { rail, prices, drop_prices, credit, grace, stakes, .. } = config;
        let stakes = stakes.map(|address| StakeContract { chain_id: rail.chain_id, address });
        let grace = grace.as_millis() as u64;
        let terms = Terms { rail, account: account.address(), prices, credit, grace, drop_prices, stakes };
        Ok(Self {
            terms,
            config,
            chain,
            account,
            allowance: Allowance::default(),
            lines: Lines::default(),
            payouts: Payouts::default(),
        })
    }

    /// A refusal, with the price.
    pub fn refusal(&self, why: impl std::fmt::Display) -> Error {
        error!(Payment, "{why}. The Jet charges {}, in token {}", self.terms.prices, self.terms.rail.token)
    }

    /// Writes down what is only in memory.
    pub async fn save(&self, jet: &Jet) {
        if let Err(error) = self.save_meters(jet).await.and(self.sign_payouts(jet).await) {
            tracing::debug!(%error, "cannot bring the lines up to date");
        }
    }

    async fn check_rail(&self) {
        let mut verdict = self.is_payment_rail().await;
        while verdict.is_err() {
            sleep(10 * SAVE_EVERY).await;
            verdict = self.is_payment_rail().await;
        }
        if verdict == Ok(false) {
            tracing::warn!(
                rail = %self.terms.rail.contract,
                "--rail is not a PaymentRail for --token, and no other is supported: an allowance to it may not be safe"
            );
        }
    }

    pub async fn run_forever(&self, jet: &Jet) {
        let keep_saving = async {
            loop {
                sleep(SAVE_EVERY).await;
                self.save(jet).await;
            }
        };
        // Ahead of need, since a transaction takes a block's time.
        let keep_allowing = async {
            loop {
                sleep(SAVE_EVERY).await;
                if self.top_up_allowance(2).await.is_err() {
                    sleep(10 * SAVE_EVERY).await;
                }
            }
        };
        tokio::join!(
            keep_saving,
            keep_allowing,
            self.check_rail(),
            self.settle_forever(jet),
            self.prosecute_forever(jet)
        );
    }
}
