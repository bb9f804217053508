//! Sectors of the FAT that are destroyed.
//!
//! Most of a healthy FAT is zeros or stale, so no sector shows by itself that it is gone. One counts
//! as destroyed where a chain breaks in it and it is all zeros, all ones, or mostly links that lead
//! nowhere; or where several chains break and it is zeros but for a few entries. All that breaks
//! there is then one finding.

use super::reading::{Reading, field_span};
use crate::format::exfat::layout::{END_OF_CHAIN, FAT_HEAD, FIRST_CLUSTER, NO_FAT_CHAIN, stream};
use crate::format::exfat::table;
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId};
use crate::recover::chains::Next;
use crate::recover::destroyed::{DestroyedUnits, Fill, SECTOR};

/// The entries in a sector of the FAT.
const ENTRIES: u32 = (SECTOR / 4) as u32;
/// A sector with more entries than this that are not zero was not wiped.
const MAX_STRAY_ENTRIES: usize = 4;

impl Reading<'_> {
    pub(super) fn check_table_head(&mut self) {
        let head = self.geometry.entries(Extent::new(0, 2));
        // The first byte is a media type, on which nothing depends.
        if self.scan.device.bytes(head)[1..] != FAT_HEAD[1..] {
            let fix =
                Fix::new("write them", [Action::Write { at: head.start, bytes: FAT_HEAD.into() }]);
            let message = "the first two entries of the FAT do not have their fixed values";
            let finding = Finding::new(Code::ReservedEntryWrong, message).at(head).fix(fix);
            self.report_table_fault(FIRST_CLUSTER, finding);
        }
    }

    /// Keeps a fault at the entry of `cluster` until it is known whether its sector is destroyed.
    pub(super) fn report_table_fault(&mut self, cluster: u32, finding: Finding) {
        self.table_faults.push((cluster, finding));
    }

    /// Takes the kept faults in the destroyed `clusters`, and returns their nodes and the actions of their fixes.
    pub(super) fn take_table_faults(&mut self, clusters: Extent) -> (Vec<NodeId>, Vec<Action>) {
        self.has_destroyed_links = true;
        let (mut nodes, mut actions) = (Vec::new(), Vec::new());
        for (_, finding) in self.table_faults.extract_if(.., |(at, _)| clusters.contains(*at)) {
            nodes.extend(finding.node);
            actions.extend(finding.fix.into_iter().flat_map(|fix| fix.actions));
        }
        (nodes, actions)
    }

    /// Reports the destroyed sectors in which no file's chain breaks, and all other kept faults.
    pub(super) fn report_table_faults(&mut self) {
        let breaks = self.table_faults.iter().map(|&(cluster, _)| cluster).collect();
        for DestroyedUnits { units, fill } in self.destroyed_stretches(breaks, &[]) {
            let (nodes, actions) = self.take_table_faults(units);
            let fix = Fix::new("write the chains that lay there again", actions);
            let span = self.geometry.entries(units);
            self.scan.report_destroyed("the allocation table", (span, fill), &nodes, fix);
        }
        for (_, finding) in self.table_faults.drain(..) {
            self.scan.report(finding);
        }
    }

    /// Reports the chains that end with a mark which only some drivers accept.
    pub(super) fn check_end_marks(&mut self) {
        for cluster in self.fat.unusual_ends.take() {
            let volume = &self.scan.volume;
            let ends_here = |&node: &NodeId| {
                let flags = field_span(volume, node, 1, &stream::FLAGS);
                let is_run =
                    flags.is_some_and(|at| self.scan.device.bytes(at)[0] & NO_FAT_CHAIN != 0);
                !is_run && volume.extents(node).last().is_some_and(|last| last.last() == cluster)
            };
            let Some(node) = volume.owners_of(cluster).find(ends_here) else { continue };
            let span = self.geometry.entries(Extent::unit(cluster));
            let action = Action::Write { at: span.start, bytes: END_OF_CHAIN.to_le_bytes().into() };
            let finding =
                Finding::new(Code::FieldUnusual, "its chain ends with an unusual end mark");
            self.scan.report(finding.on(node).at(span).fix(Fix::new("write FFFFFFFF", [action])));
        }
    }

    /// The clusters whose entries lie in the same sector as that of `cluster`.
    fn sector_of(&self, cluster: u32) -> Option<Extent> {
        Extent::new(cluster / ENTRIES * ENTRIES, ENTRIES).intersection(self.clusters())
    }

    /// What has destroyed a sector of the FAT in which chains break, if anything has. `breaks` is
    /// in order.
    fn destruction(&self, sector: Extent, breaks: &[u32]) -> Option<Fill> {
        let bytes = self.scan.device.bytes(self.geometry.entries(sector));
        let words = bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
        let below = |cluster: u32| breaks.partition_point(|&at| at < cluster);
        let inside = &breaks[below(sector.start)..below(sector.end())];
        let zero_links = inside.iter().filter(|&&at| self.fat.next(at) == Next::Free).count();
        let strays = words.clone().filter(|&word| word != 0).count();
        if zero_links > 1 && strays <= MAX_STRAY_ENTRIES {
            return Some(Fill::Zeros);
        }
        let invalid = words.filter(|&word| table::meaning(word, self.clusters()) == Next::Invalid);
        match Fill::of(&bytes) {
            Fill::Noise if 2 * invalid.count() <= sector.len as usize => None,
            fill => Some(fill),
        }
    }

    /// The destroyed sectors that chains break in, each with those after it that are like it.
    pub(super) fn destroyed_stretches(
        &self,
        mut breaks: Vec<u32>,
        loose: &[Extent],
    ) -> Vec<DestroyedUnits> {
        let reach = loose.last().map_or(0, |last| last.end());
        let mut stretches: Vec<DestroyedUnits> = Vec::new();
        breaks.sort_unstable();
        let mut all_breaks: Vec<u32> = self.table_faults.iter().map(|&(at, _)| at).collect();
        all_breaks.extend(&breaks);
        all_breaks.sort_unstable();
        all_breaks.dedup();
        for cluster in breaks {
            if stretches.last().is_none_or(|last| last.units.end() <= cluster)
                && let Some(mut units) = self.sector_of(cluster)
                && let Some(fill) = self.destruction(units, &all_breaks)
            {
                while units.end() < reach
                    && let Some(next) = self.sector_of(units.end())
                    && self.destruction(next, &all_breaks) == Some(fill)
                {
                    units.len += next.len;
                }
                stretches.push(DestroyedUnits { units, fill });
            }
        }
        stretches
    }
}
