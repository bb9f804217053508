//! Changing an exFAT volume.
//!
//! Whatever is one run is marked so and gets no FAT entries. Freeing clears bits only, as Windows
//! does, so the chain of a deleted file stays readable.

use foldhash::{HashMap, HashSet};

use super::boot::region;
use super::geometry::Geometry;
use super::layout::{
    ARCHIVE, DIRECTORY, END_OF_CHAIN, MAX_DIRECTORY, PERCENT_UNKNOWN, SLOT, UNITS_PER_SLOT, boot,
    file, kind, state, stream, system_file,
};
use super::set::{self, Allocation, MAX_SET, Raw, Set};
use super::system::SystemNodes;
use super::{bitmap, upcase};
use crate::device::{CHUNK, Device, Overlay, Span};
use crate::editor::{FreeSpace, Link, Rules, WorkingCopy, Writer};
use crate::error::{Error, Result};
use crate::format::fat::{FreeSlots, legal_name, new_name_fault};
use crate::model::{Extent, NodeId, Runs, Time};
use crate::text;

const MAX_SLOTS: u32 = (MAX_DIRECTORY / SLOT) as u32;

pub struct ExfatWriter {
    geometry: Geometry,
    system: SystemNodes,
    free_slots: HashMap<NodeId, FreeSlots>,
    /// The sets of nodes that no directory has at the moment.
    detached: HashMap<NodeId, Vec<Raw>>,
    /// How many entries the set that is being moved has after its name.
    moved_extras: usize,
    /// The directories that [`Self::round_up_size`] has seen.
    rounded: HashSet<NodeId>,
}

pub fn write_links(image: &mut Overlay, geometry: &Geometry, link: Link) {
    let entry = move |index| link.next_of(index).unwrap_or(END_OF_CHAIN).to_le_bytes();
    image.write_table(geometry.entries(link.extent).start, link.extent.len, entry);
}

fn slots_of(work: &WorkingCopy, node: NodeId) -> Extent {
    Extent::new(work.volume[node].slot, work.volume[node].number)
}

fn bytes_of(slots: Extent) -> Span {
    Span::new(u64::from(slots.start) * SLOT, u64::from(slots.len) * SLOT)
}

fn read_slots(work: &WorkingCopy, dir: NodeId, slots: Extent) -> Vec<Raw> {
    work.read_in(dir, bytes_of(slots)).as_chunks().0.to_vec()
}

fn write_slots(work: &mut WorkingCopy, dir: NodeId, start: u32, slots: &[Raw]) {
    work.write_in(dir, u64::from(start) * SLOT, slots.as_flattened());
}

fn capacity(work: &WorkingCopy, dir: NodeId) -> u32 {
    (work.volume.readable_len(dir).min(MAX_DIRECTORY) / SLOT) as u32
}

fn read_free_slots(work: &WorkingCopy, dir: NodeId) -> FreeSlots {
    let (mut used, mut end) = (Vec::new(), 0);
    'directory: for step in bytes_of(Extent::new(0, capacity(work, dir))).chunks(CHUNK) {
        for slot in work.read_in(dir, step).as_chunks().0 {
            if slot[0] == kind::END {
                break 'directory;
            }
            if set::is_in_use(slot) {
                Extent::unit(end).push_onto(&mut used);
            }
            end += 1;
        }
    }
    // A repair that was left undone may leave sets after the end mark.
    let children = work.volume.children(dir).iter().map(|&child| slots_of(work, child));
    let used = Extent::merged(used.into_iter().chain(children));
    FreeSlots::new(FreeSpace::new(&[Extent::new(0, MAX_SLOTS)].without(&used)), end)
}

fn allocation_of(work: &WorkingCopy, node: NodeId) -> Allocation {
    let volume = &work.volume;
    let Some(first) = volume.first_unit(node) else { return Allocation::NONE };
    let size = if volume[node].is_dir() { volume.readable_len(node) } else { volume[node].size };
    Allocation { first, size, is_contiguous: volume.extents(node).len() == 1 }
}

