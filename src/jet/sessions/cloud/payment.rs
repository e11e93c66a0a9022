//! Taking a Cloud's claims, and selling its files more time.

use std::sync::Arc;

use super::session::{Answer, Session};
use crate::{
    Result,
    error::ensure,
    format::{Cid, UnixMillis, chain::GrantId, evm::Address},
    jet::{
        federation::Peering,
        index::{Index, leases},
    },
    native::now,
    protocol::{
        cloud::Reply,
        payment::{LONGEST_RENEWAL, MeterId, Payment, Work},
    },
};

pub struct PaymentHandler {
    pub index: Arc<Index>,
    pub peering: Peering,
}

impl PaymentHandler {
    pub async fn meter(&self, session: &Session, payer: Address, meter: MeterId) -> Result<Reply> {
        let _turn = session.verifying.lock().await;
        let line_meter = session.billing()?.line_meter(payer, meter).await?;
        Ok(Reply::Statement(Box::new(session.line_meter.lock().insert(line_meter).statement())))
    }

    /// One at a time, so that a connection has the chain asked at most one thing at once.
    pub async fn pay(&self, session: &Session, payment: Payment) -> Result<Reply> {
        let billing = session.billing()?;
        let line_meter =
            session.line_meter.lock().clone().ok_or_else(|| billing.refusal("name a meter before paying"))?;
        let _turn = session.paying.lock().await;
        billing.take(&line_meter, payment).await.map(|()| Reply::Done)
    }

    pub async fn lease(&self, session: &Session, id: Cid, grant: Option<GrantId>) -> Result<Answer> {
        let Some(right) = session.right(grant)? else { return Ok(Reply::Unpresented.into()) };
        let grace = session.billing.as_ref().map(|billing| billing.terms.grace);
        let find = move |db: &_| {
            let file = right.check(db, id)?.row;
            grace.map_or(Ok(None), |grace| leases::find(db, file, grace))
        };
        Ok(Reply::Lease(self.index.read(find).await?).into())
    }

    /// It does nothing, and costs nothing, unless the lease ends at `from`. So it is safe to repeat.
    pub async fn renew(
        &self,
        session: &Session,
        id: Cid,
        grant: Option<GrantId>,
        from: UnixMillis,
        by: u64,
    ) -> Result<Reply> {
        let (grace, Some(right)) = (session.billing()?.terms.grace, session.right(grant)?) else {
            return Ok(Reply::Unpresented);
        };
        ensure!(
            from.saturating_add(by) <= now() + LONGEST_RENEWAL,
            Invalid,
            "a file is paid for at most 100 years ahead"
        );
        let find =
            move |db: &_| right.check(db, id).and_then(|file| Ok((file.row, leases::find(db, file.row, grace)?)));
        let (file, lease) = self.index.read(find).await?;
        let Some(size) = lease.filter(|lease| lease.paid_until == from).map(|lease| lease.size) else {
            return Ok(Reply::Lease(lease));
        };
        let charge = match session.charge(Work::Keep(size, by)) {
            Ok(charge) => charge,
            Err(due) => return Ok(due),
        };
        let extend = move |db: &_| Ok((leases::extend(db, file, from, by)?, leases::find(db, file, grace)?));
        let (is_extended, lease) = self.index.write(extend).await?;
        if is_extended {
            charge.keep();
            self.peering.spread(id).await;
        }
        Ok(Reply::Lease(lease))
    }
}
