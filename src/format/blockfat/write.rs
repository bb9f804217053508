//! Changing blockfat volumes.

use foldhash::HashMap;

use super::geometry::{Geometry, entry_offset};
use super::layout::{Entry, LAST, LONGEST_NAME, SLOT, entry, fresh_entry, name_fault};
use crate::device::Span;
use crate::editor::{Link, Rules, WorkingCopy, Writer};
use crate::error::{Error, Result};
use crate::format::byte_names;
use crate::model::{Extent, NodeId, Runs, Time};

fn slot_span(index: u64) -> Span {
    Span::new(index * SLOT, SLOT)
}

pub struct BlockfatWriter {
    geometry: Geometry,
    /// The entries of the nodes that are in no directory just now.
    detached: HashMap<NodeId, Vec<u8>>,
    /// For each plain directory that has been added to, a slot before which none is free.
    full_up_to: HashMap<NodeId, u64>,
}

impl BlockfatWriter {
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, detached: HashMap::default(), full_up_to: HashMap::default() }
    }

    /// How many slots can be in use.
    fn slot_count(&self, work: &WorkingCopy, dir: NodeId) -> u64 {
        let held = work.volume.readable_len(dir);
        (if self.geometry.is_counted { work.volume[dir].size.min(held) } else { held }) / SLOT
    }

    fn slots(&self, work: &WorkingCopy, dir: NodeId) -> Vec<Entry> {
        let places = work.volume.locate(dir, Span::new(0, self.slot_count(work, dir) * SLOT));
        let spans = places.into_iter().filter_map(|(at, len)| Some(Span::new(at?, len)));
        spans.flat_map(|span| Entry::read_all(&work.image, span)).collect()
    }

    /// The slot that a new entry of `dir` goes into.
    fn next_slot(&mut self, work: &WorkingCopy, dir: NodeId) -> u64 {
        let count = self.slot_count(work, dir);
        if self.geometry.is_counted {
            return count;
        }
        let is_free = |index: &u64| entry::START.get(&work.read_in(dir, slot_span(*index))) == 0;
        let first = self.full_up_to.entry(dir).or_default();
        *first = (*first..count).find(is_free).unwrap_or(count);
        *first
    }

    fn set_slot_count(&mut self, work: &mut WorkingCopy, dir: NodeId, count: u64) {
        if self.geometry.is_counted {
            work.volume[dir].size = count * SLOT;
            self.write_node(work, dir);
        }
    }

    /// Points a directory's dot entries, if it has any, at where it and its parent now start.
    fn write_dots(&self, work: &mut WorkingCopy, dir: NodeId, old_start: u32) {
        let (volume, parent) = (&work.volume, work.volume[dir].parent());
        let own = volume.first_unit(dir);
        let above = if parent == NodeId::NONE { own } else { volume.first_unit(parent) };
        for (index, slot) in
            self.slots(work, dir).iter().enumerate().filter(|(_, slot)| slot.start() != 0)
        {
            let describes_itself =
                index == 0 && !self.geometry.is_counted && slot.start() == old_start;
            let due = match slot.name() {
                b".." => above,
                b"." => own,
                // A child may by now start where the directory did.
                _ if describes_itself && !self.has_child_in(work, dir, 0) => own,
                _ => None,
            };
            if let Some(due) = due {
                work.set(&entry::START, slot.at, due);
            }
        }
    }

    fn has_child_in(&self, work: &WorkingCopy, dir: NodeId, slot: u32) -> bool {
        work.volume.children(dir).iter().any(|&child| work.volume[child].slot == slot)
    }
}

impl Writer for BlockfatWriter {
    fn rules(&self) -> Rules {
        Rules::USUAL
    }

    fn name_fault(&self, name: &[u8]) -> Option<String> {
        name_fault(name)
    }

    fn legal_name(&self, name: &[u8], suffix: &str) -> Vec<u8> {
        byte_names::legal(name, suffix, LONGEST_NAME)
    }

    fn file_units(&self, size: u64) -> Result<u32> {
        if size > u32::MAX.into() {
            return Err(Error::refused(format!(
                "{size} bytes is too large: a blockfat file has at most {} bytes; split it",
                u32::MAX
            )));
        }
        Ok(self.geometry.file_blocks(size))
    }

    fn directory_units(
        &mut self,
        work: &WorkingCopy,
        dir: NodeId,
        adding: Option<&[u8]>,
    ) -> Result<u32> {
        let slots = match adding {
            Some(_) => self.next_slot(work, dir) + 1,
            None => self.slot_count(work, dir),
        };
        let kept = if self.geometry.is_counted && adding.is_none() {
            0
        } else {
            work.volume.extents(dir).total()
        };
        Ok(self.geometry.file_blocks(slots * SLOT).max(kept))
    }

