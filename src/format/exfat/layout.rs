//! The on-disk structures of exFAT.

use crate::format::fat::show_attributes;
use crate::model::{Time, layout};

pub const JUMP: [u8; 3] = [0xEB, 0x76, 0x90];
pub const NAME: &[u8; 8] = b"EXFAT   ";
pub const BOOT_MARK: u64 = 0xAA55;
pub const REVISION: u64 = 0x0100;
/// The sectors of a boot region. The backup follows the main one.
pub const REGION_SECTORS: u64 = 12;
/// The `PERCENT` of a driver that does not keep count.
pub const PERCENT_UNKNOWN: u64 = 0xFF;

/// The bits of [`boot::FLAGS`].
pub mod state {
    pub const SECOND_FAT: u8 = 1;
    pub const DIRTY: u8 = 2;
    pub const MEDIA_FAILURE: u8 = 4;
    /// Whoever set it can tell later whether another program has changed the volume.
    pub const CLEAR_TO_ZERO: u8 = 8;
}

pub const FIRST_CLUSTER: u32 = 2;
pub const MAX_CLUSTERS: u32 = 0xFFFF_FFF5;
pub const BAD_CLUSTER: u32 = 0xFFFF_FFF7;
pub const END_OF_CHAIN: u32 = 0xFFFF_FFFF;
/// Entries 0 and 1 of a FAT.
pub const FAT_HEAD: [u8; 8] = [0xF8, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF];

pub const SLOT: u64 = 32;
pub const MAX_DIRECTORY: u64 = 256 << 20;
pub const MAX_NAME: usize = 255;
pub const UNITS_PER_SLOT: usize = 15;

/// The first byte of an entry, and its bits.
pub mod kind {
    pub const IN_USE: u8 = 0x80;
    pub const SECONDARY: u8 = 0x40;
    /// A driver that does not know the type may skip the entry.
    pub const BENIGN: u8 = 0x20;

    pub const END: u8 = 0x00;
    pub const BITMAP: u8 = 0x81;
    pub const UPCASE: u8 = 0x82;
    pub const LABEL: u8 = 0x83;
    pub const FILE: u8 = 0x85;
    pub const GUID: u8 = 0xA0;
    pub const PADDING: u8 = 0xA1;
    pub const STREAM: u8 = 0xC0;
    pub const NAME: u8 = 0xC1;
    pub const VENDOR: u8 = 0xE0;
    pub const VENDOR_ALLOCATION: u8 = 0xE1;
}

pub const MAY_ALLOCATE: u8 = 1;
pub const NO_FAT_CHAIN: u8 = 2;
pub const DIRECTORY: u8 = 0x10;
pub const ARCHIVE: u8 = 0x20;
/// Marks a time's offset from UTC as known.
pub const ZONE_KNOWN: u8 = 0x80;

