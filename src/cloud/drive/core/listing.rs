//! Reading many entries: a folder, a path's history, the trash, links, and what has changed.

use std::{collections::BTreeSet, rc::Rc};

use super::{
    entry::{Entry, FileRef, Key, Path, Row},
    page::{Child, Page},
    store::Pages,
    view::{Found, MAX_DEPTH, READ_AHEAD, View, malformed},
};
use crate::{
    Result,
    format::{
        UnixMillis,
        log::{Position, Seen},
    },
    host::flow::in_order,
};
use futures_util::{StreamExt, TryStreamExt, stream};

/// What to list. All paths are composed.
#[derive(Default)]
pub struct Query {
    /// Only the paths that start with this.
    pub prefix: String,
    /// Paths that have this after the prefix are rolled up into a folder. It may be empty.
    pub delimiter: String,
    /// Only what comes after this path or folder.
    pub after: Option<String>,
    /// The most items.
    pub limit: usize,
    /// Whether to list the entries that were removed, and not those that are there.
    pub is_trash: bool,
}

impl Query {
    fn folder_of<'a>(&self, path: &'a str) -> Option<&'a str> {
        let found = path.strip_prefix(&self.prefix).filter(|_| !self.delimiter.is_empty())?.find(&self.delimiter)?;
        Some(&path[..self.prefix.len() + found + self.delimiter.len()])
    }

    /// Where a listing goes on after a path.
    fn past(&self, table: u8, path: &str) -> Key {
        self.folder_of(path)
            .map_or_else(|| Key::in_table(table, path).past_path(), |folder| Key::in_table(table, folder).past_prefix())
    }
}

/// One thing in a listing.
pub enum Item {
    /// An entry.
    Entry(Rc<Entry>),
    /// The start of some paths, up to and with the delimiter.
    Folder(String),
}

/// A part of a listing. There may be more unless it has fewer items than were asked for.
#[derive(Default)]
pub struct Listing {
    /// In order of path.
    pub items: Vec<Item>,
    /// The path from which entries may be missing, since a page cannot be read.
    pub lost_from: Option<String>,
}

/// What has happened to a drive since some moment.
pub struct Changes {
    /// Each path that has changed, once, with its entry unless it was removed.
    pub changes: Vec<(Path, Option<Rc<Entry>>)>,
    /// Whether some changes cannot be told.
    pub is_partial: bool,
}

impl View {
    /// It reads only the pages that have something to give.
    pub async fn list(&self, pages: &Pages, query: &Query, now: UnixMillis) -> Result<Listing> {
        let table = if query.is_trash { Key::PAST } else { Key::ENTRIES };
        let start = Key::in_table(table, &query.prefix);
        let (to, mut listing) = (start.past_prefix(), Listing::default());
        let mut from = query.after.iter().map(|after| query.past(table, after)).fold(start, Key::max);
        let weight = |child: &Child, lower: &Key, upper: &Key| match (
            query.folder_of(&lower.path()),
            query.folder_of(&upper.path()),
        ) {
            (Some(first), Some(last)) if first == last => 0,
            (None, None) => child.rows.min(query.limit as u64 / 4 + 1),
            _ => 1,
        };
        for steps in 0.. {
            if from >= to || listing.items.len() >= query.limit {
                break;
            }
            if steps % (READ_AHEAD / 2) == 0 {
                self.read_ahead(pages, (&from, &to), (query.limit - listing.items.len()) as u64, &weight).await?;
            }
            let (found, end) = self.step(pages, &from, &to).await?;
            if !found.lost.is_empty() {
                listing.lost_from.get_or_insert_with(|| from.path());
            }
            for (key, row) in &found.rows {
                let Some(entry) = row.entry().filter(|_| *key >= from && listing.items.len() < query.limit) else {
                    continue;
                };
                from = query.past(table, &entry.path.key);
                match (query.folder_of(&entry.path.key), entry.ended) {
                    (Some(folder), _) => listing.items.push(Item::Folder(folder.to_owned())),
                    (_, Some(ended)) if !ended.is_removal || ended.at < self.ledger.history_start(now) => {}
                    (_, Some(_)) if matches!(self.get(pages, &Key::of_path(&entry.path.key)).await?, Found::Row(_)) => {
                    }
                    _ => listing.items.push(Item::Entry(entry.clone())),
                }
            }
            from = from.max(end);
            pages.store.pause().await;
        }
        Ok(listing)
    }

