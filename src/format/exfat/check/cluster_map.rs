//! Which clusters the bitmap marks as used, and which of them have an owner so far.

use super::heap::Heap;
use crate::check::{Scan, UnitSet};
use crate::format::exfat::set::Allocation;
use crate::model::{Extent, NodeId};
use crate::recover::destroyed::DestroyedUnits;

/// How likely it is that directories have lost entries.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum EntryLoss {
    None,
    /// A directory ends exactly where a sector of zeros starts. An empty one does that too.
    Possible,
    Likely,
}

pub struct ClusterMap<'d> {
    pub heap: &'d Heap<'d>,
    /// What the bitmap marks as used, and the `unknown` clusters.
    pub marked: UnitSet,
    /// The clusters whose bits are destroyed, in order.
    pub unknown: Vec<DestroyedUnits>,
    /// If entries were lost, `unknown` clusters without an owner may be files.
    pub entry_loss: EntryLoss,
    pub taken: UnitSet,
    /// The part of `taken` that directories and system files have.
    pub metadata: UnitSet,
    /// Runs of files that another node claims too, at least in part.
    pub contested: Vec<Extent>,
    /// How many of `contested` are in `taken` already.
    flushed: usize,
}

impl<'d> ClusterMap<'d> {
    pub fn new(heap: &'d Heap<'d>) -> Self {
        let [taken, metadata] = [(); 2].map(|()| UnitSet::new(heap.clusters.end()));
        let (marked, entry_loss) = (UnitSet::new(0), EntryLoss::None);
        let (unknown, contested, flushed) = Default::default();
        Self { heap, marked, unknown, entry_loss, taken, metadata, contested, flushed }
    }

    /// Gives a node its clusters. Those that another node has too are decided at the end.
    #[inline]
    pub fn take(&mut self, scan: &mut Scan, node: NodeId, runs: &[Extent]) {
        scan.volume.set_extents(node, runs);
        for &run in runs {
            if self.taken.overlaps(run) {
                // Inserted later, together: thousands of entries may each claim the whole heap.
                self.contested.push(run);
            } else {
                self.taken.insert(run);
            }
        }
    }

    /// Adds the contested runs to `taken`.
    pub fn flush(&mut self) {
        for run in Extent::merged(self.contested[self.flushed..].iter().copied()) {
            self.taken.insert(run);
        }
        self.flushed = self.contested.len();
    }

    /// Gives a directory or a system file its clusters. It may have the first already.
    pub fn take_metadata(&mut self, scan: &mut Scan, node: NodeId, runs: &[Extent]) {
        for &run in runs {
            for fresh in self.metadata.runs(run, false).collect::<Vec<_>>() {
                self.contested.extend(self.taken.runs(fresh, true));
                self.taken.insert(fresh);
                self.metadata.insert(fresh);
            }
        }
        scan.volume.set_extents(node, runs);
    }

    pub fn is_unclaimed(&self, cluster: u32) -> bool {
        let is_marked = self.heap.clusters.contains(cluster) && self.marked.contains(cluster);
        is_marked && !self.taken.contains(cluster)
    }

    pub fn is_all_unclaimed(&self, run: Extent) -> bool {
        self.heap.contains(run) && self.unclaimed_from(run.start, run.len) == run
    }

    /// In order.
    pub fn unclaimed(&self) -> Vec<Extent> {
        self.marked.without(&self.taken).runs(self.heap.clusters, true).collect()
    }

    /// The unclaimed clusters from `first` on, at most `limit`.
    pub fn unclaimed_from(&self, first: u32, limit: u32) -> Extent {
        if !self.heap.clusters.contains(first) {
            return Extent::new(first, 0);
        }
        let most = Extent::new(first, limit.min(self.heap.clusters.end() - first));
        let untaken = Extent::between(first, self.taken.first(most, true).unwrap_or(most.end()));
        Extent::between(first, self.marked.first(untaken, false).unwrap_or(untaken.end()))
    }

    /// The chain from `first`, up to its first cluster that is not unclaimed.
    pub fn unclaimed_chain(&self, first: u32) -> Vec<Extent> {
        let mut part = Vec::new();
        for run in self.heap.fat.follow(first, u32::MAX).runs {
            let unclaimed = self.unclaimed_from(run.start, run.len);
            unclaimed.push_onto(&mut part);
            if unclaimed != run {
                break;
            }
        }
        part
    }

    pub fn unknown_clusters(&self) -> Vec<Extent> {
        DestroyedUnits::units_of(&self.unknown)
    }

    /// Whether an allocation is complete, and all its clusters are unclaimed.
    pub fn fits(&self, allocation: Allocation) -> bool {
        let is_ours = |runs: Vec<Extent>| runs.iter().all(|&run| self.is_all_unclaimed(run));
        (allocation.size == 0 || self.is_unclaimed(allocation.first))
            && self.heap.runs_of(allocation).is_some_and(is_ours)
    }

    /// Whether a run is followed by an unclaimed cluster that does not start a file.
    pub fn is_followed_by_data(&self, allocation: Allocation) -> bool {
        let next = allocation.first.saturating_add(self.heap.units.holding(allocation.size));
        allocation.is_contiguous && self.is_unclaimed(next) && !self.heap.starts_file(next)
    }
}
