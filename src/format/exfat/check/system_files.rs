//! The root's entries for the bitmap, the up-case table and the label.
//!
//! These entries have no checksum, so each is compared with what it describes: the table has its own
//! checksum, and the bitmap must mark itself. If an entry is wrong or missing, the usual place is
//! tried. Formatters put the bitmap in cluster 2, then the table, and then the root.
//!
//! For example, the root is cluster 6 and is all zeros. The cluster count needs a bitmap of one
//! cluster, and clusters 3-5 have the standard table's checksum. So the bitmap is cluster 2.

use std::sync::Arc;

use super::cluster_map::EntryLoss;
use super::location::slot_span;
use super::{ClusterMap, FatFaults, Heap, storing};
use crate::check::{Scan, UnitSet};
use crate::device::Span;
use crate::format::exfat::layout::{
    FIRST_CLUSTER, MAX_DIRECTORY, UNITS_PER_SLOT, kind, label, system_file,
};
use crate::format::exfat::set::{Raw, is_noise};
use crate::format::exfat::system::SystemNodes;
use crate::format::exfat::{bitmap, upcase};
use crate::model::{Action, CaseTable, Code, Extent, Finding, Fix, NodeId, Runs};
use crate::recover::destroyed::{DestroyedUnits, Fill};
use crate::text;

/// An entry, and which slot of the root it is.
type RootEntry = (u32, Raw);

/// A place where the bitmap or the table may be.
#[derive(Clone, PartialEq)]
struct SystemRuns {
    runs: Vec<Extent>,
    size: u64,
    /// The FAT has its chain. Otherwise it is read as one run.
    is_chained: bool,
}

impl SystemRuns {
    fn first(&self) -> u32 {
        self.runs[0].start
    }

    fn is_stated_by(&self, entry: &Raw) -> bool {
        (system_file::FIRST.get32(entry), system_file::LENGTH.get(entry))
            == (self.first(), self.size)
    }
}

pub fn read<'d>(
    scan: &mut Scan<'d>,
    map: &mut ClusterMap<'d>,
    faults: &mut FatFaults<'d>,
) -> SystemNodes {
    let system = SystemNodes {
        bitmap: scan.volume.add_system("allocation bitmap"),
        upcase: scan.volume.add_system("up-case table"),
        replaces_upcase: false,
        replaces_bitmap: false,
        case: Arc::new(CaseTable(Vec::new())),
        root_slots: Vec::new(),
        attachments: Default::default(),
    };
    SystemFileReader { scan, heap: map.heap, map, fat_faults: faults, system }.read()
}

struct SystemFileReader<'a, 'd> {
    scan: &'a mut Scan<'d>,
    heap: &'d Heap<'d>,
    map: &'a mut ClusterMap<'d>,
    fat_faults: &'a mut FatFaults<'d>,
    system: SystemNodes,
}

impl SystemFileReader<'_, '_> {
    fn read(mut self) -> SystemNodes {
        let root = Extent::unit(self.heap.geometry.root);
        self.map.metadata.insert(root);
        let entries = self.system_entries();
        let of_kind = |kind: u8| entries.iter().copied().filter(move |(_, entry)| entry[0] == kind);
        let is_active = |(_, entry): &RootEntry| {
            self.heap.geometry.fats == 1 || u32::from(entry[1] & 1) == self.heap.geometry.active
        };
        let (bitmaps, inactive): (Vec<RootEntry>, Vec<RootEntry>) =
            of_kind(kind::BITMAP).partition(is_active);
        let (bitmap_entry, table_entry) = (bitmaps.first().copied(), of_kind(kind::UPCASE).next());
        if bitmap_entry.is_none() || table_entry.is_none() {
            self.map.entry_loss = EntryLoss::Likely;
        }

        if let Some(&(slot, entry)) = inactive.first()
            && let Some(place) =
                self.place_at(system_file::FIRST.get32(&entry), system_file::LENGTH.get(&entry))
        {
            let node = self.scan.volume.add_system("inactive bitmap");
            self.place(node, Some((slot, entry)), &place);
        }
        let table =
            self.find_table(table_entry.unwrap_or_default().1, bitmap_entry.unwrap_or_default().1);
        if let Some((place, _)) = &table {
            self.place(self.system.upcase, table_entry, place);
        }
        self.read_bitmap(bitmap_entry);
        self.read_table(table_entry, table);
        if let Some(entry) = of_kind(kind::LABEL).next() {
            self.read_label(entry);
        }
        self.scan.volume.case_table = Some(self.system.case.clone());
        self.map.metadata.remove(root);
        self.system
    }

