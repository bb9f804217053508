//! The files that were added, removed, modified or moved, or whose attributes changed.

use foldhash::HashMap;

use super::comparer::{Comparer, Edited};
use super::pairing::Pairing;
use super::tree::Tree;
use crate::device::Span;
use crate::format::Analysis;
use crate::model::{Kind, NodeId};
use crate::text;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileChangeKind {
    Added,
    Removed,
    Modified,
    Moved,
    Attributes,
}

impl FileChangeKind {
    pub fn name(self) -> &'static str {
        ["added", "removed", "modified", "moved", "attributes"][self as usize]
    }
}

#[derive(Debug, Clone)]
pub struct FileChange {
    pub change: FileChangeKind,
    /// The new path, unless it was removed.
    pub path: Vec<u8>,
    /// The old path of what has moved.
    pub from: Option<Vec<u8>>,
    pub kind: Kind,
    pub nodes: [Option<NodeId>; 2],
    /// Such as "size 701 → 1402". Safe to print.
    pub details: Vec<String>,
}

impl std::fmt::Display for FileChange {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let slash = if self.kind == Kind::Dir && self.path != b"/" { "/" } else { "" };
        write!(out, "{:<10} ", self.change.name())?;
        if let Some(from) = &self.from {
            write!(out, "{}{slash} → ", text::escape(from))?;
        }
        write!(out, "{}{slash}", text::escape(&self.path))?;
        if self.details.is_empty() { Ok(()) } else { write!(out, " ({})", self.details.join(", ")) }
    }
}

/// The changes in order of path. A moved directory stands for all that moved with it. If no byte
/// outside `changed` differs, a file that lies elsewhere is not read.
pub fn files(sides: [&Analysis; 2], changed: Option<&[Span]>) -> Vec<FileChange> {
    FileChanges::between(sides.map(Tree::Volume), changed).iter().collect()
}

/// A change before it is put into words, which take ten times the memory.
struct Found {
    change: FileChangeKind,
    nodes: [Option<NodeId>; 2],
    /// On the new side, unless it was removed.
    parent: NodeId,
}

impl Found {
    /// The side and the node that give it its path.
    fn named(&self) -> (usize, NodeId) {
        self.nodes[1].map_or((0, self.nodes[0].unwrap_or(NodeId::ROOT)), |new| (1, new))
    }
}

pub struct FileChanges<'a> {
    comparer: Comparer<'a>,
    found: Vec<Found>,
    /// By the new node.
    edited: HashMap<NodeId, Edited>,
}

impl Default for FileChanges<'_> {
    fn default() -> Self {
        let comparer = Comparer::new([Tree::Host(&[]); 2], None);
        Self { comparer, found: Vec::new(), edited: HashMap::default() }
    }
}

impl<'a> FileChanges<'a> {
    pub(super) fn between(trees: [Tree<'a>; 2], changed: Option<&[Span]>) -> Self {
        let comparer = Comparer::new(trees, changed);
        let pairing = Pairing::new(trees, &|ids| comparer.has_untouched_units(ids));
        let mut changes = Self { comparer, ..Self::default() };
        changes.compare([NodeId::ROOT; 2], NodeId::ROOT, false);
        let mut old_parents = vec![NodeId::NONE; trees[0].node_count()];
        for &(old, parent) in &pairing.nodes[0] {
            old_parents[old.index()] = parent;
            if pairing.partner(0, old).is_none() && !trees[0].is_orphans(old) {
                let nodes = [Some(old), None];
                changes.found.push(Found { change: FileChangeKind::Removed, nodes, parent });
            }
        }
        for &(new, parent) in pairing.nodes[1].iter().filter(|(id, _)| !trees[1].is_orphans(*id)) {
            let Some(old) = pairing.partner(1, new) else {
                let nodes = [None, Some(new)];
                changes.found.push(Found { change: FileChangeKind::Added, nodes, parent });
                continue;
            };
            let has_moved = pairing.partner(1, parent) != Some(old_parents[old.index()])
                || trees[0].name(old) != trees[1].name(new);
            changes.compare([old, new], parent, has_moved);
        }
        drop(pairing);
        changes.sort_by_path();
        changes
    }

    fn compare(&mut self, ids: [NodeId; 2], parent: NodeId, has_moved: bool) {
        let (comparer, edited) = (&self.comparer, self.comparer.edited(ids));
        self.edited.extend(edited.map(|edited| (ids[1], edited)));
        let change = if has_moved {
            FileChangeKind::Moved
        } else if !comparer.content_changes(ids, edited).is_empty() {
            FileChangeKind::Modified
        } else if !comparer.attribute_changes(ids).is_empty() {
            FileChangeKind::Attributes
        } else {
            return;
        };
        self.found.push(Found { change, nodes: ids.map(Some), parent });
    }

    /// Holds the paths of the directories only.
    fn sort_by_path(&mut self) {
        let (trees, mut directories) = (self.comparer.trees, HashMap::default());
        for found in &self.found {
            let side = found.named().0;
            directories.entry((side, found.parent)).or_insert_with(|| match found.parent {
                NodeId::ROOT => Vec::new(),
                parent => trees[side].path(parent),
            });
        }
        let path = |found: &Found| {
            let (side, id) = found.named();
            let name = if id == NodeId::ROOT { &[][..] } else { trees[side].name(id) };
            directories[&(side, found.parent)].iter().chain(b"/").chain(name)
        };
        self.found.sort_by(|a, b| path(a).cmp(path(b)));
    }

    pub fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = FileChange> {
        self.found.iter().map(|found| self.in_words(found))
    }

    fn in_words(&self, found: &Found) -> FileChange {
        let (&Found { change, nodes, .. }, (side, id)) = (found, found.named());
        let (comparer, tree) = (&self.comparer, self.comparer.trees[side]);
        let (kind, mut details) = (tree.kind(id), Vec::new());
        if let [Some(old), Some(new)] = nodes {
            details = comparer.content_changes([old, new], self.edited.get(&new).copied());
            details.extend(comparer.attribute_changes([old, new]));
        } else if kind == Kind::File {
            details.push(text::count(tree.size(id), "byte"));
        }
        details.extend((0..2).filter_map(|side| comparer.doubt(side, nodes[side]?)));
        let moved = nodes[0].filter(|_| change == FileChangeKind::Moved);
        let from = moved.map(|old| comparer.trees[0].path(old));
        FileChange { change, path: tree.path(id), from, kind, nodes, details }
    }
}
