//! One connection to the Jet: takes its orders, and answers each.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::join, stream};
use tokio::sync::mpsc;

use super::{
    Block, Drop,
    session::{Session, Ticket},
    writer::{self, Change},
};
use crate::{
    Code, Result,
    error::{ensure, error},
    format::{Signer, codec::Stored},
    host::{
        Socket,
        flow::{in_order, run_all},
        race,
    },
    protocol::{
        Frame, HANDSHAKE_TIMEOUT,
        drop::{Kind, Order, Report},
    },
};

/// The Jet has gone if not even a heartbeat comes for this long.
const LONGEST_SILENCE: Duration = Duration::from_secs(45);
/// How long the Jet has to move what no longer fits the quota of a Drop that is not steady.
const SHEDDING_GRACE: Duration = Duration::from_secs(10 * 60);
/// Blocks being read, or being hashed, at once.
const PARALLEL_BLOCKS: usize = 16;

/// Serves until the connection is lost, or, with `Ok`, until the Drop is stopped.
pub async fn serve(drop: &Drop, socket: &dyn Socket, identity: &Signer, may_keep: bool) -> Result<()> {
    let session = Session::new(drop, socket, identity);
    drop.earnings.iter().for_each(|earnings| earnings.meet(drop.host.dialer.address().page()));
    let (unchecked, unchecked_queue) = mpsc::unbounded_channel();
    let (reads, read_queue) = mpsc::unbounded_channel();
    let (checked, checked_queue) = mpsc::unbounded_channel();
    drop.keeping.replace(may_keep.then(|| checked.downgrade()));
    let (writer_running, mut writer_ended) = mpsc::unbounded_channel();

    let talk = async {
        let housekeeping = session.housekeeping(unchecked.clone());
        let parts = [
            session.take_orders(unchecked, reads).boxed_local(),
            session.check(unchecked_queue, checked).boxed_local(),
            session.read(read_queue).boxed_local(),
            housekeeping.boxed_local(),
            session.watch().boxed_local(),
            session.tell_page_traffic().boxed_local(),
            session.until_dismissed().boxed_local(),
            drop.until_fail_back().boxed_local(),
        ];
        let stopped = async {
            drop.stopping.notified().await;
            socket.send(Frame::bare(0, Report::Leaving).encode());
            Ok(())
        };
        let store_lost = async {
            let cause = race(writer_ended.recv(), drop.store.lost().map(|()| None)).await;
            Err(cause.unwrap_or_else(|| error!(Offline, "the Drop's storage was closed")))
        };
        race(race(stopped, store_lost), run_all(stream::iter(parts), usize::MAX)).await
    };
    // The writer is never cancelled: a write left running could land after one of the next session's.
    let write = async {
        let _ = writer::apply_all(&session, checked_queue).await.map_err(|error| writer_running.send(error));
        std::mem::drop(writer_running);
    };
    join(talk, write).await.0
}

fn drain<T>(mut queue: mpsc::UnboundedReceiver<T>) -> impl stream::Stream<Item = T> {
    stream::poll_fn(move |context| queue.poll_recv(context))
}

