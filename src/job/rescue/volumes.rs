//! The volumes of a medium: those that its table leads to, those that only a boot sector shows,
//! and those of which only directories are left. They are listed in that order, newest first.

use rangemap::RangeSet;

use super::data_area::{self, AreaFinder};
use super::scan::{Entries, ScanResults};
use super::{Origin, ReachedLimit, Source};
use crate::device::source::Medium;
use crate::device::{Shared, Span, Window};
use crate::error::Result;
use crate::format::disk::{self, Selection};
use crate::format::former::{DataArea, FAMILIES, Family, Remains};
use crate::format::{self, Likelihood, Options};
use crate::model::Flags;
use crate::recover::budget::Budget;

/// A card is formatted in only so many ways. More than this are images that it held as files.
const MOST_VOLUMES: u64 = 32;

/// The volumes that any other command would open, and the part of the medium to search.
pub fn in_use(
    device: &Shared,
    medium: Medium,
    selection: &Selection,
) -> Result<(Vec<Source>, Span)> {
    let mut span = Span::between(selection.offset.unwrap_or(0), device.len());
    if let Some(number) = selection.partition {
        span = disk::partition_span(device, medium, number)?.intersection(span).unwrap_or_default();
    }
    let locations = match disk::listed_volumes(device, medium, selection) {
        Ok(layout) => layout.locations,
        Err(error) if span.len == 0 => return Err(error),
        Err(_) => Vec::new(),
    };
    let options = Options { deleted: true, ..selection.options };
    let sources = locations.iter().filter_map(|it| {
        Some(Source::new(Origin::Volume, it.span.start, it.open(device, &options).ok()?))
    });
    Ok((sources.collect(), span))
}

/// What the volumes found so far account for.
#[derive(Default)]
struct KnownSpace {
    /// Boot sectors, tables and directories.
    metadata: Vec<Span>,
    /// Those, deleted directories, and the files in use, which may be disk images.
    explained: RangeSet<u64>,
}

impl KnownSpace {
    fn add(&mut self, source: &Source) {
        let volume = source.volume();
        let mut explained = Vec::new();
        if source.origin == Origin::Volume {
            explained.extend(volume.metadata().into_iter().map(|span| span.shifted(source.start)));
            self.metadata = Span::merged([&self.metadata[..], &explained].concat());
        }
        for node in volume.ids() {
            let flags = volume[node].flags;
            let is_in_use = source.origin == Origin::Volume
                && !flags.has(Flags::DELETED)
                && !flags.has(Flags::UNRECORDED)
                && !volume.condition(node).is_doubtful();
            if volume[node].is_dir() || is_in_use {
                let runs = volume.extents(node).iter().filter(|run| !run.is_hole());
                explained.extend(runs.map(|&run| volume.units.span(run).shifted(source.start)));
            }
        }
        self.explained
            .extend(Span::merged(explained).into_iter().map(|span| span.start..span.end()));
    }

    /// The parts of `entries` that nothing explains, here or where the medium repeats them.
    fn unexplained(&self, entries: &[Entries], traces: &ScanResults) -> Vec<Entries> {
        let mut unexplained = Vec::new();
        for &whole in entries {
            for part in self.explained.gaps(&(whole.span.start..whole.span.end())) {
                let cluster = if part.start == whole.span.start { whole.cluster } else { None };
                let span = Span::between(part.start, part.end);
                unexplained.push(Entries { span, cluster, ..whole });
            }
        }
        if let (Some(period), Some(last)) = (traces.period, traces.entries.last()) {
            let copies =
                |start: u64| super::counterfeit::repeats(start % period, period, last.span.end());
            unexplained.retain(|it| !copies(it.span.start).any(|at| self.explained.contains(&at)));
        }
        unexplained
    }
}

