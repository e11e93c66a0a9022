//! A site with one steady Drop and its visitors' tabs, for weeks of virtual time. Ranks, codes, placement and trimming
//! are the Jet's own policy code; this supplies the clock, the ledger and the order of the work, as upkeep has them.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use safecloud_wasm::{
    format::DEFAULT_CHUNK_SIZE,
    jet::policy::{
        CopyState, DropId, DropPool, Holding, Layout, Member, Own, Policy, Presence, Profile, Rank, RankHint, Reach,
        Reputation, Scheme, Tier, UptimeRecord,
    },
};

use super::population::{DAY, Dice, Population};

const BLOCK: u64 = DEFAULT_CHUNK_SIZE as u64;
const MINUTE: Duration = Duration::from_secs(60);
/// The Jet looks at once. Minutes between looks only make the outcome worse.
const LOOK_EVERY: u64 = 10;
const BLOCKS_IN_A_LARGE_FILE: usize = 40;

/// What to simulate. All files are stored in the first minute, when no tab has a record yet.
#[derive(Clone, Copy)]
pub struct Site {
    pub seed: u64,
    /// The share of tabs that keep only the first half of each block.
    pub cheaters: f64,
    pub large_files: usize,
    /// Files of one block, which are replicated.
    pub small_files: usize,
    pub days: u64,
    /// When the steady Drop is destroyed, and an empty one takes its place.
    pub disaster_on_day: Option<u64>,
}

/// What came of it, by day.
#[derive(Debug, Default)]
pub struct Day {
    /// Bytes sent to tabs and got from them, for each stored byte. Audits are left out.
    pub moved: f64,
    /// The least share of files that were whole on the steady Drop at any look, and the share at the day's end.
    pub least_readable: f64,
    pub readable: f64,
}

struct Tab {
    cheats: bool,
    seen: u64,
    uptime_record: UptimeRecord,
    rank: Rank,
    reputation: Reputation,
    holds_any: bool,
}

struct World {
    policy: Policy,
    dice: Dice,
    now: u64,
    own: DropId,
    tabs: BTreeMap<DropId, Tab>,
    /// Those here or expected back.
    counted: Vec<DropId>,
    /// The groups of each file.
    files: Vec<Vec<Layout>>,
    stored: u64,
    /// Blocks, by the hour in which they were paid for.
    ledger: VecDeque<u64>,
    moved: u64,
}

pub fn simulate_site(site: Site) -> Vec<Day> {
    let (mut population, mut world, mut days) = (Population::new(site.seed), World::new(site), Vec::new());
    for day in 0..site.days {
        if site.disaster_on_day == Some(day) {
            world.replace_steady_drop();
        }
        let mut least_readable = 1.0f64;
        for now in day * DAY..(day + 1) * DAY {
            population.advance_to(now);
            world.tick(now, population.online.keys().map(|&visitor| DropId(visitor)), site.cheaters);
            if now.is_multiple_of(LOOK_EVERY) {
                world.look();
                least_readable = least_readable.min(world.readable());
            }
        }
        let moved = std::mem::take(&mut world.moved) as f64 / world.stored as f64;
        days.push(Day { moved, least_readable, readable: world.readable() });
    }
    days
}

fn sound(drop: DropId) -> Holding {
    Holding { drop, state: CopyState::Sound }
}

fn layout(blocks: Vec<Vec<Holding>>, needed: usize, reach: Option<Reach>, dice: &mut Dice) -> Layout {
    Layout { blocks, needed, reach, is_record: false, is_seeded: false, size: BLOCK, seed: dice.roll().to_bits() }
}

impl World {
    fn new(site: Site) -> Self {
        let (own, mut dice) = (DropId(-1), Dice(!site.seed));
        let mut file =
            |blocks, reach| (0..blocks).map(|_| layout(vec![vec![sound(own)]], 1, Some(reach), &mut dice)).collect();
        let mut files: Vec<Vec<Layout>> =
            (0..site.large_files).map(|_| file(BLOCKS_IN_A_LARGE_FILE, Reach::Fresh)).collect();
        files.extend((0..site.small_files).map(|_| file(1, Reach::Small)));
        let stored = files.iter().map(|groups| groups.len() as u64).sum();
        let (policy, tabs, counted, ledger) = Default::default();
        Self { policy, dice, now: 0, own, tabs, counted, files, stored, ledger, moved: 0 }
    }

