//! Merging two states of a drive, as an observed-remove map: an entry goes only if the other side has seen that very write
//! and no longer has it.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};

use super::{
    entry::{Content, Entry, Export, FileRef, Key, Row, Share, Version},
    page::{Hole, Page, PageRef},
    state::{Receipt, Segment, State},
    store::{Pages, Status},
    view::{MAX_DEPTH, READ_AHEAD, View},
};
use crate::{
    Result,
    format::{Cid, log::Position},
    host::flow::in_order,
};

/// The most pointers of the first format that a drive remembers.
const MOST_ORIGINS: usize = 16;

/// Which strays wait for a record or a file that they need.
#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    /// Nothing more is coming.
    None,
    /// Those that Drops have brought. What only a device had may never be whole.
    WithDrops,
    /// Those that devices have offered too, since Drops are expected.
    WithAll,
}

/// How good a side's copy of a small content is, worst first.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Rank {
    Deleted,
    /// It may come back.
    Missing,
    /// It can be read, but its deletion may come back.
    Superseded,
    Current,
}

/// All that one side has.
struct Side<'a> {
    view: &'a View,
    entries: BTreeMap<Version, Rc<Entry>>,
    /// Its salts; and with a page lost, all else that may bear on what is in that.
    others: BTreeMap<Key, Row>,
    lost: Vec<Hole>,
    /// Up to which sequence number it has seen the other side's writes of the first format.
    legacy_seen: u64,
}

impl<'a> Side<'a> {
    async fn read(view: &'a View, other: &View, pages: &Pages) -> Result<Self> {
        let all = view.range(pages, &Key::first(), &Key::last()).await?;
        let (mut entries, mut others) = (BTreeMap::new(), BTreeMap::new());
        for (key, row) in all.rows {
            match row {
                Row::Entry(entry) => drop(entries.insert(entry.version, entry)),
                Row::Salt(..) => drop(others.insert(key, row)),
                _ if all.lost.is_empty() => {}
                _ => drop(others.insert(key, row)),
            }
            pages.store.pause().await;
        }
        let shared = |theirs| view.state.origins.iter().map(|own| own.shared_with(theirs)).max().unwrap_or(0);
        let legacy_seen = other.state.origins.iter().map(shared).min().unwrap_or(0);
        Ok(Self { view, entries, others, lost: all.lost, legacy_seen })
    }

    fn has_seen(&self, position: Position) -> bool {
        if position.era == [0; 8] { position.place <= self.legacy_seen } else { self.view.seen.includes(position) }
    }

    /// Whether it has removed an entry that it does not show. With a page lost, only the entry's locator can tell.
    fn has_removed(&self, entry: &Entry) -> bool {
        let is_unmoved = self.view.base.place == 0 && self.view.head.place == 0;
        let key = if is_unmoved { entry.key() } else { Key::of_version(&entry.version) };
        let is_absent = self.others.get(&key).map_or(!self.lost.iter().any(|hole| hole.covers(&key)), Row::is_gone);
        let has_legacy_hole =
            || self.lost.iter().any(|hole| matches!(hole.page, PageRef::Legacy(_)) && hole.covers(&entry.key()));
        self.has_seen(entry.written) && (self.lost.is_empty() || is_absent && !has_legacy_hole())
    }

    fn file_of(&self, page: &PageRef) -> Option<FileRef> {
        match page {
            PageRef::Blob(blob) => self.view.state.segment(&blob.segment).map(|segment| segment.file),
            PageRef::Legacy(page) => Some(page.file),
        }
    }

    /// Whether the other side has taken in all of a page or a pack of this one's, and then let go of it.
    fn is_superseded(&self, page: &PageRef, other: &Self) -> bool {
        let PageRef::Blob(blob) = page else { return true };
        other.view.state.segment(&blob.segment).is_none()
            && self.view.state.segment(&blob.segment).is_some_and(|segment| other.view.seen.includes(segment.made))
    }

    /// Whether the other side has rewritten a page that is lost here, and can read all that became of it.
    fn is_made_up_for(&self, hole: &Hole, other: &Self) -> bool {
        let PageRef::Blob(blob) = &hole.page else { return false };
        self.view.state.segment(&blob.segment).is_some_and(|segment| other.view.seen.includes(segment.made))
            && other.lost.iter().all(|lost| lost.page != hole.page && self.lost.contains(lost))
    }

