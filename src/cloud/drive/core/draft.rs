//! What each operation does to a drive's rows.

use std::{collections::BTreeSet, rc::Rc};

use super::{
    entry::{
        Content, Ended, Entry, Export, FileRef, Key, MAX_METADATA_LEN, MAX_SHARES, Path, Row, SaltUse, Share, Version,
    },
    op::{Commit, Condition, Failure, Hint, Op},
    state::Ledger,
    store::Pages,
    view::{Found, View},
};
use crate::{Error, Result, format::log::Position};

/// Why an operation stopped.
pub enum Stop {
    /// For every reader alike.
    Failed(Failure),
    /// This reader could not ask the Jet.
    Error(Error),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

pub type Step<T = ()> = Result<T, Stop>;

/// One group of operations, on its way into a view.
pub struct Draft<'a> {
    pub view: &'a mut View,
    pub pages: &'a Pages,
    /// Unless it is from another history, where its hints do not hold.
    commit: Option<&'a Commit>,
    position: Position,
    /// What the overlay had at each key that was written.
    undo: Vec<(Key, Option<Row>)>,
    /// The entries that were taken out and put in, in order.
    moves: Vec<(bool, Rc<Entry>)>,
    removed: Vec<(Position, Path)>,
    /// The settings that operations have changed.
    ledger: Option<Ledger>,
}

impl<'a> Draft<'a> {
    pub fn new(view: &'a mut View, pages: &'a Pages, commit: Option<&'a Commit>, position: Position) -> Self {
        Self { view, pages, commit, position, undo: Vec::new(), moves: Vec::new(), removed: Vec::new(), ledger: None }
    }

    /// Keeps what was done, or undoes it. Either way, the files that nothing needs any more become due.
    pub async fn finish(mut self, is_kept: bool, new_files: impl Iterator<Item = FileRef>) {
        let (mut candidates, mut needed, mut garbage) = (Vec::from_iter(new_files), BTreeSet::new(), 0i64);
        if is_kept {
            // An entry that was put in counts unless it was taken out again later.
            let mut taken_out = BTreeSet::new();
            let (mut put_in, mut wasted) = (0, 0);
            for (is_in, entry) in self.moves.drain(..).rev() {
                garbage += if is_in { -1 } else { 1 } * entry.packed_size().min(1 << 32).cast_signed();
                *if is_in { &mut put_in } else { &mut wasted } += entry.row_size();
                if !is_in {
                    candidates.extend(entry.files());
                    taken_out.insert(entry.version);
                } else if !taken_out.contains(&entry.version) {
                    needed.extend(entry.files().map(|file| file.file));
                }
                self.pages.store.pause().await;
            }
            self.view.ledger.garbage = self.view.ledger.garbage.saturating_add_signed(garbage);
            (self.view.written, self.view.wasted) = (self.view.written + put_in, self.view.wasted + wasted);
            self.view.removed.append(&mut self.removed);
        } else {
            for (key, old) in self.undo.into_iter().rev() {
                drop(match old {
                    Some(old) => self.view.overlay.insert(key, old),
                    None => self.view.overlay.remove(&key),
                });
            }
            if let Some(before) = self.ledger {
                self.view.ledger = before;
            }
        }
        candidates.retain(|_| !self.view.is_diverged);
        self.view.due.extend(candidates.into_iter().filter(|file| needed.insert(file.file)));
    }

