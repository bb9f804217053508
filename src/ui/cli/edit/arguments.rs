//! The grammar of `dufs-edit`, which its shell shares.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::{OsStringValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Args, CommandFactory, Parser, Subcommand};

use super::part_spec::{PartSpec, parse_serial, parse_volume_size};
use crate::editor::Placement;
use crate::format::disk::Scheme;
use crate::model::Kind;
use crate::text;
use crate::ui::cli::options::{VolumeArgs, kind_parser, with_fitting_help};
use crate::write::plan::create::VolumeSize;

const EXAMPLES: &str = "\
Examples:
  dufs-edit create card.img --format fat32 --size 64M --label BOOT --from rootfs
  dufs-edit mkdir -p card.img /logs/2026
  dufs-edit put card.img notes.txt /logs/2026/notes.txt
  dufs-edit put --dffs --headspace 16 card.img samples.bin /samples.bin
  dufs-edit rm -r card.img /logs
  dufs-edit shell card.img < script.txt
  mkdir mnt && dufs-edit mount card.img mnt -- cp -r photos mnt/

Each command or script changes the image completely or not at all. With
SOURCE_DATE_EPOCH set, the same inputs give the same bytes.

Exit status: 0 done, 4 the volume is damaged, 8 refused or failed, 16 usage, 32 cancelled.";

const CREATE_HELP: &str = "\
SPEC is a list with commas. For a new volume: format=F,size=64M (or size=auto), and if
wanted label=, from=DIR, cluster=, serial= and dialect=. For a ready one: image=FILE, and
if wanted a larger size=. Both take type= (such as efi, 0c or a GUID), bootable, and in a
GPT name=. Two commas stand for one in a value.

Examples:
  dufs-edit create boot.img --format fat32 --size 64M --label BOOT --from boot
  dufs-edit create card.img --table mbr --part format=fat32,size=256M,from=boot,bootable \\
      --part image=root.ext4
  dufs-edit create card.img --partition 1 --format exfat";

const SHELL_HELP: &str = "\
A line is a command without IMAGE, or one of cd, pwd, ls, cat, get, help and exit. Quotes
and # work as in sh. On a terminal each line is written at once. A script is written
at its end, and an error in any line leaves the image as it was.

Example:
  printf 'mkdir /etc\\ncd /etc\\nput motd .\\n' | dufs-edit shell card.img";

const MOUNT_HELP: &str = "\
With a COMMAND, this mounts, runs it, unmounts, and exits with its status. Without one,
it stays in the foreground until `dufs-edit unmount DIR` or Ctrl-C. Either way, the
image is complete when the command returns. Exit status 8 means that a write failed.

Do not copy the image straight after `fusermount3 -u` or `umount`: they do not wait for
the last write.

Examples:
  mkdir mnt && dufs-edit mount card.img mnt -- cp -r photos mnt/
  dufs-edit mount card.img mnt      # then, in another terminal:
  dufs-edit unmount mnt";

/// Make and change filesystem images, without root
#[derive(Debug, Parser)]
#[command(name = "dufs-edit", version, after_help = EXAMPLES, args_override_self = true)]
pub struct EditArguments {
    #[command(subcommand)]
    pub(super) command: EditCommand,
    #[command(flatten)]
    pub(super) options: EditOptions,
    /// Leave IMAGE alone, and write the result to this new file, as a raw image
    #[arg(long, global = true, value_name = "NEW")]
    pub(super) output: Option<PathBuf>,
    #[command(flatten)]
    pub(super) volume: VolumeArgs,
}

#[derive(Debug, Clone, Copy, Args)]
pub struct EditOptions {
    /// Keep every file unfragmented, and move a file that has no space to grow
    #[arg(long, global = true)]
    pub dffs: bool,
    /// Leave this many free clusters after a file for it to grow into [default: 0]
    #[arg(long, global = true, value_name = "N")]
    headspace: Option<u32>,
    /// Choose between a file and a directory of the same name
    #[arg(long, global = true, value_parser = kind_parser())]
    pub kind: Option<Kind>,
}

