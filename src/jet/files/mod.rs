//! Files: uploads and commits, the right to read, links, revocations, deletions and drives, and the records of all these.

mod changes;
mod commit;
mod drives;
mod health;
mod reading;
mod striping;
mod uploading;

pub use commit::{Commit, Committed};
pub use drives::{Drives, Swapped};
pub use reading::Right;
pub use striping::Striper;

use std::{collections::HashSet, sync::Arc};

use parking_lot::Mutex;

use self::reading::PageCache;
use super::{
    blocks::Blocks,
    fleet::Fleet,
    index::{Index, records::Identity},
};

pub struct Files {
    index: Arc<Index>,
    fleet: Arc<Fleet>,
    blocks: Arc<Blocks>,
    identity: Arc<Identity>,
    pages: PageCache,
    /// The connections that can be working on an upload.
    pub sessions: Mutex<HashSet<i64>>,
}

impl Files {
    pub fn new(index: Arc<Index>, fleet: Arc<Fleet>, blocks: Arc<Blocks>, identity: Arc<Identity>) -> Self {
        Self { index, fleet, blocks, identity, pages: PageCache::default(), sessions: Mutex::default() }
    }
}
