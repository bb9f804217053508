//! The entries of every directory.

use std::collections::BTreeMap;

use super::entry::{self, Dirent};
use super::table::InodeTable;
use crate::model::Kind;

#[derive(Debug, Clone, Copy)]
pub struct DirentSlot {
    pub index: u32,
    pub entry: Dirent,
    /// The inode that it should name.
    pub number: u32,
}

/// For each directory, the slots within its size that are not free.
pub type DirectoryEntries = BTreeMap<u32, Vec<DirentSlot>>;

pub fn read(table: &InodeTable) -> DirectoryEntries {
    table.directories().into_iter().map(|dir| (dir, slots_of(table, dir))).collect()
}

fn slots_of(table: &InodeTable, dir: u32) -> Vec<DirentSlot> {
    let (params, counted) = (table.params, table[dir].size / entry::SIZE);
    let mut slots = Vec::new();
    for (position, address) in table[dir].blocks.iter().enumerate() {
        let Some(block) = address.block() else { continue };
        let first = params.bytes(position) / entry::SIZE;
        for (index, entry) in (first..counted).zip(table.entries_in(block)) {
            // A packed directory has no free slots, so a blank one is a fault.
            if params.is_packed() || !entry.is_blank() {
                slots.push(DirentSlot { index: index as u32, entry, number: entry.number() });
            }
        }
    }
    slots
}

impl InodeTable<'_> {
    /// The directory that a directory's `..` names.
    pub fn stated_parent(&self, dir: u32) -> Option<u32> {
        let parent = self.dots_of(dir)?.parent;
        (parent != dir && self.kind(parent) == Some(Kind::Dir)).then_some(parent)
    }

    /// The slots of a directory's last block that lie past its size.
    pub fn uncounted(&self, dir: u32) -> Vec<Dirent> {
        let inode = &self[dir];
        let Some(last) = inode.block_before(inode.blocks.len()) else { return Vec::new() };
        let in_last = inode.size.saturating_sub(self.params.bytes(inode.blocks.len() - 1));
        self.entries_in(last).into_iter().skip((in_last / entry::SIZE) as usize).collect()
    }

    /// Whether a slot stands for a child, as against a dot entry, even one whose name is damaged.
    pub fn is_child_slot(&self, dir: u32, slot: &DirentSlot) -> bool {
        let is_dot_slot = (slot.index as usize) < self.params.dot_entries(dir, dir).len();
        let leads_down = || match self.kind(slot.number) {
            Some(Kind::Dir) => {
                self.stated_parent(slot.number) == Some(dir) && slot.number != self.params.root()
            }
            kind => kind.is_some(),
        };
        !slot.entry.is_dot() && !slot.entry.is_blank() && (!is_dot_slot || leads_down())
    }

    /// How many names an inode should have.
    pub fn names_due(&self, number: u32) -> u32 {
        match self.kind(number) {
            Some(Kind::Dir) => u32::from(number != self.params.root()),
            Some(_) => self[number].links,
            None => 0,
        }
    }

    /// Whether an entry's name is invalid, or may be noise.
    pub fn has_bad_name(&self, entry: &Dirent) -> bool {
        self.params.name_fault(entry.name()).is_some() || entry.is_like_noise()
    }

    /// For each inode, how many entries with a good name lead to it.
    pub fn count_names(&self, directories: &DirectoryEntries) -> Vec<u32> {
        let mut names = vec![0; self.params.numbers.end() as usize];
        for (&dir, slots) in directories {
            for slot in slots {
                if self.kind(slot.number).is_some()
                    && self.is_child_slot(dir, slot)
                    && !self.has_bad_name(&slot.entry)
                {
                    names[slot.number as usize] += 1;
                }
            }
        }
        names
    }
}
