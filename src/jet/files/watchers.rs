//! What exists only while somebody waits on a drive.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::jet::index::drives::Key;

#[derive(Default)]
pub struct Watched {
    pub changed: Notify,
    /// Writers of the first format take turns.
    pub turn: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
pub struct Watchers(Mutex<HashMap<Key, Weak<Watched>>>);

impl Watchers {
    pub fn announce(&self, key: Key) {
        self.0.lock().get(&key).and_then(Weak::upgrade).inspect(|watched| watched.changed.notify_waiters());
    }

    pub fn of(&self, key: Key) -> Arc<Watched> {
        let mut all = self.0.lock();
        if all.len() == all.capacity() {
            all.retain(|_, watched| watched.strong_count() > 0);
        }
        let watched = all.get(&key).and_then(Weak::upgrade).unwrap_or_default();
        all.insert(key, Arc::downgrade(&watched));
        watched
    }
}
