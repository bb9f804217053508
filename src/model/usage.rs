//! What each stretch of a volume is used for, indexed so that a map of any scale is quick.

use super::{Extent, NodeId, Runs, Units, Volume};
use crate::device::Span;
use crate::text;

/// A tenth of the files in pieces is a badly fragmented volume. Counted once, they would fill no
/// cell of a map, which would look the same before and after a defragmentation.
const FRAGMENTED_WEIGHT: u64 = 8;

/// In the order of the legend. Those from `Lost` on are trouble, and show however small they are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Usage {
    Free,
    Metadata,
    Directory,
    File,
    Fragmented,
    /// Allocated, but no path leads to it: an orphan has it, or nothing does.
    Lost,
    CrossLinked,
    Bad,
}

impl Usage {
    pub const ALL: [Self; 8] = [
        Self::Free,
        Self::Metadata,
        Self::Directory,
        Self::File,
        Self::Fragmented,
        Self::Lost,
        Self::CrossLinked,
        Self::Bad,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Free => "free",
            Self::Metadata => "metadata",
            Self::Directory => "directory",
            Self::File => "file",
            Self::Fragmented => "fragmented",
            Self::Lost => "lost",
            Self::CrossLinked => "cross-linked",
            Self::Bad => "bad",
        }
    }

    pub fn is_trouble(self) -> bool {
        self >= Self::Lost
    }
}

/// A set of bytes that can say quickly how much of any span it covers.
#[derive(Default)]
pub struct ByteRanges {
    spans: Vec<Span>,
    /// How many bytes the spans before each one hold, and last of all the total.
    before: Vec<u64>,
}

impl ByteRanges {
    pub fn new(spans: Vec<Span>) -> Self {
        let spans = Span::merged(spans);
        let sums = spans.iter().scan(0, |sum, span| {
            *sum += span.len;
            Some(*sum)
        });
        Self { before: std::iter::once(0).chain(sums).collect(), spans }
    }

    pub fn of(units: Units, extents: &[Extent]) -> Self {
        let placed = extents.iter().filter_map(|extent| extent.intersection(units.range));
        Self::new(placed.map(|extent| units.span(extent)).collect())
    }

    pub fn total(&self) -> u64 {
        self.before.last().copied().unwrap_or(0)
    }

    fn first_past(&self, offset: u64) -> usize {
        self.spans.partition_point(|span| span.end() <= offset)
    }

    fn below(&self, offset: u64) -> u64 {
        let index = self.first_past(offset);
        let partly = |span: &Span| self.before[index] + offset.saturating_sub(span.start);
        self.spans.get(index).map_or(self.total(), partly)
    }

    pub fn within(&self, span: Span) -> u64 {
        self.below(span.end()) - self.below(span.start)
    }

    /// The first covered stretch that reaches into `span`, whole.
    pub fn first_in(&self, span: Span) -> Option<Span> {
        self.spans
            .get(self.first_past(span.start))
            .copied()
            .filter(|first| first.start < span.end())
    }
}

/// The parts of `spans` that lie outside the merged `others`.
pub fn spans_without(spans: &[Span], others: &[Span]) -> Vec<Span> {
    let parts = spans.iter().flat_map(|span| span.split_by(others));
    parts.filter(|(_, inside)| !inside).map(|(part, _)| part).collect()
}

/// How broken up a volume is.
pub struct Fragmentation {
    pub fragmented: u64,
    pub fragments: usize,
    pub free_runs: usize,
    pub largest_free: u64,
}

impl Fragmentation {
    fn of(volume: &Volume, free: &[Extent]) -> Self {
        Self {
            fragmented: volume.stats().fragmented,
            fragments: volume.owners().len(),
            free_runs: free.len(),
            largest_free: volume.units.bytes(free.iter().map(|run| run.len).max().unwrap_or(0)),
        }
    }

    pub fn rows(&self) -> [(&'static str, String); 4] {
        [
            ("fragmented", self.fragmented.to_string()),
            ("runs in use", self.fragments.to_string()),
            ("free runs", self.free_runs.to_string()),
            ("largest free", text::size(self.largest_free)),
        ]
    }
}

pub struct UsageIndex {
    pub fragmentation: Fragmentation,
    pub units: Units,
    /// From the start of the volume to the end of its last region or unit.
    pub len: u64,
    coverage: [ByteRanges; Usage::ALL.len()],
}

/// The runs of all that a path leads to, by usage.
fn runs_in_the_tree(volume: &Volume) -> [Vec<Extent>; Usage::ALL.len()] {
    let mut is_orphaned = vec![false; volume.node_count()];
    for (id, _) in volume.walk(NodeId::ORPHANS) {
        is_orphaned[id.index()] = true;
    }
    let mut runs: [Vec<Extent>; Usage::ALL.len()] = Default::default();
    for &(extent, id) in volume.owners().iter().filter(|(_, id)| !is_orphaned[id.index()]) {
        let usage = if volume.is_system(id) {
            Usage::Metadata
        } else if volume.extents(id).len() > 1 {
            Usage::Fragmented
        } else if volume[id].is_dir() {
            Usage::Directory
        } else {
            Usage::File
        };
        extent.push_onto(&mut runs[usage as usize]);
    }
    let shared = Extent::merged(volume.cross_linked.iter().copied());
    for of_usage in &mut runs {
        *of_usage = of_usage.without(&shared);
    }
    runs[Usage::CrossLinked as usize] = shared;
    runs
}

impl UsageIndex {
    pub fn new(volume: &Volume) -> Self {
        Self::with_free(volume, volume.free.clone())
    }

