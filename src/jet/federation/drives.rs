//! Drives among several Jets. Each Jet that a drive's owner uses has its pointer, and the first of them in a fixed order
//! judges every swap. Jets that cannot reach each other may both take one, and a Cloud merges those later.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, future::join_all};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{Federation, notices::TELL_TIMEOUT, peer::too_slow};
use crate::{
    Result,
    error::ensure,
    format::{
        PublicKey,
        codec::{List, Stored},
        pointer::{Heads, Pointer},
        sha256,
    },
    jet::index::{
        DriveRow,
        drives::{self, Key},
        logs, rosters,
    },
    protocol::{
        drive::{LONGEST_TURN, Swap, Verb},
        peer::PeerRequest,
        relay::{MAX_PROVIDERS, Subject},
    },
};

const REMEMBERED_DRIVES: usize = 65_536;
/// For how long a lookup of a drive's Jets holds. A newcomer makes itself known at once.
const LOOKUP_LIFE: Duration = Duration::from_secs(5 * 60);

/// The other Jets of a drive that is in use here.
#[derive(Default)]
struct ReplicaSet {
    peers: Vec<PublicKey>,
    /// When they were looked up, and the peers that were connected then.
    looked_up: Option<(Instant, Vec<PublicKey>)>,
}

pub struct ReplicaSets(Mutex<LruCache<Key, ReplicaSet>>);

