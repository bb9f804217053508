//! Recognising destroyed sectors of the bitmaps, the inode table and the directories.
//!
//! Given a structure, each function decides sector by sector whether its bytes can be trusted. One
//! that cannot becomes part of a range, and reads as "nothing here" from then on.
//!
//! Erased and noisy sectors show by themselves. Zeros are also what a free inode or slot holds, so
//! they count only where the rest of the volume says that something must be: if entries name inodes
//! 9 and 12, and the sector of inodes 8 to 15 is zeros, it is destroyed.

use super::bitmap::Bitmap;
use super::classify::{BlockKind, ENTRIES_PER_SECTOR};
use super::entry::{self, Dirent};
use super::inode::{BlockPointer, Inode};
use super::table::InodeTable;
use crate::check::Scan;
use crate::device::Span;
use crate::model::{Action, Extent, Kind};
use crate::recover::destroyed::{DestroyedRanges, Fill, SECTOR, sector_at};

const SECTOR_BITS: u32 = 8 * SECTOR as u32;
/// One sign of damage in a sector may be one wrong field. It takes two to call it destroyed.
const MIN_SIGNS: usize = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Area {
    InodeBitmap,
    BlockBitmap,
    InodeTable,
    IndirectBlock,
    Directory,
}

pub fn report(scan: &mut Scan, destroyed: DestroyedRanges<Area>) {
    for (area, range) in destroyed.into_ranges() {
        let (name, summary) = match area {
            Area::InodeBitmap => ("the inode bitmap", "rebuild it from the directories"),
            Area::BlockBitmap => ("the block bitmap", "rebuild it from the inodes"),
            Area::InodeTable => (
                "the inode table",
                "rebuild the inodes from the remaining entries and blocks; move blocks with no \
                 known file to /lost+found",
            ),
            Area::IndirectBlock => {
                ("an indirect block", "rebuild it from the lost blocks that fit")
            }
            Area::Directory => (
                "a directory",
                "rebuild it from the remaining entries; move files without a name to /lost+found",
            ),
        };
        let name = match (area, range.nodes.first()) {
            (Area::Directory, Some(&dir)) => format!("the directory {}", scan.volume.shown(dir)),
            (Area::IndirectBlock, Some(&file)) => format!("{name} of {}", scan.volume.shown(file)),
            _ => name.to_string(),
        };
        range.report(scan, &name, summary);
    }
}

/// What the rest of the volume says about the bits of a bitmap.
struct ExpectedBits<'a> {
    /// The first bit that stands for nothing.
    end: u32,
    /// How many bits must be missing before a sector of zeros counts as destroyed.
    min_missing: usize,
    must_be_set: &'a dyn Fn(u32) -> bool,
    must_be_clear: &'a dyn Fn(u32) -> bool,
    /// Whether a sector of zeros may have lost bits that nothing else shows to be set.
    may_hide: &'a dyn Fn(Extent) -> bool,
}

fn judge_bits(bytes: &[u8], bits: Extent, expected: &ExpectedBits) -> Option<Fill> {
    let is_set = |bit: u32| bytes[(bit - bits.start) as usize / 8] >> (bit % 8) & 1 == 1;
    let is_wrong = |&bit: &u32| {
        if is_set(bit) {
            bit >= expected.end || (expected.must_be_clear)(bit)
        } else {
            bit < expected.end && (expected.must_be_set)(bit)
        }
    };
    let has_wrong = |least: usize| bits.units().filter(is_wrong).nth(least - 1).is_some();
    // Noise gets half of the bits wrong, and changes from one bit to the next half of the time.
    let many = SECTOR_BITS as usize / 8;
    let changes: u32 = bytes.iter().map(|byte| ((byte ^ byte >> 1) & 0x7F).count_ones()).sum();
    let fill = Fill::of(bytes);
    let is_destroyed = match fill {
        Fill::Zeros => has_wrong(expected.min_missing) || (expected.may_hide)(bits),
        Fill::Erased => bits.end() >= expected.end + 8 || has_wrong(many),
        Fill::Noise => changes >= SECTOR_BITS / 3 && has_wrong(many),
    };
    is_destroyed.then_some(fill)
}

/// The destroyed sectors of a bitmap that are not known yet, each with its bits.
fn judge_bitmap(
    table: &InodeTable,
    bitmap: Bitmap,
    expected: &ExpectedBits,
) -> Vec<(Span, Fill, Extent)> {
    let mut destroyed = Vec::new();
    for first in (0..bitmap.bits).step_by(SECTOR_BITS as usize) {
        let sector = Span::new(bitmap.span.start + u64::from(first / 8), SECTOR);
        let bits = Extent::between(first, first.saturating_add(SECTOR_BITS));
        if sector.end() <= table.device.len()
            && table.destroyed.at(sector.start).is_none()
            && let Some(fill) = judge_bits(&table.device.bytes(sector), bits, expected)
        {
            destroyed.push((sector, fill, bits));
        }
    }
    destroyed
}

