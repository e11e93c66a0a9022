//! Keeping a drive paid for. Each of its files has a lease, and the drive knows until when all of them hold.

use std::{cell::Cell, rc::Rc};

use futures_util::{FutureExt, StreamExt, stream};

use super::{core::Op, sharing::Links};
use crate::{Code, Result, format::UnixMillis, host::flow::run_all, protocol::payment::DAY};

/// A write renews a drive that has less than this left.
const RENEWED_WITHIN: u64 = 15 * DAY;
const RENEWALS_AT_ONCE: usize = 32;

pub struct Lease {
    pub links: Rc<Links>,
    pub is_renewing: Cell<bool>,
}

impl Lease {
    /// Until when all of it is paid for, unless it is kept for free.
    pub fn paid_until(&self) -> Option<UnixMillis> {
        Some(self.links.reads.upkeep.latest().view.ledger.paid_until).filter(|&until| until > 0)
    }

    /// Pays for all of it until a time, by default 30 days from now.
    pub async fn renew(&self, until: Option<UnixMillis>) -> Result<Option<UnixMillis>> {
        let Links { reads, writer, files, .. } = &*self.links;
        let (until, view) = (files.leases.check_term(until)?, reads.fresh().await?.view);
        if view.ledger.paid_until >= until || files.payments.terms().await?.is_none_or(|terms| terms.prices.store == 0)
        {
            return Ok(self.paid_until());
        }
        // It lets go of what only expired links keep.
        self.links.shares().await?;
        // From here on in the log, each writer pays for its own new files that long.
        writer.apply(&[], Op::SetTerm { until, is_paid: false }, None).await?;
        let renew = async |file| match files.renew(file, until).await {
            // It was freed meanwhile, or has lapsed. That must not cost the rest their time.
            Err(error) if error.code == Code::NotFound => Ok(()),
            outcome => outcome,
        };
        let all = reads.fresh().await?.view.files(reads.pages()).await?;
        run_all(stream::iter(all).map(renew), RENEWALS_AT_ONCE).await?;
        writer.apply(&[], Op::SetTerm { until, is_paid: true }, None).await?;
        Ok(self.paid_until())
    }

    /// Starts to renew a drive that is running out, or that was begun while its Jet was free.
    pub fn renew_if_due(self: &Rc<Self>) {
        let files = &self.links.files;
        let is_due =
            files.payments.has_payer() && self.paid_until().unwrap_or(0) < files.transport.now() + RENEWED_WITHIN;
        if is_due && !self.is_renewing.replace(true) {
            let lease = self.clone();
            let renew = async move {
                if lease.links.files.is_rented().await == Ok(true) {
                    let _ = lease.renew(None).await;
                }
                lease.is_renewing.set(false);
            };
            files.clock.spawn(renew.boxed_local());
        }
    }
}
