//! An open shared drive: its members and its invitations.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use super::{changing::Plan, directory::name_of, membership::Membership, secrets};
use crate::{
    Code, Result,
    cloud::{connection::unexpected, drive::Drive},
    error::{ensure, error},
    format::{
        PublicKey, UnixMillis,
        roster::{Action, Invitation, MAX_MEMBERS, Pin, Role},
    },
    keys::{InvitationLink, Secret},
};

/// How long an invitation lasts unless its maker says.
const DEFAULT_LIFE: Duration = Duration::from_secs(7 * 24 * 60 * 60);
const EPOCHS_BEFORE_INVITING: usize = 8;

/// One member.
pub struct MemberInfo {
    /// Its account key.
    pub id: PublicKey,
    /// What it called itself when it came in.
    pub name: String,
    /// What it may do.
    pub role: Role,
}

/// An open invitation.
pub struct InvitationInfo {
    /// Its key.
    pub id: PublicKey,
    /// The admin that made it.
    pub author: PublicKey,
    /// The role that it gives.
    pub role: Role,
    /// When it ends.
    pub expires: Option<UnixMillis>,
    /// How many more may join by it.
    pub uses: u32,
    /// Only its author has that.
    pub link: Option<String>,
}

/// Whom to let in.
pub struct InviteOptions {
    /// The role that they get.
    pub role: Role,
    /// When it ends.
    pub expires: Option<UnixMillis>,
    /// Or for how long it lasts from now, by the Jet's clock; by default a week.
    pub lasts: Option<Duration>,
    /// How many may join by it.
    pub uses: u64,
    /// The page that opens the link.
    pub viewer: String,
}

/// A drive with members.
pub struct SharedDrive {
    /// Its entries.
    pub drive: Rc<Drive>,
    /// The name that its maker gave it.
    pub name: String,
    membership: Rc<Membership>,
}

impl SharedDrive {
    pub(in crate::cloud) async fn open(drive: Rc<Drive>, membership: Rc<Membership>) -> Result<Self> {
        let is_new = membership.roster().links().is_empty();
        let roster = async { if is_new { membership.sync(None).await } else { Ok(()) } };
        let (synced, looked) =
            futures_util::future::join(roster, async { whatever_its_entries(drive.look().await) }).await;
        synced.and(looked)?;
        membership.require(Role::Read).await?;
        Ok(Self { name: name_of(&membership).await, drive, membership })
    }

    /// This root's id as a member.
    pub fn member(&self) -> PublicKey {
        self.membership.account
    }

    /// This root's role, as of the last call. Nothing, once it has seen that it has none.
    pub fn role(&self) -> Option<Role> {
        self.membership.role()
    }

    /// Whether admins have made changes on two sides of a fork that cannot both count.
    pub fn is_contested(&self) -> bool {
        self.membership.roster().is_contested()
    }

    /// In the order in which they came in.
    pub async fn members(&self) -> Result<Vec<MemberInfo>> {
        self.fresh(Role::Read).await?;
        let seats: BTreeMap<usize, _> = {
            let roster = self.membership.roster();
            let seats = roster.state().members.iter();
            seats
                .filter_map(|(&id, seat)| Some((seat.since, (id, seat.role, roster.profile(id)?.name.clone()))))
                .collect()
        };
        let mut members = Vec::new();
        for (id, role, name) in seats.into_values() {
            members.push(MemberInfo { id, name: secrets::open_name(&self.membership.keyring, &name).await, role });
            self.membership.parts.slicer.pause().await;
        }
        Ok(members)
    }

    /// Makes an invitation, and gives its link.
    pub async fn invite(&self, InviteOptions { role, expires, lasts, uses, viewer }: InviteOptions) -> Result<String> {
        let (membership, transport) = (&*self.membership, &self.membership.parts.transport);
        ensure!((1..=MAX_MEMBERS as u64).contains(&uses), Invalid, "uses must be from 1 to {MAX_MEMBERS}");
        let link = InvitationLink { drive: self.drive.id(), secret: Secret::generate()? };
        let (url, wrap_key) = (link.url(&viewer)?, link.unwrapper().key);
        self.fresh(Role::Admin).await?;
        let now = transport.now();
        let expires = expires.unwrap_or(now.saturating_add(lasts.unwrap_or(DEFAULT_LIFE).as_millis() as u64));
        if expires <= now {
            return Err(transport.explain(error!(Invalid, "expires is in the past")));
        }
        let keys = membership.keys()?.ok_or_else(unexpected)?;
        let (key, link) = (link.signer().public_key(), secrets::seal(&keys.invitations(), url.as_bytes()).await?);
        let invitation = Invitation { key, wrap_key, role, expires: Some(expires), uses: uses as u32, link };
        // Whoever joins by it seals a name under the epoch in use.
        let plan = async || {
            membership.until_synced().await?;
            let is_sound = !membership.has_writers_epoch() || membership.leads_back().await;
            Ok(match membership.secret() {
                Ok(secret)
                    if is_sound && !membership.roster().state().is_exposed && !self.has_expired_invitations() =>
                {
                    Some(Action::Invite(invitation.clone(), secret.wrap(&wrap_key).ok_or_else(unexpected)?).into())
                }
                _ => Some(Action::Rekey.into()),
            })
        };
        for _ in 0..EPOCHS_BEFORE_INVITING {
            membership.change(None, &|_| Box::pin(plan())).await?;
            if membership.roster().invitation(&key).is_some() {
                return Ok(url);
            }
        }
        Err(error!(Unavailable, "the drive's members keep changing: try again"))
    }

