//! Comparing one old file with one new one.

use super::bytes::each_difference;
use super::tree::Tree;
use crate::device::{Device, Span};
use crate::format::Analysis;
use crate::model::{ByteRanges, NodeId, Time};
use crate::text;

/// The fields of an entry, beside its times and links, that say how a file is and not where.
const ATTRIBUTE_FIELDS: [&str; 4] = ["attributes", "flags", "major", "minor"];

/// Of a file's content: the first byte that differs, and how many do.
pub type Edited = (u64, u64);

/// Whether an entry's fields lie within its span. A format may keep its times behind the content.
fn has_whole_entries(analysis: &Analysis) -> bool {
    let Some(entry) = analysis.volume.ids().rev().find_map(|id| analysis.entry(id)) else {
        return false;
    };
    entry.fields.iter().all(|field| entry.span.contains(field.span.start))
}

pub struct Comparer<'a> {
    pub trees: [Tree<'a>; 2],
    changed: Option<ByteRanges>,
    has_whole_entries: bool,
}

impl<'a> Comparer<'a> {
    pub fn new(trees: [Tree<'a>; 2], changed: Option<&[Span]>) -> Self {
        // A write to a log changes what the files elsewhere read as.
        let has_log =
            |tree: &Tree| tree.analysis().is_some_and(|it| !it.driver.replayed().is_empty());
        let changed = changed.filter(|_| !trees.iter().any(has_log));
        let changed = changed.map(|spans| ByteRanges::new(spans.to_vec()));
        let has_whole_entries = trees[1].analysis().is_some_and(has_whole_entries);
        Self { trees, changed, has_whole_entries }
    }

    /// Says so if what was compared may not be what was written.
    pub fn doubt(&self, side: usize, id: NodeId) -> Option<String> {
        let condition = self.trees[side].analysis()?.volume.condition(id);
        condition.is_doubtful().then(|| format!("{} {}", ["was", "now"][side], condition.name()))
    }

    fn volumes(&self) -> Option<[&Analysis; 2]> {
        Some([self.trees[0].analysis()?, self.trees[1].analysis()?])
    }

    fn is_untouched(&self, span: Span) -> bool {
        self.changed.as_ref().is_some_and(|changed| changed.first_in(span).is_none())
    }

    pub fn has_untouched_units(&self, [old, new]: [NodeId; 2]) -> bool {
        let Some([before, after]) = self.volumes() else { return false };
        let (before, after) = (&before.volume, &after.volume);
        before.extents(old) == after.extents(new)
            && before.valid_len(old) == after.valid_len(new)
            && before.extents(old).iter().all(|&run| {
                let span = before.units.span(run);
                span == after.units.span(run) && self.is_untouched(span)
            })
    }

    /// Compares the bytes that both sides have.
    pub fn edited(&self, ids: [NodeId; 2]) -> Option<Edited> {
        let shared = Span::new(0, self.trees[0].size(ids[0]).min(self.trees[1].size(ids[1])));
        if shared.len == 0 || self.has_untouched_units(ids) {
            return None;
        }
        let contents = [0, 1].map(|side| self.trees[side].content(ids[side]));
        let mut edited = None;
        each_difference(contents.each_ref().map(|it| it as &dyn Device), &[shared], |run| {
            edited.get_or_insert((run.start, 0)).1 += run.len;
        });
        edited
    }

    pub fn content_changes(&self, ids: [NodeId; 2], edited: Option<Edited>) -> Vec<String> {
        let [old_size, new_size] = [0, 1].map(|side| self.trees[side].size(ids[side]));
        let mut details = Vec::new();
        if old_size != new_size {
            details.push(format!("size {old_size} → {new_size}"));
        }
        if let Some((first, count)) = edited {
            details.push(format!("{} changed from byte {first} on", text::count(count, "byte")));
        }
        details
    }

    /// Only within one format: others, and the host, keep other attributes and round times.
    pub fn attribute_changes(&self, ids: [NodeId; 2]) -> Vec<String> {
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
