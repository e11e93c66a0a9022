//! Paying a peer for the blocks that it serves, on a line like any Cloud's.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::{sleep, timeout};

use super::{Federation, Peer, peer::unexpected, usage::Count};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{
        MAX_BLOCK_SIZE,
        claim::Claim,
        evm::{Address, Amount},
    },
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

/// What a paid Jet pays its peers from.
pub trait PeerWallet: Send + Sync {
    fn terms(&self) -> Terms;
    /// Adds to what a recipient has earned, and gives the durable claim for all of it.
    fn pay(&self, recipient: Address, amount: Amount) -> BoxFuture<'_, Result<Option<Claim>>>;
}

impl Federation {
    /// Asks a peer, and pays it whenever it says that is due.
    pub(super) async fn paying<F: Future<Output = Result<(PeerReply, Bytes)>>>(
        &self,
        peer: &Peer,
        ask: impl Fn() -> F,
    ) -> Result<(PeerReply, Bytes)> {
        for _ in 0..ATTEMPTS {
            let round = peer.usage.count.lock().round;
            let due = match ask().await {
                Ok((PeerReply::Plain(Reply::Due(due)), _)) => due,
                // It does not know which line is this Jet's.
                Err(error) if error.code == Code::Payment && self.wallet.is_some() => 0,
                Err(error) if error.code == Code::Payment => {
                    return Err(error.at("the Jet that has it charges, and this one cannot pay it"));
                }
                answer => return answer,
            };
            let _turn = peer.usage.paying.lock().await;
            if peer.usage.count.lock().round == round {
                self.pay(peer, due).await?;
            }
        }
        Err(error!(Payment, "the Jet that has it keeps asking for payment"))
    }

    async fn pay(&self, peer: &Peer, due: Amount) -> Result<()> {
        let wallet = self.wallet.as_ref().ok_or_else(unexpected)?;
        let own = wallet.terms();
        let bill = |request| peer.request(&self.overlay, PeerRequest::Bill(request), Bytes::new());
        let Reply::Terms(Some(terms)) = bill(Request::Terms).await? else { return Err(unexpected()) };
        let is_fair = terms.rail == own.rail && terms.prices.serve <= own.prices.serve && terms.account != own.account;
        ensure!(
            is_fair,
            Payment,
            "the Jet that has it charges {}, which this one does not pay: connect to that one",
            terms.prices
        );
        let Count { earned, paid, .. } = {
            let mut count = peer.usage.count.lock();
            count.terms = Some(*terms);
            *count
        };
        // The connection is authenticated, so this meter needs no secret name.
        let meter = Request::Meter { payer: own.account, meter: MeterId(self.key().0) };
        let Reply::Statement(statement) = bill(meter).await? else { return Err(unexpected()) };

        // One block ahead, and a twentieth for those that were lost or came second.
        let advanced: Amount = self.peers.all().iter().map(|peer| peer.usage.advance()).sum();
        let has_room = advanced < own.prices.of(Work::Serve(BLOCKS_AHEAD * MAX_BLOCK_SIZE as u64));
        let ahead = if has_room { terms.prices.of(Work::Serve(MAX_BLOCK_SIZE as u64)) } else { 0 };
        let most = (earned + earned / 20 + ahead).saturating_sub(paid);
        let asked = statement.used.saturating_add(due).saturating_sub(statement.paid);
        let undelivered =
            wallet.pay(terms.account, 0).await?.map_or(0, |claim| claim.max.amount()).saturating_sub(statement.total);
        let amount = asked.saturating_sub(undelivered).min(most);
        let claim = wallet.pay(terms.account, amount).await?;
        peer.usage.count.lock().paid += amount;
        if let Some(claim) = claim.filter(|claim| claim.max.amount() > statement.total) {
            bill(Request::Pay(Box::new(Payment { claim, from: statement.total }))).await?;
        }
        let mut count = peer.usage.count.lock();
        (count.settled, count.round) = (earned, count.round + 1);
        Ok(())
    }

    pub(super) async fn pay_forever(&self) {
        while self.wallet.is_some() {
            sleep(PAY_EVERY).await;
            let pay = async |peer: Arc<Peer>| {
                let Count { earned, settled, .. } = *peer.usage.count.lock();
                let Some(_turn) = peer.usage.paying.try_lock().ok().filter(|_| earned > settled) else { return };
                if let Ok(Err(error)) = timeout(15 * PAY_EVERY, self.pay(&peer, 0)).await {
                    tracing::debug!(%error, peer = %peer.key, "cannot pay a peer");
                }
            };
            futures_util::future::join_all(self.peers.all().into_iter().map(pay)).await;
        }
    }
}
