//! An owner's drives: reading, watching and swapping their pointers, and deleting the files that those let go of.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::sleep;
use tokio_util::sync::DropGuard;

use super::{Answer, Clouds, Session};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{
        Cid, Hash,
        codec::Stored,
        pointer::{DriveId, Heads, MAX_SEALED},
        record::Deletion,
    },
    jet::{
        blocks::drops_full,
        files::Drives,
        index::{
            DriveRow,
            drives::{self, Key},
            loose, removals,
        },
        runtime::Share,
    },
    native::steady_now,
    protocol::{
        MAX_IN_FLIGHT,
        cloud::Reply,
        drive::{Swap, Verb},
    },
};

const DELETIONS_AT_ONCE: usize = 64;
const TIDY_EVERY: Duration = Duration::from_secs(10);

/// The turns that a connection has or waits for. Each ends when it is dropped.
pub type Turns = HashMap<Key, DropGuard>;

fn digest(payload: &[u8]) -> Result<Hash> {
    payload.try_into().map_err(|_| error!(Invalid, "a digest has 32 bytes"))
}

impl Session {
    pub(super) async fn drive(&self, drive: DriveId, verb: Verb, payload: Bytes, share: Share) -> Result<Answer> {
        let (key, quota) = ((self.account()?.key, drive), self.parts.account_quota);
        let federation = self.among_peers();
        match verb {
            Verb::Tell => Err(error!(Invalid, "only a Jet tells of a drive")),
            Verb::Yield => {
                self.end_turn(key);
                Ok(Reply::Done.into())
            }
            Verb::Swap => {
                let outcome = self.swap(key, payload).await;
                drop(share);
                match outcome.inspect_err(|_| self.end_turn(key))? {
                    Ok(known) => self.news(key, known).await,
                    Err(due) => Ok(due.into()),
                }
            }
            Verb::Look | Verb::Watch | Verb::Turn => {
                let known = digest(&payload)?;
                let wait = async {
                    if verb == Verb::Turn {
                        self.take_turn(key).await;
                    }
                    if let Some(federation) = federation {
                        if verb == Verb::Turn {
                            federation.pass_turn(key, verb).await;
                        }
                        federation.gather(key, quota).await?;
                    }
                    if verb == Verb::Watch {
                        self.parts.drives.watch(key, known).await?;
                    }
                    self.news(key, known).await
                };
                self.query((payload, share), wait).await
            }
        }
    }

    /// Answers another of the drive's Jets.
    pub async fn drive_for_peer(&self, key: Key, verb: Verb, payload: Bytes) -> Result<Answer> {
        let (drives, quota) = (&self.parts.drives, self.parts.account_quota);
        match (verb, &self.parts.federation) {
            (Verb::Look, _) => return self.news(key, digest(&payload)?).await,
            (Verb::Turn, _) => self.take_turn(key).await,
            (Verb::Yield, _) => drop(self.turns.lock().remove(&key)),
            (Verb::Tell, Some(federation)) => federation.absorb(key, &payload, quota).await?,
            (Verb::Swap, _) => {
                let swap = Swap::from_bytes(&payload)?;
                ensure!(swap.kept.is_empty() && swap.freed.is_empty(), Invalid, "a peer's swap names no files");
                swap.pointer.verify(key.0, key.1)?;
                let swapped = drives.swap(Arc::new(swap), Ok(quota), false).await;
                self.turns.lock().remove(&key);
                match swapped? {
                    Some(swapped) => drop(drives.secure(swapped).await?),
                    None => return self.news(key, Hash::default()).await,
                }
            }
            _ => return Err(error!(Invalid, "a peer cannot ask this about a drive")),
        }
        Ok(Reply::Done.into())
    }

    pub(super) async fn discard(&self, file: Cid) -> Result<Reply> {
        let owner = self.account()?.key;
        let due = self.parts.index.write_lazily(move |db| loose::discard(db, owner, file)).await?;
        self.parts.carry_out(due).await.map(|()| Reply::Done)
    }

    /// The digest that the Cloud expects of the heads; or the reply that asks for payment first.
    async fn swap(&self, key: Key, payload: Bytes) -> Result<Result<Hash, Reply>> {
        let check = move || {
            let swap = Swap::from_bytes(&payload)?;
            swap.pointer.verify(key.0, key.1)?;
            swap.freed.iter().try_for_each(|deletion| deletion.verify_by(key.0))?;
            Ok(Arc::new(swap))
        };
        let swap = self.verify(check).await?;
        let quota = self.upload_terms().map(|(quota, _)| quota);
        if quota.is_ok() && !swap.kept.is_empty() {
            self.make_room(key, swap.clone()).await?;
        }
        let charge = match self.charge(swap.work()) {
            Ok(charge) => charge,
            Err(due) => return Ok(Err(due)),
        };
        let swapped = self.judge(key, swap.clone(), quota).await?;
        self.end_turn(key);
        let Some(swapped) = swapped else { return Ok(Ok(Hash::default())) };
        charge.keep();
        self.parts.metrics.drive_swaps.inc();
        let due = self.parts.drives.secure(swapped).await?;
        if let Some(federation) = self.among_peers() {
            federation.spread_drive(key).await?;
        }
        // The change is made either way, and what is left undone is tidied up later.
        let _ = self.parts.carry_out(due).await;
        Ok(Ok(Heads::default().with(&swap.pointer).unwrap_or_default().digest()))
    }

