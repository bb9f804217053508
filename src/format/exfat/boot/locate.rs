//! Choosing the geometry to read a volume by.
//!
//! Given the two boot regions and the rest of the volume, it takes the first of:
//!
//! 1. a region with a correct checksum, the main one unless only the backup's root is there;
//! 2. the geometry that the root, the up-case table and the FAT determine (see `infer`), with the
//!    other fields of a region that agrees with it;
//! 3. the geometry that both regions state, where its root is there;
//! 4. what the volume only suggests, or one region states. That is a guess.
//!
//! So with one flipped bit in the main region's cluster count, the backup counts by rule 1.

use super::infer::{self, Inferred};
use super::region;
use crate::device::{Device, Span};
use crate::error::{Error, Hint, Result, Setting};
use crate::format::Likelihood;
use crate::format::exfat::geometry::{Geometry, SECTOR_SHIFTS};
use crate::format::exfat::layout::{PERCENT_UNKNOWN, REGION_SECTORS, REVISION, boot, state};
use crate::format::exfat::set::holds_entries;

/// The geometry of a volume, and what its boot regions should hold.
pub struct BootInfo {
    pub geometry: Geometry,
    /// A valid region with the geometry.
    pub region: Vec<u8>,
    pub source: BootSource,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BootSource {
    Main,
    Backup,
    /// Neither region is intact, but the volume determines the geometry.
    Rebuilt,
    /// Neither is intact, and this says why the geometry is only likely.
    Guessed(&'static str),
}

/// A boot region that states a possible geometry.
struct BootCopy {
    geometry: Geometry,
    region: Vec<u8>,
}

impl BootCopy {
    fn at(device: &dyn Device, offset: u64) -> Option<Self> {
        let geometry = Geometry::stated(&device.bytes(Span::new(offset, boot::SIZE as u64)))?;
        let region = device.bytes(Span::new(offset, geometry.boot_region(0).len));
        Some(Self { geometry, region })
    }

    fn backup(device: &dyn Device) -> Option<Self> {
        SECTOR_SHIFTS.into_iter().find_map(|shift| {
            Self::at(device, REGION_SECTORS << shift)
                .filter(|one| one.geometry.sector_shift == shift)
        })
    }

    fn has_checksum(&self) -> bool {
        region::has_checksum(&self.region)
    }

    fn has_root(&self, device: &dyn Device) -> bool {
        let root = self.geometry.units().offset(self.geometry.root);
        holds_entries(&device.bytes(Span::new(root, 512)))
    }

    fn into_boot(self, source: BootSource) -> BootInfo {
        BootInfo { geometry: self.geometry, region: self.region, source }
    }
}

pub fn probe(device: &dyn Device) -> Likelihood {
    let sector = device.bytes(Span::new(0, boot::SIZE as u64));
    if region::has_name(&sector) {
        let is_whole = Geometry::stated(&sector).is_some();
        return if is_whole { Likelihood::Sure } else { Likelihood::Damaged };
    }
    let stated = [BootCopy::at(device, 0), BootCopy::backup(device)];
    let is_confirmed =
        stated.iter().flatten().any(|one| one.has_checksum() || one.has_root(device));
    if is_confirmed || infer::has_usual_fat(device) && infer::geometry(device, 9).is_some() {
        return Likelihood::Damaged;
    }
    Likelihood::No
}

pub fn find(device: &dyn Device) -> Result<BootInfo> {
    let (main, backup) = (BootCopy::at(device, 0), BootCopy::backup(device));
    let boot = match (main, backup) {
        (Some(main), backup) if main.has_checksum() => {
            let is_better = |backup: &BootCopy| {
                backup.has_checksum() && backup.has_root(device) && !main.has_root(device)
            };
            match backup.filter(is_better) {
                Some(backup) => from_backup(device, backup),
                None => main.into_boot(BootSource::Main),
            }
        }
        (_, Some(backup)) if backup.has_checksum() => from_backup(device, backup),
        (main, backup) => rebuild(device, main, backup)?,
    };
    let revision = boot::REVISION.get(&boot.region);
    if revision >> 8 != REVISION >> 8 {
        return Err(Error::unrecognised(format!(
            "this is exFAT of revision {}.{:02}, and only revision 1 is known; check it with the \
             system that made it",
            revision >> 8,
            revision & 0xFF
        )));
    }
    // This also bounds the cluster count, and so all memory, by the length of the image.
    if device.len() <= boot.geometry.units().origin {
        return Err(Error::unrecognised(format!(
            "the image ends at byte {}, before the first cluster of its exFAT volume at {}, so it \
             holds no file; copy the medium again",
            device.len(),
            boot.geometry.units().origin
        )));
    }
    Ok(boot)
}

/// The backup's flags and percentage are never kept up to date, so they are ignored.
fn from_backup(device: &dyn Device, mut backup: BootCopy) -> BootInfo {
    let main = device.bytes(Span::new(0, boot::SIZE as u64));
    if backup.geometry.fats == 2 && region::has_name(&main) {
        backup.geometry.active = u32::from(main[boot::FLAGS.at] & state::SECOND_FAT);
    }
    boot::FLAGS.set(&mut backup.region, backup.geometry.active);
    boot::PERCENT.set(&mut backup.region, PERCENT_UNKNOWN);
    backup.into_boot(BootSource::Backup)
}

fn rebuild(
    device: &dyn Device,
    main: Option<BootCopy>,
    backup: Option<BootCopy>,
) -> Result<BootInfo> {
    let stated: Vec<BootCopy> =
        [main, backup].into_iter().flatten().filter(|one| one.has_root(device)).collect();
    let has_backup = |&shift: &u32| {
        region::has_name(&device.bytes(Span::new(REGION_SECTORS << shift, boot::SIZE as u64)))
    };
    let first = stated.first().map(|one| one.geometry);
    let sector_shift = SECTOR_SHIFTS.into_iter().find(has_backup);
    let sector_shift = sector_shift.or(first.map(|one| one.sector_shift)).unwrap_or(9);
    let inferred = infer::geometry(device, sector_shift);
    let corrected = stated.iter().find_map(|one| inferred.as_ref()?.correct(device, one.geometry));
    let values = |one: &BootCopy| one.geometry.fields().map(|(_, value)| value);
    let both_agree = matches!(&stated[..], [main, backup] if values(main) == values(backup));
    let (mut geometry, source) = match (corrected, inferred, first) {
        (Some(geometry), ..) | (_, Some(Inferred { geometry, doubt: None, .. }), _) => {
            (geometry, BootSource::Rebuilt)
        }
        (.., Some(geometry)) if both_agree => (geometry, BootSource::Rebuilt),
        (_, Some(Inferred { geometry, doubt: Some(why), .. }), _) => {
            (geometry, BootSource::Guessed(why))
        }
        (.., Some(geometry)) => {
            (geometry, BootSource::Guessed("it is from a boot region with a wrong checksum"))
        }
        (None, None, None) => return Err(no_geometry()),
    };
    // A length that has no checksum is no reason to make the image longer.
    let needed = device.len().max(geometry.heap().end());
    geometry.length = geometry.length.min(needed >> geometry.sector_shift);
    // What survives of an old region keeps its serial number, boot code and flash parameters.
    let old = [0, 1].map(|copy| device.bytes(geometry.boot_region(copy)));
    let old = old.into_iter().find(|old| region::has_name(old) || Geometry::stated(old).is_some());
    let mut region =
        old.unwrap_or_else(|| region::fresh(&geometry, geometry.count ^ geometry.root));
    boot::REVISION.set(&mut region, REVISION);
    boot::FLAGS.set(&mut region, geometry.active);
    boot::PERCENT.set(&mut region, PERCENT_UNKNOWN);
    region::describe(&mut region, &geometry);
    Ok(BootInfo { geometry, region, source })
}

fn no_geometry() -> Error {
    Error::unrecognised(
        "cannot read this as exFAT: both boot regions are damaged, and the root directory and the \
         up-case table were not found",
    )
    .hint_if("the volume starts further in", Hint::Give(Setting::Offset))
}
