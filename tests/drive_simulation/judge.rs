//! What must be true of a drive, worked out on plain maps with none of the product's code.

use std::collections::{BTreeMap, BTreeSet};

use safecloud_wasm::{
    cloud::drive::core::{Condition, Key, Op, Version},
    format::log::Position,
};

/// Each path's version, and its links.
pub type Map = BTreeMap<String, (Version, BTreeSet<String>)>;

/// The drive after a group, if that takes effect, and the versions that it removed with nothing in their place.
pub fn apply(map: &Map, group: &[Op]) -> Option<(Map, Vec<Version>)> {
    let (mut map, mut removed) = (map.clone(), Vec::new());
    let holds = |map: &Map, path: &str, condition: &Condition| {
        let found = map.get(path).map(|(version, _)| *version);
        (*condition == Condition::Any || *condition == found.map_or(Condition::Absent, Condition::Version))
            .then_some(())
    };
    for op in group {
        match op {
            Op::Put { entry, condition, .. } => {
                holds(&map, &entry.path.key, condition)?;
                map.entry(entry.path.key.clone()).or_default().0 = entry.version;
            }
            Op::Remove { path, condition } => {
                removed.push(holds(&map, &path.key, condition).and_then(|()| map.remove(&path.key))?.0)
            }
            Op::Move { from, to, source, target } => {
                let (version, links) = holds(&map, &from.key, source).and_then(|()| map.remove(&from.key))?;
                holds(&map, &to.key, target)?;
                let moved = map.entry(to.key.clone()).or_default();
                moved.0 = version;
                moved.1.extend(links);
            }
            Op::MoveFolder { from: folder, .. } | Op::RemoveFolder { folder, .. } => {
                let inside: Vec<_> = map.extract_if(.., |path, _| path.starts_with(&folder.key)).collect();
                inside.first()?;
                for (path, held) in inside {
                    match op {
                        Op::MoveFolder { to, .. } => {
                            map.insert(path.replacen(&folder.key, &to.key, 1), held).is_none().then_some(())?
                        }
                        _ => removed.push(held.0),
                    }
                }
            }
            Op::Export { key, version, share, .. } => {
                let is_it =
                    |(path, held): &(&String, &mut (Version, _))| held.0 == *version && *key == Key::of_path(path);
                map.iter_mut().find(is_it)?.1.1.extend(share.iter().map(|share| share.link.clone()));
            }
            _ => {}
        }
    }
    Some((map, removed))
}

/// A path without the marks of conflicts.
fn unmarked(path: &str) -> &str {
    path.split(" (conflict ").next().unwrap()
}

#[derive(Default)]
pub struct Judge {
    /// The drive after each record.
    pub maps: BTreeMap<Position, Map>,
    /// What each put holds.
    pub contents: BTreeMap<Version, Vec<u8>>,
    pub acknowledged: BTreeSet<Version>,
    /// Replaced or removed in some history.
    pub ended: BTreeSet<Version>,
    /// Those that may come back, or keep an earlier path. What ended or moved them was written without having read all before
    /// it, or they were written twice, or while a page was lost.
    pub excused: BTreeSet<Version>,
    /// The paths that each version has been given, less those that it was moved away from.
    paths: BTreeMap<Version, Vec<String>>,
    /// The versions that held each acknowledged link, and what replaced those in any history.
    pub links: BTreeMap<String, Version>,
    successors: BTreeMap<Version, Vec<Version>>,
    /// Removed, or moved.
    unsettled: BTreeSet<Version>,
}

impl Judge {
    /// Whether a put has taken effect in some history.
    pub fn knows(&self, version: &Version) -> bool {
        self.paths.contains_key(version)
    }

