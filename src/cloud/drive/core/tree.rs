//! Writing a checkpoint's pages and packs.

use std::{cell::RefCell, rc::Rc};

use futures_util::{FutureExt, StreamExt, TryStreamExt, future::LocalBoxFuture, stream};
use serde::Serialize;

use super::{
    entry::{Blob, Content, Entry, Key, MAX_SMALL, Row, SegmentId},
    page::{Child, Hole, Page, PageRef, with_bounds},
    state::{Segment, State},
    store::Pages,
    view::{MAX_DEPTH, malformed},
};
use crate::{
    Result,
    format::{
        codec::{Stored, encode},
        log::Position,
        sha256,
    },
    host::flow::in_order,
};

/// The size that pages are cut to.
const PAGE_SIZE: usize = 16 << 10;
/// A top of up to this size stays in the checkpoint's record.
pub const TOP_SIZE: usize = 32 << 10;
/// Content of up to this size takes less room in its row than a reference to it would.
const TINY: usize = 96;
const SEGMENT_SIZE: usize = 2 << 20;
const REWRITES_AT_ONCE: usize = 16;

pub type Edit = (Key, Row);

/// Its id, its chunks, and their bytes.
type OpenSegment = (SegmentId, Vec<Vec<u8>>, usize);

pub fn size_of(value: &impl Serialize) -> usize {
    encode(value).len()
}

/// Gathers chunks into segments.
pub struct SegmentWriter<'a> {
    pages: &'a Pages,
    open: RefCell<Option<OpenSegment>>,
    written: RefCell<Vec<Segment>>,
}

impl<'a> SegmentWriter<'a> {
    pub fn new(pages: &'a Pages) -> Self {
        Self { pages, open: RefCell::default(), written: RefCell::default() }
    }

    pub async fn finish(&self) -> Result<Vec<Segment>> {
        self.flush().await.map(|()| self.written.take())
    }

    /// Moves the contents that are in these rows to packs.
    pub async fn pack(&self, rows: &mut [Edit]) -> Result<()> {
        let (mut pack, mut members) = (Vec::new(), Vec::new());
        for index in 0..=rows.len() {
            let bytes = match rows.get(index).map(|(_, row)| row.entry().map(|entry| &entry.content)) {
                Some(Some(Content::Inline(bytes))) if bytes.len() > TINY => Some(bytes.clone()),
                Some(_) => continue,
                None => None,
            };
            if !pack.is_empty() && bytes.as_ref().is_none_or(|bytes| pack.len() + bytes.len() > MAX_SMALL) {
                let blob = self.add(std::mem::take(&mut pack)).await?;
                for (member, offset) in members.drain(..) {
                    if let (_, Row::Entry(entry)) = &mut rows[member] {
                        *entry = Rc::new(Entry { content: Content::Packed(blob, offset), ..(**entry).clone() });
                    }
                }
            }
            members.push((index, pack.len() as u32));
            pack.extend_from_slice(bytes.as_deref().unwrap_or_default());
        }
        Ok(())
    }

    async fn add(&self, bytes: Vec<u8>) -> Result<Blob> {
        self.pages.store.pause().await;
        let (segment, mut chunks, size) =
            self.open.take().map_or_else(|| Ok((self.pages.store.new_id()?, Vec::new(), 0)), Ok::<_, crate::Error>)?;
        let blob = Blob { segment, chunk: chunks.len() as u32, size: bytes.len() as u32, hash: sha256(&[&bytes]) };
        let size = size + bytes.len();
        chunks.push(bytes);
        self.open.replace(Some((segment, chunks, size)));
        if size >= SEGMENT_SIZE {
            self.flush().await?;
        }
        Ok(blob)
    }

    async fn flush(&self) -> Result<()> {
        let Some((id, chunks, size)) = self.open.take() else { return Ok(()) };
        let file = self.pages.store.write(id, chunks).await?;
        self.written.borrow_mut().push(Segment { id, file, size: size as u64, made: Position::default() });
        Ok(())
    }
}

/// One change to a tree. Pages that shrink are not joined: compaction builds the tree anew.
pub struct Rewrite<'a> {
    pub writer: SegmentWriter<'a>,
    state: &'a State,
    /// The state's, and those that were met on the way.
    pub holes: RefCell<Vec<Hole>>,
    /// The bytes of the pages that were replaced.
    pub replaced: RefCell<u64>,
}

impl<'a> Rewrite<'a> {
    pub fn new(writer: SegmentWriter<'a>, state: &'a State, holes: Vec<Hole>) -> Self {
        Self { writer, state, holes: RefCell::new(holes), replaced: RefCell::default() }
    }