/// The inodes of a destroyed sector count as free, until an entry or the block bitmap revives them.
pub fn in_inode_bitmap(table: &mut InodeTable) {
    let params = table.params;
    let Some(bitmap) = params.inode_bitmap else { return };
    let expected = ExpectedBits {
        end: params.numbers.end(),
        min_missing: 1,
        // A free inode keeps its fields, so only the root is known to be in use.
        must_be_set: &|number| number == params.root() && table[number].size_field > 0,
        must_be_clear: &|number| table[number].is_blank,
        may_hide: &|_| false,
    };
    for (sector, fill, bits) in judge_bitmap(table, bitmap, &expected) {
        let id = table.destroyed.add(Area::InodeBitmap, sector, fill);
        table.destroyed[id].actions.push(Action::Zero(sector));
        for number in bits.intersection(params.numbers).into_iter().flat_map(Extent::units) {
            table[number].is_marked = false;
        }
    }
}

/// A block whose bit is destroyed counts as used if an inode claims it or it holds anything.
pub fn in_block_bitmap(table: &mut InodeTable) {
    let (params, range) = (table.params, table.params.units.range);
    let must_be_set = |block| block < range.start || table.claimed.contains(block);
    let is_empty = |block| !must_be_set(block) && table.device.is_zero(params.block_span(block));
    // The original inodefs frees a block or two too many, which may leave its bitmap empty.
    let min_missing = MIN_SIGNS + 1;
    let expected = ExpectedBits {
        end: range.end(),
        min_missing,
        must_be_set: &must_be_set,
        must_be_clear: &is_empty,
        // The inodes that would contradict the zeros may be destroyed too.
        may_hide: &|bits| {
            table.destroyed.first_in(&[Area::InodeTable]).is_some()
                && bits
                    .intersection(range)
                    .is_some_and(|it| !table.device.is_zero(params.units.span(it)))
        },
    };
    let destroyed = judge_bitmap(table, params.block_bitmap, &expected);
    let bits = destroyed.iter().flat_map(|(_, _, bits)| bits.units());
    let used: Vec<u32> = bits.filter(|&block| block < range.end() && !is_empty(block)).collect();
    for &(sector, fill, bits) in &destroyed {
        table.destroyed.add(Area::BlockBitmap, sector, fill);
        table.marked.remove(bits);
    }
    for block in used {
        table.marked.insert(Extent::unit(block));
    }
    if !destroyed.is_empty() {
        table.count_claims();
    }
}

/// The sectors of the inode table that the image has, each with the inodes that start in it.
fn inode_sectors(table: &InodeTable) -> Vec<(Span, Extent)> {
    let params = table.params;
    let per_sector = (SECTOR / params.fields.layout.size as u64) as u32;
    let sector_from = |first: u32| {
        let sector = sector_at(params.inode_span(first).start);
        (sector, Extent::between(first, params.numbers.end().min(first + per_sector)))
    };
    let all = (0..params.numbers.end()).step_by(per_sector as usize).map(sector_from);
    all.take_while(|(sector, _)| sector.end() <= table.device.len()).collect()
}

/// Whether an inode is marked used in the inode bitmap, or its bit is destroyed.
fn may_be_in_use(table: &InodeTable, number: u32) -> bool {
    let bit = table.params.inode_bitmap.map(|bitmap| bitmap.bytes_of(Extent::unit(number)));
    table[number].is_marked || bit.is_some_and(|bit| table.destroyed.at(bit.start).is_some())
}

/// Blanks the inodes of the erased and noisy sectors.
pub fn overwritten_inodes(table: &mut InodeTable) {
    let params = table.params;
    for (sector, numbers) in inode_sectors(table) {
        // An unknown kind alone may be a student's extension. Junk has an impossible size too.
        let is_junk = |&number: &u32| {
            let inode = &table[number];
            let size = inode.size_field * params.size_step(Kind::File);
            let is_too_large = size > params.units.bytes(params.units.range.len);
            let is_astray = matches!(table.address(inode.addresses[0]), BlockPointer::Invalid(_));
            inode.code != 0 && inode.stated_kind.is_none() && (is_too_large || is_astray)
        };
        let junk = numbers.units().filter(is_junk).count();
        let matters = numbers.units().any(|number| may_be_in_use(table, number));
        if junk < MIN_SIGNS || 2 * junk <= numbers.len as usize || !matters {
            continue;
        }
        let fill = Fill::of(&table.device.bytes(sector));
        let id = table.destroyed.add(Area::InodeTable, sector, fill);
        for number in numbers.units() {
            let is_marked = params.inode_bitmap.is_some() && table[number].is_marked;
            let links = u32::from(params.fields.links.is_none());
            table[number] =
                Inode { is_blank: true, is_marked, links, cause: Some(id), ..Inode::default() };
            // The root of the overlay dialect shares its bytes with the superblock.
            let span = params.inode_span(number);
            if span.start >= span.len {
                table.destroyed[id].actions.push(Action::Zero(span));
            }
        }
    }
}

