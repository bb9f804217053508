//! What became of each file. Findings speak of structures; a condition speaks of a file.
//!
//! The pass that places a file's bytes knows how sure it is, and marks the file. What no pass
//! marks follows from the findings: a file that an error touches is restored, and one that has
//! lost its place is nameless.

use std::borrow::Cow;

use foldhash::HashSet;

use super::{Flags, Kind, NodeId, Volume};

/// What became of a file, best first. Where several apply, the last one counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Condition {
    /// No damage touches it.
    Sound,
    /// Damage touched it, and the surviving bytes determine its content and its name.
    Restored,
    /// Its content is determined, perhaps with padding. Its name or place is lost.
    Nameless,
    /// Some of its bytes, or its end, are the likeliest of several readings.
    Guessed,
    /// Some of its bytes are known to be missing or wrong.
    Incomplete,
}

impl Condition {
    pub(crate) const ALL: [Self; 5] =
        [Self::Sound, Self::Restored, Self::Nameless, Self::Guessed, Self::Incomplete];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sound => "sound",
            Self::Restored => "restored",
            Self::Nameless => "nameless",
            Self::Guessed => "guessed",
            Self::Incomplete => "incomplete",
        }
    }

    /// Whether the content may be other than what was written.
    pub(crate) fn is_doubtful(self) -> bool {
        self >= Self::Guessed
    }
}

/// Reads on from a file's path, and is safe to print: "its last 4 clusters are a guess".
pub type Reason = Cow<'static, str>;

/// What is known of a file that is not sound.
#[derive(Debug, Clone)]
pub struct Damage {
    pub condition: Condition,
    pub reason: Reason,
    /// Where the guess starts: the bytes before this position are certain.
    pub guessed_from: Option<u64>,
    /// How many bytes its entry states that the model no longer has, or has as zeros.
    pub missing: u64,
}

/// How many files have each condition. `Display` gives "580 files sound, 14 restored, 4 guessed".
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally([u64; Condition::ALL.len()]);

impl Tally {
    pub fn of(&self, condition: Condition) -> u64 {
        self.0[condition as usize]
    }

    pub fn worst(&self) -> Condition {
        let mut present = Condition::ALL.into_iter().filter(|&condition| self.of(condition) > 0);
        present.next_back().unwrap_or(Condition::Sound)
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} sound", crate::text::count(self.of(Condition::Sound), "file"))?;
        for &condition in &Condition::ALL[1..] {
            if self.of(condition) > 0 {
                write!(out, ", {} {}", self.of(condition), condition.name())?;
            }
        }
        Ok(())
    }
}

impl Volume {
    pub fn tally(&self) -> Tally {
        let (mut tally, affected) = (Tally::default(), self.affected_files());
        tally.0[Condition::Sound as usize] = self.stats().files - affected.len() as u64;
        for (_, damage) in affected {
            tally.0[damage.condition as usize] += 1;
        }
        tally
    }

    pub fn condition(&self, id: NodeId) -> Condition {
        self.damage.get(&id).map_or(Condition::Sound, |damage| damage.condition)
    }

    /// The files that are not sound, the worst first, and otherwise in the order of discovery.
    pub fn affected_files(&self) -> Vec<(NodeId, &Damage)> {
        let is_live_file = |id: NodeId| {
            self[id].kind == Kind::File
                && !self[id].flags.has(Flags::DELETED)
                && !self.is_system(id)
        };
        let all = self.damage.iter().map(|(&id, damage)| (id, damage));
        let mut files: Vec<_> = all.filter(|&(id, _)| is_live_file(id)).collect();
        files.sort_unstable_by_key(|&(id, damage)| (std::cmp::Reverse(damage.condition), id));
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

    /// Marks the orphans and all below them. One is restored only if it goes back under its own
    /// name to a directory that has its own place.
    pub(super) fn mark_orphans(&mut self) {
        if self[NodeId::ORPHANS].parent() == NodeId::NONE {
            return;
        }
        for orphan in self.children(NodeId::ORPHANS).to_vec() {
            let has_place = self.has_place(orphan);
            if has_place {
                self.mark_restored(orphan, "no path led to it, but its name and place survive");
            } else {
                self.mark_nameless(orphan, "its name or its directory is lost");
            }
            let below: Vec<NodeId> = self.walk(orphan).map(|(id, _)| id).collect();
            for id in below {
                if has_place {
                    self.mark_restored(id, "no path led to a directory above it");
                } else {
                    self.mark_nameless(id, "a directory above it has lost its name or place");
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

    /// Whether a node is under its own path, or goes back there when its orphans go home.
    pub fn has_place(&self, mut id: NodeId) -> bool {
        // Homes may name each other in a ring, so a path through more than all of them is one.
        for _ in 0..=self.homes.len() {
            let top = self.ancestry(id).find(|&above| self[above].parent() == NodeId::ORPHANS);
            let Some(top) = top else { return true };
            let Some(&home) = self.homes.get(&top) else { return false };
            id = home;
        }
        false
    }
}
