//! All the changes to a drive's members, and which of them count where they have forked.
//!
//! Changes are taken in the order in which they are first seen. Two are concurrent if neither was made from the other. Of
//! those, one can make the other void, and what rested on that becomes void with it.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    change::{Action, Change, Draft, Heads, Invitation, MAX_HEADS, NewEpoch, Pin, Profile, Role},
    state::{State, withdrawn},
};
use crate::{
    Result,
    error::{ensure, error},
    format::{
        Hash, PublicKey, UnixMillis,
        codec::List,
        pointer::DriveId,
        sha256,
        stamp::{ChangeId, EpochId},
    },
};

/// Past so many changes, a roster takes only those that take something away.
pub const MOST_ADDING: usize = 16_384;
/// Each of those that add leaves room for all that can follow from it.
pub const MAX_CHANGES: usize = 4 * MOST_ADDING;
/// The most changes that are void, or that start an epoch on a fork. Members without the role can make those.
const MOST_IDLE: usize = 1024;

/// A change in its place.
pub struct Link {
    /// What names it.
    pub id: ChangeId,
    /// The change.
    pub change: Change,
    parents: Vec<usize>,
    /// Whether it was made from all the changes before it.
    pub is_in_line: bool,
    /// Whether it has no effect.
    pub is_void: bool,
    /// Whether it took a writer's role away.
    ends_writing: bool,
}

/// How the author of a log's record stands.
#[derive(Debug, PartialEq)]
pub enum Tenure {
    /// The roster that the record names is not known.
    Unknown,
    /// It was no writer under that roster.
    Never,
    /// It was, until the changes with these indexes. With none, it still is.
    Until(Vec<usize>),
}

/// See the module's description.
pub struct Roster {
    drive: DriveId,
    links: Vec<Link>,
    indexes: BTreeMap<ChangeId, usize>,
    /// In order of id.
    heads: Vec<ChangeId>,
    /// Each role that a change has given a root, void or not.
    roles: BTreeMap<PublicKey, Vec<(usize, Option<Role>)>>,
    epochs: BTreeSet<EpochId>,
    idle: usize,
    has_forked: bool,
    state: State,
}

/// Tells some heads from any others.
pub fn heads_digest(heads: &[ChangeId]) -> Hash {
    sha256(&[heads.as_flattened()])
}

/// Whether one change makes a concurrent one void. Only an admin's can: anyone else could undo history by naming an old parent.
fn defeats(winner: &Draft, loser: &Draft) -> bool {
    let closes_it = matches!(&loser.action, Action::Join { invitation, .. } if winner.closes.contains(invitation));
    closes_it && winner.needs() == Some(Role::Admin)
        || match (&winner.action, &loser.action) {
            (Action::Remove(member, _), _) => loser.author == *member,
            (Action::SetRole(member, lower, _), Action::SetRole(other, higher, _)) if member == other => lower < higher,
            (Action::SetRole(member, role, _), _) => loser.author == *member && loser.needs() > Some(*role),
            _ => false,
        }
}

impl Roster {
    /// One that has yet to get its first change.
    pub fn new(drive: DriveId) -> Self {
        let (links, indexes, heads, roles, epochs, idle, has_forked, state) = Default::default();
        Self { drive, links, indexes, heads, roles, epochs, idle, has_forked, state }
    }

    /// As all of its changes leave it.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// Its changes, each after those that it was made from.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// Where a change is among those.
    pub fn index_of(&self, id: &ChangeId) -> Option<usize> {
        self.indexes.get(id).copied()
    }

    /// The parents of its next change.
    pub fn heads(&self) -> Heads {
        List::new(self.heads.clone(), "heads").unwrap_or_default()
    }

    /// See [`heads_digest`].
    pub fn digest(&self) -> Hash {
        heads_digest(&self.heads)
    }

    /// The change that a log's record has to name; or nothing, if a new epoch must come first.
    pub fn writable_head(&self) -> Option<ChangeId> {
        let State { is_exposed, has_lapsed, is_destroyed, .. } = self.state;
        self.heads.first().copied().filter(|_| !is_exposed && !has_lapsed && !is_destroyed)
    }

    /// Whether a fork has made a removal, a change of role or a joining void.
    pub fn is_contested(&self) -> bool {
        let seats =
            |draft: &Draft| matches!(draft.action, Action::Remove(..) | Action::SetRole(..) | Action::Join { .. });
        self.has_forked && self.links.iter().any(|link| link.is_void && seats(&link.change.draft))
    }

    /// Whether it is so far within its limits that any other Jet's like it can be merged with it, and a removal can follow.
    pub fn is_mergeable(&self) -> bool {
        self.heads.len() <= MAX_HEADS / 5 && self.idle <= MOST_IDLE / 8 && self.links.len() <= MAX_CHANGES / 2
    }

