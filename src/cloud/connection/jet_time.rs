//! The Jet's time of day. It is what expiry goes by, and a device's own may be hours off.

use std::cell::Cell;

use crate::{Code, Error, format::UnixMillis, host::Clock};

/// Clocks that differ by less are not worth a word.
const NOTABLE: u64 = 60_000;

#[derive(Default)]
pub struct JetTime {
    /// What to add to the device's steady time, and to its time of day.
    offsets: Cell<Option<(u64, u64)>>,
}

impl JetTime {
    /// With no word from the Jet, it is the device's time.
    pub fn set(&self, time: Option<UnixMillis>, clock: &dyn Clock) {
        self.offsets.set(time.map(|time| (time.wrapping_sub(clock.steady_now()), time.wrapping_sub(clock.now()))));
    }

    /// Steady time stands still while a device sleeps, which no connection outlasts for long.
    pub fn now(&self, is_connected: bool, clock: &dyn Clock) -> UnixMillis {
        match self.offsets.get() {
            Some((steady, _)) if is_connected => clock.steady_now().wrapping_add(steady),
            offsets => clock.now().wrapping_add(offsets.map_or(0, |(_, of_day)| of_day)),
        }
    }
}

/// Adds how far off the device is, if that may be why something has expired.
pub fn explain_clock_skew(mut error: Error, device: UnixMillis, jet: UnixMillis) -> Error {
    let is_about_time =
        error.code == Code::Expired || error.message.contains(" expire") || error.message.starts_with("expires");
    if is_about_time && device.abs_diff(jet) >= NOTABLE {
        let (minutes, side) =
            ((device.abs_diff(jet) + NOTABLE / 2) / NOTABLE, if device > jet { "ahead of" } else { "behind" });
        error.message += &format!(". This device's clock is {minutes} minutes {side} the Jet's");
    }
    error
}
