//! What the parts of one connection to the Jet share, and how they answer it.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::Drop;
use crate::{
    Result,
    error::ensure,
    format::{Cid, Signer, codec::List},
    host::Socket,
    inventory::Tree,
    protocol::{
        Frame, MAX_FRAME_SIZE, MAX_IN_FLIGHT, Parts, WINDOW_BYTES,
        drop::{MAX_CIDS, Report},
    },
};

/// What the parts of one session share.
pub struct Session<'a> {
    pub drop: &'a Drop,
    pub identity: &'a Signer,
    /// Whether this is not its first Jet.
    pub is_away: bool,
    /// Blocks that its first Jet cannot be counting on.
    pub taken_while_away: RefCell<BTreeSet<Cid>>,
    /// The inventory as of the Jet's last request for its root.
    pub tree: RefCell<Option<Tree>>,
    pub socket: &'a dyn Socket,
    /// Orders taken and not yet answered, and the bytes that they brought.
    owed: Cell<(usize, usize)>,
    pub heard: Cell<bool>,
}

/// An order that must be answered once. The default stands for the Drop's own request.
#[derive(Default)]
pub struct Ticket {
    id: u32,
    size: usize,
    /// A block that its page has read, and what tells the page that it is dealt with.
    keeping: Option<(Cid, oneshot::Sender<()>)>,
}

impl Ticket {
    pub fn for_keeping(cid: Cid) -> (Self, oneshot::Receiver<()>) {
        let (answer, answered) = oneshot::channel();
        (Self { keeping: Some((cid, answer)), ..Self::default() }, answered)
    }
}

impl<'a> Session<'a> {
    pub fn new(drop: &'a Drop, socket: &'a dyn Socket, identity: &'a Signer) -> Self {
        Self {
            drop,
            identity,
            is_away: drop.host.dialer.preferred().is_some(),
            taken_while_away: RefCell::default(),
            tree: RefCell::default(),
            socket,
            owed: Cell::new((0, 0)),
            heard: Cell::new(true),
        }
    }

    /// Answers an order.
    pub fn answer(&self, ticket: Ticket, report: Result<Report>, payload: Bytes) {
        let (orders, bytes) = self.owed.get();
        self.owed.set((orders - usize::from(ticket.id != 0), bytes - ticket.size));
        let report = report.map(|report| ticket.keeping.map_or(report, |(cid, _)| Report::Kept(cid)));
        let Parts(head, payload) =
            Frame { id: ticket.id, body: report.unwrap_or_else(Report::Failed), payload }.into_parts();
        self.socket.send_joined(head, payload);
    }

    /// The report for an order that is carried out.
    pub fn done(&self) -> Report {
        Report::Done { free: self.drop.catalog.borrow().free(self.drop.limits.quota) }
    }

    /// Tells the Jet of some blocks, unasked.
    pub fn announce(&self, news: fn(List<Cid, MAX_CIDS>) -> Report, cids: &[Cid]) -> Result<()> {
        for cids in cids.chunks(MAX_CIDS) {
            self.socket.send(Frame::bare(0, news(List::new(cids.to_vec(), "blocks")?)).encode());
        }
        Ok(())
    }

    /// A browser cannot stop reading a socket, so a Jet that overruns its window is cut off.
    pub fn ticket(&self, id: u32, size: usize) -> Result<Ticket> {
        let (orders, bytes) = self.owed.get();
        let within =
            orders < MAX_IN_FLIGHT && (bytes + size).max(self.socket.backlog()) <= WINDOW_BYTES + MAX_FRAME_SIZE;
        ensure!(within, Invalid, "the Jet sent more at once than the protocol allows");
        self.owed.set((orders + 1, bytes + size));
        Ok(Ticket { id, size, keeping: None })
    }
}
