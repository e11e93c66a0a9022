//! What gives way when the Jet is full: the upload that it has to refuse, uploads that nobody is working on, and the
//! records of old deletions.

use std::{num::NonZeroUsize, sync::Arc, time::Duration};

use lru::LruCache;
use parking_lot::Mutex;

use super::Files;
use crate::{
    Code, Error, Result,
    format::{PublicKey, record::UploadId},
    jet::index::{
        Db, hold, remnants, tabs,
        uploads::{self, Touch},
    },
    native::steady_now,
};

/// An upload whose Cloud is still connected is abandoned once it has sent nothing for so long.
const IDLE: Duration = Duration::from_secs(10 * 60);
/// Small uploads are released together, up to so many bytes.
const RELEASED_AT_ONCE: u64 = 1 << 20;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Why uploads were refused. Their other requests get the same answer, and not that the upload is unknown.
pub struct Refusals(Mutex<LruCache<(PublicKey, UploadId), Error>>);

impl Default for Refusals {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }
}

impl Refusals {
    pub fn of(&self, touch: Touch) -> Option<Error> {
        self.0.lock().peek(&(touch.account, touch.upload)).cloned()
    }
}

impl Files {
    /// Frees something for the sake of an upload, and says whether there was anything.
    pub(super) async fn evict(self: &Arc<Self>, touch: Touch) -> Result<bool> {
        if self.refusals.of(touch).is_some() {
            return Ok(false);
        }
        let (shared, idle_since) = (self.clone(), steady_now().saturating_sub(IDLE.as_millis() as u64));
        let evict = move |db: &Db| {
            // Nothing would be freed.
            if hold::is_on(db)? {
                return Ok(None);
            }
            let is_live = |session| session == Touch::PEER_SESSION || shared.sessions.lock().contains(&session);
            let is_abandoned = |session: Option<i64>, touched| !session.is_some_and(is_live) || touched < idle_since;
            let own = uploads::find_open(db, touch.account, touch.upload)?.map(|open| open.row);
            let released = uploads::release_oldest(db, own, RELEASED_AT_ONCE, is_abandoned)?;
            let has_evicted = !released.is_empty() || remnants::prune_oldest(db, tabs::stored_bytes(db)? / 4)?;
            Ok(has_evicted.then_some(released))
        };
        let Some(released) = self.index.write_lazily(evict).await? else { return Ok(false) };
        self.blocks.collect(released).await.map(|()| true)
    }

    /// Passes an outcome on. An upload for which no room could be made is freed first, since it cannot be finished.
    pub(super) async fn free_if_refused<T>(&self, touch: Touch, outcome: Result<T>) -> Result<T> {
        // A peer tries again by itself, and would send everything again each time.
        let error = match outcome {
            Err(error) if error.code == Code::Quota && touch.copier.is_none() => error,
            outcome => return outcome,
        };
        if self.refusals.0.lock().put((touch.account, touch.upload), error.clone()).is_none() {
            tracing::info!(%error, "an upload was refused for want of room");
        }
        self.abandon(touch.account, touch.upload).await.and(Err(error))
    }

    /// Frees an upload, unless it is committed.
    pub async fn abandon(&self, account: PublicKey, upload: UploadId) -> Result<()> {
        let release = move |db: &Db| {
            let open = uploads::find_open(db, account, upload)?;
            open.into_iter().map(|open| uploads::release(db, open.row).map(|()| open.row)).collect()
        };
        self.blocks.collect(self.index.write_lazily(release).await?).await
    }
}
