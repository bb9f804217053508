//! Sectors of the FAT that are destroyed.
//!
//! Most of a healthy FAT is zeros or stale, so no sector shows by itself that it is gone. One counts
//! as destroyed where a chain breaks in it and it is all zeros, all ones, or mostly links that lead
//! nowhere. All that breaks there is then one finding.

use super::reading::Reading;
use crate::format::exfat::layout::{FAT_HEAD, FIRST_CLUSTER};
use crate::format::exfat::table;
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId};
use crate::recover::chains::Next;
use crate::recover::chains::destroyed::Stretch;
use crate::recover::destroyed::{Fill, SECTOR};

/// The entries in a sector of the FAT.
const ENTRIES: u32 = (SECTOR / 4) as u32;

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

    /// Reports a fault at the entry of `cluster`, or keeps it for the finding of its sector.
    pub(super) fn report_table_fault(&mut self, cluster: u32, finding: Finding) {
        if self.sector_of(cluster).and_then(|sector| self.destruction(sector)).is_some() {
            self.table_faults.push((cluster, finding));
        } else {
            self.scan.report(finding);
        }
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

    /// Reports the destroyed sectors in which no file's chain breaks.
    pub(super) fn report_table_faults(&mut self) {
        let breaks = self.table_faults.iter().map(|&(cluster, _)| cluster).collect();
        for Stretch { units, fill } in self.destroyed_stretches(breaks, &[]) {
            let (nodes, actions) = self.take_table_faults(units);
            let fix = Fix::new("write the chains that lay there again", actions);
            let span = self.geometry.entries(units);
            self.scan.report_destroyed("the allocation table", (span, fill), &nodes, fix);
        }
    }

    /// The clusters whose entries lie in the same sector as that of `cluster`.
    fn sector_of(&self, cluster: u32) -> Option<Extent> {
        Extent::new(cluster / ENTRIES * ENTRIES, ENTRIES).intersection(self.clusters())
    }

    /// What has destroyed a sector of the FAT in which a chain breaks, if anything has.
    fn destruction(&self, sector: Extent) -> Option<Fill> {
        let bytes = self.scan.device.bytes(self.geometry.entries(sector));
        let words = bytes.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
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
    ) -> Vec<Stretch> {
        let reach = loose.last().map_or(0, |last| last.end());
        let mut stretches: Vec<Stretch> = Vec::new();
        breaks.sort_unstable();
        for cluster in breaks {
            if stretches.last().is_none_or(|last| last.units.end() <= cluster)
                && let Some(mut units) = self.sector_of(cluster)
                && let Some(fill) = self.destruction(units)
            {
                while units.end() < reach
                    && let Some(next) = self.sector_of(units.end())
                    && self.destruction(next) == Some(fill)
                {
                    units.len += next.len;
                }
                stretches.push(Stretch { units, fill });
            }
        }
        stretches
    }
}
