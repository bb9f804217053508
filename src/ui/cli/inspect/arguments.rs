//! The command line of `dufs-inspect`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};

use crate::format::disk::Selection;
use crate::job::filter::{Filter, PathPattern, Period, TypeFilter};
use crate::model::Kind;
use crate::text;
use crate::ui::cli::options::{VolumeArgs, kind_parser, with_fitting_help};

const USAGE: &str = "\
dufs-inspect [OPTIONS] IMAGE [NEWER] [--at ADDRESS]
       dufs-inspect [OPTIONS] COMMAND IMAGE ...";

const EXAMPLES: &str = "\
Examples:
  dufs-inspect                                 pick a card, or an image in this directory
  dufs-inspect card.img                        browse; with no terminal, print `info`
  dufs-inspect card.img --at 'cluster 40'      start at an address from a report
  dufs-inspect card.img --log writes.log       step through a log of writes
  dufs-inspect ls -Rl --deleted card.img       list everything, deleted entries too
  dufs-inspect extract card.img rescued /DCIM  copy a directory out, damaged or not
  dufs-inspect rescue card.img saved           get the files back after a format
  dufs-inspect whois disk.img 0x104200         show what a byte belongs to

The commands never write to the image.

Exit status: 0 done, 4 some bytes were missing or overwritten, 8 failed, 16 usage,
32 cancelled.";

const RECORD_HELP: &str = "\
COMMAND works on a stand-in, which is served with FUSE; IMAGE stays as it is. Each of its
writes is logged as the sectors that it leaves, and each fsync as a flush. Changes to mapped
pages (mmap) have no order of their own. The exit status is that of COMMAND.

Example:
  dufs-inspect record card.img w.log -- mcopy -i {} notes.txt ::
  dufs-fsck card.img --log w.log";

/// What `record` replaces in its command.
pub const STAND_IN: &str = "{}";

/// Look into filesystem images, damaged or not
#[derive(Debug, Parser)]
#[command(name = "dufs-inspect", version, after_help = EXAMPLES, override_usage = USAGE)]
#[command(args_override_self = true, subcommand_negates_reqs = true)]
pub struct InspectArguments {
    #[command(subcommand)]
    pub command: Option<InspectCommand>,
    /// An image file, a block device, a compressed image, or - for standard input
    #[arg(required = true)]
    pub image: Option<PathBuf>,
    /// A later state of IMAGE; the two open as a timeline of one step
    #[arg(value_name = "NEWER", conflicts_with = "log")]
    pub newer: Option<PathBuf>,
    /// Start at an offset, `cluster N`, `record N` or a path
    #[arg(long, value_name = "ADDRESS")]
    pub at: Option<String>,

    /// Print one JSON document
    #[arg(long, global = true)]
    pub json: bool,
    /// Include deleted entries, each marked intact, uncertain, partly overwritten or gone
    #[arg(long, global = true)]
    pub deleted: bool,
    /// Choose between a file and a directory of the same name
    #[arg(long, global = true, value_parser = kind_parser())]
    pub kind: Option<Kind>,
    #[command(flatten)]
    pub volume: VolumeArgs,
}

/// A mistyped command and its image would pass for two images, so that is ruled out first.
pub fn parse(words: &[OsString]) -> clap::error::Result<clap::ArgMatches> {
    let parsed = grammar().try_get_matches_from(words);
    let first = match &parsed {
        Ok(matches) if matches.contains_id("newer") => matches.get_one::<PathBuf>("image").cloned(),
        Err(error) if error.use_stderr() => words.get(1).map(PathBuf::from),
        _ => None,
    };
    let is_word =
        |word: &PathBuf| word.as_os_str().as_encoded_bytes().iter().all(u8::is_ascii_alphabetic);
    let Some(word) = first.filter(|word| is_word(word) && !word.exists()) else { return parsed };
    let known = grammar();
    if word.as_os_str() == "help" || known.find_subcommand(&word).is_some() {
        return parsed;
    }
    let commands = known.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let only_commands = clap::Command::new("dufs-inspect")
        .override_usage(USAGE)
        .disable_help_subcommand(true)
        .subcommands(commands);
    match only_commands.try_get_matches_from([PathBuf::new(), word]) {
        Err(error) if error.get(clap::error::ContextKind::SuggestedSubcommand).is_some() => {
            Err(error)
        }
        _ => parsed,
    }
}

