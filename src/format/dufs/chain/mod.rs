//! Giving every node its chain.
//!
//! A chain whose three fields agree throughout is claimed as it is. For the others, [`segments`]
//! follows the links that two fields confirm. A chain that enters a destroyed range is then placed by
//! [`place`]. Any other is completed by [`join`], or left to the shared chain solver.

mod anchors;
mod guess;
mod join;
mod place;
mod pool;
mod segments;
#[cfg(test)]
mod tests;
mod unknown;

use self::join::{Join, Joined};
use self::segments::{BrokenChain, ChainCertainty, UnclaimedRuns, WrongBack};
use self::unknown::UnknownClusters;
use super::content::ClusterContent;
use super::geometry::Geometry;
use super::layout::link;
use super::records::Records;
use super::table::ClusterTable;
use crate::check::Scan;
use crate::device::Span;
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId, Runs};
use crate::recover::budget::Budget;
use crate::recover::chains::{ChainRules, Chains, Claim, Next, Resolution};
use crate::recover::destroyed::DestroyedRanges;

pub struct ChainCheck<'a> {
    geometry: Geometry,
    table: &'a ClusterTable,
    chains: Chains<'a>,
    runs: UnclaimedRuns,
    unknown: UnknownClusters,
    /// The nodes whose chains were broken, but enter no destroyed range.
    repaired: Vec<NodeId>,
}

impl<'a> ChainCheck<'a> {
    /// Gives chains to all but the files that are left to the shared solver.
    pub fn new(
        scan: &mut Scan,
        geometry: &'a Geometry,
        table: &'a ClusterTable,
        destroyed: DestroyedRanges,
        records: &Records,
    ) -> Self {
        let mut chains = Chains::new(&table.links, geometry);
        let claims = claim_sound_chains(scan, *geometry, table, records, &mut chains);
        let mut runs = UnclaimedRuns::gather(table, &chains);
        let owner = |claim: Claim| scan.volume[claim.node].number;
        let mut broken: Vec<BrokenChain> =
            claims.into_iter().map(|claim| runs.take_head(claim, owner(claim))).collect();
        for chain in &mut broken {
            let head = &chain.head;
            if chain.claim.wanted.map_or(head.next != Next::End, |wanted| head.len < wanted) {
                chain.strays = runs.take_strays(owner(chain.claim));
            }
        }
        let (entering, others): (Vec<_>, Vec<_>) =
            broken.into_iter().partition(|chain| unknown::enters(table, chain));
        let unknown =
            UnknownClusters::place(scan, (*geometry, table), destroyed, &mut chains, entering);
        let repaired = others.iter().map(|chain| chain.claim.node).collect();
        let mut check = Self { geometry: *geometry, table, chains, runs, unknown, repaired };
        let free = if others.is_empty() { Vec::new() } else { table.links.free() };
        for chain in others {
            check.repair(scan, chain, &free);
        }
        check
    }

    /// Resolves a chain from its entries, or leaves it to the shared solver if they say too
    /// little. `free` is what the table marks so.
    fn repair(&mut self, scan: &mut Scan, broken: BrokenChain, free: &[Extent]) {
        let (claim, head) = (broken.claim, &broken.head);
        let Joined { mut chain, next, certainty } = self.join(scan, &broken, free);
        let mut rejoined = broken.rejoined.clone();
        rejoined.extend(chain.without(&Extent::merged(head.extents.iter().copied())));
        let is_short = claim.wanted.is_some_and(|wanted| chain.total() < wanted);
        if rejoined.is_empty() && is_short && next.unit().is_some() {
            return self.chains.suspect(claim);
        }
        let fits = claim.wanted.is_none_or(|wanted| wanted == chain.total());
        if let Some(wrong) = broken.wrong_back
            && rejoined.is_empty()
            && next == Next::End
            && fits
        {
            self.report_wrong_back(scan, claim.node, wrong);
        }
        if claim.wanted.is_none()
            && let Some(cluster) = self.freed_end(scan, &chain, next)
        {
            cluster.push_onto(&mut chain);
            cluster.push_onto(&mut rejoined);
        }

        let is_attested = next == Next::End && certainty == ChainCertainty::Determined;
        if let ChainCertainty::GuessedAfter(certain) = certainty {
            let reason = "its links are broken, so the order of its clusters is a guess";
            scan.volume.mark_guessed(claim.node, scan.volume.units.bytes(certain), reason);
        } else if !fits && (is_attested || !is_short) {
            let size = self.geometry.size_of(scan, &chain, Some(scan.volume[claim.node].size));
            let reason = "its size does not fit its chain, and was guessed from its content";
            scan.volume.mark_guessed(claim.node, size, reason);
        } else if claim.wanted.is_none() && !is_attested && !scan.volume[claim.node].is_dir() {
            let reason = "its size is lost, and its chain has no end mark";
            scan.volume.mark_guessed(claim.node, scan.volume.units.bytes(chain.total()), reason);
        }
        let mut how = String::new();
        if !rejoined.is_empty() {
            how = format!("reconnect its {}", scan.volume.units.name(&rejoined));
        }
        let mut resolution = Resolution::new(claim, chain, how);
        resolution.attested = is_attested;
        self.chains.resolve(&mut scan.volume, resolution);
    }

