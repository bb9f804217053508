//! The sizes and the dialect of a blockfat volume.

use super::layout::{LAST, RESERVED, SLOT, link, superblock};
use crate::device::{Device, Span};
use crate::model::{Extent, FieldDef, Flags, NodeId, Units, Volume};

pub const BLOCK_SIZES: [u32; 8] = [512, 1024, 2048, 4096, 8192, 16384, 32768, 65536];
pub const WORD: u64 = link::SIZE as u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub block_size: u32,
    pub count: u32,
    /// Directories state their length, and the root block holds only the root's entry.
    pub is_counted: bool,
}

impl Geometry {
    pub fn table_blocks(&self) -> u32 {
        (WORD * u64::from(self.count)).div_ceil(self.block_size.into()) as u32
    }

    pub fn root_block(&self) -> u32 {
        self.table_blocks() + 1
    }

    /// How many entries the table's blocks have room for.
    pub fn table_room(&self) -> u32 {
        (self.offset(self.table_blocks()) / WORD).min(i32::MAX as u64) as u32
    }

    pub fn offset(&self, block: u32) -> u64 {
        u64::from(block) * u64::from(self.block_size)
    }

    pub fn blocks(&self, start: u32, end: u32) -> Span {
        Span::between(self.offset(start), self.offset(end))
    }

    /// The table entries of some blocks.
    pub fn links(&self, blocks: Extent) -> Span {
        Span::new(self.offset(1) + WORD * u64::from(blocks.start), WORD * u64::from(blocks.len))
    }

    pub fn read_links(&self, device: &dyn Device, blocks: Extent) -> Vec<u32> {
        device
            .bytes(self.links(blocks))
            .chunks(link::SIZE)
            .map(|word| link::NEXT.get32(word))
            .collect()
    }

    pub fn units(&self) -> Units {
        let range = Extent::between(self.root_block() + u32::from(self.is_counted), self.count);
        Units { noun: "block", size: self.block_size, range, origin: self.offset(range.start) }
    }

    pub fn file_blocks(&self, size: u64) -> u32 {
        self.units().holding(size).max(1)
    }

    /// Whether a directory's entry can have this length. Plain writers leave 0 or one slot there.
    pub fn may_be_directory_length(&self, length: u64) -> bool {
        length.is_multiple_of(SLOT) && (self.is_counted || length <= SLOT)
    }

    pub fn is_valid(&self) -> bool {
        BLOCK_SIZES.contains(&self.block_size)
            && self.count <= i32::MAX as u32
            && self.units().range.len > 0
    }

    /// What the superblock should say after the magic.
    pub fn words(&self) -> [(FieldDef, u64); 4] {
        [
            (superblock::BLOCKS, self.count.into()),
            (superblock::TABLE_BLOCKS, self.table_blocks().into()),
            (superblock::BLOCK_SIZE, self.block_size.into()),
            (superblock::ROOT, self.root_block().into()),
        ]
    }

    /// The entry of the superblock or of a block of the table, where those are `chained` or not.
    pub fn reserved_link(&self, block: u32, chained: bool) -> u32 {
        match block {
            _ if block == 0 || !chained => RESERVED,
            _ if block == self.table_blocks() => LAST,
            _ => block + 1,
        }
    }

    /// Whether the table's own blocks are chained, as only the counted dialect's writer has them.
    pub fn is_chained(&self, device: &dyn Device) -> bool {
        let links = self.read_links(device, Extent::new(0, self.root_block().min(1024)));
        let fitting = |chained| {
            (0..)
                .zip(&links)
                .filter(|&(block, &link)| link == self.reserved_link(block, chained))
                .count()
        };
        fitting(true) > fitting(false)
    }
}

/// Where a node's entry is. The root of a plain volume has none.
pub fn entry_offset(geometry: &Geometry, volume: &Volume, node: NodeId) -> Option<u64> {
    match volume[node].parent() {
        _ if node == NodeId::ROOT => {
            geometry.is_counted.then(|| geometry.offset(geometry.root_block()))
        }
        _ if volume[node].flags.has(Flags::UNRECORDED) => None,
        NodeId::NONE | NodeId::ORPHANS => None,
        parent => volume.offset_in(parent, u64::from(volume[node].slot) * SLOT),
    }
}
