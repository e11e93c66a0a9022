//! Giving replicas or a stripe the copies that they lack, and taking away those that they can spare.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use tokio::time::{Instant, timeout};

use super::{Blocks, Key, Loaded, erasure};
use crate::{
    Code, Result,
    error::ensure,
    format::{Cid, audit},
    jet::{
        index::{
            BlockRow, Db,
            blocks::{self, Located},
            drops, pledges, spool,
        },
        policy::{CopyState, DropId, Holding},
        runtime::off_thread,
    },
    protocol::drop::Kind,
};

impl Blocks {
    /// Fills the empty slots of a group's front, and trims it.
    pub async fn refill(self: &Arc<Self>, key: Key, is_repair: bool) -> Result<()> {
        let load = move |db: &Db| {
            if matches!(key, Key::Replicas(record) if spool::holds_back(db, record)?) {
                return Ok(None);
            }
            Loaded::load(db, key)?.map(|loaded| Ok((pledges::defaulters(db, loaded.blocks())?, loaded))).transpose()
        };
        let Some((defaulters, loaded)) = self.index.read(load).await? else { return Ok(()) };
        let (mut pool, layout) = (self.fleet.front(), loaded.layout());
        let mut plan = pool.plan(&layout, true);
        if plan.tier != pool.front() {
            pool = self.fleet.pool();
            plan = pool.plan(&layout, true);
        }
        let mut additions = plan.additions;
        // A staker that got back what it had lost could answer the challenge for it. A copy matters more than that.
        if additions.iter().any(|(_, drop)| defaulters.contains(drop)) {
            pool.close(&defaulters);
            additions = std::cmp::max_by_key(additions, pool.plan(&layout, true).additions, Vec::len);
        }
        // What cannot be decoded yet is gathered a block at a time, as its holders come by.
        let can_make = loaded.can_make(&self.fleet, |_| true);
        additions.retain(|&(slot, _)| can_make(slot));
        if !additions.is_empty() {
            let slots = self.sources(&loaded, &additions).into_iter().chain(additions.iter().map(|&(slot, _)| slot));
            let moved: usize = slots.map(|slot| loaded.blocks()[slot].size).sum();
            if is_repair {
                self.pace_repair(moved).await;
                drop(self.pause.read().await);
            }
            let sent = self.remake(&loaded, &additions).await?;
            if is_repair {
                self.metrics.repaired_blocks.inc_by(sent as u64);
                self.metrics.repair_bytes.inc_by(moved as u64);
            }
        }
        if is_repair { self.trim(key).await } else { Ok(()) }
    }

    /// The slots that are read to make these additions: their own if those are data with a holder at hand, or else
    /// as many as the data.
    pub(super) fn sources(&self, loaded: &Loaded, additions: &[(usize, DropId)]) -> BTreeSet<usize> {
        let is_at_hand = |slot: usize| {
            slot < loaded.needed()
                && loaded.blocks()[slot].copies.iter().any(|copy| self.fleet.link(copy.drop).is_some())
        };
        let own: BTreeSet<usize> = additions.iter().map(|&(slot, _)| slot).collect();
        if own.iter().all(|&slot| is_at_hand(slot)) { own } else { (0..loaded.needed()).collect() }
    }

    /// Makes some of a group's blocks again, and delivers them. Returns how many arrived.
    pub(super) async fn remake(&self, loaded: &Loaded, additions: &[(usize, DropId)]) -> Result<usize> {
        let (blocks, sources) = (loaded.blocks(), self.sources(loaded, additions));
        let bytes: BTreeMap<usize, Bytes> = match loaded {
            Loaded::Stripe(stripe) if sources.len() == stripe.needed => {
                let (data, name, parity) = (self.data_of(stripe).await?, stripe.name, blocks.len() - stripe.needed);
                let all = off_thread(move || Ok([&data[..], &erasure::encode(name, &data, parity)?].concat())).await?;
                let is_as_it_was = |&(slot, _): &(usize, _)| Cid::of(&all[slot]) == blocks[slot].cid;
                ensure!(additions.iter().all(is_as_it_was), Corrupt, "a block was not made again as it was");
                all.into_iter().enumerate().collect()
            }
            _ => sources
                .iter()
                .copied()
                .zip(try_join_all(sources.iter().map(|&slot| self.get(&blocks[slot]))).await?)
                .collect(),
        };
        let delivery = |&(slot, drop): &(usize, DropId)| Some((&blocks[slot], bytes.get(&slot)?.clone(), drop));
        self.deliver(additions.iter().filter_map(delivery).collect()).await
    }

