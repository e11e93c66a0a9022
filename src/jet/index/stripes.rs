//! Stripes. A block has at most one that is current. A stripe lasts, with all its members, for as
//! long as it is current for a block in use: so deleting one file never weakens another's.

use super::{
    BlockRow, Db, StripeRow, UploadRow,
    blocks::{self, Located},
    records::StripeName,
    restore_wait,
};
use crate::{Result, format::UnixMillis};

/// A stripe and where its blocks are.
#[derive(Clone)]
pub struct Stripe {
    pub row: StripeRow,
    pub name: StripeName,
    /// How many of `blocks`, from the first, are data.
    pub needed: usize,
    pub blocks: Vec<Located>,
}

pub fn load(db: &Db, row: StripeRow) -> Result<Option<Stripe>> {
    let Some((name, needed)) = db.row("SELECT name, needed FROM stripes WHERE id = ?", (row,))? else {
        return Ok(None);
    };
    let members = db.column("SELECT block FROM members WHERE stripe = ? ORDER BY slot", (row,))?;
    let blocks = members.into_iter().map(|block| blocks::locate_row(db, block)).collect::<Result<_>>()?;
    Ok(Some(Stripe { row, name, needed, blocks }))
}

/// Adds a stripe that is not yet current for any block.
pub fn add(db: &Db, name: StripeName, needed: usize, members: &[BlockRow], created: UnixMillis) -> Result<StripeRow> {
    let stripe = db.insert(
        "INSERT INTO stripes (name, needed, parity, created) VALUES (?, ?, ?, ?)",
        (name, needed, members.len() - needed, created),
    )?;
    for (slot, block) in members.iter().enumerate() {
        db.run("INSERT INTO members (stripe, slot, block) VALUES (?, ?, ?)", (stripe, slot, block))?;
    }
    Ok(StripeRow(stripe))
}

/// Makes it current for those of its data blocks that have no newer one, and returns what it replaced.
pub fn make_current(db: &Db, stripe: StripeRow, record: BlockRow) -> Result<Vec<StripeRow>> {
    const DATA: &str =
        "SELECT block FROM members JOIN stripes ON stripes.id = stripe WHERE stripe = ?1 AND slot < needed";
    let replaced = db.column(
        &format!("SELECT DISTINCT stripe FROM blocks WHERE id IN ({DATA}) AND stripe IS NOT NULL"),
        (stripe,),
    )?;
    db.run("UPDATE stripes SET record = ? WHERE id = ?", (record, stripe))?;
    db.run(
        &format!(
            "UPDATE blocks SET stripe = ?1 WHERE id IN ({DATA})
             AND coalesce((SELECT created FROM stripes WHERE id = blocks.stripe), 0) <= (SELECT created FROM stripes WHERE id = ?1)"
        ),
        (stripe,),
    )?;
    Ok(replaced)
}

/// A time for a new stripe of these blocks that makes it their newest, wherever the clock has been.
pub fn time_for(db: &Db, data: &[BlockRow], now: UnixMillis) -> Result<UnixMillis> {
    let after =
        "SELECT coalesce(max(created), 0) + 1 FROM blocks JOIN stripes ON stripes.id = stripe WHERE blocks.id = ?";
    data.iter().try_fold(now, |time, block| Ok(time.max(db.value(after, (block,))?)))
}

