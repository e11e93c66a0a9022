//! Damaged packs with bytes that nothing accounts for. They stay in `damaged/` for a while, in case someone can save those.

use std::{
    fs::{self, File},
    io,
    path::Path,
    time::{Duration, SystemTime},
};

use crate::native::disk::if_present;

const FOLDER: &str = "damaged";
const KEPT_FOR: Duration = Duration::from_secs(7 * 24 * 60 * 60);

pub fn add(root: &Path, pack: &Path) -> io::Result<()> {
    let folder = root.join(FOLDER);
    fs::create_dir_all(&folder)?;
    File::open(pack)?.set_modified(SystemTime::now())?;
    fs::rename(pack, folder.join(pack.file_stem().unwrap_or_default()))
}

/// Removes those whose time is up, or all of them if the disk `is_short`.
pub fn clear(root: &Path, is_short: bool) -> io::Result<()> {
    for file in if_present(fs::read_dir(root.join(FOLDER)))?.into_iter().flatten() {
        let file = file?;
        if is_short || file.metadata()?.modified()?.elapsed().is_ok_and(|age| age > KEPT_FOR) {
            fs::remove_file(file.path())?;
        }
    }
    Ok(())
}
