//! Which old file is which new one. Paths decide first; what is left over may have moved.
//!
//! A new file often gets the entry and the units of one that was just deleted, so its place alone
//! is no proof of a move. A file must also have kept its content, and a directory a name in it.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::FixedState;
use foldhash::{HashMap, HashSet};

use super::bytes::is_same;
use super::tree::Tree;
use crate::device::{Device, Span};
use crate::format::Analysis;
use crate::model::{Kind, NodeId};

/// How many old files with its key a new one is compared with. This keeps the work linear.
const MAX_CANDIDATES: usize = 8;
/// How much of each end of a file goes into its key.
const SAMPLE: u64 = 4096;

pub struct Pairing<'a> {
    trees: [Tree<'a>; 2],
    /// Of each side, as [`Tree::nodes`] gives them.
    pub nodes: [Vec<(NodeId, NodeId)>; 2],
    partners: [Vec<Option<NodeId>>; 2],
}

impl<'a> Pairing<'a> {
    /// `is_untouched` tells of two files that are known to be the same without reading them.
    pub fn new(trees: [Tree<'a>; 2], is_untouched: &dyn Fn([NodeId; 2]) -> bool) -> Self {
        let mut pairing = Self::by_path(trees);
        pairing.pair_moved_directories();
        pairing.pair_moved_files(is_untouched);
        pairing
    }

    pub fn by_path(trees: [Tree<'a>; 2]) -> Self {
        let partners = trees.map(|tree| vec![None; tree.node_count()]);
        let mut pairing = Self { trees, nodes: trees.map(Tree::nodes), partners };
        pairing.pair([NodeId::ROOT; 2]);
        pairing
    }

    pub fn partner(&self, side: usize, id: NodeId) -> Option<NodeId> {
        self.partners[side][id.index()]
    }

    /// Pairs two nodes, and by name all that is below them.
    fn pair(&mut self, nodes: [NodeId; 2]) {
        let ([old_tree, new_tree], mut pending) = (self.trees, vec![nodes]);
        while let Some([old, new]) = pending.pop() {
            self.partners[0][old.index()] = Some(new);
            self.partners[1][new.index()] = Some(old);
            if old_tree.kind(old) != Kind::Dir {
                continue;
            }
            // A damaged directory may have a name more than once.
            let mut by_name: HashMap<_, Vec<NodeId>> = HashMap::default();
            let olds = old_tree.children(old).into_iter().rev();
            for id in olds.filter(|&id| self.partner(0, id).is_none()) {
                by_name.entry((old_tree.name(id), old_tree.kind(id))).or_default().push(id);
            }
            let news = new_tree.children(new).into_iter();
            for id in news.filter(|&id| self.partner(1, id).is_none()) {
                let namesakes = by_name.get_mut(&(new_tree.name(id), new_tree.kind(id)));
                pending.extend(namesakes.and_then(Vec::pop).map(|old| [old, id]));
            }
        }
    }

    fn unpaired(&self, side: usize, kind: Kind) -> Vec<NodeId> {
        let (tree, ids) = (self.trees[side], self.nodes[side].iter().map(|&(id, _)| id));
        let left = ids.filter(|&id| self.partner(side, id).is_none());
        left.filter(|&id| tree.kind(id) == kind && !tree.is_orphans(id)).collect()
    }

    /// Pairs the unpaired nodes that have the same `key`, if `confirm` agrees.
    fn pair_by<K: Hash + Eq>(
        &mut self,
        kind: Kind,
        key: impl Fn(Tree<'a>, NodeId) -> Option<K>,
        confirm: impl Fn(NodeId, NodeId) -> bool,
    ) {
        let [olds, news] = [0, 1].map(|side| self.unpaired(side, kind));
        if olds.is_empty() || news.is_empty() {
            return;
        }
        let mut by_key: HashMap<K, Vec<NodeId>> = HashMap::default();
        for old in olds.into_iter().rev() {
            if let Some(key) = key(self.trees[0], old) {
                by_key.entry(key).or_default().push(old);
            }
        }
        for new in news {
            if self.partner(1, new).is_none()
                && let Some(olds) = key(self.trees[1], new).and_then(|key| by_key.get_mut(&key))
            {
                while olds.pop_if(|old| self.partner(0, *old).is_some()).is_some() {}
                let mut tried = (0..olds.len()).rev().take(MAX_CANDIDATES);
                let fits = |old| self.partner(0, old).is_none() && confirm(old, new);
                if let Some(index) = tried.find(|&index| fits(olds[index])) {
                    self.pair([olds.remove(index), new]);
                }
            }
        }
    }

    fn pair_moved_directories(&mut self) {
        let [old_tree, new_tree] = self.trees;
        let names = |tree: Tree<'a>, dir: NodeId| {
            let mut names: Vec<_> =
                tree.children(dir).into_iter().map(|id| tree.name(id)).collect();
            names.sort_unstable();
            names
        };
        self.pair_by(Kind::Dir, Tree::first_unit, |old, new| {
            let (old, new) = (names(old_tree, old), names(new_tree, new));
            old == new || new.iter().any(|name| old.binary_search(name).is_ok())
        });
        let listing = |tree: Tree<'a>, dir: NodeId| {
            let entries = tree.children(dir).into_iter().map(|id| (tree.name(id), tree.size(id)));
            let mut entries: Vec<_> = entries.collect();
            entries.sort_unstable();
            (!entries.is_empty()).then_some(entries)
        };
        self.pair_by(Kind::Dir, listing, |_, _| true);
    }

    fn pair_moved_files(&mut self, is_untouched: &dyn Fn([NodeId; 2]) -> bool) {
        let [old_tree, new_tree] = self.trees;
        let has_kept_content = |old, new| {
            if is_untouched([old, new]) {
                return true;
            }
            let (old, new) = (old_tree.content(old), new_tree.content(new));
            old.len() <= new.len() && is_same([&old, &new], Span::new(0, old.len()))
        };
        self.pair_by(Kind::File, Tree::first_unit, |old, new| {
            old_tree.size(old) > 0 && has_kept_content(old, new)
        });
        self.pair_by(Kind::File, |tree, id| Some((tree.name(id), tree.size(id))), has_kept_content);

        // An empty file has no content to be known by.
        let identity = |tree: Tree<'a>, id: NodeId| {
            let analysis = tree.analysis().filter(|_| tree.size(id) == 0)?;
            let number = analysis.volume.numbering.map(|_| analysis.volume[id].number);
            let modified = analysis.modified(id).map(|time| time.to_string());
            (number.is_some() || modified.is_some()).then_some((number, modified))
        };
        self.pair_by(Kind::File, identity, |_, _| true);

        let sizes = [0, 1].map(|side| -> HashSet<u64> {
            self.unpaired(side, Kind::File).iter().map(|&id| self.trees[side].size(id)).collect()
        });
        let sample = |tree: Tree<'a>, id: NodeId| {
            let size = tree.size(id);
            (size > 0 && sizes.iter().all(|sizes| sizes.contains(&size))).then(|| {
                let (content, len) = (tree.content(id), size.min(SAMPLE));
                let ends = [0, size - len].map(|at| content.sparse_bytes(Span::new(at, len)));
                (size, FixedState::default().hash_one(ends))
            })
        };
        self.pair_by(Kind::File, sample, has_kept_content);
    }
}

/// The nodes of one path on both sides, then those that one side lacks, of which a directory stands
/// for all in it. Orphans have no path. No content is read.
pub fn namesakes(sides: [&Analysis; 2]) -> Vec<[Option<NodeId>; 2]> {
    let (pairing, mut pairs) = (Pairing::by_path(sides.map(Tree::Volume)), Vec::new());
    for side in [1, 0] {
        for &(id, parent) in &pairing.nodes[side] {
            let mut pair = [pairing.partner(side, id); 2];
            pair[side] = Some(id);
            let is_listed = side == 0 && pair[1].is_some();
            let is_orphan = || sides[side].volume.ancestry(id).any(|it| it == NodeId::ORPHANS);
            if !is_listed && pairing.partner(side, parent).is_some() && !is_orphan() {
                pairs.push(pair);
            }
        }
    }
    pairs
}
