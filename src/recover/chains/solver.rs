//! The solver's state, and the two things that every rule does: follow links, and give out units.

use foldhash::{HashMap, HashSet};

use super::claim::{ChainRules, Claim, Resolution};
use super::links::{Links, Next};
use crate::check::UnitSet;
use crate::model::{Extent, NodeId, Runs, Volume};
use crate::recover::budget::Budget;
use crate::recover::destroyed::DestroyedUnits;

/// Why a walk stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    End,
    Invalid,
    /// At a unit that is marked free, or whose entry is destroyed: a *dead end*.
    Free(u32),
    Bad(u32),
    /// At a unit that this chain or another already has.
    Taken(u32),
    Limit,
}

/// What is known about units that two entries lead to. It is kept for the second entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sharing {
    /// Both describe one file, so a copy is right for either.
    SameFile,
    /// Nothing shows whether they belong to it or to this other file.
    Undecided(NodeId),
}

/// Whether a directory has lost entries. Zeros over its end leave no proof.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LostEntries {
    /// Its entries end exactly at the end of a sector, as those of one directory in sixteen do by chance.
    Possible,
    /// It also breaks off within a name or before its first slot, or has destroyed sectors.
    Likely,
}

pub struct Chains<'a> {
    pub links: &'a Links,
    pub(super) rules: &'a dyn ChainRules,
    /// In order of unit.
    pub(super) destroyed: Vec<DestroyedUnits>,
    pub(super) taken: UnitSet,
    /// How many allocated units are taken, while that is known.
    pub(super) taken_total: Option<u64>,
    /// Units that are marked free, but that a chain has been given.
    pub(super) revived: Vec<Extent>,
    pub(super) suspects: Vec<Claim>,
    pub(super) sharing: HashMap<NodeId, Sharing>,
    pub(super) resolutions: Vec<Resolution>,
    /// Lost directories of one unit that list nothing.
    pub(super) empty_directories: Vec<u32>,
    /// Units that a directory's entry or link leads to, but that hold no entries.
    pub(super) foreign_in_directories: HashSet<u32>,
    pub cut_directories: HashMap<NodeId, LostEntries>,
    /// Whether a file with destroyed table entries was found to be fragmented.
    pub(super) has_fragmented_files: bool,
    /// Runs left to walk. It keeps thousands of entries that share one chain from costing their
    /// product.
    pub(super) budget: Budget,
    pub(super) scratch: Vec<Extent>,
}

impl<'a> Chains<'a> {
    pub fn new(links: &'a Links, rules: &'a dyn ChainRules) -> Self {
        Self {
            links,
            rules,
            destroyed: Vec::new(),
            taken: UnitSet::new(links.range.end()),
            taken_total: Some(0),
            revived: Vec::new(),
            suspects: Vec::new(),
            sharing: HashMap::default(),
            resolutions: Vec::new(),
            empty_directories: Vec::new(),
            foreign_in_directories: HashSet::default(),
            cut_directories: HashMap::default(),
            has_fragmented_files: false,
            // No rule walks a chain more than a few times, so only chains that many entries share
            // come near this. The constant lets a small table be searched without limit.
            budget: Budget::new(
                "reconnecting broken chains",
                32 * links.runs.len() as u64 + (1 << 22),
            ),
            scratch: Vec::new(),
        }
    }

    pub fn is_taken(&self, unit: u32) -> bool {
        self.taken.contains(unit)
    }

    #[inline]
    pub(super) fn is_any_taken(&self, extents: &[Extent]) -> bool {
        extents.iter().any(|&extent| self.taken.overlaps(extent))
    }

    #[inline]
    pub fn take(&mut self, extents: &[Extent]) {
        for &extent in extents {
            self.taken.insert(extent);
            self.taken_total = self.taken_total.map(|total| total + u64::from(extent.len));
        }
    }

    pub(super) fn give_back(&mut self, extents: &[Extent]) {
        for &extent in extents {
            self.taken.remove(extent);
            self.taken_total =
                self.taken_total.and_then(|total| total.checked_sub(extent.len.into()));
        }
    }

