//! Finding the geometry and dialect of a blockfat volume, by its superblock or else by the evidence.
//!
//! A superblock whose four words agree is believed. Otherwise each block size is tried with each
//! count that the words, the image's length or the FAT suggest, and the best [`LayoutScore`] wins. With the
//! superblock zeroed, nine entries of -1 at byte 512 mean blocks of 512 bytes and a FAT of eight.

use super::geometry::{BLOCK_SIZES, Geometry, WORD};
use super::layout::{Entry, FREE, LAST, MAGIC, RESERVED, superblock};
use crate::device::{Device, Span};
use crate::format::Likelihood;
use crate::model::Extent;

/// How long a run of reserved entries is followed. It is the FAT of 16 GiB in 512-byte blocks.
const LONGEST_RUN: u64 = 1 << 18;

/// The evidence for a geometry. The fields are compared in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct LayoutScore {
    /// How many agree of: the superblock's words, the reserved run, and the image's length.
    agreements: usize,
    /// The FAT starts with as many reserved entries as it has blocks, which is no accident.
    has_its_run: bool,
}

impl Geometry {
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
        let count = if unreserved_end < self.count && unreserved_end == present {
            present
        } else if used_end <= self.count || used_end > present {
            self.count
        } else if self.is_counted {
            unreserved_end
        } else {
            present.min(unreserved_end)
        };
        let other = Self { count, ..self };
        if other.is_valid() && other.root_block() == self.root_block() { other } else { self }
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
    if links[1] == RESERVED {
        return Some(links.iter().position(|&link| link != RESERVED)? as u32 - 1);
    }
    let last = (1..links.len()).find(|&block| links[block] as usize != block + 1)?;
    (links[last] == LAST).then_some(last as u32)
}

fn agreement(geometry: &Geometry, head: &[u8]) -> usize {
    geometry.words().iter().filter(|(field, value)| field.get(head) == *value).count()
}

fn is_readable(device: &dyn Device, geometry: &Geometry) -> bool {
    geometry.is_valid() && device.len() >= geometry.offset(geometry.root_block())
}

fn candidates(device: &dyn Device, head: &[u8]) -> Vec<(LayoutScore, Geometry)> {
    let mut candidates = Vec::new();
    for block_size in BLOCK_SIZES {
        let run = reserved_run(device, block_size);
        let present = u32::try_from(device.len() / u64::from(block_size)).unwrap_or(u32::MAX);
        let tables = run.into_iter().chain([superblock::TABLE_BLOCKS.get32(head)]);
        let filling = tables.map(|blocks| blocks.saturating_mul(block_size / WORD as u32));
        for count in [superblock::BLOCKS.get32(head), present].into_iter().chain(filling) {
            let geometry = Geometry { block_size, count, is_counted: false };
            if !is_readable(device, &geometry) {
                continue;
            }
            let has_its_run = run == Some(geometry.table_blocks());
            let fills_image = device.len() == geometry.offset(count);
            let agreements =
                agreement(&geometry, head) + usize::from(has_its_run) + usize::from(fills_image);
            candidates.push((LayoutScore { agreements, has_its_run }, geometry));
        }
    }
    candidates
}

/// The best geometry, and how likely it is.
pub fn infer(device: &dyn Device) -> Option<(Geometry, Likelihood)> {
    let head = device.bytes(Span::new(0, superblock::SIZE as u64));
    let has_magic = superblock::SIGNATURE.get(&head) == MAGIC;
    let complete = |geometry: Geometry| geometry.with_dialect(device).with_true_count(device);
    let stated = Geometry {
        block_size: superblock::BLOCK_SIZE.get32(&head),
        count: superblock::BLOCKS.get32(&head),
        is_counted: false,
    };
    if is_readable(device, &stated) && agreement(&stated, &head) == stated.words().len() {
        let likelihood = if has_magic { Likelihood::Sure } else { Likelihood::Damaged };
        return Some((complete(stated), likelihood));
    }
    let (support, best) = candidates(device, &head).into_iter().rev().max_by_key(|&(it, _)| it)?;
    let (words, best) = (agreement(&best, &head) + usize::from(has_magic), complete(best));
    let blocks = best.units().range;
    let root = Entry::read_all(device, best.units().span(Extent::unit(blocks.start)));
    let has_entries = root.iter().any(|slot| slot.is_convincing(blocks));
    match (words, support.has_its_run) {
        (4.., _) | (2.., true) => Some((best, Likelihood::Damaged)),
        (_, true) if has_entries => Some((best, Likelihood::Damaged)),
        (_, true) | (3, _) => Some((best, Likelihood::No)),
        _ => has_entries.then_some((best, Likelihood::No)),
    }
}

/// Why `geometry` is only the likeliest, if it is.
pub fn why_guessed(
    device: &dyn Device,
    geometry: &Geometry,
    likelihood: Likelihood,
) -> Option<&'static str> {
    let is_stated =
        device.bytes(superblock::BLOCKS.span(0)) == superblock::BLOCKS.encode(geometry.count);
    if likelihood == Likelihood::No {
        Some("the superblock is damaged, and so is the start of the FAT or the root")
    } else if !is_stated && device.len() != geometry.offset(geometry.count) {
        Some("neither the superblock nor the image's length says how many blocks there are")
    } else {
        None
    }
}

pub fn probe(device: &dyn Device) -> Likelihood {
    infer(device).map_or(Likelihood::No, |(_, likelihood)| likelihood)
}
