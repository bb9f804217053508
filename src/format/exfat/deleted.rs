//! Deleted sets, and how much of each is left.
//!
//! Deleting clears only the in-use bits and the bitmap. A run is still stated, and a chain is often
//! still in the FAT. Where it is not, the content is taken to run straight on.

use foldhash::HashSet;

use super::geometry::Geometry;
use super::layout::MAX_DIRECTORY;
use super::set::{self, Allocation, Raw, Set};
use super::table::Fat;
use crate::check::Scan;
use crate::model::{Extent, Flags, Kind, NodeId, Runs};

/// Adds the deleted sets of every directory, and all that is below deleted directories.
pub fn add_all(scan: &mut Scan, geometry: Geometry) {
    let fat = Fat::new(scan.device, geometry);
    let volume = &mut scan.volume;
    let mut pending: Vec<NodeId> = volume.ids().filter(|&id| volume[id].is_dir()).collect();
    let in_use = [volume.units.range].without(&volume.free);
    let mut entered = HashSet::default();
    while let Some(dir) = pending.pop() {
        let mut slots =
            vec![Raw::default(); volume.readable_len(dir).min(MAX_DIRECTORY) as usize / 32];
        volume.read(scan.device, dir, 0, slots.as_flattened_mut());
        let is_deleted = volume[dir].flags.has(Flags::DELETED);
        for index in 0..slots.len() {
            let live = || Set::sealed_file(&slots[index..]).map(|set| set.0.to_vec());
            let Some(set) = set::undeleted(&slots[index..]).or_else(|| is_deleted.then(live)?)
            else {
                continue;
            };
            let (set, allocation) = (Set(&set), Set(&set).allocation());
            let wanted = volume.units.holding(allocation.size);
            let mut chain = with_holes(&former_runs(&fat, &geometry, allocation), &in_use);
            if set.is_dir() && !entered.insert(allocation.first) {
                chain.clear();
            }
            let left = Extent::merged(chain.iter().copied()).total();
            let node =
                volume.add(dir, &set.name(), if set.is_dir() { Kind::Dir } else { Kind::File });
            volume.set_extents(node, &chain);
            if set.valid_length() < allocation.size {
                volume.valid_lengths.insert(node, set.valid_length());
            }
            let added = &mut volume[node];
            (added.size, added.slot, added.number) =
                (allocation.size, index as u32, set.0.len() as u32);
            added.flags.set(Flags::DELETED, true);
            added.flags.set(Flags::OVERWRITTEN, left < wanted);
            added.flags.set(Flags::GONE, left == 0 && wanted > 0);
            if set.is_dir() && left > 0 {
                pending.push(node);
            }
        }
    }
}

fn former_runs(fat: &Fat, geometry: &Geometry, allocation: Allocation) -> Vec<Extent> {
    let wanted = geometry.units().holding(allocation.size);
    if !geometry.clusters().contains(allocation.first) {
        return Vec::new();
    }
    if !allocation.is_contiguous
        && let chain = fat.follow(allocation.first, wanted)
        && chain.fits(wanted)
    {
        return chain.runs;
    }
    Extent::new(allocation.first, wanted).intersection(geometry.clusters()).into_iter().collect()
}

/// A chain with holes where its clusters are in use again.
fn with_holes(runs: &[Extent], in_use: &[Extent]) -> Vec<Extent> {
    let mut chain = Vec::new();
    for &run in runs {
        let mut at = run.start;
        for left in [run].without(in_use) {
            Extent::hole(left.start - at).push_onto(&mut chain);
            left.push_onto(&mut chain);
            at = left.end();
        }
        Extent::hole(run.end() - at).push_onto(&mut chain);
    }
    chain
}
