//! The Jet's own Drop: the same code as any other, on a thread of its own, reached without a network.

use std::{
    cell::RefCell,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use tokio::{
    runtime::Handle,
    sync::oneshot,
    task::{JoinHandle, LocalSet},
};
use tokio_util::sync::CancellationToken;

use super::Acceptor;
use crate::{
    JetAddress, Result,
    drop::{BlockStore, Drop, Limits, State},
    error::{ensure, error},
    format::Signer,
    host::{Dialer, Socket, race},
    jet::{
        fleet::{ClientOrigin, Fleet},
        index::{Index, installation},
        runtime::{Alert, Metrics, Wire},
    },
    native::{self, reserve::Space},
};

pub struct OwnDrop {
    stop: CancellationToken,
    thread: JoinHandle<()>,
}

struct InProcessDialer(Arc<Acceptor>, JetAddress);

impl Dialer for InProcessDialer {
    fn dial(&self) -> Result<Box<dyn Socket>> {
        let (wire, socket, writer) = Wire::in_process();
        self.0.drops.task_group.tasks.spawn(writer);
        self.0.drops.task_group.tasks.spawn(self.0.clone().serve(wire, Ok(ClientOrigin::InProcess)));
        Ok(Box::new(socket))
    }

    fn address(&self) -> &JetAddress {
        &self.1
    }
}

impl OwnDrop {
    /// Resolves once it is registered. See [`open_store`] for `is_new`.
    pub async fn start(
        acceptor: Arc<Acceptor>,
        index: Arc<Index>,
        place: PathBuf,
        is_new: bool,
        quota: u64,
    ) -> Result<Self> {
        let stop = CancellationToken::new();
        let (report, started) = oneshot::channel();
        let (stopped, address) = (stop.clone(), JetAddress::parse("http://localhost")?);
        let run = async move || {
            let store = open_store(&index, &place, is_new).await;
            let host = native::host(InProcessDialer(acceptor.clone(), address));
            match store.and_then(|store| Drop::new(host, store, Limits { quota, bandwidth: None })) {
                Ok(drop) => {
                    let drop = drop.in_process();
                    let serve = serve(&drop, &acceptor.metrics, report, &stopped, &acceptor.drops.shutting_down);
                    race(serve, measure_room_forever(&drop, &place, &acceptor.drops.fleet)).await;
                }
                Err(error) => std::mem::drop(report.send(Err(error))),
            }
        };
        let thread = tokio::task::spawn_blocking(move || Handle::current().block_on(LocalSet::new().run_until(run())));
        let local = Self { stop, thread };
        let Err(error) = started.await.unwrap_or_else(|_| Err(error!(Unavailable, "it did not start"))) else {
            return Ok(local);
        };
        local.stop().await;
        Err(error.at("the Jet's own Drop"))
    }

    pub async fn stop(self) {
        self.stop.cancel();
        if let Err(cause) = self.thread.await {
            tracing::error!(%cause, "the Jet's own Drop failed");
        }
    }
}

/// Refuses a store that lacks the index's blocks, as a disk that did not mount would, unless it `is_new` on purpose.
async fn open_store(index: &Index, place: &Path, is_new: bool) -> Result<Box<dyn BlockStore>> {
    let check = async |key, holds_any| {
        let missing = index.read(move |db| installation::missing_from_own_drop(db, key, holds_any)).await?;
        ensure!(
            missing == 0 || is_new,
            Invalid,
            "{} is {}, and the index expects {missing} blocks there: mount its disk, or correct --local-store. \
             If they are lost for good, start once with --new-local-store",
            place.display(),
            if holds_any { "another Drop's store" } else { "empty" }
        );
        Ok(())
    };
    // First, so that nothing is written under a mount point.
    if native::inspect_store(place).await?.is_none() {
        check(None, false).await?;
    }
    let store = native::open_store(place).await?;
    let key = Some(Signer::from_seed(&store.identity().await?).public_key());
    if let Err(error) = check(key, store.usage().await?.blocks > 0).await {
        store.close().await;
        return Err(error);
    }
    index.write(move |db| installation::set_own_drop(db, key)).await.map(|()| store)
}

async fn measure_room_forever(drop: &Drop, place: &Path, fleet: &Fleet) {
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let in_quota = if drop.excess() > 0 { -drop.excess().cast_signed() } else { i64::MAX };
        *fleet.own_room.lock() = Some(in_quota.min(Space::of(place).map_or(i64::MAX, Space::room)));
    }
}

/// Runs the Drop, and tells the operator how it fares once it has started.
async fn serve(
    drop: &Drop,
    metrics: &Metrics,
    started: oneshot::Sender<Result<()>>,
    stopped: &CancellationToken,
    shutting_down: &CancellationToken,
) {
    let (started, last_reason) = (RefCell::new(Some(started)), RefCell::new(None));
    let on_state = |state| {
        let outcome = match state {
            State::Online => Ok(()),
            State::Connecting(error) => Err(error),
            State::Standby => Err(error!(Unavailable, "a copy of its store is connected as another Drop")),
        };
        if let Some(started) = started.take() {
            return std::mem::drop(started.send(outcome));
        }
        if shutting_down.is_cancelled() {
            return;
        }
        let (reason, is_away) = (outcome.clone().err(), outcome.is_err());
        metrics.own_drop_departures.inc_by((metrics.alerts.set(Alert::OwnDropAway, is_away) && is_away).into());
        match outcome {
            _ if last_reason.replace(reason.clone()) == reason => {}
            Ok(()) => tracing::info!("the Jet's own Drop is back"),
            Err(error) => tracing::error!(%error, "the Jet's own Drop has left"),
        }
    };
    let watch = native::watch_quota(drop, |is_over| _ = metrics.alerts.set(Alert::OwnDropOverQuota, is_over));
    tokio::join!(drop.run(&on_state), async {
        stopped.run_until_cancelled(watch).await;
        drop.stop();
    });
}
