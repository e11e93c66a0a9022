use std::{collections::HashMap, net::IpAddr, time::Duration};

use super::{DropId, Reputation};

/// Room beyond this does not make a Drop more attractive: anyone can claim any amount.
const AMPLE_ROOM: f64 = 1e9;
/// A Drop that has been online this long in all gets half of the weight that uptime can give.
const LONG_UPTIME: Duration = Duration::from_secs(6 * 60 * 60);

/// The network that an address is in: its /24, or its /48.
pub fn network_of(address: IpAddr) -> u64 {
    match address.to_canonical() {
        IpAddr::V4(address) => u64::from(address.to_bits() >> 8),
        IpAddr::V6(address) => (address.to_bits() >> 80) as u64 | 1 << 63,
    }
}

/// What a paid Drop's weight is multiplied by, given its prices as a share of the most that the Jet pays.
pub fn preference(relative_price: f64, is_staked: bool) -> f64 {
    (if is_staked { 8.0 } else { 1.0 }) / (1.0 + relative_price)
}

/// Whether a Drop can be counted on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// Connected and trusted.
    Online,
    /// Not connected, but within the grace period.
    Away,
}

/// One volunteer.
#[derive(Clone, Copy, Debug)]
pub struct Profile {
    /// Whether it is here.
    pub presence: Presence,
    /// See [`network_of`].
    pub network: u64,
    /// The bytes that it can be given now.
    pub free: u64,
    /// How long it has been online in all.
    pub uptime: Duration,
    /// Its audit record.
    pub reputation: Reputation,
    /// See [`preference`]. It is 1 for a Drop that works for free.
    pub preference: f64,
}

impl Profile {
    fn can_take(&self, size: u64) -> bool {
        self.presence == Presence::Online && self.free >= size.max(1)
    }

    fn weight(&self) -> f64 {
        let room = (self.free as f64 / AMPLE_ROOM).min(1.0).sqrt();
        let uptime = 1.0 + 3.0 * self.uptime.div_duration_f64(self.uptime + LONG_UPTIME);
        room * uptime * self.reputation.score() * self.preference
    }
}

/// The volunteers whose copies count, at one moment. Any other is gone or distrusted.
#[derive(Default)]
pub struct DropSet(HashMap<DropId, Profile>);

impl FromIterator<(DropId, Profile)> for DropSet {
    fn from_iter<I: IntoIterator<Item = (DropId, Profile)>>(profiles: I) -> Self {
        Self(profiles.into_iter().filter(|(_, profile)| profile.reputation.is_trusted()).collect())
    }
}

impl DropSet {
    /// `None` for a Drop that does not count.
    pub fn presence(&self, drop: DropId) -> Option<Presence> {
        self.0.get(&drop).map(|profile| profile.presence)
    }

    pub(super) fn network(&self, drop: DropId) -> Option<u64> {
        self.0.get(&drop).map(|profile| profile.network)
    }

    /// Gives these Drops no more blocks. What they have still counts.
    pub fn close(&mut self, drops: &[DropId]) {
        for drop in drops {
            self.0.entry(*drop).and_modify(|profile| profile.free = 0);
        }
    }

    /// How many there are, online or away.
    pub fn counted(&self) -> usize {
        self.0.len()
    }

    /// Each of them.
    pub fn profiles(&self) -> impl Iterator<Item = (DropId, &Profile)> {
        self.0.iter().map(|(&id, profile)| (id, profile))
    }

    /// How many are online.
    pub fn online(&self) -> usize {
        self.0.values().filter(|profile| profile.presence == Presence::Online).count()
    }

    /// How many could take a block of this size now.
    pub fn with_room(&self, size: u64) -> usize {
        self.0.values().filter(|profile| profile.can_take(size)).count()
    }

    /// Up to `count` more Drops for a group that `homes` hold parts of, best first.
    ///
    /// Networks with the fewest of the group's blocks come first. Within that, it is a weighted
    /// draw that `seed` fixes, so a block that is sent again goes where it may be already.
    pub fn choose(
        &self,
        count: usize,
        size: u64,
        seed: u64,
        homes: &[DropId],
        may_use: impl Fn(DropId) -> bool,
    ) -> Vec<DropId> {
        if count == 0 {
            return Vec::new();
        }
        let mut crowding: HashMap<u64, usize> = HashMap::new();
        homes
            .iter()
            .filter_map(|home| self.0.get(home))
            .for_each(|profile| *crowding.entry(profile.network).or_default() += 1);

        let is_open =
            |(id, profile): &(&DropId, &Profile)| profile.can_take(size) && !homes.contains(id) && may_use(**id);
        let mut draws: Vec<_> = self
            .0
            .iter()
            .filter(is_open)
            .map(|(&id, profile)| (-uniform(seed, id).ln() / profile.weight(), id, profile.network))
            .collect();
        let mut chosen = Vec::new();
        while chosen.len() < count {
            // Nearly always the best draw is in a fresh network, which spares a look-up for every other.
            let by_draw = |a: &usize, b: &usize| draws[*a].0.total_cmp(&draws[*b].0);
            let pool = |slot: &usize| crowding.get(&draws[*slot].2).copied().unwrap_or(0);
            let fresh = (0..draws.len()).min_by(by_draw).filter(|best| pool(best) == 0);
            let least_crowded = || {
                (0..draws.len())
                    .map(|slot| (pool(&slot), slot))
                    .min_by(|a, b| a.0.cmp(&b.0).then(by_draw(&a.1, &b.1)))
                    .map(|(_, slot)| slot)
            };
            let Some(best) = fresh.or_else(least_crowded) else { break };
            let (_, id, network) = draws.swap_remove(best);
            *crowding.entry(network).or_default() += 1;
            chosen.push(id);
        }
        chosen
    }
}

/// In `(0, 1)`: SplitMix64's finaliser.
fn uniform(seed: u64, DropId(id): DropId) -> f64 {
    let mut mixed = seed.wrapping_add((id as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    (((mixed ^ mixed >> 31) >> 12) as f64 + 0.5) / (1u64 << 52) as f64
}
