//! `diff`.

use std::io::{self, Write};
use std::path::Path;

use serde::{Serialize, Serializer};

use super::arguments::InspectArguments;
use super::output::Output;
use crate::error::Result;
use crate::job::diff::{self, Diff, FieldChange, FileChange, Input, PartDiff};
use crate::job::image::Image;
use crate::progress::Progress;
use crate::text;
use crate::ui::cli::{Done, Misuse, exit, note, show_progress};
use crate::ui::json;
use crate::ui::report::{FindingReport, Policy};

/// As in diff(1).
const DIFFERENT: u8 = 1;
/// Two unrelated volumes differ everywhere.
const LINES_SHOWN: usize = 200;

pub fn run(arguments: &InspectArguments, paths: [&Path; 2], out: &mut Output) -> Done {
    if paths.iter().all(|path| path.as_os_str() == "-") {
        return Err(Misuse("only one of OLD and NEW can be standard input").into());
    }
    let selection = arguments.volume.selection();
    let open = |side: usize| -> Result<Input> {
        let path = paths[side];
        if path.is_dir() {
            return Input::directory(path);
        }
        // A journal, a mapfile or a log belongs to one image.
        let has_options = side == 1 || paths[1].is_dir();
        let image = if has_options { arguments.volume.open(path) } else { Image::open(path, None) };
        Input::image(image?, &selection)
    };
    let progress = Progress::default();
    let old = show_progress("Reading", &progress, || open(0))?;
    let new = show_progress("Reading", &progress, || open(1))?;
    let diff = show_progress("Comparing", &progress, || Diff::new([&old, &new], &selection))?;
    let unreadable = note_doubts(&old) + note_doubts(&new);
    if out.json {
        write_json(&diff, out)?;
    } else {
        for (index, part) in diff.parts.iter().enumerate() {
            write!(out, "{}", if index > 0 { "\n" } else { "" })?;
            write_part(part, out)?;
        }
    }
    Ok(match (diff.parts.is_empty(), unreadable) {
        (false, _) => DIFFERENT,
        (true, 0) => exit::CLEAN,
        (true, _) => exit::ERRORS_LEFT,
    })
}

/// Says what limits the comparison. Returns how many bytes could not be read.
fn note_doubts(input: &Input) -> u64 {
    let Input::Image(opened) = input else { return 0 };
    let name = text::host_path(&opened.image.path);
    let title = |partition: Option<u32>| {
        partition.map_or(name.clone(), |number| format!("{name}, partition {number}"))
    };
    if let Some(job) = &opened.image.unfinished {
        note(format!("{name}: {}. Comparing it as it will be when that is finished", job.message));
    }
    for (partition, error) in &opened.failures {
        note(format!("{}: {}. Only its bytes are compared", title(*partition), error.message()));
    }
    for volume in opened.volumes.iter().filter(|it| it.analysis.errors().next().is_some()) {
        let title = title(volume.location.partition);
        note(format!("{title} is damaged; its files are compared as they would be after a repair"));
    }
    let unreadable = opened.image.device.unreadable().iter().map(|span| span.len).sum();
    if unreadable > 0 {
        let bytes = text::count(unreadable, "byte");
        note(format!("{name}: {bytes} could not be read, and were compared as zeros"));
    }
    unreadable
}

fn finding_reports(part: &PartDiff, side: usize) -> Vec<FindingReport> {
    let (opened, policy) = (part.volumes[side], Policy::default());
    let (volume, start) = (opened.map(|it| &it.analysis.volume), opened.map_or(0, |it| it.start));
    part.findings[side].iter().map(|it| FindingReport::new(it, volume, start, &policy)).collect()
}

