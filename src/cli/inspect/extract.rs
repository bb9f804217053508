//! `extract`.

use std::io::Write;
use std::path::Path;

use serde_json::{Value, json};

use super::output::{Done, Output, note};
use crate::cli::{Interrupts, exit};
use crate::export::{self, Outcome, Request};
use crate::format::Analysis;
use crate::model::NodeId;
use crate::text;

pub const OVERWRITTEN: &str = "it was deleted, and some of its bytes are another file's now";

pub fn lacks(missing: u64) -> String {
    format!("{} could not be had, and zeros stand in any gap", text::count(missing, "byte"))
}

pub fn run(
    analysis: &Analysis,
    node: NodeId,
    destination: &Path,
    request: &Request,
    out: &mut Output,
) -> Done {
    let outcome = Interrupts::install().while_writing("Extracting", |progress| {
        export::extract(analysis, node, destination, request, progress)
    })?;
    let is_whole = outcome.incomplete.is_empty() && outcome.overwritten.is_empty();
    if out.json {
        out.document(&document(&outcome, is_whole))?;
    } else {
        warn(&outcome);
        for (path, host) in &outcome.renamed {
            writeln!(out, "{path} -> {}", text::host_path(host))?;
        }
        writeln!(
            out,
            "Extracted {} and {}, {}, to {}",
            text::count(outcome.files, "file"),
            text::count(outcome.directories, "directory"),
            text::size(outcome.bytes),
            text::host_path(destination)
        )?;
    }
    Ok(if is_whole { exit::CLEAN } else { exit::ERRORS_LEFT })
}

fn warn(outcome: &Outcome) {
    for path in &outcome.damaged {
        note(format!("{path}: an error touches it, so check the copy"));
    }
    for (path, missing) in &outcome.incomplete {
        note(format!("{path}: {}", lacks(*missing)));
    }
    for path in &outcome.overwritten {
        note(format!("{path}: {OVERWRITTEN}"));
    }
    for (path, why) in &outcome.left_out {
        note(format!("{path}: left out: {why}"));
    }
    if outcome.times_lost > 0 {
        note(format!("the host refused to set {}", text::count(outcome.times_lost, "time")));
    }
}

fn document(outcome: &Outcome, is_whole: bool) -> Value {
    let Outcome { renamed, incomplete, left_out, .. } = outcome;
    let renamed = renamed.iter().map(|(path, to)| json!({"path": path, "to": text::host_path(to)}));
    let incomplete = incomplete.iter().map(|(path, n)| json!({"path": path, "missing_bytes": n}));
    let left_out = left_out.iter().map(|(path, why)| json!({"path": path, "reason": why}));
    json!({
        "status": if is_whole { "complete" } else { "incomplete" },
        "files": outcome.files,
        "directories": outcome.directories,
        "bytes": outcome.bytes,
        "renamed": Value::from_iter(renamed),
        "incomplete": Value::from_iter(incomplete),
        "overwritten": outcome.overwritten,
        "damaged": outcome.damaged,
        "left_out": Value::from_iter(left_out),
        "times_lost": outcome.times_lost,
    })
}