/// Finds the zeroed sectors of inodes, once it is known which inodes the entries name.
pub fn zeroed_inodes(table: &mut InodeTable) {
    let mut follows_one = false;
    for (sector, numbers) in inode_sectors(table) {
        let had_root = numbers.contains(table.params.root());
        // A bit alone may be junk, unless there is other reason to miss inodes here.
        let trusts_bits = follows_one || had_root;
        let is_missed = |&number: &u32| {
            let inode = &table[number];
            inode.is_blank
                && (inode.named_in.is_some()
                    || inode.is_dir() && !table.params.is_packed()
                    || inode.is_marked && trusts_bits)
        };
        let missed = numbers.units().filter(is_missed).count();
        let is_enough = missed >= MIN_SIGNS || missed > 0 && trusts_bits;
        follows_one = is_enough && table.device.is_zero(sector);
        if follows_one {
            let id = table.destroyed.add(Area::InodeTable, sector, Fill::Zeros);
            for number in numbers.units() {
                table[number].cause = Some(id);
            }
        }
    }
    // A directory that was rebuilt under a new number lost its inode to the same cause.
    let cause = table.destroyed.first_in(&[Area::InodeTable]);
    for dir in table.directories() {
        if table[dir].is_blank {
            table[dir].cause = table[dir].cause.or(cause);
        }
    }
}

/// Judges the sector of directory `dir` that starts `before` bytes into it.
fn judge_slots(
    table: &InodeTable,
    dir: u32,
    before: u64,
    slots: &[Dirent],
    lacks_names: bool,
) -> Option<Fill> {
    let params = table.params;
    let counted = (table[dir].size.checked_sub(before)? / entry::SIZE) as usize;
    let counted = &slots[..counted.min(slots.len())];
    let sector = Span::new(counted.first()?.at, SECTOR);
    let fill = Fill::of(&table.device.bytes(sector));
    let is_destroyed = match fill {
        Fill::Erased => true,
        Fill::Zeros if params.is_packed() => counted.len() >= MIN_SIGNS,
        // xv6 zeroes the slots that it frees, so past the dot entries it takes lost names to tell.
        Fill::Zeros => before == 0 || lacks_names,
        Fill::Noise => {
            let is_junk = |slot: &&Dirent| table.is_in_use(slot) && !table.is_plausible(slot);
            let junk = counted.iter().filter(is_junk).count();
            junk >= MIN_SIGNS && table.classify_slots(counted) == BlockKind::Foreign
        }
    };
    (is_destroyed && sector.end() <= table.device.len()).then_some(fill)
}

/// Finds the destroyed sectors in the blocks of directories.
pub fn in_directories(table: &mut InodeTable) {
    find_in_directories(table, false);
    let is_explained = table.destroyed.first_in(&[Area::Directory, Area::InodeTable]).is_some();
    let is_whole = |&dir: &u32| table[dir].fault.is_none();
    if !is_explained
        && table.count_unnamed() >= MIN_SIGNS
        && table.directories().iter().all(is_whole)
    {
        find_in_directories(table, true);
    }
}

fn find_in_directories(table: &mut InodeTable, lacks_names: bool) {
    for dir in table.directories() {
        for position in 0..table[dir].blocks.len() {
            let Some(block) = table[dir].block(position) else { continue };
            let slots = table.entries_in(block);
            for (index, sector) in (0..).zip(slots.chunks(ENTRIES_PER_SECTOR)) {
                let before = table.params.bytes(position) + index * SECTOR;
                // mkfs rounds the size of the root up, so its last block ends in zeros.
                let is_padding = dir == table.params.root()
                    && position + 1 == table[dir].blocks.len()
                    && table[dir].size.is_multiple_of(table.params.block_size());
                if let Some(fill) =
                    judge_slots(table, dir, before, sector, lacks_names && !is_padding)
                {
                    let id =
                        table.destroyed.add(Area::Directory, Span::new(sector[0].at, SECTOR), fill);
                    table[dir].cause.get_or_insert(id);
                }
            }
        }
    }
}