fn describe_content(work: &WorkingCopy, node: NodeId, entry: &mut Raw) {
    let allocation = allocation_of(work, node);
    allocation.write(entry);
    let valid = work.volume.valid_lengths.get(&node).copied().unwrap_or(u64::MAX);
    stream::VALID.set(entry, valid.min(allocation.size));
}

impl ExfatWriter {
    pub fn new(geometry: Geometry, system: SystemNodes) -> Self {
        let (free_slots, detached, rounded) = Default::default();
        Self { geometry, system, free_slots, detached, moved_extras: 0, rounded }
    }

    /// Some cameras give a directory a size that ends inside its cluster. Drivers that go by the
    /// size would miss a new entry after that.
    fn round_up_size(&mut self, work: &mut WorkingCopy, dir: NodeId) {
        if dir == NodeId::ROOT || !self.rounded.insert(dir) {
            return;
        }
        self.edit_set(work, dir, |work, set| {
            let (size, units) = (Set(set).allocation().size, work.volume.units);
            let whole = units.bytes(units.holding(size));
            if size < whole {
                stream::LENGTH.set(&mut set[1], whole);
                stream::VALID.set(&mut set[1], whole);
            }
        });
    }

    fn free_slots_of(&mut self, work: &WorkingCopy, dir: NodeId) -> &mut FreeSlots {
        self.free_slots.entry(dir).or_insert_with(|| read_free_slots(work, dir))
    }

    fn find_slots(&mut self, work: &WorkingCopy, dir: NodeId, count: usize) -> Result<Extent> {
        self.free_slots_of(work, dir).find(count as u32, capacity(work, dir)).ok_or_else(|| {
            Error::no_room(format!(
                "no space: {} has reached exFAT's limit of 256 MiB of entries; use another directory",
                work.volume.shown(dir)
            ))
        })
    }

    /// Writes a set into free slots of `dir`, and notes them in `node`.
    fn place(
        &mut self,
        work: &mut WorkingCopy,
        dir: NodeId,
        node: NodeId,
        set: &[Raw],
    ) -> Result<()> {
        let slots = self.find_slots(work, dir, set.len())?;
        if slots.end() > capacity(work, dir) {
            let path = work.volume.shown(dir);
            return Err(Error::no_room(format!("no space for another entry in {path}")));
        }
        self.round_up_size(work, dir);
        let covers_end = read_slots(work, dir, slots).iter().any(|slot| slot[0] == kind::END);
        let after = Extent::unit(slots.end());
        let free = self.free_slots_of(work, dir);
        free.take(slots);
        // There may be old data after the end mark, which a new mark must hide.
        if covers_end && free.has(after) && read_slots(work, dir, after)[0][0] != kind::END {
            write_slots(work, dir, after.start, &[Raw::default()]);
        }
        write_slots(work, dir, slots.start, set);
        (work.volume[node].slot, work.volume[node].number) = (slots.start, slots.len);
        Ok(())
    }

    fn edit_slots(
        work: &mut WorkingCopy,
        dir: NodeId,
        slots: Extent,
        edit: impl FnOnce(&WorkingCopy, &mut Vec<Raw>),
    ) {
        let old = read_slots(work, dir, slots);
        let mut new = old.clone();
        set::edit(&mut new, |set| edit(work, set));
        if new != old {
            write_slots(work, dir, slots.start, &new);
        }
    }

    /// Changes a node's set, wherever that is.
    fn edit_set(
        &mut self,
        work: &mut WorkingCopy,
        node: NodeId,
        edit: impl FnOnce(&WorkingCopy, &mut Vec<Raw>),
    ) {
        let (dir, slots) = (work.volume[node].parent(), slots_of(work, node));
        if let Some(set) = self.detached.get_mut(&node) {
            set::edit(set, |set| edit(work, set));
        } else if dir != NodeId::NONE && slots.len >= 2 {
            Self::edit_slots(work, dir, slots, edit);
        }
    }

    fn write_chain(&self, work: &mut WorkingCopy, node: NodeId) {
        let chain = work.volume.extents(node);
        for (index, &extent) in chain.iter().enumerate() {
            let next = chain.get(index + 1).map(|run| run.start);
            write_links(&mut work.image, &self.geometry, Link { extent, previous: None, next });
        }
    }

