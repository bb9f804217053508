//! An allocation table, held as runs instead of an entry per unit.

use std::hint::select_unpredictable;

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

pub(super) const END: u32 = u32::MAX;
pub(super) const INVALID: u32 = u32::MAX - 1;

/// Units that each link to the one after, but for the last.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    pub extent: Extent,
    pub(super) next: u32,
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
    links: Links,
    /// The unit of its first entry.
    start: u32,
    run_start: u32,
    /// How many of the runs are in the index and the totals.
    indexed: usize,
}

impl LinksBuilder {
    pub fn new(range: Extent) -> Self {
        Self::part(range, range.start)
    }

    /// A builder for the entries from `start` on, to be [appended](Self::append) to another.
    pub fn part(range: Extent, start: u32) -> Self {
        let (runs, bad, index, gaps) = Default::default();
        let links = Links { range, runs, bad, allocated: 0, chain_count: 0, index, gaps };
        Self { links, start, run_start: start, indexed: 0 }
    }

    /// The entry of `unit`. Giving a link to the following unit ends the run there.
    #[inline]
    pub fn entry(&mut self, unit: u32, next: Next) {
        match next {
            Next::Free => self.free(Extent::unit(unit)),
            Next::Bad => {
                Extent::unit(unit).push_onto(&mut self.links.bad);
                self.free(Extent::unit(unit));
            }
            Next::End => self.end_run(unit, END),
            Next::Unit(next) => self.link(unit, next, false),
            Next::Invalid => self.end_run(unit, INVALID),
        }
    }

    /// The entry of a `unit` in use, which holds `next` and may be an end mark. Links and end marks
    /// come in no order, so a branch between them would often be mispredicted.
    #[inline]
    pub fn link(&mut self, unit: u32, next: u32, is_end_mark: bool) {
        let linked = select_unpredictable(self.links.range.contains(next), next, INVALID);
        self.end_run(unit, select_unpredictable(is_end_mark, END, linked));
    }

    #[inline]
    fn end_run(&mut self, last: u32, next: u32) {
        self.links.runs.push(Run { extent: Extent::between(self.run_start, last + 1), next });
        self.run_start = last + 1;
    }

    #[inline]
    pub fn free(&mut self, extent: Extent) {
        if self.run_start < extent.start {
            self.link(extent.start - 1, extent.start, false);
        }
        self.run_start = extent.end();
    }

    /// Adds the entries of a part that starts where these end.
    pub fn append(&mut self, mut part: Self) {
        if part.run_start == part.start {
            return;
        }
        // A run that crosses the border stays one, or its file would count as fragmented.
        match part.links.runs.first_mut().filter(|run| run.extent.start == part.start) {
            Some(run) => run.extent = Extent::between(self.run_start, run.extent.end()),
            None => self.free(Extent::new(part.start, 0)),
        }
        self.links.runs.extend(part.links.runs);
        for extent in part.links.bad {
            extent.push_onto(&mut self.links.bad);
        }
        self.run_start = part.run_start;
        self.index_new_runs();
    }

    /// One pass does it all, and is best made while the runs are still in the cache.
    fn index_new_runs(&mut self) {
        let Links { range, runs, allocated, chain_count, index, gaps, .. } = &mut self.links;
        let (old, new) = runs.split_at(self.indexed);
        let Some(last) = new.last() else { return };
        let known = index.len();
        index.resize(last.extent.end().div_ceil(Ends::UNITS) as usize, Ends::default());
        let mut at = old.last().map_or(range.start, |run| run.extent.end());
        let (mut units, mut ends) = (0, 0);
        for run in new {
            if at < run.extent.start {
                gaps.push(Extent::between(at, run.extent.start));
            }
            at = run.extent.start + run.extent.len;
            index[((at - 1) / Ends::UNITS) as usize].bits |= 1 << ((at - 1) % Ends::UNITS);
            (units, ends) = (units + run.extent.len, ends + usize::from(run.next == END));
        }
        for at in known.max(1)..index.len() {
            index[at].before = index[at - 1].before + index[at - 1].bits.count_ones();
        }
        (*allocated, *chain_count) = (*allocated + units, *chain_count + ends);
        self.indexed = runs.len();
    }

    pub fn finish(mut self) -> Links {
        self.free(Extent::new(self.links.range.end(), 0));
        self.index_new_runs();
        let mut links = self.links;
        let reach = links.runs.last().map_or(links.range.start, |run| run.extent.end());
        Extent::between(reach, links.range.end()).push_onto(&mut links.gaps);
        links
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
    /// How many units the runs have.
    pub allocated: u32,
    /// How many runs have an end mark.
    pub chain_count: usize,
    index: Vec<Ends>,
    /// The units between the runs.
    gaps: Vec<Extent>,
}

impl Links {
    /// The index of the first run that ends at or after `unit`.
    #[inline]
    pub(super) fn run_from(&self, unit: u32) -> usize {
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
        self.gaps.without(&self.bad)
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
                builder.links.runs.push(Run { extent, next });
            }
        }
        builder.links.bad = self.bad.without(units);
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
