//! Which file of a folder is where.
//!
//! New blocks go in packs, `blocks/SHARD/NAME.pack`. Version 1 wrote a loose file for each, `blocks/SHARD/CID`, with an
//! empty file in `reshared/` or `records/` for its kind. Those stay as they are until they are deleted.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use bytes::Bytes;

use super::packs::Pack;
use crate::{
    format::Cid,
    native::disk::if_present,
    protocol::{MAX_FRAME_SIZE, drop::Kind},
};

pub const MARKERS: [(Kind, &str); 2] = [(Kind::Reshared, "reshared"), (Kind::Record, "records")];
pub const SHARDS: u8 = 16;

/// The file that a block is in. Packs have random names, so that copying one folder over another harms none.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Location {
    Loose,
    Pack(u64),
}

impl Location {
    pub fn shard(self, cid: Cid) -> u8 {
        match self {
            Self::Loose => cid.0[0] % SHARDS,
            Self::Pack(name) => name as u8 % SHARDS,
        }
    }
}

pub struct Layout {
    pub root: PathBuf,
}

impl Layout {
    pub fn shards(&self) -> impl Iterator<Item = PathBuf> {
        (0..SHARDS).map(|number| self.shard(number))
    }

    pub fn shard(&self, number: u8) -> PathBuf {
        self.root.join(format!("blocks/{:x}", number % SHARDS))
    }

    pub fn pack(&self, name: u64) -> PathBuf {
        self.shard(name as u8).join(format!("{name:016x}.pack"))
    }

    pub fn path(&self, cid: Cid, location: Location) -> PathBuf {
        match location {
            Location::Loose => self.shard(cid.0[0]).join(cid.to_string()),
            Location::Pack(name) => self.pack(name),
        }
    }

    pub fn read(&self, cid: Cid, location: Location) -> io::Result<Option<Bytes>> {
        let path = self.path(cid, location);
        if location != Location::Loose {
            return Pack::open(&path)?.map_or(Ok(None), |pack| pack.get(cid));
        }
        let Some(file) = if_present(File::open(path))? else { return Ok(None) };
        let length = file.metadata()?.len().min(MAX_FRAME_SIZE as u64);
        let mut block = Vec::with_capacity(length as usize);
        file.take(length).read_to_end(&mut block)?;
        Ok(Some(block.into()))
    }
}

pub fn pack_name(file: &str) -> Option<u64> {
    u64::from_str_radix(file.strip_suffix(".pack")?, 16).ok()
}

pub fn files_in(folder: &Path) -> io::Result<Vec<String>> {
    let files = if_present(fs::read_dir(folder))?.into_iter().flatten();
    files.map(|file| Ok(file?.file_name().to_string_lossy().into_owned())).collect()
}
