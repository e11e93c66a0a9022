//! What a Cloud asks of a Jet about a drive of the first format, and one Jet of another.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::payment::{DAY, Work};
use crate::format::{
    Cid,
    codec::{List, Stored},
    pointer::{MAX_SEALED, Pointer},
    record::Deletion,
};

/// The most files that one swap keeps, and that it frees.
pub const MAX_SWAPPED: usize = 16_384;
/// How long a writer's turn lasts, at most.
pub const LONGEST_TURN: Duration = Duration::from_secs(15);
/// After this a request that waits is answered anyway.
pub const LONGEST_WAIT: Duration = Duration::from_secs(50);

/// Unless it says otherwise, the payload is the digest of the heads that the asker knows, and the answer's is the
/// drive's heads, if they are others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verb {
    /// Answer now.
    Look,
    /// Answer once they are others.
    Watch,
    /// Answer once those who asked for a turn before have had theirs. A turn keeps nobody from swapping.
    Turn,
    /// End a turn. There are no payloads.
    Yield,
    /// The payload is a [`Swap`]. It ends a turn. The answer has heads, unless they are now its pointer alone.
    Swap,
    /// Between Jets: the payload is heads to take in.
    Tell,
}

/// A change to a drive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Swap {
    /// It is taken only if it was made from the drive's first head.
    pub pointer: Pointer,
    /// The pending files that it needs.
    pub kept: List<Cid, MAX_SWAPPED>,
    /// The files that it no longer needs.
    pub freed: List<Deletion, MAX_SWAPPED>,
}

impl Stored for Swap {
    const NAME: &'static str = "change to a drive";
    const MAGIC: [u8; 3] = *b"SCS";
}

impl Swap {
    /// The work that a paid Jet charges for. A pointer has no lease, so a drive's first pays for the largest for a year.
    pub fn work(&self) -> Work {
        match self.pointer.sequence {
            1 => Work::Keep(MAX_SEALED as u64, 365 * DAY),
            _ => Work::Keep(self.pointer.sealed.len() as u64, DAY),
        }
    }
}
