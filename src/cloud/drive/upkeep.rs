//! What keeps a log short and whole: releasing files, making checkpoints, and merging strays.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    rc::Rc,
};

use futures_util::{FutureExt, future::LocalBoxFuture};
use tokio::sync::Mutex;

use super::{
    core::{Checkpoint, FileRef, Merged, Opened, Patience, Record, Thoroughness, View},
    files::Files,
    replica::Replica,
    segments::Segments,
};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{
        Cid, Hash, UnixMillis,
        codec::Stored,
        log::{Header, Position},
        outline::MOST_STRAYS,
    },
    keys::ChunkKey,
    protocol::log::{LogRequest, Standing},
};

/// In milliseconds: a merge that has to wait, or could not be written, is tried again after at least this.
const SHORTEST_WAIT: u64 = 500;
/// How often a merge, or accepting a loss, starts again because a record came first.
const ATTEMPTS: usize = 8;
/// The most files that are remembered as released. To release one again does no harm.
const MOST_RELEASED: usize = 1 << 16;

/// Why a shared drive is not whole, and takes no write.
pub const IN_DOUBT: &str = "the drive has changes that no current member is known to have made or seen. After a restore, try \
    again once the Jet's Drops are back; otherwise a writer can take them as they are with `acceptLoss`";

/// What the Jet has besides its line.
struct Strays {
    digest: Hash,
    legacy: Vec<View>,
    records: Vec<Rc<Record>>,
}

/// The drive as callers are shown it.
#[derive(Clone)]
pub struct Shown {
    pub view: Rc<View>,
    /// Whether there is no sign that it lacks something.
    pub is_whole: bool,
    /// Whether it is known to lack something, or has nothing to show on a Jet that may.
    pub is_lacking: bool,
}

/// A merge that is not in the log.
struct Attempt {
    /// The strays' digest, the standing and the head that it is of.
    of: (Hash, Standing, Position),
    merged: Merged,
    retry_at: UnixMillis,
}

pub struct Upkeep {
    pub replica: Replica,
    files: Rc<Files>,
    segments: Rc<Segments>,
    /// The files that this device has released since its last checkpoint.
    released: RefCell<BTreeSet<Cid>>,
    writing: Mutex<()>,
    merging: Mutex<()>,
    strays: RefCell<Option<Rc<Strays>>>,
    attempt: RefCell<Option<Attempt>>,
}

/// Whether the Jet could not be asked, as opposed to having refused.
pub fn is_interrupted(error: &crate::Error) -> bool {
    matches!(error.code, Code::Offline | Code::Aborted)
}

impl Upkeep {
    pub fn new(replica: Replica, files: Rc<Files>, segments: Rc<Segments>) -> Self {
        let (released, writing, merging, strays, attempt) = Default::default();
        Self { replica, files, segments, released, writing, merging, strays, attempt }
    }

    /// Lets it read pointers of the first format from now on.
    pub fn set_legacy_key(&self, key: ChunkKey) {
        if self.replica.channel.legacy_key.set(key).is_ok() {
            drop((self.strays.take(), self.attempt.take()));
        }
    }

    /// Until when a new file of the drive is paid for. So a page never lapses before what it lists.
    pub fn term(&self) -> Result<UnixMillis> {
        Ok(self.files.leases.check_term(None)?.max(self.latest().view.ledger.term))
    }

    /// What it knows now, with no request.
    pub fn latest(&self) -> Shown {
        let (view, strays, standing) = (self.replica.view(), self.replica.unmerged(), self.replica.summary.get().1);
        let attempt = self.attempt.borrow();
        let attempt = attempt.as_ref().filter(|_| strays != Hash::default());
        let merged = attempt.filter(|attempt| attempt.merged.is_news && attempt.of.2 == view.head);
        let view = merged.map_or(view, |attempt| attempt.merged.view.clone());
        let is_empty = view.head.place == 0 && merged.is_none();
        let is_waiting = attempt.is_some_and(|attempt| attempt.merged.is_waiting) || !self.holds_doubts(&view);
        let is_lacking = is_waiting || standing == Standing::Blank || standing == Standing::Awaiting && is_empty;
        Shown { view, is_whole: !is_lacking && standing != Standing::Awaiting, is_lacking }
    }

