//! Decoding the slots of one directory. This sees only bytes, so any thread can do it.

use std::ops::Range;

use super::listing::{DirListing, DirSlots, EntryFault, Revived};
use super::names::ShortName;
use super::slot::{DELETED, DOTS, END, RawSlot, Slot, SlotClassifier, slots};
use crate::check::names::NameSet;
use crate::device::{Device, Span};
use crate::format::fat::geometry::{Geometry, SLOT, read_spans};
use crate::format::fat::layout::{DIRECTORY, LABEL, entry};
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId};
use crate::recover::chains::Links;
use crate::recover::destroyed::Fill;
use crate::text;

/// What is the same for all directories of a volume.
#[derive(Clone, Copy)]
pub struct Decoder<'a> {
    pub device: &'a dyn Device,
    pub geometry: Geometry,
    pub classifier: SlotClassifier,
    pub links: &'a Links,
    /// The root's label, once the root is read.
    pub label: Option<ShortName>,
    /// `None` for a quick reading, which notices damage but does not look for its extent.
    pub revived: Option<&'a Revived>,
}

/// Kept from one directory to the next, so that decoding a name allocates nothing.
#[derive(Default)]
pub struct DecodeBuffers {
    bytes: Vec<u8>,
    pub(super) key: Vec<u8>,
    pub(super) seen: NameSet,
}

pub(super) struct Decoding<'a> {
    pub decoder: &'a Decoder<'a>,
    pub dir: &'a DirSlots,
    pub buffers: &'a mut DecodeBuffers,
    pub listing: DirListing,
    /// The size of a cluster is a power of two, and a shift is much faster than a division.
    pub cluster_shift: u32,
    /// Slots that are to be marked as deleted, by the reason.
    pub destroyed: Vec<(Range<usize>, Fill)>,
    pub unowned_parts: Vec<usize>,
    pub garbage: Vec<usize>,
    /// End marks and stale slots before the last entry, in order.
    pub gaps: Vec<usize>,
    stray_dots: Vec<usize>,
}

