//! Seeded histories of what owners, Drops and an operator do, with backups restored at any point. Whatever was
//! acknowledged and not deleted must read back.
//!
//! `HISTORIES=0..2000` runs other seeds than the usual few.

mod owner;
mod site;

use std::{
    panic::catch_unwind,
    sync::atomic::{AtomicU64, Ordering},
};

use self::{
    owner::Owner,
    site::{Restore, Site},
};
use crate::harness::run;

/// Most of a history is waiting.
const AT_ONCE: usize = 24;

/// SplitMix64.
pub struct Dice(u64);

impl Dice {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) % bound as u64) as usize
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> Option<T> {
        items.get(self.below(items.len().max(1))).cloned()
    }
}

async fn live(site: &mut Site, owner: &mut Owner, dice: &mut Dice) {
    let steps = 4 + dice.below(8);
    let backup_at = dice.below(steps);
    for step in 0..steps {
        if step == backup_at {
            site.back_up(dice.below(2) == 0);
        }
        match dice.below(8) {
            // Three stay, so that any two can be lost.
            0 if site.online().len() > 3 => site.leave(dice.pick(&site.online()).unwrap()).await,
            1 if !site.away().is_empty() => site.join(dice.pick(&site.away()).unwrap()).await,
            _ => owner.act(dice).await,
        }
    }
}

async fn history(seed: u64) {
    let dice = &mut Dice(seed);
    let mut site = Site::start([3, 5, 9, 9, 10, 12][dice.below(6)], dice.below(4) == 0).await;
    let mut owner = Owner::connect(site.host()).await;
    owner.act(dice).await;
    for disaster in 0..1 + dice.below(2) {
        live(&mut site, &mut owner, dice).await;
        site.restore([Restore::Copy, Restore::Copy, Restore::InPlace, Restore::KeyAlone][dice.below(4)]).await;
        // What is stored while few Drops are back has few copies, so only the first disaster costs any.
        for _ in 0..if disaster == 0 { dice.below(3) } else { 0 } {
            site.lose(dice.pick(&site.away()).unwrap());
        }
        owner.is_jet_informed = false;
        while let Some(drop) = dice.pick(&site.away()) {
            site.join(drop).await;
            match dice.below(5) {
                0 => owner.act(dice).await,
                1 => site.until_swept().await,
                _ => {}
            }
        }
        owner.check().await;
        site.restart(dice.below(2) == 0).await;
    }
    site.restart(true).await;
    site.until_swept().await;
    site.until_emptied().await;
    owner.check().await;
}

#[test]
fn what_was_acknowledged_and_not_deleted_reads_back_after_any_restore() {
    let seeds = std::env::var("HISTORIES").unwrap_or("0..24".to_owned());
    let (first, end) = seeds.split_once("..").unwrap();
    let (next, end) = (AtomicU64::new(first.parse().unwrap()), end.parse().unwrap());
    let failures = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&seed| seed < end);
        let fails =
            |&seed: &u64| catch_unwind(|| run(history(seed))).inspect_err(|_| eprintln!("seed {seed}")).is_err();
        seeds.filter(fails).collect::<Vec<_>>()
    };
    let failed: Vec<u64> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..AT_ONCE).map(|_| scope.spawn(failures)).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert_eq!(failed, [0; 0], "these seeds failed");
}
