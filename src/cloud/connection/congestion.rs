//! How much a connection may have under way: enough to fill its line, and too little to queue on it.
//!
//! A late answer may mean a slow line or a slow Jet. A probe, which the Jet answers at once, tells which. All times
//! are in milliseconds.

use crate::protocol::WINDOW_BYTES;

/// The queue that a line may have, beyond half of its round trip.
const QUEUE: u64 = 150;
const FIRST_WINDOW: usize = 64 << 10;
/// So that a tiny block need not wait for a large one.
const SLACK: usize = 8 << 10;
/// What was measured so long ago may have been another network.
const MEMORY: u64 = 30_000;
/// From so many bytes in a millisecond, a small call loses little behind a transfer.
const FAST: u64 = 20_000;
/// A call's next request follows its last answer within this time.
pub const LINGER: u64 = 50;
const SECOND: u64 = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Up,
    Down,
}

/// A block on its way.
#[derive(Clone, Copy)]
pub struct BlockInFlight {
    pub direction: Direction,
    pub size: usize,
    sent_at: u64,
    delivered_before: u64,
}

#[derive(Default)]
struct Lane {
    window: usize,
    under_way: usize,
    delivered: u64,
    last_answer: u64,
    /// Of the last block: its time, and the bytes in a millisecond meanwhile.
    latency: u64,
    speed: u64,
    is_late: bool,
    /// Probes in a row that found the line clear, and when the window may next grow for that.
    clear_probes: u32,
    next_growth: u64,
}

pub struct Congestion {
    lanes: [Lane; 2],
    round_trip: u64,
    probe_sent_at: Option<u64>,
    last_probe: u64,
    held_since: Option<u64>,
    no_hold_before: u64,
}

impl Congestion {
    /// The round trip is at most this long.
    pub fn new(round_trip: u64) -> Self {
        let lanes = Default::default();
        Self { lanes, round_trip, probe_sent_at: None, last_probe: 0, held_since: None, no_hold_before: 0 }
    }

    fn target(&self) -> u64 {
        self.round_trip * 3 / 2 + QUEUE
    }

    pub fn window(&self, direction: Direction) -> usize {
        self.lanes[direction as usize].window.clamp(FIRST_WINDOW, WINDOW_BYTES)
    }

    /// Two of the `largest` block under way always fit, so that the line never waits for an answer.
    pub fn has_room(&self, direction: Direction, size: usize, largest: impl FnOnce() -> usize) -> bool {
        let wanted = self.lanes[direction as usize].under_way + size;
        wanted <= self.window(direction) + SLACK || wanted <= 2 * largest().max(size) + SLACK
    }

    pub fn on_send(&mut self, direction: Direction, size: usize, now: u64) -> BlockInFlight {
        let lane = &mut self.lanes[direction as usize];
        if lane.under_way == 0 && now > lane.last_answer + MEMORY {
            *lane = Lane { last_answer: now, ..Lane::default() };
        }
        lane.under_way += size;
        BlockInFlight { direction, size, sent_at: now, delivered_before: lane.delivered }
    }

    /// Of any request.
    pub fn note_round_trip(&mut self, time: u64) {
        self.round_trip = self.round_trip.min(time);
    }

    /// `moved` is what it really took.
    pub fn on_answer(&mut self, block: BlockInFlight, moved: usize, now: u64) {
        let (target, lane) = (self.target(), &mut self.lanes[block.direction as usize]);
        lane.under_way -= block.size;
        lane.delivered += moved as u64;
        let meanwhile = lane.delivered.saturating_sub(block.delivered_before);
        (lane.latency, lane.last_answer) = ((now - block.sent_at).max(1), now);
        lane.speed = meanwhile / lane.latency;
        lane.is_late = lane.latency > target && lane.under_way > 0;
        if lane.latency <= target {
            lane.window = lane.window.max(bytes((lane.speed * target).min(4 * meanwhile)));
        } else if self.probe_sent_at.is_some_and(|sent_at| now > sent_at + target) {
            lane.window = lane.window.min(bytes(lane.speed * target));
        }
    }

    /// Whether a block has been on its way for much longer than the last one took.
    pub fn is_overdue(&self, block: &BlockInFlight, now: u64) -> bool {
        now > block.sent_at + SECOND.max(2 * self.lanes[block.direction as usize].latency)
    }

    /// Stops counting a block that the Jet is slow with, so that others can pass it.
    pub fn write_off(&mut self, block: &mut BlockInFlight) {
        self.lanes[block.direction as usize].under_way -= std::mem::take(&mut block.size);
    }

    /// If this says so, a probe must be sent.
    pub fn starts_probe(&mut self, is_stuck: impl FnOnce(&Self) -> bool, now: u64) -> bool {
        let starts = self.probe_sent_at.is_none()
            && (self.lanes.iter().any(|lane| lane.is_late) || now > self.last_probe + SECOND && is_stuck(self));
        if starts {
            self.probe_sent_at = Some(now);
        }
        starts
    }

    /// Says whether the line was clear. Only a lane that blocks are waiting for grows.
    pub fn end_probe(&mut self, are_waiting: [bool; 2], now: u64) -> bool {
        let (time, target) = (now - self.probe_sent_at.take().unwrap_or(now), self.target());
        self.last_probe = now;
        for (lane, are_waiting) in self.lanes.iter_mut().zip(are_waiting) {
            let was_late = std::mem::take(&mut lane.is_late);
            lane.clear_probes = if time <= target { lane.clear_probes + u32::from(was_late) } else { 0 };
            if was_late && time > target {
                lane.window = lane.window.min(bytes(lane.speed * target));
            } else if was_late && are_waiting && lane.clear_probes > 1 && now >= lane.next_growth {
                lane.window = bytes(2 * lane.window.max(lane.under_way) as u64);
                lane.next_growth = now + lane.latency;
            }
        }
        time <= target
    }

    /// Whether a small call that starts now has to share a slow line with a transfer.
    pub fn is_crowded(&self) -> bool {
        self.held_since.is_some() || self.lanes.iter().any(|lane| lane.under_way > SLACK && lane.speed < FAST)
    }

    /// Whether transfers pause for a small call, which would else wait behind them at each of its steps. They still
    /// get two thirds of the time.
    pub fn holds_transfers(&mut self, is_wanted: bool, now: u64) -> bool {
        let since = self.held_since.take().unwrap_or(now);
        if is_wanted && now >= self.no_hold_before {
            if now - since <= self.lanes[0].latency.max(self.lanes[1].latency) + SECOND {
                self.held_since = Some(since);
            } else {
                self.no_hold_before = now + 2 * (now - since);
            }
        }
        self.held_since.is_some()
    }
}

fn bytes(count: u64) -> usize {
    count.min(WINDOW_BYTES as u64) as usize
}
