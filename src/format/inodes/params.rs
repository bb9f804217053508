//! Where one volume keeps its inodes, and the rules in which the formats differ.

use super::Bitmap;
use crate::device::Span;
use crate::model::{Extent, FieldDef, Kind, Layout, Units};

/// How many addresses an inode holds. Where there is an index block, the last one leads to it.
pub const ADDRESSES: usize = 13;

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
    /// One block with no gaps. `..` comes first, but not in the root.
    Packed,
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
    pub has_index: bool,
    pub directory_style: DirectoryStyle,
    pub longest_name: usize,
    /// A directory's link count may leave its subdirectories out.
    pub lax_directory_links: bool,
}

impl Params {
    pub fn root(&self) -> u32 {
        self.numbers.start
    }

    pub fn block_size(&self) -> u64 {
        self.units.size.into()
    }

    pub fn block_span(&self, block: u32) -> Span {
        self.units.span(Extent::unit(block))
    }

    pub fn inode_span(&self, number: u32) -> Span {
        let size = self.fields.layout.size as u64;
        Span::new(self.table + u64::from(number) * size, size)
    }

    pub fn field_span(&self, field: &FieldDef, number: u32) -> Span {
        field.span(self.inode_span(number).start)
    }

    /// The address at `position` of an inode.
    pub fn address(&self, position: usize) -> FieldDef {
        let first = self.fields.first_address;
        FieldDef { at: first.at + position * first.len, ..first }
    }

    /// The address at `position` of an index block.
    pub fn listed_address(&self, position: usize) -> FieldDef {
        let first = self.fields.first_address;
        FieldDef { at: position * first.len, ..first }
    }

    /// How many blocks an inode can have without an index block.
    pub fn direct(&self) -> usize {
        ADDRESSES - usize::from(self.has_index)
    }

    pub fn index_capacity(&self) -> usize {
        if self.has_index { self.units.size as usize / self.fields.first_address.len } else { 0 }
    }

    pub fn has_one_block(&self, kind: Kind) -> bool {
        kind == Kind::Dir && self.directory_style == DirectoryStyle::Packed
    }

    pub fn max_blocks(&self, kind: Kind) -> usize {
        if self.has_one_block(kind) { 1 } else { self.direct() + self.index_capacity() }
    }

    /// How many data blocks `size` bytes take, however large the format lets them be.
    pub fn blocks_for(&self, kind: Kind, size: u64) -> usize {
        if self.has_one_block(kind) { 1 } else { self.units.holding(size) as usize }
    }

    /// How many units `blocks` data blocks take, with their index block.
    pub fn units_for(&self, blocks: usize) -> u32 {
        (blocks + usize::from(blocks > self.direct())) as u32
    }

    /// How many bytes one step of the size field stands for.
    pub fn size_step(&self, kind: Kind) -> u64 {
        match kind {
            _ if !self.fields.size_is_a_count => 1,
            Kind::Dir => super::entry::SIZE,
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

    pub fn kind_of(&self, code: u64) -> Option<Kind> {
        self.fields.codes.iter().find(|(_, known)| *known == code).map(|&(kind, _)| kind)
    }

    /// Whether `links` will do for an inode that should have `exact`.
    pub fn accepts_links(&self, kind: Kind, links: u32, exact: u32) -> bool {
        links == exact
            || self.lax_directory_links && kind == Kind::Dir && (1..exact).contains(&links)
    }

    /// What is wrong with `name`, reading on from "the name".
    pub fn name_fault(&self, name: &[u8]) -> Option<String> {
        crate::format::byte_names::fault(name, self.longest_name, self.title)
    }
}
