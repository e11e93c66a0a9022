//! The Drops at one moment, sorted by the job that each can do.

use std::{collections::HashSet, sync::Arc, time::Duration};

use super::{DropId, DropSet, Policy, Presence, Profile, Rank, Scheme};

/// A volunteer that is here, or was not long ago.
#[derive(Clone, Copy)]
pub struct Member {
    /// Its kind.
    pub rank: Rank,
    /// Its state, or its last.
    pub profile: Profile,
    /// Zero while it is here.
    pub away_for: Duration,
    /// See [`UptimeRecord::share`](super::UptimeRecord::share).
    pub share_online: f64,
}

/// The Jet's own Drop, which is steady, and on top of the volunteers.
#[derive(Clone, Copy)]
pub struct Own {
    /// Its number.
    pub id: DropId,
    /// Nothing, once it has been away for longer than the grace period.
    pub presence: Option<Presence>,
    /// The bytes that it can be given now.
    pub free: u64,
}

/// Some of the volunteers, among whom a group is spread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// Those that stay on.
    Steady,
    /// All of them alike, where no steady Drop can do the job.
    Anyone,
    /// The tabs that come back. Theirs is a backup.
    Regulars,
}

/// See the module's description.
pub struct DropPool {
    /// The operator's choices.
    pub policy: Policy,
    /// Unless the Jet has none.
    pub own: Option<Own>,
    steady: DropSet,
    anyone: DropSet,
    regulars: DropSet,
    /// So many regulars are online for much of each day: half of their mean.
    usual_regulars: usize,
    pub(super) passers_by: DropSet,
    /// Every steady volunteer that the Jet knows, however long it has been away.
    pub(super) known_steady: Arc<HashSet<DropId>>,
}

impl DropPool {
    /// Leaves out those whose copies no longer count.
    pub fn new(
        policy: Policy,
        own: Option<Own>,
        members: &[(DropId, Member)],
        known_steady: Arc<HashSet<DropId>>,
    ) -> Self {
        let drop_set = |rank: Option<Rank>, grace| {
            let counts = |member: &Member| {
                rank.is_none_or(|rank| rank == member.rank)
                    && (member.profile.presence == Presence::Online || member.away_for < grace)
            };
            members.iter().filter(|(_, member)| counts(member)).map(|&(id, member)| (id, member.profile)).collect()
        };
        let regulars: DropSet = drop_set(Some(Rank::Regular), policy.tabs.regular_grace);
        let with_room = members.iter().filter(|(id, member)| match regulars.presence(*id) {
            Some(Presence::Online) => member.profile.free > 0,
            presence => presence.is_some(),
        });
        Self {
            usual_regulars: (with_room.map(|(_, member)| member.share_online).sum::<f64>() / 2.0) as usize,
            steady: drop_set(Some(Rank::Steady), policy.grace),
            anyone: drop_set(None, policy.grace),
            regulars,
            passers_by: drop_set(Some(Rank::PasserBy), Duration::ZERO),
            policy,
            own,
            known_steady,
        }
    }

    /// Those in a tier whose copies count.
    pub fn drop_set(&self, tier: Tier) -> &DropSet {
        match tier {
            Tier::Steady => &self.steady,
            Tier::Anyone => &self.anyone,
            Tier::Regulars => &self.regulars,
        }
    }

    /// Whether tabs are only a backup.
    pub fn is_tiered(&self) -> bool {
        !self.policy.tabs.is_eager && (self.own.is_some_and(|own| own.presence.is_some()) || self.steady.counted() > 0)
    }

    /// The tier that new blocks go to, as long as it has room.
    pub fn front(&self) -> Tier {
        if self.is_tiered() { Tier::Steady } else { Tier::Anyone }
    }

    /// Whether a steady Drop could take a block of this size now.
    pub fn has_steady_room(&self, size: u64) -> bool {
        self.own.is_some_and(|own| own.free >= size.max(1)) || self.steady.with_room(size) > 0
    }

    /// Whether a Drop that would take new blocks has only just left.
    pub fn is_anyone_away(&self) -> bool {
        let drop_set = self.drop_set(self.front());
        drop_set.counted() > drop_set.online() || self.own.is_some_and(|own| own.presence == Some(Presence::Away))
    }

    /// Whether a Drop is one of the steady volunteers.
    pub fn is_steady(&self, drop: DropId) -> bool {
        self.known_steady.contains(&drop)
    }

    /// Whether a Drop is neither those nor the Jet's own.
    pub fn is_tab(&self, drop: DropId) -> bool {
        !self.is_steady(drop) && self.own.is_none_or(|own| own.id != drop)
    }

    /// Whether a volunteer is here, or is expected back.
    pub fn presence(&self, drop: DropId) -> Option<Presence> {
        self.anyone.presence(drop).or(self.regulars.presence(drop))
    }

    /// How many tabs could take a block now.
    pub fn tabs_with_room(&self) -> usize {
        self.regulars.with_room(1) + self.passers_by.with_room(1)
    }

    /// The code that regulars can take at a fair hour.
    pub(super) fn usual_scheme(&self) -> Option<Scheme> {
        self.policy.scheme(self.usual_regulars)
    }

    /// The code for new stripes in a tier. Regulars get none at a quiet hour: it would be narrow, and be paid for twice.
    pub fn scheme(&self, tier: Tier) -> Option<Scheme> {
        let drop_set = self.drop_set(tier);
        let scheme = self
            .policy
            .scheme_with_room(drop_set.online(), drop_set.with_room(crate::format::DEFAULT_CHUNK_SIZE as u64));
        scheme
            .filter(|now| tier != Tier::Regulars || self.usual_scheme().is_none_or(|usual| now.parity >= usual.parity))
    }

    /// Where to stripe a file, and how: among steady Drops if they are enough, and else as a backup.
    pub fn striping(&self, rests_on_tabs: bool) -> Option<(Tier, Scheme)> {
        let tiers: &[Tier] =
            if self.is_tiered() && !rests_on_tabs { &[Tier::Steady, Tier::Regulars] } else { &[Tier::Anyone] };
        tiers.iter().find_map(|&tier| Some((tier, self.scheme(tier)?)))
    }

    /// Gives these Drops no more blocks. What they have still counts.
    pub fn close(&mut self, drops: &[DropId]) {
        for drop_set in [&mut self.steady, &mut self.anyone, &mut self.regulars, &mut self.passers_by] {
            drop_set.close(drops);
        }
    }
}