    /// Whether an entry of the other side would lie over a lost page that it has never read, and hide what is in there.
    fn may_be_hidden_by(&self, other: &Self) -> bool {
        let is_known = |hole: &&Hole| {
            let PageRef::Blob(blob) = &hole.page else { return true };
            self.view.state.segment(&blob.segment).is_none_or(|segment| other.view.seen.includes(segment.made))
        };
        let mut unknown = self.lost.iter().filter(|hole| !is_known(hole));
        unknown.any(|hole| other.own_entries(self).any(|entry| hole.covers(&entry.key())))
    }

    fn rank(&self, entry: &Entry, other: &Self, statuses: &BTreeMap<Cid, Status>) -> Rank {
        let Content::Packed(blob, _) = entry.content else { return Rank::Current };
        let Some(pack) = self.view.state.home_of(entry) else { return Rank::Deleted };
        match (statuses.get(&pack.file), self.is_superseded(&PageRef::Blob(blob), other)) {
            (Some(Status::Deleted), _) | (Some(Status::Missing), true) => Rank::Deleted,
            (Some(Status::Missing), false) => Rank::Missing,
            (_, true) => Rank::Superseded,
            (_, false) => Rank::Current,
        }
    }

    /// The entries that the other side lacks, and has not removed.
    fn own_entries<'s>(&'s self, other: &'s Self) -> impl Iterator<Item = &'s Rc<Entry>> {
        self.entries.values().filter(|entry| !other.entries.contains_key(&entry.version) && !other.has_removed(entry))
    }
}

