//! Searching the start of a volume for what can be known without a geometry: the heads of the FATs,
//! the first directory after them, and `.` entries.

use std::ops::ControlFlow::{self, Break, Continue};

use super::dots::Dot;
use super::sector;
use crate::device::{Device, Span, all_zero, stream_table};
use crate::format::fat::directory::slot::{SlotClassifier, slots};
use crate::format::fat::geometry::{Geometry, SECTOR_SIZES};
use crate::format::fat::layout::{USUAL_BACKUP, bpb, bpb32, is_media_byte};
pub use crate::recover::destroyed::SECTOR;

/// The second FAT of FAT12 and FAT16 starts within this: the first has 128 KiB at most.
const NEAR: u64 = 256 << 10;
/// That of FAT32 starts within this: 2 TiB in the usual 32 KiB clusters take a FAT of 256 MiB.
const FAR: u64 = (256 << 20) + MAX_PADDING;
/// Formatters for flash align the data area to erase blocks of up to this size.
const MAX_PADDING: u64 = 16 << 20;
/// How much of the data area is searched for `.` entries, and how many are enough. The first
/// directories are usually made before much data is.
const DOT_REACH: u64 = 16 << 20;
const MAX_DOTS: usize = 16;
/// Formatters write one FAT or two; more heads than this are not FATs.
const MAX_HEADS: usize = 8;

/// Whether `bytes` start as a FAT does, with the media byte and an end mark, and are not erased.
pub fn starts_table(bytes: &[u8]) -> bool {
    matches!(*bytes, [media, 0xFF, 0xFF, ..] if is_media_byte(media))
        && bytes.iter().any(|&byte| byte != 0xFF)
}

/// The media byte of the FAT that starts at `offset`, if one does.
pub fn table_at(device: &dyn Device, offset: u64) -> Option<u8> {
    let head = sector::read(device, offset);
    starts_table(&head).then(|| head[0])
}

/// The media byte of the first FAT that is where `geometry` has it.
pub fn table_media(device: &dyn Device, geometry: &Geometry) -> Option<u8> {
    (0..geometry.fats).find_map(|copy| table_at(device, geometry.fat(copy).start))
}

/// Shows each sector of `span` to `visit`, with its offset, until that breaks off. Holes in the
/// image are skipped.
pub fn search<T>(
    device: &dyn Device,
    span: Span,
    mut visit: impl FnMut(u64, &[u8]) -> ControlFlow<T>,
) -> Option<T> {
    let end = span.end().min(device.len() / SECTOR * SECTOR);
    let mut result = None;
    for part in Span::between(span.start, end).chunks(NEAR) {
        stream_table(device, part, SECTOR, |first, bytes| {
            for (index, sector) in (first..).zip(bytes.chunks_exact(SECTOR as usize)) {
                if result.is_none() {
                    result = visit(part.start + index * SECTOR, sector).break_value();
                }
            }
        });
        if result.is_some() {
            break;
        }
    }
    result
}

#[derive(Debug, Default)]
pub struct FatLandmarks {
    /// The offsets of the sectors that start like a FAT, in order.
    pub heads: Vec<u64>,
    /// The first sector of entries after the first head. The FATs end there at the latest.
    pub directory: Option<u64>,
    pub dots: Vec<Dot>,
}

impl FatLandmarks {
    /// With `is_named`, the user says that this is FAT, so a long search is never wasted.
    pub fn find(device: &dyn Device, boot: &[u8], is_named: bool) -> Self {
        let stated = Geometry::stated(boot);
        let mut found = Self::default();
        let mut after_tables = stated.has_shape().then(|| stated.fixed_root().start);
        if let Some(first) = first_head(device, boot, is_named) {
            let media = table_at(device, first);
            let has_twin = |&size: &u64| table_at(device, first + size) == media;
            if let Some(size) = stated_table_sizes(boot).find(has_twin) {
                // The boot sector is right about this much, which saves reading through the FATs.
                let starts = (0..MAX_HEADS as u64).map(|copy| first + copy * size);
                found.heads = starts.take_while(|&at| table_at(device, at) == media).collect();
                // A third head may be a stray copy in the data area.
                after_tables = Some(first + 2 * size);
            } else {
                found.read_through_tables(device, first);
                after_tables = found.directory;
            }
        }
        if let Some(start) = after_tables {
            search(device, Span::new(start, DOT_REACH), |at, sector| {
                found.dots.extend(Dot::at(at, sector));
                if found.dots.len() < MAX_DOTS { Continue(()) } else { Break(()) }
            });
        }
        found
    }

    /// Collects the heads from `first` on, up to the first directory.
    fn read_through_tables(&mut self, device: &dyn Device, first: u64) {
        let media = sector::read(device, first)[0];
        self.heads.push(first);
        let rest = Span::new(first + SECTOR, 2 * reach(device));
        let end = search(device, rest, |at, sector| {
            if sector[0] == media && is_head(sector) && self.heads.len() < MAX_HEADS {
                self.heads.push(at);
            } else if is_boot_sector(sector) {
                return Break(None);
            } else if is_directory(device, sector) {
                return Break(Some(at));
            }
            Continue(())
        });
        self.directory = end.flatten();
        // A stray write may have put that directory in the middle of the first FAT.
        if let (Some(directory), [_]) = (self.directory, &self.heads[..]) {
            let twin = search(device, Span::between(directory, first + NEAR), |at, sector| {
                if sector[0] == media && is_head(sector) {
                    return Break(Some(at));
                }
                if is_boot_sector(sector) { Break(None) } else { Continue(()) }
            });
            self.heads.extend(twin.flatten());
        }
    }
}