    /// Notes a group that took effect.
    pub fn note(&mut self, before: &Map, (after, removed): &(Map, Vec<Version>), is_exact: bool, group: &[Op]) {
        let path_of = |map: &Map, version: &Version| {
            map.iter().find(|(_, held)| held.0 == *version).map(|(path, _)| path.clone())
        };
        self.unsettled.extend(removed);
        for op in group {
            // A batch can put an entry and end it again.
            if let Op::Put { entry, .. } = op
                && path_of(after, &entry.version).is_none()
            {
                self.ended.insert(entry.version);
                self.excused.extend((!is_exact).then_some(entry.version));
            }
        }
        for (path, (version, _)) in before {
            let now = path_of(after, version);
            if now.as_ref() == Some(path) {
                continue;
            }
            self.excused.extend((!is_exact).then_some(version));
            let paths = self.paths.entry(*version).or_default();
            paths.iter().position(|known| known == unmarked(path)).map(|index| paths.remove(index));
            match now {
                Some(_) => _ = self.unsettled.insert(*version),
                None => {
                    self.ended.insert(*version);
                    match after.get(path) {
                        Some(next) => self.successors.entry(*version).or_default().push(next.0),
                        None => _ = self.unsettled.insert(*version),
                    }
                }
            }
        }
        for (path, (version, _)) in
            after.iter().filter(|(path, held)| before.get(*path).map(|old| old.0) != Some(held.0))
        {
            self.excused
                .extend((path_of(before, version).is_none() && self.paths.contains_key(version)).then_some(version));
            self.paths.entry(*version).or_default().push(unmarked(path).to_owned());
        }
    }

    /// Notes a group that may or may not have taken effect.
    pub fn doubt(&mut self, before: &Map, after: &Map) {
        for (_, (version, _)) in before.iter().filter(|(path, held)| after.get(*path).map(|now| now.0) != Some(held.0))
        {
            self.excused.insert(*version);
            self.unsettled.insert(*version);
            self.ended.extend(after.values().all(|(kept, _)| kept != version).then_some(version));
        }
    }

    /// Notes a group that may have ended what a lost page hides, or what some readers have set aside.
    pub fn doubt_paths(&mut self, group: &[Op]) {
        for op in group {
            let path = match op {
                Op::Put { entry, .. } => &entry.path,
                Op::Move { to: path, .. } | Op::Remove { path, .. } => path,
                _ => continue,
            };
            for (version, _) in self.paths.iter().filter(|(_, paths)| paths.contains(&path.key)) {
                self.ended.insert(*version);
                self.excused.insert(*version);
            }
        }
    }

    /// A device that lacks a page cannot apply every change to it, and its checkpoint has the last word.
    pub fn excuse_changes(&mut self, map: &Map) {
        self.excused.extend(self.ended.iter().chain(&self.unsettled));
        self.links.retain(|link, _| map.values().any(|(_, links)| links.contains(link)));
    }

    /// Once every Drop is back, and every Jet is joined.
    pub fn check(&self, map: &Map, seed: u64) {
        let present: BTreeMap<Version, &String> = map.iter().map(|(path, held)| (held.0, path)).collect();
        assert_eq!(present.len(), map.len(), "seed {seed}: one entry is at two paths");
        for version in self.acknowledged.difference(&self.ended) {
            let path = present
                .get(version)
                .unwrap_or_else(|| panic!("seed {seed}: {version:02x?} at {:?} is lost", self.paths[version]));
            // Two moves that neither history has seen may both be applied.
            let is_there =
                self.paths[version].len() > 1 || self.paths[version].iter().any(|known| known == unmarked(path));
            assert!(
                is_there || self.excused.contains(version),
                "seed {seed}: {path} {version:02x?} was moved to {:?}",
                self.paths[version]
            );
        }
        for version in self.ended.difference(&self.excused) {
            assert!(
                !present.contains_key(version),
                "seed {seed}: {version:02x?} has come back at {}",
                present[version]
            );
        }
        for (link, version) in &self.links {
            let is_there = map.values().any(|(_, links)| links.contains(link));
            assert!(
                is_there || self.may_end_link(version, &mut BTreeSet::new()),
                "seed {seed}: the link {link} is lost"
            );
        }
    }

    /// A link has to stay if its entry does, or if its entry was only replaced where it was.
    fn may_end_link(&self, version: &Version, visited: &mut BTreeSet<Version>) -> bool {
        visited.insert(*version)
            && self.ended.contains(version)
            && (self.unsettled.contains(version)
                || self
                    .successors
                    .get(version)
                    .into_iter()
                    .flatten()
                    .any(|next| self.unsettled.contains(next) || self.may_end_link(next, visited)))
    }
}
