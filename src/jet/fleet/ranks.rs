//! Whose word counts that a Drop is steady, and keeping each Drop's rank in step with its record.

use super::{ClientOrigin, Fleet, NewDrop};
use crate::{
    format::PublicKey,
    jet::{
        index::drops,
        policy::{Rank, RankHint},
    },
    native::steady_now,
};

/// Which Drops the operator answers for.
#[derive(Default)]
pub struct TrustedDrops {
    /// Any on this machine that says it is steady.
    pub believes_local: bool,
    pub keys: Vec<PublicKey>,
}

impl TrustedDrops {
    pub(super) fn word_for(&self, NewDrop { key, client_origin, capabilities, .. }: &NewDrop) -> RankHint {
        let is_believed =
            self.believes_local && matches!(client_origin, ClientOrigin::InProcess | ClientOrigin::Local(_));
        match capabilities.is_steady {
            says_so if says_so && is_believed || self.keys.contains(key) => RankHint::Operators,
            true => RankHint::Own,
            false => RankHint::None,
        }
    }
}

impl Fleet {
    /// Promotes the connected Drops that have earned it. With `saves_all`, a crash costs none of them its record so far.
    pub fn review_ranks(&self, saves_all: bool) {
        for link in self.links().into_iter().filter(|link| !link.is_local) {
            let (id, was, uptime_record) = (link.id, link.rank(), link.uptime_record());
            let rank = self.policy.tabs.rank(link.hint, uptime_record, was);
            if rank != was {
                link.set_rank(rank);
                self.members.lock().set_steady(id, rank == Rank::Steady);
                tracing::info!(drop = %link.key, ?rank, "a Drop has a new rank");
            }
            if rank != was || saves_all {
                self.index.note(move |db| drops::note_uptime(db, id, rank, uptime_record, steady_now()));
            }
        }
    }
}
