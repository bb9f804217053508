//! The sizes and the dialect of a blockfat volume, by its superblock or else by the evidence.

use super::layout::{Entry, FREE, LAST, MAGIC, RESERVED, SLOT, link, superblock};
use crate::device::{Device, Span};
use crate::format::Likelihood;
use crate::model::{Extent, FieldDef, Flags, NodeId, Units, Volume};

pub const BLOCK_SIZES: [u32; 8] = [512, 1024, 2048, 4096, 8192, 16384, 32768, 65536];
const WORD: u64 = link::SIZE as u64;
/// How long a run of reserved entries is followed when the superblock does not say.
const LONGEST_RUN: u64 = 1 << 18;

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

    /// Adds the dialect, which the root block shows unless that is damaged.
    fn with_dialect(self, device: &dyn Device) -> Self {
        let (root, blocks) = (self.root_block(), Extent::between(self.root_block(), self.count));
        let slots = Entry::read_all(device, self.blocks(root, root + 1));
        let (record, has_others) =
            (slots[0], slots[1..].iter().any(|slot| slot.is_convincing(blocks)));
        let is_stated =
            record.name().is_empty() && record.is_dir() && ![0, root].contains(&record.start());
        let is_counted = if self.is_chained(device) {
            let is_unpadded = device.len() < self.offset(self.count);
            let lists_entries = record.start() == root || has_others || record.has_good_name();
            is_stated || is_unpadded && !has_others || !lists_entries
        } else {
            // A plain root's first entry may have lost its name.
            let is_padded_directory = record.length() == 0
                && Entry::read(device, self.offset(record.start())).is_convincing(blocks);
            is_stated
                && !has_others
                && !(is_padded_directory && device.len() >= self.offset(self.count))
        };
        // A blank root block under a chained table is a counted one only if a directory follows it.
        let has_directory = is_stated || self.read_links(device, Extent::unit(root + 1)) != [FREE];
        let counted = Self { is_counted: is_counted && has_directory, ..self };
        if counted.is_valid() { counted } else { self }
    }

    /// A count that is wrong may still need as many table blocks. The table and the length tell.
    fn with_true_count(self, device: &dyn Device) -> Self {
        let room = Extent::between(
            self.table_room().saturating_sub(self.block_size / WORD as u32),
            self.table_room(),
        );
        let links = self.read_links(device, room);
        let end_of = |is_inside: &dyn Fn(u32) -> bool| {
            links
                .iter()
                .rposition(|&link| is_inside(link))
                .map_or(room.start, |last| room.start + last as u32 + 1)
        };
        let used_end =
            end_of(&|link| link == LAST || (self.root_block()..room.end()).contains(&link));
        let unreserved_end = end_of(&|link| link != RESERVED);
        let present = device.len().div_ceil(self.block_size.into()).min(u32::MAX.into()) as u32;
        let count = match self.is_counted {
            _ if unreserved_end < self.count && unreserved_end == present => present,
            _ if used_end <= self.count || used_end > present => self.count,
            true => unreserved_end,
            false => present.min(unreserved_end),
        };
        Some(Self { count, ..self })
            .filter(|other| other.is_valid() && other.root_block() == self.root_block())
            .unwrap_or(self)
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

/// How many blocks the table has, by the reserved entries that it starts with.
fn reserved_run(device: &dyn Device, block_size: u32) -> Option<u32> {
    let probe = Geometry { block_size, count: 0, is_counted: false };
    if probe.read_links(device, Extent::unit(0)) != [RESERVED] {
        return None;
    }
    let most = (device.len() / u64::from(block_size)).min(LONGEST_RUN) as u32;
    let links = probe.read_links(device, Extent::new(0, most + 2));
    let table_blocks = match links[1] {
        RESERVED => links.iter().position(|&link| link != RESERVED)? - 1,
        _ => (1..links.len())
            .find(|&block| links[block] as usize != block + 1)
            .filter(|&last| links[last] == LAST)?,
    };
    Some(table_blocks as u32)
}

/// The best geometry, and how much speaks for it.
pub fn infer(device: &dyn Device) -> Option<(Geometry, Likelihood)> {
    let head = device.bytes(Span::new(0, superblock::SIZE as u64));
    let has_magic = superblock::SIGNATURE.get(&head) == MAGIC;
    let agreement = |geometry: &Geometry| {
        geometry.words().iter().filter(|(field, value)| field.get(&head) == *value).count()
    };
    let is_readable = |geometry: &Geometry| {
        geometry.is_valid() && device.len() >= geometry.offset(geometry.root_block())
    };
    let complete = |geometry: Geometry| geometry.with_dialect(device).with_true_count(device);
    let stated = Geometry {
        block_size: superblock::BLOCK_SIZE.get32(&head),
        count: superblock::BLOCKS.get32(&head),
        is_counted: false,
    };
    if is_readable(&stated) && agreement(&stated) == 4 {
        return Some((
            complete(stated),
            if has_magic { Likelihood::Sure } else { Likelihood::Damaged },
        ));
    }
    let mut candidates = Vec::new();
    for block_size in BLOCK_SIZES {
        let run = reserved_run(device, block_size);
        let present = u32::try_from(device.len() / u64::from(block_size)).unwrap_or(u32::MAX);
        let filling = [run, Some(superblock::TABLE_BLOCKS.get32(&head))]
            .into_iter()
            .flatten()
            .map(|blocks| blocks.saturating_mul(block_size / WORD as u32));
        for count in [stated.count, present].into_iter().chain(filling) {
            let geometry = Geometry { block_size, count, is_counted: false };
            if is_readable(&geometry) {
                let has_run = run == Some(geometry.table_blocks());
                let score = agreement(&geometry)
                    + 2 * usize::from(has_run)
                    + usize::from(device.len() == geometry.offset(count));
                candidates.push((score, has_run, geometry));
            }
        }
    }
    let (_, has_run, best) = candidates.into_iter().rev().max_by_key(|&(score, ..)| score)?;
    let (words, best) = (agreement(&best) + usize::from(has_magic), complete(best));
    let root = best.units().range;
    let has_entries = Entry::read_all(device, best.units().span(Extent::unit(root.start)))
        .iter()
        .any(|slot| slot.is_convincing(root));
    match (words, has_run) {
        (4.., _) | (2.., true) => Some((best, Likelihood::Damaged)),
        (_, true) if has_entries => Some((best, Likelihood::Damaged)),
        (_, true) | (3, _) => Some((best, Likelihood::No)),
        _ => has_entries.then_some((best, Likelihood::No)),
    }
}

pub fn probe(device: &dyn Device) -> Likelihood {
    infer(device).map_or(Likelihood::No, |(_, likelihood)| likelihood)
}
