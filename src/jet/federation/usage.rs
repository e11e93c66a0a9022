use parking_lot::Mutex;

use crate::{
    format::evm::Amount,
    protocol::payment::{Terms, Work},
};

/// What one peer has served, and has been paid, in this run.
#[derive(Default)]
pub struct PeerUsage {
    pub count: Mutex<Count>,
    pub paying: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy, Default)]
pub struct Count {
    /// Unless it is free, or has not asked for pay yet.
    pub terms: Option<Terms>,
    /// For the blocks that were verified.
    pub earned: Amount,
    pub paid: Amount,
    /// What `earned` was when it was last paid in full.
    pub settled: Amount,
    /// Counts the payments, so that requests that were refused together pay once.
    pub round: u64,
}

impl PeerUsage {
    pub fn count(&self, bytes: u64) {
        let mut count = self.count.lock();
        count.earned += count.terms.map_or(0, |terms| terms.prices.of(Work::Serve(bytes)));
    }

    /// What it has been paid beyond its due.
    pub fn advance(&self) -> Amount {
        let Count { earned, paid, .. } = *self.count.lock();
        paid.saturating_sub(earned + earned / 20)
    }

    pub fn was_paid(&self) -> bool {
        self.count.lock().paid > 0
    }
}
