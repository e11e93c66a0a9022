//! Letting a reader get blocks from its own Drop and from other tabs. The right to each is checked as for a read.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::timeout;

use super::{Answer, Session};
use crate::{
    Result,
    error::{ensure, error},
    format::{Cid, PublicKey, codec::List, record::Invitation},
    host::random,
    jet::{
        fleet::{DropLink, Party, Turn, unexpected},
        index::blocks::Located,
        policy::{CopyState, DropId},
        runtime::Share,
    },
    protocol::{
        cloud::{ChunkRef, Reply},
        direct::{Holder, MAX_HOLDERS, Whereabouts, Wish, check_description},
        drop::{Order, Report},
    },
};

/// For one connection: the Drops that it is told of, and the channels that it may offer.
const MAX_NAMED: usize = 1024;
const MAX_OFFERS: u32 = 200;
/// A holder with no turn free for so long is busy.
const LONGEST_WAIT_FOR_A_TURN: Duration = Duration::from_secs(1);

/// The Drops that a reader knows of.
#[derive(Default)]
pub struct Neighbours {
    own: Option<PublicKey>,
    own_id: Option<DropId>,
    /// By their numbers. A reader can reach no other.
    named: Vec<Named>,
    offers: u32,
}

struct Named {
    id: DropId,
    channel: Option<u32>,
    is_shunned: bool,
}

impl Neighbours {
    fn get(&mut self, holder: Holder) -> Result<&mut Named> {
        self.named.get_mut(holder as usize).ok_or_else(|| error!(NotFound, "the Jet has named no such holder"))
    }

    /// Those with a channel come first.
    fn name(&mut self, mut drops: Vec<DropId>) -> Vec<Holder> {
        let find = |named: &[Named], id| named.iter().position(|named| named.id == id);
        drops.retain(|&id| {
            find(&self.named, id).map_or(self.named.len() < MAX_NAMED, |known| !self.named[known].is_shunned)
        });
        drops.sort_by_cached_key(|&id| {
            (find(&self.named, id).is_none_or(|known| self.named[known].channel.is_none()), random::<2>().ok())
        });
        let number = |id| {
            find(&self.named, id).unwrap_or_else(|| {
                self.named.push(Named { id, channel: None, is_shunned: false });
                self.named.len() - 1
            }) as Holder
        };
        drops.into_iter().take(MAX_HOLDERS).map(number).collect()
    }
}

impl Session {
    pub(super) fn pair(&self, invitation: Option<Invitation>) -> Result<Reply> {
        self.check_free()?;
        invitation.iter().try_for_each(|invitation| invitation.verify(Cid(self.nonce)))?;
        let mut neighbours = self.neighbours.lock();
        (neighbours.own, neighbours.own_id) = (invitation.map(|invitation| invitation.drop), None);
        Ok(Reply::Paired(self.parts.stun.clone()))
    }

    /// Neither end can prove that a block did or did not arrive, so nobody could be paid or charged for it.
    fn check_free(&self) -> Result<()> {
        ensure!(self.parts.billing.is_none(), Unsupported, "a paid Jet serves every block itself");
        Ok(())
    }

    fn own_drop(&self) -> Option<Arc<DropLink>> {
        let (fleet, mut neighbours) = (&self.parts.fleet, self.neighbours.lock());
        let link = neighbours.own_id.map_or_else(|| fleet.link_by_key(neighbours.own?), |id| fleet.link(id))?;
        neighbours.own_id = Some(link.id);
        Some(link)
    }

