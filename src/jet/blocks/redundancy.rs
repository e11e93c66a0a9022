//! A block's replicas, or a stripe, as the index has them and as the policy sees them.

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
        policy::{CopyState, DropId, DropPool, Holding, Layout, Tier},
    },
};

/// Names a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Stripe(StripeRow),
    Replicas(BlockRow),
}

/// A group as the index has it.
pub enum Loaded {
    Stripe(Stripe),
    Replicas(Located),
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

    pub fn layout(&self) -> Layout {
        let (blocks, needed) = (self.blocks(), self.needed());
        Layout {
            blocks: blocks.iter().map(|block| block.copies.clone()).collect(),
            needed,
            reach: if let Self::Replicas(block) = self { Some(block.reach) } else { None },
            is_record: blocks[0].is_record,
            is_seeded: blocks[..needed].iter().any(|block| block.is_seeded),
            size: blocks.iter().map(|block| block.size as u64).max().unwrap_or(0),
            seed: u64::from_le_bytes(to_array(&blocks[0].cid.0)),
        }
    }

    /// The copies that can go, by slot. `known` counts the Drops in the index, connected or not.
    pub fn surplus(&self, fleet: &Fleet, pool: &DropPool, known: usize) -> Vec<(usize, DropId)> {
        // A Drop that has just come back may no longer have what the index says.
        let is_unreconciled =
            |copy: &Holding| fleet.link(copy.drop).is_some_and(|link| !link.unreconciled.is_cancelled());
        let mut surplus = pool.surplus(&self.layout(), known);
        if !surplus.is_empty() && self.blocks().iter().flat_map(|block| &block.copies).any(is_unreconciled) {
            surplus.clear();
        }
        surplus
    }

    /// Whether a block can be had from such copies on connected Drops: from its own, or by decoding.
    pub fn can_make(&self, fleet: &Fleet, counts: fn(&Holding) -> bool) -> impl Fn(usize) -> bool + use<> {
        let is_at_hand = |block: &Located| {
            block.is_in_index() || block.copies.iter().any(|copy| counts(copy) && fleet.link(copy.drop).is_some())
        };
        let at_hand: Vec<bool> = self.blocks().iter().map(is_at_hand).collect();
        let can_decode = at_hand.iter().filter(|&&is| is).count() >= self.needed();
        move |slot| can_decode || at_hand[slot]
    }

    /// Its data that no Drop which is here, or only just gone, can give.
    pub fn lost(&self, fleet: &Fleet, pool: &DropPool) -> Vec<BlockRow> {
        let can_give = |copy: &Holding| {
            copy.state != CopyState::Doubtful
                && (fleet.link(copy.drop).is_some() || pool.drop_set(Tier::Anyone).presence(copy.drop).is_some())
        };
        let is_there = |block: &&Located| block.is_in_index() || block.copies.iter().any(can_give);
        if self.blocks().iter().filter(is_there).count() >= self.needed() {
            return Vec::new();
        }
        let stripe = if let Self::Stripe(stripe) = self { Some(stripe.row) } else { None };
        let data = self.blocks()[..self.needed()].iter();
        data.filter(|block| block.stripe == stripe && !is_there(block)).map(|block| block.row).collect()
    }
}
