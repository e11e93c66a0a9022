//! The Jet's placement, audit and repair decisions: one at a time, and together under churn.

mod model;
mod policy;
mod population;
mod site;

use std::time::Duration;

use model::{Scenario, simulate};
use site::{Site, simulate_site};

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

#[test]
fn regulars_cost_half_of_what_is_stored_a_day_and_bring_all_of_it_back() {
    let site = Site { seed: 1, cheaters: 0.1, large_files: 4, small_files: 4, days: 15, disaster_on_day: Some(12) };
    let days = simulate_site(site);
    assert!(days[..12].iter().all(|day| day.least_readable == 1.0), "{days:?}");
    assert!(days[0].moved <= 1.5 && days[1..12].iter().all(|day| day.moved <= 0.5), "{days:?}");
    assert!(days[12].least_readable < 1.0 && days[14].readable == 1.0, "{days:?}");
}
