//! Inodes whose address fields hold something else than block numbers, as course labs make them.
//!
//! A repair would take such fields for damage and clear them, so it must not run. Say an inode of
//! type 4 has 3500 bytes and the single address 0x3C07, and blocks 60 to 66 are marked used: that
//! is an extent of 7 blocks from block 60. With the addresses 60 to 66, only its type is wrong.

use foldhash::HashMap;

use super::variant::{LARGE_FILES_DIRECT, StatedInode, Witnesses};
use crate::device::used_length;
use crate::format::inodes::ADDRESSES;
use crate::model::{Extent, Kind, Runs};
use crate::text;

/// Real link counts are small, and those in noise are not.
pub const MAX_LINKS: u64 = 255;
/// Damage can give one inode any type. It does not give the same unknown type to two.
const SAME_TYPE: usize = 2;
const INLINE_BYTES: u64 = 4 * ADDRESSES as u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Scheme {
    /// `start << 8 | length` in each address.
    Extents,
    /// `length << 24 | start` in each address, or a start and a length in two.
    OtherExtents,
    /// A checksum in the top byte of each address.
    Checksums,
    /// The content of a small file, in place of the addresses.
    Inline,
}

impl Scheme {
    const ALL: [Self; 4] = [Self::Extents, Self::OtherExtents, Self::Checksums, Self::Inline];

    fn name(self) -> &'static str {
        match self {
            Self::Extents | Self::OtherExtents => "extents",
            Self::Checksums => "block numbers with checksums",
            Self::Inline => "the file's data",
        }
    }

    /// How many addresses it must explain in inodes of the stock types. One flipped bit makes a
    /// block number look as if it had a checksum or a length, but does not shift it by a byte.
    fn addresses_to_explain(self) -> usize {
        match self {
            Self::Extents => 1,
            Self::Inline => 2,
            Self::OtherExtents | Self::Checksums => 3,
        }
    }
}

pub struct LabInodes {
    /// What is new about them, as a clause: "2 inodes have the unknown type 5".
    pub rule: String,
    pub numbers: Vec<u32>,
}

/// An inode with addresses that the stock kernel cannot have written.
struct Misfit<'a> {
    inode: &'a StatedInode,
    wrong_addresses: usize,
    scheme: Option<Scheme>,
}

pub fn find(witnesses: &Witnesses, inodes: &[StatedInode]) -> Option<LabInodes> {
    let misfits: Vec<Misfit> = inodes.iter().filter_map(|it| witnesses.misfit(it)).collect();
    let has_lost_blocks = !misfits.is_empty() && witnesses.has_lost_blocks(inodes, &misfits);
    let mut of_labs: Vec<&Misfit> = misfits.iter().collect();
    of_labs.retain(|misfit| witnesses.is_new_kind(misfit, has_lost_blocks));
    for scheme in Scheme::ALL {
        let explained = || misfits.iter().filter(|misfit| misfit.scheme == Some(scheme));
        let addresses: usize = explained().map(|misfit| misfit.wrong_addresses).sum();
        // An address that is damaged leaves its block without an owner. Inline data has no block.
        if addresses >= scheme.addresses_to_explain()
            || scheme == Scheme::Inline && !has_lost_blocks
        {
            of_labs.extend(explained());
        }
    }
    let Some(first) = of_labs.iter().min_by_key(|misfit| misfit.inode.number) else {
        return with_same_unknown_type(witnesses, inodes);
    };
    let StatedInode { number, code, .. } = first.inode;
    let held = first.scheme.map_or("unknown values", Scheme::name);
    let rule = format!("inode {number} (type {code}) has {held} in place of block numbers");
    // With one such inode known, the other misfits are likely to be more of the same.
    Some(LabInodes { rule, numbers: misfits.iter().map(|misfit| misfit.inode.number).collect() })
}

fn with_same_unknown_type(witnesses: &Witnesses, inodes: &[StatedInode]) -> Option<LabInodes> {
    let mut by_type: HashMap<u64, Vec<u32>> = HashMap::default();
    for inode in inodes.iter().filter(|inode| witnesses.has_unknown_type(inode)) {
        by_type.entry(inode.code).or_default().push(inode.number);
    }
    let (code, numbers) =
        by_type.into_iter().filter(|(_, numbers)| numbers.len() >= SAME_TYPE).min()?;
    let rule = format!("{} have the unknown type {code}", text::count(numbers.len(), "inode"));
    Some(LabInodes { rule, numbers })
}

