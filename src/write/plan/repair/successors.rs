//! Finding the nodes of one round again in the next.
//!
//! Each check numbers its nodes afresh. The editor's model still has the old numbers, with the
//! names and places that the fixes gave them, so it is the bridge: `/<orphans>/f0000012.bin` is
//! node 7 before a round, `/FOUND.000/f0000012.bin` in the editor, and found under that path
//! in the next check.

use foldhash::HashMap;

use crate::model::{Kind, NodeId, Volume};

/// For each node of an edited model, the same file or directory in the next check.
pub struct Successors(Vec<NodeId>);

impl Successors {
    /// `edited` is what the fixes made of `before`, and `after` is the check of the result.
    pub fn find(before: &Volume, edited: &Volume, after: &Volume) -> Self {
        let mut pairing = Pairing {
            edited,
            after,
            successors: vec![NodeId::NONE; edited.node_count()],
            is_taken: vec![false; after.node_count()],
            directories: Vec::new(),
        };
        pairing.pair(NodeId::ROOT, NodeId::ROOT);
        pairing.descend();

        let mut still_orphans = before.children(NodeId::ORPHANS).to_vec();
        still_orphans.retain(|&id| edited[id].parent() == NodeId::NONE);
        pairing.pair_by_name(&still_orphans, after.children(NodeId::ORPHANS));
        pairing.descend();

        pairing.pair_the_rest_by_first_unit();
        Self(pairing.successors)
    }

    pub fn of(&self, id: NodeId) -> Option<NodeId> {
        self.0.get(id.index()).copied().filter(|&new| new != NodeId::NONE)
    }
}

struct Pairing<'a> {
    edited: &'a Volume,
    after: &'a Volume,
    successors: Vec<NodeId>,
    is_taken: Vec<bool>,
    /// Pairs whose children have yet to be paired.
    directories: Vec<(NodeId, NodeId)>,
}

fn name_and_kind(volume: &Volume, id: NodeId) -> (&[u8], Kind) {
    (volume.name(id), volume[id].kind)
}

impl Pairing<'_> {
    fn pair(&mut self, old: NodeId, new: NodeId) {
        self.successors[old.index()] = new;
        self.is_taken[new.index()] = true;
        if self.edited[old].is_dir() {
            self.directories.push((old, new));
        }
    }

    fn descend(&mut self) {
        while let Some((old, new)) = self.directories.pop() {
            self.pair_by_name(self.edited.children(old), self.after.children(new));
        }
    }

    /// Namesakes, which only a damaged directory has, are paired in their order.
    fn pair_by_name(&mut self, olds: &[NodeId], news: &[NodeId]) {
        let (edited, after) = (self.edited, self.after);
        // Most directories are unchanged, and need no hashing.
        let is_same = |(old, new): &(&NodeId, &NodeId)| {
            name_and_kind(edited, **old) == name_and_kind(after, **new)
        };
        let in_step = olds.iter().zip(news).take_while(is_same).count();
        let mut pairs: Vec<_> = (0..in_step).map(|index| (olds[index], news[index])).collect();

        let mut by_name: HashMap<_, Vec<NodeId>> = HashMap::default();
        for &new in news[in_step..].iter().rev() {
            by_name.entry(name_and_kind(after, new)).or_default().push(new);
        }
        for &old in &olds[in_step..] {
            if let Some(new) = by_name.get_mut(&name_and_kind(edited, old)).and_then(Vec::pop) {
                pairs.push((old, new));
            }
        }
        for (old, new) in pairs {
            if self.successors[old.index()] == NodeId::NONE && !self.is_taken[new.index()] {
                self.pair(old, new);
            }
        }
    }

    /// A fix may change a name in the bytes alone, and a partial repair may leave a node to be
    /// found in another place.
    fn pair_the_rest_by_first_unit(&mut self) {
        let (edited, after) = (self.edited, self.after);
        let start = |volume: &Volume, id| Some((volume.first_unit(id)?, volume[id].kind));
        let unpaired = after.ids().filter(|id| !self.is_taken[id.index()]);
        let by_start: HashMap<_, _> =
            unpaired.filter_map(|id| Some((start(after, id)?, id))).collect();
        for old in edited.ids() {
            if self.successors[old.index()] == NodeId::NONE
                && let Some(&new) = start(edited, old).and_then(|start| by_start.get(&start))
                && !self.is_taken[new.index()]
            {
                self.pair(old, new);
                self.descend();
            }
        }
    }
}
