//! Groups that wait for something, the most urgent first. It has a bound, and remembers when that has lost some.

use std::collections::{BTreeSet, HashMap};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::jet::blocks::Key;

const CAPACITY: usize = 65_536;

#[derive(Default)]
pub struct Worklist {
    urgencies: HashMap<Key, isize>,
    order: BTreeSet<(isize, Key)>,
    has_overflowed: bool,
}

impl Worklist {
    /// Lower is sooner. With no urgency, the group leaves the list. Says whether it is new to it.
    pub fn set(&mut self, key: Key, urgency: Option<isize>) -> bool {
        let earlier = self.urgencies.remove(&key).inspect(|&earlier| _ = self.order.remove(&(earlier, key)));
        let Some(urgency) = urgency else { return false };
        self.urgencies.insert(key, urgency);
        self.order.insert((urgency, key));
        if self.order.len() > CAPACITY {
            self.has_overflowed = true;
            self.order.pop_last().inspect(|(_, last)| _ = self.urgencies.remove(last));
        }
        earlier.is_none()
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.order.iter().map(|&(_, key)| key)
    }

    /// Whether groups were lost, which only a look at every group can find again. It says so once.
    pub fn take_overflow(&mut self) -> bool {
        std::mem::take(&mut self.has_overflowed)
    }

    /// The same, once there is room for them.
    pub fn has_room_for_lost(&mut self) -> bool {
        self.len() < CAPACITY / 4 && self.take_overflow()
    }
}

/// A worklist that one task fills, and another works through.
#[derive(Default)]
pub struct Queue {
    pub list: Mutex<Worklist>,
    /// Signalled when there is more to do, or more can be done.
    pub changed: Notify,
}

impl Queue {
    pub fn set(&self, key: Key, urgency: Option<isize>) {
        if self.list.lock().set(key, urgency) {
            self.changed.notify_one();
        }
    }
}
