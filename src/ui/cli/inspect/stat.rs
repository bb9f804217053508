//! `stat` and `records`, and the fields and findings that `whois` shows too.

use std::io::{self, Write};

use serde_json::{Value, json};

use super::entry::{EntryReport, RunReport, Visit, with_paths};
use super::output::Output;
use crate::job::image::OpenVolume;
use crate::model::{Extent, Field, Finding, NodeId, Structure, Volume};
use crate::text;
use crate::ui::cli::{Done, exit, stdout_has_colour};
use crate::ui::report::plain::{Paint, render_finding};
use crate::ui::report::{FindingReport, Policy};

pub fn field_document(field: &Field, start: u64) -> Value {
    let Field { name, value, span, help, .. } = field;
    json!({"name": name, "value": value, "offset": start + span.start, "length": span.len, "help": help})
}

/// `start` is the offset in the image that the structure's spans count from.
pub fn structure_document(structure: &Structure, start: u64) -> Value {
    let Structure { name, span, fields, .. } = structure;
    let fields = Value::from_iter(fields.iter().map(|field| field_document(field, start)));
    json!({"name": name, "offset": start + span.start, "length": span.len, "fields": fields})
}

pub fn write_fields(structure: &Structure, start: u64, out: &mut Output) -> io::Result<()> {
    let width = structure.fields.iter().map(|field| field.name.len()).max().unwrap_or(0);
    for Field { name, span, value, .. } in &structure.fields {
        writeln!(out, "  {:>#10x} {:>4}  {name:<width$}  {value}", start + span.start, span.len)?;
    }
    Ok(())
}

pub fn findings_where(
    opened: &OpenVolume,
    wanted: impl Fn(&Finding) -> bool,
) -> Vec<FindingReport> {
    let (analysis, policy) = (&opened.analysis, Policy::default());
    let report =
        |finding| FindingReport::new(finding, Some(&analysis.volume), opened.start, &policy);
    analysis.findings.iter().filter(|finding| wanted(finding)).map(report).collect()
}

pub fn write_findings(findings: &[FindingReport], out: &mut Output) -> io::Result<()> {
    let paint = Paint { colour: stdout_has_colour() };
    for finding in findings {
        write!(out, "\n{}", render_finding(finding, paint))?;
    }
    Ok(())
}

pub fn stat(opened: &OpenVolume, node: NodeId, out: &mut Output) -> Done {
    let (volume, structure) = (&opened.analysis.volume, opened.analysis.entry(node));
    let path = volume.path(node);
    let visit = Visit::of(volume, node, &path);
    let entry = EntryReport::with_runs(opened, visit);
    let findings = findings_where(opened, |found| found.places().any(|(id, _)| id == Some(node)));
    if out.json {
        let mut document = json!(entry);
        document["entry"] = structure.map(|found| structure_document(&found, opened.start)).into();
        document["findings"] = json!(findings);
        out.document(&document)?;
        return Ok(exit::CLEAN);
    }
    out.escaped(&path)?;
    visit.write_marks(volume, out)?;
    writeln!(out)?;
    out.fact("kind", entry.kind)?;
    out.fact("size", text::count(entry.size, "byte"))?;
    if let Some(time) = &entry.modified {
        out.fact("modified", time)?;
    }
    write_condition(volume, node, &entry, out)?;
    if let Some(structure) = structure {
        writeln!(out, "\n{}", structure.name)?;
        write_fields(&structure, opened.start, out)?;
    }
    writeln!(out, "\n{}", text::count(entry.fragments, "run"))?;
    for &extent in volume.extents(node) {
        write_run(opened, extent, out)?;
    }
    write_findings(&findings, out)?;
    Ok(exit::CLEAN)
}

fn write_condition(
    volume: &Volume,
    node: NodeId,
    entry: &EntryReport,
    out: &mut Output,
) -> io::Result<()> {
    if let Some(damage) = volume.damage.get(&node) {
        out.fact("condition", format!("{}: {}", damage.condition.label(false), damage.reason))?;
    } else if volume[node].recovery().is_none() {
        out.fact("condition", "sound")?;
    }
    if let Some(certain) = entry.certain_bytes {
        out.fact("uncertain from", format!("byte {certain}"))?;
    }
    if let Some(missing) = entry.missing_bytes {
        out.fact("missing", text::count(missing, "byte"))?;
    }
    if volume[node].is_dir()
        && let Some(tally) = volume.tallies_below().get(&node)
    {
        out.fact("contains", tally)?;
    }
    Ok(())
}

pub fn write_run(opened: &OpenVolume, extent: Extent, out: &mut Output) -> io::Result<()> {
    let (RunReport { offset, length, .. }, units) =
        (RunReport::new(opened, extent), opened.analysis.volume.units);
    match offset {
        Some(at) => out.fact(&units.name(&[extent]), format!("{} at {at:#x}", text::size(length))),
        None => out.fact("missing", text::size(length)),
    }
}

pub fn records(opened: &OpenVolume, out: &mut Output) -> Done {
    let (analysis, volume) = (&opened.analysis, &opened.analysis.volume);
    if !out.json {
        let (number, chain) =
            (volume.numbering.unwrap_or("entry at"), format!("{}s", volume.units.noun));
        writeln!(out, "{number:>10}  {:<6} {:>10}  {chain:<19}  path", "kind", "size")?;
    }
    let mut print = |visit: Visit, _| {
        if visit.node == NodeId::ORPHANS {
            return Ok(());
        } else if out.json {
            return out.item(&EntryReport::with_runs(opened, visit));
        }
        let node = &volume[visit.node];
        let place = match (analysis.entry_span(visit.node), volume.numbering) {
            (None, _) => "-".into(),
            (Some(_), Some(_)) => node.number.to_string(),
            (Some(entry), None) => format!("{:#x}", opened.start + entry.start),
        };
        let runs: Vec<_> = volume.extents(visit.node).iter().map(Extent::to_string).collect();
        let chain = if runs.is_empty() { "-".into() } else { runs.join(",") };
        write!(out, "{place:>10}  {:<6} {:>10}  {chain:<19}  ", node.kind.name(), node.size)?;
        out.escaped(visit.path)?;
        visit.write_marks(volume, out)?;
        writeln!(out)
    };
    print(Visit::of(volume, NodeId::ROOT, b"/"), 0)?;
    with_paths(volume, NodeId::ROOT, volume.walk(NodeId::ROOT), print)?;
    if out.json {
        out.end_items()?;
    }
    Ok(exit::CLEAN)
}
