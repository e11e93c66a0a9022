//! Holding a shared drive's records to its roster, before they are replayed or merged.

use std::{collections::BTreeMap, rc::Rc};

use crate::{
    cloud::drive::core::{Opened, Record},
    format::{
        Hash,
        log::Position,
        roster::{Claim, Roster, Stamp, Verdict, judge, may_be_accepted, pins},
    },
};

fn claim(record: &Record, is_on_line: bool) -> Option<Claim> {
    let (placed, signed) = (&record.placed, &record.placed.signed);
    Some(Claim {
        position: placed.position,
        parent: placed.parent(),
        basis: signed.basis(),
        digest: record.digest,
        stamp: Stamp::of(&signed.sealed).ok()?,
        is_checkpoint: signed.cover().is_some(),
        is_on_line,
    })
}

fn with_verdict(record: &Rc<Record>, verdict: Verdict) -> Rc<Record> {
    match verdict {
        Verdict::Counts => record.clone(),
        Verdict::Void => record.passed_over(Opened::Void),
        Verdict::Doubtful => record.passed_over(Opened::Doubtful),
    }
}

/// See [`Guard::screen_line`](crate::cloud::drive::Guard::screen_line). It gives the line's last position too.
pub fn line(roster: &Roster, line: &[Rc<Record>]) -> (Vec<Rc<Record>>, Position, Hash) {
    // A record's signature was checked against its stamp, so each has one.
    let claims: Vec<Claim> = line.iter().filter_map(|record| claim(record, true)).collect();
    let mut screened: Vec<_> =
        line.iter().zip(judge(roster, &claims)).map(|(record, verdict)| with_verdict(record, verdict)).collect();
    // What follows a doubtful record, or its checkpoint, may rest on it.
    let is_doubtful = |record: &Rc<Record>| matches!(record.opened, Opened::Doubtful);
    let first = match screened.iter().any(|record| is_doubtful(record) && record.placed.signed.cover().is_some()) {
        true => Some(0),
        false => screened.iter().position(is_doubtful),
    };
    for record in &mut screened[first.unwrap_or(line.len())..] {
        *record = record.passed_over(Opened::Doubtful);
    }
    let head = claims.last().map(|claim| claim.position).unwrap_or_default();
    (screened, head, pins(&claims).get(&head).copied().unwrap_or_default())
}

/// See [`Guard::screen_strays`](crate::cloud::drive::Guard::screen_strays).
pub fn strays(roster: &Roster, on_line: &[Rc<Record>], strays: &[Rc<Record>], is_final: bool) -> Vec<Rc<Record>> {
    let mut all: BTreeMap<Position, (&Rc<Record>, bool, bool)> =
        strays.iter().map(|record| (record.placed.position, (record, false, true))).collect();
    for (record, screened) in on_line.iter().zip(line(roster, on_line).0) {
        all.insert(record.placed.position, (record, true, matches!(screened.opened, Opened::Doubtful)));
    }
    let claims: Vec<Claim> = all.values().filter_map(|(record, is_on_line, _)| claim(record, *is_on_line)).collect();
    let screen = |record: &Rc<Record>, claim, verdict| match (verdict, &record.opened) {
        (_, Opened::Doubtful) if is_final => record.passed_over(Opened::Void),
        (Verdict::Doubtful, _) if is_final && may_be_accepted(roster, claim) => record.clone(),
        (Verdict::Doubtful, _) if is_final => record.passed_over(Opened::Void),
        (verdict, _) => with_verdict(record, verdict),
    };
    let judged = all.values().zip(claims.iter().zip(judge(roster, &claims)));
    let unmerged = judged.filter(|((.., is_unmerged), _)| *is_unmerged);
    unmerged.map(|((record, ..), (claim, verdict))| screen(record, claim, verdict)).collect()
}
