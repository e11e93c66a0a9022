//! A network of tabs on virtual time. Every decision is the Jet's own policy code; this supplies the
//! Drops, the clock, and the bytes a second that repairs may move.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use safecloud_wasm::{
    format::{Cid, DEFAULT_CHUNK_SIZE, audit::Challenge},
    jet::{
        Config,
        policy::{CopyState, DropId, DropSet, Group, Holding, Policy, Presence, Profile, Reach, Reputation},
    },
};

const BLOCK: u64 = DEFAULT_CHUNK_SIZE as u64;

/// What to simulate.
#[derive(Clone, Copy)]
pub struct Scenario {
    pub seed: u64,
    pub drops: usize,
    /// Stays are exponential, and a Drop that leaves never returns.
    pub mean_stay: Duration,
    /// The share of Drops that keep only the first half of each block.
    pub cheaters: f64,
    pub stripes: usize,
    /// Blocks of small files, which are replicated.
    pub small_blocks: usize,
    pub duration: Duration,
}

/// What came of it.
#[derive(Debug, Default, PartialEq)]
pub struct Outcome {
    pub lost_stripes: usize,
    pub lost_small_blocks: usize,
    /// Bytes read and written by repairs, for each byte of files.
    pub traffic: f64,
    pub cheaters_seen: usize,
    pub cheaters_distrusted: usize,
    pub honest_distrusted: usize,
}

struct Tab {
    cheats: bool,
    arrived: u64,
    leaves: u64,
    next_audit: u64,
    reputation: Reputation,
    /// The group and the block of what it was given. Some may have been trimmed since.
    given: Vec<(usize, usize)>,
}

struct Stored {
    blocks: Vec<Vec<Holding>>,
    is_lost: bool,
}

struct World {
    scenario: Scenario,
    policy: Policy,
    random_state: u64,
    now: u64,
    tabs: BTreeMap<DropId, Tab>,
    away: VecDeque<(u64, DropId, Profile)>,
    last_id: i64,
    stored: Vec<Stored>,
    needed_for_a_stripe: usize,
    outcome: Outcome,
}

pub fn simulate(scenario: Scenario) -> Outcome {
    let config = Config::new(Default::default());
    let scheme = config.policy.scheme(scenario.drops).expect("there are Drops enough for stripes");
    let group = |blocks| Stored { blocks: vec![Vec::new(); blocks], is_lost: false };
    let stripes = (0..scenario.stripes).map(|_| group(scheme.data + scheme.parity));
    let mut world = World {
        scenario,
        policy: config.policy,
        random_state: scenario.seed,
        now: 0,
        tabs: BTreeMap::new(),
        away: VecDeque::new(),
        last_id: 0,
        stored: stripes.chain((0..scenario.small_blocks).map(|_| group(1))).collect(),
        needed_for_a_stripe: scheme.data,
        outcome: Outcome::default(),
    };
    (0..scenario.drops).for_each(|_| world.welcome());
    let drop_set = world.drop_set();
    (0..world.stored.len()).for_each(|group| _ = world.fill(group, &drop_set));

    let (mut waiting, mut budget, mut moved) = (VecDeque::new(), 0i64, 0);
    let (mut next_survey, mut next_thorough) = (0, world.policy.thorough_interval().as_secs());
    while world.now < scenario.duration.as_secs() {
        world.tick();
        budget = (budget + config.repair_bandwidth as i64).min(config.repair_bandwidth as i64);
        if waiting.is_empty() && world.now < next_survey {
            continue;
        }
        let drop_set = world.drop_set();
        // As in the Jet, a round that outlasts the grace period gives way to a new survey.
        if waiting.is_empty() || world.now >= next_survey + world.policy.grace.as_secs() {
            let is_thorough = world.now >= next_thorough;
            next_thorough += u64::from(is_thorough) * world.policy.thorough_interval().as_secs();
            next_survey = world.now + world.policy.scan_interval().as_secs();
            waiting = world.survey(&drop_set, is_thorough);
        }
        while budget > 0
            && let Some(group) = waiting.pop_front()
        {
            let bytes = world.repair(group, &drop_set);
            (budget, moved) = (budget - bytes as i64, moved + bytes);
        }
    }
    world.survey(&world.drop_set(), false);
    let file_bytes = (scenario.stripes * scheme.data + scenario.small_blocks) as u64 * BLOCK;
    Outcome { traffic: moved as f64 / file_bytes as f64, ..world.outcome }
}

