//! Drives under seeded histories: devices, lost answers, crashes, restores, Drops that return in any order, and partitions.
//!
//! The product's own core and outline run here. The Jets, Drops and devices around them are models, and the judge is a plain map.
//! `DRIVE_SEEDS=0..5000` runs more of them.
#![cfg(not(target_arch = "wasm32"))]

mod device;
mod history;
mod jets;
mod judge;
mod resends;
mod restores;
mod steps;

use std::{any::Any, ops::Range, panic::catch_unwind};

use history::{Flaw, Mishaps, run};

fn seeds(usual: u64) -> Range<u64> {
    let parse = |text: String| text.split_once("..").and_then(|(from, to)| Some(from.parse().ok()?..to.parse().ok()?));
    std::env::var("DRIVE_SEEDS").ok().and_then(parse).unwrap_or(0..usual)
}

#[test]
fn with_one_history_a_drive_is_exactly_a_map() {
    seeds(60).for_each(|seed| run(seed, Mishaps::None, Flaw::None));
}

#[test]
fn restores_lose_nothing_that_was_acknowledged() {
    seeds(100).for_each(|seed| run(seed, Mishaps::Restores, Flaw::None));
}

#[test]
fn devices_give_back_what_a_jet_and_all_its_drops_have_lost() {
    seeds(60).for_each(|seed| run(seed, Mishaps::Rollbacks, Flaw::None));
}

#[test]
fn partitions_of_three_jets_lose_nothing_that_was_acknowledged() {
    seeds(100).for_each(|seed| run(seed, Mishaps::Partitions, Flaw::None));
}

#[test]
fn the_judge_finds_each_flaw() {
    for (mishaps, flaw) in [
        (Mishaps::Restores, Flaw::KeepsItsEra),
        (Mishaps::Restores, Flaw::NeverWaits),
        (Mishaps::Rollbacks, Flaw::NeverOffers),
        (Mishaps::None, Flaw::ResendsAsNew),
        (Mishaps::None, Flaw::FreesBeforeTheOutcome),
    ] {
        let is_verdict =
            |panic: Box<dyn Any + Send>| panic.downcast_ref::<String>().is_some_and(|text| text.contains("seed "));
        assert!((0..150).any(|seed| catch_unwind(|| run(seed, mishaps, flaw)).is_err_and(is_verdict)), "{flaw:?}");
    }
}
