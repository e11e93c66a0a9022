//! Room that is set aside on a disk, so that deleting works when the disk is full: even a deletion has to be written.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering},
};

use fs4::fs_std::FileExt;
use parking_lot::Mutex;

/// A folder's Drop takes no block that would leave less of a disk free than this, or a twentieth if that is less.
const LEFT_FREE: u64 = 256 << 20;

/// Two reserves may be on one disk, and neither must take back the room that the other has lent.
static RESERVES: Mutex<()> = Mutex::new(());

/// Runs `look` while no reserve of this process has lent its room.
pub fn with_reserves_locked<T>(look: impl FnOnce() -> T) -> T {
    let _turn = RESERVES.lock();
    look()
}

/// How full a disk is, in bytes.
#[derive(Clone, Copy)]
pub struct Space {
    /// Its size.
    pub total: u64,
    /// What can still be written.
    pub available: u64,
}

impl Space {
    /// That of the disk which holds a folder.
    pub fn of(folder: &Path) -> io::Result<Self> {
        fs4::statvfs(folder).map(|disk| Self { total: disk.total_space(), available: disk.available_space() })
    }

    /// What blocks may still take.
    pub fn for_blocks(self) -> u64 {
        self.room().max(0).cast_unsigned()
    }

    /// The same, which is negative if the disk has less free than a Drop leaves.
    pub fn room(self) -> i64 {
        i64::try_from(self.available).unwrap_or(i64::MAX) - LEFT_FREE.min(self.total / 20).cast_signed()
    }
}

/// The file `reserve` in a folder. It takes up room, and holds nothing.
pub struct Reserve {
    folder: PathBuf,
    /// Nothing, if even this could not be made.
    file: Option<File>,
    size: u64,
    held: AtomicU64,
}

impl Reserve {
    /// One of `most` bytes, or of a twentieth of a small disk. It is filled as far as there is room.
    pub fn new(folder: &Path, most: u64) -> Self {
        let file = File::options().write(true).create(true).truncate(false).open(folder.join("reserve")).ok();
        let size = Space::of(folder).map_or(0, |space| most.min(space.total / 20));
        let held = file.as_ref().and_then(|file| file.allocated_size().ok()).unwrap_or(0);
        let reserve = Self { folder: folder.to_owned(), file, size, held: held.into() };
        with_reserves_locked(|| reserve.refill());
        reserve
    }

    /// Runs `work`. If the disk is short it is told so, and has the reserve's room to write in.
    pub fn lend<T>(&self, work: impl FnOnce(bool) -> T) -> T {
        let available = self.available();
        if available >= self.size {
            if self.held() < self.size && available >= 2 * self.size {
                with_reserves_locked(|| self.refill());
            }
            return work(false);
        }
        let _turn = RESERVES.lock();
        if self.file.as_ref().is_some_and(|file| file.set_len(0).is_ok()) {
            self.held.store(0, Ordering::Relaxed);
        }
        let outcome = work(true);
        self.refill();
        outcome
    }

    /// Whether the disk has next to nothing left but the reserve.
    pub fn is_disk_full(&self) -> bool {
        self.left() < self.size + self.size / 2
    }

    /// Whether a quarter of the reserve has been used up too.
    pub fn is_running_out(&self) -> bool {
        self.left() < self.size - self.size / 4
    }

    /// Whether half of it has.
    pub fn is_half_spent(&self) -> bool {
        self.left() < self.size / 2
    }

    fn left(&self) -> u64 {
        let available = self.available();
        if available >= 2 * self.size {
            return available;
        }
        with_reserves_locked(|| self.available().saturating_add(self.held()))
    }

    fn held(&self) -> u64 {
        self.held.load(Ordering::Relaxed)
    }

    fn available(&self) -> u64 {
        Space::of(&self.folder).map_or(u64::MAX, |space| space.available)
    }

    /// A file system that cannot allocate ahead has no reserve.
    fn refill(&self) {
        let Some(file) = &self.file else { return };
        let wanted = self.size.min(self.held().saturating_add(self.available()));
        if wanted > self.held() {
            let _ = allocate(file, wanted);
            self.held.store(file.allocated_size().unwrap_or(0), Ordering::Relaxed);
        }
    }
}

/// On Linux the file's length stays 0, so copying its folder copies none of the room.
fn allocate(file: &File, size: u64) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    return Ok(rustix::fs::fallocate(file, rustix::fs::FallocateFlags::KEEP_SIZE, 0, size)?);
    #[cfg(not(target_os = "linux"))]
    file.allocate(size)
}
