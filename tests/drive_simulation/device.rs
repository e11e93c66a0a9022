//! A device, as the SDK has it, less the sealing and the waiting.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    pin::pin,
    rc::Rc,
    task::{Context, Poll, Waker},
};

use safecloud_wasm::{
    Result,
    cloud::drive::core::{
        Checkpoint, Commit, CommitId, Entry, Group, Item, Merged, Op, Opened, Pages, Patience, Query, Record, Replayed,
        State, View,
    },
    format::{
        Cid, Signature,
        codec::{List, Stored},
        log::{Header, Placed, Position, Signed},
    },
};

use crate::jets::{Network, Way};

/// Nothing here ever waits for anything but itself.
pub fn finish<T>(work: impl Future<Output = Result<T>>) -> T {
    let mut work = pin!(work);
    loop {
        if let Poll::Ready(outcome) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return outcome.unwrap();
        }
    }
}

fn open(placed: Placed) -> Rc<Record> {
    let opened = match placed.signed.cover() {
        Some(_) => Opened::State(State::from_bytes(&placed.signed.sealed).unwrap()),
        None => Opened::Commit(Commit::from_bytes(&placed.signed.sealed).unwrap()),
    };
    Rc::new(Record { placed, opened, digest: Default::default() })
}

fn unsigned(header: Header, kept: impl Iterator<Item = Cid>, body: Vec<u8>) -> Signed {
    Signed {
        header,
        kept: List::new(kept.collect(), "files").unwrap(),
        sealed: body.into(),
        signature: Signature([[0; 32]; 2]),
    }
}

pub fn of_commit(commit: &Commit) -> Signed {
    let kept = commit.ops().filter_map(Op::new_file).map(|file| file.file);
    unsigned(
        Header::Commit { is_removal: commit.ops().all(Op::is_removal), basis: commit.basis },
        kept,
        commit.to_bytes(),
    )
}

pub fn of_checkpoint(Checkpoint { cover, state, kept, .. }: &Checkpoint) -> Signed {
    unsigned(Header::Checkpoint(cover.clone()), kept.iter().map(|file| file.file), state.to_bytes())
}

pub struct Device {
    network: Rc<RefCell<Network>>,
    pub jet: usize,
    pub pages: Pages,
    pub view: Rc<View>,
    line: Vec<Rc<Record>>,
    /// Every commit that it has read.
    commits: BTreeMap<Position, Placed>,
    pub id: CommitId,
    /// Made and not yet acknowledged.
    pub commit: Option<Commit>,
    pub checkpoint: Option<Checkpoint>,
}

impl Device {
    pub fn new(network: &Rc<RefCell<Network>>, jet: usize) -> Self {
        let (pages, id) = (
            Pages::new(Rc::new(Way { network: network.clone(), jet })),
            CommitId { writer: network.borrow_mut().random.bytes(), number: 0 },
        );
        let (view, line, commits, commit, checkpoint) = Default::default();
        Self { network: network.clone(), jet, pages, view, line, commits, id, commit, checkpoint }
    }

    /// Catches up, and gives what came of the last record if that is a commit.
    pub fn look(&mut self) -> Option<Replayed> {
        let outline = self.network.borrow().jets[self.jet].outline.clone();
        let rest = outline.after(self.view.head);
        if rest.is_some_and(<[_]>::is_empty) && !self.view.is_diverged {
            return None;
        }
        if rest.is_none() {
            self.line.clear();
        }
        let records = self.network.borrow().records(rest.unwrap_or(&outline.line));
        self.commits.extend(
            records
                .iter()
                .filter(|record| record.signed.cover().is_none())
                .map(|record| (record.position, record.clone())),
        );
        self.line.extend(records.into_iter().map(open));
        let last = RefCell::new(None);
        let view = finish(
            self.view.advanced(&self.pages, &self.line, &|_, replayed| drop(last.replace(Some(replayed.clone())))),
        );
        self.view = Rc::new(view);
        last.take()
    }

    /// The SDK sends no folder operation that it sees will fail.
    pub fn commit_of(&self, groups: Vec<Group>, time: u64) -> Option<Commit> {
        let commit = finish(self.view.commit(&self.pages, self.id, time, groups));
        let is_on_folder = matches!(commit.groups[0][0], Op::MoveFolder { .. } | Op::RemoveFolder { .. });
        (!is_on_folder || finish(self.view.guess(&self.pages, &commit)).iter().all(Result::is_ok)).then_some(commit)
    }

    pub fn offer(&self) {
        let lost = self.commits.values().filter(|record| !self.view.seen.includes(record.position));
        lost.for_each(|record| self.network.borrow_mut().offer(self.jet, record));
    }

    pub fn merged(&self, may_wait: bool) -> Merged {
        let jet = self.network.borrow().jets[self.jet].clone();
        let strays: Vec<_> = self.network.borrow().records(&jet.outline.strays).into_iter().map(open).collect();
        let patience = if jet.is_behind && may_wait { Patience::WithAll } else { Patience::None };
        finish(self.view.merged(&self.pages, &[], &strays, patience))
    }

    /// Its entries, and whether they are all.
    pub fn entries(&self) -> (Vec<Rc<Entry>>, bool) {
        let listing = finish(self.view.list(&self.pages, &Query { limit: usize::MAX, ..Query::default() }, 0));
        let entries =
            listing.items.into_iter().filter_map(|item| if let Item::Entry(entry) = item { Some(entry) } else { None });
        (entries.collect(), listing.lost_from.is_none())
    }

    pub fn read(&self, entry: &Entry) -> Option<Vec<u8>> {
        match entry.file() {
            Some(file) => self.network.borrow().read(self.jet, file.file, 0),
            None => finish(self.pages.content(&self.view.state, entry)).map(Vec::from),
        }
    }
}