    /// Gives a Jet what it has lost, and merges its strays. Only a writer moves a drive on from the first format.
    pub async fn settle(&self, is_writing: bool) -> Result<Shown> {
        match self.replica.offer().await {
            Ok(true) => self.replica.look().await?,
            Err(error) if is_interrupted(&error) => return Err(error),
            _ => {}
        }
        if self.replica.unmerged() != Hash::default() {
            self.merge(is_writing, false).boxed_local().await?;
        }
        Ok(self.latest())
    }

    /// Refuses a member that may not write, and starts a shared drive's next epoch if that is due.
    pub async fn prepare_write(&self) -> Result<()> {
        let Some(guard) = self.replica.channel.guard() else { return Ok(()) };
        guard.prepare_write().await
    }

    /// Refuses to build on a line that has records in doubt.
    pub fn check_undoubted(&self) -> Result<()> {
        ensure!(self.replica.doubts().is_empty(), Unavailable, "{IN_DOUBT}");
        Ok(())
    }

    /// Stops waiting for what cannot be read.
    pub async fn accept_loss(&self) -> Result<()> {
        self.prepare_write().await?;
        self.replica.channel.guard().map_or(Ok(()), |guard| guard.check_may_give_up())?;
        self.merge(true, true).await?;
        for _ in 0..ATTEMPTS {
            if self.replica.view().head.place == 0 || self.checkpoint(Thoroughness::AcceptLoss).await? {
                return Ok(());
            }
        }
        Err(error!(Conflict, "other devices keep tidying the drive: try again"))
    }

    pub async fn release(&self, files: &[FileRef]) -> Result<()> {
        let mut files = files.to_vec();
        files.retain(|file| !self.released.borrow().contains(&file.file));
        self.replica.channel.release(&files).await?;
        let mut released = self.released.borrow_mut();
        if released.len() > MOST_RELEASED {
            released.clear();
        }
        released.extend(files.iter().map(|file| file.file));
        Ok(())
    }

    /// Releases all that the log has made due, since the device that did may have died.
    pub async fn release_missed(&self) -> Result<()> {
        self.prepare_write().await?;
        self.release(&self.replica.view().due).await
    }

    pub fn is_writing(&self) -> bool {
        self.writing.try_lock().is_err()
    }

    /// Resolves once no checkpoint is under way here.
    pub async fn until_idle(&self) {
        drop(self.writing.lock().await);
    }

    /// Makes a checkpoint, and says whether it came before any other device's.
    pub async fn checkpoint(&self, at_least: Thoroughness) -> Result<bool> {
        let _turn = self.writing.lock().await;
        self.check_undoubted()?;
        let (view, now) = (self.replica.view(), self.files.transport.now());
        let is_due = at_least == Thoroughness::Changes && view.needs_compaction(now);
        let thoroughness = if is_due { Thoroughness::Compact } else { at_least };
        self.write(&view, view.checkpoint(&self.replica.pages, thoroughness, now).boxed_local()).await
    }

    async fn write(&self, from: &View, make: LocalBoxFuture<'_, Result<Checkpoint>>) -> Result<bool> {
        let (channel, term) = (&self.replica.channel, self.term()?);
        self.prepare_write().await?;
        self.release(&from.due).await?;
        self.segments.term.set(term);
        self.segments.pending.take();
        let made = make.await;
        // They are discarded unless the Jet takes the checkpoint.
        let (pending, Checkpoint { cover, state, kept, freed }) = (self.segments.pending.take(), made?);
        let signed = channel.sign(Header::Checkpoint(cover), from.pin, &kept, state.to_bytes()).await?;
        if self.replica.append(signed, channel.deletions(&freed).await?, &Cell::default()).await?.is_some() {
            return Ok(false);
        }
        pending.iter().for_each(|pending| pending.keep());
        self.released.take();
        // The Jet takes a checkpoint even if it cannot carry out the deletions that came with it.
        self.release(&freed).await?;
        self.files.pay_up(&pending, self.replica.view().ledger.term).await.map(|()| true)
    }

