//! The requests of one connection: those that are sent, and those that wait for room or for company.

use std::{collections::VecDeque, rc::Rc};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::{
    congestion::{BlockInFlight, Congestion, Direction, LINGER},
    priority::Priority,
};
use crate::{
    Result,
    host::Socket,
    protocol::{
        Frame, MAX_IN_FLIGHT,
        bundle::Bundler,
        cloud::{Reply, Request},
        drop::PageTraffic,
    },
};

/// With so many unanswered, a request loses nothing by a short wait. One transfer of default chunks has fewer.
const BUSY: usize = 80;

/// A reply that is not a failure, and its payload.
pub type Answer = (Reply, Bytes);
pub type Waiter = oneshot::Sender<Result<Answer>>;

/// What a request means for the line, beside its payload.
#[derive(Clone, Copy, Default)]
pub struct Transfer {
    pub priority: Priority,
    /// The block that answers it: its likely size, and its greatest.
    pub expected: u32,
    pub most: u32,
}

struct Queued {
    body: Request,
    payload: Bytes,
    transfer: Transfer,
    waiter: Waiter,
}

struct Sent {
    id: u32,
    at: u64,
    /// A probe has none.
    waiter: Option<Waiter>,
    block: Option<BlockInFlight>,
    most: u32,
    /// Whether it has a block sent down a channel, which is no passage of this connection.
    is_delivery: bool,
    holds_transfers: bool,
}

pub struct Requests {
    pub socket: Rc<dyn Socket>,
    /// Once the Jet is known to take bundles.
    pub bundler: Option<Bundler>,
    pub congestion: Congestion,
    /// Blocks to go up, blocks to come down, and the rest; each by priority. They wait here, not on a semaphore: a paused
    /// stream must not sit on a free slot.
    queues: [VecDeque<Queued>; 3],
    last_id: u32,
    /// Oldest first, which is the order in which most are answered.
    sent: VecDeque<Sent>,
    /// The steps of small calls that transfers pause for, and until when the next is expected.
    holders: usize,
    hold_until: u64,
    is_busy: bool,
}

impl Requests {
    pub fn new(socket: Rc<dyn Socket>, round_trip: u64) -> Self {
        let (bundler, queues, last_id, sent, holders, hold_until, is_busy) = Default::default();
        Self {
            socket,
            bundler,
            congestion: Congestion::new(round_trip),
            queues,
            last_id,
            sent,
            holders,
            hold_until,
            is_busy,
        }
    }

    pub fn are_waiting(&self) -> bool {
        !self.sent.is_empty()
    }

    pub fn are_queued(&self) -> bool {
        self.queues.iter().any(|queue| !queue.is_empty())
    }

    /// Which ways blocks are under way.
    pub fn traffic(&self) -> PageTraffic {
        let is_moving = |way| self.sent.iter().any(|sent| sent.block.is_some_and(|block| block.direction == way));
        PageTraffic {
            is_reading: is_moving(Direction::Down) || self.sent.iter().any(|sent| sent.is_delivery),
            is_storing: is_moving(Direction::Up),
        }
    }

    /// The largest block that may be on its way down.
    pub fn largest_answer(&self) -> u32 {
        self.sent.iter().map(|sent| sent.most).max().unwrap_or(0)
    }

    pub fn add(&mut self, body: Request, payload: Bytes, transfer: Transfer, waiter: Waiter) {
        let queue = match body {
            Request::Put { .. } => &mut self.queues[Direction::Up as usize],
            Request::ForDrive(..) if !payload.is_empty() => &mut self.queues[Direction::Up as usize],
            _ if transfer.expected > 0 => &mut self.queues[Direction::Down as usize],
            _ => &mut self.queues[2],
        };
        queue.insert(
            queue.partition_point(|ahead| ahead.transfer.priority <= transfer.priority),
            Queued { body, payload, transfer, waiter },
        );
    }

