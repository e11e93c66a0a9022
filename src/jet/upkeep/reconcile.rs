//! Learns what a Drop really holds.
//!
//! What it has lost is repaired. What it has beyond the Jet's list counts only once it has proved it.
//! What the Jet does not know is left alone: the Jet may be the one that has forgotten.

use std::{collections::HashSet, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, future::BoxFuture, stream};
use tokio::{sync::watch, time::sleep};

use crate::{
    Code, Result,
    error::ensure,
    format::{Cid, codec::List},
    host::random,
    inventory::{Bloom, Diff, Tree},
    jet::{
        blocks::Blocks,
        fleet::{DropLink, Fleet, unexpected},
        index::{
            BlockRow, Db, Index, blocks, holdings,
            journal::{self, Restored},
            records::{Identity, Record},
            restore_wait,
        },
        policy::{CopyState, Holding},
        runtime::{Metrics, off_thread},
    },
    native::steady_now,
    protocol::drop::{MAX_CIDS, Order, Report},
};

const PROOFS_AT_ONCE: usize = 16;
/// Rows of the index held against a Bloom filter in one job.
const PROBE_BATCH: usize = 16_384;
/// A Drop is not asked further after so many false claims.
const MAX_FALSE_CLAIMS: usize = 256;
/// The most records of other Jets that are fetched, to no end, on one connection.
const MAX_FOREIGN_RECORDS: usize = 100_000;

pub struct Reconciler {
    index: Arc<Index>,
    fleet: Arc<Fleet>,
    blocks: Arc<Blocks>,
    identity: Arc<Identity>,
    metrics: Arc<Metrics>,
    pub(super) retry_after: Duration,
    /// Counts the records restored, each of which may explain blocks that Drops have.
    restored: watch::Sender<u64>,
    /// One Bloom filter at a time is held against the whole index.
    probing: tokio::sync::Mutex<()>,
}

/// Hears of the files that some records have brought back.
type OnRestored<'a> = &'a (dyn Fn(Vec<Cid>) -> BoxFuture<'a, Result<()>> + Sync);

impl Reconciler {
    pub fn new(
        index: Arc<Index>,
        fleet: Arc<Fleet>,
        blocks: Arc<Blocks>,
        metrics: Arc<Metrics>,
        identity: Arc<Identity>,
    ) -> Self {
        Self {
            index,
            fleet,
            blocks,
            identity,
            metrics,
            retry_after: Duration::from_secs(10 * 60),
            restored: watch::Sender::new(0),
            probing: Default::default(),
        }
    }

    /// Reconciles now, and again whenever restored records may explain blocks that were unknown.
    pub async fn reconcile_forever<'a>(&'a self, link: &'a Arc<DropLink>, on_restored: OnRestored<'a>) {
        let mut restored = self.restored.subscribe();
        let mut session = Reconciliation { parts: self, link, on_restored, foreign: HashSet::new(), false_claims: 0 };
        loop {
            restored.mark_unchanged();
            let outcome = session.run().await;
            let id = link.id;
            if outcome.is_ok() && self.index.write_lazily(move |db| restore_wait::hear(db, id)).await == Ok(true) {
                self.index.hold_changed.notify_one();
            }
            link.unreconciled.cancel();
            self.fleet.changed.notify_one();
            match outcome {
                Ok(true) if restored.changed().await.is_ok() => {}
                Ok(_) => return std::future::pending().await,
                Err(error) => {
                    tracing::debug!(%error, drop = %link.key, "cannot reconcile");
                    sleep(self.retry_after).await;
                    session.false_claims = 0;
                }
            }
            sleep(Duration::from_millis(300)).await;
        }
    }
}

struct Reconciliation<'a> {
    parts: &'a Reconciler,
    on_restored: OnRestored<'a>,
    link: &'a Arc<DropLink>,
    foreign: HashSet<Cid>,
    false_claims: usize,
}

