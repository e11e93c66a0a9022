//! One signed change to who may use a shared drive.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Result,
    error::ensure,
    format::{
        Hash, PublicKey, SEAL_OVERHEAD, Signature, Signer, UnixMillis,
        codec::{List, Stored, encode},
        domain,
        log::{Position, Seen},
        sha256,
        stamp::{ChangeId, EpochId},
    },
};

/// In one drive.
pub const MAX_MEMBERS: usize = 1000;
/// Open at one time.
pub const MAX_INVITATIONS: usize = 1000;
/// The most branches of a roster that no change has joined yet.
pub const MAX_HEADS: usize = 16;
/// The most earlier secrets that one epoch seals.
pub const MAX_EARLIER: usize = 64;
/// In bytes, for a drive and for a member.
pub const MAX_NAME_LEN: usize = 255;
const MAX_SEALED_LINK: usize = 512;

/// An X25519 public key.
pub type WrapKey = [u8; 32];
/// Some changes that none of the others comes after.
pub type Heads = List<ChangeId, MAX_HEADS>;
/// An epoch's secret, for each member and each open invitation.
pub type Wraps = List<Wrap, { MAX_MEMBERS + MAX_INVITATIONS }>;

/// What a member may do. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Role {
    /// Read all of the drive.
    Read,
    /// Change it, and make links.
    Write,
    /// Change its members.
    Admin,
}

/// An epoch's secret, sealed for one key with HPKE.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wrap {
    /// The first bytes of that key.
    pub hint: [u8; 4],
    /// HPKE's `enc`.
    pub encapsulated: [u8; 32],
    /// The ciphertext and its tag.
    pub sealed: [[u8; 16]; 3],
}

/// Bytes that an epoch's secret opens; or, in [`NewEpoch::earlier`], that are one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sealed {
    /// That epoch.
    pub epoch: EpochId,
    /// Sealed as a chunk is.
    pub block: Bytes,
}

/// What a root shows of itself for one stay in a drive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    /// Random. With the root, it gives the two keys.
    pub salt: [u8; 16],
    /// What signs its grants. A member that joins again has another, so its old links stay dead.
    pub link_key: PublicKey,
    /// What secrets are wrapped for.
    pub wrap_key: WrapKey,
    /// Its name.
    pub name: Sealed,
}

/// A way in, for whoever has its link.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invitation {
    /// What signs a joining.
    pub key: PublicKey,
    /// What secrets are wrapped for while it is open.
    pub wrap_key: WrapKey,
    /// The role that it gives.
    pub role: Role,
    /// When it ends, by the Jet's clock.
    pub expires: Option<UnixMillis>,
    /// How many may join by it.
    pub uses: u32,
    /// Its link, sealed for its author alone. Any other member could let others in with it.
    pub link: Bytes,
}

/// A drive's log as one device has seen it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    /// Its last record.
    pub head: Position,
    /// The hash of the log up to there.
    pub hash: Hash,
    /// The records that it held.
    pub seen: Seen,
}

/// A secret that takes the place of the one in use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NewEpoch {
    /// Derived from the secret, so that all members have the same.
    pub commitment: Hash,
    /// Secrets from which all earlier ones can be opened, sealed under this one.
    pub earlier: List<Sealed, MAX_EARLIER>,
    /// The digest of its [`Wraps`]. Those travel apart, since only the latest are needed.
    pub wraps: Hash,
}

impl NewEpoch {
    /// What names it.
    pub fn id(&self) -> EpochId {
        crate::format::to_array(&self.commitment)
    }
}

/// What a change does. A [`Pin`] says which of that member's records count, if it can no longer write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Action {
    Create {
        name: Sealed,
        profile: Profile,
    },
    /// With the secret in use, for the invitation's key.
    Invite(Invitation, Wrap),
    /// It only closes invitations.
    Uninvite,
    /// `consent` is by the invitation's key. `wrap` is for the new member's own.
    Join {
        profile: Profile,
        invitation: PublicKey,
        consent: Signature,
        wrap: Wrap,
    },
    SetRole(PublicKey, Role, Pin),
    Remove(PublicKey, Pin),
    Leave(Pin),
    /// It only starts an epoch.
    Rekey,
    Destroy,
}

/// A change that is yet to be signed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Draft {
    /// The roster that it was made from: none for the first, and several after a fork.
    pub parents: Heads,
    /// An account key.
    pub author: PublicKey,
    /// What it does.
    pub action: Action,
    /// The invitations that nobody may join by after it.
    pub closes: List<PublicKey, { MAX_MEMBERS + MAX_INVITATIONS }>,
    /// With [`Action::Create`], [`Action::Remove`] and [`Action::Rekey`].
    pub epoch: Option<NewEpoch>,
}

