//! The on-disk structures of FAT.

use std::sync::LazyLock;

use crate::model::{FieldDef, Layout, Time, layout};

pub const BOOT_SIZE: usize = 512;
pub const BOOT_MARK: u64 = 0xAA55;
/// Where formatters put FAT32's FSInfo sector and its backup boot sector.
pub const USUAL_SUMMARY: u32 = 1;
pub const USUAL_BACKUP: u32 = 6;
/// The media byte of all but floppies.
pub const DISK_MEDIA: u8 = 0xF8;
pub const MIRRORING_OFF: u32 = 0x80;
pub const UNKNOWN: u32 = u32::MAX;
pub const SUMMARY_MARKS: [(FieldDef, u32); 3] =
    [(summary::LEAD, 0x4161_5252), (summary::MIDDLE, 0x6141_7272), (summary::TRAIL, 0xAA55_0000)];

pub const SYSTEM: u8 = 0x04;
pub const LABEL: u8 = 0x08;
pub const DIRECTORY: u8 = 0x10;
pub const ARCHIVE: u8 = 0x20;
pub const LONG_NAME: u8 = 0x0F;

/// The first byte of a slot that has never been used, and of one that no longer is.
pub const END: u8 = 0x00;
pub const DELETED: u8 = 0xE5;
/// Added to the ordinal of a long name's last part.
pub const LAST_PART: u8 = 0x40;

/// The bytes of one slot of a directory.
pub type RawSlot = [u8; entry::SIZE];

layout! {
    /// The fields that every boot sector has.
    bpb, BOOT_SIZE, little_endian {
        JUMP 0 3 Raw, "jump", "An x86 jump over the fields, to the boot code.";
        OEM 3 8 PaddedText, "formatter", "The name of the program that made the volume. Nothing depends on it.";
        SECTOR_SIZE 11 2 Number, "sector size", "Bytes in a sector: 512, 1024, 2048 or 4096.";
        PER_CLUSTER 13 1 Number, "sectors per cluster", "A power of two from 1 to 128. FreeDOS writes 0 for 256.";
        RESERVED 14 2 Number, "reserved sector count", "Sectors before the first FAT, this one included.";
        FATS 16 1 Number, "FAT count", "How many copies of the allocation table follow.";
        ROOT_SLOTS 17 2 Number, "root slot count", "Slots in the fixed root directory after the FATs. 0 on FAT32.";
        TOTAL16 19 2 Number, "16-bit sector count", "Sectors in the volume, or 0 if the 32-bit count holds them.";
        MEDIA 21 1 Hex, "media byte", "F8 for a disk, F0 for most floppies. Entry 0 of the FAT repeats it.";
        FAT_SIZE16 22 2 Number, "16-bit FAT size", "Sectors in one FAT. 0 means that this is FAT32.";
        PER_TRACK 24 2 Number, "sectors per track", "Disk geometry for the BIOS.";
        HEADS 26 2 Number, "head count", "Disk geometry for the BIOS.";
        HIDDEN 28 4 Number, "hidden sector count", "Sectors on the disk before this volume. Only boot code reads it.";
        TOTAL32 32 4 Number, "32-bit sector count", "Sectors in the volume, if the 16-bit count is 0.";
        MARK 510 2 Hex, "boot signature", "Always the bytes 55 AA.";
    }
}

layout! {
    /// The fields that only FAT32's boot sector has.
    bpb32, BOOT_SIZE, little_endian {
        FAT_SIZE 36 4 Number, "FAT size", "Sectors in one FAT.";
        FLAGS 40 2 Hex, "mirroring flags", "With bit 7 set, only the FAT that bits 0-3 name is in use.";
        VERSION 42 2 Hex, "version", "Always 0.";
        ROOT 44 4 Unit, "root cluster", "The first cluster of the root directory.";
        SUMMARY 48 2 Number, "FSInfo sector", "The sector with the free count. 0 or 65535 if there is none.";
        BACKUP 50 2 Number, "backup sector", "The sector with a copy of this one. 0 or 65535 if there is none.";
    }
}

layout! {
    /// What follows the fields above, where its signature says so.
    identity, 26, little_endian {
        DRIVE 0 1 Hex, "drive number", "The BIOS drive to boot from.";
        STATE 1 1 Hex, "state", "Bit 0 is set while the volume is mounted.";
        MARK 2 1 Hex, "extended signature", "29 if a serial number, label and type follow; 28 if only the number does.";
        SERIAL 3 4 Hex, "serial number", "Tells volumes apart. Linux shows it as the UUID.";
        NAME 7 11 PaddedText, "label", "The volume's name. A label in the root directory overrides it.";
        TYPE 18 8 PaddedText, "type text", "A comment. The real type follows from the number of clusters.";
    }
}

