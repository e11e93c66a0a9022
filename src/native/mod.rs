//! The host for a Cloud or a Drop outside a browser: tokio, ring, tungstenite and a folder.
//!
//! Both roles are single-threaded, so they run inside a [`tokio::task::LocalSet`].

pub mod chain;
pub mod disk;
mod folder;
#[cfg(any(feature = "payments", feature = "s3"))]
mod http;
mod socket;
mod staking;

use std::{
    rc::Rc,
    time::{Duration, SystemTime},
};

pub use folder::FolderStore;
use futures_util::{FutureExt, future::LocalBoxFuture};
pub use socket::{ChannelSocket, WebSocketDialer};
pub use staking::StakedStore;

use crate::{
    format::UnixMillis,
    host::{Clock, Dialer, Host, RingCipher},
};

/// A host that reaches its Jet through this dialer.
pub fn host(dialer: impl Dialer + 'static) -> Host {
    Host { dialer: Rc::new(dialer), cipher: Rc::new(RingCipher), clock: Rc::new(TokioClock) }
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

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        tokio::task::spawn_local(task);
    }
}
