//! Applying the commits of another history, whose checkpoint may be gone.
//!
//! An operation ends or moves the very entry that it found in its own history, wherever that is here. Where it is not
//! certain which that was, it ends none. Where both histories wrote one path, both entries are kept.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use super::{
    draft::{Draft, Step, Stop},
    entry::{Entry, Key, Path, Version},
    op::{Commit, Failure, Group, Op},
    run::{Known, Run, Verdict},
    store::{Pages, Status},
    view::{Found, View},
};
use crate::{
    Result,
    format::{Cid, log::Position},
};

impl View {
    /// Whether all that a commit of another history may touch can be read here.
    pub(super) async fn can_salvage(&self, pages: &Pages, commit: &Commit) -> Result<bool> {
        for (key, hint) in commit.hints.iter() {
            let meant = match hint.version() {
                Some(version) => self.locate(pages, &version).await?,
                None => Found::Absent,
            };
            if matches!(meant, Found::Lost) || matches!(self.get(pages, key).await?, Found::Lost) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Applies the next commit of a run, given how its files stand.
    pub(super) async fn salvage(
        &mut self,
        pages: &Pages,
        run: &mut Run,
        position: Position,
        commit: &Commit,
        files: &BTreeMap<Cid, Status>,
    ) -> Result<()> {
        self.seen.add(position);
        // If it was sent again, only the puts that failed here can have been acknowledged there and be missing.
        let is_repeat = self.ledger.holds(commit.id);
        let failures = self.failures_of(commit).filter(|_| !run.commits.contains(&commit.id)).unwrap_or_default();
        let may_count = |(index, group): &(usize, &Group)| {
            let has_put = group.iter().any(|op| matches!(op, Op::Put { .. }));
            !is_repeat || has_put && failures.iter().any(|(failed, _)| failed == index)
        };
        let (groups, mut outcomes) = (Vec::from_iter(commit.groups.iter().enumerate().filter(may_count)), Vec::new());
        self.ledger.time = self.ledger.time.max(commit.time);
        for (_, group) in groups {
            let verdict = run.judge(self, pages, position.place, commit, group).await?;
            outcomes.push(verdict.failure.map_or(Ok(Vec::new()), Err));
            if verdict.is_certain && verdict.failure.is_some() {
                continue;
            }
            let draft = Draft::new(self, pages, None, position);
            let mut salvage = Salvage { draft, run, position, commit, verdict: &verdict, files };
            for (op, &found) in group.iter().zip(&verdict.found) {
                if let Err(Stop::Error(error)) = salvage.apply(op, found).await {
                    return Err(error);
                }
            }
            salvage.draft.finish(true, std::iter::empty()).await;
            run.note_folders(position.place, group);
        }
        if is_repeat {
            run.doubt(position.place, commit);
        } else {
            run.commits.push(commit.id);
            self.add_receipt(self.head, commit, &outcomes);
        }
        Ok(())
    }
}

struct Salvage<'a> {
    draft: Draft<'a>,
    run: &'a Run,
    position: Position,
    commit: &'a Commit,
    verdict: &'a Verdict,
    files: &'a BTreeMap<Cid, Status>,
}

impl Salvage<'_> {
    async fn apply(&mut self, op: &Op, [first, second]: [Known; 2]) -> Step {
        let status = op.new_file().and_then(|file| self.files.get(&file.file).copied()).unwrap_or(Status::Readable);
        match op {
            // What may have been acknowledged is kept. Its file would be gone had it failed.
            Op::Put { entry, reuses, .. } => {
                let is_here = self.draft.view.locate(self.draft.pages, &entry.version).await?.entry().is_some();
                if is_here || status == Status::Deleted && !self.verdict.is_certain {
                    return Ok(());
                }
                self.draft.take_salt(entry, reuses.as_ref()).await?;
                let old = self.ended(first).await?.filter(|_| status != Status::Missing);
                let (path, old) = self.claim(&entry.path, entry, old, status != Status::Missing).await?;
                self.draft.put(Entry { path, ..(**entry).clone() }, old);
            }
            _ if self.verdict.failure.is_some() && !matches!(op, Op::Export { .. }) => {}
            Op::Remove { .. } => self.ended(first).await?.iter().for_each(|entry| self.draft.remove(entry)),
            Op::Move { from, to, .. } => {
                let old = self.ended(second).await?.filter(|_| from.key != to.key);
                match self.current(first.version).await?.filter(|entry| first.is_certain || entry.path.key == from.key)
                {
                    Some(entry) => self.relocate(&entry, to, old).await?,
                    None => old.iter().for_each(|old| self.draft.remove(old)),
                }
            }
            Op::MoveFolder { from, to, members } => {
                for version in self.in_folder(from, members).await? {
                    if let Some(entry) =
                        self.current(Some(version)).await?.filter(|entry| entry.path.key.starts_with(&from.key))
                    {
                        self.relocate(&entry, &entry.path.moved(from, to).ok_or(Failure::TooLong)?, None).await?;
                    }
                }
            }
            Op::RemoveFolder { folder, members } => {
                for version in self.in_folder(folder, members).await? {
                    self.current(Some(version)).await?.iter().for_each(|entry| self.draft.remove(entry));
                }
            }
            Op::Export { key, version, copy, share, .. } => {
                let (entry, copy) = match self.current(Some(*version)).await? {
                    Some(entry) => (Some(entry), copy.clone()),
                    None => (self.draft.get(key).await?.entry().filter(|entry| entry.ended.is_none()), None),
                };
                let is_new = |entry: &Rc<Entry>| {
                    entry.shares.iter().all(|known| share.as_ref().is_none_or(|new| new.link != known.link))
                };
                if let Some(entry) = entry.filter(|entry| is_new(entry) && status != Status::Deleted)
                    // Its keys were given out, whatever has happened to its salt here.
                    && self.draft.export(&entry, copy.clone(), share.clone(), copy.is_some()).await.is_err()
                {
                    self.draft.export(&entry, copy, share.clone(), false).await?;
                }
            }
            Op::Unshare { link, .. } => {
                for entry in self.draft.view.linked(self.draft.pages).await? {
                    if entry.shares.iter().any(|share| Some(&share.link) == link.as_ref()) {
                        self.draft.unshare(&entry, link.as_deref());
                    }
                }
            }
            Op::Purge { members, .. } => {
                for version in members.iter() {
                    let found = self.draft.view.locate(self.draft.pages, version).await?.entry();
                    found.filter(|entry| entry.ended.is_some()).inspect(|entry| self.draft.take_out(entry));
                }
            }
            // Only the files of its own history were paid for.
            Op::SetTerm { until, .. } => drop(self.draft.apply(&Op::SetTerm { until: *until, is_paid: false }).await?),
            Op::SetHistory { .. } => drop(self.draft.apply(op).await?),
        }
        Ok(())
    }

