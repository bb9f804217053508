//! `dufs-inspect`.

mod allocation;
mod arguments;
mod bytes;
mod entry;
mod extract;
mod generate;
mod info;
mod list;
mod map;
#[cfg(feature = "mount")]
mod mount;
mod open;
mod output;
mod rescue;
mod stat;
mod whois;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use arguments::{Arguments, Command};
use open::{only_volume, open_image};
use output::{Done, Failure, Output, PROGRAM};

use super::{complain, exit, exit_status, print};
use crate::job::export::CopyOptions;
use crate::model::Kind;
use crate::ui::report::with_flags;
use crate::ui::{json, tui};

/// Runs `dufs-inspect` with the process's arguments.
pub fn main() -> ExitCode {
    super::run(PROGRAM, print_failure, command)
}

/// `--json` promises a document, whatever goes wrong.
fn print_failure(message: &str) {
    if std::env::args_os().take_while(|word| word != "--").any(|word| word == "--json") {
        let _ = print(&json::document(&serde_json::json!({"status": "failed", "error": message})));
    }
}

fn command(arguments: Arguments) -> u8 {
    let fail = |message: &str, status| {
        complain(PROGRAM, &message);
        print_failure(message);
        status
    };
    if let Some(conflict) = arguments.conflict() {
        return fail(conflict, exit::USAGE);
    }
    let mut out = Output::new(arguments.json);
    let outcome = match (&arguments.command, &arguments.image) {
        (Some(command), _) => perform(&arguments, command, &mut out),
        (None, Some(image)) => browse(&arguments, image, &mut out),
        (None, None) => return fail("name an IMAGE", exit::USAGE),
    };
    match outcome.and_then(|status| Ok(out.flush().map(|()| status)?)) {
        Ok(status) => status,
        Err(Failure::Work(error)) => fail(&with_flags(&error), exit_status(&error)),
        Err(Failure::Output(cause)) if cause.kind() == io::ErrorKind::BrokenPipe => exit::CLEAN,
        Err(Failure::Output(cause)) => {
            complain(PROGRAM, &format!("cannot write the output, so it is incomplete: {cause}"));
            exit::FAILED
        }
    }
}

fn browse(arguments: &Arguments, image: &Path, out: &mut Output) -> Done {
    if io::stdout().is_terminal() && !arguments.json {
        let (journal, at) = (arguments.volume.journal.as_deref(), arguments.at.as_deref());
        tui::run(image, (journal, arguments.volume.map.as_deref()), arguments.selection(), at)?;
        return Ok(exit::CLEAN);
    }
    match &arguments.at {
        Some(address) => whois::run(arguments, image, address, out),
        None => info::run(arguments, image, out),
    }
}

fn perform(arguments: &Arguments, command: &Command, out: &mut Output) -> Done {
    let open = |image| only_volume(arguments, &open_image(arguments, image)?);
    let find = |image, path: &OsString, usual| {
        let opened = open(image)?;
        opened
            .analysis
            .lookup(path.as_encoded_bytes(), arguments.kind.unwrap_or(usual))
            .map(|node| (opened, node))
    };
    match command {
        Command::Info { image } => info::run(arguments, image, out),
        Command::Ls { recursive, long, image, path } => {
            let (opened, node) = find(image, path, Kind::Dir)?;
            list::ls(
                &opened.analysis,
                node,
                list::Style { recursive: *recursive, long: *long },
                out,
            )
        }
        Command::Tree { image, path } => {
            let (opened, node) = find(image, path, Kind::Dir)?;
            list::tree(&opened.analysis, node, out)
        }
        Command::Cat { image, path } => {
            let (opened, node) = find(image, path, Kind::File)?;
            bytes::cat(&opened.analysis, node, out)
        }
        Command::Extract { overwrite, sync, no_size_limit, image, dest, path } => {
            let (opened, node) = find(image, path, Kind::File)?;
            open::note_if_formatted_over(&opened);
            let request = CopyOptions::out_of(image, *overwrite, *sync);
            let request = CopyOptions { ignore_size_limit: *no_size_limit, ..request };
            extract::run(&opened.analysis, node, dest, &request, out)
        }
        Command::Rescue { dry_run, no_size_limit, image, dest } => {
            let request = CopyOptions::out_of(image, false, false);
            let request = CopyOptions { ignore_size_limit: *no_size_limit, ..request };
            rescue::run(arguments, image, dest, (!dry_run).then_some(request), out)
        }
        Command::Stat { image, path } => {
            let (opened, node) = find(image, path, Kind::File)?;
            stat::stat(&opened, node, out)
        }
        Command::Records { image } => stat::records(&open(image)?, out),
        Command::Hex { image, path: Some(path), at, length } => {
            let (opened, node) = find(image, path, Kind::File)?;
            bytes::hex_of_file(&opened.analysis, node, at.as_deref(), *length, out)
        }
        Command::Hex { image, path: None, at, length } => {
            bytes::hex_of_image(arguments, image, at.as_deref(), *length, out)
        }
        Command::Whois { image, address } => whois::run(arguments, image, &address.join(" "), out),
        Command::Map { image } => map::run(&open(image)?, out),
        #[cfg(feature = "mount")]
        Command::Mount { image, dir } => {
            let _no_writers = crate::write::journal::ReadLock::hold(image)?;
            mount::run(std::sync::Arc::unwrap_or_clone(open(image)?.analysis), dir)
        }
        #[cfg(not(feature = "mount"))]
        Command::Mount { .. } => Err(Failure::Work(crate::Error::refused(
            "this build has no FUSE support; install it with `--features mount`, or use `extract`",
        ))),
        Command::Generate { what, dir } => generate::run(*what, dir, out),
    }
}
