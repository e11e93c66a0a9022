//! How a block's replicas, or a stripe, stand among the Drops of the moment: what they lack, and what they can spare.

use std::sync::Arc;

use crate::{
    Result,
    format::to_array,
    jet::{
        fleet::Fleet,
        index::{
            BlockRow, Db, StripeRow,
            blocks::{self, Located},
            stripes::{self, Stripe},
        },
        policy::{CopyState, DropId, Group, Holding, Policy, Roster},
    },
};

/// Names a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    Stripe(StripeRow),
    Replicas(BlockRow),
}

/// A group as the index has it.
pub enum Loaded {
    Stripe(Stripe),
    Replicas(Located),
}

/// The volunteers at one moment.
pub struct View {
    pub roster: Roster,
    pub volunteers: usize,
    pub fleet: Arc<Fleet>,
    policy: Policy,
}

impl View {
    pub fn new(fleet: Arc<Fleet>, policy: Policy) -> Self {
        let roster = fleet.roster();
        Self { volunteers: roster.online(), roster, fleet, policy }
    }
}

impl Loaded {
    /// `None` if it is no group any more.
    pub fn load(db: &Db, key: Key) -> Result<Option<Self>> {
        Ok(match key {
            Key::Stripe(row) => stripes::load(db, row)?.map(Self::Stripe),
            Key::Replicas(row) => {
                blocks::try_locate_row(db, row)?.filter(|block| block.stripe.is_none()).map(Self::Replicas)
            }
        })
    }

    pub fn key(&self) -> Key {
        match self {
            Self::Stripe(stripe) => Key::Stripe(stripe.row),
            Self::Replicas(block) => Key::Replicas(block.row),
        }
    }

    pub fn blocks(&self) -> &[Located] {
        match self {
            Self::Stripe(stripe) => &stripe.blocks,
            Self::Replicas(block) => std::slice::from_ref(block),
        }
    }

    /// How many of its blocks give the rest. So many, from the first, are data.
    pub fn needed(&self) -> usize {
        if let Self::Stripe(stripe) = self { stripe.needed } else { 1 }
    }

    /// The Jet's own Drop is on top of the volunteers, and so no part of a group.
    pub fn group(&self, view: &View) -> Group {
        let holdings = |block: &Located| {
            block.copies.iter().filter(|copy| Some(copy.drop) != view.fleet.local_id()).copied().collect()
        };
        match self {
            Self::Stripe(stripe) => Group::stripe(stripe.blocks.iter().map(holdings).collect(), stripe.needed),
            Self::Replicas(block) => {
                Group::replicas(holdings(block), view.policy.replicas_for(block.reach, view.volunteers))
            }
        }
    }

    /// The copies that can go, by slot. `known` counts the Drops in the index, connected or not.
    pub fn surplus(&self, view: &View, known: usize) -> Vec<(usize, DropId)> {
        // A Drop that has just come back may no longer have what the index says.
        let is_unreconciled =
            |copy: &Holding| view.fleet.link(copy.drop).is_some_and(|link| !link.unreconciled.is_cancelled());
        let at_best = match self {
            Self::Stripe(_) => 1,
            Self::Replicas(block) => view.policy.replicas_for(block.reach, known),
        };
        let group = self.group(view).spread(&view.roster);
        let assessment = group.assess(&view.roster);
        let mut surplus = group.surplus(&assessment, &view.roster, at_best);
        // The Jet's own Drop is over its quota, and deletes nothing by itself.
        for (slot, block) in self.blocks().iter().enumerate().filter(|_| assessment.is_complete()) {
            let own = block.copies.iter().find(|copy| Some(copy.drop) == view.fleet.local_id());
            surplus.extend(own.filter(|copy| copy.state == CopyState::Leaving).map(|copy| (slot, copy.drop)));
        }
        if !surplus.is_empty() && self.blocks().iter().flat_map(|block| &block.copies).any(is_unreconciled) {
            surplus.clear();
        }
        surplus
    }

    /// Which block should go to which Drop, the Jet's own included.
    pub fn additions(&self, view: &View) -> Vec<(usize, DropId)> {
        let (group, blocks) = (self.group(view), self.blocks());
        let size = blocks.iter().map(|block| block.size as u64).max().unwrap_or(0);
        let mut additions = group.additions(
            &group.assess(&view.roster),
            &view.roster,
            size,
            u64::from_le_bytes(to_array(&blocks[0].cid.0)),
        );
        additions.extend(self.lacking_locally(view));
        additions
    }

    /// Its data that no Drop which is here, or only just gone, can give.
    pub fn lost(&self, view: &View) -> Vec<BlockRow> {
        let can_give = |copy: &Holding| {
            copy.state != CopyState::Doubtful
                && (view.fleet.link(copy.drop).is_some() || view.roster.presence(copy.drop).is_some())
        };
        let is_there = |block: &&Located| block.is_record || block.copies.iter().any(can_give);
        if self.blocks().iter().filter(is_there).count() >= self.needed() {
            return Vec::new();
        }
        let stripe = if let Self::Stripe(stripe) = self { Some(stripe.row) } else { None };
        let data = self.blocks()[..self.needed()].iter();
        data.filter(|block| block.stripe == stripe && !is_there(block)).map(|block| block.row).collect()
    }

    /// The Jet's own Drop keeps all that it has room for, but no parity.
    pub fn lacking_locally(&self, view: &View) -> Vec<(usize, DropId)> {
        let Some(local) = view.fleet.local() else { return Vec::new() };
        let lacks =
            |block: &Located| local.free() >= block.size as u64 && !block.holders().any(|holder| holder == local.id);
        self.blocks()[..self.needed()]
            .iter()
            .enumerate()
            .filter(|(_, block)| lacks(block))
            .map(|(slot, _)| (slot, local.id))
            .collect()
    }
}
