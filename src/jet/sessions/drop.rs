//! A Drop's connection, and all the work that goes on for as long as it lasts.

use std::sync::Arc;

use futures_util::{
    FutureExt,
    future::{OptionFuture, join},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Result,
    jet::{
        billing::Billing,
        blocks::Blocks,
        federation::Federation,
        fleet::{DropLink, Ending, Fleet, Newcomer},
        runtime::{Stage, Wire},
        upkeep::{Auditor, Reconciler},
    },
    protocol::drop::Report,
};

pub struct Drops {
    pub fleet: Arc<Fleet>,
    pub blocks: Arc<Blocks>,
    pub auditor: Auditor,
    pub reconciler: Reconciler,
    pub billing: Option<Arc<Billing>>,
    pub federation: Option<Arc<Federation>>,
    /// Clouds stop first, while the Drops can still finish what was begun.
    pub stage: Stage,
    pub shutting_down: CancellationToken,
}

impl Drops {
    /// Fails only before the welcome.
    pub async fn serve(&self, mut wire: Wire, newcomer: Newcomer) -> Result<()> {
        let (key, link) = (newcomer.key, self.fleet.admit(newcomer, wire.outbox.clone()).await?);
        wire.welcome();
        let ending = tokio::select! {
            Err(error) = self.work(&link) => {
                tracing::info!(%error, drop = %key, "no deal with a Drop");
                Ending::Left
            }
            ending = link.run(&mut wire.inbox, |news| self.take_note(&link, news)) => ending,
            () = self.stage.stop.cancelled() => Ending::Lost,
        };

        self.fleet.leave(&link, ending);
        if link.is_local && matches!(ending, Ending::Stalled) {
            tracing::error!("the Jet's own Drop is cut off: its store has stopped answering");
        }
        tracing::info!(drop = %key, ?ending, "a Drop disconnected");
        // At shutdown it stays marked as connected, so that the next run waits for it.
        self.fleet.note_departure(&link, self.shutting_down.is_cancelled());
        Ok(())
    }

    async fn take_note(&self, link: &DropLink, news: Report) -> bool {
        match news {
            Report::Kept(cid) => self.blocks.note_kept(cid, link.id).await.is_ok(),
            news => self.fleet.take_note(link, news).await,
        }
    }

    /// Ends only if no prices are agreed.
    async fn work(&self, link: &Arc<DropLink>) -> Result<()> {
        let billing = self.billing.as_ref().filter(|_| !link.is_local);
        let wages =
            OptionFuture::from(billing.map(|billing| billing.hire(link))).await.transpose()?.flatten().map(Arc::new);
        wages.iter().for_each(|wages| _ = link.deal.set(wages.clone()));
        self.fleet.join(link);
        tracing::info!(drop = %link.key, free = link.free(), rank = ?link.rank(), "a Drop connected");

        let paid = billing.zip(wages.as_deref());
        let employ = paid
            .map(|(billing, wages)| join(billing.pay_forever(link, wages), billing.take_pledges_forever(link, wages)));
        let on_audit = |passed| if_any(paid.map(|(billing, wages)| billing.note_audit(link.id, wages, passed)));
        let on_restored = |files| if_any(self.federation.as_ref().map(|federation| federation.adopt(files))).boxed();
        tokio::join!(
            self.reconciler.reconcile_forever(link, &on_restored),
            self.auditor.audit_forever(link, on_audit),
            self.blocks.empty_garbage_forever(link),
            OptionFuture::from(employ),
        );
        Ok(())
    }
}

async fn if_any(work: Option<impl Future<Output = Result<()>>>) -> Result<()> {
    OptionFuture::from(work).await.unwrap_or(Ok(()))
}
