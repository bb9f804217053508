//! Destroyed metadata: sectors that are zeroed, erased or overwritten. Their bytes prove nothing.
//!
//! A format recognises such sectors in its own structures, before it follows a single link. The
//! rest is the same for all formats, and is here: which table entries the sectors held, joining
//! neighbours into one range, and reporting each range as one finding.
//!
//! Say a zeroed sector held the inodes of five files. Each file has a fault with a fix, but the
//! user sees one finding for the sector, which names the five files and has all their fixes.

use std::collections::BTreeMap;

use foldhash::HashSet;

use crate::check::Scan;
use crate::device::{Device, Span, all_zero};
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId};
use crate::text;

/// Media fail in multiples of this many bytes.
pub const SECTOR: u64 = 512;
const SECTOR_BITS: u64 = 8 * SECTOR;

/// The sector that holds `offset`.
pub fn sector_at(offset: u64) -> Span {
    Span::new(offset / SECTOR * SECTOR, SECTOR)
}

/// What a destroyed range holds now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    Zeros,
    /// All ones, as flash reads after an erase.
    Erased,
    /// Any other bytes that do not belong there.
    Noise,
}

impl Fill {
    pub fn of(bytes: &[u8]) -> Self {
        if all_zero(bytes) {
            Self::Zeros
        } else if is_erased(bytes) {
            Self::Erased
        } else {
            Self::Noise
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Zeros => "are zeros",
            Self::Erased => "are erased (all FF)",
            Self::Noise => "were overwritten",
        }
    }
}

pub fn is_erased(bytes: &[u8]) -> bool {
    // No early exit inside a block, so that the compiler can use wide words.
    bytes.chunks(256).all(|block| block.iter().fold(0xFF, |all, byte| all & byte) == 0xFF)
}

/// Where the entries of a table or the bits of a bitmap lie. An entry may cross a sector boundary.
#[derive(Debug, Clone, Copy)]
pub struct EntryArray {
    /// The numbers of the entries.
    pub range: Extent,
    /// The offset of the first one.
    pub start: u64,
    pub entry_bits: u64,
}

impl EntryArray {
    fn first_bit(self, entry: u32) -> u64 {
        8 * self.start + u64::from(entry - self.range.start) * self.entry_bits
    }

    pub fn per_sector(self) -> u32 {
        (SECTOR_BITS / self.entry_bits) as u32
    }

    /// The number of the sector in which `entry` starts.
    pub fn sector_of(self, entry: u32) -> u64 {
        self.first_bit(entry) / SECTOR_BITS
    }

    /// The entries that lie in `span`, even in part.
    pub fn entries_in(self, span: Span) -> Extent {
        let bit = |offset: u64| 8 * offset.saturating_sub(self.start);
        let entry = |index: u64| self.range.start + index.min(self.range.len.into()) as u32;
        let end = bit(span.end()).div_ceil(self.entry_bits);
        Extent::between(entry(bit(span.start) / self.entry_bits), entry(end))
    }

    pub fn in_sector(self, sector: u64) -> Extent {
        self.entries_in(Span::new(sector * SECTOR, SECTOR))
    }

    pub fn span_of(self, entries: Extent) -> Span {
        Span::between(self.first_bit(entries.start) / 8, self.first_bit(entries.end()).div_ceil(8))
    }

    /// If `entry` lies in two sectors, how many of its bits lie in the first.
    pub fn split(self, entry: u32) -> Option<u64> {
        let left = SECTOR_BITS - self.first_bit(entry) % SECTOR_BITS;
        (left < self.entry_bits).then_some(left)
    }

    /// The destroyed spans, given the sorted runs of entries that no volume can have.
    ///
    /// An entry that crosses a sector boundary has lost only some fields, and may still look valid.
    /// So an edge within one entry of such a boundary is moved to it.
    pub fn destroyed_spans(self, impossible: &[Extent]) -> Vec<Span> {
        let snap = |edge: u64| {
            let boundary = sector_at(edge + SECTOR / 2).start;
            if 8 * boundary.abs_diff(edge) < self.entry_bits { boundary } else { edge }
        };
        let mut runs: Vec<Extent> = Vec::new();
        // One wrong field can make one entry look destroyed, but not two in a row.
        for &run in impossible.iter().filter(|run| run.len > 1) {
            match runs.last_mut() {
                // On a large volume, noise sometimes looks like one valid entry.
                Some(last) if last.end() + 1 == run.start => last.len += 1 + run.len,
                _ => runs.push(run),
            }
        }
        let spans = runs.into_iter().map(|run| self.span_of(run)).filter_map(|span| {
            Span::between(snap(span.start), snap(span.end())).intersection(self.span_of(self.range))
        });
        Span::merged(spans.collect())
    }
}