    fn write_root(&self, work: &mut WorkingCopy) {
        let Some(first) = work.volume.first_unit(NodeId::ROOT) else { return };
        for span in [0, 1].map(|copy| self.geometry.boot_region(copy)) {
            if work.get(&boot::ROOT, span.start) == u64::from(first) {
                continue;
            }
            let mut bytes = work.image.bytes(span);
            if region::has_checksum(&bytes) {
                boot::ROOT.set(&mut bytes, first);
                region::update_checksum(&mut bytes);
                work.image.write(span.start, &bytes);
            }
        }
    }

    /// Writes the bitmap or the up-case table, and its entry.
    fn write_system_file(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let (mut entry, size) = (Raw::default(), work.volume[node].size);
        if node == self.system.bitmap {
            (entry[0], entry[system_file::FLAGS.at]) = (kind::BITMAP, self.geometry.active as u8);
            let free: Vec<Extent> = work.free.runs().collect();
            for step in Span::new(0, self.geometry.bitmap_size()).chunks(CHUNK) {
                let bytes = bitmap::render(step, self.geometry.clusters(), &free);
                if work.read_in(node, step) != bytes {
                    work.write_in(node, step.start, &bytes);
                }
            }
        } else {
            if self.system.replaces_upcase {
                work.write_in(node, 0, &upcase::standard());
            }
            entry[0] = kind::UPCASE;
            let sum = upcase::checksum(&work.read_in(node, Span::new(0, size)));
            system_file::CHECKSUM.set(&mut entry, sum);
        }
        system_file::FIRST.set(&mut entry, work.volume.first_unit(node).unwrap_or(0));
        system_file::LENGTH.set(&mut entry, size);
        match slots_of(work, node) {
            // With no free slot in the root the entry stays missing, and the plan's check says so.
            Extent { len: 0, .. } => drop(self.place(work, NodeId::ROOT, node, &[entry])),
            slots => write_slots(work, NodeId::ROOT, slots.start, &[entry]),
        }
    }

    fn write_attachment(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let Some((holder, attachment)) = self.system.attachment(node) else { return };
        self.write_chain(work, node);
        let edit = |work: &WorkingCopy, set: &mut Vec<Raw>| {
            let name_end = if attachment.has_own_set { 0 } else { 2 + Set(set).name_slots() };
            if let Some(entry) = set.get_mut(name_end + attachment.index) {
                allocation_of(work, node).write(entry);
            }
        };
        if attachment.has_own_set {
            Self::edit_slots(work, holder, slots_of(work, node), edit);
        } else {
            self.edit_set(work, holder, edit);
        }
    }
}

impl Writer for ExfatWriter {
    fn rules(&self) -> Rules {
        Rules { found_directory: "FOUND.000", ..Rules::USUAL }
    }

    fn name_fault(&self, name: &[u8]) -> Option<String> {
        new_name_fault(name)
    }

    fn legal_name(&self, name: &[u8], suffix: &str) -> Vec<u8> {
        legal_name(name, suffix)
    }

    fn file_units(&self, size: u64) -> Result<u32> {
        Ok(self.geometry.units().holding(size))
    }

    fn directory_units(
        &mut self,
        work: &WorkingCopy,
        dir: NodeId,
        adding: Option<&[u8]>,
    ) -> Result<u32> {
        let mut end = 1;
        if let Some(name) = adding {
            let units = text::to_utf16(name).map_or(0, |units| units.len());
            let count = 2 + units.div_ceil(UNITS_PER_SLOT) + self.moved_extras;
            end = self.find_slots(work, dir, count.min(MAX_SET))?.end();
        }
        Ok(work.volume.units.holding(u64::from(end) * SLOT).max(work.volume.extents(dir).total()))
    }

    fn create_node(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        let attributes = if work.volume[node].is_dir() { DIRECTORY } else { ARCHIVE };
        let head = [set::fresh_head(attributes, work.now), Raw::default()];
        self.detached.insert(node, set::compose(head, &[], &[], &self.system.case));
        Ok(())
    }

