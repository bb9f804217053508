//! Reading the tree and its chains: quickly, and again carefully if that shows damage.

use super::directory::decode::Decoder;
use super::directory::listing::Revived;
use super::directory::names::ShortName;
use super::directory::slot::SlotClassifier;
use super::directory::tree::FatDirectories;
use super::directory::{quick, revive};
use super::table::rules::FatChains;
use super::table::{CopyScore, Table};
use crate::check::{Scan, UnitSet};
use crate::device::Device;
use crate::model::{Extent, NodeId, Volume};
use crate::recover::chains::destroyed;
use crate::recover::chains::{Chains, Links, Next};
use crate::recover::destroyed::{DestroyedUnits, Fill};

pub struct FatReader<'a> {
    pub device: &'a dyn Device,
    pub rules: &'a FatChains,
    pub classifier: SlotClassifier,
    /// The volume with nothing in it yet.
    pub empty: Volume,
}

/// A volume with all its nodes and the findings about them.
pub struct VolumeContents<'a> {
    pub scan: Scan<'a>,
    /// The root's label entry.
    pub label: Option<ShortName>,
    /// The clusters whose table entries are destroyed.
    pub destroyed: Vec<Extent>,
}

impl<'a> FatReader<'a> {
    /// If it `may_count`, the sound files of a healthy volume get no nodes.
    pub fn read(&self, table: &Table, may_count: bool) -> VolumeContents<'a> {
        let (mut scan, mut chains, mut decoder) = self.start(&table.links, None);
        let broken = quick::read_tree(&mut scan, &mut chains, &mut decoder, may_count);
        let is_tree_sound = broken.is_empty() && !scan.findings.has_errors();
        if is_tree_sound && chains.is_healthy() && !self.rules.has_zeroed_head {
            let destroyed = chains.finish(&mut scan);
            return VolumeContents { scan, label: decoder.label, destroyed };
        }
        drop(scan);
        let mut ranges = destroyed::find(table.merged.as_ref(), &table.links, self.rules);
        if ranges.iter().any(|range| range.fill == Fill::Erased) {
            // Whether such a sector only looks erased shows when all sound chains are claimed.
            if may_count {
                drop(chains);
                return self.read(table, false);
            }
            ranges = chains.confirmed_destroyed(ranges);
        }
        drop(chains);
        self.read_with_care(table, &ranges)
    }

    /// Reads the tree with the entries of `ranges` taken as unknown.
    pub fn read_with_care(&self, table: &Table, ranges: &[DestroyedUnits]) -> VolumeContents<'a> {
        let unknown = DestroyedUnits::units_of(ranges);
        let surviving = (!unknown.is_empty()).then(|| table.links.without(&unknown));
        let links = surviving.as_ref().unwrap_or(&table.links);
        let root = self.rules.geometry.root.map_or(Next::End, Next::Unit);
        let mut revived = Revived::default();
        loop {
            let (mut scan, mut chains, decoder) = self.start(links, Some(&revived));
            let mut tree = FatDirectories::new(decoder);
            chains.set_destroyed(ranges.iter().copied());
            chains.read_tree(&mut scan, &mut tree, root);
            for copy in &table.tables {
                chains.consult(&mut scan.volume, copy);
            }
            let mut zeroed = chains.zeroed_with_torn_entries(table.merged.as_ref());
            // Lost directories are searched for only where the table is known to be destroyed.
            let first = Extent::unit(links.range.start);
            if zeroed.is_empty()
                && self.rules.has_zeroed_head
                && chains.destroyed_at(first).is_none()
            {
                zeroed = chains.find_zeroed(&links.free());
                zeroed.retain(|range| range.units.contains(first.start));
            }
            if !zeroed.is_empty() {
                return self.read_with_care(table, &[ranges, &zeroed].concat());
            }
            // Which hidden and deleted entries own lost chains shows only now. If any do, the tree
            // is read once more, with them.
            if revived.is_empty() {
                let more = revive::entries_to_revive(&scan, &tree, &mut chains);
                if !more.is_empty() {
                    drop((chains, tree));
                    revived = more;
                    continue;
                }
            }
            revive::mark_unconfirmed(&mut scan.volume, &tree, &chains, &revived);
            chains.cut_directories.extend(tree.cut_directories);
            let destroyed = chains.finish(&mut scan);
            return VolumeContents { scan, label: tree.decoder.label, destroyed };
        }
    }

    pub fn try_out(&self, copy: &Links) -> CopyScore {
        let (mut scan, mut chains, mut decoder) = self.start(copy, None);
        let mut broken: Vec<NodeId> = quick::read_tree(&mut scan, &mut chains, &mut decoder, false);
        broken.sort_unstable();
        let mut sound = UnitSet::new(copy.range.end());
        for id in scan.volume.ids().filter(|id| broken.binary_search(id).is_err()) {
            for &run in scan.volume.extents(id) {
                sound.insert(run);
            }
        }
        CopyScore { sound, faults: broken.len() + chains.suspects().len() }
    }

    fn start<'b>(
        &'b self,
        links: &'b Links,
        revived: Option<&'b Revived>,
    ) -> (Scan<'a>, Chains<'b>, Decoder<'b>) {
        let mut scan = Scan::new(self.device, self.empty.clone());
        scan.volume.reserve(links.chain_count, links.runs.len());
        let decoder = Decoder {
            device: self.device,
            geometry: self.rules.geometry,
            classifier: self.classifier,
            links,
            label: None,
            revived,
        };
        (scan, Chains::new(links, self.rules), decoder)
    }
}
