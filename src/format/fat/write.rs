//! Changing a FAT volume.

use foldhash::HashMap;

use super::boot::check::BootSector;
use super::directory::codepage::Codepage;
use super::directory::index::SlotIndex;
use super::directory::names::{self, LOWER_EXTENSION, LOWER_STEM, ShortName};
use super::directory::slot::{self, DELETED, DOTS, RawSlot, Slot};
use super::geometry::{FIRST_CLUSTER, Geometry, MAX_SLOTS, SLOT, Width};
use super::layout::{
    ARCHIVE, DIRECTORY, LABEL, SYSTEM, UNKNOWN, bpb32, entry, is_summary, long, summary,
};
use crate::device::{CHUNK, Device, Span};
use crate::editor::{Link, Rules, WorkingCopy, Writer};
use crate::error::{Error, Result};
use crate::model::{Extent, Kind, NodeId, Runs, Time};

/// Boot sectors hold the place of these files. Their installers give them the system attribute,
/// which a tool that builds images may have dropped.
pub const BOOT_FILES: [&ShortName; 5] =
    [b"LDLINUX SYS", b"IO      SYS", b"MSDOS   SYS", b"IBMBIO  COM", b"IBMDOS  COM"];

/// The entry of a node that no directory has at the moment.
#[derive(Default)]
struct DetachedEntry {
    slot: RawSlot,
    /// Where it was and what it was called; `None` for a new node.
    place: Option<(NodeId, Vec<u8>)>,
    had_long_name: bool,
}

/// A node's `number` is the first slot of its long name, and its `slot` the entry after that.
pub struct FatWriter {
    boot: BootSector,
    geometry: Geometry,
    copies: Vec<u32>,
    codepage: Codepage,
    /// DFFS finds a directory's length by its end mark, so one slot must stay unused.
    spare_slots: u32,
    indexes: HashMap<NodeId, SlotIndex>,
    detached: HashMap<NodeId, DetachedEntry>,
}

fn slots_of(work: &WorkingCopy, node: NodeId) -> Extent {
    Extent::between(work.volume[node].number, work.volume[node].slot + 1)
}

/// Backup programs clear a file's archive bit, and whoever changes the file sets it again.
fn mark_for_backup(slot: &mut RawSlot) {
    if !Slot(slot).is_dir() {
        slot[entry::ATTRIBUTES.at] |= ARCHIVE;
    }
}

impl FatWriter {
    pub fn new(boot: &BootSector, codepage: Codepage, dffs: bool) -> Self {
        Self {
            geometry: boot.geometry,
            copies: boot.copies(),
            boot: boot.clone(),
            codepage,
            spare_slots: dffs.into(),
            indexes: HashMap::default(),
            detached: HashMap::default(),
        }
    }

    fn slot_index(&mut self, work: &WorkingCopy, dir: NodeId) -> &mut SlotIndex {
        self.indexes
            .entry(dir)
            .or_insert_with(|| SlotIndex::read(work, &self.geometry, dir, self.codepage))
    }

    /// Changes one slot of `dir`, if it has that slot, and returns it as it was.
    fn edit_slot(
        &self,
        work: &mut WorkingCopy,
        dir: NodeId,
        index: u32,
        edit: impl FnOnce(&mut RawSlot),
    ) -> RawSlot {
        let mut old = RawSlot::default();
        if let Some(at) = self.geometry.slot_at(&work.volume, dir, index) {
            work.image.read(at, &mut old);
            let mut new = old;
            edit(&mut new);
            if new != old {
                work.image.write(at, &new);
            }
        }
        old
    }

    fn read_entry(&self, work: &WorkingCopy, node: NodeId) -> Option<RawSlot> {
        let mut slot = RawSlot::default();
        work.image.read(self.geometry.entry_at(&work.volume, node)?, &mut slot);
        Some(slot)
    }

    fn edit_entry(
        &self,
        work: &mut WorkingCopy,
        node: NodeId,
        edit: impl FnOnce(&mut RawSlot),
    ) -> RawSlot {
        self.edit_slot(work, work.volume[node].parent(), work.volume[node].slot, edit)
    }

    fn describe_content(&self, work: &WorkingCopy, node: NodeId, slot: &mut RawSlot) {
        slot::set_first(slot, work.volume.first_unit(node).unwrap_or(0), self.geometry.is_fat32());
        entry::LENGTH
            .set(slot, if work.volume[node].is_dir() { 0 } else { work.volume[node].size });
    }