    /// Sends what there is room for, and says whether it is busy. If so, [`Requests::flush`] must follow soon.
    pub fn send_queued(&mut self, now: u64) -> bool {
        for direction in [None, Some(Direction::Down), Some(Direction::Up)] {
            while self.sent.len() < MAX_IN_FLIGHT && self.send_next(direction, now) {}
        }
        let (are_queued, sent) = (self.are_queued(), &self.sent);
        let is_stuck = |congestion: &Congestion| {
            let mut blocks = sent.iter().filter_map(|sent| sent.block).filter(|block| block.size > 0);
            are_queued && blocks.next().is_some_and(|oldest| congestion.is_overdue(&oldest, now))
        };
        if sent.len() < MAX_IN_FLIGHT && self.congestion.starts_probe(is_stuck, now) {
            let probe =
                Sent { id: 0, at: now, waiter: None, block: None, most: 0, is_delivery: false, holds_transfers: false };
            self.send(probe, Request::Terms, Bytes::new());
        }
        std::mem::take(&mut self.is_busy)
    }

    /// Says whether the queue moved.
    fn send_next(&mut self, direction: Option<Direction>, now: u64) -> bool {
        let queue = &mut self.queues[direction.map_or(2, |direction| direction as usize)];
        let Some(next) = queue.front() else { return false };
        if next.waiter.is_closed() {
            return queue.pop_front().is_some();
        }
        let (size, is_small) =
            (next.payload.len().max(next.transfer.expected as usize), next.transfer.priority.is_small());
        if let Some(direction) = direction {
            let blocks = self.sent.iter().filter_map(|sent| sent.block).filter(|other| other.direction == direction);
            if !self.congestion.has_room(direction, size, || blocks.map(|other| other.size).max().unwrap_or(0))
                || !is_small && self.congestion.holds_transfers(self.holders > 0 || now < self.hold_until, now)
            {
                return false;
            }
        }
        let Some(Queued { body, payload, transfer, waiter }) = queue.pop_front() else { return false };
        let may_take_long = matches!(
            body,
            Request::Roster(_)
                | Request::Commit(..)
                | Request::CommitNew(..)
                | Request::CommitPending(..)
                | Request::Log(_)
        );
        let is_delivery = matches!(body, Request::Deliver { .. });
        let holds_transfers = is_small && !may_take_long && self.congestion.is_crowded();
        self.holders += usize::from(holds_transfers);
        let block = direction.map(|direction| self.congestion.on_send(direction, size, now));
        self.send(
            Sent { id: 0, at: now, waiter: Some(waiter), block, most: transfer.most, is_delivery, holds_transfers },
            body,
            payload,
        );
        true
    }

    fn send(&mut self, sent: Sent, body: Request, payload: Bytes) {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.sent.push_back(Sent { id: self.last_id, ..sent });
        let frame = Frame { id: self.last_id, body, payload }.encode();
        let may_wait = self.sent.len() > BUSY && Bundler::suits(frame.len());
        self.is_busy |= may_wait;
        match self.bundler.as_mut().filter(|_| may_wait) {
            Some(bundler) => {
                if !bundler.add(frame.into()) {
                    self.flush();
                }
            }
            None => {
                self.flush();
                self.socket.send(frame);
            }
        }
    }

    /// Sends the frames that are waiting for company.
    pub fn flush(&mut self) {
        if let Some(frames) = self.bundler.as_mut().and_then(Bundler::take) {
            self.socket.send(Frame::bare(0, Request::Bundle(frames)).encode());
        }
    }

    /// Who waits for the answer with this id, which took so many bytes.
    pub fn take(&mut self, id: u32, length: usize, now: u64) -> Option<Waiter> {
        let position = self.sent.iter().position(|sent| sent.id == id)?;
        let Sent { at, waiter, block, holds_transfers, .. } = self.sent.remove(position)?;
        self.congestion.note_round_trip(now - at);
        if let Some(block) = block {
            self.congestion.on_answer(block, if block.direction == Direction::Up { block.size } else { length }, now);
        }
        if holds_transfers {
            (self.holders, self.hold_until) = (self.holders - 1, now + LINGER);
        }
        if waiter.is_none() && self.congestion.end_probe([0, 1].map(|lane| !self.queues[lane].is_empty()), now) {
            for block in self.sent.iter_mut().filter_map(|sent| sent.block.as_mut()) {
                if self.congestion.is_overdue(block, now) {
                    self.congestion.write_off(block);
                }
            }
        }
        waiter
    }
}
