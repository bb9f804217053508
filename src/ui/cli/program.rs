//! How a command starts, prints and ends.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::sync::OnceLock;

use clap::{ArgMatches, FromArgMatches};
use color_eyre::config::{HookBuilder, Theme};
use color_eyre::eyre::{self, Report};

use super::exit;
use crate::error::Error;
use crate::sys::console;
use crate::ui::allows_colour;
use crate::ui::report::with_flags;

static NAME: OnceLock<&str> = OnceLock::new();

const INTERNAL_ERROR: &str = "internal error; please report it. If it happened during a write, run \
                              `dufs-fsck --repair` to finish that";

/// The exit status of a command that ran to its end.
pub type Done = eyre::Result<u8>;

/// A combination of arguments that the parser cannot refuse by itself.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Misuse(pub &'static str);

pub fn stdout_has_colour() -> bool {
    io::stdout().is_terminal() && allows_colour()
}

/// Writes to standard output. A closed pipe is not an error.
pub fn print(text: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

/// Writes a line to standard error, which may be closed too.
pub fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}: {message}", NAME.get().unwrap_or(&"dufs-tools"));
}

/// Prints why a command failed, and returns that text with the exit status.
///
/// An [`Error`] was foreseen, and names its own next step. color-eyre reports any other, with its
/// causes, and with a backtrace if `RUST_BACKTRACE` is set.
pub fn report_failure(report: &Report) -> (String, u8) {
    let host_error = report.downcast_ref::<io::Error>();
    // A reader of the image's bytes returns our error inside an `io::Error`.
    let foreseen = report.downcast_ref::<Error>().or_else(|| host_error?.get_ref()?.downcast_ref());
    let (message, status) = if let Some(error) = foreseen {
        (with_flags(error), exit::of_error(error))
    } else if let Some(misuse) = report.downcast_ref::<Misuse>() {
        (misuse.to_string(), exit::USAGE)
    } else if host_error.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return (String::new(), exit::CLEAN);
    } else {
        note(format!("unexpected error:{report:?}"));
        return (format!("{report:#}"), exit::FAILED);
    };
    note(&message);
    (message, status)
}

/// Why the mounts and `record` are missing, with what to do `instead`.
#[cfg(not(fuse))]
pub fn no_fuse(instead: &str) -> Error {
    let why = if cfg!(windows) {
        "this command needs FUSE, which Windows does not have"
    } else if cfg!(target_os = "macos") {
        "this command needs FUSE, which macOS does not have"
    } else {
        "this build has no FUSE support; install it with `--features mount`"
    };
    Error::refused(why).then(instead)
}

/// Keeps the window that a double click opened, so that what was printed can be read.
fn hold_window(name: &str) {
    if console::is_own_window() {
        let _ = write!(
            io::stderr(),
            "\nTo use {name}, drop an image on it, or run it in a terminal: `{name} --help` says \
             how.\nPress Enter to close this window."
        );
        let _ = io::stdin().read_line(&mut String::new());
    }
}

/// Runs `command`, so that no status but those of [`exit`] comes out. Under `--json`, a failure
/// also prints its `failure_document`.
pub fn run<A: FromArgMatches>(
    name: &'static str,
    parsed: clap::error::Result<ArgMatches>,
    failure_document: Option<fn(&str) -> String>,
    command: fn(A) -> Done,
) -> ExitCode {
    let _ = NAME.set(name);
    let status = run_to_status(parsed, failure_document, command);
    hold_window(name);
    status
}

fn run_to_status<A: FromArgMatches>(
    parsed: clap::error::Result<ArgMatches>,
    failure_document: Option<fn(&str) -> String>,
    command: fn(A) -> Done,
) -> ExitCode {
    let has_colour = io::stderr().is_terminal() && allows_colour();
    let theme = if has_colour { Theme::dark() } else { Theme::new() };
    let _ = HookBuilder::default().theme(theme).display_env_section(false).install();
    if cfg!(panic = "abort") {
        // The small build cannot catch a panic, and fsck(8) expects a status rather than a signal.
        std::panic::set_hook(Box::new(|panic| {
            note(format!("{panic}\n{INTERNAL_ERROR}"));
            std::process::exit(exit::FAILED.into());
        }));
    }

    let (message, status) = match parsed.and_then(|matches| A::from_arg_matches(&matches)) {
        Ok(arguments) => match catch_unwind(AssertUnwindSafe(|| command(arguments))) {
            Ok(Ok(status)) => return status.into(),
            Ok(Err(report)) => report_failure(&report),
            Err(_) => {
                note(INTERNAL_ERROR);
                (INTERNAL_ERROR.into(), exit::FAILED)
            }
        },
        Err(error) => {
            let _ = error.print();
            let text = error.to_string();
            let first_line = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
            (first_line.into(), if error.use_stderr() { exit::USAGE } else { exit::CLEAN })
        }
    };
    let mut words = std::env::args_os().take_while(|word| word != "--");
    if status != exit::CLEAN
        && let Some(document) = failure_document
        && words.any(|word| word == "--json")
    {
        let _ = print(&document(&message));
    }
    status.into()
}
