//! What has changed among the Drops since the last look.

use std::collections::{HashMap, HashSet};

use crate::{
    format::{DEFAULT_CHUNK_SIZE, MAX_BLOCK_SIZE},
    jet::{
        fleet::Fleet,
        policy::{DropId, DropPool, Reach, Scheme, Tier},
    },
};

/// How one Drop counts.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Entry {
    /// Whether it is here and has said what it holds, and whether its copies count towards a front.
    presence: (bool, bool),
    is_tab: bool,
    is_regular: bool,
    /// The number of bits in its room, up to that of the largest block.
    room: u32,
}

#[derive(Default)]
pub struct FleetSnapshot {
    drops: HashMap<DropId, Entry>,
    is_tiered: bool,
    /// The replicas that each tier gives a small file and a record.
    aims: [[usize; 2]; 3],
    striping: [Option<(Tier, Scheme)>; 2],
}

#[derive(Default)]
pub struct FleetChanges {
    /// Steady Drops that have come or gone, and Drops that have gained or lost a rank.
    pub moved: Vec<DropId>,
    pub moved_tabs: Vec<DropId>,
    pub steady_have_more_room: bool,
    pub tabs_have_more_room: bool,
    /// Whether groups that lacked nothing may do so now.
    pub aims_rose: bool,
    pub schemes_changed: bool,
}

impl FleetSnapshot {
    pub fn take(fleet: &Fleet, pool: &DropPool) -> Self {
        let (anyone, regulars) = (pool.drop_set(Tier::Anyone), pool.drop_set(Tier::Regulars));
        let entry = |id, free: u64, counts| {
            let is_here = fleet.link(id).is_some_and(|link| link.unreconciled.is_cancelled());
            let room = u64::BITS - free.min(MAX_BLOCK_SIZE as u64).leading_zeros();
            (
                id,
                Entry {
                    presence: (is_here, counts),
                    is_tab: pool.is_tab(id),
                    is_regular: regulars.presence(id).is_some(),
                    room,
                },
            )
        };
        let volunteers = anyone
            .profiles()
            .chain(regulars.profiles())
            .map(|(id, profile)| entry(id, profile.free, anyone.presence(id).is_some()));
        let own = pool.own.map(|own| entry(own.id, own.free, own.presence.is_some()));
        let counts = [
            pool.drop_set(pool.front()).online(),
            regulars.counted(),
            if pool.has_steady_room(DEFAULT_CHUNK_SIZE as u64) { 0 } else { anyone.online() },
        ];
        Self {
            drops: volunteers.chain(own).collect(),
            is_tiered: pool.is_tiered(),
            aims: counts.map(|count| [Reach::Small, Reach::Wide].map(|reach| pool.policy.replicas_for(reach, count))),
            striping: [false, true].map(|rests_on_tabs| pool.striping(rests_on_tabs)),
        }
    }

    pub fn since(&self, last: &Self) -> FleetChanges {
        let mut changes = FleetChanges {
            aims_rose: self.is_tiered != last.is_tiered
                || self.aims.as_flattened().iter().zip(last.aims.as_flattened()).any(|(now, was)| now > was),
            schemes_changed: self.striping != last.striping,
            ..FleetChanges::default()
        };
        for id in self.drops.keys().chain(last.drops.keys()).copied().collect::<HashSet<_>>() {
            let (now, was) = (self.drops.get(&id), last.drops.get(&id));
            let is_tab = now.iter().chain(&was).all(|entry| entry.is_tab);
            let is_reranked = now.zip(was).is_some_and(|(now, was)| now.is_tab != was.is_tab);
            let [now, was] = [now, was].map(|entry| entry.copied().unwrap_or_default());
            // One that has only just left still counts, and changes nothing yet.
            let has_moved = now.presence.0 && !was.presence.0 || now.presence.1 != was.presence.1 && !now.presence.1;
            match (is_reranked || was.is_regular && !now.is_regular, has_moved) {
                (false, false) => {}
                (false, true) if is_tab => changes.moved_tabs.push(id),
                _ => changes.moved.push(id),
            }
            let has_more_room = now.room > was.room || is_reranked || now.is_regular && !was.is_regular;
            *if is_tab { &mut changes.tabs_have_more_room } else { &mut changes.steady_have_more_room } |=
                has_more_room;
        }
        changes
    }
}
