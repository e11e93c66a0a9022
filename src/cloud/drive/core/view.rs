//! A checkpoint with the commits after it, and how rows are found there.

use std::{collections::BTreeMap, rc::Rc};

use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};

use super::{
    entry::{Entry, FileRef, Key, Path, Row, SaltUse, Version},
    page::{Child, Hole, Page, PageRef, with_bounds},
    state::{Ledger, State},
    store::Pages,
};
use crate::{
    Result,
    error::error,
    format::{
        Hash,
        log::{Cover, Position, Seen},
    },
    host::flow::in_order,
};

/// Far more than any honest tree has.
pub const MAX_DEPTH: usize = 32;
/// Pages that are read at once.
pub const READ_AHEAD: usize = 128;
/// About 2,500 entries.
const FEW_ROWS: u64 = 5000;
/// The most rows that one step takes from the overlay.
const STEP: usize = 256;

/// What is at a key.
#[derive(Clone)]
pub enum Found {
    /// A row that is not [`Row::Gone`].
    Row(Row),
    /// Nothing.
    Absent,
    /// Its page cannot be read.
    Lost,
}

impl Found {
    /// What it says of a salt.
    pub fn salt_use(&self) -> SaltUse {
        match self {
            Self::Row(Row::Salt(_, used)) => *used,
            Self::Absent => SaltUse::default(),
            _ => SaltUse::UNKNOWN,
        }
    }

    /// Its entry, if it is one.
    pub fn entry(&self) -> Option<Rc<Entry>> {
        if let Self::Row(row) = self { row.entry().cloned() } else { None }
    }

    pub(super) fn of(row: &Row) -> Self {
        if row.is_gone() { Self::Absent } else { Self::Row(row.clone()) }
    }
}

/// The rows in a range, tombstones among them, and the pages there that cannot be read.
#[derive(Default)]
pub struct Rows {
    pub rows: Vec<(Key, Row)>,
    pub lost: Vec<Hole>,
}

impl Rows {
    pub fn entries(&self) -> impl Iterator<Item = &Rc<Entry>> {
        self.rows.iter().filter_map(|(_, row)| row.entry())
    }
}

/// A drive as of one record. Cloning it shares all rows.
#[derive(Clone, Default)]
pub struct View {
    /// The checkpoint.
    pub state: Rc<State>,
    /// The position of the checkpoint's record.
    pub base: Position,
    /// The place since which only commits have changed rows, all of which are in the overlay.
    pub(super) overlay_since: u64,
    /// The last record that it holds.
    pub head: Position,
    /// Every record that it holds.
    pub seen: Seen,
    /// See [`Cover::pointers`].
    pub pointers: Option<Hash>,
    /// In a shared drive: the hash of the log up to its head.
    pub pin: Hash,
    /// As the commits have left it.
    pub ledger: Ledger,
    /// The files that nothing needs since the checkpoint or a commit, and that may not have been released.
    pub due: Vec<FileRef>,
    /// About the bytes of the entries that the commits have put in.
    pub(super) written: u64,
    /// And of those that they have taken out.
    pub wasted: u64,
    /// Whether a commit needed a page that its writer could read and this reader could not. Other readers may then have other
    /// outcomes, so from there on nothing is freed, a put that seems to have failed is kept, and what could have failed is not
    /// acknowledged.
    pub is_diverged: bool,
    /// The rows that commits have written.
    pub(super) overlay: BTreeMap<Key, Row>,
    pub(super) removed: Vec<(Position, Path)>,
}

impl View {
    /// The drive as a checkpoint has it.
    pub fn new(position: Position, cover: &Cover, mut state: State) -> Self {
        state.segments.iter_mut().filter(|segment| segment.made.place == 0).for_each(|segment| segment.made = position);
        if cover.is_merge {
            state.horizon = position;
        }
        Self {
            base: position,
            overlay_since: if cover.is_merge { position.place } else { cover.at.place },
            head: cover.at,
            seen: cover.seen.clone(),
            pointers: cover.pointers,
            ledger: state.ledger.clone(),
            due: state.freed.clone(),
            state: Rc::new(state),
            ..Self::default()
        }
    }