impl World {
    /// In `[0, 1)`.
    fn random(&mut self) -> f64 {
        self.random_state = self.random_state.wrapping_add(1 << 16);
        let digest = Cid::of(&self.random_state.to_le_bytes()).0;
        (u64::from_le_bytes(digest[..8].try_into().unwrap()) >> 11) as f64 / (1u64 << 53) as f64
    }

    fn welcome(&mut self) {
        let (cheats, stay) =
            (self.random() < self.scenario.cheaters, self.scenario.mean_stay.mul_f64(-(1.0 - self.random()).ln()));
        let (reputation, jitter) = (Reputation::default(), self.random());
        let next_audit = self.now + self.policy.next_audit(reputation, jitter).as_secs();
        self.last_id += 1;
        self.outcome.cheaters_seen += usize::from(cheats);
        let tab = Tab {
            cheats,
            arrived: self.now,
            leaves: self.now + stay.as_secs(),
            next_audit,
            reputation,
            given: Vec::new(),
        };
        self.tabs.insert(DropId(self.last_id), tab);
    }

    fn profile(&self, id: DropId, tab: &Tab, presence: Presence) -> Profile {
        let uptime = Duration::from_secs(self.now - tab.arrived);
        Profile {
            presence,
            network: id.0 as u64,
            free: 500_000_000,
            uptime,
            reputation: tab.reputation,
            preference: 1.0,
        }
    }

    fn drop_set(&self) -> DropSet {
        let online = self.tabs.iter().map(|(&id, tab)| (id, self.profile(id, tab, Presence::Online)));
        online.chain(self.away.iter().map(|&(_, id, profile)| (id, profile))).collect()
    }

    /// One second of departures, arrivals and audits.
    fn tick(&mut self) {
        self.now += 1;
        self.away.retain(|&(until, ..)| until > self.now);
        let due: Vec<DropId> =
            self.tabs.iter().filter(|(_, tab)| tab.leaves.min(tab.next_audit) <= self.now).map(|(&id, _)| id).collect();
        for id in due {
            if self.tabs[&id].leaves > self.now {
                self.audit(id);
                continue;
            }
            let tab = self.tabs.remove(&id).unwrap();
            self.away.push_back((self.now + self.policy.grace.as_secs(), id, self.profile(id, &tab, Presence::Away)));
            *if tab.cheats { &mut self.outcome.cheaters_distrusted } else { &mut self.outcome.honest_distrusted } +=
                usize::from(!tab.reputation.is_trusted());
            self.welcome();
        }
    }

    fn audit(&mut self, id: DropId) {
        let (pick, nonce, jitter) = (self.random(), Cid::of(&self.random().to_le_bytes()).0, self.random());
        let (stored, tab) = (&self.stored, self.tabs.get_mut(&id).unwrap());
        tab.given.retain(|&(group, block)| {
            stored[group].blocks[block].iter().any(|copy| copy.drop == id && copy.state == CopyState::Sound)
        });
        if let Some(&(group, block)) = tab.given.get((pick * tab.given.len() as f64) as usize) {
            let piece = Challenge { cid: Cid(nonce), nonce }.piece_index(BLOCK as usize);
            let passed = !tab.cheats || piece * safecloud_wasm::format::audit::PIECE_SIZE < BLOCK as usize / 2;
            self.judge(id, group, block, passed);
        }
        let tab = self.tabs.get_mut(&id).unwrap();
        tab.next_audit = self.now + self.policy.next_audit(tab.reputation, jitter).as_secs();
    }

