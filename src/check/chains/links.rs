//! An allocation table, held as runs instead of an entry per unit.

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
        rest.bad.iter().for_each(|extent| extent.push_onto(&mut self.bad));
        self.run_start = rest.run_start;
    }

    pub fn finish(mut self) -> Links {
        self.free(Extent::new(self.range.end(), 0));
        let reach = self.runs.last().map_or(0, |run| run.extent.end());
        let shift = (reach / (self.runs.len() as u32 / 2).max(1)).max(1).ilog2();
        let mut buckets = Vec::with_capacity((reach >> shift) as usize + 2);
        for (index, run) in self.runs.iter().enumerate() {
            let through = (run.extent.last() >> shift) as usize + 1;
            buckets.resize(through.max(buckets.len()), index as u32);
        }
        Links { range: self.range, runs: self.runs, bad: self.bad, buckets, shift }
    }
}

pub struct Links {
    pub range: Extent,
    /// In order of unit.
    pub runs: Vec<Run>,
    pub bad: Vec<Extent>,
    /// For each `1 << shift` units, the first run that reaches them.
    buckets: Vec<u32>,
    shift: u32,
}

impl Links {
    /// The index of the run that holds `unit`.
    #[inline]
    pub fn run_at(&self, unit: u32) -> Option<usize> {
        let bucket = (unit >> self.shift) as usize;
        let first = *self.buckets.get(bucket)? as usize;
        let last = self.buckets.get(bucket + 1).map_or(self.runs.len(), |&next| next as usize);
        let index = first + self.runs[first..last].partition_point(|run| run.extent.end() <= unit);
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
        let mut free = Vec::new();
        let mut at = self.range.start;
        for run in &self.runs {
            Extent::between(at, run.extent.start).push_onto(&mut free);
            at = run.extent.end();
        }
        Extent::between(at, self.range.end()).push_onto(&mut free);
        free.without(&self.bad)
    }

    /// The units that more than one link leads to.
    pub fn junctions(&self) -> HashSet<u32> {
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
        junctions
    }

    /// What a pointer to `unit` is worth.
    pub fn pointer(&self, unit: u32) -> Next {
        if self.range.contains(unit) { Next::Unit(unit) } else { Next::Invalid }
    }
}
