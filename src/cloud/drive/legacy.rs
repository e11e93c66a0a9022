//! Reading a drive of the first format, which is a signed pointer to a tree of pages. It is never written.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::core::{self, Content, FileRef, Key, LegacyPage, Origin, Page, PageRef, Path, Row, Version, View};
use crate::{
    format::{
        Hash, UnixMillis,
        codec::{List, Stored},
        log::Position,
        manifest::Salt,
        pointer::Pointer,
    },
    keys::LinkSecret,
};

/// More than a page of the usual size can hold.
const MAX_ITEMS: usize = 4096;

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    path: Path,
    version: Version,
    /// The sequence number of the pointer that last changed it, or its links.
    changed: u64,
    content: FileRef,
    size: u64,
    media_type: String,
    /// In two's complement.
    modified: u64,
    metadata: String,
    shares: List<Share, 32>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Share {
    content: FileRef,
    link: String,
    secret: LinkSecret,
    expires: Option<UnixMillis>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Reference {
    file: FileRef,
    salt: Salt,
    size: u32,
    /// The highest sequence number in it, or below it.
    changed: u64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Child {
    first: String,
    page: Reference,
    has_shares: bool,
}

#[derive(Clone, Serialize, Deserialize)]
enum Items {
    Leaf(List<Entry, MAX_ITEMS>),
    Branch(List<Child, MAX_ITEMS>),
    Removals(List<(Path, u64), MAX_ITEMS>),
}

/// One page.
#[derive(Clone, Serialize, Deserialize)]
pub struct TreePage(Items);

impl Stored for TreePage {
    const NAME: &'static str = "drive's page";
    const MAGIC: [u8; 3] = *b"SDP";
}

/// What a pointer seals.
#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    top: TreePage,
    removals: List<(Path, u64), MAX_ITEMS>,
    earlier_removals: List<Reference, MAX_ITEMS>,
    remembered_after: u64,
    paid_until: UnixMillis,
}

impl Stored for State {
    const NAME: &'static str = "drive";
    const MAGIC: [u8; 3] = *b"SDS";
}

/// A pointer's sequence number stands for a place, in an era of zeros.
fn position(sequence: u64) -> Position {
    Position { place: sequence, era: [0; 8] }
}

impl TreePage {
    /// As a page of today's format.
    pub fn converted(self) -> Page {
        let row = |old: Entry| {
            let written = position(old.changed);
            let share = |Share { content, link, secret, expires }| core::Share {
                content,
                link,
                secret,
                life: core::Life { expires, maker: None },
                written,
            };
            let entry = core::Entry {
                written,
                moved: written,
                touched: written,
                media_type: old.media_type,
                modified: old.modified.cast_signed(),
                metadata: old.metadata,
                shares: old.shares.into_vec().into_iter().map(share).collect(),
                ..core::Entry::new(old.path, old.version, Content::File(old.content, None), old.size)
            };
            (entry.key(), Row::Entry(Rc::new(entry)))
        };
        let child = |Child { first, page: Reference { file, salt, size, changed }, .. }| core::Child {
            first: Key::of_path(&first),
            page: PageRef::Legacy(LegacyPage { file, salt, size }),
            rows: u64::from(size) / 256,
            touched: changed,
        };
        match self.0 {
            Items::Leaf(entries) => Page::Leaf(entries.into_vec().into_iter().map(row).collect()),
            Items::Branch(children) => Page::Branch(children.into_vec().into_iter().map(child).collect()),
            Items::Removals(_) => Page::default(),
        }
    }
}

impl State {
    /// The drive as this pointer has it, which is one of the pointers with this digest.
    pub fn into_view(self, pointer: &Pointer, digest: Hash) -> View {
        let mut state = core::State {
            top: self.top.converted(),
            removed: self.removals.into_vec().into_iter().map(|(path, sequence)| (position(sequence), path)).collect(),
            horizon: position(self.earlier_removals.last().map_or(self.remembered_after, |page| page.changed)),
            origins: vec![Origin { sequence: pointer.sequence, stamps: pointer.stamps.to_vec() }],
            freed: self.earlier_removals.iter().map(|page| page.file).collect(),
            ..core::State::default()
        };
        (state.ledger.term, state.ledger.paid_until) = (self.paid_until, self.paid_until);
        View::of_pointer(state, position(pointer.sequence), digest)
    }
}
