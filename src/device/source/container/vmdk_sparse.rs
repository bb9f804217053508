//! A sparse extent of a VMDK, after VMware's "Virtual Disk Format 5.0". A grain directory leads to
//! grain tables, and those to grains, which a stream-optimised extent compresses.

use std::sync::Arc;

use super::chunk::{Encoding, MAX_CHUNK, most_stored};
use super::disk::{Backing, Block, BlockMap, Place, VirtualDisk, block_around};
use super::file::ContainerFile;
use super::little;
use super::runs::Runs;
use crate::device::{Shared, Span};
use crate::error::Result;

pub const MARK: &[u8] = b"KDMV";
pub const SECTOR: u64 = 512;
/// A stream does not know the place of its directory until it writes its footer.
const AT_END: u64 = u64::MAX;
const COMPRESSED: u64 = 1 << 16;
/// An entry for a grain of zeros, which hides the parent's.
const ZEROED: u32 = 1;

struct SparseExtent {
    file: Arc<ContainerFile>,
    parent: Backing,
    directory: u64,
    grain: u64,
    per_table: u64,
    is_compressed: bool,
}

fn sectors(header: &[u8], at: usize) -> u64 {
    little(header, at, 8).saturating_mul(SECTOR)
}

/// Where the extent keeps a descriptor.
pub fn descriptor_span(file: &ContainerFile) -> Span {
    let header = file.device.bytes(Span::new(0, SECTOR));
    Span::new(sectors(&header, 28), sectors(&header, 36))
}

pub fn open(file: &Arc<ContainerFile>, parent: Backing) -> Result<Shared> {
    let damaged = |fault| file.damaged("VMDK", fault);
    let header_at = |at| file.exact(Span::new(at, SECTOR)).filter(|it| it.starts_with(MARK));
    let mut header = header_at(0).ok_or_else(|| damaged("its header is missing"))?;
    if little(&header, 56, 8) == AT_END {
        let footer = header_at(file.device.len().saturating_sub(2 * SECTOR));
        header = footer.unwrap_or(header);
    }
    let (grain, per_table, directory) =
        (sectors(&header, 20), little(&header, 44, 4), sectors(&header, 56));
    if !grain.is_power_of_two() || grain > MAX_CHUNK || per_table == 0 || directory == 0 {
        return Err(damaged("its grain size or grain directory is impossible"));
    }
    let len = sectors(&header, 12);
    if directory == AT_END {
        let runs = stream_without_map(file, sectors(&header, 64), grain, len);
        let runs = runs.filter(|_| parent.disk.is_none());
        let runs =
            runs.ok_or_else(|| damaged("it is cut short, and its block map was at the end"))?;
        return VirtualDisk::open(len, runs, [file.clone()]);
    }
    let files = [file.clone()].into_iter().chain(parent.disk.clone());
    let is_compressed = little(&header, 8, 4) & COMPRESSED != 0;
    let map =
        SparseExtent { file: file.clone(), parent, directory, grain, per_table, is_compressed };
    VirtualDisk::open(len, map, files)
}

/// The disk in a stream that is cut short, from the markers that start at `at`. Each has a grain's
/// sector and its stored length, or else a number of sectors of tables and a zero. `None` if the
/// grains are not in order: only then is one that was skipped known to be zeros.
fn stream_without_map(file: &Arc<ContainerFile>, mut at: u64, size: u64, len: u64) -> Option<Runs> {
    let mut runs = Runs::default();
    while let Some(marker) = file.exact(Span::new(at, 16)) {
        let (start, stored) = (sectors(&marker, 0), Span::new(at, 12 + little(&marker, 8, 4)));
        if stored.len == 12 {
            if start == 0 {
                break;
            }
            at = at.saturating_add(SECTOR).saturating_add(start);
            continue;
        }
        let is_stored = stored.len <= most_stored(size) && stored.end() <= file.device.len();
        if start >= len || !start.is_multiple_of(size) || !is_stored {
            break;
        }
        runs.push(start.checked_sub(runs.end())?, Place::Zeros);
        let encoding = Encoding::Grain { sector: start / SECTOR };
        runs.push(size, Place::Chunk { file: file.clone(), stored, encoding, size });
        at += stored.len.next_multiple_of(SECTOR);
    }
    runs.push(len.saturating_sub(runs.end()), file.lost("is cut short"));
    Some(runs)
}

impl SparseExtent {
    fn locate_grain(&self, at: u64, table: u64) -> Result<Block, Place> {
        let grain = block_around(at, self.grain);
        let start =
            match u32::from_le_bytes(self.file.entry(table, at / self.grain % self.per_table)?) {
                0 => return Ok(self.parent.locate(at, grain)),
                ZEROED => return Ok((grain, Place::Zeros)),
                sector => u64::from(sector) * SECTOR,
            };
        let file = self.file.clone();
        if !self.is_compressed {
            return Ok((grain, Place::Stored(file, start)));
        }
        // Only the marker before the data has its length. To read that here would cost every walk
        // of the map a seek for each grain, so this is the most that deflate can make of it.
        let stored = Span::new(start, most_stored(self.grain));
        let encoding = Encoding::Grain { sector: grain.start / SECTOR };
        Ok((grain, Place::Chunk { file, stored, encoding, size: self.grain }))
    }
}

impl BlockMap for SparseExtent {
    fn locate(&self, at: u64) -> Block {
        let reach = block_around(at, self.per_table * self.grain);
        match self.file.entry(self.directory, at / reach.len).map(u32::from_le_bytes) {
            Err(lost) => (reach, lost),
            Ok(0) => self.parent.locate(at, reach),
            Ok(ZEROED) => (reach, Place::Zeros),
            Ok(sector) => self
                .locate_grain(at, u64::from(sector) * SECTOR)
                .unwrap_or_else(|lost| (block_around(at, self.grain), lost)),
        }
    }
}
