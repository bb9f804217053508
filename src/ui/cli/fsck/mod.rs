//! `dufs-fsck`.

mod advice;
mod arguments;
mod ask;
mod defrag;
mod fsck_fat;
mod repair;
mod run;
mod undo;

use std::path::Path;
use std::process::ExitCode;

pub use arguments::Arguments;
use clap::{CommandFactory, Parser};
use run::{Outcome, Run};

use super::{Interrupts, complain, exit, print, show_progress, stdout_has_colour};
use crate::error::Error;
use crate::model::Code;
use crate::sys::disk::is_disk;
use crate::sys::parallel;
use crate::ui::json;
use crate::ui::report::plain::Paint;
use crate::ui::report::{Report, explain, junit, plain};

const PROGRAM: &str = "dufs-fsck";

/// Runs `dufs-fsck` with the process's arguments.
pub fn main() -> ExitCode {
    let parsed = match fsck_fat::translate(std::env::args_os().collect()) {
        Ok(words) => Arguments::try_parse_from(words),
        Err(refusal) => {
            Err(Arguments::command().error(clap::error::ErrorKind::UnknownArgument, refusal))
        }
    };
    super::run_parsed(PROGRAM, parsed, print_failure, command)
}

/// `--json` promises a document, whatever goes wrong.
fn print_failure(message: &str) {
    if std::env::args_os()
        .take_while(|argument| argument != "--")
        .any(|argument| argument == "--json")
    {
        let _ = print(&json::document(&Report::failure(message.into())));
    }
}

fn command(arguments: Arguments) -> u8 {
    if let Some(name) = &arguments.explain {
        return emit(&Code::named(name).map_or_else(explain::all, explain::one));
    }
    if arguments.images.is_empty() {
        return emit(&Arguments::command().render_version());
    }
    if let Some(conflict) = arguments.conflict() {
        complain(PROGRAM, &conflict);
        print_failure(conflict);
        return exit::USAGE;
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
    if arguments.check && fsck_fat::is_called_as(&program) {
        return fsck_fat::status_of_check(status);
    }
    status
}

fn status_of(outcomes: &[Outcome]) -> u8 {
    outcomes.iter().fold(exit::CLEAN, |all, outcome| all | outcome.status)
}

/// `-V`. A plan is proved in memory; this shows that the image holds it.
fn verify(check: &Arguments, interrupts: &Interrupts) -> u8 {
    let status = status_of(&run_all(check, interrupts));
    let verdict = match status {
        exit::CLEAN => "verified: a second check finds no errors",
        exit::ERRORS_LEFT => "a second check still finds errors; run a check to list them",
        _ => "a second check could not be made; run a check to see why",
    };
    complain(PROGRAM, &verdict);
    status
}

/// `-v`. A pipe cannot be read a second time, and is passed over.
fn print_usage(arguments: &Arguments) -> u8 {
    let (journal, selection) = (arguments.volume.journal.as_deref(), arguments.selection());
    let mut status = exit::CLEAN;
    for path in &arguments.images {
        if (path.is_file() || is_disk(path))
            && let Ok(lines) = fsck_fat::usage_lines(path, journal, &selection)
        {
            status |= emit(&lines);
        }
    }
    status
}

/// Prints the report in each form that was asked for. The status says whether that could be done.
fn report(arguments: &Arguments, outcomes: Vec<Outcome>) -> u8 {
    let (volumes, skipped): (Vec<_>, Vec<_>) =
        outcomes.into_iter().map(|outcome| (outcome.volumes, outcome.skipped)).unzip();
    let report = Report::new(
        volumes.into_iter().flatten().collect(),
        skipped.into_iter().flatten().collect(),
    );
    let mut status = emit(&if arguments.json {
        json::document(&report)
    } else {
        let text = plain::render(&report, Paint { colour: stdout_has_colour() });
        if arguments.verbose {
            fsck_fat::without_leading_names(&text, &arguments.images)
        } else {
            text
        }
    });
    for (volume, error) in
        report.volumes.iter().filter_map(|volume| Some((volume, volume.error.as_ref()?)))
    {
        let title = volume.title();
        complain(
            PROGRAM,
            &if error.contains(&title) { error.clone() } else { format!("{title}: {error}") },
        );
    }
    if let Some(path) = &arguments.junit
        && let Err(error) = std::fs::write(path, junit::render(&report))
    {
        complain(PROGRAM, &Error::io("write", path, &error));
        status |= exit::FAILED;
    }
    status
}

fn emit(text: &str) -> u8 {
    print(text)
        .inspect_err(|error| complain(PROGRAM, &format!("cannot write the report: {error}")))
        .map_or(exit::FAILED, |()| exit::CLEAN)
}

/// The outcomes in the order of the images. Plain checks run side by side.
fn run_all(arguments: &Arguments, interrupts: &Interrupts) -> Vec<Outcome> {
    let run = |path: &Path| Run::new(arguments, interrupts, path).finish();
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
