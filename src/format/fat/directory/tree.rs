//! FAT's directories, as the shared tree walk asks about them.

use foldhash::HashMap;

use super::decode::{DecodeBuffers, Decoder};
use super::listing::{DirSlots, HiddenEntry};
use super::slot::{END, Slot, long_name_continues, slots};
use crate::check::Scan;
use crate::device::Span;
use crate::format::fat::geometry::{MAX_SLOTS, SLOT};
use crate::format::fat::layout::{ARCHIVE, DIRECTORY, entry};
use crate::model::{Action, Code, Extent, Finding, Fix, Kind, NodeId, Runs};
use crate::recover::chains::tree::DirectoryFormat;
use crate::recover::chains::{Chains, Claim, LostEntries, Next};
use crate::recover::destroyed::SECTOR;
use crate::recover::directory::UnitContent;

pub struct FatDirectories<'a> {
    pub decoder: Decoder<'a>,
    /// For each directory that has any.
    pub hidden: Vec<Vec<HiddenEntry>>,
    pub cut_directories: HashMap<NodeId, LostEntries>,
    buffers: DecodeBuffers,
}

impl<'a> FatDirectories<'a> {
    pub fn new(decoder: Decoder<'a>) -> Self {
        let (hidden, cut_directories, buffers) = Default::default();
        Self { decoder, hidden, cut_directories, buffers }
    }

    fn first_cluster(&self, slot: Slot) -> u32 {
        slot.first(self.decoder.classifier.is_fat32)
    }

    fn last_slot(&self, scan: &Scan, cluster: u32) -> Vec<u8> {
        let end = scan.volume.units.span(Extent::unit(cluster)).end();
        scan.device.bytes(Span::new(end - SLOT, SLOT))
    }

    /// Among noise, one entry shows a directory if the table has a chain of just its start and size.
    fn lists_a_real_file(&self, bytes: &[u8]) -> bool {
        let Decoder { links, classifier, geometry, .. } = &self.decoder;
        let units = geometry.units();
        slots(bytes).enumerate().any(|(index, slot)| {
            let file = Extent::new(self.first_cluster(slot), units.holding(slot.size().into()));
            is_entry(&slot)
                && slot.has_usual_case_flags()
                && links.run_at(file.start).is_some_and(|run| links.runs[run].extent == file)
                && classifier.is_flawless(bytes.as_chunks().0, index)
        })
    }

    fn change_kind(&self, scan: &mut Scan, node: NodeId, kind: Kind, why: &str) {
        let Some(base) = self.decoder.geometry.entry_at(&scan.volume, node) else { return };
        scan.volume[node].kind = kind;
        let span = entry::ATTRIBUTES.span(base);
        let (verb, value) = if kind == Kind::Dir { ("set", DIRECTORY) } else { ("clear", 0) };
        let action = Action::Bits { at: span.start, mask: DIRECTORY, value };
        let fix = Fix::new(format!("{verb} its directory bit"), [action]);
        scan.report(Finding::new(Code::KindWrong, why).on(node).at(span).fix(fix));
    }
}

fn is_entry(slot: &Slot) -> bool {
    slot.is_live() && !slot.is_long() && !slot.is_dot()
}

