//! What the content of clusters says about an entry set or a directory.

use super::reading::Reading;
use crate::format::exfat::set::{Allocation, holds_entries, is_empty};
use crate::model::{Extent, Runs};
use crate::progress::Progress;
use crate::recover::boundaries::{EndFinder, last_sector, signature};
use crate::recover::content::ZeroRun;
use crate::recover::destroyed::SECTOR;

impl Reading<'_> {
    pub(super) fn ends(&self) -> EndFinder<'_> {
        EndFinder { scan: &self.scan, budget: &self.content_budget }
    }

    /// The clusters of `runs` that pass `test`. What it does not reach is reported.
    pub(super) fn search(&self, runs: &[Extent], test: impl Fn(u32) -> bool) -> Vec<Extent> {
        let (units, progress) = (self.scan.volume.units, Progress::current());
        let written: Vec<Extent> =
            runs.iter().flat_map(|&run| self.scan.outside_holes(run)).collect();
        if !written.is_empty() {
            progress.start(units.bytes(written.total()));
        }
        let mut found = Vec::new();
        for run in written {
            for cluster in run.units() {
                if progress.is_cancelled() || !self.directory_budget.spend(1) {
                    self.directory_budget.leave_unsearched(Extent::between(cluster, run.end()));
                    break;
                }
                progress.advance(units.size.into());
                if test(cluster) {
                    Extent::unit(cluster).push_onto(&mut found);
                }
            }
        }
        found
    }

    pub(super) fn starts_file(&self, cluster: u32) -> bool {
        signature(&self.scan, cluster).is_some()
    }

    /// Whether a cluster is part of a directory, even if its first sectors are destroyed.
    pub(super) fn has_entries(&self, cluster: u32) -> bool {
        if self.starts_with_entries(cluster) {
            return true;
        }
        // A directory fills its cluster or ends in zeros, so most files are ruled out by one read.
        let last = last_sector(&self.scan, cluster);
        if !is_empty(&last) && !holds_entries(&last) || self.starts_file(cluster) {
            return false;
        }
        let content = self.scan.unit_content(cluster);
        let sectors = || content.chunks(SECTOR as usize);
        // Entries behind the padded end of a file are old data.
        let is_destroyed =
            |sector: &[u8]| is_empty(sector) || ZeroRun::first_in(sector) == ZeroRun::None;
        sectors().find(|sector| !is_destroyed(sector)).is_some_and(holds_entries)
    }

    /// Whether the content of an allocation ends at its size. `None` if nothing shows it.
    pub(super) fn ends_as_stated(&self, allocation: Allocation) -> Option<bool> {
        self.ends().ends_at(&self.runs_of(allocation)?, allocation.size)
    }

    /// Whether a run is followed by a loose cluster that does not start a file.
    pub(super) fn is_followed_by_data(&self, allocation: Allocation) -> bool {
        let next = allocation.first.saturating_add(self.scan.volume.units.holding(allocation.size));
        allocation.is_contiguous
            && self.clusters().contains(next)
            && self.is_loose(Extent::unit(next))
            && !self.starts_file(next)
    }
}
