//! A site's visitors, minute by minute. The population is assumed, not observed.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
    f64::consts::{LN_2, TAU},
};

pub const DAY: u64 = 24 * 60;
const STRANGERS_A_DAY: usize = 20_000;
const READERS: usize = 2000;
const PINNED: usize = 300;
const WEIBULL_SHAPE: f64 = 0.6;

/// SplitMix64.
pub struct Dice(pub u64);

impl Dice {
    /// In `[0, 1)`.
    pub fn roll(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((mixed ^ mixed >> 31) >> 11) as f64 / (1u64 << 53) as f64
    }

    fn stay(&mut self, median: f64) -> u64 {
        (median * (-(1.0 - self.roll()).ln() / LN_2).powf(1.0 / WEIBULL_SHAPE)).round() as u64
    }

    /// By a cosine whose trough is a tenth of its peak.
    fn minute_of_day(&mut self) -> u64 {
        loop {
            let time = self.roll();
            if self.roll() < 0.55 - 0.45 * (TAU * time).cos() {
                return (time * DAY as f64) as u64;
            }
        }
    }
}

/// Someone who comes back, until another takes the place.
struct Seat {
    visitor: i64,
    usual_minute: u64,
}

pub struct Population {
    dice: Dice,
    seats: Vec<Seat>,
    last_visitor: i64,
    /// When each visit starts, whose it is, and how long.
    visits: BinaryHeap<Reverse<(u64, i64, u64)>>,
    /// Who is here, and until when.
    pub online: BTreeMap<i64, u64>,
}

impl Population {
    pub fn new(seed: u64) -> Self {
        let mut dice = Dice(seed);
        let last_visitor = (READERS + PINNED) as i64;
        let seats = (1..=last_visitor).map(|visitor| Seat { visitor, usual_minute: dice.minute_of_day() }).collect();
        Self { dice, seats, last_visitor, visits: BinaryHeap::new(), online: BTreeMap::new() }
    }

    /// Call it for each minute in turn.
    pub fn advance_to(&mut self, now: u64) {
        if now.is_multiple_of(DAY) {
            self.plan_day(now);
        }
        while let Some(&Reverse((start, visitor, stay))) = self.visits.peek().filter(|visit| visit.0.0 <= now) {
            self.visits.pop();
            let until = self.online.entry(visitor).or_default();
            *until = (start + stay).max(*until);
        }
        self.online.retain(|_, until| *until > now);
    }

    fn plan_day(&mut self, midnight: u64) {
        let dice = &mut self.dice;
        for _ in 0..STRANGERS_A_DAY {
            self.last_visitor += 1;
            self.visits.push(Reverse((midnight + dice.minute_of_day(), self.last_visitor, dice.stay(2.0))));
        }
        for (place, seat) in self.seats.iter_mut().enumerate() {
            let is_pinned = place < PINNED;
            let (lifetime, chance) = if is_pinned { (60.0, 0.8) } else { (30.0, 0.5) };
            if dice.roll() < 1.0 / lifetime {
                self.last_visitor += 1;
                *seat = Seat { visitor: self.last_visitor, usual_minute: dice.minute_of_day() };
            }
            if dice.roll() < chance {
                let (start, stay) =
                    if is_pinned { (seat.usual_minute, 8 * 60) } else { (dice.minute_of_day(), dice.stay(10.0)) };
                self.visits.push(Reverse((midnight + start, seat.visitor, stay)));
            }
        }
    }
}
