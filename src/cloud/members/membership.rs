//! One device's roster of one drive: keeping it up with the Jet's, and holding the secrets that it gives.
//!
//! It only grows. So whatever a Jet says later, this device never writes under an epoch that it has seen ended.

use std::{
    cell::{Cell, Ref, RefCell},
    collections::{BTreeSet, VecDeque},
    rc::Rc,
};

use tokio::sync::Mutex;

use super::secrets;
use crate::{
    Code, Error, Result,
    cloud::{
        connection::{Credentials, Transport},
        paying::Payments,
    },
    error::{ensure, error},
    format::{
        Hash, PublicKey, Signer,
        codec::{List, Stored},
        domain,
        log::Position,
        pointer::DriveId,
        roster::{Action, ChangeId, Heads, MAX_EARLIER, Parcel, Role, Roster, Wraps},
    },
    host::{Clock, Slicer},
    keys::{InvitationLink, Keyring, MemberKeys},
    protocol::{
        cloud::Request,
        handshake::KeyProof,
        log::page_length,
        roster::{RosterRequest, RosterUpdate, Wanted},
    },
};

/// The wraps of so many of the latest epochs are kept, for a Jet that loses them.
const KEPT_WRAPS: usize = 4;

/// What a membership uses of its Cloud.
pub struct Parts {
    pub clock: Rc<dyn Clock>,
    pub credentials: Rc<Credentials>,
    pub transport: Rc<Transport>,
    pub payments: Rc<Payments>,
    pub slicer: Slicer,
}

pub struct Membership {
    pub parts: Rc<Parts>,
    pub account: PublicKey,
    pub keyring: Rc<Keyring>,
    /// The end of the log as it was last seen, and its hash.
    pub line: Cell<(Position, Hash)>,
    /// One change of this device's is under way at a time.
    pub changing: Mutex<()>,
    roster: RefCell<Roster>,
    wraps: RefCell<VecDeque<(ChangeId, Wraps)>>,
    /// The changes whose wraps it has looked through.
    tried: RefCell<BTreeSet<ChangeId>>,
    /// How many changes it has found the secrets of.
    unlocked: Cell<usize>,
    link_key: RefCell<Option<Rc<Signer>>>,
    syncing: Mutex<()>,
}

/// No honest Jet has a change that its author could not make.
fn forged(error: Error) -> Error {
    match error.code {
        Code::Unsupported => error,
        _ => error!(Corrupt, "the Jet sent a change to the drive's members that is not valid ({error})"),
    }
}

impl Membership {
    pub fn new(parts: Rc<Parts>, drive: DriveId) -> Result<Self> {
        let (line, changing, wraps, tried, unlocked, link_key, syncing) = Default::default();
        let (account, keyring) = (parts.credentials.owner()?.account.public_key(), Rc::new(Keyring::new(drive)));
        let roster = RefCell::new(Roster::new(drive));
        Ok(Self { parts, account, keyring, line, changing, roster, wraps, tried, unlocked, link_key, syncing })
    }