    pub(super) async fn seek(&self, chunk: ChunkRef, wish: Wish) -> Result<Answer> {
        self.check_free()?;
        let Some(right) = self.right(chunk.grant)? else { return Ok(Reply::Unpresented.into()) };
        let (blocks, own, mut may_wait) = (&self.parts.blocks, self.own_drop(), wish != Wish::Urgent);
        loop {
            let (block, proof) = self.parts.files.locate(right.clone(), chunk).await?;
            let is_kept = own.as_ref().is_some_and(|own| holders_of(&block).any(|id| id == own.id));
            let others = self.serving(&block, own.as_deref());
            let is_first = others.is_empty();
            let holders = if wish == Wish::Direct { self.neighbours.lock().name(others) } else { Vec::new() };
            if !is_kept
                && is_first
                && std::mem::take(&mut may_wait)
                && blocks.await_copy(block.cid, wish == Wish::Direct).await
            {
                continue;
            }
            own.iter().filter(|_| !is_kept).for_each(|own| blocks.expect_kept(block.cid, own, is_first));
            if wish == Wish::Urgent && !is_kept {
                return Ok(self.read(chunk, u32::MAX).await?.0);
            }
            let (size, holders) = (block.size as u32, List::new(holders, "holders")?);
            return Ok(Reply::Whereabouts(Box::new(Whereabouts { proof, cid: block.cid, size, holders })).into());
        }
    }

    fn serving(&self, block: &Located, own: Option<&DropLink>) -> Vec<DropId> {
        let serves = |link: Arc<DropLink>| link.can_serve_readers();
        holders_of(block)
            .filter(|&id| own.is_none_or(|own| own.id != id) && self.parts.fleet.link(id).is_some_and(serves))
            .collect()
    }

    /// It is one party's word, so it bears on this reader alone.
    pub(super) fn shun(&self, holder: Holder) -> Result<Reply> {
        self.neighbours.lock().get(holder)?.is_shunned = true;
        Ok(Reply::Done)
    }

    pub(super) async fn signal(&self, holder: Holder, offer: Bytes) -> Result<Answer> {
        check_description(&offer)?;
        let (link, channel) = (self.link_to(holder)?, u32::from_le_bytes(random()?));
        {
            let mut neighbours = self.neighbours.lock();
            ensure!(neighbours.offers < MAX_OFFERS, Quota, "a connection may offer {MAX_OFFERS} channels");
            neighbours.offers += 1;
        }
        let _turn = turn_at(&link, self.party, channel).await?;
        self.neighbours.lock().get(holder)?.channel = Some(channel);
        let (Report::Connecting, payload) =
            link.call(Order::Connect(channel, self.parts.stun.clone()), offer, 0).await.map_err(absent)?
        else {
            return Err(unexpected());
        };
        check_description(&payload)?;
        Ok(Answer { reply: Reply::Done, payload, share: Share::default() })
    }

    pub(super) async fn summon(&self, chunk: ChunkRef, holder: Holder, ticket: u32) -> Result<Answer> {
        let link = self.link_to(holder)?;
        let channel =
            self.neighbours.lock().get(holder)?.channel.ok_or_else(|| error!(Invalid, "no channel was offered"))?;
        let _turn = turn_at(&link, self.party, channel).await?;
        // After the wait, so that it cannot outlast a revocation.
        let Some(right) = self.right(chunk.grant)? else { return Ok(Reply::Unpresented.into()) };
        let (block, _) = self.parts.files.locate(right, chunk).await?;
        link.call(Order::Send { cid: block.cid, channel, ticket }, Bytes::new(), block.size).await.map_err(absent)?;
        self.parts.metrics.bytes_direct.inc_by(block.size as u64);
        Ok(Reply::Done.into())
    }

    fn link_to(&self, holder: Holder) -> Result<Arc<DropLink>> {
        let id = self.neighbours.lock().get(holder)?.id;
        self.parts.fleet.link(id).ok_or_else(|| absent(()))
    }
}

fn holders_of(block: &Located) -> impl Iterator<Item = DropId> {
    block.copies.iter().filter(|copy| copy.state != CopyState::Doubtful).map(|copy| copy.drop)
}

/// A Drop's own words are not passed on, and least of all `offline`, which a Cloud takes for its own connection.
fn absent<T>(_: T) -> crate::Error {
    error!(Unavailable, "the holder has gone, or cannot do that")
}

/// A turn at a holder, for an order about one of a party's channels.
async fn turn_at(link: &DropLink, party: Party, channel: u32) -> Result<Turn<'_>> {
    let direct = link.direct.as_ref().ok_or_else(|| absent(()))?;
    direct.use_channel(party, channel)?;
    let turn = timeout(LONGEST_WAIT_FOR_A_TURN, direct.turn(party)).await;
    turn.ok().flatten().ok_or_else(|| error!(Quota, "the holder is busy"))
}
