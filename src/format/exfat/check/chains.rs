//! Files whose clusters do not fit their entries.
//!
//! A run has no links to break, so its faults are few and are settled here. Broken chains go to the
//! shared solver, with a table that the bitmap has cleaned: stale chains are left out of it, and no
//! guess may enter a cluster that is marked free.
//!
//! For example, a file needs 9 clusters and its chain stops after 4. The FAT has two headless chains
//! of 5, but one lies under free clusters. The solver sees only the other, and rejoins it.

use super::reading::{Claim, Reading, field_span, written};
use crate::check::{Scan, UnitSet};
use crate::device::Span;
use crate::format::exfat::geometry::Geometry;
use crate::format::exfat::layout::stream;
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId, Runs, Volume};
use crate::recover::chains::{self, ChainRules, Chains, Next};
use crate::text;

/// Where the broken chains lead.
struct Traces {
    /// Their clusters that no sound entry has, in order.
    reached: Vec<Extent>,
    /// The cluster at which each stops too early.
    breaks: Vec<u32>,
}

struct Rules {
    geometry: Geometry,
    /// The loose clusters whose bits are intact, in order.
    marked: Vec<Extent>,
    /// For each destroyed stretch, what mends the directories and system files that break in it.
    other_fixes: Vec<(Extent, Vec<Action>)>,
}

impl ChainRules for Rules {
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
        let index = self.marked.partition_point(|run| run.end() <= cluster);
        self.marked.get(index).is_some_and(|run| run.contains(cluster))
    }

    /// An entry that no chain leads to means nothing, so it may stay as it is.
    fn clear_entries(&self, clusters: Extent, _span: Span) -> Vec<Action> {
        let inside =
            self.other_fixes.iter().filter(|(stretch, _)| clusters.contains(stretch.start));
        inside.flat_map(|(_, actions)| actions.clone()).collect()
    }
}