    /// The new top. The edits are in order of key.
    pub async fn apply(&self, top: &Page, edits: &[Edit]) -> Result<Page> {
        let mut top = self.edited(top, (&Key::first(), &Key::last()), edits, 0).await?;
        while weights(&top, self.writer.pages).await.iter().sum::<usize>() > TOP_SIZE {
            top = Page::Branch(self.write(top).await?);
        }
        Ok(if matches!(&top, Page::Branch(children) if children.is_empty()) { Page::default() } else { top })
    }

    fn edited<'s>(
        &'s self,
        page: &'s Page,
        (from, to): (&'s Key, &'s Key),
        edits: &'s [Edit],
        depth: usize,
    ) -> LocalBoxFuture<'s, Result<Page>> {
        let rewrite = move |(child, lower, upper): (&'s Child, &'s Key, &'s Key)| async move {
            let [start, end] = [lower, upper].map(|bound| edits.partition_point(|(key, _)| key < bound));
            let Some(edits @ [_, ..]) = edits.get(start..end) else { return Ok(vec![child.clone()]) };
            let page = self.writer.pages.page(self.state, &child.page).await?;
            match (&page, child.page) {
                (None, page) => self.holes.borrow_mut().push(Hole { from: lower.clone(), to: upper.clone(), page }),
                (_, PageRef::Blob(blob)) => *self.replaced.borrow_mut() += u64::from(blob.size),
                _ => {}
            }
            self.write(self.edited(&page.unwrap_or_default(), (lower, upper), edits, depth + 1).await?).await
        };
        let edit = async move {
            match page {
                _ if depth > MAX_DEPTH => Err(malformed()),
                Page::Branch(children) => {
                    let rewrites = stream::iter(with_bounds(children, from, to)).map(rewrite);
                    in_order(rewrites, REWRITES_AT_ONCE).try_concat().await.map(Page::Branch)
                }
                Page::Leaf(rows) => {
                    let (mut old, mut merged) = (rows.iter().peekable(), Vec::new());
                    for edit @ (key, row) in edits {
                        merged.extend(std::iter::from_fn(|| old.next_if(|(known, _)| known < key)).cloned());
                        old.next_if(|(known, _)| known == key);
                        // A tombstone is needed only to hide what a hole may give back.
                        if !row.is_gone() || self.holes.borrow().iter().any(|hole| hole.covers(key)) {
                            merged.push(edit.clone());
                        }
                    }
                    merged.extend(old.cloned());
                    Ok(Page::Leaf(merged))
                }
            }
        };
        edit.boxed_local()
    }

    /// Cuts a page into as few of about one size as will do, and writes those.
    async fn write(&self, page: Page) -> Result<Vec<Child>> {
        let weights = weights(&page, self.writer.pages).await;
        let total: usize = weights.iter().sum();
        let (target, mut children, mut start, mut size) = (total / total.div_ceil(PAGE_SIZE).max(1), Vec::new(), 0, 0);
        for (index, weight) in weights.iter().enumerate() {
            size += weight;
            if size < target && index + 1 < weights.len() {
                continue;
            }
            let touched = |(_, row): &Edit| row.entry().map_or(0, |entry| entry.touched.place);
            let (part, first, rows, touched) = match &page {
                Page::Leaf(rows) => {
                    let rows = &rows[start..=index];
                    (Page::Leaf(rows.to_vec()), &rows[0].0, rows.len() as u64, rows.iter().map(touched).max())
                }
                Page::Branch(below) => {
                    let below = &below[start..=index];
                    let rows = below.iter().map(|child| child.rows).fold(0, u64::saturating_add);
                    (Page::Branch(below.to_vec()), &below[0].first, rows, below.iter().map(|child| child.touched).max())
                }
            };
            let blob = self.writer.add(part.to_bytes()).await?;
            self.writer.pages.remember(&blob, part);
            children.push(Child {
                first: first.clone(),
                page: PageRef::Blob(blob),
                rows,
                touched: touched.unwrap_or(0),
            });
            (start, size) = (index + 1, 0);
        }
        Ok(children)
    }
}

async fn weights(page: &Page, pages: &Pages) -> Vec<usize> {
    let mut weights = Vec::new();
    match page {
        Page::Branch(children) => weights.extend(children.iter().map(size_of)),
        Page::Leaf(rows) => {
            for some in rows.chunks(256) {
                weights.extend(some.iter().map(|(_, row)| size_of(row)));
                pages.store.pause().await;
            }
        }
    }
    weights
}
