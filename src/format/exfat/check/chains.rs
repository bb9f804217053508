//! Files whose clusters do not fit their entries.
//!
//! A run has no links to break, so its faults are few and are settled here. Broken chains go to the
//! shared solver, with a table that the bitmap has cleaned: stale chains are left out of it, and no
//! guess may enter a cluster that is marked free.
//!
//! For example, a file needs 9 clusters and its chain stops after 4. The FAT has two headless chains
//! of 5, but one lies under free clusters. The solver sees only the other, and rejoins it.

use super::reading::{Claim, Reading, field_span};
use crate::check::Scan;
use crate::check::chains::{self, ChainRules, Chains, Next};
use crate::device::Span;
use crate::format::exfat::geometry::Geometry;
use crate::format::exfat::layout::{file, stream};
use crate::format::exfat::set::Allocation;
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId, Runs, Volume};
use crate::text;

impl ChainRules for Geometry {
    fn link_span(&self, cluster: u32) -> Span {
        self.entries(Extent::unit(cluster))
    }

    fn first_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        field_span(volume, node, 1, &stream::FIRST)
    }

    fn size_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        field_span(volume, node, 1, &stream::LENGTH)
    }

    fn max_units(&self) -> u32 {
        self.count
    }
}

impl Geometry {
    pub(super) fn written(&self, scan: &Scan, node: NodeId) -> Option<u64> {
        let span = field_span(&scan.volume, node, 0, &file::MODIFIED)?;
        let stamp = u32::from_le_bytes(*scan.device.bytes(span).first_chunk()?);
        (stamp != 0).then_some(stamp.into())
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
        let starts = Extent::merged(empty.iter().map(|claim| Extent::unit(claim.allocation.first)));
        for claim in empty {
            self.settle_empty(claim, &starts);
        }
    }

    fn solve(&mut self, claims: &[Claim]) {
        let (units, geometry) = (self.scan.volume.units, self.geometry);
        let owned: Vec<Extent> = self.taken.runs(self.clusters(), true).collect();
        let reached =
            claims.iter().flat_map(|claim| self.fat.follow(claim.allocation.first, u32::MAX).runs);
        let bad = claims.iter().filter_map(|claim| self.bad_cluster_of(claim.allocation));
        let loose = self.loose().without(&self.unknown_clusters());
        let open = Extent::merged(reached.chain(bad).chain(loose)).without(&owned);
        let meaningful = open.iter().copied().chain(self.chained.runs(self.clusters(), true));
        let links = self.fat.links(Extent::merged(meaningful).into_iter());
        let mut solver = Chains::new(&links, &geometry);
        solver.take(&[self.clusters()].without(&open));
        for claim in claims {
            let wanted = Some(units.holding(claim.allocation.size));
            solver.suspect(chains::Claim {
                node: claim.node,
                first: links.pointer(claim.allocation.first),
                wanted,
            });
        }
        solver.finish(&mut self.scan);
        let given = self.scan.volume.owners().iter().map(|&(run, _)| run);
        for run in given.chain(links.runs.iter().map(|run| run.extent)) {
            self.taken.insert(run);
        }
    }

    /// The bad cluster that a chain stops at.
    fn bad_cluster_of(&self, allocation: Allocation) -> Option<Extent> {
        let chain = self.fat.follow(allocation.first, u32::MAX);
        let next = chain
            .runs
            .last()
            .map_or(Some(allocation.first), |last| self.fat.next(last.last()).unit());
        next.filter(|_next| chain.stop == Next::Bad).map(Extent::unit)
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
    fn settle_empty(&mut self, Claim { node, allocation }: Claim, starts: &[Extent]) {
        let mut runs = Vec::new();
        if !allocation.is_contiguous {
            runs = self.loose_part(&self.fat.follow(allocation.first, u32::MAX).runs);
        }
        if let [] | [_] = runs[..] {
            let run = self.loose_run(allocation.first, u32::MAX);
            let next_start =
                starts.iter().flat_map(|run| run.units()).find(|&start| start > run.start);
            let run = Extent::between(run.start, run.end().min(next_start.unwrap_or(u32::MAX)));
            let is_whole_chain =
                runs.last().is_some_and(|last| self.fat.next(last.last()) == Next::End);
            if allocation.is_contiguous || !is_whole_chain {
                runs = [self.first_file_in(run, false).0].part(0, u32::MAX);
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