pub fn grammar() -> clap::Command {
    with_fitting_help(InspectArguments::command(), |subcommand, option| match option {
        _ if subcommand == "generate" => false,
        _ if subcommand == "record" => matches!(option, "log" | "write" | "missing" | "torn"),
        "json" => !matches!(subcommand, "cat" | "hex" | "mount"),
        "deleted" => !matches!(subcommand, "info" | "diff" | "map" | "rescue"),
        "kind" => matches!(subcommand, "ls" | "tree" | "cat" | "extract" | "stat" | "hex"),
        _ => true,
    })
}

#[derive(Debug, Subcommand)]
pub enum InspectCommand {
    /// Show format, geometry, dates, usage and fragmentation, for every partition
    Info { image: PathBuf },
    /// List a directory
    #[command(after_help = "Example:\n  dufs-inspect ls -Rl --deleted card.img /DCIM")]
    Ls {
        /// List subdirectories too, with full paths
        #[arg(short = 'R', short_alias = 'r', long)]
        recursive: bool,
        /// Also show the kind, size, number of fragments and time
        #[arg(short, long)]
        long: bool,
        image: PathBuf,
        #[arg(default_value = "/")]
        path: OsString,
    },
    /// Draw the directory tree
    Tree {
        image: PathBuf,
        #[arg(default_value = "/")]
        path: OsString,
    },
    /// Write the bytes of a file, a cluster or a sector to standard output
    Cat {
        image: PathBuf,
        #[command(flatten)]
        place: PlaceArgument,
    },
    /// Copy files out of the image, with their times
    #[command(after_help = "Example:\n  dufs-inspect extract --deleted card.img rescued /DCIM")]
    Extract {
        /// Replace files that DEST already has
        #[arg(long)]
        overwrite: bool,
        /// Wait until the copies are on the disk
        #[arg(long)]
        sync: bool,
        /// Copy the files even if they add up to more than 4 times the size of the volume
        #[arg(long)]
        no_size_limit: bool,
        image: PathBuf,
        /// The directory to copy into, created if needed
        dest: PathBuf,
        #[arg(default_value = "/")]
        path: OsString,
    },
    /// Recover files from a formatted, unreadable or failing card, and deleted files
    #[command(after_help = "Examples:\n  dufs-inspect rescue /dev/sdb saved\n  \
                            dufs-inspect rescue card.img saved --map card.map\n  \
                            dufs-inspect rescue card.img saved --type photo,video --since 2024-05\n  \
                            dufs-inspect rescue card.img saved --deleted-only 'IMG_12*'\n\n\
                            If a rescue stops before its end, run the same command again to go on.")]
    Rescue(RescueArguments),
    /// Show all details of a file: its fields, its clusters and any damage
    Stat {
        image: PathBuf,
        #[command(flatten)]
        place: PlaceArgument,
    },
    /// Make a raw, sparse copy of the image, or of its metadata for a bug report
    #[command(after_help = super::copy::HELP)]
    Copy(super::copy::CopyArguments),
    /// List every record or inode in use, also those that are in no directory
    Records { image: PathBuf },
    /// Dump a file, or the image, in hexadecimal
    #[command(after_help = "Examples:\n  dufs-inspect hex card.img --at 'cluster 40'\n  \
                            dufs-inspect hex card.img /boot.bin --at 1K --length 64")]
    Hex {
        image: PathBuf,
        path: Option<OsString>,
        /// An offset in the file; with no PATH, any address that `whois` takes
        #[arg(long, value_name = "ADDRESS")]
        at: Option<String>,
        /// How many bytes to show
        #[arg(long, value_name = "BYTES", value_parser = text::parse_size)]
        length: Option<u64>,
    },
    /// Show which structure, field and file a byte belongs to
    #[command(after_help = "Examples:\n  dufs-inspect whois card.img 0x4200\n  \
                            dufs-inspect whois card.img cluster 40")]
    Whois {
        image: PathBuf,
        /// An offset in the image, `sector N`, `cluster N`, `block N`, `record N`, `inode N` or a path
        #[arg(required = true)]
        address: Vec<String>,
    },
    /// Show what changed between two images, by file and by field
    #[command(after_help = "Examples:\n  dufs-inspect diff before.img after.img\n  \
                            dufs-inspect diff rootfs/ firmware.img\n\n\
                            --journal, --map and --log apply to NEW, or to the only image.\n\n\
                            Exit status: 0 nothing changed, 1 something did, 4 nothing changed in the\n\
                            bytes that could be read, 8 failed.")]
    Diff {
        /// An image, or a host directory
        old: PathBuf,
        /// An image, or a host directory
        new: PathBuf,
    },
    /// Draw a map of the used and free space, and list the most fragmented files
    Map { image: PathBuf },
    /// Mount the volume read-only, with FUSE, until Ctrl-C
    #[command(after_help = "Example:\n  mkdir mnt && dufs-inspect mount card.img mnt")]
    Mount {
        image: PathBuf,
        /// An empty directory
        dir: PathBuf,
    },
    /// Run a program on a stand-in for the image, and log its writes
    #[command(after_help = RECORD_HELP)]
    Record {
        image: PathBuf,
        /// The log to make; it must not exist
        #[arg(value_name = "LOG")]
        new_log: PathBuf,
        /// The program and its arguments, with {} where it takes the image
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    /// Write the man pages or shell completions of all three commands
    #[command(after_help = "Example:\n  dufs-inspect generate man ~/.local/share/man/man1")]
    Generate {
        what: Artifact,
        /// The directory to write to, created if needed
        dir: PathBuf,
    },
}

#[derive(Debug, Args)]
pub struct PlaceArgument {
    /// A path inside the image, or `inode N`, `record N`, `cluster N`, `block N` or `sector N`
    pub path: OsString,
    /// The number of an address that was typed without quotes.
    #[arg(hide = true, value_parser = text::parse_size)]
    pub number: Option<u64>,
}

#[derive(Debug, Args)]
pub struct RescueArguments {
    /// List what would be copied, and copy nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Copy the files even if they add up to more than 4 times the size of the medium
    #[arg(long)]
    pub no_size_limit: bool,
    /// Only files of these types: photo, video, audio, document, or an extension such as jpg
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',', value_parser = TypeFilter::parse)]
    types: Vec<TypeFilter>,
    /// Only files of this date or later, such as 2024, 2024-05 or 2024-05-31
    #[arg(long, value_name = "DATE", value_parser = Period::parse)]
    since: Option<Period>,
    /// Only files of this date or earlier
    #[arg(long, value_name = "DATE", value_parser = Period::parse)]
    until: Option<Period>,
    /// Only files that the card no longer shows: deleted, or lost in a format
    #[arg(long)]
    deleted_only: bool,
    /// A healthy MP4 or MOV from the same camera, whose settings make a cut-off recording play. By default, one is looked for on the card
    #[arg(long, value_name = "FILE")]
    pub reference: Option<PathBuf>,
    /// The card or its image, or one recording that does not play
    pub image: PathBuf,
    /// The directory to copy into; it is created if needed. It must not be on the card or disk that you are rescuing
    pub dest: PathBuf,
    /// Only files with this name or in this folder. It may have the wildcards *, ? and [a-z]; put it in quotes
    #[arg(value_name = "PATTERN")]
    patterns: Vec<OsString>,
}