    fn replace_steady_drop(&mut self) {
        let all = self.files.iter_mut().flatten().flat_map(|group| &mut group.blocks);
        all.for_each(|copies| copies.retain(|copy| copy.drop != self.own));
        self.own.0 -= 1;
    }

    /// One minute of attendance and audits.
    fn tick(&mut self, now: u64, online: impl Iterator<Item = DropId>, cheaters: f64) {
        self.now = now;
        if now.is_multiple_of(60) {
            self.ledger.push_front(0);
            self.ledger.truncate(25);
        }
        for id in online {
            let (uptime_record, reputation) = Default::default();
            let cheats = self.dice.roll() < cheaters;
            let newcomer = Tab { cheats, seen: now, uptime_record, rank: Rank::PasserBy, reputation, holds_any: false };
            let tab = self.tabs.entry(id).or_insert(newcomer);
            let away = MINUTE * (now - tab.seen).saturating_sub(1) as u32;
            tab.uptime_record = tab.uptime_record.after(away, false).after(MINUTE, true);
            tab.rank = self.policy.tabs.rank(RankHint::None, tab.uptime_record, tab.rank);
            (tab.seen, tab.reputation) = (now, tab.reputation.aged(away + MINUTE));
            if tab.holds_any {
                tab.reputation = tab.reputation.after(!tab.cheats || self.dice.roll() < 0.5);
            }
            self.counted.push(id);
        }
    }

    fn pool(&mut self) -> DropPool {
        let (now, tabs) = (self.now, &self.tabs);
        let away_for = |tab: &Tab| MINUTE * (now - tab.seen) as u32;
        self.counted.sort_unstable();
        self.counted.dedup();
        self.counted.retain(|id| {
            tabs[id].seen == now
                || tabs[id].rank == Rank::Regular && away_for(&tabs[id]) < self.policy.tabs.regular_grace
        });
        let member = |&id: &DropId| {
            let tab = &tabs[&id];
            let presence = if tab.seen == now { Presence::Online } else { Presence::Away };
            let (uptime, reputation) = (tab.uptime_record.uptime, tab.reputation);
            let profile =
                Profile { presence, network: id.0 as u64, free: 500_000_000, uptime, reputation, preference: 1.0 };
            (id, Member { rank: tab.rank, profile, away_for: away_for(tab), share_online: tab.uptime_record.share() })
        };
        let own = Own { id: self.own, presence: Some(Presence::Online), free: u64::MAX };
        DropPool::new(self.policy, Some(own), &self.counted.iter().map(member).collect::<Vec<_>>(), Default::default())
    }

    fn is_on_steady(&self, copies: &[Holding]) -> bool {
        copies.iter().any(|copy| copy.drop == self.own)
    }

    fn is_whole(&self, group: &Layout) -> bool {
        group.blocks[..group.needed].iter().all(|copies| self.is_on_steady(copies))
    }

    fn readable(&self) -> f64 {
        let whole = self.files.iter().filter(|groups| groups.iter().all(|group| self.is_whole(group)));
        whole.count() as f64 / self.files.len() as f64
    }

    fn budget_left(&self) -> u64 {
        ((self.stored as f64 * self.policy.tabs.budget) as u64).saturating_sub(self.ledger.iter().sum())
    }

    fn look(&mut self) {
        let (pool, mut files) = (self.pool(), std::mem::take(&mut self.files));
        for group in files.iter_mut().flatten() {
            if !self.is_whole(group) {
                self.repair(&pool, group);
            }
        }
        let mut due = Vec::new();
        for group in files.iter_mut().flatten() {
            if self.is_whole(group) && (!group.is_seeded || self.budget_left() > 0) {
                due.extend(pool.backup(group).map(|backup| (backup, group)));
            }
        }
        due.sort_by_key(|(backup, _)| backup.margin);
        for (mut backup, group) in due {
            if group.is_seeded {
                backup.additions.truncate(self.budget_left() as usize);
                self.ledger[0] += backup.additions.len() as u64;
            }
            group.is_seeded |= !backup.additions.is_empty();
            self.deliver(&pool, group, &backup.additions);
        }
        if let Some((tier, scheme)) = pool.striping(false) {
            let (bare, striped): (Vec<_>, Vec<_>) =
                files.iter_mut().partition(|groups| groups.iter().any(|group| group.reach == Some(Reach::Fresh)));
            bare.into_iter().chain(striped).all(|groups| self.stripe(&pool, groups, tier, scheme));
        }
        self.files = files;
    }

