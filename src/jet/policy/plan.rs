//! What a block's replicas, or a stripe, should be given and can spare, among the Drops of the moment.
//!
//! Its front keeps it readable, and is repaired at once. That is the steady Drops, or anyone where those cannot hold
//! it. Behind steady Drops, tabs hold a backup, which is repaired within a budget.

use super::{CopyState, DropId, DropPool, Group, Holding, Presence, Reach, Tier};

/// Where the blocks of one group are.
#[derive(Clone)]
pub struct Layout {
    /// The copies of each: data, and then parity.
    pub blocks: Vec<Vec<Holding>>,
    /// How many are data.
    pub needed: usize,
    /// Unless it is a stripe.
    pub reach: Option<Reach>,
    /// Whether it is one of the Jet's records.
    pub is_record: bool,
    /// Whether tabs have been sent it before.
    pub is_seeded: bool,
    /// That of its largest block.
    pub size: u64,
    /// Fixes its draws.
    pub seed: u64,
}

/// What a group's front needs.
pub struct Plan {
    /// Whom it rests on.
    pub tier: Tier,
    /// Which block to send to which Drop, the Jet's own included.
    pub additions: Vec<(usize, DropId)>,
    /// How many more of that tier it can lose now.
    pub margin: isize,
    /// Whether it has every home that it aims for, online.
    pub is_complete: bool,
    /// Whether it should be repaired now.
    pub is_due: bool,
}

/// What a group's backup needs.
pub struct Backup {
    /// Which block to send to which tab. There may be no tab for any.
    pub additions: Vec<(usize, DropId)>,
    /// How many more regulars it can lose, counting those that are away.
    pub margin: isize,
}

impl DropPool {
    /// A whole layout as one group in a tier.
    pub fn group(&self, layout: &Layout, tier: Tier) -> Group {
        match layout.reach {
            None => {
                Group::stripe(layout.blocks.iter().map(|copies| self.within(copies, tier)).collect(), layout.needed)
            }
            Some(reach) => self.replicas(&layout.blocks[0], reach, tier),
        }
    }

    fn replicas(&self, copies: &[Holding], reach: Reach, tier: Tier) -> Group {
        let drop_set = self.drop_set(tier);
        let volunteers = if tier == Tier::Regulars { drop_set.counted() } else { drop_set.online() };
        Group::replicas(self.within(copies, tier), self.policy.replicas_for(reach, volunteers))
    }

    fn within(&self, copies: &[Holding], tier: Tier) -> Vec<Holding> {
        let is_in = |copy: &&Holding| match tier {
            Tier::Steady => self.is_steady(copy.drop),
            Tier::Anyone => self.own.is_none_or(|own| own.id != copy.drop),
            Tier::Regulars => self.is_tab(copy.drop),
        };
        copies.iter().filter(is_in).copied().collect()
    }

    /// Whether a stripe is spread over steady Drops, or can be now.
    fn is_steady_stripe(&self, layout: &Layout) -> bool {
        let (width, steady) = (layout.blocks.len(), self.drop_set(Tier::Steady));
        let holders: std::collections::HashSet<DropId> =
            layout.blocks.iter().flatten().map(|copy| copy.drop).filter(|&drop| self.is_steady(drop)).collect();
        let has_parity = layout.blocks[layout.needed..].iter().flatten().any(|copy| self.is_steady(copy.drop));
        has_parity && 4 * holders.len() >= 3 * width
            || steady.online() >= width && 4 * steady.with_room(layout.size) >= 3 * width
    }

    fn has_steady_copy(&self, copies: &[Holding]) -> bool {
        let counts = |drop| {
            self.drop_set(Tier::Steady)
                .presence(drop)
                .or(self.own.filter(|own| own.id == drop).and_then(|own| own.presence))
        };
        copies.iter().any(|copy| copy.state != CopyState::Doubtful && counts(copy.drop).is_some())
    }

