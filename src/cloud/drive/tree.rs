//! Finding, walking and rewriting a drive's tree.

use std::{cell::RefCell, rc::Rc};

use futures_util::{FutureExt, StreamExt, TryStreamExt, future::LocalBoxFuture, stream};

use super::{
    files::{Files, PendingFile},
    page::{Child, Entry, FileRef, PageRef, TreePage, size_of},
};
use crate::{
    Result,
    error::error,
    format::{UnixMillis, codec::List},
    host::flow::in_order,
};

/// A page is split above this many bytes, and joins a neighbour below a quarter of it.
const PAGE_SIZE: usize = 16 << 10;
const PAGES_AT_ONCE: usize = 16;

/// A key's new entry, or its removal.
pub type Edit = (String, Option<Entry>);

fn misplaced() -> crate::Error {
    error!(Corrupt, "a page of the drive is of the wrong kind")
}

/// The child whose keys a key is among.
fn place(children: &[Child], key: &str) -> usize {
    children.partition_point(|child| child.first.as_str() <= key).saturating_sub(1)
}

/// The leaf that a key belongs in, and the first key of the next.
pub async fn leaf_for(files: &Files, top: &Rc<TreePage>, key: &str) -> Result<(Rc<TreePage>, Option<String>)> {
    let (mut page, mut next) = (top.clone(), None);
    while let TreePage::Branch(children) = &*page {
        let place = place(children, key);
        next = children.get(place + 1).map(|child| child.first.clone()).or(next);
        page = files.read(children.get(place).ok_or_else(misplaced)?.page).await?;
    }
    Ok((page, next))
}

pub fn entries(page: &TreePage) -> &[Entry] {
    if let TreePage::Leaf(entries) = page { entries } else { &[] }
}

pub async fn find(files: &Files, top: &Rc<TreePage>, key: &str) -> Result<Option<Entry>> {
    Ok(entries(&leaf_for(files, top, key).await?.0).iter().find(|entry| entry.path.key == key).cloned())
}

/// Reads a child, or passes it over.
pub type ChildLoader<'a> = &'a dyn Fn(Child) -> LocalBoxFuture<'a, Result<Option<Rc<TreePage>>>>;

/// The leaves that `descend` leads to, in order, with the pages on the way. Each level is read together.
pub async fn walk(top: &Rc<TreePage>, descend: ChildLoader<'_>) -> Result<(Vec<Rc<TreePage>>, Vec<FileRef>)> {
    let (mut level, mut passed) = (vec![top.clone()], Vec::new());
    while level.iter().any(|page| matches!(**page, TreePage::Branch(_))) {
        let children: Vec<Child> = level
            .drain(..)
            .flat_map(|page| if let TreePage::Branch(children) = &*page { children.to_vec() } else { Vec::new() })
            .collect();
        let read = |child: Child| {
            let file_ref = child.page.file_ref;
            descend(child).map(move |page| Ok::<_, crate::Error>(page?.map(|page| (file_ref, page))))
        };
        let mut pages = in_order(stream::iter(children).map(read), 4 * PAGES_AT_ONCE);
        while let Some(read) = pages.try_next().await? {
            if let Some((file_ref, page)) = read {
                passed.push(file_ref);
                level.push(page);
            }
        }
    }
    Ok((level, passed))
}

/// The leaves below the children that are wanted.
pub async fn search(
    files: &Files,
    top: &Rc<TreePage>,
    is_wanted: &dyn Fn(&Child) -> bool,
) -> Result<(Vec<Rc<TreePage>>, Vec<FileRef>)> {
    let descend = |child: Child| {
        let page = is_wanted(&child).then_some(child.page);
        async move { Ok(if let Some(page) = page { Some(files.read(page).await?) } else { None }) }.boxed_local()
    };
    walk(top, &descend).await
}

/// An item of a page that is being rewritten, which may grow past a page's limits for the moment.
#[derive(Clone)]
enum Item {
    Entry(Entry),
    Child(Child),
}

impl Item {
    fn all_in(page: &TreePage) -> Result<Vec<Self>> {
        match page {
            TreePage::Leaf(entries) => Ok(entries.iter().cloned().map(Self::Entry).collect()),
            TreePage::Branch(children) => Ok(children.iter().cloned().map(Self::Child).collect()),
            TreePage::Removals(_) => Err(misplaced()),
        }
    }

    fn size(&self) -> usize {
        match self {
            Self::Entry(entry) => size_of(entry),
            Self::Child(child) => size_of(child),
        }
    }

    /// Its first key, its highest sequence number, and whether it has a link.
    fn summary(&self) -> (&str, u64, bool) {
        match self {
            Self::Entry(entry) => (&entry.path.key, entry.changed, !entry.shares.is_empty()),
            Self::Child(child) => (&child.first, child.page.changed, child.has_shares),
        }
    }
}

fn total(items: &[Item]) -> usize {
    items.iter().map(Item::size).sum()
}

fn page_of(items: Vec<Item>) -> Result<TreePage> {
    let (mut entries, mut children) = (Vec::new(), Vec::new());
    for item in items {
        match item {
            Item::Entry(entry) => entries.push(entry),
            Item::Child(child) => children.push(child),
        }
    }
    Ok(if children.is_empty() {
        TreePage::Leaf(List::new(entries, "entries")?)
    } else {
        TreePage::Branch(List::new(children, "pages")?)
    })
}

