//! What a commit holds.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::entry::{Content, Entry, Export, FileRef, Key, MAX_PATH_LEN, MAX_SHARES, Path, Row, Share, Version};
use crate::{
    Error, Result,
    error::{Quoted, ensure, error},
    format::{
        PublicKey, UnixMillis,
        codec::{List, Stored},
        log::Position,
        sha256, to_array,
    },
};

/// The most operations in a commit, and so in a batch.
pub const MAX_OPS: usize = 1000;
/// The longest that history is kept.
pub const MAX_HISTORY_DAYS: u32 = 36_500;

/// The most entries that an operation names as its [`Members`].
pub const MAX_MEMBERS: usize = 16_384;

/// The entries that the writer of an operation on many had seen there; or none, if they are too many or some are lost.
/// They matter only if it is merged into another history. [`View::commit`](super::View::commit) fills them in.
pub type Members = List<Version, MAX_MEMBERS>;

/// Random, for each opening of a drive.
pub type WriterId = [u8; 8];

/// Names a commit. A writer has one under way at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CommitId {
    /// Its writer.
    pub writer: WriterId,
    /// It rises with each of that writer's commits.
    pub number: u64,
}

impl CommitId {
    /// What it counts as in a shared drive, where one member must not be able to take another's next id.
    #[must_use]
    pub fn by(self, author: PublicKey) -> Self {
        Self { writer: to_array(&sha256(&[&author.0, &self.writer])), ..self }
    }
}

/// What must be at a path for an operation to take effect.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Condition {
    /// Anything, or nothing.
    #[default]
    Any,
    /// Nothing.
    Absent,
    /// An entry of this version.
    Version(Version),
}

impl Condition {
    /// Whether it holds where there is an entry of this version, or none.
    pub fn check(self, found: Option<Version>) -> Result<(), Failure> {
        match self {
            Self::Absent if found.is_some() => Err(Failure::Taken),
            Self::Version(version) if found != Some(version) => Err(Failure::Changed),
            _ => Ok(()),
        }
    }
}

/// One change.
#[derive(Clone, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Op {
    /// With `reuses`, its content has the salt of the entry of that version.
    Put {
        entry: Box<Entry>,
        condition: Condition,
        reuses: Option<Version>,
    },
    Remove {
        path: Path,
        condition: Condition,
    },
    Move {
        from: Path,
        to: Path,
        source: Condition,
        target: Condition,
    },
    MoveFolder {
        from: Path,
        to: Path,
        members: Members,
    },
    RemoveFolder {
        folder: Path,
        members: Members,
    },
    /// Gives the entry of a version a copy for grants, a link, or both. With `exposes`, the copy has the entry's salt.
    Export {
        key: Key,
        version: Version,
        copy: Option<Box<Export>>,
        share: Option<Box<Share>>,
        exposes: bool,
    },
    /// It also drops the entry's expired links.
    Unshare {
        path: Path,
        link: Option<String>,
    },
    Purge {
        path: Path,
        members: Members,
    },
    SetHistory {
        days: u32,
    },
    /// New files are to be paid for until this time. With `is_paid`, all files are.
    SetTerm {
        until: UnixMillis,
        is_paid: bool,
    },
}

impl Op {
    /// The keys that it looks up.
    pub fn keys(&self) -> Vec<Key> {
        let of = |path: &Path| Key::of_path(&path.key);
        match self {
            Self::Put { entry, reuses, .. } => match (&entry.content, reuses) {
                (Content::File(_, Some(salt)), Some(_)) => vec![of(&entry.path), Key::of_salt(salt)],
                _ => vec![of(&entry.path)],
            },
            Self::Remove { path, .. } | Self::Unshare { path, .. } | Self::Purge { path, .. } => vec![of(path)],
            Self::Move { from, to, .. } => vec![of(from), of(to)],
            Self::Export { key, .. } => vec![key.clone()],
            _ => Vec::new(),
        }
    }

    /// Whether its outcome depends on what the drive has.
    pub fn can_fail(&self) -> bool {
        !matches!(
            self,
            Self::Put { condition: Condition::Any, reuses: None, .. } | Self::SetHistory { .. } | Self::SetTerm { .. }
        )
    }

    /// The keys of the folders that it empties or fills.
    pub(super) fn folders(&self) -> Vec<Key> {
        match self {
            Self::MoveFolder { from, to, .. } => vec![Key::of_path(&from.key), Key::of_path(&to.key)],
            Self::RemoveFolder { folder, .. } => vec![Key::of_path(&folder.key)],
            _ => Vec::new(),
        }
    }

    /// The file that was stored for it.
    pub fn new_file(&self) -> Option<FileRef> {
        match self {
            Self::Put { entry, .. } => entry.file(),
            Self::Export { copy, .. } => copy.as_ref().map(|copy| copy.file),
            _ => None,
        }
    }

    /// Whether it only takes away.
    pub fn is_removal(&self) -> bool {
        matches!(
            self,
            Self::Remove { .. }
                | Self::RemoveFolder { .. }
                | Self::Unshare { .. }
                | Self::Purge { .. }
                | Self::SetHistory { days: 0 }
        )
    }