impl Default for ReplicaSets {
    fn default() -> Self {
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl ReplicaSets {
    fn with<T>(&self, key: Key, work: impl FnOnce(&mut ReplicaSet) -> T) -> T {
        let mut replica_sets = self.0.lock();
        if replica_sets.len() > REMEMBERED_DRIVES {
            replica_sets.pop_lru();
        }
        work(replica_sets.get_or_insert_mut(key, ReplicaSet::default))
    }

    fn add(&self, key: Key, peer: PublicKey) {
        self.with(key, |replica_set| {
            replica_set.peers.retain(|&known| known != peer);
            replica_set.peers.insert(0, peer);
            replica_set.peers.truncate(MAX_PROVIDERS);
        });
    }
}

/// The same order at every Jet.
fn rank((account, drive): Key, jet: PublicKey) -> [u8; 32] {
    sha256(&[&account.0, &drive.0, &jet.0])
}

impl Federation {
    /// Lets a peer take part in a drive, if this Jet does.
    pub async fn admit_to_drive(&self, key: Key, peer: PublicKey, verb: Verb) -> Result<()> {
        let is_here =
            move |db: &_| Ok(drives::find(db, key)?.is_some() || logs::exists(db, key)? || rosters::exists(db, key.1)?);
        let is_known = self.replica_sets.0.lock().contains(&key) || self.index.read(is_here).await?;
        ensure!(is_known || verb == Verb::Tell && self.config.jet_copies > 1, NotFound, "the drive is not here");
        if !is_known {
            self.announce(Subject::Drive(key.0, key.1));
        }
        self.replica_sets.add(key, peer);
        Ok(())
    }

    /// Takes in the encoded heads of a peer, unless there are none.
    pub async fn absorb(&self, key: Key, heads: &[u8], quota: u64) -> Result<()> {
        if !heads.is_empty() {
            let heads = Heads::from_bytes(heads)?;
            heads.0.iter().try_for_each(|head| head.verify(key.0, key.1))?;
            self.drives.absorb(key, heads, quota).await?;
        }
        Ok(())
    }

    /// Learns what the drive's other Jets know.
    pub async fn gather(&self, key: Key, quota: u64) -> Result<()> {
        let known = Bytes::copy_from_slice(&self.index.read(move |db| drives::digest(db, key)).await?);
        let ask = async |peer| {
            self.absorb(key, &self.ask_about(key, peer, Verb::Look, known.clone(), TELL_TIMEOUT).await?, quota).await
        };
        join_all(self.replica_set(key).await.into_iter().map(ask)).await;
        Ok(())
    }

    /// Takes or ends a turn at the Jet that judges swaps, unless that is this one.
    pub async fn pass_turn(&self, key: Key, verb: Verb) {
        if let Some(&judge) = self.judges(key).await.first() {
            let _ = self.ask_about(key, judge, verb, Bytes::from_static(&[0; 32]), 2 * LONGEST_TURN).await;
        }
    }

    /// Whether the Jet that judges swaps takes this one. Nothing, if that falls to this Jet.
    pub async fn propose(&self, pointer: &Pointer, quota: u64) -> Result<Option<bool>> {
        let key = (pointer.account, pointer.drive);
        let swap =
            Bytes::from(Swap { pointer: pointer.clone(), kept: List::default(), freed: List::default() }.to_bytes());
        for judge in self.judges(key).await {
            let Ok(theirs) = self.ask_about(key, judge, Verb::Swap, swap.clone(), 2 * TELL_TIMEOUT).await else {
                continue;
            };
            if theirs.is_empty() {
                return Ok(Some(true));
            }
            // Only a pointer of the owner's can show that the drive has moved on.
            if self.absorb(key, &theirs, quota).await.is_ok() {
                let heads = self.drives.heads(key).await?;
                if heads.hold(pointer) {
                    return Ok(Some(true));
                } else if !heads.are_followed_by(pointer) {
                    return Ok(Some(false));
                }
            }
        }
        Ok(None)
    }

    /// Gives a drive's heads to its other Jets, and to more if `--jet-copies` asks for that.
    pub async fn spread_drive(&self, key: Key) -> Result<()> {
        let heads = Bytes::from(self.drives.heads(key).await?.to_bytes());
        let publish =
            |peer| self.ask_about(key, peer, Verb::Tell, heads.clone(), TELL_TIMEOUT).map(|told| told.is_ok());
        self.spread_by(key, publish).await;
        Ok(())
    }

    /// `publish` says whether a peer has the drive now.
    pub(super) async fn spread_by<F: Future<Output = bool>>(&self, key: Key, publish: impl Fn(PublicKey) -> F) {
        let replica_set = self.replica_set(key).await;
        let mut jets =
            1 + join_all(replica_set.iter().copied().map(&publish)).await.into_iter().filter(|&has| has).count();
        let mut others = self.overlay.peers();
        others.retain(|peer| !replica_set.contains(peer));
        others.sort_by_cached_key(|&peer| rank(key, peer));
        for peer in others {
            if jets < self.config.jet_copies && publish(peer).await {
                self.replica_sets.add(key, peer);
                jets += 1;
            }
        }
    }

    /// Announces and spreads every drive whenever a peer has come or gone.
    pub(super) async fn spread_drives_forever(&self) {
        let (mut last_peers, mut last_round) = (Vec::new(), Instant::now());
        loop {
            sleep(Duration::from_secs(1)).await;
            let mut peers = self.overlay.peers();
            peers.sort();
            if peers != last_peers || !peers.is_empty() && last_round.elapsed() > Duration::from_secs(12 * 60 * 60) {
                (last_peers, last_round) = (peers, Instant::now());
                if let Err(error) = self.spread_drives().await {
                    tracing::warn!(%error, "cannot tell peers of drives");
                }
                // However peers come and go, this takes a small part of the time.
                sleep(last_round.elapsed() * 4).await;
            }
        }
    }

    async fn spread_drives(&self) -> Result<()> {
        let mut after = DriveRow(0);
        while let keys @ [.., (last, _)] = &self.index.read(move |db| drives::after(db, after)).await?[..] {
            after = *last;
            for some in keys.chunks(16) {
                join_all(some.iter().map(|&(_, key)| self.spread_drive(key)))
                    .await
                    .into_iter()
                    .collect::<Result<()>>()?;
            }
        }
        let mut after = 0;
        while let drives @ [.., (last, _)] = &self.index.read(move |db| rosters::after(db, after)).await?[..] {
            after = *last;
            for some in drives.chunks(16) {
                join_all(some.iter().map(|&(_, drive)| self.spread_roster(drive))).await;
            }
        }
        let mut after = 0;
        while let keys @ [.., (last, _)] = &self.index.read(move |db| logs::after(db, after)).await?[..] {
            after = *last;
            for some in keys.chunks(16) {
                join_all(some.iter().map(|&(_, key)| self.spread_log(key))).await;
            }
        }
        Ok(())
    }

    /// The drive's other Jets that are connected. From here on they can find this one too.
    pub(super) async fn replica_set(&self, key: Key) -> Vec<PublicKey> {
        let connected = self.overlay.peers();
        let is_fresh = |(at, then): &(Instant, Vec<_>)| {
            at.elapsed() < LOOKUP_LIFE && connected.iter().all(|peer| then.contains(peer))
        };
        if !self.replica_sets.with(key, |replica_set| replica_set.looked_up.as_ref().is_some_and(is_fresh)) {
            let subject = Subject::Drive(key.0, key.1);
            let _ = timeout(Duration::from_millis(250), self.overlay.provide(subject.key())).await;
            for provider in self.providers(subject).await {
                self.replica_sets.add(key, provider);
            }
            self.replica_sets.with(key, |replica_set| replica_set.looked_up = Some((Instant::now(), connected)));
        }
        let connected = self.overlay.peers();
        self.replica_sets.with(key, |replica_set| {
            replica_set.peers.iter().copied().filter(|peer| connected.contains(peer)).collect()
        })
    }

    /// Those that come before this Jet, in order.
    pub(super) async fn judges(&self, key: Key) -> Vec<PublicKey> {
        let mut judges = self.replica_set(key).await;
        judges.retain(|&peer| rank(key, peer) < rank(key, self.key()));
        judges.sort_by_cached_key(|&peer| rank(key, peer));
        judges
    }

    async fn ask_about(
        &self,
        key: Key,
        peer: PublicKey,
        verb: Verb,
        payload: Bytes,
        max_wait: Duration,
    ) -> Result<Bytes> {
        let peer = self.peers.get(peer);
        let answer = timeout(max_wait, peer.ask(&self.overlay, PeerRequest::Drive(key.0, key.1, verb), payload)).await;
        Ok(answer.map_err(|_| too_slow())??.1)
    }
}
