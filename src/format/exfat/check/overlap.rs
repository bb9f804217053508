//! Clusters that two entries claim, where neither has a broken chain.
//!
//! Either a move was interrupted, or an outdated bitmap let a new file be written over an old one.
//! The first of these rules that prefers one of them decides who keeps the clusters:
//!
//! 1. metadata before a file, and a set with a correct checksum before one without;
//! 2. a file whose valid data is there, before one that has only reserved the space;
//! 3. the file that was written later;
//! 4. the one that starts inside the other. This is a guess.
//!
//! For example, Monday's photo has 18-23 and Tuesday's note has 21-23. The note keeps them. The photo
//! gets a copy, and from its fourth cluster on it is a guess.

use std::cmp::Reverse;

use foldhash::HashSet;

use super::location::{field_span, written};
use crate::check::{Scan, UnitSet};
use crate::format::exfat::layout::{file, stream};
use crate::format::exfat::system::SystemNodes;
use crate::model::{Action, Code, Extent, Finding, Fix, Flags, NodeId, Runs};
use crate::recover::budget::Budget;
use crate::text;

/// Clusters to compare. Beyond this many, each overlapping entry gets a copy, as a guess.
const MAX_COMPARED: u64 = 1 << 33;

/// Rules 1 to 3: of two nodes, the greater keeps what they share.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Priority {
    is_metadata: bool,
    is_verified: bool,
    has_data_there: bool,
    written: Option<u64>,
}

/// Whether two sets with the same start are copies of one: created at the same time, with the same size.
pub fn are_twins(scan: &Scan, unverified: &HashSet<NodeId>, a: NodeId, b: NodeId) -> bool {
    let volume = &scan.volume;
    let created = |node| Some(scan.device.bytes(field_span(volume, node, 0, &file::CREATED)?));
    let is_valid = |node| !unverified.contains(&node) && !volume[node].flags.has(Flags::UNRECORDED);
    let has_same_time = created(a).is_some() && created(a) == created(b);
    // A move does not change a file's time, but a directory's changes with its entries.
    let is_unchanged = volume[a].is_dir() || written(scan, a) == written(scan, b);
    is_valid(a) && is_valid(b) && volume[a].size == volume[b].size && has_same_time && is_unchanged
}

pub struct Overlaps<'a, 'd> {
    pub scan: &'a mut Scan<'d>,
    pub system: &'a mut SystemNodes,
    /// Nodes whose start and size no checksum confirms.
    pub unverified: &'a HashSet<NodeId>,
}

impl Overlaps<'_, '_> {
    pub fn resolve(&mut self) {
        let (nodes, shared) = self.overlapping_nodes();
        let mut nodes: Vec<(Priority, NodeId)> =
            nodes.into_iter().map(|node| (self.priority(node, &shared), node)).collect();
        let volume = &self.scan.volume;
        nodes.sort_by_key(|&(priority, node)| (Reverse((priority, volume.first_unit(node))), node));
        let mut granted = UnitSet::new(volume.units.range.end());
        let budget = Budget::new("comparing files that overlap", MAX_COMPARED);
        let mut losers = Vec::new();
        for &(priority, node) in &nodes {
            let (mut borrowed, mut position) = (Vec::new(), 0);
            for &run in volume.extents(node) {
                if run.is_hole() {
                } else if !budget.spend(run.len.into()) {
                    Extent::new(position, run.len).push_onto(&mut borrowed);
                } else {
                    for part in granted.runs(run, true) {
                        Extent::new(position + (part.start - run.start), part.len)
                            .push_onto(&mut borrowed);
                    }
                    granted.insert(run);
                }
                position = position.saturating_add(run.len);
            }
            if !borrowed.is_empty() {
                losers.push((node, priority, borrowed));
            }
        }
        budget.report(self.scan);
        self.scan.volume.cross_linked.extend(&shared);
        // Looked up first, since a change to any node's clusters drops the index of owners.
        let keepers: Vec<_> =
            losers.iter().map(|(node, _, borrowed)| self.keeper(*node, borrowed, &nodes)).collect();
        for ((node, priority, borrowed), keeper) in losers.into_iter().zip(keepers) {
            let is_tie = keeper.is_some_and(|keeper| self.priority(keeper, &shared) == priority);
            self.report_overlap(node, keeper, borrowed, is_tie);
        }
    }

    /// The nodes that share clusters, and those clusters. The solver has decided its own cases.
    fn overlapping_nodes(&self) -> (Vec<NodeId>, Vec<Extent>) {
        let volume = &self.scan.volume;
        let settled = Extent::merged(volume.cross_linked.iter().copied());
        let (mut nodes, mut shared) = (Vec::new(), Vec::new());
        let mut furthest: Option<(Extent, NodeId)> = None;
        for &(run, node) in volume.owners() {
            if let Some((earlier, other)) = furthest
                && let Some(both) = earlier.intersection(run)
                && ![both].without(&settled).is_empty()
            {
                nodes.extend([other, node]);
                shared.push(both);
            }
            if furthest.is_none_or(|(earlier, _)| earlier.end() < run.end()) {
                furthest = Some((run, node));
            }
        }
        nodes.sort_unstable();
        nodes.dedup();
        (nodes, Extent::merged(shared))
    }

