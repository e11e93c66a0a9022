//! What is kept in memory for one other Jet, and how it is asked.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

use super::usage::PeerUsage;
use crate::{
    Code, Error, Result,
    error::error,
    format::PublicKey,
    native::overlay::{Overlay, REQUESTS_AT_ONCE},
    protocol::{
        Frame,
        cloud::Reply,
        peer::{PeerReply, PeerRequest},
        sanitize,
    },
};

/// How long a peer whose answer was wrong, but proved nothing, is not asked.
const BANNED_FOR: Duration = Duration::from_secs(10 * 60);

#[derive(Default)]
pub struct PeerList(Mutex<HashMap<PublicKey, Arc<Peer>>>);

pub struct Peer {
    pub key: PublicKey,
    /// What it is owed for the blocks that it serves.
    pub usage: PeerUsage,
    pub serving: Semaphore,
    pub catching_up: tokio::sync::Mutex<()>,
    asking: Semaphore,
    last_answer: Mutex<Instant>,
    banned_until: Mutex<Instant>,
}

impl PeerList {
    pub fn get(&self, key: PublicKey) -> Arc<Peer> {
        let new = || Peer {
            key,
            usage: PeerUsage::default(),
            serving: Semaphore::new(2 * REQUESTS_AT_ONCE),
            catching_up: tokio::sync::Mutex::new(()),
            asking: Semaphore::new(REQUESTS_AT_ONCE),
            last_answer: Mutex::new(Instant::now()),
            banned_until: Mutex::new(Instant::now()),
        };
        self.0.lock().entry(key).or_insert_with(|| Arc::new(new())).clone()
    }

    pub fn all(&self) -> Vec<Arc<Peer>> {
        self.0.lock().values().cloned().collect()
    }

    /// One that has been paid is remembered, or it could have the benefit of the doubt again and again.
    pub fn keep_only(&self, connected: &[PublicKey]) {
        self.0.lock().retain(|key, peer| {
            connected.contains(key) || Arc::strong_count(peer) > 1 || peer.is_banned() || peer.usage.was_paid()
        });
    }
}

pub fn unexpected() -> Error {
    error!(Corrupt, "another Jet's answer does not fit the request")
}

pub fn too_slow() -> Error {
    error!(Unavailable, "the Jet that has it is too slow: try again later")
}

impl Peer {
    /// An answer that is not a failure, and its payload.
    pub async fn ask(&self, overlay: &Overlay, body: PeerRequest, payload: Bytes) -> Result<(PeerReply, Bytes)> {
        let _turn = self.asking.acquire().await;
        let answer = overlay.ask(self.key, Frame { id: 0, body, payload }.encode()).await?;
        *self.last_answer.lock() = Instant::now();
        match Frame::decode(answer).map_err(|_| unexpected())? {
            // To a Cloud, `offline` would mean that its own connection is lost.
            Frame { body: PeerReply::Plain(Reply::Failed(error)), .. } => {
                let code =
                    if matches!(error.code, Code::Offline | Code::Aborted) { Code::Unavailable } else { error.code };
                Err(sanitize(Error { code, ..error }))
            }
            Frame { body, payload, .. } => Ok((body, payload)),
        }
    }

    /// The same for a request whose answer is a plain reply.
    pub async fn request(&self, overlay: &Overlay, body: PeerRequest, payload: Bytes) -> Result<Reply> {
        let (PeerReply::Plain(reply), _) = self.ask(overlay, body, payload).await? else { return Err(unexpected()) };
        Ok(reply)
    }

    pub fn silent_for(&self) -> Duration {
        self.last_answer.lock().elapsed()
    }

    pub fn ban(&self) {
        *self.banned_until.lock() = Instant::now() + BANNED_FOR;
    }

    pub fn is_banned(&self) -> bool {
        *self.banned_until.lock() > Instant::now()
    }
}