    /// For a healthy volume whose files are being moved: whatever nothing owns is free.
    pub fn while_moving(volume: &Volume) -> Self {
        let taken = volume.owners().iter().map(|&(run, _)| run).chain(volume.bad.iter().copied());
        Self::with_free(volume, [volume.units.range].without(&Extent::merged(taken)))
    }

    fn with_free(volume: &Volume, free: Vec<Extent>) -> Self {
        let fragmentation = Fragmentation::of(volume, &free);
        let units = volume.units;

        let mut runs = runs_in_the_tree(volume);
        runs[Usage::Free as usize] = free;
        runs[Usage::Bad as usize] = volume.bad.clone();
        let known = Extent::merged(runs.iter().flatten().copied());
        let unknown = ByteRanges::of(units, &[units.range].without(&known));

        let data = units.span(units.range);
        let regions = Span::merged(volume.regions.iter().map(|region| region.span).collect());
        let len = regions.last().map_or(0, |last| last.end()).max(data.end());
        // A format that stores content between its records has regions that overlap its units.
        let owned =
            ByteRanges::of(units, &volume.owners().iter().map(|run| run.0).collect::<Vec<_>>());
        let regions = spans_without(&regions, &owned.spans);
        let outside = [Span::new(0, data.start), Span::between(data.end(), len)];
        let mut coverage = runs.map(|runs| ByteRanges::of(units, &runs));
        coverage[Usage::Lost as usize] = ByteRanges::new(spans_without(&unknown.spans, &regions));
        let system = std::mem::take(&mut coverage[Usage::Metadata as usize].spans);
        coverage[Usage::Metadata as usize] =
            ByteRanges::new([&outside, &regions[..], &system].concat());
        Self { fragmentation, units, len, coverage }
    }

    pub fn coverage(&self, usage: Usage) -> &ByteRanges {
        &self.coverage[usage as usize]
    }

    /// The units that are wholly [`Usage::Lost`].
    pub fn lost_runs(&self) -> Vec<Extent> {
        let Units { size, range, origin, .. } = self.units;
        let mut runs = Vec::new();
        for span in &self.coverage(Usage::Lost).spans {
            let first = self.units.holding(span.start - origin);
            let end = ((span.end() - origin) / u64::from(size)) as u32;
            Extent::between(range.start + first, range.start + end).push_onto(&mut runs);
        }
        runs
    }

    /// What best stands for `span`: any trouble in it, or else what fills the most, short of free.
    pub fn usage(&self, span: Span) -> Usage {
        let amounts =
            Usage::ALL[1..].iter().map(|&usage| (usage, self.coverage(usage).within(span)));
        let present = amounts.filter(|&(_, bytes)| bytes > 0);

        let weight = |usage| if usage == Usage::Fragmented { FRAGMENTED_WEIGHT } else { 1 };
        let best = present.max_by_key(|&(usage, bytes)| {
            (usage.is_trouble(), bytes.saturating_mul(weight(usage)))
        });
        best.map_or(Usage::Free, |(usage, _)| usage)
    }

    /// The first byte of `span` that has its [`UsageIndex::usage`].
    pub fn typical_offset(&self, span: Span) -> u64 {
        let first = self.coverage(self.usage(span)).first_in(span);
        first.map_or(span.start, |first| first.start.max(span.start))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Kind;

    #[test]
    fn every_byte_has_one_usage_and_trouble_shows_at_any_scale() {
        let units = Units { noun: "cluster", size: 10, range: Extent::new(2, 100), origin: 25 };
        let mut volume = Volume::new("test", units);
        for (parent, runs) in [
            (NodeId::ROOT, &[Extent::new(2, 40)][..]),
            (NodeId::ROOT, &[Extent::new(50, 2), Extent::new(41, 1)]),
            (NodeId::ORPHANS, &[Extent::new(42, 3)]),
        ] {
            let id = volume.add(parent, b"a", Kind::File);
            volume.set_extents(id, runs);
        }
        volume.add_region("records", units.span(Extent::new(43, 4)));
        volume.cross_linked = vec![Extent::unit(41)];
        volume.bad = vec![Extent::unit(52)];
        volume.free = vec![Extent::between(53, 102)];
        let usage_index = UsageIndex::new(&volume);
        let totals = Usage::ALL.map(|usage| usage_index.coverage(usage).total());
        assert_eq!(totals, [490, 45, 0, 390, 20, 60, 10, 10]);
        assert_eq!(usage_index.lost_runs(), [Extent::new(42, 3), Extent::new(47, 3)]);
        assert_eq!(totals.iter().sum::<u64>(), usage_index.len);
        assert_eq!(usage_index.usage(Span::new(0, units.offset(41))), Usage::File);
        assert_eq!(usage_index.usage(Span::new(0, units.offset(42))), Usage::CrossLinked);
        assert_eq!(usage_index.typical_offset(Span::new(0, units.offset(42))), units.offset(41));
    }
}
