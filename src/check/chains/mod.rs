//! Chains through an allocation table: who owns which units, and what a broken chain should be.
//!
//! Chains that fit their size exactly are claimed first. What is left over is then weighed:
//! [`rejoin`] matches broken chains with lost pieces, [`verdict`] settles the rest and words the
//! findings, and [`tree`] finds the directories of formats that keep their entries in them.

mod guess;
mod links;
mod rejoin;
mod relay;
pub mod tree;
mod verdict;

use std::cell::Cell;

use foldhash::HashSet;

pub use links::{Links, LinksBuilder, Next};
pub use verdict::Resolution;

use super::found::Leftovers;
use super::{Scan, UnitSet};
use crate::device::Span;
use crate::model::{Code, Extent, NodeId, Runs, Volume};
use crate::text;

/// What the passes need to know of a format.
pub trait ChainRules: Sync {
    /// The table entry of `unit`.
    fn link_span(&self, unit: u32) -> Span;
    fn first_span(&self, volume: &Volume, node: NodeId) -> Option<Span>;
    fn size_span(&self, volume: &Volume, node: NodeId) -> Option<Span>;

    /// The most units that a file can have.
    fn max_units(&self) -> u32;

    /// The size of a file known only by its chain. `stated` is a size that does not fit it.
    fn size_of(&self, scan: &Scan, chain: &[Extent], _stated: Option<u64>) -> u64 {
        scan.volume.units.bytes(chain.total())
    }

    /// Whether some writer goes on into the following units without extending the chain.
    fn writers_overrun(&self) -> bool {
        false
    }

    /// Whether every chain should be one run, which may then be longer than its file needs.
    fn is_contiguous(&self) -> bool {
        false
    }
}

/// What an entry says about its chain.
#[derive(Debug, Clone, Copy)]
pub struct Claim {
    pub node: NodeId,
    /// [`Next::End`] if it says that it has none.
    pub first: Next,
    /// How many units the size needs; `None` where only the chain says so.
    pub wanted: Option<u32>,
}

/// Why a walk stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stop {
    End,
    Invalid,
    Free(u32),
    Bad(u32),
    /// At a unit that this chain or another already has.
    Taken(u32),
    Limit,
}

pub struct Chains<'a> {
    pub links: &'a Links,
    rules: &'a dyn ChainRules,
    taken: UnitSet,
    /// How many allocated units are taken, while that is known.
    taken_total: Option<u64>,
    /// Units that are marked free, but that a chain has been given.
    revived: Vec<Extent>,
    suspects: Vec<Claim>,
    resolutions: Vec<Resolution>,
    /// Runs left to walk. It keeps thousands of entries that share one chain from costing their product.
    budget: Cell<u64>,
    scratch: Vec<Extent>,
}

impl<'a> Chains<'a> {
    pub fn new(links: &'a Links, rules: &'a dyn ChainRules) -> Self {
        Self {
            links,
            rules,
            taken: UnitSet::new(links.range.end()),
            taken_total: Some(0),
            revived: Vec::new(),
            suspects: Vec::new(),
            resolutions: Vec::new(),
            budget: Cell::new(32 * links.runs.len() as u64 + (1 << 22)),
            scratch: Vec::new(),
        }
    }

    pub fn is_taken(&self, unit: u32) -> bool {
        self.taken.contains(unit)
    }

    #[inline]
    pub fn take(&mut self, extents: &[Extent]) {
        for &extent in extents {
            self.taken.insert(extent);
            self.taken_total = self.taken_total.map(|total| total + u64::from(extent.len));
        }
    }

    fn give_back(&mut self, extents: &[Extent]) {
        for &extent in extents {
            self.taken.remove(extent);
            self.taken_total =
                self.taken_total.and_then(|total| total.checked_sub(extent.len.into()));
        }
    }

    /// Follows links from `first` for at most `limit` units, taking them and adding them to `chain`.
    #[inline]
    fn walk(&mut self, first: Next, mut limit: u32, chain: &mut Vec<Extent>) -> Stop {
        let mut next = first;
        loop {
            let unit = match next {
                Next::Unit(unit) => unit,
                Next::End => return Stop::End,
                _ => return Stop::Invalid,
            };
            let Some(run) = self.links.run_at(unit).map(|index| self.links.runs[index]) else {
                return match self.links.next(unit) {
                    Next::Bad => Stop::Bad(unit),
                    _ if self.is_taken(unit) => Stop::Taken(unit),
                    _ => Stop::Free(unit),
                };
            };
            let rest = Extent::between(unit, run.extent.end());
            let allowed = Extent::new(unit, rest.len.min(limit));
            let clash = self.taken.first(allowed, true);
            let piece = Extent::between(unit, clash.unwrap_or(allowed.end()));
            self.take(&[piece]);
            piece.push_onto(chain);
            limit -= piece.len;
            match clash {
                Some(unit) => return Stop::Taken(unit),
                None if piece != rest => return Stop::Limit,
                None => next = run.next(),
            }
        }
    }

    /// Like [`Self::walk`], but takes nothing and spends from the budget.
    fn trace(&mut self, first: Next, limit: u32) -> (Vec<Extent>, Stop) {
        let mut chain = Vec::new();
        let stop =
            self.walk(first, if self.budget.get() == 0 { limit.min(1) } else { limit }, &mut chain);
        self.give_back(&chain);
        self.spend(&chain);
        (chain, stop)
    }

