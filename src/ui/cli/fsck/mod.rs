//! `dufs-fsck`.

mod advice;
mod arguments;
mod ask;
mod defrag;
mod links;
mod repair;
mod replay;
mod run;
mod table;
mod undo;
mod usage_lines;

use std::path::Path;
use std::process::ExitCode;

pub use arguments::FsckArguments;
use clap::CommandFactory;
use color_eyre::eyre::WrapErr;
use links::CalledAs;
use run::{ImageCheck, ImageReport};

use super::{
    Done, Interrupts, Misuse, exit, note, print, program, show_progress, stdout_has_colour,
};
use crate::error::Error;
use crate::model::Code;
use crate::sys::disk::is_disk;
use crate::sys::{console, parallel};
use crate::ui::json;
use crate::ui::report::plain::Paint;
use crate::ui::report::{Report, explain, junit, plain};

/// Runs `dufs-fsck` with the process's arguments.
pub fn main() -> ExitCode {
    let mut grammar = FsckArguments::command();
    let parsed = match links::translate(console::arguments()) {
        Ok(words) => grammar.try_get_matches_from(words),
        Err(refusal) => Err(grammar.error(clap::error::ErrorKind::UnknownArgument, refusal)),
    };
    let failed = |why: &str| json::document(&Report::failure(why.into()));
    program::run("dufs-fsck", parsed, Some(failed), command)
}

fn command(arguments: FsckArguments) -> Done {
    if let Some(name) = &arguments.explain {
        return Ok(emit(&Code::named(name).map_or_else(explain::all, explain::one)));
    }
    if arguments.images.is_empty() {
        return Ok(emit(&FsckArguments::command().render_version()));
    }
    if let Some(conflict) = arguments.conflict() {
        return Err(Misuse(conflict).into());
    }
    let interrupts = Interrupts::install();
    let outcomes = run_all(&arguments, &interrupts);
    let mut status = status_of(&outcomes);
    status |= report(&arguments, outcomes);
    let is_done = status & (exit::FAILED | exit::CANCELLED) == 0;
    let has_written = (arguments.fixes() || arguments.defrag) && !arguments.dry_run;
    if arguments.verify && has_written && is_done {
        status |= verify(&arguments.check_of_result(), &interrupts);
    }
    if arguments.verbose && !arguments.json && is_done {
        status |= print_usage(&arguments);
    }
    let program = std::env::args_os().next().unwrap_or_default();
    if arguments.check {
        status = CalledAs::of(&program).status_of_check(status);
    }
    Ok(status)
}

fn status_of(outcomes: &[ImageReport]) -> u8 {
    outcomes.iter().fold(exit::CLEAN, |all, outcome| all | outcome.status)
}

/// `-V`. A plan is proved in memory; this shows that the image holds it.
fn verify(check: &FsckArguments, interrupts: &Interrupts) -> u8 {
    let status = status_of(&run_all(check, interrupts));
    let verdict = match status {
        exit::CLEAN => "verified: a second check finds no errors",
        exit::ERRORS_LEFT => "a second check still finds errors; run a check to list them",
        _ => "the second check failed; run a check to see why",
    };
    note(verdict);
    status
}

/// `-v`. A pipe cannot be read a second time, and is skipped.
fn print_usage(arguments: &FsckArguments) -> u8 {
    let selection = arguments.selection();
    let mut status = exit::CLEAN;
    for path in &arguments.images {
        if (path.is_file() || is_disk(path))
            && let Ok(image) = arguments.volume.open(path)
            && let Ok(lines) = usage_lines::of(&image, &selection)
        {
            status |= emit(&lines);
        }
    }
    status
}

/// Prints the report in each form that was asked for. The status says whether that could be done.
fn report(arguments: &FsckArguments, outcomes: Vec<ImageReport>) -> u8 {
    let (mut volumes, mut skipped, mut crashes) = (Vec::new(), Vec::new(), None);
    for outcome in outcomes {
        volumes.extend(outcome.volumes);
        skipped.extend(outcome.skipped);
        crashes = crashes.or(outcome.crashes);
    }
    let report = Report::new(volumes, skipped).with_crashes(crashes);
    let mut status = emit(&if arguments.json {
        json::document(&report)
    } else if arguments.quiet {
        plain::render_quiet(&report, Paint { colour: stdout_has_colour() })
    } else {
        let text = plain::render(&report, Paint { colour: stdout_has_colour() });
        if arguments.verbose {
            usage_lines::without_leading_names(&text, &arguments.images)
        } else {
            text
        }
    });
    for volume in &report.volumes {
        let Some(error) = &volume.error else { continue };
        let title = volume.title();
        note(if error.contains(&title) { error.clone() } else { format!("{title}: {error}") });
    }
    if let Some(path) = &arguments.junit
        && let Err(error) = std::fs::write(path, junit::render(&report))
    {
        note(Error::io("write", path, &error));
        status |= exit::FAILED;
    }
    status
}

/// A failure only adds to the exit status, since a repair may have been written by now.
fn emit(text: &str) -> u8 {
    let printed = print(text).wrap_err("cannot write the report");
    printed.map_or_else(|report| program::report_failure(&report).1, |()| exit::CLEAN)
}

/// The outcomes in the order of the images. Plain checks run side by side.
fn run_all(arguments: &FsckArguments, interrupts: &Interrupts) -> Vec<ImageReport> {
    let run = |path: &Path| ImageCheck::new(arguments, interrupts, path).finish();
    let images = &arguments.images;
    if arguments.fixes() || arguments.defrag || arguments.undo {
        return images
            .iter()
            .take_while(|_| !interrupts.progress.is_cancelled())
            .map(|path| run(path))
            .collect();
    }
    show_progress("Checking", &interrupts.progress, || parallel::map_each(images, |path| run(path)))
}
