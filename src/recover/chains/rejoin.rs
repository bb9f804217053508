//! Matching broken chains with lost pieces.
//!
//! One wrong link leaves a good start and a headless tail, whose lengths add up to what the size
//! needs. Given the suspects and the tails, this lists every such candidate, and tries the rules in
//! order. A rule decides only where it picks one tail for a file and one file for that tail. A tie
//! is left alone, and the tail is kept as a found file instead of going into the wrong one.
//!
//! For example, the size needs 5 units, the chain is 10-12, and lost chains of 2 start at 13 and at
//! 40. The one at 13 follows straight on, so it is certain. With only the one at 40, its length
//! alone would fit, and the file would be a guess from its fourth unit on.

use foldhash::{HashMap, HashSet};

use super::claim::{Claim, Resolution};
use super::solver::{Chains, Stop};
use super::unclaimed::UnclaimedUnits;
use crate::check::Scan;
use crate::model::{Extent, NodeId, Runs};
use crate::recover::boundaries::{ends_right, is_named_as, is_unwritten, signature};
use crate::recover::budget::Budget;

/// What a read of the medium costs from the solver's budget.
const READ: u64 = 32;

/// The evidence for a tail besides its length, the strongest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum TailRule {
    /// It leads back into the file's own chain, so the wrong link only skipped some units.
    FlowsBack,
    /// It borders on a jump in a chain that has its end already, so it is the file's middle.
    FillsJump,
    /// It starts right after the good part.
    FollowsOn,
    /// Its content ends where the size says.
    EndsRight,
    /// It would be the whole file, and starts with the signature that the file's extension needs.
    StartsRight,
    /// Nothing: it is the only one of that length.
    LengthAlone,
    /// It is the next lost piece after the good part, where an allocator would have gone on.
    NextLost,
}

const RULES: [TailRule; 7] = [
    TailRule::FlowsBack,
    TailRule::FillsJump,
    TailRule::FollowsOn,
    TailRule::EndsRight,
    TailRule::StartsRight,
    TailRule::LengthAlone,
    TailRule::NextLost,
];

/// Which link is wrong, if a candidate is right.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum WrongLink {
    /// The one where the walk stopped, which is wrong in any case.
    AtBreak,
    /// The entry of the free unit that the walk stopped at. That unit stays in the chain.
    AfterFree,
    /// One that looks valid, so it takes more evidence to change it.
    AtJump,
}

struct TailCandidate<'a> {
    claim: Claim,
    start: Vec<Extent>,
    tail: &'a [Extent],
    /// The file's own units that come after the lost ones, if those are its middle.
    end: Vec<Extent>,
    cut: WrongLink,
    /// The chain breaks at a free unit that may be the file's after all.
    has_rival: bool,
    rules: Vec<TailRule>,
}

impl TailCandidate<'_> {
    /// How many units are certain if `rule` decides, and why the rest is not.
    fn doubt(&self, rule: TailRule) -> Option<(u32, &'static str)> {
        let start = self.start.total();
        let is_confirmed_twice =
            self.rules.contains(&TailRule::FollowsOn) && self.rules.contains(&TailRule::EndsRight);
        match (rule, self.cut) {
            (_, WrongLink::AfterFree) => {
                Some((start - 1, "part of it was marked free, and may have been overwritten"))
            }
            // A new chain also leads into a stale one, if it has taken some of its units.
            (TailRule::FlowsBack, _) if self.rules.len() > 1 => None,
            _ if is_confirmed_twice => None,
            (TailRule::FollowsOn | TailRule::EndsRight, WrongLink::AtBreak) if !self.has_rival => {
                None
            }
            _ => Some((start, "its chain was broken, and the missing part is a guess")),
        }
    }
}

/// What the file would be if its chain had been freed, and no link were wrong.
#[derive(Default)]
struct FreedChain {
    /// The free units hold something, so a lost chain needs more than its length. A power cut
    /// often leaves a freed chain beside a new file's lost one.
    is_plausible: bool,
    ends_right: bool,
    starts_right: bool,
}