    /// Gets new records onto Drops now. They are safe in the index, so a failure is left to a later round.
    pub async fn place_records(self: &Arc<Self>, records: impl IntoIterator<Item = BlockRow>) {
        /// A slow Drop must not hold up the answer to the change that they record.
        const MAX_WAIT: Duration = Duration::from_secs(5);

        let place = |record| {
            let shared = self.clone();
            self.task_group.tasks.spawn(async move { shared.refill(Key::Replicas(record), false).await })
        };
        let placing: Vec<_> = records.into_iter().map(place).collect();
        let _ = timeout(MAX_WAIT, join_all(placing)).await;
    }

    /// Sends blocks to Drops, and notes each copy. Returns how many arrived.
    pub async fn deliver(&self, deliveries: Vec<(&Located, Bytes, DropId)>) -> Result<usize> {
        let send = async |(block, bytes, drop): (&Located, Bytes, DropId)| {
            let Some(link) = self.fleet.link(drop) else { return Ok(false) };
            let (row, cid, _placing) = (block.row, block.cid, self.fleet.placing(block.cid));
            let audit_root = block.audit_root.is_none().then(|| audit::root(&bytes));
            let is_reshared = block.copies.iter().any(|copy| copy.drop == drop && copy.state == CopyState::Reshared)
                || self.hand_over(block, &link).await;
            let started = Instant::now();
            let is_there = is_reshared
                && !block.is_record
                && link
                    .promote(&Located { audit_root: block.audit_root.or(audit_root), ..block.clone() })
                    .await
                    .is_ok();
            let kind = if block.is_record { Kind::Record } else { Kind::Data };
            let state = match if is_there { Ok(true) } else { link.put_unless_busy(cid, bytes, kind).await } {
                Ok(true) => CopyState::Sound,
                Ok(false) => return Ok(false),
                Err(error) if error.code == Code::Offline => CopyState::Doubtful,
                Err(_) => {
                    self.fleet.back_off(drop);
                    return Ok(false);
                }
            };
            if started.elapsed() > self.slow_put {
                self.fleet.back_off(drop);
            }
            self.index
                .write(move |db| blocks::add_copies(db, row, cid, &[Holding { drop, state }], audit_root))
                .await?;
            Ok::<_, crate::Error>(state == CopyState::Sound)
        };
        let mut sends = Vec::new();
        for delivery in deliveries {
            sends.push(send(delivery));
        }
        join_all(sends).await.into_iter().map(|sent| sent.map(usize::from)).sum()
    }

    /// Has a group's surplus copies deleted. It is judged inside the writer, on what is true at that moment.
    pub async fn trim(self: &Arc<Self>, key: Key) -> Result<()> {
        let shared = self.clone();
        let trim = move |db: &Db| {
            let Some(loaded) = Loaded::load(db, key)? else { return Ok(Vec::new()) };
            let mut told = Vec::new();
            for (slot, holder) in loaded.surplus(&shared.fleet, &shared.fleet.pool(), drops::count(db)?) {
                // A block that is in two stripes for the moment may have another home in the other.
                let block = &loaded.blocks()[slot];
                if blocks::count_memberships(db, block.row)? <= usize::from(matches!(key, Key::Stripe(_))) {
                    blocks::trim(db, block.row, block.cid, holder)?;
                    told.push(holder);
                }
            }
            Ok(told)
        };
        for holder in self.index.write(trim).await? {
            self.fleet.link(holder).inspect(|link| link.garbage_waiting.notify_one());
        }
        Ok(())
    }
}
