//! A Drop's part in direct reads: keeping what its page reads, and sending and taking blocks where the Jet says.

use std::time::Duration;

use bytes::Bytes;

use super::{
    Block, Drop,
    session::{Session, Ticket},
    writer::Change,
};
use crate::{
    Result,
    error::{ensure, error},
    format::{Cid, MAX_BLOCK_SIZE},
    host::{DirectHost, DirectOp, within},
    protocol::{
        direct::{self, Stun},
        drop::Kind,
        handshake::Capabilities,
    },
};

/// Well within what the Jet waits for an answer, so that a busy page does not cost the Drop its connection.
const MAX_WAIT: Duration = Duration::from_secs(4);

impl Drop {
    /// The same Drop, which serves readers itself if it has a page to do that through.
    #[must_use]
    pub fn direct(self, page: Option<Box<dyn DirectHost>>) -> Self {
        Self { capabilities: Capabilities { is_direct: page.is_some(), ..self.capabilities }, page, ..self }
    }

    /// A block for its own page.
    pub async fn take(&self, cid: Cid) -> Result<Option<Bytes>> {
        self.catalog.borrow_mut().note_read(cid, self.host.clock.now());
        self.store.get(cid).await
    }

    /// Keeps a block as a reshared copy, if it is serving and has room. It resolves either way.
    pub async fn keep(&self, bytes: Bytes) -> Result<()> {
        ensure!(bytes.len() <= MAX_BLOCK_SIZE, Invalid, "a block has at most {MAX_BLOCK_SIZE} bytes");
        let cid = self.host.cipher.cid(&bytes).await?;
        let (ticket, answered) = Ticket::for_keeping(cid);
        let writer = self.keeping.borrow().as_ref().and_then(|writer| writer.upgrade());
        let is_queued = writer.is_some_and(|writer| {
            writer.send((ticket, Change::Put(Block { cid, bytes, kind: Kind::Reshared }))).is_ok()
        });
        if is_queued {
            let _ = answered.await;
        }
        Ok(())
    }
}

impl Session<'_> {
    pub async fn connect(&self, channel: u32, stun: Stun, offer: &[u8]) -> Result<Bytes> {
        direct::check_description(offer)?;
        let servers = stun.urls(self.drop.host.dialer.address().hostname());
        let answer = self.page()?.ask(DirectOp::Answer, channel, &[servers.as_bytes(), b"\n", offer].concat());
        within(&*self.drop.host.clock, MAX_WAIT, answer)
            .await
            .ok_or_else(|| error!(Unavailable, "the Drop takes no more channels"))
    }

    pub async fn send(&self, channel: u32, ticket: u32, block: Bytes) -> Result<()> {
        let page = self.page()?;
        let send_all = async {
            for piece in direct::pieces(ticket, &block) {
                page.ask(DirectOp::Send, channel, &piece).await?;
            }
            Some(())
        };
        self.on_channel(channel, send_all).await
    }

    pub async fn offer(&self, channel: u32, stun: Stun) -> Result<Bytes> {
        let servers = stun.urls(self.drop.host.dialer.address().hostname());
        self.on_channel(channel, self.page()?.ask(DirectOp::Offer, channel, servers.as_bytes())).await
    }

    pub async fn accept(&self, channel: u32, answer: &[u8]) -> Result<()> {
        direct::check_description(answer)?;
        self.on_channel(channel, self.page()?.ask(DirectOp::Accept, channel, answer)).await.map(drop)
    }

    pub async fn receive(&self, channel: u32, cid: Cid, size: usize) -> Result<()> {
        ensure!(size <= MAX_BLOCK_SIZE, Invalid, "a block has at most {MAX_BLOCK_SIZE} bytes");
        let page = self.page()?;
        let receive_all = async {
            let mut block = Vec::new();
            while block.len() < size {
                block.extend_from_slice(&direct::read_piece(page.ask(DirectOp::Receive, channel, &[]).await?).ok()?.1);
            }
            let block = Bytes::from(block);
            (self.drop.host.cipher.cid(&block).await.ok()? == cid).then_some(block)
        };
        let block = self.on_channel(channel, receive_all).await?;
        self.drop.pacer.pace(&*self.drop.host.clock, size).await;
        self.drop.keep(block).await
    }

    /// A channel on which something fails, or is late, is closed.
    async fn on_channel<T>(&self, channel: u32, work: impl Future<Output = Option<T>>) -> Result<T> {
        let page = self.page()?;
        within(&*self.drop.host.clock, MAX_WAIT, work).await.ok_or_else(|| {
            drop(page.ask(DirectOp::Close, channel, &[]));
            error!(Unavailable, "the channel is closed, or its other end does not keep up")
        })
    }

    pub fn page(&self) -> Result<&dyn DirectHost> {
        self.drop.page.as_deref().ok_or_else(|| error!(Denied, "this Drop serves no reader itself"))
    }
}
