//! Letting a page's other tasks run in the middle of long work, however many futures share that work.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    rc::Rc,
    task::Poll,
};

use futures_util::{
    FutureExt,
    future::{LocalBoxFuture, Shared},
};

use super::{Clock, TimeSlicer};
use crate::format::UnixMillis;

/// The clock is read at every so many calls. So short work never waits for a turn.
const CALLS_BETWEEN_LOOKS: u32 = 16;

/// A [`TimeSlicer`] for many futures at once.
pub struct Slicer {
    clock: Rc<dyn Clock>,
    calls: Cell<u32>,
    started: Cell<UnixMillis>,
    turn: RefCell<Option<Shared<LocalBoxFuture<'static, ()>>>>,
}

impl Slicer {
    /// With a slice that starts now.
    pub fn new(clock: Rc<dyn Clock>) -> Self {
        Self { started: Cell::new(clock.steady_now()), clock, calls: Cell::default(), turn: RefCell::default() }
    }

    /// Waits for the next turn of the event loop, if the slice is used up.
    pub async fn pause(&self) {
        self.calls.update(|calls| (calls + 1) % CALLS_BETWEEN_LOOKS);
        let is_due = self.calls.get() == 0 && self.clock.steady_now() >= self.started.get() + TimeSlicer::MILLISECONDS;
        if is_due {
            self.turn.borrow_mut().get_or_insert_with(|| self.clock.next_turn().shared());
        }
        // Those that wake in one turn share its slice.
        while let Some(turn) = self.waited_for() {
            turn.clone().await;
            if self.turn.borrow_mut().take_if(|current| current.peek().is_some()).is_some() {
                self.started.set(self.clock.steady_now());
            }
        }
    }

    fn waited_for(&self) -> Option<Shared<LocalBoxFuture<'static, ()>>> {
        self.turn.borrow().clone()
    }
}

/// Lets the futures that are ready run first, with no turn of the event loop.
pub async fn yield_once() {
    let mut has_yielded = false;
    poll_fn(|context| {
        context.waker().wake_by_ref();
        if std::mem::replace(&mut has_yielded, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}