    /// Points the dot entries that `dir` has at itself and its parent.
    fn update_dots(&self, work: &mut WorkingCopy, dir: NodeId) {
        for (index, target) in [(0, dir), (1, work.volume[dir].parent())] {
            let cluster = match target {
                NodeId::NONE => continue,
                NodeId::ROOT => 0,
                _ => work.volume.first_unit(target).unwrap_or(0),
            };
            self.edit_slot(work, dir, index, |slot| {
                if Slot(slot).name() == DOTS[index as usize] {
                    slot::set_first(slot, cluster, self.geometry.is_fat32());
                }
            });
        }
    }

    /// The children of `dir` that are in the slots of its dot entries.
    fn entries_in_dot_slots(work: &WorkingCopy, dir: NodeId) -> Vec<NodeId> {
        let start = work.read_in(dir, Span::new(0, 2 * SLOT));
        if dir == NodeId::ROOT || slot::slots(&start).all(|slot| slot.is_dot() || !slot.is_live()) {
            return Vec::new();
        }
        work.volume.children(dir).iter().copied().filter(|&id| work.volume[id].number < 2).collect()
    }

    fn full(&self, work: &WorkingCopy, dir: NodeId) -> Error {
        if self.geometry.is_fixed_root(dir) {
            return Error::no_room(format!(
                "no space: the root directory of this volume has only {} slots, and a long name \
                 takes several; use a subdirectory",
                self.geometry.root_slots
            ));
        }
        Error::no_room(format!(
            "no space: {} has reached FAT's limit of {MAX_SLOTS} slots; use another directory",
            work.volume.shown(dir)
        ))
    }

    /// The short name for an entry called `name`, and the case flags if it needs no long name.
    /// `old` is its entry, if it had this name before.
    fn choose_short_name(
        &mut self,
        work: &WorkingCopy,
        dir: NodeId,
        name: &[u8],
        old: Option<&DetachedEntry>,
    ) -> (ShortName, Option<u8>) {
        if let Some(short) = names::as_short(name) {
            return short;
        }
        let codepage = self.codepage;
        let slot_index = self.slot_index(work, dir);
        if let Some(DetachedEntry { slot: old, had_long_name, .. }) = old
            && let short = *Slot(old).name()
            && names::short_fault(&short, codepage).is_none()
            && slot_index.is_free(&short)
        {
            // A name that was only short stays so. Its code page may not be ours, and a long name
            // would make our decoding of it permanent.
            let case = old[entry::CASE.at] & (LOWER_STEM | LOWER_EXTENSION);
            return (short, (!had_long_name).then_some(case));
        }
        (slot_index.new_alias(name), None)
    }

    /// Gives other entries of `dir` whose alias is `name` a new one.
    fn rename_clashing_aliases(&mut self, work: &mut WorkingCopy, dir: NodeId, name: &[u8]) {
        let key = work.volume.name_key(name);
        for other in self.slot_index(work, dir).users_of(&key).to_vec() {
            let (slots, name) = (slots_of(work, other), work.volume.name(other).to_vec());
            if slots.len == 1 || work.volume.name_key(&name) == key {
                continue;
            }
            let alias = self.slot_index(work, dir).new_alias(&name);
            let old = self.edit_entry(work, other, |slot| entry::NAME.set_bytes(slot, &alias));
            for index in slots.start..slots.last() {
                self.edit_slot(work, dir, index, |part| {
                    long::CHECKSUM.set(part, names::checksum(&alias))
                });
            }
            self.slot_index(work, dir).forget(work, other, Slot(&old).name());
            self.slot_index(work, dir).note(work, other, &alias);
        }
    }

    fn set_entries(
        &self,
        work: &mut WorkingCopy,
        run: Extent,
        value: impl Fn(u32) -> u32 + Copy + Send + Sync + 'static,
    ) {
        let width = self.geometry.width();
        for &copy in &self.copies {
            let span = self.geometry.entries(copy, run);
            let is_plain =
                |part: Span| work.image.bytes(part).chunks(4).all(|word| word[3] >> 4 == 0);
            if width == Width::Fat32 && run.len > 1024 && span.chunks(CHUNK).all(is_plain) {
                work.image
                    .write_table(span.start, run.len, move |index| value(index).to_le_bytes());
                continue;
            }
            let odd = if width == Width::Fat12 { run.start % 2 } else { 0 };
            let span = self.geometry.entries(copy, Extent::between(run.start - odd, run.end()));
            let mut table = work.image.bytes(span);
            for index in 0..run.len {
                width.set(&mut table, odd + index, value(index));
            }
            work.image.write(span.start, &table);
        }
    }
}

