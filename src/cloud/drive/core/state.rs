//! What a checkpoint's record seals.

use serde::{Deserialize, Serialize};

use super::{
    entry::{Content, Entry, FileRef, Path, SegmentId},
    op::{CommitId, Failure, WriterId},
    page::{Hole, Page},
};
use crate::{
    format::{
        UnixMillis,
        codec::{Stored, unreserved},
        log::{Position, Seen},
        pointer::{Stamp, diverged_at},
    },
    protocol::payment::DAY,
};

/// A writer's last commit is remembered for a day, unless so many other writers come sooner.
const MOST_RECEIPTS: usize = 1024;
/// Likewise for the files of changes that failed.
const MOST_UNUSED: usize = 1024;

/// A file of pages, or of small contents.
#[derive(Clone, Serialize, Deserialize)]
pub struct Segment {
    /// What its key is derived from.
    pub id: SegmentId,
    /// Its file.
    pub file: FileRef,
    /// The bytes in its chunks.
    pub size: u64,
    /// The checkpoint that wrote it. That one cannot know its own position, and leaves the default.
    pub made: Position,
}

/// What came of a writer's last commit.
#[derive(Clone, Serialize, Deserialize)]
pub struct Receipt {
    pub writer: WriterId,
    pub number: u64,
    /// The numbers of all its commits that the drive holds, as places. A restored Jet may lack some before the last.
    pub numbers: Seen,
    pub place: u64,
    pub time: UnixMillis,
    /// Each group that failed, with the operation and the reason.
    #[serde(deserialize_with = "unreserved")]
    pub failures: Vec<(usize, (usize, Failure))>,
}

/// The pointer of the first format that a drive has taken entries from.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// Its sequence number.
    pub sequence: u64,
    /// Its stamps.
    #[serde(deserialize_with = "unreserved")]
    pub stamps: Vec<Stamp>,
}

impl Origin {
    /// The sequence number up to which both have the same changes.
    pub(super) fn shared_with(&self, other: &Self) -> u64 {
        if self == other { self.sequence } else { diverged_at(&self.stamps, &other.stamps) }
    }
}

/// All that commits change, besides rows.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ledger {
    /// The latest time of any commit.
    pub time: UnixMillis,
    /// For how many days history is kept, and the commit that said so.
    pub history: (u32, Position),
    /// When the oldest entry of the history ended.
    pub oldest_past: Option<UnixMillis>,
    /// Until when new files are to be paid for, or 0.
    pub term: UnixMillis,
    /// Until when all files are paid for, or 0.
    pub paid_until: UnixMillis,
    /// The bytes in segments that nothing needs.
    pub garbage: u64,
    /// Oldest first.
    #[serde(deserialize_with = "unreserved")]
    pub(super) receipts: Vec<Receipt>,
    /// The place of the last receipt that was dropped.
    pub(super) forgotten: u64,
    /// The files of changes that failed, oldest first. Their writers release them. Others wait, since the same commit may
    /// have taken effect across a fork.
    #[serde(deserialize_with = "unreserved")]
    pub(super) unused: Vec<(UnixMillis, FileRef)>,
}

impl Ledger {
    pub(super) fn receipt(&self, writer: WriterId) -> Option<&Receipt> {
        self.receipts.iter().rfind(|receipt| receipt.writer == writer)
    }

    /// Whether the drive holds a commit, as far as it remembers.
    pub(super) fn holds(&self, id: CommitId) -> bool {
        self.receipt(id.writer)
            .is_some_and(|receipt| receipt.numbers.includes(Position { place: id.number, era: [0; 8] }))
    }

    pub(super) fn add_receipt(&mut self, mut new: Receipt) {
        let writer = new.writer;
        if let Some(mut known) = self.receipts.extract_if(.., |receipt| receipt.writer == writer).last() {
            if known.number >= new.number {
                std::mem::swap(&mut known, &mut new);
            }
            new.numbers.join(&known.numbers);
        }
        self.receipts.push(new);
        while self.receipts.len() > MOST_RECEIPTS || self.receipts[0].time.saturating_add(DAY) < self.time {
            self.forgotten = self.forgotten.max(self.receipts.remove(0).place);
            if self.receipts.is_empty() {
                break;
            }
        }
    }

    /// Notes more unused files, and gives those that have waited long enough.
    pub(super) fn add_unused(&mut self, files: &[FileRef]) -> Vec<FileRef> {
        self.unused.extend(files.iter().map(|&file| (self.time, file)));
        let old = self.unused.partition_point(|(time, _)| time.saturating_add(DAY) < self.time);
        self.unused.drain(..old.max(self.unused.len().saturating_sub(MOST_UNUSED))).map(|(_, file)| file).collect()
    }

    /// History that ended before this is no longer kept.
    pub fn history_start(&self, now: UnixMillis) -> UnixMillis {
        match self.history.0 {
            0 => UnixMillis::MAX,
            days => now.saturating_sub(u64::from(days) * DAY),
        }
    }
}

/// A drive at one place in its log.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct State {
    /// The top of the tree, so that a small drive has no pages at all.
    pub top: Page,
    /// Lowest first.
    #[serde(deserialize_with = "unreserved")]
    pub(in crate::cloud::drive) holes: Vec<Hole>,
    /// In order of id.
    #[serde(deserialize_with = "unreserved")]
    pub segments: Vec<Segment>,
    /// How many it had after it was last compacted.
    pub(in crate::cloud::drive) compacted_segments: usize,
    /// The latest paths that were removed, each with its commit. A tree cannot show a watcher what has left it.
    #[serde(deserialize_with = "unreserved")]
    pub removed: Vec<(Position, Path)>,
    /// A watcher that has not seen this has missed more than those.
    pub horizon: Position,
    /// See [`Origin`].
    #[serde(deserialize_with = "unreserved")]
    pub origins: Vec<Origin>,
    /// The files that this checkpoint frees, in case its writer does not get to that.
    #[serde(deserialize_with = "unreserved")]
    pub freed: Vec<FileRef>,
    /// See [`Ledger`].
    pub ledger: Ledger,
}

impl Stored for State {
    const NAME: &'static str = "drive's checkpoint";
    const MAGIC: [u8; 3] = *b"SLS";
}

impl State {
    /// The same, with no receipt from after a place. One that claimed that would make every later commit too old.
    #[must_use]
    pub fn no_later_than(mut self, place: u64) -> Self {
        self.ledger.forgotten = self.ledger.forgotten.min(place);
        self.ledger.receipts.iter_mut().for_each(|receipt| receipt.place = receipt.place.min(place));
        self
    }

    /// The file that an entry's content is in, unless it is in the entry itself.
    pub fn home_of(&self, entry: &Entry) -> Option<FileRef> {
        let Content::Packed(blob, _) = &entry.content else { return entry.file() };
        self.segment(&blob.segment).map(|segment| segment.file)
    }

    pub(super) fn segment(&self, id: &SegmentId) -> Option<&Segment> {
        self.segments.binary_search_by_key(id, |segment| segment.id).ok().map(|index| &self.segments[index])
    }
}
