//! Tells the index that the last run left from a backup of it.
//!
//! Beside the index is an empty file, named for the number of its changes. A copy of the folder has another
//! file, and an older index that is put back in place has a lower number.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    time::UNIX_EPOCH,
};

use super::Db;
use crate::{Result, native::disk};

const PREFIX: &str = "witness-";

pub struct RunMarker {
    folder: PathBuf,
    changes: u64,
}

/// What the run marker says of the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexOrigin {
    Original,
    Copy,
    /// The index is new, or from a release that kept none.
    None,
}

/// What no copy keeps.
fn fingerprint(path: &Path) -> io::Result<String> {
    let metadata = fs::metadata(path)?;
    let born = metadata.created().ok().and_then(|born| born.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    #[cfg(unix)]
    let number = std::os::unix::fs::MetadataExt::ino(&metadata);
    #[cfg(not(unix))]
    let number = 0;
    Ok(format!("{number}/{}", born.as_nanos()))
}

impl RunMarker {
    /// Reads the run marker in a folder, and leaves one that vouches for this index.
    pub fn examine(folder: &Path, db: &Db) -> Result<(Self, IndexOrigin)> {
        let (expected, changes): (Option<String>, u64) =
            db.row("SELECT witness, changes FROM home", ())?.unwrap_or_default();
        let run_marker = Self { folder: folder.to_owned(), changes };
        let (is_original, own) = run_marker.take_over(expected.as_deref()).map_err(disk::failure(folder))?;
        db.run("UPDATE home SET witness = ?", (own,))?;
        let index_origin = match expected {
            None => IndexOrigin::None,
            Some(_) if is_original => IndexOrigin::Original,
            Some(_) => IndexOrigin::Copy,
        };
        Ok((run_marker, index_origin))
    }

    /// Follows a commit. It is not flushed, since a run marker that lags does no harm.
    pub fn follow(&mut self, db: &Db) {
        let changes = db.value("SELECT changes FROM home", ()).unwrap_or(self.changes);
        if changes != self.changes && fs::rename(self.path(self.changes), self.path(changes)).is_ok() {
            self.changes = changes;
        }
    }

    fn path(&self, changes: u64) -> PathBuf {
        self.folder.join(format!("{PREFIX}{changes}"))
    }

    fn take_over(&self, expected: Option<&str>) -> io::Result<(bool, String)> {
        let mut found: Vec<u64> = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            found.extend(entry?.file_name().to_str().and_then(|name| name.strip_prefix(PREFIX)?.parse::<u64>().ok()));
        }
        let own = self.path(self.changes);
        if let [changes] = found[..]
            && changes <= self.changes
            && Some(&*fingerprint(&self.path(changes))?) == expected
        {
            fs::rename(self.path(changes), &own)?;
            return Ok((true, fingerprint(&own)?));
        }
        found.into_iter().try_for_each(|changes| fs::remove_file(self.path(changes)))?;
        File::create(&own)?.sync_all()?;
        disk::sync_folder(&self.folder)?;
        Ok((false, fingerprint(&own)?))
    }
}
