//! Finding the geometry of an inodefs volume, from its superblock or else from other data.
//!
//! A superblock whose two sums are right is believed. Otherwise its words, the image's length and the
//! directories suggest some layouts, and the one that most of them agree with wins. With the
//! superblock zeroed, a directory with address 3 whose `..` is in block 11 puts the data at block 8,
//! and the length gives the size.

use super::geometry::{Geometry, INODES_PER_BLOCK, MAX_BITS, OVERLAID_INODES, blocks, fields};
use super::layout::{BLOCK, DIRECTORY, INODE_START, inode, overlaid, superblock};
use crate::device::{Device, Span, all_zero};
use crate::format::Likelihood;
use crate::format::inodes::Dirent;
use crate::model::Extent;
use crate::recover::destroyed::SECTOR;

/// So many subdirectories are asked where the data starts. Two that agree are no accident.
const SUBDIRECTORIES: usize = 8;

/// How many of the superblock's words agree. Zeros agree with too much to count.
fn agreement(geometry: &Geometry, head: &[u8]) -> usize {
    geometry
        .words()
        .iter()
        .filter(|(field, value)| field.get(head) == *value && *value != 0)
        .count()
}

fn fills(device: &dyn Device, geometry: &Geometry) -> bool {
    device.len() / BLOCK == u64::from(geometry.size)
}

/// Whether no bit is set for an inode or block that does not exist.
fn has_tidy_bitmaps(device: &dyn Device, geometry: &Geometry) -> bool {
    let params = geometry.params();
    let of_inodes = params.inode_bitmap.map(|bitmap| (bitmap, params.numbers));
    of_inodes.into_iter().chain([(params.block_bitmap, params.units.range)]).all(
        |(bitmap, usable)| {
            bitmap.read(device).first(Extent::between(usable.end(), MAX_BITS), true).is_none()
        },
    )
}

/// How many of the first inodes that are marked used have a type, if the dialect is this one.
fn sound_inodes(device: &dyn Device, is_overlaid: bool) -> usize {
    let params = Geometry::smallest(is_overlaid).params();
    let Some(marks) = params.inode_bitmap.map(|bitmap| bitmap.read(device)) else { return 0 };
    let has_type = |&number: &u32| {
        let code = inode::KIND.get(&device.bytes(params.inode_span(number)));
        params.kind_of(code, 0).is_some()
    };
    (1..OVERLAID_INODES).filter(|&number| marks.contains(number)).filter(has_type).count()
}

/// The root's type says so, unless the place of the inodes contradicts it.
fn is_overlaid(device: &dyn Device, head: &[u8]) -> bool {
    let has_inodes_here = !all_zero(&head[overlaid::SIZE..]);
    let table = device.bytes(blocks(INODE_START, INODE_START + 1));
    if overlaid::ROOT_KIND.get(head) == DIRECTORY {
        return has_inodes_here || inode::KIND.get(&table) != DIRECTORY;
    }
    let [here, there] = [true, false].map(|is_overlaid| sound_inodes(device, is_overlaid));
    if here != there {
        return here > there;
    }
    // One zeroed sector explains a volume with neither a superblock nor inodes, if it held both.
    (has_inodes_here || all_zero(&head[..SECTOR as usize])) && all_zero(&table)
}

/// The start of the data area that the most directories confirm, if any does.
fn data_start_by_directories(device: &dyn Device, is_overlaid: bool) -> Option<u32> {
    let params = Geometry::smallest(is_overlaid).params();
    let marks = params.inode_bitmap?.read(device);
    if !marks.contains(0) {
        return None;
    }
    let first_entry = |block: u32| Dirent::read_all(device, Span::new(blocks(0, block).len, 16))[0];
    let block_of_directory = |number| {
        let bytes = device.bytes(params.inode_span(number));
        (marks.contains(number) && inode::KIND.get(&bytes) == DIRECTORY)
            .then(|| inode::ADDRESS_0.get32(&bytes))
    };
    let subdirectories: Vec<u32> =
        (1..OVERLAID_INODES).filter_map(block_of_directory).take(SUBDIRECTORIES).collect();
    let votes = |start: &u32| {
        let root = first_entry(*start);
        let lists_inodes = root.reads_well()
            && marks.contains(root.number())
            && (root.number() == 0) == root.is_dot();
        let starts_with_dots = |&&block: &&u32| first_entry(start + block).name() == b"..";
        usize::from(lists_inodes) + subdirectories.iter().filter(starts_with_dots).count()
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

/// What the superblock says, if its words agree with each other.
fn undisputed(device: &dyn Device, head: &[u8], is_overlaid: bool) -> Option<Geometry> {
    let is_stated =
        |it: &Geometry| it.words().iter().all(|(field, value)| field.get(head) == *value);
    let stated = candidates(device, head, is_overlaid, None).into_iter().find(is_stated)?;
    // The overlay dialect keeps too little of the data size to confirm the size's upper bytes.
    // An image that ends with the formatter's 20 extra bytes was not cut short.
    let missing = u64::from(stated.size).saturating_sub(device.len() / BLOCK);
    let is_overstated = is_overlaid
        && missing > 0
        && missing.is_multiple_of(256)
        && device.len() % BLOCK == superblock::SIZE as u64;
    (!is_overstated).then_some(stated)
}

/// The best layout, and how likely it is.
pub fn infer(device: &dyn Device) -> Option<(Geometry, Likelihood)> {
    if device.len() <= BLOCK {
        return None;
    }
    let head = device.bytes(blocks(0, 1));
    let is_overlaid = is_overlaid(device, &head);
    if let Some(stated) = undisputed(device, &head, is_overlaid) {
        return Some((stated, Likelihood::Sure));
    }
    let found_start = data_start_by_directories(device, is_overlaid);
    // Each word, the length and the directories has one vote. The last two break a tie, since
    // it is the superblock that is known to be damaged.
    let votes = |geometry: &Geometry| {
        let outside = [fills(device, geometry), Some(geometry.data_start) == found_start];
        let outside = outside.iter().filter(|&&agrees| agrees).count();
        (agreement(geometry, &head) + outside, outside)
    };
    let all = candidates(device, &head, is_overlaid, found_start);
    let best = all.into_iter().rev().max_by_key(votes)?;
    let is_confirmed = Some(best.data_start) == found_start && has_tidy_bitmaps(device, &best);
    match agreement(&best, &head) {
        4.. => Some((best, Likelihood::Damaged)),
        _ if is_confirmed && fills(device, &best) => Some((best, Likelihood::Damaged)),
        words => (is_confirmed || words == 3).then_some((best, Likelihood::No)),
    }
}

pub fn probe(device: &dyn Device) -> Likelihood {
    infer(device).map_or(Likelihood::No, |(_, likelihood)| likelihood)
}
