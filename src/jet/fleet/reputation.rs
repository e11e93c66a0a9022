//! What is held for and against a Drop.

use super::{DropLink, Fleet};
use crate::{
    Result,
    jet::{
        index::{
            blocks::{self, Located},
            drops, holdings, pledges, restore_wait,
        },
        policy::{DropId, Reputation},
    },
    protocol::drop::Report,
};

impl Fleet {
    /// Counts an outcome for or against a Drop, and says whether it did. A copy that the Jet has itself
    /// given up meanwhile is nobody's fault.
    pub async fn judge(&self, link: &DropLink, block: &Located, passed: bool) -> Result<bool> {
        let (row, cid, id) = (block.row, block.cid, link.id);
        let is_reconciled = link.unreconciled.is_cancelled();
        let doubt = move |db: &_| {
            // A restored Jet may have had it deleted since its backup.
            let is_at_fault = blocks::doubt(db, row, id)? && (is_reconciled || !restore_wait::is_behind(db)?);
            is_at_fault.then(|| pledges::note_failure(db, id, cid, None)).transpose()
        };
        if !passed && self.index.write_lazily(doubt).await?.is_none() {
            return Ok(false);
        }
        if !passed && link.is_local {
            tracing::error!(block = %cid, "the Jet's own Drop has lost or damaged a block: `safecloud check` names the files");
        }
        self.record(link, passed);
        Ok(true)
    }

    /// Stops counting a Drop's copies, so that all of them are made again elsewhere.
    pub fn distrust(&self, id: DropId) {
        self.link(id).inspect(|link| link.set_reputation(Reputation::WORST));
        self.index.note(move |db| drops::set_reputation(db, id, Reputation::WORST));
        self.changed.notify_one();
    }

    /// Changes a Drop's reputation.
    pub fn record(&self, link: &DropLink, passed: bool) {
        let (id, before, reputation) = (link.id, link.reputation(), link.add_outcome(passed));
        self.index.note(move |db| drops::set_reputation(db, id, reputation));
        if before.is_trusted() && !reputation.is_trusted() {
            tracing::warn!(drop = %link.key, "a Drop has failed too often, and its copies no longer count");
        }
        if !passed {
            self.metrics.bad_copies.inc();
            self.changed.notify_one();
        }
    }

    /// Acts on what the Drop says unasked, and says whether that made sense.
    pub async fn take_note(&self, link: &DropLink, news: Report) -> bool {
        let id = link.id;
        let noted = match news {
            Report::Evicted(cids) => {
                // Only what it reshared or asked to have moved is its to evict, and never to escape an audit.
                let forget = move |db: &_| {
                    let audited = drops::owed_audit(db, id)?.map(|(row, _)| blocks::try_locate_row(db, row));
                    let escapes = audited.transpose()?.flatten().is_some_and(|block| cids.contains(&block.cid));
                    Ok(holdings::forget_copies(db, id, &cids)? || escapes)
                };
                self.index.write_lazily(forget).await.map(|has_lost| {
                    if has_lost {
                        self.record(link, false);
                    }
                })
            }
            Report::Shedding(cids) => self.index.write_lazily(move |db| holdings::mark_leaving(db, id, &cids)).await,
            Report::Done { .. } => Ok(()),
            news => return matches!(news, Report::Failed(_)),
        };
        self.changed.notify_one();
        noted.is_ok()
    }
}
