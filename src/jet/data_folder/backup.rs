//! Copying a data folder while its Jet runs.

use std::{fs, path::Path};

use super::{
    DataFolder, KEY, STORE, UNFINISHED,
    check::{self, Findings},
};
use crate::{
    Result,
    drop::BlockStore,
    error::ensure,
    jet::index::snapshot::Snapshot,
    native::{FolderStore, disk},
};

impl DataFolder {
    /// Makes a new folder a data folder of its own, with everything as of one moment.
    pub async fn back_up(&self, to: &Path) -> Result<Findings> {
        self.check_has_index()?;
        let is_new =
            disk::if_present(fs::read_dir(to)).map_err(disk::failure(to))?.is_none_or(|mut all| all.next().is_none());
        ensure!(
            is_new,
            Invalid,
            "{} is not empty: a backup goes in a new folder, so that it harms no other",
            to.display()
        );
        let _lock = disk::claim(to)?;
        disk::write_whole(&to.join(UNFINISHED), &[]).map_err(disk::failure(to))?;

        let snapshot = Snapshot::take(&self.path, to)?;
        self.check_keys(&snapshot)?;
        for (key, name) in [(Some(self.key()), KEY), (self.records_key.clone(), "records.key")] {
            let Some(key) = key else { continue };
            disk::write_whole(&to.join(name), &fs::read(&key).map_err(disk::failure(&key))?)
                .map_err(disk::failure(to))?;
        }
        let own = self.own_drop(&snapshot).await?;
        let seed = own.as_ref().and_then(|own| own.store.as_ref()).map(|&(_, seed)| seed);
        let copy = seed.map(|seed| FolderStore::for_backup(&to.join(STORE), seed)).transpose()?;
        let findings =
            check::verify(&snapshot, own.as_ref(), copy.as_ref().map(|copy| copy as &dyn BlockStore)).await?;
        snapshot.seal_as_backup(own.map(|own| own.key))?;
        fs::remove_file(to.join(UNFINISHED)).and_then(|()| disk::sync_folder(to)).map_err(disk::failure(to))?;
        Ok(Findings { is_backup: true, ..findings })
    }
}