    fn create_node(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        self.detached.insert(node, fresh_entry(work.volume[node].is_dir(), work.now).to_vec());
        Ok(())
    }

    fn delete_node(&mut self, _: &mut WorkingCopy, node: NodeId) {
        self.detached.remove(&node);
    }

    fn add_entry(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        let (dir, is_dir) = (work.volume[node].parent(), work.volume[node].is_dir());
        let index = self.next_slot(work, dir);
        let mut bytes =
            self.detached.remove(&node).unwrap_or_else(|| fresh_entry(is_dir, work.now).to_vec());
        entry::NAME.set_bytes(&mut bytes, work.volume.name(node));
        // Until it has a block, anything but 0 keeps the slot.
        let start = work.volume.first_unit(node).unwrap_or(LAST);
        entry::START.set(&mut bytes, start);
        entry::LENGTH.set(&mut bytes, work.volume[node].size);
        work.volume[node].slot = index as u32;
        work.write_in(dir, slot_span(index).start, &bytes);
        self.set_slot_count(work, dir, index + 1);
        if is_dir {
            self.write_dots(work, node, start);
        }
        Ok(())
    }

    fn remove_entry(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let (dir, slot) = (work.volume[node].parent(), work.volume[node].slot);
        let mut gap = u64::from(slot);
        self.detached.insert(node, work.read_in(dir, slot_span(gap)));
        self.full_up_to.entry(dir).and_modify(|first| *first = gap.min(*first));
        if self.geometry.is_counted {
            let last = self.slot_count(work, dir).saturating_sub(1);
            let moved = work
                .volume
                .children(dir)
                .iter()
                .rev()
                .find(|&&child| u64::from(work.volume[child].slot) == last);
            if let Some(&moved) = moved {
                work.volume[moved].slot = slot;
            }
            work.write_in(dir, slot_span(gap).start, &work.read_in(dir, slot_span(last)));
            self.set_slot_count(work, dir, last);
            gap = last;
        }
        work.zero_in(dir, slot_span(gap));
    }

    fn link(&mut self, work: &mut WorkingCopy, _: NodeId, link: Link) {
        let word = move |index| link.next_of(index).unwrap_or(LAST).to_le_bytes();
        work.image.write_table(self.geometry.links(link.extent).start, link.extent.len, word);
    }

    fn release(&mut self, work: &mut WorkingCopy, extent: Extent) {
        work.image.zero(self.geometry.links(extent));
    }

    fn write_node(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let Some(at) = entry_offset(&self.geometry, &work.volume, node) else { return };
        let (old_start, start) =
            (work.get(&entry::START, at) as u32, work.volume.first_unit(node).unwrap_or(LAST));
        work.set(&entry::START, at, start);
        work.set(&entry::LENGTH, at, work.volume[node].size);
        if work.volume[node].is_dir() && old_start != start {
            self.write_dots(work, node, old_start);
            for child in work.volume.children(node).to_vec() {
                if work.volume[child].is_dir() {
                    self.write_dots(work, child, 0);
                }
            }
        }
    }

    fn set_modified(&mut self, work: &mut WorkingCopy, node: NodeId, time: Time) {
        if let Some(at) = entry_offset(&self.geometry, &work.volume, node) {
            work.set(&entry::MODIFIED, at, time.unix() as u64);
        }
    }

    fn set_accessed(&mut self, work: &mut WorkingCopy, node: NodeId, time: Time) {
        if let Some(at) = entry_offset(&self.geometry, &work.volume, node) {
            work.set(&entry::ACCESSED, at, time.unix() as u64);
        }
    }

    /// A counted directory has its gaps closed. A plain one has no structure but its entries.
    fn rebuild_directory(&mut self, work: &mut WorkingCopy, dir: NodeId) -> Result<()> {
        if !self.geometry.is_counted {
            return Ok(());
        }
        let children = work.volume.children(dir).iter().filter(|&&child| child != NodeId::ORPHANS);
        let children: HashMap<u32, NodeId> =
            children.map(|&child| (work.volume[child].slot, child)).collect();
        let mut count = 0;
        for (index, slot) in (0..).zip(self.slots(work, dir)) {
            let child = children.get(&index);
            if child.is_some() || slot.is_dot() && slot.start() != 0 {
                if let Some(&child) = child {
                    work.volume[child].slot = count as u32;
                }
                work.write_in(dir, slot_span(count).start, &slot.bytes);
                count += 1;
            }
        }
        work.zero_in(dir, Span::between(count * SLOT, self.slot_count(work, dir) * SLOT));
        self.set_slot_count(work, dir, count);
        Ok(())
    }

    fn recompute(&mut self, _: &mut WorkingCopy) -> Result<()> {
        Ok(())
    }
}
