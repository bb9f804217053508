//! A script: all its lines are parsed, then made on one working copy, then written as one job.

use std::borrow::Cow;
use std::io::Write;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::browse;
use super::line::{Line, LineParser, Parsed, ShellCommand, ShellTarget};
use crate::error::{Error, Result};
use crate::job::image::OpenVolume;
use crate::ui::cli::edit::call;
use crate::ui::cli::edit::target::Target;
use crate::ui::cli::{Interrupts, note, show_progress};
use crate::write::journal::JobKind;
use crate::write::plan::edit::Session;

/// `stdin_is_free` unless the script itself came from there.
pub fn run(
    script: &[u8],
    target: ShellTarget,
    output: Option<&Path>,
    stdin_is_free: bool,
) -> Result<()> {
    let interrupts = Interrupts::install();
    let lines = parse(&decode(script)?, stdin_is_free)?;
    let (mut calls, mut dffs) = (Vec::new(), target.options.dffs);
    for (_, parsed) in &lines {
        if let Parsed::Line(Line { command: ShellCommand::Edit(call), options }) = parsed {
            dffs |= options.dffs || call.implies_dffs();
            calls.push(call);
        }
    }
    if calls.is_empty() && output.is_none() {
        return perform(&lines, &target.open_for_reading()?, target).map(drop);
    }
    let mut destination = Target::open(target.image, target.volume, output)?;
    let open = call::open_volume(destination.image(), target.volume, dffs)?;
    let session = perform(&lines, &open, target)?;
    let change = show_progress("Checking", &interrupts.progress, || session.finish())?;
    destination.write(JobKind::Edit, &[(open.start, change)], &interrupts)?;
    if calls.iter().any(|call| call::leaves_headroom(call, &open.analysis)) {
        note(call::HEADROOM_NOTICE);
    }
    Ok(())
}

/// The script without a byte order mark, and as UTF-8 if it is UTF-16. Other bytes are left as
/// they are, since names need not be text.
fn decode(script: &[u8]) -> Result<Cow<'_, [u8]>> {
    // A script starts with an ASCII character, which in UTF-16 has a zero byte.
    let (encoding, mark) = Encoding::for_bom(script).unwrap_or(match script {
        [0, 1..=0x7F, ..] => (UTF_16BE, 0),
        [1..=0x7F, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = if encoding == UTF_8 {
        Some(Cow::Borrowed(&script[mark..]))
    } else {
        let text = encoding.decode_without_bom_handling_and_without_replacement(&script[mark..]);
        text.map(|text| Cow::Owned(text.into_owned().into_bytes()))
    };
    text.filter(|text| !text.contains(&0))
        .ok_or_else(|| Error::refused("the script is not text; save it as UTF-8 or UTF-16"))
}

/// The lines, whether they end in LF, CRLF or CR.
fn split_lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    // A lone Ctrl-Z ends a file that DOS tools wrote.
    let text = text.strip_suffix(b"\x1A").unwrap_or(text);
    let lines = text.split(|&byte| byte == b'\n');
    let lines = lines
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'));
    // Scripts that were joined with `cat` have a byte order mark at the start of each part.
    lines.map(|line| line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(line))
}

/// The lines up to `exit`, each with its number.
fn parse(text: &[u8], mut stdin_is_free: bool) -> Result<Vec<(usize, Parsed)>> {
    let (mut parser, mut lines) = (LineParser::new(), Vec::new());
    for (number, text) in (1..).zip(split_lines(text)) {
        let parsed = parser.parse(text).map_err(|error| in_line(number, error))?;
        match &parsed {
            Parsed::Line(Line { command: ShellCommand::Exit, .. }) => break,
            Parsed::Line(Line { command: ShellCommand::Edit(call), .. }) if call.reads_stdin() => {
                if !stdin_is_free {
                    let refusal =
                        Error::refused("standard input has already been read; name a file instead");
                    return Err(in_line(number, refusal));
                }
                stdin_is_free = false;
            }
            _ => {}
        }
        lines.push((number, parsed));
    }
    Ok(lines)
}

fn in_line(number: usize, error: Error) -> Error {
    Error::refused(format!("nothing was written; line {number}: {}", error.message()))
        .with_hints_of(&error)
}

fn perform<'a>(
    lines: &[(usize, Parsed)],
    open: &'a OpenVolume,
    target: ShellTarget,
) -> Result<Session<'a>> {
    let mut session = Session::new(&open.analysis, &open.base)?;
    let mut directory = b"/".to_vec();
    for (number, parsed) in lines {
        let done = match parsed {
            Parsed::Blank => Ok(()),
            Parsed::Help(text) => browse::to_stdout(|out| out.write_all(text.as_bytes())),
            Parsed::Line(Line { command, options }) => {
                let (options, directory) = (options.or(target.options), &mut directory);
                match command {
                    ShellCommand::Browse(command) => browse::run(
                        command,
                        &mut session,
                        directory,
                        ShellTarget { options, ..target },
                    ),
                    ShellCommand::Edit(call) => call::open_host(call).and_then(|files| {
                        call::apply(&mut session, call, &files, options, directory)
                    }),
                    ShellCommand::Exit => Ok(()),
                }
            }
        };
        done.map_err(|error| in_line(*number, error))?;
    }
    Ok(session)
}
