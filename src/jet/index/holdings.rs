//! What one Drop holds, as audits and reconciliation ask about it.

use super::{
    BlockRow, Db,
    blocks::{self, Located},
    pledges, restore_wait,
};
use crate::{
    Result,
    format::Cid,
    jet::policy::{CopyState, DropId},
};

/// What it is believed to have. A doubtful copy is left out, so that having it shows as news.
pub fn held_by(db: &Db, holder: DropId) -> Result<Vec<Cid>> {
    db.column("SELECT cid FROM copies JOIN blocks ON blocks.id = block WHERE drop_id = ? AND state != 1", (holder,))
}

/// The blocks that it has any kind of copy of.
pub fn rows_of(db: &Db, holder: DropId) -> Result<Vec<BlockRow>> {
    db.column("SELECT block FROM copies WHERE drop_id = ?", (holder,))
}

/// The bytes in its sound copies.
pub fn sound_bytes(db: &Db, holder: DropId) -> Result<u64> {
    db.value(
        "SELECT coalesce(sum(size), 0) FROM copies JOIN blocks ON blocks.id = block WHERE drop_id = ? AND state = 0",
        (holder,),
    )
}

/// One of its sound copies, each as likely as any other.
pub fn random_copy(db: &Db, holder: DropId, random: u64) -> Result<Option<Located>> {
    let count: u64 = db.value("SELECT count(*) FROM copies WHERE drop_id = ? AND state = 0", (holder,))?;
    let Some(offset) = random.checked_rem(count) else { return Ok(None) };
    blocks::try_locate_row(
        db,
        db.value("SELECT block FROM copies WHERE drop_id = ? AND state = 0 LIMIT 1 OFFSET ?", (holder, offset))?,
    )
}

/// Forgets copies that it no longer has, and says whether it is to blame for any. An index that is behind cannot
/// tell: the Jet may have had them deleted.
pub fn forget_copies(db: &Db, holder: DropId, cids: &[Cid]) -> Result<bool> {
    let (mut any_counted, can_blame) = (false, !restore_wait::is_behind(db)?);
    for cid in cids {
        let states: Vec<CopyState> = db.column(
            "DELETE FROM copies WHERE drop_id = ? AND block = (SELECT id FROM blocks WHERE cid = ?) RETURNING state",
            (holder, cid),
        )?;
        if can_blame && states.contains(&CopyState::Sound) {
            any_counted = true;
            pledges::note_failure(db, holder, *cid, None)?;
        }
    }
    Ok(any_counted)
}

/// Marks copies that it wants moved.
pub fn mark_leaving(db: &Db, holder: DropId, cids: &[Cid]) -> Result<()> {
    let mark =
        "UPDATE copies SET state = 3 WHERE drop_id = ? AND state = 0 AND block = (SELECT id FROM blocks WHERE cid = ?)";
    cids.iter().try_for_each(|cid| db.run(mark, (holder, cid)).map(drop))
}

/// Every block after one, in order.
pub fn cids_after(db: &Db, after: BlockRow, limit: usize) -> Result<Vec<(BlockRow, Cid)>> {
    db.rows("SELECT id, cid FROM blocks WHERE id > ? ORDER BY id LIMIT ?", (after, limit))
}

/// Those that the index neither has nor has told this Drop to delete.
pub fn unknown_among(db: &Db, holder: DropId, cids: Vec<Cid>) -> Result<Vec<Cid>> {
    let is_unknown = |cid| Ok(blocks::find(db, cid)?.is_none() && !blocks::is_garbage(db, holder, cid)?);
    cids.into_iter().filter_map(|cid| is_unknown(cid).map(|is| is.then_some(cid)).transpose()).collect()
}

/// How many of the blocks that it claims are accounted for, and those that would be new copies.
pub fn adoptable(db: &Db, holder: DropId, cids: &[Cid]) -> Result<(usize, Vec<Located>)> {
    let (mut known, mut new, even_garbage) = (0, Vec::new(), restore_wait::is_behind(db)?);
    for &cid in cids {
        if !even_garbage && blocks::is_garbage(db, holder, cid)? {
            known += 1;
        } else if let Some(row) = blocks::find(db, cid)? {
            let block = blocks::locate_row(db, row)?;
            known += 1;
            new.extend(
                block
                    .copies
                    .iter()
                    .all(|copy| copy.drop != holder || copy.state == CopyState::Doubtful)
                    .then_some(block),
            );
        }
    }
    Ok((known, new))
}
