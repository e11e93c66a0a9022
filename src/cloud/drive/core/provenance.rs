//! What a shared drive adds to its entries and links: who made them.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::format::{Hash, PublicKey, Signature, UnixMillis};

/// What ends a link.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(from = "Tagged<UnixMillis, PublicKey>", into = "Tagged<UnixMillis, PublicKey>")]
pub struct Life {
    /// This time.
    pub expires: Option<UnixMillis>,
    /// In a shared drive: the member with this link key losing the right to write.
    pub maker: Option<PublicKey>,
}

/// A member's word that it has put an entry.
#[derive(Serialize, Deserialize)]
pub struct Authorship {
    /// Its account key.
    pub author: PublicKey,
    /// The id of the entry's file, or the digest of its bytes.
    pub content: Hash,
    /// On those, and on what else the `put` gave.
    pub signature: Signature,
}

/// Where an entry comes from.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Tagged<(), Rc<Authorship>>", into = "Tagged<(), Rc<Authorship>>")]
pub struct Provenance {
    /// Whether its path may have history, which has to move with it.
    pub has_past: bool,
    /// In a shared drive.
    pub authorship: Option<Rc<Authorship>>,
}

/// An `Option` with a third case, for what only a shared drive has. So a private drive spends no byte on that.
#[derive(Serialize, Deserialize)]
enum Tagged<T, Shared> {
    None,
    Some(T),
    Shared(Option<T>, Shared),
}

impl<T, Shared> Tagged<T, Shared> {
    fn of(value: Option<T>, shared: Option<Shared>) -> Self {
        match shared {
            Some(shared) => Self::Shared(value, shared),
            None => value.map_or(Self::None, Self::Some),
        }
    }

    fn parts(self) -> (Option<T>, Option<Shared>) {
        match self {
            Self::None => (None, None),
            Self::Some(value) => (Some(value), None),
            Self::Shared(value, shared) => (value, Some(shared)),
        }
    }
}

impl From<Life> for Tagged<UnixMillis, PublicKey> {
    fn from(life: Life) -> Self {
        Self::of(life.expires, life.maker)
    }
}

impl From<Tagged<UnixMillis, PublicKey>> for Life {
    fn from(tagged: Tagged<UnixMillis, PublicKey>) -> Self {
        let (expires, maker) = tagged.parts();
        Self { expires, maker }
    }
}

impl From<Provenance> for Tagged<(), Rc<Authorship>> {
    fn from(provenance: Provenance) -> Self {
        Self::of(provenance.has_past.then_some(()), provenance.authorship)
    }
}

impl From<Tagged<(), Rc<Authorship>>> for Provenance {
    fn from(tagged: Tagged<(), Rc<Authorship>>) -> Self {
        let (past, authorship) = tagged.parts();
        Self { has_past: past.is_some(), authorship }
    }
}
