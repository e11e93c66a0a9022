//! One seeded history.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc};

use safecloud_wasm::{
    cloud::drive::core::{
        Checkpoint, Commit, CommitId, Condition, Content, Entry, Export, Failure, FileRef, Op, Path, Replayed, Share,
        Status, Thoroughness, Version,
    },
    format::{codec::List, log::Position},
};

use crate::{
    device::{Device, finish, of_checkpoint, of_commit},
    jets::{Jet, Network, Random},
    judge::{self, Judge, Map},
};

const STEPS: usize = 400;

/// What happens besides lost answers and crashes.
#[derive(Clone, Copy, PartialEq)]
pub enum Mishaps {
    None,
    /// The Jet is restored or replaced, and its Drops come back one by one.
    Restores,
    /// The Jet is restored together with its only Drop.
    Rollbacks,
    Partitions,
}

/// A safeguard that is taken out, to show that the judge would notice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    None,
    KeepsItsEra,
    NeverWaits,
    NeverOffers,
    ResendsAsNew,
    FreesBeforeTheOutcome,
}

struct History {
    seed: u64,
    random: RefCell<Random>,
    mishaps: Mishaps,
    flaw: Flaw,
    network: Rc<RefCell<Network>>,
    devices: Vec<Device>,
    backup: Jet,
    judge: Judge,
    /// Each commit that was replayed, its position, and the versions that it ended or moved.
    applied: Vec<(CommitId, Position, Vec<Version>)>,
    /// Each link, its commit and its entry.
    linked: Vec<(String, Position, Rc<Entry>)>,
    time: u64,
}

pub fn run(seed: u64, mishaps: Mishaps, flaw: Flaw) {
    let (jets, drops) = match mishaps {
        Mishaps::Partitions => (3, 0),
        Mishaps::Restores => (1, 5),
        _ => (1, 0),
    };
    let network = Rc::new(RefCell::new(Network::new(seed, jets, drops)));
    let devices = (0..4).map(|index| Device::new(&network, index % jets)).collect();
    let (backup, judge, applied, linked) = Default::default();
    let mut history = History {
        seed,
        random: RefCell::new(Random(!seed)),
        mishaps,
        flaw,
        network,
        devices,
        backup,
        judge,
        applied,
        linked,
        time: 0,
    };
    history.judge.maps.insert(Position::default(), Map::new());
    (0..STEPS).for_each(|_| history.step());
    history.join_and_check();
}

fn map_of(entries: &[Rc<Entry>]) -> Map {
    entries
        .iter()
        .map(|entry| {
            (entry.path.key.clone(), (entry.version, entry.shares.iter().map(|share| share.link.clone()).collect()))
        })
        .collect()
}

impl History {
    fn below(&self, bound: usize) -> usize {
        self.random.borrow_mut().below(bound)
    }

    fn step(&mut self) {
        let index = self.below(self.devices.len());
        self.time += 1;
        match self.below(40) {
            0..=25 => {
                if self.below(4) > 0 {
                    self.settle(index);
                }
                if self.devices[index].commit.is_none() {
                    self.prepare(index);
                }
                if self.devices[index].commit.is_some() && self.below(4) > 0 {
                    self.send(index);
                }
            }
            26..=29 => self.checkpoint(index),
            // What only devices have is safe for as long as they do.
            30 if self.mishaps != Mishaps::Rollbacks => {
                self.devices[index] = Device::new(&self.network, self.devices[index].jet)
            }
            31 => self.network.borrow_mut().jets[self.devices[index].jet].last = Position::default(),
            32 | 33 => self.backup = self.network.borrow().jets[0].clone(),
            _ => self.mishap(),
        }
    }

