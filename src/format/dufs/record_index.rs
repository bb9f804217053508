//! Which node each record number stands for.

use foldhash::HashMap;

use crate::model::{Extent, NodeId};

/// Records in use mostly follow each other, and so do their nodes, so they are kept as runs.
#[derive(Default)]
pub struct RecordIndex {
    /// In order of number, each with the node of its first record.
    runs: Vec<(Extent, NodeId)>,
    /// The records that were added out of order.
    others: HashMap<u32, NodeId>,
}

impl RecordIndex {
    pub fn insert(&mut self, number: u32, node: NodeId) {
        match self.runs.last_mut() {
            Some((run, _)) if number < run.end() => {
                self.others.insert(number, node);
            }
            Some((run, first)) if number == run.end() && node.0 == first.0 + run.len => {
                run.len += 1
            }
            _ => self.runs.push((Extent::unit(number), node)),
        }
    }

    #[inline]
    pub fn get(&self, number: u32) -> Option<NodeId> {
        match self.runs.get(self.runs.partition_point(|(run, _)| run.end() <= number)) {
            Some((run, first)) if run.start <= number => {
                Some(NodeId(first.0 + (number - run.start)))
            }
            _ => self.others.get(&number).copied(),
        }
    }

    pub fn contains(&self, number: u32) -> bool {
        self.get(number).is_some()
    }

    pub fn numbers(&self) -> impl Iterator<Item = u32> {
        self.runs.iter().flat_map(|(run, _)| run.units()).chain(self.others.keys().copied())
    }
}
