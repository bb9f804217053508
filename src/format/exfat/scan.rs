//! Decoding and checking an exFAT volume, from the boot region to the free space.

use super::boot::locate::{self, BootInfo};
use super::check::{self, Heap};
use super::deleted::OldSets;
use super::describe::Exfat;
use super::layout::boot;
use super::table::Fat;
use crate::check::Scan;
use crate::device::Shared;
use crate::error::Result;
use crate::format::{Analysis, Options};
use crate::model::Volume;
use crate::recover::directory::deleted::Undeleter;
use crate::text;

pub fn open(device: &Shared, options: &Options) -> Result<Analysis> {
    let boot = locate::find(device.as_ref())?;
    let heap = Heap::new(device.as_ref(), boot.geometry);
    let mut scan = Scan::new(device.as_ref(), empty_volume(&boot));
    boot.check(&mut scan);
    let system = check::read_volume(&mut scan, &heap);
    boot.check_length(&mut scan, options.can_grow);
    if options.deleted {
        Undeleter::add_to(&mut scan, OldSets(Some(Fat::new(device.as_ref(), boot.geometry))));
    }
    Ok(Analysis::new(device, scan, Exfat { geometry: boot.geometry, system }, options))
}

fn empty_volume(BootInfo { geometry, region, .. }: &BootInfo) -> Volume {
    let mut volume = Volume::new("exfat", geometry.units());
    volume.ignores_case = true;
    volume.add_region("boot region", geometry.boot_region(0));
    volume.add_region("backup boot region", geometry.boot_region(1));
    for copy in 0..geometry.fats {
        let state = if copy == geometry.active { "" } else { " (not in use)" };
        volume.add_region(format!("FAT {}{state}", copy + 1), geometry.fat(copy));
    }
    let (size, serial) = (geometry.bytes(geometry.length), boot::SERIAL.get(region));
    let variant = if geometry.fats == 2 { " (TexFAT)" } else { "" };
    volume.facts = vec![
        ("volume size", format!("{} ({size} bytes)", text::size(size))),
        ("sector size", text::size(geometry.bytes(1u64))),
        ("FATs", format!("{} of {}{variant}", geometry.fats, text::size(geometry.fat(0).len))),
        ("serial number", format!("{:04X}-{:04X}", serial >> 16, serial & 0xFFFF)),
    ];
    volume
}
