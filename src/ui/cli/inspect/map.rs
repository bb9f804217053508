//! `map`.

use std::cmp::Reverse;
use std::io::{self, Write};

use serde_json::{Value, json};

use super::allocation;
use super::entry::RunReport;
use super::output::Output;
use super::stat::write_run;
use crate::job::image::OpenVolume;
use crate::model::{Extent, Flags, NodeId, Runs, UsageIndex, Volume};
use crate::text;
use crate::ui::cli::{Done, exit};

const COLUMNS: u32 = 64;
const MAX_ROWS: u32 = 16;
const FREE_RUNS_SHOWN: usize = 20;

pub fn run(opened: &OpenVolume, out: &mut Output) -> Done {
    if out.json {
        out.document(&document(opened))?;
    } else {
        write(opened, out)?;
    }
    Ok(exit::CLEAN)
}

fn document(opened: &OpenVolume) -> Value {
    let volume = &opened.analysis.volume;
    let runs = |runs: &[Extent]| {
        Value::from_iter(runs.iter().map(|&run| json!(RunReport::new(opened, run))))
    };
    let regions = volume.regions.iter().map(|region| {
        json!({"name": region.name, "offset": opened.start + region.span.start, "length": region.span.len})
    });
    let mut document = allocation::document(opened);
    document["regions"] = Value::from_iter(regions);
    document["free_runs"] = runs(&volume.free);
    document["bad_runs"] = runs(&volume.bad);
    document["lost_runs"] = runs(&UsageIndex::new(volume).lost_runs());
    document["cross_linked_runs"] = runs(&volume.cross_linked);
    document
}

fn write(opened: &OpenVolume, out: &mut Output) -> io::Result<()> {
    let volume = &opened.analysis.volume;
    writeln!(out, "Layout")?;
    let regions = volume.regions.iter().map(|region| (region.span, region.name.clone()));
    let data = (volume.units.span(volume.units.range), volume.units.name(&[volume.units.range]));
    let mut parts: Vec<_> = regions.chain([data]).collect();
    parts.sort();
    for (span, name) in parts {
        out.fact(&name, format!("{} at {:#x}", text::size(span.len), opened.start + span.start))?;
    }
    draw(volume, out)?;
    allocation::write(volume, out)?;
    let mut free = volume.free.clone();
    free.sort_by_key(|run| Reverse(run.len));
    if !free.is_empty() {
        writeln!(out, "\nFree runs, largest first")?;
    }
    for &run in free.iter().take(FREE_RUNS_SHOWN) {
        write_run(opened, run, out)?;
    }
    if free.len() > FREE_RUNS_SHOWN {
        writeln!(out, "  and {} more; --json lists them all", free.len() - FREE_RUNS_SHOWN)?;
    }
    Ok(())
}

fn draw(volume: &Volume, out: &mut Output) -> io::Result<()> {
    let units_of = |wanted: &dyn Fn(NodeId) -> bool| {
        Extent::merged(volume.owners().iter().filter(|(_, id)| wanted(*id)).map(|(run, _)| *run))
    };
    // A cell shows the first of these that any of its units is.
    let layers = [
        ('?', "lost", UsageIndex::new(volume).lost_runs()),
        ('!', "damaged", units_of(&|id| volume[id].flags.has(Flags::DAMAGED))),
        ('B', "bad", volume.bad.clone()),
        ('x', "fragmented", units_of(&|id| volume.extents(id).len() > 1)),
    ];
    let glyph = |cell: Extent| {
        let outside = |set: &[Extent]| [cell].without(set).total();
        match (layers.iter().find(|(.., set)| outside(set) < cell.len), outside(&volume.free)) {
            (Some((glyph, ..)), _) => *glyph,
            (None, 0) => '.',
            (None, used) if used < cell.len => '+',
            (None, _) => '#',
        }
    };
    let all = volume.units.range;
    let step = all.len.div_ceil(COLUMNS * MAX_ROWS).max(1);
    let cells =
        all.units().step_by(step as usize).filter_map(|at| Extent::new(at, step).intersection(all));
    writeln!(out, "\nMap, with {} per character", volume.units.count(step))?;
    for row in cells.collect::<Vec<_>>().chunks(COLUMNS as usize) {
        writeln!(
            out,
            "{:>11}  {}",
            row[0].start,
            row.iter().copied().map(glyph).collect::<String>()
        )?;
    }
    write!(out, "{:13}# used  + partly used  . free", "")?;
    for (glyph, meaning, _) in layers.iter().filter(|(.., set)| !set.is_empty()) {
        write!(out, "  {glyph} {meaning}")?;
    }
    writeln!(out, "\n")
}
