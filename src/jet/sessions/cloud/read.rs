//! Serving blocks, to the Cloud or to a Drop that it names.

use std::sync::Arc;

use futures_util::FutureExt;

use super::session::{Answer, Session};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{Cid, merkle::Proof, record::Invitation},
    jet::{
        blocks::{Blocks, MAX_RESHARED},
        files::Files,
        fleet::Fleet,
        index::{
            Index,
            blocks::{self, Located},
        },
        policy::{CopyState, Holding},
        runtime::{Metrics, Permit},
    },
    protocol::{
        cloud::{ChunkRef, Reply},
        drop::Kind,
        payment::Work,
    },
};

pub struct ReadHandler {
    pub index: Arc<Index>,
    pub fleet: Arc<Fleet>,
    pub blocks: Arc<Blocks>,
    pub files: Arc<Files>,
    pub metrics: Arc<Metrics>,
}

impl ReadHandler {
    /// A block of at most so many bytes, and its CID.
    pub async fn read(&self, session: &Session, chunk: ChunkRef, most: u32) -> Result<(Answer, Option<Cid>)> {
        let Some((block, proof, permit)) = self.admit(session, chunk).await? else {
            return Ok((Reply::Unpresented.into(), None));
        };
        ensure!(block.size <= most as usize, Invalid, "the block is longer than was asked for");
        let charge = match session.charge(Work::Serve(block.size as u64)) {
            Ok(charge) => charge,
            Err(due) => return Ok((due.into(), None)),
        };
        // A Drop is paid for a block whether or not the Cloud stays for it.
        let (payload, charge) = charge.unless_it_fails(self.blocks.get(&block)).await?;
        charge.keep();
        self.metrics.bytes_served.inc_by(payload.len() as u64);
        Ok((Answer { reply: Reply::Chunk(proof), payload, permit }, Some(block.cid)))
    }

    pub async fn reshare(&self, session: &Session, chunk: ChunkRef, invitation: Invitation) -> Result<Reply> {
        invitation.verify(chunk.file)?;
        let Some((block, _, _share)) = self.admit(session, chunk).await? else { return Ok(Reply::Unpresented) };
        let absent = || {
            error!(Unavailable, "the Drop is not connected to this Jet: start it with the same `jet`, and try again")
        };
        let link = self.fleet.link_by_key(invitation.drop).ok_or_else(absent)?;
        if block.copies.iter().any(|copy| copy.drop == link.id && copy.state != CopyState::Doubtful) {
            return Ok(Reply::Done);
        }
        let reshared = block.copies.iter().filter(|copy| copy.state == CopyState::Reshared).count();
        ensure!(reshared < MAX_RESHARED, Quota, "{MAX_RESHARED} Drops have reshared this already, which is the limit");
        let charge = match session.charge(Work::Serve(block.size as u64)) {
            Ok(charge) => charge,
            Err(due) => return Ok(due),
        };
        let (bytes, _placing) = (self.blocks.get(&block).await?, self.fleet.placing(block.cid));
        charge.keep();
        let outcome = link.put(block.cid, bytes, Kind::Reshared).await;
        if outcome.as_ref().err().is_none_or(|error| error.code == Code::Offline) {
            let copy = [Holding { drop: link.id, state: CopyState::Reshared }];
            self.index.write(move |db| blocks::add_copies(db, block.row, block.cid, &copy, None)).await?;
        }
        outcome.map(|()| Reply::Done).map_err(|error| match error.code {
            Code::Quota => error!(Quota, "the Drop is full: start it with a larger quota"),
            _ => absent(),
        })
    }

    /// Checks the right to a chunk, finds its block, and makes room for it. `None` asks for the grant.
    async fn admit(&self, session: &Session, chunk: ChunkRef) -> Result<Option<(Located, Proof, Permit)>> {
        let Some(right) = session.right(chunk.grant)? else { return Ok(None) };
        let (block, proof) = self.files.locate(right.clone(), chunk).await?;
        if let Some(permit) = session.budget.take(block.size).now_or_never() {
            return Ok(Some((block, proof, permit)));
        }
        // A client can make this wait long, and must not use that to outlast a revocation.
        let permit = session.budget.take(block.size).await;
        let (block, proof) = self.files.locate(right, chunk).await?;
        Ok(Some((block, proof, permit)))
    }
}
