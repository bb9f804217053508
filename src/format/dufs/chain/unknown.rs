//! Gives the chains in destroyed ranges of the cluster table to their nodes, marks the doubtful
//! ones, and describes each range's fix. [`place`] decides what the chains are.

use super::place::{self, ChainToPlace, PlacedChain};
use super::segments::{BrokenChain, ChainCertainty, ChainLength};
use crate::check::Scan;
use crate::device::Span;
use crate::format::dufs::content::words;
use crate::format::dufs::geometry::Geometry;
use crate::format::dufs::table::{self, ClusterTable};
use crate::model::{Action, Condition, Extent, NodeId, Runs};
use crate::recover::chains::{ChainRules, Chains, Claim};
use crate::recover::content::MIN_PADDING;
use crate::recover::destroyed::{DestroyedRanges, RangeId};
use crate::recover::found::Leftovers;
use crate::text;

pub struct UnknownClusters {
    geometry: Geometry,
    destroyed: DestroyedRanges,
    /// Every cluster that the chains were given, unknown or not.
    placed: Vec<Extent>,
    /// The unknown clusters with data that no chain needs, in runs that may each be a file.
    left_over: Vec<Extent>,
}

/// Whether a field of the chain points to an unknown cluster.
pub fn enters(table: &ClusterTable, chain: &BrokenChain) -> bool {
    std::iter::once(&chain.head).chain(&chain.strays).any(|segment| {
        table.is_unknown(segment.previous)
            || segment.next.unit().is_some_and(|cluster| table.is_unknown(cluster))
    })
}

impl UnknownClusters {
    pub fn place(
        scan: &mut Scan,
        (geometry, table): (Geometry, &ClusterTable),
        destroyed: DestroyedRanges,
        chains: &mut Chains,
        broken: Vec<BrokenChain>,
    ) -> Self {
        let mut unknown = Self { geometry, destroyed, placed: Vec::new(), left_over: Vec::new() };
        if unknown.destroyed.is_empty() {
            return unknown;
        }
        let (mut claims, mut requests) = (Vec::new(), Vec::new());
        for BrokenChain { claim, head, mut strays, .. } in broken {
            strays.insert(0, head);
            requests.push(ChainToPlace { length: length(scan, geometry, claim), segments: strays });
            claims.push(claim);
        }
        let (placements, data) = place::place(&table.unknown, &requests, scan);
        for (claim, placement) in claims.into_iter().zip(placements) {
            unknown.give(scan, claim, &placement);
            unknown.placed.extend(placement.chain);
        }
        unknown.placed = Extent::merged(unknown.placed);
        chains.take(&unknown.placed.without(&table.unknown).without(&table.malformed));
        unknown.left_over = split_into_files(&data, geometry.cluster_size);
        unknown
    }

    fn range_of(&self, clusters: Extent) -> Option<RangeId> {
        self.destroyed.over(table::entries(self.geometry).span_of(clusters))
    }

    fn give(&mut self, scan: &mut Scan, claim: Claim, placement: &PlacedChain) {
        let (node, chain, units) = (claim.node, &placement.chain, scan.volume.units);
        scan.volume.set_extents(node, chain);
        let stated = scan.volume[node].size;
        // A file that lacks only its blank spare cluster is given one when it is stored.
        let holds_content =
            |wanted| chain.total() <= wanted && units.bytes(chain.total()) >= stated;
        if claim.wanted.is_some_and(|wanted| !holds_content(wanted)) {
            let size = self.geometry.size_of(scan, chain, Some(stated));
            scan.volume[node].size = size;
            if size < stated {
                let reason = "no clusters are left that could hold the rest of it";
                scan.volume.mark_incomplete(node, stated - size, reason);
            }
        }
        if let ChainCertainty::GuessedAfter(certain) = placement.certainty {
            let reason = match chain.total().saturating_sub(certain) {
                0 => "its links are destroyed, and its end is a guess".into(),
                n => format!(
                    "its links are destroyed, and the last {n} of its clusters may be wrong"
                ),
            };
            scan.volume.mark_guessed(node, units.bytes(certain), reason);
        }
        // A chain that lost its only anchor to another has no cluster in any range.
        let first_hit = chain.iter().find_map(|&run| self.range_of(run));
        if let Some(id) = first_hit.or(self.destroyed.first_in(&[()])) {
            self.destroyed[id].nodes.push(node);
            self.destroyed[id].actions.push(Action::store(node));
        }
    }

