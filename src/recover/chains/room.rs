//! Where a file can have gone on, when the table no longer says.
//!
//! Allocators work upwards. So from a dead end a file most likely ran straight on, and if something
//! was in the way, through the next units that nothing else holds.

use foldhash::HashMap;

use super::links::Next;
use super::solver::{Chains, Stop};
use crate::model::{Extent, Runs};

/// What the rules share: the units without an entry, and the lost pieces among them.
pub(super) struct Room<'a> {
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
    tails: HashMap<u32, Vec<Vec<Extent>>>,
}

/// A chain that runs straight on from a dead end.
pub(super) struct Straight {
    pub chain: Vec<Extent>,
    /// It ends just where something else is known to start, or at a surviving end mark.
    pub tiles: bool,
}

impl<'a> Room<'a> {
    /// Of more tails of one length than this, only the nearest are tried.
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
        let below = |limit: u32| self.dead_ends.partition_point(|&other| other < limit);
        below(unit.saturating_add(1)) - below(unit)
    }

    pub fn is_head(&self, unit: u32) -> bool {
        self.heads.binary_search(&unit).is_ok()
    }

    /// The units of `open` from `unit` on, at most `limit`, up to what something else has or starts.
    pub fn run_from(&self, chains: &Chains, open: &[Extent], unit: u32, limit: u32) -> Extent {
        let index = open.partition_point(|run| run.end() <= unit);
        let Some(run) = open.get(index).filter(|run| run.contains(unit)) else {
            return Extent::new(unit, 0);
        };
        let next_start = self.dead_ends.get(self.dead_ends.partition_point(|&other| other <= unit));
        let end = run.end().min(unit.saturating_add(limit)).min(*next_start.unwrap_or(&u32::MAX));
        Extent::between(unit, chains.taken.first(Extent::between(unit, end), true).unwrap_or(end))
    }

    /// The `missing` units from the dead end `unit` on, if nothing is in their way. Where `open`
    /// ends at a lost piece, the chain follows that.
    pub fn straight_on(
        &self,
        chains: &mut Chains,
        open: &[Extent],
        mut unit: u32,
        missing: u32,
    ) -> Option<Straight> {
        let mut chain = Vec::new();
        let mut left = missing;
        // Each turn enters another lost piece by its head, so a piece that comes again is a ring.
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
                return Some(Straight { chain, tiles: is_bounded });
            }
            if run.len == 0 || !self.is_head(next) || entered.contains(&next) {
                return None;
            }
            entered.push(next);
            chains.spend(entered.len() as u64);
            let (piece, stop) = chains.trace(Next::Unit(next), left);
            chain = chain.joined(&piece);
            left -= piece.total();
            match stop {
                Stop::End if left == 0 => return Some(Straight { chain, tiles: true }),
                Stop::Free(dead_end) if left > 0 && chain.position(dead_end).is_none() => {
                    unit = dead_end;
                }
                _ => return None,
            }
        }
        None
    }

    /// Up to `missing` units of `open` from `from` on, stepping over what others have or start.
    pub fn step_over(
        &self,
        chains: &mut Chains,
        open: &[Extent],
        from: u32,
        missing: u32,
    ) -> Vec<Extent> {
        let mut chain = Vec::new();
        let mut left = missing;
        for area in &open[open.partition_point(|run| run.end() <= from)..] {
            let mut at = area.start.max(from);
            while left > 0 && chains.has_budget() {
                let rest = Extent::between(at, area.end());
                let unit = chains.taken.first(rest, false).unwrap_or(area.end());
                chains.spend_on(&[Extent::between(at, unit)]);
                if unit == area.end() {
                    break;
                }
                // What follows another chain's dead end is that chain's.
                let is_anothers = self.chains_into(unit) > 0;
                let run = self.run_from(chains, open, unit, left);
                if !is_anothers {
                    run.push_onto(&mut chain);
                    left -= run.len;
                }
                at = run.end();
            }
            if left == 0 || !chains.has_budget() {
                break;
            }
        }
        chain
    }

    /// Up to `missing` units for a chain that was freed from the dead end `unit` on.
    pub fn freed_chain(&self, chains: &mut Chains, unit: u32, missing: u32) -> Vec<Extent> {
        if let Some(straight) = self.straight_on(chains, self.free, unit, missing) {
            return straight.chain;
        }
        let run = self.run_from(chains, self.free, unit, missing);
        if run.len == 0 {
            return Vec::new();
        }
        [run].joined(&self.step_over(chains, self.free, run.end(), missing - run.len))
    }
}
