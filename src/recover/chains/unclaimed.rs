//! The units that no chain has claimed, as a [`SpaceMap`], and the lost chains among them.

use foldhash::HashMap;

use super::links::Next;
use super::solver::{Chains, Stop};
use crate::device::Span;
use crate::model::{Extent, Runs};
use crate::recover::placement::{SpaceMap, first_part};

pub(super) struct UnclaimedUnits<'a> {
    /// Marked free, or unknown.
    pub free: &'a [Extent],
    /// Those whose entries are destroyed.
    pub unknown: Vec<Extent>,
    /// The dead ends of all chains, in order, once for each. Something is known to start there, so
    /// no other file runs through.
    dead_ends: Vec<u32>,
    /// The first units of lost pieces, in order.
    pub heads: Vec<u32>,
    /// The lost pieces that reach an end mark, by length and then in order.
    pub tails: HashMap<u32, Vec<Vec<Extent>>>,
}

/// A chain that is contiguous from a dead end on.
pub(super) struct ContiguousChain {
    pub chain: Vec<Extent>,
    /// It ends exactly where something else is known to start, or at a surviving end mark.
    pub fills_gap: bool,
}

/// The units of `open` that are not taken, for a file that needs `missing` more.
#[derive(Clone, Copy)]
struct OpenUnits<'a> {
    chains: &'a Chains<'a>,
    open: &'a [Extent],
    dead_ends: &'a [u32],
    missing: u32,
}

impl SpaceMap for OpenUnits<'_> {
    /// A run is cut at what the file needs, since finding its real end takes time.
    fn first_free(self, within: Span) -> Option<Span> {
        let (within, taken) = (Extent::from_span(within), &self.chains.taken);
        let later = &self.open[self.open.partition_point(|run| run.end() <= within.start)..];
        later.iter().map_while(|area| area.intersection(within)).find_map(|area| {
            let start = taken.first(area, false).unwrap_or(area.end());
            self.chains.spend_on(&[Extent::between(area.start, start)]);
            let run = Extent::new(start, self.missing).intersection(area)?;
            Some(Extent::between(start, taken.first(run, true).unwrap_or(run.end())).as_span())
        })
    }

    fn first_start(self, within: Span) -> Option<u64> {
        let index = self.dead_ends.partition_point(|&unit| u64::from(unit) < within.start);
        self.dead_ends.get(index).map(|&unit| unit.into()).filter(|&unit| within.contains(unit))
    }
}

impl<'a> UnclaimedUnits<'a> {
    /// Each tail that is tried costs two reads, so only the nearest of one length are. A search that
    /// fails after leaving some out reports that.
    const MAX_TAILS: usize = 16;

    pub fn new(chains: &mut Chains, free: &'a [Extent]) -> Self {
        let links = chains.links;
        let linked = chains.loose().into_iter().map(|piece| links.next(piece.last()));
        let targets = chains.suspects.iter().map(|claim| claim.first).chain(linked);
        let mut dead_ends: Vec<u32> =
            targets.filter_map(Next::unit).filter(|&unit| links.next(unit) == Next::Free).collect();
        dead_ends.sort_unstable();
        let heads = chains.heads();
        let mut tails: HashMap<u32, Vec<Vec<Extent>>> = HashMap::default();
        for &head in &heads {
            if let (tail, Stop::End) = chains.trace(Next::Unit(head), u32::MAX) {
                tails.entry(tail.total()).or_default().push(tail);
            }
        }
        Self { free, unknown: chains.destroyed_units(), dead_ends, heads, tails }
    }

    /// The tails of `length` units that start nearest to `unit`.
    pub fn tails_near(&self, length: u32, unit: u32) -> &[Vec<Extent>] {
        let all = self.tails.get(&length).map_or(&[][..], Vec::as_slice);
        let after = all.partition_point(|tail| tail[0].start < unit);
        let last_window = all.len().saturating_sub(Self::MAX_TAILS);
        let first = after.saturating_sub(Self::MAX_TAILS / 2).min(last_window);
        &all[first..all.len().min(first + Self::MAX_TAILS)]
    }

