//! Sectors that hold nothing, where a file should have data.

use crate::device::all_zero;
use crate::recover::destroyed::{SECTOR, is_erased};

/// Whether `bytes` are what unwritten or erased flash holds.
pub fn is_blank(bytes: &[u8]) -> bool {
    match bytes.first() {
        Some(0) => all_zero(bytes),
        Some(0xFF) => is_erased(bytes),
        _ => false,
    }
}

/// Where the first blank sector lies in `bytes`, which are at offset `at` of a file.
pub fn first_blank_sector(at: u64, bytes: &[u8]) -> Option<u64> {
    let start = at.next_multiple_of(SECTOR);
    let mut sectors = bytes.get((start - at) as usize..)?.chunks_exact(SECTOR as usize);
    sectors.position(is_blank).map(|index| start + index as u64 * SECTOR)
}
