//! VirtualBox's VDI, version 1.1: one table that gives each block its number in the data area.

use std::sync::Arc;

use super::disk::{Block, BlockMap, Place, VirtualDisk, block_around};
use super::file::ContainerFile;
use super::little;
use crate::device::{Shared, Span};
use crate::error::Result;

const CLONE: &str = "make a raw image with `VBoxManage clonemedium --format RAW` and open that";
/// An entry of this or more is a block that was discarded or never written.
const DISCARDED: u32 = 0xFFFF_FFFE;

struct Vdi {
    file: Arc<ContainerFile>,
    table: u64,
    data: u64,
    block_size: u64,
    /// The bytes that come before each block.
    block_extra: u64,
}

pub fn open(file: &Arc<ContainerFile>, _depth: usize) -> Result<Shared> {
    let header = file.device.bytes(Span::new(0, 512));
    let word = |at| little(&header, at, 4);
    if word(0x44) >> 16 != 1 {
        return Err(file.declined("a VDI image of a version that is not supported", CLONE));
    }
    // A snapshot knows its parent only by an identifier, which VirtualBox looks up in its settings.
    if !matches!(word(0x4C), 1 | 2) {
        return Err(
            file.declined("a VDI snapshot, which holds only changes to another disk", CLONE)
        );
    }
    let (table, data, block_size, block_extra) =
        (word(0x154), word(0x158), word(0x178), word(0x17C));
    let len = little(&header, 0x170, 8);
    if block_size < 512 || !block_size.is_power_of_two() || len.div_ceil(block_size) > word(0x180) {
        return Err(file.damaged("VDI", "its blocks do not add up to its size"));
    }
    let map = Vdi { file: file.clone(), table, data, block_size, block_extra };
    VirtualDisk::open(len, map, [file.clone()])
}

impl BlockMap for Vdi {
    fn locate(&self, at: u64) -> Block {
        let place = match self.file.entry(self.table, at / self.block_size).map(u32::from_le_bytes)
        {
            Err(lost) => lost,
            Ok(DISCARDED..) => Place::Zeros,
            Ok(number) => {
                let before = u64::from(number).saturating_mul(self.block_size + self.block_extra);
                Place::Stored(
                    self.file.clone(),
                    before.saturating_add(self.data + self.block_extra),
                )
            }
        };
        (block_around(at, self.block_size), place)
    }
}