/// Units whose entries in an allocation table or a bitmap are destroyed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DestroyedUnits {
    pub units: Extent,
    pub fill: Fill,
}

impl DestroyedUnits {
    /// Sorts them and joins those that touch. Different fills together count as noise.
    pub fn merged(all: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let mut all: Vec<Self> = all.into_iter().collect();
        all.sort_by_key(|destroyed| destroyed.units);
        all.dedup_by(|next, kept| {
            let touches = next.units.start <= kept.units.end();
            if touches {
                let end = kept.units.end().max(next.units.end());
                kept.units = Extent::between(kept.units.start, end);
                if kept.fill != next.fill {
                    kept.fill = Fill::Noise;
                }
            }
            touches
        });
        all
    }

    /// The units of `all`, sorted and joined.
    pub fn units_of(all: &[Self]) -> Vec<Extent> {
        Extent::merged(all.iter().map(|destroyed| destroyed.units))
    }
}

/// Destroyed bytes of one structure. It collects the one fix for all that they described.
pub struct DestroyedRange {
    pub span: Span,
    pub fill: Fill,
    /// The files and directories that it touches.
    pub nodes: Vec<NodeId>,
    pub actions: Vec<Action>,
}

impl DestroyedRange {
    pub fn new(span: Span, fill: Fill) -> Self {
        Self { span, fill, nodes: Vec::new(), actions: Vec::new() }
    }

    /// Takes over the files and the fix of a fault that this range caused.
    pub fn absorb(&mut self, finding: Finding) {
        self.nodes.extend(finding.places().filter_map(|(node, _)| node));
        self.actions.extend(finding.fix.into_iter().flat_map(|fix| fix.actions));
    }

