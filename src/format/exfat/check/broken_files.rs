//! Files whose clusters do not fit their entries.
//!
//! A run has no links to break, so its few faults are repaired here. Broken chains go to the shared
//! solver. It sees no old chains in free space, and no guess may use a cluster that is marked free.
//!
//! For example, a file needs 9 clusters and its chain stops after 4. The FAT has two lost chains of 5,
//! but one is in free clusters. The solver sees only the other, and joins it to the file.

use super::file_chains::FileChains;
use super::location::{field_span, written};
use super::tree::SetClaim;
use super::{ClusterMap, FatFaults, Heap, storing};
use crate::check::{Scan, UnitSet};
use crate::device::Span;
use crate::format::exfat::geometry::Geometry;
use crate::format::exfat::layout::stream;
use crate::format::exfat::set::Allocation;
use crate::model::{Action, Code, Extent, Finding, NodeId, Runs, Volume};
use crate::recover::chains::{self, ChainRules, Chains, Next};
use crate::recover::destroyed::DestroyedUnits;
use crate::text;

struct SolverRules {
    geometry: Geometry,
    /// The unclaimed clusters whose bits are intact, in order.
    used: Vec<Extent>,
    /// For each destroyed range, the fixes of the directories and system files that break in it.
    other_fixes: Vec<(Extent, Vec<Action>)>,
}

impl ChainRules for SolverRules {
    fn link_span(&self, cluster: u32) -> Span {
        self.geometry.entries(Extent::unit(cluster))
    }

    fn first_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        field_span(volume, node, 1, &stream::FIRST)
    }

    fn size_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        field_span(volume, node, 1, &stream::LENGTH)
    }

    fn max_units(&self) -> u32 {
        self.geometry.count
    }

    fn written(&self, scan: &Scan, node: NodeId) -> Option<u64> {
        written(scan, node)
    }

    fn is_used_by_bitmap(&self, cluster: u32) -> bool {
        let index = self.used.partition_point(|run| run.end() <= cluster);
        self.used.get(index).is_some_and(|run| run.contains(cluster))
    }

    /// An entry that no chain leads to means nothing, so it may stay as it is.
    fn clear_entries(&self, clusters: Extent, _span: Span) -> Vec<Action> {
        let inside = self.other_fixes.iter().filter(|(part, _)| clusters.contains(part.start));
        inside.flat_map(|(_, actions)| actions.clone()).collect()
    }
}

pub struct BrokenFiles<'a, 'd> {
    pub scan: &'a mut Scan<'d>,
    pub heap: &'d Heap<'d>,
    pub map: &'a mut ClusterMap<'d>,
    pub fat_faults: &'a mut FatFaults<'d>,
}

impl BrokenFiles<'_, '_> {
    pub fn repair(&mut self, mut files: FileChains) {
        let (empty, others): (Vec<_>, Vec<_>) =
            files.broken.drain(..).partition(|claim| claim.allocation.size == 0);
        let (runs, chains): (Vec<_>, Vec<_>) =
            others.into_iter().partition(|claim| claim.allocation.is_contiguous);
        if !chains.is_empty() {
            self.solve(&chains, files.clusters(self.scan));
        }
        let unclaimed = if runs.is_empty() { Vec::new() } else { self.map.unclaimed() };
        for claim in runs {
            self.repair_run(claim, &unclaimed);
        }
        // A recording has no size to stop it, so it gets only what all the others have left.
        let mut starts: Vec<u32> = empty.iter().map(|claim| claim.allocation.first).collect();
        starts.sort_unstable();
        for claim in empty {
            self.repair_empty(claim, &starts);
        }
    }

    /// Follows the broken chains as far as their sizes reach. Returns their clusters that have no
    /// owner, in order, and the cluster at which each chain stops too early.
    fn trace_broken(&self, claims: &[SetClaim]) -> (Vec<Extent>, Vec<u32>) {
        let (mut reached, mut breaks) = (UnitSet::new(self.heap.clusters.end()), Vec::new());
        for &SetClaim { allocation, .. } in claims {
            let wanted = self.heap.units.holding(allocation.size);
            let mut chain = self.heap.fat.follow(allocation.first, wanted);
            let last = chain.runs.last().map(|run| run.last());
            if chain.stop == Next::Free && self.ends_in_free_space(&chain.runs) {
                // The link is wrong. A zero is normal in the entry of the free cluster that it leads to.
                chain.runs.pop();
            } else if chain.runs.total() < wanted
                || matches!(chain.stop, Next::Invalid | Next::Free)
            {
                // A chain that has run into another file does not break because of this sector.
                breaks.extend(last.filter(|&last| !self.map.taken.contains(last)));
            }
            if chain.stop == Next::Bad {
                let bad =
                    last.map_or(Some(allocation.first), |last| self.heap.fat.next(last).unit());
                reached.insert(Extent::unit(bad.unwrap_or(0)));
            }
            for run in chain.runs {
                reached.insert(run);
            }
        }
        (reached.without(&self.map.taken).runs(self.heap.clusters, true).collect(), breaks)
    }

    /// Whether a chain's last link jumps from a used cluster to a free one. If the chain only
    /// continues in the next cluster, an outdated bitmap is more likely.
    fn ends_in_free_space(&self, chain: &[Extent]) -> bool {
        let [.., before, last] = *chain else { return false };
        let marked = &self.map.marked;
        last.len == 1 && marked.contains(before.last()) && !marked.contains(last.start)
    }