impl Reading<'_> {
    pub(super) fn settle_files(&mut self) {
        let is_chain = |claim: &Claim| claim.allocation.size > 0 && !claim.allocation.is_contiguous;
        let (chains, others): (Vec<Claim>, Vec<Claim>) =
            std::mem::take(&mut self.suspects).into_iter().partition(is_chain);
        let (empty, runs): (Vec<Claim>, Vec<Claim>) =
            others.into_iter().partition(|claim| claim.allocation.size == 0);
        if !chains.is_empty() {
            self.solve(&chains);
        }
        let loose = if runs.is_empty() { Vec::new() } else { self.loose() };
        for claim in runs {
            self.settle_run(claim, &loose);
        }
        // A recording has no size to stop it, so it gets only what all the others have left.
        let mut starts: Vec<u32> = empty.iter().map(|claim| claim.allocation.first).collect();
        starts.sort_unstable();
        for claim in empty {
            self.settle_empty(claim, &starts);
        }
    }

    /// Follows the broken chains as far as their sizes reach.
    fn trace_broken(&self, claims: &[Claim]) -> Traces {
        let (mut reached, mut breaks) = (UnitSet::new(self.clusters().end()), Vec::new());
        for &Claim { allocation, .. } in claims {
            let wanted = self.scan.volume.units.holding(allocation.size);
            let mut chain = self.fat.follow(allocation.first, wanted);
            if chain.stop == Next::Free && self.ends_astray(&chain.runs) {
                // The fault is in the link, and zeros are what the entries of free clusters hold.
                chain.runs = chain.runs.part(0, chain.runs.total() - 1);
                for run in chain.runs {
                    reached.insert(run);
                }
                continue;
            }
            let last = chain.runs.last().map(|run| run.last());
            let next = last.map_or(Some(allocation.first), |last| self.fat.next(last).unit());
            if chain.stop == Next::Bad {
                reached.insert(Extent::unit(next.unwrap_or(0)));
            }
            // A chain that has strayed into another file breaks there for no fault of the sector.
            let is_broken = chain.runs.total() < wanted || chain.stop == Next::Invalid;
            breaks.extend(last.filter(|&last| is_broken && !self.taken.contains(last)));
            for run in chain.runs {
                reached.insert(run);
            }
        }
        Traces {
            reached: reached.without(&self.taken).runs(self.clusters(), true).collect(),
            breaks,
        }
    }

    /// Whether a chain's last link jumps from a used cluster to a free one. A stale bitmap is the
    /// likelier cause where the chain merely runs on into the next cluster.
    fn ends_astray(&self, chain: &[Extent]) -> bool {
        let [.., before, last] = *chain else { return false };
        last.len == 1 && self.marked.contains(before.last()) && !self.marked.contains(last.start)
    }

    fn solve(&mut self, claims: &[Claim]) {
        let (units, geometry, loose) = (self.scan.volume.units, self.geometry, self.loose());
        self.note_chained();
        let Traces { reached, breaks } = self.trace_broken(claims);
        let stretches = self.destroyed_stretches(breaks, &loose);
        let destroyed = Extent::merged(stretches.iter().map(|stretch| stretch.units));
        // What a chain reaches counts even where the bitmap is stale or unknown.
        let marked = loose.without(&self.unknown_clusters());
        let linked = Extent::merged(marked.iter().chain(&reached).copied()).without(&destroyed);
        let links = self.fat.links(
            Extent::merged(self.chained.runs(self.clusters(), true).chain(linked)).into_iter(),
        );
        let open = Extent::merged(loose.into_iter().chain(reached));

        let mut rules = Rules { geometry, marked, other_fixes: Vec::new() };
        for stretch in &stretches {
            let (directories, actions) = self.take_table_faults(stretch.units);
            for dir in directories {
                self.scan.volume.mark_restored(dir, "its table entries are destroyed");
            }
            rules.other_fixes.push((stretch.units, actions));
        }
        let mut solver = Chains::new(&links, &rules);
        solver.set_destroyed(stretches);
        let owned: Vec<Extent> = self.taken.runs(self.clusters(), true).collect();
        solver.take(&owned);
        // The bitmap still knows which clusters of a destroyed sector are free.
        solver.take(&destroyed.without(&open).without(&owned));
        for claim in claims {
            let (first, wanted) =
                (links.pointer(claim.allocation.first), units.holding(claim.allocation.size));
            solver.suspect(chains::Claim { node: claim.node, first, wanted: Some(wanted) });
        }
        let unlinked = open.without(&[self.clusters()].without(&links.free()));
        solver.resolve_all(&mut self.scan, &unlinked);
        // What it took without giving it to a node are zeros, which its fixes free.
        for cluster in open.iter().flat_map(|run| run.units()) {
            if solver.is_taken(cluster) {
                self.taken.insert(Extent::unit(cluster));
            }
        }
    }

    /// A run that starts or ends outside the heap.
    fn settle_run(&mut self, Claim { node, allocation }: Claim, loose: &[Extent]) {
        let units = self.scan.volume.units;
        let wanted = units.holding(allocation.size);
        let mut fitting =
            loose.iter().copied().filter(|&run| run.len == wanted && self.is_loose(run));
        let own = self.loose_run(allocation.first, wanted);
        let summary = match (fitting.next(), fitting.next()) {
            (Some(run), None) if own.len == 0 => {
                self.take(node, &[run]);
                self.scan.volume.mark_guessed(
                    node,
                    0,
                    "it is given the only lost run of its length",
                );
                format!("give it the lost {}", units.name(&[run]))
            }
            _ => {
                let size = units.bytes(own.len);
                let missing = text::count(allocation.size - size, "byte");
                self.take(node, &[own].part(0, own.len));
                self.scan.volume[node].size = size;
                self.scan.volume.mark_incomplete(
                    node,
                    allocation.size - size,
                    format!("{missing} at its end cannot be found"),
                );
                format!("set its size to {}, giving up {missing}", text::count(size, "byte"))
            }
        };
        let field =
            if self.clusters().contains(allocation.first) { stream::LENGTH } else { stream::FIRST };
        let message = format!(
            "its run of {} from {} on leaves the data area",
            units.count(wanted),
            allocation.first
        );
        let finding = Finding::new(Code::ChainLinkInvalid, message).on(node);
        let span = field_span(&self.scan.volume, node, 1, &field);
        self.scan.report(finding.at(span).fix(Fix::new(summary, [Action::store(node)])));
    }

    /// A file of size 0 that names a cluster. `starts` are the first clusters of all such files.
    fn settle_empty(&mut self, Claim { node, allocation }: Claim, starts: &[u32]) {
        let mut runs = Vec::new();
        if !allocation.is_contiguous {
            runs = self.loose_part(&self.fat.follow(allocation.first, u32::MAX).runs);
        }
        if let [] | [_] = runs[..] {
            let run = self.loose_run(allocation.first, u32::MAX);
            let next_start =
                starts.get(starts.partition_point(|&start| start <= run.start)).copied();
            let run = Extent::between(run.start, run.end().min(next_start.unwrap_or(u32::MAX)));
            let is_whole_chain =
                runs.last().is_some_and(|last| self.fat.next(last.last()) == Next::End);
            if allocation.is_contiguous || !is_whole_chain {
                runs = [self.ends().first_file_in(run, false).0].part(0, u32::MAX);
            }
        }
        let units = self.scan.volume.units;
        let (code, message, summary) = if self.scan.is_blank(&runs) {
            let message = "is empty, but names a first cluster or is marked as one run".to_string();
            (Code::FieldWrong, message, "clear both fields".to_string())
        } else {
            let size = units.bytes(runs.total());
            self.take(node, &runs);
            self.scan.volume[node].size = size;
            self.scan.volume.mark_guessed(node, size, "it was never closed, so its end is a guess");
            let message =
                format!("is empty by its size, but its content is in {}", units.name(&runs));
            (Code::ChainTooLong, message, format!("set its size to {}", text::count(size, "byte")))
        };
        let span = field_span(&self.scan.volume, node, 1, &stream::LENGTH);
        let fix = Fix::new(summary, [Action::store(node)]);
        self.scan.report(Finding::new(code, message).on(node).at(span).fix(fix));
    }

    /// A chain up to its first cluster that is not loose.
    pub(super) fn loose_part(&self, chain: &[Extent]) -> Vec<Extent> {
        let mut part = Vec::new();
        for &run in chain {
            let loose = self.loose_run(run.start, run.len);
            loose.push_onto(&mut part);
            if loose != run {
                break;
            }
        }
        part
    }
}
