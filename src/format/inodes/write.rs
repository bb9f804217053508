//! Changing a volume of inodes.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::entry::{self, Dirent};
use super::params::{ADDRESSES, BlockRole, DirectoryStyle, Params};
use crate::device::{Overlay, Span};
use crate::editor::{Link, Rules, WorkingCopy, Writer};
use crate::error::{Error, Result};
use crate::format::byte_names;
use crate::model::{Extent, FieldDef, Flags, Kind, NodeId, Runs, Time, Volume};
use crate::text;

fn set(params: &Params, image: &mut Overlay, number: u32, field: &FieldDef, value: impl Into<u64>) {
    image.write(params.field_span(field, number).start, &field.encode(value));
}

/// Marks an inode as used, field by field, since the root's may share its bytes with a superblock.
fn mark_live(params: &Params, image: &mut Overlay, number: u32, kind: Kind) {
    set(params, image, number, &params.fields.kind, params.code_of(kind));
    set(params, image, number, &params.fields.starts_at_one, 1u32);
    if let Some(bitmap) = params.inode_bitmap {
        bitmap.mark(image, Extent::unit(number), true);
    }
}

/// Gives a blank volume its root, in the first data block.
pub fn make_root(params: &Params, image: &mut Overlay) {
    let (root, block) = (params.root(), params.units.range.start);
    let dots = params.dot_entries(root, root);
    let bytes: Vec<u8> =
        dots.iter().flat_map(|&(name, number)| Dirent::encode(number, name.as_bytes())).collect();
    mark_live(params, image, root, Kind::Dir);
    set(params, image, root, &params.fields.size, bytes.len() as u64 / params.size_step(Kind::Dir));
    set(params, image, root, &params.address(0), block);
    image.write(params.units.offset(block), &bytes);
    params.block_bitmap.mark(image, Extent::between(0, block + 1), true);
    if let Some(mark) = params.layout_mark {
        image.write(mark.at, mark.bytes);
    }
}

pub struct InodeWriter {
    params: Params,
    free_inodes: BTreeSet<u32>,
    /// For each directory that has been added to, a slot before which none is free.
    full_up_to: HashMap<NodeId, u64>,
}

/// The children that have an inode, and so an entry.
fn entered(volume: &Volume, dir: NodeId) -> impl Iterator<Item = NodeId> + '_ {
    let is_entered =
        |&child: &NodeId| child != NodeId::ORPHANS && !volume[child].flags.has(Flags::UNRECORDED);
    volume.children(dir).iter().copied().filter(is_entered)
}

impl InodeWriter {
    pub fn new(params: Params, volume: &Volume) -> Self {
        let mut free_inodes: BTreeSet<u32> = params.numbers.units().collect();
        for id in volume.ids().filter(|&id| !volume[id].flags.has(Flags::UNRECORDED)) {
            free_inodes.remove(&volume[id].number);
        }
        Self { params, free_inodes, full_up_to: HashMap::default() }
    }

    fn dots(&self, volume: &Volume, dir: NodeId) -> Vec<(&'static str, u32)> {
        let parent = match volume[dir].parent() {
            NodeId::NONE | NodeId::ORPHANS => self.params.root(),
            parent => volume[parent].number,
        };
        self.params.dot_entries(volume[dir].number, parent)
    }

    /// The slot that a new entry of `dir` goes into.
    fn next_slot(&mut self, work: &WorkingCopy, dir: NodeId) -> u64 {
        let slots = work.volume[dir].size / entry::SIZE;
        let dots = self.dots(&work.volume, dir).len() as u64;
        if self.params.directory_style == DirectoryStyle::Packed {
            return slots.max(dots);
        }
        let is_free = |slot: &u64| {
            work.read_in(dir, entry::fields::NUMBER.span(slot * entry::SIZE)) == [0, 0]
        };
        let first = self.full_up_to.entry(dir).or_insert(dots);
        *first = (*first..slots).find(is_free).unwrap_or(slots.max(dots));
        *first
    }

    /// Sets how many slots count. Blocks that come into use may hold old addresses, or worse.
    fn set_slots(&mut self, work: &mut WorkingCopy, dir: NodeId, slots: u64) {
        let (old, new) = (work.volume[dir].size, slots * entry::SIZE);
        if new > old {
            work.zero_in(dir, Span::between(old, new.next_multiple_of(self.params.block_size())));
        }
        work.volume[dir].size = new;
        self.write_node(work, dir);
    }

    fn write_dots(&self, work: &mut WorkingCopy, dir: NodeId) {
        for (slot, (name, number)) in (0..).zip(self.dots(&work.volume, dir)) {
            work.write_in(dir, slot * entry::SIZE, &Dirent::encode(number, name.as_bytes()));
        }
    }

