//! Turning the calls that are waiting into commits, one at a time.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
    time::Duration,
};

use futures_util::FutureExt;
use tokio::sync::oneshot;

use super::{
    core::{CommitId, Content, FileRef, Group, Key, MAX_OPS, Op, Outcome, Replayed, Thoroughness, View},
    files::{Files, PendingFile},
    replica::Sending,
    upkeep::{Upkeep, is_interrupted},
};
use crate::{
    Code, Result,
    error::error,
    format::{
        codec::{List, Stored},
        log::{Header, Position},
        outline::Refusal,
    },
    host::random,
    keys::epoch_ended,
};

/// A commit takes no further call once it has so many bytes.
const COMMIT_SIZE: usize = 512 << 10;
/// The writer whose commit takes the log past a multiple of so many commits, or bytes, makes a checkpoint afterwards.
const LONG_LOG: (usize, usize) = (128, 1 << 20);
/// Past this, writers wait for one. So those that make one put and leave cannot fill the log.
const OVERDUE_LOG: (usize, usize) = (512, 8 << 20);
/// So many written rows are worth a checkpoint too.
const MANY_ROWS: usize = 2048;
/// On a Jet that is short of room, a call waits for a checkpoint that frees so many bytes, and a quarter of the drive's.
const SHORT_WASTE: u64 = 16 << 10;
/// On any other, so many are worth one in the background.
const WASTE: u64 = 256 << 10;
/// The shortest and the longest lull that a checkpoint waits for, in milliseconds. It grows with the drive.
const LULL: (u64, u64) = (100, 1000);
const ROWS_FOR_A_MILLISECOND: u64 = 200;
const ATTEMPTS: usize = 8;
/// In a shared drive, each change to the roster costs one more.
const SHARED_ATTEMPTS: usize = 64;
/// How long a writer waits whose record was refused under a roster that has not changed.
const WHILE_BARRED: Duration = Duration::from_millis(250);

struct Call {
    group: Group,
    pending: Vec<Rc<PendingFile>>,
    done: oneshot::Sender<Result<Outcome>>,
}

impl Call {
    fn is_removal(&self) -> bool {
        self.group.iter().all(Op::is_removal)
    }

    /// Roughly, with its hints.
    fn size(&self) -> usize {
        let size = |op: &Op| match op {
            Op::Put { entry, .. } => {
                let content = if let Content::Inline(bytes) = &entry.content { bytes.len() } else { 0 };
                content + 2 * entry.metadata.len() + 3 * entry.path.key.len() + 256
            }
            // It may name many entries, so it gets a commit of its own.
            Op::MoveFolder { .. } | Op::RemoveFolder { .. } => COMMIT_SIZE,
            _ => 512,
        };
        self.group.iter().map(size).sum()
    }
}

pub struct Committer {
    upkeep: Rc<Upkeep>,
    files: Rc<Files>,
    ready: RefCell<VecDeque<Call>>,
    under_way: RefCell<Vec<Group>>,
    is_running: Cell<bool>,
    /// That of its next commit.
    next_id: Cell<CommitId>,
    wants_checkpoint: Cell<bool>,
    /// The head after the last try to make room, and the checkpoint whose pages were last read ahead.
    squeezed: Cell<Option<Position>>,
    warmed: Cell<Position>,
    /// No checkpoint is tried before this place, since one has failed.
    next_try: Cell<u64>,
}

impl Committer {
    pub fn new(upkeep: Rc<Upkeep>, files: Rc<Files>) -> Result<Rc<Self>> {
        let (ready, under_way, is_running, wants_checkpoint, squeezed, warmed, next_try) = Default::default();
        let next_id = Cell::new(CommitId { writer: random()?, number: 1 });
        Ok(Rc::new(Self {
            upkeep,
            files,
            ready,
            under_way,
            is_running,
            next_id,
            wants_checkpoint,
            squeezed,
            warmed,
            next_try,
        }))
    }

    /// Takes a place in the next commit at once. Dropping the future before that is sent gives it up.
    pub fn submit(
        self: &Rc<Self>,
        group: Group,
        pending: Vec<Rc<PendingFile>>,
    ) -> impl Future<Output = Result<Outcome>> + use<> {
        let (done, outcome) = oneshot::channel();
        self.ready.borrow_mut().push_back(Call { group, pending, done });
        if !self.is_running.replace(true) {
            self.files.clock.spawn(self.clone().run().boxed_local());
        }
        outcome.map(|outcome| outcome.unwrap_or_else(|_| Err(error!(Aborted, "the call was aborted"))))
    }

