//! Turning a view into a checkpoint, and deciding what that frees.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    entry::{Content, Entry, FileRef, Key, Row, SegmentId},
    page::Page,
    state::{Ledger, State},
    store::Pages,
    tree::{Edit, Rewrite, SegmentWriter, TOP_SIZE, size_of},
    view::{READ_AHEAD, View},
};
use crate::{
    Result,
    format::{UnixMillis, log::Cover},
    host::flow::in_order,
    protocol::payment::DAY,
};

/// The bytes of removed paths that a checkpoint remembers.
const REMEMBERED_REMOVALS: usize = 64 << 10;
/// The most files that a checkpoint lists as freed. Its writer releases all of them.
const MOST_FREED: usize = 16_384;
/// The most bytes of content that one compaction moves.
const MOST_REPACKED: u64 = 6 << 20;
/// Smaller segments are joined, once there are a few.
const SMALL_SEGMENT: u64 = 256 << 10;

/// How much of a drive a checkpoint writes again.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Thoroughness {
    /// The pages that have changed.
    Changes,
    /// All pages, and the packs that are mostly dead. It also drops the history that has expired.
    Compact,
    /// The same with any pack that has a dead entry, for a full quota.
    Squeeze,
    /// The same, without the pages that cannot be read.
    AcceptLoss,
}

/// A checkpoint whose segments are stored.
pub struct Checkpoint {
    /// What its record says to the Jet.
    pub cover: Cover,
    /// What its record seals.
    pub state: State,
    /// Its new segments.
    pub kept: Vec<FileRef>,
    /// What to release once it is in the log.
    pub freed: Vec<FileRef>,
}

impl Checkpoint {
    pub(super) fn free(&mut self, files: &[FileRef]) {
        self.freed.extend(files);
        self.state.freed = self.freed[..self.freed.len().min(MOST_FREED)].to_vec();
    }
}

impl View {
    /// Whether it has earlier entries that are no longer to be kept.
    pub fn has_expired_history(&self, now: UnixMillis) -> bool {
        self.ledger.oldest_past.is_some_and(|oldest| oldest < self.ledger.history_start(now))
    }

    /// Whether a checkpoint would free at least so many bytes, and a quarter of all that are not in files of their own.
    pub fn is_wasteful(&self, least: u64) -> bool {
        let stored: u64 = self.state.segments.iter().map(|segment| segment.size).sum();
        self.ledger.garbage + self.wasted >= least.max((stored + self.written) / 4)
    }

    /// Whether a checkpoint would free enough to be worth reading and writing every page.
    pub fn needs_compaction(&self, now: UnixMillis) -> bool {
        let (State { segments, compacted_segments, holes, .. }, ledger) = (&*self.state, &self.ledger);
        let size: u64 = segments.iter().map(|segment| segment.size).sum();
        // History expires all the time, and is freed in batches.
        let has_expired =
            self.has_expired_history(now.saturating_sub((u64::from(ledger.history.0) * DAY / 8).min(DAY)));
        let stored = self.paged_rows();
        let is_mostly_gone =
            stored > 0 && 2 * self.overlay.values().filter(|row| row.is_gone()).count() as u64 > stored;
        holes.is_empty()
            && (2 * ledger.garbage > size.max(1)
                || is_mostly_gone
                || has_expired
                || segments.len() > 32 + 2 * compacted_segments)
    }

    /// Stores the segments of a checkpoint of this view. It frees nothing that is [due](Self::due): release that first.
    pub async fn checkpoint(&self, pages: &Pages, thoroughness: Thoroughness, now: UnixMillis) -> Result<Checkpoint> {
        let (mut state, mut freed) = (State { ledger: self.ledger.clone(), ..(*self.state).clone() }, Vec::new());
        let mut edits: Vec<Edit> = Vec::new();
        let is_small = matches!(state.top, Page::Leaf(_)) && state.holes.is_empty();
        let mut is_rebuilt = is_small || thoroughness > Thoroughness::Changes;
        if is_rebuilt {
            let all = self.range(pages, &Key::first(), &Key::last()).await?;
            // A lost page may come back, and need any of the segments.
            is_rebuilt = all.lost.is_empty() || thoroughness == Thoroughness::AcceptLoss;
            edits = all.rows;
        }
        if is_rebuilt {
            (state.top, state.holes) = Default::default();
            edits = regenerated(pages, edits, &mut state.ledger, &mut freed, now).await;
            freed.extend(self.repack(pages, &mut edits, &mut state, thoroughness).await?);
        } else {
            edits = self.overlay.iter().map(|(key, row)| (key.clone(), row.clone())).collect();
        }

        let (packs, mut size) = (SegmentWriter::new(pages), 0);
        let fits = |(_, row): &Edit| {
            size += size_of(row);
            size <= TOP_SIZE
        };
        if !is_rebuilt || !edits.iter().all(fits) {
            packs.pack(&mut edits).await?;
        }
        let rewrite = Rewrite::new(SegmentWriter::new(pages), &self.state, state.holes);
        state.top = rewrite.apply(&state.top, &edits).await?;
        let written = [packs.finish().await?, rewrite.writer.finish().await?].concat();
        state.holes = rewrite.holes.take();
        state.ledger.garbage += rewrite.replaced.take();
        let kept = written.iter().map(|segment| segment.file).collect();
        state.segments.extend(written);
        state.segments.sort_by_key(|segment| segment.id);
        if is_rebuilt {
            state.compacted_segments = state.segments.len();
        }
        state.freed.clear();
        self.remember_removals(&mut state);
        let cover =
            Cover { base: self.base, at: self.head, seen: self.seen.clone(), is_merge: false, pointers: self.pointers };
        let mut checkpoint = Checkpoint { cover, state, kept, freed: Vec::new() };
        checkpoint.free(&freed);
        Ok(checkpoint)
    }

