//! Merging a drive that has forked, because a restored Jet took a write too early, or two Jets lost each other.
//!
//! The pointer at which the sides parted is gone, but its sequence number is known, and each side has deleted the files that
//! it replaced or removed. So an entry is in the result if its file is still there, unless it is from before the parting and the
//! other side has changed it. A page that is gone had nothing that the other side lacks.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    rc::Rc,
};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};

use super::{
    Drive,
    page::{Child, Entry, FileRef, MAX_PATH_LEN, MAX_SHARES, Path, Share, State, TreePage},
    pointer::View,
    tree::{self, Edit, Rewrite},
};
use crate::{
    Code, Result,
    cloud::file::Reference,
    format::{
        codec::{List, encode},
        pointer::Pointer,
        text::to_hex,
    },
    host::flow::in_order,
};

/// In milliseconds: a fork that cannot be merged yet is tried again after at least this.
const MAX_WAIT: u64 = 5000;
const CHECKS_AT_ONCE: usize = 64;

/// All that one side has.
struct Side {
    entries: BTreeMap<String, Entry>,
    pages: Vec<FileRef>,
}

impl Drive {
    /// Whether a view has a fork that is worth a try.
    pub(super) fn is_forked(&self, view: &View) -> bool {
        view.heads.0.len() > 1 && self.clock.steady_now() >= self.next_merge.get()
    }

    /// The state that joins the first head and another, if any can be read whole.
    pub(super) async fn merge(&self, view: &View, rewrite: &Rewrite<'_>) -> Result<Option<(Vec<Pointer>, State)>> {
        if !self.is_forked(view) {
            return Ok(None);
        }
        let started = self.clock.steady_now();
        for other in &view.heads.0[1..] {
            match self.merge_with(view, other, rewrite).await {
                Ok(state) => return Ok(Some((vec![view.heads.0[0].clone(), other.clone()], state))),
                // The first head can be read and written all the same.
                Err(error) if !matches!(error.code, Code::Offline | Code::Aborted) => rewrite.made.borrow_mut().clear(),
                Err(error) => return Err(error),
            }
        }
        let now = self.clock.steady_now();
        self.next_merge.set(now + MAX_WAIT.max(10 * (now - started)));
        Ok(None)
    }

    async fn merge_with(&self, view: &View, other: &Pointer, rewrite: &Rewrite<'_>) -> Result<State> {
        let (theirs, sequence) = (self.tracker.open(other).await?, view.sequence() + 1);
        let (entries, freed) = self.join(&theirs, &view.state, other.diverged_at(&view.heads.0[0])..sequence).await?;
        let edits: Vec<Edit> = entries.into_iter().map(|(key, entry)| (key, Some(entry))).collect();
        let top = rewrite.apply(&TreePage::Leaf(List::default()), &edits).await?;
        rewrite.freed.borrow_mut().extend(freed);
        let paid_until = theirs.paid_until.min(view.state.paid_until);
        Ok(State { top, remembered_after: sequence, paid_until, ..State::default() })
    }

    /// The entries of both sides, and the files that those do not need. They were `apart` between two sequence numbers.
    async fn join(
        &self,
        theirs: &State,
        ours: &State,
        apart: Range<u64>,
    ) -> Result<(BTreeMap<String, Entry>, Vec<FileRef>)> {
        let [their_top, our_top] = [theirs, ours].map(|state| Rc::new(state.top.clone()));
        let (mut theirs, ours) = (self.read_side(theirs).await?, self.read_side(ours).await?);
        let (mut merged, mut disputed) = (BTreeMap::new(), Vec::new());
        for (key, entry) in ours.entries {
            let is_same = |other: &Entry| encode(other) == encode(&entry);
            match theirs.entries.remove(&key) {
                Some(other) if is_same(&other) => drop(merged.insert(key, entry)),
                other => disputed.extend(other.map(|other| (other, &our_top)).into_iter().chain([(entry, &their_top)])),
            }
        }
        disputed.extend(theirs.entries.into_values().map(|entry| (entry, &our_top)));
        let mut freed: Vec<FileRef> = disputed.iter().flat_map(|(entry, _)| entry.files()).collect();
        let checks = stream::iter(disputed).map(|(entry, opposite)| self.what_is_left(entry, opposite, apart.start));
        let left: Vec<_> = in_order(checks, CHECKS_AT_ONCE).try_collect().await?;
        let settled = settle(left.into_iter().flatten().collect())?;
        let needed: BTreeSet<_> = settled.iter().flat_map(Entry::files).map(|file_ref| file_ref.file).collect();
        freed.retain(|file_ref| !needed.contains(&file_ref.file));
        for mut entry in settled {
            if merged.contains_key(&entry.path.key) {
                entry.path = conflict_path(&entry)?;
            }
            merged.insert(entry.path.key.clone(), Entry { changed: apart.end, ..entry });
        }
        Ok((merged, [freed, ours.pages, theirs.pages].concat()))
    }

