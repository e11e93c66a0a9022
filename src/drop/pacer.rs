use std::{cell::Cell, time::Duration};

use crate::host::Clock;

/// Holds a Drop to its volunteer's bandwidth cap, by delaying its answers.
///
/// The Jet sends more only as it is answered, so this slows both directions.
pub struct Pacer {
    bytes_per_second: Option<u32>,
    /// When the bytes booked so far will have been paid for, in microseconds of steady time.
    booked_until: Cell<u64>,
}

impl Pacer {
    pub fn new(bytes_per_second: Option<u32>) -> Self {
        Self { bytes_per_second, booked_until: Cell::new(0) }
    }

    /// Books the bytes, and waits until those booked before them are paid for.
    pub async fn pace(&self, clock: &dyn Clock, bytes: usize) {
        let Some(rate) = self.bytes_per_second else { return };
        let now = clock.steady_now() * 1000;
        let start = self.booked_until.get().max(now);
        self.booked_until.set(start + bytes as u64 * 1_000_000 / u64::from(rate));
        if start > now {
            clock.sleep(Duration::from_micros(start - now)).await;
        }
    }
}
