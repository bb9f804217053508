//! What became of the files, indexed so that drawing only looks things up.

use foldhash::HashMap;

use crate::model::{Condition, NodeId, Tally, Volume};
use crate::text;

/// How many files of each doubtful condition a summary names.
const NAMES_SHOWN: usize = 3;

#[derive(Default)]
pub struct Conditions {
    pub tally: Tally,
    /// The files that are not sound: the worst first, and otherwise in the order of the tree.
    pub affected: Vec<NodeId>,
    below: HashMap<NodeId, Tally>,
}

impl Conditions {
    /// `tree` is every node, in the order in which the Files view has them.
    pub fn new(volume: &Volume, tree: impl Iterator<Item = NodeId>) -> Self {
        let files = volume.affected_files();
        let tally = Tally::new(volume.stats().files, &files);
        if files.is_empty() {
            return Self { tally, ..Self::default() };
        }
        let files: HashMap<_, _> = files.into_iter().collect();
        let mut affected: Vec<NodeId> = tree.filter(|id| files.contains_key(id)).collect();
        affected.sort_by_cached_key(|&id| std::cmp::Reverse(volume.condition(id)));
        Self { tally, affected, below: volume.tallies_below() }
    }

    /// The tally of a directory that has an affected file below it.
    pub fn below(&self, dir: NodeId) -> Option<Tally> {
        self.below.get(&dir).copied()
    }

    /// Each doubtful condition, with the paths of its first files: "/a, /b, /c and 4 more".
    pub fn doubtful(&self, volume: &Volume) -> Vec<(Condition, String)> {
        let names = |(condition, count): (Condition, u64)| {
            let first = self.affected.partition_point(|&id| volume.condition(id) > condition);
            let files = self.affected[first..].iter().take(count as usize);
            (condition, text::first_few(files.map(|&id| volume.shown(id)), NAMES_SHOWN))
        };
        self.tally.affected().filter(|(condition, _)| condition.is_doubtful()).map(names).collect()
    }
}