impl View {
    /// This view with another state merged in, and the files which that leaves unneeded. Nothing, if it has to wait for
    /// what cannot be read yet.
    pub(super) async fn merge(
        &self,
        pages: &Pages,
        other: &Self,
        patience: Patience,
    ) -> Result<Option<(Self, Vec<FileRef>)>> {
        let is_patient = patience != Patience::None;
        let (ours, theirs) = (Side::read(self, other, pages).await?, Side::read(other, self, pages).await?);
        let sides = [(&ours, &theirs), (&theirs, &ours)];
        let mut asked: Vec<FileRef> =
            sides.iter().flat_map(|(side, _)| side.lost.iter().filter_map(|hole| side.file_of(&hole.page))).collect();
        // A drive that only moves to this format is taken as it is.
        if is_patient || self.head.place > 0 || !ours.entries.is_empty() {
            asked.extend([self, other].iter().flat_map(|view| &view.state.segments).map(|segment| segment.file));
            asked
                .extend(sides.iter().flat_map(|(side, other)| side.own_entries(other)).flat_map(|entry| entry.files()));
        }
        let statuses = statuses(pages, asked).await?;
        let status =
            |file: Option<FileRef>| file.and_then(|file| statuses.get(&file.file).copied()).unwrap_or(Status::Readable);
        let is_moot = |side: &Side, other: &Side, hole: &Hole| {
            status(side.file_of(&hole.page)) == Status::Deleted && side.is_superseded(&hole.page, other)
                || side.is_made_up_for(hole, other)
        };
        // A pack is deleted once a later state has its contents in another.
        let is_away = |entry: &Rc<Entry>| match status(other.state.home_of(entry)) {
            Status::Readable => false,
            Status::Deleted => entry.file().is_none(),
            Status::Missing => true,
        };
        let lacks_a_page = |side: &Side, other: &Side| {
            let is_new = |hole: &&Hole| !side.view.state.holes.contains(hole) && !other.lost.contains(hole);
            side.lost.iter().filter(is_new).any(|hole| !is_moot(side, other, hole))
        };
        // A page of ours that came back later would bring back what they have removed.
        let is_awaited = lacks_a_page(&theirs, &ours)
            || patience == Patience::WithAll && lacks_a_page(&ours, &theirs)
            || theirs.own_entries(&ours).any(is_away);
        if is_patient && (is_awaited || sides.iter().any(|(side, other)| side.may_be_hidden_by(other))) {
            return Ok(None);
        }

        // A file is deleted only once its entry has ended, if on a side that is not here. Its links wait for what replaced it.
        let is_kept = |entry: &Entry| {
            status(entry.file()) != Status::Deleted
                || entry.shares.iter().any(|share| status(Some(share.content)) != Status::Deleted)
        };
        let mut merged = Vec::new();
        for (side, other) in sides {
            merged.extend(side.own_entries(other).filter(|entry| is_kept(entry)).map(|entry| (**entry).clone()));
        }
        let has_ended = |own: &&Rc<Entry>| match theirs.entries.get(&own.version) {
            Some(other) => other.ended.is_some(),
            None => theirs.has_removed(own),
        };
        let ended_paths: BTreeSet<&String> = ours
            .entries
            .values()
            .filter(|own| own.ended.is_none())
            .filter(has_ended)
            .map(|own| &own.path.key)
            .collect();
        for (own, other) in ours.entries.values().filter_map(|own| Some((own, theirs.entries.get(&own.version)?))) {
            // An end is final.
            let is_ours = match (own.ended, other.ended) {
                (Some(_), None) | (None, Some(_)) => own.ended.is_some(),
                _ => ours.has_seen(other.moved) || !theirs.has_seen(own.moved) && own.moved > other.moved,
            };
            // It was only set aside here, for an entry that it had replaced there.
            let is_freed = own.moved == other.moved
                && own.ended.is_none()
                && other.ended.is_none()
                && ended_paths.contains(&other.path.key);
            let (later, earlier) = if is_ours && !is_freed { (own, other) } else { (other, own) };
            let mut entry = (**later).clone();
            // Either side may have packed it anew, and freed the pack that the other still names.
            let (own_rank, other_rank) = (ours.rank(own, &theirs, &statuses), theirs.rank(other, &ours, &statuses));
            if is_patient && (own_rank, other_rank) == (Rank::Superseded, Rank::Missing) {
                return Ok(None);
            }
            if own.file().is_none() {
                entry.content = if other_rank > own_rank { other } else { own }.content.clone();
            }
            let is_new =
                |export: &&Export| later.ended.is_none() && later.exports.iter().all(|known| known.file != export.file);
            entry.exports.extend(earlier.exports.iter().filter(is_new).cloned());
            entry.provenance.has_past |= earlier.provenance.has_past;
            merged.push(entry);
            pages.store.pause().await;
        }
        let merged = with_links(merged, sides);

        let mut view = self.joined(other);
        let mut state = (*view.state).clone();
        for (side, other) in sides {
            state.holes.extend(
                side.lost
                    .iter()
                    .filter(|hole| !is_moot(side, other, hole) && !state.holes.contains(hole))
                    .cloned()
                    .collect::<Vec<_>>(),
            );
            for (key, row) in &side.others {
                let row = match (view.overlay.get(key), row) {
                    (Some(Row::Salt(salt, used)), Row::Salt(_, other)) => Row::Salt(*salt, used.joined(*other)),
                    (Some(Row::Salt(..)), _) => continue,
                    _ => row.clone(),
                };
                view.overlay.insert(key.clone(), row);
            }
        }
        let is_freed = |segment: &Segment| {
            let has_let_go =
                |side: &View| side.seen.includes(segment.made) && side.state.segment(&segment.id).is_none();
            status(Some(segment.file)) == Status::Deleted && (has_let_go(self) || has_let_go(other))
        };
        state.segments.retain(|segment| !is_freed(segment));
        view.state = Rc::new(state);
        let mut needed = BTreeSet::new();
        for entry in merged {
            needed.extend(entry.files().map(|file| file.file));
            view.ledger.oldest_past =
                entry.ended.map(|ended| ended.at).into_iter().chain(view.ledger.oldest_past).min();
            view.overlay.extend(Rc::new(entry).rows().map(|row| (row.key(), row)));
            pages.store.pause().await;
        }
        let mut freed =
            [other.due.clone(), legacy_pages(self, pages).await?, legacy_pages(other, pages).await?].concat();
        freed.extend(ours.entries.values().chain(theirs.entries.values()).flat_map(|entry| entry.files()));
        needed.extend(view.state.segments.iter().map(|segment| segment.file.file));
        freed.retain(|file| needed.insert(file.file));
        Ok(Some((view, freed)))
    }