    fn delete_node(&mut self, work: &mut WorkingCopy, node: NodeId) {
        self.detached.remove(&node);
        self.moved_extras = 0;
        self.free_slots.remove(&node);
        for attachment in self.system.attachments.remove(&node).unwrap_or_default() {
            for run in work.volume.extents(attachment.node).to_vec() {
                self.release(work, run);
                work.free.insert(run);
            }
            work.volume.set_extents(attachment.node, &[]);
        }
    }

    fn add_entry(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        let mut set = self.detached.remove(&node).unwrap_or_else(|| vec![Raw::default(); 2]);
        self.moved_extras = 0;
        let name = text::to_utf16(work.volume.name(node)).unwrap_or_default();
        set::edit(&mut set, |set| {
            *set = set::compose([set[0], set[1]], &name, Set(set).extras(), &self.system.case);
            describe_content(work, node, &mut set[1]);
        });
        self.place(work, work.volume[node].parent(), node, &set)
    }

    fn remove_entry(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let (dir, slots) = (work.volume[node].parent(), slots_of(work, node));
        self.free_slots_of(work, dir).vacate(slots);
        let set = read_slots(work, dir, slots);
        let mut deleted = set.clone();
        for slot in &mut deleted {
            // Type 80 without its top bit would end the directory.
            slot[0] = (slot[0] & !kind::IN_USE).max(1);
        }
        write_slots(work, dir, slots.start, &deleted);
        if set.len() >= 2 {
            self.moved_extras = Set(&set).extras().len();
            self.detached.insert(node, set);
        }
    }

    fn link(&mut self, work: &mut WorkingCopy, node: NodeId, link: Link) {
        bitmap::mark(work, self.system.bitmap, link.extent, true);
        let always_chained = node == NodeId::ROOT || work.volume.is_system(node);
        if always_chained || work.volume.extents(node).len() > 1 {
            write_links(&mut work.image, &self.geometry, link);
        }
    }

    fn release(&mut self, work: &mut WorkingCopy, extent: Extent) {
        bitmap::mark(work, self.system.bitmap, extent, false);
    }

    fn write_node(&mut self, work: &mut WorkingCopy, node: NodeId) {
        if node == NodeId::ROOT {
            return self.write_root(work);
        }
        if node == self.system.bitmap || node == self.system.upcase {
            return self.write_system_file(work, node);
        }
        if work.volume.is_system(node) {
            return self.write_attachment(work, node);
        }
        let mut was_contiguous = false;
        self.edit_set(work, node, |work, set| {
            was_contiguous = Set(set).allocation().is_contiguous;
            describe_content(work, node, &mut set[1]);
        });
        // Only the links around a change were written, and a run has had none before.
        if was_contiguous && work.volume.extents(node).len() > 1 {
            self.write_chain(work, node);
        }
    }

    fn set_modified(&mut self, work: &mut WorkingCopy, node: NodeId, time: Time) {
        self.edit_set(work, node, |_, set| {
            set::set_modified(&mut set[0], time);
            if !Set(set).is_dir() {
                set[0][file::ATTRIBUTES.at] |= ARCHIVE;
            }
        });
    }

    fn set_accessed(&mut self, work: &mut WorkingCopy, node: NodeId, time: Time) {
        self.edit_set(work, node, |_, set| set::set_accessed(&mut set[0], time));
    }

    /// A directory has no structure of its own: no count, and no dot entries.
    fn rebuild_directory(&mut self, _work: &mut WorkingCopy, _dir: NodeId) -> Result<()> {
        Ok(())
    }

    fn mark_changed(&mut self, work: &mut WorkingCopy) {
        let flags = work.get(&boot::FLAGS, 0);
        if flags & u64::from(state::CLEAR_TO_ZERO) != 0 {
            work.set(&boot::FLAGS, 0, flags ^ u64::from(state::CLEAR_TO_ZERO));
        }
    }

    fn recompute(&mut self, work: &mut WorkingCopy) -> Result<()> {
        let count = u64::from(self.geometry.count);
        let percent = 100 * count.saturating_sub(work.free.total().into()) / count;
        if ![PERCENT_UNKNOWN, percent].contains(&work.get(&boot::PERCENT, 0)) {
            work.set(&boot::PERCENT, 0, percent);
        }
        Ok(())
    }
}
