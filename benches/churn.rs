//! Churn on virtual time: four weeks of a site's visitors, and a day of tabs alone at ever shorter stays.
//! `npm run bench -- churn` runs it.

#[path = "../tests/simulation/model.rs"]
mod model;
#[path = "../tests/simulation/population.rs"]
mod population;
#[path = "../tests/simulation/site.rs"]
mod site;

use std::{thread, time::Duration};

use model::{Scenario, simulate};
use site::{Day, Site, simulate_site};

const DISASTER: usize = 21;

fn main() {
    behind_a_steady_drop();
    tabs_alone();
}

fn behind_a_steady_drop() {
    let site = Site { seed: 1, cheaters: 0.1, large_files: 25, small_files: 50, days: 28, disaster_on_day: None };
    println!("\nOne steady Drop and an assumed population of visitors, for {} days\n", site.days);
    println!(
        "| Seed | Bytes moved a day for each stored byte | On the first day | On the worst other | In the last week | Least share readable | Back after 1 day | 3 days | 7 days |"
    );
    println!("|{}", " --- |".repeat(9));
    for seed in 1..=3 {
        let [calm, struck] = [None, Some(DISASTER as u64)]
            .map(|disaster_on_day| thread::spawn(move || simulate_site(Site { seed, disaster_on_day, ..site })))
            .map(|run| run.join().expect("the simulation does not panic"));
        let mean = |days: &[Day]| days.iter().map(|day| day.moved).sum::<f64>() / days.len() as f64;
        let worst = calm[1..].iter().map(|day| day.moved).fold(0.0, f64::max);
        let least = 100.0 * calm.iter().map(|day| day.least_readable).fold(1.0, f64::min);
        let back = [1, 3, 7].map(|days| format!("{:.0}%", 100.0 * struck[DISASTER + days - 1].readable)).join(" | ");
        let (all, first, last) = (mean(&calm), calm[0].moved, mean(&calm[DISASTER..]));
        println!("| {seed} | {all:.2} | {first:.2} | {worst:.2} | {last:.2} | {least:.0}% | {back} |");
    }
}

fn tabs_alone() {
    let day = Scenario {
        seed: 1,
        drops: 1000,
        mean_stay: Duration::ZERO,
        cheaters: 0.1,
        stripes: 300,
        small_blocks: 100,
        duration: Duration::from_secs(86_400),
    };
    println!(
        "\n{} Drops, {} stripes and {} blocks of small files, for a day\n",
        day.drops, day.stripes, day.small_blocks
    );
    println!(
        "| Mean stay, minutes | Stripes lost | Small blocks lost | Repair bytes for each stored byte | Cheaters distrusted | Honest Drops distrusted |"
    );
    println!("| --- | --- | --- | --- | --- | --- |");
    let runs = [240, 30, 10, 7, 5, 3].map(|minutes| {
        (minutes, thread::spawn(move || simulate(Scenario { mean_stay: Duration::from_secs(minutes * 60), ..day })))
    });
    for (minutes, run) in runs {
        let outcome = run.join().expect("the simulation does not panic");
        let caught = 100 * outcome.cheaters_distrusted / outcome.cheaters_seen;
        println!(
            "| {minutes} | {} | {} | {:.0} | {caught}% | {} |",
            outcome.lost_stripes, outcome.lost_small_blocks, outcome.traffic, outcome.honest_distrusted
        );
    }
}
