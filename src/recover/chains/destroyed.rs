//! Recognising the sectors of a table that are destroyed.
//!
//! Given the table as it reads, this decides which entries prove nothing.
//!
//! - *Noise* shows in the table alone: its links lead nowhere, or where other links lead.
//! - An *erased* sector reads as end marks. So does one that holds only one-unit files, so the
//!   entries decide between the two.
//! - A *zeroed* sector reads as free space, and shows only by the chains that lead into it.
//!
//! For example, entries say that files start at 130, 150 and 200, and the sector for 128-255 is all
//! zeros. Three files do not lose their chains by chance, so it is the sector that is gone.

use std::cell::OnceCell;

use foldhash::HashSet;

use super::claim::ChainRules;
use super::links::{Links, Next, Run};
use super::solver::{Chains, Stop};
use crate::check::UnitSet;
use crate::device::{Device, Span, all_zero};
use crate::model::{Extent, Runs};
use crate::recover::destroyed::{DestroyedUnits, EntryArray, Fill, SECTOR};

/// More wrong entries than this in one sector are not separate faults. The value is not critical:
/// noise makes over half of a sector's 128 to 341 entries wrong.
const MIN_MISFITS: usize = 8;

/// Where the table entries of the units in `range` lie.
pub(super) fn entry_array(range: Extent, rules: &dyn ChainRules) -> EntryArray {
    let offset = |index| rules.link_span(range.start + index).start;
    EntryArray { range, start: offset(0), entry_bits: (4 * (offset(2) - offset(0))).max(1) }
}

/// The part of a free run that fills whole sectors.
fn whole_sectors(sectors: EntryArray, run: Extent) -> Extent {
    let (mut first, mut end) = (sectors.sector_of(run.start), sectors.sector_of(run.last()) + 1);
    if sectors.in_sector(first).start < run.start.saturating_sub(1) {
        first += 1;
    }
    if sectors.in_sector(end - 1).end() > run.end() + 1 {
        end -= 1;
    }
    let whole = sectors.entries_in(Span::between(first * SECTOR, end * SECTOR));
    whole.intersection(run).filter(|_| first < end).unwrap_or(Extent::new(run.start, 0))
}

/// The sectors that are erased or noise. `device` holds the table that
/// `links` was read from.
pub fn find(device: &dyn Device, links: &Links, rules: &dyn ChainRules) -> Vec<DestroyedUnits> {
    let sectors = entry_array(links.range, rules);
    let targets = OnceCell::new();
    let mut found = Vec::new();
    let mut rest = &links.runs[..];
    while let Some(first) = rest.first() {
        let sector = sectors.sector_of(first.extent.last());
        let units = sectors.in_sector(sector);
        let count =
            rest.iter().take_while(|run| sectors.sector_of(run.extent.last()) == sector).count();
        let runs;
        (runs, rest) = rest.split_at(count);
        let ends = runs.iter().filter(|run| run.next() == Next::End).count();
        // The entries at either edge may lie partly in another sector.
        let is_all_ends = ends + 2 >= units.len as usize;
        let fill = || Fill::of(&device.bytes(Span::new(sector * SECTOR, SECTOR)));
        if is_all_ends && fill() == Fill::Erased
            || runs.len() - ends > MIN_MISFITS
                && is_noise(links, targets.get_or_init(|| links.targets()), runs)
        {
            found.push(DestroyedUnits { units, fill: fill() });
        }
    }
    found
}

/// Whether the `runs` that end in one sector are random data. Even where files are scattered unit by
/// unit, real links lead to units in use, and no two to the same.
fn is_noise(links: &Links, (entered, junctions): &(UnitSet, HashSet<u32>), runs: &[Run]) -> bool {
    let (mut misfits, mut dead_ends, mut reached) = (0, 0, 0);
    for run in runs {
        match run.next() {
            Next::Unit(unit) if junctions.contains(&unit) => misfits += 1,
            Next::Unit(unit) if links.run_at(unit).is_none() => dead_ends += 1,
            Next::Unit(_) | Next::End => {}
            _ => misfits += 1,
        }
        reached += usize::from(entered.contains(run.extent.last()));
    }
    // Sound links lead to dead ends too, when another sector is zeroed. Their units are reached by
    // other links, though, and those of noise seldom are.
    if 4 * reached < runs.len() {
        misfits += dead_ends;
    }
    // Random links on a full FAT16, the hardest case, still collide in over half the entries.
    misfits > MIN_MISFITS && 3 * misfits > runs.len()
}