impl Writer for FatWriter {
    fn rules(&self) -> Rules {
        Rules { found_directory: "FOUND.000", root_is_pinned: false, ..Rules::USUAL }
    }

    fn name_fault(&self, name: &[u8]) -> Option<String> {
        names::new_name_fault(name)
    }

    fn legal_name(&self, name: &[u8], suffix: &str) -> Vec<u8> {
        names::legal_name(name, suffix)
    }

    fn short_name(&self, work: &WorkingCopy, node: NodeId) -> Option<Vec<u8>> {
        Some(names::entry_name(&self.read_entry(work, node)?, self.codepage))
    }

    fn is_pinned(&self, work: &WorkingCopy, node: NodeId) -> bool {
        let Some(slot) = self.read_entry(work, node) else { return false };
        let slot = Slot(&slot);
        !slot.is_dir() && (slot.attributes() & SYSTEM != 0 || BOOT_FILES.contains(&slot.name()))
    }

    fn file_units(&self, size: u64) -> Result<u32> {
        match u32::try_from(size) {
            Ok(_) => Ok(self.geometry.units().holding(size)),
            Err(_) => Err(Error::refused("a file on FAT must be smaller than 4 GiB; split it")),
        }
    }

    fn directory_units(
        &mut self,
        work: &WorkingCopy,
        dir: NodeId,
        adding: Option<&[u8]>,
    ) -> Result<u32> {
        let capacity =
            SlotIndex::capacity(work, &self.geometry, dir).saturating_sub(self.spare_slots);
        let end = match adding {
            Some(name) => self
                .slot_index(work, dir)
                .free_slots
                .find(names::slots_for(name), capacity)
                .map(Extent::end),
            None => match &Self::entries_in_dot_slots(work, dir)[..] {
                [] => Some(0),
                entries_in_dot_slots => {
                    let mut free_slots = self.slot_index(work, dir).free_slots.clone();
                    entries_in_dot_slots.iter().try_fold(0, |end, &node| {
                        let slots =
                            free_slots.find(names::slots_for(work.volume.name(node)), capacity)?;
                        free_slots.take(slots);
                        Some(slots.end().max(end))
                    })
                }
            },
        };
        let end = end.ok_or_else(|| self.full(work, dir))?;
        if self.geometry.is_fixed_root(dir) {
            return Ok(0);
        }
        let slots = (end + self.spare_slots).clamp(1, MAX_SLOTS);
        Ok(work.volume.units.holding(u64::from(slots) * SLOT).max(work.volume.extents(dir).total()))
    }

    fn create_node(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        let attributes = if work.volume[node].is_dir() { DIRECTORY } else { ARCHIVE };
        let slot = slot::fresh(attributes, work.now);
        self.detached.insert(node, DetachedEntry { slot, ..Default::default() });
        Ok(())
    }

    fn delete_node(&mut self, _work: &mut WorkingCopy, node: NodeId) {
        self.detached.remove(&node);
        self.indexes.remove(&node);
    }

    fn add_entry(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        let (dir, name) = (work.volume[node].parent(), work.volume.name(node).to_vec());
        let old = self.detached.remove(&node).unwrap_or_default();
        let keeps_name = old.place.as_ref().is_some_and(|(_, old_name)| *old_name == name);
        let keeps_directory = old.place.as_ref().is_some_and(|(old_dir, _)| *old_dir == dir);
        let mut slot = old.slot;
        if !(keeps_name && keeps_directory) {
            mark_for_backup(&mut slot);
        }
        self.rename_clashing_aliases(work, dir, &name);
        let (short, case) = self.choose_short_name(work, dir, &name, keeps_name.then_some(&old));
        let count = if case.is_some() { 1 } else { names::slots_for(&name) };
        let capacity =
            SlotIndex::capacity(work, &self.geometry, dir).saturating_sub(self.spare_slots);
        let slot_index = self.slot_index(work, dir);
        let Some(slots) = slot_index.free_slots.find(count, capacity) else {
            return Err(self.full(work, dir));
        };
        slot_index.free_slots.take(slots);
        slot_index.note(work, node, &short);
        entry::NAME.set_bytes(&mut slot, &short);
        slot[entry::CASE.at] =
            slot[entry::CASE.at] & !(LOWER_STEM | LOWER_EXTENSION) | case.unwrap_or(0);
        self.describe_content(work, node, &mut slot);
        let parts = if case.is_some() {
            Vec::new()
        } else {
            names::long_slots(&name, names::checksum(&short))
        };
        for (index, content) in slots.units().zip(parts.into_iter().chain([slot])) {
            self.edit_slot(work, dir, index, |place| *place = content);
        }
        (work.volume[node].number, work.volume[node].slot) = (slots.start, slots.last());
        if work.volume[node].is_dir() {
            self.update_dots(work, node);
        }
        Ok(())
    }

