//! The orders that change no block: reads, audits, the inventory and money.

use bytes::Bytes;

use super::{catalog::Catalog, earnings::Earnings, session::Session};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{Cid, audit, codec::List, evm::EvmSignature, pledge::Pledge},
    inventory::{Bloom, Tree},
    protocol::{
        drop::{MAX_CIDS, Order, Report},
        payment::Terms,
    },
};

impl Session<'_> {
    /// The report and its payload.
    pub async fn query(&self, order: Order, payload: Bytes) -> Result<(Report, Bytes)> {
        let report = match order {
            Order::Get(cid) => return Ok((Report::Block, self.serve(cid).await?)),
            Order::Connect(channel, stun) => {
                return Ok((Report::Connecting, self.connect(channel, stun, &payload).await?));
            }
            Order::Send { cid, channel, ticket } => {
                self.page()?;
                self.send(channel, ticket, self.serve(cid).await?).await?;
                self.done()
            }
            Order::Offer(channel, stun) => return Ok((Report::Connecting, self.offer(channel, stun).await?)),
            Order::Accept(channel) => self.accept(channel, &payload).await.map(|()| self.done())?,
            Order::Receive { cid, size, channel } => {
                self.receive(channel, cid, size as usize).await.map(|()| self.done())?
            }
            Order::Audit(challenge) => {
                Report::Audit(challenge.respond(self.identity, &self.block(challenge.cid).await?)?)
            }
            Order::Root => {
                Report::Root(self.tree.borrow_mut().insert(Tree::new(self.drop.catalog.borrow().cids())).root())
            }
            Order::Nodes(hashes) => {
                let tree = self.tree.borrow();
                let nodes = hashes.iter().map(|hash| tree.as_ref()?.node(hash)).collect::<Option<_>>();
                Report::Nodes(List::new(
                    nodes.ok_or_else(|| error!(NotFound, "the inventory has no such node"))?,
                    "nodes",
                )?)
            }
            Order::Bloom => return Ok((Report::Bloom, Bloom::of(self.drop.catalog.borrow().cids()).0)),
            Order::Has(cids) => self.those(&cids, Catalog::holds)?,
            Order::Reshared(cids) => self.those(&cids, Catalog::is_reshared)?,
            Order::Records { after } => Report::Cids(List::new(
                self.drop.catalog.borrow().records_after(after).take(MAX_CIDS).collect(),
                "records",
            )?),
            Order::Pay(claim) => {
                self.earnings()?.take(*claim, &*self.drop.store, self.drop.host.clock.now()).await?;
                self.done()
            }
            Order::Pledge { cids, until } => Report::Pledged(List::new(self.pledge(&cids, until).await?, "pledges")?),
            Order::Heartbeat
            | Order::Terms(_)
            | Order::Ping
            | Order::Put { .. }
            | Order::Promote(_)
            | Order::Delete(_) => self.done(),
        };
        Ok((report, Bytes::new()))
    }

    /// A block to be sent out, once the bandwidth cap allows.
    async fn serve(&self, cid: Cid) -> Result<Bytes> {
        let (block, clock) = (self.block(cid).await?, &*self.drop.host.clock);
        if let Some(earnings) = &self.drop.earnings {
            earnings.serve(block.len() as u64, self.drop.catalog.borrow().promoted(), clock.steady_now())?;
        }
        self.drop.catalog.borrow_mut().note_read(cid, clock.now());
        self.drop.pacer.pace(clock, block.len()).await;
        self.drop.served.update(|served| served.plus(block.len() as u64));
        Ok(block)
    }

    /// Answers a paid Jet's terms. A Drop that cannot take them ends the session.
    pub async fn quote(&self, terms: Terms) -> Result<Report> {
        let Some(earnings) = &self.drop.earnings else { return Ok(Report::Quote(None)) };
        let quote = earnings.quote(
            terms,
            self.identity.public_key(),
            self.drop.claims().await?,
            self.drop.host.clock.steady_now(),
        )?;
        Ok(Report::Quote(Some(Box::new(quote))))
    }

    fn earnings(&self) -> Result<&Earnings> {
        self.drop.earnings.as_ref().ok_or_else(|| error!(Invalid, "this Drop works for free"))
    }

    /// It signs only for roots that it has just worked out itself, from blocks that are intact.
    async fn pledge(&self, cids: &[Cid], until: u64) -> Result<Vec<Option<EvmSignature>>> {
        let (earnings, mut signatures) = (self.earnings()?, Vec::new());
        let staker = earnings.earner.staker.as_ref().ok_or_else(|| error!(Invalid, "this Drop has no stake"))?;
        let jet = earnings.pledgee()?;
        ensure!(until <= (self.drop.host.clock.now() + staker.term) / 1000, Invalid, "the pledge reaches too far");
        for &cid in cids {
            let block = match self.block(cid).await {
                // A store that is out of reach has lost nothing, and a missing pledge would count as a loss.
                Err(error) if error.code == Code::Offline => return Err(error),
                read => read.ok().filter(|block| Cid::of(block) == cid && self.drop.catalog.borrow().holds(cid)),
            };
            let pledge = block.map(|block| Pledge::new(jet, cid, block.len(), audit::root(&block), until));
            signatures.push(pledge.map(|pledge| (staker.sign)(&staker.contract.pledge_digest(pledge))));
        }
        Ok(signatures)
    }

    fn those(&self, cids: &[Cid], is_meant: fn(&Catalog, Cid) -> bool) -> Result<Report> {
        List::new(cids.iter().copied().filter(|&cid| is_meant(&self.drop.catalog.borrow(), cid)).collect(), "blocks")
            .map(Report::Cids)
    }

    async fn block(&self, cid: Cid) -> Result<Bytes> {
        self.drop.store.get(cid).await?.ok_or_else(|| error!(NotFound, "the Drop does not hold that block"))
    }
}
