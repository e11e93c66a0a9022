//! Changing who may use a shared drive, and emptying one that was destroyed.

use std::{collections::BTreeSet, sync::Arc};

use super::{Files, Logs, barred::Barred, logs::Sender, watchers::Watchers};
use crate::{
    Code, Result,
    error::ensure,
    format::{
        PublicKey, Signature,
        outline::Slot,
        pointer::DriveId,
        record::{Deletion, Listing},
        roster::{Action, Draft, MOST_ADDING, Parcel, Pin, Role, Roster, Stamp},
    },
    jet::{
        blocks::Blocks,
        index::{
            AccountRow, BlockRow, Db, Index, accounts, files, journal, lingering, logs, members, records::Identity,
            restore_wait, rosters, uploads,
        },
    },
    native::now,
    protocol::roster::MAX_SHARED_DRIVES,
};

const PURGED_AT_ONCE: usize = 64;

pub struct Rosters {
    pub index: Arc<Index>,
    pub blocks: Arc<Blocks>,
    pub files: Arc<Files>,
    pub logs: Arc<Logs>,
    pub identity: Arc<Identity>,
    pub watchers: Arc<Watchers>,
    pub barred: Arc<Barred>,
}

impl Rosters {
    /// Takes a verified change that was made from the roster as it is now, and says whether it has it. It resolves once that
    /// is durable.
    pub async fn append(&self, drive: DriveId, parcel: Parcel, sender: Sender) -> Result<bool> {
        let (identity, barred) = (self.identity.clone(), self.barred.clone());
        let is_newly_restored = self.logs.is_newly_restored().await?;
        let append = move |db: &Db| {
            let (mut roster, draft) = (rosters::load(db, drive)?, &parcel.change.draft);
            if roster.index_of(&draft.id()).is_some() {
                return Ok(Some(Vec::new()));
            }
            ensure!(!roster.links().is_empty() || draft.parents.is_empty(), NotFound, "{}", members::not_found());
            if let Some(needed) = draft.needs() {
                members::check(db, drive.account(), draft.author, needed)?;
            }
            if let Action::Join { invitation, .. } = &draft.action {
                roster.check_invitation(invitation, now())?;
            }
            let target = draft.ending().map(|(member, _)| member).filter(|&member| member != draft.author);
            if barred.has(drive, draft.author) {
                return Ok(None);
            }
            let is_writer = |(member, _): &(PublicKey, _)| roster.state().role(*member) >= Some(Role::Write);
            // Its pin would make void what is still on its way back. A removal cannot wait for that.
            if let Some((member, pin)) = draft.ending().filter(is_writer).filter(|_| draft.epoch.is_none())
                && is_newly_restored
            {
                let mut strays = logs::outline(db, (drive.account(), drive))?.strays;
                strays.retain(|slot| !pin.seen.includes(slot.position));
                let is_back = !restore_wait::may_lack_a_deletion(db)?
                    && !restore_wait::is_blank(db)?
                    && !has_written(db, &identity, member, &strays)?;
                ensure!(
                    is_back,
                    Unavailable,
                    "the Jet was restored, and may lack this writer's last changes: try again once its Drops are back"
                );
            }
            let is_pinned = draft.ending().filter(is_writer).map(|ending| is_pinned(db, &identity, drive, ending));
            let is_next = draft.parents == roster.heads() && is_pinned.unwrap_or(Ok(true))?;
            target.inspect(|&member| barred.set(drive, member, !is_next));
            if !is_next {
                return Ok(None);
            }
            roster.state().permits(draft)?;
            check_limits(db, &roster, &parcel)?;
            roster.add(parcel.change.clone())?;
            let wraps = parcel.wraps.as_ref().map(|wraps| wraps.len());
            let most = roster.state().members.len() + roster.state().open_invitations().count();
            ensure!(
                draft.epoch.is_some() == wraps.is_some() && wraps <= Some(most),
                Invalid,
                "the epoch's wraps are wrong"
            );
            let rows = keep(db, &identity, drive, &roster, std::slice::from_ref(&parcel), &sender)?;
            if draft.adds() {
                accounts::charge(db, accounts::restore(db, drive.account(), None)?, 0)?;
            }
            Ok(Some(rows))
        };
        let Some(rows) = self.index.write(append).await? else { return Ok(false) };
        self.secure(drive, rows).await.map(|()| true)
    }