impl RescueArguments {
    pub fn filter(&self) -> Filter {
        let Self { since, until, deleted_only, .. } = *self;
        let patterns = self.patterns.iter().map(|typed| PathPattern::new(typed.as_encoded_bytes()));
        Filter {
            types: self.types.clone(),
            since,
            until,
            deleted_only,
            patterns: patterns.collect(),
        }
    }
}

#[derive(Debug, Clone, Copy, ValueEnum)]
pub enum Artifact {
    Man,
    Bash,
    Zsh,
    Fish,
    Elvish,
    Powershell,
}

impl InspectArguments {
    pub fn selection(&self) -> Selection {
        let mut selection = self.volume.selection();
        selection.options.deleted = self.deleted;
        selection
    }

    /// A combination that the parser cannot rule out.
    pub fn conflict(&self) -> Option<&'static str> {
        match self.command.as_ref()? {
            _ if self.image.is_some() => {
                Some("the command comes before the image, as in `dufs-inspect ls card.img /DCIM`")
            }
            _ if self.at.is_some() => Some("use --at after `hex`, or without a command"),
            InspectCommand::Cat { .. }
            | InspectCommand::Hex { .. }
            | InspectCommand::Mount { .. }
            | InspectCommand::Record { .. }
            | InspectCommand::Generate { .. }
                if self.json =>
            {
                Some("this command cannot print JSON; leave out --json")
            }
            InspectCommand::Record { command, .. }
                if cfg!(fuse)
                    && !command.iter().any(|word| word.to_string_lossy().contains(STAND_IN)) =>
            {
                Some("write {} where the command takes the image, as in `mcopy -i {} a.txt ::`")
            }
            InspectCommand::Hex { path: Some(_), at: Some(at), .. }
                if text::parse_size(at).is_err() =>
            {
                Some("with a PATH, --at is an offset in that file, such as 4096, 4K or 0x1000")
            }
            InspectCommand::Rescue(RescueArguments {
                since: Some(since),
                until: Some(until),
                ..
            }) if since.first > until.last => Some("--since is later than --until; swap the dates"),
            _ => None,
        }
    }
}
