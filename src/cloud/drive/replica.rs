//! A device's copy of a drive's log, kept up with the Jet's.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
};

use tokio::sync::Mutex;

use super::{
    channel::Channel,
    core::{Commit, Opened, Pages, Record, Replayed, View},
    guard::Guard,
};
use crate::{
    Result,
    error::ensure,
    format::{
        Hash,
        codec::List,
        log::{Placed, Position, Signed},
        outline::Refusal,
        sha256,
    },
    host::{SingleFlight, yield_once},
    protocol::log::{Deletions, LogRequest, Standing, Update, extend_line, page_length},
};

/// The most records, and bytes, that are kept beyond the line, to be offered to a Jet that has lost them.
const MOST_KEPT: (usize, usize) = (2048, 8 << 20);

/// A commit of this device's that is under way.
pub struct Sending {
    pub signed: Signed,
    pub commit: Commit,
    /// What came of it, once it was replayed here.
    pub replayed: RefCell<Option<Replayed>>,
}

pub struct Replica {
    pub channel: Channel,
    pub pages: Pages,
    view: RefCell<Rc<View>>,
    line: RefCell<Vec<Rc<Record>>>,
    /// Records that are no longer in the line, oldest first.
    earlier: RefCell<VecDeque<Placed>>,
    /// Whether the Jet lacks some of those.
    has_unoffered: Cell<bool>,
    /// The digest of the Jet's strays, and how it stands.
    pub summary: Cell<(Hash, Standing)>,
    /// See [`Update::is_short`].
    pub is_short: Cell<bool>,
    /// The digest of a shared drive's roster at the Jet; and of the one that the view was made under.
    roster: Cell<Option<Hash>>,
    judged_under: Cell<Option<Hash>>,
    /// The records of the line that the view has passed over, each with whether it is doubtful.
    passed_over: RefCell<Vec<(Position, bool)>>,
    /// It rises when those change, which can take back what was shown.
    pub revision: Cell<u64>,
    pub sending: RefCell<Option<Rc<Sending>>>,
    absorbing: Mutex<()>,
    next_look: Cell<u64>,
    looking: SingleFlight<u64, Result<()>>,
}

impl Replica {
    pub fn new(channel: Channel, pages: Pages) -> Self {
        let (view, line, earlier, has_unoffered, summary, is_short, sending, absorbing, next_look, looking) =
            Default::default();
        let (roster, judged_under, passed_over, revision) = Default::default();
        Self {
            roster,
            judged_under,
            passed_over,
            revision,
            channel,
            pages,
            view,
            line,
            earlier,
            has_unoffered,
            summary,
            is_short,
            sending,
            absorbing,
            next_look,
            looking,
        }
    }

    /// The end of the line, as far as it is known.
    pub fn view(&self) -> Rc<View> {
        self.view.borrow().clone()
    }

    /// The records of a shared drive's line that are in doubt. No checkpoint may cover one that it does not hold.
    pub fn doubts(&self) -> Vec<Position> {
        self.passed_over
            .borrow()
            .iter()
            .filter(|(_, is_doubtful)| *is_doubtful)
            .map(|(position, _)| *position)
            .collect()
    }

    /// Tells what there is to merge from anything else. Zeros for nothing.
    pub fn unmerged(&self) -> Hash {
        match (self.summary.get().0, self.judged_under.get()) {
            (strays, Some(roster)) if strays != Hash::default() || !self.doubts().is_empty() => {
                sha256(&[&strays, &roster])
            }
            (strays, _) => strays,
        }
    }

    /// Some strays as they are to be merged, with the records of the line that are in doubt.
    pub fn screen(&self, strays: &[Rc<Record>], is_final: bool) -> Vec<Rc<Record>> {
        let screen = |guard: &Rc<dyn Guard>| guard.screen_strays(&self.line.borrow(), strays, is_final);
        self.channel.guard().map_or_else(|| strays.to_vec(), screen)
    }

