//! Work that several calls want at the same time, and that is done once for all of them.

use std::{
    cell::RefCell,
    rc::{Rc, Weak},
};

use tokio::sync::OnceCell;

/// See the module's description.
pub struct SingleFlight<K, T>(RefCell<Vec<(K, Weak<OnceCell<T>>)>>);

impl<K, T> Default for SingleFlight<K, T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<K: PartialEq, T: Clone> SingleFlight<K, T> {
    /// The outcome of the work under way for this key, or else of `work`. If its call is cancelled, another takes over.
    pub async fn join(&self, key: K, work: impl Future<Output = T>) -> T {
        let outcome = self.outcome_for(key);
        outcome.get_or_init(|| Box::pin(work)).await.clone()
    }

    fn outcome_for(&self, key: K) -> Rc<OnceCell<T>> {
        let mut flights = self.0.borrow_mut();
        flights.retain(|(_, outcome)| outcome.upgrade().is_some_and(|outcome| !outcome.initialized()));
        flights.iter().find(|(known, _)| *known == key).and_then(|(_, outcome)| outcome.upgrade()).unwrap_or_else(
            || {
                let outcome = Rc::default();
                flights.push((key, Rc::downgrade(&outcome)));
                outcome
            },
        )
    }
}
