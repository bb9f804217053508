//! The identity of findings from one check to the next.
//!
//! Given the findings of a new check, it decides which are old ones again. A finding is an old one
//! if they have a code and a place in common. One that was left is also known by its code and
//! node alone, since other fixes may have moved its bytes.
//!
//! Say `name-invalid` is declined for /A, and another fix moves the root directory. The next check
//! has `name-invalid` for the same node at another offset. It is the declined one, so nobody is
//! asked again, and it does not count as fixed.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::Outcome;
use super::successors::Successors;
use crate::format::Analysis;
use crate::model::{Code, Finding, NodeId};

/// What is to be done about a finding.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    Undecided,
    Fix,
    /// The user said no to this finding or to its code.
    Refused,
    /// It has no fix, no room for it, or one that the choice rules out.
    Left,
}

impl Decision {
    pub fn is_left(self) -> bool {
        matches!(self, Self::Refused | Self::Left)
    }
}

pub struct TrackedFinding {
    pub outcome: Outcome,
    pub decision: Decision,
}

#[derive(Default)]
pub struct Ledger {
    pub entries: Vec<TrackedFinding>,
    /// For each finding of the latest check, its entry.
    pub current: Vec<usize>,
    /// The entries that were left in any round, by code and by their nodes in the latest check.
    left: HashMap<(Code, Option<NodeId>), usize>,
}

type FindingKey = (Code, Option<NodeId>, Option<u64>);

fn places(finding: &Finding) -> impl Iterator<Item = FindingKey> + '_ {
    finding.places().map(|(node, span)| (finding.code, node, span.map(|span| span.start)))
}

/// The node in the next check; `None` if there was a node and it is gone.
fn carried(node: Option<NodeId>, successors: &Successors) -> Option<Option<NodeId>> {
    node.map_or(Some(None), |node| successors.of(node).map(Some))
}

impl Ledger {
    pub fn new(first: &Arc<Analysis>) -> Self {
        let mut ledger = Self::default();
        ledger.current = (0..first.findings.len()).map(|index| ledger.add(first, index)).collect();
        ledger
    }

    fn add(&mut self, seen_in: &Arc<Analysis>, index: usize) -> usize {
        let outcome =
            Outcome { seen_in: seen_in.clone(), index, step: None, is_fixed: false, lost: 0 };
        self.entries.push(TrackedFinding { outcome, decision: Decision::Undecided });
        self.entries.len() - 1
    }

    /// The entry of a finding of the latest check.
    pub fn entry(&mut self, finding: usize) -> &mut TrackedFinding {
        &mut self.entries[self.current[finding]]
    }

    pub fn decision(&self, finding: usize) -> Decision {
        self.entries[self.current[finding]].decision
    }

    /// Moves on from the check `before` a round to the one `after` it.
    pub fn advance(&mut self, before: &Analysis, successors: &Successors, after: &Arc<Analysis>) {
        let by_place = self.carry_places(before, successors);
        let mut matches: Vec<Vec<usize>> = (after.findings.iter())
            .map(|finding| places(finding).filter_map(|at| by_place.get(&at).copied()).collect())
            .collect();
        let found_in_place: HashSet<usize> = matches.iter().flatten().copied().collect();
        for (finding, matched) in after.findings.iter().zip(&mut matches) {
            for (code, node, _) in places(finding) {
                // Without a node only the code is in common, which is too little if the old
                // finding is still where it was.
                if let Some(&entry) = self.left.get(&(code, node))
                    && (node.is_some() || !found_in_place.contains(&entry))
                {
                    matched.push(entry);
                }
            }
        }

        for entry in &mut self.entries {
            entry.outcome.is_fixed = true;
        }
        self.current.clear();
        for (index, matched) in matches.into_iter().enumerate() {
            for &entry in &matched {
                self.entries[entry].outcome.is_fixed = false;
            }
            // A flood that has been folded is one fix, so it is left if any part of it was.
            let left = matched.iter().find(|&&entry| self.entries[entry].decision.is_left());
            let entry = left.or(matched.first()).copied().unwrap_or_else(|| self.add(after, index));
            self.current.push(entry);
        }
    }

    /// Gives the places of `before`'s findings, and those of all that were left, the next check's nodes.
    fn carry_places(
        &mut self,
        before: &Analysis,
        successors: &Successors,
    ) -> HashMap<FindingKey, usize> {
        let mut left = std::mem::take(&mut self.left);
        let mut by_place = HashMap::default();
        for (finding, &entry) in before.findings.iter().zip(&self.current) {
            let is_left = self.entries[entry].decision.is_left();
            for (code, node, at) in places(finding) {
                if is_left {
                    left.insert((code, node), entry);
                }
                if let Some(node) = carried(node, successors) {
                    by_place.insert((code, node, at), entry);
                }
            }
        }
        for ((code, node), entry) in left {
            if let Some(node) = carried(node, successors) {
                self.left.insert((code, node), entry);
            }
        }
        by_place
    }
}