    /// Reads what the tabs that are here have of a group, and gives the steady Drop what that yields.
    fn repair(&mut self, pool: &DropPool, group: &mut Layout) {
        let is_here = |world: &Self, copy: &Holding| {
            copy.state == CopyState::Sound && world.tabs.get(&copy.drop).is_some_and(|tab| tab.seen == world.now)
        };
        let is_at_hand =
            |copies: &&Vec<Holding>| self.is_on_steady(copies) || copies.iter().any(|copy| is_here(self, copy));
        let may_decode = group.blocks.iter().filter(is_at_hand).count() >= group.needed;
        let mut had: Vec<bool> = group.blocks.iter().map(|copies| self.is_on_steady(copies)).collect();
        let is_enough = |had: &[bool]| had.iter().filter(|&&is| is).count() >= group.needed;
        for (slot, copies) in group.blocks.iter_mut().enumerate().filter(|&(slot, _)| may_decode || slot < group.needed)
        {
            for copy in copies {
                if !had[slot] && !is_enough(&had) && is_here(self, copy) {
                    let tab = self.tabs.get_mut(&copy.drop).unwrap();
                    (had[slot], tab.reputation) = (!tab.cheats, tab.reputation.after(!tab.cheats));
                    copy.state = if tab.cheats { CopyState::Doubtful } else { copy.state };
                    self.moved += 1;
                }
            }
        }
        let mut additions = pool.plan(group, true).additions;
        additions.retain(|&(slot, _)| had[slot] || is_enough(&had));
        self.deliver(pool, group, &additions);
    }

    fn deliver(&mut self, pool: &DropPool, group: &mut Layout, additions: &[(usize, DropId)]) {
        for &(slot, drop) in additions {
            group.blocks[slot].retain(|copy| copy.drop != drop);
            group.blocks[slot].push(sound(drop));
            if let Some(tab) = self.tabs.get_mut(&drop) {
                tab.holds_any = true;
                self.moved += 1;
            }
        }
        for (slot, drop) in pool.surplus(group, self.tabs.len()) {
            group.blocks[slot].retain(|copy| copy.drop != drop);
        }
    }

    /// Makes stripes of a file's replicas and of its weaker stripes, and says whether the budget sufficed.
    fn stripe(&mut self, pool: &DropPool, groups: &mut Vec<Layout>, tier: Tier, scheme: Scheme) -> bool {
        loop {
            let is_weak = |group: &Layout| {
                group.reach != Some(Reach::Small)
                    && self.policy.is_outdated(group.blocks.len() - group.needed, scheme)
                    && self.is_whole(group)
            };
            let mut needed = 0;
            let chosen: Vec<usize> = (0..groups.len())
                .filter(|&place| is_weak(&groups[place]))
                .take_while(|&place| {
                    needed += groups[place].needed;
                    needed <= scheme.data
                })
                .collect();
            let data = |&place: &usize| groups[place].blocks[..groups[place].needed].to_vec();
            let mut blocks: Vec<Vec<Holding>> = chosen.iter().flat_map(data).collect();
            let is_new = chosen.iter().all(|&place| !groups[place].is_seeded);
            let (needed, cost) = (blocks.len(), if is_new { 0 } else { (blocks.len() + scheme.parity) as u64 });
            if needed == 0 || cost > self.budget_left() {
                return needed == 0;
            }
            self.ledger[0] += cost;
            blocks.resize(needed + scheme.parity, Vec::new());
            let mut stripe = Layout { is_seeded: true, ..layout(blocks, needed, None, &mut self.dice) };
            let (group, drop_set) = (pool.group(&stripe, tier), pool.drop_set(tier));
            let additions = group.additions(&group.assess(drop_set), drop_set, BLOCK, stripe.seed);
            self.deliver(pool, &mut stripe, &additions);
            chosen.iter().rev().for_each(|&place| _ = groups.remove(place));
            groups.push(stripe);
        }
    }
}