    /// Whether no call to this composed path is waiting for a commit, or is in the one under way.
    pub fn is_idle_for(&self, path: &str) -> bool {
        let is_on_it = |op: &Op| {
            op.keys().contains(&Key::of_path(path)) || matches!(op, Op::MoveFolder { .. } | Op::RemoveFolder { .. })
        };
        let ready = self.ready.borrow();
        ready.len() < MAX_OPS
            && !ready
                .iter()
                .flat_map(|call| call.group.iter())
                .chain(self.under_way.borrow().iter().flat_map(|group| group.iter()))
                .any(is_on_it)
    }

    /// Frees what a checkpoint can, for a call that the quota or the Jet had no room for. Says whether that may help.
    pub async fn make_room(&self) -> bool {
        let was_writing = self.upkeep.is_writing();
        self.upkeep.until_idle().await;
        let (view, (commits, _)) = (self.upkeep.replica.view(), self.upkeep.replica.length());
        let may_help = commits > 0
            || view.ledger.garbage > 0
            || !view.due.is_empty()
            || view.needs_compaction(self.files.transport.now());
        if !may_help || self.squeezed.get() == Some(view.head) {
            return was_writing;
        }
        let thoroughness =
            if view.ledger.garbage + view.wasted > 0 { Thoroughness::Squeeze } else { Thoroughness::Changes };
        let is_made = self.upkeep.checkpoint(thoroughness).await.is_ok();
        let view = self.upkeep.replica.view();
        self.squeezed.set(Some(view.head));
        is_made || was_writing
    }

    /// It runs apart from the calls, so that an abort never leaves a commit half done.
    async fn run(self: Rc<Self>) {
        self.files.clock.next_turn().await;
        while let Some(calls) = self.take() {
            self.under_way.replace(calls.iter().map(|call| call.group.clone()).collect());
            let mut batches = vec![calls];
            while let Some(mut batch) = batches.pop() {
                match self.commit(&batch).boxed_local().await {
                    Ok((outcomes, due)) => {
                        self.files.clock.spawn(self.clone().finish(batch, outcomes, due).boxed_local())
                    }
                    Err(error) if batch.len() > 1 && may_be_of_a_part(&error, &batch) => {
                        let rest = batch.split_off(batch.len() / 2);
                        batches.extend([rest, batch]);
                    }
                    Err(error) => batch.into_iter().for_each(|call| drop(call.done.send(Err(error.clone())))),
                }
            }
            self.under_way.take();
            self.files.clock.next_turn().await;
        }
        self.is_running.set(false);
        let view = self.upkeep.replica.view();
        let is_due = view.wasted > WASTE && view.is_wasteful(WASTE)
            || self.wants_checkpoint.get()
            || view.written_rows() > 0 && view.needs_compaction(self.files.transport.now());
        let rows = view.paged_rows();
        drop(view);
        if is_due && self.stays_idle(rows).await && !self.upkeep.is_writing() {
            self.try_checkpoint().await;
        }
    }

    /// A checkpoint may rewrite every page, so on a large drive it waits for a lull in the writes.
    async fn stays_idle(&self, rows: u64) -> bool {
        let (lull, next_id) = (rows / ROWS_FOR_A_MILLISECOND, self.next_id.get());
        if lull >= LULL.0 {
            self.files.clock.sleep(Duration::from_millis(lull.min(LULL.1))).await;
        }
        !self.is_running.get() && self.next_id.get() == next_id
    }

    fn take(&self) -> Option<Vec<Call>> {
        let (mut ready, mut calls, mut ops, mut size) = (self.ready.borrow_mut(), Vec::new(), 0, 0);
        // One operation is left for a drive's first term.
        while let Some(call) =
            ready.pop_front_if(|call| ops == 0 || ops + call.group.len() < MAX_OPS && size + call.size() <= COMMIT_SIZE)
        {
            if !call.done.is_closed() {
                (ops, size) = (ops + call.group.len(), size + call.size());
                calls.push(call);
            }
        }
        (!calls.is_empty()).then_some(calls)
    }

    async fn try_checkpoint(&self) {
        let place = self.upkeep.replica.view().head.place;
        self.wants_checkpoint.set(false);
        if place >= self.next_try.get() && self.upkeep.checkpoint(Thoroughness::Changes).await.is_err() {
            self.next_try.set(place + LONG_LOG.0 as u64 / 4);
        }
    }