fn write_part(part: &PartDiff, out: &mut Output) -> io::Result<()> {
    let lines = diff::lines(&part.changes);
    let shown = lines.iter().take(LINES_SHOWN);
    let mut structures: Vec<_> = shown.map(|(at, line)| format!("{at:<#10x} {line}")).collect();
    if lines.len() > LINES_SHOWN {
        structures.push(format!("and {} more; --json lists them all", lines.len() - LINES_SHOWN));
    }
    let mut findings = Vec::new();
    for (side, state) in ["gone", "new"].into_iter().enumerate() {
        for finding in finding_reports(part, side) {
            let (severity, code) = (finding.severity.name(), finding.code);
            findings.push(format!("{state:<10} {severity}[{code}] {}", finding.sentence()));
        }
    }
    let place = match part.partition() {
        Some(number) => format!(" of partition {number}"),
        None if part.volumes.iter().all(Option::is_none) && part.files.is_empty() => {
            " of the disk".into()
        }
        None => String::new(),
    };
    let mut gap = "";
    let mut section = |heading: &str, lines: &mut dyn Iterator<Item = String>| {
        for (index, line) in lines.enumerate() {
            if index == 0 {
                writeln!(out, "{}{heading}{place}", std::mem::replace(&mut gap, "\n"))?;
            }
            writeln!(out, "  {line}")?;
        }
        io::Result::Ok(())
    };
    section("Files", &mut part.files.iter().map(|file| file.to_string()))?;
    section("Structures", &mut structures.into_iter())?;
    section("Findings", &mut findings.into_iter())
}

#[derive(Serialize)]
struct Document<F, C> {
    schema: u32,
    files: F,
    changes: C,
    findings: Vec<FindingDocument>,
}

/// An array whose items are made while it is written.
struct Streamed<F>(F);

impl<F: Fn() -> I, I: Iterator<Item: Serialize>> Serialize for Streamed<F> {
    fn serialize<S: Serializer>(&self, out: S) -> std::result::Result<S::Ok, S::Error> {
        out.collect_seq(self.0())
    }
}

#[derive(Serialize)]
struct FileDocument {
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_hex: Option<String>,
    change: &'static str,
    from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    from_hex: Option<String>,
    kind: &'static str,
    details: Vec<String>,
    partition: Option<u32>,
}

#[derive(Serialize)]
struct ChangeDocument<'a> {
    offset: u64,
    length: u64,
    structure: &'a str,
    field: Option<&'a str>,
    path: Option<&'a str>,
    old: Option<&'a str>,
    new: Option<&'a str>,
    partition: Option<u32>,
}

#[derive(Serialize)]
struct FindingDocument {
    change: &'static str,
    partition: Option<u32>,
    #[serde(flatten)]
    finding: FindingReport,
}

fn file_document(file: FileChange, partition: Option<u32>) -> FileDocument {
    let (path, path_hex) = json::path(&file.path);
    let (from, from_hex) = file.from.as_deref().map(json::path).unzip();
    FileDocument {
        path: path.into(),
        path_hex,
        change: file.change.name(),
        from: from.map(String::from),
        from_hex: from_hex.flatten(),
        kind: file.kind.name(),
        details: file.details,
        partition,
    }
}

fn change_document(change: &FieldChange, partition: Option<u32>) -> ChangeDocument<'_> {
    ChangeDocument {
        offset: change.span.start,
        length: change.span.len,
        structure: &change.structure,
        field: change.field,
        path: change.path.as_deref(),
        old: change.old.as_deref(),
        new: change.new.as_deref(),
        partition,
    }
}

fn write_json(diff: &Diff, out: &mut Output) -> io::Result<()> {
    let (mut changes, mut findings) = (Vec::new(), Vec::new());
    for part in &diff.parts {
        let partition = part.partition();
        changes.extend(part.changes.iter().map(|change| (change, partition)));
        for (side, change) in ["removed", "added"].into_iter().enumerate() {
            let reports = finding_reports(part, side).into_iter();
            findings.extend(reports.map(|finding| FindingDocument { change, partition, finding }));
        }
    }
    changes.sort_by_key(|(change, _)| change.span.start);
    let files = || {
        let parts = diff.parts.iter();
        parts.flat_map(|part| {
            part.files.iter().map(move |file| file_document(file, part.partition()))
        })
    };
    let changes = || changes.iter().map(|&(change, partition)| change_document(change, partition));
    out.document(&Document {
        schema: 1,
        files: Streamed(files),
        changes: Streamed(changes),
        findings,
    })
}
