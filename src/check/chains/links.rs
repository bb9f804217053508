//! An allocation table, held as runs instead of an entry per unit.

use std::ops::Range;

use foldhash::HashSet;

use crate::check::UnitSet;
use crate::model::{Extent, Runs};

/// What a table entry says, or what a first-unit field says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Free,
    End,
    Bad,
    /// A unit that exists.
    Unit(u32),
    Invalid,
}

impl Next {
    pub fn unit(self) -> Option<u32> {
        if let Self::Unit(unit) = self { Some(unit) } else { None }
    }
}

const END: u32 = u32::MAX;
const INVALID: u32 = u32::MAX - 1;

/// Units that each link to the one after, but for the last.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub extent: Extent,
    next: u32,
}

impl Run {
    #[inline]
    pub fn next(self) -> Next {
        match self.next {
            END => Next::End,
            INVALID => Next::Invalid,
            unit => Next::Unit(unit),
        }
    }
}

/// Takes the entries of a table in order. Entries that link to the following unit are skipped.
pub struct LinksBuilder {
    range: Extent,
    runs: Vec<Run>,
    bad: Vec<Extent>,
    run_start: u32,
}

impl LinksBuilder {
    pub fn new(range: Extent) -> Self {
        Self::part(range, range.start)
    }

    /// A builder for the entries from `start` on, to be [appended](Self::append) to another.
    pub fn part(range: Extent, start: u32) -> Self {
        Self { range, runs: Vec::new(), bad: Vec::new(), run_start: start }
    }

    /// The entry of `unit`. Giving a link to the following unit ends the run there.
    #[inline]
    pub fn entry(&mut self, unit: u32, next: Next) {
        let next = match next {
            Next::Free => return self.free(Extent::unit(unit)),
            Next::Bad => {
                Extent::unit(unit).push_onto(&mut self.bad);
                return self.free(Extent::unit(unit));
            }
            Next::End => END,
            Next::Unit(next) if self.range.contains(next) => next,
            Next::Unit(_) | Next::Invalid => INVALID,
        };
        self.runs.push(Run { extent: Extent::between(self.run_start, unit + 1), next });
        self.run_start = unit + 1;
    }

    #[inline]
    pub fn free(&mut self, extent: Extent) {
        if self.run_start < extent.start {
            self.entry(extent.start - 1, Next::Unit(extent.start));
        }
        self.run_start = extent.end();
    }

    /// Adds the entries of a builder that began at `start`.
    pub fn append(&mut self, start: u32, rest: Self) {
        self.free(Extent::new(start, 0));
        self.runs.extend(rest.runs);
        for extent in rest.bad {
            extent.push_onto(&mut self.bad);
        }
        self.run_start = rest.run_start;
    }

    pub fn finish(mut self) -> Links {
        self.free(Extent::new(self.range.end(), 0));
        let reach = self.runs.last().map_or(0, |run| run.extent.end());
        let mut index = vec![Ends::default(); reach.div_ceil(Ends::UNITS) as usize];
        let mut filled = 0;
        for (number, last) in (0..).zip(self.runs.iter().map(|run| run.extent.last())) {
            let at = (last / Ends::UNITS) as usize;
            if at >= filled {
                for ends in &mut index[filled..=at] {
                    ends.before = number;
                }
                filled = at + 1;
            }
            index[at].bits |= 1 << (last % Ends::UNITS);
        }
        Links { range: self.range, runs: self.runs, bad: self.bad, index }
    }
}

/// Which of some units end a run, and how many runs end before them.
#[derive(Clone, Copy, Default)]
#[repr(Rust, packed(4))]
struct Ends {
    bits: u64,
    before: u32,
}

impl Ends {
    const UNITS: u32 = u64::BITS;
}

pub struct Links {
    pub range: Extent,
    /// In order of unit.
    pub runs: Vec<Run>,
    pub bad: Vec<Extent>,
    index: Vec<Ends>,
}

impl Links {
    /// The index of the first run that ends at or after `unit`.
    #[inline]
    fn run_from(&self, unit: u32) -> usize {
        self.index.get((unit / Ends::UNITS) as usize).map_or(self.runs.len(), |ends| {
            (ends.before + (ends.bits & ((1 << (unit % Ends::UNITS)) - 1)).count_ones()) as usize
        })
    }

    /// The index of the run that holds `unit`.
    #[inline]
    pub fn run_at(&self, unit: u32) -> Option<usize> {
        let index = self.run_from(unit);
        self.runs.get(index).is_some_and(|run| run.extent.start <= unit).then_some(index)
    }

