//! What became of each file. Findings speak of structures; a condition speaks of a file.
//!
//! The pass that places a file's bytes knows how sure it is, and marks the file. What no pass
//! marks follows from the findings: a file that an error touches is restored, and one that has
//! lost its place is nameless.

use foldhash::{HashMap, HashSet};

use super::damage::{Condition, Damage, Reason};
use super::{Flags, Kind, NodeId, Volume};
use crate::device::Span;

/// How many files have each condition. `Display` gives the details, as before a repair.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally([u64; Condition::ALL.len()]);

impl Tally {
    /// For a volume with so many `files`, of which these are `affected`.
    pub fn new(files: u64, affected: &[(NodeId, &Damage)]) -> Self {
        let mut tally = Self::default();
        tally.0[Condition::Sound as usize] = files.saturating_sub(affected.len() as u64);
        for (_, damage) in affected {
            tally.0[damage.condition as usize] += 1;
        }
        tally
    }

    pub fn count(&mut self, condition: Condition) {
        self.0[condition as usize] += 1;
    }

    pub fn of(&self, condition: Condition) -> u64 {
        self.0[condition as usize]
    }

    /// Each condition that some file has, other than sound, with its count. The worst is first.
    pub fn affected(self) -> impl Iterator<Item = (Condition, u64)> {
        let counts =
            Condition::ALL[1..].iter().rev().map(move |&condition| (condition, self.of(condition)));
        counts.filter(|&(_, count)| count > 0)
    }

    pub fn add(&mut self, other: Self) {
        for (count, more) in self.0.iter_mut().zip(other.0) {
            *count += more;
        }
    }

    pub fn worst(&self) -> Condition {
        self.affected().next().map_or(Condition::Sound, |(condition, _)| condition)
    }
}

impl Tally {
    /// "25 files are safe, 1 may be damaged".
    pub fn summary(&self) -> String {
        let safe = self.of(Condition::Sound) + self.of(Condition::Restored);
        self.in_words(&[(safe, ["is safe", "are safe"])])
    }

    /// "14 files are undamaged, 11 can be recovered, 1 may be damaged".
    pub fn details(&self, is_recovered: bool) -> String {
        let recovered = if is_recovered {
            ["was recovered", "were recovered"]
        } else {
            ["can be recovered"; 2]
        };
        self.in_words(&[
            (self.of(Condition::Sound), ["is undamaged", "are undamaged"]),
            (self.of(Condition::Restored), recovered),
        ])
    }

    /// The `safe` files, then the others. Each count has its words for one file and for several.
    fn in_words(&self, safe: &[(u64, [&str; 2])]) -> String {
        let others = [
            (
                self.of(Condition::Nameless),
                ["lost its name or folder", "lost their name or folder"],
            ),
            (self.of(Condition::Guessed), ["may be damaged"; 2]),
            (self.of(Condition::Incomplete), ["is incomplete", "are incomplete"]),
        ];
        let mut clauses = Vec::new();
        for &(count, words) in safe.iter().chain(&others).filter(|(count, _)| *count > 0) {
            let subject = if clauses.is_empty() {
                crate::text::count(count, "file")
            } else {
                count.to_string()
            };
            clauses.push(format!("{subject} {}", words[usize::from(count > 1)]));
        }
        if clauses.is_empty() { "No file was found".into() } else { clauses.join(", ") }
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.details(false))
    }
}

impl Volume {
    pub fn tally(&self) -> Tally {
        Tally::new(self.stats().files, &self.affected_files())
    }

    pub fn condition(&self, id: NodeId) -> Condition {
        self.damage.get(&id).map_or(Condition::Sound, |damage| damage.condition)
    }

    fn is_live_file(&self, id: NodeId) -> bool {
        self[id].kind == Kind::File && !self[id].flags.has(Flags::DELETED) && !self.is_system(id)
    }

    /// For each directory with an affected file anywhere below it, the tally of all files below it.
    pub fn tallies_below(&self) -> HashMap<NodeId, Tally> {
        let mut tallies: HashMap<NodeId, Tally> = HashMap::default();
        if self.damage.is_empty() {
            return tallies;
        }
        let parents_first: Vec<NodeId> = self.walk(NodeId::ROOT).map(|(id, _)| id).collect();
        for id in parents_first.into_iter().rev() {
            if self.is_live_file(id) {
                tallies.entry(self[id].parent()).or_default().count(self.condition(id));
            } else if let Some(&below) = tallies.get(&id) {
                tallies.entry(self[id].parent()).or_default().add(below);
            }
        }
        tallies.retain(|_, tally| tally.worst() > Condition::Sound);
        tallies
    }