    /// The records in the line, and their bytes.
    pub fn length(&self) -> (usize, usize) {
        let line = self.line.borrow();
        let commits = line.iter().filter(|record| record.commit().is_some());
        commits.fold((0, 0), |(count, bytes), record| (count + 1, bytes + record.placed.signed.size()))
    }

    /// How many commits the line has, up to and with this one.
    pub fn count_until(&self, own: &Commit) -> Option<usize> {
        let line = self.line.borrow();
        line.iter().filter_map(|record| record.commit()).position(|commit| commit.id == own.id).map(|index| index + 1)
    }

    /// Catches up with all that was acknowledged before this call. Calls that are made together share one request.
    pub async fn look(&self) -> Result<()> {
        let number = self.next_look.get();
        let look = async {
            yield_once().await;
            self.next_look.update(|next| next.max(number + 1));
            self.exchange(LogRequest::Look, &Cell::default()).await.map(drop)
        };
        self.looking.join(number, look).await
    }

    /// The same once the Jet has news, or after a while.
    pub async fn watch(&self) -> Result<()> {
        let (strays, standing) = self.summary.get();
        self.exchange(|head| LogRequest::Watch(head, strays, standing, self.roster.get()), &Cell::default())
            .await
            .map(drop)
    }

    /// Appends a record, and catches up with it. `sent` counts how often it went out.
    pub async fn append(&self, signed: Signed, freed: Deletions, sent: &Cell<u32>) -> Result<Option<Refusal>> {
        self.exchange(|head| LogRequest::Append(head, Box::new(signed), freed), sent).await
    }

    /// Gives the Jet the records that it has lost, and says whether there were any.
    pub async fn offer(&self) -> Result<bool> {
        // A record's place is not signed, so a reader's word for it is not taken.
        self.has_unoffered.update(|has| has && self.channel.guard().is_none_or(|guard| guard.is_writer()));
        if !self.has_unoffered.get() {
            return Ok(false);
        }
        let seen = self.view().seen.clone();
        let mut lost: Vec<Placed> =
            self.earlier.borrow().iter().filter(|record| !seen.includes(record.position)).cloned().collect();
        // Commits can be applied one by one, as far as their files are there. A checkpoint is all or nothing.
        if lost.first().is_some_and(|first| seen.includes(first.parent())) {
            lost.retain(|record| record.signed.cover().is_none());
        }
        while !lost.is_empty() {
            let page = lost.drain(..page_length(lost.iter().map(|record| record.signed.size()))).collect();
            self.channel.send(&LogRequest::Offer(List::new(page, "records")?), &Cell::default()).await?;
        }
        self.has_unoffered.set(false);
        Ok(true)
    }

    /// Sends a request that names the head, and takes in the answer.
    async fn exchange(
        &self,
        request: impl FnOnce(Position) -> LogRequest,
        sent: &Cell<u32>,
    ) -> Result<Option<Refusal>> {
        let mut known = self.view().head;
        let mut update = self.channel.ask(&request(known), sent).await?;
        let refusal = update.refusal;
        while !Box::pin(self.absorb(update, known)).await? {
            known = self.view().head;
            update = self.channel.ask(&LogRequest::Look(known), &Cell::default()).await?;
        }
        Ok(refusal)
    }

