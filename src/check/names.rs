//! Names must be valid, and unique in their directory.

use std::hash::BuildHasher;

use foldhash::HashMap;

use super::Scan;
use crate::device::Span;
use crate::model::{Action, Code, Finding, Fix, NodeId};

/// The names of one directory, kept as hashes so that a check allocates nothing per name.
#[derive(Default)]
pub struct NameSet {
    hasher: foldhash::quality::RandomState,
    first_user: HashMap<u64, NodeId>,
}

impl NameSet {
    /// Empties the set for a directory of about `names` names.
    pub fn reset(&mut self, names: usize) {
        // Clearing costs the capacity, which one huge directory must not set for all the rest.
        if self.first_user.capacity() > 8 * names + 64 {
            self.first_user = HashMap::default();
        }
        self.first_user.clear();
        self.first_user.reserve(names);
    }

    /// Adds a key, and returns the other node that has it already. With 64 bits and a seed that
    /// an image cannot know, a false match is too rare to plan for.
    #[inline]
    pub fn insert(&mut self, key: impl std::hash::Hash, node: NodeId) -> Option<NodeId> {
        let first = *self.first_user.entry(self.hasher.hash_one(key)).or_insert(node);
        (first != node).then_some(first)
    }
}

impl Scan<'_> {
    /// `fault` says what is wrong with the name, such as "holds a slash".
    pub fn report_invalid_name(&mut self, node: NodeId, span: Span, fault: &str) {
        let finding = Finding::new(Code::NameInvalid, format!("its name {fault}"));
        let fix = Fix::safe(
            "give it a valid name, as close to this one as can be",
            [Action::Rename(node)],
        );
        self.report(finding.on(node).at(span).fix(fix));
    }

    pub fn report_duplicate_name(&mut self, node: NodeId, span: Span) {
        let finding = Finding::new(Code::NameDuplicate, "an earlier entry has the same name");
        let fix = Fix::safe("rename this one, keeping its extension", [Action::Rename(node)]);
        self.report(finding.on(node).at(span).fix(fix));
    }
}