impl Decoder<'_> {
    /// Directories that lie one after the other are read at once.
    pub fn decode(
        &self,
        dirs: &[DirSlots],
        buffers: &mut DecodeBuffers,
    ) -> Vec<(NodeId, DirListing)> {
        let (mut bytes, mut listings) = (std::mem::take(&mut buffers.bytes), Vec::new());
        let are_neighbours = |a: &DirSlots, b: &DirSlots| {
            a.spans.last().map(|span| span.end()) == b.spans.first().map(|span| span.start)
        };
        for neighbours in dirs.chunk_by(are_neighbours) {
            let spans: Vec<Span> = neighbours.iter().flat_map(|dir| &dir.spans).copied().collect();
            read_spans(self.device, &spans, &mut bytes);
            let mut rest = &mut bytes[..];
            for dir in neighbours {
                let own;
                (own, rest) = rest.split_at_mut(dir.bytes() as usize);
                // Most of a large cluster is unused.
                let in_use = own.as_chunks().0.partition_point(|slot: &RawSlot| slot[0] != END);
                buffers.seen.reset(likely_names(in_use));
                listings.push((dir.node, self.decode_slots(dir, own.as_chunks_mut().0, buffers)));
            }
        }
        buffers.bytes = bytes;
        listings
    }

    /// Decodes a large directory a part at a time, so that it need not be held whole.
    pub fn decode_in_parts(&self, mut dir: DirSlots, mut take: impl FnMut(DirListing)) {
        /// Few enough slots to stay in the processor's cache.
        const PART: usize = 2048;
        let (mut buffers, mut bytes, mut has_ended) = (DecodeBuffers::default(), Vec::new(), false);
        let total = (dir.bytes() / SLOT) as usize;
        buffers.seen.reset(likely_names(total));
        while dir.slots_before < total {
            let left = total - dir.slots_before;
            read_spans(
                self.device,
                &dir.next_slots(if has_ended { left } else { PART }),
                &mut bytes,
            );
            let mut slots: &mut [RawSlot] = bytes.as_chunks_mut().0;
            // A long name is not cut in two, and what follows an end mark is one part with it.
            if slots.len() < left {
                let end_mark = slots.iter().position(|slot| slot[0] == END);
                let last_entry = slots.iter().rposition(|slot| !Slot(slot).is_long());
                let len = end_mark.or(last_entry.map(|index| index + 1)).unwrap_or(slots.len());
                (has_ended, slots) = (end_mark.is_some(), &mut slots[..len]);
            }
            let listing = self.decode_slots(&dir, slots, &mut buffers);
            dir.slots_before += slots.len();
            dir.entries_before += listing.entries.len();
            dir.needs_dots = false;
            take(listing);
        }
    }

    fn decode_slots(
        &self,
        dir: &DirSlots,
        all: &mut [RawSlot],
        buffers: &mut DecodeBuffers,
    ) -> DirListing {
        let mut decoding = Decoding {
            decoder: self,
            dir,
            buffers,
            listing: DirListing { label: self.label, ..DirListing::default() },
            cluster_shift: self.geometry.units().size.ilog2(),
            destroyed: Vec::new(),
            unowned_parts: Vec::new(),
            garbage: Vec::new(),
            gaps: Vec::new(),
            stray_dots: Vec::new(),
        };
        let mut undeleted = Vec::new();
        if let Some(revived) = self.revived {
            decoding.blank_destroyed(all);
            undeleted = decoding.undelete(all, revived);
        }
        let in_use = decoding.up_to_end(all);
        decoding.decode_entries(in_use);
        decoding.report_undeleted(undeleted);
        decoding.check_dots(in_use);
        decoding.report_destroyed();
        decoding.report_leftovers();
        decoding.listing
    }

    /// Whether the live slot `index` holds other data. On a large volume many slots of noise have
    /// a possible cluster and size, but hardly any has a long name or leads to the start of a chain.
    pub fn is_no_entry(&self, slots: &[RawSlot], index: usize) -> bool {
        let (slot, classifier) = (Slot(&slots[index]), &self.classifier);
        let first = slot.first(classifier.is_fat32);
        let run = self.links.run_at(first).map(|run| self.links.runs[run].extent);
        let has_content = run.is_some_and(|run| run.start == first) && classifier.is_in_range(slot);
        let is_empty = first == 0 && slot.size() == 0;
        classifier.is_garbage(slot)
            || classifier.is_like_noise(slot)
                && !(has_content || is_empty || classifier.has_long_name(slots, index))
    }

    /// The parent that a directory at `cluster` names, if it says that it starts there.
    pub fn start_at(&self, cluster: u32) -> Option<Option<u32>> {
        let start = self.geometry.units().span(Extent::unit(cluster)).start;
        self.start_in(&self.device.bytes(Span::new(start, 2 * SLOT)), cluster)
    }

    /// Whether the `.` entry at `cluster` was created when `entry` was, if both say.
    pub fn has_same_creation_time(&self, entry: Slot, cluster: u32) -> Option<bool> {
        let bytes = self.device.bytes(Span::new(self.geometry.units().offset(cluster), SLOT));
        let dot = slots(&bytes).next()?;
        // Drivers read the clock once for each of the two, and it counts in steps of two seconds.
        let apart = dot.times().created?.civil().duration_since(entry.times().created?.civil());
        Some(apart.as_secs().abs() <= 2)
    }

    /// Like [`Self::start_at`], given the cluster's first `bytes`.
    pub fn start_in(&self, bytes: &[u8], cluster: u32) -> Option<Option<u32>> {
        let (own, parent) = (slots(bytes).next()?, slots(bytes).nth(1)?);
        let is_named = own.name() == DOTS[0] || parent.name() == DOTS[1];
        if !is_named || own.first(self.classifier.is_fat32) != cluster {
            return None;
        }
        let parent = parent.first(self.classifier.is_fat32);
        let is_root = parent == 0 || Some(parent) == self.geometry.root;
        Some(if is_root { None } else { Some(parent) })
    }
}

/// Most entries have a long and a short name, in three slots.
fn likely_names(slots: usize) -> usize {
    slots * 2 / 3
}

