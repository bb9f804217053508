//! Free clusters: their entries have one fixed value, and their content is zeros.

use super::content::ClusterContent;
use super::geometry::Geometry;
use super::table::ClusterTable;
use crate::check::Scan;
use crate::model::{Action, Code, Extent, Finding, Fix, Runs};
use crate::recover::chains::ChainRules;
use crate::recover::found::Leftovers;

/// Reads every free cluster that is not a hole in the image, and keeps the data as found files.
pub fn check_content(scan: &mut Scan, geometry: Geometry) {
    let units = scan.volume.units;
    let data = scan.data_in(&scan.volume.free);
    let dirty = Extent::merged(data.into_iter().map(|(cluster, _)| Extent::unit(cluster)));
    let mut found = Leftovers::default();
    for &run in &dirty {
        found.take(scan, &[run], u32::MAX, |scan, chain| geometry.size_of(scan, chain, None));
    }
    for &node in &found.kept {
        let reason = "it was found in free clusters, and may not be a whole file";
        scan.volume.mark_guessed(node, scan.volume[node].size, reason);
    }
    scan.volume.free = scan.volume.free.without(&dirty);
    let message = format!("there is data in the free {}", units.name(&dirty));
    found.report(scan, Code::FreeSpaceDirty, message, dirty.first().map(|&run| units.span(run)));
}

pub fn check_entries(scan: &mut Scan, geometry: Geometry, table: &ClusterTable) {
    let given_to_chains = table.malformed.without(&scan.volume.free);
    let malformed = table.malformed.without(&given_to_chains);
    let Some(first) = malformed.first() else { return };
    let clusters = scan.volume.units.name(&malformed);
    let message =
        format!("the table still has a previous cluster or an owner for the free {clusters}");
    let actions: Vec<_> = malformed.iter().copied().map(Action::Release).collect();
    let finding = Finding::new(Code::FreeEntryMalformed, message);
    let fix = Fix::new("write the entry of a free cluster", actions);
    scan.report(finding.at(geometry.link_span(first.start)).fix(fix));
}