    /// A drive of the first format, as the pointer at this position has it, which is among those with this digest.
    pub fn of_pointer(state: State, position: Position, digest: Hash) -> Self {
        let cover = Cover { seen: Seen::between(0, position), pointers: Some(digest), ..Cover::default() };
        Self::new(Position::default(), &cover, state)
    }

    /// Reads all pages of entries into the cache, if they are few.
    pub async fn warm(&self, pages: &Pages) -> Result<()> {
        if !(1..=FEW_ROWS).contains(&self.paged_rows()) {
            return Ok(());
        }
        let from = Key::of_path("");
        self.read_ahead(pages, (&from, &from.past_prefix()), READ_AHEAD as u64, &|_, _, _| 1).await
    }

    /// How many rows the checkpoint has in pages.
    pub fn paged_rows(&self) -> u64 {
        let Page::Branch(top) = &self.state.top else { return 0 };
        top.iter().map(|child| child.rows).fold(0, u64::saturating_add)
    }

    /// How many rows the commits have written.
    pub fn written_rows(&self) -> usize {
        self.overlay.len()
    }

    /// What is at a key.
    pub async fn get(&self, pages: &Pages, key: &Key) -> Result<Found> {
        if let Some(row) = self.overlay.get(key) {
            return Ok(Found::of(row));
        }
        for layer in [None].into_iter().chain(self.state.holes.iter().rev().filter(|hole| hole.covers(key)).map(Some)) {
            let (leaf, _) = self.descend(pages, layer, key).await?;
            let Ok(leaf) = leaf else { return Ok(Found::Lost) };
            let rows = self.rows_of(&leaf);
            if let Ok(index) = rows.binary_search_by(|(known, _)| known.cmp(key)) {
                return Ok(Found::of(&rows[index].1));
            }
        }
        Ok(Found::Absent)
    }

    /// The entry of a version, wherever it is now.
    pub async fn locate(&self, pages: &Pages, version: &Version) -> Result<Found> {
        match self.get(pages, &Key::of_version(version)).await? {
            Found::Row(Row::Locator(_, key)) => match self.get(pages, &key).await? {
                Found::Row(Row::Entry(entry)) if entry.version != *version => Ok(Found::Absent),
                found => Ok(found),
            },
            other => Ok(other),
        }
    }

    /// The rows from a key to the end of its leaf, and the key at which they stop.
    pub(super) async fn step(&self, pages: &Pages, from: &Key, to: &Key) -> Result<(Rows, Key)> {
        let (mut end, mut layers, mut lost) = (to.clone(), Vec::new(), Vec::new());
        for layer in self.state.holes.iter().map(Some).chain([None]) {
            match layer {
                Some(hole) if hole.from > *from => end = end.min(hole.from.clone()),
                Some(hole) if !hole.covers(from) => {}
                _ => {
                    let (leaf, bound) = self.descend(pages, layer, from).await?;
                    end = end.min(bound);
                    leaf.map_or_else(|hole| lost.push(hole), |leaf| layers.push(leaf));
                }
            }
        }
        // Only a malformed tree has a page that ends before the key which led to it.
        if end <= *from {
            return if from < to { Err(malformed()) } else { Ok((Rows::default(), end)) };
        }
        if let Some((key, _)) = self.overlay.range(from..&end).nth(STEP) {
            end = key.clone();
        }
        let stored = layers.iter().flat_map(|leaf| self.rows_of(leaf)).filter(|(key, _)| from <= key && *key < end);
        let mut rows = BTreeMap::new();
        for (key, row) in stored.map(|(key, row)| (key, row)).chain(self.overlay.range(from..&end)) {
            rows.insert(key.clone(), row.clone());
        }
        Ok((Rows { rows: rows.into_iter().collect(), lost }, end))
    }