    /// The tier that keeps a layout readable, and its groups there, each with the block that it starts at.
    fn front_of(&self, layout: &Layout) -> (Tier, Vec<(usize, Group)>) {
        let data = &layout.blocks[..layout.needed];
        if self.is_tiered() && layout.reach.is_none() && self.is_steady_stripe(layout) {
            return (Tier::Steady, vec![(0, self.group(layout, Tier::Steady))]);
        }
        if self.is_tiered()
            && (self.has_steady_room(layout.size) || data.iter().all(|copies| self.has_steady_copy(copies)))
        {
            let whole_copies =
                |copies: &Vec<_>| self.replicas(copies, layout.reach.unwrap_or(Reach::Fresh), Tier::Steady);
            return (Tier::Steady, data.iter().map(whole_copies).enumerate().collect());
        }
        (Tier::Anyone, vec![(0, self.group(layout, Tier::Anyone))])
    }

    /// In a thorough round, even slight damage is due.
    pub fn plan(&self, layout: &Layout, is_thorough: bool) -> Plan {
        let ((tier, groups), size) = (self.front_of(layout), layout.size);
        let mut plan = Plan { tier, additions: Vec::new(), margin: isize::MAX, is_complete: true, is_due: false };
        for (first, group) in groups {
            let (drop_set, seed) = (self.drop_set(tier), layout.seed.wrapping_add(first as u64));
            let assessment = group.assess(drop_set);
            let additions = group.additions(&assessment, drop_set, size, seed);
            plan.additions.extend(additions.into_iter().map(|(slot, drop)| (first + slot, drop)));
            plan.margin = plan.margin.min(assessment.margin());
            plan.is_complete &= assessment.is_complete();
            plan.is_due |= assessment.is_due(is_thorough);
        }
        // The Jet's own Drop keeps all that it has room for, but no parity.
        if let Some(own) = self.own.filter(|own| own.free >= size.max(1)) {
            let lacks = |&slot: &usize| {
                !layout.blocks[slot].iter().any(|copy| copy.drop == own.id && copy.state == CopyState::Sound)
            };
            let before = plan.additions.len();
            plan.additions.extend((0..layout.needed).filter(lacks).map(|slot| (slot, own.id)));
            plan.is_due |= plan.additions.len() > before;
        }
        plan
    }

    /// The copies that can go. `known` counts the Drops in the index, connected or not.
    pub fn surplus(&self, layout: &Layout, known: usize) -> Vec<(usize, DropId)> {
        let (tier, groups) = self.front_of(layout);
        let (drop_set, known) =
            (self.drop_set(tier), if tier == Tier::Steady { self.known_steady.len() } else { known });
        let (mut surplus, mut is_complete) = (Vec::new(), true);
        let is_stripe =
            groups.len() == 1 && layout.reach.is_none() && (tier == Tier::Anyone || self.is_steady_stripe(layout));
        let at_best = if is_stripe { 1 } else { self.policy.replicas_for(layout.reach.unwrap_or(Reach::Fresh), known) };
        for (first, group) in groups {
            let group = group.spread(drop_set);
            let assessment = group.assess(drop_set);
            is_complete &= assessment.is_complete();
            surplus.extend(
                group.surplus(&assessment, drop_set, at_best).into_iter().map(|(slot, drop)| (first + slot, drop)),
            );
        }
        // A tab keeps whatever is sound. The Jet's own Drop is let go of only what others have in full.
        let is_safe = is_complete || layout.blocks[..layout.needed].iter().all(|copies| self.has_steady_copy(copies));
        for (slot, copies) in layout.blocks.iter().enumerate() {
            let can_go = |copy: &&Holding| match copy.state {
                CopyState::Leaving if self.own.is_some_and(|own| own.id == copy.drop) => is_complete,
                CopyState::Leaving | CopyState::Doubtful => tier == Tier::Steady && is_safe && self.is_tab(copy.drop),
                CopyState::Sound | CopyState::Reshared => false,
            };
            surplus.extend(copies.iter().filter(can_go).map(|copy| (slot, copy.drop)));
        }
        surplus
    }