    fn judge(&mut self, id: DropId, group: usize, block: usize, passed: bool) {
        let tab = self.tabs.get_mut(&id).unwrap();
        tab.reputation = tab.reputation.after(passed);
        let copies = self.stored[group].blocks[block].iter_mut();
        copies.filter(|copy| copy.drop == id && !passed).for_each(|copy| copy.state = CopyState::Doubtful);
    }

    fn needed(&self, group: usize) -> usize {
        if group < self.scenario.stripes { self.needed_for_a_stripe } else { 1 }
    }

    fn group(&self, group: usize) -> Group {
        match &self.stored[group].blocks[..] {
            [copies] => Group::replicas(copies.clone(), self.policy.replicas_for(Reach::Small, self.scenario.drops)),
            blocks => Group::stripe(blocks.to_vec(), self.needed(group)),
        }
    }

    /// Also counts what is truly lost, which the Jet cannot know: too few honest Drops are left with it.
    fn survey(&mut self, drop_set: &DropSet, is_thorough: bool) -> VecDeque<usize> {
        let mut due = Vec::new();
        for group in 0..self.stored.len() {
            let is_intact = |copies: &&Vec<Holding>| {
                copies.iter().any(|copy| self.tabs.get(&copy.drop).is_some_and(|tab| !tab.cheats))
            };
            if !self.stored[group].is_lost
                && self.stored[group].blocks.iter().filter(is_intact).count() < self.needed(group)
            {
                self.stored[group].is_lost = true;
                *if group < self.scenario.stripes {
                    &mut self.outcome.lost_stripes
                } else {
                    &mut self.outcome.lost_small_blocks
                } += 1;
            }
            let assessment = self.group(group).assess(drop_set);
            if !self.stored[group].is_lost && assessment.is_due(is_thorough) {
                due.push((assessment.margin(), group));
            }
        }
        due.sort_unstable();
        due.into_iter().map(|(_, group)| group).collect()
    }

    /// Reads until it has enough, fills the empty slots and trims. Returns the bytes moved.
    fn repair(&mut self, group: usize, drop_set: &DropSet) -> u64 {
        let (mut reads, mut found) = (0, 0);
        for block in 0..self.stored[group].blocks.len() {
            let holders: Vec<Holding> = self.stored[group].blocks[block]
                .iter()
                .filter(|copy| self.tabs.contains_key(&copy.drop))
                .copied()
                .collect();
            for holder in holders.iter().take_while(|_| found < self.needed_for_a_stripe).copied().collect::<Vec<_>>() {
                reads += 1;
                if !self.tabs[&holder.drop].cheats {
                    found += 1;
                    break;
                } else if holder.state == CopyState::Sound {
                    self.judge(holder.drop, group, block, false);
                }
            }
        }
        (reads + if found >= self.needed(group) { self.fill(group, drop_set) } else { 0 }) * BLOCK
    }

    /// Returns the blocks written.
    fn fill(&mut self, group: usize, drop_set: &DropSet) -> u64 {
        let before = self.group(group);
        let additions = before.additions(
            &before.assess(drop_set),
            drop_set,
            BLOCK,
            (group as u64).wrapping_mul(0x2545_f491_4f6c_dd1d),
        );
        for &(block, drop) in &additions {
            let copies = &mut self.stored[group].blocks[block];
            copies.retain(|copy| copy.drop != drop);
            copies.push(Holding { drop, state: CopyState::Sound });
            self.tabs.get_mut(&drop).unwrap().given.push((group, block));
        }
        let after = self.group(group);
        for (block, drop) in after.surplus(&after.assess(drop_set), drop_set, 1) {
            self.stored[group].blocks[block].retain(|copy| copy.drop != drop);
        }
        additions.len() as u64
    }
}
