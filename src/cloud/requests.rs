//! The requests of one connection: those that are sent, and those that wait for room or for company.

use std::{collections::VecDeque, rc::Rc};

use bytes::Bytes;
use tokio::sync::oneshot;

use crate::{
    Result,
    host::Socket,
    protocol::{
        Frame, MAX_IN_FLIGHT,
        bundle::Bundler,
        cloud::{Reply, Request},
    },
};

/// With so many unanswered, a request loses nothing by a short wait. One transfer of default chunks has fewer.
const BUSY: usize = 80;

/// A reply that is not a failure, and its payload.
pub type Answer = (Reply, Bytes);
pub type Waiter = oneshot::Sender<Result<Answer>>;

pub struct Requests {
    pub socket: Rc<dyn Socket>,
    /// They wait here, not on a semaphore: a paused stream must not sit on a free slot.
    pub queued: VecDeque<(Request, Bytes, Waiter)>,
    /// Once the Jet is known to take bundles.
    pub bundler: Option<Bundler>,
    last_id: u32,
    /// Oldest first, which is the order in which most are answered.
    sent: VecDeque<(u32, Waiter)>,
}

impl Requests {
    pub fn new(socket: Rc<dyn Socket>) -> Self {
        Self { socket, queued: VecDeque::new(), bundler: None, last_id: 0, sent: VecDeque::new() }
    }

    pub fn are_waiting(&self) -> bool {
        !self.sent.is_empty()
    }

    /// Sends what there is room for, and says whether it is busy. If so, [`Requests::flush`] must follow soon.
    pub fn send_queued(&mut self) -> bool {
        let mut is_busy = false;
        while self.sent.len() < MAX_IN_FLIGHT
            && let Some((body, payload, waiter)) = self.queued.pop_front()
        {
            if waiter.is_closed() {
                continue;
            }
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            self.sent.push_back((self.last_id, waiter));
            let frame = Frame { id: self.last_id, body, payload }.encode();
            let may_wait = self.sent.len() > BUSY && Bundler::suits(frame.len());
            is_busy |= may_wait;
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
        is_busy
    }

    /// Sends the frames that are waiting for company.
    pub fn flush(&mut self) {
        if let Some(frames) = self.bundler.as_mut().and_then(Bundler::take) {
            self.socket.send(Frame::bare(0, Request::Bundle(frames)).encode());
        }
    }

    /// Who waits for the answer with this id.
    pub fn take(&mut self, id: u32) -> Option<Waiter> {
        let position = self.sent.iter().position(|(sent, _)| *sent == id)?;
        self.sent.remove(position).map(|(_, waiter)| waiter)
    }
}
