//! `rescue`.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::Serialize;
use serde_json::json;

use super::arguments::{InspectArguments, RescueArguments};
use super::open::open_image;
use super::output::Output;
use crate::job::export::CopyOptions;
use crate::job::rescue::{self, GivenReference, Origin, PAGE, REPORT, Rescue, Rescued, Totals};
use crate::model::Condition;
use crate::text;
use crate::ui::cli::{Done, Interrupts, exit, note, show_progress};
use crate::ui::json;

/// The report has them all.
const DOUBTFUL_SHOWN: usize = 10;

pub fn run(arguments: &InspectArguments, options: &RescueArguments, out: &mut Output) -> Done {
    let (path, dest, dry_run) = (&options.image, &options.dest, options.dry_run);
    let interrupts = Interrupts::install();
    if !dry_run {
        rescue::check_destination(path, dest)?;
    }
    let reference = options.reference.as_deref().map(GivenReference::open).transpose()?.flatten();
    let image = open_image(arguments, path)?;
    let (medium, progress) = ((&image.device, image.medium), &interrupts.progress);
    let mut stage = |label, work: &mut dyn FnMut()| show_progress(label, progress, work);
    let mut rescue = match Rescue::of_recording(&image.device, path) {
        Some(rescue) => rescue,
        None => Rescue::search(medium, &arguments.selection(), progress, &mut stage)?,
    };
    rescue.make_playable(&image.device, reference.as_ref(), progress, &mut stage)?;
    rescue.select(&options.filter());
    if !dry_run {
        let request = CopyOptions::out_of(path, false, false);
        let request = CopyOptions { ignore_size_limit: options.no_size_limit, ..request };
        interrupts.while_writing("Copying", |progress| rescue.save(dest, &request, progress))?;
    }
    let totals = Totals::of(rescue.files());
    if out.json {
        print_json(&rescue, out)?;
    } else {
        for remark in &rescue.notes {
            note(remark);
        }
        print_plain(&rescue, dry_run, out)?;
        if totals.files == 0 && !rescue.not_copied.is_empty() {
            writeln!(out, "No file could be copied")?;
        } else if totals.files == 0 && rescue.left_out() > 0 {
            let found = text::count(rescue.left_out(), "file");
            writeln!(out, "No file passes the filters. Without them, you would get {found}")?;
        } else if totals.files == 0 {
            writeln!(
                out,
                "No file was found. Nothing can be recovered from an erased or encrypted card"
            )?;
        } else if dry_run {
            writeln!(
                out,
                "{totals} can be recovered. Nothing was copied; to copy, leave out --dry-run"
            )?;
        } else {
            writeln!(out, "Rescued {totals}. {} lists them", text::host_path(&dest.join(REPORT)))?;
            if dest.join(PAGE).exists() {
                writeln!(
                    out,
                    "To see them, open {} in a browser",
                    text::host_path(&dest.join(PAGE))
                )?;
            }
        }
    }
    let is_whole = totals.conditions.of(Condition::Incomplete) == 0 && rescue.not_copied.is_empty();
    Ok(if is_whole { exit::CLEAN } else { exit::ERRORS_LEFT })
}

/// Lists every file on a dry run, and otherwise the first of those that may be damaged.
fn print_plain(rescue: &Rescue, dry_run: bool, out: &mut Output) -> io::Result<()> {
    let mut files = rescue.files().filter(|file| dry_run || file.condition.is_doubtful());
    for file in files.by_ref().take(if dry_run { usize::MAX } else { DOUBTFUL_SHOWN }) {
        write!(out, "{:<11} {:>10}  ", file.condition.label(!dry_run), file.size)?;
        out.escaped(&file.path)?;
        match file.reason {
            Some(reason) if file.condition.is_doubtful() => writeln!(out, ": {reason}")?,
            _ => writeln!(out, "{}", file.remark.map(|it| format!(": {it}")).unwrap_or_default())?,
        }
    }
    if let more @ 1.. = files.count() {
        writeln!(out, "and {more} more that may be damaged")?;
    }
    for file in rescue.not_copied.iter().take(DOUBTFUL_SHOWN) {
        writeln!(out, "not copied: {}: {}", text::escape(&file.path), file.reason)?;
    }
    for line in rescue.summary() {
        writeln!(out, "{line}")?;
    }
    if let lost @ 1.. = rescue.lost().count() {
        writeln!(out, "Only the names are left of {}", text::count(lost, "more file"))?;
    }
    Ok(())
}

#[derive(Serialize)]
struct FileReport<'a> {
    path: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_hex: Option<String>,
    size: u64,
    condition: Condition,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    remark: Option<&'a str>,
    source: Origin,
    offset: Option<u64>,
    deleted: bool,
    modified: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sha256: Option<String>,
}

impl<'a> FileReport<'a> {
    fn new(file: &'a Rescued) -> Self {
        let (path, path_hex) = json::path(&file.path);
        Self {
            path,
            path_hex,
            size: file.size,
            condition: file.condition,
            reason: file.reason,
            remark: file.remark,
            source: file.source.origin,
            offset: file.offset,
            deleted: file.is_deleted,
            modified: file.modified().map(|time| time.to_string()),
            sha256: file.sha256.map(|hash| text::hex(hash)),
        }
    }
}

/// The files are streamed, so that no list of them is held in memory.
fn print_json(rescue: &Rescue, out: &mut Output) -> io::Result<()> {
    let sources = rescue.sources.iter().map(|source| {
        json!({"folder": source.folder, "source": source.origin, "description": source.description()})
    });
    let not_copied = rescue.not_copied.iter();
    let not_copied =
        not_copied.map(|file| json!({"path": json::path(&file.path).0, "reason": file.reason}));
    write!(out, "{{\"schema\": 1,")?;
    for (key, value) in [
        ("sources", json!(Vec::from_iter(sources))),
        ("notes", json!(rescue.notes)),
        ("limits", json!(rescue.limits)),
        ("lost", json!(Vec::from_iter(rescue.lost()))),
        ("not_copied", json!(Vec::from_iter(not_copied))),
        ("left_out", json!(rescue.left_out())),
    ] {
        write!(out, "\n\"{key}\": ")?;
        json::write_compact(&mut *out, &value)?;
        write!(out, ",")?;
    }
    write!(out, "\n\"files\": ")?;
    for file in rescue.files() {
        out.item(&FileReport::new(&file))?;
    }
    out.end_items()?;
    writeln!(out, "}}")
}
