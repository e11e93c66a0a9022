//! Reading a folder that another process may be changing, as a check and a backup do. It takes no lock and writes nothing.

use std::{
    collections::BTreeSet,
    fs, io,
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    layout::{Layout, Location, SHARDS, files_in, pack_name},
    location_map::{self, LocationMap},
    packs::Pack,
};
use crate::{
    Result,
    format::Cid,
    native::{
        BlockReader,
        disk::{self, if_present},
    },
};

/// See the module's description.
pub struct FolderReader(Arc<PackScanner>);

struct PackScanner {
    layout: Layout,
    location_map: Mutex<LocationMap>,
    /// The packs that have been read, and when each shard last changed.
    seen: Mutex<(BTreeSet<u64>, [Option<SystemTime>; SHARDS as usize])>,
}

impl FolderReader {
    pub fn new(root: &Path) -> Self {
        Self(Arc::new(PackScanner {
            layout: Layout { root: root.to_owned() },
            location_map: Mutex::default(),
            seen: Mutex::default(),
        }))
    }
}

#[async_trait(?Send)]
impl BlockReader for FolderReader {
    async fn read(&self, cid: Cid) -> Result<Option<Bytes>> {
        let scanner = self.0.clone();
        disk::off_thread(&self.0.layout.root, move || scanner.read(cid)).await
    }
}

impl PackScanner {
    fn read(&self, cid: Cid) -> io::Result<Option<Bytes>> {
        let mut copies = None;
        loop {
            if let Some(bytes) = location_map::read(&self.location_map, &self.layout, cid)?
                .map_or_else(|| self.layout.read(cid, Location::Loose), |bytes| Ok(Some(bytes)))?
            {
                return Ok(Some(bytes));
            }
            self.find_new_packs()?;
            // It may move again meanwhile, so it is given up only when a look finds no new copy of it.
            let known = Some(self.location_map.lock().copies_of(cid).count());
            if std::mem::replace(&mut copies, known) == known {
                return Ok(None);
            }
        }
    }

    fn find_new_packs(&self) -> io::Result<()> {
        let (known, changed) = &mut *self.seen.lock();
        for (shard, last_change) in self.layout.shards().zip(changed) {
            let Some(change) = if_present(fs::metadata(&shard).and_then(|shard| shard.modified()))? else { continue };
            if *last_change == Some(change) {
                continue;
            }
            // A file system's clock ticks slowly, so a recent time may stand for a later change too.
            let mut is_settled = change.elapsed().is_ok_and(|age| age > Duration::from_secs(2));
            for name in files_in(&shard)?.iter().filter_map(|file| pack_name(file)) {
                if known.contains(&name) {
                    continue;
                }
                let Ok(pack) = Pack::open(&self.layout.pack(name)) else {
                    is_settled = false;
                    continue;
                };
                for block in pack.iter().flat_map(Pack::blocks) {
                    self.location_map.lock().set(block.cid, Location::Pack(name), Some(block.size.into()));
                }
                known.insert(name);
            }
            *last_change = is_settled.then_some(change);
        }
        Ok(())
    }
}
