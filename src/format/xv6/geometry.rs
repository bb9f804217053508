//! Where the regions of an xv6 volume lie.

use super::layout::{INODE, SYMBOLIC_LINK, inode, magic, superblock};
use crate::device::Span;
use crate::format::inodes::{ADDRESSES, Bitmap, DirectoryStyle, Params};
use crate::model::{Extent, FieldDef, Units};

/// The block after the superblock.
pub const FIRST_BLOCK: u32 = 2;
/// An entry numbers its inode in 16 bits.
pub const MAX_INODES: u32 = 1 << 16;
pub const STOCK_INODES: u32 = 200;
pub const STOCK_LOG_BLOCKS: u32 = 30;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Riscv,
    X86,
    NoLog,
    /// Revisions 6 to 8 of x86: as no-log, with a log after the data.
    LogAtEnd,
}

impl Dialect {
    pub const ALL: [Self; 4] = [Self::Riscv, Self::X86, Self::NoLog, Self::LogAtEnd];

    pub fn name(self) -> &'static str {
        match self {
            Self::Riscv => "riscv",
            Self::X86 => "x86",
            Self::NoLog => "no-log",
            Self::LogAtEnd => "log-at-end",
        }
    }

    pub fn block_size(self) -> u32 {
        if self == Self::Riscv { 1024 } else { 512 }
    }

    /// The log comes before the inodes, and the superblock says where each region starts.
    pub fn has_log_first(self) -> bool {
        matches!(self, Self::Riscv | Self::X86)
    }

    pub fn offset(self, block: u32) -> u64 {
        u64::from(block) * u64::from(self.block_size())
    }

    /// The superblock's words after the magic.
    pub fn words(self) -> Span {
        let magic = if self == Self::Riscv { magic::SIZE as u64 } else { 0 };
        Span::new(self.offset(1) + magic, superblock::SIZE as u64)
    }

    /// The log's header is one block: a count, and a word for each other block of the log.
    pub fn longest_log(self) -> u32 {
        self.block_size() / 4
    }

    pub fn inodes_per_block(self) -> u32 {
        self.block_size() / inode::SIZE as u32
    }

    pub fn bitmap_blocks(self, size: u32) -> u32 {
        size / (8 * self.block_size()) + 1
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub dialect: Dialect,
    pub size: u32,
    pub inodes: u32,
    /// With the blocks `before_log`, which some courses use as swap space.
    pub log_blocks: u32,
    pub before_log: u32,
    pub bitmap_start: u32,
    pub data_start: u32,
}

impl Geometry {
    /// The layout that mkfs makes.
    pub fn of_mkfs(dialect: Dialect, size: u32, inodes: u32, log_blocks: u32) -> Self {
        let mut geometry = Self {
            dialect,
            size,
            inodes,
            log_blocks,
            before_log: 0,
            bitmap_start: 0,
            data_start: 0,
        };
        let inode_blocks = inodes / dialect.inodes_per_block() + 1;
        geometry.bitmap_start = geometry.inode_start().saturating_add(inode_blocks);
        geometry.data_start = geometry.bitmap_start.saturating_add(dialect.bitmap_blocks(size));
        geometry
    }

    pub fn is_of_mkfs(&self) -> bool {
        *self == Self::of_mkfs(self.dialect, self.size, self.inodes, self.log_blocks)
    }

    /// What the superblock's `words` say.
    pub fn stated(dialect: Dialect, words: &[u8]) -> Self {
        let (size, inodes) = (superblock::BLOCKS.get32(words), superblock::INODES.get32(words));
        let log_blocks = match dialect {
            Dialect::NoLog => 0,
            Dialect::LogAtEnd => superblock::LOG_BLOCKS.get32(words),
            _ => superblock::INODE_START.get32(words).saturating_sub(FIRST_BLOCK),
        };
        let mut geometry = Self::of_mkfs(dialect, size, inodes, log_blocks);
        geometry.data_start =
            geometry.data_end().saturating_sub(superblock::DATA_BLOCKS.get32(words));
        if dialect.has_log_first() {
            geometry.bitmap_start = superblock::BITMAP_START.get32(words);
        }
        geometry
    }

    pub fn inode_start(&self) -> u32 {
        FIRST_BLOCK.saturating_add(self.log_blocks - self.blocks_after_data())
    }

    pub fn blocks_after_data(&self) -> u32 {
        if self.dialect.has_log_first() { 0 } else { self.log_blocks }
    }

    pub fn data_end(&self) -> u32 {
        self.size.saturating_sub(self.blocks_after_data())
    }

    pub fn log_start(&self) -> u32 {
        if self.dialect.has_log_first() { FIRST_BLOCK + self.before_log } else { self.data_end() }
    }

    pub fn log(&self) -> Span {
        self.blocks(self.log_start(), self.log_start() + self.log_blocks - self.before_log)
    }

    /// The bytes of the blocks from `start` up to `end`.
    pub fn blocks(&self, start: u32, end: u32) -> Span {
        Span::between(self.dialect.offset(start), self.dialect.offset(end))
    }

    pub fn inode_table(&self) -> Span {
        self.blocks(self.inode_start(), self.bitmap_start)
    }

    pub fn inode_room(&self) -> u64 {
        self.inode_table().len / inode::SIZE as u64
    }

    pub fn is_valid(&self) -> bool {
        // A log needs its header and a block.
        (self.dialect == Dialect::NoLog || self.log_blocks >= 2)
            && (2..=MAX_INODES).contains(&self.inodes)
            && self.inode_room() >= self.inodes.into()
            && self.blocks(self.bitmap_start, self.data_start).len * 8 >= self.size.into()
            && self.data_start < self.data_end()
    }

    /// What the superblock should say.
    pub fn words(&self) -> [(FieldDef, u64); 7] {
        let if_stated = |value: u32| if self.dialect.has_log_first() { value } else { 0 };
        [
            (superblock::BLOCKS, self.size),
            (superblock::DATA_BLOCKS, self.data_end() - self.data_start),
            (superblock::INODES, self.inodes),
            (superblock::LOG_BLOCKS, self.log_blocks),
            (superblock::LOG_START, if_stated(FIRST_BLOCK)),
            (superblock::INODE_START, if_stated(self.inode_start())),
            (superblock::BITMAP_START, if_stated(self.bitmap_start)),
        ]
        .map(|(field, value)| (field, value.into()))
    }

    /// For inodes of the stock layout.
    pub fn params(&self) -> Params {
        Params {
            title: "xv6",
            units: Units {
                noun: "block",
                size: self.dialect.block_size(),
                range: Extent::between(self.data_start, self.data_end()),
                origin: self.dialect.offset(self.data_start),
            },
            // mkfs leaves the bits of a log at the end clear, and courses that correct this set them.
            block_bitmap: Bitmap {
                span: self.blocks(self.bitmap_start, self.data_start),
                bits: self.data_end(),
            },
            fields: &INODE,
            table: self.inode_table().start,
            numbers: Extent::between(1, self.inodes),
            inode_bitmap: None,
            log: self.log(),
            direct: ADDRESSES - 1,
            levels: 1,
            layout_mark: None,
            link_code: Some(SYMBOLIC_LINK),
            directory_style: DirectoryStyle::Slotted,
            longest_name: 14,
            lax_directory_links: self.dialect == Dialect::NoLog,
        }
    }
}