    /// Nothing, if tabs are to be sent none of it: it has enough on them, or rests on them already.
    pub fn backup(&self, layout: &Layout) -> Option<Backup> {
        let is_to_be_striped =
            layout.reach == Some(Reach::Fresh) && (self.usual_scheme().is_some() || self.striping(false).is_some());
        if self.front_of(layout).0 != Tier::Steady || is_to_be_striped {
            return None;
        }
        let (regulars, group) = (self.drop_set(Tier::Regulars), self.group(layout, Tier::Regulars));
        let assessment = group.assess(regulars);
        if !assessment.is_due(!layout.is_seeded) {
            return None;
        }
        let mut additions = group.additions(&assessment, regulars, layout.size, layout.seed);
        // Parity takes a read of all the data, which a few blocks are not worth.
        if 4 * additions.len() < layout.blocks.len() - layout.needed {
            additions.retain(|&(slot, _)| slot < layout.needed);
        }
        if !layout.is_seeded && regulars.with_room(layout.size) == 0 && regulars.counted() == regulars.online() {
            let is_on_a_tab = |copies: &Vec<Holding>| copies.iter().any(|copy| self.is_tab(copy.drop));
            if !layout.is_record && layout.blocks[..layout.needed].iter().all(is_on_a_tab) {
                return None;
            }
            additions = self.for_passers_by(layout);
        }
        Some(Backup { additions, margin: assessment.margin_with_away() })
    }

    /// With no regular to wait for, passers-by get one copy between them. Records are tiny, and each needs those.
    fn for_passers_by(&self, layout: &Layout) -> Vec<(usize, DropId)> {
        let wanted = if layout.is_record { self.policy.replicas } else { 1 };
        let choose = |slot: usize| {
            let holders: Vec<DropId> =
                self.within(&layout.blocks[slot], Tier::Regulars).iter().map(|copy| copy.drop).collect();
            let seed = layout.seed.wrapping_add(slot as u64);
            let chosen =
                self.passers_by.choose(wanted.saturating_sub(holders.len()), layout.size, seed, &holders, |_| true);
            chosen.into_iter().map(move |drop| (slot, drop))
        };
        (0..layout.needed).flat_map(choose).collect()
    }

    /// Whether the tabs that are here, or expected back, could give all of one of a layout's data blocks.
    pub fn is_on_tabs(&self, layout: &Layout, slot: usize) -> bool {
        let is_held = |copies: &&Vec<Holding>| {
            copies.iter().any(|copy| {
                copy.state != CopyState::Doubtful && self.is_tab(copy.drop) && self.presence(copy.drop).is_some()
            })
        };
        is_held(&&layout.blocks[slot]) || layout.blocks.iter().filter(is_held).count() >= layout.needed
    }

    /// How many Drops one of a layout's data blocks can lose, whichever they are: now, and once those that are away
    /// are back. Below zero it cannot be read.
    pub fn margins(&self, layout: &Layout) -> impl Fn(&[Holding]) -> [isize; 2] {
        let (group, counts) = (self.group(layout, Tier::Anyone), |drop| self.presence(drop));
        let assessment = group.assess_by(counts);
        move |copies| {
            let sound = || copies.iter().filter(|copy| copy.state == CopyState::Sound).map(|copy| copy.drop);
            let own = self.own.filter(|own| sound().any(|drop| drop == own.id)).and_then(|own| own.presence);
            let margin = |of_group: isize, counts: fn(Option<Presence>) -> bool| {
                let whole = sound().filter(|&drop| counts(self.presence(drop))).count() as isize - 1;
                whole.max(of_group) + isize::from(counts(own))
            };
            [
                margin(assessment.margin(), |is| is == Some(Presence::Online)),
                margin(assessment.margin_with_away(), |is| is.is_some()),
            ]
        }
    }
}
