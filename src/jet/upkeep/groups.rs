//! From the index's rows to the policy's groups, and from its plans to puts and trims.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::future::join_all;

use crate::{
    Code, Result,
    format::to_array,
    jet::{
        Jet,
        index::{
            BlockRow, Db, StripeRow,
            blocks::{self, Located},
            drops,
            stripes::{self, Stripe},
        },
        policy::{CopyState, DropId, Group, Holding, Roster},
    },
    protocol::drop::Kind,
};

/// A Drop that takes longer over a block is passed over for a while, so that it does not set the pace.
const SLOW_PUT: Duration = Duration::from_secs(10);

/// Names a group.
#[derive(Clone, Copy)]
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
}

impl View {
    pub fn now(jet: &Jet) -> Self {
        let roster = jet.fleet.roster();
        Self { volunteers: roster.online(), roster }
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
    pub fn group(&self, jet: &Jet, view: &View) -> Group {
        let holdings = |block: &Located| {
            block.copies.iter().filter(|copy| Some(copy.drop) != jet.fleet.local_id()).copied().collect()
        };
        match self {
            Self::Stripe(stripe) => Group::stripe(stripe.blocks.iter().map(holdings).collect(), stripe.needed),
            Self::Replicas(block) => {
                Group::replicas(holdings(block), jet.config.policy.replicas_for(block.reach, view.volunteers))
            }
        }
    }

    /// The copies that can go, by slot. `known` counts the Drops in the index, connected or not.
    pub fn surplus(&self, jet: &Jet, view: &View, known: usize) -> Vec<(usize, DropId)> {
        // A Drop that has just come back may no longer have what the index says.
        let is_unreconciled =
            |copy: &Holding| jet.fleet.link(copy.drop).is_some_and(|link| !link.unreconciled.is_cancelled());
        let at_best = match self {
            Self::Stripe(_) => 1,
            Self::Replicas(block) => jet.config.policy.replicas_for(block.reach, known),
        };
        let group = self.group(jet, view).spread(&view.roster);
        let assessment = group.assess(&view.roster);
        let mut surplus = group.surplus(&assessment, &view.roster, at_best);
        // The Jet's own Drop is over its quota, and deletes nothing by itself.
        for (slot, block) in self.blocks().iter().enumerate().filter(|_| assessment.is_complete()) {
            let own = block.copies.iter().find(|copy| Some(copy.drop) == jet.fleet.local_id());
            surplus.extend(own.filter(|copy| copy.state == CopyState::Leaving).map(|copy| (slot, copy.drop)));
        }
        if !surplus.is_empty() && self.blocks().iter().flat_map(|block| &block.copies).any(is_unreconciled) {
            surplus.clear();
        }
        surplus
    }

    /// Which block should go to which Drop, the Jet's own included.
    pub fn additions(&self, jet: &Jet, view: &View) -> Vec<(usize, DropId)> {
        let (group, blocks) = (self.group(jet, view), self.blocks());
        let size = blocks.iter().map(|block| block.size as u64).max().unwrap_or(0);
        let mut additions = group.additions(
            &group.assess(&view.roster),
            &view.roster,
            size,
            u64::from_le_bytes(to_array(&blocks[0].cid.0)),
        );
        additions.extend(self.lacking_locally(jet));
        additions
    }

    /// Its data that no Drop which is here, or only just gone, can give.
    pub fn lost(&self, jet: &Jet, view: &View) -> Vec<BlockRow> {
        let can_give = |copy: &Holding| {
            copy.state != CopyState::Doubtful
                && (jet.fleet.link(copy.drop).is_some() || view.roster.presence(copy.drop).is_some())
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
    pub fn lacking_locally(&self, jet: &Jet) -> Vec<(usize, DropId)> {
        let Some(local) = jet.fleet.local() else { return Vec::new() };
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

/// Sends blocks to Drops, and notes each copy. Returns how many arrived.
pub async fn deliver(jet: &Arc<Jet>, deliveries: Vec<(&Located, Bytes, DropId)>) -> Result<usize> {
    let send = async |(block, bytes, drop): (&Located, Bytes, DropId)| {
        let Some(link) = jet.fleet.link(drop) else { return Ok(false) };
        let (row, cid, _placing) = (block.row, block.cid, jet.fleet.placing(block.cid));
        let audit_root = block.audit_root.is_none().then(|| crate::format::audit::root(&bytes));
        let started = Instant::now();
        let state = match link.put(cid, bytes, if block.is_record { Kind::Record } else { Kind::Data }).await {
            Ok(()) => CopyState::Sound,
            Err(error) if error.code == Code::Offline => CopyState::Doubtful,
            Err(_) => {
                jet.fleet.rest(drop);
                return Ok(false);
            }
        };
        if started.elapsed() > SLOW_PUT {
            jet.fleet.rest(drop);
        }
        jet.index.write(move |db| blocks::add_copies(db, row, cid, &[Holding { drop, state }], audit_root)).await?;
        Ok::<_, crate::Error>(state == CopyState::Sound)
    };
    let mut sends = Vec::new();
    for delivery in deliveries {
        sends.push(send(delivery));
    }
    join_all(sends).await.into_iter().map(|sent| sent.map(usize::from)).sum()
}

/// Has a group's surplus copies deleted. It is judged inside the writer, on what is true at that moment.
pub async fn trim(jet: &Arc<Jet>, key: Key) -> Result<()> {
    let shared = jet.clone();
    let trim = move |db: &Db| {
        let (Some(loaded), view) = (Loaded::load(db, key)?, View::now(&shared)) else { return Ok(Vec::new()) };
        let mut told = Vec::new();
        for (slot, holder) in loaded.surplus(&shared, &view, drops::count(db)?) {
            // A block that is in two stripes for the moment may have another home in the other.
            let block = &loaded.blocks()[slot];
            if blocks::count_memberships(db, block.row)? <= usize::from(matches!(key, Key::Stripe(_))) {
                blocks::trim(db, block.row, block.cid, holder)?;
                told.push(holder);
            }
        }
        Ok(told)
    };
    for holder in jet.index.write(trim).await? {
        jet.fleet.link(holder).inspect(|link| link.garbage_waiting.notify_one());
    }
    Ok(())
}
