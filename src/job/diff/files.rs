//! The files that were added, removed, modified or moved, or whose attributes changed.

use super::bytes::each_difference;
use super::pairing::Pairing;
use super::tree::Tree;
use crate::device::{Device, Span};
use crate::format::Analysis;
use crate::model::{ByteRanges, Kind, NodeId, Time};
use crate::text;

/// The fields of an entry, beside its times and links, that say how a file is and not where.
const ATTRIBUTE_FIELDS: [&str; 4] = ["attributes", "flags", "major", "minor"];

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
/// outside `changed` differs, a file that lies elsewhere and has not moved is not read.
pub fn files(sides: [&Analysis; 2], changed: Option<&[Span]>) -> Vec<FileChange> {
    between(sides.map(Tree::Volume), changed)
}

pub(super) fn between(trees: [Tree; 2], changed: Option<&[Span]>) -> Vec<FileChange> {
    // A write to a log changes what the files elsewhere read as.
    let has_log = |tree: &Tree| tree.analysis().is_some_and(|it| !it.driver.replayed().is_empty());
    let changed = changed.filter(|_| !trees.iter().any(has_log));
    let changed = changed.map(|spans| ByteRanges::new(spans.to_vec()));
    let has_whole_entries = trees[1].analysis().is_some_and(has_whole_entries);
    let comparer = Comparer { trees, changed, has_whole_entries };
    let pairing = Pairing::new(trees);
    let mut old_parents = vec![NodeId::NONE; trees[0].node_count()];
    let mut changes = Vec::from_iter(comparer.compare([NodeId::ROOT; 2], false));
    for &(old, parent) in &pairing.nodes[0] {
        old_parents[old.index()] = parent;
        if pairing.partner(0, old).is_none() && !trees[0].is_orphans(old) {
            changes.push(comparer.only_on(0, old));
        }
    }
    for &(new, parent) in pairing.nodes[1].iter().filter(|(id, _)| !trees[1].is_orphans(*id)) {
        let Some(old) = pairing.partner(1, new) else {
            changes.push(comparer.only_on(1, new));
            continue;
        };
        let has_moved = pairing.partner(1, parent) != Some(old_parents[old.index()])
            || trees[0].name(old) != trees[1].name(new);
        changes.extend(comparer.compare([old, new], has_moved));
    }
    changes.sort_by(|a, b| a.path.cmp(&b.path));
    changes
}

/// Whether an entry's fields lie within its span. A format may keep its times behind the content.
fn has_whole_entries(analysis: &Analysis) -> bool {
    let Some(entry) = analysis.volume.ids().rev().find_map(|id| analysis.entry(id)) else {
        return false;
    };
    entry.fields.iter().all(|field| entry.span.contains(field.span.start))
}

struct Comparer<'a> {
    trees: [Tree<'a>; 2],
    changed: Option<ByteRanges>,
    has_whole_entries: bool,
}

