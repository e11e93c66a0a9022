//! Charging a Cloud, and taking its claims.

use super::{Answer, Session};
use crate::{
    Result,
    error::{ensure, error},
    format::{Cid, UnixMillis, chain::GrantId, evm::Address},
    jet::{
        billing::{Billing, Charge},
        index::leases,
    },
    native::now,
    protocol::{
        cloud::Reply,
        payment::{LONGEST_RENEWAL, MeterId, Payment, Work},
    },
};

impl Session {
    fn billing(&self) -> Result<&Billing> {
        self.parts.billing.as_deref().ok_or_else(|| error!(Invalid, "this Jet is free"))
    }

    /// Puts work on the connection's meter; or gives the reply that asks for payment first.
    pub(super) fn charge(&self, work: Work) -> Result<Charge, Reply> {
        let Some(billing) = self.parts.billing.as_ref().filter(|_| self.copier.is_none()) else {
            return Ok(Charge::default());
        };
        match (billing.terms.prices.of(work), &*self.tab.lock()) {
            (0, _) => Ok(Charge::default()),
            (cost, Some(tab)) => tab.charge(cost, billing.terms.credit).ok_or(Reply::Due(cost)),
            (cost, None) => {
                Err(Reply::Failed(billing.refusal(format_args!("this costs {cost} units: connect with `payment`"))))
            }
        }
    }

    pub(super) async fn meter(&self, payer: Address, meter: MeterId) -> Result<Reply> {
        let _turn = self.verifying.lock().await;
        let tab = self.billing()?.tab(payer, meter).await?;
        Ok(Reply::Statement(Box::new(self.tab.lock().insert(tab).statement())))
    }

    /// One at a time, so that a connection has the chain asked at most one thing at once.
    pub(super) async fn pay(&self, payment: Payment) -> Result<Reply> {
        let billing = self.billing()?;
        let tab = self.tab.lock().clone().ok_or_else(|| billing.refusal("name a meter before paying"))?;
        let _turn = self.paying.lock().await;
        billing.take(&tab, payment).await.map(|()| Reply::Done)
    }

    pub(super) async fn lease(&self, id: Cid, grant: Option<GrantId>) -> Result<Answer> {
        let Some(right) = self.right(grant)? else { return Ok(Reply::Unpresented.into()) };
        let grace = self.parts.billing.as_ref().map(|billing| billing.terms.grace);
        let find = move |db: &_| {
            let file = right.check(db, id)?.row;
            grace.map_or(Ok(None), |grace| leases::find(db, file, grace))
        };
        Ok(Reply::Lease(self.parts.index.read(find).await?).into())
    }

    /// It does nothing, and costs nothing, unless the lease ends at `from`. So it is safe to repeat.
    pub(super) async fn renew(&self, id: Cid, grant: Option<GrantId>, from: UnixMillis, by: u64) -> Result<Reply> {
        let (grace, Some(right)) = (self.billing()?.terms.grace, self.right(grant)?) else {
            return Ok(Reply::Unpresented);
        };
        ensure!(
            from.saturating_add(by) <= now() + LONGEST_RENEWAL,
            Invalid,
            "a file is paid for at most 100 years ahead"
        );
        let find =
            move |db: &_| right.check(db, id).and_then(|file| Ok((file.row, leases::find(db, file.row, grace)?)));
        let (file, lease) = self.parts.index.read(find).await?;
        let Some(size) = lease.filter(|lease| lease.paid_until == from).map(|lease| lease.size) else {
            return Ok(Reply::Lease(lease));
        };
        let charge = match self.charge(Work::Keep(size, by)) {
            Ok(charge) => charge,
            Err(due) => return Ok(due),
        };
        let extend = move |db: &_| Ok((leases::extend(db, file, from, by)?, leases::find(db, file, grace)?));
        let (is_extended, lease) = self.parts.index.write(extend).await?;
        if is_extended {
            charge.keep();
            self.spread(id).await;
        }
        Ok(Reply::Lease(lease))
    }
}