    /// The entries that a folder operation is certain to have found.
    async fn in_folder(&self, folder: &Path, members: &[Version]) -> Result<Vec<Version>> {
        if self.run.is_unchanged(&folder.key, self.commit) {
            return Ok(members.to_vec());
        }
        let (members, view) = (BTreeSet::from_iter(members), &*self.draft.view);
        let was_found = |entry: &&Rc<Entry>| {
            let hinted = Some(entry.version).filter(|version| members.contains(version));
            let found = self.run.found(view, self.commit, &entry.key(), Known::certain(hinted), Some(entry));
            found == Known::certain(Some(entry.version))
        };
        let entries = self.draft.below(Key::ENTRIES, &folder.key).await?.0;
        Ok(entries.iter().filter(|_| !members.is_empty()).filter(was_found).map(|entry| entry.version).collect())
    }

    async fn current(&self, version: Option<Version>) -> Result<Option<Rc<Entry>>> {
        let Some(version) = version else { return Ok(None) };
        self.draft.pages.store.pause().await;
        Ok(self.draft.view.locate(self.draft.pages, &version).await?.entry().filter(|entry| entry.ended.is_none()))
    }

    /// The entry that an operation is certain to have ended.
    async fn ended(&self, found: Known) -> Result<Option<Rc<Entry>>> {
        self.current(found.version.filter(|_| found.is_certain && self.verdict.is_certain)).await
    }

    async fn relocate(&mut self, entry: &Rc<Entry>, to: &Path, old: Option<Rc<Entry>>) -> Result<()> {
        // A later move of the same history may have come back first.
        if entry.moved.era == self.position.era && entry.moved.place > self.position.place {
            old.iter().for_each(|old| self.draft.remove(old));
            return Ok(());
        }
        let (path, old) = self.claim(to, entry, old, true).await?;
        self.draft.rename(entry, path, old).await.map(drop)
    }

    /// Where an entry goes that wants a path, with `old`, which it replaces, moved there. Of two, the later keeps the path.
    async fn claim(
        &mut self,
        wanted: &Path,
        entry: &Entry,
        old: Option<Rc<Entry>>,
        may_win: bool,
    ) -> Result<(Path, Option<Rc<Entry>>)> {
        let is_rival = |other: &Rc<Entry>| {
            other.version != entry.version && old.as_ref().is_none_or(|old| old.version != other.version)
        };
        let mut path = wanted.clone();
        if let Some(rival) = self.at(wanted).await?.filter(is_rival) {
            if may_win && entry.modified > rival.modified {
                let aside = self.aside(&rival, wanted).await?;
                self.draft.rename(&rival, aside, None).await?;
            } else {
                path = self.aside(entry, wanted).await?;
            }
        }
        match old {
            Some(old) if old.path.key != path.key && self.at(&path).await?.is_none() => {
                Ok((path.clone(), Some(self.draft.rename(&old, path, None).await?)))
            }
            old => Ok((path, old)),
        }
    }

    async fn aside(&self, entry: &Entry, wanted: &Path) -> Result<Path> {
        let mut path = wanted.aside(&entry.version);
        while self.at(&path).await?.is_some_and(|other| other.version != entry.version) {
            path = path.aside(&entry.version);
        }
        Ok(path)
    }

    async fn at(&self, path: &Path) -> Result<Option<Rc<Entry>>> {
        Ok(self.draft.view.get(self.draft.pages, &Key::of_path(&path.key)).await?.entry())
    }
}
