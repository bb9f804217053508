//! Markers: an FF, and a byte that says what follows.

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
