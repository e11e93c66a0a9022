//! Bounds the memory that frames take while they wait.
//!
//! Each connection owns room for one frame, and borrows more from a pool that all share. Clients
//! that sit on the whole pool slow the others to a frame at a time, and cannot stop them.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::protocol::{MAX_FRAME_SIZE, WINDOW_BYTES};

const POOL_BYTES: usize = 512 << 20;
const CONNECTION_BYTES: usize = 2 * WINDOW_BYTES;

/// The memory that connections borrow from.
pub struct Pool(Arc<Semaphore>);

impl Default for Pool {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(POOL_BYTES)))
    }
}

/// One connection's memory.
pub struct Budget {
    ceiling: Arc<Semaphore>,
    own: Arc<Semaphore>,
    pool: Arc<Semaphore>,
}

/// Bytes of a budget, returned when this is dropped.
#[derive(Default)]
pub struct Permit {
    _permits: Option<[OwnedSemaphorePermit; 2]>,
}

impl Budget {
    pub fn new(pool: &Pool) -> Self {
        let semaphore = |permits| Arc::new(Semaphore::new(permits));
        Self { ceiling: semaphore(CONNECTION_BYTES), own: semaphore(MAX_FRAME_SIZE), pool: pool.0.clone() }
    }

    /// Waits for room. A task must hold no other permit meanwhile, or it may wait for itself.
    pub async fn take(&self, bytes: usize) -> Permit {
        let bytes = bytes.min(MAX_FRAME_SIZE) as u32;
        let Ok(counted) = self.ceiling.clone().acquire_many_owned(bytes).await else { return Permit::default() };
        let backing = match self.pool.clone().try_acquire_many_owned(bytes) {
            Ok(borrowed) => Ok(borrowed),
            Err(_) => self.own.clone().acquire_many_owned(bytes).await,
        };
        Permit { _permits: backing.ok().map(|backing| [counted, backing]) }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn take_all(budget: &Budget) -> Vec<Permit> {
        std::iter::from_fn(|| tokio::task::unconstrained(budget.take(1 << 20)).now_or_never()).collect()
    }

    #[test]
    fn greedy_connections_cannot_take_another_connections_own_frame() {
        let pool = Pool::default();
        let taken: Vec<_> = (0..20).map(|_| take_all(&Budget::new(&pool))).collect();
        assert_eq!(taken[0].len(), CONNECTION_BYTES >> 20);
        assert_eq!(pool.0.available_permits(), 0);
        assert!(Budget::new(&pool).take(MAX_FRAME_SIZE).now_or_never().is_some());
        drop(taken);
        assert_eq!(pool.0.available_permits(), POOL_BYTES);
    }
}
