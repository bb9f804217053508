//! Where the regions of an inodefs volume lie, by its superblock or else by the evidence.

use super::layout::{BLOCK, DIRECTORY, INODE, INODE_START, inode, overlaid, superblock};
use crate::device::{Device, Span, all_zero};
use crate::format::Likelihood;
use crate::format::inodes::{Bitmap, DirectoryStyle, Entry, Params};
use crate::model::{Extent, FieldDef, Units};

/// Each bitmap is one block.
pub const MAX_BITS: u32 = 8 * BLOCK as u32;
pub const INODES_PER_BLOCK: u32 = BLOCK as u32 / inode::SIZE as u32;
pub const STOCK_DATA_START: u32 = 8;
/// The inodes that fit between byte 3 and the inode bitmap.
const OVERLAID_INODES: u32 = INODES_PER_BLOCK - 1;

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
fn fields(is_overlaid: bool) -> [FieldDef; 5] {
    use {overlaid as o, superblock as s};
    match is_overlaid {
        true => [o::BLOCKS, o::DATA_BLOCKS, o::INODE_BLOCKS, o::DATA_START, o::TABLE_START],
        false => [s::BLOCKS, s::DATA_BLOCKS, s::INODE_BLOCKS, s::DATA_START, s::TABLE_START],
    }
}

impl Geometry {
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
            has_index: !self.is_overlaid,
            directory_style: DirectoryStyle::Packed,
            longest_name: 13,
            lax_directory_links: false,
        }
    }

    fn agreement(&self, head: &[u8]) -> usize {
        self.words()
            .iter()
            .filter(|(field, value)| field.get(head) == *value && *value != 0)
            .count()
    }

    fn fills(&self, device: &dyn Device) -> bool {
        device.len() / BLOCK == u64::from(self.size)
    }

    /// Whether no bit is set for an inode or block that does not exist.
    fn has_tidy_bitmaps(&self, device: &dyn Device) -> bool {
        let params = self.params();
        let bitmaps = params
            .inode_bitmap
            .map(|bitmap| (bitmap, params.numbers))
            .into_iter()
            .chain([(params.block_bitmap, params.units.range)]);
        bitmaps.into_iter().all(|(bitmap, usable)| {
            bitmap.read(device).first(Extent::between(usable.end(), MAX_BITS), true).is_none()
        })
    }

    fn is_stated(&self, head: &[u8]) -> bool {
        self.words().iter().all(|(field, value)| field.get(head) == *value)
    }
}

/// The root's type says so, unless the place of the inodes contradicts it.
fn is_overlaid(device: &dyn Device, head: &[u8]) -> bool {
    let has_inodes_here = !all_zero(&head[overlaid::SIZE..]);
    let table = device.bytes(blocks(INODE_START, INODE_START + 1));
    match overlaid::ROOT_KIND.get(head) == DIRECTORY {
        true => has_inodes_here || inode::KIND.get(&table) != DIRECTORY,
        false => has_inodes_here && all_zero(&table),
    }
}

/// The start of the data area that the most directories bear out, if any does.
fn data_start_by_directories(device: &dyn Device, is_overlaid: bool) -> Option<u32> {
    let params =
        Geometry { is_overlaid, size: STOCK_DATA_START + 1, data_start: STOCK_DATA_START }.params();
    let marks = params.inode_bitmap?.read(device);
    let first_entry = |block: u32| Entry::read_all(device, Span::new(blocks(0, block).len, 16))[0];
    let is_live_directory = |number| {
        let bytes = device.bytes(params.inode_span(number));
        (marks.contains(number) && inode::KIND.get(&bytes) == DIRECTORY)
            .then(|| inode::ADDRESS_0.get32(&bytes))
    };
    if !marks.contains(0) {
        return None;
    }
    let subdirectories: Vec<u32> =
        (1..OVERLAID_INODES).filter_map(is_live_directory).take(8).collect();
    let votes = |start: &u32| {
        let root = first_entry(*start);
        let lists_inodes = root.reads_well()
            && marks.contains(root.number())
            && (root.number() == 0) == root.is_dot();
        usize::from(lists_inodes)
            + subdirectories
                .iter()
                .filter(|&&block| first_entry(start + block).name() == b"..")
                .count()
    };
    let starts = INODE_START + 1..=INODE_START + MAX_BITS / INODES_PER_BLOCK;
    starts.rev().max_by_key(votes).filter(|start| votes(start) > 0)
}

/// Every layout that two of the words, the image's length or the directories suggest.
fn candidates(
    device: &dyn Device,
    head: &[u8],
    is_overlaid: bool,
    found_start: Option<u32>,
) -> Vec<Geometry> {
    let [size, data_blocks, inode_blocks, data_start, _] =
        fields(is_overlaid).map(|field| field.get32(head));
    let present = u32::try_from(device.len() / BLOCK).unwrap_or(u32::MAX);
    let starts =
        [data_start, inode_blocks.saturating_add(INODE_START), size.saturating_sub(data_blocks)];
    let mut all = Vec::new();
    for data_start in starts.into_iter().chain(found_start) {
        let sizes = [size, present, data_start.saturating_add(data_blocks)];
        all.extend(sizes.map(|size| Geometry { is_overlaid, size, data_start }));
    }
    all.retain(Geometry::is_valid);
    all
}

/// The best layout, and how much speaks for it.
pub fn infer(device: &dyn Device) -> Option<(Geometry, Likelihood)> {
    let head = device.bytes(blocks(0, 1));
    let is_overlaid = is_overlaid(device, &head);
    if device.len() <= BLOCK {
        return None;
    }
    let stated = candidates(device, &head, is_overlaid, None)
        .into_iter()
        .find(|geometry| geometry.is_stated(&head));
    // The overlay dialect keeps too little of the data size to vouch for the size's upper bytes.
    let is_overstated = |stated: &Geometry| {
        let missing = u64::from(stated.size).saturating_sub(device.len() / BLOCK);
        is_overlaid
            && missing > 0
            && missing.is_multiple_of(256)
            && device.len() % BLOCK == superblock::SIZE as u64
    };
    if let Some(stated) = stated.filter(|stated| !is_overstated(stated)) {
        return Some((stated, Likelihood::Sure));
    }
    let found_start = data_start_by_directories(device, is_overlaid);
    let score = |geometry: &Geometry| {
        2 * geometry.agreement(&head)
            + 3 * usize::from(geometry.fills(device))
            + 3 * usize::from(Some(geometry.data_start) == found_start)
    };
    let best =
        candidates(device, &head, is_overlaid, found_start).into_iter().rev().max_by_key(score)?;
    let has_directories = Some(best.data_start) == found_start;
    match best.agreement(&head) {
        4.. => Some((best, Likelihood::Damaged)),
        _ if has_directories && best.fills(device) && best.has_tidy_bitmaps(device) => {
            Some((best, Likelihood::Damaged))
        }
        agreement => (has_directories && best.has_tidy_bitmaps(device) || agreement == 3)
            .then_some((best, Likelihood::No)),
    }
}

pub fn probe(device: &dyn Device) -> Likelihood {
    infer(device).map_or(Likelihood::No, |(_, likelihood)| likelihood)
}
