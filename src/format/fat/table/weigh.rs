//! Choosing between copies of the table that differ in single entries, as after a power cut.
//!
//! The tree is read with each copy, and this decides entry by entry. An entry of a chain that is
//! sound in one copy is taken from it. Failing that the more believable value wins, then the
//! majority, then the copy with fewer faults.
//!
//! For example, the first FAT has freed the chain of a file whose entry is still there, and has the
//! chain of a new file that the second lacks. Each chain is taken from the copy that has it.

use std::cmp::Reverse;

use super::patches::TableEdits;
use super::rules::FatChains;
use crate::check::UnitSet;
use crate::device::{Device, Span};
use crate::format::fat::geometry::{FIRST_CLUSTER, Geometry};
use crate::model::{Extent, Runs};
use crate::recover::chains::{Links, Next};
use crate::text;

/// The result of reading the tree with one copy of the table.
pub struct CopyScore {
    /// The clusters of the files and directories whose chains are sound.
    pub sound: UnitSet,
    /// How many are not.
    pub faults: usize,
}

/// Makes the copies agree in the `differing` entries.
pub fn merge(
    rules: &FatChains,
    tables: &[Links],
    scores: &[CopyScore],
    differing: &[Extent],
    patches: &mut TableEdits,
) {
    let mut merger = Merger {
        geometry: &rules.geometry,
        copies: &rules.copies,
        media: rules.media,
        tables,
        entered: agreed_targets(tables),
        scores,
        patches,
        disputed: Vec::new(),
        taken_from: vec![0; tables.len()],
    };
    for &group in differing {
        merger.merge(group);
    }
    merger.describe();
}

/// The clusters that every copy links to from the same place.
fn agreed_targets(tables: &[Links]) -> UnitSet {
    let (first, others) = (&tables[0], &tables[1..]);
    let mut targets = UnitSet::new(first.range.end());
    for run in &first.runs {
        let is_same_run = |other: &Links| {
            other
                .run_at(run.extent.start)
                .is_some_and(|index| other.runs[index].extent == run.extent)
        };
        let mut doubtful = run.extent;
        if others.iter().all(is_same_run) {
            targets.insert(Extent::between(run.extent.start + 1, run.extent.end()));
            doubtful = Extent::unit(run.extent.last());
        }
        for cluster in doubtful.units() {
            if let next @ Next::Unit(target) = first.next(cluster)
                && others.iter().all(|other| other.next(cluster) == next)
            {
                targets.insert(Extent::unit(target));
            }
        }
    }
    targets
}

/// How far an entry can be believed, least first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Plausibility {
    Impossible,
    /// A link to a free cluster, or into the middle of a chain.
    Misfit,
    Free,
    Bad,
    End,
    Link,
}

struct Merger<'a> {
    geometry: &'a Geometry,
    copies: &'a [u32],
    media: u8,
    tables: &'a [Links],
    entered: UnitSet,
    scores: &'a [CopyScore],
    patches: &'a mut TableEdits,
    disputed: Vec<Extent>,
    /// How many disputed entries each copy had right.
    taken_from: Vec<u64>,
}

impl Merger<'_> {
    fn plausibility(&self, cluster: u32, value: u32) -> Plausibility {
        let width = self.geometry.width();
        let is_free = |cluster| self.tables.iter().all(|copy| copy.next(cluster) == Next::Free);
        match (cluster, width.meaning(value)) {
            (0, _) if value == width.mask() & !0xFF | u32::from(self.media) => Plausibility::End,
            (1, _) if self.clean(value) > width.mask() - 8 => Plausibility::End,
            (..FIRST_CLUSTER, _) => Plausibility::Impossible,
            (_, Next::Free) => Plausibility::Free,
            (_, Next::Bad) => Plausibility::Bad,
            (_, Next::End) => Plausibility::End,
            (_, Next::Unit(next)) if self.tables[0].range.contains(next) => {
                let is_misfit = next == cluster || self.entered.contains(next) || is_free(next);
                if is_misfit { Plausibility::Misfit } else { Plausibility::Link }
            }
            _ => Plausibility::Impossible,
        }
    }

    /// Entry 1 without its dirty marks, which systems set in one copy only.
    fn clean(&self, value: u32) -> u32 {
        value | self.geometry.width().state_bits().iter().sum::<u32>()
    }

    fn merge(&mut self, group: Extent) {
        let width = self.geometry.width();
        let spans: Vec<Span> =
            self.copies.iter().map(|&n| self.geometry.entries(n, group)).collect();
        let versions: Vec<Vec<u8>> =
            spans.iter().map(|&span| self.patches.image.bytes(span)).collect();
        let value = |copy: usize, cluster: u32| width.get(&versions[copy], cluster - group.start);
        let differs = |&cluster: &u32| {
            let plain =
                |copy| if cluster == 1 { self.clean(value(copy, 1)) } else { value(copy, cluster) };
            (1..versions.len()).any(|copy| plain(copy) != plain(0))
        };
        let disputed: Vec<u32> = group.units().filter(differs).collect();
        let compared = 0..self.tables.len();
        let plausibilities: Vec<Vec<Plausibility>> = (compared.clone())
            .map(|copy| disputed.iter().map(|&at| self.plausibility(at, value(copy, at))).collect())
            .collect();
        let faults: Vec<usize> = plausibilities
            .iter()
            .map(|all| all.iter().filter(|&&c| c < Plausibility::Free).count())
            .collect();
        let base = compared.clone().min_by_key(|&copy| faults[copy]).unwrap_or(0);
        let mut merged = versions[base].clone();
        for (index, &cluster) in disputed.iter().enumerate() {
            let rank = |&copy: &usize| {
                let agreeing =
                    compared.clone().filter(|&n| value(n, cluster) == value(copy, cluster));
                let CopyScore { sound, faults: in_tree } = &self.scores[copy];
                let order = Reverse((*in_tree, faults[copy], copy));
                let plausibility = plausibilities[copy][index];
                (sound.contains(cluster), plausibility, agreeing.count(), order)
            };
            let best = compared.clone().max_by_key(rank).unwrap_or(0);
            width.set(&mut merged, cluster - group.start, value(best, cluster));
            self.taken_from[best] += 1;
            Extent::unit(cluster).push_onto(&mut self.disputed);
            let wrong = (0..versions.len()).find(|&n| value(n, cluster) != value(best, cluster));
            let wrong = wrong.map(|n| self.geometry.entries(self.copies[n], Extent::unit(cluster)));
            self.patches.first_wrong = self.patches.first_wrong.or(wrong);
        }
        let source = versions.iter().position(|version| *version == merged).map(|n| spans[n]);
        for (span, _) in spans.iter().zip(&versions).filter(|(_, version)| **version != merged) {
            match source {
                Some(source) => self.patches.copy(source, span.start),
                None => self.patches.write(span.start, &merged),
            }
        }
    }

    fn describe(&mut self) {
        if self.disputed.is_empty() {
            return;
        }
        let entries = text::count(self.disputed.total(), "entry");
        self.patches
            .faults
            .push(format!("the FATs differ in {entries}: {}", self.disputed.listed()));
        let sources = self.taken_from.iter().zip(self.copies).filter(|(count, _)| **count > 0);
        let sources: Vec<String> = sources
            .map(|(&count, copy)| format!("{} from FAT {}", text::count(count, "entry"), copy + 1))
            .collect();
        self.patches.remedies.push(format!("copy {} to every FAT", sources.join(" and ")));
    }
}