/// The bytes in a FAT, by either field that may hold them.
pub fn stated_table_sizes(boot: &[u8]) -> impl Iterator<Item = u64> + use<> {
    let stated = Geometry::stated(boot);
    let sizes = [bpb::FAT_SIZE16, bpb32::FAT_SIZE].map(|field| stated.bytes(field.get32(boot)));
    sizes.into_iter().filter(|&size| size > 0 && size.is_multiple_of(SECTOR))
}

/// How far in the second FAT can start. The largest FAT has four bytes for each sector.
fn reach(device: &dyn Device) -> u64 {
    (device.len() / (SECTOR / 4) + MAX_PADDING).min(FAR)
}

fn first_head(device: &dyn Device, boot: &[u8], is_named: bool) -> Option<u64> {
    let is_worth_reading =
        is_named || starts_destroyed(device) || sector::size_by_summary(device).is_some();
    let end = if is_worth_reading { reach(device) } else { NEAR };
    let is_backup = |at: u64, sector: &[u8]| {
        let stated = Geometry::stated(sector);
        SECTOR_SIZES.iter().any(|&size| at == u64::from(size * USUAL_BACKUP))
            || stated.is_fat32() && at == stated.bytes(bpb32::BACKUP.get32(sector))
    };
    // End marks and erased bytes look like the media byte FF, which hardly any volume has.
    let allows_ff = boot[bpb::MEDIA.at] == 0xFF && sector::has_signature(boot);
    let found = search(device, Span::between(SECTOR, end), |at, sector| {
        let is_end_marks = sector[0] == 0xFF && !allows_ff;
        if is_head(sector) && !is_end_marks && (at < NEAR || !is_noise(sector)) {
            return Break(Some(at));
        }
        // Another volume's boot sector comes before its own FATs, which are not ours to claim.
        if is_boot_sector(sector) && !is_backup(at, sector) { Break(None) } else { Continue(()) }
    });
    let stated = Geometry::stated(boot);
    let stated_start = stated.bytes(stated.reserved);
    let is_there = stated_start > 0 && table_at(device, stated_start).is_some();
    found.flatten().or(is_there.then_some(stated_start))
}

/// Whether the first 4 KiB are zeros, erased or other data. Every header has many zeros and some
/// other bytes, so another filesystem is not searched at length.
fn starts_destroyed(device: &dyn Device) -> bool {
    let start = device.bytes(Span::new(0, 4096));
    all_zero(&start) || start.iter().filter(|&&byte| byte == 0).count() < start.len() / 16
}

/// Some drivers end FAT32's chains with 0FFFFFF8, so a sector in the middle of a FAT can start like
/// its head. In the head, the second entry is an end mark too.
fn is_head(sector: &[u8]) -> bool {
    let is_fat32 = || sector[3] == 0x0F && sector.chunks(4).all(|entry| entry[3] <= 0x0F);
    starts_table(sector) && (sector[5..7] == [0xFF, 0xFF] || !is_fat32()) && !is_quiet_sound(sector)
}

/// In 16-bit sound, the samples -8 and -1 are the bytes that start a FAT. But no two links lead to
/// the same cluster, and a FAT's first sector has few links to the last clusters that can exist.
fn is_quiet_sound(sector: &[u8]) -> bool {
    /// FAT32's end marks have a half that is louder than this.
    const LOUDEST: u16 = 2048;
    let samples = sector.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair));
    if samples.clone().any(|sample| sample.unsigned_abs() > LOUDEST) {
        return false;
    }
    // From -9 to 0 are the marks for bad, last and free clusters.
    let mut seen = foldhash::HashSet::default();
    samples.filter(|&sample| sample < -9 || sample > 0 && !seen.insert(sample)).count() >= 32
}

/// One sector in two million of noise starts like a FAT. But a FAT's first entries hold small
/// numbers and end marks: a third of its bytes or more, against an eighth in noise.
fn is_noise(sector: &[u8]) -> bool {
    sector.iter().filter(|&&byte| byte < 0x20 || byte == 0xFF).count() < sector.len() / 4
}

fn is_boot_sector(sector: &[u8]) -> bool {
    let is_other_format = || matches!(bpb::OEM.slice(sector), b"EXFAT   " | b"NTFS    ");
    sector[bpb::MARK.at] == 0x55
        && sector::has_signature(sector)
        && (Geometry::stated(sector).is_valid() || is_other_format())
}

/// Whether `sector` holds entries. Links can pass for odd names, but not for a date as well.
fn is_directory(device: &dyn Device, sector: &[u8]) -> bool {
    // A quick test that nearly every sector of FAT32 fails: a name, or a long name's last part.
    let may_be = sector[3] >= b' ' || sector[11..13] == [0x0F, 0];
    // And one that file data fails: hardly any slot has the two attribute bits that are not defined.
    may_be
        && slots(sector).filter(|slot| slot.attributes() & 0xC0 != 0).nth(2).is_none()
        && slots(sector).any(|slot| slot.0[0] != 0 && !slot.is_long() && slot.modified().is_some())
        && SlotClassifier::lenient(device.len()).holds_entries(sector)
}