    /// Gives the entry that it leaves.
    pub async fn apply(&mut self, op: &Op) -> Step<Option<Rc<Entry>>> {
        match op {
            Op::Put { entry, condition, reuses } => {
                let old = self.expect(&entry.path, *condition).await?.entry();
                if !self.take_salt(entry, reuses.as_ref()).await? {
                    return Err(Failure::Exposed.into());
                }
                return Ok(Some(self.put((**entry).clone(), old)));
            }
            Op::Remove { path, condition } => match self.expect(path, *condition).await? {
                // Another reader may see that there is nothing to remove.
                Found::Lost if self.view.is_diverged => return Err(Failure::Lost.into()),
                Found::Lost => {
                    self.write(Row::Gone(Key::of_path(&path.key)));
                    self.removed.push((self.position, path.clone()));
                }
                found => self.remove(&found.entry().ok_or(Failure::Absent)?),
            },
            Op::Move { from, to, source, target } => {
                let entry = present(self.expect(from, *source).await?)?;
                let old = match self.expect(to, if from.key == to.key { Condition::Any } else { *target }).await {
                    Err(Stop::Failed(Failure::Taken)) => Err(Failure::TargetTaken.into()),
                    found => found,
                };
                let old = old?.entry().filter(|_| from.key != to.key);
                let links = old.as_ref().map_or(0, |old| self.live_links(old));
                if links > 0 && links + self.live_links(&entry) > MAX_SHARES {
                    return Err(Failure::TooManyLinks.into());
                }
                return Ok(Some(self.rename(&entry, to.clone(), old).await?));
            }
            Op::MoveFolder { from, to, members } => self.move_folder(from, to, members).await?,
            Op::RemoveFolder { folder, members } => {
                let (entries, is_whole) = self.below(Key::ENTRIES, &folder.key).await?;
                self.check_folder(&entries, is_whole, members)?;
                for entry in entries {
                    self.remove(&entry);
                    self.pages.store.pause().await;
                }
            }
            Op::Export { key, version, copy, share, exposes } => {
                let entry = present(self.get(key).await?)?;
                Condition::Version(*version).check(Some(entry.version))?;
                if copy.is_none() && share.as_ref().is_some_and(|share| entry.files().all(|file| file != share.content))
                {
                    return Err(Failure::Changed.into());
                }
                return Ok(Some(self.export(&entry, copy.clone(), share.clone(), *exposes).await?));
            }
            Op::Unshare { path, link } => {
                let entry = present(self.expect(path, Condition::Any).await?)?;
                if link.as_ref().is_some_and(|link| entry.shares.iter().all(|share| share.link != *link)) {
                    return Err(Failure::Absent.into());
                }
                self.unshare(&entry, link.as_deref());
            }
            Op::Purge { path, .. } => {
                let past = self.past_of(path).await?;
                past.first().ok_or(Failure::Absent)?;
                past.iter().for_each(|entry| self.take_out(entry));
                // So that watchers hear of the path.
                match self.get(&Key::of_path(&path.key)).await? {
                    Found::Row(Row::Entry(entry)) => self.unshare(&entry, None),
                    Found::Absent => self.removed.push((self.position, path.clone())),
                    _ => {}
                }
            }
            Op::SetHistory { days } => self.settings().history = (*days, self.position),
            Op::SetTerm { until, is_paid } => {
                let ledger = self.settings();
                ledger.term = ledger.term.max(*until);
                ledger.paid_until = ledger.paid_until.max(if *is_paid { *until } else { 0 });
            }
        }
        Ok(None)
    }

    /// The overlay has whatever was written since the checkpoint, so a hint from that same checkpoint is still true.
    pub async fn get(&mut self, key: &Key) -> Result<Found> {
        let hint = self.commit.filter(|_| !self.view.overlay.contains_key(key)).and_then(|commit| commit.hint(key));
        let holds =
            self.commit.is_some_and(|commit| commit.base == self.view.base && self.view.seen.includes(commit.basis));
        match hint.filter(|_| holds) {
            Some(Hint::Absent) => Ok(Found::Absent),
            Some(Hint::Lost) => Ok(Found::Lost),
            Some(Hint::Row(row)) if row.key() == *key => Ok(Found::of(row)),
            Some(Hint::Stub(entry, length)) if entry.key() == *key && self.view.ledger.history.0 == 0 => {
                // It is about to end, and only its size still counts.
                let metadata = " ".repeat(MAX_METADATA_LEN.min(usize::from(*length)));
                Ok(Found::Row(Row::Entry(Rc::new(Entry { metadata, ..(**entry).clone() }))))
            }
            _ => {
                let found = match self.view.get(self.pages, key).await? {
                    Found::Lost => hint.and_then(|hint| self.stand_in(key, hint)).unwrap_or(Found::Lost),
                    found => found,
                };
                self.view.is_diverged |= self.commit.is_some() && matches!(found, Found::Lost);
                Ok(found)
            }
        }
    }

    /// The entries of a table whose paths start with a prefix, and whether those are all.
    pub async fn below(&self, table: u8, prefix: &str) -> Result<(Vec<Rc<Entry>>, bool)> {
        let from = Key::in_table(table, prefix);
        let found = self.view.range(self.pages, &from, &from.past_prefix()).await?;
        Ok((found.entries().cloned().collect(), found.lost.is_empty()))
    }

    pub async fn past_of(&self, path: &Path) -> Result<Vec<Rc<Entry>>> {
        let from = Key::in_table(Key::PAST, &path.key);
        Ok(self.view.range(self.pages, &from, &from.past_path()).await?.entries().cloned().collect())
    }

    /// Keeps a put that seems to have failed, in the place of no other entry.
    pub async fn keep(&mut self, entry: &Entry) -> Result<()> {
        let is_free = matches!(self.get(&entry.key()).await?, Found::Absent);
        let mut path = if is_free { entry.path.clone() } else { entry.path.aside(&entry.version) };
        while self.get(&Key::of_path(&path.key)).await?.entry().is_some() {
            path = path.aside(&entry.version);
        }
        self.put(Entry { path, ..entry.clone() }, None);
        Ok(())
    }

