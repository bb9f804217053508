//! Making one table out of copies that differ.
//!
//! The tree is read with each copy. A chain that is sound in a copy is taken from it; the other
//! entries are weighed one by one.

use std::sync::Arc;

use super::read::read;
use crate::check::UnitSet;
use crate::check::chains::{Links, Next};
use crate::device::{Device, Overlay, Shared, Span};
use crate::format::fat::geometry::{FIRST_CLUSTER, Geometry};
use crate::model::{Action, Code, Extent, Finding, Fix, Runs};
use crate::text;

/// Copies after these are overwritten without being asked.
const MAX_WITNESSES: usize = 4;

pub struct Table {
    pub links: Links,
    /// The copies as they are, if they differ.
    pub witnesses: Vec<Links>,
    /// The volume with the merged table in every copy.
    pub merged: Shared,
    pub finding: Option<Finding>,
}

/// How the tree fares with one copy of the table.
pub struct Trial {
    /// The clusters of the files and directories that have no fault.
    pub sound: UnitSet,
    pub faults: usize,
}

impl Table {
    /// `copies` are the ones in use.
    pub fn read(
        device: &Shared,
        geometry: &Geometry,
        copies: &[u32],
        media: u8,
        try_out: impl Fn(&Links) -> Trial,
    ) -> Self {
        let (links, differing) = read(device.as_ref(), geometry, copies);
        if differing.is_empty() {
            return Self { links, witnesses: Vec::new(), merged: device.clone(), finding: None };
        }
        let others = copies.iter().take(MAX_WITNESSES).skip(1);
        let others = others.map(|&copy| read(device.as_ref(), geometry, &[copy]).0);
        let witnesses: Vec<Links> = std::iter::once(links).chain(others).collect();
        let mut merger = Merger {
            geometry,
            copies,
            media,
            entered: agreed_targets(&witnesses),
            trials: witnesses.iter().map(try_out).collect(),
            witnesses: &witnesses,
            image: Overlay::new(device.clone()),
            actions: Vec::new(),
            disputed: Vec::new(),
            first_wrong: None,
            taken_from: vec![0; witnesses.len()],
        };
        differing.into_iter().for_each(|group| merger.merge(group));
        let finding = merger.finding();
        let merged: Shared =
            if finding.is_some() { Arc::new(merger.image) } else { device.clone() };
        let links = read(merged.as_ref(), geometry, &copies[..1]).0;
        Self { links, witnesses, merged, finding }
    }
}

/// The clusters that every copy links to from the same place.
fn agreed_targets(witnesses: &[Links]) -> UnitSet {
    let mut targets = UnitSet::new(witnesses[0].range.end());
    for cluster in witnesses[0].runs.iter().flat_map(|run| run.extent.units()) {
        if let next @ Next::Unit(target) = witnesses[0].next(cluster)
            && witnesses[1..].iter().all(|other| other.next(cluster) == next)
        {
            targets.insert(Extent::unit(target));
        }
    }
    targets
}

/// How far an entry can be believed, least first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Credit {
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
    witnesses: &'a [Links],
    entered: UnitSet,
    trials: Vec<Trial>,
    image: Overlay,
    actions: Vec<Action>,
    disputed: Vec<Extent>,
    first_wrong: Option<Span>,
    /// How many disputed entries each witness had right.
    taken_from: Vec<u64>,
}

