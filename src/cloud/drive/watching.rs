//! Learning what has changed. Each page knows its latest change, so only new pages are read.

use std::{collections::BTreeSet, rc::Rc};

use futures_util::{FutureExt, future::try_join};

use super::{
    Drive,
    page::{Child, Entry, Path, TreePage},
    pointer::View,
    tree,
};
use crate::{Result, protocol::drive::Verb};

/// What has happened to a drive since some moment.
pub struct Changes {
    /// The moment that it tells of.
    pub sequence: u64,
    /// Each path that has changed, once, with its entry unless it was removed.
    pub changes: Vec<(Path, Option<Entry>)>,
    /// Whether some removals are too long ago to be among them.
    pub is_partial: bool,
}

impl Drive {
    /// The moment of the latest state that it has seen.
    pub fn sequence(&self) -> u64 {
        self.tracker.latest().sequence()
    }

    /// Waits for changes after a moment. After a while it resolves with none.
    pub async fn changes_since(self: &Rc<Self>, since: u64) -> Result<Changes> {
        let mut view = self.tracker.latest();
        if view.sequence() <= since {
            view = self.tracker.ask(Verb::Watch).await?;
        }
        self.reading_from(self.settled(view).await?, &|view| self.read_changes(view, since).boxed_local()).await
    }

    async fn read_changes(&self, view: Rc<View>, since: u64) -> Result<Changes> {
        let read_removals = async {
            let mut removals = Vec::new();
            for &page in view.state.earlier_removals.iter().filter(|page| page.changed > since) {
                if let TreePage::Removals(earlier) = &*self.files.read(page).await? {
                    removals.extend_from_slice(earlier);
                }
            }
            Ok([removals, view.state.removals.to_vec()].concat())
        };
        let is_new = |child: &Child| child.page.changed > since;
        let (removals, (leaves, _)) = try_join(read_removals, tree::search(&self.files, &view.top, &is_new)).await?;
        let entries: Vec<&Entry> =
            leaves.iter().flat_map(|leaf| tree::entries(leaf)).filter(|entry| entry.changed > since).collect();
        let mut told: BTreeSet<String> = entries.iter().map(|entry| entry.path.key.clone()).collect();
        let removed =
            removals.into_iter().filter(|(path, sequence)| *sequence > since && told.insert(path.key.clone()));
        let changed = entries.iter().map(|&entry| (entry.path.clone(), Some(entry.clone())));
        Ok(Changes {
            sequence: view.sequence(),
            changes: removed.map(|(path, _)| (path, None)).chain(changed).collect(),
            is_partial: since < view.state.remembered_after,
        })
    }
}
