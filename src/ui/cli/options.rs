//! The options that the three commands share.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Arg, Command};

use crate::device::write_log::CrashPoint;
use crate::error::Error;
use crate::format::disk::Selection;
use crate::format::{self, Options};
use crate::job::image::{Image, LockedImage};
use crate::model::Kind;
use crate::text;
use crate::ui::report::with_flags;

/// The answer to `--log` in a call that changes IMAGE.
pub const LOG_IS_READ_ONLY: &str = "--log works only with calls that do not change IMAGE; save the \
    state first, with `dufs-inspect copy IMAGE NEW --log FILE --write N`";

/// How to find and read a volume.
#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Choosing the volume")]
pub struct VolumeArgs {
    /// Use this format instead of detecting it
    #[arg(long, global = true, value_name = "NAME", value_parser = FormatParser)]
    pub format: Option<&'static str>,
    /// Use this partition; the first is 1
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub partition: Option<u32>,
    /// Use the volume that starts at this byte, such as 1M or 0x100000
    #[arg(long, global = true, value_name = "BYTES", value_parser = text::parse_size, conflicts_with = "partition")]
    pub offset: Option<u64>,
    /// The code page of FAT short names, such as 437, 850 or 932
    #[arg(long, global = true, value_name = "N", default_value = "437", value_parser = format::parse_codepage)]
    pub codepage: u16,
    /// Use this journal file instead of IMAGE.undo
    #[arg(long, global = true, value_name = "PATH")]
    pub journal: Option<PathBuf>,
    /// A GNU ddrescue mapfile; the parts that ddrescue did not read count as bad sectors
    #[arg(long, global = true, value_name = "FILE")]
    pub map: Option<PathBuf>,
    /// A log of writes to IMAGE, from `dufs-inspect record`, QEMU or dm-log-writes
    #[arg(long, global = true, value_name = "FILE", help_heading = "Write logs")]
    pub log: Option<PathBuf>,
    /// See the image after this write of the log; 0 is before the first [default: the last]
    #[arg(long, global = true, value_name = "N", requires = "log", help_heading = "Write logs")]
    pub write: Option<usize>,
    /// With --write: leave out this earlier write, as if the disk's cache had lost it
    #[arg(long, global = true, value_name = "M", requires = "write", help_heading = "Write logs")]
    missing: Option<usize>,
    /// With --write: keep only the first K sectors of that write
    #[arg(long, global = true, value_name = "K", requires = "write", help_heading = "Write logs")]
    torn: Option<u64>,
}

impl VolumeArgs {
    pub fn open(&self, image: &Path) -> Result<Image, Error> {
        let image = Image::open(image, self.journal.as_deref())?.with_map(self.map.as_deref())?;
        let Some(log) = &self.log else { return Ok(image) };
        let point = |write| CrashPoint { write, missing: self.missing, sectors: self.torn };
        image.with_log(log, self.write.map(point))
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
            ("log", self.log.as_deref().map(quoted)),
            ("write", self.write.map(|number| number.to_string())),
            ("missing", self.missing.map(|number| number.to_string())),
            ("torn", self.torn.map(|sectors| sectors.to_string())),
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

/// Lists the formats in the help, and leaves the answer to a wrong name to the registry.
#[derive(Clone)]
struct FormatParser;

impl TypedValueParser for FormatParser {
    type Value = &'static str;

    fn parse_ref(
        &self,
        _: &Command,
        _: Option<&Arg>,
        typed: &OsStr,
    ) -> clap::error::Result<&'static str> {
        let typed = text::escape(typed.as_encoded_bytes()).to_ascii_lowercase();
        format::names().find(|&name| name == typed).ok_or_else(|| {
            let answer = with_flags(&format::not_a_format(&typed));
            clap::Error::raw(clap::error::ErrorKind::InvalidValue, format!("--format: {answer}\n"))
        })
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(format::names().map(PossibleValue::new)))
    }
}

pub fn kind_parser() -> impl TypedValueParser<Value = Kind> {
    PossibleValuesParser::new(["file", "dir"])
        .map(|name| if name == "dir" { Kind::Dir } else { Kind::File })
}

/// Makes each subcommand's help show only the global options for which `applies(subcommand,
/// option)`. The others are still accepted. Also describes the arguments that most have.
pub fn with_fitting_help(grammar: Command, applies: fn(&str, &str) -> bool) -> Command {
    let globals: Vec<Arg> =
        grammar.get_arguments().filter(|option| option.is_global_set()).cloned().collect();
    grammar.mut_subcommands(|subcommand| {
        let name = subcommand.get_name().to_string();
        // Clap leaves out a global option if the subcommand has its own of that name.
        let unused = globals.iter().filter(|option| !applies(&name, option.get_id().as_str()));
        let hidden = unused.map(|option| option.clone().hide(true));
        subcommand.args(hidden).mut_args(|argument| match argument.get_id().as_str() {
            _ if argument.get_help().is_some() => argument,
            "image" => argument.help("An image file or a device"),
            "path" | "from" | "to" => argument.help("A path inside the image, such as /DCIM"),
            "size" => argument.help("A number of bytes, such as 4096 or 64M"),
            _ => argument,
        })
    })
}