    /// Those that somebody could join by, oldest first.
    pub async fn invitations(&self) -> Result<Vec<InvitationInfo>> {
        self.fresh(Role::Read).await?;
        let (membership, now) = (&self.membership, self.membership.parts.transport.now());
        let open: BTreeMap<usize, _> = {
            let roster = membership.roster();
            let open = roster.state().open_invitations().filter(|(key, _)| !roster.has_expired(key, now));
            let describe = |key| roster.invitation(key).map(|(invitation, author)| (invitation.clone(), author));
            open.filter_map(|(key, offer)| Some((offer.since, (describe(key)?, offer.left)))).collect()
        };
        let (own, mut found) = (membership.keys()?.ok_or_else(unexpected)?.invitations(), Vec::new());
        for ((Invitation { key, role, expires, link, .. }, author), uses) in open.into_values() {
            let link = secrets::open(&own, &link).await.map(|url| String::from_utf8_lossy(&url).into_owned());
            found.push(InvitationInfo { id: key, author, role, expires, uses, link });
        }
        Ok(found)
    }

    /// Withdraws an invitation, by its link or its id. To do that again, or to one that is spent, does nothing.
    pub async fn uninvite(&self, invitation: &str) -> Result<()> {
        let key = invitation
            .parse()
            .or_else(|_| InvitationLink::find_in(invitation).map(|link| link.signer().public_key()))?;
        self.fresh(Role::Admin).await?;
        let plan = async || {
            let offer = self.membership.roster().state().invitations.get(&key).copied();
            let offer = offer.ok_or_else(|| error!(NotFound, "the drive has no such invitation"))?;
            Ok(offer.is_open().then(|| Plan { action: Action::Uninvite, closes: vec![key] }))
        };
        self.membership.change(None, &|_| Box::pin(plan())).await
    }

    /// Gives a member another role. One that stops being an admin loses its open invitations. It also supersedes a
    /// writer's epoch, which is how a member that was left out of one gets back in.
    pub async fn set_role(&self, member: PublicKey, role: Role) -> Result<()> {
        let membership = &*self.membership;
        self.merge().await?;
        let plan = async || {
            let pin = self.pin(Role::Admin).await?;
            let is_its_own = |key: &_| membership.roster().invitation(key).is_some_and(|(_, author)| author == member);
            let closes = membership.open_invitations(|key| role < Role::Admin && is_its_own(key));
            let action = Action::SetRole(member, role, if role == Role::Read { pin } else { Pin::default() });
            Ok((membership.roster().state().role(member) != Some(role)).then_some(Plan { action, closes }))
        };
        membership.change(None, &|_| Box::pin(plan())).await?;
        let is_due = || membership.role() == Some(Role::Admin) && membership.has_writers_epoch();
        let supersede = async || membership.until_synced().await.map(|()| is_due().then(|| Action::Rekey.into()));
        membership.change(None, &|_| Box::pin(supersede())).await
    }

    /// Takes a member out, withdraws all invitations, and starts an epoch.
    pub async fn remove(&self, member: PublicKey) -> Result<()> {
        if member == self.member() {
            return self.leave().await;
        }
        self.merge().await?;
        let plan = async || {
            let (pin, roster) = (self.pin(Role::Admin).await?, self.membership.roster());
            ensure!(roster.everyone().any(|(known, _)| known == member), NotFound, "the drive has no such member");
            Ok(roster.state().role(member).map(|_| Action::Remove(member, pin).into()))
        };
        self.membership.change(None, &|_| Box::pin(plan())).await
    }

    /// Takes this root out, and withdraws all invitations.
    pub async fn leave(&self) -> Result<()> {
        self.merge().await?;
        let plan = async || Ok(Some(Action::Leave(self.pin(Role::Read).await?).into()));
        self.membership.change(None, &|_| Box::pin(plan())).await
    }

    /// Ends the drive for all of its members, and frees all that it has.
    pub async fn destroy(&self) -> Result<()> {
        self.fresh(Role::Admin).await?;
        self.membership.change(None, &|_| Box::pin(async { Ok(Some(Action::Destroy.into())) })).await
    }

    fn has_expired_invitations(&self) -> bool {
        let (membership, now) = (&self.membership, self.membership.parts.transport.now());
        !membership.open_invitations(|key| membership.roster().has_expired(key, now)).is_empty()
    }

    async fn fresh(&self, needed: Role) -> Result<()> {
        self.membership.sync(None).await?;
        self.membership.roster().state().check(self.member(), needed)
    }

    /// Brings strays into the line, as far as it can. A pin covers only the line.
    async fn merge(&self) -> Result<()> {
        whatever_its_entries(self.drive.look().await)
    }

    /// The log as it is now, for a member with this role.
    async fn pin(&self, needed: Role) -> Result<Pin> {
        whatever_its_entries(self.drive.look_at_line().await)?;
        self.membership.require(needed).await?;
        let (head, hash) = self.membership.line.get();
        Ok(Pin { head, hash, seen: self.drive.seen() })
    }
}

/// A drive's members can be changed whatever one of them has done to its entries.
fn whatever_its_entries(looked: Result<()>) -> Result<()> {
    let is_of_the_drive =
        |code| matches!(code, Code::Offline | Code::Aborted | Code::NotFound | Code::Revoked | Code::Unsupported);
    looked.or_else(|error| if is_of_the_drive(error.code) { Err(error) } else { Ok(()) })
}
