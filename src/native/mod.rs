//! The host for a Cloud or a Drop outside a browser: tokio, ring, tungstenite and a folder.
//!
//! Both roles are single-threaded, so they run inside a [`tokio::task::LocalSet`].

#[cfg(feature = "s3")]
mod bucket;
pub mod chain;
pub mod disk;
mod folder;
#[cfg(any(feature = "payments", feature = "s3"))]
mod http;
pub mod overlay;
mod socket;
mod staking;

use std::{
    path::Path,
    rc::Rc,
    time::{Duration, SystemTime},
};

pub use folder::FolderStore;
use futures_util::{FutureExt, future::LocalBoxFuture};
pub use socket::{ChannelSocket, WebSocketDialer};
pub use staking::StakedStore;

use crate::{
    JetAddress, Result,
    drop::BlockStore,
    format::UnixMillis,
    host::{Clock, Dialer, Dialers, Host, RingCipher},
};

/// A host that reaches its Jet through this dialer.
pub fn host(dialer: impl Dialer + 'static) -> Host {
    host_with(Dialers::one(dialer))
}

/// A host that reaches the first of these Jets that answers.
pub fn host_for(jets: &[JetAddress]) -> Result<Host> {
    Dialers::new(jets.iter().map(|jet| Box::new(WebSocketDialer(jet.clone())) as Box<dyn Dialer>).collect())
        .map(host_with)
}

fn host_with(dialers: Dialers) -> Host {
    Host { dialer: Rc::new(dialers), cipher: Rc::new(RingCipher), clock: Rc::new(TokioClock) }
}

/// Opens a Drop's store: a folder, or `s3://BUCKET/PREFIX`.
pub async fn open_store(place: &Path) -> Result<Box<dyn BlockStore>> {
    match place.to_str().filter(|place| place.contains("://")) {
        None => Ok(Box::new(FolderStore::open(place)?)),
        #[cfg(feature = "s3")]
        Some(url) => Ok(Box::new(bucket::BucketStore::open(url).await?)),
        #[cfg(not(feature = "s3"))]
        Some(_) => Err(left_out("s3")),
    }
}

/// The error for asking a build for a cargo feature that it lacks.
pub fn left_out(feature: &str) -> crate::Error {
    crate::error::error!(Unsupported, "this binary was built without `{feature}`: `npm run build` makes one with it")
}

/// The time of day.
pub fn now() -> UnixMillis {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

struct TokioClock;

impl Clock for TokioClock {
    fn now(&self) -> UnixMillis {
        now()
    }

    fn sleep(&self, duration: Duration) -> LocalBoxFuture<'static, ()> {
        tokio::time::sleep(duration).boxed_local()
    }

    fn next_turn(&self) -> LocalBoxFuture<'static, ()> {
        Box::pin(tokio::task::yield_now())
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        tokio::task::spawn_local(task);
    }
}
