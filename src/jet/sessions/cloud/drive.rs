//! An owner's drives of the first format: reading, watching and swapping their pointers.

use std::sync::Arc;

use bytes::Bytes;

use super::session::{Answer, Session};
use crate::{
    Result,
    error::{ensure, error},
    format::{
        Cid, Hash,
        codec::Stored,
        pointer::{DriveId, Heads, MAX_SEALED},
    },
    jet::{
        drives::{DriveCollector, DriveWriter},
        federation::Peering,
        files::Drives,
        index::drives::Key,
        runtime::{Permit, TaskGroup},
    },
    protocol::{
        MAX_IN_FLIGHT,
        cloud::Reply,
        drive::{Swap, Verb},
    },
};

fn digest(payload: &[u8]) -> Result<Hash> {
    payload.try_into().map_err(|_| error!(Invalid, "a digest has 32 bytes"))
}

pub struct DriveHandler {
    pub drives: Arc<Drives>,
    pub writer: DriveWriter,
    pub collector: Arc<DriveCollector>,
    pub peering: Peering,
    pub task_group: TaskGroup,
    pub account_quota: u64,
}

impl DriveHandler {
    pub async fn drive(
        &self,
        session: &Session,
        drive: DriveId,
        verb: Verb,
        payload: Bytes,
        permit: Permit,
    ) -> Result<Answer> {
        let (key, quota) = ((session.account()?.key, drive), self.account_quota);
        let federation = self.peering.active();
        self.drives.check_unmoved(key).await?;
        match verb {
            Verb::Tell => Err(error!(Invalid, "only a Jet tells of a drive")),
            Verb::Yield => {
                self.end_turn(session, key);
                Ok(Reply::Done.into())
            }
            Verb::Swap => {
                let outcome = self.swap(session, key, payload).await;
                drop(permit);
                match outcome.inspect_err(|_| self.end_turn(session, key))? {
                    Ok(known) => self.heads_if_changed(session, key, known).await,
                    Err(due) => Ok(due.into()),
                }
            }
            Verb::Look | Verb::Watch | Verb::Turn => {
                let known = digest(&payload)?;
                let wait = async {
                    if verb == Verb::Turn {
                        self.take_turn(session, key).await;
                    }
                    if let Some(federation) = federation {
                        if verb == Verb::Turn {
                            federation.pass_turn(key, verb).await;
                        }
                        federation.gather(key, quota).await?;
                    }
                    if verb == Verb::Watch {
                        self.drives.watch(key, known).await?;
                    }
                    self.heads_if_changed(session, key, known).await
                };
                drop((payload, permit));
                session.query(wait).await
            }
        }
    }

    /// Answers another of the drive's Jets.
    pub async fn drive_for_peer(&self, session: &Session, key: Key, verb: Verb, payload: Bytes) -> Result<Answer> {
        let (drives, quota) = (&self.drives, self.account_quota);
        match (verb, &self.peering.0) {
            (Verb::Look, _) => return self.heads_if_changed(session, key, digest(&payload)?).await,
            (Verb::Turn, _) => self.take_turn(session, key).await,
            (Verb::Yield, _) => drop(session.turns.lock().remove(&key)),
            (Verb::Tell, Some(federation)) => federation.absorb(key, &payload, quota).await?,
            (Verb::Swap, _) => {
                let swap = Swap::from_bytes(&payload)?;
                ensure!(swap.kept.is_empty() && swap.freed.is_empty(), Invalid, "a peer's swap names no files");
                swap.pointer.verify(key.0, key.1)?;
                let swapped = drives.swap(Arc::new(swap), Ok(quota), false).await;
                session.turns.lock().remove(&key);
                match swapped? {
                    Some(swapped) => drop(drives.secure(swapped).await?),
                    None => return self.heads_if_changed(session, key, Hash::default()).await,
                }
            }
            _ => return Err(error!(Invalid, "a peer cannot ask this about a drive")),
        }
        Ok(Reply::Done.into())
    }

    pub async fn discard(&self, session: &Session, file: Cid) -> Result<Reply> {
        self.collector.discard(session.account()?.key, file).await.map(|()| Reply::Done)
    }

    /// The digest that the Cloud expects of the heads; or the reply that asks for payment first.
    async fn swap(&self, session: &Session, key: Key, payload: Bytes) -> Result<Result<Hash, Reply>> {
        let check = move || {
            let swap = Swap::from_bytes(&payload)?;
            swap.pointer.verify(key.0, key.1)?;
            swap.freed.iter().try_for_each(|deletion| deletion.verify_by(key.0))?;
            Ok(Arc::new(swap))
        };
        let swap = session.verify(check).await?;
        let quota = session.upload_terms(self.account_quota).map(|(quota, _)| quota);
        if quota.is_ok() && !swap.kept.is_empty() {
            self.writer.make_room(key, swap.clone()).await?;
        }
        let charge = match session.charge(swap.work()) {
            Ok(charge) => charge,
            Err(due) => return Ok(Err(due)),
        };
        let swapped = self.writer.swap(key, swap.clone(), quota).await?;
        self.end_turn(session, key);
        let Some(swapped) = swapped else { return Ok(Ok(Hash::default())) };
        charge.keep();
        self.writer.finish(key, swapped).await?;
        Ok(Ok(Heads::default().with(&swap.pointer).unwrap_or_default().digest()))
    }

    async fn heads_if_changed(&self, session: &Session, key: Key, known: Hash) -> Result<Answer> {
        // What a drive with one head can take.
        let permit = session.budget.take(MAX_SEALED).await;
        Ok(Answer { reply: Reply::Done, payload: self.drives.heads_if_changed(key, known).await?, permit })
    }

    async fn take_turn(&self, session: &Session, key: Key) {
        let ended = session.ended.child_token();
        {
            let mut turns = session.turns.lock();
            if turns.len() >= MAX_IN_FLIGHT {
                turns.clear();
            }
            turns.insert(key, ended.clone().drop_guard());
        }
        self.drives.take_turn(key, ended).await;
    }

    fn end_turn(&self, session: &Session, key: Key) {
        let Some(turn) = session.turns.lock().remove(&key) else { return };
        if let Some(federation) = self.peering.active().cloned() {
            self.task_group.spawn_until_stopped(async move {
                federation.pass_turn(key, Verb::Yield).await;
                drop(turn);
            });
        }
    }
}
