//! Properties of the format and the keys, over seeded random inputs.
#![cfg(not(target_arch = "wasm32"))]

mod decoders;
mod examples;
mod exchange;
mod grants;
mod integrity;
mod inventory;
mod limits;
mod members;
mod sample;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0x5afe_c10d), failure_persistence: None, ..Config::default() }
}