/// Cuts items into pages of about one size.
fn split(items: Vec<Item>) -> Vec<Vec<Item>> {
    let size = total(&items);
    let (share, mut pieces, mut filled) = (size / size.div_ceil(PAGE_SIZE).max(1), Vec::<Vec<Item>>::new(), 0);
    for item in items {
        let size = item.size();
        match pieces.last_mut() {
            Some(piece) if filled < share && filled + size <= PAGE_SIZE => piece.push(item),
            _ => {
                pieces.push(vec![item]);
                filled = 0;
            }
        }
        filled += size;
    }
    pieces
}

/// A child of a branch that is being rewritten.
enum Slot {
    Kept(Child),
    Changed(Vec<Item>),
}

/// One attempt to change a drive, and the files that it makes and frees.
pub struct Rewrite<'a> {
    files: &'a Files,
    paid_until: UnixMillis,
    pub made: RefCell<Vec<PendingFile>>,
    pub freed: RefCell<Vec<FileRef>>,
}

impl<'a> Rewrite<'a> {
    pub fn new(files: &'a Files, paid_until: UnixMillis) -> Self {
        Self { files, paid_until, made: RefCell::default(), freed: RefCell::default() }
    }

    /// The new top. The edits are in order of key.
    pub async fn apply(&self, top: &TreePage, edits: &[Edit]) -> Result<TreePage> {
        let mut items = self.edit(top, edits).await?;
        while items.len() > 1 && total(&items) > PAGE_SIZE {
            items = self.write_all(vec![Slot::Changed(items)]).await?;
        }
        while let [Item::Child(only)] = &items[..] {
            items = self.take(only).await?;
        }
        page_of(items)
    }

    pub async fn write(&self, page: TreePage, changed: u64) -> Result<PageRef> {
        let (page, pending) = self.files.write(page, changed, self.paid_until).await?;
        self.made.borrow_mut().push(pending);
        Ok(page)
    }

    fn edit<'e>(&'e self, page: &'e TreePage, edits: &'e [Edit]) -> LocalBoxFuture<'e, Result<Vec<Item>>> {
        async move {
            let children = match page {
                TreePage::Branch(children) => children,
                leaf => return Ok(merge(entries(leaf), edits)),
            };
            let edit = async |(index, child): (usize, &Child)| {
                let first = edits.partition_point(|(key, _)| place(children, key) < index);
                let own = &edits[first..edits.partition_point(|(key, _)| place(children, key) <= index)];
                if own.is_empty() {
                    return Ok(Slot::Kept(child.clone()));
                }
                self.freed.borrow_mut().push(child.page.file_ref);
                self.edit(&*self.files.read(child.page).await?, own).await.map(Slot::Changed)
            };
            let slots = in_order(stream::iter(children.iter().enumerate()).map(edit), usize::MAX).try_collect().await?;
            self.write_all(self.join_small(slots).await?).await
        }
        .boxed_local()
    }

    /// Joins each changed page that has become small to a neighbour.
    async fn join_small(&self, slots: Vec<Slot>) -> Result<Vec<Slot>> {
        let is_small = |slot: &Slot| matches!(slot, Slot::Changed(items) if total(items) < PAGE_SIZE / 4);
        let items = async |slot| match slot {
            Slot::Kept(child) => self.take(&child).await,
            Slot::Changed(items) => Ok(items),
        };
        let mut joined: Vec<Slot> = Vec::new();
        for slot in slots.into_iter().filter(|slot| !matches!(slot, Slot::Changed(items) if items.is_empty())) {
            let slot = match joined.pop_if(|last| is_small(last) || is_small(&slot)) {
                Some(last) => Slot::Changed([items(last).await?, items(slot).await?].concat()),
                None => slot,
            };
            joined.push(slot);
        }
        Ok(joined)
    }

    async fn write_all(&self, slots: Vec<Slot>) -> Result<Vec<Item>> {
        let pieces = slots.into_iter().flat_map(|slot| match slot {
            Slot::Changed(items) => split(items).into_iter().map(Slot::Changed).collect(),
            kept => vec![kept],
        });
        let write = async |slot| {
            let items = match slot {
                Slot::Kept(child) => return Ok(Item::Child(child)),
                Slot::Changed(items) => items,
            };
            let first = items.first().map(|item| item.summary().0.to_owned()).unwrap_or_default();
            let changed = items.iter().map(|item| item.summary().1).max().unwrap_or(0);
            let has_shares = items.iter().any(|item| item.summary().2);
            Ok(Item::Child(Child { first, page: self.write(page_of(items)?, changed).await?, has_shares }))
        };
        in_order(stream::iter(pieces).map(write), 16 * PAGES_AT_ONCE).try_collect().await
    }

    /// A page's items. The page itself is freed.
    async fn take(&self, child: &Child) -> Result<Vec<Item>> {
        self.freed.borrow_mut().push(child.page.file_ref);
        Item::all_in(&*self.files.read(child.page).await?)
    }
}

fn merge(entries: &[Entry], edits: &[Edit]) -> Vec<Item> {
    let (mut merged, mut entries) = (Vec::new(), entries.iter().peekable());
    for (key, edit) in edits {
        while let Some(entry) = entries.next_if(|entry| entry.path.key <= *key) {
            merged.extend((entry.path.key != *key).then(|| entry.clone()));
        }
        merged.extend(edit.clone());
    }
    merged.into_iter().chain(entries.cloned()).map(Item::Entry).collect()
}
