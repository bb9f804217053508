//! Matching broken chains with lost pieces.
//!
//! One wrong link leaves a good start and a headless tail whose lengths add up to what the size
//! needs. Where several tails would fit, neighbourhood and the end of the content decide. A tie is
//! left alone: the tail is then kept as a found file instead of going into the wrong one.

use foldhash::{HashMap, HashSet};

use super::{Chains, Claim, Next, Resolution, Stop};
use crate::check::Scan;
use crate::device::used_length;
use crate::model::{Extent, NodeId, Runs};

/// The evidence it takes to replace units that a chain leads to without a hitch.
const CONVINCING: i32 = 4;
/// Of more tails of one length than this, only the nearest are weighed.
const MAX_TAILS: usize = 16;

/// Broken chains that end this close together point at one wiped sector of the table.
const SECTOR: u32 = 256;

struct Tails {
    heads: Vec<u32>,
    by_length: HashMap<u32, Vec<Vec<Extent>>>,
    /// The free units that broken chains lead to, in order.
    dead_ends: Vec<u32>,
    starts: HashSet<u32>,
}

impl Tails {
    fn near(&self, length: u32, unit: u32) -> &[Vec<Extent>] {
        let all = self.by_length.get(&length).map_or(&[][..], Vec::as_slice);
        let after = all.partition_point(|tail| tail[0].start < unit);
        let first = after.saturating_sub(MAX_TAILS / 2).min(all.len().saturating_sub(MAX_TAILS));
        &all[first..all.len().min(first + MAX_TAILS)]
    }
}

struct Candidate {
    score: i32,
    claim: Claim,
    start: Vec<Extent>,
    tail: Vec<Extent>,
    /// The file that held the shared end of this chain, and turns out to be the broken one.
    displaces: Option<(NodeId, Vec<Extent>)>,
}

