//! A script: all its lines are parsed, then made on one working copy, then written as one job.

use std::borrow::Cow;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::browse;
use super::line::{Line, LineParser, Parsed, ShellCommand, ShellTarget};
use crate::device::Overlay;
use crate::error::{Error, Result};
use crate::job::image::{Image, OpenVolume};
use crate::ui::cli::edit::call;
use crate::ui::cli::edit::set::describe;
use crate::ui::cli::edit::target::Target;
use crate::ui::cli::{Interrupts, note, show_progress};
use crate::write::journal::JobKind;
use crate::write::plan::Change;
use crate::write::plan::edit::{Session, require_undamaged};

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
    if lines.iter().any(|(_, line)| is_set(line)) {
        let mut destination = Target::open(target.image, target.volume, output)?;
        let change = perform_in_steps(&lines, destination.image(), target, dffs)?;
        return destination.write(JobKind::Set, &[(0, change)], &interrupts);
    }
    let directory = &mut b"/".to_vec();
    if calls.is_empty() && output.is_none() {
        return perform(&lines, &target.open_for_reading()?, target, directory).map(drop);
    }
    let mut destination = Target::open(target.image, target.volume, output)?;
    let open = call::open_volume(destination.image(), target.volume, dffs)?;
    let session = perform(&lines, &open, target, directory)?;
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

fn is_set(line: &Parsed) -> bool {
    matches!(line, Parsed::Line(Line { command: ShellCommand::Set(_), .. }))
}

/// A `set` may leave any damage, so the volume is read again around it. The lines between are a
/// session of their own. All the steps are one change of the image, which can be undone.
fn perform_in_steps(
    lines: &[(usize, Parsed)],
    image: &Image,
    target: ShellTarget,
    dffs: bool,
) -> Result<Change> {
    let mut whole = Change::reversible(Arc::new(Overlay::new(image.device.clone())), Vec::new());
    let (mut image, mut directory) = (image.clone(), b"/".to_vec());
    for step in lines.chunk_by(|(_, line), (_, next)| !is_set(line) && !is_set(next)) {
        let Some((number, first)) = step.iter().find(|(_, line)| !matches!(line, Parsed::Blank))
        else {
            continue;
        };
        let failed = |error| in_line(*number, error);
        let change = if let Parsed::Line(Line { command: ShellCommand::Set(set), options }) = first
        {
            let mut options = options.or(target.options);
            options.dffs |= dffs;
            let edit = set.plan((&image, target.volume), options, &directory).map_err(failed)?;
            browse::to_stdout(|out| out.write_all(describe(&edit).as_bytes()))?;
            (edit.start, edit.change())
        } else {
            let open = call::open_volume(&image, target.volume, dffs).map_err(failed)?;
            require_undamaged(&open.analysis).map_err(failed)?;
            (open.start, perform(step, &open, target, &mut directory)?.finish()?)
        };
        let change = Change::on_image(&image.device, &[change])?;
        whole = Change { watched: change.watched, ..whole.followed_by(&change.after) };
        image.device = whole.after.clone();
    }
    Ok(whole)
}

fn perform<'a>(
    lines: &[(usize, Parsed)],
    open: &'a OpenVolume,
    target: ShellTarget,
    directory: &mut Vec<u8>,
) -> Result<Session<'a>> {
    let mut session = Session::new(&open.analysis, &open.base)?;
    for (number, parsed) in lines {
        let done = match parsed {
            Parsed::Blank => Ok(()),
            Parsed::Help(text) => browse::to_stdout(|out| out.write_all(text.as_bytes())),
            Parsed::Line(Line { command, options }) => {
                let options = options.or(target.options);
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
                    ShellCommand::Set(_) | ShellCommand::Exit => Ok(()),
                }
            }
        };
        done.map_err(|error| in_line(*number, error))?;
    }
    Ok(session)
}