/// Adds the volumes that the traces lead to.
pub fn add_found(
    device: &Shared,
    traces: &ScanResults,
    options: &Options,
    sources: &mut Vec<Source>,
) -> Option<ReachedLimit> {
    let budget = Budget::new("looking for old volumes", MOST_VOLUMES);
    let options = Options { format: None, deleted: true, can_grow: false, ..*options };
    let mut known = KnownSpace::default();
    for source in sources.iter() {
        known.add(source);
    }
    for &(offset, backup_at) in &traces.boot_sectors {
        let is_repeat = traces.period.is_some_and(|period| offset >= period);
        if is_repeat || known.explained.contains(&offset) {
            continue;
        }
        if budget.left() == 0 {
            budget.skip(1);
        } else if let Some(source) =
            by_boot_sector(device, (offset, backup_at), &options, sources, &known)
        {
            budget.charge(1);
            known.add(&source);
            sources.push(source);
        }
    }
    for (index, family) in (0..).zip(FAMILIES) {
        let own: Vec<_> =
            traces.entries.iter().copied().filter(|one| one.family == index).collect();
        let finder =
            AreaFinder { device: device.as_ref(), family, file_starts: &traces.file_starts };
        let mut unexplained = known.unexplained(&own, traces);
        for round in 0.. {
            let Some(area) = finder.best(&unexplained, &known_areas(family, sources)) else {
                // Only a sample of the directories was tried.
                budget.skip((unexplained.len() > data_area::SAMPLE).into());
                break;
            };
            if round == MOST_VOLUMES {
                budget.skip(1);
                break;
            }
            let (members, others): (Vec<_>, Vec<_>) =
                unexplained.iter().partition(|&&entries| finder.belongs(entries, area));
            let remains = remains(area, &members, &others, &known.metadata, &budget);
            if let Some((start, analysis)) = (family.open)(device, &remains, &options) {
                let source = Source::new(Origin::OldVolume, start, analysis);
                known.add(&source);
                sources.push(source);
            }
            unexplained = known.unexplained(&others, traces);
        }
    }
    ReachedLimit::of(&budget)
}

/// A quick format with the same settings leaves the old directories in the new volume's area.
fn known_areas(family: &Family, sources: &[Source]) -> Vec<DataArea> {
    let is_same_family = |source: &&Source| family.names.contains(&source.volume().format);
    sources.iter().filter(is_same_family).map(Source::area).collect()
}

fn remains<'a>(
    area: DataArea,
    members: &[Entries],
    others: &[Entries],
    overwritten: &'a [Span],
    budget: &'a Budget,
) -> Remains<'a> {
    let mut directories = Vec::new();
    for Entries { span, .. } in members {
        if let (Some(first), Some(last)) =
            (area.cluster_at(span.start), area.cluster_at(span.end() - 1))
        {
            directories.extend(first..=last);
        }
    }
    directories.dedup();
    let before = others.iter().filter(|one| one.cluster.is_none() && one.span.start < area.start);
    let before_area = before.map(|one| one.span).collect();
    Remains { area, directories, before_area, overwritten, budget }
}

/// The volume of a boot sector that no table leads to. One whose tables a newer volume has written
/// over is left to be found by its directories, since those tables would be read as its own.
fn by_boot_sector(
    device: &Shared,
    (offset, backup_at): (u64, u64),
    options: &Options,
    sources: &[Source],
    known: &KnownSpace,
) -> Option<Source> {
    let window = |start| Window::onto(device, Span::between(start, u64::MAX));
    let likelihood =
        |start| format::detect(window(start).as_ref()).map(|(_, likelihood)| likelihood);
    let as_backup = offset.checked_sub(backup_at).filter(|&start| start < offset);
    let start = match likelihood(offset) {
        Some(Likelihood::Sure) => offset,
        _ => as_backup.filter(|&start| likelihood(start).is_some())?,
    };
    if sources.iter().any(|source| source.start == start) {
        return None;
    }
    let analysis = format::open(&window(start), options).ok()?;
    let mut source = Source::new(Origin::Volume, start, analysis);
    let units = source.volume().units;
    let tables = Span::new(start, units.origin);
    if tables.split_by(&known.metadata).iter().any(|&(_, is_overwritten)| is_overwritten) {
        return None;
    }
    let extent = |source: &Source| {
        let units = source.volume().units;
        Span::new(source.start, units.span(units.range).end())
    };
    if sources.iter().any(|other| extent(other).intersection(extent(&source)).is_some()) {
        source.origin = Origin::OldVolume;
    }
    Some(source)
}
