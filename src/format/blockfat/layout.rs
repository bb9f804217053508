//! The on-disk structures of blockfat.

use crate::device::{Device, Span};
use crate::format::byte_names;
use crate::model::{Extent, Time, layout};

pub const MAGIC: u64 = 0xFA19_283E;
pub const FREE: u32 = 0;
pub const RESERVED: u32 = -1i32 as u32;
pub const LAST: u32 = -2i32 as u32;
pub const DIRECTORY: u64 = 1;
pub const LONGEST_NAME: usize = 23;
pub const SLOT: u64 = entry::SIZE as u64;

layout!(superblock, 20, little_endian {
    SIGNATURE 0 4 Hex, "magic", "Always 0xfa19283e.";
    BLOCKS 4 4 Number, "block count", "How many blocks the volume has, this one included.";
    TABLE_BLOCKS 8 4 Number, "FAT block count", "How many blocks the FAT takes, at four bytes for each block.";
    BLOCK_SIZE 12 4 Number, "block size", "Bytes per block, a power of two.";
    ROOT 16 4 Number, "root block", "The block after the FAT: the root directory, or in the counted dialect its entry.";
});

layout!(link, 4, little_endian {
    NEXT 0 4 Custom(show_link), "next block", "The following block of the chain; -2 at its end, 0 if free, -1 if reserved.";
});

layout!(entry, 64, little_endian {
    NAME 0 24 Text, "name", "1 to 23 bytes and a NUL. Junk may follow.";
    CREATED 24 8 UnixTime, "created", "Seconds since 1970.";
    MODIFIED 32 8 UnixTime, "modified", "Seconds since 1970.";
    ACCESSED 40 8 UnixTime, "accessed", "Seconds since 1970.";
    LENGTH 48 4 Number, "size", "Bytes of content. For a directory, 64 per entry in the counted dialect, and nothing in the plain one.";
    START 52 4 Unit, "start block", "Where the chain starts; 0 in a free slot. Even an empty file has a block.";
    FLAGS 56 4 Hex, "flags", "Bit 0 is set for a directory.";
});

fn show_link(value: u64) -> String {
    match value as u32 {
        FREE => "0 (free)".into(),
        RESERVED => "-1 (reserved)".into(),
        LAST => "-2 (end of chain)".into(),
        next => (next as i32).to_string(),
    }
}

pub fn name_fault(name: &[u8]) -> Option<String> {
    byte_names::fault(name, LONGEST_NAME, "blockfat")
}

pub fn fresh_entry(is_dir: bool, now: Time) -> [u8; entry::SIZE] {
    let mut bytes = [0; entry::SIZE];
    for time in [entry::CREATED, entry::MODIFIED, entry::ACCESSED] {
        time.set(&mut bytes, now.unix() as u64);
    }
    entry::FLAGS.set(&mut bytes, if is_dir { DIRECTORY } else { 0 });
    bytes
}

/// A directory slot.
#[derive(Clone, Copy)]
pub struct Entry {
    /// Its offset on the volume.
    pub at: u64,
    pub bytes: [u8; entry::SIZE],
}

impl Entry {
    pub fn read(device: &dyn Device, at: u64) -> Self {
        let mut bytes = [0; entry::SIZE];
        device.read(at, &mut bytes);
        Self { at, bytes }
    }

    pub fn read_all(device: &dyn Device, span: Span) -> Vec<Self> {
        let bytes = device.bytes(span);
        let places = (span.start..).step_by(entry::SIZE);
        places.zip(bytes.as_chunks().0).map(|(at, &bytes)| Self { at, bytes }).collect()
    }

    pub fn span(&self) -> Span {
        Span::new(self.at, SLOT)
    }

    pub fn name(&self) -> &[u8] {
        entry::NAME.text(&self.bytes)
    }

    pub fn length(&self) -> u64 {
        entry::LENGTH.get(&self.bytes)
    }

    pub fn start(&self) -> u32 {
        entry::START.get32(&self.bytes)
    }

    pub fn is_dir(&self) -> bool {
        entry::FLAGS.get(&self.bytes) & DIRECTORY != 0
    }

    pub fn is_dot(&self) -> bool {
        matches!(self.name(), b"." | b"..")
    }

    pub fn has_good_name(&self) -> bool {
        self.name().len() <= LONGEST_NAME && byte_names::reads_well(self.name())
    }

    /// Whether its times lie between 1970 and 2106, and are not all zero.
    pub fn has_times(&self) -> bool {
        let times =
            [entry::CREATED, entry::MODIFIED, entry::ACCESSED].map(|time| time.get(&self.bytes));
        times != [0; 3] && times.iter().all(|time| time >> 32 == 0)
    }

    /// Whether this is an entry with one field wrong at most, and not other data.
    pub fn is_plausible(&self, blocks: Extent) -> bool {
        if blocks.contains(self.start()) {
            name_fault(self.name()).is_none() || self.has_times()
        } else {
            self.has_good_name() && self.has_times()
        }
    }

    /// Whether this is an entry beyond reasonable doubt.
    pub fn is_convincing(&self, blocks: Extent) -> bool {
        blocks.contains(self.start()) && self.has_good_name() && self.has_times()
    }
}
