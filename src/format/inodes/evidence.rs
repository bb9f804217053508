//! The evidence that a block belongs at a given position of an inode.
//!
//! Blocks are allocated in order, so the neighbouring addresses are evidence. So are the place where a
//! file's data ends, and a directory's dot entries. With addresses 40, ?, 42, block 41 is
//! [`Evidence::BetweenNeighbours`]. With 40, 41, ? and a size that ends 100 bytes into the last
//! block, a block 42 that holds 100 bytes is [`Evidence::NeighbourAndEnd`].

use super::classify::{BlockKind, Dots};
use super::inode::Inode;
use super::table::InodeTable;
use crate::device::used_length;
use crate::recover::content::DataEnd;

/// Weakest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    /// A directory cannot have it: it holds other data, or starts another directory.
    Impossible,
    /// It is blank, has data past the file's end, or lacks the dot entries that it needs.
    Unlikely,
    Nothing,
    /// It is unlikely by its content, but lies next to a neighbouring address.
    NeighbourOnly,
    /// It starts a directory, though not surely this one.
    StartsSomeDirectory,
    OneNeighbour,
    /// Its data ends exactly where the file's size does.
    EndMatchesSize,
    HoldsEntries,
    BetweenNeighbours,
    NeighbourAndEnd,
    /// Its dot entries name this directory, or it holds the list that this inode needs.
    NamesItself,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockFit {
    pub evidence: Evidence,
    /// It lies next to the blocks of the neighbouring inode. This only breaks ties.
    pub in_inode_order: bool,
}

impl BlockFit {
    pub const fn of(evidence: Evidence) -> Self {
        Self { evidence, in_inode_order: false }
    }

    /// What a lost block must beat to be taken at all.
    pub const THRESHOLD: Self = Self::of(Evidence::NeighbourOnly);
}

impl Inode {
    /// Whether block `b` comes right after `a`, not counting its own indirect blocks.
    pub fn is_next(&self, a: u32, b: u32) -> bool {
        // The doubly indirect block and the first block that it lists may both lie between.
        (a + 1..=a + 3).contains(&b) && (a + 1..b).all(|block| self.indirect.contains(&Some(block)))
    }
}

impl InodeTable<'_> {
    pub fn fit(&self, number: u32, position: usize, block: u32) -> BlockFit {
        let inode = &self[number];
        let is_after =
            inode.block_before(position).is_some_and(|before| inode.is_next(before, block));
        let is_before = inode.block(position + 1).is_some_and(|next| inode.is_next(block, next));
        let content = if inode.is_dir() {
            self.evidence_of_entries(number, position, block)
        } else {
            self.evidence_of_data(number, position, block)
        };
        let evidence = match (content, is_after, is_before) {
            (Evidence::Impossible | Evidence::NamesItself, ..) | (_, false, false) => content,
            (Evidence::EndMatchesSize, ..) => Evidence::NeighbourAndEnd,
            (Evidence::HoldsEntries, ..) | (_, true, true) => Evidence::BetweenNeighbours,
            (Evidence::Unlikely, ..) => Evidence::NeighbourOnly,
            _ => Evidence::OneNeighbour,
        };
        BlockFit { evidence, in_inode_order: self.is_in_inode_order(number, position, block) }
    }

    fn is_in_inode_order(&self, number: u32, position: usize, block: u32) -> bool {
        let live = |other: u32| self.kind(other).map(|_| &self[other]);
        let end_of_earlier = || live(number.checked_sub(1)?)?.all_blocks().max();
        let start_of_later = || live(number + 1)?.block(0);
        position == 0 && end_of_earlier().is_some_and(|last| last + 1 == block)
            || position + 1 == self.wanted(number) && start_of_later() == Some(block + 1)
    }

    pub fn evidence_of_entries(&self, dir: u32, position: usize, block: u32) -> Evidence {
        let needs_dots = position == 0 && !self.params.dot_entries(dir, dir).is_empty();
        match self.classify_in(dir, position, block) {
            BlockKind::Start(Dots { own: Some(own), .. }) if position == 0 && own == dir => {
                Evidence::NamesItself
            }
            BlockKind::Start(Dots { own: None, parent }) if self[dir].named_in == Some(parent) => {
                Evidence::NamesItself
            }
            BlockKind::Start(Dots { own: None, .. }) if needs_dots => Evidence::StartsSomeDirectory,
            BlockKind::Start(Dots { own: None, .. }) => Evidence::Nothing,
            BlockKind::Start(_) | BlockKind::Foreign => Evidence::Impossible,
            BlockKind::Entries if !needs_dots => Evidence::HoldsEntries,
            BlockKind::Entries | BlockKind::Blank => Evidence::Unlikely,
        }
    }

    /// xv6 clears a block when it allocates it, so a file's last block has zeros after its end.
    pub fn evidence_of_data(&self, number: u32, position: usize, block: u32) -> Evidence {
        if self.params.fields.size_is_a_count {
            return Evidence::Nothing;
        }
        let used = used_length(&self.content(block)) as u64;
        let expected = self[number].size.saturating_sub(self.params.bytes(position));
        match DataEnd::of(used, expected) {
            _ if used == 0 => Evidence::Unlikely,
            DataEnd::Late => Evidence::Unlikely,
            DataEnd::Exact if expected < self.params.block_size() => Evidence::EndMatchesSize,
            _ => Evidence::Nothing,
        }
    }
}
