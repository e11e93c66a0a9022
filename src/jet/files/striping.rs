//! Turning a file's replicas, or its weaker stripes, into stripes as wide as the Drops allow.
//!
//! Nothing is given up before its replacement is in place.

use std::{collections::HashSet, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, Semaphore},
    time::timeout,
};

use crate::{
    Code, Result,
    error::{ensure, error},
    format::{Cid, DEFAULT_CHUNK_SIZE, audit},
    host::random,
    jet::{
        blocks::{Blocks, Key, Loaded, STRIPES_AT_ONCE, erasure},
        fleet::Fleet,
        index::{BlockRow, Db, Index, StripeRow, UploadRow, blocks, journal, records::Identity, stripes, tabs},
        policy::{Scheme, Tier},
        runtime::{Metrics, TaskGroup, off_thread},
    },
    native::steady_now,
};

/// A file that takes longer to stripe is reported with its replicas, and striped afterwards.
const OWNER_TIMEOUT: Duration = Duration::from_secs(60);
/// Files looked at in one job of the index's reader.
const FILES_AT_ONCE: usize = 512;

pub struct Striper {
    index: Arc<Index>,
    fleet: Arc<Fleet>,
    blocks: Arc<Blocks>,
    identity: Arc<Identity>,
    metrics: Arc<Metrics>,
    task_group: TaskGroup,
    under_way: Mutex<HashSet<UploadRow>>,
    ended: Notify,
    encoding: Semaphore,
}

impl Striper {
    pub fn new(
        index: Arc<Index>,
        fleet: Arc<Fleet>,
        blocks: Arc<Blocks>,
        metrics: Arc<Metrics>,
        identity: Arc<Identity>,
        task_group: TaskGroup,
    ) -> Self {
        let (under_way, ended, encoding) = (Mutex::default(), Notify::new(), Semaphore::new(STRIPES_AT_ONCE));
        Self { index, fleet, blocks, identity, metrics, task_group, under_way, ended, encoding }
    }

    /// Stripes a new file while its owner waits, if the Drops that keep it readable are enough, and says whether they are.
    pub async fn stripe_new(self: &Arc<Self>, upload: UploadRow) -> Result<bool> {
        if self.target_scheme(upload).await?.is_none_or(|(tier, _)| tier == Tier::Regulars) {
            return Ok(false);
        }
        let shared = self.clone();
        // It is durable either way, and upkeep finishes whatever this leaves.
        let _ =
            timeout(OWNER_TIMEOUT, self.task_group.tasks.spawn(async move { shared.stripe_file(upload, false).await }))
                .await;
        Ok(true)
    }

    async fn target_scheme(&self, upload: UploadRow) -> Result<Option<(Tier, Scheme)>> {
        let front = self.fleet.front();
        let may_rest_on_tabs = front.is_tiered()
            && front.scheme(Tier::Steady).is_none()
            && !front.has_steady_room(DEFAULT_CHUNK_SIZE as u64);
        let rests_on_tabs = may_rest_on_tabs && self.index.read(move |db| tabs::rests_on_tabs(db, upload)).await?;
        Ok(self.fleet.pool().striping(rests_on_tabs))
    }

    /// Stripes the files that were stored when Drops were fewer, or that are to be backed up.
    pub async fn upgrade(&self) -> Result<()> {
        let pool = self.fleet.pool();
        let aims = [pool.striping(false), pool.striping(!pool.has_steady_room(DEFAULT_CHUNK_SIZE as u64))];
        let Some(scheme) = aims.into_iter().flatten().map(|(_, scheme)| scheme).max_by_key(|scheme| scheme.parity)
        else {
            return Ok(());
        };
        let good_enough = (0..).find(|&parity| !self.blocks.policy.is_outdated(parity, scheme)).unwrap_or(0);
        // What has no stripes comes first, since a day's budget may not reach the rest.
        let both = async {
            self.stripe_weaker(good_enough.min(1)).await?;
            self.stripe_weaker(good_enough).await
        };
        both.await.or_else(|error| if error.code == Code::Quota { Ok(()) } else { Err(error) })
    }

    async fn stripe_weaker(&self, than: usize) -> Result<()> {
        let mut after = UploadRow(0);
        loop {
            let files = self.index.read(move |db| stripes::weaker_files(db, than, after, FILES_AT_ONCE)).await?;
            let Some(&(last, _)) = files.last() else { return Ok(()) };
            after = last;
            for (upload, _) in files {
                match self.stripe_file(upload, true).await {
                    Err(error) if error.code == Code::Quota => return Err(error),
                    Err(error) => tracing::debug!(%error, "cannot stripe a file"),
                    Ok(()) => {}
                }
            }
        }
    }

