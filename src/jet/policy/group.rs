//! A group is what lives or dies together: a stripe, or the replicas of one block.
//!
//! Each of its slots needs a home, and no Drop is home to two. A replicated block fills every slot.

use super::{DropId, DropSet, Presence};

/// Copies on Drops that have gone are remembered, up to so many for a block, in case they return.
const REMEMBERED_ABSENTEES: usize = 2;

/// What is known of a copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyState {
    /// Acknowledged or proved. Only this kind counts.
    Sound,
    /// Never acknowledged, or it has failed a read or an audit.
    Doubtful,
    /// Its Drop chose to hold it, and may evict it.
    Reshared,
    /// Its Drop is over its quota, and wants it moved.
    Leaving,
}

/// One volunteer's copy of a block.
#[derive(Clone, Copy, Debug)]
pub struct Holding {
    /// Who has it.
    pub drop: DropId,
    /// How far it can be relied on.
    pub state: CopyState,
}

/// See the module's description.
pub struct Group {
    /// The copies of each distinct block.
    blocks: Vec<Vec<Holding>>,
    slots: usize,
    needed: usize,
}

/// How a group stands.
pub struct Assessment {
    /// The home of each slot, online or away.
    homes: Vec<Option<DropId>>,
    online: usize,
    needed: usize,
}

impl Assessment {
    /// How many more Drops it can lose now. Below zero it cannot be read.
    pub fn margin(&self) -> isize {
        self.online as isize - self.needed as isize
    }

    /// The same, once those that are away are back.
    pub fn margin_with_away(&self) -> isize {
        (self.homes.len() - self.missing()) as isize - self.needed as isize
    }

    /// Whether every slot's home is online.
    pub fn is_complete(&self) -> bool {
        self.online == self.homes.len()
    }

    /// The slots with no home, not even one that is away for a moment.
    fn missing(&self) -> usize {
        self.homes.iter().filter(|home| home.is_none()).count()
    }

    /// Whether to repair it now. Repairing a stripe costs a read of all its data however little is
    /// missing, so until a quarter of its spare is gone it waits for a thorough round.
    pub fn is_due(&self, is_thorough: bool) -> bool {
        self.missing() > 0 && (is_thorough || self.missing() * 4 >= self.homes.len() - self.needed)
    }
}

impl Group {
    /// A stripe of which any `needed` blocks give the rest.
    pub fn stripe(blocks: Vec<Vec<Holding>>, needed: usize) -> Self {
        Self { slots: blocks.len(), blocks, needed }
    }

    /// One block that so many Drops should hold.
    pub fn replicas(copies: Vec<Holding>, wanted: usize) -> Self {
        Self { blocks: vec![copies], slots: wanted, needed: 1 }
    }

    /// Gives as many slots as possible a home of their own: first online, then away.
    pub fn assess(&self, drop_set: &DropSet) -> Assessment {
        self.assess_by(|drop| drop_set.presence(drop))
    }

    pub(super) fn assess_by(&self, presence: impl Fn(DropId) -> Option<Presence>) -> Assessment {
        let mut homes = vec![None; self.slots];
        let mut settle = |is_welcome: &dyn Fn(DropId) -> bool| {
            for slot in 0..self.slots {
                if homes[slot].is_none() {
                    self.find_home(slot, &mut homes, &mut Vec::new(), is_welcome);
                }
            }
            homes.iter().flatten().count()
        };
        let online = settle(&|drop| presence(drop) == Some(Presence::Online));
        settle(&|drop| presence(drop).is_some());
        Assessment { homes, online, needed: self.needed }
    }

