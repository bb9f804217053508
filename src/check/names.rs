//! Names must be valid, and unique in their directory.

use std::hash::BuildHasher;

use super::Scan;
use crate::device::Span;
use crate::model::{Action, Code, Finding, Fix, NodeId};

/// The names of one directory, kept as hashes so that a check allocates nothing per name.
///
/// A general hash table takes about twice as long for this, which shows in the whole check.
#[derive(Default)]
pub struct NameSet {
    hasher: foldhash::quality::RandomState,
    /// In the order they came.
    hashes: Vec<u64>,
    nodes: Vec<NodeId>,
    /// Open addressing, at most half full. It holds only indices, so that it fits in the cache.
    table: Vec<u32>,
}

impl NameSet {
    const VACANT: u32 = u32::MAX;

    /// Empties the set for a directory of about `names` names.
    pub fn reset(&mut self, names: usize) {
        self.hashes.clear();
        self.hashes.reserve(names);
        self.nodes.clear();
        self.nodes.reserve(names);
        self.make_room(names);
    }

    #[cold]
    fn make_room(&mut self, names: usize) {
        self.table.clear();
        self.table.resize((2 * names + 2).next_power_of_two(), Self::VACANT);
        for (index, &hash) in (0..).zip(&self.hashes) {
            let place = self.place_of(hash);
            self.table[place] = index;
        }
    }

    /// Where `hash` is in the table, or where it would go.
    #[inline(always)]
    fn place_of(&self, hash: u64) -> usize {
        let mask = self.table.len() - 1;
        let mut place = hash as usize & mask;
        while self.hashes.get(self.table[place] as usize).is_some_and(|&other| other != hash) {
            place = (place + 1) & mask;
        }
        place
    }

    /// Adds a key, and returns the other node that has it already. With 64 bits and a seed that
    /// an image cannot know, a false match is too rare to plan for.
    #[inline(always)]
    pub fn insert(&mut self, key: impl std::hash::Hash, node: NodeId) -> Option<NodeId> {
        if 2 * self.hashes.len() >= self.table.len() {
            self.make_room(self.hashes.len());
        }
        let hash = self.hasher.hash_one(key);
        let place = self.place_of(hash);
        if let Some(&first) = self.nodes.get(self.table[place] as usize) {
            return (first != node).then_some(first);
        }
        self.table[place] = self.hashes.len() as u32;
        self.hashes.push(hash);
        self.nodes.push(node);
        None
    }
}

impl Scan<'_> {
    /// `fault` says what is wrong with the name, such as "holds a slash".
    pub fn report_invalid_name(&mut self, node: NodeId, span: Span, fault: &str) {
        self.volume.mark_nameless(node, format!("its name {fault}"));
        let finding = Finding::new(Code::NameInvalid, format!("its name {fault}"));
        let fix = Fix::new("give it a similar name that is valid", [Action::Rename(node)]);
        self.report(finding.on(node).at(span).fix(fix));
    }

    pub fn report_duplicate_name(&mut self, node: NodeId, span: Span) {
        self.volume.mark_nameless(node, "another file had the same name");
        let finding = Finding::new(Code::NameDuplicate, "an earlier entry has the same name");
        let fix = Fix::new("rename this one, keeping its extension", [Action::Rename(node)]);
        self.report(finding.on(node).at(span).fix(fix));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_is_found_again_after_the_set_has_grown() {
        let mut set = NameSet::default();
        for expected in [0, 3, 10_000] {
            set.reset(expected);
            assert!((0..5000).all(|name| set.insert(name, NodeId(name)).is_none()));
            assert!((0..5000).all(|name| set.insert(name, NodeId(name)).is_none()));
            assert!((0..5000).all(|name| set.insert(name, NodeId::NONE) == Some(NodeId(name))));
        }
    }
}
