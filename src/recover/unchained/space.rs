//! Which bytes of the device belong to files that are already placed.

use std::ops::Range;

use rangemap::RangeSet;

use super::{ClusterGrid, UnchainedFile};
use crate::device::Span;
use crate::recover::content::Fragment;
use crate::recover::placement::SpaceMap;

/// How many free runs a path may have. A search that fails on a volume with more reports its limit.
pub(super) const MOST_RUNS: usize = 256;

#[derive(Default, Clone)]
pub struct Space {
    /// What files and directories hold. A file's slack is not in it, since nothing was written there.
    taken: RangeSet<u64>,
    /// What files probably hold. Nothing confirms it.
    presumed: RangeSet<u64>,
    /// What the volumes in use have written. An older file did not run around that: it lost it.
    newer: RangeSet<u64>,
    /// Where files are known to start. Sorted.
    starts: Vec<u64>,
}

fn range(span: Span) -> Range<u64> {
    span.start..span.end()
}

/// The whole clusters of one volume in a [`Space`].
#[derive(Clone, Copy)]
struct ClusterMap<'a> {
    space: &'a Space,
    grid: ClusterGrid,
}

impl SpaceMap for ClusterMap<'_> {
    fn first_free(self, mut within: Span) -> Option<Span> {
        while within.len > 0 {
            let first = |set: &RangeSet<u64>| set.overlapping(range(within)).next().cloned();
            let held =
                [first(&self.space.taken), first(&self.space.presumed)].into_iter().flatten();
            let Some(held) = held.min_by_key(|held| held.start) else { return Some(within) };
            let run = Span::between(within.start, self.grid.round_down(held.start));
            if run.len > 0 {
                return Some(run);
            }
            within = Span::between(self.grid.round_up(held.end), within.end());
        }
        None
    }

    fn first_start(self, within: Span) -> Option<u64> {
        self.space.starts_in(within).iter().copied().find(|&at| self.grid.round_down(at) == at)
    }
}

impl Space {
    pub fn add_starts(&mut self, starts: impl IntoIterator<Item = u64>) {
        self.starts.extend(starts);
        self.starts.sort_unstable();
        self.starts.dedup();
    }

    pub fn take(&mut self, span: Span) {
        if span.len > 0 {
            self.taken.insert(range(span));
        }
    }

    /// Claims the first `len` bytes of `pieces`.
    pub fn claim(&mut self, pieces: &[Fragment], mut len: u64, is_confirmed: bool) {
        let set = if is_confirmed { &mut self.taken } else { &mut self.presumed };
        for &(offset, piece_len) in pieces {
            let used = piece_len.min(len);
            len -= used;
            if let Some(offset) = offset
                && used > 0
            {
                set.insert(offset..offset + used);
            }
        }
    }

    pub fn mark_newer(&mut self, spans: impl Iterator<Item = Span>) {
        self.newer.extend(spans.filter(|span| span.len > 0).map(range));
    }

    pub fn is_newer(&self, span: Span) -> bool {
        self.newer.overlaps(&range(span))
    }

    pub fn is_taken(&self, span: Span) -> bool {
        self.taken.overlaps(&range(span))
    }

    /// The first taken byte at or after `offset`.
    pub fn next_taken(&self, offset: u64) -> Option<u64> {
        self.taken.overlapping(offset..u64::MAX).next().map(|held| held.start.max(offset))
    }

    pub fn taken_bytes(&self) -> u64 {
        self.taken.iter().map(|held| held.end - held.start).sum()
    }

    pub fn is_free(&self, span: Span) -> bool {
        !self.is_taken(span) && !self.presumed.overlaps(&range(span))
    }

    pub(super) fn is_overwritten(&self, file: &UnchainedFile, run: Span) -> bool {
        file.is_former && self.is_newer(run)
    }

    pub(super) fn is_open_to(&self, file: &UnchainedFile, run: Span) -> bool {
        self.is_free(run) && !self.is_overwritten(file, run)
    }

    pub fn starts_in(&self, span: Span) -> &[u64] {
        let index = |offset| self.starts.partition_point(|&start| start < offset);
        &self.starts[index(span.start)..index(span.end())]
    }

    pub(super) fn has_start_in(&self, span: Span) -> bool {
        !self.starts_in(span).is_empty()
    }

    pub(super) fn on(&self, grid: ClusterGrid) -> impl SpaceMap + '_ {
        ClusterMap { space: self, grid }
    }

    /// The free runs from `start` to the volume's end, and then from its beginning.
    pub(super) fn free_runs_from(
        &self,
        start: u64,
        grid: ClusterGrid,
    ) -> impl Iterator<Item = Span> + '_ {
        let rounds = [Span::between(start, grid.end), Span::between(grid.origin, start)];
        rounds.into_iter().flat_map(move |round| self.on(grid).free_runs(round))
    }

    /// Whether [`Self::onward`] leaves out some free runs.
    pub fn has_too_many_runs(&self, grid: ClusterGrid) -> bool {
        self.on(grid).free_runs(Span::between(grid.origin, grid.end)).nth(MOST_RUNS - 1).is_some()
    }

    /// The free runs from `start` on, as an allocator meets them: on to the volume's end, then
    /// from its beginning. A run ends before the start of another file, which has the rest.
    pub fn onward(&self, start: u64, grid: ClusterGrid) -> impl Iterator<Item = Span> + '_ {
        let rounds = [Span::between(start, grid.end), Span::between(grid.origin, start)];
        let runs =
            rounds.into_iter().flat_map(move |round| self.on(grid).runs_around(round, Some(start)));
        runs.take(MOST_RUNS).filter(|run| run.len > 0)
    }

    /// Like [`Self::onward`], but another file that starts in a run has only that one cluster.
    pub(super) fn onward_between_starts(&self, start: u64, grid: ClusterGrid) -> Vec<Span> {
        let mut parts = Vec::new();
        for run in self.on(grid).free_runs(Span::between(start, grid.end)).take(MOST_RUNS) {
            let mut at = run.start;
            for &other in self.starts_in(run).iter().take(MOST_RUNS) {
                if other != start && grid.round_down(other) == other {
                    parts.push(Span::between(at, other));
                    at = other + grid.unit;
                }
            }
            parts.push(Span::between(at, run.end()));
            if parts.len() > MOST_RUNS {
                break;
            }
        }
        parts.retain(|part| part.len > 0);
        parts
    }

    /// The clusters of `run`, with holes where other files lie. What lies past the last run that
    /// is taken counts as missing.
    pub(super) fn with_holes(&self, run: Span, grid: ClusterGrid) -> Vec<Fragment> {
        let whole = Span::between(run.start, grid.round_up(run.end()).min(grid.end));
        let (mut pieces, mut at) = (Vec::new(), run.start);
        for free in self.on(grid).free_runs(whole).take(MOST_RUNS) {
            pieces.extend([(None, free.start - at), (Some(free.start), free.len)]);
            at = free.end();
        }
        pieces.retain(|&(_, len)| len > 0);
        pieces
    }

    /// What is left of the contiguous run of a file whose first cluster is another's.
    pub(super) fn remains(&self, file: &UnchainedFile) -> Vec<Fragment> {
        let Some(&start) = file.starts.first() else { return Vec::new() };
        let rest = Span::between(start + file.grid.unit, start.saturating_add(file.size));
        let mut pieces = if rest.len > 0 { self.with_holes(rest, file.grid) } else { Vec::new() };
        pieces.insert(0, (None, file.grid.unit));
        pieces
    }
}