/// Whether a subcommand, of the program or of its shell, has any use for a global option.
pub fn applies(subcommand: &str, option: &str) -> bool {
    match (subcommand, option) {
        ("unmount" | "cd" | "pwd" | "exit", _) | (_, "map") => false,
        (_, "log" | "write" | "missing" | "torn") => false,
        ("ls" | "cat" | "get", _) => option == "kind",
        (_, "output") => true,
        ("create", _) => !matches!(option, "offset" | "kind"),
        ("bake" | "unbake", _) => matches!(option, "format" | "journal"),
        (_, "kind") => matches!(subcommand, "put" | "set" | "relocate" | "rm" | "mv" | "shell"),
        (_, "headspace") => !matches!(subcommand, "rm" | "mv" | "set" | "resize-volume"),
        _ => true,
    }
}

pub fn grammar() -> clap::Command {
    let grammar = with_fitting_help(EditArguments::command(), applies);
    let format = grammar.get_arguments().find(|option| option.get_id() == "format").cloned();
    let format = format.map(|it| it.help("The format of the new volume").help_heading(None));
    grammar.mut_subcommand("create", |create| create.args(format.map(|it| it.display_order(0))))
}

impl EditOptions {
    /// These options of one line, with the shell's own for what the line leaves out.
    pub fn or(self, shell: Self) -> Self {
        Self {
            dffs: self.dffs || shell.dffs,
            headspace: self.headspace.or(shell.headspace),
            kind: self.kind.or(shell.kind),
        }
    }

    pub fn placement(self) -> Placement {
        Placement::for_edits(self.dffs, self.headspace.unwrap_or(0))
    }
}

#[derive(Debug, Subcommand)]
pub enum EditCommand {
    /// Create a volume or a whole disk in a new file, or format one partition of a disk
    #[command(after_help = CREATE_HELP)]
    Create(Creation),
    #[command(flatten)]
    Edit(Call<ImageArgument>),
    /// Set one field of an entry, a table or a header, also to a wrong value
    #[command(after_help = super::set::HELP)]
    Set(super::set::SetArguments),
    /// Grow or shrink the volume, with its partition or its image file
    #[command(after_help = super::resize::HELP)]
    ResizeVolume(super::resize::ResizeArguments),
    /// Run several commands, from a terminal or a script
    #[command(after_help = SHELL_HELP)]
    Shell {
        image: PathBuf,
        /// A script to run, instead of standard input
        script: Option<PathBuf>,
    },
    /// Mount the volume for writing, with FUSE, so that any program can change it
    #[command(after_help = MOUNT_HELP)]
    Mount(MountArguments),
    /// Unmount, and wait until every change is on the disk; exits 8 if one is not
    Unmount {
        /// The directory that was given to `mount`
        dir: PathBuf,
    },
}

#[derive(Debug, Args)]
pub struct MountArguments {
    pub image: PathBuf,
    /// An empty directory
    pub dir: PathBuf,
    /// Find a name only in the case that it is stored in, so that `mv a.txt A.TXT` works
    #[arg(long)]
    pub exact_case: bool,
    /// A command to run while the volume is mounted
    #[arg(last = true)]
    pub command: Vec<OsString>,
}

#[derive(Debug, Args)]
pub struct ImageArgument {
    pub image: PathBuf,
}

// A call that changes a volume. `I` is its IMAGE, which the shell leaves out. This is no doc
// comment, since clap would take that for the program's description.
#[derive(Debug, Subcommand)]
pub enum Call<I: Args> {
    /// Make a directory
    Mkdir {
        /// Make missing parents too, and accept a directory that exists
        #[arg(short, long)]
        parents: bool,
        #[command(flatten)]
        on: I,
        path: OsString,
    },
    /// Copy a file into the image, creating or overwriting PATH
    Put {
        /// Copy the content of the directory HOST into the directory PATH
        #[arg(short, long)]
        recursive: bool,
        #[command(flatten)]
        on: I,
        /// A file on this computer, or - for standard input. Several go into the directory PATH,
        /// each under its own name
        #[arg(required = true, num_args = 1..)]
        host: Vec<PathBuf>,
        path: OsString,
    },
    /// Add the content of HOST to the end of PATH
    Append {
        #[command(flatten)]
        on: I,
        /// A file on this computer, or - for standard input
        host: PathBuf,
        path: OsString,
    },
    /// Write the content of HOST into PATH at an offset; PATH grows if needed
    Write {
        #[command(flatten)]
        on: I,
        /// A file on this computer, or - for standard input
        host: PathBuf,
        path: OsString,
        /// The byte of PATH to start at, such as 4096, 4K or 0x1000
        #[arg(long, value_name = "N", value_parser = text::parse_size)]
        at: u64,
    },
    /// Grow a file with zeros, or shrink it
    Resize {
        #[command(flatten)]
        on: I,
        path: OsString,
        #[arg(value_parser = text::parse_size)]
        size: u64,
    },
    /// DFFS: reserve SIZE contiguous bytes for a file, without changing its size
    Reserve {
        #[command(flatten)]
        on: I,
        path: OsString,
        #[arg(value_parser = text::parse_size)]
        size: u64,
    },
    /// Defragment one file or directory, moving others if needed
    Relocate {
        #[command(flatten)]
        on: I,
        path: OsString,
        /// DFFS: reserve this many bytes for it
        #[arg(long, value_name = "N", value_parser = text::parse_size)]
        size: Option<u64>,
    },
    /// Remove a file or an empty directory
    Rm {
        /// Remove a directory and everything in it
        #[arg(short, long)]
        recursive: bool,
        #[command(flatten)]
        on: I,
        path: OsString,
    },
    /// Move or rename; never overwrites
    Mv {
        #[command(flatten)]
        on: I,
        from: OsString,
        to: OsString,
    },
    /// DUFS: shrink the image to its smallest size, and make it read-only
    Bake {
        #[command(flatten)]
        on: I,
    },
    /// DUFS: give a baked image its free space back, and make it writable
    Unbake {
        #[command(flatten)]
        on: I,
    },
}

