//! The work that keeps files alive with their owners away and no key in reach. The decisions are
//! [`super::policy`]'s.

mod audits;
mod losses;
mod reconcile;
mod repairer;
mod scan;
mod snapshot;
mod space;
mod sweeper;
mod worklist;

pub use audits::Auditor;
pub use reconcile::Reconciler;
pub use repairer::Repairer;
pub use scan::{Scanner, WorkQueues};
pub use space::SpaceMonitor;
pub use sweeper::Sweeper;

#[cfg(test)]
mod tests;
