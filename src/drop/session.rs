//! One connection to the Jet: takes its orders, and answers each.

use std::{cell::Cell, time::Duration};

use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt, TryStreamExt,
    future::{join, try_join},
    stream,
};
use tokio::sync::mpsc;

use super::{
    Block, Drop,
    writer::{self, Change},
};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::Cid,
    host::{Socket, race},
    protocol::{
        Frame, MAX_FRAME_SIZE, MAX_IN_FLIGHT, WINDOW_BYTES,
        drop::{Order, Report},
    },
};

/// The Jet has gone if not even a heartbeat comes for this long.
const LONGEST_SILENCE: Duration = Duration::from_secs(45);
/// Blocks being read, or being hashed, at once.
const PARALLEL_BLOCKS: usize = 16;

/// What the parts of one session share.
pub struct Session<'a> {
    pub drop: &'a Drop,
    socket: &'a dyn Socket,
    /// Orders taken and not yet answered, and the bytes that they brought.
    owed: Cell<(usize, usize)>,
    heard: Cell<bool>,
}

/// An order that must be answered once.
pub struct Ticket {
    id: u32,
    size: usize,
}

/// Serves until the connection is lost, or, with `Ok`, until the Drop is stopped.
pub async fn serve(drop: &Drop, socket: &dyn Socket) -> Result<()> {
    let session = Session { drop, socket, owed: Cell::new((0, 0)), heard: Cell::new(true) };
    let (unchecked, unchecked_queue) = mpsc::unbounded_channel();
    let (reads, read_queue) = mpsc::unbounded_channel();
    let (checked, checked_queue) = mpsc::unbounded_channel();
    let (writer_running, mut writer_ended) = mpsc::channel::<()>(1);

    let talk = async {
        let work = try_join(session.check(unchecked_queue, checked), session.read(read_queue));
        let work = async { try_join(session.take_orders(unchecked, reads), work).await.map(|_| ()) };
        let stopped = async {
            drop.stopping.notified().await;
            socket.send(Frame::bare(0, Report::Leaving).encode());
            Ok(())
        };
        let store_lost = async {
            race(writer_ended.recv().map(|_| ()), drop.store.lost()).await;
            Err(error!(Offline, "the Drop's storage was closed"))
        };
        race(race(stopped, store_lost), race(work, session.watch())).await
    };
    // The writer is never cancelled: a write left running could land after one of the next session's.
    let write = async {
        writer::apply_all(&session, checked_queue).await;
        std::mem::drop(writer_running);
    };
    join(talk, write).await.0
}

fn drain<T>(mut queue: mpsc::UnboundedReceiver<T>) -> impl stream::Stream<Item = T> {
    stream::poll_fn(move |context| queue.poll_recv(context))
}

impl Session<'_> {
    /// Answers an order.
    pub fn answer(&self, ticket: Ticket, report: Result<Report>, payload: Bytes) {
        let (orders, bytes) = self.owed.get();
        self.owed.set((orders - 1, bytes - ticket.size));
        self.socket.send(Frame { id: ticket.id, body: report.unwrap_or_else(Report::Failed), payload }.encode());
    }

    async fn take_orders(
        &self,
        changes: mpsc::UnboundedSender<(Ticket, Change)>,
        reads: mpsc::UnboundedSender<(Ticket, Cid)>,
    ) -> Result<()> {
        loop {
            let bytes = self.socket.receive().await?;
            self.heard.set(true);
            let id = Frame::peek_id(&bytes);
            if id == 0 {
                continue;
            }
            let frame = Frame::<Order>::decode(bytes);
            let ticket = self.ticket(id, frame.as_ref().map_or(0, |frame| frame.payload.len()))?;
            // A queue is closed only when the session is ending anyway.
            let _queued = match frame.map(|frame| (frame.body, frame.payload)) {
                Ok((Order::Put { cid, reshared }, bytes)) => {
                    changes.send((ticket, Change::Put(Block { cid, bytes, reshared }))).is_ok()
                }
                Ok((Order::Delete(cids), _)) => changes.send((ticket, Change::Delete(cids.into_vec()))).is_ok(),
                Ok((Order::Get(cid), _)) => reads.send((ticket, cid)).is_ok(),
                Ok((Order::Ping | Order::Heartbeat, _)) => {
                    let free = self.drop.free(self.drop.store.usage().await?);
                    self.answer(ticket, Ok(Report::Done { free }), Bytes::new());
                    true
                }
                Err(_) => {
                    self.answer(ticket, Err(error!(Unsupported, "this Drop does not know that order")), Bytes::new());
                    true
                }
            };
        }
    }

    /// A browser cannot stop reading a socket, so a Jet that overruns its window is cut off.
    fn ticket(&self, id: u32, size: usize) -> Result<Ticket> {
        let (orders, bytes) = self.owed.get();
        let within =
            orders < MAX_IN_FLIGHT && (bytes + size).max(self.socket.backlog()) <= WINDOW_BYTES + MAX_FRAME_SIZE;
        ensure!(within, Invalid, "the Jet sent more at once than the protocol allows");
        self.owed.set((orders + 1, bytes + size));
        Ok(Ticket { id, size })
    }

    /// Passes changes on in order, less the blocks that are not what their CID says.
    async fn check(
        &self,
        unchecked: mpsc::UnboundedReceiver<(Ticket, Change)>,
        checked: mpsc::UnboundedSender<(Ticket, Change)>,
    ) -> Result<()> {
        let verify = async |change: &Change| {
            let Change::Put(block) = change else { return Ok(()) };
            self.drop.pacer.pace(&*self.drop.host.clock, block.bytes.len()).await;
            ensure!(
                self.drop.host.cipher.cid(&block.bytes).await? == block.cid,
                Corrupt,
                "the block does not match its CID"
            );
            Ok(())
        };
        let mut verdicts = drain(unchecked)
            .map(async |(ticket, change)| (verify(&change).await, ticket, change))
            .buffered(PARALLEL_BLOCKS);
        while let Some((verdict, ticket, change)) = verdicts.next().await {
            match verdict {
                Ok(()) => {
                    checked.send((ticket, change)).map_err(|_| error!(Offline, "the Drop's storage was closed"))?
                }
                Err(error) => self.answer(ticket, Err(error), Bytes::new()),
            }
        }
        Ok(())
    }

    async fn read(&self, reads: mpsc::UnboundedReceiver<(Ticket, Cid)>) -> Result<()> {
        let serve_one = async |(ticket, cid)| {
            match self.drop.store.get(cid).await {
                Ok(Some(block)) => {
                    self.drop.pacer.pace(&*self.drop.host.clock, block.len()).await;
                    self.drop.served.update(|served| served.plus(block.len() as u64));
                    self.answer(ticket, Ok(Report::Block), block);
                }
                Ok(None) => {
                    self.answer(ticket, Err(error!(NotFound, "the Drop does not hold that block")), Bytes::new())
                }
                Err(error) if error.code == Code::Offline => return Err(error),
                Err(error) => self.answer(ticket, Err(error), Bytes::new()),
            }
            Ok(())
        };
        drain(reads).map(Ok).try_for_each_concurrent(PARALLEL_BLOCKS, serve_one).await
    }

    async fn watch(&self) -> Result<()> {
        while self.heard.replace(false) {
            self.drop.host.clock.sleep(LONGEST_SILENCE).await;
        }
        Err(error!(Offline, "the Jet went silent"))
    }
}