    async fn commit(self: &Rc<Self>, batch: &[Call]) -> Result<(Vec<Outcome>, Vec<FileRef>)> {
        let (Self { upkeep, files, .. }, replica) = (&**self, &self.upkeep.replica);
        let is_removal = batch.iter().all(Call::is_removal);
        let is_overdue =
            || matches!(replica.length(), (count, bytes) if count >= OVERDUE_LOG.0 || bytes >= OVERDUE_LOG.1);
        if is_overdue() {
            upkeep.until_idle().await;
            if is_overdue() {
                self.try_checkpoint().await;
            }
        }
        // Each attempt has the same id, so at most one takes effect.
        let (id, sent, mut is_fresh) = (self.next_id.get(), Cell::new(0), false);
        self.next_id.set(CommitId { number: id.number + 1, ..id });
        let guard = replica.channel.guard();
        for _ in 0..guard.map_or(ATTEMPTS, |_| SHARED_ATTEMPTS) {
            upkeep.prepare_write().await?;
            upkeep.settle(true).await?;
            if upkeep.check_undoubted().is_err() {
                replica.look().await?;
                upkeep.settle(true).await?;
                upkeep.check_undoubted()?;
            }
            if replica.view().is_diverged {
                // Readers agree again from a checkpoint on.
                self.try_checkpoint().await;
            }
            let (view, before) = (replica.view(), replica.length());
            self.warm(&view);
            let mut groups: Vec<Group> = batch.iter().map(|call| call.group.clone()).collect();
            groups.extend(self.first_term(&view, batch, is_removal).await?);
            let mut commit = view.commit(&replica.pages, id, files.transport.now(), groups).await?;
            let body = commit.to_bytes();
            if guard.is_some() {
                commit.id = id.by(files.credentials.owner()?.account.public_key());
            }
            // What can only fail is worth no record, once that is known of the drive as it is now.
            let can_fail = commit.ops().any(Op::can_fail);
            let guessed = if can_fail { Some(view.guess(&replica.pages, &commit).await?) } else { None };
            if let Some(guessed) =
                guessed.as_ref().filter(|guessed| !guessed.is_empty() && guessed.iter().all(Result::is_err))
            {
                if std::mem::replace(&mut is_fresh, true) {
                    let unused = commit.ops().filter_map(Op::new_file).filter(|_| sent.get() == 0);
                    return Ok((guessed.to_vec(), unused.collect()));
                }
                replica.look().await?;
                continue;
            }

            let kept: Vec<FileRef> = commit.ops().filter_map(Op::new_file).collect();
            let (header, roster) = (Header::Commit { is_removal, basis: view.head }, guard.map(|guard| guard.digest()));
            let signed = match replica.channel.sign(header, view.pin, &kept, body).await {
                Err(error) if error.code == Code::Conflict => continue,
                signed => signed?,
            };
            if batch.iter().flat_map(|call| &call.pending).any(|pending| !files.is_current(pending)) {
                return Err(epoch_ended());
            }
            let sending = Rc::new(Sending { signed: signed.clone(), commit, replayed: RefCell::default() });
            replica.sending.replace(Some(sending.clone()));
            let mut answer = replica.append(signed, List::default(), &sent).await;
            if let Some(error) = answer.clone().err().filter(|error| error.code == Code::Revoked) {
                replica.sending.take();
                return Err(error);
            }
            // An earlier sending may have been taken, or the error may have come after this one was.
            let may_be_taken = |error: &crate::Error| !is_interrupted(error) && (sent.get() > 1 || !is_refusal(error));
            if answer.as_ref().is_err_and(may_be_taken) {
                answer = replica.look().await.map_err(|_| unknown_outcome()).and(answer);
            }
            replica.sending.take();
            if answer == Ok(Some(Refusal::Overtaken)) {
                upkeep.settle(true).await?;
            }
            let (outcomes, due) = match (sending.replayed.take(), replica.view().failures_of(&sending.commit)) {
                (Some(Replayed::Applied(outcomes, due)), _) => (outcomes.to_vec(), due),
                (_, Some(_)) if replica.view().is_diverged => return Err(unknown_outcome()),
                (_, Some(failures)) => {
                    let outcomes = view.recalled(&replica.pages, &sending.commit, failures).await?;
                    // The checkpoint's writer has released what was due, and a later one releases what is unused.
                    (outcomes.ok_or_else(unknown_outcome)?, Vec::new())
                }
                (replayed, None) => {
                    match answer {
                        Ok(None) if replayed.is_none() || sent.get() > 1 => return Err(unknown_outcome()),
                        Ok(Some(Refusal::Full)) => drop(upkeep.checkpoint(Thoroughness::Changes).await?),
                        Ok(Some(Refusal::Roster)) if roster == guard.map(|guard| guard.digest()) => {
                            files.clock.sleep(WHILE_BARRED).await;
                        }
                        Err(error) if error.code == Code::Conflict => {}
                        Err(error) if error.code != Code::Quota || !self.make_room().await => return Err(error),
                        _ => {}
                    }
                    continue;
                }
            };
            let after = replica.length();
            let is_large = after.1 / LONG_LOG.1 > before.1 / LONG_LOG.1 || replica.view().written_rows() > MANY_ROWS;
            // Every reader of a folder operation has to read the folder.
            let is_on_folder =
                sending.commit.ops().any(|op| matches!(op, Op::MoveFolder { .. } | Op::RemoveFolder { .. }));
            self.wants_checkpoint.update(|wants| wants || is_large || is_on_folder && !view.state.segments.is_empty());
            if replica.count_until(&sending.commit).is_some_and(|count| count % LONG_LOG.0 == 0) && !upkeep.is_writing()
            {
                let committer = self.clone();
                files.clock.spawn(async move { committer.try_checkpoint().await }.boxed_local());
            }
            return Ok((outcomes, due));
        }
        Err(error!(Unavailable, "the drive's log stays full, or its members keep changing: try again"))
    }

