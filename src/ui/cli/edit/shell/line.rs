//! One line of the shell, parsed with the command line's own grammar.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::error::{Error, Result};
use crate::job::image::OpenVolume;
use crate::sys::name;
use crate::text;
use crate::ui::cli::edit::arguments::{Call, EditOptions, applies};
use crate::ui::cli::edit::call::open_volume;
use crate::ui::cli::edit::set::Assignment;
use crate::ui::cli::options::{VolumeArgs, with_fitting_help};

/// What the shell was started on, and with.
#[derive(Clone, Copy)]
pub struct ShellTarget<'a> {
    pub image: &'a Path,
    pub volume: &'a VolumeArgs,
    pub options: EditOptions,
}

impl ShellTarget<'_> {
    /// The volume with no lock on it. Headroom is no obstacle to reading.
    pub fn open_for_reading(&self) -> Result<OpenVolume> {
        let image = self.volume.open(self.image)?;
        open_volume(&image, self.volume, true)
    }
}

/// Paths in the image may be relative to the current directory. Quotes and # work as in sh
#[derive(Debug, Parser)]
#[command(name = "", no_binary_name = true, args_override_self = true)]
#[command(override_usage = "COMMAND [ARGUMENTS]")]
pub struct Line {
    #[command(subcommand)]
    pub command: ShellCommand,
    #[command(flatten)]
    pub options: EditOptions,
}

#[derive(Debug, Args)]
pub struct NoImage {}

#[derive(Debug, Subcommand)]
pub enum ShellCommand {
    #[command(flatten)]
    Browse(Browse),
    #[command(flatten)]
    Edit(Call<NoImage>),
    /// Set a field, also to a wrong value
    Set(Assignment),
    /// End the shell, or the script
    #[command(visible_alias = "quit")]
    Exit,
}

#[derive(Debug, Subcommand)]
pub enum Browse {
    /// Go to a directory in the image; without PATH, to the root
    Cd { path: Option<OsString> },
    /// Print the current directory
    Pwd,
    /// List a directory
    Ls {
        /// Show kinds, sizes, fragments and times
        #[arg(short, long)]
        long: bool,
        /// List subdirectories too, with full paths
        #[arg(short = 'R', long)]
        recursive: bool,
        path: Option<OsString>,
    },
    /// Print a file's bytes
    Cat { path: OsString },
    /// Copy a file out to HOST, or into it if it is a directory; never overwrites
    Get {
        /// Copy the directory PATH into the directory HOST
        #[arg(short, long)]
        recursive: bool,
        path: OsString,
        #[arg(default_value = ".")]
        host: PathBuf,
    },
}

pub enum Parsed {
    Blank,
    Help(String),
    Line(Line),
}

/// Building the grammar takes longer than most lines do, so it is kept.
pub struct LineParser(pub clap::Command);

impl LineParser {
    pub fn new() -> Self {
        let mut grammar = with_fitting_help(Line::command(), applies);
        grammar.build();
        Self(grammar)
    }

    pub fn parse(&mut self, line: &[u8]) -> Result<Parsed> {
        let Some(words) = shlex::bytes::split(line) else {
            return Err(Error::refused(
                "a quote is not closed, or the line ends in a backslash; a command must fit on one line",
            ));
        };
        if words.is_empty() {
            return Ok(Parsed::Blank);
        }
        let matches =
            self.0.try_get_matches_from_mut(words.iter().map(|word| name::from_bytes(word)));
        match matches.and_then(|matches| Line::from_arg_matches(&matches)) {
            Ok(line) => Ok(Parsed::Line(line)),
            Err(help) if !help.use_stderr() => Ok(Parsed::Help(help.to_string())),
            Err(error) => Err(usage_error(&error)),
        }
    }
}

/// Clap's message on one line.
fn usage_error(error: &clap::Error) -> Error {
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let said =
        paragraphs.take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"));
    let said: Vec<String> =
        said.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let said = text::escape(said.join("; ").replace("subcommand", "command").as_bytes());
    Error::refused(format!("{said}; `help` lists the commands, which take no IMAGE here"))
}
