//! What a Cloud or a Drop needs from where it runs: a socket, a cipher and a clock.
//!
//! Both roles are single-threaded and written once against these traits. `web` implements them for
//! browsers and Node, and `native` on tokio.

mod cipher;
mod dialers;
mod direct;
mod evm;
pub mod flow;
mod plaintext;
mod refusal;
mod single_flight;
mod slicer;

use std::{pin::pin, rc::Rc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
pub use cipher::{Cipher, Gcm, RingCipher};
pub use dialers::Dialers;
pub use direct::{DirectHost, DirectOp};
pub use evm::{ChainReader, Wallet, confirm_fundings};
use futures_util::{
    FutureExt,
    future::{Either, LocalBoxFuture, select},
};
pub use plaintext::Plaintext;
pub use refusal::refusal;
pub use single_flight::SingleFlight;
pub use slicer::{Slicer, yield_once};

use crate::{JetAddress, Result, error::error, format::UnixMillis};

/// A connection that carries whole frames in order. Dropping it closes it.
#[async_trait(?Send)]
pub trait Socket {
    /// Queues a frame. The protocol's windows bound the queue; a failure shows in `receive`.
    fn send(&self, frame: Vec<u8>);

    /// The same, for a frame in two parts.
    fn send_joined(&self, head: Bytes, payload: Bytes) {
        self.send([head, payload].concat());
    }

    /// The bytes that are queued and not yet sent.
    fn backlog(&self) -> usize;

    /// The next frame, or why there will be no more. One task at a time may wait here.
    async fn receive(&self) -> Result<Bytes>;
}

/// Opens connections to one Jet.
pub trait Dialer {
    /// Starts to connect. The Jet speaks first, so the outcome shows in [`Socket::receive`].
    fn dial(&self) -> Result<Box<dyn Socket>>;

    /// The Jet's address.
    fn address(&self) -> &JetAddress;
}

/// Time and tasks. Timers only ever detect failure or pace retries: a hidden tab throttles them.
pub trait Clock {
    /// The time of day.
    fn now(&self) -> UnixMillis;

    /// The time of day at the start, plus the time since. It never jumps, so intervals are measured on it.
    fn steady_now(&self) -> UnixMillis;

    /// Resolves after at least this long.
    fn sleep(&self, duration: Duration) -> LocalBoxFuture<'static, ()>;

    /// Resolves once the work that is ready to run has had its turn.
    fn next_turn(&self) -> LocalBoxFuture<'static, ()>;

    /// Runs a task on this thread.
    fn spawn(&self, task: LocalBoxFuture<'static, ()>);
}

/// One of each.
#[derive(Clone)]
pub struct Host {
    /// Reaches a Jet.
    pub dialer: Rc<Dialers>,
    /// Hashes and encrypts in bulk.
    pub cipher: Rc<dyn Cipher>,
    /// Tells the time and runs tasks.
    pub clock: Rc<dyn Clock>,
}

/// What only a build with the feature `cloud-extras` can have. In any other, the code that uses it is left out;
/// a future only if it is boxed, since its caller could otherwise be resumed inside it.
#[inline(always)]
pub fn extra<T>(value: &Option<T>) -> Option<&T> {
    if cfg!(feature = "cloud-extras") { value.as_ref() } else { None }
}

/// The result of whichever future ends first. The other is dropped.
pub async fn race<T>(first: impl Future<Output = T>, second: impl Future<Output = T>) -> T {
    match select(pin!(first), pin!(second)).await {
        Either::Left((output, _)) | Either::Right((output, _)) => output,
    }
}

/// What the work gives, or nothing if it takes longer.
pub async fn within<T>(clock: &dyn Clock, limit: Duration, work: impl Future<Output = Option<T>>) -> Option<T> {
    race(work, clock.sleep(limit).map(|()| None)).await
}

/// Text in Unicode's composed form, NFC. The wasm uses JavaScript's tables, which spares a page their download.
pub fn composed(text: &str) -> String {
    if text.is_ascii() {
        return text.to_owned();
    }
    #[cfg(target_arch = "wasm32")]
    return js_sys::JsString::from(text).normalize("NFC").into();
    #[cfg(not(target_arch = "wasm32"))]
    unicode_normalization::UnicodeNormalization::nfc(text).collect()
}

/// Bytes from the system's secure generator.
pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|_| error!(Unsupported, "this runtime has no secure random numbers"))?;
    Ok(bytes)
}

/// Waits that double up to a ceiling, with jitter so that a Jet's clients do not return as one.
pub struct Backoff {
    next: Duration,
    ceiling: Duration,
}

impl Backoff {
    /// Starts at a tenth of a second.
    pub fn up_to(ceiling: Duration) -> Self {
        Self { next: Duration::from_millis(100), ceiling }
    }

    /// The next wait.
    pub fn step(&mut self) -> Duration {
        let [jitter] = random().unwrap_or([0]);
        let wait = self.next - self.next * u32::from(jitter) / 512;
        self.next = self.ceiling.min(self.next * 2);
        wait
    }
}

/// Cuts long work into tasks that are too short to be felt.
pub struct TimeSlicer<'a> {
    clock: &'a dyn Clock,
    started: UnixMillis,
}

impl<'a> TimeSlicer<'a> {
    const MILLISECONDS: u64 = 8;

    /// The first turn starts now.
    pub fn new(clock: &'a dyn Clock) -> Self {
        Self { clock, started: clock.steady_now() }
    }

    /// Lets other work run, if this turn is used up.
    pub async fn yield_if_due(&mut self) {
        if self.clock.steady_now() >= self.started + Self::MILLISECONDS {
            self.clock.next_turn().await;
            self.started = self.clock.steady_now();
        }
    }
}
