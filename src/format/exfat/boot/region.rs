//! The twelve sectors of a boot region, and their checksum.

use crate::format::exfat::geometry::Geometry;
use crate::format::exfat::layout::{
    BOOT_MARK, JUMP, NAME, PERCENT_UNKNOWN, REGION_SECTORS, REVISION, boot, sum32,
};

/// The sectors after the first that end in [`EXTENDED_MARK`].
pub const EXTENDED_SECTORS: std::ops::RangeInclusive<usize> = 1..=8;
const EXTENDED_MARK: [u8; 4] = [0, 0, 0x55, 0xAA];
/// The x86 instruction that the specification fills unused boot code with.
const HALT: u8 = 0xF4;

fn sector_size(region: &[u8]) -> usize {
    region.len() / REGION_SECTORS as usize
}

pub fn has_name(region: &[u8]) -> bool {
    boot::NAME.slice(region) == NAME
}

fn checksum(region: &[u8]) -> [u8; 4] {
    let parts = [
        &region[..boot::FLAGS.at],
        &region[boot::SECTOR_SHIFT.at..boot::PERCENT.at],
        &region[boot::PERCENT.at + 1..region.len() - sector_size(region)],
    ];
    parts.into_iter().fold(0, sum32).to_le_bytes()
}

/// Zeros sum to zero, so the name must be there too.
pub fn has_checksum(region: &[u8]) -> bool {
    let last = &region[region.len() - sector_size(region)..];
    has_name(region) && last == checksum(region).repeat(last.len() / 4)
}

pub fn update_checksum(region: &mut [u8]) {
    let (sum, start) = (checksum(region), region.len() - sector_size(region));
    region[start..].as_chunks_mut().0.fill(sum);
}

/// Writes every value that is the same on all volumes.
pub fn set_signatures(region: &mut [u8]) {
    boot::JUMP.set_bytes(region, &JUMP);
    boot::NAME.set_bytes(region, NAME);
    boot::ZEROS.set_bytes(region, &[]);
    boot::MARK.set(region, BOOT_MARK);
    let size = sector_size(region);
    for sector in EXTENDED_SECTORS {
        region[(sector + 1) * size - EXTENDED_MARK.len()..][..4].copy_from_slice(&EXTENDED_MARK);
    }
}

/// Gives a region this geometry and all its signatures, and updates its checksum.
pub fn describe(region: &mut [u8], geometry: &Geometry) {
    for (field, value) in geometry.fields() {
        field.set(region, value);
    }
    if boot::REVISION.get(region) >> 8 != REVISION >> 8 {
        boot::REVISION.set(region, REVISION);
    }
    set_signatures(region);
    update_checksum(region);
}

pub fn fresh(geometry: &Geometry, serial: u32) -> Vec<u8> {
    let mut region = vec![0; geometry.boot_region(0).len as usize];
    boot::SERIAL.set(&mut region, serial);
    boot::DRIVE.set(&mut region, 0x80u8);
    boot::PERCENT.set(&mut region, PERCENT_UNKNOWN);
    boot::CODE.set_bytes(&mut region, &[HALT; boot::CODE.len]);
    describe(&mut region, geometry);
    region
}