    fn mishap(&mut self) {
        let (choice, drop, sides) = (self.below(12), self.below(4), [0; 3].map(|_| self.below(2)));
        let mut network = self.network.borrow_mut();
        match (self.mishaps, choice) {
            (Mishaps::Restores, 0) | (Mishaps::Rollbacks, 0 | 1) => {
                let is_replaced = self.mishaps == Mishaps::Restores && drop == 0;
                let backup = if is_replaced { Jet::default() } else { self.backup.clone() };
                network.jets[0] = Jet { last: Position::default(), is_behind: true, ..backup };
                network.drops.iter_mut().take(4).for_each(|drop| drop.is_away = true);
                if self.mishaps == Mishaps::Restores {
                    network.bring_back(4);
                }
            }
            (Mishaps::Restores, 1..=3) => network.drops[drop].is_away = true,
            (Mishaps::Restores, _) => network.bring_back(drop),
            (Mishaps::Partitions, 0..=4) => {
                network.sides = sides.to_vec();
                network.spread();
            }
            _ => {}
        }
    }

    /// As every call begins.
    fn settle(&mut self, index: usize) {
        self.devices[index].look();
        if self.mishaps == Mishaps::Rollbacks && self.flaw != Flaw::NeverOffers {
            self.devices[index].offer();
        }
        let merged = self.devices[index].merged(self.flaw != Flaw::NeverWaits);
        if !merged.is_news {
            return;
        }
        let known: BTreeSet<_> =
            self.devices[index].view.state.segments.iter().map(|segment| segment.file.file).collect();
        let (before, device) = (map_of(&self.devices[index].entries().0), &self.devices[index]);
        if device.view.is_diverged {
            self.judge.excuse_changes(&map_of(&device.entries().0));
        }
        let (checkpoint, seen) = (finish(merged.checkpoint(&device.pages, 0)), device.view.seen.clone());
        self.land(index, &checkpoint);
        let device = &self.devices[index];
        let is_new = |entry: &&Rc<Entry>| before.values().all(|(version, _)| *version != entry.version);
        let (entries, is_whole) = device.entries();
        // A link that comes back after its entry's file was deleted may have no entry to go to.
        for (link, position, holder) in &self.linked {
            let is_deleted = |file: FileRef| self.network.borrow().status(device.jet, file.file) == Status::Deleted;
            let is_new = merged.view.seen.includes(*position) && !seen.includes(*position);
            if is_new && before.values().all(|held| held.0 != holder.version) && holder.file().is_some_and(is_deleted) {
                self.judge.links.remove(link);
            }
        }
        for file in entries.iter().filter(is_new).filter_map(|entry| device.view.state.home_of(entry)) {
            let is_missing =
                !known.contains(&file.file) && self.network.borrow().status(device.jet, file.file) == Status::Missing;
            assert!(!is_missing || !is_whole, "seed {}: a merge brought in what cannot be read", self.seed);
        }
    }

    fn fresh(&self, jet: usize) -> Device {
        let mut device = Device::new(&self.network, jet);
        device.look();
        device
    }

    fn checkpoint(&mut self, index: usize) {
        if let Some(made) = self.devices[index].checkpoint.take() {
            return self.land(index, &made);
        }
        self.settle(index);
        let thoroughness =
            [Thoroughness::Changes, Thoroughness::Changes, Thoroughness::Compact, Thoroughness::Squeeze][self.below(4)];
        let device = &mut self.devices[index];
        if device.view.is_diverged {
            self.judge.excuse_changes(&map_of(&device.entries().0));
        }
        self.network.borrow_mut().release(device.jet, &device.view.due);
        device.checkpoint = Some(finish(device.view.checkpoint(&device.pages, thoroughness, 0)));
        if self.below(2) == 0 {
            self.checkpoint(index);
        }
    }

