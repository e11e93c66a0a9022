//! The orders that change nothing: reads, audits and the inventory.

use bytes::Bytes;

use super::{session::Session, shelf::Shelf};
use crate::{
    Result,
    error::error,
    format::{Cid, codec::List},
    inventory::{Bloom, Tree},
    protocol::drop::{MAX_CIDS, Order, Report},
};

impl Session<'_> {
    /// The report and its payload.
    pub async fn query(&self, order: Order) -> Result<(Report, Bytes)> {
        let report = match order {
            Order::Get(cid) => {
                let block = self.block(cid).await?;
                self.shelf.borrow_mut().note_read(cid, self.drop.host.clock.now());
                self.drop.pacer.pace(&*self.drop.host.clock, block.len()).await;
                self.drop.served.update(|served| served.plus(block.len() as u64));
                return Ok((Report::Block, block));
            }
            Order::Audit(challenge) => {
                Report::Audit(challenge.respond(self.identity, &self.block(challenge.cid).await?)?)
            }
            Order::Root => Report::Root(self.tree.borrow_mut().insert(Tree::new(self.shelf.borrow().cids())).root()),
            Order::Nodes(hashes) => {
                let tree = self.tree.borrow();
                let nodes = hashes.iter().map(|hash| tree.as_ref()?.node(hash)).collect::<Option<_>>();
                Report::Nodes(List::new(
                    nodes.ok_or_else(|| error!(NotFound, "the inventory has no such node"))?,
                    "nodes",
                )?)
            }
            Order::Bloom => return Ok((Report::Bloom, Bloom::of(self.shelf.borrow().cids()).0)),
            Order::Has(cids) => self.those(&cids, Shelf::holds)?,
            Order::Reshared(cids) => self.those(&cids, Shelf::is_reshared)?,
            Order::Records { after } => {
                Report::Cids(List::new(self.shelf.borrow().records_after(after).take(MAX_CIDS).collect(), "records")?)
            }
            Order::Heartbeat | Order::Ping | Order::Put { .. } | Order::Delete(_) => self.done(),
        };
        Ok((report, Bytes::new()))
    }

    fn those(&self, cids: &[Cid], is_meant: fn(&Shelf, Cid) -> bool) -> Result<Report> {
        List::new(cids.iter().copied().filter(|&cid| is_meant(&self.shelf.borrow(), cid)).collect(), "blocks")
            .map(Report::Cids)
    }

    async fn block(&self, cid: Cid) -> Result<Bytes> {
        self.drop.store.get(cid).await?.ok_or_else(|| error!(NotFound, "the Drop does not hold that block"))
    }
}