    /// Takes the contents of wasteful packs back into their rows, and gives the segments that no row needs then.
    async fn repack(
        &self,
        pages: &Pages,
        rows: &mut [Edit],
        state: &mut State,
        thoroughness: Thoroughness,
    ) -> Result<Vec<FileRef>> {
        let segment_of = |row: &Row| match row.entry()?.content {
            Content::Packed(blob, _) => Some(blob.segment),
            _ => None,
        };
        let live_bytes = |rows: &[Edit]| {
            let mut live = BTreeMap::<SegmentId, u64>::new();
            for (id, (_, row)) in rows.iter().filter_map(|edit| segment_of(&edit.1).zip(Some(edit))) {
                *live.entry(id).or_default() += row.entry().map_or(0, |entry| entry.size);
            }
            live
        };
        let live = live_bytes(rows);
        let mut packs: Vec<_> =
            state.segments.iter().filter_map(|segment| Some((*live.get(&segment.id)?, segment))).collect();
        let are_many_small = packs.iter().filter(|(_, segment)| segment.size < SMALL_SEGMENT).count() > 8;
        packs.retain(|(live, segment)| {
            let is_wasteful =
                *live < if thoroughness >= Thoroughness::Squeeze { segment.size } else { segment.size.div_ceil(2) };
            is_wasteful || are_many_small && segment.size < SMALL_SEGMENT
        });
        packs.sort_by_key(|(live, segment)| live * 1000 / segment.size.max(1));
        let mut spent = 0;
        let within_budget = |(live, _): &(u64, _)| {
            spent += live;
            spent <= MOST_REPACKED
        };
        let chosen: BTreeSet<SegmentId> =
            packs.into_iter().take_while(within_budget).map(|(_, segment)| segment.id).collect();

        let mut moving: Vec<&mut Row> = rows
            .iter_mut()
            .map(|(_, row)| row)
            .filter(|row| segment_of(row).is_some_and(|id| chosen.contains(&id)))
            .collect();
        // Each pack is then read once.
        moving.sort_by_key(|row| match row.entry().map(|entry| &entry.content) {
            Some(Content::Packed(blob, _)) => Some((blob.segment, blob.chunk)),
            _ => None,
        });
        let take_back = async |row: &mut Row| {
            if let Row::Entry(entry) = row
                && let Some(bytes) = pages.content(&self.state, entry).await?
            {
                *entry = Rc::new(Entry { content: Content::Inline(bytes), ..(**entry).clone() });
            }
            pages.store.pause().await;
            Ok::<_, crate::Error>(())
        };
        in_order(stream::iter(moving).map(take_back), 4 * READ_AHEAD).try_collect::<()>().await?;

        let live = live_bytes(rows);
        let freed = state
            .segments
            .extract_if(.., |segment| !live.contains_key(&segment.id))
            .map(|segment| segment.file)
            .collect();
        // What could not be read will not be freed by another try either.
        let unmoved = state.segments.iter().filter(|segment| !chosen.contains(&segment.id));
        state.ledger.garbage = unmoved.map(|segment| segment.size.saturating_sub(live[&segment.id])).sum();
        Ok(freed)
    }

    fn remember_removals(&self, state: &mut State) {
        let (mut all, mut size) = (self.state.removed.iter().chain(&self.removed).rev(), 0);
        state.removed.clear();
        for removal @ (position, path) in &mut all {
            if size >= REMEMBERED_REMOVALS {
                state.horizon = state.horizon.max(*position);
                break;
            }
            size += path.key.len() + 12;
            state.removed.push(removal.clone());
        }
        state.removed.reverse();
    }
}

/// The rows without tombstones or expired history, and with exactly the rows that find the rest.
async fn regenerated(
    pages: &Pages,
    rows: Vec<Edit>,
    ledger: &mut Ledger,
    freed: &mut Vec<FileRef>,
    now: UnixMillis,
) -> Vec<Edit> {
    let (start, mut kept) = (ledger.history_start(now), BTreeMap::new());
    ledger.oldest_past = None;
    for (key, row) in rows {
        match &row {
            Row::Entry(entry) if entry.ended.is_some_and(|ended| ended.at < start) => freed.extend(entry.files()),
            Row::Entry(entry) => {
                ledger.oldest_past = entry.ended.map(|ended| ended.at).into_iter().chain(ledger.oldest_past).min();
                kept.extend(entry.rows().map(|row| (row.key(), row)));
            }
            Row::Salt(..) => drop(kept.insert(key, row)),
            _ => {}
        }
        pages.store.pause().await;
    }
    kept.into_iter().collect()
}
