//! The boot images of an ISO 9660 image, which its El Torito catalogue lists.
//!
//! They are presented as partitions, numbered from 1 in the order of the catalogue. Only those that
//! hold a volume of ours count: an emulated floppy or hard disk, or the FAT volume that UEFI boots.

use super::detected::Detected;
use super::found::{from_start, length_in_boot_sector};
use super::mbr;
use super::table::{Partition, PartitionTable};
use crate::device::{Shared, Span};
use crate::model::layout;

layout! {
    /// The initial entry of the catalogue, or an entry of one of its sections.
    entry, 32, little_endian {
        INDICATOR 0 1 Hex, "boot indicator", "0x88 if the image can be booted, else 0.";
        MEDIA 1 1 Hex, "media type", "0 for no emulation, 1 to 3 for a floppy, 4 for a hard disk.";
        SEGMENT 2 2 Hex, "load segment", "Where a BIOS loads the image.";
        SYSTEM 4 1 Hex, "system type", "The partition type of an emulated hard disk.";
        COUNT 6 2 Number, "sector count", "How many 512-byte sectors a BIOS loads.";
        BLOCK 8 4 Number, "first block", "Where the image starts, in blocks of 2048 bytes.";
    }
}

const BLOCK: u64 = 2048;
/// The specification puts the boot record in block 17, after the primary volume descriptor.
const BOOT_RECORD: Span = Span::new(17 * BLOCK, 75);
const BOOT_RECORD_MARK: &[u8] = b"\0CD001\x01EL TORITO SPECIFICATION";
/// Room for 255 entries; mkisofs and xorriso write one block.
const MAX_CATALOGUE: u64 = 4 * BLOCK;

const BOOTABLE: u64 = 0x88;
const SECTION_HEADERS: [u64; 2] = [0x90, 0x91];
const EXTENSION: u64 = 0x44;

/// `None` unless some entry leads to a volume of ours.
pub fn read(image: &Shared) -> Option<PartitionTable> {
    let record = image.bytes(BOOT_RECORD);
    if !record.starts_with(BOOT_RECORD_MARK) {
        return None;
    }
    let start = u64::from(u32::from_le_bytes(*record.last_chunk()?)) * BLOCK;
    let catalogue = image.bytes(Span::new(start, MAX_CATALOGUE));
    if catalogue[0] != 1 || catalogue[30..32] != [0x55, 0xAA] {
        return None;
    }
    let mut table = PartitionTable::new("El Torito", BLOCK);
    table.read_only = Some("a boot image inside an ISO 9660 image");
    for (index, bytes) in catalogue.chunks_exact(entry::SIZE).enumerate().skip(1) {
        let indicator = entry::INDICATOR.get(bytes);
        if SECTION_HEADERS.contains(&indicator) || indicator == EXTENSION {
            continue;
        }
        if indicator != BOOTABLE && (indicator != 0 || entry::BLOCK.get(bytes) == 0) {
            // An unused initial entry may still be followed by sections.
            if index == 1 {
                continue;
            }
            break;
        }
        let Some((span, kind)) = boot_image(image, bytes) else { continue };
        let is_new = table.partitions.iter().all(|known| known.span.start != span.start);
        if is_new && Detected::at(image, span).is_ours() {
            let number = table.partitions.len() as u32 + 1;
            let entry = Span::new(start + (index * entry::SIZE) as u64, entry::SIZE as u64);
            table.structures.push((
                format!("El Torito entry of boot image {number}"),
                &entry::LAYOUT,
                entry.start,
            ));
            table.partitions.push(Partition {
                number,
                span,
                kind: kind.into(),
                entry,
                within: None,
                code: None,
            });
        }
    }
    if table.partitions.is_empty() { None } else { Some(table) }
}

/// Where the volume of an entry lies, and what it stands for.
fn boot_image(image: &Shared, bytes: &[u8]) -> Option<(Span, &'static str)> {
    let start = entry::BLOCK.get(bytes) * BLOCK;
    let floppy = |kib: u64| Some((Span::new(start, kib << 10), "emulated floppy"));
    match entry::MEDIA.get(bytes) & 0x0F {
        0 => {
            // An entry cannot count past 32 MiB, and often says 0 or 1. Firmware then goes by the
            // boot sector.
            let volume = from_start(image, start);
            let stated = length_in_boot_sector(volume.as_ref()).unwrap_or(0).min(volume.len());
            let len = (entry::COUNT.get(bytes) * 512).max(stated);
            Some((Span::new(start, len), "boot image"))
        }
        1 => floppy(1200),
        2 => floppy(1440),
        3 => floppy(2880),
        4 => Some((
            mbr::BootRecord::read(image.as_ref(), start).first_partition()?.shifted(start),
            "emulated hard disk",
        )),
        _ => None,
    }
}
