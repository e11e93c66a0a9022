//! Telling the operator which files cannot be read.

use std::collections::BTreeSet;

use crate::{
    format::Cid,
    jet::runtime::{Alert, Metrics},
};

/// The most files that are told apart, and that one line of the log names.
pub const MOST_COUNTED: usize = 100_000;
const MOST_NAMED: usize = 8;

/// The files that the last survey could not have read.
#[derive(Default)]
pub struct Losses(BTreeSet<Cid>);

impl Losses {
    pub fn report(&mut self, unreadable: BTreeSet<Cid>, metrics: &Metrics) {
        let new: Vec<String> = unreadable.difference(&self.0).take(MOST_NAMED).map(Cid::to_string).collect();
        if !new.is_empty() {
            tracing::error!(
                files = unreadable.len(),
                such_as = new.join(" "),
                "files cannot be read: the last copies of their blocks are lost, or on Drops that have gone"
            );
        }
        metrics.unreadable_files.set(unreadable.len() as i64);
        if metrics.alerts.set(Alert::FilesUnreadable, !unreadable.is_empty()) && unreadable.is_empty() {
            tracing::info!("every file can be read again");
        }
        self.0 = unreadable;
    }
}