    /// Which block to send to which Drop, for the slots with no home.
    pub fn additions(&self, assessment: &Assessment, drop_set: &DropSet, size: u64, seed: u64) -> Vec<(usize, DropId)> {
        let mut homes: Vec<DropId> = assessment.homes.iter().flatten().copied().collect();
        let (mut additions, mut unplaced) = (Vec::new(), Vec::new());
        for block in
            (0..self.slots).filter(|&slot| assessment.homes[slot].is_none()).map(|slot| slot % self.blocks.len())
        {
            // A reshared copy becomes the Jet's, so that no new upload can push it out.
            let is_reshared_on =
                |drop| self.blocks[block].iter().any(|copy| copy.drop == drop && copy.state == CopyState::Reshared);
            let has_reshared = self.blocks[block].iter().any(|copy| copy.state == CopyState::Reshared);
            match has_reshared.then(|| drop_set.choose(1, size, seed, &homes, is_reshared_on).pop()).flatten() {
                Some(drop) => {
                    homes.push(drop);
                    additions.push((block, drop));
                }
                None => unplaced.push(block),
            }
        }
        let chosen = drop_set.choose(unplaced.len(), size, seed, &homes, |_| true);
        additions.extend(unplaced.into_iter().zip(chosen));
        additions
    }

    /// The copies that can go. There are none until every slot's home is online.
    ///
    /// `at_best` is how many copies a block would have if every known Drop were online. An outage
    /// lowers what a group aims for, and must not cost it the copies that it has.
    pub fn surplus(&self, assessment: &Assessment, drop_set: &DropSet, at_best: usize) -> Vec<(usize, DropId)> {
        let mut surplus = Vec::new();
        for (block, copies) in self.blocks.iter().enumerate().filter(|_| assessment.is_complete()) {
            let homes = || assessment.homes.iter().skip(block).step_by(self.blocks.len());
            let others = copies.iter().filter(|copy| !homes().any(|home| *home == Some(copy.drop)));
            let (mut online, mut absent) = (Vec::new(), Vec::new());
            for copy in others {
                match (copy.state, drop_set.presence(copy.drop)) {
                    (CopyState::Reshared, _) | (CopyState::Sound, Some(Presence::Away)) => {}
                    (CopyState::Sound, Some(Presence::Online)) => online.push((block, copy.drop)),
                    (CopyState::Sound, None) => absent.push((block, copy.drop)),
                    (CopyState::Doubtful | CopyState::Leaving, _) => surplus.push((block, copy.drop)),
                }
            }
            let spare = at_best.saturating_sub(homes().count());
            let remembered = REMEMBERED_ABSENTEES + spare.saturating_sub(online.len());
            absent.sort_by_key(|&(_, drop)| std::cmp::Reverse(drop));
            surplus.extend(online.into_iter().skip(spare).chain(absent.into_iter().skip(remembered)));
        }
        surplus
    }

    /// Orders the copies so that, where there is a choice, homes are in as many networks as can be.
    /// Otherwise a machine could claim its one copy under many names, and have the others trimmed.
    #[must_use]
    pub fn spread(mut self, drop_set: &DropSet) -> Self {
        let network = |copy: &Holding| drop_set.network(copy.drop).filter(|_| copy.state == CopyState::Sound);
        let networks: Vec<u64> = self.blocks.iter().flatten().filter_map(network).collect();
        for copies in self.blocks.iter_mut().filter(|_| networks.len() > self.slots) {
            let mut earlier = Vec::new();
            copies.sort_by_cached_key(|copy| {
                let own = network(copy);
                earlier.push(own);
                let count = |all: &mut dyn Iterator<Item = Option<u64>>| all.filter(|&other| other == own).count();
                (count(&mut earlier.iter().copied()), count(&mut networks.iter().copied().map(Some)))
            });
        }
        self
    }

    /// One step of a maximum matching: takes a free holder, or moves another slot to make one free.
    fn find_home(
        &self,
        slot: usize,
        homes: &mut [Option<DropId>],
        tried: &mut Vec<DropId>,
        is_welcome: &dyn Fn(DropId) -> bool,
    ) -> bool {
        let copies = &self.blocks[slot % self.blocks.len()];
        let holders = || {
            copies.iter().filter(|copy| copy.state == CopyState::Sound && is_welcome(copy.drop)).map(|copy| copy.drop)
        };
        if let Some(free) = holders().find(|&drop| !homes.contains(&Some(drop))) {
            homes[slot] = Some(free);
            return true;
        }
        for drop in holders() {
            let occupant = homes.iter().position(|home| *home == Some(drop)).filter(|_| !tried.contains(&drop));
            let Some(occupant) = occupant else { continue };
            tried.push(drop);
            if self.find_home(occupant, homes, tried, is_welcome) {
                homes[slot] = Some(drop);
                return true;
            }
        }
        false
    }
}