    fn spend(&self, chain: &[Extent]) {
        let cost = chain.len() as u64 + u64::from(chain.total() / 256);
        self.budget.set(self.budget.get().saturating_sub(cost));
    }

    /// Claims a chain that ends properly, has the length it should, shares nothing, and is
    /// `confirmed` by whatever else the format knows. Most chains take only this path.
    #[inline]
    pub fn claim_if_sound(
        &mut self,
        volume: &mut Volume,
        claim: Claim,
        confirmed: impl FnOnce(&[Extent]) -> bool,
    ) -> bool {
        self.take_if_sound(claim, confirmed)
            .map(|chain| volume.set_extents(claim.node, chain))
            .is_some()
    }

    #[inline]
    fn take_if_sound(
        &mut self,
        claim: Claim,
        confirmed: impl FnOnce(&[Extent]) -> bool,
    ) -> Option<&[Extent]> {
        let mut chain = std::mem::take(&mut self.scratch);
        chain.clear();
        let limit = if self.budget.get() == 0 { 1 } else { claim.wanted.unwrap_or(u32::MAX) };
        let sound = self.walk(claim.first, limit, &mut chain) == Stop::End
            && claim.wanted.is_none_or(|wanted| chain.total() == wanted)
            && confirmed(&chain);
        if !sound {
            self.give_back(&chain);
            self.spend(&chain);
        }
        self.scratch = chain;
        sound.then_some(&self.scratch)
    }

    /// Keeps a claim for [`Self::finish`] to weigh.
    pub fn suspect(&mut self, claim: Claim) {
        self.suspects.push(claim);
    }

    fn suspect_starts(&self) -> HashSet<u32> {
        self.suspects.iter().filter_map(|claim| claim.first.unit()).collect()
    }

    /// Gives suspects the chain that another copy of the table has for them, where that one fits.
    pub fn consult(&mut self, volume: &mut Volume, witness: &Links) {
        if self.suspects.is_empty() {
            return;
        }
        let mut other = Chains::new(witness, self.rules);
        for claim in std::mem::take(&mut self.suspects) {
            let (chain, stop) = other.trace(claim.first, claim.wanted.unwrap_or(0));
            let unshared = chain.iter().all(|&extent| self.taken.first(extent, true).is_none());
            if stop == Stop::End && Some(chain.total()) == claim.wanted && unshared {
                self.resolve(
                    volume,
                    Resolution::new(
                        claim,
                        chain,
                        "take its chain from the other copy of the table",
                    ),
                );
            } else {
                self.suspect(claim);
            }
        }
    }

    /// The allocated units that nothing has taken, as parts of runs.
    pub fn loose(&self) -> Vec<Extent> {
        let allocated = self.links.runs.iter().map(|run| u64::from(run.extent.len)).sum::<u64>();
        if self.taken_total == Some(allocated) {
            return Vec::new();
        }
        self.links.runs.iter().flat_map(|run| self.taken.runs(run.extent, false)).collect()
    }

    /// The loose units that no other loose unit links to, in order.
    fn heads(&self) -> Vec<u32> {
        let loose = self.loose();
        let linked: HashSet<u32> =
            loose.iter().filter_map(|piece| self.links.next(piece.last()).unit()).collect();
        loose.iter().map(|piece| piece.start).filter(|unit| !linked.contains(unit)).collect()
    }

    /// Settles every suspect, reports what is wrong and what is lost, and sets the free space.
    pub fn finish(mut self, scan: &mut Scan) {
        self.rejoin(scan);
        self.settle_suspects(scan);
        self.report_resolutions(scan);
        self.report_lost(scan);
        scan.volume.free = self.links.free().without(&Extent::merged(self.revived));
        scan.volume.bad = self.links.bad.clone();
    }

    /// Takes the loose chain that starts at `first` as a leftover.
    fn take_leftover(&mut self, scan: &mut Scan, first: Next, leftovers: &mut Leftovers) {
        let mut chain = Vec::new();
        self.walk(first, u32::MAX, &mut chain);
        if !chain.is_empty() {
            self.keep_leftover(scan, &chain, leftovers);
        }
    }

    fn keep_leftover(&self, scan: &mut Scan, chain: &[Extent], leftovers: &mut Leftovers) {
        let size_of = |scan: &Scan, part: &[Extent]| self.rules.size_of(scan, part, None);
        leftovers.take(scan, chain, self.rules.max_units(), size_of);
    }

    fn report_lost(&mut self, scan: &mut Scan) {
        let mut lost = Leftovers::default();
        // What no head leads to is a ring.
        for start in self.heads().into_iter().chain(self.loose().iter().map(|piece| piece.start)) {
            self.take_leftover(scan, Next::Unit(start), &mut lost);
        }
        let Some(first) = lost.extents.first() else { return };
        let units = scan.volume.units;
        let message = format!(
            "nothing leads to {} of {} in all, marked used: {}",
            text::count(lost.chains, "chain"),
            units.count(lost.extents.total()),
            units.name(&lost.extents),
        );
        let span = self.rules.link_span(first.start);
        lost.report(scan, Code::ChainLost, message, Some(span));
    }
}
