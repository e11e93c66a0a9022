//! A copy of the index at one moment, for a check or a backup. The Jet may be running.

use std::path::Path;

use super::{AccountRow, BlockRow, Db, UploadRow, files, home, uploads};
use crate::{
    Result,
    error::ensure,
    format::{Cid, PublicKey, codec::Stored, record::Deletion},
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
    original: Db,
}

impl Snapshot {
    /// Copies an index to a file, or else to one that goes when this does.
    pub fn take(index: &Path, to: Option<&Path>) -> Result<Self> {
        let original = Db::open_to_read(index)?;
        let db = original.copy_to(to.unwrap_or(Path::new("")))?;
        let verdict: String = db.value("PRAGMA quick_check(1)", ())?;
        ensure!(verdict == "ok", Corrupt, "the index is damaged ({verdict}): restore a backup, or replace the Jet");
        Ok(Self { db: db.migrated()?, original })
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

    /// Whether the Jet, as it is now, still expects a Drop to have a block.
    pub fn is_still_expected(&self, drop: PublicKey, block: BlockRow) -> Result<bool> {
        self.original
            .exists("SELECT 1 FROM copies JOIN drops ON drops.id = drop_id WHERE block = ? AND key = ?", (block, drop))
    }

    /// Takes in that the Jet has given up a copy since, and perhaps the uploads that needed it.
    pub fn catch_up(&self, drop: PublicKey, block: BlockRow) -> Result<()> {
        self.forget_copy(drop, block)?;
        let users: Vec<(UploadRow, AccountRow, Vec<u8>)> = self.db.rows(
            "SELECT id, uploads.account, name FROM uses JOIN uploads ON id = upload WHERE block = ? AND state != 'released'",
            (block,),
        )?;
        for (upload, account, name) in users {
            let deletion: Option<(Vec<u8>,)> =
                self.original.row("SELECT record FROM deletions WHERE account = ? AND upload = ?", (account, name))?;
            if let Some((record,)) = deletion {
                files::forget(&self.db, account, &Deletion::from_bytes(&record)?)?;
            } else if !self.original.exists("SELECT 1 FROM uploads WHERE id = ? AND state != 'released'", (upload,))? {
                files::remove(&self.db, account, upload)?;
            }
        }
        Ok(())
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
    pub fn homeless_blocks(&self) -> Result<Vec<BlockRow>> {
        self.db.column(
            "SELECT id FROM blocks WHERE NOT is_record AND NOT EXISTS (SELECT 1 FROM copies WHERE block = id AND state != 1)",
            (),
        )
    }

    pub fn files_using(&self, block: BlockRow) -> Result<Vec<Cid>> {
        uploads::files_using(&self.db, block)
    }

    pub fn count_files(&self) -> Result<u64> {
        self.db.value("SELECT count(*) FROM files", ())
    }

    /// Makes it the index of a backup: one that no witness vouches for, with this Drop as its own.
    pub fn seal_as_backup(self, own_drop: Option<PublicKey>) -> Result<()> {
        home::set_own_drop(&self.db, own_drop)?;
        self.db.run("UPDATE home SET witness = 'backup'", ()).map(drop)
    }
}
