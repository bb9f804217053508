//! Destroyed stretches of a structure, each gathering the one fix for all that it described.

use crate::check::Scan;
use crate::device::{Device, Span};
use crate::model::{Action, Extent, Fix, NodeId};
use crate::recover::destroyed::{Fill, SECTOR};

/// One wrong field can make one entry look destroyed. Two in a row are not that.
const MIN_ENTRIES: u32 = 2;

pub struct Stretch {
    pub span: Span,
    pub fill: Fill,
    /// The files and directories that it touches.
    pub nodes: Vec<NodeId>,
    pub actions: Vec<Action>,
}

impl Stretch {
    pub fn new(span: Span, fill: Fill) -> Self {
        Self { span, fill, nodes: Vec::new(), actions: Vec::new() }
    }

    /// The fill is read in the middle, since the edges may hold parts of sound entries.
    pub fn read(device: &dyn Device, span: Span) -> Self {
        let len = (span.len / 2).clamp(1, SECTOR);
        Self::new(span, Fill::of(&device.bytes(Span::new(span.start + (span.len - len) / 2, len))))
    }

    pub fn report(self, scan: &mut Scan, structure: &str, summary: String) {
        let fix = Fix::new(summary, self.actions);
        scan.report_destroyed(structure, (self.span, self.fill), &self.nodes, fix);
    }
}

/// The indices of the sorted `stretches` that overlap `span`.
pub fn overlapping(stretches: &[Stretch], span: Span) -> std::ops::Range<usize> {
    let first = stretches.partition_point(|stretch| stretch.span.end() <= span.start);
    first..stretches.partition_point(|stretch| stretch.span.start < span.end()).max(first)
}

/// The sector that holds `offset`.
pub fn sector_at(offset: u64) -> Span {
    Span::new(offset / SECTOR * SECTOR, SECTOR)
}

/// A table of equal entries. Neither of the two is aligned to sectors.
#[derive(Clone, Copy)]
pub struct EntryArray {
    pub span: Span,
    pub width: u64,
}

impl EntryArray {
    /// The entries with a byte in `span`.
    pub fn entries_in(self, span: Span) -> Extent {
        let (start, end) = (span.start - self.span.start, span.end() - self.span.start);
        Extent::between((start / self.width) as u32, end.div_ceil(self.width) as u32)
    }

    pub fn span_of(self, entries: Extent) -> Span {
        let start = self.span.start + u64::from(entries.start) * self.width;
        Span::new(start, u64::from(entries.len) * self.width)
    }

    /// The destroyed spans that sorted runs of impossible entries show.
    ///
    /// An entry that a sector boundary cuts has lost only some fields, and may look sound or not.
    /// So an edge within one entry of such a boundary is moved to it.
    pub fn destroyed_spans(self, impossible: &[Extent]) -> Vec<Span> {
        let snap = |edge: u64| {
            let boundary = (edge + SECTOR / 2) / SECTOR * SECTOR;
            if boundary.abs_diff(edge) < self.width { boundary } else { edge }
        };
        let mut runs: Vec<Extent> = Vec::new();
        for &run in impossible.iter().filter(|run| run.len >= MIN_ENTRIES) {
            match runs.last_mut() {
                // On a large volume, noise passes for an entry now and then.
                Some(last) if last.end() + 1 == run.start => last.len += 1 + run.len,
                _ => runs.push(run),
            }
        }
        let spans = runs.into_iter().map(|run| self.span_of(run)).filter_map(|span| {
            Span::between(snap(span.start), snap(span.end())).intersection(self.span)
        });
        Span::merged(spans.collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINKS: EntryArray = EntryArray { span: Span::new(60, 2400), width: 12 };

    #[test]
    fn an_edge_moves_to_the_sector_boundary_whether_or_not_the_cut_entry_looks_sound() {
        for impossible in [Extent::between(38, 80), Extent::between(37, 81)] {
            assert_eq!(LINKS.destroyed_spans(&[impossible]), [Span::new(512, 512)]);
        }
        assert_eq!(LINKS.entries_in(Span::new(512, 512)), Extent::between(37, 81));
    }

    #[test]
    fn one_entry_is_no_stretch_and_does_not_split_one() {
        assert_eq!(LINKS.destroyed_spans(&[Extent::unit(10)]), []);
        let split = [Extent::between(10, 14), Extent::between(15, 20)];
        assert_eq!(LINKS.destroyed_spans(&split), [Span::new(180, 120)]);
    }
}
