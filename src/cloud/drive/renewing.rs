//! Keeping a drive paid for. Each of its files has a lease, and the drive knows until when all of them hold.

use std::rc::Rc;

use futures_util::{FutureExt, StreamExt, stream};

use super::{Drive, edits::Change, files::PendingFile, page::Entry, pointer::View, queue::Ready, tree};
use crate::{Code, Result, format::UnixMillis, host::flow::run_all, protocol::payment::DAY};

/// A write renews a drive that has less than this left.
const RENEWED_WITHIN: u64 = 15 * DAY;
const RENEWALS_AT_ONCE: usize = 32;

impl Drive {
    /// Until when all of it is paid for, unless it is kept for free.
    pub fn paid_until(&self) -> Option<UnixMillis> {
        Some(self.tracker.latest().state.paid_until).filter(|&until| until > 0)
    }

    /// Pays for all of it until a time, by default 30 days from now.
    pub async fn renew(self: &Rc<Self>, until: Option<UnixMillis>) -> Result<Option<UnixMillis>> {
        let (until, view) = (self.leases.check_term(until)?, self.view().await?);
        if view.state.paid_until >= until || self.payments.terms().await?.is_none_or(|terms| terms.prices.store == 0) {
            return Ok(self.paid_until());
        }
        // It lets go of what only expired links keep.
        self.shares().await?;
        // Most of the work is done outside a turn. What changes meanwhile is left to the commit.
        let renew = async |view: Rc<View>| self.renew_since(&view, 0, until).await.map(|()| view.sequence());
        let since = self.reading(&|view| renew(view).boxed_local()).await?;
        self.enter(Vec::new()).submit(Change::Paid(until, since), None).await?;
        Ok(self.paid_until())
    }

    /// Until when a new file of the drive is paid for. So a page never lapses before what it lists.
    pub(super) fn term(&self, view: &View) -> Result<UnixMillis> {
        Ok(self.leases.check_term(None)?.max(view.state.paid_until))
    }

    /// Until when all of the drive is paid for once a batch is applied, of which these files are kept.
    pub(super) async fn pay_up(&self, view: &View, batch: &[Ready], kept: &[&PendingFile]) -> Result<UnixMillis> {
        let mut paid_until = view.state.paid_until;
        if view.sequence() == 0
            && self.payments.has_payer()
            && self.payments.terms().await?.is_some_and(|terms| terms.prices.store > 0)
        {
            paid_until = kept.iter().map(|pending| pending.paid_until).min().unwrap_or(0);
        }
        for call in batch {
            if let Change::Paid(until, since) = call.change
                && until > paid_until
            {
                self.renew_since(view, since, until).await?;
                paid_until = until;
            }
        }
        for pending in kept.iter().filter(|pending| pending.paid_until < paid_until) {
            self.files.renew(pending.file_ref, paid_until).await?;
        }
        Ok(paid_until)
    }

    /// Pays what a commit has left owing, and starts to renew a drive that is running out.
    pub(super) async fn settle_up(self: &Rc<Self>, view: &View) {
        if !self.payments.has_payer() {
            return;
        }
        // The change is made. A payment that fails shows when the credit runs out.
        let _ = self.payments.pay().await;
        let is_due = (1..self.tracker.now() + RENEWED_WITHIN).contains(&view.state.paid_until);
        if is_due && !self.is_renewing.replace(true) {
            let drive = self.clone();
            let renew = async move {
                let _ = drive.renew(None).await;
                drive.is_renewing.set(false);
            };
            self.clock.spawn(renew.boxed_local());
        }
    }

    async fn renew_since(&self, view: &View, since: u64, until: UnixMillis) -> Result<()> {
        // A removal or a join makes a new page of old entries, so every page is renewed, which costs nothing twice.
        let (leaves, mut files) = tree::search(&self.files, &view.top, &|_| view.sequence() > since).await?;
        let entries = leaves.iter().flat_map(|leaf| tree::entries(leaf));
        files.extend(entries.filter(|entry| entry.changed > since).flat_map(Entry::files));
        files.extend(view.state.earlier_removals.iter().filter(|page| page.changed > since).map(|page| page.file_ref));
        let renew = async |file_ref| match self.files.renew(file_ref, until).await {
            // It was freed meanwhile, or has lapsed. That must not cost the rest their time.
            Err(error) if error.code == Code::NotFound => Ok(()),
            outcome => outcome,
        };
        run_all(stream::iter(files).map(renew), RENEWALS_AT_ONCE).await
    }
}