    /// How many tails of `length` units [`Self::tails_near`] leaves out.
    pub fn tails_left_out(&self, length: u32) -> usize {
        self.tails.get(&length).map_or(0, |all| all.len().saturating_sub(Self::MAX_TAILS))
    }

    pub fn has_tails(&self, length: u32) -> bool {
        self.tails.contains_key(&length)
    }

    /// How many chains lead to the dead end `unit`.
    pub fn chains_into(&self, unit: u32) -> usize {
        let from = self.dead_ends.partition_point(|&other| other < unit);
        self.dead_ends[from..].partition_point(|&other| other == unit)
    }

    /// The units of `open` from `unit` on, at most `missing`, up to what something else has or starts.
    pub fn run_from(&self, chains: &Chains, open: &[Extent], unit: u32, missing: u32) -> Extent {
        let map = OpenUnits { chains, open, dead_ends: &self.dead_ends, missing };
        Extent::from_span(map.contiguous_run(Extent::new(unit, missing).as_span()))
    }

    /// The `missing` units from the dead end `unit` on, if nothing is in their way. Where `open`
    /// ends at a lost piece, the chain follows that.
    pub fn contiguous_chain(
        &self,
        chains: &mut Chains,
        open: &[Extent],
        mut unit: u32,
        missing: u32,
    ) -> Option<ContiguousChain> {
        let mut chain = Vec::new();
        let mut left = missing;
        // Each turn enters another lost piece by its head, so a piece that comes again is a loop.
        let mut entered = Vec::new();
        while chains.has_budget() {
            let run = self.run_from(chains, open, unit, left);
            chains.spend_on(&[run]);
            run.push_onto(&mut chain);
            left -= run.len;
            let next = run.end();
            if left == 0 {
                let is_bounded = chains.links.next(next) != Next::Free
                    || !chains.links.range.contains(next)
                    || chains.is_taken(next)
                    || self.chains_into(next) > 0;
                return Some(ContiguousChain { chain, fills_gap: is_bounded });
            }
            if run.len == 0 || self.heads.binary_search(&next).is_err() || entered.contains(&next) {
                return None;
            }
            entered.push(next);
            chains.budget.spend(entered.len() as u64);
            let (piece, stop) = chains.trace(Next::Unit(next), left);
            chain = chain.joined(&piece);
            left -= piece.total();
            match stop {
                Stop::End if left == 0 => return Some(ContiguousChain { chain, fills_gap: true }),
                Stop::Free(dead_end) if left > 0 && chain.position(dead_end).is_none() => {
                    unit = dead_end;
                }
                _ => return None,
            }
        }
        None
    }

    /// Up to `missing` units of `open` from `from` on, around what others have or start.
    pub fn around(&self, chains: &Chains, open: &[Extent], from: u32, missing: u32) -> Vec<Extent> {
        if missing == 0 || !chains.has_budget() {
            return Vec::new();
        }
        let map = OpenUnits { chains, open, dead_ends: &self.dead_ends, missing };
        let runs = map.runs_around(Extent::between(from, u32::MAX).as_span(), None);
        let part = first_part(runs.take_while(|_| chains.has_budget()), missing.into());
        let mut chain = Vec::new();
        for run in part {
            Extent::from_span(run).push_onto(&mut chain);
        }
        chain
    }

    /// Up to `missing` units for a chain that was freed from the dead end `unit` on.
    pub fn freed_chain(&self, chains: &mut Chains, unit: u32, missing: u32) -> Vec<Extent> {
        if let Some(straight) = self.contiguous_chain(chains, self.free, unit, missing) {
            return straight.chain;
        }
        let run = self.run_from(chains, self.free, unit, missing);
        if run.len == 0 {
            return Vec::new();
        }
        [run].joined(&self.around(chains, self.free, run.end(), missing - run.len))
    }
}
