//! `dufs-inspect`.

mod allocation;
mod arguments;
mod bytes;
mod copy;
mod diff;
mod entry;
mod extract;
mod generate;
mod info;
pub(super) mod list;
mod map;
#[cfg(fuse)]
mod mount;
mod open;
pub(super) mod output;
mod pick;
mod place;
#[cfg(fuse)]
mod record;
mod rescue;
mod stat;
mod whois;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::process::ExitCode;

use arguments::{InspectArguments, InspectCommand};
use clap::{ArgMatches, FromArgMatches};
use color_eyre::eyre::WrapErr;
use open::{only_volume, open_image};
use output::Output;

use super::{Done, Misuse, exit, program};
use crate::job::export::CopyOptions;
use crate::model::Kind;
use crate::sys::console;
use crate::ui::{json, tui};

const PROGRAM: &str = "dufs-inspect";

/// Runs `dufs-inspect` with the process's arguments.
pub fn main() -> ExitCode {
    if std::env::args_os().len() == 1 {
        return program::run(PROGRAM, Ok(ArgMatches::default()), None, |()| pick_and_browse());
    }
    let failed = |why: &str| json::document(&serde_json::json!({"status": "failed", "error": why}));
    // The wildcards of a rescue are for the files on the card, and PowerShell drops their quotes.
    let typed: Vec<OsString> = std::env::args_os().collect();
    let is_rescue = typed.iter().any(|word| word == "rescue");
    let words = if is_rescue { typed } else { console::arguments() };
    program::run(PROGRAM, arguments::parse(&words), Some(failed), command)
}

fn pick_and_browse() -> Done {
    if !console::has_screen() || !io::stdin().is_terminal() {
        let help = arguments::grammar().render_help();
        let _ = write!(io::stderr(), "{help}\n{}", pick::Choices::find());
        return Ok(exit::USAGE);
    }
    let Some(image) = pick::ask()? else { return Ok(exit::CLEAN) };
    let words = [PROGRAM.into(), "--".into(), image];
    command(InspectArguments::from_arg_matches(&arguments::grammar().try_get_matches_from(words)?)?)
}

fn command(arguments: InspectArguments) -> Done {
    if let Some(conflict) = arguments.conflict() {
        return Err(Misuse(conflict).into());
    }
    let mut out = Output::new(arguments.json);
    let done = match (&arguments.command, &arguments.image) {
        (Some(command), _) => perform(&arguments, command, &mut out),
        (None, Some(image)) => browse(&arguments, image, &mut out),
        (None, None) => return Err(Misuse("name an IMAGE").into()),
    };
    done.and_then(|status| Ok(out.flush().map(|()| status)?)).wrap_err("the output is incomplete")
}

fn browse(arguments: &InspectArguments, image: &Path, out: &mut Output) -> Done {
    if console::has_screen() && !arguments.json {
        let (path, volume) = (image.to_owned(), arguments.volume.clone());
        let newer = arguments.newer.clone();
        let open = move || {
            let image = volume.open(&path)?;
            Ok(match newer {
                Some(newer) => tui::Subject::Pair([image, volume.open(&newer)?].into()),
                None => tui::Subject::Image(image.into()),
            })
        };
        tui::run(image, open, arguments.selection(), arguments.at.clone())?;
        return Ok(exit::CLEAN);
    }
    if arguments.newer.is_some() {
        let advice = "two images need a terminal; use `dufs-inspect diff OLD NEW`, or see --help for the commands";
        return Err(Misuse(advice).into());
    }
    match &arguments.at {
        Some(address) => whois::run(arguments, image, address, out),
        None => info::run(arguments, image, out),
    }
}

fn perform(arguments: &InspectArguments, command: &InspectCommand, out: &mut Output) -> Done {
    let open = |image| only_volume(arguments, &open_image(arguments, image)?);
    let find = |image, path: &OsString, usual| {
        let opened = open(image)?;
        let found =
            opened.analysis.lookup(path.as_encoded_bytes(), arguments.kind.unwrap_or(usual));
        found.map(|node| (opened, node))
    };
    match command {
        InspectCommand::Info { image } => info::run(arguments, image, out),
        InspectCommand::Ls { recursive, long, image, path } => {
            let (opened, node) = find(image, path, Kind::Dir)?;
            let style = list::ListStyle { recursive: *recursive, long: *long, by_name: false };
            list::ls(&opened.analysis, node, style, out)?;
            Ok(exit::CLEAN)
        }
        InspectCommand::Tree { image, path } => {
            let (opened, node) = find(image, path, Kind::Dir)?;
            list::tree(&opened.analysis, node, out)
        }
        InspectCommand::Cat { image, place } => place::cat(arguments, image, place, out),
        InspectCommand::Extract { overwrite, sync, no_size_limit, image, dest, path } => {
            let (opened, node) = find(image, path, Kind::File)?;
            open::note_if_formatted_over(&opened);
            let request = CopyOptions::out_of(image, *overwrite, *sync);
            let request = CopyOptions { ignore_size_limit: *no_size_limit, ..request };
            extract::run(&opened.analysis, node, dest, &request, out)
        }
        InspectCommand::Rescue(options) => rescue::run(arguments, options, out),
        InspectCommand::Stat { image, place } => place::stat(arguments, image, place, out),
        InspectCommand::Copy(request) => copy::run(arguments, request, out),
        InspectCommand::Records { image } => stat::records(&open(image)?, out),
        InspectCommand::Hex { image, path: Some(path), at, length } => {
            let (opened, node) = find(image, path, Kind::File)?;
            bytes::hex_of_file(&opened.analysis, node, at.as_deref(), *length, out)
        }
        InspectCommand::Hex { image, path: None, at, length } => {
            bytes::hex_of_image(arguments, image, at.as_deref(), *length, out)
        }
        InspectCommand::Whois { image, address } => {
            whois::run(arguments, image, &address.join(" "), out)
        }
        InspectCommand::Diff { old, new } => diff::run(arguments, [old, new], out),
        InspectCommand::Map { image } => map::run(&open(image)?, out),
        #[cfg(fuse)]
        InspectCommand::Mount { image, dir } => {
            let _no_writers = crate::write::journal::ReadLock::hold(image)?;
            mount::run(std::sync::Arc::unwrap_or_clone(open(image)?.analysis), dir)
        }
        #[cfg(not(fuse))]
        InspectCommand::Mount { .. } => Err(program::no_fuse("Use `extract`").into()),
        #[cfg(fuse)]
        InspectCommand::Record { image, new_log, command } => {
            record::run(arguments, image, new_log, command)
        }
        #[cfg(not(fuse))]
        InspectCommand::Record { .. } => {
            Err(program::no_fuse("A log that was recorded elsewhere can be read with --log").into())
        }
        InspectCommand::Generate { what, dir } => generate::run(*what, dir, out),
    }
}
