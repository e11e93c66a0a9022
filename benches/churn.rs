//! A day of churn on virtual time, at ever shorter stays. `npm run bench -- churn` runs it.

#[path = "../tests/simulation/model.rs"]
mod model;

use std::{thread, time::Duration};

use model::{Scenario, simulate};

fn main() {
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