    /// The author of the latest epoch.
    pub fn epoch_author(&self) -> Option<PublicKey> {
        let starts_it = |draft: &&Draft| draft.epoch.as_ref().is_some_and(|epoch| epoch.id() == self.state.epoch);
        self.links.iter().map(|link| &link.change.draft).rfind(starts_it).map(|draft| draft.author)
    }

    /// What a member showed when it came in.
    pub fn profile(&self, account: PublicKey) -> Option<&Profile> {
        self.draft(self.state.members.get(&account)?.since).profile()
    }

    /// An invitation that counts, and its author.
    pub fn invitation(&self, key: &PublicKey) -> Option<(&Invitation, PublicKey)> {
        let draft = self.draft(self.state.invitations.get(key)?.since);
        if let Action::Invite(invitation, _) = &draft.action { Some((invitation, draft.author)) } else { None }
    }

    /// Whether an invitation's time is over.
    pub fn has_expired(&self, key: &PublicKey, now: UnixMillis) -> bool {
        self.invitation(key).and_then(|(invitation, _)| invitation.expires).is_some_and(|expires| expires <= now)
    }

    /// Says why nobody can join by an invitation now, if that is so.
    pub fn check_invitation(&self, key: &PublicKey, now: UnixMillis) -> Result<()> {
        match self.state.invitations.get(key) {
            _ if self.state.is_destroyed => Err(super::destroyed()),
            None if self.invited(key, &|_| true).is_some() => Err(withdrawn()),
            None => Err(error!(NotFound, "the drive has no such invitation: ask for a new one")),
            Some(offer) if offer.left > 0 && self.has_expired(key, now) => {
                Err(error!(Expired, "the invitation has expired: ask for a new one"))
            }
            // The next epoch closes it.
            Some(offer) if offer.is_open() && self.state.is_exposed => Err(withdrawn()),
            Some(offer) => offer.is_open().then_some(()).ok_or_else(|| offer.refusal()),
        }
    }

    /// Every root that a change has named, and whether one gave it the right to write.
    pub fn everyone(&self) -> impl Iterator<Item = (PublicKey, bool)> {
        self.roles.keys().map(|&account| (account, self.was_writer(account)))
    }

    /// Whether any change gave a root the right to write.
    pub fn was_writer(&self, account: PublicKey) -> bool {
        self.roles.get(&account).is_some_and(|roles| roles.iter().any(|(_, role)| *role >= Some(Role::Write)))
    }

    /// How a root stands that wrote under the roster with this head.
    pub fn tenure(&self, account: PublicKey, head: &ChangeId) -> Tenure {
        let Some(head) = self.index_of(head) else { return Tenure::Unknown };
        let (is_before, roles) = (self.ancestry(&[head]), self.roles.get(&account).map_or(&[][..], Vec::as_slice));
        let roles = roles.iter().filter(|(index, _)| !self.links[*index].is_void);
        if roles.clone().rfind(|(index, _)| is_before(*index)).is_none_or(|(_, role)| *role < Some(Role::Write)) {
            return Tenure::Never;
        }
        let ends = roles.map(|(index, _)| *index).filter(|&index| self.links[index].ends_writing && !is_before(index));
        Tenure::Until(ends.collect())
    }

    /// The pin of a change that [ends a tenure](Tenure::Until).
    pub fn pin(&self, index: usize) -> Option<&Pin> {
        self.draft(index).ending().map(|(_, pin)| pin)
    }

    /// Tells, by index, the changes that some others are or were made from.
    pub fn ancestry(&self, of: &[usize]) -> impl Fn(usize) -> bool + use<> {
        let (mut marked, mut floor) = (BTreeSet::new(), 0);
        let mut waiting = of.to_vec();
        while let Some(index) = waiting.pop() {
            if self.links[index].is_in_line {
                floor = floor.max(index + 1);
            } else if index >= floor && marked.insert(index) {
                waiting.extend(&self.links[index].parents);
            }
        }
        move |index| index < floor || marked.contains(&index)
    }

