//! One of the two copies of a GPT: reading it, and writing it at either end of a disk.

use super::mbr;
use super::table::Patch;
use crate::device::{Device, Span, all_zero};
use crate::error::{Error, Result};
use crate::model::{FieldDef, layout};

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

pub const SIGNATURE: &[u8] = b"EFI PART";
pub const REVISION: u64 = 0x1_0000;
/// The attribute that a BIOS boot loader looks for.
pub const BOOTABLE: u64 = 1 << 2;
/// 128 entries, which is the least that the specification allows.
pub const USUAL_ARRAY: u64 = 16 << 10;
/// Room for 8,192 entries.
const MAX_ARRAY: u64 = 1 << 20;

/// A header and its entries.
#[derive(Clone)]
pub struct GptCopy {
    pub sector: u64,
    pub header: Vec<u8>,
    pub entries: Vec<u8>,
    pub is_sound: bool,
}

impl GptCopy {
    pub fn read(image: &dyn Device, number: u64, sector: u64) -> Option<Self> {
        let bytes = image.bytes(Span::new(number.checked_mul(sector)?, sector));
        let width = header::WIDTH.get(&bytes);
        let array = Span::new(
            header::ENTRIES.get(&bytes).checked_mul(sector).filter(|&at| at < image.len())?,
            header::COUNT.get(&bytes) * width,
        );
        let is_header = bytes.starts_with(SIGNATURE)
            && header::OWN.get(&bytes) == number
            && width >= entry::SIZE as u64
            && array.len <= MAX_ARRAY;
        if !is_header {
            return None;
        }
        let entries = image.bytes(array);
        let is_sound = checksum(&bytes) == header::CHECKSUM.get32(&bytes)
            && crc32fast::hash(&entries) == header::ENTRIES_CHECKSUM.get32(&bytes);
        Some(Self { sector, header: bytes, entries, is_sound })
    }

    /// The first copy of a new table. `entries` are of the usual size.
    pub fn new(mut entries: Vec<u8>, guid: [u8; 16], sector: u64, disk_len: u64) -> Result<Self> {
        if entries.len() as u64 > USUAL_ARRAY {
            return Err(Error::refused("a GPT has room for 128 partitions"));
        }
        entries.resize(USUAL_ARRAY as usize, 0);
        let mut bytes = vec![0; sector as usize];
        header::SIGNATURE.set_bytes(&mut bytes, SIGNATURE);
        header::DISK.set_bytes(&mut bytes, &guid);
        for (field, value) in [
            (header::REVISION, REVISION),
            (header::LENGTH, header::SIZE as u64),
            (header::OWN, 1),
            (header::FIRST_USABLE, 2 + USUAL_ARRAY / sector),
            (header::ENTRIES, 2),
            (header::COUNT, USUAL_ARRAY / entry::SIZE as u64),
            (header::WIDTH, entry::SIZE as u64),
        ] {
            field.set(&mut bytes, value);
        }
        let copy = Self { sector, header: bytes, entries, is_sound: true }.at_end_of(disk_len)?;
        copy.require_partitions_inside()?;
        Ok(copy)
    }

    pub fn has_sound_header(&self) -> bool {
        checksum(&self.header) == header::CHECKSUM.get32(&self.header)
    }

    fn offset(&self, field: FieldDef) -> u64 {
        field.get(&self.header).saturating_mul(self.sector)
    }

    pub fn at(&self) -> u64 {
        self.offset(header::OWN)
    }

    pub fn other_at(&self) -> u64 {
        self.offset(header::OTHER)
    }

    pub fn array(&self) -> Span {
        Span::new(self.offset(header::ENTRIES), self.entries.len() as u64)
    }

    pub fn array_sectors(&self) -> u64 {
        self.array().len.div_ceil(self.sector)
    }

    /// Where partitions may lie.
    pub fn usable(&self) -> Span {
        let end = self.offset(header::LAST_USABLE).saturating_add(self.sector);
        Span::between(self.offset(header::FIRST_USABLE), end)
    }