    fn land(&mut self, index: usize, checkpoint: &Checkpoint) {
        let jet = self.devices[index].jet;
        let placed = self.network.borrow_mut().append(jet, of_checkpoint(checkpoint), self.flaw == Flaw::KeepsItsEra);
        let Some(Ok(placed)) = placed else { return };
        if self.below(8) > 0 {
            self.network.borrow_mut().release(jet, &checkpoint.freed);
        }
        self.devices[index].look();
        // What a merge gives is judged at the end.
        let map = if checkpoint.cover.is_merge {
            map_of(&self.devices[index].entries().0)
        } else {
            self.judge.maps[&placed.parent()].clone()
        };
        self.judge.maps.insert(placed.position, map);
        // A device cannot offer a merge, so what was written after one that is lost may be applied too early.
        if checkpoint.cover.is_merge && self.mishaps == Mishaps::Rollbacks {
            self.backup = self.network.borrow().jets[0].clone();
        }
    }

    fn prepare(&mut self, index: usize) {
        let entries = self.devices[index].entries().0;
        let ops: Vec<Op> = (0..if self.below(6) == 0 { 3 } else { 1 }).map(|_| self.op(index, &entries)).collect();
        let is_plain = |op: &Op| matches!(op, Op::Put { .. } | Op::Move { .. } | Op::Remove { .. });
        let group = if ops.iter().all(is_plain) { ops } else { ops[..1].to_vec() };
        let device = &mut self.devices[index];
        device.id.number += 1;
        let Some(commit) = device.commit_of(vec![List::new(group, "ops").unwrap()], self.time) else { return };
        if self.flaw == Flaw::FreesBeforeTheOutcome
            && let Replayed::Applied(_, due) = finish((*device.view).clone().replay(
                &device.pages,
                Position { place: u64::MAX, era: [1; 8] },
                false,
                &commit,
            ))
        {
            self.network.borrow_mut().release(device.jet, &due);
        }
        device.commit = Some(commit);
    }

    fn op(&mut self, index: usize, entries: &[Rc<Entry>]) -> Op {
        let path = |history: &Self| Path::new(&format!("{}/{}", history.below(4), history.below(10))).unwrap();
        let folder = |number| Path::of_folder(&format!("{number}")).unwrap();
        let (known, any) = ((!entries.is_empty()).then(|| &entries[self.below(entries.len())]), path(self));
        let condition = match self.below(3) {
            0 => known.map_or(Condition::Absent, |entry| Condition::Version(entry.version)),
            _ => Condition::Any,
        };
        let (jet, members, from) = (self.devices[index].jet, List::default(), self.below(4));
        match (self.below(40), known) {
            (0..=4, Some(entry)) => Op::Remove { path: entry.path.clone(), condition },
            (5..=9, Some(entry)) if entry.path != any => Op::Move {
                from: entry.path.clone(),
                to: any,
                source: condition,
                target: [Condition::Any, Condition::Absent][self.below(2)],
            },
            (10, _) => Op::MoveFolder { from: folder(from), to: folder((from + 1 + self.below(5)) % 6), members },
            (11, _) if self.below(2) == 0 => Op::RemoveFolder { folder: folder(from), members },
            (12..=14, Some(entry)) if self.mishaps != Mishaps::Rollbacks && !entry.path.key.contains("conflict") => {
                let (file, secret) =
                    (self.network.borrow_mut().store(jet, vec![Vec::new()]), postcard::from_bytes(&[0; 32]).unwrap());
                let share = Share {
                    content: file,
                    link: format!("link {}", self.time),
                    secret,
                    life: Default::default(),
                    written: Position::default(),
                };
                let copy = Some(Box::new(Export { file, name: String::new(), is_for_links: true }));
                Op::Export {
                    key: entry.key(),
                    version: entry.version,
                    copy,
                    share: Some(Box::new(share)),
                    exposes: false,
                }
            }
            (choice, known) => {
                let (version, size) = (self.network.borrow_mut().random.bytes(), self.below(2000));
                let bytes: Vec<u8> = std::iter::repeat_n::<[u8; 16]>(version, size / 16 + 1).flatten().collect();
                let content = match self.below(3) {
                    0 if self.mishaps != Mishaps::Rollbacks => {
                        Content::File(self.network.borrow_mut().store(jet, vec![bytes.clone()]), None)
                    }
                    _ => Content::Inline(bytes.clone().into()),
                };
                let (path, condition) = match known.filter(|_| choice % 3 == 0) {
                    Some(entry) => (entry.path.clone(), condition),
                    None => (any, [Condition::Any, Condition::Any, Condition::Absent][self.below(3)]),
                };
                // Few entries fill a page, so that a small drive is a tree.
                let entry = Entry {
                    modified: self.time as i64,
                    metadata: "x".repeat(3000),
                    ..Entry::new(path, version, content, bytes.len() as u64)
                };
                self.judge.contents.insert(version, bytes);
                Op::Put { entry: Box::new(entry), condition, reuses: None }
            }
        }
    }

