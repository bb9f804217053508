//! What the clusters hold and how the FAT links them. Nothing here changes during a check.

use crate::check::Scan;
use crate::device::{Device, Span};
use crate::format::exfat::geometry::Geometry;
use crate::format::exfat::layout::SLOT;
use crate::format::exfat::set::{Allocation, Raw, holds_entries, is_benign, is_empty};
use crate::format::exfat::table::Fat;
use crate::model::{Extent, Runs, Units};
use crate::progress::Progress;
use crate::recover::boundaries::EndFinder;
use crate::recover::budget::Budget;
use crate::recover::content::{ZeroRun, signature_of};
use crate::recover::destroyed::SECTOR;

pub struct Heap<'d> {
    pub device: &'d dyn Device,
    pub geometry: Geometry,
    pub units: Units,
    pub clusters: Extent,
    pub fat: Fat<'d>,
    /// Bytes to sum while repairs are tried against checksums.
    pub checksum_budget: Budget,
    /// Bytes of files to read to find their ends.
    content_budget: Budget,
    /// Clusters to look at in a search.
    pub search_budget: Budget,
}

impl<'d> Heap<'d> {
    pub fn new(device: &'d dyn Device, geometry: Geometry) -> Self {
        // No cluster is read more than a few times, unless many entries lead to it.
        let content = geometry.heap().len.saturating_mul(4);
        Self {
            device,
            geometry,
            units: geometry.units(),
            clusters: geometry.clusters(),
            fat: Fat::new(device, geometry),
            // About a second of work.
            checksum_budget: Budget::new("repairing entries with a wrong checksum", 1 << 29),
            content_budget: Budget::new("finding where files end", content),
            // Enough to search a 2 TiB card twice, in the usual clusters of 128 KiB.
            search_budget: Budget::new("searching for lost files and directories", 1 << 25),
        }
    }

    pub fn report_limits(&self, scan: &mut Scan) {
        self.fat.budget.report(scan);
        for budget in [&self.checksum_budget, &self.content_budget, &self.search_budget] {
            budget.report(scan);
        }
    }

    pub fn contains(&self, run: Extent) -> bool {
        run.intersection(self.clusters) == Some(run)
    }

    /// The clusters of an allocation, if they are all there.
    pub fn runs_of(&self, allocation: Allocation) -> Option<Vec<Extent>> {
        let wanted = self.units.holding(allocation.size);
        if wanted == 0 {
            return (allocation.first == 0).then(Vec::new);
        }
        if allocation.is_contiguous {
            let run = Extent::new(allocation.first, wanted);
            return self.contains(run).then(|| vec![run]);
        }
        let chain = self.fat.follow(allocation.first, wanted);
        chain.fits(wanted).then_some(chain.runs)
    }

    /// Whether an entry is benign, and any clusters that it has are all there.
    pub fn is_valid_extra(&self, entry: &Raw) -> bool {
        is_benign(entry) && Allocation::of_benign(entry).is_none_or(|it| self.runs_of(it).is_some())
    }

    pub fn span_of(&self, cluster: u32) -> Span {
        self.units.span(Extent::unit(cluster))
    }

    pub fn is_blank(&self, cluster: u32) -> bool {
        self.device.is_zero(self.span_of(cluster))
    }

    pub fn first_sector(&self, cluster: u32) -> Vec<u8> {
        self.device.bytes(Span::new(self.units.offset(cluster), SECTOR))
    }

    pub fn starts_file(&self, cluster: u32) -> bool {
        signature_of(&self.first_sector(cluster)).is_some()
    }

    pub fn starts_with_entries(&self, cluster: u32) -> bool {
        self.clusters.contains(cluster) && holds_entries(&self.first_sector(cluster))
    }

    /// Whether a cluster is part of a directory, even if its first sectors are destroyed.
    pub fn has_entries(&self, cluster: u32) -> bool {
        if self.starts_with_entries(cluster) {
            return true;
        }
        // A directory fills its cluster or ends in zeros, so one read rules out most files.
        let last = self.device.bytes(Span::new(self.span_of(cluster).end() - SECTOR, SECTOR));
        if !is_empty(&last) && !holds_entries(&last) || self.starts_file(cluster) {
            return false;
        }
        // Entries after the padded end of a file are old data.
        let survives =
            |sector: &&[u8]| !is_empty(sector) && ZeroRun::first_in(sector) != ZeroRun::None;
        let content = self.device.sparse_bytes(self.span_of(cluster));
        content.chunks(SECTOR as usize).find(survives).is_some_and(holds_entries)
    }

    /// The slots of a directory, without the tail that is known to be zeros.
    pub fn slots_in(&self, runs: &[Extent]) -> Vec<Raw> {
        let (mut slots, mut position) = (Vec::new(), 0);
        for &run in runs {
            let span = self.units.span(run);
            if !run.is_hole()
                && let Some(last) = self.device.data_in(span).last()
            {
                let count = (last.end() - span.start).next_multiple_of(SECTOR) / SLOT;
                slots.resize(position + count as usize, Raw::default());
                self.device.read(span.start, slots[position..].as_flattened_mut());
            }
            position += (span.len / SLOT) as usize;
        }
        slots
    }

    pub fn ends<'a>(&'a self, scan: &'a Scan) -> EndFinder<'a> {
        EndFinder { scan, budget: &self.content_budget }
    }

    /// Whether the content of an allocation ends at its size. `None` if nothing shows it.
    pub fn ends_as_stated(&self, scan: &Scan, allocation: Allocation) -> Option<bool> {
        self.ends(scan).ends_at(&self.runs_of(allocation)?, allocation.size)
    }

    /// The clusters of `runs` that pass `test`. Those that it does not reach are reported.
    pub fn search(&self, scan: &Scan, runs: &[Extent], test: impl Fn(u32) -> bool) -> Vec<Extent> {
        let written: Vec<Extent> = runs.iter().flat_map(|&run| scan.outside_holes(run)).collect();
        let (progress, mut found) = (Progress::current(), Vec::new());
        if !written.is_empty() {
            progress.start(self.units.bytes(written.total()));
        }
        for run in written {
            for cluster in run.units() {
                if progress.is_cancelled() || !self.search_budget.spend(1) {
                    self.search_budget.leave_unsearched(Extent::between(cluster, run.end()));
                    break;
                }
                progress.advance(self.units.size.into());
                if test(cluster) {
                    Extent::unit(cluster).push_onto(&mut found);
                }
            }
        }
        found
    }
}
