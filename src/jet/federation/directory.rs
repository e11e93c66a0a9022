//! Which Jets have what: announcing this one's files and links, and finding others'. A record is only a hint.

use std::{
    num::NonZeroUsize,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, OnceCell, Semaphore},
    time::{Instant, sleep, timeout},
};

use super::Federation;
use crate::{
    Result,
    format::{Cid, PublicKey, manifest::Manifest},
    jet::index::{members, peers},
    protocol::relay::{MAX_PROVIDERS, Subject},
};

/// Others keep a record for two days.
const ANNOUNCE_EVERY: Duration = Duration::from_secs(12 * 60 * 60);
const LOOKUPS_AT_ONCE: usize = 32;
/// Once one provider is found, how long a lookup waits for peers that may be dead.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(500);
/// A peer that is this new may not have announced its files yet.
const NEW_PEER_GRACE: Duration = Duration::from_secs(2);
const CACHED_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// What is known of a file on other Jets.
#[derive(Default)]
pub struct Route {
    /// The one that answered last comes first.
    pub providers: Mutex<Vec<PublicKey>>,
    /// With its bytes, which are evidence against a cheat.
    pub manifest: OnceCell<(Manifest, bytes::Bytes)>,
    /// When the last lookup began.
    looked_up: tokio::sync::Mutex<Option<Instant>>,
}

pub struct Directory {
    routes: Mutex<LruCache<Cid, Arc<Route>>>,
    lookups: Semaphore,
    /// A Jet that has never met a peer announces nothing.
    has_met_peer: AtomicBool,
    last_arrival: Mutex<Option<Instant>>,
    /// Signalled when everything should be announced anew.
    stale: Notify,
}

impl Directory {
    pub fn new(has_peers: bool) -> Self {
        Self {
            routes: Mutex::new(LruCache::new(CACHED_FILES)),
            lookups: Semaphore::new(LOOKUPS_AT_ONCE),
            has_met_peer: AtomicBool::new(has_peers),
            last_arrival: Mutex::default(),
            stale: Notify::new(),
        }
    }

    pub fn meet_peer(&self) {
        *self.last_arrival.lock() = Some(Instant::now());
        self.has_met_peer.store(true, Ordering::Relaxed);
        self.stale.notify_one();
    }

    pub fn route(&self, file: Cid) -> Arc<Route> {
        self.routes.lock().get_or_insert(file, Arc::default).clone()
    }
}

impl Federation {
    /// Whether it has ever met a peer, or was given one.
    pub fn has_peers(&self) -> bool {
        self.directory.has_met_peer.load(Ordering::Relaxed)
    }

    pub fn announce(&self, subject: Subject) {
        if self.has_peers() {
            drop(self.overlay.provide(subject.key()));
        }
    }

    /// Takes in files that records have brought back.
    pub async fn adopt(&self, files: Vec<Cid>) -> Result<()> {
        for file in files {
            self.replay(file).await?;
        }
        self.directory.stale.notify_one();
        Ok(())
    }

    /// The other Jets that say they have something, less those that have given wrong answers.
    pub async fn providers(&self, subject: Subject) -> Vec<PublicKey> {
        self.providers_besides(subject, &[]).await
    }

    async fn providers_besides(&self, subject: Subject, tried: &[PublicKey]) -> Vec<PublicKey> {
        if !self.has_peers() {
            return Vec::new();
        }
        let _turn = self.directory.lookups.acquire().await;
        let is_wanted = |provider| !tried.contains(&provider) && !self.peers.get(provider).is_banned();
        loop {
            let mut providers = self.overlay.find(subject.key(), is_wanted, LOOKUP_TIMEOUT).await;
            if !providers.is_empty()
                || self.directory.last_arrival.lock().is_none_or(|arrived| arrived.elapsed() > NEW_PEER_GRACE)
            {
                providers.truncate(MAX_PROVIDERS);
                return providers;
            }
            // Once more, and no further however many newcomers there are.
            sleep(NEW_PEER_GRACE / 8).await;
            self.directory.last_arrival.lock().take();
        }
    }

    /// Looks for providers of a file besides some that have failed, and puts them first.
    pub async fn look_further(&self, file: Cid, route: &Route, tried: &[PublicKey]) {
        let _turn = route.looked_up.lock().await;
        if route.providers.lock().iter().all(|provider| tried.contains(provider)) {
            let mut found = self.providers_besides(Subject::File(file), tried).await;
            found.extend(tried.iter().take(MAX_PROVIDERS));
            *route.providers.lock() = found;
        }
    }

    /// Looks a file up, unless a lookup that began after `since` has done so.
    pub async fn refresh(&self, file: Cid, route: &Route, since: Instant) {
        let mut looked_up = route.looked_up.lock().await;
        if looked_up.is_none_or(|at| at < since) {
            let started = Instant::now();
            let providers = self.providers(Subject::File(file)).await;
            (*route.providers.lock(), *looked_up) = (providers, Some(started));
        }
    }
}

impl Federation {
    pub(super) async fn announce_forever(&self) {
        loop {
            let started = Instant::now();
            if self.has_peers()
                && let Err(error) = self.announce_all().await
            {
                tracing::warn!(%error, "cannot announce files to peers");
            }
            // However peers come and go, announcing takes a small part of the time.
            sleep(ANNOUNCE_EVERY.min(started.elapsed() * 20)).await;
            let _ = timeout(ANNOUNCE_EVERY, self.directory.stale.notified()).await;
        }
    }

    async fn announce_all(&self) -> Result<()> {
        // A dead peer holds a query up for seconds. The record is in force here all the same.
        let provide = async |subject: Subject| {
            drop(timeout(Duration::from_millis(250), self.overlay.provide(subject.key())).await)
        };
        let mut after = PublicKey([0; 32]);
        while let members @ [.., last] = &self.index.read(move |db| members::after(db, after)).await?[..] {
            after = *last;
            let subjects = Vec::from_iter(members.iter().copied().map(Subject::Account));
            stream::iter(subjects).for_each_concurrent(LOOKUPS_AT_ONCE, provide).await;
        }
        let mut after = 0;
        while let Some((last, subjects)) = self.index.read(move |db| peers::subjects_after(db, after, 256)).await? {
            after = last;
            stream::iter(subjects).for_each_concurrent(LOOKUPS_AT_ONCE, provide).await;
        }
        Ok(())
    }
}