    async fn read_side(&self, state: &State) -> Result<Side> {
        let descend = |child: Child| {
            async move {
                // The cache must not stand in for a page that the other side has freed.
                Ok(if self.files.exists(child.page.file_ref.file).await? {
                    Some(self.files.read(child.page).await?)
                } else {
                    None
                })
            }
            .boxed_local()
        };
        let (leaves, mut pages) = tree::walk(&Rc::new(state.top.clone()), &descend).await?;
        pages.extend(state.earlier_removals.iter().map(|page| page.file_ref));
        let entries = leaves.iter().flat_map(|leaf| tree::entries(leaf));
        Ok(Side { entries: entries.map(|entry| (entry.path.key.clone(), entry.clone())).collect(), pages })
    }

    /// The entry with those of its links that still work, unless the opposite side has replaced or removed it.
    async fn what_is_left(&self, entry: Entry, opposite: &Rc<TreePage>, parting: u64) -> Result<Option<Entry>> {
        // The deletion of its file may still be on its way.
        if entry.changed <= parting {
            match tree::find(&self.files, opposite, &entry.path.key).await {
                Ok(found) if found.as_ref().is_none_or(|found| found.changed > parting) => return Ok(None),
                Err(error) if error.code != Code::NotFound => return Err(error),
                _ => {}
            }
        }
        if !self.files.exists(entry.content.file).await? {
            return Ok(None);
        }
        let mut shares = Vec::new();
        for share in entry.shares.iter() {
            match self.library.stat(&Reference::Link(share.secret.clone())).await {
                Err(error) if matches!(error.code, Code::Revoked | Code::Expired) => {}
                Err(error) if error.code == Code::NotFound && !self.files.exists(share.content.file).await? => {}
                _ => shares.push(share.clone()),
            }
        }
        Ok(Some(Entry { shares: List::new(shares, "links")?, ..entry }))
    }
}

/// Leaves each file with one entry, and puts the latest first.
fn settle(mut entries: Vec<Entry>) -> Result<Vec<Entry>> {
    // One that was moved, or replaced while a link kept its content, is on both sides, and later on one.
    entries.sort_by_key(|entry| Reverse(entry.changed));
    let (mut settled, mut owners) = (Vec::<Entry>::new(), BTreeMap::new());
    for entry in entries {
        let is_replaced = owners.contains_key(&entry.content.file);
        let place = owners.get(&entry.content.file).copied().unwrap_or(settled.len());
        if !is_replaced {
            owners.insert(entry.content.file, place);
            settled.push(Entry { shares: List::default(), ..entry.clone() });
        }
        for share in entry.shares.iter() {
            let owner = &mut settled[*owners.entry(share.content.file).or_insert(place)];
            let mut shares: Vec<Share> = owner.shares.to_vec();
            if shares.len() < MAX_SHARES && shares.iter().all(|known| known.link != share.link) {
                shares.push(share.clone());
            }
            owner.shares = List::new(shares, "links")?;
        }
    }
    settled.sort_by_key(|entry| Reverse(entry.modified));
    Ok(settled)
}

/// Where an entry goes if both sides wrote its path. The extension stays last.
fn conflict_path(entry: &Entry) -> Result<Path> {
    let (path, name) = (entry.path.text(), entry.path.name());
    let extension = name.rfind('.').map_or("", |dot| &name[dot..]);
    let extension = if extension.len() <= 16 { extension } else { "" };
    let stem = &path[..path.floor_char_boundary((path.len() - extension.len()).min(MAX_PATH_LEN - 48))];
    Path::new(&format!("{stem} (conflict {}){extension}", to_hex(&entry.version[..8])))
}