    /// The entries in use: number, offset and bytes.
    pub fn used(&self) -> impl Iterator<Item = (u32, u64, &[u8])> {
        let (width, start) = (header::WIDTH.get(&self.header), self.array().start);
        let slots = self.entries.chunks_exact(width as usize).zip(0..);
        slots
            .filter(|(bytes, _)| !all_zero(entry::TYPE.slice(bytes)))
            .map(move |(bytes, slot)| (slot + 1, start + u64::from(slot) * width, bytes))
    }

    /// The partition that the entry `bytes` describes.
    pub fn span_of(&self, bytes: &[u8]) -> Span {
        Span::between(
            entry::FIRST.get(bytes).saturating_mul(self.sector),
            entry::LAST.get(bytes).saturating_add(1).saturating_mul(self.sector),
        )
    }

    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.used().map(|(_, _, bytes)| self.span_of(bytes))
    }

    /// `number` is that of an entry in use.
    pub fn entry_mut(&mut self, number: u32) -> &mut [u8] {
        let width = header::WIDTH.get(&self.header) as usize;
        &mut self.entries[(number as usize - 1) * width..][..width]
    }

    pub fn require_partitions_inside(&self) -> Result<()> {
        let is_outside = |span: Span| span.intersection(self.usable()) != Some(span);
        match self.used().find(|(_, _, bytes)| is_outside(self.span_of(bytes))) {
            Some((number, ..)) => Err(Error::refused(format!(
                "partition {number} leaves no room on the disk for both copies of the GPT"
            ))),
            None => Ok(()),
        }
    }

    /// This first copy, with its backup in the last sector of a disk of `disk_len` bytes.
    pub fn at_end_of(&self, disk_len: u64) -> Result<Self> {
        let last = (disk_len / self.sector).saturating_sub(1);
        let mut moved = self.clone();
        let last_usable = last
            .checked_sub(self.array_sectors() + 1)
            .ok_or_else(|| Error::refused("the disk is too small for a GPT"))?;
        if header::OTHER.get(&self.header) != last {
            header::OTHER.set(&mut moved.header, last);
            header::LAST_USABLE.set(&mut moved.header, last_usable);
        }
        Ok(moved)
    }

    /// The other copy, with its entries from sector `entries` on.
    pub fn mirrored(&self, entries: u64) -> Self {
        let mut other = self.clone();
        header::OWN.set(&mut other.header, header::OTHER.get(&self.header));
        header::OTHER.set(&mut other.header, header::OWN.get(&self.header));
        header::ENTRIES.set(&mut other.header, entries);
        other
    }

    pub fn as_backup(&self) -> Self {
        self.mirrored(header::OTHER.get(&self.header).saturating_sub(self.array_sectors()))
    }

    /// This copy's bytes, with fresh checksums.
    pub fn patches(&self) -> Vec<Patch> {
        let mut bytes = self.header.clone();
        header::ENTRIES_CHECKSUM.set(&mut bytes, crc32fast::hash(&self.entries));
        let sum = checksum(&bytes);
        header::CHECKSUM.set(&mut bytes, sum);
        vec![(self.array().start, self.entries.clone()), (self.at(), bytes)]
    }

    /// The MBR that keeps old tools off the disk.
    pub fn protective_mbr(&self) -> Patch {
        mbr::encode_protective(self.at().max(self.other_at()) / self.sector)
    }

    /// This first copy, its backup and the protective MBR.
    pub fn whole_table(&self) -> Vec<Patch> {
        [self.patches(), self.as_backup().patches(), vec![self.protective_mbr()]].concat()
    }
}

fn checksum(bytes: &[u8]) -> u32 {
    let mut summed = bytes.to_vec();
    header::CHECKSUM.set(&mut summed, 0u32);
    summed.truncate((header::LENGTH.get(bytes) as usize).max(header::SIZE));
    crc32fast::hash(&summed)
}
