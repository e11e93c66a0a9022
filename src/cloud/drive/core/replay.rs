//! Making commits, and taking them into a view. Every reader comes to the same outcomes, from the log alone.

use std::{collections::BTreeSet, rc::Rc};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    draft::{Draft, Stop},
    entry::{Entry, FileRef, Key, Row},
    op::{Commit, CommitId, Failure, Group, Hint, Op, Outcome},
    page::Page,
    state::Receipt,
    store::Pages,
    view::{Found, READ_AHEAD, View},
};
use crate::{
    Result,
    format::{
        UnixMillis,
        codec::List,
        log::{Position, Seen},
    },
    host::flow::in_order,
};

/// What came of a commit.
#[derive(Clone)]
pub enum Replayed {
    /// Each group's outcome, and the files for its writer to release.
    Applied(Rc<[Outcome]>, Vec<FileRef>),
    /// It is in the log already.
    Repeated,
    /// It may be in the log already, but that is too long ago to tell. It has no effect.
    TooOld,
}

impl View {
    /// A commit on this basis.
    pub async fn commit(&self, pages: &Pages, id: CommitId, time: UnixMillis, groups: Vec<Group>) -> Result<Commit> {
        let mut filled = Vec::new();
        for mut ops in groups.into_iter().map(List::into_vec) {
            for op in &mut ops {
                self.fill_in_members(pages, op).await?;
            }
            filled.push(List::new(ops, "changes")?);
        }
        let groups: Vec<Group> = filled;
        let keys: BTreeSet<Key> = groups.iter().flat_map(|group| group.iter()).flat_map(Op::keys).collect();
        let only_ends =
            groups.iter().flat_map(|group| group.iter()).all(|op| matches!(op, Op::Put { .. } | Op::Remove { .. }));
        let has_no_pages = matches!(self.state.top, Page::Leaf(_)) && self.state.holes.is_empty();
        let hint = async |key: Key| {
            let hint = match self.get(pages, &key).await? {
                Found::Row(Row::Entry(entry))
                    if has_no_pages && entry.has_stayed_since(self.head) || self.overlay.contains_key(&key) =>
                {
                    Hint::Version(entry.version)
                }
                Found::Row(Row::Entry(entry)) if only_ends && self.ledger.history.0 == 0 => Hint::Stub(
                    Rc::new(Entry { metadata: String::new(), ..(*entry).clone() }),
                    entry.metadata.len() as u16,
                ),
                Found::Row(row) => Hint::Row(row),
                Found::Absent => Hint::Absent,
                Found::Lost => Hint::Lost,
            };
            Ok::<_, crate::Error>((key, hint))
        };
        let hints = List::new(in_order(stream::iter(keys).map(hint), READ_AHEAD).try_collect().await?, "paths")?;
        Ok(Commit { id, time, basis: self.head, base: self.base, hints, groups: List::new(groups, "calls")? })
    }

    /// Reads together the pages that replaying some commits needs, since their hints are from an earlier checkpoint.
    pub(super) async fn read_for(&self, pages: &Pages, commits: impl Iterator<Item = &Commit>) -> Result<()> {
        let hints = commits.filter(|commit| commit.base != self.base).flat_map(|commit| commit.hints.iter());
        let read = async |(key, _): &(Key, Hint)| self.get(pages, key).await.map(drop);
        in_order(stream::iter(hints).map(read), READ_AHEAD).try_collect().await
    }

    /// Takes in the next record, which is a checkpoint's.
    pub fn pass(&mut self, position: Position) {
        self.head = position;
        self.seen.add(position);
    }

