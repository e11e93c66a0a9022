//! The bytes that a Jet and a Drop exchange to agree after churn. `npm run bench -- reconcile` runs it.

#[path = "../tests/properties/exchange.rs"]
mod exchange;

use exchange::{reconcile, set};

const BLOCKS: u32 = 100_000;

fn main() {
    let (jet, list) = (set(0..BLOCKS), f64::from(32 * BLOCKS));
    println!("\nReconciling 100,000 blocks, of which so many were lost or gained\n");
    println!(
        "| Changes | Prolly tree, bytes | Plain list, bytes | Ratio | Round trips |\n| --- | --- | --- | --- | --- |"
    );
    for changes in [0, 2, 10, 100, 1000, 10_000, 100_000] {
        let (trips, bytes) = reconcile(&jet, &set(changes / 2..BLOCKS + changes / 2));
        println!("| {changes} | {bytes} | {list} | {:.5} | {trips} |", bytes as f64 / list);
    }
}