impl Chains<'_> {
    pub(super) fn rejoin(&mut self, scan: &mut Scan) {
        if self.suspects.is_empty() {
            return;
        }
        let tails = self.tails();
        let mut candidates = Vec::new();
        for claim in self.suspects.clone() {
            candidates.extend(self.best_candidate(scan, &tails, claim));
        }
        candidates.sort_by_key(|c| (-c.score, c.tail[0].start));
        let rivalry = |c: &Candidate| (c.score, c.tail[0].start);
        let mut settled = HashSet::default();
        for group in candidates.chunk_by(|a, b| rivalry(a) == rivalry(b)) {
            if let [candidate] = group
                && self.accept(scan, candidate)
            {
                settled.insert(candidate.claim.node);
            }
        }
        self.suspects.retain(|claim| !settled.contains(&claim.node));
    }

    fn tails(&mut self) -> Tails {
        let starts = self.suspect_starts();
        let mut heads = self.heads();
        heads.retain(|head| !starts.contains(head));
        let mut by_length: HashMap<u32, Vec<Vec<Extent>>> = HashMap::default();
        for &head in &heads {
            if let (tail, Stop::End) = self.trace(Next::Unit(head), u32::MAX) {
                by_length.entry(tail.total()).or_default().push(tail);
            }
        }
        let mut dead_ends = Vec::new();
        for claim in self.suspects.clone() {
            if let (_, Stop::Free(unit)) = self.trace(claim.first, u32::MAX) {
                dead_ends.push(unit);
            }
        }
        dead_ends.sort_unstable();
        Tails { heads, by_length, dead_ends, starts }
    }

    fn best_candidate(&mut self, scan: &Scan, tails: &Tails, claim: Claim) -> Option<Candidate> {
        let wanted = claim.wanted?;
        let (own, stop) = self.trace(claim.first, u32::MAX);
        // The wrong link is where the walk stopped, or at one of its jumps.
        let mut cuts = vec![0];
        cuts.extend(own.iter().scan(0, |length, extent| {
            *length += extent.len;
            Some(*length)
        }));
        let whole = own.total();
        let mut reached = own.clone();
        let mut to_beat = -1;
        if let Stop::Free(unit) = stop {
            // Either the link is wrong, or it is right and the entry of `unit` was cleared.
            Extent::unit(unit).push_onto(&mut reached);
            cuts.push(whole + 1);
            if whole + 1 == wanted {
                to_beat = self.score(scan, tails, claim.node, &own, &[Extent::unit(unit)]) + 1;
            } else if whole < wanted && self.is_wiped(tails, &own, unit) {
                // Going straight on is then the likelier story, and a length that fits is chance.
                let guess = self.guess(scan, unit, wanted - whole, &tails.starts);
                to_beat = self.score(scan, tails, claim.node, &own, &guess).max(CONVINCING - 1);
                cuts.retain(|_| guess.total() < wanted - whole || to_beat < CONVINCING);
            }
        }
        let mut found = Vec::new();
        for cut in cuts.into_iter().filter(|&cut| cut < wanted) {
            if !tails.by_length.contains_key(&(wanted - cut)) || self.budget.get() == 0 {
                continue;
            }
            let start = reached.part(0, cut);
            let start_set = Extent::merged(start.iter().copied());
            for tail in tails.near(wanted - cut, self.neighbour(scan, claim.node, &start)) {
                self.spend(tail);
                self.spend(&own);
                if tail.without(&start_set).total() < tail.total() {
                    continue;
                }
                let flows_back = own.last().map(|e| e.last()) == tail.last().map(|e| e.last());
                let natural = cut >= whole || flows_back;
                let score = self.score(scan, tails, claim.node, &start, tail) + i32::from(natural);
                if score > to_beat && (natural || score >= CONVINCING) {
                    let (start, tail) = (start.clone(), tail.clone());
                    found.push(Candidate { score, claim, start, tail, displaces: None });
                }
            }
        }
        if let Stop::Taken(unit) = stop
            && whole < wanted
            && let Some(holder) = scan.volume.owner_of(unit).filter(|&h| !scan.volume[h].is_dir())
            && let Some(cut) = scan.volume.extents(holder).position(unit)
            && scan.volume.extents(holder).total() - cut == wanted - whole
        {
            found = self.weigh_rivals(scan, tails, claim, &own, holder, cut);
        }
        found.sort_by_key(|candidate| candidate.score);
        let best = found.pop()?;
        found.last().is_none_or(|second| second.score < best.score).then_some(best)
    }

    /// Whether the free `unit`, which `own` leads to, seems to be one of many that were cleared.
    fn is_wiped(&self, tails: &Tails, own: &[Extent], unit: u32) -> bool {
        let below = |limit: u32| tails.dead_ends.partition_point(|&other| other < limit);
        let nearby = below(unit.saturating_add(SECTOR)) - below(unit.saturating_sub(SECTOR));
        let follows_on = own.last().is_some_and(|last| last.end() == unit);
        self.links.next(unit + 1) == Next::Free && (follows_on || nearby > 1)
    }

    /// Two chains end in the same units and both fit their sizes: either may be the broken one.
    fn weigh_rivals(
        &self,
        scan: &Scan,
        tails: &Tails,
        claim: Claim,
        own: &[Extent],
        holder: NodeId,
        cut: u32,
    ) -> Vec<Candidate> {
        let held = scan.volume.extents(holder);
        let (holder_start, shared) = (held.part(0, cut), held.part(cut, u32::MAX));
        let ours = |tail: &[Extent]| self.score(scan, tails, claim.node, own, tail);
        let theirs = |tail: &[Extent]| self.score(scan, tails, holder, &holder_start, tail);
        let mut found = Vec::new();
        for tail in tails.near(shared.total(), self.neighbour(scan, claim.node, own)) {
            let (we_broke, they_broke) =
                (ours(tail) + theirs(&shared), theirs(tail) + ours(&shared));
            let score = we_broke.max(they_broke);
            let displaces = (they_broke > we_broke).then(|| (holder, holder_start.clone()));
            if we_broke != they_broke && score > ours(&shared) + theirs(&shared) {
                found.push(Candidate {
                    score,
                    claim,
                    start: own.to_vec(),
                    tail: tail.clone(),
                    displaces,
                });
            }
        }
        found
    }

    /// Where an allocator that works upwards would have gone on after `start`.
    fn neighbour(&self, scan: &Scan, node: NodeId, start: &[Extent]) -> u32 {
        let earlier = NodeId(node.0.saturating_sub(1));
        let earlier = if earlier == NodeId::ORPHANS { NodeId::ROOT } else { earlier };
        start.last().or(scan.volume.extents(earlier).last()).map_or(0, |extent| extent.end())
    }

    /// How much speaks for `tail` being the rest of `node` after `start`.
    fn score(
        &self,
        scan: &Scan,
        tails: &Tails,
        node: NodeId,
        start: &[Extent],
        tail: &[Extent],
    ) -> i32 {
        let (Some(head), Some(end)) = (tail.first(), tail.last()) else { return 0 };
        let neighbour = self.neighbour(scan, node, start);
        let next_lost = tails.heads.get(tails.heads.partition_point(|&head| head < neighbour));
        let nearness = match start.is_empty() {
            false if head.start == neighbour => CONVINCING,
            true if head.start == neighbour => 2,
            _ => i32::from(next_lost == Some(&head.start)),
        };
        let units = scan.volume.units;
        let used = used_length(&scan.unit_content(end.last())) as u64;
        let expected =
            scan.volume[node].size.saturating_sub(units.bytes(start.total() + tail.total() - 1));
        let ending = match used {
            0 => -1,
            _ if used == expected && expected < units.size.into() => 3,
            _ if used == expected => 2,
            _ if used <= expected => 1,
            _ => -1,
        };
        nearness + ending
    }

    fn accept(&mut self, scan: &mut Scan, candidate: &Candidate) -> bool {
        let Candidate { claim, start, tail, displaces, .. } = candidate;
        if start.iter().chain(tail).any(|&extent| self.taken.first(extent, true).is_some()) {
            return false;
        }
        let how = format!("rejoin its lost {}", scan.volume.units.name(tail));
        let Some((holder, holder_start)) = displaces else {
            self.resolve(&mut scan.volume, Resolution::new(*claim, start.joined(tail), how));
            return true;
        };
        let held = scan.volume.extents(*holder).to_vec();
        let shared = held.part(holder_start.total(), u32::MAX);
        let first = held.first().map_or(Next::End, |extent| Next::Unit(extent.start));
        let broken = Claim { node: *holder, first, wanted: Some(held.total()) };
        if self.resolutions.iter().any(|earlier| earlier.claim.node == *holder) {
            return false;
        }
        self.give_back(&held);
        self.resolve(&mut scan.volume, Resolution::new(broken, holder_start.joined(tail), how));
        self.take(&start.joined(&shared));
        scan.volume.set_extents(claim.node, &start.joined(&shared));
        true
    }
}