    /// The files that are not sound, the worst first, and otherwise in the order of discovery.
    pub fn affected_files(&self) -> Vec<(NodeId, &Damage)> {
        let all = self.damage.iter().map(|(&id, damage)| (id, damage));
        let mut files: Vec<_> = all.filter(|&(id, _)| self.is_live_file(id)).collect();
        files.sort_by_cached_key(|&(id, damage)| (std::cmp::Reverse(damage.condition), id));
        files
    }

    /// Gives a node the condition that an earlier check gave it, unless it has a worse one.
    pub fn inherit_condition(&mut self, id: NodeId, earlier: &Damage) {
        self.mark(id, earlier.condition, earlier.reason.clone());
    }

    fn mark(&mut self, id: NodeId, condition: Condition, reason: Reason) -> &mut Damage {
        let sound = Damage {
            condition: Condition::Sound,
            reason: "".into(),
            guessed_from: None,
            missing: 0,
        };
        let damage = self.damage.entry(id).or_insert(sound);
        if condition > damage.condition {
            (damage.condition, damage.reason) = (condition, reason);
        }
        damage
    }

    pub fn mark_restored(&mut self, id: NodeId, reason: impl Into<Reason>) {
        self.mark(id, Condition::Restored, reason.into());
    }

    pub fn mark_nameless(&mut self, id: NodeId, reason: impl Into<Reason>) {
        self.mark(id, Condition::Nameless, reason.into());
    }

    /// The first `certain` bytes are determined. If only the end is a guess, that is all of them.
    pub fn mark_guessed(&mut self, id: NodeId, certain: u64, reason: impl Into<Reason>) {
        let damage = self.mark(id, Condition::Guessed, reason.into());
        damage.guessed_from = Some(damage.guessed_from.map_or(certain, |from| from.min(certain)));
    }

    /// `missing` is 0 where bytes are known to be wrong, but a repair leaves them as they are.
    pub fn mark_incomplete(&mut self, id: NodeId, missing: u64, reason: impl Into<Reason>) {
        let damage = self.mark(id, Condition::Incomplete, reason.into());
        damage.missing = damage.missing.max(missing);
    }

    /// How many bytes of a node's content lie in the merged `spans`.
    pub fn bytes_within(&self, id: NodeId, spans: &[Span]) -> u64 {
        let places = self.locate_content(id, Span::new(0, u64::MAX)).into_iter();
        let content = places.filter_map(|(at, len)| Some(Span::new(at?, len)));
        let parts = content.flat_map(|span| span.split_by(spans));
        parts.filter(|&(_, is_within)| is_within).map(|(part, _)| part.len).sum()
    }

    /// Marks the files with content in the merged spans `unread`.
    pub fn mark_unread(&mut self, unread: &[Span]) {
        for id in self.ids() {
            let missing = self.bytes_within(id, unread);
            if missing > 0 && !self[id].is_dir() {
                let reason =
                    format!("{} of it could not be read", crate::text::count(missing, "byte"));
                // The cause says more than whatever it led to.
                self.mark(id, Condition::Incomplete, "".into()).reason = reason.into();
            }
        }
    }

    /// Marks the orphans and all below them. One is restored only if it goes back under its own
    /// name to a directory that has its own place.
    pub(super) fn mark_orphans(&mut self) {
        if self[NodeId::ORPHANS].parent() == NodeId::NONE {
            return;
        }
        let placed = self.placed();
        for orphan in self.children(NodeId::ORPHANS).to_vec() {
            let has_place = placed[orphan.index()];
            if has_place {
                self.mark_restored(
                    orphan,
                    "its directory entry was lost, but its name and directory are known",
                );
            } else {
                self.mark_nameless(orphan, "its name or its directory is lost");
            }
            let below: Vec<NodeId> = self.walk(orphan).map(|(id, _)| id).collect();
            for id in below {
                if has_place {
                    self.mark_restored(
                        id,
                        "a directory above it was disconnected, but its place is known",
                    );
                } else {
                    self.mark_nameless(id, "the name or place of a directory above it is lost");
                }
            }
        }
    }

    /// A directory's name is a part of every path below it.
    pub(super) fn mark_below_nameless(&mut self) {
        let is_nameless =
            |id: NodeId| self[id].is_dir() && self.condition(id) == Condition::Nameless;
        let mut pending: Vec<NodeId> =
            self.damage.keys().copied().filter(|&id| is_nameless(id)).collect();
        let mut seen: HashSet<NodeId> = pending.iter().copied().collect();
        while let Some(dir) = pending.pop() {
            for id in self.children(dir).to_vec() {
                self.mark_nameless(id, "the name or place of a directory above it is lost");
                if self[id].is_dir() && seen.insert(id) {
                    pending.push(id);
                }
            }
        }
    }

