//! The entries of every directory, and pointing wrong ones back at the inodes that lack a name.

use std::collections::BTreeMap;

use super::entry::{self, BlockKind, Entry};
use super::table::InodeTable;
use super::{DirectoryStyle, dot_entries};
use crate::model::Kind;

/// With more inodes than this without a name, the entries are not what is wrong.
const MAX_UNNAMED: usize = 16;

#[derive(Debug, Clone, Copy)]
pub struct Slot {
    pub index: u32,
    pub entry: Entry,
    /// The inode that it should name.
    pub number: u32,
}

/// For each directory, the slots within its size that are not free.
pub type Directories = BTreeMap<u32, Vec<Slot>>;

pub fn read(table: &InodeTable) -> Directories {
    let per_block = (table.params.block_size() / entry::SIZE) as u32;
    let slots_of = |dir: u32| {
        let blocks = (0..)
            .zip(&table[dir].blocks)
            .filter_map(|(position, address)| Some((position, address.block()?)));
        let slots = blocks.flat_map(|(position, block): (u32, u32)| {
            (position * per_block..).zip(table.entries_in(block))
        });
        let counted = slots.filter(|(index, _)| u64::from(*index) < table[dir].size / entry::SIZE);
        let used = counted.filter(|(_, entry)| {
            table.params.directory_style == DirectoryStyle::Packed || !entry.is_blank()
        });
        (dir, used.map(|(index, entry)| Slot { index, entry, number: entry.number() }).collect())
    };
    table.directories().into_iter().map(slots_of).collect()
}

impl InodeTable<'_> {
    /// The directory that a directory's `..` names.
    pub fn stated_parent(&self, dir: u32) -> Option<u32> {
        match self.start_in(self[dir].block(0)?)? {
            BlockKind::Start { parent, .. } => {
                Some(parent).filter(|&parent| parent != dir && self.kind(parent) == Some(Kind::Dir))
            }
            _ => None,
        }
    }

    /// The slots of a directory's last block that lie past its size.
    pub fn uncounted(&self, dir: u32) -> Vec<Entry> {
        let inode = &self[dir];
        let Some(last) = inode.blocks.last().and_then(|address| address.block()) else {
            return Vec::new();
        };
        let before = self.params.units.bytes(inode.blocks.len() as u32 - 1);
        self.entries_in(last)
            .into_iter()
            .skip((inode.size.saturating_sub(before) / entry::SIZE) as usize)
            .collect()
    }

    /// Whether a slot stands for a child, as against a dot entry, even one whose name is damaged.
    pub fn is_child_slot(&self, dir: u32, slot: &Slot) -> bool {
        let is_dot_slot = (slot.index as usize) < dot_entries(self.params, dir, dir).len();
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

    /// For each inode, how many entries with a valid name lead to it.
    pub fn count_names(&self, listings: &Directories) -> Vec<u32> {
        let mut names = vec![0; self.params.numbers.end() as usize];
        for (&dir, slots) in listings {
            let is_name = |slot: &&Slot| {
                self.is_child_slot(dir, slot) && self.params.name_fault(slot.entry.name()).is_none()
            };
            for slot in slots.iter().filter(is_name).filter(|slot| self.kind(slot.number).is_some())
            {
                names[slot.number as usize] += 1;
            }
        }
        names
    }
}

/// How well `number` fits between the numbers of a slot's neighbours, which are given out in order.
fn fit(dir: u32, slots: &[Slot], at: usize, number: u32) -> i32 {
    let previous = at.checked_sub(1).map(|at| slots[at]).filter(|slot| !slot.entry.is_dot());
    let (previous, next) =
        (previous.map_or(dir, |slot| slot.number), slots.get(at + 1).map(|slot| slot.number));
    let is_between = previous < number && next.is_none_or(|next| number < next);
    i32::from(previous + 1 == number) + i32::from(next == Some(number + 1)) + i32::from(is_between)
}

/// An inode that lacks a name and an entry that leads to nothing, or to what has names enough, are
/// taken for the two ends of one damaged number.
pub fn redirect(table: &InodeTable, listings: &mut Directories) {
    let mut names = table.count_names(listings);
    let mut unnamed: Vec<u32> =
        table.live().filter(|&n| names[n as usize] < table.names_due(n)).collect();
    // Blank entries that count are those that a torn save never wrote, and explain what lacks a name.
    if unnamed.is_empty() || listings.values().flatten().any(|slot| slot.entry.is_blank()) {
        return;
    }
    // An entry whose name is damaged still leads to its inode.
    for slot in listings
        .values()
        .flatten()
        .filter(|slot| table.params.name_fault(slot.entry.name()).is_some())
    {
        unnamed.retain(|&number| number != slot.number);
    }
    // So does one that a size has left out. A directory whose block was never written had none.
    for entry in listings.keys().flat_map(|&dir| table.uncounted(dir)).filter(Entry::reads_well) {
        unnamed.retain(|&number| number != entry.number());
    }
    unnamed.retain(|&number| !table[number].is_dir() || table.stated_parent(number).is_some());
    if unnamed.len() > MAX_UNNAMED {
        return;
    }
    for &number in &unnamed {
        let parent = table.stated_parent(number).filter(|_| table[number].is_dir());
        let mut candidates = Vec::new();
        for (&dir, slots) in
            listings.iter().filter(|(dir, _)| parent.is_none_or(|parent| **dir == parent))
        {
            for (at, slot) in slots.iter().enumerate() {
                let is_surplus = table.kind(slot.number).is_none()
                    || names[slot.number as usize] > table.names_due(slot.number);
                // A link count that is too high is likelier than a directory's entry for a file.
                let is_other_kind =
                    names[number as usize] > 0 && table.kind(slot.number) == Some(Kind::Dir);
                if is_surplus
                    && !is_other_kind
                    && dir != number
                    && slot.entry.reads_well()
                    && table.is_child_slot(dir, slot)
                {
                    let held = match table.kind(slot.number) {
                        Some(Kind::Dir) if table.stated_parent(slot.number) != Some(dir) => -4,
                        Some(_) => fit(dir, slots, at, slot.number),
                        None => 0,
                    };
                    // An old copy of an entry has its name too.
                    let namesakes = || {
                        slots.iter().filter(|other| other.entry.name() == slot.entry.name()).count()
                    };
                    if table.kind(slot.number).is_none()
                        || candidates.len() > MAX_UNNAMED
                        || namesakes() == 1
                    {
                        candidates.push((fit(dir, slots, at, number) - held, dir, at, slot.number));
                    }
                }
            }
        }
        candidates.sort_unstable();
        let Some((score, dir, at, said)) = candidates.pop() else { continue };
        let is_clear = candidates.last().is_none_or(|second| second.0 < score);
        let is_sole = unnamed.len() == 1
            && table.lost.is_empty()
            && candidates.iter().all(|other| other.3 == said);
        // An entry for an inode that was freed in good order is only out of date.
        let is_stale = table.params.numbers.contains(said)
            && table.kind(said).is_none()
            && table[said].size_field > 0;
        let is_enough = match table.kind(said) {
            Some(_) => score >= 1,
            None => names[number as usize] == 0 || !table.params.numbers.contains(said),
        };
        let is_vouched_for = score >= 2 || !is_stale && (parent.is_some() || is_sole && is_enough);
        if is_clear
            && is_vouched_for
            && let Some(slots) = listings.get_mut(&dir)
        {
            slots[at].number = number;
            if table.kind(said).is_some() {
                names[said as usize] -= 1;
            }
        }
    }
}