    fn solve(&mut self, claims: &[SetClaim], chained: &UnitSet) {
        let (&Heap { units, geometry, .. }, unclaimed) = (self.heap, self.map.unclaimed());
        let (reached, breaks) = self.trace_broken(claims);
        let ranges = self.fat_faults.destroyed(breaks, &unclaimed);
        let destroyed = DestroyedUnits::units_of(&ranges);
        // What a chain reaches counts even where the bitmap is outdated or unknown.
        let marked = unclaimed.without(&self.map.unknown_clusters());
        let linked = Extent::merged(marked.iter().chain(&reached).copied()).without(&destroyed);
        let wanted = Extent::merged(chained.runs(self.heap.clusters, true).chain(linked));
        let links = self.heap.fat.links(wanted.into_iter());
        let open = Extent::merged(unclaimed.into_iter().chain(reached));

        let mut rules = SolverRules { geometry, used: marked, other_fixes: Vec::new() };
        for part in &ranges {
            let range = self.fat_faults.take(*part);
            for dir in range.nodes {
                self.scan
                    .volume
                    .mark_restored(dir, "its entries in the allocation table were destroyed");
            }
            rules.other_fixes.push((part.units, range.actions));
        }
        let mut solver = Chains::new(&links, &rules);
        solver.set_destroyed(ranges);
        let owned: Vec<Extent> = self.map.taken.runs(self.heap.clusters, true).collect();
        solver.take(&owned);
        // The bitmap still knows which clusters of a destroyed sector are free.
        solver.take(&destroyed.without(&open).without(&owned));
        for claim in claims {
            let (first, wanted) =
                (links.pointer(claim.allocation.first), units.holding(claim.allocation.size));
            solver.suspect(chains::Claim { node: claim.node, first, wanted: Some(wanted) });
        }
        let unlinked = open.without(&[self.heap.clusters].without(&links.free()));
        solver.resolve_all(self.scan, &unlinked);
        // What it took without giving it to a node are zeros, which its fixes free.
        for cluster in open.iter().flat_map(|run| run.units()) {
            if solver.is_taken(cluster) {
                self.map.taken.insert(Extent::unit(cluster));
            }
        }
    }

    /// A run that starts or ends outside the heap.
    fn repair_run(&mut self, SetClaim { node, allocation }: SetClaim, unclaimed: &[Extent]) {
        let units = self.heap.units;
        let wanted = units.holding(allocation.size);
        let fits = |&run: &Extent| run.len == wanted && self.map.is_all_unclaimed(run);
        let mut fitting = unclaimed.iter().copied().filter(fits);
        let own = self.map.unclaimed_from(allocation.first, wanted);
        let summary = match (fitting.next(), fitting.next()) {
            (Some(run), None) if own.len == 0 => {
                self.map.take(self.scan, node, &[run]);
                let why = "it was given the only lost clusters that fit its size";
                self.scan.volume.mark_guessed(node, 0, why);
                format!("give it the lost {}", units.name(&[run]))
            }
            _ => {
                let size = units.bytes(own.len);
                let missing = text::count(allocation.size - size, "byte");
                self.map.take(self.scan, node, &[own].part(0, own.len));
                self.scan.volume[node].size = size;
                let why = format!("{missing} at its end cannot be found");
                self.scan.volume.mark_incomplete(node, allocation.size - size, why);
                format!("set its size to {}, which loses {missing}", text::count(size, "byte"))
            }
        };
        let (count, first) = (units.count(wanted), allocation.first);
        let field = if units.range.contains(first) { stream::LENGTH } else { stream::FIRST };
        let message = format!("the data area has no space for its {count} from {first} on");
        let finding = Finding::new(Code::ChainLinkInvalid, message).on(node);
        let span = field_span(&self.scan.volume, node, 1, &field);
        self.scan.report(finding.at(span).fix(storing(node, summary)));
    }

    /// A file of size 0 that has a first cluster. `starts` are the first clusters of all such files.
    fn repair_empty(&mut self, SetClaim { node, allocation }: SetClaim, starts: &[u32]) {
        let Allocation { first, is_contiguous, .. } = allocation;
        let mut runs = if is_contiguous { Vec::new() } else { self.map.unclaimed_chain(first) };
        let is_ended = runs.last().is_some_and(|last| self.heap.fat.next(last.last()) == Next::End);
        if runs.len() <= 1 && !is_ended {
            let next = starts.get(starts.partition_point(|&start| start <= first));
            let run = self.map.unclaimed_from(first, next.map_or(u32::MAX, |next| next - first));
            runs = [self.heap.ends(self.scan).first_file_in(run, false).0].part(0, u32::MAX);
        }
        let units = self.heap.units;
        let (code, message, summary) = if self.scan.is_blank(&runs) {
            let message = "is empty, but has a first cluster".to_string();
            (Code::FieldWrong, message, "clear that field".to_string())
        } else {
            let size = units.bytes(runs.total());
            self.map.take(self.scan, node, &runs);
            self.scan.volume[node].size = size;
            self.scan.volume.mark_guessed(node, size, "it was not closed, so its end is a guess");
            let message = format!("its size is 0, but it has data in {}", units.name(&runs));
            (Code::ChainTooLong, message, format!("set its size to {}", text::count(size, "byte")))
        };
        let span = field_span(&self.scan.volume, node, 1, &stream::LENGTH);
        let fix = storing(node, summary);
        self.scan.report(Finding::new(code, message).on(node).at(span).fix(fix));
    }
}
