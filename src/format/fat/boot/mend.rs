//! The boot sector as it should be.
//!
//! Given the sector that was found and the geometry that the volume has, this changes as little as
//! it can. The serial number, the hidden count and the boot code are nowhere else, unless in a
//! backup, so they stay wherever they survive. If bytes 11 to 18 are zeros, five fields are written
//! and nothing else is.

use super::landmarks::table_media;
use super::sector;
use crate::device::Device;
use crate::format::fat::geometry::Geometry;
use crate::format::fat::layout::{
    BOOT_SIZE, DISK_MEDIA, MIRRORING_OFF, USUAL_BACKUP, USUAL_SUMMARY, bpb, bpb32, identity,
    identity_at, is_media_byte, is_summary,
};

/// One stray write spoils up to three fields. With more, a stretch of the sector is taken as
/// overwritten, and the bytes around the fields are doubted too.
const OVERWRITTEN: usize = 4;

/// How much of the boot sector has to be written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rewrite {
    /// Those fields that differ, if any do.
    Fields,
    /// A stretch of it.
    Part,
    FromBackup,
    FromScratch,
}

pub fn mend(device: &dyn Device, found: &[u8], geometry: &Geometry) -> (Vec<u8>, Rewrite) {
    let backup = if geometry.is_fat32() { sector::backup(device, found) } else { None };
    let table_media = table_media(device, geometry);
    let (mut right, rewrite) = if geometry.distance(found) < OVERWRITTEN {
        (found.to_vec(), Rewrite::Fields)
    } else {
        let new = || sector::new(geometry, table_media.unwrap_or(DISK_MEDIA));
        let mut right = backup.clone().unwrap_or_else(new);
        let rewrite = match backup {
            Some(_) => Rewrite::FromBackup,
            None if keep_survivors(&mut right, found, geometry) => Rewrite::Part,
            None => Rewrite::FromScratch,
        };
        (right, rewrite)
    };
    geometry.write_to(&mut right);
    let backup_media = backup.as_ref().map(|sector| sector[bpb::MEDIA.at]);
    let is_outvoted = table_media.is_some() && table_media == backup_media;
    if is_outvoted || !is_media_byte(right[bpb::MEDIA.at]) {
        let other = table_media.or(backup_media).filter(|&byte| is_media_byte(byte));
        bpb::MEDIA.set(&mut right, other.unwrap_or(DISK_MEDIA));
    }
    if geometry.is_fat32() {
        mend_flags(&mut right, backup.as_deref(), geometry);
        mend_pointers(
            device,
            &mut right,
            backup.as_deref(),
            geometry,
            geometry.distance(found) > 0,
        );
    }
    (right, rewrite)
}

/// Copies the parts of `found` that show themselves intact into the new sector `right`. Returns
/// whether there were any.
fn keep_survivors(right: &mut [u8], found: &[u8], geometry: &Geometry) -> bool {
    let start = identity_at(geometry.is_fat32());
    let code = start + identity::SIZE;
    let has_signature = sector::has_signature(found);
    let is_typed = identity::TYPE.slice(&found[start..]).starts_with(b"FAT");
    let has_identity =
        sector::identity_of(found, geometry.is_fat32()).is_some() && (is_typed || has_signature);
    // The BIOS counts up to 63 sectors to a track, and 255 heads.
    let has_tracks =
        (1..=63).contains(&bpb::PER_TRACK.get(found)) && (1..=255).contains(&bpb::HEADS.get(found));
    let has_fat32_fields = geometry.is_fat32()
        && bpb32::FAT_SIZE.get32(found) == geometry.fat_size
        && Some(bpb32::ROOT.get32(found)) == geometry.root;
    // Code from before DOS 4 starts where the serial number now is.
    let has_early_code = has_tracks && !geometry.is_fat32() && sector::has_jump(found);
    let has_name = bpb::OEM.slice(found).iter().all(|byte| (b' '..=b'~').contains(byte));
    let has_start = sector::has_jump(found) && (has_name || has_tracks || has_identity);
    let parts = [
        (has_start, 0..bpb::SECTOR_SIZE.at),
        (has_tracks, bpb::PER_TRACK.at..bpb::HIDDEN.at),
        (has_tracks || has_identity && has_start, bpb::HIDDEN.at..bpb::TOTAL32.at),
        (has_fat32_fields, bpb32::FAT_SIZE.at..start),
        (has_identity || has_early_code, start..code),
        (has_signature || has_identity || has_early_code, code..BOOT_SIZE),
    ];
    let mut kept = false;
    for (survives, bytes) in parts {
        if survives {
            right[bytes.clone()].copy_from_slice(&found[bytes]);
            kept = true;
        }
    }
    kept
}

fn mend_flags(right: &mut [u8], backup: Option<&[u8]>, geometry: &Geometry) {
    // A later version would be in both copies. In one alone, it is damage.
    if backup.is_some_and(|backup| bpb32::VERSION.get(backup) == 0) {
        bpb32::VERSION.set(right, 0u32);
    }
    let is_sound = |flags: &u32| flags & MIRRORING_OFF == 0 || flags & 15 < geometry.fats;
    let flags = [Some(&right[..]), backup].into_iter().flatten().map(|s| bpb32::FLAGS.get32(s));
    let flags = flags.into_iter().find(is_sound).unwrap_or(0);
    bpb32::FLAGS.set(right, flags);
}

/// Points at FSInfo and the backup where they are, so that no sector of boot code is overwritten
/// for the sake of a wrong pointer.
fn mend_pointers(
    device: &dyn Device,
    right: &mut [u8],
    backup: Option<&[u8]>,
    geometry: &Geometry,
    is_damaged: bool,
) {
    let is_absent = |number: u32| number == 0 || number == 0xFFFF;
    let mut taken = 0;
    for (field, usual) in [(bpb32::SUMMARY, USUAL_SUMMARY), (bpb32::BACKUP, USUAL_BACKUP)] {
        let is_there = |&number: &u32| {
            let sector = sector::read(device, geometry.bytes(number));
            if usual == USUAL_SUMMARY {
                is_summary(&sector)
            } else {
                geometry.distance(&sector) < OVERWRITTEN
            }
        };
        let mut stated = field.get32(right);
        // Having no backup is a choice, unless the sector shows other damage.
        if is_absent(stated) && (usual == USUAL_SUMMARY || is_damaged) {
            stated = backup.map(|sector| field.get32(sector)).filter(is_there).unwrap_or(stated);
        }
        if !is_absent(stated) {
            let is_inside = |&number: &u32| number < geometry.reserved && number != taken;
            let found = [stated, usual].into_iter().filter(is_inside).find(is_there);
            taken = found.or(Some(stated).filter(is_inside)).unwrap_or(0);
            field.set(right, taken);
        }
    }
}
