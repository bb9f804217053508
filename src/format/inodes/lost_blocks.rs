//! Making files of blocks that are marked used but have no inode.
//!
//! A lost indirect block lists the rest of its file. Other files are runs of consecutive blocks,
//! cut where the data stops short of a block's end: of lost blocks 50 to 54, with zeros at the end
//! of 51, come the files 50-51 and 52-54. Where a file ends is then always a guess.

use std::collections::{BTreeMap, BTreeSet};

use super::destroyed::Area;
use super::directories::DirectoryEntries;
use super::indirect::{LostList, list_in};
use super::inode::BlockPointer;
use super::table::InodeTable;
use crate::device::all_zero;
use crate::model::{Code, Extent, Kind};
use crate::recover::content::ends_in_padding;
use crate::recover::destroyed::SECTOR;

pub struct LostFile {
    pub blocks: Vec<u32>,
    pub indirect: Vec<u32>,
}

impl InodeTable<'_> {
    /// Sorts the lost blocks into files. Where no indirect block says otherwise, a file ends
    /// wherever `ends_between` two blocks says so.
    pub fn lost_files(&self, ends_between: impl Fn(u32, u32) -> bool) -> Vec<LostFile> {
        let (mut left, lists) = (self.lost.clone(), self.lost_lists());
        let mut files = Vec::new();
        for list in &lists {
            let Some(file) = self.file_around(list, &lists, &left) else { continue };
            for block in file.blocks.iter().chain(&file.indirect) {
                left.remove(block);
            }
            files.push(file);
        }
        let left = Vec::from_iter(left);
        let runs = left.chunk_by(|&a, &b| !ends_between(a, b));
        let parts = runs.flat_map(|run| run.chunks(self.params.max_blocks(Kind::File)));
        files.extend(parts.map(|part| LostFile { blocks: part.to_vec(), indirect: Vec::new() }));
        files
    }

    /// The file whose singly indirect block `single` is. Its direct blocks are the ones before.
    fn file_around(
        &self,
        single: &LostList,
        lists: &[LostList],
        left: &BTreeSet<u32>,
    ) -> Option<LostFile> {
        let params = self.params;
        let is_left =
            |list: &LostList| list.listed.iter().chain([&list.block]).all(|b| left.contains(b));
        let lists_lists = |list: &LostList| {
            params.levels > 1 && list.listed.iter().all(|&block| list_in(lists, block).is_some())
        };
        if !is_left(single) || lists_lists(single) {
            return None;
        }
        let before = left.range(..single.block.min(single.listed[0])).rev().take(params.direct);
        let mut blocks: Vec<u32> = before.copied().collect();
        if blocks.len() < params.direct {
            return None;
        }
        blocks.reverse();
        blocks.extend(&single.listed);
        let mut file = LostFile { blocks, indirect: vec![single.block] };
        let mut later = lists[lists.partition_point(|list| list.block <= single.block)..].iter();
        if single.listed.len() == params.addresses_per_block()
            && let Some(double) = later.next().filter(|list| lists_lists(list) && is_left(list))
        {
            let mut longer =
                LostFile { blocks: file.blocks.clone(), indirect: file.indirect.clone() };
            longer.indirect.extend([double.block].iter().chain(&double.listed));
            for list in double.listed.iter().filter_map(|&block| list_in(lists, block)) {
                longer.blocks.extend(&list.listed);
            }
            let all: BTreeSet<u32> =
                longer.blocks.iter().chain(&longer.indirect).copied().collect();
            if all.len() == params.units_for(longer.blocks.len()) as usize && all.is_subset(left) {
                file = longer;
            }
        }
        Some(file)
    }

    /// Whether a file seems to end in `block`: its data stops short, and `next` starts anew.
    pub fn seems_last(&self, block: u32, next: u32) -> bool {
        ends_in_padding(&self.content(block)) && !all_zero(&self.content(next))
    }

    /// The lost files, if no file is taken to be fragmented.
    pub fn contiguous_lost_files(&self) -> Vec<LostFile> {
        self.lost_files(|block, next| next != block + 1 || self.seems_last(block, next))
    }

    pub fn size_of_lost(&self, file: &LostFile) -> u64 {
        self.size_from_blocks(Kind::File, file.blocks.len(), file.blocks.last().copied())
    }
}

