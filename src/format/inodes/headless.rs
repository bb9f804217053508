//! Directories that have lost both their inode and their first entries.
//!
//! Their other entries still name files. Say lost block 90 lists inodes 40 to 60, which no other
//! entry names. If one of those is a directory whose `..` is the wiped inode 3, block 90 is part of
//! directory 3. If only one wiped inode can be a directory, the block is guessed to be its own.
//! Otherwise the block becomes a found directory, so that its files keep their names.

use super::classify::ENTRIES_PER_SECTOR;
use super::destroyed::Area;
use super::entry::{self, Dirent};
use super::inode::BlockPointer;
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
    if headless.is_empty() {
        headless = wiped_subdirectories(table);
    }
    // From the last inode down, since the low ones are likeliest to be wiped files.
    let mut numbers = table.params.numbers.units().rev();

    for block in table.lost.clone() {
        let entries = table.surviving_entries(block);
        let is_nameless = |&child: &u32| table.kind(child).is_some() && table.lacks_name(child);
        let children: Vec<u32> = entries.iter().map(Dirent::number).filter(is_nameless).collect();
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

/// The wiped inodes that an entry names, and that may have been directories: where there are link
/// counts, the parent must count more subdirectories than it has.
fn wiped_subdirectories(table: &InodeTable) -> Vec<u32> {
    let mut subdirectories = vec![0; table.params.numbers.end() as usize];
    for parent in table.directories().into_iter().filter_map(|dir| table[dir].named_in) {
        subdirectories[parent as usize] += 1;
    }
    let lacks_one = |parent: u32| {
        table.params.fields.links.is_none()
            || table[parent].links > 1 + subdirectories[parent as usize]
    };
    let is_wiped = |number: u32| table[number].is_blank && table.kind(number).is_none();
    let numbers = table.params.numbers.units();
    numbers.filter(|&it| is_wiped(it) && table[it].named_in.is_some_and(lacks_one)).collect()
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
fn add_block(table: &mut InodeTable, dir: u32, block: u32, entries: &[Dirent]) -> usize {
    let (params, span) = (table.params, table.params.block_span(block));
    let slot_of = |entry: &Dirent| ((entry.at - span.start) / entry::SIZE) as usize;
    // Entries in the first sector leave no room for the dot entries, so this is a later block.
    let is_later = entries.first().is_some_and(|first| slot_of(first) < ENTRIES_PER_SECTOR);
    let position = table[dir].blocks.len().max(usize::from(is_later && !params.is_packed()));
    table.claim(block);
    table[dir].set_address(position, BlockPointer::Block(block));
    table[dir].size = match entries.last() {
        Some(last) if params.is_packed() => last.span().end() - span.start,
        _ => params.bytes(position + 1),
    };
    position
}
