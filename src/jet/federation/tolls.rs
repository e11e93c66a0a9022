//! Paying a peer for the blocks that it serves, on a line like any Cloud's.

use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::{
    Federation,
    peer::{Peer, unexpected},
};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{MAX_BLOCK_SIZE, evm::Amount},
    jet::Jet,
    protocol::{
        cloud::{Reply, Request},
        payment::{MeterId, Payment, Terms, Work},
        peer::{PeerReply, PeerRequest},
    },
};

const PAY_EVERY: Duration = Duration::from_secs(1);
const ATTEMPTS: usize = 8;
/// The blocks that all peers together may be paid for ahead. A peer's key costs nothing to make.
const BLOCKS_AHEAD: u64 = 64;

/// What one peer has served, and has been paid, in this run.
#[derive(Default)]
pub struct Toll {
    count: Mutex<Count>,
    paying: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy, Default)]
struct Count {
    /// Unless it is free, or has not asked for pay yet.
    terms: Option<Terms>,
    /// For the blocks that were verified.
    earned: Amount,
    paid: Amount,
    /// What `earned` was when it was last paid in full.
    settled: Amount,
    /// Counts the payments, so that requests that were refused together pay once.
    round: u64,
}

impl Toll {
    pub fn count(&self, bytes: u64) {
        let mut count = self.count.lock();
        count.earned += count.terms.map_or(0, |terms| terms.prices.of(Work::Serve(bytes)));
    }

    /// What it has been paid beyond its due.
    fn advance(&self) -> Amount {
        let Count { earned, paid, .. } = *self.count.lock();
        paid.saturating_sub(earned + earned / 20)
    }

    pub fn was_paid(&self) -> bool {
        self.count.lock().paid > 0
    }

    /// Asks a peer, and pays it whenever it says that is due.
    pub async fn paying<F: Future<Output = Result<(PeerReply, Bytes)>>>(
        &self,
        jet: &Jet,
        federation: &Federation,
        peer: &Peer,
        ask: impl Fn() -> F,
    ) -> Result<(PeerReply, Bytes)> {
        for _ in 0..ATTEMPTS {
            let round = self.count.lock().round;
            let due = match ask().await {
                Ok((PeerReply::Plain(Reply::Due(due)), _)) => due,
                // It does not know which line is this Jet's.
                Err(error) if error.code == Code::Payment && jet.billing.is_some() => 0,
                Err(error) if error.code == Code::Payment => {
                    return Err(error.at("the Jet that has it charges, and this one cannot pay it"));
                }
                answer => return answer,
            };
            let _turn = self.paying.lock().await;
            if self.count.lock().round == round {
                self.pay(jet, federation, peer, due).await?;
            }
        }
        Err(error!(Payment, "the Jet that has it keeps asking for payment"))
    }

    async fn pay(&self, jet: &Jet, federation: &Federation, peer: &Peer, due: Amount) -> Result<()> {
        let billing = jet.billing.as_ref().ok_or_else(unexpected)?;
        let bill = |request| peer.request(federation, PeerRequest::Bill(request), Bytes::new());
        let Reply::Terms(Some(terms)) = bill(Request::Terms).await? else { return Err(unexpected()) };
        let is_fair = terms.rail == billing.terms.rail
            && terms.prices.serve <= billing.terms.prices.serve
            && terms.account != billing.terms.account;
        ensure!(
            is_fair,
            Payment,
            "the Jet that has it charges {}, which this one does not pay: connect to that one",
            terms.prices
        );
        let Count { earned, paid, .. } = {
            let mut count = self.count.lock();
            count.terms = Some(*terms);
            *count
        };
        // The connection is authenticated, so this meter needs no secret name.
        let meter = Request::Meter { payer: billing.terms.account, meter: MeterId(federation.key().0) };
        let Reply::Statement(statement) = bill(meter).await? else { return Err(unexpected()) };

        // One block ahead, and a twentieth for those that were lost or came second.
        let advanced: Amount = federation.peers.all().iter().map(|peer| peer.toll.advance()).sum();
        let has_room = advanced < billing.terms.prices.of(Work::Serve(BLOCKS_AHEAD * MAX_BLOCK_SIZE as u64));
        let ahead = if has_room { terms.prices.of(Work::Serve(MAX_BLOCK_SIZE as u64)) } else { 0 };
        let most = (earned + earned / 20 + ahead).saturating_sub(paid);
        let asked = statement.used.saturating_add(due).saturating_sub(statement.paid);
        let undelivered = billing
            .pay_peer(jet, terms.account, 0)
            .await?
            .map_or(0, |claim| claim.max.amount())
            .saturating_sub(statement.total);
        let amount = asked.saturating_sub(undelivered).min(most);
        let claim = billing.pay_peer(jet, terms.account, amount).await?;
        self.count.lock().paid += amount;
        if let Some(claim) = claim.filter(|claim| claim.max.amount() > statement.total) {
            bill(Request::Pay(Box::new(Payment { claim, from: statement.total }))).await?;
        }
        let mut count = self.count.lock();
        (count.settled, count.round) = (earned, count.round + 1);
        Ok(())
    }
}

pub async fn pay_forever(jet: &Jet, federation: &Federation) {
    while jet.billing.is_some() {
        sleep(PAY_EVERY).await;
        let pay = async |peer: std::sync::Arc<Peer>| {
            let Count { earned, settled, .. } = *peer.toll.count.lock();
            let Some(_turn) = peer.toll.paying.try_lock().ok().filter(|_| earned > settled) else { return };
            if let Ok(Err(error)) = timeout(15 * PAY_EVERY, peer.toll.pay(jet, federation, &peer, 0)).await {
                tracing::debug!(%error, peer = %peer.key, "cannot pay a peer");
            }
        };
        futures_util::future::join_all(federation.peers.all().into_iter().map(pay)).await;
    }
}
