//! Directories whose inode is wiped, made again from their lost blocks.
//!
//! Given the lost blocks that start with dot entries, and the wiped inodes that entries name, this
//! decides which belongs to which. In xv6 the block's `.` says so. inodefs has only `..`: if inodes
//! 4 and 7 of directory 2 are wiped, and a lost block with `..` = 2 lists inodes 8 and 9, it is
//! guessed to be inode 7, since a directory is usually filled as soon as it is made.

use super::classify::{BlockKind, Dots};
use super::entry;
use super::inode::BlockPointer;
use super::table::InodeTable;
use crate::model::{Code, Kind};

pub struct Owner {
    pub number: u32,
    pub is_certain: bool,
}

impl InodeTable<'_> {
    /// The lost blocks that start a directory.
    pub fn lost_starts(&self) -> Vec<(u32, Dots)> {
        self.lost.iter().filter_map(|&block| Some((block, self.dots_in(block)?))).collect()
    }

    /// The inodes that a lost block lists.
    pub fn children_in(&self, block: u32) -> Vec<u32> {
        let entries = self.entries_in(block).into_iter();
        let children = entries.filter(|entry| {
            self.is_in_use(entry)
                && !entry.is_dot()
                && entry.reads_well()
                && self.is_plausible(entry)
        });
        children.map(|entry| entry.number()).collect()
    }

    /// Which of the `wiped` inodes, which are sorted, had the directory that starts in `block`.
    pub fn owner_of_start(
        &self,
        block: u32,
        dots: Dots,
        wiped: &[u32],
        starts: &[(u32, Dots)],
    ) -> Option<Owner> {
        let certain = |number| Some(Owner { number, is_certain: true });
        if let Some(own) = dots.own {
            return wiped.binary_search(&own).ok().and(certain(own));
        }
        let fits = |&number: &u32| {
            let inode = &self[number];
            inode.named_in == Some(dots.parent) && (inode.is_marked || inode.is_blank)
        };
        let candidates: Vec<u32> = wiped.iter().copied().filter(fits).collect();
        // A live directory that lacks its block has the better claim.
        let lacks_start = |dir: &u32| {
            !candidates.contains(dir)
                && self[*dir].named_in == Some(dots.parent)
                && self.dots_of(*dir).is_none()
        };
        if candidates.is_empty() || self.directories().iter().any(lacks_start) {
            return None;
        }
        if let [only] = candidates[..] {
            return certain(only);
        }
        let children = self.children_in(block);
        let subdirectories = children.iter().filter(|&&child| self[child].is_dir());
        let mut parents = subdirectories.filter_map(|&child| Some(self.dots_of(child)?.parent));
        if let Some(parent) = parents.find(|parent| candidates.contains(parent)) {
            return certain(parent);
        }
        // The order is believed only if it accounts for every lost directory of this parent.
        let by_order = |block| {
            let before_eldest = self.children_in(block).into_iter().min()?.checked_sub(1)?;
            candidates.contains(&before_eldest).then_some(before_eldest)
        };
        let is_waiting = |&&(start, its): &&(u32, Dots)| its == dots && self.lost.contains(&start);
        let number = by_order(block)?;
        let fits_all =
            starts.iter().filter(is_waiting).all(|&(start, _)| by_order(start).is_some());
        fits_all.then_some(Owner { number, is_certain: false })
    }

    /// Makes a directory from `start` and the lost blocks of entries that continue it.
    pub fn rebuild_directory(&mut self, number: u32, start: Option<u32>, code: Code, why: String) {
        let params = self.params;
        let (mut blocks, mut size, mut next) = (Vec::new(), 0, start);
        while let Some(block) = next {
            self.claim(block);
            blocks.push(BlockPointer::Block(block));
            let entries = self.entries_in(block);
            size += if params.is_packed() {
                let counted = entries.iter().take_while(|entry| self.is_plausible(entry));
                counted.count() as u64 * entry::SIZE
            } else {
                params.block_size()
            };
            let is_full = entries.last().is_some_and(|last| !last.is_blank());
            if !is_full || blocks.len() == params.max_blocks(Kind::Dir) {
                break;
            }
            let mut later =
                self.lost.range(block..).copied().take_while(|_| self.lost_block_budget.spend(1));
            next = later.find(|&block| self.classify_lost(block) == BlockKind::Entries);
        }
        self.forget(number);
        let inode = &mut self[number];
        if blocks.len() > 1 {
            inode.guess_from(params.block_size(), "its later blocks are a guess");
        }
        (inode.kind, inode.size, inode.blocks) = (Some(Kind::Dir), size, blocks);
        inode.addresses.fill(0);
        let message = format!("its inode {number} has lost its size and addresses");
        let fault = inode.note_fault(Code::DirectoryListWrong, message, params.inode_span(number));
        fault.steps.push("write them again".into());
        self.report_kind(number, code, why);
    }
}
