//! The GUID partition table and its backup.

use super::table::{Partition, PartitionTable, SECTOR_SIZES};
use crate::device::{Device, Span, all_zero};
use crate::model::layout;
use crate::text;

layout! {
    header, 92, little_endian {
        SIGNATURE 0 8 Text, "signature", "Always \"EFI PART\".";
        REVISION 8 4 Hex, "revision", "The version of the layout.";
        LENGTH 12 4 Number, "header size", "How many bytes the checksum covers.";
        CHECKSUM 16 4 Hex, "checksum", "CRC-32 of the header, with this field as zeros.";
        OWN 24 8 Number, "own sector", "Where this copy of the header lies.";
        OTHER 32 8 Number, "other sector", "Where the other copy lies.";
        FIRST_USABLE 40 8 Number, "first usable sector", "No partition starts before it.";
        LAST_USABLE 48 8 Number, "last usable sector", "No partition ends after it.";
        DISK 56 16 Raw, "disk GUID", "Tells this disk from others.";
        ENTRIES 72 8 Number, "entries sector", "Where this copy's entries start.";
        COUNT 80 4 Number, "entry count", "How many entries there are, used or not.";
        WIDTH 84 4 Number, "entry size", "The length of one entry.";
        ENTRIES_CHECKSUM 88 4 Hex, "entries checksum", "CRC-32 of all the entries.";
    }
}

layout! {
    entry, 128, little_endian {
        TYPE 0 16 Raw, "type GUID", "What the partition is meant to hold; zeros if unused.";
        UNIQUE 16 16 Raw, "partition GUID", "Tells this partition from others.";
        FIRST 32 8 Number, "first sector", "Where the partition starts.";
        LAST 40 8 Number, "last sector", "The last sector that belongs to it.";
        ATTRIBUTES 48 8 Hex, "attributes", "Flags for the firmware and the system.";
        NAME 56 72 Utf16, "name", "A name for people.";
    }
}

/// Room for 8,192 entries; the usual number is 128.
const MAX_ARRAY: u64 = 1 << 20;

/// A header and its entries.
struct GptCopy {
    at: u64,
    sector: u64,
    header: Vec<u8>,
    entries: Vec<u8>,
    is_sound: bool,
}

impl GptCopy {
    fn read(image: &dyn Device, number: u64, sector: u64) -> Option<Self> {
        let at = number.checked_mul(sector)?;
        let bytes = image.bytes(Span::new(at, sector));
        let width = header::WIDTH.get(&bytes);
        let array = Span::new(
            header::ENTRIES.get(&bytes).checked_mul(sector).filter(|&at| at < image.len())?,
            header::COUNT.get(&bytes) * width,
        );
        let is_header = header::SIGNATURE.slice(&bytes) == b"EFI PART"
            && header::OWN.get(&bytes) == number
            && width >= entry::SIZE as u64
            && array.len <= MAX_ARRAY;
        if !is_header {
            return None;
        }
        let entries = image.bytes(array);
        let mut summed = bytes.clone();
        header::CHECKSUM.set(&mut summed, 0u32);
        summed.truncate((header::LENGTH.get(&bytes) as usize).max(header::SIZE));
        let is_sound = crc32fast::hash(&summed) == header::CHECKSUM.get32(&bytes)
            && crc32fast::hash(&entries) == header::ENTRIES_CHECKSUM.get32(&bytes);
        Some(Self { at, sector, header: bytes, entries, is_sound })
    }

    /// The entries in use: number, offset and bytes.
    fn used(&self) -> impl Iterator<Item = (u32, u64, &[u8])> {
        let width = header::WIDTH.get(&self.header);
        let start = header::ENTRIES.get(&self.header) * self.sector;
        let slots = self.entries.chunks_exact(width as usize).zip(0..);
        slots
            .filter(|(bytes, _)| !all_zero(entry::TYPE.slice(bytes)))
            .map(move |(bytes, slot)| (slot + 1, start + u64::from(slot) * width, bytes))
    }

    fn add_structures(&self, table: &mut PartitionTable, name: &str) {
        table.structures.push((format!("{name} header"), &header::LAYOUT, self.at));
        for (number, at, _) in self.used() {
            let name = format!("{name} entry of partition {number}");
            table.structures.push((name, &entry::LAYOUT, at));
        }
    }

    fn add_partitions(&self, table: &mut PartitionTable) {
        for (number, at, bytes) in self.used() {
            let span = Span::between(
                entry::FIRST.get(bytes).saturating_mul(self.sector),
                entry::LAST.get(bytes).saturating_add(1).saturating_mul(self.sector),
            );
            let entry = Span::new(at, entry::SIZE as u64);
            if span.len == 0 {
                table.report_damage(format!("partition {number} ends before it starts"), entry);
                continue;
            }
            let (kind, within, is_extended) = (kind_name(bytes), None, false);
            table.partitions.push(Partition { number, span, kind, entry, within, is_extended });
        }
    }
}

fn kind_name(bytes: &[u8]) -> String {
    // The first four bytes tell the common types apart.
    let kind = match entry::TYPE.get32(bytes) {
        0xC12A_7328 => "EFI system",
        0xEBD0_A0A2 => "basic data",
        0xE3C9_E316 => "Microsoft reserved",
        0x0FC6_3DAF => "Linux",
        0x0657_FD6D => "Linux swap",
        0x2168_6148 => "BIOS boot",
        _ => "other",
    };
    let mut name = Vec::new();
    let units: Vec<u16> = entry::NAME.utf16(bytes).take_while(|&unit| unit != 0).collect();
    text::push_utf16(&mut name, &units);
    if name.is_empty() { kind.to_string() } else { format!("{kind} \"{}\"", text::escape(&name)) }
}

/// The table from a sound copy if there is one, and else from whichever can still be read.
pub fn read(image: &dyn Device) -> Option<PartitionTable> {
    SECTOR_SIZES.into_iter().find_map(|sector| read_with(image, sector))
}

fn read_with(image: &dyn Device, sector: u64) -> Option<PartitionTable> {
    let primary = GptCopy::read(image, 1, sector);
    let sound_primary = primary.as_ref().filter(|copy| copy.is_sound);
    // A disk copied to a larger one has its backup short of the end.
    let named = primary.as_ref().map(|copy| header::OTHER.get(&copy.header));
    let last = (image.len() / sector).checked_sub(1)?;
    let backup = named.into_iter().chain([last]).find_map(|at| GptCopy::read(image, at, sector));
    let sound_backup = backup.as_ref().filter(|copy| copy.is_sound);

    let mut table = PartitionTable::new("GPT");
    let chosen = sound_primary.or(sound_backup).or(primary.as_ref()).or(backup.as_ref())?;
    let fault = match (sound_primary, sound_backup) {
        (Some(one), Some(other)) if one.entries == other.entries => None,
        (Some(_), Some(_)) => Some("the GPT and its backup differ; the first was used"),
        (Some(_), None) => Some("the backup GPT is missing or fails its checksum"),
        (None, Some(_)) => Some("the GPT is missing or fails its checksum; its backup was used"),
        (None, None) => Some("no copy of the GPT passes its checksum; it was used anyway"),
    };
    if let Some(fault) = fault {
        let at = match (sound_primary, &backup) {
            (Some(_), Some(backup)) => backup.at,
            _ => sector,
        };
        table.report_damage(fault, Span::new(at, header::SIZE as u64));
    }
    chosen.add_partitions(&mut table);
    for (copy, name) in [(&primary, "GPT"), (&backup, "backup GPT")] {
        if let Some(copy) = copy {
            copy.add_structures(&mut table, name);
        }
    }
    Some(table)
}
