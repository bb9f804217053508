//! `extract`.

use std::io::{self, Write};
use std::path::Path;

use serde_json::{Value, json};

use super::output::Output;
use crate::format::Analysis;
use crate::job::export::{self, CopyOptions, Extraction};
use crate::model::NodeId;
use crate::text;
use crate::ui::cli::{Done, Interrupts, exit, note};

pub fn run(
    analysis: &Analysis,
    node: NodeId,
    destination: &Path,
    request: &CopyOptions,
    out: &mut Output,
) -> Done {
    let outcome = Interrupts::install().while_writing("Extracting", |progress| {
        export::extract(analysis, node, destination, request, progress)
    })?;
    if out.json {
        out.document(&document(&outcome))?;
    } else {
        sum_up(&outcome, destination, out)?;
    }
    analysis.device.why_unreadable().inspect(|why| note(why));
    Ok(if outcome.is_whole() { exit::CLEAN } else { exit::ERRORS_LEFT })
}

fn sum_up(outcome: &Extraction, destination: &Path, out: &mut Output) -> io::Result<()> {
    for mapping in outcome.mappings() {
        writeln!(out, "{mapping}")?;
    }
    writeln!(
        out,
        "Extracted {} and {}, {}, to {}",
        text::count(outcome.files, "file"),
        text::count(outcome.directories, "directory"),
        text::size(outcome.bytes),
        text::host_path(destination)
    )?;
    if !outcome.affected.is_empty() {
        writeln!(out, "{}", outcome.tally.details(true))?;
    }
    // The warnings follow the tally that they explain, and are printed even if the pipe is closed.
    let flushed = out.flush();
    for warning in outcome.warnings() {
        note(warning);
    }
    if outcome.is_abridged() {
        note("--json lists them all, and `ls -Rl` gives each file's condition");
    }
    flushed
}

fn document(outcome: &Extraction) -> Value {
    let Extraction { renamed, incomplete, left_out, .. } = outcome;
    let renamed = renamed.iter().map(|(path, to)| json!({"path": path, "to": text::host_path(to)}));
    let incomplete = incomplete.iter().map(|(path, n)| json!({"path": path, "missing_bytes": n}));
    let left_out = left_out.iter().map(|(path, why)| json!({"path": path, "reason": why}));
    let affected = outcome
        .affected
        .iter()
        .map(|file| json!({"path": file.path, "condition": file.condition, "reason": file.reason}));
    json!({
        "status": if outcome.is_whole() { "complete" } else { "incomplete" },
        "files": outcome.files,
        "directories": outcome.directories,
        "bytes": outcome.bytes,
        "affected": Value::from_iter(affected),
        "renamed": Value::from_iter(renamed),
        "incomplete": Value::from_iter(incomplete),
        "overwritten": outcome.overwritten,
        "damaged": outcome.damaged,
        "left_out": Value::from_iter(left_out),
        "unread_directories": outcome.unread_directories,
        "times_lost": outcome.times_lost,
    })
}