/// With its bit destroyed, a block that no inode claims is deleted data, unless something that
/// could have claimed it is damaged too.
pub fn drop_unmarked_leftovers(table: &mut InodeTable) {
    let is_whole = |&number: &u32| table[number].fault.is_none();
    if table.destroyed.first_in(&[Area::BlockBitmap]).is_none()
        || table.destroyed.first_in(&[Area::Directory]).is_some()
        || table.has_wiped_inodes()
        || !table.live().iter().all(is_whole)
        || table.directories().into_iter().any(|dir| has_blank_sector(table, dir))
    {
        return;
    }
    for block in table.lost.clone() {
        if !table.is_surely_lost(block) {
            table.lost.remove(&block);
            table.marked.remove(Extent::unit(block));
        }
    }
}

/// Zeroed entries and zeroed inodes look just like those of deleted files.
fn has_blank_sector(table: &InodeTable, dir: u32) -> bool {
    let blocks = table[dir].blocks.iter().filter_map(|address| address.block());
    let sectors = blocks.flat_map(|block| table.params.block_span(block).chunks(SECTOR));
    sectors.take(table[dir].size.div_ceil(SECTOR) as usize).any(|it| table.device.is_zero(it))
}

/// The inodes that hold only zeros or junk, each with the number of entries that name it.
fn wiped_files(table: &InodeTable, directories: &DirectoryEntries) -> BTreeMap<u32, u32> {
    let is_wiped = |number: u32| {
        let inode = &table[number];
        match inode.kind {
            None => inode.size_field == 0,
            Some(Kind::File) => {
                inode.stated_kind.is_none() && inode.blocks.is_empty() && inode.size_field > 0
            }
            Some(_) => false,
        }
    };
    let mut wiped = BTreeMap::new();
    for slot in directories.values().flatten() {
        let is_name = slot.entry.reads_well() && !slot.entry.is_dot();
        if is_name && table.params.numbers.contains(slot.number) && is_wiped(slot.number) {
            *wiped.entry(slot.number).or_default() += 1;
        }
    }
    wiped
}

/// Gives the files whose inode is wiped the lost blocks, if those make the same number of
/// files: inodes and blocks are both allocated in order. Otherwise a file in a destroyed range
/// keeps its name and nothing else, and its blocks become a found file.
pub fn restore_wiped_files(table: &mut InodeTable, directories: &DirectoryEntries) {
    let wiped = wiped_files(table, directories);
    let mut files = match wiped.len() {
        0 => return,
        1 => table.lost_files(|block, next| next != block + 1 && table.seems_last(block, next)),
        _ => table.contiguous_lost_files(),
    };
    files.retain(|file| !file.blocks.iter().all(|&block| all_zero(&table.content(block))));
    files.sort_by_key(|file| file.blocks[0]);
    let are_destroyed = wiped.keys().all(|&number| table[number].cause.is_some());
    if files.len() != wiped.len() || wiped.len() > 1 && !are_destroyed {
        files.clear();
    }
    for (index, (number, names)) in wiped.into_iter().enumerate() {
        let file = files.get(index);
        if file.is_none() && table[number].cause.is_none() {
            continue;
        }
        table.forget(number);
        let inode = &mut table[number];
        (inode.fault, inode.findings, inode.doubts) = (None, Vec::new(), Vec::new());
        (inode.kind, inode.size) = (Some(Kind::File), 0);
        if inode.cause.is_some() {
            inode.links = names;
        }
        match file {
            Some(file) => give_blocks(table, number, file),
            None => leave_empty(table, number),
        }
        table.report_kind(number, Code::KindWrong, format!("its inode {number} is destroyed"));
    }
}

fn give_blocks(table: &mut InodeTable, number: u32, file: &LostFile) {
    let (size, span) = (table.size_of_lost(file), table.params.inode_span(number));
    let inode = &mut table[number];
    inode.size = size;
    inode.blocks = file.blocks.iter().copied().map(BlockPointer::Block).collect();
    inode.indirect = file.indirect.iter().copied().map(Some).collect();
    inode.guess_from(0, "its inode is destroyed, and which lost blocks belong to it is a guess");
    table.claim_all(number);
    let lost = table.params.units.name(&table.extents(number));
    let message = format!("its inode {number} has no blocks, and nothing owns {lost}");
    let step = format!("give it these {size} bytes, which were probably its content");
    table[number].note_fault(Code::ChainLost, message, span).steps.push(step);
}

fn leave_empty(table: &mut InodeTable, number: u32) {
    let span = table.params.inode_span(number);
    let inode = &mut table[number];
    inode.lacks(0, "its inode is destroyed, so look for its content in /lost+found");
    inode.note_fault(Code::ChainTooShort, format!("its inode {number} has no blocks"), span);
}
