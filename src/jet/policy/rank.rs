//! The three kinds of Drop, and how a Drop's record decides which it is.

use std::time::Duration;

const HOUR: Duration = Duration::from_secs(60 * 60);
const DAY: Duration = HOUR.saturating_mul(24);
const ABSENCE_HALF_LIFE: Duration = DAY.saturating_mul(7);
/// How long a stranger must have been known before its word counts.
const PROBATION: Duration = DAY.saturating_mul(3);

/// What a Drop is good for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// It keeps what it was given, and nothing is repaired when it leaves.
    PasserBy,
    /// It comes back, and so holds a backup.
    Regular,
    /// It stays on, and keeps files readable.
    Steady,
}

/// What is said of a Drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RankHint {
    /// Nothing.
    None,
    /// It says that it is steady.
    Own,
    /// The operator says so, or nobody but the operator can connect.
    Operators,
}

/// How much of the time a Drop has been there.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct UptimeRecord {
    /// Since it was first seen.
    pub age: Duration,
    /// Online, in all.
    pub uptime: Duration,
    /// Away, of late: it fades with time.
    pub absence: Duration,
}

impl UptimeRecord {
    /// The part of its life for which it was online.
    pub fn share(self) -> f64 {
        self.uptime.div_duration_f64(self.age.max(self.uptime).max(Duration::from_secs(1)))
    }

    /// After more time, online or away.
    #[must_use]
    pub fn after(self, time: Duration, is_online: bool) -> Self {
        let faded = self.absence.mul_f64(0.5f64.powf(time.div_duration_f64(ABSENCE_HALF_LIFE)));
        let (online, away) = if is_online { (time, Duration::ZERO) } else { (Duration::ZERO, time) };
        Self { age: self.age + time, uptime: self.uptime + online, absence: faded + away }
    }
}

/// An operator's choices about tabs.
#[derive(Clone, Copy, Debug)]
pub struct Tabs {
    /// Whether they are treated like steady Drops all the same.
    pub is_eager: bool,
    /// The share of what is stored that repairing their copies may move in a day.
    pub budget: f64,
    /// The time online that makes one a regular, once it has been known for four times as long.
    pub regular_after: Duration,
    /// How long a regular can be away before its blocks are made again.
    pub regular_grace: Duration,
}

impl Default for Tabs {
    fn default() -> Self {
        Self { is_eager: false, budget: 0.5, regular_after: 12 * HOUR, regular_grace: 3 * DAY }
    }
}

impl Tabs {
    /// A Drop's rank now. It is easier to keep than to gain, so that one outage does not move all of its blocks twice.
    pub fn rank(&self, hint: RankHint, UptimeRecord { age, uptime, absence }: UptimeRecord, was: Rank) -> Rank {
        let is_steady = match hint {
            RankHint::None => false,
            RankHint::Own => age >= PROBATION && absence <= HOUR * if was == Rank::Steady { 12 } else { 4 },
            RankHint::Operators => absence <= PROBATION,
        };
        match (is_steady, uptime >= self.regular_after && age >= 4 * self.regular_after) {
            (true, _) => Rank::Steady,
            (false, true) => Rank::Regular,
            (false, false) => Rank::PasserBy,
        }
    }
}
