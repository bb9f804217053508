//! An exFAT volume that was formatted over, from what a scan of the medium found of it.
//!
//! Its entry sets are all that is needed: most files are one run, and say so.

use super::boot::region;
use super::deleted::OldSets;
use super::geometry::{Geometry, MAX_CLUSTER_SHIFT};
use super::layout::{FIRST_CLUSTER, MAX_CLUSTERS};
use super::set::{self, Raw};
use crate::device::Shared;
use crate::format::former::{Family, Remains, Sector, Trace};
use crate::format::{Analysis, Options, detached};
use crate::model::{Extent, Units, Volume};
use crate::recover::directory::deleted::{OldDirectories, Undeleter};

pub const FAMILY: Family = Family {
    names: &["exfat"],
    largest_cluster: 1 << MAX_CLUSTER_SHIFT,
    states_runs: true,
    trace,
    // No directory says where it is.
    areas: |_| Vec::new(),
    entries: |bytes| OldSets(None).entries(bytes, true),
    open,
};

fn trace(sector: &Sector) -> Option<Trace> {
    if region::has_name(sector) {
        return Some(Trace::Boot { backup_at: Geometry::stated(sector)?.boot_region(1).start });
    }
    let slots: &[Raw] = sector.as_chunks().0;
    let is_likely = sector[0] != 0 && slots[..2].iter().all(set::has_known_type);
    (is_likely && set::holds_entries(sector)).then_some(Trace::Entries)
}

fn open(medium: &Shared, remains: &Remains, _: &Options) -> Option<(u64, Analysis)> {
    let area = remains.area;
    let count = medium.len().checked_sub(area.start)? / u64::from(area.cluster_size);
    let range = Extent::new(FIRST_CLUSTER, count.min(MAX_CLUSTERS.into()) as u32);
    let units = Units { noun: "cluster", size: area.cluster_size, range, origin: area.start };
    let mut volume = Volume::new("exfat", units);
    (volume.ignores_case, volume.free) = (true, vec![range]);
    let strays = Some(&remains.directories[..]);
    let (budget, times) =
        Undeleter::new(medium.as_ref(), &mut volume, OldSets(None), strays).finish();
    remains.budget.skip(budget.is_cut_short().into());
    Some((0, detached::analysis(medium, volume, times)))
}