    /// A node's units are its data blocks and then its indirect blocks.
    fn write_addresses(&self, work: &mut WorkingCopy, node: NodeId) {
        let (params, record) = (&self.params, work.volume[node]);
        let units: Vec<u32> =
            work.volume.extents(node).iter().flat_map(|run| run.units()).collect();
        let data = params.blocks_for(record.kind, record.size).min(units.len());
        // A directory is given its next block before its size grows, so there may be units between.
        let indirect = &units[data.max(units.len().saturating_sub(params.indirect_limit(data)))..];
        let mut in_inode = [0; ADDRESSES];
        let mut lists = vec![vec![0; params.units.size as usize]; indirect.len()];
        let data_places = (0..data).map(BlockRole::Data).zip(&units);
        for (place, &block) in data_places.chain((0..).map(BlockRole::Indirect).zip(indirect)) {
            match params.pointer_to(place) {
                (None, slot) => in_inode[slot] = block,
                (Some(holder), slot) => {
                    if let Some(list) = lists.get_mut(holder) {
                        params.listed_address(slot).set(list, block);
                    }
                }
            }
        }
        for (slot, block) in in_inode.into_iter().enumerate().take(params.max_blocks(record.kind)) {
            set(params, &mut work.image, record.number, &params.address(slot), block);
        }
        for (&block, list) in indirect.iter().zip(lists) {
            work.image.write(params.units.offset(block), &list);
        }
    }

    /// Writes the mark of the layout once no file shows the layout any longer.
    fn keep_layout(&self, work: &mut WorkingCopy) {
        let Some(mark) = self.params.layout_mark else { return };
        let volume = &work.volume;
        let shows_it = |(id, _)| volume.extents(id).total() as usize > self.params.direct + 1;
        if !volume.walk(NodeId::ROOT).any(shows_it) {
            work.image.write(mark.at, mark.bytes);
        }
    }

    fn write_entry(work: &mut WorkingCopy, node: NodeId, slot: u64) {
        let bytes = Dirent::encode(work.volume[node].number, work.volume.name(node));
        work.volume[node].slot = slot as u32;
        work.write_in(work.volume[node].parent(), slot * entry::SIZE, &bytes);
    }
}

impl Writer for InodeWriter {
    fn rules(&self) -> Rules {
        Rules::USUAL
    }

    fn name_fault(&self, name: &[u8]) -> Option<String> {
        self.params.name_fault(name)
    }

    fn legal_name(&self, name: &[u8], suffix: &str) -> Vec<u8> {
        byte_names::legal(name, suffix, self.params.longest_name)
    }

    fn file_units(&self, size: u64) -> Result<u32> {
        let (blocks, most) =
            (self.params.blocks_for(Kind::File, size), self.params.max_blocks(Kind::File));
        if blocks > most {
            let (title, limit) = (self.params.title, self.params.units.bytes(most as u32));
            return Err(Error::refused(format!(
                "{size} bytes is too large: in {title} a file has at most {most} blocks, which is {limit} bytes; split it"
            )));
        }
        Ok(self.params.units_for(blocks))
    }

    fn stored_size(&self, size: u64) -> u64 {
        size.checked_next_multiple_of(self.params.size_step(Kind::File)).unwrap_or(size)
    }

    fn directory_units(
        &mut self,
        work: &WorkingCopy,
        dir: NodeId,
        adding: Option<&[u8]>,
    ) -> Result<u32> {
        let (params, volume) = (self.params, &work.volume);
        let slots = match adding {
            Some(_) => self.next_slot(work, dir) + 1,
            None => (self.dots(volume, dir).len() + entered(volume, dir).count()) as u64,
        };
        let most = params.units.bytes(params.max_blocks(Kind::Dir) as u32) / entry::SIZE;
        if slots > most {
            return Err(Error::no_room(format!(
                "{} is full: in {} a directory has at most {most} entries; use a subdirectory",
                volume.shown(dir),
                params.title
            )));
        }
        Ok(params
            .units_for(params.blocks_for(Kind::Dir, slots * entry::SIZE))
            .max(volume.extents(dir).total()))
    }

    fn create_node(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        let number = self.free_inodes.pop_first().ok_or_else(|| {
            let all = text::count(self.params.numbers.len, "inode");
            Error::no_room(format!(
                "no space: all {all} are in use; remove something or use a larger volume"
            ))
        })?;
        work.volume[node].number = number;
        work.image.zero(self.params.inode_span(number));
        mark_live(&self.params, &mut work.image, number, work.volume[node].kind);
        Ok(())
    }

    fn delete_node(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let number = work.volume[node].number;
        self.free_inodes.insert(number);
        work.image.zero(self.params.inode_span(number));
        if let Some(bitmap) = self.params.inode_bitmap {
            bitmap.mark(&mut work.image, Extent::unit(number), false);
        }
    }

