//! Adding a change to a roster, again and again until it is the next one.

use std::time::Duration;

use futures_util::future::LocalBoxFuture;

use super::{membership::Membership, secrets};
use crate::{
    Result,
    error::{ensure, error},
    format::{
        PublicKey,
        codec::List,
        roster::{Action, Draft, Heads, MAX_MEMBERS, Offer, Parcel, Profile, Role},
    },
    host::{Backoff, random},
    keys::{EpochSecret, InvitationLink, MemberKeys, Root, Secret},
    protocol::roster::RosterRequest,
};

/// How often a change is tried while others get in first; and while none does, though the Jet says so.
const ATTEMPTS: usize = 4 * MAX_MEMBERS;
const IDLE_ATTEMPTS: usize = 32;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// A change to make.
pub struct Plan {
    pub action: Action,
    /// The open invitations that it closes.
    pub closes: Vec<PublicKey>,
}

impl From<Action> for Plan {
    fn from(action: Action) -> Self {
        Self { action, closes: Vec::new() }
    }
}

/// Gives the change for the roster with these heads, or nothing if none is needed.
pub type Planner<'a> = &'a dyn Fn(Heads) -> LocalBoxFuture<'a, Result<Option<Plan>>>;

/// A root's profile for a new stay.
pub async fn new_profile(root: &Root, secret: &EpochSecret, name: &str) -> Result<Profile> {
    let salt = random()?;
    let (keys, name) = (MemberKeys::new(root, &salt), secrets::seal_name(secret, name).await?);
    Ok(Profile { salt, link_key: keys.link_key().public_key(), wrap_key: keys.unwrapper().key, name })
}

impl Membership {
    /// The invitations that are open, and that `filter` picks.
    pub fn open_invitations(&self, filter: impl Fn(&PublicKey) -> bool) -> Vec<PublicKey> {
        self.roster().state().open_invitations().map(|(key, _)| *key).filter(filter).collect()
    }

    /// The secret of the latest epoch.
    pub fn secret(&self) -> Result<EpochSecret> {
        let secret = self.keyring.secret(&self.roster().state().epoch).map(EpochSecret);
        secret.map_err(|_| {
            error!(Corrupt, "the drive's latest keys were not passed on to you: ask an admin to set your role again, which renews them")
        })
    }

    /// Refuses a member whose role is lower, once it is sure of that.
    pub async fn require(&self, needed: Role) -> Result<()> {
        if self.role() < Some(needed) {
            self.sync(None).await?;
        }
        self.roster().state().check(self.account, needed)
    }

    /// Starts an epoch, if somebody who is no member and cannot become one could open the one in use.
    pub async fn renew_epoch(&self) -> Result<()> {
        let is_due = || {
            let (roster, now) = (self.roster(), self.parts.transport.now());
            let has_lapsed = || {
                roster.state().has_lapsed
                    || roster.state().open_invitations().any(|(key, _)| roster.has_expired(key, now))
            };
            match self.secret() {
                // An admin supersedes an epoch that a writer has kept from it.
                Err(error) => (self.role() == Some(Role::Admin)).then_some(true).ok_or(error),
                Ok(_) => Ok(roster.state().is_exposed || has_lapsed()),
            }
        };
        if is_due()? {
            let plan = async || {
                self.until_synced().await?;
                Ok(is_due()?.then(|| Action::Rekey.into()))
            };
            self.change(None, &|_| Box::pin(plan())).await?;
        }
        Ok(())
    }

    /// Whether a member that is no admin made the latest epoch. It may have left somebody out.
    pub fn has_writers_epoch(&self) -> bool {
        let roster = self.roster();
        roster.epoch_author().and_then(|author| roster.state().role(author)) != Some(Role::Admin)
    }

    /// Whether the latest secret opens all that this member has, so that a newcomer would get those.
    pub async fn leads_back(&self) -> bool {
        let epochs = secrets::epochs(&self.roster());
        secrets::unreached(&self.keyring, &epochs, &self.parts.slicer).await.len() == 1
    }

    /// Has the Jet take a change, as a member or by an invitation.
    pub async fn change(&self, invitation: Option<&InvitationLink>, plan: Planner<'_>) -> Result<()> {
        let (_turn, mut backoff, mut idle) = (self.changing.lock().await, Backoff::up_to(LONGEST_PAUSE), 0);
        for _ in 0..ATTEMPTS {
            let parents = self.roster().heads();
            let Some(plan) = plan(parents.clone()).await? else { return Ok(()) };
            let parcel = self.parcel(parents.clone(), plan).await?;
            // A later change may have come meanwhile, and what this one seals must not follow that out.
            if parents != self.roster().heads() {
                continue;
            }
            if !self.ask(&RosterRequest::Append(Box::new(parcel.clone()))).await?.is_overtaken {
                return self.adopt(parcel).await;
            }
            self.parts.clock.sleep(backoff.step()).await;
            self.sync(invitation).await?;
            idle += usize::from(parents == self.roster().heads());
            ensure!(
                idle < IDLE_ATTEMPTS,
                Unavailable,
                "the Jet does not take the change to the drive's members: try again"
            );
        }
        Err(error!(Unavailable, "the drive's members keep changing: try again"))
    }

    async fn parcel(&self, parents: Heads, Plan { action, mut closes }: Plan) -> Result<Parcel> {
        let (starts_epoch, now) = (matches!(action, Action::Remove(..) | Action::Rekey), self.parts.transport.now());
        let (mut draft, epochs, recipients) = {
            let roster = self.roster();
            // After a fork, one side's former member may have a link that the other side made.
            let ends_all =
                matches!(action, Action::Remove(..) | Action::Leave(_)) || starts_epoch && roster.state().is_exposed;
            let is_over = |(key, offer): &(&PublicKey, &Offer)| {
                !offer.is_closed && (ends_all || starts_epoch && (offer.left == 0 || roster.has_expired(key, now)))
            };
            closes.extend(roster.state().invitations.iter().filter(is_over).map(|(key, _)| *key));
            let stays = |member: &&PublicKey| !matches!(&action, Action::Remove(removed, _) if removed == *member);
            let members = roster.state().members.keys().filter(stays).filter_map(|&member| roster.profile(member));
            let open = roster.state().open_invitations().filter(|(key, _)| !closes.contains(key));
            let invited = open.filter_map(|(key, _)| roster.invitation(key)).map(|(invitation, _)| invitation.wrap_key);
            let recipients: Vec<_> = members.map(|profile| profile.wrap_key).chain(invited).collect();
            let closes = List::new(closes, "invitations")?;
            let draft = Draft { parents, author: self.account, action, closes, epoch: None };
            if draft.parents == roster.heads() {
                roster.state().permits(&draft)?;
            }
            (draft, secrets::epochs(&roster), recipients)
        };
        let mut wraps = None;
        if starts_epoch {
            let secret = EpochSecret(Secret::generate()?);
            let made = secrets::new_epoch(&self.keyring, &epochs, &secret, &recipients, &self.parts.slicer).await?;
            (draft.epoch, wraps) = (Some(made.0), Some(made.1));
        }
        Ok(Parcel { change: draft.sign(&self.parts.credentials.owner()?.account), wraps })
    }
}
