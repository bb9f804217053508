//! The boot sector as it should be.
//!
//! Given the sector that was found and the geometry that the volume has, this changes as little as
//! it can. The serial number, the hidden count and the boot code are nowhere else, unless in a
//! backup, so they stay wherever they survive. If bytes 11 to 18 are zeros, five fields are written
//! and nothing else is.

use super::landmarks::table_media;
use super::sector;
use super::survivors::{OVERWRITTEN, StoredBootSector};
use crate::device::Device;
use crate::format::fat::geometry::Geometry;
use crate::format::fat::layout::{
    DISK_MEDIA, MIRRORING_OFF, USUAL_BACKUP, USUAL_SUMMARY, bpb, bpb32, is_media_byte, is_summary,
};

/// How much of the boot sector has to be written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rewrite {
    /// Those fields that differ, if any do.
    Fields,
    /// A part of it.
    Part,
    FromBackup,
    FromScratch,
}

pub struct RepairedBootSector {
    pub right: Vec<u8>,
    pub rewrite: Rewrite,
    /// Its label is lost, and should be that of the root directory.
    pub needs_label: bool,
}

pub fn repair(device: &dyn Device, bytes: &[u8], geometry: &Geometry) -> RepairedBootSector {
    let backup = if geometry.is_fat32() { sector::backup(device, bytes) } else { None };
    let table_media = table_media(device, geometry);
    let found = StoredBootSector { bytes, geometry };
    let usable_backup = backup.as_deref().map(|bytes| StoredBootSector { bytes, geometry });
    let usable_backup = usable_backup.filter(|backup| !backup.has_lost_its_end());
    let is_overwritten = found.is_overwritten(usable_backup);
    let (mut right, intact, mut rewrite) = match usable_backup {
        _ if !is_overwritten => (bytes.to_vec(), Vec::new(), Rewrite::Fields),
        Some(backup) => {
            (backup.bytes.to_vec(), found.parts_newer_than(backup), Rewrite::FromBackup)
        }
        None => {
            let (new, intact) =
                (sector::new(geometry, table_media.unwrap_or(DISK_MEDIA)), found.intact_parts());
            let rewrite = if intact.is_empty() { Rewrite::FromScratch } else { Rewrite::Part };
            (new, intact, rewrite)
        }
    };
    for part in intact {
        right[part.clone()].copy_from_slice(&bytes[part]);
    }
    geometry.write_to(&mut right);
    let backup_media = backup.as_ref().map(|sector| sector[bpb::MEDIA.at]);
    let is_outvoted = table_media.is_some() && table_media == backup_media;
    if is_outvoted || !is_media_byte(right[bpb::MEDIA.at]) {
        let other = table_media.or(backup_media).filter(|&byte| is_media_byte(byte));
        bpb::MEDIA.set(&mut right, other.unwrap_or(DISK_MEDIA));
    }
    if geometry.is_fat32() {
        repair_flags(&mut right, backup.as_deref(), geometry);
        let is_damaged = geometry.distance(bytes) > 0;
        repair_pointers(device, &mut right, backup.as_deref(), geometry, is_damaged);
    }
    // A finding that names the fields says more than "overwritten".
    let fields_end = if geometry.is_fat32() { bpb32::BACKUP } else { bpb::TOTAL32 }.span(0).end();
    let is_field = |at: usize| (bpb::SECTOR_SIZE.at..fields_end as usize).contains(&at);
    if geometry.distance(bytes) < OVERWRITTEN
        && (0..right.len()).all(|at| is_field(at) || right[at] == bytes[at])
    {
        rewrite = Rewrite::Fields;
    }
    let needs_label =
        matches!(rewrite, Rewrite::Part | Rewrite::FromScratch) && !found.keeps_label();
    RepairedBootSector { right, rewrite, needs_label }
}

fn repair_flags(right: &mut [u8], backup: Option<&[u8]>, geometry: &Geometry) {
    // A later version would be in both copies. In one alone, it is damage.
    if backup.is_some_and(|backup| bpb32::VERSION.get(backup) == 0) {
        bpb32::VERSION.set(right, 0u32);
    }
    // Bits that have no meaning are left alone, unless the backup shows that they are damage.
    let in_backup = backup.map(|backup| bpb32::FLAGS.get32(backup));
    let is_sound = |flags: &u32| {
        (flags & MIRRORING_OFF == 0 || flags & 15 < geometry.fats)
            && (flags & !(MIRRORING_OFF | 15) == 0 || in_backup.is_none_or(|other| other == *flags))
    };
    let flags = [Some(&right[..]), backup].into_iter().flatten().map(|s| bpb32::FLAGS.get32(s));
    let flags = flags.into_iter().find(is_sound).unwrap_or(0);
    bpb32::FLAGS.set(right, flags);
}

/// Points at FSInfo and the backup where they are, so that no sector of boot code is overwritten
/// for the sake of a wrong pointer.
fn repair_pointers(
    device: &dyn Device,
    right: &mut [u8],
    backup: Option<&[u8]>,
    geometry: &Geometry,
    mut is_damaged: bool,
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
            is_damaged |= taken != field.get32(right);
            field.set(right, taken);
        }
    }
}
