//! Serving blocks. The right to each one is judged afresh.

use std::{num::NonZeroUsize, sync::Arc};

use futures_util::FutureExt;
use lru::LruCache;
use parking_lot::Mutex;

use super::{Answer, Session, access::Right};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{Cid, index::Page, merkle::Proof, record::Invitation, scope::Scope},
    jet::{
        budget::Share,
        fleet,
        index::{
            Db,
            blocks::{self, Copy, Located},
            files,
        },
    },
    protocol::cloud::{ChunkRef, Reply},
};

/// The most reshared copies of one block.
const MAX_RESHARED: usize = 64;
/// About 35 KiB each.
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Index pages with their Merkle trees worked out.
pub struct PageCache(Mutex<LruCache<Cid, Arc<Page>>>);

impl Default for PageCache {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CACHED_PAGES)))
    }
}

impl PageCache {
    fn load(&self, db: &Db, cid: Cid) -> Result<Arc<Page>> {
        self.0.lock().try_get_or_insert(cid, || Page::from_bytes(&blocks::page(db, cid)?).map(Arc::new)).cloned()
    }
}

impl Session {
    pub(super) async fn read(&self, chunk: ChunkRef) -> Result<Answer> {
        let Some((block, proof, share)) = self.admit(chunk).await? else { return Ok(Reply::Unpresented.into()) };
        let payload = fleet::retrieve(&self.jet, &block).await?;
        self.jet.metrics.bytes_served.inc_by(payload.len() as u64);
        Ok(Answer { reply: Reply::Chunk(proof), payload, share })
    }

    pub(super) async fn reshare(&self, chunk: ChunkRef, invitation: Invitation) -> Result<Reply> {
        invitation.verify(chunk.file)?;
        let Some((block, _, _share)) = self.admit(chunk).await? else { return Ok(Reply::Unpresented) };
        let absent = || {
            error!(Unavailable, "the Drop is not connected to this Jet: start it with the same `jet`, and try again")
        };
        let link = self.jet.fleet.link_by_key(invitation.drop).ok_or_else(absent)?;
        if block.copies.iter().any(|copy| copy.drop == link.id && copy.confirmed) {
            return Ok(Reply::Done);
        }
        let row = block.row;
        let reshared = self.jet.index.read(move |db| blocks::count_reshared(db, row)).await?;
        ensure!(reshared < MAX_RESHARED, Quota, "{MAX_RESHARED} Drops have reshared this already, which is the limit");
        let outcome = link.put(block.cid, fleet::retrieve(&self.jet, &block).await?, true).await;
        let copy = [Copy { drop: link.id, confirmed: outcome.is_ok() }];
        if outcome.as_ref().err().is_none_or(|error| error.code == Code::Offline) {
            self.jet.index.write(move |db| blocks::add_copies(db, row, block.cid, &copy, true)).await?;
        }
        outcome.map(|()| Reply::Done).map_err(|error| match error.code {
            Code::Quota => error!(Quota, "the Drop is full: start it with a larger quota"),
            _ => absent(),
        })
    }

    /// Checks the right to a chunk, finds its block, and makes room for it. `None` asks for the grant.
    async fn admit(&self, chunk: ChunkRef) -> Result<Option<(Located, Proof, Share)>> {
        let right = match chunk.grant.map(|grant| self.presented.lock().get(grant)) {
            None => Right::Owner(self.account()?.key),
            Some(Some(authority)) => Right::Grant(authority),
            Some(None) => return Ok(None),
        };
        let (block, proof) = self.locate(right.clone(), chunk).await?;
        if let Some(share) = self.budget.take(block.size).now_or_never() {
            return Ok(Some((block, proof, share)));
        }
        // A client can make this wait long, and must not use that to outlast a revocation.
        let share = self.budget.take(block.size).await;
        let (block, proof) = self.locate(right, chunk).await?;
        Ok(Some((block, proof, share)))
    }

    async fn locate(&self, right: Right, chunk: ChunkRef) -> Result<(Located, Proof)> {
        let jet = self.jet.clone();
        let locate = move |db: &_| {
            let file = right.check(db, chunk.file)?;
            if let Right::Grant(authority) = &right {
                ensure!(
                    authority.terms().scopes.covers(Scope::chunk(chunk.track, chunk.chunk)),
                    Denied,
                    "the chunk is outside the grant"
                );
            }
            let (cid, proof) = files::track(db, file.row, chunk.track)?
                .locate(chunk.chunk, |page| jet.sessions.pages.load(db, page))?;
            Ok((blocks::locate(db, cid)?, proof))
        };
        self.jet.index.read(locate).await
    }
}
