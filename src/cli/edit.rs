//! `dufs-edit`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand, ValueEnum};

use super::{Interrupts, VolumeArgs, complain, exit, exit_status, show_progress};
use crate::device::Shared;
use crate::error::{Error, Result};
use crate::format::{Analysis, CreateOptions};
use crate::image::{LockedImage, source_failed};
use crate::journal::{self, JobKind};
use crate::model::{Kind, Time};
use crate::plan::defrag;
use crate::plan::edit::{self, Edit};
use crate::plan::host_tree::{self, HostEntry};
use crate::report::with_flags;
use crate::text;

const PROGRAM: &str = "dufs-edit";

const EXAMPLES: &str = "\
Examples:
  dufs-edit create card.img --format fat32 --size 64M --label BOOT --from rootfs
  dufs-edit mkdir -p card.img /logs/2026
  dufs-edit put card.img notes.txt /logs/2026/notes.txt
  dufs-edit put --dffs --headspace 16 card.img samples.bin /samples.bin
  dufs-edit rm -r card.img /logs

Each call changes the image completely or not at all. With SOURCE_DATE_EPOCH set,
the same inputs give the same bytes.

Exit status: 0 done, 4 the volume is damaged, 8 refused or failed, 16 usage, 32 cancelled.";

/// Make and change filesystem images, without root
#[derive(Debug, Parser)]
#[command(name = "dufs-edit", version, after_help = EXAMPLES, args_override_self = true)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Keep every chain in one run, moving a file when it outgrows its place
    #[arg(long, global = true)]
    dffs: bool,
    /// Leave this many free clusters after a file for it to grow into
    #[arg(long, global = true, value_name = "N", default_value_t = 0)]
    headspace: u32,
    /// Which is meant, where a file and a directory have one name
    #[arg(long, global = true, value_enum)]
    kind: Option<KindArgument>,
    #[command(flatten)]
    volume: VolumeArgs,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
enum KindArgument {
    File,
    Dir,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Make a new volume of the given --format, and never overwrite a file
    Create(Creation),
    /// Make a directory
    Mkdir {
        /// Make missing parents too, and accept a directory that exists
        #[arg(short, long)]
        parents: bool,
        image: PathBuf,
        path: OsString,
    },
    /// Copy a host file in, creating or overwriting PATH
    Put {
        /// Copy what is in the directory HOST into the directory PATH
        #[arg(short, long)]
        recursive: bool,
        image: PathBuf,
        /// A host file, or - for standard input
        host: PathBuf,
        path: OsString,
    },
    /// Add a host file to the end of PATH
    Append {
        image: PathBuf,
        /// A host file, or - for standard input
        host: PathBuf,
        path: OsString,
    },
    /// Grow a file with zeros, or shrink it
    Resize {
        image: PathBuf,
        path: OsString,
        #[arg(value_parser = text::parse_size)]
        size: u64,
    },
    /// Remove a file or an empty directory
    Rm {
        /// Remove a directory with all that is in it
        #[arg(short, long)]
        recursive: bool,
        image: PathBuf,
        path: OsString,
    },
    /// Move or rename; never overwrites
    Mv { image: PathBuf, from: OsString, to: OsString },
    /// DUFS: defragment and cut to the least size, read-only from then on
    Bake { image: PathBuf },
    /// DUFS: give a baked volume its free space back
    Unbake { image: PathBuf },
}

#[derive(Debug, clap::Args)]
struct Creation {
    image: PathBuf,
    /// The length of the image, such as 64M
    #[arg(long, value_parser = text::parse_size)]
    size: Option<u64>,
    /// Bytes per cluster or block, such as 4K
    #[arg(long, value_name = "BYTES", value_parser = text::parse_size)]
    cluster: Option<u64>,
    /// The volume's name
    #[arg(long)]
    label: Option<String>,
    /// The serial number, in hexadecimal, such as 1234-ABCD
    #[arg(long, value_name = "HEX", value_parser = parse_serial, visible_alias = "volume-id")]
    serial: Option<u32>,
    /// How many sectors of the disk will lie before the volume, which boot code needs
    #[arg(long, value_name = "N", alias = "hidden")]
    hidden_sectors: Option<u32>,
    /// The variant of a format that has several
    #[arg(long, value_name = "NAME")]
    dialect: Option<String>,
    /// Fill it with what is in this host directory
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
}

/// A serial number as `info` and blkid print it, or as mkfs.fat takes it.
fn parse_serial(typed: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(&typed.trim_start_matches("0x").replacen('-', "", 1), 16)
        .map_err(|_| "a serial number has up to eight hexadecimal digits, such as 1234-ABCD")
}

/// Runs `dufs-edit` with the process's arguments.
pub fn main() -> ExitCode {
    super::run(
        PROGRAM,
        |_| {},
        |arguments: Arguments| {
            let VolumeArgs { format, partition, offset, .. } = arguments.volume;
            if matches!(arguments.command, Command::Create(_))
                && (format.is_none() || partition.is_some() || offset.is_some())
            {
                complain(
                    PROGRAM,
                    &"create makes a bare volume: give --format NAME, and neither --partition nor --offset",
                );
                return exit::USAGE;
            }
            let outcome = arguments.perform(&Interrupts::install());
            outcome
                .inspect_err(|error| complain(PROGRAM, &with_flags(error)))
                .map_or_else(|error| exit_status(&error), |()| exit::CLEAN)
        },
    )
}

