//! The calls that wait for a commit. Those to one path are applied in the order in which they were made.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    rc::Rc,
};

use tokio::sync::oneshot;

use super::{edits::Change, files::PendingFile, page::Entry};
use crate::{Result, error::error};

/// A call whose content is stored.
pub struct Ready {
    pub keys: Vec<String>,
    pub change: Change,
    pub pending: Option<PendingFile>,
    pub done: oneshot::Sender<Result<Option<Entry>>>,
}

/// A call's place in line.
struct Place {
    keys: Vec<String>,
    ready: RefCell<Option<Ready>>,
    is_given_up: Cell<bool>,
}

#[derive(Default)]
pub struct Queue(RefCell<Vec<Rc<Place>>>);

/// Gives up its place when it is dropped, and wakes whoever was behind it.
pub struct Ticket {
    place: Rc<Place>,
    wake: Box<dyn Fn()>,
}

impl Queue {
    /// `wake` is called whenever there may be something new to commit.
    pub fn enter(&self, keys: Vec<String>, wake: Box<dyn Fn()>) -> Ticket {
        let place = Rc::new(Place { keys, ready: RefCell::default(), is_given_up: Cell::new(false) });
        self.0.borrow_mut().push(place.clone());
        Ticket { place, wake }
    }

    /// Whether a call to this key is waiting.
    pub fn has(&self, key: &String) -> bool {
        self.0.borrow().iter().any(|place| place.keys.contains(key))
    }

    /// How many calls are still storing their content.
    pub fn unready(&self) -> usize {
        self.0.borrow().iter().filter(|place| !place.is_given_up.get() && place.ready.borrow().is_none()).count()
    }

    /// The calls that can go now, in order.
    pub fn take(&self, most: usize) -> Vec<Ready> {
        let (mut taken, mut blocked) = (Vec::new(), BTreeSet::new());
        self.0.borrow_mut().retain(|place| {
            if place.is_given_up.get() {
                return false;
            }
            let may_go = taken.len() < most && !place.keys.iter().any(|key| blocked.contains(key));
            let Some(ready) = place.ready.borrow_mut().take_if(|_| may_go) else {
                blocked.extend(place.keys.iter().cloned());
                return true;
            };
            taken.push(ready);
            false
        });
        taken
    }
}

impl Ticket {
    /// Resolves once the change is durable, with the entry that it leaves.
    pub async fn submit(self, change: Change, pending: Option<PendingFile>) -> Result<Option<Entry>> {
        let (done, outcome) = oneshot::channel();
        self.place.ready.replace(Some(Ready { keys: self.place.keys.clone(), change, pending, done }));
        (self.wake)();
        outcome.await.unwrap_or_else(|_| Err(error!(Aborted, "the call was aborted")))
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.place.is_given_up.set(true);
        (self.wake)();
    }
}
