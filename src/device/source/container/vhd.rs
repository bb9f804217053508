//! Dynamic and differencing VHD, after Microsoft's "Virtual Hard Disk Image Format Specification".
//! All numbers are big-endian. A fixed VHD is a raw disk and a footer, and needs nothing from here.

use std::sync::Arc;

use super::disk::{Backing, Block, BlockMap, Place, VirtualDisk, block_around};
use super::file::ContainerFile;
use super::{big, open_backing, utf16};
use crate::device::{Shared, Span};
use crate::error::Result;

pub const FOOTER_MARK: &[u8] = b"conectix";
const SECTOR: u64 = 512;
const DYNAMIC: u64 = 3;
const DIFFERENCING: u64 = 4;

struct Vhd {
    file: Arc<ContainerFile>,
    parent: Backing,
    table: u64,
    block_size: u64,
}

/// A structure that starts with `mark` and has its checksum, the complement of its bytes' sum.
fn structure(file: &ContainerFile, span: Span, mark: &[u8], sum_at: usize) -> Option<Vec<u8>> {
    let bytes = file.exact(span)?;
    let sum = |bytes: &[u8]| bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>();
    let expected = !(sum(&bytes) - sum(&bytes[sum_at..sum_at + 4]));
    (bytes.starts_with(mark) && big(&bytes, sum_at, 4) == u64::from(expected)).then_some(bytes)
}

/// The footer, or else its copy at the start.
fn footer(file: &ContainerFile) -> Option<Vec<u8>> {
    let places = [file.device.len().saturating_sub(SECTOR), 0];
    places.into_iter().find_map(|at| structure(file, Span::new(at, SECTOR), FOOTER_MARK, 64))
}

pub fn open(file: &Arc<ContainerFile>, depth: usize) -> Result<Shared> {
    let damaged = |fault| file.damaged("VHD", fault);
    let own =
        footer(file).ok_or_else(|| damaged("both copies of its footer fail their checksum"))?;
    let (len, kind) = (big(&own, 48, 8), big(&own, 60, 4));
    let header = structure(file, Span::new(big(&own, 16, 8), 1024), b"cxsparse", 36);
    let header = header.filter(|_| matches!(kind, DYNAMIC | DIFFERENCING));
    let header = header.ok_or_else(|| damaged("its header is missing or fails its checksum"))?;
    let (table, entries, block_size) =
        (big(&header, 16, 8), big(&header, 28, 4), big(&header, 32, 4));
    if block_size < SECTOR || !block_size.is_power_of_two() || len.div_ceil(block_size) > entries {
        return Err(damaged("its blocks do not add up to its size"));
    }
    let mut parent = None;
    if kind == DIFFERENCING {
        let name = utf16(&header[64..576], u16::from_be_bytes);
        let below = file.beside(name.as_bytes(), "parent disk")?;
        if footer(&below).is_none_or(|footer| footer[68..84] != header[40..56]) {
            return Err(file.wrong_parent(&below));
        }
        parent = Some(open_backing(below, depth)?);
    }
    let map = Vhd { file: file.clone(), parent: Backing::of(parent.clone()), table, block_size };
    VirtualDisk::open(len, map, [file.clone()].into_iter().chain(parent))
}

impl Vhd {
    /// A block starts with a bitmap of its sectors, in which a parent's have 0.
    fn locate_in(&self, block: Span, at: u64) -> Result<Block, Place> {
        let bitmap = match u32::from_be_bytes(self.file.entry(self.table, at / block.len)?) {
            u32::MAX => return Ok(self.parent.locate(at, block)),
            0 => return Err(self.file.bad_entry()),
            sector => u64::from(sector) * SECTOR,
        };
        let data = bitmap + (block.len / SECTOR).div_ceil(8).next_multiple_of(SECTOR);
        let mut span = block;
        if self.parent.disk.is_some() {
            let sector = (at - block.start) / SECTOR;
            let bits = u64::from_be_bytes(self.file.entry(bitmap, sector / 64)?) << (sector % 64);
            let alike =
                u64::from(bits.leading_ones().max(bits.leading_zeros())).min(64 - sector % 64);
            let start = block.start + sector * SECTOR;
            span = Span::between(start, block.end().min(start + alike * SECTOR));
            if bits.leading_ones() == 0 {
                return Ok(self.parent.locate(at, span));
            }
        }
        Ok((span, Place::Stored(self.file.clone(), data + (span.start - block.start))))
    }
}

impl BlockMap for Vhd {
    fn locate(&self, at: u64) -> Block {
        let block = block_around(at, self.block_size);
        self.locate_in(block, at).unwrap_or_else(|lost| (Span::between(at, block.end()), lost))
    }
}
