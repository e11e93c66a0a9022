//! What a Jet knows of a drive of the first format: a signed, sealed pointer, and which earlier ones it takes the place of.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    Hash, PublicKey, Signature, Signer,
    codec::{self, List, Stored},
    domain, sha256,
};
use crate::{Result, error::ensure};

/// The most writers that a pointer remembers.
pub const MAX_WRITERS: usize = 64;
/// The most pointers that a drive has at once. It has one, unless a restore or a partition has forked it.
pub const MAX_HEADS: usize = 8;
/// The most sealed bytes in a pointer.
pub const MAX_SEALED: usize = 64 << 10;

/// Names a drive among its owner's. It tells nothing of the drive's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct DriveId(pub Hash);

impl DriveId {
    /// That of the shared drive whose roster starts with the change that has this id.
    pub fn shared(first: &Hash) -> Self {
        Self(super::to_array(&[&PublicKey::DRIVE[..], first].concat()))
    }

    /// Whether it is a shared drive's.
    pub fn is_shared(self) -> bool {
        self.account().is_drive()
    }

    /// The account that owns a shared drive's files and its log.
    pub fn account(self) -> PublicKey {
        PublicKey(self.0)
    }
}

/// One attempt to change a drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// Random, for each opening of the drive, and anew whenever it builds on a pointer that lacks its last change.
    pub writer: [u8; 8],
    /// It rises with each of that writer's attempts. Above its low bits it is the pointer's sequence number.
    pub attempt: u64,
}

const RETRY_BITS: u32 = 10;

impl Stamp {
    /// The same writer's next attempt, at a pointer with this sequence number.
    #[must_use]
    pub fn next(self, sequence: u64) -> Self {
        Self { attempt: (self.attempt + 1).max(sequence << RETRY_BITS), ..self }
    }
}

/// The sequence number of the last pointer that two with these stamps are both known to come from, or 0.
pub fn diverged_at(ours: &[Stamp], theirs: &[Stamp]) -> u64 {
    let attempt = |own: &Stamp| {
        theirs.iter().find(|other| other.writer == own.writer).map(|other| own.attempt.min(other.attempt))
    };
    ours.iter().filter_map(attempt).max().unwrap_or(0) >> RETRY_BITS
}

/// One state of a drive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pointer {
    /// The owner.
    pub account: PublicKey,
    /// The drive.
    pub drive: DriveId,
    /// Above that of every pointer that it comes from.
    pub sequence: u64,
    /// The last change of each of the latest writers, its own first.
    pub stamps: List<Stamp, MAX_WRITERS>,
    /// The top of the drive's tree.
    pub sealed: Bytes,
    /// By the account key.
    pub signature: Signature,
}

impl Pointer {
    /// Signs the state that comes after `parents`.
    pub fn sign(account: &Signer, drive: DriveId, parents: &[Self], stamp: Stamp, sealed: Bytes) -> Result<Self> {
        let mut stamps = vec![stamp];
        let own = parents.iter().filter_map(|parent| parent.stamps.first());
        for &earlier in own.chain(parents.iter().flat_map(|parent| parent.stamps.iter())) {
            match stamps.iter_mut().find(|known| known.writer == earlier.writer) {
                Some(known) => known.attempt = known.attempt.max(earlier.attempt),
                None => stamps.push(earlier),
            }
        }
        stamps.truncate(MAX_WRITERS);
        let mut pointer = Self {
            account: account.public_key(),
            drive,
            sequence: parents.iter().map(|parent| parent.sequence).max().unwrap_or(0).saturating_add(1),
            stamps: List::new(stamps, "writers")?,
            sealed,
            signature: Signature([[0; 32]; 2]),
        };
        pointer.signature = account.sign(domain::POINTER, &pointer.digest());
        Ok(pointer)
    }

    /// Checks that it is this owner's word about this drive.
    pub fn verify(&self, account: PublicKey, drive: DriveId) -> Result<()> {
        let is_in_bounds = !self.stamps.is_empty() && self.sealed.len() <= MAX_SEALED && self.sequence < 1 << 53;
        ensure!(is_in_bounds, Invalid, "the drive's pointer is malformed");
        let is_signed = (self.account, self.drive) == (account, drive)
            && account.signed(domain::POINTER, &self.digest(), &self.signature);
        ensure!(is_signed, Invalid, "the pointer is not signed by the drive's owner");
        Ok(())
    }

    /// The last attempt of a writer that it holds.
    pub fn attempt_of(&self, writer: [u8; 8]) -> Option<u64> {
        self.stamps.iter().find(|stamp| stamp.writer == writer).map(|stamp| stamp.attempt)
    }

    /// Whether it is the other, or is known to hold all of the other's changes.
    pub fn includes(&self, other: &Self) -> bool {
        let is_remembered = |own: &Stamp| self.attempt_of(own.writer) >= Some(own.attempt);
        self == other || self.sequence > other.sequence && other.stamps.first().is_some_and(is_remembered)
    }

    /// Whether it is this very attempt, or was made from it before its writer made another.
    pub fn holds(&self, stamp: Stamp) -> bool {
        self.stamps.contains(&stamp)
    }

    /// Whether it may include the other, whose writer it has forgotten.
    pub fn outlives(&self, other: &Self) -> bool {
        self.stamps.len() == MAX_WRITERS && self.sequence >= other.sequence + MAX_WRITERS as u64
    }

    fn digest(&self) -> Hash {
        sha256(&[&codec::encode(&(self.account, self.drive, self.sequence, &self.stamps)), &self.sealed])
    }
}

/// A drive's pointers, none of which includes another. The first is the one to build on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heads(pub List<Pointer, MAX_HEADS>);

impl Stored for Heads {
    const NAME: &'static str = "drive's pointer";
    const MAGIC: [u8; 3] = *b"SCQ";
}

impl Heads {
    /// Tells these from any others.
    pub fn digest(&self) -> Hash {
        sha256(&[&codec::encode(&self.0.iter().map(|head| head.signature).collect::<Vec<_>>())])
    }

    /// Whether a pointer was made from the first of them, or is a new drive's.
    pub fn are_followed_by(&self, next: &Pointer) -> bool {
        self.0.first().is_none_or(|first| first != next && next.includes(first))
    }

    /// Whether one of them is this pointer, or is known to have been made from it.
    pub fn hold(&self, pointer: &Pointer) -> bool {
        pointer.stamps.first().is_some_and(|&stamp| self.0.iter().any(|head| head.holds(stamp)))
    }

    /// With a pointer that is news; or else nothing.
    pub fn with(&self, pointer: &Pointer) -> Option<Self> {
        if self.0.iter().any(|head| head.includes(pointer)) {
            return None;
        }
        let mut heads: Vec<Pointer> = self.0.iter().filter(|head| !pointer.includes(head)).cloned().collect();
        let rank = |head: &Pointer| (head.sequence, head.signature.0);
        let place = heads.iter().take_while(|head| rank(head) > rank(pointer)).count();
        heads.insert(place, pointer.clone());
        heads.truncate(MAX_HEADS);
        List::new(heads, "pointers").ok().filter(|_| place < MAX_HEADS).map(Self)
    }
}