    fn priority(&self, node: NodeId, shared: &[Extent]) -> Priority {
        let volume = &self.scan.volume;
        let valid = volume.extents(node).part(0, volume.units.holding(volume.valid_len(node)));
        Priority {
            is_metadata: volume[node].is_dir()
                || node == self.system.bitmap
                || node == self.system.upcase,
            is_verified: !self.unverified.contains(&node),
            has_data_there: valid.without(shared).total() < valid.total(),
            written: written(self.scan, node),
        }
    }

    /// The node with the best claim to the first cluster that `node` loses.
    fn keeper(
        &self,
        node: NodeId,
        borrowed: &[Extent],
        ranked: &[(Priority, NodeId)],
    ) -> Option<NodeId> {
        let volume = &self.scan.volume;
        let cluster = volume.extents(node).part(borrowed[0].start, 1).first()?.start;
        let has_it =
            |&other: &NodeId| other != node && volume.extents(other).position(cluster).is_some();
        volume
            .owners_of(cluster)
            .find(has_it)
            .or_else(|| ranked.iter().take(64).map(|&(_, other)| other).find(has_it))
    }

    fn report_overlap(
        &mut self,
        node: NodeId,
        keeper: Option<NodeId>,
        borrowed: Vec<Extent>,
        is_tie: bool,
    ) {
        let (volume, units) = (&self.scan.volume, self.scan.volume.units);
        let chain = volume.extents(node).to_vec();
        let with = keeper.map_or("another file".into(), |keeper| volume.shown(keeper));
        let lost = chain.part(borrowed[0].start, borrowed[0].len);
        let message = format!("shares {} with {with}", units.name(&lost));
        let span = field_span(volume, node, 1, &stream::FIRST);
        let mut finding = Finding::new(Code::ChainCrossLinked, message).on(node).at(span);
        let certain = units.bytes(borrowed[0].start);
        let twin = keeper.filter(|&keeper| volume.extents(keeper) == chain);
        let twin = twin.filter(|&twin| are_twins(self.scan, self.unverified, node, twin));
        let fix = if let Some(twin) = twin {
            finding.message = format!("is a second entry for {with}");
            finding.others.push((Some(twin), None));
            // The twin's set owns the vendor's clusters too.
            for attachment in self.system.attachments.remove(&node).unwrap_or_default() {
                self.scan.volume.set_extents(attachment.node, &[]);
            }
            Fix::new("remove this entry; the file has another", [Action::Drop(node)])
        } else if volume.extents(node).is_empty() {
            return;
        } else if volume.valid_len(node) <= certain {
            self.shortening(node, &chain, &borrowed)
        } else {
            if !volume[node].is_dir() {
                let count = units.count(borrowed.total());
                let why = format!("{count} of it may hold data of {with}");
                self.scan.volume.mark_guessed(node, certain, why);
            }
            // No checksum covers a link, so a file that gets there by a jump may be the one at fault.
            let jumps_there = |keeper: NodeId| {
                let volume = &self.scan.volume;
                let first = volume.extents(keeper).first();
                let is_file = !volume[keeper].is_dir() && !volume.is_system(keeper);
                is_file && first.is_some_and(|first| !first.contains(lost[0].start))
            };
            if let Some(keeper) = keeper
                && (is_tie || jumps_there(keeper))
            {
                let before = self.scan.volume.extents(keeper).position(lost[0].start).unwrap_or(0);
                let why = "it shares clusters with another file, and they may belong to either";
                self.scan.volume.mark_guessed(keeper, units.bytes(before), why);
                finding.others.push((Some(keeper), None));
            }
            let summary = format!("give it its own copy of {}", units.count(borrowed.total()));
            Fix::new(summary, [Action::Store { node, borrowed }])
        };
        self.scan.report(finding.fix(fix));
    }

    /// Gives up space that was only reserved, from the first cluster that another node has.
    fn shortening(&mut self, node: NodeId, chain: &[Extent], borrowed: &[Extent]) -> Fix {
        let (kept, volume) = (borrowed[0].start, &mut self.scan.volume);
        let own = [Extent::between(kept, chain.total())].without(borrowed);
        let freed = own.iter().flat_map(|part| chain.part(part.start, part.len));
        let actions: Vec<Action> =
            freed.map(Action::Release).chain([Action::store(node)]).collect();
        let (stated, size) = (volume[node].size, volume.units.bytes(kept));
        volume.set_extents(node, &chain.part(0, kept));
        volume[node].size = size;
        let reserved = text::count(stated - size, "byte");
        let why = format!("it is {reserved} shorter; that part was reserved, but never written");
        volume.mark_incomplete(node, 0, why);
        Fix::new(format!("shorten it by {reserved} that it had only reserved"), actions)
    }
}
