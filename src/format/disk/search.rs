//! Looking for the volumes of a disk whose table leads to none.
//!
//! The result only goes into the advice of an error, which also names `rescue`. That reads the whole
//! disk, so the limits here cost no data.

use super::detected::Detected;
use crate::device::{Shared, Span, stream_table};
use crate::format::former::{FAMILIES, Sector, Trace};
use crate::recover::destroyed::SECTOR;

/// Cards start their volume within this, at any sector.
const NEAR: u64 = 32 << 20;
/// Further in, tools start a partition on a MiB, and older ones on a cylinder or a track past it.
const ALIGNMENTS: [(u64, u64); 3] = [(1 << 20, 0), (CYLINDER, 0), (CYLINDER, 63 * SECTOR)];
const CYLINDER: u64 = 255 * 63 * SECTOR;
/// So many reads for each take a card a second or two. A rescue reads everything.
const MOST_PROBES: usize = 2048;
const MOST_VOLUMES: usize = 8;

/// Where sound volumes start, in order.
pub fn volume_offsets(image: &Shared) -> Vec<u64> {
    let mut boot_sectors = Vec::new();
    let mut look_at = |offset: u64, sector: &Sector| {
        if let Some(Trace::Boot { backup_at }) = FAMILIES.iter().find_map(|one| (one.trace)(sector))
        {
            boot_sectors.push((offset, backup_at));
        }
    };
    stream_table(image.as_ref(), Span::new(0, NEAR.min(image.len())), SECTOR, |first, bytes| {
        for (number, sector) in (first..).zip(bytes.as_chunks().0) {
            look_at(number * SECTOR, sector);
        }
    });
    for (step, skew) in ALIGNMENTS {
        let offsets = (skew..image.len()).step_by(step as usize).take(MOST_PROBES);
        for offset in offsets.filter(|&offset| offset >= NEAR) {
            let mut sector = [0; _];
            image.read(offset, &mut sector);
            look_at(offset, &sector);
        }
    }
    boot_sectors.sort_unstable();
    boot_sectors.dedup();
    let mut found = Vec::new();
    // Each has a backup, and may be a stale one.
    for (offset, backup_at) in boot_sectors.into_iter().take(4 * MOST_VOLUMES) {
        let is_backup = offset.checked_sub(backup_at).is_some_and(|start| found.contains(&start));
        if !is_backup && Detected::at(image, Span::between(offset, u64::MAX)).is_sure() {
            found.push(offset);
        }
    }
    found.truncate(MOST_VOLUMES);
    found
}