    /// Pays for a commit, releases what it has freed, and answers its calls. The next commit does not wait for this.
    async fn finish(self: Rc<Self>, batch: Vec<Call>, outcomes: Vec<Outcome>, due: Vec<FileRef>) {
        let (files, replica) = (&self.files, &self.upkeep.replica);
        let term = replica.view().ledger.term;
        batch.iter().flat_map(|call| &call.pending).for_each(|pending| pending.keep());
        let released = self
            .upkeep
            .release(&due)
            .await
            .map_err(|error| error.at("the change is made, but its links may still work"));
        // What fails may be a second try, after a device died between its commit and its release.
        if outcomes.iter().any(Result::is_err) {
            let _ = self.upkeep.release_missed().await;
        }
        if files.payments.has_payer() {
            // The change is made. A payment that fails shows when the credit runs out.
            let _ = files.payments.pay().await;
        }
        if replica.is_short.get()
            && self.ready.borrow().is_empty()
            && replica.view().is_wasteful(SHORT_WASTE)
            && !self.upkeep.is_writing()
        {
            self.make_room().boxed_local().await;
        }
        for (call, outcome) in batch.into_iter().zip(outcomes) {
            let is_finished =
                if outcome.is_ok() { released.clone().and(files.pay_up(&call.pending, term).await) } else { Ok(()) };
            drop(call.done.send(is_finished.map(|()| outcome)));
        }
    }

    /// A new drive on a paid Jet is paid for as long as its first files are.
    async fn first_term(&self, view: &View, batch: &[Call], is_removal: bool) -> Result<Option<Group>> {
        let is_full = batch.iter().map(|call| call.group.len()).sum::<usize>() >= MAX_OPS;
        if view.head.place > 0 || is_removal || is_full || !self.files.is_rented().await? {
            return Ok(None);
        }
        let until = batch
            .iter()
            .flat_map(|call| &call.pending)
            .map(|pending| pending.paid_until)
            .fold(self.upkeep.term()?, u64::min);
        List::new(vec![Op::SetTerm { until, is_paid: true }], "operations").map(Some)
    }

    /// A writer reads the page of each path that it writes. A small drive's are all read beforehand.
    fn warm(&self, view: &Rc<View>) {
        if self.warmed.replace(view.base) != view.base && !self.files.payments.has_payer() {
            let (upkeep, view) = (self.upkeep.clone(), view.clone());
            self.files.clock.spawn(async move { drop(view.warm(&upkeep.replica.pages).await) }.boxed_local());
        }
    }
}

/// A part may fit, one call's file may have lapsed, and a Jet takes removals where it refuses the calls beside them.
fn may_be_of_a_part(error: &crate::Error, batch: &[Call]) -> bool {
    matches!(error.code, Code::Quota | Code::Invalid | Code::Conflict)
        || error.code == Code::Unavailable && batch.iter().any(|call| !call.pending.is_empty())
        || !is_interrupted(error) && batch.iter().any(|call| call.is_removal() != batch[0].is_removal())
}

/// Whether a Jet gives this error only before it appends.
fn is_refusal(error: &crate::Error) -> bool {
    matches!(error.code, Code::Quota | Code::Denied | Code::Payment | Code::Expired)
}

fn unknown_outcome() -> crate::Error {
    error!(
        Offline,
        "the answer to this change was lost, and it is no longer known whether it took effect: read the drive"
    )
}