    /// Stripes what a file has outside good stripes, if there are Drops enough. An owner who is waiting
    /// for it is not held to the bandwidth for repairs.
    async fn stripe_file(&self, upload: UploadRow, within_budget: bool) -> Result<()> {
        let Some((tier, scheme)) = self.target_scheme(upload).await? else { return Ok(()) };
        loop {
            let ended = self.ended.notified();
            match self.under_way.lock().insert(upload) {
                true => break,
                false if within_budget => return Ok(()),
                // Upkeep came upon the new file first, and its owner still waits for the outcome.
                false => {}
            }
            ended.await;
        }
        let work = async {
            let mut blocks = self.index.read(move |db| stripes::candidates(db, upload)).await?;
            // Dead weight is never shed at the price of a weaker stripe.
            blocks.retain(|&(_, parity, is_worn)| {
                self.blocks.policy.is_outdated(parity, scheme) || is_worn && scheme.parity >= parity
            });
            let sets: Vec<Vec<BlockRow>> =
                blocks.chunks(scheme.data).map(|set| set.iter().map(|&(row, ..)| row).collect()).collect();
            let found_work = !sets.is_empty();
            // All are tried before a failure is reported, so that none is dropped half made.
            let outcomes: Vec<_> = stream::iter(sets)
                .map(|set| self.make_stripe(set, tier, scheme, within_budget))
                .buffer_unordered(STRIPES_AT_ONCE)
                .collect()
                .await;
            stream::iter(outcomes).try_collect::<()>().await?;
            // Only a round that finds nothing to do settles it: a stripe may have worn meanwhile.
            if found_work {
                self.fleet.changed.notify_one();
                return Ok(());
            }
            self.index.write_lazily(move |db| stripes::settle_file(db, upload, scheme.parity)).await
        };
        let outcome = work.await;
        self.under_way.lock().remove(&upload);
        self.ended.notify_waiters();
        outcome
    }

    async fn make_stripe(&self, members: Vec<BlockRow>, tier: Tier, scheme: Scheme, within_budget: bool) -> Result<()> {
        let located = self
            .index
            .read(move |db| members.into_iter().map(|row| blocks::locate_row(db, row)).collect::<Result<Vec<_>>>())
            .await?;
        if tier == Tier::Regulars {
            self.blocks.until_idle().await;
            let read: u64 = located.iter().map(|block| self.blocks.cost_to_read(block)).sum();
            let cost = read + (located[0].size * (located.len() + scheme.parity)) as u64;
            let is_new = located.iter().all(|block| !block.is_seeded);
            let unseeded = located.iter().filter(|_| is_new).map(|block| block.row).collect();
            let is_paid = self.blocks.afford(unseeded, cost, self.blocks.tab_budget().await?.0).await?;
            ensure!(is_paid, Quota, "the day's budget for tabs is spent");
        }
        if within_budget {
            self.blocks.pace_repair(located[0].size * (located.len() + scheme.parity)).await;
        }
        let _turn = self.encoding.acquire().await;
        let data = try_join_all(located.iter().map(|block| self.blocks.get(block))).await?;
        let name = random()?;
        let encode = move || {
            let parity = erasure::encode(name, &data, scheme.parity)?;
            let notes: Vec<_> = parity.iter().map(|block| (Cid::of(block), block.len(), audit::root(block))).collect();
            Ok(([data, parity].concat(), notes))
        };
        let (bytes, parity) = off_thread(encode).await?;

        let (mut members, needed): (Vec<_>, _) = (located.iter().map(|block| block.row).collect(), located.len());
        let add = move |db: &Db| {
            for (cid, size, root) in parity {
                let row = blocks::find_or_add(db, cid, size)?;
                blocks::set_audit_root(db, row, root)?;
                members.push(row);
            }
            stripes::add(db, name, needed, &members, stripes::time_for(db, &members[..needed], steady_now())?)
        };
        let stripe = self.index.write_lazily(add).await?;
        let filled = self.fill(stripe, &bytes, tier, scheme).await;

        let (identity, is_filled) = (self.identity.clone(), filled.is_ok());
        let finish = move |db: &Db| {
            let record = if is_filled { journal::add_stripe(db, &identity, stripe)? } else { None };
            let replaced = record.map_or(Ok(Vec::new()), |record| stripes::make_current(db, stripe, record))?;
            replaced.iter().try_for_each(|&replaced| stripes::doubt(db, replaced, steady_now()))?;
            stripes::review(db, stripe).map(|()| (record, replaced))
        };
        let (record, replaced) = self.index.write(finish).await?;
        // First, or a Jet that is lost now would leave Drops with no stripe that its successor can find.
        self.blocks.place_records(record).await;
        if !replaced.is_empty() {
            self.index
                .write(move |db| replaced.into_iter().try_for_each(|replaced| stripes::review(db, replaced)))
                .await?;
        }
        self.fleet.wake_sweepers();
        filled?;
        self.metrics.stripes_made.inc();
        self.blocks.trim(Key::Stripe(stripe)).await
    }

    /// Gives each of a new stripe's blocks a home, trying others for those that are refused.
    async fn fill(&self, stripe: StripeRow, bytes: &[Bytes], tier: Tier, scheme: Scheme) -> Result<()> {
        for round in 0.. {
            let loaded = self.index.read(move |db| Loaded::load(db, Key::Stripe(stripe))).await?;
            let (loaded, pool) = (loaded.ok_or_else(|| error!(NotFound, "the stripe has gone"))?, self.fleet.pool());
            let (layout, drop_set) = (loaded.layout(), pool.drop_set(tier));
            let group = pool.group(&layout, tier);
            let assessment = group.assess(drop_set);
            let additions = group.additions(&assessment, drop_set, layout.size, layout.seed);
            if additions.is_empty() || round == 3 {
                let margin = if tier == Tier::Regulars { assessment.margin_with_away() } else { assessment.margin() };
                ensure!(
                    4 * margin >= 3 * scheme.parity as isize,
                    Unavailable,
                    "too few Drops took the stripe's blocks"
                );
                break;
            }
            self.blocks
                .deliver(
                    additions
                        .into_iter()
                        .map(|(slot, drop)| (&loaded.blocks()[slot], bytes[slot].clone(), drop))
                        .collect(),
                )
                .await?;
        }
        Ok(())
    }
}