layout! {
    /// The first sector of a boot region.
    boot, 512, little_endian {
        JUMP 0 3 Raw, "jump", "Always EB 76 90: an x86 jump to the boot code.";
        NAME 3 8 PaddedText, "file system name", "Always EXFAT and three spaces.";
        ZEROS 11 53 Raw, "must-be-zero area", "Where FAT has its geometry. The zeros stop FAT drivers from mounting it.";
        PARTITION_OFFSET 64 8 Number, "partition offset", "Sectors on the disk before this volume, or 0. Only boot code reads it.";
        LENGTH 72 8 Number, "volume length", "Sectors in the volume.";
        FAT_OFFSET 80 4 Number, "FAT offset", "Sectors before the first FAT.";
        FAT_LENGTH 84 4 Number, "FAT length", "Sectors in one FAT.";
        HEAP_OFFSET 88 4 Number, "heap offset", "Sectors before cluster 2, the first one.";
        COUNT 92 4 Number, "cluster count", "Clusters in the heap.";
        ROOT 96 4 Unit, "root cluster", "The first cluster of the root directory.";
        SERIAL 100 4 Hex, "serial number", "Identifies the volume. Linux shows it as the UUID.";
        REVISION 104 2 Hex, "revision", "The major number is in the high byte, and is 1.";
        FLAGS 106 2 Hex, "volume flags", "1: the second FAT is active. 2: mounted. 4: the medium has failed. 8: cleared by any change. The checksum leaves it out.";
        SECTOR_SHIFT 108 1 Number, "sector shift", "A sector has 2 to this power bytes: 9 to 12.";
        CLUSTER_SHIFT 109 1 Number, "cluster shift", "A cluster has 2 to this power sectors, up to 32 MiB.";
        FATS 110 1 Number, "FAT count", "1, or 2 for TexFAT.";
        DRIVE 111 1 Hex, "drive number", "The BIOS drive to boot from.";
        PERCENT 112 1 Number, "percentage in use", "A hint from 0 to 100, or 255. The checksum leaves it out.";
        CODE 120 390 Raw, "boot code", "Runs when a PC starts from this volume.";
        MARK 510 2 Hex, "boot signature", "Always the bytes 55 AA.";
    }
}

layout! {
    /// The first entry of a file's or directory's set.
    file, 32, little_endian {
        TYPE 0 1 Hex, "type", "85, or 05 once deleted.";
        SECONDARIES 1 1 Number, "secondary count", "How many entries follow in this set.";
        CHECKSUM 2 2 Hex, "set checksum", "The sum of all the other bytes of the set.";
        ATTRIBUTES 4 2 Custom(show_attributes), "attributes", "Whether this is a directory, and its flags.";
        CREATED 8 4 Custom(show_time), "creation time", "In steps of two seconds.";
        MODIFIED 12 4 Custom(show_time), "modification time", "In steps of two seconds.";
        ACCESSED 16 4 Custom(show_time), "access time", "In steps of two seconds.";
        CREATED_FINE 20 1 Number, "creation hundredths", "Hundredths of a second to add to the creation time.";
        MODIFIED_FINE 21 1 Number, "modification hundredths", "Hundredths of a second to add to the modification time.";
        CREATED_ZONE 22 1 Custom(show_zone), "creation zone", "The creation time's offset from UTC.";
        MODIFIED_ZONE 23 1 Custom(show_zone), "modification zone", "The modification time's offset from UTC.";
        ACCESSED_ZONE 24 1 Custom(show_zone), "access zone", "The access time's offset from UTC.";
    }
}

layout! {
    /// The second entry of a file's set.
    stream, 32, little_endian {
        TYPE 0 1 Hex, "type", "C0, or 40 once deleted.";
        FLAGS 1 1 Custom(show_flags), "allocation flags", "1 is always set. With 2 the content is one run, and its FAT entries mean nothing.";
        NAME_LENGTH 3 1 Number, "name length", "UTF-16 units in the name.";
        HASH 4 2 Hex, "name hash", "The hash of the name in upper case. A lookup compares this first.";
        VALID 8 8 Number, "valid data length", "Bytes that were written. The rest of the file reads as zeros.";
        FIRST 20 4 Unit, "first cluster", "Where the content starts. 0 if there is none.";
        LENGTH 24 8 Number, "size", "Bytes in the file, or in the directory's clusters.";
    }
}

layout! {
    /// Fifteen characters of a name.
    name, 32, little_endian {
        TYPE 0 1 Hex, "type", "C1, or 41 once deleted.";
        TEXT 2 30 Utf16, "characters", "UTF-16. The stream entry says how many count.";
    }
}

layout! {
    /// The root's entry for the bitmap or the up-case table.
    system_file, 32, little_endian {
        TYPE 0 1 Hex, "type", "81 for the allocation bitmap, 82 for the up-case table.";
        FLAGS 1 1 Hex, "flags", "1 marks the bitmap of the second FAT.";
        CHECKSUM 4 4 Hex, "table checksum", "The checksum of the up-case table. A bitmap has none.";
        FIRST 20 4 Unit, "first cluster", "Where it starts. It always has a chain in the FAT.";
        LENGTH 24 8 Number, "size", "Its length in bytes.";
    }
}

