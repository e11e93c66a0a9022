//! Adding to a line. Claims are running totals, so a payer must know where its line stands, and takes
//! only its own signature or the chain's word for that.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::sync::oneshot;

use super::{Meter, PaymentClient};
use crate::{
    Code, Result,
    cloud::connection::{Connection, unexpected},
    error::{ensure, error},
    format::{claim::Claim, evm::Amount},
    host::random,
    protocol::{
        cloud::{Reply, Request},
        payment::{DAY, Payment, Statement, Terms},
    },
};

/// How long a Jet has to settle a claim.
const VALID_FOR: u64 = 30 * DAY;
/// How often one payment is signed anew because the payer's other Clouds got in first.
const RACES: usize = 16;

impl PaymentClient {
    /// Pays what is owed and what is wanted. It goes on even if its caller leaves: a signature must be accounted for.
    pub(super) async fn pay(self: &Rc<Self>, connection: &Rc<Connection>, meter: &Rc<Meter>) -> Result<()> {
        let (client, connection, meter) = (self.clone(), connection.clone(), meter.clone());
        let (report, outcome) = oneshot::channel();
        let pay = async move { drop(report.send(client.pay_in_turn(&connection, &meter).await)) };
        self.host.clock.spawn(pay.boxed_local());
        outcome.await.unwrap_or_else(|_| Err(error!(Aborted, "the Cloud is closed")))
    }

    /// All who wait share one attempt, so that one refusal in a wallet is not asked for again by each.
    pub(super) async fn pay_in_turn(&self, connection: &Connection, meter: &Meter) -> Result<()> {
        let Ok(mut outcome) = meter.paying.try_lock() else { return meter.paying.lock().await.clone() };
        let _turn = self.payer.wallet.take_turn().await;
        *outcome = self.add_to_line(connection, meter).await;
        outcome.clone()
    }