    /// The root's critical primaries, read only as far as the bitmap and the table.
    fn system_entries(&mut self) -> Vec<RootEntry> {
        let units = self.heap.units;
        let mut runs =
            self.heap.fat.follow(self.heap.geometry.root, units.holding(MAX_DIRECTORY)).runs;
        if runs.is_empty() {
            runs.push(Extent::unit(self.heap.geometry.root));
        }
        self.scan.volume.set_extents(NodeId::ROOT, &runs);
        let mut entries: Vec<RootEntry> = Vec::new();
        let mut buffer = vec![0; 64 << 10];
        for step in Span::new(0, units.bytes(runs.total())).chunks(buffer.len() as u64) {
            let len =
                self.scan.volume.read(self.scan.device, NodeId::ROOT, step.start, &mut buffer);
            let slots: &[Raw] = buffer[..len].as_chunks().0;
            for (index, slot) in slots.iter().enumerate() {
                if (kind::BITMAP..=kind::LABEL).contains(&slot[0])
                    && !is_noise(&slots[index / 16 * 16..][..16])
                {
                    entries.push(((step.start / 32) as u32 + index as u32, *slot));
                }
            }
            // A label may be anywhere before the end mark. The other two are needed even after it.
            let has = |kind| entries.iter().any(|(_, entry)| entry[0] == kind);
            let has_ended = slots.iter().any(|slot| slot[0] == kind::END);
            if has_ended || has(kind::BITMAP) && has(kind::UPCASE) && has(kind::LABEL) {
                break;
            }
        }
        entries
    }

    fn place_at(&self, first: u32, size: u64) -> Option<SystemRuns> {
        let wanted = self.heap.units.holding(size);
        let chain = self.heap.fat.follow(first, wanted);
        let is_chained = chain.fits(wanted);
        let runs = if is_chained { chain.runs } else { vec![Extent::new(first, wanted)] };
        let is_open = |&run: &Extent| self.heap.contains(run) && !self.map.metadata.overlaps(run);
        (wanted > 0 && runs.iter().all(is_open)).then_some(SystemRuns { runs, size, is_chained })
    }

    fn content(&self, place: &SystemRuns) -> Vec<u8> {
        let mut bytes = Vec::new();
        for &run in &place.runs {
            let span = self.heap.units.span(run);
            let len = span.len.min(place.size - bytes.len() as u64);
            bytes.extend(self.scan.device.bytes(Span::new(span.start, len)));
        }
        bytes
    }

    /// Gives a system node its clusters and its entry.
    fn place(&mut self, node: NodeId, entry: Option<RootEntry>, place: &SystemRuns) {
        self.map.take_metadata(self.scan, node, &place.runs);
        self.scan.volume[node].size = place.size;
        if place.runs.len() > 1 && [self.system.bitmap, self.system.upcase].contains(&node) {
            self.scan.report_fragmented(Code::SystemFileFragmented, node);
        }
        self.note_entry(node, entry);
    }

    fn entry_span(&self, entry: Option<RootEntry>) -> Option<Span> {
        slot_span(&self.scan.volume, NodeId::ROOT, entry?.0 as usize)
    }

    fn note_entry(&mut self, node: NodeId, entry: Option<RootEntry>) {
        if let Some((slot, _)) = entry {
            (self.scan.volume[node].slot, self.scan.volume[node].number) = (slot, 1);
            self.system.root_slots.push(slot);
        }
    }

