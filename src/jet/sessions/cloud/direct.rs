//! Letting a reader get blocks from its own Drop and from other tabs. The right to each is checked as for a read.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::timeout;

use super::{
    read::ReadHandler,
    session::{Answer, Session},
};
use crate::{
    Result,
    error::{ensure, error},
    format::{Cid, codec::List, record::Invitation},
    host::random,
    jet::{
        blocks::Blocks,
        files::Files,
        fleet::{ClientKey, DropLink, Fleet, Turn, unexpected},
        index::blocks::Located,
        policy::{CopyState, DropId},
        runtime::{Metrics, Permit},
    },
    protocol::{
        cloud::{ChunkRef, Reply},
        direct::{BlockLocation, Holder, ReadMode, Stun, check_description},
        drop::{Order, Report},
    },
};

/// The channels that one connection may offer.
const MAX_OFFERS: u32 = 200;
/// A holder with no turn free for so long is busy.
const LONGEST_WAIT_FOR_A_TURN: Duration = Duration::from_secs(1);

pub struct DirectHandler {
    pub fleet: Arc<Fleet>,
    pub blocks: Arc<Blocks>,
    pub files: Arc<Files>,
    pub reads: Arc<ReadHandler>,
    pub metrics: Arc<Metrics>,
    pub stun: Stun,
}

impl DirectHandler {
    pub fn pair(&self, session: &Session, invitation: Option<Invitation>) -> Result<Reply> {
        check_free(session)?;
        invitation.iter().try_for_each(|invitation| invitation.verify(Cid(session.nonce)))?;
        let mut known_holders = session.known_holders.lock();
        (known_holders.own, known_holders.own_id) = (invitation.map(|invitation| invitation.drop), None);
        Ok(Reply::Paired(self.stun.clone()))
    }

    fn own_drop(&self, session: &Session) -> Option<Arc<DropLink>> {
        let (fleet, mut known_holders) = (&self.fleet, session.known_holders.lock());
        let link = known_holders.own_id.map_or_else(|| fleet.link_by_key(known_holders.own?), |id| fleet.link(id))?;
        known_holders.own_id = Some(link.id);
        Some(link)
    }

    pub async fn find(&self, session: &Session, chunk: ChunkRef, mode: ReadMode) -> Result<Answer> {
        check_free(session)?;
        let Some(right) = session.right(chunk.grant)? else { return Ok(Reply::Unpresented.into()) };
        let (blocks, own, mut may_wait) = (&self.blocks, self.own_drop(session), mode != ReadMode::Urgent);
        loop {
            let (block, proof) = self.files.locate(right.clone(), chunk).await?;
            let is_kept = own.as_ref().is_some_and(|own| holders_of(&block).any(|id| id == own.id));
            let others = self.serving(&block, own.as_deref());
            let is_first = others.is_empty();
            let holders = if mode == ReadMode::Direct { session.known_holders.lock().name(others) } else { Vec::new() };
            if !is_kept
                && is_first
                && std::mem::take(&mut may_wait)
                && blocks.await_copy(block.cid, mode == ReadMode::Direct).await
            {
                continue;
            }
            own.iter().filter(|_| !is_kept).for_each(|own| blocks.expect_kept(block.cid, own, is_first));
            if mode == ReadMode::Urgent && !is_kept {
                return Ok(self.reads.read(session, chunk, u32::MAX).await?.0);
            }
            let (size, holders) = (block.size as u32, List::new(holders, "holders")?);
            return Ok(Reply::BlockLocation(Box::new(BlockLocation { proof, cid: block.cid, size, holders })).into());
        }
    }

    fn serving(&self, block: &Located, own: Option<&DropLink>) -> Vec<DropId> {
        let serves = |link: Arc<DropLink>| link.can_serve_readers();
        holders_of(block)
            .filter(|&id| own.is_none_or(|own| own.id != id) && self.fleet.link(id).is_some_and(serves))
            .collect()
    }

    /// It is one client's word, so it bears on this reader alone.
    pub fn ban(&self, session: &Session, holder: Holder) -> Result<Reply> {
        session.known_holders.lock().get(holder)?.is_banned = true;
        Ok(Reply::Done)
    }

    pub async fn signal(&self, session: &Session, holder: Holder, offer: Bytes) -> Result<Answer> {
        check_description(&offer)?;
        let (link, channel) = (self.link_to(session, holder)?, u32::from_le_bytes(random()?));
        {
            let mut known_holders = session.known_holders.lock();
            ensure!(known_holders.offers < MAX_OFFERS, Quota, "a connection may offer {MAX_OFFERS} channels");
            known_holders.offers += 1;
        }
        let _turn = turn_at(&link, session.client, channel).await?;
        session.known_holders.lock().get(holder)?.channel = Some(channel);
        let (Report::Connecting, payload) =
            link.call(Order::Connect(channel, self.stun.clone()), offer, 0).await.map_err(absent)?
        else {
            return Err(unexpected());
        };
        check_description(&payload)?;
        Ok(Answer { reply: Reply::Done, payload, permit: Permit::default() })
    }

    pub async fn deliver_directly(
        &self,
        session: &Session,
        chunk: ChunkRef,
        holder: Holder,
        ticket: u32,
    ) -> Result<Answer> {
        let link = self.link_to(session, holder)?;
        let channel = session
            .known_holders
            .lock()
            .get(holder)?
            .channel
            .ok_or_else(|| error!(Invalid, "no channel was offered"))?;
        let _turn = turn_at(&link, session.client, channel).await?;
        // After the wait, so that it cannot outlast a revocation.
        let Some(right) = session.right(chunk.grant)? else { return Ok(Reply::Unpresented.into()) };
        let (block, _) = self.files.locate(right, chunk).await?;
        link.call(Order::Send { cid: block.cid, channel, ticket }, Bytes::new(), block.size).await.map_err(absent)?;
        self.metrics.bytes_direct.inc_by(block.size as u64);
        Ok(Reply::Done.into())
    }

    fn link_to(&self, session: &Session, holder: Holder) -> Result<Arc<DropLink>> {
        let id = session.known_holders.lock().get(holder)?.id;
        self.fleet.link(id).ok_or_else(|| absent(()))
    }
}

/// Neither end can prove that a block did or did not arrive, so nobody could be paid or charged for it.
fn check_free(session: &Session) -> Result<()> {
    ensure!(session.billing.is_none(), Unsupported, "a paid Jet serves every block itself");
    Ok(())
}

fn holders_of(block: &Located) -> impl Iterator<Item = DropId> {
    block.copies.iter().filter(|copy| copy.state != CopyState::Doubtful).map(|copy| copy.drop)
}

/// A Drop's own words are not passed on, and least of all `offline`, which a Cloud takes for its own connection.
fn absent<T>(_: T) -> crate::Error {
    error!(Unavailable, "the holder has gone, or cannot do that")
}

/// A turn at a holder, for an order about one of a client's channels.
async fn turn_at(link: &DropLink, client: ClientKey, channel: u32) -> Result<Turn<'_>> {
    let direct = link.direct.as_ref().ok_or_else(|| absent(()))?;
    direct.use_channel(client, channel)?;
    let turn = timeout(LONGEST_WAIT_FOR_A_TURN, direct.turn(client)).await;
    turn.ok().flatten().ok_or_else(|| error!(Quota, "the holder is busy"))
}
