//! Hyper-V's VHDX, after [MS-VHDX]. A region table leads to the metadata and to the block
//! allocation table (BAT).

use std::sync::Arc;

use super::disk::{Backing, Block, BlockMap, Place, VirtualDisk, block_around};
use super::file::ContainerFile;
use super::{little, open_backing, utf16};
use crate::device::{Shared, Span};
use crate::error::Result;

const MIB: u64 = 1 << 20;
const TABLE_LEN: u64 = 64 << 10;
/// A sector bitmap is one MiB, and covers a chunk of so many sectors.
const SECTORS_PER_CHUNK: u64 = 8 * MIB;

const BAT_REGION: u128 = 0x2DC27766_F623_4200_9D64_115E9BFD4A08;
const METADATA_REGION: u128 = 0x8B7CA206_4790_4B9A_B8FE_575F050F886E;
const FILE_PARAMETERS: u128 = 0xCAA16737_FA36_4D43_B3B6_33F0AA44E76B;
const DISK_SIZE: u128 = 0x2FA54224_CD1B_4876_B211_5DBED83BF4B8;
const SECTOR_SIZE: u128 = 0x8141BF1D_A96F_4709_BA47_F233A8FAAB5F;
const PARENT_LOCATOR: u128 = 0xA8D35F2D_B30B_454D_ABF7_D3D84834AB0C;

/// States of a BAT entry. Those between the first two read as zeros.
const NOT_PRESENT: u64 = 0;
const PRESENT: u64 = 6;
const PARTLY_PRESENT: u64 = 7;

struct Vhdx {
    file: Arc<ContainerFile>,
    parent: Backing,
    table: u64,
    block_size: u64,
    sector_size: u64,
}

/// Its first three groups are little-endian.
fn guid(bytes: &[u8]) -> u128 {
    let head = little(bytes, 0, 4) << 32 | little(bytes, 4, 2) << 16 | little(bytes, 6, 2);
    u128::from(head) << 64 | u128::from(little(bytes, 8, 8).swap_bytes())
}

/// A structure that starts with `mark` and then its CRC-32C.
fn structure(file: &ContainerFile, span: Span, mark: &[u8]) -> Option<Vec<u8>> {
    let bytes = file.exact(span).filter(|bytes| bytes.starts_with(mark))?;
    let mut crc = u32::MAX;
    for &byte in bytes[..4].iter().chain(&[0; 4]).chain(&bytes[8..]) {
        crc ^= u32::from(byte);
        for _ in 0..8 {
            crc = (crc >> 1) ^ ((crc & 1) * 0x82F6_3B78);
        }
    }
    (u64::from(!crc) == little(&bytes, 4, 4)).then_some(bytes)
}

/// Of the two headers, the sound one with the higher sequence number.
fn current_header(file: &ContainerFile) -> Option<Vec<u8>> {
    let read = |number| structure(file, Span::new(number * TABLE_LEN, 4096), b"head");
    [1, 2].into_iter().filter_map(read).max_by_key(|header| little(header, 8, 8))
}

/// The entry of a region table or a metadata table that has this GUID.
fn find_entry(entries: &[u8], count: u64, wanted: u128) -> Option<&[u8]> {
    entries.chunks_exact(32).take(count as usize).find(|entry| guid(entry) == wanted)
}

pub fn open(file: &Arc<ContainerFile>, depth: usize) -> Result<Shared> {
    let damaged = |fault| file.damaged("VHDX", fault);
    let header = current_header(file).ok_or_else(|| damaged("both headers fail their checksum"))?;
    if guid(&header[48..]) != 0 {
        return Err(file.declined(
            "a VHDX image that was not closed cleanly, and its log needs to be replayed",
            "run `qemu-img check -r all` on a copy, or attach a copy in Windows, and open that",
        ));
    }
    let read = |number| structure(file, Span::new(number * TABLE_LEN, TABLE_LEN), b"regi");
    let regions = [3, 4].into_iter().find_map(read);
    let regions = regions.ok_or_else(|| damaged("both region tables fail their checksum"))?;
    let region = |wanted| {
        let entry = find_entry(&regions[16..], little(&regions, 8, 4), wanted);
        entry.map(|entry| little(entry, 16, 8)).ok_or_else(|| damaged("a region is missing"))
    };
    let (table, metadata) = (region(BAT_REGION)?, region(METADATA_REGION)?);
    let items = file.exact(Span::new(metadata, TABLE_LEN)).filter(|it| it.starts_with(b"metadata"));
    let item = |wanted| {
        let bytes = items.as_ref().and_then(|items| {
            let entry = find_entry(&items[32..], little(items, 10, 2), wanted)?;
            file.exact(Span::new(metadata + little(entry, 16, 4), little(entry, 20, 4).min(MIB)))
        });
        bytes.ok_or_else(|| damaged("its metadata is missing"))
    };
    let (parameters, len) = (item(FILE_PARAMETERS)?, little(&item(DISK_SIZE)?, 0, 8));
    let (block_size, sector_size) = (little(&parameters, 0, 4), little(&item(SECTOR_SIZE)?, 0, 4));
    let is_block_size = block_size.is_power_of_two() && (MIB..=256 * MIB).contains(&block_size);
    if !is_block_size || !matches!(sector_size, 512 | 4096) {
        return Err(damaged("its block size or sector size is impossible"));
    }
    let mut parent = None;
    if little(&parameters, 4, 4) & 2 != 0 {
        parent = Some(open_backing(open_parent(file, &item(PARENT_LOCATOR)?)?, depth)?);
    }
    let files = [file.clone()].into_iter().chain(parent.clone());
    let map =
        Vhdx { file: file.clone(), parent: Backing::of(parent), table, block_size, sector_size };
    VirtualDisk::open(len, map, files)
}

