//! Keeps the Jet's own blocks in place while another process copies them. That process has a shared lock on a file
//! beside the index, so a pin ends with it however it ends.

use std::{
    fs::{File, TryLockError},
    path::Path,
};

use crate::{Result, native::disk};

const FILE_NAME: &str = "backup.lock";

/// The Jet's side.
pub struct Pins(File);

impl Pins {
    pub(super) fn open(folder: &Path) -> Result<Self> {
        File::create(folder.join(FILE_NAME)).map(Self).map_err(disk::failure(folder))
    }

    /// With none, garbage that was read before this call can go: no later copy of the index needs it.
    pub fn are_any(&self) -> bool {
        let attempt = self.0.try_lock().map(|()| self.0.unlock());
        matches!(attempt, Err(TryLockError::WouldBlock))
    }
}

/// Pins the blocks for as long as the result lives. Nothing, in a folder whose Jet knows no pins.
pub(super) fn take(folder: &Path) -> Result<Option<File>> {
    let pin = || {
        disk::if_present(File::open(folder.join(FILE_NAME)))?.map(|file| file.lock_shared().map(|()| file)).transpose()
    };
    pin().map_err(disk::failure(folder))
}
