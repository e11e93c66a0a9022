//! The work that keeps files alive with their owners away and no key in reach. The decisions are
//! [`super::policy`]'s.

mod audits;
mod census;
mod crew;
mod losses;
mod reconcile;
mod space;
mod survey;
mod sweeper;
mod worklist;

pub use audits::Auditor;
pub use crew::Crew;
pub use reconcile::Reconciler;
pub use space::SpaceWatch;
pub use survey::{Agenda, Surveyor};
pub use sweeper::Sweeper;

#[cfg(test)]
mod tests;
