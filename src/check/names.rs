//! Names must be valid, and unique in their directory.

use std::hash::BuildHasher;

use hashbrown::hash_table::{Entry, HashTable};

use super::Scan;
use crate::device::Span;
use crate::model::{Action, Code, Finding, Fix, NodeId};

/// The names of one directory, kept as hashes so that a check allocates nothing per name.
#[derive(Default)]
pub struct NameSet {
    hasher: foldhash::quality::RandomState,
    /// In the order they came. The table holds only indices, so that it fits in the cache.
    hashes: Vec<u64>,
    nodes: Vec<NodeId>,
    table: HashTable<u32>,
}

impl NameSet {
    /// Empties the set for a directory of about `names` names.
    pub fn reset(&mut self, names: usize) {
        // Clearing costs the capacity, which one huge directory must not set for all the rest.
        if !(names..8 * names + 64).contains(&self.table.capacity()) {
            self.table = HashTable::with_capacity(names);
        }
        self.table.clear();
        self.hashes.clear();
        self.hashes.reserve(names);
        self.nodes.clear();
        self.nodes.reserve(names);
    }

    /// Adds a key, and returns the other node that has it already. With 64 bits and a seed that
    /// an image cannot know, a false match is too rare to plan for.
    #[inline(always)]
    pub fn insert(&mut self, key: impl std::hash::Hash, node: NodeId) -> Option<NodeId> {
        let (hash, hashes) = (self.hasher.hash_one(key), &mut self.hashes);
        let hash_of = |&index: &u32| hashes[index as usize];
        match self.table.entry(hash, |index| hash_of(index) == hash, hash_of) {
            Entry::Occupied(entry) => {
                let first = self.nodes[*entry.get() as usize];
                (first != node).then_some(first)
            }
            Entry::Vacant(entry) => {
                entry.insert(hashes.len() as u32);
                hashes.push(hash);
                self.nodes.push(node);
                None
            }
        }
    }
}

impl Scan<'_> {
    /// `fault` says what is wrong with the name, such as "holds a slash".
    pub fn report_invalid_name(&mut self, node: NodeId, span: Span, fault: &str) {
        self.volume.mark_nameless(node, format!("its name {fault}"));
        let finding = Finding::new(Code::NameInvalid, format!("its name {fault}"));
        let fix = Fix::new(
            "give it a valid name, as close to this one as can be",
            [Action::Rename(node)],
        );
        self.report(finding.on(node).at(span).fix(fix));
    }

    pub fn report_duplicate_name(&mut self, node: NodeId, span: Span) {
        self.volume.mark_nameless(node, "another entry has its name");
        let finding = Finding::new(Code::NameDuplicate, "an earlier entry has the same name");
        let fix = Fix::new("rename this one, keeping its extension", [Action::Rename(node)]);
        self.report(finding.on(node).at(span).fix(fix));
    }
}
