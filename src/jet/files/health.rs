//! How safe one file is at this moment.

use std::{collections::HashMap, sync::Arc};

use super::Files;
use crate::{
    Result,
    jet::{
        blocks::{Key, Loaded, View},
        index::{BlockRow, Db, UploadRow, blocks, files, uploads},
        policy::{CopyState, Presence},
    },
    protocol::cloud::Health,
};

/// Blocks looked at in one job of the index's reader.
const BATCH: usize = 512;

impl Files {
    /// The health of the file's worst block.
    pub async fn health(&self, upload: UploadRow) -> Result<Health> {
        if self.index.read(move |db| files::is_partial(db, upload)).await? {
            return Ok(Health { can_lose: None, is_complete: false });
        }
        let view = Arc::new(self.blocks.view());
        let (mut margin, mut is_complete, mut after) = (isize::MAX, true, BlockRow(0));
        loop {
            let view = view.clone();
            let look = move |db: &Db| {
                let rows = uploads::file_blocks_after(db, upload, after, BATCH)?;
                let mut stripes = HashMap::new();
                let judged = rows.iter().map(|&row| judge(&view, db, row, &mut stripes)).collect::<Result<Vec<_>>>()?;
                Ok(rows.last().map(|&last| (last, judged)))
            };
            let Some((last, judged)) = self.index.read(look).await? else { break };
            after = last;
            for (block_margin, block_is_complete) in judged {
                (margin, is_complete) = (margin.min(block_margin), is_complete && block_is_complete);
            }
        }
        Ok(Health { can_lose: u32::try_from(margin).ok(), is_complete })
    }
}

/// How many Drops a block can lose, and whether its group lacks nothing.
fn judge(view: &View, db: &Db, row: BlockRow, stripes: &mut HashMap<i64, (isize, bool)>) -> Result<(isize, bool)> {
    let block = blocks::locate_row(db, row)?;
    let assess = |loaded: &Loaded| {
        let assessment = loaded.group(view).assess(&view.roster);
        (assessment.margin(), assessment.is_complete())
    };
    let is_local = view.fleet.local().is_some_and(|local| block.holders().any(|holder| holder == local.id));
    // A copy that does not count, such as a reshared one, still means that it can be read.
    let is_reachable =
        block.copies.iter().any(|copy| copy.state != CopyState::Doubtful && view.fleet.link(copy.drop).is_some());
    let own =
        block.holders().filter(|&holder| view.roster.presence(holder) == Some(Presence::Online)).count() as isize - 1;
    let (of_group, is_complete) = match block.stripe {
        Some(stripe) if stripes.contains_key(&stripe.0) => stripes[&stripe.0],
        Some(stripe) => *stripes
            .entry(stripe.0)
            .or_insert(Loaded::load(db, Key::Stripe(stripe))?.as_ref().map_or((-1, false), assess)),
        None => assess(&Loaded::Replicas(block)),
    };
    let margin = own.max(of_group) + isize::from(is_local);
    Ok((if is_reachable { margin.max(0) } else { margin }, is_complete))
}
