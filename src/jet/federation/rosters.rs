//! A shared drive's roster among several Jets. The one that gives its records their places judges its changes too.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, future::join_all};
use tokio::time::timeout;

use super::{Federation, notices::TELL_TIMEOUT, peer::too_slow};
use crate::{
    Result,
    format::{
        Hash, PublicKey,
        codec::Stored,
        pointer::DriveId,
        roster::{MAX_CHANGES, Parcel},
    },
    jet::{
        files::Sender,
        index::{members, rosters},
        runtime::off_thread,
    },
    protocol::{
        peer::PeerRequest,
        roster::{RosterRequest, RosterUpdate, Wanted},
    },
};

const TRANSFER_TIMEOUT: Duration = Duration::from_secs(20);
/// A page holds at least so many changes.
const SHORTEST_PAGE: usize = 8;

impl Federation {
    /// Learns what the drive's other Jets have.
    pub async fn gather_roster(&self, drive: DriveId) {
        let peers = self.replica_set((drive.account(), drive)).await;
        join_all(peers.into_iter().map(|peer| self.pull_roster(drive, peer))).await;
    }

    /// Takes in one peer's changes.
    pub async fn pull_roster(&self, drive: DriveId, peer: PublicKey) -> Result<()> {
        let mut wanted = self.index.read(move |db| Ok(Wanted::after(&rosters::load(db, drive)?, 0))).await?;
        for page in 0..MAX_CHANGES / SHORTEST_PAGE {
            let max_wait = if page == 0 { 2 * TELL_TIMEOUT } else { TRANSFER_TIMEOUT };
            let update =
                self.ask_about_roster(drive, peer, &RosterRequest::Read(wanted.clone(), None), max_wait).await?;
            let (parcels, count) = (update.parcels.clone().into_vec(), update.parcels.len());
            if count > 0 {
                let parcels = off_thread(move || parcels.iter().try_for_each(Parcel::verify).map(|()| parcels)).await?;
                self.rosters.take_in(drive, parcels, None, Sender::Peer(self.account_quota)).await?;
            }
            let Some(next) = update.next.filter(|_| count >= SHORTEST_PAGE) else { break };
            wanted.from = next;
        }
        Ok(())
    }

    /// Has the first Jet that answers judge a change, and says whether it was taken. Nothing, if that falls to this Jet.
    pub async fn forward_change(&self, drive: DriveId, parcel: &Parcel) -> Result<Option<bool>> {
        let (append, id) = (RosterRequest::Append(Box::new(parcel.clone())), parcel.change.draft.id());
        for judge in self.judges((drive.account(), drive)).await {
            let verdict = self.ask_about_roster(drive, judge, &append, TRANSFER_TIMEOUT).await;
            // A refusal is not taken on trust. With the judge's roster, this Jet comes to the same.
            if self.pull_roster(drive, judge).await.is_ok() {
                if self.index.read(move |db| rosters::has(db, drive, id)).await? {
                    return Ok(Some(true));
                } else if verdict.is_ok_and(|verdict| verdict.is_overtaken) {
                    return Ok(Some(false));
                }
            }
        }
        Ok(None)
    }

    /// Judges a verified change, after all that the drive's other Jets have.
    pub async fn judge_change(&self, drive: DriveId, parcel: Parcel, sender: Sender) -> Result<bool> {
        if !parcel.change.draft.parents.is_empty() {
            self.gather_log((drive.account(), drive), self.account_quota).await;
        }
        self.rosters.append(drive, parcel, sender).await
    }

    /// Brings the drive's other Jets up to date, and more of them if `--jet-copies` asks for that.
    pub async fn spread_roster(&self, drive: DriveId) {
        let tell =
            |peer| self.ask_about_roster(drive, peer, &RosterRequest::Tell, 2 * TELL_TIMEOUT).map(|told| told.is_ok());
        self.spread_by((drive.account(), drive), tell).await;
    }

    /// Takes in a peer's changes to a shared drive, unless its roster has the digest of this Jet's.
    pub(super) async fn match_roster(&self, drive: DriveId, peer: PublicKey, theirs: Option<Hash>) -> Result<()> {
        match self.index.read(move |db| members::digest(db, drive.account())).await? {
            ours @ Some(_) if ours != theirs => self.pull_roster(drive, peer).await,
            _ => Ok(()),
        }
    }

    async fn ask_about_roster(
        &self,
        drive: DriveId,
        peer: PublicKey,
        request: &RosterRequest,
        max_wait: Duration,
    ) -> Result<RosterUpdate> {
        let (peer, payload) = (self.peers.get(peer), Bytes::from(request.to_bytes()));
        let answer = timeout(max_wait, peer.ask(&self.overlay, PeerRequest::Roster(drive), payload)).await;
        RosterUpdate::from_bytes(&answer.map_err(|_| too_slow())??.1)
    }
}
