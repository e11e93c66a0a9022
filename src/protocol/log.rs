//! What a Cloud asks of a Jet about a drive's log, and one Jet of another.

use serde::{Deserialize, Serialize};

use super::payment::{DAY, Work};
use crate::{
    Result,
    error::ensure,
    format::{
        Hash,
        codec::{List, Stored},
        log::{Placed, Position, Signed},
        outline::Refusal,
        pointer::Heads,
        record::Deletion,
    },
};

/// The most records in one message.
pub const MAX_RECORDS: usize = 1024;
/// A message takes no further record that would bring it past so many bytes.
pub const PAGE_SIZE: usize = 2 << 20;
/// The most files that one request releases.
pub const MAX_RELEASED: usize = 1024;

/// Some of a log's records.
pub type Records = List<Placed, MAX_RECORDS>;
/// The orders that free files.
pub type Deletions = List<Deletion, MAX_RELEASED>;

/// The first four are answered with an [`Update`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LogRequest {
    /// Send the line after this record; or all of it, if that is not on it.
    Look(Position),
    /// The same, once there is more, or the strays, the standing or the roster are others.
    Watch(Position, Hash, Standing, Option<Hash>),
    /// The same, with this record at its end. A checkpoint frees some files.
    Append(Position, Box<Signed>, Deletions),
    /// Send the strays after this one.
    Strays(Position),
    /// Keep those of these records that you lack, as strays.
    Offer(Records),
    /// End these files' links, and free them after a grace.
    Release(Deletions),
    /// Say how safe the line is, with [`Reply::Health`](super::cloud::Reply::Health).
    Health,
    /// Between Jets: ask me for what I have.
    Tell,
}

impl Stored for LogRequest {
    const NAME: &'static str = "request about a drive";
    const MAGIC: [u8; 3] = *b"SLQ";
}

impl LogRequest {
    /// What a paid Jet charges for. A log has no lease, so each record pays for a year, unless it is a removal.
    pub fn work(&self) -> Work {
        let size = |signed: &Signed| if signed.adds() || signed.cover().is_some() { signed.size() as u64 } else { 0 };
        let size = match self {
            Self::Append(_, signed, _) => size(signed),
            Self::Offer(records) => records.iter().map(|record| size(&record.signed)).sum(),
            _ => 0,
        };
        Work::Keep(size, 365 * DAY)
    }
}

/// Whether a Jet may lack records that it once acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It has no sign of that.
    #[default]
    Whole,
    /// It was restored, and more may come back.
    Behind,
    /// The same, and the Drops that would have them are not back.
    Awaiting,
    /// It was replaced, and no Drop has brought it anything yet.
    Blank,
    /// It was restored or replaced a short while ago, and some of its Drops may be on their way.
    Returning,
}

/// What the asker lacks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Update {
    /// In order.
    pub records: Records,
    /// Whether more follow them.
    pub is_cut: bool,
    /// The last record of the line.
    pub head: Position,
    /// See [`Outline::stray_digest`](crate::format::outline::Outline::stray_digest).
    pub strays: Hash,
    /// With the last of the strays: the first format's pointers, unless the checkpoint holds them.
    pub pointers: Heads,
    /// How the Jet stands.
    pub standing: Standing,
    /// Whether the quota, the Drops or the disk are nearly full, so that a checkpoint is worth making for a little.
    pub is_short: bool,
    /// Why a record was not appended.
    pub refusal: Option<Refusal>,
    /// For a shared drive: the [digest](crate::format::roster::Roster::digest) of its roster.
    pub roster: Option<Hash>,
}

impl Stored for Update {
    const NAME: &'static str = "drive's log";
    const MAGIC: [u8; 3] = *b"SLU";
}

/// How many records, of these sizes, go in one message.
pub fn page_length(sizes: impl Iterator<Item = usize>) -> usize {
    let mut total = 0;
    let fits = |&(index, size): &(usize, usize)| {
        total += size;
        index == 0 || total <= PAGE_SIZE
    };
    sizes.take(MAX_RECORDS).enumerate().take_while(fits).count()
}

/// Adds an update's records to those that came before it, or starts again if they do not follow those.
pub fn extend_line(line: &mut Vec<Placed>, records: Vec<Placed>) -> Result<()> {
    let is_unbroken = records.windows(2).all(|pair| pair[1].parent() == pair[0].position);
    ensure!(is_unbroken, Corrupt, "the Jet sent a drive's log with a gap in it");
    if records.first().zip(line.last()).is_some_and(|(first, last)| first.parent() != last.position) {
        line.clear();
    }
    line.extend(records);
    let bytes: usize = line.iter().map(|record| record.signed.size()).sum();
    ensure!(line.len() <= 16 * MAX_RECORDS && bytes <= 64 * PAGE_SIZE, Corrupt, "the Jet sent a log that has no end");
    Ok(())
}
