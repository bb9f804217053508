//! Where the regions of an inodefs volume lie.

use super::layout::{BLOCK, INODE, INODE_START, inode, overlaid, superblock};
use crate::device::Span;
use crate::format::inodes::{ADDRESSES, Bitmap, DirectoryStyle, Params};
use crate::model::{Extent, FieldDef, Units};

/// Each bitmap is one block.
pub const MAX_BITS: u32 = 8 * BLOCK as u32;
pub const INODES_PER_BLOCK: u32 = BLOCK as u32 / inode::SIZE as u32;
pub const STOCK_DATA_START: u32 = 8;
/// The inodes that fit between byte 3 and the inode bitmap.
pub const OVERLAID_INODES: u32 = INODES_PER_BLOCK - 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    /// The inodes start at byte 3, on top of the superblock.
    pub is_overlaid: bool,
    pub size: u32,
    pub data_start: u32,
}

pub fn blocks(start: u32, end: u32) -> Span {
    Span::between(u64::from(start) * BLOCK, u64::from(end) * BLOCK)
}

/// The size, data size, inode size, data start and inode start.
pub fn fields(is_overlaid: bool) -> [FieldDef; 5] {
    use {overlaid as o, superblock as s};
    if is_overlaid {
        [o::BLOCKS, o::DATA_BLOCKS, o::INODE_BLOCKS, o::DATA_START, o::TABLE_START]
    } else {
        [s::BLOCKS, s::DATA_BLOCKS, s::INODE_BLOCKS, s::DATA_START, s::TABLE_START]
    }
}

impl Geometry {
    /// It has the bitmaps and the first inodes where every volume of the dialect has them.
    pub fn smallest(is_overlaid: bool) -> Self {
        Self { is_overlaid, size: STOCK_DATA_START + 1, data_start: STOCK_DATA_START }
    }

    pub fn is_valid(&self) -> bool {
        let max_inode_blocks = if self.is_overlaid { u8::MAX.into() } else { u16::MAX.into() };
        (1..=max_inode_blocks).contains(&self.data_start.saturating_sub(INODE_START))
            && (1..=MAX_BITS).contains(&self.size.saturating_sub(self.data_start))
    }

    pub fn dialect(&self) -> &'static str {
        if self.is_overlaid { "overlay" } else { "table" }
    }

    /// What the superblock should say.
    pub fn words(&self) -> Vec<(FieldDef, u64)> {
        let values = [
            self.size,
            self.size - self.data_start,
            self.data_start - INODE_START,
            self.data_start,
            INODE_START,
        ];
        let as_stored =
            |(field, value): (FieldDef, u32)| (field, u64::from(value) % (1 << (8 * field.len)));
        fields(self.is_overlaid).into_iter().zip(values).map(as_stored).collect()
    }

    pub fn params(&self) -> Params {
        let bitmap = |block| Bitmap { span: blocks(block, block + 1), bits: MAX_BITS };
        let in_table = ((self.data_start - INODE_START) * INODES_PER_BLOCK).min(MAX_BITS);
        let range = Extent::new(0, self.size - self.data_start);
        let levels = usize::from(!self.is_overlaid);
        Params {
            title: if self.is_overlaid { "the overlay dialect of inodefs" } else { "inodefs" },
            units: Units {
                noun: "block",
                size: BLOCK as u32,
                range,
                origin: blocks(0, self.data_start).len,
            },
            block_bitmap: bitmap(2),
            fields: &INODE,
            table: if self.is_overlaid { INODE_START.into() } else { blocks(0, INODE_START).len },
            numbers: Extent::new(0, if self.is_overlaid { OVERLAID_INODES } else { in_table }),
            inode_bitmap: Some(bitmap(1)),
            log: Span::default(),
            direct: ADDRESSES - levels,
            levels,
            layout_mark: None,
            link_code: None,
            directory_style: DirectoryStyle::Packed,
            longest_name: 13,
            lax_directory_links: false,
        }
    }
}
