//! The shell on a terminal. Each line is a job, and the image is locked only while one runs.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;

use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use super::browse;
use super::complete::Completion;
use super::line::{Line, LineParser, Parsed, ShellCommand, ShellTarget};
use crate::error::{Error, ErrorKind, Result};
use crate::text;
use crate::ui::cli::edit::call;
use crate::ui::cli::{Interrupts, note};
use crate::ui::report::with_flags;
use crate::write::journal;
use crate::write::plan::edit::Session;

fn unusable(cause: ReadlineError) -> Error {
    Error::new(
        ErrorKind::Io,
        format!("cannot use the terminal: {cause}; give the shell a script instead"),
    )
}

pub fn run(target: ShellTarget) -> Result<()> {
    let open = target.open_for_reading()?;
    if let Err(error) = Session::new(&open.analysis, &open.base) {
        note(format!("{}. Until then, only `set` works", with_flags(&error)));
    }
    // Removing the last file of such a format leaves no bytes to detect it by.
    let mut volume = target.volume.clone();
    if open.analysis.writer().is_ok_and(|writer| writer.max_len().is_some()) {
        volume.format = open.analysis.options.format;
    }
    drop(open);

    let config =
        Config::builder().auto_add_history(true).completion_type(CompletionType::List).build();
    let mut editor: Editor<Completion, FileHistory> =
        Editor::with_config(config).map_err(unusable)?;
    // The shell works without its history, so a failure to load or save that is no error.
    let history = journal::state_directory().join("shell-history");
    let _ = std::fs::create_dir_all(journal::state_directory());
    let _ = editor.load_history(&history);

    let (interrupts, mut parser) = (Interrupts::install(), LineParser::new());
    let (mut target, mut directory) = (ShellTarget { volume: &volume, ..target }, b"/".to_vec());
    let name = text::host_path(target.image.file_name().map_or(target.image, AsRef::as_ref));
    loop {
        editor.set_helper(Some(Completion { target, directory: directory.clone() }));
        let typed = match editor.readline(&format!("{name}:{}> ", text::escape(&directory))) {
            Ok(typed) => typed,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(cause) => return Err(unusable(cause)),
        };
        let _ = editor.append_history(&history);
        // A paste may hold several lines. Those after an error were meant for another state.
        for typed in typed.lines() {
            let outcome = match parser.parse(typed.as_bytes()) {
                Ok(Parsed::Blank) => Ok(()),
                Ok(Parsed::Help(text)) => browse::to_stdout(|out| out.write_all(text.as_bytes())),
                Ok(Parsed::Line(Line { command: ShellCommand::Exit, .. })) => return Ok(()),
                Ok(Parsed::Line(line)) => perform(&line, &mut target, &mut directory, &interrupts),
                Err(error) => Err(error),
            };
            interrupts.progress.cancel_flag().store(false, Relaxed);
            if let Err(error) = outcome {
                note(with_flags(&error));
                break;
            }
        }
    }
}

fn perform(
    line: &Line,
    target: &mut ShellTarget,
    directory: &mut Vec<u8>,
    interrupts: &Interrupts,
) -> Result<()> {
    let options = line.options.or(target.options);
    match &line.command {
        ShellCommand::Browse(command) => {
            let open = target.open_for_reading()?;
            let mut session = Session::new(&open.analysis, &open.base)?;
            browse::run(command, &mut session, directory, ShellTarget { options, ..*target })
        }
        ShellCommand::Edit(call) => {
            if call::perform(
                call,
                (target.image, target.volume, None),
                options,
                directory,
                interrupts,
            )? {
                // Otherwise the next line would see the reserved space as damage.
                target.options.dffs = true;
            }
            Ok(())
        }
        ShellCommand::Set(assignment) => {
            let place = (target.image, target.volume, None);
            let report = assignment.perform(place, options, directory, interrupts)?;
            browse::to_stdout(|out| out.write_all(report.as_bytes()))
        }
        ShellCommand::Exit => Ok(()),
    }
}
