//! Working out what the commits of another history found and did there, from their hints alone.

use std::{collections::BTreeMap, rc::Rc};

use super::{
    entry::{Entry, Key, Version},
    op::{Commit, CommitId, Condition, Failure, Group, Hint, Op},
    store::Pages,
    view::View,
};
use crate::{
    Result,
    format::log::{Position, Seen},
};

/// What was at a path.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Known {
    pub version: Option<Version>,
    /// Otherwise it is only likely.
    pub is_certain: bool,
}

impl Known {
    pub fn certain(version: Option<Version>) -> Self {
        Self { version, is_certain: true }
    }
}

/// What came of a group in its own history.
pub struct Verdict {
    /// For each operation: at its path, and at its target.
    pub found: Vec<[Known; 2]>,
    pub failure: Option<(usize, Failure)>,
    /// Whether it is certain to have failed, or not to have.
    pub is_certain: bool,
}

/// An unbroken stretch of another history, with no merge in it.
pub struct Run {
    /// The record before its first.
    start: Position,
    /// What it has left at each key, and at which place.
    written: BTreeMap<Key, (u64, Known)>,
    /// The folders that it has emptied or filled, and at which place.
    folders: Vec<(u64, Key)>,
    /// Its records, and the one before.
    pub records: Seen,
    /// Records that its history is known to hold besides.
    pub earlier: Seen,
    pub commits: Vec<CommitId>,
}

impl Run {
    pub fn after(start: Position) -> Self {
        Self {
            start,
            written: BTreeMap::new(),
            folders: Vec::new(),
            records: Seen::between(start.place, start),
            earlier: Seen::default(),
            commits: Vec::new(),
        }
    }

    /// The run that follows a record which is not salvaged, since the view holds it.
    pub fn broken_at(mut self, position: Position) -> Self {
        self.earlier.join(&self.records);
        Self { earlier: self.earlier, ..Self::after(position) }
    }

    /// `view` is the history that it is merged into.
    pub async fn judge(
        &mut self,
        view: &View,
        pages: &Pages,
        place: u64,
        commit: &Commit,
        group: &Group,
    ) -> Result<Verdict> {
        let (mut verdict, mut written) =
            (Verdict { found: Vec::new(), failure: None, is_certain: true }, BTreeMap::new());
        for (index, op) in group.iter().enumerate() {
            let (keys, mut found) = (op.keys(), [Known::default(); 2]);
            for (key, found) in keys.iter().zip(&mut found) {
                let hinted = match commit.hint(key) {
                    None | Some(Hint::Lost) => Known::default(),
                    Some(hint) => Known::certain(hint.version()),
                };
                let here = if !self.has_basis_of(commit) { view.get(pages, key).await?.entry() } else { None };
                *found =
                    written.get(key).copied().unwrap_or_else(|| self.found(view, commit, key, hinted, here.as_ref()));
            }
            let [first, second] = found;
            let (mut outcome, mut is_certain) = (Ok(()), true);
            let mut require = |known: Known, condition: Condition, is_needed: bool| {
                let is_there = known.version.is_some() || !is_needed;
                outcome =
                    outcome.and(condition.check(known.version)).and(is_there.then_some(()).ok_or(Failure::Absent));
                is_certain &= known.is_certain || condition == Condition::Any && !is_needed;
            };
            let left = match op {
                Op::Put { entry, condition, reuses } => {
                    require(first, *condition, false);
                    is_certain &= reuses.is_none() || commit.basis.place + 1 == place;
                    vec![Known::certain(Some(entry.version))]
                }
                Op::Remove { condition, .. } => {
                    require(first, *condition, true);
                    vec![Known::certain(None)]
                }
                Op::Move { from, to, source, target } => {
                    require(first, *source, true);
                    require(second, if from.key == to.key { Condition::Any } else { *target }, false);
                    vec![Known::certain(None), first]
                }
                Op::Export { version, .. } => {
                    require(first, Condition::Version(*version), true);
                    Vec::new()
                }
                _ => Vec::new(),
            };
            verdict.failure = verdict.failure.or(outcome.err().map(|failure| (index, failure)));
            verdict.is_certain &= is_certain;
            verdict.found.push(found);
            written.extend(keys.into_iter().zip(left));
        }
        if !verdict.is_certain || verdict.failure.is_none() {
            let known = |left: Known| Known { is_certain: left.is_certain && verdict.is_certain, ..left };
            self.written.extend(written.into_iter().map(|(key, left)| (key, (place, known(left)))));
        }
        Ok(verdict)
    }

    /// Makes all that a commit may have touched uncertain, unless it is a repeat within this run.
    pub fn doubt(&mut self, place: u64, commit: &Commit) {
        if !self.commits.contains(&commit.id) {
            self.written.extend(commit.ops().flat_map(Op::keys).map(|key| (key, (place, Known::default()))));
            commit.groups.iter().for_each(|group| self.note_folders(place, group));
        }
    }

    pub fn note_folders(&mut self, place: u64, group: &Group) {
        self.folders.extend(group.iter().flat_map(Op::folders).map(|folder| (place, folder)));
    }

    /// Whether a folder was certainly as a commit's writer had seen it.
    pub fn is_unchanged(&self, folder: &str, commit: &Commit) -> bool {
        let (from, basis) = (Key::of_path(folder), commit.basis.place);
        self.has_basis_of(commit)
            && self.folders.last().is_none_or(|(place, _)| *place <= basis)
            && self.written.range(&from..&from.past_prefix()).all(|(_, (place, _))| *place <= basis)
    }

    fn has_basis_of(&self, commit: &Commit) -> bool {
        commit.basis.place >= self.start.place && self.records.includes(commit.basis)
    }

    /// What a commit found at a key, given what its writer had seen there, and what the `view` has there.
    pub fn found(&self, view: &View, commit: &Commit, key: &Key, hinted: Known, here: Option<&Rc<Entry>>) -> Known {
        let (basis, era) = (commit.basis, self.start.era);
        // Records before the run came between. Unless the view holds them all, this may even be a repeat of one.
        let (between, is_recent) = (basis.place + 1..=self.start.place, self.has_basis_of(commit));
        let is_held = view.seen.includes(basis)
            && view.seen.includes(self.start)
            && view.seen.has_places(between.clone(), Some(era).filter(|&era| era == basis.era));
        let written = self.written.get(key).filter(|(place, _)| *place > basis.place);
        let since = written.map_or(basis.place + 1, |(place, _)| *place);
        let is_in = |(place, folder): &(u64, Key)| *place >= since && folder <= key && *key < folder.past_prefix();
        match written {
            _ if !is_recent && !is_held => return Known { is_certain: false, ..hinted },
            _ if self.folders.iter().any(is_in) => return Known::default(),
            Some((_, left)) => return *left,
            None if is_recent => return hinted,
            None => {}
        }
        // An entry that none of them has moved on was found.
        let hinted_move = commit.hint(key).and_then(Hint::entry).map(|entry| entry.moved);
        let was_there = |entry: &&Rc<Entry>| {
            let has_stayed = entry.has_stayed_since(basis) || hinted_move == Some(entry.moved);
            Some(entry.version) == hinted.version && has_stayed
                || between.contains(&entry.moved.place) && entry.moved.era == era
                || entry.moved.place > 0 && self.earlier.includes(entry.moved)
        };
        here.filter(was_there)
            .map_or(Known { is_certain: false, ..hinted }, |entry| Known::certain(Some(entry.version)))
    }
}
