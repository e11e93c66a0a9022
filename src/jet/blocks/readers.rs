//! Blocks that readers are about to keep on their own Drops, so that the Jet need not send them twice.

use std::{num::NonZeroUsize, time::Duration};

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::Blocks;
use crate::{
    Result,
    format::Cid,
    jet::{
        fleet::DropLink,
        index::{Db, blocks, holdings},
        policy::{CopyState, DropId, Holding},
    },
};

/// The most reshared copies of one block.
pub const MAX_RESHARED: usize = 64;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// How long after a reader has set out for a block others wait for its copy.
const WORTH_WAITING: Duration = Duration::from_millis(1500);
const LOOK_EVERY: Duration = Duration::from_millis(15);

pub struct Readers(Mutex<Expected>);

struct Expected {
    /// Only these may say that they have kept a block.
    keepers: LruCache<(Cid, DropId), ()>,
    /// When the first of them set out for it, and whether it will pass it on.
    blocks: LruCache<Cid, (Instant, bool)>,
}

impl Default for Readers {
    fn default() -> Self {
        Self(Mutex::new(Expected { keepers: LruCache::new(REMEMBERED), blocks: LruCache::new(REMEMBERED) }))
    }
}

impl Blocks {
    /// Notes that a Drop's page is reading a block, and with `is_first` that no other tab has it.
    pub fn expect_kept(&self, cid: Cid, keeper: &DropLink, is_first: bool) {
        let mut expected = self.readers.0.lock();
        expected.keepers.put((cid, keeper.id), ());
        if is_first {
            expected.blocks.put(cid, (Instant::now(), keeper.direct.is_some()));
        }
    }

    /// Whether a block is on its way to a reader's Drop; with `to_serve`, to one that serves others.
    pub fn is_coming(&self, cid: Cid, to_serve: bool) -> bool {
        let coming = self.readers.0.lock().blocks.peek(&cid).copied();
        coming.is_some_and(|(since, will_serve)| since.elapsed() < WORTH_WAITING && (will_serve || !to_serve))
    }

    /// Waits a little for a copy that is on its way to a tab, and says whether it did.
    pub async fn await_copy(&self, cid: Cid, from_readers: bool) -> bool {
        let (started, mut has_waited) = (Instant::now(), false);
        while started.elapsed() < WORTH_WAITING
            && (self.fleet.is_placing(cid) || from_readers && self.is_coming(cid, true))
        {
            sleep(LOOK_EVERY).await;
            has_waited = true;
        }
        has_waited
    }

    /// A Drop's word that it has kept a block. That makes a reshared copy, which nothing rests on.
    pub async fn note_kept(&self, cid: Cid, keeper: DropId) -> Result<()> {
        if self.readers.0.lock().keepers.pop(&(cid, keeper)).is_none() {
            return Ok(());
        }
        let fleet = self.fleet.clone();
        let note = move |db: &Db| {
            let Some(block) = blocks::find(db, cid)?.map(|row| blocks::locate_row(db, row)).transpose()? else {
                return blocks::add_garbage(db, keeper, cid);
            };
            let mut reshared = block.copies.iter().filter(|copy| copy.state == CopyState::Reshared);
            if reshared.clone().count() >= MAX_RESHARED {
                let Some(absent) = reshared.find(|copy| fleet.link(copy.drop).is_none()) else { return Ok(()) };
                holdings::forget_copies(db, absent.drop, &[cid])?;
            }
            blocks::add_copies(db, block.row, cid, &[Holding { drop: keeper, state: CopyState::Reshared }], None)
        };
        self.index.write_lazily(note).await?;
        self.readers.0.lock().blocks.pop(&cid);
        Ok(())
    }
}
