//! Deciding which of two files owns the units that both lead to.
//!
//! Where only one of them fits its size, it was claimed as sound and there is nothing to decide.
//! This is given the other case: both fit, so the one that was claimed first may be the wrong one.
//! The owner keeps the units. The other stays a suspect, and gets its lost tail back or a copy.
//!
//! For example, A is 10-12 and B is 20, 11-12, and both need three units. A runs straight into 11
//! and B jumps there, so B's link is the wrong one, whichever of them the directory lists first.

use foldhash::HashSet;

use super::claim::Claim;
use super::links::Next;
use super::solver::{Chains, Sharing, Stop};
use super::unclaimed::UnclaimedUnits;
use crate::check::Scan;
use crate::model::{Extent, NodeId, Runs};
use crate::recover::boundaries::ends_right;

/// One of the two files, with the units that it has before the shared ones.
struct Claimant {
    node: NodeId,
    start: Vec<Extent>,
}

impl Claimant {
    fn next_unit(&self) -> Option<u32> {
        self.start.last().map(|last| last.end())
    }
}

/// What shows the owner, the strongest first. A rule decides if it holds for just one of the two.
#[derive(Debug, Clone, Copy)]
enum OwnerRule {
    /// The shared content ends where its size says.
    EndsRight,
    /// Its chain runs straight on into the shared units.
    RunsStraightIn,
    /// A lost tail is the other's: it follows straight on, or ends where that one's size says.
    OtherHasTail,
    /// No tail is lost, so the other is a stale entry, left by a power cut and overwritten since.
    WrittenLater,
}

const RULES: [OwnerRule; 4] = [
    OwnerRule::EndsRight,
    OwnerRule::RunsStraightIn,
    OwnerRule::OtherHasTail,
    OwnerRule::WrittenLater,
];

impl Chains<'_> {
    /// Returns the suspects for which nothing decides. Both files of such a pair are guesses.
    pub(super) fn decide_cross_links(
        &mut self,
        scan: &mut Scan,
        space: &UnclaimedUnits,
    ) -> HashSet<NodeId> {
        let resolved: HashSet<NodeId> = self.resolutions.iter().map(|one| one.claim.node).collect();
        let (mut undecided, mut swaps) = (HashSet::default(), Vec::new());
        for (index, claim) in self.suspects.clone().into_iter().enumerate() {
            let Some((suspect, holder, shared)) = self.rivals(scan, claim) else { continue };
            if resolved.contains(&holder.node) {
                continue;
            }
            let holds = |rule, one, other| self.holds(scan, space, rule, (one, other), &shared);
            let suspect_owns = RULES.into_iter().find_map(|rule| {
                let for_suspect = holds(rule, &suspect, &holder);
                (for_suspect != holds(rule, &holder, &suspect)).then_some(for_suspect)
            });
            match suspect_owns {
                Some(true) => swaps.push((index, holder.node)),
                Some(false) => {}
                None if self.is_same_file(scan, space, &suspect, &holder, &shared) => {
                    self.sharing.insert(claim.node, Sharing::SameFile);
                }
                None => {
                    let why = format!("it shares data with {}", scan.volume.shown(claim.node));
                    let certain = scan.volume.units.bytes(holder.start.total());
                    scan.volume.mark_guessed(holder.node, certain, why);
                    self.sharing.insert(claim.node, Sharing::Undecided(holder.node));
                    undecided.insert(claim.node);
                }
            }
        }
        // Changing a chain drops the index of owners, so these wait until all have been asked.
        let mut displaced = HashSet::default();
        for (index, holder) in swaps {
            if displaced.insert(holder) {
                self.displace(scan, index, holder);
            }
        }
        undecided
    }

    /// The suspect, the file that holds the rest of its chain, and that rest, if both fit.
    fn rivals(&mut self, scan: &Scan, claim: Claim) -> Option<(Claimant, Claimant, Vec<Extent>)> {
        let (own, Stop::Taken(unit)) = self.trace(claim.first, u32::MAX) else { return None };
        let holder = scan.volume.owner_of(unit).filter(|&node| !scan.volume[node].is_dir())?;
        let held = scan.volume.extents(holder);
        self.spend_on(held);
        if !self.has_budget() {
            return None;
        }
        let cut = held.position(unit)?;
        let shared = held.part(cut, u32::MAX);
        if Some(own.total() + shared.total()) != claim.wanted {
            return None;
        }
        let holder = Claimant { node: holder, start: held.part(0, cut) };
        Some((Claimant { node: claim.node, start: own }, holder, shared))
    }

    fn holds(
        &self,
        scan: &Scan,
        space: &UnclaimedUnits,
        rule: OwnerRule,
        (one, other): (&Claimant, &Claimant),
        shared: &[Extent],
    ) -> bool {
        match rule {
            OwnerRule::EndsRight => ends_right(scan, one.node, shared),
            OwnerRule::RunsStraightIn => one.next_unit() == Some(shared[0].start),
            OwnerRule::OtherHasTail => {
                let tails = space.tails_near(shared.total(), other.next_unit().unwrap_or(0));
                tails.iter().any(|tail| {
                    other.next_unit() == Some(tail[0].start) || ends_right(scan, other.node, tail)
                })
            }
            OwnerRule::WrittenLater => {
                let written = |claimant: &Claimant| self.rules.written(scan, claimant.node);
                !space.has_tails(shared.total()) && written(one) > written(other)
            }
        }
    }

    /// A move that was cut off after it wrote the new entry leaves one file with two. If it was
    /// replacing a file, that one's chain is lost and may have the same length.
    fn is_same_file(
        &self,
        scan: &Scan,
        space: &UnclaimedUnits,
        suspect: &Claimant,
        holder: &Claimant,
        shared: &[Extent],
    ) -> bool {
        let facts = |node| (scan.volume[node].size, self.rules.written(scan, node));
        let ends_like_it = |chain: &[Extent]| ends_right(scan, suspect.node, chain);
        let tails = space.tails_near(shared.total(), shared[0].start);
        suspect.start.is_empty()
            && holder.start.is_empty()
            && facts(suspect.node) == facts(holder.node)
            && (tails.is_empty()
                || ends_like_it(shared) && !tails.iter().any(|tail| ends_like_it(tail)))
    }

    /// Gives the suspect at `index` its chain, and makes `holder` the suspect instead.
    fn displace(&mut self, scan: &mut Scan, index: usize, holder: NodeId) {
        let held = scan.volume.extents(holder).to_vec();
        self.give_back(&held);
        if self.claim_if_sound(&mut scan.volume, self.suspects[index], |_| true) {
            scan.volume.set_extents(holder, &[]);
            let first = Next::Unit(held[0].start);
            self.suspects[index] = Claim { node: holder, first, wanted: Some(held.total()) };
        } else {
            self.take(&held);
        }
    }
}
