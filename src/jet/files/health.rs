//! How safe one file is: at this moment, and once the Drops that are away are back.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::Files;
use crate::{
    Result,
    jet::{
        blocks::{Key, Loaded},
        fleet::Fleet,
        index::{
            BlockRow, Db, UploadRow,
            blocks::{self, Located},
            drives, files, logs, uploads,
        },
        policy::{CopyState, DropId, DropPool, Layout, Presence, Tier},
    },
    protocol::cloud::{Away, Health},
};

/// Blocks looked at in one job of the index's reader.
const BATCH: usize = 512;

/// The worst of some blocks.
#[derive(Default)]
struct Worst {
    /// Now, and with those that are away.
    margins: Option<[isize; 2]>,
    lacks_any: bool,
    away: HashSet<DropId>,
}

impl Files {
    /// The health of the file's worst block, and what Drops that are away add to it, if any hold some.
    pub async fn health(&self, upload: UploadRow) -> Result<(Health, Option<Away>)> {
        if self.index.read(move |db| files::is_partial(db, upload)).await? {
            return Ok((Health { can_lose: None, is_complete: false }, None));
        }
        let (pool, mut worst, mut after) = (Arc::new(self.fleet.pool()), Worst::default(), Some(BlockRow(0)));
        while let Some(cursor) = after {
            let (fleet, pool) = (self.fleet.clone(), pool.clone());
            let look = move |db: &Db| {
                let rows = uploads::file_blocks_after(db, upload, cursor, BATCH)?;
                let mut groups: HashMap<Key, Vec<Located>> = HashMap::new();
                for block in rows.iter().map(|&row| blocks::locate_row(db, row)) {
                    let block = block?;
                    groups.entry(block.stripe.map_or(Key::Replicas(block.row), Key::Stripe)).or_default().push(block);
                }
                for (key, blocks) in groups {
                    let layout = Loaded::load(db, key)?.ok_or_else(files::not_found)?.layout();
                    worst.add(&fleet, &pool, &layout, &blocks);
                }
                Ok((worst, rows.last().copied()))
            };
            (worst, after) = self.index.read(look).await?;
        }
        Ok(worst.health())
    }

    /// The health of the worst record in a log's line. The index has them all, so it can always be read.
    pub async fn health_of_log(&self, key: drives::Key) -> Result<Health> {
        let (fleet, pool, mut worst) = (self.fleet.clone(), self.fleet.pool(), Worst::default());
        let look = move |db: &Db| {
            for slot in logs::outline(db, key)?.line {
                let group = Loaded::Replicas(blocks::locate_row(db, BlockRow(slot.id))?);
                worst.add(&fleet, &pool, &group.layout(), group.blocks());
            }
            Ok(worst.health().0)
        };
        let health = self.index.read(look).await?;
        Ok(Health { can_lose: health.can_lose.or(Some(0)), ..health })
    }
}

impl Worst {
    fn health(&self) -> (Health, Option<Away>) {
        let [can_lose, once_back] = self.margins.unwrap_or([-1; 2]).map(|margin| u32::try_from(margin).ok());
        let away = Away { drops: self.away.len() as u32, can_lose: once_back };
        (Health { can_lose, is_complete: !self.lacks_any }, Some(away).filter(|away| away.drops > 0))
    }

    /// Takes in some of the data of one group.
    fn add(&mut self, fleet: &Fleet, pool: &DropPool, layout: &Layout, blocks: &[Located]) {
        let is_whole_among_all = || pool.group(layout, Tier::Anyone).assess(pool.drop_set(Tier::Anyone)).is_complete();
        self.lacks_any |= !pool.plan(layout, false).is_complete && !is_whole_among_all();
        let sound = layout.blocks.iter().flatten().filter(|copy| copy.state == CopyState::Sound).map(|copy| copy.drop);
        self.away.extend(sound.filter(|&drop| pool.presence(drop) == Some(Presence::Away)));
        let margins_of = pool.margins(layout);
        for block in blocks {
            // A copy that does not count, such as a reshared one, still means that it can be read.
            let is_reachable =
                block.copies.iter().any(|copy| copy.state != CopyState::Doubtful && fleet.link(copy.drop).is_some());
            let own = margins_of(&block.copies).map(|margin| if is_reachable { margin.max(0) } else { margin });
            self.margins = Some(self.margins.map_or(own, |worst| [worst[0].min(own[0]), worst[1].min(own[1])]));
        }
    }
}
