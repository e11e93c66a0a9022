//! What a Cloud asks of a Jet about a shared drive's members, and one Jet of another.

use serde::{Deserialize, Serialize};

use super::{
    handshake::KeyProof,
    payment::{DAY, Work},
};
use crate::format::{
    codec::{List, Stored},
    pointer::DriveId,
    roster::{ChangeId, Heads, Parcel, Roster},
};

/// The most drives that one root makes, and that it is a member of.
pub const MAX_SHARED_DRIVES: usize = 1024;

/// Each comes after those that it was made from.
pub type Parcels = List<Parcel, { super::log::MAX_RECORDS }>;

/// Which changes an asker lacks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wanted {
    /// Some that it has, with all that they were made from.
    pub known: List<ChangeId, 32>,
    /// [`RosterUpdate::next`] of the last answer, or 0.
    pub from: u32,
}

impl Wanted {
    /// Its last change, and ever fewer of those before, so that a Jet which lacks the last still finds one.
    pub fn after(roster: &Roster, from: u32) -> Self {
        let links = roster.links();
        let known = (0..20).filter_map(|power| Some(links[links.len().checked_sub(1 << power)?].id));
        Self { known: List::new(known.collect(), "changes").unwrap_or_default(), from }
    }
}

/// Each is answered with a [`RosterUpdate`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RosterRequest {
    /// Send these changes. An asker that is no member shows an invitation's signature on the drive and its own account.
    Read(Wanted, Option<KeyProof>),
    /// Take this change, if it was made from the roster as it is now.
    Append(Box<Parcel>),
    /// Take those of these changes that you have lost.
    Offer(Parcels),
    /// Send this change with its wraps.
    Wraps(ChangeId),
    /// Between Jets: ask me for what I have.
    Tell,
}

impl Stored for RosterRequest {
    const NAME: &'static str = "request about a drive's members";
    const MAGIC: [u8; 3] = *b"SMQ";
}

impl RosterRequest {
    /// What a paid Jet charges for. Joining is paid for with the invitation, and taking away is free.
    pub fn work(&self) -> Work {
        let is_charged = |parcel: &Parcel| parcel.change.draft.adds() && parcel.change.draft.profile().is_none();
        let size = match self {
            Self::Append(parcel) if is_charged(parcel) || parcel.change.draft.parents.is_empty() => parcel.size(),
            _ => 0,
        };
        Work::Keep(size as u64, 365 * DAY)
    }
}

/// A Jet's answer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RosterUpdate {
    /// What was asked for.
    pub parcels: Parcels,
    /// Where to go on, if there is more.
    pub next: Option<u32>,
    /// The roster's heads at the Jet.
    pub heads: Heads,
    /// Whether a change was not taken, because the roster or the log has moved on.
    pub is_overtaken: bool,
}

impl Stored for RosterUpdate {
    const NAME: &'static str = "drive's roster";
    const MAGIC: [u8; 3] = *b"SMU";
}

/// The shared drives that an account is a member of. It is the payload of the answer to
/// [`Request::Drives`](super::cloud::Request::Drives).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Memberships(pub List<DriveId, MAX_SHARED_DRIVES>);

impl Stored for Memberships {
    const NAME: &'static str = "list of drives";
    const MAGIC: [u8; 3] = *b"SMD";
}