impl Chains<'_> {
    /// Completes what suspects it can, except those in `skipped`.
    pub(super) fn rejoin(
        &mut self,
        scan: &mut Scan,
        space: &UnclaimedUnits,
        skipped: &HashSet<NodeId>,
    ) {
        let mut candidates = Vec::new();
        for claim in self.suspects.clone() {
            if !space.heads.is_empty() && !skipped.contains(&claim.node) {
                self.add_candidates(scan, space, claim, &mut candidates);
            }
        }
        let mut rejoined = HashSet::default();
        for rule in RULES {
            let open: Vec<&TailCandidate> = (candidates.iter())
                .filter(|one| one.rules.contains(&rule) && !rejoined.contains(&one.claim.node))
                .filter(|one| !self.is_any_taken(one.tail))
                .collect();
            let (mut tails_of, mut files_of) = (HashMap::default(), HashMap::default());
            for one in &open {
                *tails_of.entry(one.claim.node).or_insert(0) += 1;
                *files_of.entry(one.tail[0].start).or_insert(0) += 1;
            }
            for one in open {
                let chain = one.start.joined(one.tail).joined(&one.end);
                let is_only = tails_of[&one.claim.node] == 1 && files_of[&one.tail[0].start] == 1;
                if is_only && !self.is_any_taken(&chain) {
                    let how = format!("reconnect its lost {}", scan.volume.units.name(one.tail));
                    let mut resolution = Resolution::new(one.claim, chain, how);
                    resolution.guess = one.doubt(rule);
                    self.resolve(&mut scan.volume, resolution);
                    rejoined.insert(one.claim.node);
                }
            }
        }
        self.suspects.retain(|claim| !rejoined.contains(&claim.node));
        let failed = candidates.iter().filter(|one| !rejoined.contains(&one.claim.node));
        let failed: HashSet<_> = failed.map(|one| (one.claim.node, one.tail.total())).collect();
        let budget = Budget::new("matching lost chains to broken ones", 0);
        budget.skip(failed.iter().map(|&(_, length)| space.tails_left_out(length) as u64).sum());
        budget.report(scan);
    }

    fn add_candidates<'r>(
        &mut self,
        scan: &Scan,
        space: &'r UnclaimedUnits,
        claim: Claim,
        candidates: &mut Vec<TailCandidate<'r>>,
    ) {
        let Some(wanted) = claim.wanted else { return };
        let (own, stop) = self.trace(claim.first, u32::MAX);
        let (node, whole) = (claim.node, own.total());
        // A chain that holds the whole file is only too long.
        if whole >= wanted && ends_right(scan, node, &own.part(0, wanted)) {
            return;
        }
        let mut cuts = Vec::new();
        let mut position = 0;
        for run in &own {
            cuts.push((position, WrongLink::AtJump));
            position += run.len;
        }
        let is_short = stop == Stop::End && whole < wanted;
        // Nothing comes after a unit that holds the end of the file.
        let has_its_end = is_short && own.len() > 1 && ends_right(scan, node, &own);
        if is_short {
            self.add_middles(scan, space, claim, (&own, has_its_end), candidates);
        }
        if !has_its_end {
            cuts.push((whole, WrongLink::AtBreak));
        }
        let mut reached = own.clone();
        if let Stop::Free(unit) = stop {
            Extent::unit(unit).push_onto(&mut reached);
            cuts.push((whole + 1, WrongLink::AfterFree));
        }
        cuts.retain(|&(length, _)| length < wanted && space.has_tails(wanted - length));
        let mut freed = FreedChain::default();
        if let Stop::Free(unit) = stop
            && whole < wanted
            && !cuts.is_empty()
        {
            freed = self.as_if_freed(scan, space, node, &own, unit, wanted - whole);
        }
        for (length, cut) in cuts {
            let start = reached.part(0, length);
            let start_set = Extent::merged(start.iter().copied());
            let next_unit = next_unit(scan, node, &start);
            let next_lost = space.heads.get(space.heads.partition_point(|&head| head < next_unit));
            for tail in space.tails_near(wanted - length, next_unit) {
                self.budget.spend(2 * READ + (own.len() + tail.len()) as u64);
                if !self.has_budget() {
                    return;
                }
                if tail.without(&start_set).total() < tail.total() {
                    continue;
                }
                let head = tail[0].start;
                let file_type = signature(scan, head);
                let last_unit = |chain: &[Extent]| chain.last().map(|run| run.last());
                let holds = |rule: &TailRule| match rule {
                    TailRule::FlowsBack => last_unit(&own) == last_unit(tail),
                    TailRule::FillsJump => false,
                    // What starts like a file is a file of its own, not the rest of another.
                    _ if length > 0 && file_type.is_some() => false,
                    TailRule::FollowsOn => {
                        length > 0
                            && head == next_unit
                            && (cut != WrongLink::AtJump || whole < wanted)
                    }
                    TailRule::EndsRight => !freed.ends_right && ends_right(scan, node, tail),
                    _ if cut == WrongLink::AtJump || freed.ends_right => false,
                    TailRule::StartsRight => {
                        !freed.starts_right
                            && file_type.is_some_and(|it| is_named_as(scan, node, it))
                    }
                    TailRule::LengthAlone => !freed.is_plausible,
                    TailRule::NextLost => !freed.is_plausible && next_lost == Some(&head),
                };
                let rules: Vec<TailRule> = RULES.into_iter().filter(holds).collect();
                let has_rival = freed.is_plausible;
                let (start, end) = (start.clone(), Vec::new());
                candidates.push(TailCandidate { claim, start, tail, end, cut, has_rival, rules });
            }
        }
    }

    /// The candidates in which a lost chain goes into a jump of `own`, which ends too early.
    fn add_middles<'r>(
        &mut self,
        scan: &Scan,
        space: &'r UnclaimedUnits,
        claim: Claim,
        (own, has_its_end): (&[Extent], bool),
        candidates: &mut Vec<TailCandidate<'r>>,
    ) {
        let missing = claim.wanted.unwrap_or(0) - own.total();
        for at in 1..own.len() {
            let (start, end) = own.split_at(at);
            let (after, before) = (start[at - 1].end(), end[0].start);
            for tail in space.tails_near(missing, after) {
                let follows = tail[0].start == after;
                let precedes = tail.last().is_some_and(|run| run.end() == before);
                let fits =
                    follows && precedes || has_its_end && (follows || precedes || own.len() == 2);
                self.budget.spend(if fits { READ + own.len() as u64 } else { 1 });
                if !self.has_budget() {
                    return;
                }
                if fits
                    && signature(scan, tail[0].start).is_none()
                    && !ends_right(scan, claim.node, tail)
                {
                    let (start, end, rules) =
                        (start.to_vec(), end.to_vec(), vec![TailRule::FillsJump]);
                    let (cut, has_rival) = (WrongLink::AtJump, false);
                    candidates.push(TailCandidate {
                        claim,
                        start,
                        tail,
                        end,
                        cut,
                        has_rival,
                        rules,
                    });
                }
            }
        }
    }

    fn as_if_freed(
        &mut self,
        scan: &Scan,
        space: &UnclaimedUnits,
        node: NodeId,
        own: &[Extent],
        unit: u32,
        missing: u32,
    ) -> FreedChain {
        let chain = space.freed_chain(self, unit, missing);
        self.budget.spend(3 * READ);
        let Some(last) = chain.last() else { return FreedChain::default() };
        let is_whole = chain.total() == missing;
        // Freeing starts at the front, so a link that jumps to a free unit is more likely wrong.
        let comes_straight = own.last().is_none_or(|run| run.end() == unit);
        FreedChain {
            is_plausible: is_whole
                && comes_straight
                && !is_unwritten(scan, unit)
                && !is_unwritten(scan, last.last()),
            ends_right: is_whole && ends_right(scan, node, &chain),
            starts_right: own.is_empty()
                && signature(scan, unit).is_some_and(|found| is_named_as(scan, node, found)),
        }
    }
}

/// Where an allocator that works upwards would have gone on after `start`, or, if that is empty,
/// after the entry before.
fn next_unit(scan: &Scan, node: NodeId, start: &[Extent]) -> u32 {
    let earlier = NodeId(node.0.saturating_sub(1));
    let earlier = if earlier == NodeId::ORPHANS { NodeId::ROOT } else { earlier };
    start.last().or(scan.volume.extents(earlier).last()).map_or(0, |extent| extent.end())
}