    fn add_entry(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()> {
        let dir = work.volume[node].parent();
        let slot = self.next_slot(work, dir);
        if (slot + 1) * entry::SIZE > work.volume[dir].size {
            self.set_slots(work, dir, slot + 1);
        }
        Self::write_entry(work, node, slot);
        if work.volume[node].is_dir() {
            self.write_dots(work, node);
        }
        Ok(())
    }

    fn remove_entry(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let (dir, slot) = (work.volume[node].parent(), work.volume[node].slot);
        let span = |slot: u32| Span::new(u64::from(slot) * entry::SIZE, entry::SIZE);
        if self.params.directory_style == DirectoryStyle::Slotted {
            self.full_up_to.entry(dir).and_modify(|first| *first = (*first).min(slot.into()));
            return work.zero_in(dir, span(slot));
        }
        let last = ((work.volume[dir].size / entry::SIZE) as u32).saturating_sub(1);
        let moved = entered(&work.volume, dir).find(|&child| work.volume[child].slot == last);
        if let Some(moved) = moved {
            work.volume[moved].slot = slot;
        }
        work.write_in(dir, span(slot).start, &work.read_in(dir, span(last)));
        work.zero_in(dir, span(last));
        self.set_slots(work, dir, last.into());
    }

    fn link(&mut self, work: &mut WorkingCopy, _: NodeId, link: Link) {
        self.params.block_bitmap.mark(&mut work.image, link.extent, true);
    }

    fn release(&mut self, work: &mut WorkingCopy, extent: Extent) {
        self.params.block_bitmap.mark(&mut work.image, extent, false);
    }

    fn write_node(&mut self, work: &mut WorkingCopy, node: NodeId) {
        let (params, record) = (&self.params, work.volume[node]);
        let (number, fields) = (record.number, params.fields);
        let code = work.get(&fields.kind, params.inode_span(number).start);
        if node == NodeId::ROOT && code == 0 {
            mark_live(params, &mut work.image, number, Kind::Dir);
        }
        // A symbolic link that is given more than a path, or nothing, is a file from then on.
        if params.link_code == Some(code) && !params.is_link(code, record.size) {
            set(params, &mut work.image, number, &fields.kind, params.code_of(record.kind));
        }
        let size = record.size / params.size_step(record.kind);
        set(params, &mut work.image, number, &fields.size, size);
        self.write_addresses(work, node);
    }

    fn set_modified(&mut self, _: &mut WorkingCopy, _: NodeId, _: Time) {}

    fn rebuild_directory(&mut self, work: &mut WorkingCopy, dir: NodeId) -> Result<()> {
        let dots = self.dots(&work.volume, dir).len() as u64;
        let mut children: Vec<NodeId> = entered(&work.volume, dir).collect();
        children.sort_by_key(|&child| work.volume[child].slot);
        let needed = dots + children.len() as u64;
        let slots = match self.params.directory_style {
            DirectoryStyle::Slotted => needed.max(work.volume[dir].size / entry::SIZE),
            DirectoryStyle::Packed => needed,
        };
        self.set_slots(work, dir, slots);
        let blocks = self.params.blocks_for(Kind::Dir, slots * entry::SIZE);
        work.zero_in(dir, Span::new(0, self.params.units.bytes(blocks as u32)));
        self.write_dots(work, dir);
        // Each keeps its slot where the others leave it room, so that few bytes change.
        let mut next = dots;
        for (child, after) in children.iter().copied().zip((1..=children.len() as u64).rev()) {
            let slot = u64::from(work.volume[child].slot).min(slots - after).max(next);
            Self::write_entry(work, child, slot);
            next = slot + 1;
        }
        self.full_up_to.remove(&dir);
        Ok(())
    }

    fn recompute(&mut self, work: &mut WorkingCopy) -> Result<()> {
        self.keep_layout(work);
        let Some(field) = self.params.fields.links else { return Ok(()) };
        let volume = &work.volume;
        let mut counts: HashMap<u32, (Kind, u32)> =
            HashMap::from_iter([(self.params.root(), (Kind::Dir, 1))]);
        for (id, _) in
            volume.walk(NodeId::ROOT).filter(|&(id, _)| !volume[id].flags.has(Flags::UNRECORDED))
        {
            let node = &volume[id];
            counts.entry(node.number).or_insert((node.kind, 0)).1 += 1;
            counts
                .entry(volume[node.parent()].number)
                .and_modify(|parent| parent.1 += u32::from(node.is_dir()));
        }
        for (number, (kind, exact)) in counts {
            let base = self.params.inode_span(number).start;
            if !self.params.accepts_links(kind, work.get(&field, base) as u32, exact) {
                work.set(&field, base, exact);
            }
        }
        Ok(())
    }
}
