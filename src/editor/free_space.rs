//! The free units of a volume that is being changed.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Extent, Runs};

#[derive(Clone, Default)]
pub struct FreeSpace {
    by_start: BTreeMap<u32, u32>,
    by_length: BTreeSet<(u32, u32)>,
    total: u32,
    /// What was put in or taken out since [`Self::take_changed`], once that has been called.
    changed: Option<Vec<Extent>>,
    /// The units to give out last, and the free space without them.
    spared: Option<(Vec<Extent>, Box<FreeSpace>)>,
}

impl FreeSpace {
    pub fn new(extents: &[Extent]) -> Self {
        let mut free = Self::default();
        for &extent in extents {
            free.insert(extent);
        }
        free
    }

    pub fn total(&self) -> u32 {
        self.total
    }

    /// Gives out the sorted `extents`, where deleted files lie, only when nothing else will do.
    pub fn spare(&mut self, extents: Vec<Extent>) {
        let others = Self::new(&self.runs().collect::<Vec<_>>().without(&extents));
        self.spared = Some((extents, Box::new(others)));
    }

    /// The part to take `len` units from: that which is not spared, if it has enough.
    pub fn preferred_for(&self, len: u32) -> &Self {
        match &self.spared {
            Some((_, others)) if others.total >= len => others,
            _ => self,
        }
    }

    /// In order of unit.
    pub fn runs(&self) -> impl DoubleEndedIterator<Item = Extent> + '_ {
        self.by_start.iter().map(|(&start, &len)| Extent::new(start, len))
    }

    pub fn run_at(&self, unit: u32) -> Option<Extent> {
        let (&start, &len) = self.by_start.range(..=unit).next_back()?;
        Some(Extent::new(start, len)).filter(|run| run.contains(unit))
    }

    /// The free parts of `extent`, in order.
    pub fn runs_in(&self, extent: Extent) -> impl Iterator<Item = Extent> + '_ {
        let first = self.run_at(extent.start).map_or(extent.start, |run| run.start);
        let runs = self.by_start.range(first..extent.end());
        runs.filter_map(move |(&start, &len)| Extent::new(start, len).intersection(extent))
    }

    /// The units that may have become free or used since the last call, as a set. `None` the
    /// first time, when that is not known.
    pub fn take_changed(&mut self) -> Option<Vec<Extent>> {
        self.changed.replace(Vec::new()).map(Extent::merged)
    }

    /// The shortest run of at least `len` units.
    pub fn best_fit(&self, len: u32) -> Option<Extent> {
        self.by_length.range((len, 0)..).next().map(|&(len, start)| Extent::new(start, len))
    }

    /// The last free units before `end`.
    pub fn last_before(&self, end: u32) -> Option<Extent> {
        let (&start, &len) = self.by_start.range(..end).next_back()?;
        Some(Extent::between(start, end.min(start + len)))
    }

    pub fn largest(&self) -> Option<Extent> {
        self.by_length.last().map(|&(len, start)| Extent::new(start, len))
    }

    pub fn insert(&mut self, extent: Extent) {
        if extent.len == 0 || extent.is_hole() {
            return;
        }
        self.remove(extent);
        if let Some((spared, others)) = &mut self.spared {
            for part in [extent].without(spared) {
                others.insert(part);
            }
        }
        let before = extent.start.checked_sub(1).and_then(|unit| self.run_at(unit));
        let after = self.run_at(extent.end());
        for run in before.into_iter().chain(after) {
            self.drop_run(run);
        }
        self.add_run(Extent::between(
            before.unwrap_or(extent).start,
            after.unwrap_or(extent).end(),
        ));
    }

    /// Takes out whatever part of `extent` is free.
    pub fn remove(&mut self, extent: Extent) {
        if let Some(changed) = &mut self.changed {
            extent.push_onto(changed);
        }
        if let Some((_, others)) = &mut self.spared {
            others.remove(extent);
        }
        while let Some((&start, &len)) = self.by_start.range(..extent.end()).next_back()
            && let run = Extent::new(start, len)
            && run.intersection(extent).is_some()
        {
            self.drop_run(run);
            self.add_run(Extent::between(run.start, extent.start));
            self.add_run(Extent::between(extent.end(), run.end()));
        }
    }

    fn add_run(&mut self, run: Extent) {
        if run.len > 0 {
            self.by_start.insert(run.start, run.len);
            self.by_length.insert((run.len, run.start));
            self.total += run.len;
        }
    }

    fn drop_run(&mut self, run: Extent) {
        self.by_start.remove(&run.start);
        self.by_length.remove(&(run.len, run.start));
        self.total -= run.len;
    }
}