    /// Takes in a verified change whose parents it has, and says whether it is news. It fails for one that its author never
    /// had the right to make.
    pub fn add(&mut self, change: Change) -> Result<bool> {
        let (draft, id, index) = (&change.draft, change.draft.id(), self.links.len());
        if self.indexes.contains_key(&id) {
            return Ok(false);
        }
        let parents: Option<Vec<usize>> = draft.parents.iter().map(|parent| self.index_of(parent)).collect();
        let parents = parents.filter(|parents| !parents.is_empty() || DriveId::shared(&id) == self.drive);
        let parents = parents.ok_or_else(|| error!(Invalid, "a change is not from this drive's roster"))?;
        let (is_in_line, is_before) = (*draft.parents == self.heads, self.ancestry(&parents));
        let role = self.check_author(draft, &is_before)?;
        if is_in_line && !self.has_forked {
            self.state.permits(draft)?;
        }
        let concurrent: Vec<usize> = (0..if is_in_line { 0 } else { index })
            .filter(|&other| !is_before(other) && !self.links[other].is_void)
            .collect();
        let losers = self.contest(draft, &concurrent);
        let is_idle = losers.is_none() || !is_in_line && draft.action == Action::Rekey;
        let mut heads: Vec<_> = self.heads.iter().copied().filter(|head| !draft.parents.contains(head)).collect();
        heads.insert(heads.partition_point(|head| *head < id), id);
        let has_room = index < MAX_CHANGES && heads.len() <= MAX_HEADS && (!is_idle || self.idle < MOST_IDLE);
        ensure!(has_room, Quota, "the drive's roster has had too many changes or forks");

        if let Some((member, role)) = role {
            self.roles.entry(member).or_default().push((index, role));
        }
        (self.heads, self.idle) = (heads, self.idle + usize::from(is_idle));
        self.has_forked |= !is_in_line;
        self.indexes.insert(id, index);
        self.epochs.extend(draft.epoch.as_ref().map(NewEpoch::id));
        self.links.push(Link { id, change, parents, is_in_line, is_void: losers.is_none(), ends_writing: false });
        let losers = losers.unwrap_or_default();
        losers.iter().for_each(|&loser| self.links[loser].is_void = true);
        if !losers.is_empty() {
            self.state = State::default();
        }
        (if losers.is_empty() { index } else { 0 }..=index).for_each(|index| self.apply(index));
        Ok(true)
    }

    fn draft(&self, index: usize) -> &Draft {
        &self.links[index].change.draft
    }

    fn invited(&self, key: &PublicKey, is_before: &dyn Fn(usize) -> bool) -> Option<Role> {
        let role = |index| match &self.draft(index).action {
            Action::Invite(invitation, _) if invitation.key == *key && is_before(index) => Some(invitation.role),
            _ => None,
        };
        let counted = self.state.invitations.get(key).map(|offer| offer.since);
        counted.into_iter().chain(0..self.links.len()).find_map(role)
    }

    /// Checks a change against those that it was made from. Gives the root whose role it sets, and that role.
    fn check_author(
        &self,
        draft: &Draft,
        is_before: &dyn Fn(usize) -> bool,
    ) -> Result<Option<(PublicKey, Option<Role>)>> {
        if let Some(needed) = draft.needs() {
            let roles = self.roles.get(&draft.author).into_iter().flatten().filter(|(index, _)| is_before(*index));
            // Where a fork has made a role void, its holder may not have known.
            let last = [roles.clone().next_back(), roles.clone().rfind(|(index, _)| !self.links[*index].is_void)];
            let role = last.into_iter().flatten().filter_map(|(_, role)| *role).max();
            role.ok_or_else(super::removed)?.ge(&needed).then_some(()).ok_or_else(|| super::too_low(needed))?;
        }
        ensure!(draft.epoch.iter().all(|new| !self.epochs.contains(&new.id())), Invalid, "the epoch is not new");
        Ok(match &draft.action {
            Action::Create { .. } => Some((draft.author, Some(Role::Admin))),
            Action::Join { invitation, .. } => {
                let role = self.invited(invitation, is_before);
                Some((draft.author, Some(role.ok_or_else(|| error!(Denied, "the drive has no such invitation"))?)))
            }
            Action::SetRole(member, role, _) => Some((*member, Some(*role))),
            Action::Remove(member, _) => Some((*member, None)),
            Action::Leave(_) => Some((draft.author, None)),
            _ => None,
        })
    }

    /// The concurrent changes that a new one makes void. Nothing, if it is void itself.
    fn contest(&self, draft: &Draft, concurrent: &[usize]) -> Option<Vec<usize>> {
        let others = concurrent.iter().copied();
        if others.clone().any(|other| defeats(self.draft(other), draft)) {
            return None;
        }
        let losers: Vec<usize> = others.filter(|&other| defeats(draft, self.draft(other))).collect();
        match losers.iter().any(|&loser| self.draft(loser).action == Action::Destroy) {
            true => State { is_destroyed: false, ..self.state.clone() }.permits(draft).ok()?,
            false => self.state.permits(draft).ok()?,
        }
        Some(losers)
    }

    fn apply(&mut self, index: usize) {
        let (Link { change: Change { draft, .. }, is_void, ends_writing, is_in_line, .. }, state) =
            (&mut self.links[index], &mut self.state);
        *is_void = *is_void || state.permits(draft).is_err();
        *ends_writing = draft.ending().is_some_and(|(member, _)| state.role(member) >= Some(Role::Write));
        if !*is_void {
            state.apply(draft, index);
        }
        // Either side may have a secret that the other's members lack, or that one of its former members has.
        state.is_exposed |= *is_void || !*is_in_line;
    }
}