    /// Notes that an entry has the salt of an earlier version, and says whether it may.
    pub async fn take_salt(&mut self, entry: &Entry, earlier: Option<&Version>) -> Result<bool> {
        let (Some(earlier), Content::File(_, Some(salt))) = (earlier, &entry.content) else { return Ok(true) };
        let used = self.get(&Key::of_salt(salt)).await?.salt_use();
        let may = used.may_follow(earlier);
        self.write(Row::Salt(
            *salt,
            if may { SaltUse { last: Some(entry.version), ..used } } else { SaltUse::UNKNOWN },
        ));
        Ok(may)
    }

    /// The new entry takes over the old one's spelling and links.
    pub fn put(&mut self, mut entry: Entry, old: Option<Rc<Entry>>) -> Rc<Entry> {
        (entry.written, entry.moved) = (self.position, self.position);
        if let Some(old) = old {
            entry.provenance.has_past |= self.retire(&old, false) || old.provenance.has_past;
            (entry.path, entry.shares) = (old.path.clone(), old.shares.clone());
        }
        self.put_in(entry)
    }

    pub fn remove(&mut self, entry: &Rc<Entry>) {
        self.retire(entry, true);
        self.removed.push((self.position, entry.path.clone()));
    }

    /// Its history goes with it, and it takes over the links of the entry that it replaces.
    pub async fn rename(&mut self, entry: &Rc<Entry>, to: Path, old: Option<Rc<Entry>>) -> Result<Rc<Entry>> {
        let mut moved = Entry { path: to, moved: self.position, ..(**entry).clone() };
        if entry.provenance.has_past {
            for past in self.past_of(&entry.path).await? {
                self.take_out(&past);
                self.put_in(Entry { path: moved.path.clone(), moved: self.position, ..(*past).clone() });
            }
        }
        self.take_out(entry);
        self.removed.push((self.position, entry.path.clone()));
        if let Some(old) = old {
            moved.provenance.has_past |= self.retire(&old, false) || old.provenance.has_past;
            moved.shares.splice(..0, old.shares.iter().cloned());
        }
        Ok(self.put_in(moved))
    }

    pub async fn export(
        &mut self,
        entry: &Rc<Entry>,
        copy: Option<Box<Export>>,
        share: Option<Box<Share>>,
        exposes: bool,
    ) -> Step<Rc<Entry>> {
        if let (true, Content::File(_, Some(salt))) = (exposes, &entry.content) {
            let used = self.get(&Key::of_salt(salt)).await?.salt_use();
            self.write(Row::Salt(*salt, SaltUse { is_granted: true, ..used }));
            if !used.ends_with(&entry.version) {
                return Err(Failure::Exposed.into());
            }
        }
        let mut changed = (**entry).clone();
        if let Some(copy) = copy.filter(|copy| entry.export(copy.is_for_links).is_none()) {
            // Links keep their own content.
            changed.exports.retain(|export| !(export.is_for_links && copy.is_for_links));
            changed.exports.push(*copy);
        }
        if let Some(share) = share {
            if self.live_links(entry) >= MAX_SHARES {
                return Err(Failure::TooManyLinks.into());
            }
            changed.shares.push(Share { written: self.position, ..*share });
        }
        self.take_out(entry);
        Ok(self.put_in(changed))
    }

    pub fn unshare(&mut self, entry: &Rc<Entry>, link: Option<&str>) {
        let mut changed = (**entry).clone();
        changed.shares.retain(|share| Some(&*share.link) != link && share.is_live(self.view.ledger.time));
        if self.commit.is_none() {
            // The Jet may have lost the revocation with this commit, so the last link takes its copy along.
            let is_linked = |file| changed.shares.iter().any(|share| share.content == file);
            changed.exports.retain(|export| !export.is_for_links || is_linked(export.file));
        }
        self.take_out(entry);
        self.put_in(changed);
    }

    pub fn take_out(&mut self, entry: &Rc<Entry>) {
        entry.rows().for_each(|row| self.write(Row::Gone(row.key())));
        self.moves.push((false, entry.clone()));
    }