impl Comparer<'_> {
    fn only_on(&self, side: usize, id: NodeId) -> FileChange {
        let (tree, mut nodes) = (self.trees[side], [None; 2]);
        nodes[side] = Some(id);
        let (change, kind) =
            ([FileChangeKind::Removed, FileChangeKind::Added][side], tree.kind(id));
        let size = (kind == Kind::File).then(|| text::count(tree.size(id), "byte"));
        let details = size.into_iter().chain(self.doubt(side, id)).collect();
        FileChange { change, path: tree.path(id), from: None, kind, nodes, details }
    }

    fn compare(&self, ids: [NodeId; 2], has_moved: bool) -> Option<FileChange> {
        let mut details = self.content_changes(ids);
        let is_modified = !details.is_empty();
        details.extend(self.attribute_changes(ids));
        let change = match (has_moved, is_modified) {
            (true, _) => FileChangeKind::Moved,
            (_, true) => FileChangeKind::Modified,
            _ if details.is_empty() => return None,
            _ => FileChangeKind::Attributes,
        };
        details.extend([0, 1].into_iter().filter_map(|side| self.doubt(side, ids[side])));
        Some(FileChange {
            change,
            path: self.trees[1].path(ids[1]),
            from: has_moved.then(|| self.trees[0].path(ids[0])),
            kind: self.trees[1].kind(ids[1]),
            nodes: ids.map(Some),
            details,
        })
    }

    /// Says so if what was compared may not be what was written.
    fn doubt(&self, side: usize, id: NodeId) -> Option<String> {
        let condition = self.trees[side].analysis()?.volume.condition(id);
        condition.is_doubtful().then(|| format!("{} {}", ["was", "now"][side], condition.name()))
    }

    fn volumes(&self) -> Option<[&Analysis; 2]> {
        Some([self.trees[0].analysis()?, self.trees[1].analysis()?])
    }

    fn is_untouched(&self, span: Span) -> bool {
        self.changed.as_ref().is_some_and(|changed| changed.first_in(span).is_none())
    }

    fn has_untouched_units(&self, [old, new]: [NodeId; 2]) -> bool {
        let Some([before, after]) = self.volumes() else { return false };
        let (before, after) = (&before.volume, &after.volume);
        before.extents(old) == after.extents(new)
            && before.valid_len(old) == after.valid_len(new)
            && before.extents(old).iter().all(|&run| {
                let span = before.units.span(run);
                span == after.units.span(run) && self.is_untouched(span)
            })
    }

    fn content_changes(&self, ids: [NodeId; 2]) -> Vec<String> {
        let [old_size, new_size] = [0, 1].map(|side| self.trees[side].size(ids[side]));
        let mut details = Vec::new();
        if old_size != new_size {
            details.push(format!("size {old_size} → {new_size}"));
        }
        let shared = Span::new(0, old_size.min(new_size));
        if shared.len == 0 || self.has_untouched_units(ids) {
            return details;
        }
        let contents = [0, 1].map(|side| self.trees[side].content(ids[side]));
        let (mut first, mut count) = (None, 0);
        each_difference(contents.each_ref().map(|it| it as &dyn Device), &[shared], |run| {
            first.get_or_insert(run.start);
            count += run.len;
        });
        let bytes = text::count(count, "byte");
        details.extend(first.map(|first| format!("{bytes} changed from byte {first} on")));
        details
    }

    /// Only within one format: others, and the host, keep other attributes and round times.
    fn attribute_changes(&self, ids: [NodeId; 2]) -> Vec<String> {
        let mut details = Vec::new();
        let Some(sides) =
            self.volumes().filter(|[old, new]| old.volume.format == new.volume.format)
        else {
            return details;
        };
        let entries = [0, 1].map(|side| sides[side].entry_span(ids[side]));
        let is_untouched =
            entries[0] == entries[1] && entries[1].is_some_and(|it| self.is_untouched(it));
        if is_untouched && self.has_whole_entries {
            return details;
        }
        let [old, new] = [0, 1].map(|side| sides[side].times(ids[side]));
        let shown = |time: Option<Time>| time.map_or("none".into(), |time| time.to_string());
        for (name, old, new) in [
            ("modification time", old.modified, new.modified),
            ("access time", old.accessed, new.accessed),
            ("creation time", old.created, new.created),
        ] {
            if old != new && shown(old) != shown(new) {
                details.push(format!("{name} {} → {}", shown(old), shown(new)));
            }
        }
        let [Some(old), Some(new)] = entries else {
            return details;
        };
        // Decoding an entry may search its directory, so equal ones are not decoded.
        if is_untouched || sides[0].device.bytes(old) == sides[1].device.bytes(new) {
            return details;
        }
        if let [Some(old), Some(new)] = [0, 1].map(|side| sides[side].link_count(ids[side]))
            && old != new
        {
            details.push(format!("links {old} → {new}"));
        }
        if let [Some(old), Some(new)] = [0, 1].map(|side| sides[side].entry(ids[side])) {
            for (old, new) in old.fields.iter().zip(&new.fields) {
                if ATTRIBUTE_FIELDS.contains(&new.name) && old.value != new.value {
                    details.push(format!("{} {} → {}", new.name, old.value, new.value));
                }
            }
        }
        details
    }
}
