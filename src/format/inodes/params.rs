//! Where one volume keeps its inodes, and the rules in which the formats differ.

use std::ops::Range;

use super::bitmap::Bitmap;
use super::entry;
use crate::device::Span;
use crate::model::{Extent, FieldDef, Kind, Layout, Units};

/// How many addresses an inode holds: the direct ones, then one for each level of indirection.
pub const ADDRESSES: usize = 13;

/// An inode's indirect blocks are numbered: the singly indirect one, the doubly indirect one, and
/// from 2 on those that the doubly indirect one lists.
pub const SINGLE: usize = 0;
pub const DOUBLE: usize = 1;

/// A symbolic link holds a path. xv6's MAXPATH is 128; this leaves room for a student's header.
const LONGEST_LINK: u64 = 1024;

pub struct InodeFields {
    pub layout: &'static Layout,
    pub kind: FieldDef,
    /// What the kind field holds for each kind that the format has.
    pub codes: &'static [(Kind, u64)],
    pub size: FieldDef,
    /// The size counts a file's blocks and a directory's entries, not their bytes.
    pub size_is_a_count: bool,
    /// The count of names. A format without one has no hard links.
    pub links: Option<FieldDef>,
    /// The field that a new inode has set to 1.
    pub starts_at_one: FieldDef,
    /// The other addresses follow it.
    pub first_address: FieldDef,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DirectoryStyle {
    /// Any number of blocks. `.` and `..` come first, and inode number 0 marks a free slot.
    Slotted,
    /// One block with no gaps. `..` comes first, but not in the root, whose block is block 0.
    Packed,
}

/// A place in an inode's list of blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlockRole {
    Data(usize),
    Indirect(usize),
}

/// Bytes that name the layout of the inodes while no file is large enough to show it.
#[derive(Clone, Copy)]
pub struct LayoutMark {
    pub at: u64,
    pub bytes: &'static [u8],
}

#[derive(Clone, Copy)]
pub struct Params {
    /// For refusals: "xv6", "the overlay dialect of inodefs".
    pub title: &'static str,
    /// The data area, numbered as addresses and the block bitmap number it.
    pub units: Units,
    pub block_bitmap: Bitmap,
    pub fields: &'static InodeFields,
    /// The offset of inode 0.
    pub table: u64,
    /// The inodes that can be used. The first is the root.
    pub numbers: Extent,
    /// Without one, an inode is free when its kind is 0.
    pub inode_bitmap: Option<Bitmap>,
    /// Blocks that may hold old copies of directories.
    pub log: Span,
    /// How many blocks an inode can have without an indirect block.
    pub direct: usize,
    /// 0, 1 with an indirect block, 2 with a doubly indirect one as well.
    pub levels: usize,
    pub layout_mark: Option<LayoutMark>,
    /// The kind field of a symbolic link, which is listed as a file that holds its target.
    pub link_code: Option<u64>,
    pub directory_style: DirectoryStyle,
    pub longest_name: usize,
    /// A directory's link count may leave its subdirectories out.
    pub lax_directory_links: bool,
}

impl Params {
    pub fn root(&self) -> u32 {
        self.numbers.start
    }

    pub fn is_packed(&self) -> bool {
        self.directory_style == DirectoryStyle::Packed
    }

    pub fn block_size(&self) -> u64 {
        self.units.size.into()
    }

    pub fn block_span(&self, block: u32) -> Span {
        self.units.span(Extent::unit(block))
    }

    /// The bytes of a file's first `blocks` blocks.
    pub fn bytes(&self, blocks: usize) -> u64 {
        blocks as u64 * self.block_size()
    }

    pub fn inode_span(&self, number: u32) -> Span {
        let size = self.fields.layout.size as u64;
        Span::new(self.table + u64::from(number) * size, size)
    }

    pub fn field_span(&self, field: &FieldDef, number: u32) -> Span {
        field.span(self.inode_span(number).start)
    }

    /// The address in `slot` of an inode.
    pub fn address(&self, slot: usize) -> FieldDef {
        let first = self.fields.first_address;
        FieldDef { at: first.at + slot * first.len, ..first }
    }

    /// The address in `slot` of an indirect block.
    pub fn listed_address(&self, slot: usize) -> FieldDef {
        let first = self.fields.first_address;
        FieldDef { at: slot * first.len, ..first }
    }

    pub fn addresses_per_block(&self) -> usize {
        self.units.size as usize / self.fields.first_address.len
    }

