//! Applies changes in the order in which they arrived, many blocks to a commit.

use bytes::Bytes;
use tokio::sync::mpsc;

use super::{
    Block,
    session::{Session, Ticket},
};
use crate::{Code, Result, error::error, format::Cid, protocol::drop::Report};

/// A batch closes at this size, so that the Jet can refill its window while the next is written.
const BATCH_BYTES: usize = 4 << 20;

/// One order that changes the store.
pub enum Change {
    Put(Block),
    Delete(Vec<Cid>),
}

/// Runs until the queue closes or the store is lost.
pub async fn apply_all(session: &Session<'_>, mut queue: mpsc::UnboundedReceiver<(Ticket, Change)>) {
    let mut left_over = None;
    loop {
        let next = match left_over.take() {
            Some(next) => Some(next),
            None => queue.recv().await,
        };
        let Some((ticket, change)) = next.filter(|_| !queue.is_closed()) else { return };
        let (tickets, outcome) = match change {
            Change::Delete(cids) => (vec![ticket], delete(session, &cids).await),
            Change::Put(first) => {
                let (mut size, mut tickets, mut blocks) = (first.bytes.len(), vec![ticket], vec![first]);
                while size < BATCH_BYTES && left_over.is_none() {
                    match queue.try_recv() {
                        Ok((ticket, Change::Put(block))) if blocks.iter().all(|other| other.cid != block.cid) => {
                            size += block.bytes.len();
                            tickets.push(ticket);
                            blocks.push(block);
                        }
                        Ok(other) => left_over = Some(other),
                        Err(_) => break,
                    }
                }
                (tickets, put(session, &blocks).await)
            }
        };
        let reports = match outcome {
            Ok(reports) => reports,
            Err(error) if error.code == Code::Offline => return,
            Err(error) => vec![Err(error); tickets.len()],
        };
        for (ticket, report) in tickets.into_iter().zip(reports) {
            session.answer(ticket, report, Bytes::new());
        }
    }
}

async fn put(Session { drop, .. }: &Session<'_>, blocks: &[Block]) -> Result<Vec<Result<Report>>> {
    let (written, usage) = drop.store.put(blocks, drop.limits.quota).await?;
    let report = |(block, written): (&Block, bool)| {
        if !written {
            return Err(error!(Quota, "the Drop is full"));
        }
        drop.received.update(|received| received.plus(block.bytes.len() as u64));
        Ok(Report::Done { free: drop.free(usage) })
    };
    Ok(blocks.iter().zip(written).map(report).collect())
}

async fn delete(Session { drop, .. }: &Session<'_>, cids: &[Cid]) -> Result<Vec<Result<Report>>> {
    Ok(vec![Ok(Report::Done { free: drop.free(drop.store.delete(cids).await?) })])
}