    fn send(&mut self, index: usize) {
        let (jet, commit) = (self.devices[index].jet, self.devices[index].commit.clone().unwrap());
        let mut witness = self.fresh(jet);
        let (before, is_whole) = witness.entries();
        let placed = self.network.borrow_mut().append(jet, of_commit(&commit), self.flaw == Flaw::KeepsItsEra);
        let Some(Ok(placed)) = placed else {
            self.settle(index);
            let (device, groups) = (&mut self.devices[index], commit.groups.to_vec());
            let is_due = placed.is_some() && device.view.failures_of(&commit).is_none();
            device.commit = device.commit_of(groups, self.time).filter(|_| is_due);
            return;
        };
        let replayed = witness.look().unwrap();
        let has_effect =
            self.judge(&commit, (placed.parent(), placed.position), &replayed, (map_of(&before), is_whole), &witness);
        // Devices that watch have every commit.
        if self.mishaps == Mishaps::Rollbacks {
            (0..self.devices.len()).for_each(|index| self.settle(index));
        }
        if self.below(6) == 0 {
            if self.flaw == Flaw::ResendsAsNew {
                self.devices[index].id.number += 1;
                self.devices[index].commit.as_mut().unwrap().id.number += 1;
            }
            return;
        }
        self.devices[index].look();
        self.devices[index].commit = None;
        let view = &self.devices[index].view;
        if has_effect || !view.is_diverged && view.failures_of(&commit).is_some_and(<[_]>::is_empty) {
            for op in commit.ops() {
                match op {
                    Op::Put { entry, .. } if self.judge.knows(&entry.version) => {
                        _ = self.judge.acknowledged.insert(entry.version)
                    }
                    Op::Export { version, share: Some(share), .. } => {
                        self.judge.links.insert(share.link.clone(), *version);
                        let holder = before.iter().find(|entry| entry.version == *version);
                        self.linked.extend(holder.map(|holder| (share.link.clone(), placed.position, holder.clone())));
                    }
                    _ => {}
                }
            }
        }
        if let Replayed::Applied(_, due) = replayed
            && self.below(5) > 0
        {
            self.network.borrow_mut().release(jet, &due);
        }
    }

