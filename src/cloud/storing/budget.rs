//! What all of a Cloud's stores together may have in memory, and which of them gets it next.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    rc::Rc,
};

use tokio::sync::oneshot;

use crate::{
    cloud::connection::Rank,
    protocol::{MAX_IN_FLIGHT, WINDOW_BYTES},
};

/// Even an empty chunk takes this much of the window, which so bounds their number too.
const SMALLEST_SHARE: usize = WINDOW_BYTES / MAX_IN_FLIGHT / 4;
/// Kept for small stores, so that they need not wait for a large one's answer.
const RESERVE: usize = 16 * SMALLEST_SHARE;
/// A browser reads some MiB ahead in each file that is open, so only this many large ones are at once.
const OPEN_FILES: usize = 8;

pub struct Window {
    bytes: Rc<Stock>,
    files: Rc<Stock>,
    stores: Cell<u32>,
}

/// One store's way to the window.
#[derive(Clone, Copy)]
pub struct Allowance<'a> {
    window: &'a Window,
    pub rank: Rank,
}

impl Default for Window {
    fn default() -> Self {
        Self { bytes: Stock::new(WINDOW_BYTES, RESERVE), files: Stock::new(OPEN_FILES, 0), stores: Cell::new(0) }
    }
}

impl Window {
    pub fn for_store(&self, size: Option<u64>) -> Allowance<'_> {
        Allowance { window: self, rank: Rank::store(size, self.stores.replace(self.stores.get().wrapping_add(1))) }
    }
}

impl Allowance<'_> {
    pub async fn bytes(self, length: usize) -> Share {
        self.window.bytes.take(length.max(SMALLEST_SHARE), self.rank).await
    }

    pub async fn file(self) -> Share {
        self.window.files.take(1, self.rank).await
    }
}

/// A semaphore whose waiters go by rank.
struct Stock {
    size: usize,
    reserve: usize,
    taken: Cell<usize>,
    waiting: RefCell<VecDeque<(Rank, usize, oneshot::Sender<Share>)>>,
}

/// It goes back when it is dropped.
#[derive(Default)]
pub struct Share(Option<(Rc<Stock>, usize)>);

impl Stock {
    fn new(size: usize, reserve: usize) -> Rc<Self> {
        Rc::new(Self { size, reserve, taken: Cell::new(0), waiting: RefCell::default() })
    }

    async fn take(self: &Rc<Self>, amount: usize, rank: Rank) -> Share {
        let (sender, share) = oneshot::channel();
        let place = self.waiting.borrow().partition_point(|&(ahead, ..)| ahead <= rank);
        self.waiting.borrow_mut().insert(place, (rank, amount, sender));
        self.hand_out();
        share.await.unwrap_or_default()
    }

    fn hand_out(self: &Rc<Self>) {
        let can_go = |(rank, amount, sender): &(Rank, usize, oneshot::Sender<Share>)| {
            sender.is_closed()
                || self.taken.get() + amount <= self.size + if rank.is_small() { self.reserve } else { 0 }
        };
        while self.waiting.borrow().front().is_some_and(can_go) {
            let next = self.waiting.borrow_mut().pop_front();
            if let Some((_, amount, sender)) = next.filter(|(.., sender)| !sender.is_closed()) {
                self.taken.update(|taken| taken + amount);
                let _ = sender.send(Share(Some((self.clone(), amount))));
            }
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if let Some((stock, amount)) = self.0.take() {
            stock.taken.update(|taken| taken - amount);
            stock.hand_out();
        }
    }
}
