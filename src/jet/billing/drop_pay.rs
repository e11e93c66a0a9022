//! What one Drop asks and earns.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use super::{Billing, payouts::Payouts};
use crate::{
    Code, Result,
    error::ensure,
    format::evm::Amount,
    jet::{
        fleet::{DropLink, PayPolicy, unexpected},
        index::{holdings, pledges},
        policy::{DropId, preference},
    },
    native::steady_now,
    protocol::{
        drop::{Order, Report},
        payment::{Quote, SERVING_CREDIT, Work},
    },
};

/// A small sum waits this long for more.
const PAY_AFTER: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(3);
/// How long a read waits for a Drop to take the claim that it needs.
const CREDIT_TIMEOUT: Duration = Duration::from_secs(2);

/// What is agreed with a Drop that is paid.
pub struct DropPay {
    pub(super) quote: Quote,
    payouts: Arc<Payouts>,
    /// Its prices, as a share of the most that the Jet pays.
    relative_price: f64,
    pub(super) is_staked: AtomicBool,
    /// Earned on this connection, and in no claim that the Drop has taken.
    unconfirmed: watch::Sender<Amount>,
    /// Holding up to here is paid for, or forfeit.
    audited: Mutex<Instant>,
}

impl PayPolicy for DropPay {
    fn preference(&self) -> f64 {
        preference(self.relative_price, self.is_staked())
    }

    fn is_staked(&self) -> bool {
        self.is_staked.load(Ordering::Relaxed)
    }

    fn until_in_credit(&self) -> BoxFuture<'_, ()> {
        let is_in_credit = |&owed: &Amount| owed <= self.quote.credit / 2;
        Box::pin(
            async move { drop(timeout(CREDIT_TIMEOUT, self.unconfirmed.subscribe().wait_for(is_in_credit)).await) },
        )
    }

    fn earn(&self, work: Work) {
        let amount = self.quote.prices.of(work);
        self.payouts.owe(self.quote.account, amount);
        self.unconfirmed.send_modify(|owed| *owed = owed.saturating_add(amount));
    }
}

impl Billing {
    /// An audit that passes pays for all that the Drop holds, since the audit before it on this connection.
    pub async fn note_audit(&self, id: DropId, drop_pay: &DropPay, passed: bool) -> Result<()> {
        let held_for = std::mem::replace(&mut *drop_pay.audited.lock(), Instant::now()).elapsed();
        if passed {
            if drop_pay.quote.backing.is_some() {
                self.index.note(move |db| pledges::note_proof(db, id, steady_now()));
            }
            let (bytes, longest) =
                (self.index.read(move |db| holdings::sound_bytes(db, id)).await?, self.audit_interval * 10);
            drop_pay.earn(Work::Keep(bytes, held_for.min(longest).as_millis() as u64));
        }
        Ok(())
    }

    /// Agrees on prices with a Drop that has just connected. Nothing, for one that works for free.
    pub async fn agree_on_prices(&self, link: &Arc<DropLink>) -> Result<Option<DropPay>> {
        let quote = match link.call(Order::Terms(Box::new(self.terms)), Bytes::new(), 0).await {
            Ok((Report::Quote(Some(quote)), _)) => *quote,
            Ok((Report::Quote(None), _)) => return Ok(None),
            // A Drop from before there were payments.
            Err(error) if error.code == Code::Unsupported => return Ok(None),
            answer => return answer.and(Err(unexpected())),
        };
        let (most, least_credit) = (self.terms.drop_prices, quote.prices.of(SERVING_CREDIT));
        ensure!(quote.prices.is_within(most), Payment, "it asks {}", quote.prices);
        // Or it could have the Jet sign a claim for every block.
        ensure!(quote.credit >= least_credit, Payment, "it gives too little credit");
        ensure!(
            quote.account != self.terms.account && quote.account.0 != [0; 20],
            Payment,
            "it names no account of its own"
        );
        if let Some(claim) = &quote.claim {
            self.recover(quote.account, claim.clone()).await?;
        }
        let share = |asked: Amount, most: Amount| asked as f64 / most.max(1) as f64;
        Ok(Some(DropPay {
            relative_price: share(quote.prices.serve, most.serve).midpoint(share(quote.prices.store, most.store)),
            is_staked: AtomicBool::new(false),
            unconfirmed: watch::Sender::new(0),
            audited: Mutex::new(Instant::now()),
            payouts: self.payouts.clone(),
            quote,
        }))
    }

    /// The first claim is the last of earlier connections, which the Drop may have missed.
    pub async fn pay_forever(&self, link: &Arc<DropLink>, drop_pay: &DropPay) {
        let mut unconfirmed = drop_pay.unconfirmed.subscribe();
        loop {
            let covered = *unconfirmed.borrow();
            let pay = async {
                let Some(claim) = self.claim_for(drop_pay.quote.account).await? else { return Ok(()) };
                self.back_claims().await;
                link.call(Order::Pay(Box::new(claim)), Bytes::new(), 0).await.map(drop)
            };
            if let Err(error) = pay.await {
                tracing::debug!(%error, drop = %link.key, "a Drop was not paid");
                sleep(RETRY_AFTER).await;
                continue;
            }
            drop_pay.unconfirmed.send_modify(|owed| *owed -= covered);
            let _ = unconfirmed.wait_for(|&owed| owed > 0).await;
            let _ = timeout(PAY_AFTER, unconfirmed.wait_for(|&owed| owed > drop_pay.quote.credit / 4)).await;
        }
    }
}