    /// All the names of one record or inode have the same content, and so the same doubts about it.
    pub(super) fn mark_hard_links(&mut self) {
        if self.damage.is_empty() {
            return;
        }
        let aliases = self.ids().filter(|&id| self[id].flags.has(Flags::ALIAS));
        let linked: HashSet<u32> = aliases.map(|id| self[id].number).collect();
        let mut names: Vec<NodeId> =
            self.ids().filter(|&id| linked.contains(&self[id].number)).collect();
        names.sort_by_key(|&id| self[id].number);
        let groups: Vec<&[NodeId]> =
            names.chunk_by(|&a, &b| self[a].number == self[b].number).collect();
        for group in groups {
            let marks = group.iter().filter_map(|id| self.damage.get(id));
            let doubts = marks.filter(|damage| damage.condition.is_doubtful());
            if let Some(worst) = doubts.max_by_key(|damage| damage.condition).cloned() {
                for &id in group {
                    self.damage.insert(id, worst.clone());
                }
            }
        }
    }

    /// For each node, whether it is under its own path, or is back there once the orphans go home.
    pub fn placed(&self) -> Vec<bool> {
        let mut returning: HashMap<NodeId, Vec<NodeId>> = HashMap::default();
        for (&orphan, &home) in &self.homes {
            returning.entry(home).or_default().push(orphan);
        }
        let mut placed = vec![false; self.node_count()];
        let mut pending = vec![NodeId::ROOT];
        while let Some(id) = pending.pop() {
            if id == NodeId::ORPHANS || std::mem::replace(&mut placed[id.index()], true) {
                continue;
            }
            if self[id].is_dir() {
                pending.extend(self.children(id));
                pending.extend(returning.remove(&id).unwrap_or_default());
            }
        }
        placed
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Extent, Units};

    fn volume() -> Volume {
        Volume::new("test", Units { noun: "cluster", size: 1, range: Extent::new(0, 1), origin: 0 })
    }

    #[test]
    fn an_orphan_is_restored_only_if_its_homes_lead_to_the_root() {
        let mut volume = volume();
        let [top, inner, ring_a, ring_b, homeless] =
            [(); 5].map(|()| volume.add(NodeId::ORPHANS, b"dir", Kind::Dir));
        volume.homes.extend([
            (top, NodeId::ROOT),
            (inner, top),
            (ring_a, ring_b),
            (ring_b, ring_a),
        ]);
        let files = [inner, ring_a, homeless].map(|dir| volume.add(dir, b"file", Kind::File));
        volume.mark_orphans();
        let expected = [Condition::Restored, Condition::Nameless, Condition::Nameless];
        assert_eq!(files.map(|file| volume.condition(file)), expected);
        assert_eq!(
            volume.tally().to_string(),
            "1 file can be recovered, 2 lost their name or folder"
        );
    }

    #[test]
    fn a_directory_sums_up_the_live_files_at_any_depth() {
        let mut volume = volume();
        let [outer, spared] = [(); 2].map(|()| volume.add(NodeId::ROOT, b"dir", Kind::Dir));
        let inner = volume.add(outer, b"dir", Kind::Dir);
        let [cut, guess, deleted, ..] =
            [outer, inner, inner, inner, spared].map(|dir| volume.add(dir, b"file", Kind::File));
        volume.mark_incomplete(cut, 1, "for the test");
        volume.mark_guessed(guess, 0, "for the test");
        volume.mark_guessed(deleted, 0, "for the test");
        volume[deleted].flags.set(Flags::DELETED, true);
        let tallies = volume.tallies_below();
        assert_eq!(tallies[&inner].to_string(), "1 file is undamaged, 1 may be damaged");
        assert_eq!(tallies[&outer].summary(), "1 file is safe, 1 may be damaged, 1 is incomplete");
        assert_eq!(tallies[&NodeId::ROOT], volume.tally());
        assert!(!tallies.contains_key(&spared));
    }

    #[test]
    fn a_doubt_holds_for_every_name_of_a_file() {
        let mut volume = volume();
        let [first, second, other] = [7, 7, 8].map(|number| {
            let id = volume.add(NodeId::ROOT, b"file", Kind::File);
            volume[id].number = number;
            id
        });
        volume[second].flags.set(Flags::ALIAS, true);
        volume.mark_guessed(first, 0, "for the test");
        volume.mark_hard_links();
        let conditions = [second, other].map(|file| volume.condition(file));
        assert_eq!(conditions, [Condition::Guessed, Condition::Sound]);
    }

    #[test]
    fn a_listed_path_is_bounded_however_deep_the_file_lies() {
        let mut volume = volume();
        let top = volume.add(NodeId::ROOT, b"top", Kind::Dir);
        let deepest = (0..10_000).fold(top, |dir, _| volume.add(dir, b"dir", Kind::Dir));
        let path = volume.listed_path(deepest);
        assert!(path.starts_with(b".../dir/") && path.len() <= 4099);
        assert_eq!(volume.listed_path(top), b"/top");
    }
}
