//! Telling the operator which files cannot be read.

use std::collections::{BTreeSet, HashMap};

use crate::{
    format::Cid,
    jet::{
        blocks::Key,
        runtime::{Alert, Metrics},
    },
};

/// The most groups that are kept track of, and the most files that one line of the log names.
const MOST_GROUPS: usize = 100_000;
const MOST_NAMED: usize = 8;

/// The files that could not have been read when their groups were last looked at.
#[derive(Default)]
pub struct Losses {
    by_group: HashMap<Key, Vec<Cid>>,
    partial: Vec<Cid>,
    reported: BTreeSet<Cid>,
    has_changed: bool,
}

impl Losses {
    pub fn set(&mut self, group: Key, files: Vec<Cid>) {
        self.has_changed |= self.by_group.remove(&group).is_some() || !files.is_empty();
        if !files.is_empty() && self.by_group.len() < MOST_GROUPS {
            self.by_group.insert(group, files);
        }
    }

    pub fn groups(&self) -> impl Iterator<Item = Key> {
        self.by_group.keys().copied()
    }

    /// The files that lack one of their records.
    pub fn set_partial(&mut self, files: Vec<Cid>) {
        (self.partial, self.has_changed) = (files, true);
    }

    pub fn has_partial(&self) -> bool {
        !self.partial.is_empty()
    }

    pub fn report(&mut self, metrics: &Metrics) {
        if !std::mem::take(&mut self.has_changed) {
            return;
        }
        let unreadable: BTreeSet<Cid> = self.by_group.values().flatten().chain(&self.partial).copied().collect();
        let new: Vec<String> = unreadable.difference(&self.reported).take(MOST_NAMED).map(Cid::to_string).collect();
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
        self.reported = unreadable;
    }
}