impl<I: Args> Call<I> {
    pub fn on(&self) -> &I {
        match self {
            Self::Mkdir { on, .. }
            | Self::Put { on, .. }
            | Self::Append { on, .. }
            | Self::Write { on, .. }
            | Self::Resize { on, .. }
            | Self::Reserve { on, .. }
            | Self::Relocate { on, .. }
            | Self::Rm { on, .. }
            | Self::Mv { on, .. }
            | Self::Bake { on }
            | Self::Unbake { on } => on,
        }
    }

    /// DFFS's own operations open the volume under its rules, which allow headroom.
    pub fn implies_dffs(&self) -> bool {
        matches!(self, Self::Reserve { .. } | Self::Relocate { .. })
    }

    pub fn reads_stdin(&self) -> bool {
        match self {
            Self::Put { host, .. } => host.iter().any(|host| host.as_os_str() == "-"),
            Self::Append { host, .. } | Self::Write { host, .. } => host.as_os_str() == "-",
            _ => false,
        }
    }
}

#[derive(Debug, Args)]
pub struct Creation {
    /// The image file to create; with --partition, a disk that exists
    pub image: PathBuf,
    /// The size of the image, such as 64M, or auto for what its content needs
    #[arg(long, value_parser = parse_volume_size)]
    pub size: Option<VolumeSize>,
    /// Bytes per cluster or block, such as 4K
    #[arg(long, value_name = "BYTES", value_parser = text::parse_size)]
    pub cluster: Option<u64>,
    /// The volume's name
    #[arg(long)]
    pub label: Option<String>,
    /// The serial number, in hexadecimal, such as 1234-ABCD
    #[arg(long, value_name = "HEX", value_parser = parse_serial, visible_alias = "volume-id")]
    pub serial: Option<u32>,
    /// The number of sectors before the volume on its disk; boot code needs it
    #[arg(long, value_name = "N", alias = "hidden")]
    pub hidden_sectors: Option<u32>,
    /// The variant of the format, if it has several
    #[arg(long, value_name = "NAME")]
    pub dialect: Option<String>,
    /// Copy the content of this directory into it
    #[arg(long, value_name = "DIR")]
    pub from: Option<PathBuf>,
    /// Make a whole disk with this kind of partition table
    #[arg(long, value_name = "KIND", requires = "parts", ignore_case = true)]
    #[arg(conflicts_with_all = ["cluster", "label", "serial", "hidden_sectors", "dialect", "from"])]
    #[arg(value_parser = PossibleValuesParser::new(["mbr", "gpt"])
        .map(|name| if name.eq_ignore_ascii_case("gpt") { Scheme::Gpt } else { Scheme::Mbr }))]
    pub table: Option<Scheme>,
    /// A partition of that disk; repeat it for each
    #[arg(long = "part", value_name = "SPEC", requires = "table", num_args = 1..)]
    #[arg(value_parser = OsStringValueParser::new().try_map(PartSpec::parse))]
    pub parts: Vec<PartSpec>,
}
