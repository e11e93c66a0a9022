//! A root's shared drives: making one, joining one, and finding them all.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    changing::new_profile,
    membership::{Membership, Parts},
    secrets,
};
use crate::{
    Code, Error, Result,
    cloud::connection::{Right, RoutedRequest, Router, unexpected},
    error::{ensure, error},
    format::{
        Hash,
        codec::{List, Stored},
        domain,
        pointer::DriveId,
        roster::{Action, Draft, Heads, Parcel, Role},
    },
    host::flow::in_order,
    keys::{EpochSecret, InvitationLink, Keyring, Secret},
    protocol::{
        cloud::Request,
        relay::Subject,
        roster::{Memberships, RosterRequest},
    },
};

const READ_AT_ONCE: usize = 16;
/// In a drive of up to so many members, a writer that has used an invitation up starts the next epoch at once. In a larger
/// one that waits for the next write, so that many joinings share it.
const FEW_MEMBERS: usize = 32;

/// A drive that a root is a member of.
pub struct DriveInfo {
    /// Its id.
    pub id: DriveId,
    /// Its name.
    pub name: String,
    /// The root's role in it.
    pub role: Role,
}

pub struct Directory {
    parts: Rc<Parts>,
    router: Rc<Router>,
    /// One that has seen a roster is kept for good, or this Cloud could be shown an older one.
    known: RefCell<BTreeMap<Hash, Rc<Membership>>>,
}

/// The name that a drive's maker gave it.
pub async fn name_of(membership: &Membership) -> String {
    let first = membership.roster().links().first().map(|link| link.change.draft.action.clone());
    let Some(Action::Create { name, .. }) = first else { return String::new() };
    secrets::open_name(&membership.keyring, &name).await
}

impl Directory {
    pub fn new(parts: Parts, router: Rc<Router>) -> Self {
        Self { parts: Rc::new(parts), router, known: RefCell::default() }
    }

    pub(in crate::cloud) fn membership(&self, drive: DriveId) -> Result<Rc<Membership>> {
        let mut known = self.known.borrow_mut();
        if let Some(membership) = known.get(&drive.0) {
            return Ok(membership.clone());
        }
        known.retain(|_, membership| Rc::strong_count(membership) > 1 || !membership.roster().links().is_empty());
        let membership = Rc::new(Membership::new(self.parts.clone(), drive)?);
        self.parts.credentials.add_keyring(&membership.keyring);
        known.insert(drive.0, membership.clone());
        Ok(membership)
    }

    /// Makes a drive whose one member is this root, as an admin.
    pub async fn create(&self, name: &str, member_name: &str) -> Result<DriveId> {
        let (owner, secret) = (self.parts.credentials.owner()?, EpochSecret(Secret::generate()?));
        let (name, profile) =
            (secrets::seal_name(&secret, name).await?, new_profile(&owner.root, &secret, member_name).await?);
        let none = Keyring::new(DriveId(Hash::default()));
        let (epoch, wraps) = secrets::new_epoch(&none, &[], &secret, &[profile.wrap_key], &self.parts.slicer).await?;
        let draft = Draft {
            parents: Heads::default(),
            author: owner.account.public_key(),
            action: Action::Create { name, profile },
            closes: List::default(),
            epoch: Some(epoch),
        };
        let drive = DriveId::shared(&draft.id());
        let (membership, parcel) =
            (self.membership(drive)?, Parcel { change: draft.sign(&owner.account), wraps: Some(wraps) });
        if membership.ask(&RosterRequest::Append(Box::new(parcel.clone()))).await?.is_overtaken {
            return Err(unexpected());
        }
        membership.adopt(parcel).await.map(|()| drive)
    }

    /// Makes this root a member, unless it is one already.
    pub async fn join(&self, link: &InvitationLink, name: &str) -> Result<()> {
        let no_root = |_| error!(Denied, "a member is a root: connect with one of your own, from `generateRoot()`");
        let root = &self.parts.credentials.owner().map_err(no_root)?.root;
        let (membership, signer) = (self.membership(link.drive)?, link.signer());
        let invitation = signer.public_key();
        membership.sync(Some(link)).await?;
        let plan = async |parents: Heads| {
            if membership.role().is_some() {
                return Ok(None);
            }
            membership.roster().check_invitation(&invitation, self.parts.transport.now())?;
            let no_secret = |_| error!(Corrupt, "the invitation does not open the drive: ask for a new one");
            let secret = membership.secret().map_err(no_secret)?;
            let profile = new_profile(root, &secret, name).await?;
            let (consent, wrap) =
                (signer.sign(domain::JOINING, &(&parents, membership.account)), secret.wrap(&profile.wrap_key));
            Ok(Some(Action::Join { profile, invitation, consent, wrap: wrap.ok_or_else(unexpected)? }.into()))
        };
        match membership.change(Some(link), &|parents| Box::pin(plan(parents))).await {
            // Another device of this root may be what has used it up.
            Err(spent) if spent.code == Code::Denied => membership.require(Role::Read).await.or(Err(spent))?,
            outcome => outcome?,
        }
        if membership.role() >= Some(Role::Write) && membership.roster().state().members.len() <= FEW_MEMBERS {
            // It is a member either way, and the next writer does what is left.
            let _ = membership.renew_epoch().await;
        }
        Ok(())
    }

    /// The drives that this root is a member of, on the Jet in use and its peers.
    pub async fn list(&self) -> Result<Vec<DriveInfo>> {
        let account = self.parts.credentials.owner()?.account.public_key();
        let ask = async |peer| {
            let answer = self.router.ask_jet(peer, &RoutedRequest::new(Right::Owner, Request::Drives)).await?;
            Memberships::from_bytes(&answer.1).map(|drives| drives.0.into_vec()).map_err(Error::from_peer)
        };
        let mut ids = match ask(None).await {
            // A Jet from before there were any.
            Err(error) if error.code == Code::Unsupported => return Ok(Vec::new()),
            ids => ids?,
        };
        let mut others = Vec::from_iter(
            self.known.borrow().values().filter(|known| known.role().is_some()).map(|known| known.keyring.drive),
        );
        for peer in self.router.providers(Subject::Account(account)).await? {
            others.extend(ask(Some(peer)).await.unwrap_or_default());
        }
        for id in others {
            if !ids.contains(&id) {
                ids.push(id);
            }
        }
        let describe = async |id: DriveId| {
            ensure!(id.is_shared(), Corrupt, "the Jet lists what is no shared drive");
            let membership = self.membership(id)?;
            match membership.sync(None).await {
                // One drive that is gone or damaged must not hide the rest.
                Err(error) if matches!(error.code, Code::NotFound | Code::Revoked | Code::Corrupt) => return Ok(None),
                synced => synced?,
            }
            let name = name_of(&membership).await;
            Ok::<_, Error>(membership.role().map(|role| DriveInfo { id, name, role }))
        };
        let found: Vec<_> = in_order(stream::iter(ids).map(describe), READ_AT_ONCE).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }
}
