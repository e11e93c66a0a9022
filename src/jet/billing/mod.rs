//! A paid Jet's money: what Clouds pay it, what it pays Drops, settling both, and holding stakers to their word.
//!
//! The index has the claims, and the chain has the truth about what was drawn. Every step reads both
//! afresh, so any of them can be cut short and run again.

mod allowance;
mod config;
mod drop_pay;
mod income;
mod payouts;
mod settlement;
mod stakes;

use std::{sync::Arc, time::Duration};

use tokio::time::sleep;

use self::{allowance::Allowance, income::Lines, payouts::Payouts};
use super::{blocks::Blocks, fleet::Fleet, index::Index, runtime::Metrics};
use crate::{
    Error, Result,
    error::error,
    format::pledge::StakeContract,
    native::chain::{self, Account, Chain},
    protocol::payment::Terms,
};

pub use config::PaymentConfig;
pub use drop_pay::DropPay;
pub use income::{Charge, LineMeter};

/// A crash forgets at most this much of what was used and earned.
const SAVE_EVERY: Duration = Duration::from_secs(1);

pub struct Billing {
    index: Arc<Index>,
    fleet: Arc<Fleet>,
    blocks: Arc<Blocks>,
    metrics: Arc<Metrics>,
    audit_interval: Duration,
    pub terms: Terms,
    pub config: PaymentConfig,
    chain: Arc<dyn Chain>,
    account: Arc<dyn Account>,
    allowance: Allowance,
    lines: Lines,
    payouts: Arc<Payouts>,
}

impl Billing {
    /// It asks the chain nothing, so that a Jet starts while that is down.
    pub fn new(
        config: PaymentConfig,
        index: Arc<Index>,
        fleet: Arc<Fleet>,
        blocks: Arc<Blocks>,
        metrics: Arc<Metrics>,
    ) -> Result<Self> {
        let chain = chain::connect(&config.rpc)?;
        let account = chain.account(&config.key_file)?;
        let PaymentConfig { rail, prices, drop_prices, credit, grace, stakes, .. } = config;
        let stakes = stakes.map(|address| StakeContract { chain_id: rail.chain_id, address });
        let grace = grace.as_millis() as u64;
        let terms = Terms { rail, account: account.address(), prices, credit, grace, drop_prices, stakes };
        let ((allowance, lines, payouts), audit_interval) = (Default::default(), blocks.policy.audit_interval);
        Ok(Self {
            index,
            fleet,
            blocks,
            metrics,
            audit_interval,
            terms,
            config,
            chain,
            account,
            allowance,
            lines,
            payouts,
        })
    }

    /// A refusal, with the price.
    pub fn refusal(&self, why: impl std::fmt::Display) -> Error {
        error!(Payment, "{why}. The Jet charges {}, in token {}", self.terms.prices, self.terms.rail.token)
    }

    /// Writes down what is only in memory.
    pub async fn save(&self) {
        if let Err(error) = self.save_meters().await.and(self.sign_payouts().await) {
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

    pub async fn run_forever(&self) {
        let keep_saving = async {
            loop {
                sleep(SAVE_EVERY).await;
                self.save().await;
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
            self.settle_forever(),
            self.challenge_defaulters_forever()
        );
    }
}
