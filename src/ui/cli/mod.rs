//! The three commands, and what they share: options, exit codes and the way they end.

pub mod edit;
pub mod exit;
pub mod fsck;
pub mod inspect;
mod waiting;

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};
pub use waiting::{Interrupts, show_progress};

use crate::error::{Error, ErrorKind};
use crate::format::disk::Selection;
use crate::format::{self, Options};
use crate::job::image::{Image, LockedImage};
use crate::text;

pub fn exit_status(error: &Error) -> u8 {
    match error.kind() {
        ErrorKind::Cancelled => exit::CANCELLED,
        ErrorKind::Damaged => exit::ERRORS_LEFT,
        _ => exit::FAILED,
    }
}

/// How to find and read a volume.
#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Choosing the volume")]
pub struct VolumeArgs {
    /// Take the volume for this format instead of detecting it
    #[arg(long, global = true, value_name = "NAME", value_parser = format_name(), ignore_case = true)]
    pub format: Option<&'static str>,
    /// Use this partition, numbered from 1 as sfdisk does
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub partition: Option<u32>,
    /// Use the volume that starts at this byte, such as 1M or 0x100000
    #[arg(long, global = true, value_name = "BYTES", value_parser = text::parse_size, conflicts_with = "partition")]
    pub offset: Option<u64>,
    /// The code page of FAT short names, such as 437, 850 or 932
    #[arg(long, global = true, value_name = "N", default_value = "437", value_parser = format::parse_codepage)]
    pub codepage: u16,
    /// Where the journal is, instead of IMAGE.undo
    #[arg(long, global = true, value_name = "PATH")]
    pub journal: Option<PathBuf>,
    /// A GNU ddrescue mapfile: what it does not call read counts as bad sectors
    #[arg(long, global = true, value_name = "FILE")]
    pub map: Option<PathBuf>,
}

fn format_name() -> impl TypedValueParser<Value = &'static str> {
    PossibleValuesParser::new(format::names()).try_map(|typed| {
        format::names().find(|name| name.eq_ignore_ascii_case(&typed)).ok_or("no such format")
    })
}

impl VolumeArgs {
    pub fn open(&self, image: &Path) -> Result<Image, Error> {
        Image::open(image, self.journal.as_deref())?.with_map(self.map.as_deref())
    }

    pub fn lock(&self, image: &Path) -> Result<LockedImage, Error> {
        let mut locked = LockedImage::open(image, self.journal.as_deref())?;
        locked.image = locked.image.with_map(self.map.as_deref())?;
        Ok(locked)
    }

    /// The command that repairs `image` as it was opened here. It names a copy if only that can
    /// be written.
    pub fn repair_command(&self, image: &Image, more_flags: &str) -> String {
        let quoted = |path: &Path| {
            let name = text::host_path(path);
            shlex::try_quote(&name).map_or_else(|_| name.clone(), Into::into)
        };
        let options = [
            ("format", self.format.map(String::from)),
            ("partition", self.partition.map(|number| number.to_string())),
            ("offset", self.offset.map(|offset| offset.to_string())),
            ("codepage", (self.codepage != 437).then(|| self.codepage.to_string())),
            ("journal", self.journal.as_deref().map(quoted)),
            ("map", self.map.as_deref().map(quoted)),
            ("output", image.needs_copy().then(|| "repaired.img".into())),
        ];
        let mut command = format!("dufs-fsck --repair{more_flags}");
        for (name, value) in options {
            command.extend(value.map(|value| format!(" --{name} {value}")));
        }
        format!("{command} {}", quoted(&image.path))
    }

    pub fn selection(&self) -> Selection {
        let options =
            Options { format: self.format, codepage: self.codepage, ..Options::default() };
        Selection { partition: self.partition, offset: self.offset, options }
    }
}

pub fn stdout_has_colour() -> bool {
    io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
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
pub fn complain(program: &str, message: &dyn std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{program}: {message}");
}

/// Parses the arguments and runs `command`, so that no status but those of [`exit`] comes out.
/// `on_failure` hears of a usage error or a panic, for a command that owes a document even then.
pub fn run<A: clap::Parser>(program: &str, on_failure: fn(&str), command: fn(A) -> u8) -> ExitCode {
    run_parsed(program, A::try_parse(), on_failure, command)
}

/// Like [`run`], for a command that has parsed its arguments itself.
pub fn run_parsed<A>(
    program: &str,
    parsed: Result<A, clap::Error>,
    on_failure: fn(&str),
    command: fn(A) -> u8,
) -> ExitCode {
    let arguments = match parsed {
        Ok(arguments) => arguments,
        Err(error) => {
            let _ = error.print();
            if !error.use_stderr() {
                return exit::CLEAN.into();
            }
            on_failure(
                error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: "),
            );
            return exit::USAGE.into();
        }
    };
    let _ = color_eyre::config::HookBuilder::default().display_env_section(false).install();
    let status = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| command(arguments)));
    ExitCode::from(status.unwrap_or_else(|_| {
        let message = "internal error; please report it. If a write was under way, `dufs-fsck --repair` finishes it";
        complain(program, &message);
        on_failure(message);
        exit::FAILED
    }))
}
