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
        outcome.warnings().into_iter().for_each(note);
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
