//! The Jet's own Drop: the same code as any other, on a thread of its own, reached without a network.

use std::sync::Arc;

use tokio::{
    runtime::Handle,
    sync::mpsc,
    task::{JoinHandle, LocalSet},
};
use tokio_util::sync::CancellationToken;

use super::{Jet, gate, wire::Wire};
use crate::{
    JetAddress, Result,
    drop::{Drop, Limits, State},
    error::error,
    host::{Dialer, Socket},
    native,
};

pub struct LocalDrop {
    stop: CancellationToken,
    thread: JoinHandle<()>,
}

struct InProcessDialer(Arc<Jet>, JetAddress);

impl Dialer for InProcessDialer {
    fn dial(&self) -> Result<Box<dyn Socket>> {
        let (wire, socket, writer) = Wire::in_process();
        self.0.drops.tasks.spawn(writer);
        self.0.drops.tasks.spawn(gate::serve(self.0.clone(), wire, Ok(gate::Arrival::InProcess)));
        Ok(Box::new(socket))
    }

    fn address(&self) -> &JetAddress {
        &self.1
    }
}

impl LocalDrop {
    /// Resolves once it is registered.
    pub async fn start(jet: &Arc<Jet>, quota: u64) -> Result<Self> {
        let (jet, stop) = (jet.clone(), CancellationToken::new());
        let (report, mut first_state) = mpsc::channel(1);
        let (stopped, address) = (stop.clone(), JetAddress::parse("http://localhost")?);
        let run = async move || {
            let store =
                native::open_store(&jet.config.local_store.clone().unwrap_or_else(|| jet.config.data.join("drop")))
                    .await;
            let host = native::host(InProcessDialer(jet, address));
            match store.and_then(|store| Drop::new(host, store, Limits { quota, bandwidth: None })) {
                Ok(drop) => {
                    let on_state = |state| std::mem::drop(report.try_send(state));
                    tokio::join!(drop.run(&on_state), async {
                        stopped.cancelled().await;
                        drop.stop();
                    });
                }
                Err(error) => std::mem::drop(report.try_send(State::Connecting(error))),
            }
        };
        let thread = tokio::task::spawn_blocking(move || Handle::current().block_on(LocalSet::new().run_until(run())));
        let local = Self { stop, thread };
        let error = match first_state.recv().await {
            Some(State::Online) => return Ok(local),
            Some(State::Connecting(error)) => error,
            Some(State::Standby) | None => error!(Unavailable, "it did not start"),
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
