//! `dufs-fsck`.

mod arguments;
mod ask;
mod defrag;
mod repair;
mod run;
mod undo;

use std::path::Path;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub use arguments::Arguments;
use run::{Outcome, Run};

use super::{Interrupts, complain, exit, print, show_progress, stdout_has_colour};
use crate::error::Error;
use crate::model::Code;
use crate::report::plain::Paint;
use crate::report::{Report, explain, junit, plain};

const PROGRAM: &str = "dufs-fsck";

/// Runs `dufs-fsck` with the process's arguments.
pub fn main() -> ExitCode {
    super::run(PROGRAM, print_failure, command)
}

fn json(report: &Report) -> String {
    serde_json::to_string_pretty(report).unwrap_or_default() + "\n"
}

/// `--json` promises a document, whatever goes wrong.
fn print_failure(message: &str) {
    if std::env::args_os()
        .take_while(|argument| argument != "--")
        .any(|argument| argument == "--json")
    {
        let _ = print(&json(&Report::failure(message.into())));
    }
}

fn command(arguments: Arguments) -> u8 {
    if let Some(name) = &arguments.explain {
        return emit(&Code::named(name).map_or_else(explain::all, explain::one));
    }
    if let Some(conflict) = arguments.conflict() {
        complain(PROGRAM, &conflict);
        print_failure(conflict);
        return exit::USAGE;
    }
    let outcomes = run_all(&arguments, &Interrupts::install());
    let mut status = outcomes.iter().fold(exit::CLEAN, |all, outcome| all | outcome.status);
    let (volumes, skipped): (Vec<_>, Vec<_>) =
        outcomes.into_iter().map(|outcome| (outcome.volumes, outcome.skipped)).unzip();
    let report = Report::new(
        volumes.into_iter().flatten().collect(),
        skipped.into_iter().flatten().collect(),
    );
    status |= emit(&if arguments.json {
        json(&report)
    } else {
        plain::render(&report, Paint { colour: stdout_has_colour() })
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
    let next = AtomicUsize::new(0);
    let work = || {
        let claimed = std::iter::from_fn(|| {
            Some(next.fetch_add(1, Relaxed)).filter(|&index| index < images.len())
        });
        claimed.map(|index| (index, run(&images[index]))).collect::<Vec<_>>()
    };
    let workers = if images.len() > 1 {
        std::thread::available_parallelism().map_or(1, usize::from).min(images.len())
    } else {
        1
    };
    let mut outcomes = show_progress("Checking", &interrupts.progress, || {
        std::thread::scope(|scope| {
            let others: Vec<_> = (1..workers).map(|_| scope.spawn(work)).collect();
            let mut outcomes = work();
            for other in others {
                outcomes
                    .extend(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            outcomes
        })
    });
    outcomes.sort_by_key(|(index, _)| *index);
    outcomes.into_iter().map(|(_, outcome)| outcome).collect()
}
