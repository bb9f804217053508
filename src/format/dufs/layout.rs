//! The on-disk structures of DUFS, and the rules for names and times.

use crate::model::{FieldDef, Time, layout};
use crate::text;

pub const NONE: u32 = u32::MAX;
pub const HEAD_MARK: &[u8] = b"DUFS";
pub const TAIL_MARK: &[u8] = b"JETB";
pub const KIND_DIRECTORY: u8 = 0;
pub const KIND_FILE: u8 = 1;
const NAME_UNITS: usize = record::NAME.len / 2;
const FORBIDDEN: [u8; 9] = *br#"\/"*:<>?|"#;
const EPOCH: u16 = 2020;

layout!(header, 60, big_endian {
    HEAD 0 4 Text, "signature", "Always DUFS.";
    NAME 4 16 Utf16, "volume name", "Up to 8 UTF-16 units. The root record repeats it.";
    CLUSTER_SIZE 20 4 Number, "cluster size", "Bytes per cluster, a multiple of 4.";
    VOLUME_SIZE 24 8 Number, "volume size", "The header, both tables and the data area, in bytes.";
    COUNT 32 4 Number, "cluster count", "How many clusters there are, and as many entries in each table.";
    CREATED_DATE 36 2 Custom(show_date), "created date", "When the volume was made.";
    CREATED_TIME 38 2 Custom(Time::show_clock_word), "created time", "When the volume was made.";
    DEFRAGMENTED_DATE 40 2 Custom(show_date), "defragmented date", "When the volume was last defragmented.";
    DEFRAGMENTED_TIME 42 2 Custom(Time::show_clock_word), "defragmented time", "When the volume was last defragmented.";
    CLUSTER_HINT 44 4 Unit, "next-cluster hint", "The library allocates this cluster next, without looking.";
    FREE_COUNT 48 4 Number, "free clusters", "How many entries of the cluster table are free.";
    RECORD_HINT 52 4 Number, "next-record hint", "The library allocates this record next, without looking.";
    TAIL 56 4 Text, "tail signature", "Always JETB.";
});

layout!(link, 12, big_endian {
    NEXT 0 4 Unit, "next cluster", "The following cluster of the chain: none at its end, 0 if this cluster is free.";
    PREVIOUS 4 4 Unit, "previous cluster", "The cluster before this one: none at the start of a chain.";
    OWNER 8 4 NodeNumber, "owner", "The record whose chain this is: none if the cluster is free.";
});

layout!(record, 93, big_endian {
    NAME 0 64 Utf16, "name", "Up to 32 UTF-16 units, padded with zeros.";
    CREATED_DATE 64 2 Custom(show_date), "created date", "Zero means that the record is free.";
    CREATED_TIME 66 2 Custom(Time::show_clock_word), "created time", "Local time, in steps of two seconds.";
    FIRST 68 4 Unit, "first cluster", "Where the content starts. Even an empty file has a cluster.";
    EDITED_DATE 72 2 Custom(show_date), "edited date", "When it was last written, moved or renamed.";
    EDITED_TIME 74 2 Custom(Time::show_clock_word), "edited time", "Local time, in steps of two seconds.";
    LENGTH 76 8 Number, "size", "Bytes of content; 0 for a directory.";
    PARENT 84 4 NodeNumber, "parent", "The record of the directory that lists this one.";
    SLOT 88 4 Number, "slot", "Its place in the parent's list, from 1.";
    KIND 92 1 Custom(show_kind), "kind", "1 for a file, 0 for a directory.";
});

layout!(list_head, 4, big_endian {
    COUNT 0 4 Number, "entry count", "How many record numbers follow.";
});

layout!(list_slot, 4, big_endian {
    CHILD 0 4 NodeNumber, "record", "The record of a child; zero after the last slot.";
});

fn show_date(date: u64) -> String {
    match date {
        0 => "not set".into(),
        _ => format!("{}-{:02}-{:02}", u64::from(EPOCH) + (date & 127), date >> 12, date >> 7 & 31),
    }
}

fn show_kind(kind: u64) -> String {
    let name = ["directory", "file"].get(kind as usize).unwrap_or(&"unknown");
    format!("{kind} ({name})")
}

/// The time in a date field and the time field after it.
pub fn time_at(date: &FieldDef, structure: &[u8]) -> Option<Time> {
    let both = FieldDef { len: 4, ..*date }.get32(structure);
    let (date, clock) = ((both >> 16) as u16, both as u16);
    Time::from_clock_word(EPOCH + (date & 127), date >> 12, date >> 7 & 31, clock)
}