    async fn add_to_line(&self, connection: &Connection, meter: &Meter) -> Result<()> {
        let mut statement = self.statement(connection, meter).await?;
        for _ in 0..RACES {
            let unconfirmed = meter.unconfirmed.borrow().clone();
            let payment = match unconfirmed {
                Some(payment) => payment,
                None => match self.amount_to_add(meter, &statement)? {
                    0 => return Ok(()),
                    amount => self.sign(meter, &statement, amount).await?,
                },
            };
            let from = payment.from;
            match connection.request(Request::Pay(Box::new(payment)), Bytes::new()).await {
                Ok(_) => {
                    meter.unconfirmed.take().inspect(|payment| self.confirm(meter, payment));
                    return Ok(());
                }
                Err(error) if error.code == Code::Payment => {
                    statement = self.statement(connection, meter).await?;
                    if statement.total == from {
                        return Err(error);
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Err(error!(Payment, "too many Clouds are paying from this account at once: try again"))
    }

    /// Asks how the meter stands, which also puts the connection on it.
    pub(super) async fn statement(&self, connection: &Connection, meter: &Meter) -> Result<Statement> {
        let request = Request::Meter { payer: self.payer.wallet.address(), meter: meter.id };
        let counted_before = meter.counted.get();
        let (Reply::Statement(statement), _) = connection.request(request, Bytes::new()).await? else {
            return Err(unexpected());
        };
        let is_shown = |payment: &Payment| statement.claim.as_ref() == Some(&payment.claim);
        if let Some(payment) = meter.unconfirmed.take() {
            if statement.paid > meter.paid.get() || is_shown(&payment) {
                self.confirm(meter, &payment);
            } else if statement.total == payment.from {
                meter.unconfirmed.replace(Some(payment));
            } else {
                // The Jet says that another got in first. It still has this one, which so stays on the budget.
                let mut overtaken = meter.overtaken.borrow_mut();
                overtaken.truncate(RACES);
                overtaken.push_front(payment);
            }
        }
        let resurfaced = meter.overtaken.borrow().iter().position(is_shown);
        if let Some(payment) = resurfaced.and_then(|position| meter.overtaken.borrow_mut().remove(position)) {
            self.confirm(meter, &payment);
        }
        // What ended meanwhile may be in the Jet's figure or not. Too much here only costs another look.
        let used = statement.used.saturating_add(meter.counted.get().saturating_sub(counted_before));
        // A Jet may drop a meter that was idle. What was both used and paid for then leaves both counts.
        let forgotten = meter.paid.get().saturating_sub(statement.paid).min(meter.counted.get());
        meter.paid.update(|paid| paid - forgotten);
        meter.counted.update(|counted| counted - forgotten);
        meter.used.set(used.min(meter.counted.get()));
        Ok(*statement)
    }

    fn confirm(&self, meter: &Meter, Payment { claim, from }: &Payment) {
        let amount = claim.max.amount() - from;
        meter.paid.update(|paid| paid + amount);
        self.paid.update(|paid| paid + amount);
    }

    /// By the Jet's count or the Cloud's, whichever is less.
    fn amount_to_add(&self, meter: &Meter, statement: &Statement) -> Result<Amount> {
        let (due, plan) = meter.wanted.get();
        // What is under way is paid for only if others wait behind it.
        let counted = meter.counted.get().saturating_add(if due > 0 { meter.under_way.get() } else { 0 });
        let lacking = |wanted: Amount| {
            let by = |used: Amount, paid| used.saturating_add(wanted).saturating_sub(paid);
            by(statement.used, statement.paid).min(by(counted, meter.paid.get()))
        };
        if lacking(due) > self.left() {
            return Err(self.over_budget(meter.terms.get().prices));
        }
        Ok(if lacking(due) == 0 { 0 } else { lacking(due.max(plan)).min(self.left()) })
    }

    async fn sign(&self, meter: &Meter, statement: &Statement, amount: Amount) -> Result<Payment> {
        let (Terms { rail, account, .. }, wallet) = (meter.terms.get(), &self.payer.wallet);
        let max = statement.total.saturating_add(amount);
        let mut claim = Claim::draft(rail, wallet.address(), account, max).map_err(crate::Error::from_peer)?;
        self.check_total(meter, statement, &claim).await?;
        // A random time long past, so that two Clouds never make the very same claim.
        claim.not_before = u64::from(u32::from_le_bytes(random()?) >> 2).into();
        claim.expires = ((self.host.clock.now() + VALID_FOR) / 1000).into();

        claim.signature = wallet.sign(&claim).await?;
        // Only now, because the wallet may take long and other meters share the budget. It has not left this Cloud yet.
        ensure!(amount <= self.left(), Payment, "{}", self.over_budget(meter.terms.get().prices));
        self.signed.update(|signed| signed + amount);
        meter.last_signed.replace(Some(claim.clone()));
        Ok(meter.unconfirmed.borrow_mut().insert(Payment { claim, from: statement.total }).clone())
    }

    async fn check_total(&self, meter: &Meter, statement: &Statement, draft: &Claim) -> Result<()> {
        let is_own = |claim: &&Claim| {
            meter.last_signed.borrow().as_ref() == Some(claim)
                || claim.payer == draft.payer
                    && claim.check_for(draft.rail, draft.line.address(), &*self.payer.curve).is_ok()
        };
        if statement.total <= statement.claim.as_ref().filter(is_own).map_or(0, |claim| claim.max.amount()) {
            return Ok(());
        }
        let unproved =
            |why| error!(Payment, "the Jet cannot show that {} units were signed for: {why}", statement.total);
        let chain = self.payer.chain.as_ref().ok_or_else(|| unproved("give `payment.rpc`, for the chain to say"))?;
        let is_drawn = chain.funding(draft).await?.spent >= statement.total;
        is_drawn.then_some(()).ok_or_else(|| unproved("the chain says less, so the Jet is faulty or dishonest"))
    }
}
