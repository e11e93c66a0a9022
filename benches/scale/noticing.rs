//! How long a Jet takes to start mending what a lost Drop held, with indexes of two sizes.

use std::{
    process::{Child, Stdio},
    time::{Duration, Instant},
};

use rusqlite::Connection;
use tempfile::TempDir;
use tokio::time::sleep;

use crate::{
    harness::{Jet, data, launch, root, safecloud, store, until},
    index::{SIZES, pad},
    quantile,
};

const FLAGS: [&str; 4] = ["--replicas", "1", "--repair-grace", "2s"];
const GRACE: Duration = Duration::from_secs(2);
const BLOCKS: u64 = 32;
const ROUNDS: usize = 9;

fn start_drop(jet: &Jet) -> (Child, TempDir) {
    let (store, mut command) = (TempDir::new().unwrap(), safecloud());
    command.args(["drop", "--log-level", "error", "--jet", &format!("http://{}", jet.authority), "--store"]);
    (command.arg(store.path()).stdout(Stdio::null()).spawn().unwrap(), store)
}

/// In milliseconds, from the end of the grace period.
async fn delays_at(size: usize) -> Vec<f64> {
    let mut jet = Jet::start(&FLAGS);
    store(&*jet.cloud(Some(root(1))).await, &data(2, BLOCKS as usize)).await;
    jet.process.kill().and_then(|()| jet.process.wait()).unwrap();
    pad(&Connection::open(jet.data.path().join("index.sqlite")).unwrap(), size);
    (jet.process, jet.authority) = launch(jet.data.path(), &FLAGS);
    let (mut holder, mut delays) = (start_drop(&jet), Vec::new());
    for round in 1..=ROUNDS as u64 {
        until(|| jet.metric("repaired_blocks_total") >= round * BLOCKS).await;
        let spare = start_drop(&jet);
        sleep(GRACE).await;
        let (before, lost) = (jet.metric("repaired_blocks_total"), Instant::now());
        holder.0.kill().and_then(|()| holder.0.wait()).unwrap();
        until(|| jet.metric("repaired_blocks_total") > before).await;
        delays.push(lost.elapsed().saturating_sub(GRACE).as_secs_f64() * 1000.0);
        holder = spare;
    }
    holder.0.kill().and_then(|()| holder.0.wait()).unwrap();
    delays
}

pub async fn delays() {
    let mut delays = [delays_at(SIZES[0]).await, delays_at(SIZES[1]).await];
    println!("\nFrom the end of a lost Drop's grace to the first repair\n\n| | 100,000 blocks | 1,000,000 | Ratio |");
    println!("| --- | --- | --- | --- |");
    for (label, fraction) in [("Median, ms", 0.5), ("The slowest of nine", 0.99)] {
        let [small, large] = delays.each_mut().map(|delays| quantile(delays, fraction));
        println!("| {label} | {small:.0} | {large:.0} | {:.2} |", large / small);
    }
}
