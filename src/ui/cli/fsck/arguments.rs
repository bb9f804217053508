//! The command line of `dufs-fsck`.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::{ArgAction, ArgGroup, Parser};

use crate::format::disk::Selection;
use crate::model::{Code, IgnoreRule};
use crate::sys::disk::is_block_device;
use crate::ui::cli::options::{LOG_IS_READ_ONLY, VolumeArgs};
use crate::ui::report::Policy;
use crate::write::journal;

const EXAMPLES: &str = "\
Examples:
  dufs-fsck card.img                           check; never writes
  dufs-fsck --repair --dry-run card.img        see what a repair would do
  dufs-fsck --repair --output new.img card.img repair a copy
  dufs-fsck --repair card.img                  repair in place, keeping card.img.undo
  dufs-fsck --undo card.img                    undo the repair
  dufs-fsck --json --strict build/*.img        fail a build on any warning
  dufs-fsck card.img --log w.log --reorder     check what a crash at each write would leave

Exit status, combined for all volumes: 0 clean, 1 errors corrected, 4 errors left,
8 could not check, 16 usage, 32 cancelled.

Linked as fsck.vfat, fsck.fat or fsck.msdos, it takes the flags of fsck.fat: -a, -p and -y
make every fix, and -n exits 1 for a damaged volume. Linked as fsck.exfat, it takes the flags
of exfatprogs: -a, -p and -y make every fix, and --repair asks before each.";

/// Check, repair and defragment filesystem images
#[derive(Debug, Clone, Parser)]
#[command(name = "dufs-fsck", version, after_help = EXAMPLES, args_override_self = true)]
#[command(disable_version_flag = true)]
#[command(
    group(ArgGroup::new("mode")),
    group(ArgGroup::new("writing")),
    group(ArgGroup::new("fixing"))
)]
pub struct FsckArguments {
    /// Image files, block devices, compressed images, or - for standard input
    #[arg(value_name = "IMAGE", required_unless_present_any = ["explain", "verify"])]
    pub images: Vec<PathBuf>,

    /// Only check; this is the default
    #[arg(short = 'n', long, group = "mode")]
    pub check: bool,
    /// Make every fix
    #[arg(short = 'y', long, groups = ["mode", "writing", "fixing"])]
    pub repair: bool,
    /// Make only the fixes that lose no data; move uncertain data to /FOUND.000 or /lost+found
    #[arg(short, long, visible_short_alias = 'a', groups = ["mode", "writing", "fixing"])]
    pub preen: bool,
    /// Ask before each fix
    #[arg(short = 'r', long, groups = ["mode", "writing", "fixing"])]
    pub interactive: bool,
    /// Defragment all files and directories, and the free space
    #[arg(long, groups = ["mode", "writing"])]
    pub defrag: bool,
    /// Undo the last repair, or the last `dufs-edit set`
    #[arg(long, groups = ["mode", "writing"])]
    pub undo: bool,
    /// Explain a finding: its meaning, its cause and its fix (or `all`)
    #[arg(long, value_name = "CODE", group = "mode", value_parser = explained)]
    pub explain: Option<String>,

    /// Show the plan, and write nothing
    #[arg(long, requires = "writing", help_heading = "Writing")]
    pub dry_run: bool,
    /// Do not change IMAGE; write the result to this new file
    #[arg(short, long, value_name = "NEW", requires = "writing", help_heading = "Writing")]
    pub output: Option<PathBuf>,
    /// Save data that does not fit on the volume in this directory
    #[arg(long, value_name = "DIR", requires = "fixing", help_heading = "Writing")]
    pub salvage: Option<PathBuf>,
    /// Save that data even if it adds up to more than 4 times the size of the image
    #[arg(long, requires = "salvage", help_heading = "Writing")]
    pub no_size_limit: bool,

    /// Count a fragmented file as an error, as DFFS firmware does
    #[arg(long, help_heading = "What counts as an error")]
    pub dffs: bool,
    /// Count warnings as errors
    #[arg(long, help_heading = "What counts as an error")]
    pub strict: bool,
    /// Do not count or fix findings with this code, or only those whose path matches, as in 'name-invalid:/logs/*'; may be repeated
    #[arg(long, value_name = "CODE[:PATTERN]", value_parser = ignore_rule, value_delimiter = ',', help_heading = "What counts as an error")]
    pub ignore: Vec<IgnoreRule>,

    /// With --log: also check the states in which a write since the last flush is lost, or the last is torn
    #[arg(long, requires = "log", conflicts_with_all = ["write", "writing"], help_heading = "Write logs")]
    pub reorder: bool,
    /// Check at most about this many such states, spread over the whole log
    #[arg(
        long,
        value_name = "N",
        default_value = "100000",
        requires = "reorder",
        help_heading = "Write logs"
    )]
    pub max_reordered: u64,

    /// Print only one line for each volume, and a total
    #[arg(short, long, conflicts_with = "verbose", help_heading = "Reports")]
    pub quiet: bool,
    /// Print the report as one JSON document
    #[arg(long, help_heading = "Reports")]
    pub json: bool,
    /// Also write the report to this file as JUnit XML
    #[arg(long, value_name = "FILE", help_heading = "Reports")]
    pub junit: Option<PathBuf>,

    /// After a repair, read the image again and check it; with no IMAGE, print the version
    #[arg(short = 'V', long, help_heading = "As in fsck.fat")]
    pub verify: bool,
    /// Also print the cluster size, and how many clusters are in use; with --log, every window in full
    #[arg(short, long, help_heading = "As in fsck.fat")]
    pub verbose: bool,
    /// Ignored: lost clusters are always saved as files, and the check is never skipped
    #[arg(short = 'f', help_heading = "As in fsck.fat")]
    _force: bool,
    /// Ignored: a repair is always on the disk when the program ends
    #[arg(short = 'w', help_heading = "As in fsck.fat")]
    _write_at_once: bool,
    /// Print the version
    #[arg(long, action = ArgAction::Version)]
    version: Option<bool>,

    #[command(flatten)]
    pub volume: VolumeArgs,
}

fn code(typed: &str) -> Result<Code, String> {
    Code::named(&typed.to_ascii_lowercase().replace('_', "-"))
        .ok_or_else(|| "there is no such code; `dufs-fsck --explain all` lists them".into())
}

fn ignore_rule(typed: &str) -> Result<IgnoreRule, String> {
    match typed.split_once(':') {
        Some((_, "")) => Err("give a path after the colon, such as /logs/*, or no colon".into()),
        Some((name, pattern)) => Ok(IgnoreRule::new(code(name)?, Some(pattern))),
        None => Ok(IgnoreRule::new(code(typed)?, None)),
    }
}

fn explained(typed: &str) -> Result<String, String> {
    if typed == "all" { Ok(typed.into()) } else { code(typed).map(|code| code.name().into()) }
}

impl FsckArguments {
    pub fn fixes(&self) -> bool {
        self.repair || self.preen || self.interactive
    }

    pub fn writes_in_place(&self) -> bool {
        (self.fixes() || self.defrag || self.undo) && !self.dry_run && self.output.is_none()
    }

    /// A plain check, by the same rules, of what these arguments wrote.
    pub fn check_of_result(&self) -> Self {
        let mut check = self.clone();
        (check.repair, check.preen, check.interactive, check.defrag) = (false, false, false, false);
        if let Some(output) = check.output.take() {
            (check.images, check.volume.log) = (vec![output], None);
        }
        check
    }

    pub fn policy(&self) -> Policy {
        Policy { strict: self.strict, ignored: self.ignore.clone() }
    }

    pub fn selection(&self) -> Selection {
        let mut selection = self.volume.selection();
        selection.options.dffs = self.dffs;
        selection
    }

    /// `--junit *.img`, with the name left out, must not overwrite the first image.
    fn may_hold_report(&self, path: &Path) -> bool {
        let journals: Vec<PathBuf> =
            self.images.iter().map(|image| journal::default_path(image)).collect();
        let place = |path: &Path| {
            let path = std::path::absolute(path).ok()?;
            Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
        };
        let mut needed = journals.iter().chain(&self.output).chain(&self.volume.journal);
        let mut start = Vec::new();
        if path.is_file() {
            let _ = File::open(path).and_then(|file| file.take(5).read_to_end(&mut start));
        }
        let is_needed = place(path).is_some() && needed.any(|other| place(other) == place(path));
        b"<?xml".starts_with(&start) && !is_block_device(path) && !is_needed
    }

    /// A combination that the parser cannot rule out.
    pub fn conflict(&self) -> Option<&'static str> {
        let is_input = |path: &PathBuf| {
            let real = path.canonicalize().ok();
            real.is_some() && self.images.iter().any(|image| image.canonicalize().ok() == real)
        };
        if self.images.len() > 1 && (self.output.is_some() || self.volume.journal.is_some()) {
            Some("--output and --journal work with only one IMAGE")
        } else if self.junit.iter().chain(&self.volume.journal).any(is_input) {
            Some(
                "--junit or --journal names an IMAGE, which would be overwritten; name another file",
            )
        } else if self.junit.as_deref().is_some_and(|path| !self.may_hold_report(path)) {
            Some("--junit would overwrite a file that is not an earlier report; name a new file")
        } else if self.volume.log.is_some() && (self.writes_in_place() || self.undo) {
            Some(LOG_IS_READ_ONLY)
        } else if self.volume.log.is_some() && self.images.len() > 1 {
            Some("--log works with only one IMAGE")
        } else if self.interactive && self.images.iter().any(|image| image.as_os_str() == "-") {
            Some("--interactive reads its answers from standard input, so the image must be a file")
        } else {
            None
        }
    }
}
