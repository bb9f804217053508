//! Directories that have lost both their inode and their first entries.
//!
//! Their other entries still name files. Say lost block 90 lists inodes 40 to 60, which no other
//! entry names. If one of those is a directory whose `..` is the wiped inode 3, block 90 is part of
//! directory 3. Otherwise the block becomes a found directory, so that its files keep their names.

use super::classify::ENTRIES_PER_SECTOR;
use super::destroyed::Area;
use super::entry::{self, Entry};
use super::inode::Address;
use super::table::InodeTable;
use crate::model::{Code, Kind};

/// Call it once the directories that still have an inode have taken their lost blocks.
pub fn rebuild(table: &mut InodeTable) {
    for dir in table.directories() {
        if let Some(parent) = wiped_parent(table, dir)
            && table[parent].named_in.is_some()
        {
            make_directory(table, parent);
        }
    }
    let mut headless = table.directories();
    headless.retain(|&dir| table[dir].is_blank && table[dir].block(0).is_none());
    // From the last inode down, since the low ones are likeliest to be wiped files.
    let mut numbers = table.params.numbers.units().rev();

    for block in table.lost.clone() {
        let entries = table.surviving_entries(block);
        let is_nameless = |&child: &u32| table.kind(child).is_some() && table.lacks_name(child);
        let children: Vec<u32> = entries.iter().map(Entry::number).filter(is_nameless).collect();
        if children.is_empty() || table.dots_in(block).is_some() {
            continue;
        }
        let by_dots = children.iter().find_map(|&child| wiped_parent(table, child));
        let by_elimination = if let [only] = headless[..] { Some(only) } else { None };
        let has_room = |&dir: &u32| has_room(table, dir);
        let known = by_dots.or(by_elimination).filter(has_room);
        let Some(dir) = known.or_else(|| numbers.find(|&number| table.is_unused(number))) else {
            continue;
        };
        make_directory(table, dir);
        let position = add_block(table, dir, block, &entries);
        if by_dots != Some(dir) {
            let certain = table.params.bytes(position);
            table[dir].guess_from(certain, "a lost block of entries was guessed to be its own");
        }
        for child in children {
            table[child].named_in = Some(dir);
        }
    }
}

/// The inode that the `..` of a nameless directory leads to, if that inode is wiped.
fn wiped_parent(table: &InodeTable, dir: u32) -> Option<u32> {
    if !table[dir].is_dir() || !table.lacks_name(dir) {
        return None;
    }
    let parent = table.dots_of(dir)?.parent;
    let is_wiped = parent != dir && table.params.numbers.contains(parent) && table[parent].is_blank;
    is_wiped.then_some(parent)
}

fn has_room(table: &InodeTable, dir: u32) -> bool {
    table[dir].blocks.len() < table.params.max_blocks(Kind::Dir)
}

fn make_directory(table: &mut InodeTable, number: u32) {
    if table[number].is_dir() {
        return;
    }
    let message = format!("its inode {number} and its first entries are destroyed");
    table.rebuild_directory(number, None, Code::KindWrong, message);
    table[number].cause = table[number].cause.or(table.destroyed.first_in(&[Area::InodeTable]));
}

/// Returns the position that the block gets.
fn add_block(table: &mut InodeTable, dir: u32, block: u32, entries: &[Entry]) -> usize {
    let (params, span) = (table.params, table.params.block_span(block));
    let slot_of = |entry: &Entry| ((entry.at - span.start) / entry::SIZE) as usize;
    // Entries in the first sector leave no room for the dot entries, so this is a later block.
    let is_later = entries.first().is_some_and(|first| slot_of(first) < ENTRIES_PER_SECTOR);
    let position = table[dir].blocks.len().max(usize::from(is_later && !params.is_packed()));
    table.claim(block);
    table[dir].set_address(position, Address::Block(block));
    table[dir].size = match entries.last() {
        Some(last) if params.is_packed() => last.span().end() - span.start,
        _ => params.bytes(position + 1),
    };
    position
}
