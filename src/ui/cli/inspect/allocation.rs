//! How the data area is used: what `info` and `map` both say.

use std::cmp::Reverse;
use std::io::{self, Write};

use serde_json::{Value, json};

use super::entry::RunReport;
use super::output::Output;
use crate::job::image::OpenVolume;
use crate::model::{Extent, NodeId, Runs, Volume};
use crate::text;

const MAX_FRAGMENTED_SHOWN: usize = 10;

fn largest_free_run(volume: &Volume) -> Option<Extent> {
    volume.free.iter().copied().min_by_key(|run| Reverse(run.len))
}

fn most_fragmented(volume: &Volume) -> Vec<NodeId> {
    let mut nodes: Vec<_> =
        volume.owning_ids().filter(|&id| volume.extents(id).len() > 1).collect();
    nodes.sort_by_key(|&id| Reverse(volume.extents(id).len()));
    nodes.truncate(MAX_FRAGMENTED_SHOWN);
    nodes
}

pub fn document(opened: &OpenVolume) -> Value {
    let (volume, units) = (&opened.analysis.volume, opened.analysis.volume.units);
    let fragmented = most_fragmented(volume).into_iter().map(|id| {
        json!({"path": volume.shown(id), "fragments": volume.extents(id).len(), "size": volume[id].size})
    });
    json!({
        "unit": units.noun,
        "unit_size": units.size,
        "first_unit": units.range.start,
        "units": units.range.len,
        "free_units": volume.free.total(),
        "bad_units": volume.bad.total(),
        "free_run_count": volume.free.len(),
        "largest_free_run": largest_free_run(volume).map(|run| RunReport::new(opened, run)),
        "most_fragmented": Value::from_iter(fragmented),
    })
}

pub fn write(volume: &Volume, out: &mut Output) -> io::Result<()> {
    let (units, stats) = (volume.units, volume.stats());
    let amount = |count| format!("{} in {}", text::size(units.bytes(count)), units.count(count));
    let used = units.holding(stats.used_bytes);
    let percent = u64::from(used) * 100 / u64::from(units.range.len.max(1));
    out.fact("used", format!("{} ({percent}%)", amount(used)))?;
    out.fact("free", amount(volume.free.total()))?;
    if !volume.bad.is_empty() {
        out.fact("bad", format!("{}: {}", amount(volume.bad.total()), volume.bad.listed()))?;
    }
    out.fact("free runs", volume.free.len())?;
    if let Some(run) = largest_free_run(volume) {
        let size = text::size(units.bytes(run.len));
        out.fact("largest free run", format!("{size}, {}", units.name(&[run])))?;
    }
    out.fact("fragmented", text::count(stats.fragmented, "entry"))?;
    for (index, id) in most_fragmented(volume).into_iter().enumerate() {
        if index == 0 {
            writeln!(out, "\nMost fragmented")?;
        }
        out.fact(&text::count(volume.extents(id).len(), "run"), volume.shown(id))?;
    }
    Ok(())
}