    /// All of the merge but its rows.
    fn joined(&self, other: &Self) -> Self {
        let mut state =
            State { segments: self.state.segments.clone(), origins: self.state.origins.clone(), ..State::default() };
        state
            .segments
            .extend(other.state.segments.iter().filter(|segment| self.state.segment(&segment.id).is_none()).cloned());
        state.segments.sort_by_key(|segment| segment.id);
        state.origins.extend(other.state.origins.iter().filter(|origin| !self.state.origins.contains(origin)).cloned());
        state.origins.drain(..state.origins.len().saturating_sub(MOST_ORIGINS));

        let (mut view, theirs) = (
            Self { state: Rc::new(state), overlay: BTreeMap::new(), removed: Vec::new(), ..self.clone() },
            &other.ledger,
        );
        view.seen.join(&other.seen);
        let ledger = &mut view.ledger;
        if !self.seen.includes(theirs.history.1)
            && (other.seen.includes(ledger.history.1) || theirs.history.0 > ledger.history.0)
        {
            ledger.history = theirs.history;
        }
        (ledger.time, ledger.term) = (ledger.time.max(theirs.time), ledger.term.max(theirs.term));
        ledger.paid_until =
            [ledger.paid_until, theirs.paid_until].into_iter().filter(|&until| until > 0).min().unwrap_or(0);
        ledger.forgotten = ledger.forgotten.max(theirs.forgotten.min(self.head.place));
        for receipt in &theirs.receipts {
            ledger.add_receipt(Receipt { place: self.head.place, ..receipt.clone() });
        }
        view
    }
}

pub async fn statuses(pages: &Pages, files: Vec<FileRef>) -> Result<BTreeMap<Cid, Status>> {
    let files: BTreeMap<Cid, FileRef> = files.into_iter().map(|file| (file.file, file)).collect();
    let ask = |(id, file)| pages.store.status(file).map_ok(move |status| (id, status));
    in_order(stream::iter(files).map(ask), READ_AHEAD).try_collect().await
}

/// Gives each entry a path of its own, and each link that neither side has ended to an entry.
fn with_links(mut entries: Vec<Entry>, sides: [(&Side, &Side); 2]) -> Vec<Entry> {
    entries.sort_by_key(|entry| Reverse((entry.modified, entry.version)));
    let (mut by_path, mut by_version) = (BTreeMap::new(), BTreeMap::new());
    for (index, entry) in entries.iter_mut().enumerate().filter(|(_, entry)| entry.ended.is_none()) {
        while by_path.contains_key(&entry.path.key) {
            entry.path = entry.path.aside(&entry.version);
        }
        entry.shares.clear();
        by_path.insert(entry.path.key.clone(), index);
        by_version.insert(entry.version, index);
    }
    let links_of = |side: &Side| -> BTreeMap<String, (Rc<Entry>, Share)> {
        side.entries
            .values()
            .flat_map(|entry| entry.shares.iter().map(|share| (share.link.clone(), (entry.clone(), share.clone()))))
            .collect()
    };
    let (links, mut placed) = (sides.map(|(side, _)| links_of(side)), BTreeSet::new());
    for (own, theirs, (_, other)) in [(&links[0], &links[1], sides[0]), (&links[1], &links[0], sides[1])] {
        for (link, (holder, share)) in own {
            let holders = || [holder].into_iter().chain(theirs.get(link).map(|(holder, _)| holder));
            let owner = holders()
                .find_map(|holder| by_version.get(&holder.version))
                .or_else(|| holders().find_map(|holder| by_path.get(&holder.path.key)));
            let is_ended = !theirs.contains_key(link)
                && other.has_seen(share.written)
                && (other.lost.is_empty() || other.entries.contains_key(&holder.version));
            if let Some(&owner) = owner.filter(|_| !is_ended && placed.insert(link)) {
                entries[owner].shares.push(share.clone());
            }
        }
    }
    entries
}

/// Those of a view's pages of the first format that can be read.
async fn legacy_pages(view: &View, pages: &Pages) -> Result<Vec<FileRef>> {
    let (mut files, mut level) = (Vec::new(), vec![Rc::new(view.state.top.clone())]);
    for _ in 0..MAX_DEPTH {
        for page in std::mem::take(&mut level) {
            let Page::Branch(children) = &*page else { continue };
            for child in children {
                if let PageRef::Legacy(legacy) = child.page
                    && let Some(page) = pages.page(&view.state, &child.page).await?
                {
                    files.push(legacy.file);
                    level.push(page);
                }
            }
        }
    }
    Ok(files)
}