    /// All the rows from one key until another.
    pub(super) async fn range(&self, pages: &Pages, from: &Key, to: &Key) -> Result<Rows> {
        let (mut all, mut from) = (Rows::default(), from.clone());
        for steps in 0.. {
            if from >= *to {
                break;
            }
            if steps % (READ_AHEAD / 2) == 0 {
                self.read_ahead(pages, (&from, to), READ_AHEAD as u64, &|_, _, _| 1).await?;
            }
            let (Rows { rows, lost }, end) = self.step(pages, &from, to).await?;
            all.rows.extend(rows);
            for hole in lost {
                if !all.lost.contains(&hole) {
                    all.lost.push(hole);
                }
            }
            from = end;
            pages.store.pause().await;
        }
        Ok(all)
    }

    /// Reads the pages of a range into the cache, a level at a time, until their `weight` comes to `budget`. A page of no
    /// weight is passed over.
    pub(super) async fn read_ahead(
        &self,
        pages: &Pages,
        (from, to): (&Key, &Key),
        budget: u64,
        weight: &dyn Fn(&Child, &Key, &Key) -> u64,
    ) -> Result<()> {
        let mut level = vec![(None, Key::first(), Key::last())];
        for _ in 0..MAX_DEPTH {
            let (mut wanted, mut spent) = (Vec::new(), 0u64);
            for (page, lower, upper) in &level {
                let Page::Branch(children) = self.page_or_top(page) else { continue };
                for (child, lower, upper) in with_bounds(children, lower, upper) {
                    if upper > from && lower < to && spent < budget && wanted.len() < READ_AHEAD {
                        let weight = weight(child, lower.max(from), upper.min(to));
                        // The range may start at the very end of its first page.
                        spent = spent.saturating_add(if lower < from { weight.min(1) } else { weight });
                        wanted.extend((weight > 0).then(|| (child.page, lower.clone(), upper.clone())));
                    }
                }
            }
            if wanted.is_empty() {
                break;
            }
            let read = |(page, lower, upper): (PageRef, Key, Key)| async move {
                pages.page(&self.state, &page).map_ok(|page| page.map(|page| (Some(page), lower, upper))).await
            };
            let found: Vec<_> = in_order(stream::iter(wanted).map(read), READ_AHEAD).try_collect().await?;
            level = found.into_iter().flatten().collect();
        }
        Ok(())
    }

    fn page_or_top<'a>(&'a self, page: &'a Option<Rc<Page>>) -> &'a Page {
        page.as_deref().unwrap_or(&self.state.top)
    }

    fn rows_of<'a>(&'a self, leaf: &'a Option<Rc<Page>>) -> &'a [(Key, Row)] {
        if let Page::Leaf(rows) = self.page_or_top(leaf) { rows } else { &[] }
    }

    /// The leaf that would have a key, in the tree or in a hole, and where its keys end. No page stands for the top.
    async fn descend(
        &self,
        pages: &Pages,
        layer: Option<&Hole>,
        key: &Key,
    ) -> Result<(Result<Option<Rc<Page>>, Hole>, Key)> {
        let (mut next, mut page) = (layer.cloned(), None);
        let (mut from, mut to) = (Key::first(), Key::last());
        for _ in 0..MAX_DEPTH {
            if let Some(below) = next {
                page = pages.page(&self.state, &below.page).await?;
                (from, to) = (below.from.clone(), below.to.clone());
                if page.is_none() {
                    return Ok((Err(below), to));
                }
            }
            let Page::Branch(children) = self.page_or_top(&page) else { return Ok((Ok(page), to)) };
            let index = children.partition_point(|child| child.first <= *key).saturating_sub(1);
            let (child, lower, upper) = with_bounds(children, &from, &to).nth(index).ok_or_else(malformed)?;
            next = Some(Hole { from: lower.max(&from).clone(), to: upper.min(&to).clone(), page: child.page });
        }
        Err(malformed())
    }
}

pub fn malformed() -> crate::Error {
    error!(Corrupt, "the drive's tree is malformed")
}
