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
        Jet,
        budget::Share,
        index::{
            Db,
            blocks::{self, Located},
            files,
        },
        policy::{CopyState, Holding},
        upkeep::recovery,
    },
    protocol::{
        cloud::{ChunkRef, Reply},
        drop::Kind,
        payment::Work,
    },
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
    /// `None` for a restored page whose bytes have not been fetched yet.
    fn load(&self, db: &Db, cid: Cid) -> Result<Option<Arc<Page>>> {
        if let Some(page) = self.0.lock().get(&cid) {
            return Ok(Some(page.clone()));
        }
        let Some(bytes) = blocks::cached(db, blocks::locate(db, cid)?.row)? else { return Ok(None) };
        let page = Arc::new(Page::from_bytes(&bytes)?);
        self.0.lock().put(cid, page.clone());
        Ok(Some(page))
    }
}

impl Session {
    /// A block of at most so many bytes, and its CID.
    pub async fn read(&self, chunk: ChunkRef, most: u32) -> Result<(Answer, Option<Cid>)> {
        let Some((block, proof, share)) = self.admit(chunk).await? else {
            return Ok((Reply::Unpresented.into(), None));
        };
        ensure!(block.size <= most as usize, Invalid, "the block is longer than was asked for");
        let charge = match self.charge(Work::Serve(block.size as u64)) {
            Ok(charge) => charge,
            Err(due) => return Ok((due.into(), None)),
        };
        // A Drop is paid for a block whether or not the Cloud stays for it.
        let (payload, charge) = charge.unless_it_fails(recovery::obtain(&self.jet, &block)).await?;
        charge.keep();
        self.jet.metrics.bytes_served.inc_by(payload.len() as u64);
        Ok((Answer { reply: Reply::Chunk(proof), payload, share }, Some(block.cid)))
    }

    pub(super) async fn reshare(&self, chunk: ChunkRef, invitation: Invitation) -> Result<Reply> {
        invitation.verify(chunk.file)?;
        let Some((block, _, _share)) = self.admit(chunk).await? else { return Ok(Reply::Unpresented) };
        let absent = || {
            error!(Unavailable, "the Drop is not connected to this Jet: start it with the same `jet`, and try again")
        };
        let link = self.jet.fleet.link_by_key(invitation.drop).ok_or_else(absent)?;
        if block.copies.iter().any(|copy| copy.drop == link.id && copy.state != CopyState::Doubtful) {
            return Ok(Reply::Done);
        }
        let reshared = block.copies.iter().filter(|copy| copy.state == CopyState::Reshared).count();
        ensure!(reshared < MAX_RESHARED, Quota, "{MAX_RESHARED} Drops have reshared this already, which is the limit");
        let charge = match self.charge(Work::Serve(block.size as u64)) {
            Ok(charge) => charge,
            Err(due) => return Ok(due),
        };
        let (bytes, _placing) = (recovery::obtain(&self.jet, &block).await?, self.jet.fleet.placing(block.cid));
        charge.keep();
        let outcome = link.put(block.cid, bytes, Kind::Reshared).await;
        if outcome.as_ref().err().is_none_or(|error| error.code == Code::Offline) {
            let copy = [Holding { drop: link.id, state: CopyState::Reshared }];
            self.jet.index.write(move |db| blocks::add_copies(db, block.row, block.cid, &copy, None)).await?;
        }
        outcome.map(|()| Reply::Done).map_err(|error| match error.code {
            Code::Quota => error!(Quota, "the Drop is full: start it with a larger quota"),
            _ => absent(),
        })
    }

    /// Checks the right to a chunk, finds its block, and makes room for it. `None` asks for the grant.
    async fn admit(&self, chunk: ChunkRef) -> Result<Option<(Located, Proof, Share)>> {
        let Some(right) = self.right(chunk.grant)? else { return Ok(None) };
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
        loop {
            let (jet, right) = (self.jet.clone(), right.clone());
            let (block, proof) = self.jet.index.read(move |db| find_chunk(&jet, db, &right, chunk)).await?;
            if let Some(proof) = proof {
                return Ok((block, proof));
            }
            let page = recovery::obtain(&self.jet, &block).await?;
            self.jet.index.write_lazily(move |db| blocks::keep_bytes(db, block.row, &page)).await?;
        }
    }
}

/// The chunk's block and proof; or, with no proof, an index page on the way that must be fetched first.
fn find_chunk(jet: &Jet, db: &Db, right: &Right, chunk: ChunkRef) -> Result<(Located, Option<Proof>)> {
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
        let loaded = jet.sessions.pages.load(db, page)?;
        absent = loaded.is_none().then_some(page);
        loaded.ok_or_else(|| error!(Unavailable, "an index page is not at hand"))
    };
    match (files::track(db, file.row, chunk.track)?.locate(chunk.chunk, load), absent) {
        (_, Some(page)) => Ok((blocks::locate(db, page)?, None)),
        (found, None) => found.and_then(|(cid, proof)| Ok((blocks::locate(db, cid)?, Some(proof)))),
    }
}
