//! `info`.

use std::io::{self, Write};
use std::path::Path;

use serde_json::{Value, json};

use super::allocation;
use super::arguments::InspectArguments;
use super::open::{note_if_formatted_over, open_image, volume_at};
use super::output::Output;
use super::stat::write_findings;
use crate::device::source::Medium;
use crate::error::Result;
use crate::format::Analysis;
use crate::format::disk::Location;
use crate::job::image::{Image, OpenVolume};
use crate::model::{Condition, Severity, Tally};
use crate::text;
use crate::ui::cli::{Done, exit, note};
use crate::ui::report::{FindingReport, Policy, headline, with_flags};

pub fn run(arguments: &InspectArguments, path: &Path, out: &mut Output) -> Done {
    let image = open_image(arguments, path)?;
    let disk_layout = image.find_volumes(&arguments.selection())?;
    let open = |location| (location, volume_at(arguments, &image, location));
    let volumes: Vec<(&Location, Result<OpenVolume>)> =
        disk_layout.locations.iter().map(open).collect();
    if let [(_, Err(error))] = &volumes[..] {
        return Err(error.clone().into());
    }
    for opened in volumes.iter().filter_map(|(_, result)| result.as_ref().ok()) {
        note_if_formatted_over(opened);
    }
    let report = |finding| FindingReport::new(finding, None, 0, &Policy::default());
    let findings: Vec<_> =
        image.unfinished.iter().chain(&disk_layout.findings).map(report).collect();
    let packing = if let Medium::Packed(packing) = image.medium { Some(packing) } else { None };
    let container = if let Medium::Container(format) = image.medium { Some(format) } else { None };
    if out.json {
        let skipped = disk_layout
            .skipped
            .iter()
            .map(|(location, why)| document(location, json!({"reason": with_flags(why)})));
        let volumes = volumes.iter().map(|(location, result)| match result {
            Ok(opened) => document(location, volume_document(opened)),
            Err(error) => {
                document(location, json!({"status": "failed", "error": with_flags(error)}))
            }
        });
        out.document(&json!({
            "image": path.to_string_lossy(),
            "size": image.device.len(),
            "packing": packing,
            "container": container,
            "scheme": disk_layout.scheme,
            "volumes": Value::from_iter(volumes),
            "skipped": Value::from_iter(skipped),
            "findings": findings,
        }))?;
    } else {
        let opened = volumes.iter().filter_map(|(_, result)| result.as_ref().ok());
        write_headline(arguments, &image, opened, out)?;
        write!(out, "{}: {}", text::host_path(path), text::size(image.device.len()))?;
        if let Some(packing) = packing {
            write!(out, ", packed ({packing})")?;
        }
        if let Some(container) = container {
            write!(out, ", in a container ({container})")?;
        }
        if let Some(scheme) = disk_layout.scheme {
            write!(out, ", {scheme} partition table")?;
        }
        writeln!(out)?;
        write_findings(&findings, out)?;
        for (location, result) in &volumes {
            match result {
                Ok(opened) => write_volume(location, &opened.analysis, out)?,
                Err(error) => note(format!("{location}: {}", with_flags(error))),
            }
        }
        for (location, why) in &disk_layout.skipped {
            writeln!(out, "\n{location}: skipped: {}", with_flags(why))?;
        }
    }
    Ok(if volumes.iter().all(|(_, result)| result.is_ok()) { exit::CLEAN } else { exit::FAILED })
}

fn write_headline<'a>(
    arguments: &InspectArguments,
    image: &Image,
    volumes: impl Iterator<Item = &'a OpenVolume>,
    out: &mut Output,
) -> io::Result<()> {
    let (mut tally, mut errors) = (Tally::default(), Vec::new());
    for opened in volumes {
        tally.add(opened.analysis.volume.tally());
        errors.extend(opened.analysis.errors());
    }
    let Some(files) = headline::of_files(tally, !errors.is_empty()) else { return Ok(()) };
    write!(out, "{files}")?;
    if errors.iter().any(|error| error.fix.is_some()) {
        write!(out, " To repair, run `{}`.", arguments.volume.repair_command(image, ""))?;
    }
    writeln!(out, "\n")
}

/// Where a location is, followed by the keys of `more`.
fn document(location: &Location, more: Value) -> Value {
    let mut document = json!({"partition": location.partition, "offset": location.span.start});
    if location.partition.is_some() {
        (document["partition_size"], document["partition_type"]) =
            (json!(location.span.len), json!(location.kind));
    }
    for (key, value) in more.as_object().into_iter().flatten() {
        document[key] = value.clone();
    }
    document
}

fn count(analysis: &Analysis, severity: Severity) -> u64 {
    analysis
        .findings
        .iter()
        .filter(|found| found.severity() == severity)
        .map(|found| found.count)
        .sum()
}

fn volume_document(opened: &OpenVolume) -> Value {
    let (analysis, volume) = (&opened.analysis, &opened.analysis.volume);
    let errors = count(analysis, Severity::Error);
    json!({
        "format": volume.format,
        "label": text::escape(&volume.label),
        "status": if errors > 0 { "damaged" } else { "clean" },
        "errors": errors,
        "warnings": count(analysis, Severity::Warning),
        "facts": Value::from_iter(volume.facts.iter().map(|(name, value)| (*name, value.as_str()))),
        "stats": volume.stats(),
        "allocation": allocation::document(opened),
    })
}

fn write_volume(location: &Location, analysis: &Analysis, out: &mut Output) -> io::Result<()> {
    let (volume, stats) = (&analysis.volume, analysis.volume.stats());
    match (location.partition, location.span.start) {
        (None, 0) => writeln!(out),
        (None, _) => writeln!(out, "\n{location}"),
        (Some(_), start) => writeln!(out, "\n{location} at offset {start}"),
    }?;
    out.fact("format", volume.format)?;
    if !volume.label.is_empty() {
        out.fact("label", text::escape(&volume.label))?;
    }
    let state = match (count(analysis, Severity::Error), count(analysis, Severity::Warning)) {
        (0, 0) => "clean".into(),
        (0, warnings) => {
            format!("clean; dufs-fsck explains its {}", text::count(warnings, "warning"))
        }
        (errors, _) => format!("damaged; dufs-fsck explains its {}", text::count(errors, "error")),
    };
    out.fact("state", state)?;
    let tally = volume.tally();
    if tally.worst() > Condition::Sound {
        out.fact("conditions", tally)?;
    }
    for (name, value) in &volume.facts {
        out.fact(name, value)?;
    }
    out.fact("files", stats.files)?;
    out.fact("directories", stats.directories)?;
    allocation::write(volume, out)
}
