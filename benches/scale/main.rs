//! One real Jet under many connections, and with a large index. `npm run bench -- scale` runs it.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/jet/harness.rs"]
mod harness;
mod index;
mod memory_store;
mod noticing;

use std::{
    rc::Rc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use harness::{Jet, named, root, until};
use memory_store::MemoryStore;
use safecloud_wasm::{
    Result,
    cloud::{Cloud, Content, GrantOptions, NewTrack, ReadOptions, Reference, Source, StoreOptions},
    drop::{Drop, Limits},
    format::DEFAULT_CHUNK_SIZE,
    host::{Plaintext, random},
};
use tokio::{task::spawn_local, time::sleep};

const DROPS: u64 = 2000;
const CLOUDS: u64 = 200;
const CHUNKS: usize = 512;
/// Each Cloud reads a chunk this often, which is a 2 Mbit/s video.
const PERIOD: Duration = Duration::from_secs(1);
const READS: u32 = 60;

fn pick(below: usize) -> usize {
    u32::from_le_bytes(random().unwrap()) as usize % below
}

/// Reads one chunk, checks it, and returns the milliseconds that it took.
async fn read_chunk(cloud: &Rc<Cloud>, file: &Reference, bytes: &[u8], chunk_size: usize) -> Result<f64> {
    let (start, started) = (pick(bytes.len() / chunk_size) * chunk_size, Instant::now());
    let options =
        ReadOptions { start: Some(start as u64), end: Some((start + chunk_size) as u64), ..Default::default() };
    let chunk = cloud.read(file, options).await?.next().await?.expect("the range has a chunk");
    assert!(chunk.0 == bytes[start..start + chunk_size]);
    Ok(started.elapsed().as_secs_f64() * 1000.0)
}

fn quantile(samples: &mut [f64], fraction: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * fraction) as usize]
}

/// The Jet's resident memory in KiB, and the seconds of CPU that it has used.
fn usage(jet: &Jet) -> (f64, f64) {
    let read = |file| {
        std::fs::read_to_string(format!("/proc/{}/{file}", jet.process.id())).expect("this benchmark needs Linux")
    };
    let resident =
        read("status").lines().find_map(|line| line.strip_prefix("VmRSS:")?.trim_end_matches("kB").trim().parse().ok());
    let ticks: f64 = read("stat").split(' ').skip(13).take(2).map(|field| field.parse::<f64>().unwrap()).sum();
    (resident.unwrap(), ticks / 100.0)
}

async fn connections() {
    let jet = Jet::start(&["--no-local-drop"]);
    let (idle, _) = usage(&jet);
    for started in 1..=DROPS {
        let drop = Drop::new(jet.host(), Box::new(MemoryStore::new()), Limits { quota: 500_000_000, bandwidth: None })
            .unwrap();
        spawn_local(async move { drop.run(&|_| {}).await });
        if started % 100 == 0 {
            until(|| jet.metric("drops") == started).await;
        }
    }
    let (with_drops, _) = usage(&jet);
    let clouds = join_all((0..CLOUDS).map(|_| jet.cloud(None))).await;
    let (with_clouds, _) = usage(&jet);

    let (owner, bytes) =
        (jet.cloud(Some(root(1))).await, harness::data(1, CHUNKS * DEFAULT_CHUNK_SIZE / harness::CHUNK));
    let track =
        NewTrack { name: "data".into(), source: Source::Rereadable(Rc::new(Plaintext::copy_of(&bytes))), media: None };
    let file = owner.store(Content::Tracks(vec![track]), StoreOptions::default(), &|_| {}).await.unwrap();
    let grant = named(&owner.grant(&named(&file.id), GrantOptions::default()).await.unwrap());

    let ((_, cpu_before), started) = (usage(&jet), tokio::time::Instant::now());
    let watch = async |cloud: &Rc<Cloud>| {
        let (offset, mut outcomes) = (PERIOD * pick(1000) as u32 / 1000, Vec::new());
        for read in 0..READS {
            // From when it was due, so that a late start counts too.
            let due = started + offset + PERIOD * read;
            tokio::time::sleep_until(due).await;
            outcomes.push(
                read_chunk(cloud, &grant, &bytes, DEFAULT_CHUNK_SIZE)
                    .await
                    .map(|_| due.elapsed().as_secs_f64() * 1000.0),
            );
        }
        outcomes
    };
    let outcomes: Vec<_> = join_all(clouds.iter().map(watch)).await.into_iter().flatten().collect();
    let ((loaded, cpu), mut times) = (usage(&jet), outcomes.iter().flatten().copied().collect::<Vec<_>>());

    println!(
        "\n{DROPS} Drops and {CLOUDS} Clouds on one Jet, each Cloud reading 256 KiB a second\n\n| | |\n| --- | --- |"
    );
    println!("| Reads, and errors | {}, and {} |", outcomes.len(), outcomes.len() - times.len());
    println!(
        "| Drops still connected; audits passed and failed | {}; {} and {} |",
        jet.metric("drops"),
        jet.metric("audits_passed_total"),
        jet.metric("audits_failed_total")
    );
    println!(
        "| Median and p99 of a read, ms | {:.1} and {:.1} |",
        quantile(&mut times, 0.5),
        quantile(&mut times, 0.99)
    );
    println!("| Memory for an idle Drop, KiB | {:.0} |", (with_drops - idle) / DROPS as f64);
    println!("| Memory for an idle Cloud, KiB | {:.0} |", (with_clouds - with_drops) / CLOUDS as f64);
    println!(
        "| Memory at the end, MiB; for each connection, KiB | {:.0}; {:.0} |",
        loaded / 1024.0,
        loaded / (DROPS + CLOUDS) as f64
    );
    println!("| Cores that the Jet used | {:.2} |", (cpu - cpu_before) / started.elapsed().as_secs_f64());
}

fn main() {
    rlimit::increase_nofile_limit(8192).expect("the limit on open files can be raised");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, connections());
    tokio::task::LocalSet::new().block_on(&runtime, async {
        sleep(Duration::from_secs(1)).await;
        index::lookups().await;
        noticing::delays().await;
    });
}