    /// Takes in the next record, which is a commit. After an error the view is of no use.
    pub async fn replay(
        &mut self,
        pages: &Pages,
        position: Position,
        is_removal: bool,
        commit: &Commit,
    ) -> Result<Replayed> {
        self.pass(position);
        match self.ledger.receipt(commit.id.writer) {
            Some(receipt) if receipt.number >= commit.id.number => return Ok(Replayed::Repeated),
            None if commit.basis.place < self.ledger.forgotten => return Ok(Replayed::TooOld),
            _ => {}
        }
        self.ledger.time = self.ledger.time.max(commit.time);
        let (mut outcomes, mut unused, were_due) = (Vec::new(), Vec::new(), self.due.len());
        for group in commit.groups.iter() {
            let (mut draft, mut outcome) = (Draft::new(self, pages, Some(commit), position), Ok(Vec::new()));
            for (index, op) in group.iter().enumerate() {
                let Ok(entries) = &mut outcome else { break };
                match if is_removal && !op.is_removal() {
                    Err(Failure::NoRemoval.into())
                } else {
                    draft.apply(op).await
                } {
                    Ok(entry) => entries.push(entry),
                    Err(Stop::Failed(failure)) => outcome = Err((index, failure)),
                    Err(Stop::Error(error)) => return Err(error),
                }
            }
            let new_files = group.iter().filter_map(Op::new_file);
            draft.finish(outcome.is_ok(), new_files.clone().filter(|_| outcome.is_ok())).await;
            unused.extend(new_files.filter(|_| outcome.is_err() && !self.is_diverged));
            if outcome.is_err() && self.is_diverged && !is_removal {
                let mut draft = Draft::new(self, pages, None, position);
                for op in group.iter() {
                    if let Op::Put { entry, .. } = op {
                        draft.keep(entry).await?;
                    }
                }
                draft.finish(true, std::iter::empty()).await;
            }
            outcomes.push(outcome);
        }
        self.add_receipt(position, commit, &outcomes);
        let overdue = self.ledger.add_unused(&unused);
        self.due.extend(overdue);
        // What succeeds only here must not be acknowledged.
        for (outcome, group) in outcomes.iter_mut().zip(commit.groups.iter()) {
            if self.is_diverged && outcome.is_ok() && group.iter().any(Op::can_fail) {
                *outcome = Err((0, Failure::Lost));
            }
        }
        Ok(Replayed::Applied(outcomes.into(), [&self.due[were_due..], &unused].concat()))
    }

    /// What would come of a commit, were it the next.
    pub async fn guess(&self, pages: &Pages, commit: &Commit) -> Result<Rc<[Outcome]>> {
        match self.clone().replay(pages, self.next(), false, commit).await? {
            Replayed::Applied(outcomes, _) => Ok(outcomes),
            _ => Ok([].into()),
        }
    }

    /// The outcomes of a commit on this basis of which only the `failures` are known, since a checkpoint has covered it.
    /// Nothing, if an entry that it left cannot be told.
    pub async fn recalled(
        &self,
        pages: &Pages,
        commit: &Commit,
        failures: &[(usize, (usize, Failure))],
    ) -> Result<Option<Vec<Outcome>>> {
        let guessed = self.guess(pages, commit).await?;
        let recall = |(index, group): (usize, &Group)| match (
            failures.iter().find(|(failed, _)| *failed == index),
            guessed.get(index)?,
        ) {
            (Some((_, failure)), _) => Some(Err(*failure)).filter(|_| failure.0 < group.len()),
            (None, Ok(entries)) => Some(Ok(entries.clone())),
            (None, Err(_)) => {
                let left = |op: &Op| match op {
                    Op::Put { entry, .. } => Some(Some(Rc::new(Entry { written: self.next(), ..(**entry).clone() }))),
                    Op::Move { .. } | Op::Export { .. } => None,
                    _ => Some(None),
                };
                group.iter().map(left).collect::<Option<_>>().map(Ok)
            }
        };
        Ok(commit.groups.iter().enumerate().map(recall).collect())
    }

    /// Which groups of a writer's commit failed, if the drive has taken it and that writer none since.
    pub fn failures_of(&self, commit: &Commit) -> Option<&[(usize, (usize, Failure))]> {
        let receipt = self.ledger.receipt(commit.id.writer).filter(|receipt| receipt.number == commit.id.number)?;
        Some(&receipt.failures)
    }

    async fn fill_in_members(&self, pages: &Pages, op: &mut Op) -> Result<()> {
        let (from, to, members) = match op {
            Op::MoveFolder { from: folder, members, .. } | Op::RemoveFolder { folder, members } => {
                (Key::of_path(&folder.key), Key::past_prefix as fn(&Key) -> Key, members)
            }
            Op::Purge { path, members } => (Key::in_table(Key::PAST, &path.key), Key::past_path as _, members),
            _ => return Ok(()),
        };
        let found = self.range(pages, &from, &to(&from)).await?;
        let versions = found.entries().filter(|_| found.lost.is_empty()).map(|entry| entry.version).collect();
        *members = List::new(versions, "entries").unwrap_or_default();
        Ok(())
    }

    /// Stands for the position that the next record will get.
    fn next(&self) -> Position {
        Position { place: self.head.place + 1, era: [u8::MAX; 8] }
    }

    pub(super) fn add_receipt(&mut self, position: Position, commit: &Commit, outcomes: &[Outcome]) {
        let failures =
            outcomes.iter().enumerate().filter_map(|(group, outcome)| Some((group, *outcome.as_ref().err()?)));
        let (writer, number, time) = (commit.id.writer, commit.id.number, self.ledger.time);
        let numbers = Seen::between(number.saturating_sub(1), Position { place: number, era: [0; 8] });
        self.ledger.add_receipt(Receipt {
            writer,
            number,
            numbers,
            place: position.place,
            time,
            failures: failures.collect(),
        });
    }
}