    /// Refuses what is past a limit, or can never work.
    pub fn check(&self) -> Result<()> {
        let paths = match self {
            Self::Put { entry, .. } => return entry.check(),
            Self::SetHistory { days } => {
                ensure!(*days <= MAX_HISTORY_DAYS, Invalid, "history is kept for at most {MAX_HISTORY_DAYS} days");
                Vec::new()
            }
            Self::MoveFolder { from, to, .. } => {
                ensure!(from.key.ends_with('/') && to.key.ends_with('/'), Invalid, "a folder ends with /");
                ensure!(
                    from.key == to.key || !to.key.starts_with(&from.key),
                    Invalid,
                    "a folder cannot move into itself"
                );
                vec![from, to]
            }
            Self::Move { from, to, .. } => vec![from, to],
            Self::Remove { path, .. } | Self::RemoveFolder { folder: path, .. } => vec![path],
            Self::Unshare { path, .. } | Self::Purge { path, .. } => vec![path],
            Self::Export { .. } | Self::SetTerm { .. } => Vec::new(),
        };
        for path in paths {
            ensure!(Path::new(path.text())? == *path, Invalid, "a path is malformed");
        }
        Ok(())
    }
}

/// Why an operation did not take effect.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Failure {
    Absent,
    Taken,
    TargetTaken,
    Changed,
    /// Its page cannot be read.
    Lost,
    /// The keys that it meant to use again are no longer the entry's alone.
    Exposed,
    TooManyLinks,
    TooLong,
    /// Its commit was let in as a removal.
    NoRemoval,
}

impl Failure {
    /// As its caller is told.
    pub fn to_error(self, op: &Op) -> Error {
        match (self, op) {
            (Self::Absent, Op::MoveFolder { .. } | Op::RemoveFolder { .. }) => {
                error!(NotFound, "the drive has no entry in this folder")
            }
            (Self::Absent, Op::Purge { .. }) => error!(NotFound, "the drive has no earlier entry at this path"),
            (Self::Absent, _) => Self::absent(),
            (Self::TargetTaken, Op::Move { to, .. }) => {
                error!(Conflict, "moving it to {}: there is an entry at this path already", Quoted(to.text()))
            }
            (Self::TargetTaken, _) => error!(Conflict, "one of its entries would take the place of another"),
            (Self::Taken, _) => error!(Conflict, "there is an entry at this path already"),
            (Self::Changed, _) => error!(Conflict, "the entry has changed since that version: read it again"),
            (Self::Lost, _) => Self::lost(),
            (Self::Exposed, _) => error!(Conflict, "the entry was shared while this was stored: put it again"),
            (Self::TooManyLinks, _) => error!(Quota, "an entry has at most {MAX_SHARES} links: unshare one first"),
            (Self::TooLong, _) => error!(Invalid, "one of its paths would have more than {MAX_PATH_LEN} bytes"),
            (Self::NoRemoval, _) => error!(Denied, "only a removal needs no right to upload"),
        }
    }

    /// For a path with no entry.
    pub fn absent() -> Error {
        error!(NotFound, "the drive has no entry at this path")
    }

    /// For a page or a content that cannot be read.
    pub fn lost() -> Error {
        error!(Unavailable, "the Jet lacks a part of the drive: try again once its Drops are back")
    }
}

/// Operations that take effect together, or not at all.
pub type Group = List<Op, MAX_OPS>;

/// The entry that each of a group's operations left; or which of them failed, and why.
pub type Outcome = Result<Vec<Option<Rc<Entry>>>, (usize, Failure)>;

/// What a writer found at a key. It spares readers the page, and tells another history which entry was meant.
#[derive(Clone, Serialize, Deserialize)]
pub enum Hint {
    Absent,
    Lost,
    /// An entry that every reader has at hand.
    Version(Version),
    Row(Row),
    /// An entry that is about to end, with only the length of its metadata. It will do unless history is on by then.
    Stub(Rc<Entry>, u16),
}

impl Hint {
    pub fn version(&self) -> Option<Version> {
        if let Self::Version(version) = self { Some(*version) } else { self.entry().map(|entry| entry.version) }
    }

    pub fn entry(&self) -> Option<&Rc<Entry>> {
        match self {
            Self::Row(row) => row.entry(),
            Self::Stub(entry, _) => Some(entry),
            Self::Absent | Self::Lost | Self::Version(_) => None,
        }
    }
}

/// What a commit's record seals.
#[derive(Clone, Serialize, Deserialize)]
pub struct Commit {
    /// It tells a commit that is sent again from a new one.
    pub id: CommitId,
    /// By the Jet's clock.
    pub time: UnixMillis,
    /// The last record that the writer had read.
    pub basis: Position,
    /// The checkpoint that the hints are from.
    pub base: Position,
    /// In order of key.
    pub(super) hints: List<(Key, Hint), { 2 * MAX_OPS }>,
    /// In order.
    pub groups: List<Group, MAX_OPS>,
}

impl Stored for Commit {
    const NAME: &'static str = "drive's commit";
    const MAGIC: [u8; 3] = *b"SLC";
}

impl Commit {
    /// Every operation.
    pub fn ops(&self) -> impl Iterator<Item = &Op> {
        self.groups.iter().flat_map(|group| group.iter())
    }

    /// Refuses what no writer makes.
    pub fn check(&self) -> Result<()> {
        ensure!(self.ops().count() <= MAX_OPS, Invalid, "a commit has at most {MAX_OPS} operations");
        self.ops().try_for_each(Op::check)
    }

    pub(super) fn hint(&self, key: &Key) -> Option<&Hint> {
        self.hints.binary_search_by(|(known, _)| known.cmp(key)).ok().map(|index| &self.hints[index].1)
    }
}
