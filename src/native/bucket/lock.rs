//! Keeps a prefix to one process, with nothing but plain reads, writes and deletes.
//!
//! The object `lock` names its holder, which looks at it now and then and puts it back if it is gone. So a newcomer
//! deletes it to learn whether that process is alive. A holder that finds another name there gives way.

use std::time::Duration;

use object_store::path::Path;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::client::Client;
use crate::{Code, Result, error::error, format::codec::Stored, host::random};

/// Each look is a paid request.
const LOOK_EVERY: Duration = Duration::from_secs(2);
/// A newcomer looks so often, and so many times.
const LOCK_ATTEMPTS: (Duration, usize) = (Duration::from_millis(500), 11);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Holder([u8; 16]);

impl Stored for Holder {
    const NAME: &'static str = "bucket's lock";
    const MAGIC: [u8; 3] = *b"SCL";
}

#[derive(Clone)]
struct Claim {
    client: Client,
    path: Path,
    own: Holder,
}

pub struct Lock {
    claim: Claim,
    /// Cancelled once another process has the prefix.
    pub lost: CancellationToken,
    keeper: AbortOnDropHandle<()>,
}

impl Claim {
    async fn holder(&self) -> Result<Option<Holder>> {
        self.client.read(&self.path, 0).await?.map(|bytes| Holder::from_bytes(&bytes)).transpose()
    }

    /// Says whether no other process has it. A full bucket takes no lock, and is still read from.
    async fn assert(&self) -> Result<bool> {
        match self.holder().await? {
            Some(holder) => Ok(holder == self.own),
            None => match self.client.write(&self.path, self.own.to_bytes().into()).await {
                Err(error) if error.code != Code::Quota => Err(error),
                _ => Ok(true),
            },
        }
    }
}

impl Lock {
    pub async fn take(client: &Client) -> Result<Self> {
        let claim = Claim { client: client.clone(), path: client.prefix.clone().join("lock"), own: Holder(random()?) };
        let in_use =
            || error!(Unavailable, "another process is using {}: stop it, or choose another prefix", client.url);
        if claim.holder().await?.is_some() {
            client.remove(&claim.path).await?;
            for _ in 0..LOCK_ATTEMPTS.1 {
                sleep(LOCK_ATTEMPTS.0).await;
                if claim.holder().await?.is_some() {
                    return Err(in_use());
                }
            }
        }
        // Twice, since another may have written at the same moment.
        if !claim.assert().await? || !claim.assert().await? {
            return Err(in_use());
        }
        let lost = CancellationToken::new();
        let (kept, signal) = (claim.clone(), lost.clone());
        let keeper = tokio::spawn(async move {
            loop {
                sleep(LOOK_EVERY).await;
                if kept.assert().await == Ok(false) {
                    return signal.cancel();
                }
            }
        });
        Ok(Self { claim, lost, keeper: AbortOnDropHandle::new(keeper) })
    }

    /// If this fails, the next process only waits a little.
    pub async fn release(self) {
        drop(self.keeper);
        if self.claim.holder().await == Ok(Some(self.claim.own)) {
            let _ = self.claim.client.remove(&self.claim.path).await;
        }
    }
}
