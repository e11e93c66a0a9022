//! What each record of a shared drive's log says in the clear.

use serde::{Deserialize, Serialize};

use super::{Hash, PublicKey, codec::Stored};
use crate::Result;

/// The digest of all of a change to a roster but its signature.
pub type ChangeId = Hash;
/// The first bytes of an epoch's commitment.
pub type EpochId = [u8; 8];

/// It comes first in a record's sealed bytes, and so is signed with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The account key that signs the record.
    pub author: PublicKey,
    /// The last change to the roster that its author knew.
    pub roster: ChangeId,
    /// The epoch that seals the rest.
    pub epoch: EpochId,
    /// The hash of the log up to the last record that its author had read.
    pub pin: Hash,
}

impl Stored for Stamp {
    const NAME: &'static str = "record of a shared drive";
    const MAGIC: [u8; 3] = *b"SMS";
}

impl Stamp {
    /// The length of its encoding.
    pub const LEN: usize = 4 + size_of::<Self>();

    /// The one at the start of a record's sealed bytes.
    pub fn of(sealed: &[u8]) -> Result<Self> {
        Self::from_bytes(&sealed[..Self::LEN.min(sealed.len())])
    }
}
