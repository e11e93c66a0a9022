//! What one Drop asks and earns.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use super::Billing;
use crate::{
    Code, Result,
    error::ensure,
    format::evm::Amount,
    jet::{
        Jet,
        fleet::{DropLink, unexpected},
        index::{holdings, pledges},
        policy::preference,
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
const CREDIT_PATIENCE: Duration = Duration::from_secs(2);

/// The deal with a Drop that is paid.
pub struct Wages {
    pub quote: Quote,
    /// Its prices, as a share of the most that the Jet pays.
    dearness: f64,
    pub is_staked: AtomicBool,
    /// Earned on this connection, and in no claim that the Drop has taken.
    unconfirmed: watch::Sender<Amount>,
    /// Holding up to here is paid for, or forfeit.
    audited: Mutex<Instant>,
}

impl Wages {
    /// Its weight in placement.
    pub fn preference(&self) -> f64 {
        preference(self.dearness, self.is_staked.load(Ordering::Relaxed))
    }

    /// Holds a read back while the Drop may be about to refuse it.
    pub async fn until_in_credit(&self) {
        let is_in_credit = |&owed: &Amount| owed <= self.quote.credit / 2;
        let _ = timeout(CREDIT_PATIENCE, self.unconfirmed.subscribe().wait_for(is_in_credit)).await;
    }
}

/// Pays a Drop for work, if it is one that is paid.
pub fn earn(jet: &Jet, link: &DropLink, work: Work) {
    if let Some((billing, wages)) = jet.billing.as_ref().zip(link.wages.get()) {
        let amount = wages.quote.prices.of(work);
        billing.payouts.owe(wages.quote.account, amount);
        wages.unconfirmed.send_modify(|owed| *owed = owed.saturating_add(amount));
    }
}

/// An audit that passes pays for all that the Drop holds, since the audit before it on this connection.
pub async fn note_audit(jet: &Jet, link: &DropLink, passed: bool) -> Result<()> {
    let (Some(wages), id) = (link.wages.get(), link.id) else { return Ok(()) };
    let held_for = std::mem::replace(&mut *wages.audited.lock(), Instant::now()).elapsed();
    if passed {
        if wages.quote.backing.is_some() {
            jet.index.note(move |db| pledges::note_proof(db, id, steady_now()));
        }
        let (bytes, longest) =
            (jet.index.read(move |db| holdings::sound_bytes(db, id)).await?, jet.config.policy.audit_interval * 10);
        earn(jet, link, Work::Keep(bytes, held_for.min(longest).as_millis() as u64));
    }
    Ok(())
}

/// Agrees on prices with a Drop that has just connected.
pub async fn hire(jet: &Jet, link: &Arc<DropLink>) -> Result<()> {
    if let Some(billing) = jet.billing.as_ref().filter(|_| !link.is_local)
        && let Some(wages) = negotiate(jet, billing, link).await?
    {
        link.wages.get_or_init(|| wages);
    }
    Ok(())
}

/// Keeps a Drop paid, and takes its pledges.
pub async fn employ_forever(jet: &Jet, link: &Arc<DropLink>) {
    let Some((billing, wages)) = jet.billing.as_ref().zip(link.wages.get()) else {
        return std::future::pending().await;
    };
    tokio::join!(pay_forever(jet, billing, link, wages), billing.take_pledges_forever(jet, link, wages));
}

/// Nothing, for a Drop that works for free.
async fn negotiate(jet: &Jet, billing: &Billing, link: &Arc<DropLink>) -> Result<Option<Wages>> {
    let quote = match link.call(Order::Terms(Box::new(billing.terms)), Bytes::new(), 0).await {
        Ok((Report::Quote(Some(quote)), _)) => *quote,
        Ok((Report::Quote(None), _)) => return Ok(None),
        // A Drop from before there were payments.
        Err(error) if error.code == Code::Unsupported => return Ok(None),
        answer => return answer.and(Err(unexpected())),
    };
    let (most, least_credit) = (billing.terms.drop_prices, quote.prices.of(SERVING_CREDIT));
    ensure!(quote.prices.is_within(most), Payment, "it asks {}", quote.prices);
    // Or it could have the Jet sign a claim for every block.
    ensure!(quote.credit >= least_credit, Payment, "it gives too little credit");
    ensure!(
        quote.account != billing.terms.account && quote.account.0 != [0; 20],
        Payment,
        "it names no account of its own"
    );
    if let Some(claim) = &quote.claim {
        billing.recover(jet, quote.account, claim.clone()).await?;
    }
    let share = |asked: Amount, most: Amount| asked as f64 / most.max(1) as f64;
    Ok(Some(Wages {
        dearness: share(quote.prices.serve, most.serve).midpoint(share(quote.prices.store, most.store)),
        is_staked: AtomicBool::new(false),
        unconfirmed: watch::Sender::new(0),
        audited: Mutex::new(Instant::now()),
        quote,
    }))
}

/// The first claim is the last of earlier connections, which the Drop may have missed.
async fn pay_forever(jet: &Jet, billing: &Billing, link: &Arc<DropLink>, wages: &Wages) {
    let mut unconfirmed = wages.unconfirmed.subscribe();
    loop {
        let covered = *unconfirmed.borrow();
        let pay = async {
            let Some(claim) = billing.claim_for(jet, wages.quote.account).await? else { return Ok(()) };
            billing.back_claims().await;
            link.call(Order::Pay(Box::new(claim)), Bytes::new(), 0).await.map(drop)
        };
        if let Err(error) = pay.await {
            tracing::debug!(%error, drop = %link.key, "a Drop was not paid");
            sleep(RETRY_AFTER).await;
            continue;
        }
        wages.unconfirmed.send_modify(|owed| *owed -= covered);
        let _ = unconfirmed.wait_for(|&owed| owed > 0).await;
        let _ = timeout(PAY_AFTER, unconfirmed.wait_for(|&owed| owed > wages.quote.credit / 4)).await;
    }
}