    /// Takes those of some verified changes that are news, and says whether any are. They are from a peer, or from the
    /// `offerer`, who has what the Jet lost.
    pub async fn take_in(
        &self,
        drive: DriveId,
        mut parcels: Vec<Parcel>,
        offerer: Option<PublicKey>,
        sender: Sender,
    ) -> Result<bool> {
        let (identity, barred) = (self.identity.clone(), self.barred.clone());
        let take_in = move |db: &Db| {
            let mut roster = rosters::load(db, drive)?;
            let is_lost = roster.links().is_empty() || restore_wait::is_behind(db)?;
            let role = offerer.map(|offerer| members::find(db, drive.account(), offerer)).transpose()?;
            if let Some(offerer) = offerer.filter(|_| role == Some(Some(None)) && !is_lost) {
                members::check(db, drive.account(), offerer, Role::Read)?;
            }
            parcels.retain(|parcel| roster.index_of(&parcel.change.draft.id()).is_none());
            if parcels.is_empty() {
                return Ok(Vec::new());
            }
            let is_barred = offerer.is_some_and(|offerer| barred.has(drive, offerer));
            ensure!(!is_barred, Unavailable, "the drive's members are being changed: try again");
            // A Jet that has lost nothing, as far as it knows, takes an admin's word for that. Any other change has to be
            // one that it would append now.
            let is_by_admin = |parcel: &Parcel| roster.state().role(parcel.change.draft.author) == Some(Role::Admin);
            let vouched = match is_lost || role.is_none_or(|role| role == Some(Some(Role::Admin))) {
                true => parcels.len(),
                false => parcels.iter().rposition(is_by_admin).map_or(0, |last| last + 1),
            };
            for (index, parcel @ Parcel { change, .. }) in parcels.iter().enumerate() {
                if index >= vouched {
                    ensure!(change.draft.parents == roster.heads(), Denied, "only an admin can bring back a fork");
                    if let Action::Join { invitation, .. } = &change.draft.action {
                        roster.check_invitation(invitation, now())?;
                    }
                    roster.state().permits(&change.draft)?;
                    check_limits(db, &roster, parcel)?;
                }
                ensure!(roster.add(change.clone())?, Invalid, "a change is offered twice");
                let has_room = offerer.is_none() || roster.is_mergeable();
                ensure!(has_room, Quota, "the drive's roster has had too many changes or forks");
            }
            let rows = keep(db, &identity, drive, &roster, &parcels, &sender)?;
            if offerer.is_some() {
                let account = accounts::restore(db, drive.account(), None)?;
                accounts::overdrawn(db, drive.account(), |db| accounts::charge(db, account, 0))?;
            }
            Ok(rows)
        };
        let rows = self.index.write(take_in).await?;
        let is_news = !rows.is_empty();
        self.secure(drive, rows).await.map(|()| is_news)
    }

    /// Deletes all that destroyed drives have, but their rosters. Each Jet does that for itself.
    pub async fn purge(&self) -> Result<()> {
        // The admin may turn out to have been removed.
        if self.logs.is_newly_restored().await? {
            return Ok(());
        }
        for drive in self.index.read(rosters::unpurged).await? {
            let account = drive.account();
            self.index.write(move |db| logs::remove(db, (account, drive))).await?;
            while let listed @ [_, ..] =
                &self.index.read(move |db| files::uploads(db, account, PURGED_AT_ONCE)).await?[..]
            {
                let delete = async |&(file, upload)| {
                    let Some(file) = file else { return self.files.abandon(account, upload).await };
                    // The Jet's seal vouches for a record, and the roster has the admin's signature.
                    let listing = Listing { account, file, upload, signer: account };
                    match self.files.delete(Deletion { listing, signature: Signature([[0; 32]; 2]) }).await {
                        Err(error) if error.code == Code::NotFound => {
                            let release = move |db: &_| uploads::release_by_name(db, account, upload);
                            self.blocks.collect(self.index.write_lazily(release).await?).await
                        }
                        outcome => outcome.map(drop),
                    }
                };
                futures_util::future::try_join_all(listed.iter().map(delete)).await?;
            }
            self.index.write_lazily(move |db| lingering::end_for(db, account)).await?;
        }
        Ok(())
    }

    async fn secure(&self, drive: DriveId, rows: Vec<BlockRow>) -> Result<()> {
        if !rows.is_empty() {
            self.watchers.announce((drive.account(), drive));
            self.blocks.place_records(rows).await;
        }
        Ok(())
    }
}