impl Witnesses<'_> {
    fn blocks_of(&self, inode: &StatedInode) -> usize {
        self.params.blocks_for(Kind::File, inode.size)
    }

    /// Whether its type is unknown, while its link count and size show that it is not noise.
    fn has_unknown_type(&self, inode: &StatedInode) -> bool {
        self.params.kind_of(inode.code, inode.size).is_none()
            && (1..=MAX_LINKS).contains(&inode.links)
            && self.blocks_of(inode) <= self.params.units.range.len as usize
    }

    /// A type that is not stock and addresses that do not fit would be two faults in one inode.
    fn is_new_kind(&self, misfit: &Misfit, has_lost_blocks: bool) -> bool {
        let inode = misfit.inode;
        if self.params.is_link(inode.code, inode.size) {
            // This type is known as well: it may be a symbolic link with one damaged address.
            return misfit.scheme.is_some() || misfit.wrong_addresses > 1 || !has_lost_blocks;
        }
        self.has_unknown_type(inode)
    }

    fn misfit<'i>(&self, inode: &'i StatedInode) -> Option<Misfit<'i>> {
        let (blocks, range) = (self.blocks_of(inode), self.params.units.range);
        let is_wrong = |&(slot, &address): &(usize, &u32)| {
            if slot < blocks.min(LARGE_FILES_DIRECT) {
                !range.contains(address)
            } else if blocks < LARGE_FILES_DIRECT {
                address != 0
            } else {
                address != 0 && !range.contains(address)
            }
        };
        let mut wrong_addresses = inode.addresses.iter().enumerate().filter(is_wrong).count();
        // On a large volume, an extent or a few bytes of data can pass for a block number.
        let is_own = |&block: &u32| self.is_marked(block) && self.in_inodes[&block] == 1;
        if blocks == 1 && !is_own(&inode.addresses[0]) {
            wrong_addresses = wrong_addresses.max(1);
        }
        if wrong_addresses == 0 {
            return None;
        }
        let scheme = Scheme::ALL.into_iter().find(|&scheme| self.follows(inode, scheme));
        Some(Misfit { inode, wrong_addresses, scheme })
    }

    fn is_marked(&self, block: u32) -> bool {
        // Block 0 is always marked, unless the bitmap is destroyed.
        self.params.units.range.contains(block)
            && (self.marked.contains(block) || !self.marked.contains(0))
    }

    fn follows(&self, inode: &StatedInode, scheme: Scheme) -> bool {
        let (blocks, words) = (self.blocks_of(inode), &inode.addresses);
        let used = words.iter().copied().filter(|&word| word != 0);
        match scheme {
            Scheme::Extents => self.are_its_blocks(used.map(|it| (it >> 8, it & 0xFF)), blocks),
            Scheme::OtherExtents => {
                let pairs = words.chunks_exact(2).map(|pair| (pair[0], pair[1]));
                self.are_its_blocks(used.map(|it| (it & 0xFF_FFFF, it >> 24)), blocks)
                    || self.are_its_blocks(pairs.filter(|&pair| pair != (0, 0)), blocks)
            }
            Scheme::Checksums => {
                let direct = &words[..blocks.min(LARGE_FILES_DIRECT)];
                direct.iter().any(|word| word >> 24 != 0)
                    && direct.iter().all(|word| self.is_marked(word & 0xFF_FFFF))
            }
            Scheme::Inline => {
                let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
                let length = used_length(&bytes) as u64;
                // A text or a path may be stored with its final NUL.
                let ends_at_size = length > 0 && (length..=length + 1).contains(&inode.size);
                ends_at_size && inode.size <= INLINE_BYTES && !self.is_marked(words[0])
            }
        }
    }

    /// Whether the `runs`, each a start and a length, are just `blocks` blocks that are in use.
    fn are_its_blocks(&self, runs: impl Iterator<Item = (u32, u32)>, blocks: usize) -> bool {
        let mut total = 0;
        for (start, len) in runs {
            total += len as usize;
            let Some(end) = start.checked_add(len).filter(|_| len > 0 && total <= blocks) else {
                return false;
            };
            let is_unmarked = self.marked.first(Extent::between(start, end), false).is_some();
            if !self.is_marked(start) || !self.is_marked(end - 1) || is_unmarked {
                return false;
            }
        }
        total > 0 && total == blocks
    }

    /// Whether the bitmap marks more blocks than the inodes that fit account for.
    fn has_lost_blocks(&self, inodes: &[StatedInode], misfits: &[Misfit]) -> bool {
        let owned = |inode: &StatedInode| match self.blocks_of(inode) {
            // mkfs may round the root's size up to a block that it does not allocate.
            ..LARGE_FILES_DIRECT => inode.addresses.iter().filter(|&&it| it != 0).count() as u64,
            blocks => u64::from(self.params.units_for(blocks)),
        };
        let all: u64 = inodes.iter().map(owned).sum();
        let is_inline = |misfit: &&Misfit| misfit.inode.size <= INLINE_BYTES;
        let blockless: u64 = misfits.iter().filter(is_inline).map(|it| owned(it.inode)).sum();
        let marked: Vec<Extent> = self.marked.runs(self.params.units.range, true).collect();
        // Any other misfit may have lost blocks of its own.
        !misfits.iter().all(|misfit| is_inline(&misfit))
            || u64::from(marked.total()) != all - blockless
    }
}