impl Decoding<'_> {
    pub(super) fn deleting(&self, indices: impl IntoIterator<Item = usize>) -> Vec<Action> {
        let delete = |index| Action::Write { at: self.dir.offset(index), bytes: vec![DELETED] };
        indices.into_iter().map(delete).collect()
    }

    fn decode_entries(&mut self, slots: &[RawSlot]) {
        // Most entries take three slots, of which two hold 13 characters each.
        self.listing.entries.reserve(slots.len() / 3 + 1);
        self.listing.names.reserve(9 * slots.len() + 16);
        let classifier = self.decoder.classifier;
        // The long-name slots since the last entry start here.
        let mut parts_start = 0;
        for (index, slot) in slots.iter().map(Slot).enumerate() {
            if slot.is_name_part() {
                continue;
            }
            let mut parts = parts_start..index;
            parts_start = index + 1;
            let is_usual = slot.attributes() & !0x37 == 0
                && slot.has_usual_case_flags()
                && classifier.is_in_range(slot);
            if !slot.is_live() {
                // Any long-name slots before it are left over.
            } else if self.is_dot(index, slot) {
                // They are in the way of the dot entries, which is one fault.
                self.stray_dots.extend(std::mem::take(&mut parts));
                if !self.is_place_of_dots(index) || slot.name() == DOTS[1 - index] {
                    self.stray_dots.push(index);
                }
            } else if !is_usual && self.decoder.is_no_entry(slots, index) {
                self.garbage.push(index);
            } else if !slot.is_label() || !self.take_label(slots, &mut parts) {
                self.add_entry(slots, &mut parts);
            }
            if !parts.is_empty() {
                self.unowned_parts.extend(parts);
            }
        }
        self.unowned_parts.extend(parts_start..slots.len());
        for number in 0..self.listing.entries.len() {
            self.check_unique(number, slots);
        }
    }

    fn is_place_of_dots(&self, index: usize) -> bool {
        index < 2 && self.dir.slots_before == 0 && self.dir.node != NodeId::ROOT
    }

    /// A dot entry with a damaged name is known by its place and its cluster.
    #[inline]
    fn is_dot(&self, index: usize, slot: Slot) -> bool {
        slot.is_dot()
            || self.is_place_of_dots(index)
                && slot.is_dir()
                && self.dir.dot_clusters[index]
                    == Some(slot.first(self.decoder.classifier.is_fat32))
    }

    /// What is wrong with `.` (0) or `..` (1), and where.
    fn dot_fault(&self, slots: &[RawSlot], index: usize) -> Option<(Span, String)> {
        let name = &".."[..=index];
        let Some(slot) = slots.get(index).map(Slot).filter(|slot| slot.name() == DOTS[index])
        else {
            return Some((self.dir.span(index), format!("has no `{name}` in slot {index}")));
        };
        let said = slot.first(self.decoder.classifier.is_fat32);
        let right = self.dir.dot_clusters[index]?;
        let (field, fault) = match slot.attributes() & (DIRECTORY | LABEL) {
            _ if said != right => (entry::FIRST, format!("names cluster {said}, not {right}")),
            DIRECTORY if slot.size() == 0 => return None,
            DIRECTORY => (entry::LENGTH, "has a size".into()),
            _ => (entry::ATTRIBUTES, "is not marked as a directory".into()),
        };
        Some((field.span(self.dir.offset(index)), format!("its `{name}` entry {fault}")))
    }

    fn check_dots(&mut self, slots: &[RawSlot]) {
        let mut fault = None;
        if self.dir.needs_dots && !self.has_lost_dots() {
            fault = self.dot_fault(slots, 0).or_else(|| self.dot_fault(slots, 1));
        }
        let mut actions = self.deleting(self.stray_dots.iter().copied());
        let (span, message, summary) = match (fault, self.stray_dots.first()) {
            (Some((span, message)), _) => {
                actions.push(Action::Rebuild(self.dir.node));
                (
                    span,
                    message,
                    "write `.` and `..` again, and move any entry that is in their place",
                )
            }
            (None, Some(&index)) => {
                let message = format!("has a misplaced `.` or `..` entry in slot {index}");
                (self.dir.span(index), message, "delete that entry; no file is affected")
            }
            (None, None) => return,
        };
        let finding = Finding::new(Code::DotEntryWrong, message).at(span);
        self.listing.faults.push(EntryFault::OfDirectory(finding.fix(Fix::new(summary, actions))));
    }

    fn report_leftovers(&mut self) {
        let parts = "with long names that are damaged or belong to no file";
        for (indices, code, what) in [
            (&self.unowned_parts, Code::LongNameBroken, parts),
            (&self.garbage, Code::EntryDangling, "with invalid data"),
        ] {
            let Some(&first) = indices.first() else { continue };
            let count = text::count(indices.len(), "slot");
            let finding = Finding::new(code, format!("has {count} {what}, from slot {first} on"));
            let actions = self.deleting(indices.iter().copied());
            let fix = Fix::new("mark them as deleted; every file keeps its content", actions);
            self.listing
                .faults
                .push(EntryFault::OfDirectory(finding.at(self.dir.span(first)).fix(fix)));
        }
    }
}