layout! {
    /// The root's entry for the volume's name.
    label, 32, little_endian {
        TYPE 0 1 Hex, "type", "83, or 03 if there is no label.";
        LENGTH 1 1 Number, "character count", "At most 11, though some devices write 15.";
        TEXT 2 30 Utf16, "label", "The volume's name, in UTF-16.";
    }
}

layout! {
    /// What every other primary entry has.
    primary, 32, little_endian {
        TYPE 0 1 Hex, "type", "80: in use. 20: a driver that does not know the type may skip it.";
        SECONDARIES 1 1 Number, "secondary count", "How many entries follow in this set.";
        CHECKSUM 2 2 Hex, "set checksum", "The sum of all the other bytes of the set.";
        FLAGS 4 2 Custom(show_flags), "allocation flags", "With 1 it owns clusters. With 2 they are one run.";
        DATA 6 14 Raw, "data", "Depends on the type.";
        FIRST 20 4 Unit, "first cluster", "Where its clusters start, if the flags say that it has any.";
        LENGTH 24 8 Number, "size", "Bytes in its clusters, if the flags say that it has any.";
    }
}

layout! {
    /// What every other secondary entry has.
    secondary, 32, little_endian {
        TYPE 0 1 Hex, "type", "80: in use. 40: secondary. 20: a driver that does not know the type may skip it.";
        FLAGS 1 1 Custom(show_flags), "allocation flags", "With 1 it owns clusters. With 2 they are one run.";
        DATA 2 18 Raw, "data", "Depends on the type. A vendor's entry starts with the vendor's GUID.";
        FIRST 20 4 Unit, "first cluster", "Where its clusters start, if the flags say that it has any.";
        LENGTH 24 8 Number, "size", "Bytes in its clusters, if the flags say that it has any.";
    }
}

/// The 32-bit sum of the boot region and of the up-case table.
pub fn sum32(sum: u32, bytes: &[u8]) -> u32 {
    bytes.iter().fold(sum, |sum, &byte| sum.rotate_right(1).wrapping_add(byte.into()))
}

/// The 16-bit sum of an entry set and of a name.
#[inline]
pub fn sum16(sum: u16, bytes: &[u8]) -> u16 {
    bytes.iter().fold(sum, |sum, &byte| sum.rotate_right(1).wrapping_add(byte.into()))
}

/// A known offset from UTC, in minutes. It is stored as seven signed bits of quarter hours.
pub fn zone_minutes(zone: u8) -> Option<i32> {
    (zone & ZONE_KNOWN != 0).then(|| i32::from((zone << 1) as i8 >> 1) * 15)
}

fn show_time(stamp: u64) -> String {
    if stamp == 0 {
        return "not set".into();
    }
    let (year, month, day) = (1980 + (stamp >> 25), stamp >> 21 & 15, stamp >> 16 & 31);
    format!("{year}-{month:02}-{day:02} {}", Time::show_clock_word(stamp & 0xFFFF))
}

fn show_zone(zone: u64) -> String {
    let Some(minutes) = zone_minutes(zone as u8) else { return "not set (local time)".into() };
    let sign = if minutes < 0 { '-' } else { '+' };
    format!("UTC{sign}{:02}:{:02}", minutes.abs() / 60, minutes.abs() % 60)
}

fn show_flags(flags: u64) -> String {
    let meaning = match flags as u8 & (MAY_ALLOCATE | NO_FAT_CHAIN) {
        MAY_ALLOCATE => "chained in the FAT",
        0 | NO_FAT_CHAIN => "no clusters",
        _ => "one run, no FAT chain",
    };
    format!("{flags:#04x} ({meaning})")
}
