//! From a Jet's records to a view: replaying its line, and merging what lies off it.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use super::{
    checkpoint::{Checkpoint, Thoroughness},
    entry::{FileRef, Key},
    merge::{Patience, statuses},
    op::{Commit, Hint, Op},
    replay::Replayed,
    run::Run,
    state::State,
    store::{Pages, Status},
    view::View,
};
use crate::{
    Result,
    error::ensure,
    format::{
        Cid, Hash, UnixMillis,
        log::{Placed, Position},
    },
};

/// What a record seals.
pub enum Opened {
    /// A commit's.
    Commit(Commit),
    /// A checkpoint's.
    State(State),
    /// In a shared drive: nothing that counts.
    Void,
    /// In a shared drive: nothing that is known to count. A view that has passed it has not seen it.
    Doubtful,
}

/// A record that is verified and opened.
pub struct Record {
    /// As the Jet has it.
    pub placed: Placed,
    /// What it seals.
    pub opened: Opened,
    /// What its writer signed.
    pub digest: Hash,
}

impl Record {
    /// Nothing for a checkpoint.
    pub fn commit(&self) -> Option<&Commit> {
        if let Opened::Commit(commit) = &self.opened { Some(commit) } else { None }
    }

    /// The same, with no effect.
    pub fn passed_over(&self, opened: Opened) -> Rc<Self> {
        Rc::new(Self { placed: self.placed.clone(), opened, digest: self.digest })
    }

    /// Where a line that has this checkpoint starts. With one that does not count, that is from nothing.
    fn start(&self) -> View {
        let (base, head) = (self.placed.position, self.placed.signed.basis());
        self.view().unwrap_or_else(|| View { base, head, ..View::default() })
    }

    fn view(&self) -> Option<View> {
        let Opened::State(state) = &self.opened else { return None };
        Some(View::new(self.placed.position, self.placed.signed.cover()?, state.clone()))
    }
}

/// A view with strays merged in.
#[derive(Clone)]
pub struct Merged {
    /// The result. Nothing in it may be freed before a checkpoint of it is in the log.
    pub view: Rc<View>,
    /// Whether it has more than the view that it was made from.
    pub is_news: bool,
    /// Whether some strays have to wait for what they need.
    pub is_waiting: bool,
    freed: Vec<FileRef>,
}

impl Merged {
    /// A drive of the first format with one pointer, which is read as it is. It takes [`View::merged`] to move it.
    pub fn of_pointer(view: View) -> Self {
        Self { view: Rc::new(view), is_news: true, is_waiting: false, freed: Vec::new() }
    }

    /// The checkpoint that makes it the drive's line.
    pub async fn checkpoint(&self, pages: &Pages, now: UnixMillis) -> Result<Checkpoint> {
        let mut checkpoint = self.view.checkpoint(pages, Thoroughness::Changes, now).await?;
        checkpoint.cover.is_merge = true;
        checkpoint.free(&self.freed);
        Ok(checkpoint)
    }
}

impl View {
    /// The view at the end of some records: either those after this view's head, or a whole line. `on_commit` hears of
    /// each commit that is replayed.
    pub async fn advanced(
        &self,
        pages: &Pages,
        records: &[Rc<Record>],
        on_commit: &dyn Fn(&Commit, &Replayed),
    ) -> Result<Self> {
        let newest = records.iter().rfind(|record| record.placed.signed.cover().is_some());
        let follows = |view: &Self| records.iter().position(|record| record.placed.parent() == view.head);
        let is_own = newest
            .map_or(follows(self).is_some(), |newest| newest.placed.position == self.base && follows(self).is_some());
        // The page that was missed may be back.
        let mut view = if is_own && !self.is_diverged {
            self.clone()
        } else {
            newest.map(|newest| newest.start()).unwrap_or_default()
        };
        let start = follows(&view);
        ensure!(start.is_some() || records.is_empty(), Corrupt, "the Jet sent a drive's log without its checkpoint");
        let rest = &records[start.unwrap_or(0)..];
        view.read_for(pages, rest.iter().filter_map(|record| record.commit())).await?;
        for Record { placed, opened, .. } in rest.iter().map(|record| &**record) {
            match opened {
                Opened::Commit(commit) => {
                    on_commit(commit, &view.replay(pages, placed.position, !placed.signed.adds(), commit).await?)
                }
                Opened::State(_) | Opened::Void => view.pass(placed.position),
                Opened::Doubtful => view.head = placed.position,
            }
            pages.store.pause().await;
        }
        Ok(view)
    }