/// The bytes of a date field and the time field after it.
pub fn stamp(time: Time) -> [u8; 4] {
    let [years, month, day, clock] = time.to_clock_word(EPOCH as i16);
    (u32::from(month << 12 | day << 7 | years) << 16 | u32::from(clock)).to_be_bytes()
}

/// The name in `field`, without its padding.
pub fn name_in(field: &FieldDef, structure: &[u8]) -> Vec<u8> {
    let mut units = [0; NAME_UNITS];
    for (place, unit) in units.iter_mut().zip(field.utf16(structure)) {
        *place = unit;
    }
    let len = units.iter().rposition(|&unit| unit != 0).map_or(0, |last| last + 1);
    let mut name = Vec::with_capacity(len);
    text::push_utf16(&mut name, &units[..len]);
    name
}

/// A record's name and its length, if it is valid and ASCII, as most are. The loops have a fixed
/// length and no branch, so that the compiler can use wide words.
#[inline]
pub fn plain_name(bytes: &[u8]) -> Option<([u8; NAME_UNITS], usize)> {
    let pairs: &[[u8; 2]; NAME_UNITS] = record::NAME.slice(bytes).as_chunks().0.try_into().ok()?;
    let (mut name, mut all_bits) = ([0; NAME_UNITS], 0);
    for (place, &pair) in name.iter_mut().zip(pairs) {
        all_bits |= u16::from_be_bytes(pair);
        *place = pair[1];
    }
    let (mut len, mut faults) = (0u8, 0u8);
    for byte in name {
        len += u8::from(byte != 0);
    }
    for forbidden in FORBIDDEN {
        for byte in name {
            faults |= u8::from(byte == forbidden);
        }
    }
    // Padding is zeros to the end.
    for (before, after) in name.iter().zip(&name[1..]) {
        faults |= u8::from(*before == 0) & u8::from(*after != 0);
    }
    (all_bits < 0x80 && faults == 0 && len > 0).then_some((name, len.into()))
}

/// `name`, padded to fill `field`.
pub fn encode_name(field: &FieldDef, name: &[u8]) -> Vec<u8> {
    let mut bytes: Vec<u8> =
        text::to_utf16(name).into_iter().flatten().flat_map(u16::to_be_bytes).collect();
    bytes.resize(field.len, 0);
    bytes
}

pub fn is_forbidden(byte: u8) -> bool {
    byte == 0 || FORBIDDEN.contains(&byte)
}

/// What keeps `name` out of `field`.
pub fn name_fault(field: &FieldDef, name: &[u8]) -> Option<String> {
    if let Some(byte) = name.iter().find(|&&byte| is_forbidden(byte)) {
        return Some(format!("holds '{}', which DUFS forbids", text::escape(&[*byte])));
    }
    let units = if name.is_ascii() {
        Some(name.len())
    } else {
        text::to_utf16(name).map(|units| units.len())
    };
    match units {
        None => Some("is not Unicode text".into()),
        Some(0) => Some("is empty".into()),
        Some(units) if units * 2 > field.len => {
            Some(format!("is longer than the {} UTF-16 units that DUFS allows", field.len / 2))
        }
        Some(_) => None,
    }
}

pub fn encode_link(next: u32, previous: u32, owner: u32) -> [u8; link::SIZE] {
    let mut entry = [0; link::SIZE];
    link::NEXT.set(&mut entry, next);
    link::PREVIOUS.set(&mut entry, previous);
    link::OWNER.set(&mut entry, owner);
    entry
}

/// Gives `bytes` the root record's fixed values, and a date if it has none.
pub fn make_root(bytes: &mut [u8], volume_name: &[u8], created: [u8; 4]) {
    record::NAME.set_bytes(bytes, &encode_name(&record::NAME, volume_name));
    if record::CREATED_DATE.get(bytes) == 0 {
        for date in [record::CREATED_DATE, record::EDITED_DATE] {
            FieldDef { len: 4, ..date }.set_bytes(bytes, &created);
        }
    }
    record::FIRST.set(bytes, 0u32);
    record::LENGTH.set(bytes, 0u32);
    record::PARENT.set(bytes, NONE);
    record::SLOT.set(bytes, NONE);
    record::KIND.set(bytes, KIND_DIRECTORY);
}