    /// Holds what came of a commit against the plain map, and says whether it took effect.
    fn judge(
        &mut self,
        commit: &Commit,
        (parent, position): (Position, Position),
        replayed: &Replayed,
        (seen, is_whole): (Map, bool),
        witness: &Device,
    ) -> bool {
        let (seed, name) = (self.seed, commit.id);
        let mut map = self.judge.maps[&parent].clone();
        // A lost page hides entries, and a merge brings them back.
        let is_exact = is_whole && seen == map;
        assert!(is_exact || self.mishaps != Mishaps::None, "seed {seed}: the drive is not the map");
        map = if is_exact {
            map
        } else {
            map.into_iter()
                .filter(|_| !is_whole)
                .filter(|(_, held)| seen.values().all(|known| known.0 != held.0))
                .chain(seen.clone())
                .collect()
        };
        let mut has_effect = false;
        if let Replayed::Applied(outcomes, _) = replayed {
            let is_twice = self.applied.iter().any(|(known, at, _)| *known == name && witness.view.seen.includes(*at));
            assert!(!is_twice || self.mishaps != Mishaps::None, "seed {seed}: a commit took effect twice");
            let expected = judge::apply(&map, &commit.groups[0]);
            // A commit that two histories have taken counts as it did in one of them.
            let is_changed = |(path, held): &(&String, &(Version, _))| {
                expected.as_ref().is_some_and(|(after, _)| after.get(*path).map(|now| now.0) != Some(held.0))
            };
            self.applied.push((name, position, map.iter().filter(is_changed).map(|(_, held)| held.0).collect()));
            if let twice @ [_, _, ..] =
                &self.applied.iter().filter(|(known, ..)| *known == name).collect::<Vec<_>>()[..]
            {
                self.judge.excused.extend(twice.iter().flat_map(|(.., changed)| changed));
            }
            let is_lost = matches!(outcomes[0], Err((_, Failure::Lost))) || !is_whole;
            assert!(is_lost || expected.is_some() == outcomes[0].is_ok(), "seed {seed}: the outcome is not the map's");
            has_effect = outcomes[0].is_ok();
            if !is_whole || witness.view.is_diverged {
                self.judge.doubt_paths(&commit.groups[0]);
            }
            // It fails with `unavailable`, and may have taken effect.
            if matches!(outcomes[0], Err((_, Failure::Lost))) {
                self.judge.doubt(&seen, &map_of(&witness.entries().0));
                expected.iter().for_each(|(after, _)| self.judge.doubt(&map, after));
            }
            // Another history cannot always tell that a move which lost a race has failed.
            for op in commit.ops().filter(|_| !has_effect && commit.basis != parent) {
                match op {
                    Op::MoveFolder { members, .. } => self.judge.excused.extend(members.iter()),
                    Op::Move { from, .. } => self.judge.excused.extend(map.get(&from.key).map(|held| held.0)),
                    _ => {}
                }
            }
            if has_effect {
                let after = expected.unwrap_or_else(|| (map_of(&witness.entries().0), Vec::new()));
                let is_new = |op: &Op| !matches!(op, Op::Put { entry, .. } if self.judge.knows(&entry.version));
                assert!(
                    commit.ops().all(is_new) || self.mishaps != Mishaps::None,
                    "seed {seed}: a put took effect twice"
                );
                self.judge.note(&map, &after, is_whole && commit.basis == parent, &commit.groups[0]);
                map = after.0;
            }
        }
        self.judge.maps.insert(position, map);
        has_effect
    }

    fn join_and_check(&mut self) {
        let count = self.network.borrow().drops.len();
        self.network.borrow_mut().sides.fill(0);
        self.network.borrow_mut().spread();
        let mut away: BTreeSet<usize> = (0..count).collect();
        while let Some(&drop) = away.iter().nth(self.below(away.len().max(1))) {
            self.network.borrow_mut().bring_back(drop);
            away.remove(&drop);
            self.settle(0);
        }
        (0..self.devices.len()).for_each(|index| self.settle(index));
        self.network.borrow_mut().jets[0].is_behind = false;
        self.settle(0);
        for jet in 0..self.network.clone().borrow().jets.len() {
            assert!(self.network.borrow().jets[jet].outline.strays.is_empty(), "seed {}: strays are left", self.seed);
        }
        let device = self.fresh(0);
        let (entries, is_whole) = device.entries();
        assert!(is_whole, "seed {}: a page is lost", self.seed);
        for entry in entries.iter().filter(|entry| {
            self.judge.acknowledged.contains(&entry.version) && !self.judge.ended.contains(&entry.version)
        }) {
            assert!(
                device.read(entry).as_ref() == Some(&self.judge.contents[&entry.version]),
                "seed {}: {} cannot be read",
                self.seed,
                entry.path.key
            );
        }
        self.judge.check(&map_of(&entries), self.seed);
    }
}
