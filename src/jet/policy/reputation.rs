use std::time::Duration;

/// What each earlier outcome still weighs after a new one.
const FADE: f64 = 0.97;
/// Failures are also forgiven with time, or a Drop left with no blocks could never earn its way back.
const FAILURE_HALF_LIFE: Duration = Duration::from_secs(24 * 60 * 60);

/// A Drop's recent record of showing the blocks that it was asked for. Being away is no part of it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reputation {
    /// Passes, faded.
    pub passed: f64,
    /// Wrong answers and lost blocks, faded.
    pub failed: f64,
}

impl Reputation {
    /// That of a Drop whose failures are on record with a stake contract. It wears off in days, or a hundred passed audits.
    pub const WORST: Self = Self { passed: 0.0, failed: 100.0 };

    /// With one more outcome.
    #[must_use]
    pub fn after(self, passed: bool) -> Self {
        Self { passed: self.passed * FADE + f64::from(passed), failed: self.failed * FADE + f64::from(!passed) }
    }

    /// After a time.
    #[must_use]
    pub fn aged(self, by: Duration) -> Self {
        Self { failed: self.failed * 0.5f64.powf(by.div_duration_f64(FAILURE_HALF_LIFE)), ..self }
    }

    /// From 0 to 1. A newcomer has one half.
    pub fn score(self) -> f64 {
        (self.passed + 1.0) / (self.passed + 2.0 + 4.0 * self.failed)
    }

    /// Whether its copies count, and it gets new ones. One rotten block does not end that.
    pub fn is_trusted(self) -> bool {
        self.failed < 2.5 || self.failed < 0.15 * (self.passed + self.failed)
    }

    pub(super) fn is_under_suspicion(self) -> bool {
        self.failed > 0.5 && self.is_trusted()
    }
}
