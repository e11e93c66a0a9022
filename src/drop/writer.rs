//! Applies changes in the order in which they arrived, many blocks to a commit.

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;

use super::{
    Block, Entry,
    session::{Session, Ticket},
};
use crate::{Code, Result, error::error, format::Cid, host::within, protocol::drop::Report};

/// A batch closes at this size, so that the Jet can refill its window while the next is written.
const BATCH_BYTES: usize = 4 << 20;
/// Blocks of this size that follow each other within a `GAP` are a fast transfer, whose window covers a short wait.
const LARGE_BLOCK: usize = 64 << 10;
const GAP: u64 = 12;
/// The most milliseconds that such a block waits for others.
const LONGEST_WAIT: u64 = 60;

/// One order that changes the store.
pub enum Change {
    Put(Block),
    Delete(Vec<Cid>),
    /// The Drop's own housekeeping. There may be nothing to evict.
    Evict(Vec<Cid>),
}

/// Runs until the queue closes or the store is lost.
pub async fn apply_all(session: &Session<'_>, mut queue: mpsc::UnboundedReceiver<(Ticket, Change)>) -> Result<()> {
    let (clock, mut left_over, mut last_put) = (&*session.drop.host.clock, None, 0);
    loop {
        let next = match left_over.take() {
            Some(next) => Some(next),
            None => queue.recv().await,
        };
        let Some((ticket, change)) = next.filter(|_| !queue.is_closed()) else {
            save_times(session).await;
            return Ok(());
        };
        let (tickets, outcome) = match change {
            // Its first Jet may count on what another has no use for.
            Change::Delete(cids) if session.is_away => {
                let may_go = |cid: &Cid| {
                    !session.drop.capabilities.is_steady || session.taken_while_away.borrow_mut().remove(cid)
                };
                cids.into_iter().filter(may_go).for_each(|cid| session.drop.catalog.borrow_mut().demote(cid));
                (vec![ticket], Ok(vec![Ok(session.done())]))
            }
            Change::Delete(cids) => (vec![ticket], delete(session, &cids).await.map(|()| vec![Ok(session.done())])),
            Change::Evict(cids) if cids.is_empty() => {
                save_times(session).await;
                continue;
            }
            Change::Evict(cids) => (vec![ticket], evict(session, &cids).await.map(|()| vec![Ok(session.done())])),
            Change::Put(first) => {
                let is_flowing = clock.steady_now() <= last_put + GAP;
                let batch;
                (batch, left_over) = gather(session, (ticket, first), &mut queue, is_flowing).await;
                // A sender that waits for each answer gains nothing by it.
                let was_in_vain = is_flowing && batch.len() == 1;
                let (tickets, blocks) = batch.into_iter().unzip();
                let outcome = put(session, blocks).await;
                last_put = if was_in_vain { 0 } else { clock.steady_now() };
                (tickets, outcome)
            }
        };
        let reports = match outcome {
            Ok(reports) => reports,
            Err(error) if error.code == Code::Offline => return Err(error),
            Err(error) => vec![Err(error); tickets.len()],
        };
        for (ticket, report) in tickets.into_iter().zip(reports) {
            session.answer(ticket, report, Bytes::new());
        }
    }
}

/// The distinct blocks that come next, and the change that ended the batch, if one did.
async fn gather(
    session: &Session<'_>,
    first: (Ticket, Block),
    queue: &mut mpsc::UnboundedReceiver<(Ticket, Change)>,
    is_flowing: bool,
) -> (Vec<(Ticket, Block)>, Option<(Ticket, Change)>) {
    let (clock, store) = (&*session.drop.host.clock, &session.drop.store);
    let (deadline, mut size, mut batch) = (clock.steady_now() + LONGEST_WAIT, first.1.bytes.len(), vec![first]);
    while size < BATCH_BYTES {
        let mut next = queue.try_recv().ok();
        let is_transfer = is_flowing && batch.iter().all(|(_, block)| block.bytes.len() >= LARGE_BLOCK);
        if next.is_none() && is_transfer && store.likes_large_batches() && clock.steady_now() < deadline {
            next = within(clock, Duration::from_millis(GAP), queue.recv()).await;
        }
        match next {
            Some((ticket, Change::Put(block))) if batch.iter().all(|(_, other)| other.cid != block.cid) => {
                size += block.bytes.len();
                batch.push((ticket, block));
            }
            other => return (batch, other),
        }
    }
    (batch, None)
}

async fn put(session: &Session<'_>, mut blocks: Vec<Block>) -> Result<Vec<Result<Report>>> {
    let (drop, catalog) = (session.drop, &session.drop.catalog);
    if let Some(earnings) = &drop.earnings {
        earnings.admit(catalog.borrow().promoted(), drop.host.clock.steady_now())?;
    }
    blocks.iter_mut().for_each(|block| block.kind = catalog.borrow().kind_for(block));
    let in_the_way = catalog.borrow().to_make_room(&blocks, drop.limits.quota);
    if !in_the_way.is_empty() {
        evict(session, &in_the_way).await?;
    }
    let written = drop.store.put(&blocks, drop.limits.quota).await?;
    for (block, _) in blocks.iter().zip(&written).filter(|(_, written)| **written) {
        let size = block.bytes.len() as u64;
        if session.is_away && !catalog.borrow().holds(block.cid) {
            session.taken_while_away.borrow_mut().insert(block.cid);
        }
        catalog.borrow_mut().insert(block.cid, Entry { size, used: drop.host.clock.now(), kind: block.kind });
        drop.received.update(|received| received.plus(size));
    }
    Ok(written
        .into_iter()
        .map(|written| written.then(|| session.done()).ok_or_else(|| error!(Quota, "the Drop is full")))
        .collect())
}

/// The Jet hears first, so that it does not ask for what has gone.
async fn evict(session: &Session<'_>, cids: &[Cid]) -> Result<()> {
    session.announce(Report::Evicted, cids)?;
    delete(session, cids).await
}

async fn delete(session: &Session<'_>, cids: &[Cid]) -> Result<()> {
    // A staked store lists what it is told to delete, and a Jet must not grow that list without end.
    let held: Vec<Cid> = cids.iter().copied().filter(|&cid| session.drop.catalog.borrow().holds(cid)).collect();
    session.drop.store.delete(&held).await?;
    held.into_iter().for_each(|cid| session.drop.catalog.borrow_mut().remove(cid));
    Ok(())
}

/// If this fails, eviction only goes by older times.
async fn save_times(session: &Session<'_>) {
    let read = session.drop.catalog.borrow_mut().take_read();
    if !read.is_empty() {
        let _ = session.drop.store.touch(&read).await;
    }
}
