//! Who is in a drive once some changes have taken effect.

use std::collections::BTreeMap;

use super::change::{Action, Draft, MAX_INVITATIONS, MAX_MEMBERS, Role};
use crate::{
    Error, Result,
    error::ensure,
    error::error,
    format::{PublicKey, stamp::EpochId},
};

/// One member.
#[derive(Clone, Copy)]
pub struct Seat {
    /// What it may do.
    pub role: Role,
    /// The index of the change that brought it in.
    pub since: usize,
}

/// What has become of one invitation.
#[derive(Clone, Copy)]
pub struct Offer {
    /// The index of the change that made it.
    pub since: usize,
    /// The role that it gives.
    pub role: Role,
    /// How many more may join by it.
    pub left: u32,
    /// Whether a change has closed it.
    pub is_closed: bool,
}

impl Offer {
    /// Expiry aside.
    pub fn is_open(&self) -> bool {
        self.left > 0 && !self.is_closed
    }

    pub(super) fn refusal(&self) -> Error {
        match self.left {
            0 => error!(Denied, "the invitation is spent: as many as it allows have joined. Ask for a new one"),
            _ => withdrawn(),
        }
    }
}

pub(super) fn withdrawn() -> Error {
    error!(Revoked, "the invitation was withdrawn, by an admin or because a member left: ask for a new one")
}

/// The error for a member whose role is lower than this.
pub fn too_low(needed: Role) -> Error {
    match needed {
        Role::Admin => error!(Denied, "only an admin of the drive can do this"),
        _ => error!(
            Denied,
            "a reader cannot change the drive, or share its entries: ask an admin for the role \"write\""
        ),
    }
}

/// The error for a root that was a member.
pub fn removed() -> Error {
    error!(Revoked, "you are no longer a member of this drive")
}

/// The error for a drive that is gone.
pub fn destroyed() -> Error {
    error!(Revoked, "the drive was destroyed by an admin")
}

/// See the module's description.
#[derive(Clone, Default)]
pub struct State {
    /// By account key.
    pub members: BTreeMap<PublicKey, Seat>,
    /// Every invitation that it has had, by key.
    pub invitations: BTreeMap<PublicKey, Offer>,
    /// The latest epoch.
    pub epoch: EpochId,
    /// Whether a former member has that epoch's secret, or the roster has forked since.
    pub is_exposed: bool,
    /// Whether an invitation that is no longer open has it.
    pub has_lapsed: bool,
    /// Whether an admin has ended the drive.
    pub is_destroyed: bool,
}

impl State {
    /// A member's role.
    pub fn role(&self, account: PublicKey) -> Option<Role> {
        self.members.get(&account).map(|seat| seat.role)
    }

    /// Refuses a root that does not have at least this role.
    pub fn check(&self, account: PublicKey, needed: Role) -> Result<()> {
        match self.role(account) {
            _ if self.is_destroyed => Err(destroyed()),
            None => Err(removed()),
            Some(role) if role < needed => Err(too_low(needed)),
            Some(_) => Ok(()),
        }
    }

    /// The invitations that somebody could join by, expiry aside.
    pub fn open_invitations(&self) -> impl Iterator<Item = (&PublicKey, &Offer)> {
        self.invitations.iter().filter(|(_, offer)| offer.is_open())
    }

    /// Refuses a change that cannot take effect now.
    pub fn permits(&self, draft: &Draft) -> Result<()> {
        draft.needs().map_or(Ok(()), |needed| self.check(draft.author, needed))?;
        let is_last_admin = |member| {
            let mut admins = self.members.iter().filter(|(_, seat)| seat.role == Role::Admin);
            admins.all(|(&admin, _)| admin == member)
        };
        match &draft.action {
            _ if self.is_destroyed => return Err(destroyed()),
            Action::Invite(invitation, _) => {
                ensure!(!self.invitations.contains_key(&invitation.key), Invalid, "the invitation is not new");
                let has_room = self.open_invitations().count() < MAX_INVITATIONS;
                ensure!(has_room, Quota, "a drive has at most {MAX_INVITATIONS} open invitations: withdraw some");
            }
            Action::Join { invitation, .. } => {
                let offer = self.invitations.get(invitation).ok_or_else(withdrawn)?;
                offer.is_open().then_some(()).ok_or_else(|| offer.refusal())?;
                ensure!(self.role(draft.author).is_none(), Invalid, "this root is a member already");
                ensure!(self.members.len() < MAX_MEMBERS, Quota, "a drive has at most {MAX_MEMBERS} members");
            }
            Action::SetRole(member, role, _) => {
                ensure!(self.role(*member).is_some(), NotFound, "the drive has no such member");
                let keeps_one = *role == Role::Admin || !is_last_admin(*member);
                ensure!(keeps_one, Denied, "the last admin cannot take a lower role: make another an admin first");
            }
            Action::Leave(_) => ensure!(
                !is_last_admin(draft.author),
                Denied,
                "the last admin cannot leave: make another an admin first, or destroy the drive"
            ),
            _ => {}
        }
        Ok(())
    }

    /// Carries out a change that it [permits](Self::permits), which has this index.
    pub(super) fn apply(&mut self, draft: &Draft, since: usize) {
        let ended: Vec<_> =
            if draft.takes_out() { self.open_invitations().map(|(key, _)| *key).collect() } else { Vec::new() };
        for key in draft.closes.iter().chain(&ended) {
            if let Some(offer) = self.invitations.get_mut(key) {
                self.has_lapsed |= offer.is_open();
                offer.is_closed = true;
            }
        }
        match &draft.action {
            Action::Create { .. } => drop(self.members.insert(draft.author, Seat { role: Role::Admin, since })),
            Action::Invite(invitation, _) => {
                let offer = Offer { since, role: invitation.role, left: invitation.uses, is_closed: false };
                self.invitations.insert(invitation.key, offer);
            }
            Action::Join { invitation, .. } => {
                if let Some(offer) = self.invitations.get_mut(invitation) {
                    offer.left -= 1;
                    self.has_lapsed |= offer.left == 0;
                    self.members.insert(draft.author, Seat { role: offer.role, since });
                }
            }
            Action::SetRole(member, role, _) => drop(self.members.get_mut(member).map(|seat| seat.role = *role)),
            Action::Remove(member, _) => drop(self.members.remove(member)),
            Action::Leave(_) => self.is_exposed |= self.members.remove(&draft.author).is_some(),
            Action::Destroy => self.is_destroyed = true,
            Action::Uninvite | Action::Rekey => {}
        }
        if let Some(epoch) = &draft.epoch {
            (self.epoch, self.is_exposed, self.has_lapsed) = (epoch.id(), false, false);
        }
    }
}
