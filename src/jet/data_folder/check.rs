//! Reading the Jet's own blocks, and holding them against its index.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::DataFolder;
use crate::{
    Code, Result,
    drop::{Block, BlockStore},
    error::ensure,
    format::{Cid, PublicKey, Signer},
    jet::index::{BlockRow, files, installation, records::Identity, snapshot::Snapshot},
    native::{self, disk},
    protocol::drop::Kind,
};

/// How badly a file is damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Damage {
    /// The Jet's own copy is, and the index knows of others.
    OwnCopy,
    /// The index knows of no good copy of some of it.
    Lost,
    /// It was deleted while this backup was being made, which has neither it nor what replaced it.
    LeftOut,
}

/// What a check found.
#[derive(Debug, Default)]
pub struct Findings {
    /// The files in the index.
    pub files: u64,
    /// The Jet's own blocks that are intact.
    pub intact_blocks: u64,
    /// Those that are missing or wrong.
    pub bad_blocks: u64,
    /// The files that the Jet's own blocks are not enough for.
    pub needing_other_drops: u64,
    /// Whether it is a backup, which other Drops keep nothing for.
    pub is_backup: bool,
    /// The files that are damaged.
    pub damaged: BTreeMap<Cid, Damage>,
}

/// The Jet's own Drop, to read from.
pub(super) struct OwnStore {
    pub key: PublicKey,
    /// With the seed of its key, unless it is missing.
    pub store: Option<(Box<dyn native::BlockReader>, [u8; 32])>,
}

impl DataFolder {
    /// Reads every block of the Jet's own Drop. It changes nothing, and the Jet may be running.
    pub async fn check(&self) -> Result<Findings> {
        self.check_has_index()?;
        let scratch = tempfile::tempdir().map_err(disk::failure(&std::env::temp_dir()))?;
        let snapshot = Snapshot::take(&self.path, scratch.path())?;
        self.check_keys(&snapshot)?;
        verify(&snapshot, self.own_drop(&snapshot).await?.as_ref(), None).await
    }

    pub(super) fn check_has_index(&self) -> Result<()> {
        self.check_is_finished()?;
        let path = self.path.display();
        ensure!(self.index().exists(), NotFound, "{path} is not a Jet's data folder: name one with --data");
        Ok(())
    }

    pub(super) fn check_keys(&self, snapshot: &Snapshot) -> Result<()> {
        let (key, last) = (self.key(), installation::recall(&snapshot.db)?);
        let path = key.display();
        ensure!(key.exists(), NotFound, "{path} is missing: put it back, or name it with --identity");
        let found = Identity::load(&key, None)?.public_key();
        ensure!(last.identity.is_none_or(|known| known == found), Invalid, "{path} is another Jet's key");
        Ok(())
    }

    /// Nothing, for a Jet that has none.
    pub(super) async fn own_drop(&self, snapshot: &Snapshot) -> Result<Option<OwnStore>> {
        let store = native::inspect_store(&self.store()).await?;
        let key_of = |(_, seed): &(_, [u8; 32])| Signer::from_seed(seed).public_key();
        let (found, known) = (store.as_ref().map(key_of), installation::own_drop(&snapshot.db)?);
        let expected = installation::missing_from_own_drop(&snapshot.db, found, found.is_some())?;
        ensure!(
            expected == 0 || known.is_none(),
            NotFound,
            "{} is not the store in which the Jet keeps {expected} blocks: mount that, or name it with --local-store",
            self.store().display()
        );
        Ok(found.or(known).map(|key| OwnStore { key, store }))
    }
}

/// Reads the own Drop's blocks, and puts those that are intact in `copy`. The snapshot ends up as true of them.
pub(super) async fn verify(
    snapshot: &Snapshot,
    own: Option<&OwnStore>,
    copy: Option<&dyn BlockStore>,
) -> Result<Findings> {
    let (mut findings, mut after, mut bad) = (Findings::default(), BlockRow(0), Vec::new());
    while let Some(OwnStore { key, store: Some((store, _)) }) = own {
        let expected = snapshot.blocks_of(*key, after)?;
        let Some(last) = expected.last() else { break };
        after = last.row;
        let mut intact = Vec::new();
        for (block, read) in expected.iter().zip(join_all(expected.iter().map(|block| store.read(block.cid))).await) {
            match read {
                Ok(Some(bytes)) if Cid::of(&bytes) == block.cid => {
                    intact.push(Block {
                        cid: block.cid,
                        bytes,
                        kind: if block.is_record { Kind::Record } else { Kind::Data },
                    });
                }
                Err(error) if error.code == Code::Offline => return Err(error),
                _ if snapshot.was_freed_since(*key, block.row)? => ensure!(
                    copy.is_none(),
                    Unavailable,
                    "the Jet is of an earlier release, and has freed blocks that the backup needs: upgrade it, or stop it first"
                ),
                _ => {
                    snapshot.forget_copy(*key, block.row)?;
                    bad.push(block.row);
                }
            }
        }
        findings.intact_blocks += intact.len() as u64;
        if let Some(copy) = copy {
            ensure!(
                copy.put(&intact, u64::MAX).await?.into_iter().all(|fits| fits),
                Quota,
                "the backup's disk is full"
            );
        }
    }

    (findings.files, findings.bad_blocks) = (snapshot.count_files()?, bad.len() as u64);
    findings.is_backup = snapshot.is_backup()?;
    findings.needing_other_drops = snapshot.count_files_beyond(own.map(|own| own.key))?;
    let mut note = |file, damage: Damage| {
        let worst = findings.damaged.entry(file).or_insert(damage);
        *worst = damage.max(*worst);
    };
    for block in bad {
        snapshot.files_using(block)?.into_iter().for_each(|file| note(file, Damage::OwnCopy));
    }
    for block in snapshot.unplaced_blocks()? {
        if !snapshot.has_copy(block)? {
            snapshot.files_using(block)?.into_iter().for_each(|file| note(file, Damage::Lost));
        }
    }
    files::partial(&snapshot.db)?.into_iter().for_each(|file| note(file, Damage::Lost));
    snapshot.files_left_out()?.into_iter().for_each(|file| note(file, Damage::LeftOut));
    Ok(findings)
}