    /// Where the address of `place` is kept: which indirect block (or else the inode), which slot.
    pub fn pointer_to(&self, place: BlockRole) -> (Option<usize>, usize) {
        let per_block = self.addresses_per_block();
        match place {
            BlockRole::Data(position) if position < self.direct => (None, position),
            BlockRole::Data(position) => {
                let listed = position - self.direct;
                let holder = if listed < per_block { SINGLE } else { listed / per_block + 1 };
                (Some(holder), listed % per_block)
            }
            BlockRole::Indirect(which @ (SINGLE | DOUBLE)) => (None, self.direct + which),
            BlockRole::Indirect(which) => (Some(DOUBLE), which - 2),
        }
    }

    /// The positions of the data blocks that indirect block `which` leads to, in a file of `blocks`.
    pub fn reach_of(&self, which: usize, blocks: usize) -> Range<usize> {
        let per_block = self.addresses_per_block();
        let (start, end) = match which {
            SINGLE => (self.direct, self.direct + per_block),
            DOUBLE => (self.direct + per_block, blocks),
            _ => (self.direct + (which - 1) * per_block, self.direct + which * per_block),
        };
        start..end.min(blocks).max(start)
    }

    /// How many addresses indirect block `which` holds, in a file of `blocks`.
    pub fn listed_by(&self, which: usize, blocks: usize) -> usize {
        let reach = self.reach_of(which, blocks).len();
        if which == DOUBLE { reach.div_ceil(self.addresses_per_block()) } else { reach }
    }

    /// How many indirect blocks `blocks` data blocks need.
    pub fn indirect_count(&self, blocks: usize) -> usize {
        let listed = blocks.min(self.max_blocks(Kind::File)).saturating_sub(self.direct);
        match listed.div_ceil(self.addresses_per_block()) {
            lists @ (0 | 1) => lists,
            lists => lists + 1,
        }
    }

    /// How many they may have. A write that ran out of space leaves those for the next data block.
    pub fn indirect_limit(&self, blocks: usize) -> usize {
        self.indirect_count(blocks.max(self.direct) + 1)
    }

    pub fn has_one_block(&self, kind: Kind) -> bool {
        kind == Kind::Dir && self.is_packed()
    }

    pub fn max_blocks(&self, kind: Kind) -> usize {
        if self.has_one_block(kind) {
            return 1;
        }
        let listed = (1..=self.levels as u32).map(|level| self.addresses_per_block().pow(level));
        self.direct + listed.sum::<usize>()
    }

    /// How many data blocks `size` bytes take, however large the format lets them be.
    pub fn blocks_for(&self, kind: Kind, size: u64) -> usize {
        if self.has_one_block(kind) { 1 } else { self.units.holding(size) as usize }
    }

    /// How many units `blocks` data blocks take, with their indirect blocks.
    pub fn units_for(&self, blocks: usize) -> u32 {
        (blocks + self.indirect_count(blocks)) as u32
    }

    /// How many bytes one step of the size field stands for.
    pub fn size_step(&self, kind: Kind) -> u64 {
        match kind {
            _ if !self.fields.size_is_a_count => 1,
            Kind::Dir => entry::SIZE,
            _ => self.block_size(),
        }
    }

    /// Unused addresses are 0, which is no block. Otherwise they mean nothing.
    pub fn clears_addresses(&self) -> bool {
        !self.units.range.contains(0)
    }

    pub fn code_of(&self, kind: Kind) -> u64 {
        self.fields.codes.iter().find(|(known, _)| *known == kind).map_or(0, |&(_, code)| code)
    }

    pub fn is_link(&self, code: u64, size: u64) -> bool {
        self.link_code == Some(code) && (1..=LONGEST_LINK).contains(&size)
    }

    /// What an inode with these kind and size fields says that it is.
    pub fn kind_of(&self, code: u64, size: u64) -> Option<Kind> {
        if self.is_link(code, size) {
            return Some(Kind::File);
        }
        self.fields.codes.iter().find(|(_, known)| *known == code).map(|&(kind, _)| kind)
    }

    /// Whether `links` will do for an inode that should have `exact`.
    pub fn accepts_links(&self, kind: Kind, links: u32, exact: u32) -> bool {
        links == exact
            || self.lax_directory_links && kind == Kind::Dir && (1..exact).contains(&links)
    }

    /// The entries that directory `number` must start with.
    pub fn dot_entries(&self, number: u32, parent: u32) -> Vec<(&'static str, u32)> {
        match self.directory_style {
            DirectoryStyle::Slotted => vec![(".", number), ("..", parent)],
            DirectoryStyle::Packed if number == self.root() => Vec::new(),
            DirectoryStyle::Packed => vec![("..", parent)],
        }
    }

    /// What is wrong with `name`, to follow "the name".
    pub fn name_fault(&self, name: &[u8]) -> Option<String> {
        crate::format::byte_names::fault(name, self.longest_name, self.title)
    }
}