    /// Call it after [`Chains::finish`], whose free space it corrects.
    pub fn report(mut self, scan: &mut Scan, table: &ClusterTable) {
        if self.destroyed.is_empty() {
            return;
        }
        let blank = table.unknown.without(&self.placed).without(&self.left_over);
        let free = scan.volume.free.without(&self.placed);
        scan.volume.free = Extent::merged(free.into_iter().chain(blank.iter().copied()));
        scan.volume.bad.clear();

        let ids = self.destroyed.all_in(()).map(|(id, _)| id);
        let summaries: Vec<String> =
            ids.map(|id| summary(scan, &self.destroyed[id].nodes)).collect();
        let geometry = self.geometry;
        for run in std::mem::take(&mut self.left_over) {
            let mut found = Leftovers::default();
            found.take(scan, &[run], u32::MAX, |scan, chain| geometry.size_of(scan, chain, None));
            for &node in &found.kept {
                let reason = "its links are destroyed, so it may hold parts of several files";
                scan.volume.mark_guessed(node, scan.volume[node].size, reason);
            }
            if let Some(id) = self.range_of(run) {
                self.destroyed[id].nodes.extend(found.kept);
                self.destroyed[id].actions.extend(found.actions);
            }
        }
        for run in blank {
            if let Some(id) = self.range_of(run) {
                self.destroyed[id].actions.push(Action::Release(run));
            }
        }
        for (((), mut range), mut summary) in
            self.destroyed.into_ranges().into_iter().zip(summaries)
        {
            let is_found = |action: &&Action| matches!(action, Action::Adopt { .. });
            let found = range.actions.iter().filter(is_found).count();
            if found > 0 {
                let files = text::count(found, "file");
                summary += &format!("; save the remaining data as {files} in /lost+found");
            }
            range.actions.push(Action::Recompute);
            range.report(scan, "the cluster table", summary);
        }
    }
}

fn length(scan: &Scan, geometry: Geometry, claim: Claim) -> ChainLength {
    let node = scan.volume[claim.node];
    if let Some(clusters) = claim.wanted {
        let last_used = (node.size % u64::from(geometry.cluster_size)) as u32;
        return ChainLength::File { clusters, last_used };
    }
    let (true, Some(first)) = (node.is_dir(), claim.first.unit()) else {
        return ChainLength::Unknown;
    };
    let bytes = scan.device.bytes(Span::new(scan.volume.units.offset(first), 4));
    let count = words(&bytes).next().map_or(0, |count| count as usize);
    let count = if count < scan.volume.node_count() { count } else { 0 };
    ChainLength::Directory { clusters: geometry.directory_clusters(count) }
}

/// `data` is clusters in order, with their used bytes. A file ends where there is padding.
fn split_into_files(data: &[(u32, u32)], cluster_size: u32) -> Vec<Extent> {
    let goes_on = |&(cluster, used): &(u32, u32), &(next, _): &(u32, u32)| {
        next == cluster + 1 && used + MIN_PADDING as u32 > cluster_size
    };
    data.chunk_by(goes_on).map(|run| Extent::new(run[0].0, run.len() as u32)).collect()
}

fn summary(scan: &Scan, nodes: &[NodeId]) -> String {
    if nodes.is_empty() {
        return "mark these clusters free, since no chain leads to any of them".into();
    }
    let chains = text::count(nodes.len(), "chain");
    let summary = format!("rebuild {chains} from the records and the remaining links");
    match nodes.iter().filter(|&&node| scan.volume.condition(node) >= Condition::Guessed).count() {
        0 => summary,
        doubtful => format!("{summary}, with a guess for {doubtful}"),
    }
}
