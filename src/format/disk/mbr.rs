//! The MBR, and the chain of logical partitions.

use std::collections::BTreeSet;

use super::kind::PartitionType;
use super::table::{Partition, PartitionTable, Patch};
use crate::device::{Device, Span};
use crate::error::{Error, Result};
use crate::model::layout;
use crate::text;

layout! {
    /// One of the four entries of an MBR, or of the two of an extended boot record.
    entry, 16, little_endian {
        BOOT_FLAG 0 1 Hex, "boot flag", "0x80 on the partition to start from, else 0.";
        FIRST_CHS 1 3 Raw, "first CHS", "The first sector as cylinder, head and sector. Obsolete.";
        TYPE 4 1 Hex, "type", "What the partition is meant to hold; 0 for an unused entry.";
        LAST_CHS 5 3 Raw, "last CHS", "The last sector as cylinder, head and sector. Obsolete.";
        FIRST 8 4 Number, "first sector", "Where the partition starts.";
        SECTORS 12 4 Number, "sectors", "The length of the partition.";
    }
}

const ENTRIES_AT: usize = 446;
pub const SLOTS: usize = 4;
pub const DISK_ID: Span = Span::new(440, 4);
pub const SIGNATURE: Span = Span::new(510, 2);
pub const MARK: [u8; 2] = [0x55, 0xAA];
pub const ENTRIES_AND_SIGNATURE: Span = Span::between(ENTRIES_AT as u64, SIGNATURE.end());
pub const PROTECTIVE: u8 = 0xEE;
/// The types that are written for an extended partition, and for a link inside it.
pub const EXTENDED: u8 = 0x0F;
pub const LINK: u8 = 0x05;
/// Four times what Linux follows.
const MAX_LOGICAL: usize = 1024;

#[derive(Clone, Copy)]
struct MbrEntry {
    at: u64,
    slot: u32,
    flag: u8,
    kind: u8,
    first: u64,
    sectors: u64,
}

impl MbrEntry {
    fn is_extended(self) -> bool {
        PartitionType::Mbr(self.kind).is_extended()
    }

    /// `base` is the offset that the entry counts from.
    fn partition(self, number: u32, base: u64, sector: u64) -> Partition {
        Partition {
            number,
            span: Span::new(base + self.first * sector, self.sectors * sector),
            kind: PartitionType::Mbr(self.kind).name(),
            code: Some(PartitionType::Mbr(self.kind)),
            entry: Span::new(self.at, entry::SIZE as u64),
            within: None,
        }
    }
}

/// A sector that may hold entries.
pub struct BootRecord {
    pub is_signed: bool,
    used: Vec<MbrEntry>,
}

impl BootRecord {
    pub fn read(image: &dyn Device, at: u64) -> Self {
        let bytes = image.bytes(Span::new(at, 512));
        let slots = bytes[ENTRIES_AT..].chunks_exact(entry::SIZE).zip(0..);
        let entries = slots.map(|(bytes, slot)| MbrEntry {
            at: at + (ENTRIES_AT + slot as usize * entry::SIZE) as u64,
            slot,
            flag: entry::BOOT_FLAG.get(bytes) as u8,
            kind: entry::TYPE.get(bytes) as u8,
            first: entry::FIRST.get(bytes),
            sectors: entry::SECTORS.get(bytes),
        });
        let used = entries.filter(|entry| entry.kind != 0 && entry.sectors != 0).collect();
        Self { is_signed: bytes.ends_with(&MARK), used }
    }

    /// The entries in use: the offset of each, its type, and the span that it states.
    pub fn entries(&self, sector: u64) -> impl Iterator<Item = (u64, u8, Span)> {
        let span = move |it: &MbrEntry| Span::new(it.first * sector, it.sectors * sector);
        self.used.iter().map(move |entry| (entry.at, entry.kind, span(entry)))
    }

    pub fn announces_gpt(&self) -> bool {
        self.is_signed && self.used.iter().any(|entry| entry.kind == PROTECTIVE && entry.first == 1)
    }

    /// Whether partition `number` starts at sector 0, as in the table of a bare volume.
    pub fn names_itself(&self, number: u32) -> bool {
        self.used.iter().any(|entry| entry.slot + 1 == number && entry.first == 0)
    }

    /// The first partition, counted from this record in sectors of 512 bytes.
    pub fn first_partition(&self) -> Option<Span> {
        self.used.first().map(|entry| entry.partition(1, 0, 512).span)
    }

    /// The table that starts in this record, counted in sectors of `sector` bytes.
    pub fn table(&self, image: &dyn Device, sector: u64) -> Option<PartitionTable> {
        let entries = || self.used.iter().filter(|entry| entry.kind != PROTECTIVE);
        entries().find(|entry| entry.first > 0)?;
        let mut table = PartitionTable::new("MBR", sector);
        if !self.is_signed {
            table.report_damage("the MBR does not end in 55 AA", SIGNATURE);
            table.offer("write the MBR's signature", (SIGNATURE.start, MARK.into()));
        }
        for entry in entries() {
            if entry.flag & 0x7F != 0 {
                let message = format!("partition {} has an invalid boot flag", entry.slot + 1);
                table.report_damage(message, entry::BOOT_FLAG.span(entry.at));
                table.offer("clear the flag's invalid bits", (entry.at, vec![entry.flag & 0x80]));
            }
            table.partitions.push(entry.partition(entry.slot + 1, 0, sector));
        }
        table.is_well_formed = table.findings.is_empty();
        for &extended in entries().filter(|entry| entry.is_extended()) {
            add_logical(&mut table, image, extended, sector);
        }
        number_the_extras(&mut table);
        for partition in &table.partitions {
            let name = format!("MBR entry of partition {}", partition.number);
            table.structures.push((name, &entry::LAYOUT, partition.entry.start));
        }
        Some(table)
    }
}