impl Session<'_> {
    /// Gets back within a quota that has shrunk, and now and then saves the order of use.
    async fn housekeeping(&self, changes: mpsc::UnboundedSender<(Ticket, Change)>) -> Result<()> {
        let excess = || self.drop.catalog.borrow().excess(self.drop.limits.quota);
        let (mut to_evict, to_move) = excess();
        self.announce(Report::Shedding, &to_move)?;
        while changes.send((Ticket::default(), Change::Evict(to_evict))).is_ok() {
            self.drop.host.clock.sleep(SHEDDING_GRACE).await;
            let (reshared, promoted) = excess();
            to_evict = if self.drop.capabilities.is_steady { reshared } else { [reshared, promoted].concat() };
        }
        Ok(())
    }

    async fn take_orders(
        &self,
        changes: mpsc::UnboundedSender<(Ticket, Change)>,
        reads: mpsc::UnboundedSender<(Ticket, Order, Bytes)>,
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
                Ok((Order::Put { cid, kind }, bytes)) => {
                    changes.send((ticket, Change::Put(Block { cid, bytes, kind }))).is_ok()
                }
                Ok((Order::Promote(cid), _)) => {
                    changes.send((ticket, Change::Put(Block { cid, bytes: Bytes::new(), kind: Kind::Data }))).is_ok()
                }
                Ok((Order::Delete(cids), _)) => changes.send((ticket, Change::Delete(cids.into_vec()))).is_ok(),
                // At once, so that a Drop that is busy is not taken for one that is dead.
                Ok((Order::Ping, _)) => {
                    self.answer(ticket, Ok(self.done()), Bytes::new());
                    true
                }
                Ok((Order::Terms(terms), _)) => {
                    self.answer(ticket, Ok(self.quote(*terms).await?), Bytes::new());
                    true
                }
                Ok((query, payload)) => reads.send((ticket, query, payload)).is_ok(),
                Err(_) => {
                    self.answer(ticket, Err(error!(Unsupported, "this Drop does not know that order")), Bytes::new());
                    true
                }
            };
        }
    }

    /// Passes changes on in order, less the blocks that are not what their CID says.
    async fn check(
        &self,
        unchecked: mpsc::UnboundedReceiver<(Ticket, Change)>,
        checked: mpsc::UnboundedSender<(Ticket, Change)>,
    ) -> Result<()> {
        let verify = async |change: &mut Change| {
            let Change::Put(block) = change else { return Ok(()) };
            self.drop.pacer.pace(&*self.drop.host.clock, block.bytes.len()).await;
            // It is one that the Drop has already.
            if block.bytes.is_empty() {
                block.bytes = self.drop.store.get(block.cid).await?.unwrap_or_default();
            } else if self.drop.is_in_its_jet {
                return Ok(());
            }
            ensure!(
                self.drop.host.cipher.cid(&block.bytes).await? == block.cid,
                Corrupt,
                "the block does not match its CID"
            );
            Ok(())
        };
        let judge = |(ticket, mut change)| async move { (verify(&mut change).await, ticket, change) };
        let mut verdicts = in_order(drain(unchecked).map(judge), PARALLEL_BLOCKS);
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

    async fn read(&self, reads: mpsc::UnboundedReceiver<(Ticket, Order, Bytes)>) -> Result<()> {
        let serve_one = async |(ticket, order, payload)| {
            match self.query(order, payload).await {
                Ok((report, payload)) => self.answer(ticket, Ok(report), payload),
                Err(error) if error.code == Code::Offline => return Err(error),
                Err(error) => self.answer(ticket, Err(error), Bytes::new()),
            }
            Ok(())
        };
        run_all(drain(reads).map(&serve_one), PARALLEL_BLOCKS).await
    }

    /// What the page said before this connection goes too: if that is out of date, it costs the Jet a few seconds.
    async fn tell_page_traffic(&self) -> Result<()> {
        let mut news = self.drop.page_traffic.subscribe();
        loop {
            let traffic = *news.borrow_and_update();
            if traffic.is_busy() {
                self.socket.send(Frame { id: 0, body: self.done(), payload: traffic.to_bytes().into() }.encode());
            }
            // The sender is the Drop's own, and outlives the session.
            let _ = news.changed().await;
        }
    }

    /// A Drop that wants pay leaves a Jet that names no terms.
    async fn until_dismissed(&self) -> Result<()> {
        if let Some(earnings) = &self.drop.earnings {
            self.drop.host.clock.sleep(HANDSHAKE_TIMEOUT).await;
            earnings.deal()?;
        }
        std::future::pending().await
    }

    async fn watch(&self) -> Result<()> {
        while self.heard.replace(false) {
            self.drop.host.clock.sleep(LONGEST_SILENCE).await;
        }
        Err(error!(Offline, "the Jet went silent"))
    }
}
