//! The Jet's placement, audit and repair decisions: one at a time, and together under churn.

mod model;
mod policy;

use std::time::Duration;

use model::{Scenario, simulate};

const SHORT_RUN: Scenario = Scenario {
    seed: 1,
    drops: 1000,
    mean_stay: Duration::from_secs(30 * 60),
    cheaters: 0.1,
    stripes: 300,
    small_blocks: 100,
    duration: Duration::from_secs(2 * 60 * 60),
};

#[test]
fn a_thousand_tabs_that_stay_half_an_hour_and_of_which_a_tenth_cheat_lose_nothing() {
    let outcome = simulate(SHORT_RUN);
    assert_eq!((outcome.lost_stripes, outcome.lost_small_blocks, outcome.honest_distrusted), (0, 0, 0), "{outcome:?}");
    assert!(outcome.cheaters_distrusted * 2 > outcome.cheaters_seen && outcome.traffic > 1.0, "{outcome:?}");
}

#[test]
fn churn_past_what_repair_can_follow_does_lose_and_the_same_seed_loses_the_same() {
    let hopeless = Scenario { mean_stay: Duration::from_secs(90), duration: Duration::from_secs(600), ..SHORT_RUN };
    let outcome = simulate(hopeless);
    assert!(outcome.lost_stripes > 0, "{outcome:?}");
    assert_eq!(outcome, simulate(hopeless));
}
