//! The sectors of a log, as `drivers/md/dm-log-writes.c` in Linux defines them.
//!
//! The first sector is the [`Super`]. Each [`Entry`] then takes one sector, and is followed by the
//! sectors that were written. A discard has none, and a mark's text is in the entry's own sector.
//! All numbers are little-endian.

const MAGIC: u64 = 0x006a_7366_7773_6872;
pub const VERSION: u64 = 1;

/// The cache was flushed before this entry's own data, if it has any, was written.
pub const FLUSH: u64 = 1 << 0;
pub const FUA: u64 = 1 << 1;
pub const DISCARD: u64 = 1 << 2;
pub const MARK: u64 = 1 << 3;
/// The filesystem called the write metadata. It changes nothing.
const METADATA: u64 = 1 << 4;

/// The bytes that are in use at the start of the super sector, and of an entry's.
pub const HEADER_LEN: usize = 32;

/// A block device has one length, so the format has no entry for a new one. We use a mark.
const LENGTH_MARK: &str = "dufs-tools:length=";
/// It is about the next write only.
pub const MAPPED_MARK: &str = "mapped pages, in the kernel's order";
/// Longer than any file that a host keeps, and short enough that no sum of offsets overflows.
pub const MAX_IMAGE_LEN: u64 = 1 << 56;

fn words(header: &[u8; HEADER_LEN]) -> [u64; 4] {
    let (words, _) = header.as_chunks();
    std::array::from_fn(|n| u64::from_le_bytes(words[n]))
}

#[cfg(any(test, fuse, feature = "fuzzing"))]
fn sector(words: [u64; 4], text: &[u8], size: u64) -> Vec<u8> {
    let mut sector = [words.map(u64::to_le_bytes).as_flattened(), text].concat();
    sector.resize(size as usize, 0);
    sector
}

pub struct Super {
    pub version: u64,
    pub entries: u64,
    pub sector_size: u64,
}

impl Super {
    pub fn decode(header: &[u8; HEADER_LEN]) -> Option<Self> {
        let [magic, version, entries, last] = words(header);
        // The size has 32 bits. The kernel does not clear the padding after it.
        (magic == MAGIC).then_some(Self { version, entries, sector_size: last & 0xFFFF_FFFF })
    }

    #[cfg(any(test, fuse, feature = "fuzzing"))]
    pub fn encode(&self) -> Vec<u8> {
        sector([MAGIC, self.version, self.entries, self.sector_size], &[], self.sector_size)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Entry {
    /// Both in the log's own sectors.
    pub first_sector: u64,
    pub sectors: u64,
    pub flags: u64,
    /// The length of a mark's text.
    pub data_len: u64,
}

impl Entry {
    pub fn decode(header: &[u8; HEADER_LEN]) -> Self {
        let [first_sector, sectors, flags, data_len] = words(header);
        Self { first_sector, sectors, flags, data_len }
    }

    #[cfg(any(test, fuse, feature = "fuzzing"))]
    pub fn encode(self, text: &[u8], sector_size: u64) -> Vec<u8> {
        sector([self.first_sector, self.sectors, self.flags, self.data_len], text, sector_size)
    }

    pub fn has(self, flag: u64) -> bool {
        self.flags & flag != 0
    }

    pub fn has_known_flags(self) -> bool {
        !self.has(!(FLUSH | FUA | DISCARD | MARK | METADATA))
    }

    pub fn is_blank(self) -> bool {
        self == Self::default()
    }
}

/// The text of the mark that gives the image a new length.
#[cfg(any(test, fuse, feature = "fuzzing"))]
pub fn length_mark(len: u64) -> String {
    format!("{LENGTH_MARK}{len}")
}

pub fn length_in(mark: &str) -> Option<u64> {
    mark.strip_prefix(LENGTH_MARK)?.parse().ok()
}