    /// Follows many chains at once. Walking one waits for memory at every run; stepping through
    /// them side by side lets those waits overlap. Returns all their runs, and where each chain's
    /// are; a chain that does not soon reach an end mark has none.
    pub fn trace_many(&self, firsts: impl Iterator<Item = Next>) -> (Vec<Extent>, Vec<Range<u32>>) {
        /// A chain of more runs than this gains little from company, and may be a ring.
        const MAX_RUNS: usize = 256;
        let mut cursors: Vec<(u32, u32)> =
            (0..).zip(firsts.map(|first| first.unit().unwrap_or(INVALID))).collect();
        let (mut counts, mut last_links) = (vec![0; cursors.len()], vec![INVALID; cursors.len()]);
        let (mut steps, mut indices, mut found) = (Vec::new(), Vec::new(), Vec::new());
        steps.reserve(2 * cursors.len());
        let nowhere = Run { extent: Extent::new(END, 0), next: INVALID };
        for _ in 0..MAX_RUNS {
            // Each lookup has a loop of its own, in which no read depends on the one before.
            indices.clear();
            indices.extend(cursors.iter().map(|&(_, unit)| self.run_from(unit)));
            found.clear();
            found.extend(indices.iter().map(|&index| *self.runs.get(index).unwrap_or(&nowhere)));
            let mut kept = 0;
            for (at, run) in found.iter().enumerate() {
                let (chain, unit) = cursors[at];
                let next = if run.extent.start <= unit { run.next } else { INVALID };
                steps.push((chain, Extent::between(unit, run.extent.end())));
                counts[chain as usize] += 1;
                last_links[chain as usize] = next;
                cursors[kept] = (chain, next);
                kept += usize::from(next < INVALID);
            }
            if kept == 0 {
                break;
            }
            cursors.truncate(kept);
        }
        let starts = counts.iter().scan(0, |at, count| Some(std::mem::replace(at, *at + count)));
        let mut places: Vec<Range<u32>> = starts.map(|start| start..start).collect();
        let mut runs = vec![Extent::new(0, 0); steps.len()];
        for (chain, extent) in steps {
            if last_links[chain as usize] == END {
                let place = &mut places[chain as usize];
                runs[place.end as usize] = extent;
                place.end += 1;
            }
        }
        (runs, places)
    }

    pub fn next(&self, unit: u32) -> Next {
        match self.run_at(unit).map(|index| self.runs[index]) {
            Some(run) if unit == run.extent.last() => run.next(),
            Some(_) => Next::Unit(unit + 1),
            None if self.is_bad(unit) => Next::Bad,
            None => Next::Free,
        }
    }

    fn is_bad(&self, unit: u32) -> bool {
        let index = self.bad.partition_point(|extent| extent.end() <= unit);
        self.bad.get(index).is_some_and(|extent| extent.contains(unit))
    }

    /// The units that are marked free.
    pub fn free(&self) -> Vec<Extent> {
        let mut free = Vec::new();
        let mut at = self.range.start;
        for run in &self.runs {
            Extent::between(at, run.extent.start).push_onto(&mut free);
            at = run.extent.end();
        }
        Extent::between(at, self.range.end()).push_onto(&mut free);
        free.without(&self.bad)
    }

    /// The parts of `units` that no run holds.
    pub fn unallocated_in(&self, units: Extent) -> Vec<Extent> {
        let mut parts = Vec::new();
        let mut at = units.start;
        let runs = self.runs[self.run_from(units.start)..].iter();
        for held in runs.map_while(|run| run.extent.intersection(units)) {
            Extent::between(at, held.start).push_onto(&mut parts);
            at = held.end();
        }
        Extent::between(at, units.end()).push_onto(&mut parts);
        parts
    }

    /// This table with the entries of `units`, a sorted set, taken as free.
    pub fn without(&self, units: &[Extent]) -> Self {
        let mut builder = LinksBuilder::part(self.range, self.range.end());
        for run in &self.runs {
            for extent in [run.extent].without(units) {
                let next = if extent.end() == run.extent.end() { run.next } else { extent.end() };
                builder.runs.push(Run { extent, next });
            }
        }
        builder.bad = self.bad.without(units);
        builder.finish()
    }

    /// The units that more than one link leads to.
    pub fn junctions(&self) -> HashSet<u32> {
        self.targets().1
    }

    /// The units that a link leads to, and those that more than one does.
    pub fn targets(&self) -> (UnitSet, HashSet<u32>) {
        let mut entered = UnitSet::new(self.range.end());
        for run in &self.runs {
            entered.insert(Extent::between(run.extent.start + 1, run.extent.end()));
        }
        let mut junctions = HashSet::default();
        for target in self.runs.iter().filter_map(|run| run.next().unit()) {
            if entered.contains(target) {
                junctions.insert(target);
            }
            entered.insert(Extent::unit(target));
        }
        (entered, junctions)
    }

    /// What a pointer to `unit` is worth.
    pub fn pointer(&self, unit: u32) -> Next {
        if self.range.contains(unit) { Next::Unit(unit) } else { Next::Invalid }
    }
}