/// Dissolves a stripe that no block in use relies on. One that now carries dead weight has the files
/// that still rely on it striped anew.
pub fn review(db: &Db, stripe: StripeRow) -> Result<()> {
    let (current, relying): (usize, usize) = db
        .row(
            "SELECT count(*), count(*) FILTER (WHERE id IN (SELECT block FROM orphans) OR EXISTS (SELECT 1 FROM uses WHERE block = id))
             FROM blocks WHERE stripe = ?",
            (stripe,),
        )?
        .unwrap_or_default();
    if relying > 0 {
        if db.run("UPDATE stripes SET worn = 1 WHERE id = ? AND needed > ? AND NOT worn", (stripe, relying))? > 0 {
            let users = "SELECT upload FROM blocks JOIN uses ON block = blocks.id WHERE stripe = ?";
            db.run(&format!("UPDATE uploads SET parity = 0 WHERE id IN ({users})"), (stripe,))?;
        }
        return Ok(());
    }
    if current > 0 && restore_wait::is_on(db)? {
        return doubt(db, stripe, 1);
    }
    db.run("UPDATE blocks SET stripe = NULL WHERE stripe = ?", (stripe,))?;
    let mut freed: Vec<BlockRow> = db.column("DELETE FROM members WHERE stripe = ? RETURNING block", (stripe,))?;
    freed.extend(
        db.column::<Option<BlockRow>>("DELETE FROM stripes WHERE id = ? RETURNING record", (stripe,))?
            .into_iter()
            .flatten(),
    );
    freed.into_iter().try_for_each(|block| blocks::discard_if_unneeded(db, block))
}

/// Has a stripe reviewed later, since from this time on it may be out of date.
pub fn doubt(db: &Db, stripe: StripeRow, since: UnixMillis) -> Result<()> {
    db.run("UPDATE stripes SET restored = ? WHERE id = ?", (since, stripe)).map(drop)
}

/// Marks what the last run left unfinished.
pub fn abandon_unfinished(db: &Db, now: UnixMillis) -> Result<()> {
    db.run("UPDATE stripes SET restored = ?1 WHERE restored > ?1", (now,))?;
    db.run("UPDATE stripes SET created = 0, restored = ? WHERE record IS NULL AND created > 0", (now,)).map(drop)
}

/// Reviews some of the stripes that have been in doubt since before a time.
pub fn settle(db: &Db, before: UnixMillis) -> Result<()> {
    let settled: Vec<StripeRow> = db.column(
        "UPDATE stripes SET restored = 0 WHERE id IN (SELECT id FROM stripes WHERE restored BETWEEN 1 AND ? LIMIT 4096) RETURNING id",
        (before,),
    )?;
    settled.into_iter().try_for_each(|stripe| review(db, stripe))
}

/// The finished stripes after one, in order.
pub fn after(db: &Db, after: StripeRow, limit: usize) -> Result<Vec<StripeRow>> {
    db.column("SELECT id FROM stripes WHERE id > ? AND record IS NOT NULL ORDER BY id LIMIT ?", (after, limit))
}

/// Files whose stripes have less parity than this, with that parity. It is 0 for one not striped yet.
pub fn weaker_files(db: &Db, than: usize, after: UploadRow, limit: usize) -> Result<Vec<(UploadRow, usize)>> {
    db.rows(
        "SELECT id, parity FROM uploads INDEXED BY uploads_to_stripe WHERE parity < ? AND id > ? AND state = 'committed' ORDER BY id LIMIT ?",
        (than, after, limit),
    )
}

/// The blocks of a file that is to be striped, largest first so that a stripe's blocks are of a size.
/// With each comes the parity of its stripe, or 0, and whether that stripe is worn.
pub fn candidates(db: &Db, upload: UploadRow) -> Result<Vec<(BlockRow, usize, bool)>> {
    db.rows(
        "SELECT blocks.id, coalesce(parity, 0), coalesce(worn, 0)
         FROM uses JOIN blocks ON blocks.id = uses.block LEFT JOIN stripes ON stripes.id = blocks.stripe
         WHERE upload = ?1 AND NOT is_record AND account != 0 AND (SELECT parity FROM uploads WHERE id = ?1) IS NOT NULL
         ORDER BY size DESC, blocks.id",
        (upload,),
    )
}

/// Marks a file as striped with so much parity, unless it is too small to stripe.
pub fn settle_file(db: &Db, upload: UploadRow, parity: usize) -> Result<()> {
    db.run("UPDATE uploads SET parity = ? WHERE id = ? AND parity IS NOT NULL", (parity, upload)).map(drop)
}