impl Draft {
    /// What names it.
    pub fn id(&self) -> ChangeId {
        sha256(&[domain::ROSTER, &encode(self)])
    }

    /// Signs it. `author` must be this key.
    pub fn sign(self, author: &Signer) -> Change {
        Change { signature: author.sign(domain::ROSTER, &self.id()), draft: self }
    }

    /// The least role that its author needs.
    pub fn needs(&self) -> Option<Role> {
        match self.action {
            Action::Create { .. } | Action::Join { .. } => None,
            Action::Leave(_) => Some(Role::Read),
            Action::Rekey => Some(Role::Write),
            _ => Some(Role::Admin),
        }
    }

    /// Whether it can make the roster longer without end, and so counts against limits.
    pub fn adds(&self) -> bool {
        match self.action {
            Action::Create { .. } | Action::Invite(..) | Action::Join { .. } => true,
            Action::SetRole(_, role, _) => role > Role::Read,
            _ => false,
        }
    }

    /// Whether it takes a member out, and so closes every open invitation.
    pub fn takes_out(&self) -> bool {
        matches!(self.action, Action::Remove(..) | Action::Leave(_))
    }

    /// The member whose right to write it ends, if that has one, with the pin.
    pub fn ending(&self) -> Option<(PublicKey, &Pin)> {
        match &self.action {
            Action::SetRole(member, Role::Read, pin) | Action::Remove(member, pin) => Some((*member, pin)),
            Action::Leave(pin) => Some((self.author, pin)),
            _ => None,
        }
    }

    /// The profile that it brings.
    pub fn profile(&self) -> Option<&Profile> {
        if let Action::Create { profile, .. } | Action::Join { profile, .. } = &self.action {
            Some(profile)
        } else {
            None
        }
    }

    fn is_well_formed(&self) -> bool {
        let is_name = |name: &Sealed| name.block.len() <= MAX_NAME_LEN + SEAL_OVERHEAD;
        let is_secret = |secret: &Sealed| secret.block.len() == size_of::<Hash>() + SEAL_OVERHEAD;
        let (is_sound, has_epoch) = match &self.action {
            Action::Create { name, .. } => (is_name(name) && self.closes.is_empty(), true),
            Action::Invite(Invitation { uses, link, .. }, _) => {
                ((1..=MAX_MEMBERS).contains(&(*uses as usize)) && link.len() <= MAX_SEALED_LINK, false)
            }
            Action::Join { .. } => (self.closes.is_empty(), false),
            Action::Remove(member, _) => (*member != self.author, true),
            Action::Rekey => (true, true),
            _ => (true, false),
        };
        is_sound
            && has_epoch == self.epoch.is_some()
            && self.parents.is_empty() == matches!(self.action, Action::Create { .. })
            && self.parents.is_sorted_by(|a, b| a < b)
            && self.profile().is_none_or(|profile| is_name(&profile.name))
            && self.epoch.iter().all(|epoch| epoch.earlier.iter().all(is_secret))
            && !self.author.is_drive()
    }
}

/// A change, as its author signed it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// All that is signed.
    pub draft: Draft,
    /// By the author, on the id.
    pub signature: Signature,
}

impl Stored for Change {
    const NAME: &'static str = "change to a drive's members";
    const MAGIC: [u8; 3] = *b"SMC";
}

/// A change on its way, with its epoch's wraps if the sender has them and they may be needed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parcel {
    /// The change.
    pub change: Change,
    /// See [`NewEpoch::wraps`].
    pub wraps: Option<Wraps>,
}

/// See [`NewEpoch::wraps`].
pub fn wraps_digest(wraps: &Wraps) -> Hash {
    sha256(&[&encode(wraps)])
}

impl Parcel {
    /// Checks its form and its signatures. Whether its author may make it is the roster's question.
    pub fn verify(&self) -> Result<()> {
        let Change { draft, signature } = &self.change;
        let digest = draft.epoch.as_ref().map(|epoch| epoch.wraps);
        let is_sound = draft.is_well_formed() && self.wraps.iter().all(|wraps| Some(wraps_digest(wraps)) == digest);
        ensure!(is_sound, Invalid, "a change to the drive's members is malformed");
        let is_invited = match &draft.action {
            Action::Join { invitation, consent, .. } => {
                invitation.signed(domain::JOINING, &(&draft.parents, draft.author), consent)
            }
            _ => true,
        };
        let is_signed = is_invited && draft.author.signed(domain::ROSTER, &draft.id(), signature);
        ensure!(is_signed, Invalid, "a change to the drive's members is not signed");
        Ok(())
    }

    /// Its encoded length.
    pub fn size(&self) -> usize {
        encode(self).len()
    }
}
