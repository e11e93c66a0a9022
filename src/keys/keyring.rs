//! The secrets of a shared drive's epochs, and what is derived from them. None of it authorises anything.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
};

use super::{DriveKeys, FileKeys, Root, Secret};
use crate::{
    Result,
    error::error,
    format::{
        Signer,
        manifest::Salt,
        pointer::DriveId,
        roster::{EpochId, Role, too_low},
        to_array,
    },
};

/// See the module's description. A file's salt and a segment's id start with the id of their epoch.
pub struct Keyring {
    /// Its drive.
    pub drive: DriveId,
    secrets: RefCell<BTreeMap<EpochId, Secret>>,
    current: Cell<Option<EpochId>>,
    link_key: RefCell<Option<Rc<Signer>>>,
}

/// The error for what was sealed under an epoch that has ended since.
pub fn epoch_ended() -> crate::Error {
    error!(Conflict, "the drive's members changed while this was stored, and with them its keys: try again")
}

impl Keyring {
    /// One with no secret yet.
    pub fn new(drive: DriveId) -> Self {
        let (secrets, current, link_key) = Default::default();
        Self { drive, secrets, current, link_key }
    }

    /// Keeps a secret that was seen to match its commitment.
    pub fn add(&self, epoch: EpochId, secret: Secret) {
        self.secrets.borrow_mut().insert(epoch, secret);
    }

    /// The secret of the epoch that some bytes start with.
    pub fn secret(&self, tagged: &[u8]) -> Result<Secret> {
        let secret = self.secrets.borrow().get(&to_array::<8>(tagged)).cloned();
        secret.ok_or_else(|| error!(Corrupt, "a part of the drive is sealed with keys that no member has passed on"))
    }

    /// Says which epoch may be written under, if any, and what signs this member's grants, if it may make them.
    pub fn set_current(&self, epoch: Option<EpochId>, link_key: Option<Rc<Signer>>) {
        self.link_key.replace(link_key);
        self.current.set(epoch);
    }

    /// The epoch that may be written under.
    pub fn current(&self) -> Result<EpochId> {
        self.current.get().ok_or_else(epoch_ended)
    }

    /// Whether some bytes start with that epoch.
    pub fn is_current(&self, tagged: &[u8]) -> bool {
        self.current.get().is_some_and(|epoch| tagged.starts_with(&epoch))
    }

    /// Makes a salt or a segment's id one of the current epoch.
    pub fn tag<const N: usize>(&self, mut bytes: [u8; N]) -> Result<[u8; N]> {
        bytes[..size_of::<EpochId>()].copy_from_slice(&self.current()?);
        Ok(bytes)
    }

    /// What takes the place of a root for all that an epoch seals.
    pub fn root(&self, tagged: &[u8]) -> Result<Root> {
        self.secret(tagged).map(Root)
    }

    /// The keys of an epoch's records and segments.
    pub fn drive_keys(&self, tagged: &[u8]) -> Result<DriveKeys> {
        Ok(self.root(tagged)?.drive_keys(self.drive))
    }

    /// The keys of the drive's file with this salt.
    pub fn file_keys(&self, salt: Salt) -> Result<FileKeys> {
        Ok(self.root(&salt)?.file_keys(salt))
    }

    pub(super) fn link_key(&self) -> Result<Rc<Signer>> {
        self.link_key.borrow().clone().ok_or_else(|| too_low(Role::Write))
    }
}