    /// The table whose content has the stated checksum, or else the standard one.
    fn find_table(&self, entry: Raw, bitmap: Raw) -> Option<(SystemRuns, Vec<u8>)> {
        let after_bitmap = |size: u64| FIRST_CLUSTER.saturating_add(self.heap.units.holding(size));
        let starts = [
            system_file::FIRST.get32(&entry),
            after_bitmap(system_file::LENGTH.get(&bitmap)),
            after_bitmap(self.heap.geometry.bitmap_size()),
        ];
        let sums = [system_file::CHECKSUM.get32(&entry), upcase::STANDARD_CHECKSUM];
        for first in starts {
            for size in [system_file::LENGTH.get(&entry), upcase::STANDARD_SIZE] {
                if size <= upcase::MAX_SIZE
                    && size % 2 == 0
                    && let Some(place) = self.place_at(first, size)
                    && let content = self.content(&place)
                    && sums.contains(&upcase::checksum(&content))
                    && upcase::folds_ascii(&upcase::expand(&content))
                {
                    return Some((place, content));
                }
            }
        }
        None
    }

    fn read_table(&mut self, entry: Option<RootEntry>, found: Option<(SystemRuns, Vec<u8>)>) {
        let node = self.system.upcase;
        if let Some((place, content)) = found {
            self.system.case = Arc::new(upcase::expand(&content));
            let has_sum =
                |entry: &Raw| system_file::CHECKSUM.get32(entry) == upcase::checksum(&content);
            return self.check_entry(node, "up-case table", entry, &place, has_sum);
        }
        self.system.case = Arc::new(upcase::expand(&upcase::standard()));
        self.system.replaces_upcase = true;
        // Only clusters that are surely the old table's may be overwritten: those before the root.
        let needed = self.heap.units.holding(upcase::STANDARD_SIZE);
        let usual = self.scan.volume.extents(self.system.bitmap).last().map(|run| run.end());
        let old = Extent::between(usual.unwrap_or(0), self.heap.geometry.root);
        let is_old_table = old.len == needed
            && self.heap.contains(old)
            && !self.map.metadata.overlaps(old)
            && entry.is_none_or(|(_, entry)| system_file::FIRST.get32(&entry) == old.start);
        self.scan.volume[node].size = upcase::STANDARD_SIZE;
        self.note_entry(node, entry);
        if is_old_table {
            self.map.take_metadata(self.scan, node, &[old]);
        }
        let (code, message) = match entry {
            Some(_) => (Code::ChecksumWrong, "the up-case table has a wrong checksum or content"),
            None => (Code::SystemFileWrong, "the up-case table and its entry are missing"),
        };
        let span = self.entry_span(entry);
        let fix = storing(node, "write the standard table");
        self.scan.report(Finding::new(code, message).at(span).fix(fix));
    }

    fn find_bitmap(&self, entry: Raw) -> Option<SystemRuns> {
        let needed = self.heap.geometry.bitmap_size();
        let (first, size) = (system_file::FIRST.get32(&entry), system_file::LENGTH.get(&entry));
        let volume = &self.scan.volume;
        // A formatter leaves no space before the root for anything else.
        let is_usual = |place: &SystemRuns| {
            let next = place.runs[0].end();
            let table_follows =
                volume.first_unit(self.system.upcase).is_none_or(|table| table == next);
            place.first() == FIRST_CLUSTER
                && place.runs.len() == 1
                && next <= self.heap.geometry.root
                && table_follows
        };
        let marks_itself = |place: &SystemRuns| {
            let bit = u64::from(place.first() - FIRST_CLUSTER);
            let size = u64::from(volume.units.size);
            let run = place.runs.part((bit / 8 / size) as u32, 1);
            let at = run.first().map(|run| volume.units.offset(run.start) + bit / 8 % size);
            at.is_some_and(|at| self.scan.device.bytes(Span::new(at, 1))[0] >> (bit % 8) & 1 == 1)
        };
        let stated = [size.max(needed), needed].map(|size| self.place_at(first, size));
        let stated = || stated.iter().flatten();
        let usual = self.place_at(FIRST_CLUSTER, needed).filter(is_usual);
        let has_table = volume.first_unit(self.system.upcase).is_some();
        let fills_gap = |place: &&SystemRuns| {
            place.is_chained && has_table && self.heap.geometry.fats == 1 && marks_itself(place)
        };
        // Most certain first: the entry and the usual place agree; or the FAT and the bitmap's own
        // bit confirm one of them; or the usual place alone.
        let candidates = [
            stated().find(|place| place.is_chained && is_usual(place)),
            usual.iter().find(fills_gap),
            stated().find(|place| place.is_chained && marks_itself(place)),
            usual.as_ref(),
        ];
        candidates.into_iter().flatten().next().cloned()
    }

