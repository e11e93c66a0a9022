//! Finding a chunk's block. The right to each one is judged afresh.

use std::{num::NonZeroUsize, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;

use super::Files;
use crate::{
    Result,
    error::{ensure, error},
    format::{Cid, PublicKey, chain::Authority, index::IndexPage, merkle::Proof, scope::Scope},
    jet::index::{
        Db,
        blocks::{self, Located},
        files::{self, File},
        sharing,
    },
    native::now,
    protocol::cloud::ChunkRef,
};

/// About 35 KiB each.
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Index pages with their Merkle trees worked out.
pub struct PageCache(Mutex<LruCache<Cid, Arc<IndexPage>>>);

impl Default for PageCache {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CACHED_PAGES)))
    }
}

impl PageCache {
    /// `None` for a restored page whose bytes have not been fetched yet.
    fn load(&self, db: &Db, cid: Cid) -> Result<Option<Arc<IndexPage>>> {
        if let Some(page) = self.0.lock().get(&cid) {
            return Ok(Some(page.clone()));
        }
        let Some(bytes) = blocks::cached(db, blocks::locate(db, cid)?.row)? else { return Ok(None) };
        let page = Arc::new(IndexPage::from_bytes(&bytes)?);
        self.0.lock().put(cid, page.clone());
        Ok(Some(page))
    }
}

/// The right by which a file is reached.
#[derive(Clone)]
pub enum Right {
    Owner(PublicKey),
    Grant(Arc<Authority>),
}

impl Right {
    /// The file, if this right reaches it at this moment.
    pub fn check(&self, db: &Db, id: Cid) -> Result<File> {
        match self {
            Self::Owner(account) => files::find_own(db, id, *account),
            Self::Grant(authority) => {
                ensure!(authority.file() == id, Denied, "the grant is for another file");
                authority.check_time(now())?;
                sharing::check_not_revoked(db, id, &authority.ids())?;
                files::find(db, id)?.ok_or_else(|| {
                    error!(NotFound, "the Jet does not have the grant's file: it was deleted, or is on another Jet")
                })
            }
        }
    }
}

impl Files {
    /// Checks the right to a chunk, and finds its block and its proof.
    pub async fn locate(self: &Arc<Self>, right: Right, chunk: ChunkRef) -> Result<(Located, Proof)> {
        loop {
            let (shared, right) = (self.clone(), right.clone());
            let (block, proof) = self.index.read(move |db| find_chunk(&shared.pages, db, &right, chunk)).await?;
            if let Some(proof) = proof {
                return Ok((block, proof));
            }
            let page = self.blocks.get(&block).await?;
            self.index.write_lazily(move |db| blocks::keep_bytes(db, block.row, &page)).await?;
        }
    }
}

/// The chunk's block and proof; or, with no proof, an index page on the way that must be fetched first.
fn find_chunk(pages: &PageCache, db: &Db, right: &Right, chunk: ChunkRef) -> Result<(Located, Option<Proof>)> {
    let file = right.check(db, chunk.file)?;
    if let Right::Grant(authority) = right {
        ensure!(
            authority.terms().scopes.covers(Scope::chunk(chunk.track, chunk.chunk)),
            Denied,
            "the chunk is outside the grant"
        );
    }
    let mut absent = None;
    let load = |page| {
        let loaded = pages.load(db, page)?;
        absent = loaded.is_none().then_some(page);
        loaded.ok_or_else(|| error!(Unavailable, "an index page is not at hand"))
    };
    match (files::track(db, file.row, chunk.track)?.locate(chunk.chunk, load), absent) {
        (_, Some(page)) => Ok((blocks::locate(db, page)?, None)),
        (found, None) => found.and_then(|(cid, proof)| Ok((blocks::locate(db, cid)?, Some(proof)))),
    }
}
