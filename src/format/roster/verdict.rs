//! Which records of a shared drive's log count once a writer is gone.
//!
//! The Jet's order is no evidence: it could place a removed writer's new record anywhere. So each record, and each change that
//! takes a writer's role away, pins the log by its hash.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    change::Role,
    history::{Roster, Tenure},
};
use crate::format::{Hash, domain, log::Position, sha256, stamp::Stamp};

/// What is judged of a record.
pub struct Claim {
    /// Where the Jet has it.
    pub position: Position,
    /// The record before it.
    pub parent: Position,
    /// The record that its stamp pins.
    pub basis: Position,
    /// What its author signed.
    pub digest: Hash,
    /// Its stamp.
    pub stamp: Stamp,
    /// Whether it is a checkpoint.
    pub is_checkpoint: bool,
    /// Whether it is on the Jet's line, and not a stray.
    pub is_on_line: bool,
}

/// Whether a record takes effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It does.
    Counts,
    /// It never will.
    Void,
    /// Nothing shows that it does, and to pass over it might lose entries.
    Doubtful,
}

/// The hash of the log up to a record.
pub fn pin_after(earlier: &Hash, digest: &Hash) -> Hash {
    sha256(&[domain::PIN, earlier, digest])
}

/// The hash of the log up to each of some records, which are in order of place. Where the record before one is missing,
/// any stamp's word for that will do: a wrong one only gives hashes that nothing pins.
pub fn pins(claims: &[Claim]) -> BTreeMap<Position, Hash> {
    let mut pins = BTreeMap::new();
    // The line's checkpoint has the last word.
    let is_base = |claim: &&Claim| claim.is_checkpoint && claim.is_on_line;
    for claim in claims.iter().chain(claims.iter().filter(is_base)) {
        pins.insert(claim.basis, claim.stamp.pin);
    }
    pins.insert(Position::default(), Hash::default());
    for claim in claims {
        let earlier = pins.get(&claim.parent).copied().unwrap_or_default();
        pins.insert(claim.position, pin_after(&earlier, &claim.digest));
    }
    pins
}

/// Whether a writer that stops waiting takes a doubtful record as it is. It never takes a reader's. It does take a former
/// writer's checkpoint, which may be all that is left of the drive.
pub fn may_be_accepted(roster: &Roster, Claim { stamp, position, is_checkpoint, .. }: &Claim) -> bool {
    match roster.tenure(stamp.author, &stamp.roster) {
        Tenure::Never => false,
        Tenure::Unknown if roster.state().role(stamp.author) >= Some(Role::Write) => true,
        Tenure::Unknown => *is_checkpoint && roster.was_writer(stamp.author),
        Tenure::Until(ends) => *is_checkpoint || was_seen(roster, &ends, *position),
    }
}

/// Whether the authors of some changes that end a tenure had all seen a record at this position.
fn was_seen(roster: &Roster, ends: &[usize], position: Position) -> bool {
    ends.iter().filter_map(|&end| roster.pin(end)).all(|pin| pin.seen.includes(position))
}

/// The verdict on each of some records, which are in order of place.
pub fn judge(roster: &Roster, claims: &[Claim]) -> Vec<Verdict> {
    let pins = pins(claims);
    let holds = |position: Position, hash: Hash| pins.get(&position) == Some(&hash);
    let line: Vec<Position> = claims.iter().filter(|claim| claim.is_on_line).map(|claim| claim.parent).collect();
    let tenures: Vec<Tenure> =
        claims.iter().map(|claim| roster.tenure(claim.stamp.author, &claim.stamp.roster)).collect();
    // For each change that ends a tenure: the records that were there before it, as far as is known so far.
    let mut before: BTreeMap<usize, BTreeSet<Position>> = BTreeMap::new();
    for tenure in &tenures {
        let Tenure::Until(ends) = tenure else { continue };
        for &end in ends {
            let pinned = roster.pin(end).filter(|pin| holds(pin.head, pin.hash)).map(|pin| pin.head);
            before.entry(end).or_default().extend(pinned);
        }
    }
    let mut verdicts = vec![Verdict::Counts; claims.len()];
    for ((claim, tenure), verdict) in claims.iter().zip(&tenures).zip(&mut verdicts).rev() {
        let is_pinned = holds(claim.basis, claim.stamp.pin);
        let is_misplaced = claim.is_on_line
            && claim.basis.place >= line[0].place
            && !(is_pinned && line.binary_search(&claim.basis).is_ok());
        *verdict = match tenure {
            Tenure::Unknown => Verdict::Doubtful,
            Tenure::Until(ends) if ends.iter().all(|end| before[end].contains(&claim.position)) => {
                if is_misplaced {
                    Verdict::Doubtful
                } else {
                    Verdict::Counts
                }
            }
            _ if claim.is_checkpoint => Verdict::Doubtful,
            // A restored Jet may have it, and lack the records that lead from it to the pin.
            Tenure::Until(ends) if was_seen(roster, ends, claim.position) => Verdict::Doubtful,
            _ => Verdict::Void,
        };
        let vouches = roster.index_of(&claim.stamp.roster).filter(|_| *verdict == Verdict::Counts && is_pinned);
        for (&end, before) in &mut before {
            if before.contains(&claim.position) {
                before.insert(claim.parent);
            }
            // A writer that knew of the end has passed over what is void.
            if vouches.is_some_and(|known| !roster.ancestry(&[known])(end)) {
                before.insert(claim.basis);
            }
        }
    }
    verdicts
}