    /// Says whether it could: answers can overtake each other.
    async fn absorb(&self, mut update: Update, known: Position) -> Result<bool> {
        let mut records = Vec::new();
        loop {
            extend_line(&mut records, std::mem::take(&mut update.records).into_vec())?;
            let Some(last) = records.last().filter(|_| update.is_cut) else { break };
            update = self.channel.ask(&LogRequest::Look(last.position), &Cell::default()).await?;
            ensure!(!update.is_cut || !update.records.is_empty(), Corrupt, "the Jet sent a log that has no end");
        }
        let _turn = self.absorbing.lock().await;
        let old = self.view();
        let roster = self.channel.guard().map(|guard| guard.digest());
        if update.head != old.head || old.is_diverged || roster != self.judged_under.get() {
            let next = records
                .iter()
                .position(|record| record.parent() == old.head)
                .or((update.head == old.head).then_some(records.len()));
            if next.is_none() && old.head != known {
                return Ok(old.seen.includes(update.head));
            }
            let mut line = if next.is_some() { self.line.borrow().clone() } else { Vec::new() };
            // Its epoch's secret may have come since.
            for record in line.iter_mut().filter(|record| matches!(record.opened, Opened::Doubtful)) {
                *record = self.channel.open(record.placed.clone()).await?;
            }
            for placed in records.drain(next.unwrap_or(0)..) {
                line.push(self.open(placed).await?);
            }
            let note = |commit: &Commit, replayed: &Replayed| {
                let is_it = |own: &&Rc<Sending>| own.commit.id == commit.id;
                if let Some(own) =
                    self.sending.borrow().as_ref().filter(is_it).filter(|_| !matches!(replayed, Replayed::Repeated))
                {
                    own.replayed.replace(Some(replayed.clone()));
                }
            };
            let start =
                line.iter().rev().find_map(|record| record.placed.signed.cover()).map_or(0, |cover| cover.at.place);
            let uncovered = &line[line.partition_point(|record| record.placed.position.place <= start)..];
            let (screened, pin) = match self.channel.guard() {
                Some(guard) => guard.screen_line(uncovered),
                None => (uncovered.to_vec(), Hash::default()),
            };
            let mark = |record: &Rc<Record>| match record.opened {
                Opened::Void | Opened::Doubtful => {
                    Some((record.placed.position, matches!(record.opened, Opened::Doubtful)))
                }
                _ => None,
            };
            let passed_over: Vec<_> = screened.iter().filter_map(mark).collect();
            let is_revised = passed_over != *self.passed_over.borrow();
            let from = if is_revised { Rc::default() } else { old };
            let mut view = from.advanced(&self.pages, &screened, &note).await?;
            view.pin = pin;
            ensure!(view.head == update.head, Corrupt, "the Jet sent a drive's log without its end");
            self.revision.update(|revision| revision + u64::from(is_revised));
            self.passed_over.replace(passed_over);
            self.judged_under.set(roster);
            self.install(view, line, next.is_some());
        }
        self.summary.set((update.strays, update.standing));
        self.is_short.set(update.is_short);
        self.roster.set(update.roster);
        Ok(true)
    }

    async fn open(&self, mut placed: Placed) -> Result<Rc<Record>> {
        let own = self.sending.borrow().clone().filter(|own| own.signed.signature == placed.signed.signature);
        let Some(own) = own else { return self.channel.open(placed).await };
        // The Jet does not send back what it was just sent.
        placed.signed = own.signed.clone();
        Ok(self.channel.record(placed, Opened::Commit(own.commit.clone())))
    }

    fn install(&self, view: View, mut line: Vec<Rc<Record>>, is_continued: bool) {
        let start = line.iter().rev().find_map(|record| record.placed.signed.cover()).map_or(0, |cover| cover.at.place);
        let covered: Vec<_> = line.extract_if(.., |record| record.placed.position.place <= start).collect();
        let old_line = self.line.replace(line);
        if !view.seen.includes(self.view().head) {
            self.has_unoffered.set(true);
        }
        self.view.replace(Rc::new(view));

        let is_complete =
            |record: &&Rc<Record>| !matches!(&record.opened, Opened::State(state) if !state.segments.is_empty());
        let gone = if is_continued { covered } else { old_line };
        if !gone.is_empty() {
            let mut earlier = self.earlier.borrow_mut();
            earlier.extend(gone.iter().filter(is_complete).map(|record| record.placed.clone()));
            let mut bytes: usize = earlier.iter().map(|record| record.signed.size()).sum();
            while !self.has_unoffered.get() && (earlier.len() > MOST_KEPT.0 || bytes > MOST_KEPT.1) {
                bytes -= earlier.pop_front().map_or(bytes, |record| record.signed.size());
            }
        }
    }
}