/// The locator has pairs of texts: the parent's path, and the GUID that its last write gave it.
fn open_parent(file: &ContainerFile, locator: &[u8]) -> Result<Arc<ContainerFile>> {
    let text = |at: u64, len: u64| {
        let bytes = locator.get(at as usize..)?.get(..len as usize)?;
        Some(utf16(bytes, u16::from_le_bytes))
    };
    let value = |key: &str| {
        let mut pairs =
            locator.get(20..)?.chunks_exact(12).take(little(locator, 18, 2).min(64) as usize);
        let pair =
            pairs.find(|it| text(little(it, 0, 4), little(it, 8, 2)).as_deref() == Some(key))?;
        text(little(pair, 4, 4), little(pair, 10, 2))
    };
    let name = ["relative_path", "absolute_win32_path", "volume_path"].into_iter().find_map(value);
    let name = name.ok_or_else(|| file.damaged("VHDX", "it names no parent disk"))?;
    let parent = file.beside(name.as_bytes(), "parent disk")?;
    let written = current_header(&parent).map(|header| guid(&header[32..]));
    let mut links = ["parent_linkage", "parent_linkage2"].into_iter().filter_map(value);
    let parse = |link: String| u128::from_str_radix(&link.replace(['{', '-', '}'], ""), 16).ok();
    if written.is_none() || !links.any(|link| parse(link) == written) {
        return Err(file.wrong_parent(&parent));
    }
    Ok(parent)
}

impl Vhdx {
    /// The state and the offset that an entry of the BAT gives.
    fn entry(&self, index: u64) -> Result<(u64, u64), Place> {
        let entry = u64::from_le_bytes(self.file.entry(self.table, index)?);
        Ok((entry & 7, entry / MIB * MIB))
    }

    /// After the entries of each chunk's blocks comes that of its sector bitmap.
    fn locate_in(&self, block: Span, at: u64) -> Result<Block, Place> {
        let per_chunk = SECTORS_PER_CHUNK * self.sector_size / block.len;
        let chunk = at / block.len / per_chunk;
        let (state, data) = self.entry(at / block.len + chunk)?;
        let span = match state {
            NOT_PRESENT => return Ok(self.parent.locate(at, block)),
            1..=3 => return Ok((block, Place::Zeros)),
            PRESENT if data != 0 => block,
            PARTLY_PRESENT if data != 0 && self.parent.disk.is_some() => {
                let (PRESENT, bitmap) = self.entry(chunk * (per_chunk + 1) + per_chunk)? else {
                    return Err(self.file.bad_entry());
                };
                let sector = at / self.sector_size % SECTORS_PER_CHUNK;
                let bits =
                    u64::from_le_bytes(self.file.entry(bitmap, sector / 64)?) >> (sector % 64);
                let alike = u64::from(bits.trailing_ones().max(bits.trailing_zeros()))
                    .min(64 - sector % 64);
                let span =
                    Span::new(block_around(at, self.sector_size).start, alike * self.sector_size);
                if bits & 1 == 0 {
                    return Ok(self.parent.locate(at, span));
                }
                span
            }
            _ => return Err(self.file.bad_entry()),
        };
        Ok((span, Place::Stored(self.file.clone(), data.saturating_add(span.start - block.start))))
    }
}

impl BlockMap for Vhdx {
    fn locate(&self, at: u64) -> Block {
        let block = block_around(at, self.block_size);
        self.locate_in(block, at).unwrap_or_else(|lost| (Span::between(at, block.end()), lost))
    }
}