    /// Merges states of the first format, and strays in order of position.
    pub async fn merged(
        self: &Rc<Self>,
        pages: &Pages,
        legacy: &[Self],
        strays: &[Rc<Record>],
        patience: Patience,
    ) -> Result<Merged> {
        let is_patient = patience != Patience::None;
        let (mut view, mut freed, mut is_news, mut is_waiting) = ((**self).clone(), Vec::new(), false, false);
        for other in legacy {
            let is_known = other.state.origins.iter().all(|origin| view.state.origins.contains(origin));
            // Its files are as much at hand as they will be if the drive has nothing else.
            let is_first = view.head.place == 0 && view.state.origins.is_empty() && legacy.len() == 1;
            match if is_known {
                Some((view.clone(), Vec::new()))
            } else {
                view.merge(pages, other, if is_first { Patience::None } else { patience }).await?
            } {
                Some((merged, unneeded)) => {
                    (view, is_news, freed) = (merged, is_news || !is_known, [freed, unneeded].concat())
                }
                None => is_waiting = true,
            }
        }
        if let Some(other) = legacy.first().filter(|_| !is_waiting) {
            (view.pointers, is_news) = (other.pointers, true);
        }

        for record in strays.iter().rev() {
            let Placed { position, is_offered, .. } = record.placed;
            let Some(other) = record.view().filter(|_| !view.seen.includes(position)) else { continue };
            // What follows it is taken as soon as it is seen, so the records that it does not cover must not be missing.
            let parent_of = |position: &Position| {
                let found = strays.binary_search_by_key(position, |record| record.placed.position).ok()?;
                Some(strays[found].placed.parent())
            };
            let is_held = |earlier: Position| other.seen.includes(earlier) || view.seen.includes(earlier);
            if is_patient && !is_offered && !std::iter::successors(Some(position), parent_of).any(is_held) {
                continue;
            }
            let patience = if is_offered { Patience::None } else { patience };
            if let Some((merged, unneeded)) = view.merge(pages, &other, patience).await? {
                (view, is_news) = (merged, true);
                view.seen.add(position);
                freed.extend(unneeded);
            }
        }

        let (mut runs, mut stalled, were_due) = (BTreeMap::<Position, Run>::new(), Vec::new(), view.due.len());
        let mut held = HeldKeys::default();
        for Record { placed, opened, .. } in strays.iter().map(|record| &**record) {
            let mut run = runs.remove(&placed.parent()).unwrap_or_else(|| Run::after(placed.parent()));
            match (opened, view.seen.includes(placed.position)) {
                (Opened::Commit(commit), false) => {
                    let files = statuses(pages, commit.ops().filter_map(Op::new_file).collect()).await?;
                    let is_ready = view.seen.includes(placed.parent())
                        && files.values().all(|&status| status != Status::Missing)
                        && view.can_salvage(pages, commit).await?;
                    let has_to_wait = match placed.is_offered {
                        true => {
                            held.overlaps(commit)
                                || patience == Patience::WithAll && replaces_with_missing(commit, &files)
                        }
                        false => !is_ready || stalled.contains(&placed.parent_era),
                    };
                    if is_patient && has_to_wait {
                        stalled.push(placed.position.era);
                        held.add(commit);
                        continue;
                    }
                    view.salvage(pages, &mut run, placed.position, commit, &files).await?;
                    is_news = true;
                }
                (Opened::Void, false) => {
                    view.seen.add(placed.position);
                    is_news = true;
                    continue;
                }
                // A checkpoint that merges nothing changes no entry.
                (Opened::State(_), true) if placed.signed.cover().is_some_and(|cover| !cover.is_merge) => {}
                (_, true) => run = run.broken_at(placed.position),
                (_, false) => continue,
            }
            placed.signed.cover().inspect(|cover| run.earlier.join(&cover.seen));
            run.records.add(placed.position);
            runs.insert(placed.position, run);
            pages.store.pause().await;
        }
        freed.extend(view.due.split_off(were_due));
        // The other side may have use for them.
        view.ledger.unused.clear();
        is_waiting |= strays.iter().any(|record| !view.seen.includes(record.placed.position));
        Ok(Merged { view: if is_news { Rc::new(view) } else { self.clone() }, is_news, is_waiting, freed })
    }
}

/// The keys and folders that the commits which wait would change.
#[derive(Default)]
struct HeldKeys {
    keys: BTreeSet<Key>,
    folders: Vec<Key>,
}

impl HeldKeys {
    fn add(&mut self, commit: &Commit) {
        self.keys.extend(commit.ops().flat_map(Op::keys));
        self.folders.extend(commit.ops().flat_map(Op::folders));
    }

    fn overlaps(&self, commit: &Commit) -> bool {
        let is_in = |key: &Key, folder: &Key| folder <= key && *key < folder.past_prefix();
        let is_held = |key: &Key| self.keys.contains(key) || self.folders.iter().any(|folder| is_in(key, folder));
        let holds_some = |folder: &Key| self.keys.iter().chain(&self.folders).any(|key| is_in(key, folder));
        commit.ops().flat_map(Op::keys).any(|key| is_held(&key))
            || commit.ops().flat_map(Op::folders).any(|folder| is_held(&folder) || holds_some(&folder))
    }
}

/// Whether a commit puts content that cannot be read in the place of an entry.
fn replaces_with_missing(commit: &Commit, files: &BTreeMap<Cid, Status>) -> bool {
    commit.ops().any(|op| {
        let Op::Put { entry, .. } = op else { return false };
        entry.file().is_some_and(|file| files.get(&file.file) == Some(&Status::Missing))
            && !matches!(commit.hint(&entry.key()), Some(Hint::Absent))
    })
}