    /// Follows links from `first` for at most `limit` units, taking them and adding them to `chain`.
    #[inline]
    pub(super) fn walk(&mut self, first: Next, mut limit: u32, chain: &mut Vec<Extent>) -> Stop {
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
    pub(super) fn trace(&mut self, first: Next, limit: u32) -> (Vec<Extent>, Stop) {
        let mut chain = Vec::new();
        let limit = if self.has_budget() { limit } else { limit.min(1) };
        let stop = self.walk(first, limit, &mut chain);
        self.give_back(&chain);
        self.spend_on(&chain);
        (chain, stop)
    }

    pub(super) fn has_budget(&self) -> bool {
        !self.budget.is_cut_short()
    }

    pub(super) fn spend_on(&self, chain: &[Extent]) {
        // Marking 256 units in a set of bits takes about as long as looking up one run.
        self.budget.spend(chain.len() as u64 + u64::from(chain.total() / 256));
    }

    /// Keeps a claim for [`Self::finish`] to resolve.
    pub fn suspect(&mut self, claim: Claim) {
        self.suspects.push(claim);
    }

    pub(super) fn is_any_directory_cut(&self) -> bool {
        self.cut_directories.values().any(|&cut| cut == LostEntries::Likely)
    }

    pub(super) fn suspect_starts(&self) -> HashSet<u32> {
        self.suspects.iter().filter_map(|claim| claim.first.unit()).collect()
    }

    /// The allocated units that nothing has taken, as parts of runs.
    pub fn loose(&self) -> Vec<Extent> {
        if self.taken_total == Some(self.links.allocated.into()) {
            return Vec::new();
        }
        self.links.runs.iter().flat_map(|run| self.taken.runs(run.extent, false)).collect()
    }

    /// The loose units that neither a link nor a suspect's entry leads to, in order.
    pub(super) fn heads(&self) -> Vec<u32> {
        let loose = self.loose();
        let mut entered = self.suspect_starts();
        entered.extend(loose.iter().filter_map(|piece| self.links.next(piece.last()).unit()));
        loose.iter().map(|piece| piece.start).filter(|unit| !entered.contains(unit)).collect()
    }

    /// Gives a node its chain, and its condition. Units that are already taken will be copied.
    pub fn resolve(&mut self, volume: &mut Volume, mut resolution: Resolution) {
        let (node, units) = (resolution.claim.node, volume.units);
        let mut position = 0;
        for &extent in &resolution.chain {
            for shared in self.taken.runs(extent, true) {
                volume.cross_linked.push(shared);
                let at = position + (shared.start - extent.start);
                Extent::new(at, shared.len).push_onto(&mut resolution.borrowed);
            }
            for fresh in self.taken.runs(extent, false).collect::<Vec<_>>() {
                self.take_reviving(fresh);
            }
            position += extent.len;
        }
        volume.set_extents(node, &resolution.chain);
        if let Some((certain, why)) = resolution.guess {
            volume.mark_guessed(node, units.bytes(certain), why);
        }
        if let Some(shared) = resolution.borrowed.first()
            && !volume[node].is_dir()
            && self.sharing.get(&node) != Some(&Sharing::SameFile)
        {
            let count = units.count(resolution.borrowed.total());
            let why =
                format!("it shares {count} with another file, so the data there may be wrong");
            volume.mark_guessed(node, units.bytes(shared.start), why);
        }
        self.resolutions.push(resolution);
    }

    /// Takes units of which some may be marked free, and keeps those out of the free space.
    pub(super) fn take_reviving(&mut self, piece: Extent) {
        self.take(&[piece]);
        for unmarked in self.links.unallocated_in(piece) {
            unmarked.push_onto(&mut self.revived);
            self.taken_total = None;
        }
    }

    /// The destroyed range that holds the entry of any of `units`, by its index.
    pub fn destroyed_at(&self, units: Extent) -> Option<usize> {
        let index = self.destroyed.partition_point(|range| range.units.end() <= units.start);
        self.destroyed.get(index)?.units.intersection(units)?;
        Some(index)
    }

    pub(super) fn destroyed_units(&self) -> Vec<Extent> {
        DestroyedUnits::units_of(&self.destroyed)
    }
}