    /// What a hint from the checkpoint before says of a key on a lost page, if nothing can have changed there since.
    fn stand_in(&self, key: &Key, hint: &Hint) -> Option<Found> {
        let basis = self.commit?.basis;
        let is_at_hand = |entry: &Rc<Entry>| {
            !matches!(entry.content, Content::Packed(..)) || self.view.state.home_of(entry).is_some()
        };
        let found = match hint {
            Hint::Absent => Found::Absent,
            Hint::Row(row) if row.key() == *key && row.entry().is_none_or(is_at_hand) => Found::of(row),
            _ => return None,
        };
        (basis.place >= self.view.overlay_since && self.view.seen.includes(basis)).then_some(found)
    }

    fn live_links(&self, entry: &Entry) -> usize {
        entry.shares.iter().filter(|share| share.is_live(self.view.ledger.time)).count()
    }

    /// A reader that cannot see all of a folder, where its writer could, does what it can.
    fn check_folder(&mut self, entries: &[Rc<Entry>], is_whole: bool, members: &[Version]) -> Result<(), Failure> {
        self.view.is_diverged |= !is_whole;
        match (is_whole, entries, members) {
            (false, _, []) => Err(Failure::Lost),
            (true, [], _) => Err(Failure::Absent),
            _ => Ok(()),
        }
    }

    async fn move_folder(&mut self, from: &Path, to: &Path, members: &[Version]) -> Step {
        let ((mut moving, is_whole), (staying, is_known)) =
            (self.below(Key::ENTRIES, &from.key).await?, self.below(Key::ENTRIES, &to.key).await?);
        self.check_folder(&moving, is_whole && is_known, members)?;
        let taken: BTreeSet<&str> =
            staying.iter().map(|entry| &*entry.path.key).filter(|key| !key.starts_with(&from.key)).collect();
        if self.view.ledger.oldest_past.is_some() {
            moving.extend(self.below(Key::PAST, &from.key).await?.0);
        }
        // All go out first, since the new folder may be above the old one.
        for entry in &moving {
            self.take_out(entry);
            self.removed.extend(entry.ended.is_none().then(|| (self.position, entry.path.clone())));
            self.pages.store.pause().await;
        }
        for entry in moving {
            let path = match entry.path.moved(from, to) {
                Some(path) if entry.ended.is_none() && taken.contains(&*path.key) => Err(Failure::TargetTaken),
                None if entry.ended.is_some() => Ok(entry.path.clone()),
                path => path.ok_or(Failure::TooLong),
            };
            self.put_in(Entry { path: path?, moved: self.position, ..(*entry).clone() });
            self.pages.store.pause().await;
        }
        Ok(())
    }

    /// A path on a lost page can be written, but no condition can be told to hold there.
    async fn expect(&mut self, path: &Path, condition: Condition) -> Step<Found> {
        let found = self.get(&Key::of_path(&path.key)).await?;
        if matches!(found, Found::Lost) && condition != Condition::Any {
            return Err(Failure::Lost.into());
        }
        condition.check(version_of(&found))?;
        Ok(found)
    }

    /// Takes an entry out, and says whether it is kept as history. Its grants end either way.
    fn retire(&mut self, entry: &Rc<Entry>, is_removal: bool) -> bool {
        self.take_out(entry);
        let Ledger { time, history: (days, _), .. } = self.view.ledger;
        // A link of the first format is on the entry's own file, which has to go when the link does.
        let content = match entry.file().filter(|file| entry.shares.iter().any(|share| share.content == *file)) {
            None => Some(entry.content.clone()),
            Some(_) => {
                entry.exports.iter().find(|export| !export.is_for_links).map(|export| Content::File(export.file, None))
            }
        };
        let Some(content) = content.filter(|_| days > 0) else { return false };
        self.view.ledger.oldest_past.get_or_insert(time);
        let ended = Some(Ended { at: time, is_removal });
        self.put_in(Entry { content, ended, exports: Vec::new(), shares: Vec::new(), ..(**entry).clone() });
        true
    }

    fn put_in(&mut self, mut entry: Entry) -> Rc<Entry> {
        entry.touched = self.position;
        entry.shares.retain(|share| share.is_live(self.view.ledger.time));
        let entry = Rc::new(entry);
        entry.rows().for_each(|row| self.write(row));
        self.moves.push((true, entry.clone()));
        entry
    }

    fn write(&mut self, row: Row) {
        let key = row.key();
        let old = self.view.overlay.insert(key.clone(), row);
        self.undo.push((key, old));
    }

    fn settings(&mut self) -> &mut Ledger {
        self.ledger.get_or_insert_with(|| self.view.ledger.clone());
        &mut self.view.ledger
    }
}

fn version_of(found: &Found) -> Option<Version> {
    found.entry().map(|entry| entry.version)
}

fn present(found: Found) -> Result<Rc<Entry>, Failure> {
    found.entry().ok_or(if matches!(found, Found::Lost) { Failure::Lost } else { Failure::Absent })
}
