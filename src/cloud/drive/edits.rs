//! What each call does to a drive's entries. There is no I/O here.

use std::collections::BTreeMap;

use super::page::{Entry, FileRef, MAX_SHARES, Path, Share, Version};
use crate::{
    Error, Result,
    error::{Quoted, ensure, error},
    format::{UnixMillis, codec::List},
};

/// What must be at a path for a call to go ahead.
#[derive(Clone, Copy, Default)]
pub enum Condition {
    /// Anything, or nothing.
    #[default]
    Any,
    /// Nothing.
    Absent,
    /// An entry of this version.
    Version(Version),
}

impl Condition {
    pub(super) fn check(self, found: Option<&Entry>) -> Result<()> {
        match (self, found) {
            (Self::Absent, Some(_)) => Err(error!(Conflict, "there is an entry at this path already")),
            (Self::Version(version), found) if found.is_none_or(|entry| entry.version != version) => {
                Err(error!(Conflict, "the entry has changed since that version: read it again"))
            }
            _ => Ok(()),
        }
    }
}

pub fn absent() -> Error {
    error!(NotFound, "the drive has no entry at this path")
}

/// One call.
pub enum Change {
    Put(Entry, Condition),
    Remove(Path, Condition),
    /// With the conditions for both ends.
    Move(Path, Path, Condition, Condition),
    /// For as long as the entry is of this version.
    Share(Path, Version, Share),
    /// It also drops the entry's expired links.
    Unshare(Path, Option<String>),
    /// Everything is paid for until a time, but for what changed after a sequence number.
    Paid(UnixMillis, u64),
    /// Nothing but what every commit does, which is to merge forks.
    Merge,
}

/// The entries that some changes touch, as they stand after those that were applied.
pub struct Draft {
    /// Each key's entry before, and now.
    pub entries: BTreeMap<String, (Option<Entry>, Option<Entry>)>,
    pub sequence: u64,
    pub now: UnixMillis,
}

impl Draft {
    /// Changes nothing if it fails. Gives the entry that it leaves.
    pub fn apply(&mut self, change: &Change) -> Result<Option<Entry>> {
        match change {
            Change::Put(new, condition) => {
                let old = self.get(&new.path);
                condition.check(old.as_ref())?;
                let (path, shares) = old.map_or((new.path.clone(), List::default()), |old| (old.path, old.shares));
                self.set(Entry { path, shares, ..new.clone() }, &|_| true)
            }
            Change::Remove(path, condition) => {
                self.expect(path, *condition)?;
                self.clear(path);
                Ok(None)
            }
            Change::Move(from, to, source, target) => {
                let entry = self.expect(from, *source)?;
                if from.key != to.key {
                    target
                        .check(self.get(to).as_ref())
                        .map_err(|error| error.at(format_args!("moving it to {}", Quoted(to.text()))))?;
                }
                self.clear(from);
                self.set(Entry { path: to.clone(), ..entry }, &|_| true)
            }
            Change::Share(path, version, share) => {
                let entry = self.expect(path, Condition::Version(*version))?;
                let mut shares: Vec<Share> =
                    entry.shares.iter().filter(|share| share.is_live(self.now)).cloned().collect();
                ensure!(shares.len() < MAX_SHARES, Quota, "an entry has at most {MAX_SHARES} links: unshare one first");
                shares.push(share.clone());
                self.set(Entry { shares: List::new(shares, "links")?, ..entry }, &|_| true)
            }
            Change::Unshare(path, link) => {
                let entry = self.expect(path, Condition::Any)?;
                if link.as_ref().is_some_and(|link| entry.shares.iter().all(|share| share.link != *link)) {
                    return Err(absent());
                }
                self.set(entry, &|share| Some(&share.link) != link.as_ref())
            }
            Change::Paid(..) | Change::Merge => Ok(None),
        }
    }

    /// The files that its entries needed before, and that they need now.
    pub fn files(&self) -> [Vec<FileRef>; 2] {
        let (mut before, mut after) = (Vec::new(), Vec::new());
        for (old, new) in self.entries.values() {
            before.extend(old.iter().flat_map(Entry::files));
            after.extend(new.iter().flat_map(Entry::files));
        }
        [before, after]
    }

    fn get(&self, path: &Path) -> Option<Entry> {
        self.entries.get(&path.key)?.1.clone()
    }

    fn expect(&self, path: &Path, condition: Condition) -> Result<Entry> {
        let found = self.get(path);
        condition.check(found.as_ref())?;
        found.ok_or_else(absent)
    }

    fn clear(&mut self, path: &Path) {
        self.entries.entry(path.key.clone()).or_default().1 = None;
    }

    fn set(&mut self, entry: Entry, keeps: &dyn Fn(&Share) -> bool) -> Result<Option<Entry>> {
        let shares = entry.shares.iter().filter(|share| share.is_live(self.now) && keeps(share)).cloned().collect();
        let entry = Entry { changed: self.sequence, shares: List::new(shares, "links")?, ..entry };
        self.entries.entry(entry.path.key.clone()).or_default().1 = Some(entry.clone());
        Ok(Some(entry))
    }
}
