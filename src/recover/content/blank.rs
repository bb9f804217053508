//! Sectors that hold nothing, where a file should have data.

use super::reader::{BadByte, Checked};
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

/// Fails at the first blank sector in `bytes`, which are at offset `at` of a file.
pub fn reject_blank_sectors(at: u64, bytes: &[u8]) -> Checked<()> {
    let start = at.next_multiple_of(SECTOR);
    let mut sectors =
        bytes.get((start - at) as usize..).unwrap_or_default().chunks_exact(SECTOR as usize);
    sectors.position(is_blank).map_or(Ok(()), |index| Err(BadByte(start + index as u64 * SECTOR)))
}