    async fn merge(&self, is_writing: bool, is_final: bool) -> Result<()> {
        let (_turn, clock, pages) = (self.merging.lock().await, &self.files.clock, &self.replica.pages);
        for _ in 0..ATTEMPTS {
            let (view, digest, standing, started) =
                (self.replica.view(), self.replica.unmerged(), self.replica.summary.get().1, clock.steady_now());
            let (of, must_move) = ((digest, standing, view.head), is_writing && view.head.place == 0);
            let holds = |last: &Attempt| {
                let is_same = last.of == of || !last.merged.is_news && (last.of.0, last.of.1) == (digest, standing);
                is_same && started < last.retry_at && !is_final && !(must_move && last.merged.is_news)
            };
            if digest == Hash::default() || self.attempt.borrow().as_ref().is_some_and(holds) {
                return Ok(());
            }
            let strays = self.fetch_strays(digest).await?;
            let is_unmoved = view.head.place == 0 && strays.records.is_empty() && !is_writing;
            let patience = match standing {
                _ if is_final => Patience::None,
                Standing::Whole => Patience::None,
                Standing::Behind => Patience::WithDrops,
                Standing::Awaiting | Standing::Blank | Standing::Returning => Patience::WithAll,
            };
            let merged = match &strays.legacy[..] {
                [only] if is_unmoved => Merged::of_pointer(only.clone()),
                legacy => view.merged(pages, legacy, &self.replica.screen(&strays.records, is_final), patience).await?,
            };
            let mut outcome = Ok(true);
            let is_to_write = merged.is_news && !is_unmoved && self.holds_doubts(&merged.view);
            if is_to_write {
                let _turn = self.writing.lock().await;
                outcome = self.write(&view, merged.checkpoint(pages, self.files.transport.now()).boxed_local()).await;
            }
            let (now, is_settled) = (clock.steady_now(), is_unmoved && !merged.is_waiting);
            let retry_at = if is_settled { UnixMillis::MAX } else { now + SHORTEST_WAIT.max(5 * (now - started)) };
            let is_written = is_to_write && outcome.is_ok();
            self.attempt.replace(Some(Attempt { of, merged, retry_at }));
            match outcome {
                Err(error) if is_interrupted(&error) || must_move || is_final => return Err(error),
                // A device that may not write can still read the merge.
                _ if !is_written => return Ok(()),
                _ => {}
            }
        }
        Err(error!(Unavailable, "the drive has forked, and other writers keep getting ahead of its merge: try again"))
    }

    fn holds_doubts(&self, view: &View) -> bool {
        self.replica.doubts().into_iter().all(|position| view.seen.includes(position))
    }

    async fn fetch_strays(&self, digest: Hash) -> Result<Rc<Strays>> {
        let known = self.strays.borrow().clone();
        if let Some(known) = known.as_ref().filter(|known| known.digest == digest) {
            return Ok(known.clone());
        }
        let (channel, mut records) = (&self.replica.channel, Vec::<Rc<Record>>::new());
        let last = |records: &[Rc<Record>]| records.last().map(|record| record.placed.position).unwrap_or_default();
        loop {
            let update = channel.ask(&LogRequest::Strays(last(&records)), &Cell::default()).await?;
            let is_sound = records.len() <= 8 * MOST_STRAYS.0 && (!update.is_cut || !update.records.is_empty());
            ensure!(is_sound, Corrupt, "the Jet sent a log that has no end");
            for placed in update.records.into_vec() {
                ensure!(placed.position > last(&records), Corrupt, "the Jet sent a drive's log out of order");
                let opened = known.as_ref().and_then(|known| {
                    let index = known.records.binary_search_by_key(&placed.position, |record| record.placed.position);
                    Some(known.records[index.ok()?].clone()).filter(|known| !matches!(known.opened, Opened::Doubtful))
                });
                records.push(match opened {
                    Some(record) => record,
                    None => channel.open(placed).await?,
                });
            }
            if !update.is_cut {
                let strays =
                    Rc::new(Strays { digest, legacy: channel.open_pointers(&update.pointers).await?, records });
                self.strays.replace(Some(strays.clone()));
                return Ok(strays);
            }
        }
    }
}