/// Whether a pin covers all that a member has on the line. What it missed would become void, though it was acknowledged.
fn is_pinned(db: &Db, identity: &Identity, drive: DriveId, (member, pin): (PublicKey, &Pin)) -> Result<bool> {
    let outline = logs::outline(db, (drive.account(), drive))?;
    let Some(later) = outline.after(pin.head) else { return Ok(false) };
    has_written(db, identity, member, later).map(|has| !has)
}

fn has_written(db: &Db, identity: &Identity, member: PublicKey, records: &[Slot]) -> Result<bool> {
    for slot in records {
        if Stamp::of(&logs::record(db, identity, slot)?.signed.sealed)?.author == member {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The rules that only a Jet can hold a change to, since they rest on its clock or on other drives.
fn check_limits(db: &Db, roster: &Roster, parcel: &Parcel) -> Result<()> {
    let (draft @ Draft { author, closes, .. }, state) = (&parcel.change.draft, roster.state());
    let has_room = !draft.adds() || roster.links().len() < MOST_ADDING;
    ensure!(has_room, Quota, "a drive's members change at most {MOST_ADDING} times: move to a new drive");
    let count = match draft.action {
        Action::Create { .. } => rosters::count_made_by(db, *author)?.max(members::drives_of(db, *author)?.len()),
        Action::Join { .. } => members::drives_of(db, *author)?.len(),
        _ => 0,
    };
    ensure!(count < MAX_SHARED_DRIVES, Quota, "a root is in at most {MAX_SHARED_DRIVES} shared drives: leave one");
    let is_unclosed = |key| state.invitations.get(key).is_some_and(|offer| !offer.is_closed);
    let are_distinct = closes.iter().collect::<BTreeSet<_>>().len() == closes.len();
    ensure!(are_distinct && closes.iter().all(is_unclosed), Invalid, "the change closes what is no invitation");
    let mut open = state.open_invitations().map(|(key, _)| key);
    let is_sound = match draft.action {
        Action::Remove(member, _) => state.role(member).is_some() && open.all(|key| closes.contains(key)),
        Action::Leave(_) => open.all(|key| closes.contains(key)),
        Action::Uninvite => open.any(|key| closes.contains(key)),
        Action::SetRole(member, role, _) => state.role(member) != Some(role),
        Action::Rekey if state.role(*author) < Some(Role::Admin) => {
            let closed: Vec<_> = open.filter(|key| closes.contains(key)).collect();
            closed.iter().all(|key| state.is_exposed || roster.has_expired(key, now()))
                && (roster.writable_head().is_none() || !closed.is_empty())
        }
        _ => true,
    };
    ensure!(is_sound, Denied, "the change to the drive's members is not called for, or leaves an invitation open");
    let is_free =
        draft.adds() || draft.action != Action::Rekey || roster.writable_head().is_none() || !closes.is_empty();
    ensure!(
        is_free || roster.links().len() < MOST_ADDING,
        Quota,
        "a drive's members change at most {MOST_ADDING} times"
    );
    Ok(())
}

/// Stores changes that the roster has taken.
fn keep(
    db: &Db,
    identity: &Identity,
    drive: DriveId,
    roster: &Roster,
    parcels: &[Parcel],
    sender: &Sender,
) -> Result<Vec<BlockRow>> {
    let account = match parcels.first().filter(|first| first.change.draft.parents.is_empty()) {
        Some(first) => enrol(db, drive, first.change.draft.author, sender, roster.links().len() == 1)?,
        None => accounts::restore(db, drive.account(), None)?,
    };
    let mut rows = Vec::new();
    for parcel in parcels {
        // A restore may have brought it back before its parents.
        if !rosters::has(db, drive, parcel.change.draft.id())? {
            rows.push(journal::add_roster_change(db, identity, account, drive, parcel, now())?);
        }
    }
    rosters::refresh(db, account, drive).map(|()| rows)
}

/// Puts a drive that is new here under its maker's quota. A member who offers it must not give that its own terms.
fn enrol(db: &Db, drive: DriveId, maker: PublicKey, sender: &Sender, is_new: bool) -> Result<AccountRow> {
    let maker = match sender {
        Sender::Peer(quota) => accounts::restore(db, maker, Some((*quota, None)))?,
        Sender::Cloud(Ok((quota, user))) => accounts::enrol(db, maker, *quota, user.as_deref())?,
        Sender::Cloud(Err(refusal)) if is_new || !restore_wait::is_behind(db)? => return Err(refusal.clone()),
        Sender::Cloud(Err(_)) => accounts::restore(db, maker, None)?,
    };
    accounts::attach(db, drive.account(), maker)
}