    fn join(&self, scan: &Scan, broken: &BrokenChain, free: &[Extent]) -> Joined {
        let BrokenChain { claim, head, strays, .. } = broken;
        let last_used = scan.volume[claim.node].size % u64::from(self.geometry.cluster_size);
        let head_holds_the_end = !strays.is_empty()
            && head.next == Next::End
            && head.len > 1
            && u64::from(scan.used(head.last())) == last_used;
        // A stale hint takes one cluster from a chain, and a cut-off delete frees several.
        let may_take_back = |gap: Extent| {
            let is_stolen = gap.len == 1 && self.chains.is_taken(gap.start);
            gap.len > 0 && (is_stolen || [gap].without(free).is_empty())
        };
        let wanted = claim.wanted;
        Join { head, strays, wanted, head_holds_the_end, may_take_back: &may_take_back }.decide()
    }

    /// A directory's list is evidence of its children, so it keeps a cluster that is marked free
    /// if that is its first, or comes directly after it and holds something.
    fn freed_end(&self, scan: &Scan, chain: &[Extent], next: Next) -> Option<Extent> {
        let cluster = next.unit()?;
        if self.table.links.next(cluster) != Next::Free
            || self.chains.is_taken(cluster)
            || chain.position(cluster).is_some()
        {
            return None;
        }
        let goes_on = |last: &Extent| last.end() == cluster && scan.used(cluster) > 0;
        chain.last().is_none_or(goes_on).then_some(Extent::unit(cluster))
    }

    fn report_wrong_back(&self, scan: &mut Scan, node: NodeId, wrong: WrongBack) {
        let (cluster, field, fault) = match wrong {
            WrongBack::Owner(cluster) => (cluster, link::OWNER, "is marked as another record's"),
            WrongBack::Previous(cluster) => {
                (cluster, link::PREVIOUS, "names the wrong cluster as the one before it")
            }
        };
        let span = field.span(self.geometry.link_at(cluster));
        report_back_link(scan, node, span, format!("its cluster {cluster} {fault}"));
    }

    /// Claims the clusters that are marked for a record that is gone.
    pub fn take_owned_by(&mut self, owner: u32) -> Vec<Extent> {
        let clusters = self.runs.take_owned_by(&self.chains, owner);
        self.chains.take(&clusters);
        clusters
    }

    /// Runs the shared solver, sets the free space, and reports what is left to report.
    pub fn finish(self, scan: &mut Scan) {
        self.chains.finish(scan);
        mark_stolen_clusters(scan, self.table, &self.repaired);
        self.unknown.report(scan, self.table);
        // Their data is safe: a repair keeps whatever it finds in free clusters.
        let budget = Budget::new("reading free entries that still name a chain", 0);
        budget.skip(self.table.cleared_left_out);
        budget.report(scan);
        // A chain that the shared solver found whole may still have both back fields wrong.
        let reported = scan.findings.nodes();
        for node in self.repaired.into_iter().filter(|node| !reported.contains(node)) {
            let chain = scan.volume.extents(node);
            if !self.table.confirms(chain, scan.volume[node].number) {
                let span = self.geometry.link_span(chain[0].start);
                let message = "the previous and owner fields of its chain are wrong".into();
                report_back_link(scan, node, span, message);
            }
        }
    }
}

/// A shared cluster whose entry names another owner was given to that one later, which may have
/// written over it.
fn mark_stolen_clusters(scan: &mut Scan, table: &ClusterTable, nodes: &[NodeId]) {
    let shared = Extent::merged(scan.volume.cross_linked.iter().copied());
    for &node in nodes {
        let (chain, number) = (scan.volume.extents(node), scan.volume[node].number);
        let unshared = Extent::merged(chain.without(&shared));
        let mut starts = chain.without(&unshared).into_iter().map(|run| run.start);
        let stolen = starts.find(|&cluster| !table.may_belong_to(cluster, number));
        if let Some(position) = stolen.and_then(|cluster| chain.position(cluster)) {
            let reason = "a cluster of it was given to another file, which may have written there";
            scan.volume.mark_guessed(node, scan.volume.units.bytes(position), reason);
        }
    }
}

/// Returns the claims of the other nodes.
fn claim_sound_chains(
    scan: &mut Scan,
    geometry: Geometry,
    table: &ClusterTable,
    records: &Records,
    chains: &mut Chains,
) -> Vec<Claim> {
    let mut broken = Vec::new();
    for node in records.nodes() {
        let (entry, stated) = (scan.volume[node], records.stated[node.index()]);
        let has_size = !entry.is_dir() && !stated.size_is_lost;
        let wanted = has_size.then(|| geometry.file_clusters(entry.size));
        let claim = Claim { node, first: table.links.pointer(stated.first), wanted };
        let is_its_own = |chain: &[Extent]| {
            table.confirms(chain, entry.number) && (node == NodeId::ROOT || chain[0].start != 0)
        };
        if !chains.claim_if_sound(&mut scan.volume, claim, is_its_own) {
            broken.push(claim);
        }
    }
    broken
}

fn report_back_link(scan: &mut Scan, node: NodeId, span: Span, message: String) {
    let fix = Fix::new("write the previous and owner fields from the chain", [Action::store(node)]);
    scan.report(Finding::new(Code::ChainBackLinkWrong, message).on(node).at(span).fix(fix));
}