impl Chains<'_> {
    /// Takes the entries of `ranges` as unknown. The links must be [without](Links::without) them.
    pub fn set_destroyed(&mut self, ranges: impl IntoIterator<Item = DestroyedUnits>) {
        self.destroyed = DestroyedUnits::merged(self.destroyed.drain(..).chain(ranges));
    }

    /// Of `ranges`, those that are really destroyed. Ask once the sound chains are claimed from
    /// the table as it reads: they show a sector that only looks erased.
    pub fn confirmed_destroyed(&mut self, mut ranges: Vec<DestroyedUnits>) -> Vec<DestroyedUnits> {
        // Where a file that is too short could go straight on, if its end mark were none.
        let mut wanted_units = Vec::new();
        let starts = self.suspect_starts();
        for claim in self.suspects.clone() {
            if let (own, Stop::End) = self.trace(claim.first, u32::MAX)
                && let Some(last) = own.last()
                && Some(own.total()) < claim.wanted
                && !self.is_taken(last.end())
                && !starts.contains(&last.end())
            {
                wanted_units.push(Extent::unit(last.last()));
            }
        }
        let contradicted = Extent::merged(wanted_units);
        let is_in_use = |DestroyedUnits { units, fill }: &DestroyedUnits| {
            let claimed: u32 = self.taken.runs(*units, true).map(|run| run.len).sum();
            let is_contradicted = [*units].without(&contradicted) != [*units];
            *fill == Fill::Erased && 2 * claimed >= units.len && !is_contradicted
        };
        ranges.retain(|range| !is_in_use(range));
        ranges
    }

    /// Whether the entry of `unit` lies in a sector that may be zeroed, since all of it is free.
    pub fn is_in_blank_sector(&self, unit: u32) -> bool {
        if !self.links.range.contains(unit) {
            return false;
        }
        let sectors = entry_array(self.links.range, self.rules);
        let units = sectors.in_sector(sectors.sector_of(unit));
        // The entries at either edge may lie partly in another sector.
        let inner = Extent::between(units.start + 1, units.last());
        self.links.next(unit) == Next::Free && self.links.unallocated_in(inner) == [inner]
    }

    /// The zeroed ranges, if one has cut an entry in half, as it can on FAT12. The half that is
    /// left reads as a link to a low unit, so the tree must be read again without these entries.
    pub fn zeroed_with_torn_entries(&mut self, table: &dyn Device) -> Vec<DestroyedUnits> {
        let (links, range) = (self.links, self.links.range);
        let sectors = entry_array(range, self.rules);
        if (8 * SECTOR).is_multiple_of(sectors.entry_bits) {
            return Vec::new();
        }
        let is_zeroed = |sector: u64| all_zero(&table.bytes(Span::new(sector * SECTOR, SECTOR)));
        let is_split = |unit: u32| {
            range.contains(unit) && sectors.split(unit).is_some() && links.next(unit) != Next::Free
        };
        let free = links.free();
        let mut zeroed = self.find_zeroed(&free);
        // A file that runs straight into the sector has no dead end there, only the torn link.
        for &run in &free {
            let before = run.start.saturating_sub(1);
            let units = whole_sectors(sectors, run);
            if is_split(before)
                && units.len > 0
                && is_zeroed(sectors.sector_of(before) + 1)
                && let Some(bits) = sectors.split(before)
                && links.next(before) == Next::Unit(run.start % (1 << bits))
                && self.suspect_needs_more_after(before)
            {
                zeroed.push(DestroyedUnits { units, fill: Fill::Zeros });
            }
        }
        let mut has_torn = false;
        for DestroyedUnits { units, .. } in &mut zeroed {
            let (before, after) = (units.start.saturating_sub(1), units.end());
            if is_split(before) && is_zeroed(sectors.sector_of(before) + 1) {
                (*units, has_torn) = (Extent::between(before, after), true);
            }
            if is_split(after) && is_zeroed(sectors.sector_of(after)) {
                (*units, has_torn) = (Extent::between(units.start, after + 1), true);
            }
        }
        if has_torn { zeroed } else { Vec::new() }
    }

    fn suspect_needs_more_after(&mut self, unit: u32) -> bool {
        self.suspects.clone().into_iter().any(|claim| {
            let all_but_last = claim.wanted.unwrap_or(0).saturating_sub(1);
            self.trace(claim.first, all_but_last).0.position(unit).is_some()
        })
    }

    /// The zeroed sectors in which live entries must lie. `free` is what the table marks so.
    pub fn find_zeroed(&mut self, free: &[Extent]) -> Vec<DestroyedUnits> {
        let has_zeroed_head = self.rules.has_zeroed_head();
        let has_signs = has_zeroed_head
            || !self.suspects.is_empty()
            || !self.revived.is_empty()
            || !self.cut_directories.is_empty();
        if !self.rules.zeros_read_as_free() || !has_signs {
            return Vec::new();
        }
        let sectors = entry_array(self.links.range, self.rules);
        // What each broken chain would take if it went straight on, and whether it came that way.
        let mut needs: Vec<(Extent, bool)> = self.revived.iter().map(|&run| (run, false)).collect();
        for claim in self.suspects.clone() {
            if let (own, Stop::Free(unit)) = self.trace(claim.first, u32::MAX)
                && let Some(wanted) = claim.wanted
                && own.total() < wanted
            {
                let runs_in = own.last().is_some_and(|last| last.end() == unit);
                needs.push((Extent::new(unit, wanted - own.total()), runs_in));
            }
        }
        if has_zeroed_head {
            needs.push((Extent::unit(self.links.range.start), false));
        }
        // A lost chain that breaks off is usually from a power cut, unless entries may be lost too.
        let mut lost_heads = Vec::new();
        if !self.cut_directories.is_empty() {
            for piece in self.loose() {
                if self.links.next(piece.last()) == Next::Unit(piece.end()) {
                    needs.push((Extent::new(piece.end(), 2), true));
                }
            }
            lost_heads = self.heads();
        }
        needs.sort_unstable();
        let free = free.without(&self.destroyed_units());
        let run_of = |need: Extent| free.partition_point(|run| run.end() <= need.start);
        let mut zeroed = Vec::new();
        for group in needs.chunk_by(|a, b| run_of(a.0) == run_of(b.0)) {
            let Some(&run) = free.get(run_of(group[0].0)) else { continue };
            let units = whole_sectors(sectors, run);
            let inside: Vec<_> = group.iter().filter(|need| units.contains(need.0.start)).collect();
            let breaks_at_edge = inside.first().is_some_and(|(need, runs_in)| {
                *runs_in && need.start == units.start && need.len > 1
            });
            // Wrong links lead anywhere, so two of them seldom lead to neighbouring places.
            let has_neighbours = inside.windows(2).any(|pair| {
                let (first, second) = (pair[0].0, pair[1].0);
                first.start != second.start
                    && second.start.saturating_sub(first.end()) < sectors.per_sector()
            });
            let follows_head = has_zeroed_head && units.contains(self.links.range.start);
            if breaks_at_edge || has_neighbours || follows_head {
                zeroed.push(DestroyedUnits { units, fill: Fill::Zeros });
            }
        }
        // The same from the other side: a lost chain starts just where the zeros end.
        for head in lost_heads {
            let run = free.get(run_of(Extent::unit(head.saturating_sub(1))));
            if let Some(units) = run.map(|&run| whole_sectors(sectors, run))
                && units.len > 0
                && units.end() == head
            {
                zeroed.push(DestroyedUnits { units, fill: Fill::Zeros });
            }
        }
        zeroed
    }

    /// The bytes of a range's entries. Zeros run on into free space, so of those only the sectors
    /// count that hold some of `placed`.
    pub(super) fn span_of(&self, range: DestroyedUnits, placed: &[Extent]) -> Span {
        let mut units = range.units;
        let inside = placed.iter().filter_map(|run| run.intersection(range.units));
        let inside = Extent::merged(inside);
        if let (Fill::Zeros, Some(first), Some(last)) = (range.fill, inside.first(), inside.last())
        {
            let sectors = entry_array(self.links.range, self.rules);
            let mut start = sectors.in_sector(sectors.sector_of(first.start)).start;
            let mut end = sectors.in_sector(sectors.sector_of(last.last())).end();
            // Half of a torn entry is not zero, and must be cleared too.
            if sectors.split(units.start).is_some() {
                start = units.start;
            }
            if sectors.split(units.last()).is_some() {
                end = units.end();
            }
            units = Extent::between(start.max(units.start), end.min(units.end()));
        }
        let (first, last) = (self.rules.link_span(units.start), self.rules.link_span(units.last()));
        Span::between(first.start, last.end())
    }
}
