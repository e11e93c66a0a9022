//! What all of a Cloud's stores together may have in memory, and which of them gets it next.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
};

use tokio::sync::oneshot;

use crate::{
    cloud::connection::Priority,
    protocol::{MAX_IN_FLIGHT, WINDOW_BYTES},
};

/// Even an empty chunk takes this much of the window, which so bounds their number too.
const SMALLEST_PERMIT: usize = WINDOW_BYTES / MAX_IN_FLIGHT / 4;
/// Kept for small stores, so that they need not wait for a large one's answer.
const RESERVE: usize = 16 * SMALLEST_PERMIT;
/// A browser reads some MiB ahead in each file that is open, so only this many large ones are at once.
const OPEN_FILES: usize = 8;

pub struct MemoryBudget {
    bytes: Rc<Semaphore>,
    files: Rc<Semaphore>,
    stores: Cell<u32>,
}

/// One store's way to the window.
#[derive(Clone, Copy)]
pub struct StoreBudget<'a> {
    budget: &'a MemoryBudget,
    pub priority: Priority,
}

impl Default for MemoryBudget {
    fn default() -> Self {
        Self {
            bytes: Semaphore::new(WINDOW_BYTES, RESERVE),
            files: Semaphore::new(OPEN_FILES, 0),
            stores: Cell::new(0),
        }
    }
}

impl MemoryBudget {
    pub fn for_store(&self, size: Option<u64>) -> StoreBudget<'_> {
        StoreBudget {
            budget: self,
            priority: Priority::store(size, self.stores.replace(self.stores.get().wrapping_add(1))),
        }
    }
}

impl StoreBudget<'_> {
    pub async fn bytes(self, length: usize) -> Permit {
        self.budget.bytes.take(length.max(SMALLEST_PERMIT), self.priority).await
    }

    pub async fn file(self) -> Permit {
        self.budget.files.take(1, self.priority).await
    }
}

/// A semaphore whose waiters go by priority.
struct Semaphore {
    size: usize,
    reserve: usize,
    taken: Cell<usize>,
    waiting: RefCell<VecDeque<(Priority, usize, oneshot::Sender<Permit>)>>,
}

/// It goes back when it is dropped.
#[derive(Default)]
pub struct Permit(Option<(Rc<Semaphore>, usize)>);

impl Semaphore {
    fn new(size: usize, reserve: usize) -> Rc<Self> {
        Rc::new(Self { size, reserve, taken: Cell::new(0), waiting: RefCell::default() })
    }

    async fn take(self: &Rc<Self>, amount: usize, priority: Priority) -> Permit {
        let (sender, permit) = oneshot::channel();
        let place = self.waiting.borrow().partition_point(|&(ahead, ..)| ahead <= priority);
        self.waiting.borrow_mut().insert(place, (priority, amount, sender));
        self.hand_out();
        permit.await.unwrap_or_default()
    }

    fn hand_out(self: &Rc<Self>) {
        let can_go = |(priority, amount, sender): &(Priority, usize, oneshot::Sender<Permit>)| {
            sender.is_closed()
                || self.taken.get() + amount <= self.size + if priority.is_small() { self.reserve } else { 0 }
        };
        while self.waiting.borrow().front().is_some_and(can_go) {
            let next = self.waiting.borrow_mut().pop_front();
            if let Some((_, amount, sender)) = next.filter(|(.., sender)| !sender.is_closed()) {
                self.taken.update(|taken| taken + amount);
                let _ = sender.send(Permit(Some((self.clone(), amount))));
            }
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some((semaphore, amount)) = self.0.take() {
            semaphore.taken.update(|taken| taken - amount);
            semaphore.hand_out();
        }
    }
}