    pub fn report(mut self, scan: &mut Scan, structure: &str, summary: impl Into<String>) {
        let mut seen = HashSet::default();
        self.nodes.retain(|&node| seen.insert(node));
        let fix = Fix::new(summary, self.actions);
        scan.report_destroyed(structure, (self.span, self.fill), &self.nodes, fix);
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RangeId(usize);

/// Destroyed ranges that can be looked up by offset. `S` says which structure each belongs to, if
/// there are several.
pub struct DestroyedRanges<S = ()> {
    ranges: Vec<(S, DestroyedRange)>,
    /// The spans whose bytes are unknown, by their end.
    unknown: BTreeMap<u64, (Span, RangeId)>,
}

impl<S> Default for DestroyedRanges<S> {
    fn default() -> Self {
        Self { ranges: Vec::new(), unknown: BTreeMap::new() }
    }
}

impl DestroyedRanges {
    /// The fill is read in the middle of each span, since its edges may hold parts of good entries.
    pub fn read(device: &dyn Device, spans: Vec<Span>) -> Self {
        let mut ranges = Self::default();
        for span in Span::merged(spans) {
            let len = (span.len / 2).clamp(1, SECTOR);
            let middle = Span::new(span.start + (span.len - len) / 2, len);
            ranges.add((), span, Fill::of(&device.bytes(middle)));
        }
        ranges
    }
}

impl<S: Copy + PartialEq> DestroyedRanges<S> {
    /// Adds `span`, whose bytes are unknown from now on. It extends the last range if it continues it.
    pub fn add(&mut self, structure: S, span: Span, fill: Fill) -> RangeId {
        let id = self.add_readable(structure, span, fill);
        self.unknown.insert(span.end(), (span, id));
        id
    }

    /// Adds a span whose bytes can still be used, because they now belong to something else.
    pub fn add_readable(&mut self, structure: S, span: Span, fill: Fill) -> RangeId {
        match self.ranges.last_mut() {
            Some((of, last))
                if (*of, last.fill, last.span.end()) == (structure, fill, span.start) =>
            {
                last.span.len += span.len;
            }
            _ => self.ranges.push((structure, DestroyedRange::new(span, fill))),
        }
        RangeId(self.ranges.len() - 1)
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// The unknown parts of `span`, in order, each with its range.
    pub fn parts_of(&self, span: Span) -> impl Iterator<Item = (Span, RangeId)> {
        let later = self.unknown.range(span.start.saturating_add(1)..);
        later.map_while(move |(_, &(unknown, id))| Some((unknown.intersection(span)?, id)))
    }

    /// The first range that overlaps `span`.
    pub fn over(&self, span: Span) -> Option<RangeId> {
        self.parts_of(span).next().map(|(_, id)| id)
    }

    pub fn at(&self, offset: u64) -> Option<RangeId> {
        self.over(Span::new(offset, 1))
    }

    /// The ranges of a structure, in the order in which they were added.
    pub fn all_in(&self, structure: S) -> impl Iterator<Item = (RangeId, Span)> {
        let all = self.ranges.iter().enumerate().filter(move |(_, (of, _))| *of == structure);
        all.map(|(index, (_, range))| (RangeId(index), range.span))
    }

    /// The first range of the first of `structures` that has one.
    pub fn first_in(&self, structures: &[S]) -> Option<RangeId> {
        structures.iter().find_map(|&structure| Some(self.all_in(structure).next()?.0))
    }

    /// Reads `span`, with zeros in place of the unknown bytes.
    pub fn surviving(&self, device: &dyn Device, span: Span) -> Vec<u8> {
        let mut bytes = device.bytes(span);
        for (part, _) in self.parts_of(span) {
            bytes[(part.start - span.start) as usize..][..part.len as usize].fill(0);
        }
        bytes
    }

    /// Reports a fault: as part of its `cause` if it has one, and otherwise by itself.
    pub fn report_fault(&mut self, scan: &mut Scan, cause: Option<RangeId>, finding: Finding) {
        match cause {
            Some(id) => self[id].absorb(finding),
            None => scan.report(finding),
        }
    }

    pub fn into_ranges(self) -> Vec<(S, DestroyedRange)> {
        self.ranges
    }
}

impl<S> std::ops::Index<RangeId> for DestroyedRanges<S> {
    type Output = DestroyedRange;

    fn index(&self, id: RangeId) -> &DestroyedRange {
        &self.ranges[id.0].1
    }
}

impl<S> std::ops::IndexMut<RangeId> for DestroyedRanges<S> {
    fn index_mut(&mut self, id: RangeId) -> &mut DestroyedRange {
        &mut self.ranges[id.0].1
    }
}

impl Scan<'_> {
    /// Reports that `span` of a `structure` ("the cluster table") is destroyed. `nodes` are the
    /// files and directories that it touches. Mark the doubtful ones first.
    pub fn report_destroyed(
        &mut self,
        structure: &str,
        (span, fill): (Span, Fill),
        nodes: &[NodeId],
        fix: Fix,
    ) {
        let bytes = text::count(span.len, "byte");
        let message = format!("{bytes} of {structure} {}", fill.description());
        let mut finding = Finding::new(Code::SectorsDestroyed, message).at(span).fix(fix);
        finding.others = nodes.iter().map(|&node| (Some(node), None)).collect();
        self.report(finding);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::Memory;

    const LINKS: EntryArray = EntryArray { range: Extent::new(0, 200), start: 60, entry_bits: 96 };

    #[test]
    fn an_edge_moves_to_the_sector_boundary_whether_or_not_the_cut_entry_looks_valid() {
        for impossible in [Extent::between(38, 80), Extent::between(37, 81)] {
            assert_eq!(LINKS.destroyed_spans(&[impossible]), [Span::new(512, 512)]);
        }
        assert_eq!(LINKS.in_sector(1), Extent::between(37, 81));
    }

    #[test]
    fn one_entry_neither_makes_a_range_nor_splits_one() {
        assert_eq!(LINKS.destroyed_spans(&[Extent::unit(10)]), []);
        let split = [Extent::between(10, 14), Extent::between(15, 20)];
        assert_eq!(LINKS.destroyed_spans(&split), [Span::new(180, 120)]);
    }

    #[test]
    fn neighbours_with_the_same_fill_are_one_range_and_read_as_zeros() {
        let mut ranges = DestroyedRanges::default();
        let fills = [(2, Fill::Noise), (4, Fill::Noise), (6, Fill::Erased)];
        let [a, b, c] = fills.map(|(at, fill)| ranges.add((), Span::new(at, 2), fill));
        assert_eq!((a, ranges[a].span), (b, Span::new(2, 4)));
        assert_eq!(
            [1, 2, 5, 6, 8].map(|at| ranges.at(at)),
            [None, Some(a), Some(a), Some(c), None]
        );
        assert_eq!(
            ranges.surviving(&Memory(vec![7; 9]), Span::new(1, 8)),
            [7, 0, 0, 0, 0, 0, 0, 7]
        );
    }
}
