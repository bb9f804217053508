//! Which partition table governs an image, if any does.
//!
//! Given the image and what its start looks like, this decides two things that no field records.
//!
//! **Whether sector 0 is a table or a boot sector.** It can pass for both. Partitioning leaves an
//! old boot sector's fields in place, but formatting clears the table. So a table that leads to a
//! sound volume is the newer of the two; otherwise a sound boot sector counts.
//!
//! **Which sector size an MBR counts in.** One size holds for the whole table: that with the best
//! [`SectorSizeEvidence`]. Say the entries start at 256 and 2048, and there are volumes at 1 and 8 MiB. In
//! 512-byte sectors the second entry hits the first volume, by chance. In 4096-byte sectors both
//! entries hit, so that size wins.

use super::detected::Detected;
use super::table::{PartitionTable, SECTOR_SIZES};
use super::{el_torito, foreign, gpt, gpt_copy, mbr};
use crate::device::{Shared, Span};
use crate::format::{self, Likelihood, Options};

/// The table that governs the image, whose start looks like `whole`.
pub fn find_table(image: &Shared, whole: Detected) -> Option<PartitionTable> {
    let table = find_partition_table(image, whole);
    if !matches!(whole, Detected::Foreign(foreign::ISO_9660)) {
        return table;
    }
    // A hybrid ISO has a table too, for when it is written to a stick. That may list the EFI
    // volume, or nothing but the ISO itself.
    if table.as_ref().is_some_and(|table| contents(image, table).any(Detected::is_ours)) {
        return table;
    }
    el_torito::read(image).or(table)
}

fn find_partition_table(image: &Shared, whole: Detected) -> Option<PartitionTable> {
    let device = image.as_ref();
    let governs = |table: &PartitionTable| {
        is_plausible(image, table, whole) || contents(image, table).any(Detected::is_sure)
    };
    let first = mbr::BootRecord::read(device, 0);
    // A sound volume's own bytes there, without even the signature, are not worth following.
    if whole.is_sure() && !first.is_signed {
        return None;
    }
    if first.announces_gpt()
        && let Some(table) = gpt::read(device)
    {
        return governs(&table).then_some(table);
    }
    // A lone entry that starts at a GPT's header is a protective one whose type is damaged.
    let is_protective = first.entries(1).map(|(_, _, span)| span.start).eq([1])
        && gpt_copy::GptCopy::read(device, 1, 512).is_some_and(|copy| copy.is_sound);
    if !is_protective && let Some(table) = read_mbr(image, &first).filter(governs) {
        return Some(table);
    }
    if whole.is_sure() || matches!(whole, Detected::Foreign(_)) {
        return None;
    }
    let mut table = gpt::read(device)?;
    if whole.is_ours() {
        let sound = table.leaves().filter(|leaf| Detected::at(image, leaf.span).is_sure());
        sound.map(|leaf| leaf.span.start).min().filter(|&at| outweighs_bare_volume(image, at))?;
    }
    table.report_damage("the protective MBR before the GPT is missing", mbr::ENTRIES_AND_SIGNATURE);
    // A hybrid MBR that has lost only its signature keeps its entries.
    let patch = match first.entries(1).any(|(_, kind, it)| kind == mbr::PROTECTIVE && it.start == 1)
    {
        true => (mbr::SIGNATURE.start, mbr::MARK.into()),
        false => table.gpt.as_ref()?.chosen().protective_mbr(),
    };
    table.offer("write the protective MBR again", patch);
    Some(table)
}

/// Whether a sound volume at `start` shows that the image is not one damaged volume. It does if it
/// lies where that one could not have a file.
pub fn outweighs_bare_volume(image: &Shared, start: u64) -> bool {
    !format::open(image, &Options::default()).is_ok_and(|bare| bare.volume.units.origin <= start)
}

/// What the partitions hold. One that starts at byte 0 says nothing about the table.
fn contents<'a>(
    image: &'a Shared,
    table: &'a PartitionTable,
) -> impl Iterator<Item = Detected> + 'a {
    table.leaves().filter(|leaf| leaf.span.start > 0).map(|leaf| Detected::at(image, leaf.span))
}

/// Whether the table counts even if none of its partitions can be recognised.
fn is_plausible(image: &Shared, table: &PartitionTable, whole: Detected) -> bool {
    let reaches_image = table.leaves().any(|leaf| leaf.span.start < image.len());
    table.is_well_formed
        && !whole.is_sure()
        && foreign::in_first_sector(image.as_ref()).is_none()
        && (reaches_image || matches!(whole, Detected::Unknown))
}

/// The evidence for one sector size. The fields are compared in order: each only breaks a tie.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct SectorSizeEvidence {
    /// Entries that lead to a sound header, ours or foreign.
    sound: usize,
    /// Of those, the boot sectors that state this sector size.
    agreeing: usize,
    /// Entries that lead to a damaged volume of ours.
    damaged: usize,
    /// Something was found, and the last partition ends in the second half of the image. Under
    /// too small a size it would end in the first quarter.
    fills_image: bool,
}

impl SectorSizeEvidence {
    /// Where the boot sectors of FAT and NTFS state their sector size.
    const STATED_SIZE: Span = Span::new(11, 2);

    fn of(image: &Shared, table: &PartitionTable, sector_size: u64) -> Self {
        let mut evidence = Self::default();
        for leaf in table.leaves().filter(|leaf| leaf.span.start > 0) {
            match Detected::at(image, leaf.span) {
                Detected::Ours(_, Likelihood::Sure) | Detected::Foreign(_) => {
                    let stated = image.bytes(Self::STATED_SIZE.shifted(leaf.span.start));
                    evidence.sound += 1;
                    evidence.agreeing += usize::from(stated == (sector_size as u16).to_le_bytes());
                }
                Detected::Ours(..) => evidence.damaged += 1,
                Detected::Unknown => {}
            }
        }
        let end = table.leaves().map(|leaf| leaf.span.end()).max().unwrap_or(0);
        evidence.fills_image =
            evidence.sound + evidence.damaged > 0 && end > image.len() / 2 && end <= image.len();
        evidence
    }
}

/// Of sizes with equal evidence the smallest wins, since most disks have 512.
fn read_mbr(image: &Shared, first: &mbr::BootRecord) -> Option<PartitionTable> {
    let mut best: Option<(SectorSizeEvidence, PartitionTable)> = None;
    for sector_size in SECTOR_SIZES {
        let table = first.table(image.as_ref(), sector_size)?;
        let evidence = SectorSizeEvidence::of(image, &table, sector_size);
        let is_beyond_doubt = table.findings.is_empty()
            && evidence.agreeing > 0
            && evidence.sound == table.leaves().count();
        if best.as_ref().is_none_or(|(so_far, _)| evidence > *so_far) {
            best = Some((evidence, table));
        }
        if is_beyond_doubt {
            break;
        }
    }
    best.map(|(_, table)| table)
}