impl Merger<'_> {
    fn credit(&self, cluster: u32, value: u32) -> Credit {
        let width = self.geometry.width();
        let is_free = |cluster| self.witnesses.iter().all(|copy| copy.next(cluster) == Next::Free);
        match (cluster, width.meaning(value)) {
            (0, _) if value == width.mask() & !0xFF | u32::from(self.media) => Credit::End,
            (1, _) if self.clean(value) > width.mask() - 8 => Credit::End,
            (..FIRST_CLUSTER, _) => Credit::Impossible,
            (_, Next::Free) => Credit::Free,
            (_, Next::Bad) => Credit::Bad,
            (_, Next::End) => Credit::End,
            (_, Next::Unit(next)) if self.witnesses[0].range.contains(next) => {
                let is_misfit = next == cluster || self.entered.contains(next) || is_free(next);
                if is_misfit { Credit::Misfit } else { Credit::Link }
            }
            _ => Credit::Impossible,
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
        let versions: Vec<Vec<u8>> = spans.iter().map(|&span| self.image.bytes(span)).collect();
        let value = |copy: usize, cluster: u32| width.get(&versions[copy], cluster - group.start);
        let differs = |&cluster: &u32| {
            let plain =
                |copy| if cluster == 1 { self.clean(value(copy, 1)) } else { value(copy, cluster) };
            (1..versions.len()).any(|copy| plain(copy) != plain(0))
        };
        let disputed: Vec<u32> = group.units().filter(differs).collect();
        let heard = 0..self.witnesses.len();
        let credits: Vec<Vec<Credit>> = (heard.clone())
            .map(|copy| disputed.iter().map(|&at| self.credit(at, value(copy, at))).collect())
            .collect();
        let faults: Vec<usize> =
            credits.iter().map(|all| all.iter().filter(|&&c| c < Credit::Free).count()).collect();
        // Erased flash reads as ones, and a sector that is mostly nonsense is right only by chance.
        let is_ruined = |copy: usize| {
            let is_erased = versions[copy].iter().all(|&byte| byte == 0xFF);
            let is_nonsense = faults[copy] > 8 && faults[copy] * 2 > disputed.len();
            is_erased || is_nonsense
        };
        let ruined: Vec<bool> = heard.clone().map(is_ruined).collect();
        let base = heard.clone().min_by_key(|&copy| (ruined[copy], faults[copy])).unwrap_or(0);
        let mut merged = versions[base].clone();
        for (index, &cluster) in disputed.iter().enumerate() {
            let rank = |&copy: &usize| {
                let agreeing = heard.clone().filter(|&n| value(n, cluster) == value(copy, cluster));
                let Trial { sound, faults: in_tree } = &self.trials[copy];
                let order = std::cmp::Reverse((*in_tree, faults[copy], copy));
                let credit = credits[copy][index];
                (!ruined[copy], sound.contains(cluster), credit, agreeing.count(), order)
            };
            let best = heard.clone().max_by_key(rank).unwrap_or(0);
            width.set(&mut merged, cluster - group.start, value(best, cluster));
            self.taken_from[best] += 1;
            Extent::unit(cluster).push_onto(&mut self.disputed);
            let wrong = (0..versions.len()).find(|&n| value(n, cluster) != value(best, cluster));
            let wrong = wrong.map(|n| self.geometry.entries(self.copies[n], Extent::unit(cluster)));
            self.first_wrong = self.first_wrong.or(wrong);
        }
        let source = versions.iter().position(|version| *version == merged).map(|n| spans[n]);
        for (span, _) in spans.iter().zip(&versions).filter(|(_, version)| **version != merged) {
            self.put(span.start, source, &merged);
        }
    }

    /// Copying instead of writing keeps the plan small when a whole table is replaced.
    fn put(&mut self, at: u64, source: Option<Span>, bytes: &[u8]) {
        let Some(source) = source else {
            self.image.write(at, bytes);
            return self.actions.push(Action::Write { at, bytes: bytes.to_vec() });
        };
        self.image.copy(source, at);
        match self.actions.last_mut() {
            Some(Action::Copy { from, to })
                if from.end() == source.start && *to + from.len == at =>
            {
                from.len += source.len;
            }
            _ => self.actions.push(Action::Copy { from: source, to: at }),
        }
    }

    fn finding(&mut self) -> Option<Finding> {
        let span = self.first_wrong?;
        let entries = text::count(self.disputed.total(), "entry");
        let message = format!("the FATs differ in {entries}: {}", self.disputed.listed());
        let sources = self.taken_from.iter().zip(self.copies).filter(|(count, _)| **count > 0);
        let sources: Vec<String> = sources
            .map(|(&count, copy)| format!("{} from FAT {}", text::count(count, "entry"), copy + 1))
            .collect();
        let summary = format!("write {} to every copy", sources.join(" and "));
        let fix = Fix::new(summary, std::mem::take(&mut self.actions));
        Some(Finding::new(Code::TableCopiesDiffer, message).at(span).fix(fix))
    }
}
