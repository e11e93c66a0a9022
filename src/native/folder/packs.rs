//! Packs on a disk. A pack is only ever replaced whole, so a reader or a crash finds the old one or the new.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    time::SystemTime,
};

use bytes::Bytes;

use crate::{
    drop::{Block, PackHead, Packed},
    format::Cid,
    native::disk::{self, if_present},
    protocol::MAX_FRAME_SIZE,
};

/// Deleting a block writes the rest of its pack again. So small blocks, which go one by one, stay apart from large.
const SMALL_BLOCK: usize = 16 << 10;
/// A pack takes no further block once it has this size.
const FULL: usize = 4 << 20;

/// Sorts blocks into packs.
pub fn divide(blocks: Vec<Block>) -> Vec<Vec<Block>> {
    let (small, large): (Vec<_>, Vec<_>) = blocks.into_iter().partition(|block| block.bytes.len() <= SMALL_BLOCK);
    let mut packs = Vec::new();
    for alike in [small, large] {
        let (mut pack, mut size) = (Vec::new(), 0);
        for block in alike {
            if size >= FULL || pack.len() == PackHead::MAX_BLOCKS {
                packs.push(std::mem::take(&mut pack));
                size = 0;
            }
            size += block.bytes.len();
            pack.push(block);
        }
        packs.extend((!pack.is_empty()).then_some(pack));
    }
    packs
}

/// A pack that is open for reading.
pub struct Pack {
    file: File,
    /// With their offsets.
    blocks: Vec<(Packed, u64)>,
    /// Whether it has no head, or the head gives a block a size that the file does not bear out.
    has_stray_bytes: bool,
    pub used: SystemTime,
    /// Whether its length is not what its head says, or it has no head.
    pub is_damaged: bool,
    /// Whether the disk failed to give its head, which it may do another time.
    pub is_unreadable: bool,
}

impl Pack {
    /// Nothing, if it is gone. One that is cut short has only its whole blocks, and one whose head is damaged has none.
    pub fn open(path: &Path) -> io::Result<Option<Self>> {
        let Some(file) = if_present(File::open(path))? else { return Ok(None) };
        let metadata = file.metadata()?;
        let start = if_readable(read_at(&file, 0, metadata.len().min(PackHead::MAX_SIZE as u64) as usize))?;
        let is_unreadable = start.is_none();
        let mut blocks = start.and_then(|start| PackHead::read(&start).ok()).unwrap_or_default();
        let end = |&(block, offset): &(Packed, u64)| offset + u64::from(block.size);
        let is_damaged = blocks.last().map(end) != Some(metadata.len());
        let is_whole =
            |placed: &(Packed, u64)| placed.0.size as usize <= MAX_FRAME_SIZE && end(placed) <= metadata.len();
        let has_stray_bytes = blocks.is_empty()
            || blocks.iter().find(|placed| !is_whole(placed)).is_some_and(|cut| cut.1 < metadata.len());
        blocks.retain(is_whole);
        Ok(Some(Self { file, blocks, has_stray_bytes, used: metadata.modified()?, is_damaged, is_unreadable }))
    }

    pub fn blocks(&self) -> impl Iterator<Item = Packed> {
        self.blocks.iter().map(|&(block, _)| block)
    }

    /// Where each block starts, from the last to the first.
    pub fn offsets_from_end(&self) -> impl Iterator<Item = (Cid, u64)> {
        self.blocks.iter().rev().map(|&(block, offset)| (block.cid, offset))
    }

    pub fn get(&self, cid: Cid) -> io::Result<Option<Bytes>> {
        let found = self.blocks.iter().find(|(block, _)| block.cid == cid);
        found.map(|&(block, offset)| read_at(&self.file, offset, block.size as usize)).transpose()
    }

    /// Reads all of its blocks but these, as far as they can be read, and says whether it has nothing else of worth.
    pub fn all_but(&self, cids: &[Cid]) -> io::Result<(Vec<Block>, bool)> {
        let (mut others, mut is_all) = (Vec::new(), !self.has_stray_bytes);
        for &(Packed { cid, size, kind }, offset) in self.blocks.iter().filter(|(block, _)| !cids.contains(&block.cid))
        {
            match if_readable(read_at(&self.file, offset, size as usize))? {
                Some(bytes) if !self.is_damaged || Cid::of(&bytes) == cid => others.push(Block { cid, kind, bytes }),
                _ => is_all = false,
            }
        }
        Ok((others, is_all))
    }
}

/// `None` for a bad sector, which must cost no more than its own pack.
fn if_readable<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(cause) if cfg!(unix) && cause.raw_os_error() == Some(libc::EIO) => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn read_at(mut file: &File, offset: u64, size: usize) -> io::Result<Bytes> {
    let mut bytes = Vec::with_capacity(size);
    file.seek(SeekFrom::Start(offset))?;
    if file.take(size as u64).read_to_end(&mut bytes)? < size {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(bytes.into())
}

/// A pack on its way to the disk. It is removed unless it is finished.
pub struct Draft {
    file: File,
    path: PathBuf,
    is_finished: bool,
}

impl Draft {
    pub const EXTENSION: &str = "draft";

    pub fn start(path: PathBuf, blocks: &[Block], used: SystemTime) -> io::Result<Self> {
        let packed = |block: &Block| Packed { cid: block.cid, size: block.bytes.len() as u32, kind: block.kind };
        let head = PackHead::write(blocks.iter().map(packed).collect()).map_err(io::Error::other)?;
        let mut draft = Self { file: File::create(path.with_extension(Self::EXTENSION))?, path, is_finished: false };
        if blocks.iter().all(|block| block.bytes.len() <= SMALL_BLOCK) {
            let parts = blocks.iter().map(|block| &block.bytes[..]);
            draft.file.write_all(&[&head[..]].into_iter().chain(parts).collect::<Vec<_>>().concat())?;
        } else {
            draft.file.write_all(&head)?;
            blocks.iter().try_for_each(|block| draft.file.write_all(&block.bytes))?;
        }
        draft.file.set_modified(used)?;
        disk::start_flush(&draft.file);
        Ok(draft)
    }

    /// Its bytes are then durable, and its name is once its folder is synced.
    pub fn finish(mut self) -> io::Result<()> {
        self.file.sync_data()?;
        fs::rename(self.path.with_extension(Self::EXTENSION), &self.path)?;
        self.is_finished = true;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_finished {
            let _ = fs::remove_file(self.path.with_extension(Self::EXTENSION));
        }
    }
}
