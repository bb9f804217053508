//! Finding the geometry of an xv6 volume, from its superblock or else from other data.
//!
//! A superblock that mkfs could have written is believed. Otherwise its words, the image's length and
//! the root's place suggest some layouts, and the one with the best [`SuperblockFit`] wins. With the
//! superblock zeroed, a root inode in block 32 whose `.` is in block 59 gives a log of 30 blocks, and
//! the length gives the rest.

use super::geometry::{Dialect, FIRST_BLOCK, Geometry, MAX_INODES, STOCK_INODES, STOCK_LOG_BLOCKS};
use super::lab_inodes::MAX_LINKS;
use super::layout::{INODE, MAGIC, inode, magic, superblock};
use crate::device::{Device, Span, all_zero};
use crate::format::Likelihood;
use crate::format::inodes::Dirent;
use crate::model::Kind;

/// How far in the inodes are looked for. A log's header has room for 256 blocks.
const LONGEST_LOG: u32 = 300;
/// The log of revisions 6 and 7.
const EARLY_LOG_BLOCKS: u32 = 10;
const WORDS: usize = 7;

/// The evidence for a geometry. The fields are compared in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SuperblockFit {
    /// How many of the root and the bitmap lie where it puts them.
    structures: usize,
    /// It is a layout of mkfs, or both structures confirm it. One wrong word makes another layout
    /// that all the words agree with.
    is_credible: bool,
    /// How many of the superblock's words, its magic and the image's length agree with it.
    statements: usize,
    /// With nlog zeroed, only this tells a log at the end from a wrong nblocks in no-log.
    has_stock_log_at_end: bool,
}

fn support(device: &dyn Device, geometry: &Geometry) -> SuperblockFit {
    let fills_image = device.len() / geometry.dialect.offset(1) == u64::from(geometry.size);
    let structures = structures(device, geometry);
    SuperblockFit {
        structures,
        is_credible: structures == 2 || geometry.is_of_mkfs(),
        statements: agreement(device, geometry) + usize::from(fills_image),
        has_stock_log_at_end: [EARLY_LOG_BLOCKS, STOCK_LOG_BLOCKS]
            .contains(&geometry.blocks_after_data()),
    }
}

fn structures(device: &dyn Device, geometry: &Geometry) -> usize {
    usize::from(has_root(device, geometry)) + usize::from(has_bitmap(device, geometry))
}

fn has_root(device: &dyn Device, geometry: &Geometry) -> bool {
    root_block(device, geometry.dialect, geometry.inode_start())
        .is_some_and(|block| (geometry.data_start..geometry.size).contains(&block))
}

/// Whether the bitmap starts by marking the blocks before the data.
fn has_bitmap(device: &dyn Device, geometry: &Geometry) -> bool {
    let (start, reserved) = (geometry.dialect.offset(geometry.bitmap_start), geometry.data_start);
    let bytes = device.bytes(Span::new(start, u64::from(reserved / 8).clamp(1, 64)));
    bytes.iter().all(|&byte| byte == 0xFF) || reserved < 8 && bytes[0].trailing_ones() >= reserved
}

/// How many of the superblock's words agree, and its magic.
fn agreement(device: &dyn Device, geometry: &Geometry) -> usize {
    let words = device.bytes(geometry.dialect.words());
    let agrees = geometry.words().map(|(field, value)| field.get(&words) == value);
    // The zeros that end a short superblock agree with too much to count by themselves.
    if !geometry.dialect.has_log_first() && !agrees[..3].contains(&true) {
        return 0;
    }
    let has_its_magic = geometry.dialect == Dialect::Riscv && has_magic(device);
    agrees.iter().filter(|&&agrees| agrees).count() + usize::from(has_its_magic)
}

fn has_magic(device: &dyn Device) -> bool {
    magic::WORD.get(&device.bytes(magic::WORD.span(Dialect::Riscv.offset(1)))) == MAGIC
}