/// The number of a partition that sfdisk passes over, until [`number_the_extras`] gives it one.
const EXTRA: u32 = 0;

fn next_number(table: &PartitionTable) -> u32 {
    table.partitions.iter().map(|partition| partition.number).fold(4, u32::max) + 1
}

/// They come after all others, so that those keep the numbers that sfdisk gives them.
fn number_the_extras(table: &mut PartitionTable) {
    let first = next_number(table);
    let extras = table.partitions.iter_mut().filter(|partition| partition.number == EXTRA);
    for (partition, number) in extras.zip(first..) {
        partition.number = number;
    }
}

/// Adds the volumes of the extended boot record at `at`. One is usual, but Windows and Linux mount
/// any that follow it too.
fn add_volumes(
    table: &mut PartitionTable,
    record: &BootRecord,
    at: u64,
    extended: MbrEntry,
    sector: u64,
) {
    let outer = extended.partition(extended.slot + 1, 0, sector);
    for (index, entry) in record.used.iter().filter(|entry| !entry.is_extended()).enumerate() {
        let number = if index == 0 { next_number(table) } else { EXTRA };
        let logical =
            Partition { within: Some(outer.number), ..entry.partition(number, at, sector) };
        // Some tools leave garbage in the unused entries.
        if index == 0 || entry.first > 0 && logical.span.end() <= outer.span.end() {
            table.partitions.push(logical);
        }
    }
}

fn add_logical(table: &mut PartitionTable, image: &dyn Device, extended: MbrEntry, sector: u64) {
    let outermost = extended.first * sector;
    let mut seen = BTreeSet::from([0]);
    let (mut link, mut at) = (extended, outermost);
    loop {
        let record = BootRecord::read(image, at);
        let loops = !seen.insert(at);
        let fault = if loops {
            Some("loops")
        } else if seen.len() > MAX_LOGICAL {
            Some("is too long to follow")
        } else if at >= image.len() {
            Some("leaves the image")
        } else if !record.is_signed {
            Some("leads to a sector that is not part of it")
        } else {
            None
        };
        if let Some(fault) = fault {
            let message = format!("the chain of logical partitions {fault}");
            table.report_damage(message, entry::FIRST.span(link.at));
            if loops && link.at != extended.at {
                table.offer("end the chain there", (link.at, vec![0; entry::SIZE]));
            } else if !loops && !record.is_signed {
                table.broken_chain = Some((table.findings.len() - 1, at));
            }
            return;
        }
        add_volumes(table, &record, at, extended, sector);
        let Some(&next) = record.used.iter().find(|entry| entry.is_extended()) else { return };
        table.structures.push((
            "link to the next logical partition".into(),
            &entry::LAYOUT,
            next.at,
        ));
        (link, at) = (next, outermost + next.first * sector);
        table.links.push((link.at, at));
    }
}

/// An entry's bytes.
pub type Entry = [u8; entry::SIZE];

/// The cylinder, head and sector of a disk with 255 heads and 63 sectors to a track.
fn chs(sector: u64) -> [u8; 3] {
    let (cylinder, head, sector) = match sector / (255 * 63) {
        cylinder @ ..1024 => (cylinder, sector / 63 % 255, sector % 63 + 1),
        _ => (1023, 254, 63),
    };
    [head as u8, (sector | cylinder >> 8 << 6) as u8, cylinder as u8]
}

/// An entry for `span`, which it counts from `base`.
pub fn encode_entry(kind: u8, span: Span, base: u64, sector: u64) -> Result<Entry> {
    if span.end() > sector << 32 {
        let most = text::size(sector << 32);
        return Err(Error::refused(format!("an MBR cannot reach past {most}; use a GPT")));
    }
    let mut bytes = [0; entry::SIZE];
    entry::FIRST_CHS.set_bytes(&mut bytes, &chs(span.start / sector));
    entry::TYPE.set(&mut bytes, kind);
    entry::FIRST.set(&mut bytes, (span.start - base) / sector);
    set_end(&mut bytes, span, sector);
    Ok(bytes)
}

fn set_end(bytes: &mut [u8], span: Span, sector: u64) {
    entry::LAST_CHS.set_bytes(bytes, &chs((span.end() / sector).saturating_sub(1)));
    entry::SECTORS.set(bytes, (span.len / sector).min(u32::MAX.into()));
}

/// The entry at `at`, which starts where `span` does, with the length of `span`.
pub fn with_span(image: &dyn Device, at: u64, span: Span, sector: u64) -> Patch {
    let mut bytes = image.bytes(Span::new(at, entry::SIZE as u64));
    set_end(&mut bytes, span, sector);
    (at, bytes)
}

/// The entries and the signature of the record at `at`.
pub fn encode_record(at: u64, entries: &[Entry]) -> Patch {
    let mut bytes = entries.as_flattened().to_vec();
    bytes.resize(SLOTS * entry::SIZE, 0);
    bytes.extend(MARK);
    (at + ENTRIES_AT as u64, bytes)
}

/// For a GPT whose backup is in sector `last`.
pub fn encode_protective(last: u64) -> Patch {
    let mut bytes = [0, 0, 2, 0, PROTECTIVE, 0xFF, 0xFF, 0xFF, 1, 0, 0, 0, 0, 0, 0, 0];
    entry::SECTORS.set(&mut bytes, last.min(u32::MAX.into()));
    encode_record(0, &[bytes])
}