    fn read_bitmap(&mut self, entry: Option<RootEntry>) {
        let node = self.system.bitmap;
        if let Some(place) = self.find_bitmap(entry.unwrap_or_default().1) {
            self.place(node, entry, &place);
            self.map.marked = bitmap::read(self.scan.device, &self.scan.volume, node);
            let active = self.heap.geometry.active;
            let has_flags = |entry: &Raw| u32::from(entry[system_file::FLAGS.at] & 1) == active;
            return self.check_entry(node, "bitmap", entry, &place, has_flags);
        }
        self.scan.volume[node].size = self.heap.geometry.bitmap_size();
        self.note_entry(node, entry);
        self.map.marked = UnitSet::new(self.heap.clusters.end());
        self.map.marked.insert(self.heap.clusters);
        self.map.unknown.push(DestroyedUnits { units: self.heap.clusters, fill: Fill::Noise });
        self.system.replaces_bitmap = true;
        let span = self.entry_span(entry);
        let fix = storing(node, "rebuild it from the directories");
        let message = "the allocation bitmap cannot be found";
        self.scan.report(Finding::new(Code::SystemFileWrong, message).at(span).fix(fix));
    }

    fn check_entry(
        &mut self,
        node: NodeId,
        what: &str,
        entry: Option<RootEntry>,
        place: &SystemRuns,
        is_rest_right: impl Fn(&Raw) -> bool,
    ) {
        let name = self.heap.units.name(&place.runs);
        let message = match entry {
            None => format!("the root has no entry for the {what}, which is in {name}"),
            Some((_, entry)) if !place.is_stated_by(&entry) || !is_rest_right(&entry) => {
                let size = text::count(place.size, "byte");
                format!("the entry of the {what} is wrong; it should say {size} in {name}")
            }
            Some(_) if !place.is_chained => {
                let message = format!("the FAT does not have the chain of the {what}, in {name}");
                let finding = Finding::new(Code::SystemFileWrong, message)
                    .at(self.heap.geometry.entries(place.runs[0]));
                let fix = storing(node, "write the chain");
                // A table that spans sectors breaks at the first link that is not to its neighbour.
                let linked = self.heap.fat.follow(place.first(), place.runs[0].len).runs;
                let broken = linked.first().map_or(place.first(), |run| run.last());
                return self.fat_faults.add(broken, finding.fix(fix));
            }
            Some(_) => return,
        };
        let span = self.entry_span(entry.or(Some(RootEntry::default())));
        let fix = storing(node, "write its entry and its chain");
        self.scan.report(Finding::new(Code::SystemFileWrong, message).at(span).fix(fix));
    }

    fn read_label(&mut self, (slot, entry): RootEntry) {
        self.system.root_slots.push(slot);
        let stated = usize::from(entry[label::LENGTH.at]);
        let units: Vec<u16> =
            label::TEXT.utf16(&entry).take(stated).take_while(|&unit| unit != 0).collect();
        text::push_utf16(&mut self.scan.volume.label, &units);
        if stated > UNITS_PER_SLOT
            && let Some(span) = self.entry_span(Some((slot, entry)))
        {
            let action = Action::set(&label::LENGTH, span.start, units.len() as u64);
            let message = format!("the label has an invalid length of {stated} characters");
            let finding =
                Finding::new(Code::LabelInvalid, message).at(label::LENGTH.span(span.start));
            self.scan.report(finding.fix(Fix::new("correct the length", [action])));
        }
    }
}