/// A count of at least `least` inodes for which mkfs would put the bitmap at `bitmap_start`.
fn inodes_for(dialect: Dialect, inode_start: u32, bitmap_start: u32, least: u32) -> u32 {
    let room = bitmap_start.saturating_sub(inode_start).saturating_mul(dialect.inodes_per_block());
    let fitting = room.saturating_sub(dialect.inodes_per_block()).max(least)..room;
    if fitting.contains(&STOCK_INODES) {
        STOCK_INODES
    } else {
        room.saturating_sub(1).min(MAX_INODES)
    }
}

/// A count of inodes that is too low still fits its blocks, but leaves live inodes out.
fn with_all_inodes(device: &dyn Device, geometry: Geometry) -> Geometry {
    let (params, most) = (geometry.params(), geometry.inode_room().saturating_sub(1));
    let [start, end] = [geometry.inodes, most.min(MAX_INODES.into()) as u32];
    let rest = Span::between(params.inode_span(start).start, params.inode_span(end).start);
    let is_live = |bytes: &[u8]| {
        params.kind_of(inode::KIND.get(bytes), inode::LENGTH.get(bytes)).is_some()
            && (1..=MAX_LINKS).contains(&inode::LINKS.get(bytes))
    };
    let Some(last) = device.bytes(rest).chunks(inode::SIZE).rposition(is_live) else {
        return geometry;
    };
    let least = geometry.inodes + last as u32 + 1;
    let inodes = inodes_for(geometry.dialect, geometry.inode_start(), geometry.bitmap_start, least);
    Geometry { inodes, ..geometry }
}

/// The root's first block, if the inodes start at `inode_start` and its `.` confirms that.
fn root_block(device: &dyn Device, dialect: Dialect, inode_start: u32) -> Option<u32> {
    let bytes = device.bytes(Span::new(dialect.offset(inode_start), 2 * inode::SIZE as u64));
    let (unused, root) = bytes.split_at(inode::SIZE);
    let block = inode::ADDRESS_0.get32(root);
    let is_directory = INODE.codes.contains(&(Kind::Dir, inode::KIND.get(root)));
    let names_itself = || {
        let dot = Dirent::read_all(device, Span::new(dialect.offset(block), 16))[0];
        dot.name() == b"." && dot.number() == 1
    };
    (is_directory && all_zero(unused) && block > inode_start && names_itself()).then_some(block)
}

/// The sizes that the log may have.
fn log_sizes(device: &dyn Device, stated: &Geometry, words: &[u8], present: u32) -> Vec<u32> {
    let dialect = stated.dialect;
    let mut sizes = vec![stated.log_blocks];
    if dialect == Dialect::LogAtEnd {
        let data_end = stated.bitmap_start.saturating_add(dialect.bitmap_blocks(stated.size));
        let data_end = data_end.saturating_add(superblock::DATA_BLOCKS.get32(words));
        sizes.push(stated.size.saturating_sub(data_end));
    } else if dialect.has_log_first() {
        sizes.push(superblock::LOG_BLOCKS.get32(words));
        // The log may hold copies of the root's inode, so the last one is the real one.
        let mut starts = FIRST_BLOCK..LONGEST_LOG.min(present);
        let start = starts.rfind(|&start| root_block(device, dialect, start).is_some());
        sizes.extend(start.map(|start| start - FIRST_BLOCK));
    }
    sizes
}

/// The layouts that mkfs could have made, from any of the words and from the places of things.
fn candidates(device: &dyn Device, dialect: Dialect) -> Vec<Geometry> {
    let words = device.bytes(dialect.words());
    let stated = Geometry::stated(dialect, &words);
    let present = u32::try_from(device.len() / dialect.offset(1)).unwrap_or(u32::MAX);
    let mut all = vec![stated];
    for log_blocks in log_sizes(device, &stated, &words, present) {
        let inode_start = Geometry { log_blocks, ..stated }.inode_start();
        let data_starts = [Some(stated.data_start), root_block(device, dialect, inode_start)];
        for size in [stated.size, present] {
            let bitmap_before = |data: u32| data.saturating_sub(dialect.bitmap_blocks(size));
            let bitmaps = data_starts.into_iter().flatten().map(bitmap_before);
            all.push(Geometry::of_mkfs(dialect, size, stated.inodes, log_blocks));
            for bitmap in bitmaps.chain([stated.bitmap_start]) {
                let inodes = inodes_for(dialect, inode_start, bitmap, 0);
                all.push(Geometry::of_mkfs(dialect, size, inodes, log_blocks));
            }
        }
    }
    let data_blocks = superblock::DATA_BLOCKS.get32(&words);
    for known in all.clone() {
        let data_end = known.data_start.saturating_add(data_blocks);
        all.push(Geometry { size: data_end.saturating_add(known.blocks_after_data()), ..known });
    }
    all
}

