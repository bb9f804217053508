//! Markers: an FF, and a byte that says what follows.

use crate::device::Span;
use crate::recover::content::reader::{BadByte, Checked, FileReader, require};
use crate::recover::destroyed::SECTOR;

pub const HUFFMAN_TABLES: u8 = 0xC4;
pub const FIRST_RESTART: u8 = 0xD0;
pub const LAST_RESTART: u8 = 0xD7;
pub const END: u8 = 0xD9;
pub const SCAN: u8 = 0xDA;
pub const RESTART_INTERVAL: u8 = 0xDD;
pub const EXIF: u8 = 0xE1;
pub const MULTI_PICTURE: u8 = 0xE2;

/// Whether `bytes` have only the markers that may occur within and between scans.
pub fn could_be_scan(bytes: &[u8]) -> bool {
    for at in memchr::memchr_iter(0xFF, bytes) {
        match bytes.get(at + 1).copied() {
            None | Some(0 | 0xFF | FIRST_RESTART..=LAST_RESTART) => {}
            Some(marker) => {
                return matches!(marker, HUFFMAN_TABLES | END | SCAN | RESTART_INTERVAL);
            }
        }
    }
    true
}

/// The marker at `at`, and the offset after it. Any number of FF may come before a marker.
pub fn marker_at(reader: &mut FileReader, at: u64) -> Checked<(u8, u64)> {
    require(reader.byte(at)? == 0xFF, at + 1)?;
    // A whole sector of them is erased flash.
    for next in at + 1..at + SECTOR {
        let marker = reader.byte(next)?;
        if marker != 0xFF {
            return Ok((marker, next + 1));
        }
    }
    Err(BadByte(at + 1))
}

/// Where the next marker starts, and whether only zeros lie before it. Decoders skip any number of
/// other bytes. Here they must be fewer than a sector, since a cluster out of place leaves more.
pub fn skip_spare_bytes(reader: &mut FileReader, start: u64) -> Checked<(u64, bool)> {
    /// Hardware encoders fill a buffer with zeros.
    const MOST_PADDING: u64 = 64 << 10;
    let mut at = start;
    while at < start + MOST_PADDING && reader.byte(at)? == 0 {
        at += 1;
    }
    if reader.byte(at)? == 0xFF && reader.byte(at + 1)? != 0 {
        return Ok((at, true));
    }
    let spare = Span::between(at, start + SECTOR);
    let bytes = reader.up_to(at, spare.len + 1);
    let index = bytes.windows(2).position(|pair| pair[0] == 0xFF && pair[1] != 0);
    index.map(|index| (at + index as u64, false)).ok_or(BadByte(start + 1))
}
