//! The work that keeps files alive with their owners away and no key in reach. The decisions are
//! [`super::policy`]'s.

mod audits;
mod losses;
mod reconcile;
mod survey;
mod sweeper;

pub use audits::Auditor;
pub use reconcile::Reconciler;
pub use survey::Surveyor;
pub use sweeper::Sweeper;

#[cfg(test)]
mod tests;
