//! Faults in the FAT, and the destroyed sectors that may have caused them.
//!
//! Most of a healthy FAT is zeros or old links, so a sector alone never shows that it is destroyed.
//! It counts as destroyed if a chain breaks in it, and it is all zeros, all ones, or mostly invalid
//! links. All the faults in it are then one finding.

use super::Heap;
use super::location::field_span;
use crate::check::Scan;
use crate::format::exfat::layout::{END_OF_CHAIN, FAT_HEAD, FIRST_CLUSTER, NO_FAT_CHAIN, stream};
use crate::format::exfat::table;
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId};
use crate::recover::chains::Next;
use crate::recover::destroyed::{DestroyedRange, DestroyedUnits, EntryArray, Fill};

/// Holds faults back until it is known whether their sectors are destroyed.
pub struct FatFaults<'d> {
    heap: &'d Heap<'d>,
    /// Each with the cluster whose entry is wrong.
    faults: Vec<(u32, Finding)>,
    /// Links were lost, so a chain without an owner may be only the end of a file.
    pub has_destroyed_links: bool,
}

impl<'d> FatFaults<'d> {
    /// Starts by checking the first two entries.
    pub fn new(heap: &'d Heap<'d>) -> Self {
        let (head, mut faults) = (heap.geometry.entries(Extent::new(0, 2)), Vec::new());
        // The first byte is a media type, on which nothing depends.
        if heap.device.bytes(head)[1..] != FAT_HEAD[1..] {
            let action = Action::Write { at: head.start, bytes: FAT_HEAD.into() };
            let message = "the first two entries of the FAT do not have their fixed values";
            let finding = Finding::new(Code::ReservedEntryWrong, message).at(head);
            faults.push((FIRST_CLUSTER, finding.fix(Fix::new("write those values", [action]))));
        }
        Self { heap, faults, has_destroyed_links: false }
    }

    pub fn add(&mut self, cluster: u32, finding: Finding) {
        self.faults.push((cluster, finding));
    }

    /// Takes out the faults in destroyed sectors, as one range.
    pub fn take(&mut self, DestroyedUnits { units, fill }: DestroyedUnits) -> DestroyedRange {
        self.has_destroyed_links = true;
        let mut range = DestroyedRange::new(self.heap.geometry.entries(units), fill);
        for (_, finding) in self.faults.extract_if(.., |(at, _)| units.contains(*at)) {
            range.absorb(finding);
        }
        range
    }

    /// Reports the destroyed sectors in which no file's chain breaks, and all the other faults.
    pub fn report(&mut self, scan: &mut Scan) {
        let breaks = self.faults.iter().map(|&(cluster, _)| cluster).collect();
        for destroyed in self.destroyed(breaks, &[]) {
            self.take(destroyed).report(scan, "the allocation table", "write its chains again");
        }
        for (_, finding) in self.faults.drain(..) {
            scan.report(finding);
        }
    }

    /// The clusters whose entries lie in the same sector as that of `cluster`.
    fn sector_of(&self, cluster: u32) -> Extent {
        let range = self.heap.clusters;
        let fat =
            EntryArray { range, start: self.heap.geometry.entries(range).start, entry_bits: 32 };
        fat.in_sector(fat.sector_of(cluster))
    }

    /// What a sector in which a chain breaks is filled with, if it is destroyed.
    fn fill_of(&self, sector: Extent) -> Option<Fill> {
        let bytes = self.heap.device.bytes(self.heap.geometry.entries(sector));
        let words = bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
        let invalid =
            words.filter(|&word| table::meaning(word, self.heap.clusters) == Next::Invalid);
        match Fill::of(&bytes) {
            Fill::Noise if 2 * invalid.count() <= sector.len as usize => None,
            fill => Some(fill),
        }
    }

    /// The destroyed sectors with the clusters `breaks`. Each range goes on through the sectors with
    /// the same fill, as far as there are `unclaimed` clusters.
    pub fn destroyed(&self, mut breaks: Vec<u32>, unclaimed: &[Extent]) -> Vec<DestroyedUnits> {
        let reach = unclaimed.last().map_or(0, |last| last.end());
        let mut ranges: Vec<DestroyedUnits> = Vec::new();
        breaks.sort_unstable();
        for cluster in breaks {
            if ranges.last().is_none_or(|last| last.units.end() <= cluster)
                && let mut units = self.sector_of(cluster)
                && let Some(fill) = self.fill_of(units)
            {
                while units.end() < reach && self.fill_of(self.sector_of(units.end())) == Some(fill)
                {
                    units.len += self.sector_of(units.end()).len;
                }
                ranges.push(DestroyedUnits { units, fill });
            }
        }
        ranges
    }
}

/// Reports the chains that end with a mark which only some drivers accept.
pub fn check_end_marks(scan: &mut Scan, heap: &Heap) {
    for cluster in heap.fat.unusual_ends.take() {
        let volume = &scan.volume;
        let ends_here = |&node: &NodeId| {
            let flags = field_span(volume, node, 1, &stream::FLAGS);
            let is_run = flags.is_some_and(|at| scan.device.bytes(at)[0] & NO_FAT_CHAIN != 0);
            !is_run && volume.extents(node).last().is_some_and(|last| last.last() == cluster)
        };
        let Some(node) = volume.owners_of(cluster).find(ends_here) else { continue };
        let span = heap.geometry.entries(Extent::unit(cluster));
        let action = Action::Write { at: span.start, bytes: END_OF_CHAIN.to_le_bytes().into() };
        let finding = Finding::new(Code::FieldUnusual, "its chain ends with an unusual end mark");
        scan.report(finding.on(node).at(span).fix(Fix::new("write FFFFFFFF", [action])));
    }
}