    /// A path's earlier entries, newest first, and whether those are all.
    pub async fn versions(&self, pages: &Pages, path: &Path, now: UnixMillis) -> Result<(Vec<Rc<Entry>>, bool)> {
        let from = Key::in_table(Key::PAST, &path.key);
        let found = self.range(pages, &from, &from.past_path()).await?;
        Ok((found.entries().filter(|entry| self.keeps(entry, now)).cloned().collect(), found.lost.is_empty()))
    }

    /// Whether an entry is there, or is history that has not expired.
    pub fn keeps(&self, entry: &Entry, now: UnixMillis) -> bool {
        entry.ended.is_none_or(|ended| ended.at >= self.ledger.history_start(now))
    }

    /// The entries that have links, in order of path.
    pub async fn linked(&self, pages: &Pages) -> Result<Vec<Rc<Entry>>> {
        // A tree of the first format has entries alone.
        let is_unmoved = self.base == Position::default() && !self.state.origins.is_empty();
        let from = Key::in_table(if is_unmoved { Key::ENTRIES } else { Key::LINKED }, "");
        let find = async |(_, row): (Key, Row)| match row {
            Row::Linked(path) => self.get(pages, &Key::of_path(&path)).await.map(|found| found.entry()),
            row => Ok(row.entry().cloned()),
        };
        let rows = self.range(pages, &from, &from.past_prefix()).await?.rows;
        let found: Vec<_> = in_order(stream::iter(rows).map(find), READ_AHEAD).try_collect().await?;
        Ok(found.into_iter().flatten().filter(|entry| !entry.shares.is_empty()).collect())
    }

    /// Every file that it needs, as far as its pages can be read.
    pub async fn files(&self, pages: &Pages) -> Result<Vec<FileRef>> {
        let (all, mut known) =
            (self.range(pages, &Key::first(), &Key::in_table(Key::LINKED, "")).await?, BTreeSet::new());
        let files =
            self.state.segments.iter().map(|segment| segment.file).chain(all.entries().flat_map(|entry| entry.files()));
        Ok(files.filter(|file| known.insert(file.file)).collect())
    }

    /// What a watcher lacks that has seen these records, of which `head` was the last.
    pub async fn changes(&self, pages: &Pages, seen: &Seen, head: Position) -> Result<Changes> {
        let is_same_history = self.seen.includes(head) && seen.includes(self.state.horizon);
        let is_new = |entry: &&Rc<Entry>| entry.ended.is_none() && !seen.includes(entry.touched);
        let mut entries: Vec<Rc<Entry>> =
            self.overlay.values().filter_map(Row::entry).filter(is_new).cloned().collect();
        // The tree has news only for one who has missed commits that the checkpoint covers.
        let since = if is_same_history && self.base.place > 0 { head.place } else { 0 };
        let mut level = vec![Rc::new(if is_same_history && self.base.place > 0 && seen.includes(self.base) {
            Page::default()
        } else {
            self.state.top.clone()
        })];
        for depth in 0.. {
            let mut wanted = Vec::new();
            for page in &level {
                match &**page {
                    _ if depth > MAX_DEPTH => return Err(malformed()),
                    Page::Branch(children) => {
                        wanted.extend(children.iter().filter(|child| child.touched > since).map(|child| child.page))
                    }
                    Page::Leaf(rows) => {
                        let stored = rows.iter().filter(|(key, _)| !self.overlay.contains_key(key));
                        entries.extend(stored.filter_map(|(_, row)| row.entry()).filter(is_new).cloned());
                    }
                }
                pages.store.pause().await;
            }
            if wanted.is_empty() {
                break;
            }
            let found: Vec<_> = in_order(stream::iter(&wanted).map(|page| pages.page(&self.state, page)), READ_AHEAD)
                .try_collect()
                .await?;
            level = found.into_iter().flatten().collect();
        }
        let mut told: BTreeSet<&str> = entries.iter().map(|entry| &*entry.path.key).collect();
        let mut changes = Vec::new();
        for (position, path) in self.state.removed.iter().chain(&self.removed) {
            if !seen.includes(*position) && told.insert(&path.key) {
                changes.push((path.clone(), None));
                pages.store.pause().await;
            }
        }
        changes.extend(entries.iter().map(|entry| (entry.path.clone(), Some(entry.clone()))));
        Ok(Changes { changes, is_partial: !is_same_history })
    }
}