impl DirectoryFormat for FatDirectories<'_> {
    fn max_units(&self) -> u32 {
        self.decoder.geometry.units().holding(u64::from(MAX_SLOTS) * SLOT)
    }

    fn marks_starts(&self) -> bool {
        true
    }

    fn content(&self, scan: &Scan, cluster: u32) -> UnitContent {
        let bytes = scan.unit_content(cluster);
        if let Some(parent) = self.decoder.start_in(&bytes, cluster) {
            return UnitContent::Start { parent };
        }
        let Decoder { links, classifier, .. } = &self.decoder;
        let is_linked = links.run_at(cluster).is_some();
        match classifier.classify(&bytes) {
            UnitContent::Blank => UnitContent::Blank,
            UnitContent::Entries if is_linked || classifier.is_surely_directory(&bytes) => {
                UnitContent::Entries
            }
            _ if self.lists_a_real_file(&bytes) => UnitContent::Entries,
            _ => UnitContent::Foreign,
        }
    }

    fn starts_like_entries(&self, scan: &Scan, cluster: u32) -> bool {
        let sector = scan.device.bytes(Span::new(scan.volume.units.offset(cluster), SECTOR));
        self.decoder.start_in(&sector, cluster).is_some()
            || self.decoder.classifier.holds_entries(&sector)
    }

    fn is_full(&self, scan: &Scan, cluster: u32) -> bool {
        self.last_slot(scan, cluster)[0] != END
    }

    fn subdirectories_in(&self, scan: &Scan, cluster: u32) -> Vec<u32> {
        let bytes = scan.unit_content(cluster);
        let children = slots(&bytes).filter(is_entry).filter(|slot| slot.is_dir());
        let firsts = children.map(|slot| self.first_cluster(slot));
        firsts.filter(|&first| self.decoder.links.range.contains(first)).collect()
    }

    fn parent_named_in(&self, scan: &Scan, cluster: u32) -> Option<Option<u32>> {
        self.subdirectories_in(scan, cluster).into_iter().find_map(|at| self.decoder.start_at(at))
    }

    fn entry_continues(&self, scan: &Scan, before: u32, after: u32) -> Option<bool> {
        let last = self.last_slot(scan, before);
        let first = scan.device.bytes(Span::new(scan.volume.units.offset(after), SLOT));
        long_name_continues(slots(&last).next()?, slots(&first).next()?)
    }

    fn is_lost_directory(&self, scan: &Scan, chains: &Chains, head: u32) -> bool {
        let (bytes, links) = (scan.unit_content(head), self.decoder.links);
        let firsts = slots(&bytes).filter(is_entry).map(|slot| self.first_cluster(slot));
        // Where its own table entry is gone, those of its files may be too.
        let is_unlinked = links.run_at(head).is_none();
        let (mut lost, mut other) = (0, 0);
        for first in firsts.filter(|&first| first != 0) {
            let exists =
                links.run_at(first).is_some() || is_unlinked && links.range.contains(first);
            if exists && !chains.is_taken(first) {
                lost += 1;
            } else {
                other += 1;
            }
        }
        lost > 0 && lost >= other
    }

    fn read(&mut self, scan: &mut Scan, dir: NodeId, claims: &mut Vec<Claim>) {
        let directory = DirSlots::new(&self.decoder.geometry, &scan.volume, dir);
        for (_, mut listing) in self.decoder.decode(&[directory], &mut self.buffers) {
            self.decoder.label = listing.label;
            if !listing.hidden.is_empty() {
                self.hidden.push(std::mem::take(&mut listing.hidden));
            }
            self.cut_directories.extend(listing.cut.map(|cut| (dir, cut)));
            listing.add_to(scan, &self.decoder.geometry, dir, claims);
        }
    }

    fn files_in(&self, scan: &Scan, cluster: u32) -> Vec<Extent> {
        let bytes = scan.unit_content(cluster);
        let files =
            slots(&bytes).filter(|slot| is_entry(slot) && !slot.is_dir() && slot.size() > 0);
        let clusters = |slot: Slot| scan.volume.units.holding(slot.size().into());
        files.map(|slot| Extent::new(self.first_cluster(slot), clusters(slot))).collect()
    }

    fn is_empty(&self, scan: &Scan, cluster: u32) -> bool {
        slots(&scan.unit_content(cluster)).skip(2).all(|slot| !slot.is_live())
    }

    fn reclassify_as_file(
        &mut self,
        scan: &mut Scan,
        claim: Claim,
        chain: &[Extent],
    ) -> Option<u32> {
        let wanted = scan.volume.units.holding(scan.volume[claim.node].size);
        let is_file = match chain.first() {
            Some(first) => self.content(scan, first.start) != UnitContent::Entries,
            // With no content to go by: systems set the archive bit on files only.
            None => {
                let base = self.decoder.geometry.entry_at(&scan.volume, claim.node)?;
                scan.device.bytes(entry::ATTRIBUTES.span(base))[0] & ARCHIVE != 0
            }
        };
        if !is_file || wanted != chain.total() {
            return None;
        }
        let why = "is marked as a directory, but its size and content are those of a file";
        self.change_kind(scan, claim.node, Kind::File, why);
        Some(wanted)
    }

    fn reclassify_as_directory(&mut self, scan: &mut Scan, claim: Claim) -> bool {
        let Next::Unit(first) = claim.first else { return false };
        let parent = scan.volume[claim.node].parent();
        let parent = if parent == NodeId::ROOT { None } else { scan.volume.first_unit(parent) };
        let is_dir = self.decoder.start_at(first) == Some(parent);
        if is_dir {
            let why = "is marked as an empty file, but its first cluster starts a directory";
            self.change_kind(scan, claim.node, Kind::Dir, why);
        }
        is_dir
    }

    fn has_same_creation_time(&self, scan: &Scan, node: NodeId, cluster: u32) -> Option<bool> {
        let base = self.decoder.geometry.entry_at(&scan.volume, node)?;
        let bytes = scan.device.bytes(Span::new(base, SLOT));
        self.decoder.has_same_creation_time(slots(&bytes).next()?, cluster)
    }
}
