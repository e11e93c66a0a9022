//! The server: it routes blocks between Clouds and Drops, and checks every right to them.
//!
//! It never holds a file key. It acknowledges only what its index and a Drop have both made durable,
//! and it bounds what each client can make it hold or wait for.

mod admission;
mod alerts;
mod billing;
mod budget;
mod cloud;
mod config;
mod erasure;
mod federation;
mod fleet;
mod folder;
mod gate;
mod index;
mod local;
mod metrics;
mod orders;
pub mod pass;
pub mod policy;
mod records;
mod routes;
mod server;
mod sweeper;
mod upkeep;
mod wire;

use std::{fs::File, net::SocketAddr, sync::Arc, time::Duration};

pub use billing::PaymentConfig;
pub use config::{Assets, Config};
pub use federation::PeerConfig;
pub use folder::{Damage, DataFolder, Findings};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{
    admission::Admission, billing::Billing, budget::Pool, cloud::Sessions, federation::Federation, fleet::Fleet,
    index::Index, local::LocalDrop, metrics::Metrics, records::Identity, upkeep::Upkeep,
};
use crate::{Result, error::error, format::UnixMillis, native::steady_now};

/// How long each stage of a shutdown waits for work under way.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(3);

/// What all of a Jet's tasks share.
struct Jet {
    config: Config,
    identity: Identity,
    index: Index,
    upkeep: Upkeep,
    /// Unless it is free.
    billing: Option<Billing>,
    /// Unless it was built without.
    federation: Option<Federation>,
    started: UnixMillis,
    fleet: Fleet,
    sessions: Sessions,
    admission: Admission,
    pool: Pool,
    metrics: Metrics,
    /// Clouds stop first, while the Drops can still finish what was begun.
    clouds: Stage,
    drops: Stage,
}

/// Runs work that keeps a core busy, away from the threads that move blocks.
async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|_| error!(Offline, "the Jet is shutting down"))?
}

/// Tasks that stop together.
#[derive(Default)]
struct Stage {
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Stage {
    /// Runs a task that is simply dropped at shutdown.
    fn spawn_until_stopped(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    async fn wind_down(&self) {
        self.stop.cancel();
        self.tasks.close();
        // What is still running was never acknowledged, so nothing is lost with it.
        let _ = timeout(SHUTDOWN_GRACE, self.tasks.wait()).await;
    }
}

/// A Jet that is serving.
pub struct RunningJet {
    jet: Arc<Jet>,
    address: SocketAddr,
    local_drop: Option<LocalDrop>,
    _lock: File,
}

impl RunningJet {
    /// Opens the data folder and listens. Resolves once a `store` would work.
    pub async fn start(config: Config) -> Result<Self> {
        config.check()?;
        let billing = config.payment.clone().map(Billing::new).transpose()?;
        let folder::Opened { index, identity, lock } =
            config.folder.open(config.restore_wait, config.new_identity).await?;
        let cannot_listen = |cause| {
            error!(Unavailable, "cannot listen on {}: {cause}. Choose another address with --listen", config.listen)
        };
        let listener = TcpListener::bind(config.listen).await.map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;

        let (upkeep, started) = (Upkeep::new(&config), steady_now());
        let take_over = move |db: &_| {
            index::uploads::touch_all(db, started)?;
            index::stripes::abandon_unfinished(db, started)?;
            index::drops::take_connected(db, started)
        };
        let (federation, inbox) = Federation::join(&config, &identity, &index).await?.unzip();
        let jet = Arc::new(Jet {
            identity,
            federation,
            started,
            upkeep,
            billing,
            fleet: Fleet::new(index.write(take_over).await?, config.policy.grace),
            index,
            sessions: Sessions::default(),
            admission: Admission::new(&config),
            pool: Pool::default(),
            metrics: Metrics::new(),
            clouds: Stage::default(),
            drops: Stage::default(),
            config,
        });
        let local_drop = match jet.config.local_drop {
            Some(quota) => Some(LocalDrop::start(&jet, quota).await?),
            None => jet.index.write(|db| index::home::set_own_drop(db, None)).await.map(|()| None)?,
        };
        jet.clouds.spawn_until_stopped(sweeper::collect_forever(jet.clone()));
        jet.clouds.spawn_until_stopped(upkeep::repair::repair_forever(jet.clone()));
        let shared = jet.clone();
        jet.clouds.spawn_until_stopped(async move {
            if let Some(billing) = &shared.billing {
                billing.run_forever(&shared).await;
            }
        });
        if let Some((federation, inbox)) = jet.federation.as_ref().zip(inbox) {
            jet.clouds.spawn_until_stopped(federation::run_forever(jet.clone(), inbox));
            federation.until_ready().await;
        }
        jet.clouds.spawn_until_stopped(server::accept_forever(jet.clone(), listener));
        Ok(Self { jet, address, local_drop, _lock: lock })
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Stops taking requests, lets those under way finish, and closes the data folder.
    pub async fn shut_down(self) {
        self.jet.clouds.wind_down().await;
        self.jet.drops.wind_down().await;
        if let Some(local_drop) = self.local_drop {
            local_drop.stop().await;
        }
        if let Some(billing) = &self.jet.billing {
            let _ = timeout(SHUTDOWN_GRACE, billing.save(&self.jet)).await;
        }
        self.jet.federation.iter().for_each(Federation::leave);
        self.jet.index.close().await;
    }
}