    pub fn roster(&self) -> Ref<'_, Roster> {
        self.roster.borrow()
    }

    pub fn role(&self) -> Option<Role> {
        self.roster().state().role(self.account).filter(|_| !self.roster().state().is_destroyed)
    }

    /// This member's keys, as of its latest joining.
    pub fn keys(&self) -> Result<Option<MemberKeys>> {
        let root = &self.parts.credentials.owner()?.root;
        Ok(self.roster().profile(self.account).map(|profile| MemberKeys::new(root, &profile.salt)))
    }

    pub async fn ask(&self, request: &RosterRequest) -> Result<RosterUpdate> {
        let (body, payload) = (Request::Roster(self.keyring.drive), request.to_bytes().into());
        let answer =
            self.parts.payments.buy_here(body, payload, request.work()).await.map_err(|error| match error.code {
                Code::Unsupported => error!(Unsupported, "this Jet cannot keep shared drives: upgrade the Jet first"),
                _ => error,
            });
        RosterUpdate::from_bytes(&answer?.1).map_err(Error::from_peer)
    }

    /// Catches up with the Jet: as a member, or as one who has an invitation. Then it gives the Jet what that has lost.
    pub async fn sync(&self, invitation: Option<&InvitationLink>) -> Result<()> {
        let _turn = self.syncing.lock().await;
        let invitee = invitation.map(InvitationLink::signer).map(|signer| KeyProof {
            key: signer.public_key(),
            signature: signer.sign(domain::INVITEE, &(self.keyring.drive, self.account)),
        });
        let heads = match self.read(invitee).await {
            // A restored Jet may have lost this member's joining, or the removal of an admin that has done this since.
            Err(error) if matches!(error.code, Code::NotFound | Code::Revoked) && self.role().is_some() => {
                self.ask(&RosterRequest::Offer(List::default())).await?;
                self.offer(&Heads::default()).await?;
                self.read(invitee).await
            }
            heads => heads,
        };
        // What has come is worth its secrets even if the rest has not.
        self.unlock(invitation, heads.is_ok()).await?;
        let heads = heads?;
        ensure!(!self.roster().links().is_empty(), Corrupt, "the Jet sent a drive with no roster");
        match self.role() {
            // Reading goes on whether or not the Jet takes it. Writing does not.
            Some(_) if heads != self.roster().heads() => self.offer(&heads).await.or_else(|error| match error.code {
                Code::Offline | Code::Aborted => Err(error),
                _ => Ok(()),
            }),
            _ => Ok(()),
        }
    }

    /// Resolves once it has the secrets of the changes that have come in. The call that brought them may have been aborted.
    pub async fn until_synced(&self) -> Result<()> {
        let _turn = self.syncing.lock().await;
        let is_unlocked = self.unlocked.get() == self.roster().links().len();
        if is_unlocked { Ok(()) } else { self.unlock(None, true).await }
    }

    /// Takes in a change of this device's that the Jet has taken.
    pub async fn adopt(&self, parcel: Parcel) -> Result<()> {
        self.add(parcel)?;
        self.unlock(None, false).await
    }

    async fn read(&self, invitee: Option<KeyProof>) -> Result<Heads> {
        let mut from = 0;
        loop {
            let wanted = Wanted::after(&self.roster(), from);
            let RosterUpdate { parcels, next, heads, .. } = self.ask(&RosterRequest::Read(wanted, invitee)).await?;
            let goes_on =
                next.is_none_or(|next| next > from && next as usize <= self.roster().links().len() + parcels.len());
            ensure!(goes_on, Corrupt, "the Jet sent a roster that has no end");
            for parcel in parcels.into_vec() {
                if self.roster().index_of(&parcel.change.draft.id()).is_none() {
                    parcel.verify().and_then(|()| self.add(parcel)).map_err(forged)?;
                }
                self.parts.slicer.pause().await;
            }
            let Some(next) = next else { return Ok(heads) };
            from = next;
        }
    }

    fn add(&self, Parcel { change, wraps }: Parcel) -> Result<()> {
        let id = change.draft.id();
        if self.roster.borrow_mut().add(change)? {
            let mut kept = self.wraps.borrow_mut();
            kept.extend(wraps.map(|wraps| (id, wraps)));
            if kept.len() > KEPT_WRAPS {
                kept.pop_front();
            }
        }
        self.publish();
        Ok(())
    }

    /// Gives the Jet the changes that its heads were not made from.
    async fn offer(&self, heads: &Heads) -> Result<()> {
        let mut lost: Vec<Parcel> = {
            let (roster, wraps) = (self.roster(), self.wraps.borrow());
            let has_it = roster.ancestry(&Vec::from_iter(heads.iter().filter_map(|head| roster.index_of(head))));
            let wraps_of = |id| wraps.iter().find(|(known, _)| *known == id).map(|(_, wraps)| wraps.clone());
            let lost = roster.links().iter().enumerate().filter(|(index, _)| !has_it(*index));
            lost.map(|(_, link)| Parcel { change: link.change.clone(), wraps: wraps_of(link.id) }).collect()
        };
        while !lost.is_empty() {
            let page = lost.drain(..page_length(lost.iter().map(Parcel::size))).collect();
            self.ask(&RosterRequest::Offer(List::new(page, "changes")?)).await?;
        }
        Ok(())
    }

    /// Finds every secret that it can. With `may_ask`, it fetches the wraps of epochs that no later one leads back to.
    async fn unlock(&self, invitation: Option<&InvitationLink>, may_ask: bool) -> Result<()> {
        let (keyring, epochs, count) = (&self.keyring, secrets::epochs(&self.roster()), self.roster().links().len());
        if epochs.iter().any(|epoch| keyring.secret(&epoch.id()).is_err()) {
            let (root, inviter) =
                (&self.parts.credentials.owner()?.root, invitation.map(|link| link.signer().public_key()));
            let (mut keys, mut wraps, mut since) =
                (Vec::from_iter(invitation.map(InvitationLink::unwrapper)), Vec::new(), None);
            for (index, link) in self.roster().links().iter().enumerate() {
                let draft = &link.change.draft;
                let own = draft.profile().filter(|_| draft.author == self.account);
                keys.extend(own.map(|profile| MemberKeys::new(root, &profile.salt).unwrapper()));
                let wrap = match &draft.action {
                    Action::Join { wrap, .. } if own.is_some() => Some(wrap),
                    Action::Invite(invitation, wrap) if Some(invitation.key) == inviter => Some(wrap),
                    _ => None,
                };
                since = since.or((own.is_some() || wrap.is_some()).then_some(index));
                wraps.extend(wrap.cloned());
            }
            wraps.extend(self.wraps.borrow().iter().flat_map(|(_, wraps)| wraps.iter().cloned()));
            for _ in 0..MAX_EARLIER {
                secrets::unwrap(keyring, &epochs, &keys, &wraps);
                secrets::follow(keyring, &epochs, &self.parts.slicer).await;
                let Some(id) = since.filter(|_| may_ask).and_then(|since| self.untried_since(since)) else { break };
                let parcel = self.ask(&RosterRequest::Wraps(id)).await?.parcels.into_vec().pop();
                self.tried.borrow_mut().insert(id);
                wraps = parcel.and_then(|parcel| parcel.wraps).unwrap_or_default().into_vec();
            }
        }
        self.link_key.replace(self.keys()?.map(|keys| Rc::new(keys.link_key())));
        self.unlocked.update(|unlocked| unlocked.max(count));
        self.publish();
        Ok(())
    }

    /// The latest change from an index on whose epoch is still closed to it.
    fn untried_since(&self, since: usize) -> Option<ChangeId> {
        let (roster, tried) = (self.roster(), self.tried.borrow());
        let closed = roster.links()[since..].iter().rfind(|link| {
            let is_closed =
                link.change.draft.epoch.as_ref().is_some_and(|epoch| self.keyring.secret(&epoch.id()).is_err());
            is_closed && !tried.contains(&link.id)
        });
        closed.map(|link| link.id)
    }

    /// Tells whatever is being stored, at once, under which epoch that may go on.
    fn publish(&self) {
        let (roster, is_writer) = (self.roster(), self.role() >= Some(Role::Write));
        let is_open = |epoch: &_| is_writer && roster.writable_head().is_some() && self.keyring.secret(epoch).is_ok();
        let epoch = Some(roster.state().epoch).filter(|epoch: &[u8; 8]| is_open(&epoch[..]));
        self.keyring.set_current(epoch, self.link_key.borrow().clone().filter(|_| is_writer));
    }
}
