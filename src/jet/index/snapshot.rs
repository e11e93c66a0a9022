//! A copy of the index at one moment, for a check or a backup. The Jet may be running.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    time::SystemTime,
};

use super::{BlockRow, Db, FILE_NAME, installation, pin, uploads};
use crate::{
    Result,
    error::ensure,
    format::{Cid, PublicKey},
    native::disk,
};

/// A block that the Jet's own Drop should have.
pub struct OwnBlock {
    pub row: BlockRow,
    pub cid: Cid,
    pub is_record: bool,
}

pub struct Snapshot {
    /// In this release's version, whatever the original's.
    pub db: Db,
    original: PathBuf,
    pin: Option<File>,
}

/// A stopped Jet's index, or one that was copied without its `-shm` file. SQLite could not read it without writing.
fn is_closed(folder: &Path) -> bool {
    ["-wal", "-shm"].iter().any(|suffix| !folder.join(format!("{FILE_NAME}{suffix}")).exists())
}

/// Says whether it stayed closed and unchanged meanwhile.
fn copy_closed(from: &Path, to: &Path) -> io::Result<bool> {
    let changed = || -> io::Result<SystemTime> { fs::metadata(from.join(FILE_NAME))?.modified() };
    let before = changed()?;
    for name in [FILE_NAME.to_owned(), format!("{FILE_NAME}-wal")] {
        if let Some(mut original) = disk::if_present(File::open(from.join(&name)))? {
            let mut copy = File::create(to.join(name))?;
            io::copy(&mut original, &mut copy).and_then(|_| copy.sync_all())?;
        }
    }
    Ok(is_closed(from) && changed()? == before)
}

impl Snapshot {
    /// Copies the index in one folder to another. While the result lives, the Jet deletes none of its own blocks.
    pub fn take(from: &Path, to: &Path) -> Result<Self> {
        let pin = pin::take(from)?;
        if is_closed(from) {
            let is_whole = copy_closed(from, to).map_err(disk::failure(to))?;
            ensure!(is_whole, Unavailable, "the Jet started while its index was being copied: try again");
        } else {
            Db::open_to_read(&from.join(FILE_NAME))?.copy_to(&to.join(FILE_NAME))?;
        }
        let db = Db::open(&to.join(FILE_NAME))?;
        let verdict: String = db.value("PRAGMA quick_check(1)", ())?;
        ensure!(verdict == "ok", Corrupt, "the index is damaged ({verdict}): restore a backup, or replace the Jet");
        Ok(Self { db: db.migrated()?, original: from.to_owned(), pin })
    }

    /// The next blocks that a Drop is believed to have.
    pub fn blocks_of(&self, drop: PublicKey, after: BlockRow) -> Result<Vec<OwnBlock>> {
        let rows = self.db.rows(
            "SELECT blocks.id, cid, is_record FROM blocks CROSS JOIN copies ON block = blocks.id
             WHERE drop_id = (SELECT id FROM drops WHERE key = ?) AND blocks.id > ? ORDER BY blocks.id LIMIT 16",
            (drop, after),
        )?;
        Ok(rows.into_iter().map(|(row, cid, is_record)| OwnBlock { row, cid, is_record }).collect())
    }

    /// Whether the Jet has had a Drop delete a block since. Only one of a release that knows no pins does that.
    pub fn was_freed_since(&self, drop: PublicKey, block: BlockRow) -> Result<bool> {
        let expected = "SELECT 1 FROM copies JOIN drops ON drops.id = drop_id WHERE block = ? AND key = ?";
        Ok(!is_closed(&self.original)
            && self.pin.is_none()
            && !Db::open_to_read(&self.original.join(FILE_NAME))?.exists(expected, (block, drop))?)
    }

    /// The files that a backup of an earlier release left out because they were deleted while it ran. What replaced
    /// them is not in it either. A deletion that a Jet carries out always has a record, and these have none.
    pub fn files_left_out(&self) -> Result<Vec<Cid>> {
        self.db.column(
            "SELECT uploads.file FROM uploads JOIN deletions ON deletions.account = uploads.account AND upload = name
             WHERE state = 'released' AND uploads.file IS NOT NULL
             AND NOT EXISTS (SELECT 1 FROM remnants WHERE file = uploads.file)",
            (),
        )
    }

    /// How many files have a block that only other Drops than this one hold.
    pub fn count_files_beyond(&self, drop: Option<PublicKey>) -> Result<u64> {
        self.db.value(
            "SELECT count(*) FROM files WHERE EXISTS (
                 SELECT 1 FROM uses JOIN blocks ON blocks.id = block WHERE upload = files.upload AND uses.account != 0
                 AND NOT is_record AND block NOT IN (SELECT block FROM spool) AND NOT EXISTS (
                     SELECT 1 FROM copies WHERE block = blocks.id AND drop_id = (SELECT id FROM drops WHERE key = ?)))",
            (drop,),
        )
    }

    pub fn forget_copy(&self, drop: PublicKey, block: BlockRow) -> Result<()> {
        let forget = "DELETE FROM copies WHERE block = ? AND drop_id = (SELECT id FROM drops WHERE key = ?)";
        self.db.run(forget, (block, drop)).map(std::mem::drop)
    }

    /// Whether the index knows of a copy of a block, or of enough of its stripe.
    pub fn has_copy(&self, block: BlockRow) -> Result<bool> {
        self.db.exists(
            "SELECT 1 FROM copies WHERE block = ?1 AND state != 1
             UNION ALL SELECT 1 FROM blocks JOIN stripes ON stripes.id = stripe WHERE blocks.id = ?1 AND needed <= (
                 SELECT count(DISTINCT block) FROM members JOIN copies USING (block) WHERE stripe = stripes.id AND state != 1)",
            (block,),
        )
    }

    /// The blocks of files that no Drop is known to have.
    pub fn unplaced_blocks(&self) -> Result<Vec<BlockRow>> {
        self.db.column(
            "SELECT id FROM blocks WHERE NOT is_record AND id NOT IN (SELECT block FROM spool)
             AND NOT EXISTS (SELECT 1 FROM copies WHERE block = id AND state != 1)",
            (),
        )
    }

    pub fn files_using(&self, block: BlockRow) -> Result<Vec<Cid>> {
        uploads::files_using(&self.db, block)
    }

    pub fn count_files(&self) -> Result<u64> {
        self.db.value("SELECT count(*) FROM files", ())
    }

    /// Whether it is of a backup that no Jet has been started on.
    pub fn is_backup(&self) -> Result<bool> {
        self.db.exists("SELECT 1 FROM home WHERE witness = 'backup'", ())
    }

    /// Makes it the index of a backup: one that no run marker vouches for, with this Drop as its own.
    pub fn seal_as_backup(self, own_drop: Option<PublicKey>) -> Result<()> {
        installation::set_own_drop(&self.db, own_drop)?;
        self.db.run("UPDATE home SET witness = 'backup'", ()).map(drop)
    }
}