fn warn_of_lost_undo(session: &LockedImage) {
    if session.image.can_undo_repair() {
        complain(PROGRAM, &"once this edit is written, the last repair can no longer be undone");
    }
}

fn host_file(path: &Path, advice: &str) -> Result<(HostEntry, Shared)> {
    let entry = HostEntry::open(path)?;
    let content = entry.content.clone();
    Ok((
        entry,
        content.ok_or_else(|| {
            Error::refused(format!("{} is a directory; {advice}", text::host_path(path)))
        })?,
    ))
}

impl Arguments {
    fn perform(&self, interrupts: &Interrupts) -> Result<()> {
        let kind = self
            .kind
            .map(|kind| if matches!(kind, KindArgument::Dir) { Kind::Dir } else { Kind::File });
        let apply = |image: &Path, edit: Edit| {
            let (mut session, analysis, base, start) = self.open(image)?;
            let change = show_progress("Planning", &interrupts.progress, || {
                edit::plan(&analysis, &base, &edit, self.headspace)
            })?;
            warn_of_lost_undo(&session);
            interrupts
                .while_writing("Writing", |progress| {
                    session.write(JobKind::Edit, &[(start, change)], progress)
                })
                .map(drop)
        };
        match &self.command {
            Command::Create(creation) => self.create(creation, interrupts),
            Command::Mkdir { parents, image, path } => {
                apply(image, Edit::MakeDirectory { path: path.as_bytes(), parents: *parents })
            }
            Command::Put { recursive, image, host, path } => {
                let entries = if *recursive {
                    host_tree::list(host)?
                } else {
                    vec![host_file(host, "add -r to copy it")?.0]
                };
                apply(image, Edit::Put { entries: &entries, path: path.as_bytes(), kind })
            }
            Command::Append { image, host, path } => apply(
                image,
                Edit::Append { content: host_file(host, "name a file")?.1, path: path.as_bytes() },
            ),
            Command::Resize { image, path, size } => {
                apply(image, Edit::Resize { path: path.as_bytes(), size: *size })
            }
            Command::Rm { recursive, image, path } => {
                apply(image, Edit::Remove { path: path.as_bytes(), recursive: *recursive, kind })
            }
            Command::Mv { image, from, to } => {
                apply(image, Edit::Move { from: from.as_bytes(), to: to.as_bytes(), kind })
            }
            Command::Bake { image } => self.bake(image, true, interrupts),
            Command::Unbake { image } => self.bake(image, false, interrupts),
        }
    }

    /// Locks the image and checks its one volume. Returns that with its device and its offset.
    fn open(&self, image: &Path) -> Result<(LockedImage, Analysis, Shared, u64)> {
        let session = LockedImage::open(image, self.volume.journal.as_deref())?;
        if let Some(job) = session.finished {
            complain(PROGRAM, &format!("the last {job} was cut off, and has been wound up first"));
        }
        let mut selection = self.volume.selection();
        selection.options.dffs = self.dffs;
        let location = session.image.find_volumes(&selection)?.only()?.clone();
        let (analysis, base) = session.image.analyse(&location, &selection)?;
        Ok((session, analysis, base, location.span.start))
    }

    fn create(&self, creation: &Creation, interrupts: &Interrupts) -> Result<()> {
        journal::refuse_existing(&creation.image)?;
        let entries = creation.from.as_deref().map_or(Ok(Vec::new()), host_tree::list)?;
        if let Some(file) = entries.first().filter(|entry| entry.content.is_some()) {
            return Err(Error::refused(format!(
                "{} is not a directory, which --from needs",
                text::host_path(&file.path)
            )));
        }
        let request = CreateOptions {
            format: self.volume.format.unwrap_or_default(),
            size: creation.size.unwrap_or(0),
            unit_size: creation.cluster.map(|size| u32::try_from(size).unwrap_or(u32::MAX)),
            label: creation.label.as_deref(),
            dialect: creation.dialect.as_deref(),
            codepage: self.volume.codepage,
            serial: creation.serial,
            hidden_sectors: creation.hidden_sectors,
            expected_nodes: entries.len() as u64,
            now: Time::now(),
        };
        let image = show_progress("Planning", &interrupts.progress, || {
            edit::create(&request, &entries, self.dffs, self.headspace)
        })?;
        let accept = || if image.source_failed() { Err(source_failed()) } else { Ok(()) };
        interrupts.while_writing("Writing", |progress| {
            journal::write_copy(&image, &creation.image, progress, accept)
        })
    }

    fn bake(&self, image: &Path, baked: bool, interrupts: &Interrupts) -> Result<()> {
        let (mut session, before, base, start) = self.open(image)?;
        edit::require_bakeable(&before)?;
        warn_of_lost_undo(&session);
        let change = if baked {
            let plan = defrag::plan(&before, &base)?;
            interrupts.while_writing("Moving", |progress| {
                session.defragment(&plan, (&before, &base, start), progress, &mut |_| {})
            })?;
            edit::set_baked(&plan.after, &base, true)?
        } else {
            edit::set_baked(&before, &base, false)?
        };
        interrupts
            .while_writing("Writing", |progress| {
                session.write(JobKind::Edit, &[(start, change)], progress)
            })
            .map(drop)
    }
}
