//! `copy`.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::arguments::InspectArguments;
use super::open::open_image;
use super::output::Output;
use crate::device::{Overlay, Span, Window};
use crate::error::{Error, Result};
use crate::format::disk;
use crate::job::image::Image;
use crate::job::metadata::{self, Kept, MetadataCopy};
use crate::text;
use crate::ui::cli::{Done, Interrupts, exit, note, show_progress};
use crate::write::journal;

pub const HELP: &str = "\
With --partition or --offset, only that volume is copied.

Examples:
  dufs-inspect copy disk.qcow2 disk.img
  dufs-inspect copy --metadata --scramble-names card.img report.img";

#[derive(Debug, Args)]
pub struct CopyArguments {
    /// For a bug report: leave out content, slack and free space, and keep the findings
    #[arg(long)]
    metadata: bool,
    /// Also replace every name and label by another of the same length
    #[arg(long, requires = "metadata")]
    scramble_names: bool,
    image: PathBuf,
    /// The file to create
    new: PathBuf,
}

fn wanted_part(arguments: &InspectArguments, image: &Image) -> Result<Span> {
    let (selection, len) = (arguments.selection(), image.device.len());
    let part = match (selection.partition, selection.offset) {
        (Some(number), _) => disk::partition_span(&image.device, image.medium, number)?,
        (None, offset) => Span::between(offset.unwrap_or(0), len),
    };
    if part.start >= len.max(1) {
        let has = text::count(len, "byte");
        return Err(Error::not_found(format!(
            "the volume would start past the end of the image, which has {has}; copy the whole disk again"
        )));
    }
    Ok(part)
}

pub fn run(arguments: &InspectArguments, request: &CopyArguments, out: &mut Output) -> Done {
    journal::refuse_existing(&request.new)?;
    let (image, interrupts) = (open_image(arguments, &request.image)?, Interrupts::install());
    let part = wanted_part(arguments, &image)?;
    let source = Window::onto(&image.device, part);
    let plan = || {
        let key = request.scramble_names.then(|| RandomState::new().hash_one(0));
        metadata::plan(&source, arguments.selection().options, key, &interrupts.progress)
    };
    let planned = request.metadata.then(|| show_progress("Checking", &interrupts.progress, plan));
    let planned = planned.transpose()?;
    let copy = Overlay::new(planned.as_ref().map_or(&source, |it| &it.image).clone());
    interrupts.while_writing("Copying", |progress| {
        journal::write_copy(&copy, &request.new, progress, || source.require_present())
    })?;

    let unreadable: u64 = source.unreadable().iter().map(|span| span.len).sum();
    if out.json {
        let mut document = planned.as_ref().map_or(json!({"schema": 1}), document_of);
        document["unreadable_bytes"] = unreadable.into();
        out.document(&document)?;
    } else if let Some(planned) = &planned {
        report(planned, request, out)?;
    }
    out.flush()?;
    if unreadable > 0 {
        note(image.zeros_in_copy(unreadable));
    }
    let differences = planned.map_or(Vec::new(), |it| it.differences);
    if !differences.is_empty() {
        let cause = if request.scramble_names { "; they may rest on the names" } else { "" };
        note(format!("the copy's findings differ in: {}{cause}", differences.join(", ")));
    }
    Ok(if unreadable == 0 && differences.is_empty() { exit::CLEAN } else { exit::ERRORS_LEFT })
}

fn document_of(copy: &MetadataCopy) -> Value {
    let kept = copy.kept.iter().map(|Kept { span, structure, path }| {
        json!({"offset": span.start, "length": span.len, "structure": structure, "path": path})
    });
    json!({
        "schema": 1,
        "same_findings": copy.differences.is_empty(),
        "kept": Value::from_iter(kept),
        "filler_bytes": copy.filler_bytes,
        "extensions_kept": copy.keeps_types,
        "partitions_left_out": Value::from_iter(copy.left_out.iter().map(|(it, _)| it.partition)),
    })
}

fn report(copy: &MetadataCopy, request: &CopyArguments, out: &mut Output) -> io::Result<()> {
    let same = if copy.differences.is_empty() { ", with the same findings" } else { "" };
    writeln!(out, "Wrote the metadata to {}{same}.", text::host_path(&request.new))?;
    let names = match (request.scramble_names, copy.keeps_types) {
        (false, _) => "It has all names, sizes and times; --scramble-names hides the names.",
        (true, false) => "Names and labels are scrambled. Sizes and times are not.",
        (true, true) => {
            "Names and labels are scrambled, but for extensions such as .jpg, which a finding rests on."
        }
    };
    writeln!(out, "{names}")?;
    for (location, why) in &copy.left_out {
        writeln!(out, "Left out {location}: {}.", why.message())?;
    }
    if copy.filler_bytes > 0 {
        let size = text::size(copy.filler_bytes);
        writeln!(out, "Where a finding needs data of any kind, it has made-up bytes ({size}).")?;
    }
    if copy.kept.is_empty() {
        return writeln!(out, "It has no file's content, no slack and no free space.");
    }
    let size = text::size(copy.kept.iter().map(|kept| kept.span.len).sum());
    writeln!(
        out,
        "Findings rest on {size} of other data, which it has too. Look at that before you share it:"
    )?;
    for Kept { span, structure, path } in &copy.kept {
        let owner = path.as_ref().map_or(String::new(), |path| format!(" of {path}"));
        writeln!(out, "  {:>#12x} {:>9}  {structure}{owner}", span.start, text::size(span.len))?;
    }
    Ok(())
}