layout! {
    /// FAT32's FSInfo sector.
    summary, 512, little_endian {
        LEAD 0 4 Hex, "lead signature", "Always RRaA.";
        MIDDLE 484 4 Hex, "middle signature", "Always rrAa.";
        FREE 488 4 Custom(show_count), "free count", "Free clusters, to save counting them. Only a hint.";
        NEXT 492 4 Unit, "next-free hint", "Where to start looking for a free cluster.";
        TRAIL 508 4 Hex, "trail signature", "Always 00 00 55 AA.";
    }
}

layout! {
    /// The slot that describes a file, a directory or the label.
    entry, 32, little_endian {
        NAME 0 11 PaddedText, "short name", "Eight bytes of name and three of extension, padded with spaces. A first byte of E5 means deleted, and 00 ends the directory.";
        ATTRIBUTES 11 1 Custom(show_attributes), "attributes", "What kind of entry this is, and its flags.";
        CASE 12 1 Hex, "case flags", "08 shows the name in lower case, and 10 the extension.";
        CREATED_FINE 13 1 Number, "creation hundredths", "Hundredths of a second to add to the creation time.";
        CREATED_TIME 14 2 Custom(Time::show_clock_word), "creation time", "Local time, in steps of two seconds.";
        CREATED_DATE 16 2 Custom(show_date), "creation date", "Years since 1980, month and day.";
        ACCESSED_DATE 18 2 Custom(show_date), "access date", "The day that it was last read.";
        FIRST_HIGH 20 2 Number, "first cluster, high half", "The top 16 bits of the first cluster. Only FAT32 has them.";
        TIME 22 2 Custom(Time::show_clock_word), "modification time", "Local time, in steps of two seconds.";
        DATE 24 2 Custom(show_date), "modification date", "Years since 1980, month and day.";
        FIRST 26 2 Unit, "first cluster", "Where the content starts. 0 for an empty file, and for the root in a `..` entry.";
        LENGTH 28 4 Number, "size", "Bytes in the file. 0 for a directory.";
    }
}

layout! {
    /// Thirteen characters of a long name. These slots come before the entry, last part first.
    long, 32, little_endian {
        ORDINAL 0 1 Hex, "ordinal", "Which part of the name this is, from 1. 40 is added on the last part.";
        TEXT1 1 10 Utf16, "characters 1-5", "UTF-16. The name ends with 0000, and FFFF pads the rest.";
        ATTRIBUTES 11 1 Custom(show_attributes), "attributes", "Always 0F, which older systems skip.";
        TYPE 12 1 Number, "type", "Always 0.";
        CHECKSUM 13 1 Hex, "checksum", "Of the short name that this long name belongs to.";
        TEXT2 14 12 Utf16, "characters 6-11", "UTF-16.";
        FIRST 26 2 Number, "cluster", "Always 0.";
        TEXT3 28 4 Utf16, "characters 12-13", "UTF-16.";
    }
}

/// Where [`identity`] starts in a boot sector.
pub const fn identity_at(is_fat32: bool) -> usize {
    if is_fat32 { 64 } else { 36 }
}

/// All the fields of a boot sector.
pub fn boot_layout(is_fat32: bool) -> Layout {
    static FIELDS: LazyLock<[Vec<FieldDef>; 2]> = LazyLock::new(|| {
        [false, true].map(|is_fat32| {
            let start = identity_at(is_fat32);
            let code = FieldDef {
                name: "boot code",
                help: "Runs when a PC starts from this volume.",
                at: start + identity::SIZE,
                len: bpb::MARK.at - start - identity::SIZE,
                ..bpb::JUMP
            };
            let own = if is_fat32 { bpb32::LAYOUT.fields } else { &[] };
            let moved = identity::LAYOUT.fields.iter().map(|f| FieldDef { at: start + f.at, ..*f });
            bpb::LAYOUT.fields.iter().chain(own).copied().chain(moved).chain([code]).collect()
        })
    });
    Layout { size: BOOT_SIZE, fields: &FIELDS[usize::from(is_fat32)] }
}

pub fn is_media_byte(byte: u8) -> bool {
    byte == 0xF0 || byte >= 0xF8
}

pub fn is_summary(sector: &[u8]) -> bool {
    SUMMARY_MARKS.iter().all(|(field, mark)| field.get32(sector) == *mark)
}

fn show_count(count: u64) -> String {
    if count == u64::from(UNKNOWN) { "unknown".into() } else { count.to_string() }
}

fn show_date(date: u64) -> String {
    match date {
        0 => "not set".into(),
        _ => format!("{}-{:02}-{:02}", 1980 + (date >> 9), date >> 5 & 15, date & 31),
    }
}

pub fn show_attributes(bits: u64) -> String {
    const NAMES: [&str; 6] = ["read-only", "hidden", "system", "label", "directory", "archive"];
    let set = (0..NAMES.len()).filter(|bit| bits >> bit & 1 == 1).map(|bit| NAMES[bit]);
    match set.collect::<Vec<_>>().join(", ") {
        _ if bits == u64::from(LONG_NAME) => "0x0f (long name)".into(),
        names if names.is_empty() => format!("{bits:#04x}"),
        names => format!("{bits:#04x} ({names})"),
    }
}