/// Whether enough of the image is there to read, which also bounds the memory that a check takes.
fn is_readable(device: &dyn Device, geometry: &Geometry) -> bool {
    geometry.is_valid() && device.len() > geometry.inode_table().start.max(geometry.size.into())
}

/// What the superblock says, if mkfs would have said the same.
fn undisputed(device: &dyn Device) -> Option<Geometry> {
    let is_undisputed = |stated: &Geometry| {
        let dialect = stated.dialect;
        is_readable(device, stated)
            && agreement(device, stated) == WORDS + usize::from(dialect == Dialect::Riscv)
            && stated.is_of_mkfs()
            // An x86 superblock that has lost its last three words reads like this one.
            && (dialect != Dialect::LogAtEnd || has_root(device, stated))
    };
    let stated = |dialect: Dialect| Geometry::stated(dialect, &device.bytes(dialect.words()));
    Dialect::ALL.into_iter().map(stated).find(is_undisputed)
}

fn best_supported(device: &dyn Device) -> Option<Geometry> {
    let all = Dialect::ALL.into_iter().flat_map(|dialect| candidates(device, dialect));
    let is_likely = |geometry: &Geometry| {
        // A bitmap alone is only a few bytes of ones.
        let least_statements = match (has_root(device, geometry), has_bitmap(device, geometry)) {
            (true, _) => 0,
            (false, true) => 2,
            (false, false) => return agreement(device, geometry) >= WORDS - 1,
        };
        support(device, geometry).statements >= least_statements
    };
    let likely = all.filter(|geometry| is_readable(device, geometry) && is_likely(geometry));
    likely.min_by_key(|geometry| std::cmp::Reverse(support(device, geometry)))
}

pub fn infer(device: &dyn Device) -> Option<Geometry> {
    let geometry = undisputed(device).or_else(|| best_supported(device))?;
    Some(with_all_inodes(device, geometry))
}

fn marks_block_past_end(device: &dyn Device, geometry: &Geometry) -> bool {
    let at = geometry.dialect.offset(geometry.bitmap_start) + u64::from(geometry.size / 8);
    device.bytes(Span::new(at, 1))[0] >> (geometry.size % 8) & 1 == 1
}

/// Why `geometry` is only a guess, if it is.
pub fn why_guessed(device: &dyn Device, geometry: &Geometry) -> Option<&'static str> {
    if agreement(device, geometry) >= WORDS - 1 {
        None
    } else if structures(device, geometry) < 2 {
        Some("the superblock is damaged, and so is the root or the bitmap")
    } else if marks_block_past_end(device, geometry) {
        Some("the superblock is damaged, and the image seems to end before the volume does")
    } else if !geometry.dialect.has_log_first() {
        Some("only the superblock says whether a log follows the data")
    } else {
        None
    }
}

pub fn probe(device: &dyn Device) -> Likelihood {
    if undisputed(device).is_some() {
        return Likelihood::Sure;
    }
    match infer(device).map(|it| (structures(device, &it), agreement(device, &it))) {
        Some((2, WORDS..)) => Likelihood::Sure,
        Some((2, _) | (1, 5..) | (0, WORDS)) => Likelihood::Damaged,
        _ if has_magic(device) => Likelihood::Damaged,
        _ => Likelihood::No,
    }
}