    /// New content is acknowledged only with a pointer that a Drop can take.
    async fn make_room(&self, key: Key, swap: Arc<Swap>) -> Result<()> {
        let (Clouds { index, files, drives, .. }, size) = (&*self.parts, swap.pointer.sealed.len());
        let is_new_content =
            move |db: &_| Ok(removals::keeps_content(db, &swap)? && !drives::heads(db, key)?.hold(&swap.pointer));
        if index.read(is_new_content).await? && !files.make_room_for_pointer(key.0, size).await? {
            return Err(drops_full());
        }
        drives.unspool(key).await
    }

    async fn judge(&self, key: Key, swap: Arc<Swap>, quota: Result<u64>) -> Result<Option<DriveRow>> {
        let (Clouds { index, drives, account_quota, .. }, owner) = (&*self.parts, key.0);
        let Some(federation) = self.among_peers() else { return drives.swap(swap, quota, false).await };
        if !drives.heads(key).await?.are_followed_by(&swap.pointer) {
            return drives.swap(swap, quota, false).await;
        }
        let (shared, terms) = (swap.clone(), quota.clone());
        // Once another Jet has agreed, it is too late to refuse.
        let reserve = move |db: &_| {
            Drives::admit(db, &drives::heads(db, key)?, &shared, &terms)?;
            loose::reserve(db, owner, &shared.kept)
        };
        let reserved = index.write(reserve).await?;
        let swapped = match federation.propose(&swap.pointer, *account_quota).await? {
            Some(false) => None,
            verdict => drives.swap(swap, quota, verdict.is_some()).await?,
        };
        if swapped.is_none() {
            index.write_lazily(move |db| loose::unreserve(db, owner, &reserved)).await?;
        }
        Ok(swapped)
    }

    async fn news(&self, key: Key, known: Hash) -> Result<Answer> {
        // What a drive with one head can take.
        let share = self.budget.take(MAX_SEALED).await;
        Ok(Answer { reply: Reply::Done, payload: self.parts.drives.news(key, known).await?, share })
    }

    async fn take_turn(&self, key: Key) {
        let ended = self.ended.child_token();
        {
            let mut turns = self.turns.lock();
            if turns.len() >= MAX_IN_FLIGHT {
                turns.clear();
            }
            turns.insert(key, ended.clone().drop_guard());
        }
        self.parts.drives.take_turn(key, ended).await;
    }

    fn end_turn(&self, key: Key) {
        let Some(turn) = self.turns.lock().remove(&key) else { return };
        if let Some(federation) = self.among_peers().cloned() {
            self.parts.stage.spawn_until_stopped(async move {
                federation.pass_turn(key, Verb::Yield).await;
                drop(turn);
            });
        }
    }
}

impl Clouds {
    /// Finishes what a crash cut short, and deletes the lodged files that no swap has kept within `patience`.
    pub async fn tidy_drives_forever(self: Arc<Self>, patience: Duration) {
        let tidy = async || {
            let before = steady_now().saturating_sub(patience.as_millis() as u64);
            let given_up = move |db: &_| loose::expire(db, before).and_then(|()| loose::due(db, None));
            self.carry_out(self.index.write_lazily(given_up).await?).await?;
            for drive in self.index.read(drives::unsettled).await? {
                self.carry_out(self.drives.secure(drive).await?).await?;
            }
            Ok::<_, crate::Error>(())
        };
        loop {
            sleep(TIDY_EVERY.min(patience)).await;
            if let Err(error) = tidy().await {
                tracing::warn!(%error, "cannot delete the files that drives no longer need");
            }
        }
    }

    async fn carry_out(&self, deletions: Vec<Deletion>) -> Result<()> {
        let delete = async |deletion: Deletion| match self.delete(deletion.clone()).await {
            Err(error) if error.code != Code::NotFound => Err(error),
            _ => self.index.write_lazily(move |db| loose::forget(db, &deletion)).await,
        };
        stream::iter(deletions).map(Ok).try_for_each_concurrent(DELETIONS_AT_ONCE, delete).await
    }
}
