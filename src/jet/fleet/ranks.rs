//! Whose word counts that a Drop is steady, and keeping each Drop's rank in step with its record.

use super::{Arrival, Fleet, Newcomer};
use crate::{
    format::PublicKey,
    jet::{
        index::drops,
        policy::{Rank, Word},
    },
    native::steady_now,
};

/// Which Drops the operator answers for.
#[derive(Default)]
pub struct Vouching {
    /// Any on this machine that says it is steady.
    pub believes_local: bool,
    pub keys: Vec<PublicKey>,
}

impl Vouching {
    pub(super) fn word_for(&self, Newcomer { key, arrival, traits, .. }: &Newcomer) -> Word {
        let is_believed = self.believes_local && matches!(arrival, Arrival::InProcess | Arrival::Local(_));
        match traits.is_steady {
            says_so if says_so && is_believed || self.keys.contains(key) => Word::Operators,
            true => Word::Own,
            false => Word::None,
        }
    }
}

impl Fleet {
    /// Promotes the connected Drops that have earned it. With `saves_all`, a crash costs none of them its record so far.
    pub fn review_ranks(&self, saves_all: bool) {
        for link in self.links().into_iter().filter(|link| !link.is_local) {
            let (id, was, attendance) = (link.id, link.rank(), link.attendance());
            let rank = self.policy.tabs.rank(link.word, attendance, was);
            if rank != was {
                link.set_rank(rank);
                self.members.lock().set_steady(id, rank == Rank::Steady);
                tracing::info!(drop = %link.key, ?rank, "a Drop has a new rank");
            }
            if rank != was || saves_all {
                self.index.note(move |db| drops::note_attendance(db, id, rank, attendance, steady_now()));
            }
        }
    }
}