impl Reconciliation<'_> {
    /// Says whether the Drop may hold blocks that the Jet does not know.
    async fn run(&mut self) -> Result<bool> {
        let id = self.link.id;
        // The Jet's list comes first. All that is on it was acknowledged before the Drop takes its own.
        let mut listed = self.parts.index.read(move |db| holdings::held_by(db, id)).await?;
        let ours = off_thread(move || {
            listed.sort_unstable();
            Ok(Tree::new(listed.into_iter()))
        });
        let (ours, Report::Root(theirs)) = (ours.await?, self.ask(Order::Root).await?.0) else {
            return Err(unexpected());
        };
        if theirs == ours.root() {
            return Ok(false);
        }
        if ours.root().is_none() {
            self.restore_records().await?;
            return self.first_contact().await.map(|()| true);
        }

        // A failure to take what it has gained must not hide what it has lost.
        let mut has_unknown = self.restore_records().await.map(|()| false);
        let mut diff = Diff::new(&ours, theirs);
        loop {
            let wanted = diff.wanted();
            if wanted.is_empty() {
                break;
            }
            let Report::Nodes(nodes) = self.ask(Order::Nodes(List::new(wanted.clone(), "nodes")?)).await?.0 else {
                return Err(unexpected());
            };
            for extra in diff.absorb(&wanted, &nodes)?.chunks(MAX_CIDS) {
                let Ok(so_far) = has_unknown else { break };
                has_unknown = self.adopt(extra.to_vec()).await.map(|known| so_far || known < extra.len());
            }
        }
        let mut has_lost = false;
        for lost in diff.only_ours().chunks(MAX_CIDS).map(<[Cid]>::to_vec) {
            has_lost |= self.parts.index.write(move |db| holdings::forget_copies(db, id, &lost)).await?;
        }
        if has_lost {
            self.parts.fleet.record(self.link, false);
        }
        has_unknown
    }

    async fn ask(&self, order: Order) -> Result<(Report, Bytes)> {
        self.link.call(order, Bytes::new(), 0).await
    }

    async fn ask_for_cids(&self, order: Order) -> Result<Vec<Cid>> {
        let Report::Cids(cids) = self.ask(order).await?.0 else { return Err(unexpected()) };
        Ok(cids.into_vec())
    }

    /// With nothing in common yet, a filter is a twenty-fifth of the list. Its hits are only hints.
    async fn first_contact(&mut self) -> Result<()> {
        let (Report::Bloom, bits) = self.ask(Order::Bloom).await? else { return Err(unexpected()) };
        let (bloom, mut after) = (Arc::new(Bloom(bits)), BlockRow(0));
        loop {
            let bloom = bloom.clone();
            let probe = move |db: &Db| {
                let known = holdings::cids_after(db, after, PROBE_BATCH)?;
                Ok(known.last().map(|&(last, _)| {
                    (last, known.iter().map(|&(_, cid)| cid).filter(|&cid| bloom.may_hold(cid)).collect::<Vec<_>>())
                }))
            };
            let turn = self.parts.probing.lock().await;
            let Some((last, hints)) = self.parts.index.read(probe).await? else { return Ok(()) };
            drop(turn);
            after = last;
            for hints in hints.chunks(MAX_CIDS) {
                let claimed = self.ask_for_cids(Order::Has(List::new(hints.to_vec(), "blocks")?)).await?;
                self.adopt(claimed).await?;
            }
        }
    }

    /// Counts the copies that the Drop can prove, and returns how many of the blocks the Jet knows.
    async fn adopt(&mut self, cids: Vec<Cid>) -> Result<usize> {
        let (index, link) = (&self.parts.index, self.link);
        let holder = link.id;
        let (known, claims) = index.read(move |db| holdings::adoptable(db, holder, &cids)).await?;
        if claims.is_empty() {
            return Ok(known);
        }
        let claimed = List::new(claims.iter().map(|block| block.cid).collect(), "blocks")?;
        let reshared = &self.ask_for_cids(Order::Reshared(claimed)).await?;
        let prove = |block: blocks::Located| async move {
            link.prove(&block, random()?).await?;
            let state = if reshared.contains(&block.cid) { CopyState::Reshared } else { CopyState::Sound };
            let copy = [Holding { drop: holder, state }];
            index.write_lazily(move |db| blocks::add_copies(db, block.row, block.cid, &copy, None)).await
        };
        let mut proofs = stream::iter(claims).map(prove).buffer_unordered(PROOFS_AT_ONCE);
        while let Some(outcome) = proofs.next().await {
            self.false_claims += usize::from(outcome.is_err());
            ensure!(self.false_claims <= MAX_FALSE_CLAIMS, Corrupt, "it claims blocks that it cannot show");
        }
        Ok(known)
    }

    /// Fetches and applies the Drop's records that the index lacks.
    async fn restore_records(&mut self) -> Result<()> {
        let (mut after, mut listed) = (Cid([0; 32]), 0);
        loop {
            let cids = self.ask_for_cids(Order::Records { after }).await?;
            let Some(&last) = cids.last() else { return Ok(()) };
            listed += cids.len();
            ensure!(last > after && listed <= 100 * MAX_FOREIGN_RECORDS, Corrupt, "its list of records does not end");
            after = last;
            let holder = self.link.id;
            let mut unknown = self.parts.index.read(move |db| holdings::unknown_among(db, holder, cids)).await?;
            unknown.retain(|cid| !self.foreign.contains(cid));

            let link = self.link;
            let mut fetched = stream::iter(unknown)
                .map(|cid| async move { (cid, link.get_unknown(cid).await) })
                .buffer_unordered(PROOFS_AT_ONCE);
            let (mut allowing, mut waiting_bytes) = (Vec::new(), 0);
            while let Some((cid, block)) = fetched.next().await {
                ensure!(!block.as_ref().is_err_and(|error| error.code == Code::Offline), Offline, "the Drop has gone");
                match block.ok().and_then(|block| Some((self.parts.identity.open(&block)?, block))) {
                    // What allows waits for what forbids, as far as memory lets it.
                    Some((Ok(record @ (Record::File(..) | Record::Link(..))), block)) if waiting_bytes < 32 << 20 => {
                        waiting_bytes += block.len();
                        allowing.push((record, block));
                    }
                    Some((Ok(record), block)) => self.restore(vec![(record, block)]).await?,
                    Some((Err(error), _)) => tracing::warn!(%error, "cannot read one of the Jet's own records"),
                    None => {
                        self.foreign.insert(cid);
                        ensure!(
                            self.foreign.len() <= MAX_FOREIGN_RECORDS,
                            Invalid,
                            "it has too many records of other Jets"
                        );
                    }
                }
            }
            self.restore(allowing).await?;
        }
    }

    async fn restore(&self, records: Vec<(Record, Bytes)>) -> Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        let (identity, holder) = (self.parts.identity.clone(), self.link.id);
        let file_of = |(record, _): &(Record, _)| {
            if let Record::File(origin, Some(_), _) = record { Some(origin.listing.file) } else { None }
        };
        let files: Vec<Cid> = records.iter().filter_map(file_of).collect();
        let apply = move |db: &Db| {
            let (mut count, mut ended) = (0, Vec::new());
            for (record, block) in &records {
                match journal::restore(db, &identity, record, block, steady_now())? {
                    Restored::Known | Restored::Ignored => continue,
                    Restored::Stale => blocks::add_garbage(db, holder, Cid::of(block))?,
                    Restored::Applied(upload) => {
                        count += 1;
                        ended.extend(upload);
                    }
                }
            }
            Ok((count, ended))
        };
        let (count, ended) = self.parts.index.write(apply).await?;
        self.link.garbage_waiting.notify_one();
        self.parts.blocks.collect(ended).await?;
        if count == 0 {
            return Ok(());
        }
        tracing::info!(drop = %self.link.key, count, "a Drop has brought records that the index lacked");
        (self.on_restored)(files).await?;
        self.parts.index.hold_changed.notify_one();
        self.parts.index.restored.notify_waiters();
        self.parts.metrics.records_restored.inc_by(count);
        self.parts.restored.send_modify(|restored| *restored += count);
        Ok(())
    }
}