    fn remove_entry(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let (dir, slots) = (work.volume[node].parent(), slots_of(work, node));
        self.slot_index(work, dir).vacate(slots);
        let mut old = RawSlot::default();
        for index in slots.units() {
            old = self.edit_slot(work, dir, index, |slot| slot[0] = DELETED);
        }
        self.slot_index(work, dir).forget(work, node, Slot(&old).name());
        let place = Some((dir, work.volume.name(node).to_vec()));
        self.detached
            .insert(node, DetachedEntry { slot: old, place, had_long_name: slots.len > 1 });
    }

    fn link(&mut self, work: &mut WorkingCopy, _node: NodeId, link: Link) {
        let end = self.geometry.width().mask();
        self.set_entries(work, link.extent, move |index| link.next_of(index).unwrap_or(end));
    }

    fn release(&mut self, work: &mut WorkingCopy, extent: Extent) {
        self.set_entries(work, extent, |_| 0);
    }

    fn write_node(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let first = work.volume.first_unit(node).unwrap_or(0);
        if node == NodeId::ROOT {
            for base in self.boot.sectors() {
                if self.geometry.is_fat32() && work.get(&bpb32::ROOT, base) != u64::from(first) {
                    work.set(&bpb32::ROOT, base, first);
                }
            }
            return;
        }
        let mut new = self.edit_entry(work, node, |_| {});
        let has_moved = Slot(&new).first(self.geometry.is_fat32()) != first;
        self.describe_content(work, node, &mut new);
        self.edit_entry(work, node, |slot| *slot = new);
        if has_moved && work.volume[node].is_dir() {
            let children = work.volume.children(node).iter().copied();
            let below: Vec<NodeId> = children.filter(|&id| work.volume[id].is_dir()).collect();
            for dir in below.into_iter().chain([node]) {
                self.update_dots(work, dir);
            }
        }
    }

    fn set_modified(&mut self, work: &mut WorkingCopy, node: NodeId, time: Time) {
        self.edit_entry(work, node, |slot| {
            slot::set_modified(slot, time);
            mark_for_backup(slot);
        });
    }

    fn set_accessed(&mut self, work: &mut WorkingCopy, node: NodeId, time: Time) {
        self.edit_entry(work, node, |slot| slot::set_accessed(slot, time));
    }

    fn max_reservation(&self, kind: Kind) -> u64 {
        if kind == Kind::Dir { u64::from(MAX_SLOTS) * SLOT } else { u32::MAX.into() }
    }

    fn rebuild_directory(&mut self, work: &mut WorkingCopy, dir: NodeId) -> Result<()> {
        if dir == NodeId::ROOT {
            return Ok(());
        }
        for node in Self::entries_in_dot_slots(work, dir) {
            self.remove_entry(work, node);
            self.add_entry(work, node)?;
        }
        let fresh = slot::fresh(DIRECTORY, work.now);
        for (index, name) in (0..).zip(DOTS) {
            self.edit_slot(work, dir, index, |slot| {
                if Slot(slot).name() != name {
                    *slot = fresh;
                    entry::NAME.set_bytes(slot, name);
                }
                slot[entry::ATTRIBUTES.at] = slot[entry::ATTRIBUTES.at] & !LABEL | DIRECTORY;
                entry::LENGTH.set(slot, 0u32);
            });
        }
        self.update_dots(work, dir);
        Ok(())
    }

    fn recompute(&mut self, work: &mut WorkingCopy) -> Result<()> {
        let Some(Span { start, .. }) = self.boot.summary() else { return Ok(()) };
        let sector = work.image.bytes(Span::new(start, summary::SIZE as u64));
        if !is_summary(&sector) {
            return Ok(());
        }
        if ![UNKNOWN, work.free.total()].contains(&summary::FREE.get32(&sector)) {
            work.set(&summary::FREE, start, work.free.total());
        }
        let hint = summary::NEXT.get32(&sector);
        if hint != UNKNOWN && !self.geometry.clusters().contains(hint) {
            work.set(&summary::NEXT, start, FIRST_CLUSTER);
        }
        Ok(())
    }
}
