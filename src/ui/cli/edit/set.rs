//! `set`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::arguments::EditOptions;
use super::call::absolute;
use super::target::Target;
use crate::error::{Error, Result};
use crate::job::address;
use crate::job::image::{Image, OpenVolume};
use crate::job::set::{FieldEdit, Request};
use crate::model::Kind;
use crate::text;
use crate::ui::cli::{Done, Interrupts, Misuse, VolumeArgs, exit, print, show_progress};
use crate::ui::report::with_flags;
use crate::write::journal::JobKind;

pub const HELP: &str = "\
The value may be wrong, and the volume may be damaged. The findings that come and go are
listed, and `dufs-fsck --undo IMAGE` takes the change back.

Besides the fields that `dufs-inspect stat` and `whois` print, / has `label`, a file has
`modified`, `accessed` and `created`, and every address has `bytes`.

Examples:
  dufs-edit set card.img /a.txt size 1402
  dufs-edit set card.img /a.txt attributes +hidden,-archive
  dufs-edit set card.img /a.txt modified '2024-05-31 12:00'
  dufs-edit set card.img / label BOOT
  dufs-edit set card.img 'cluster 40' next-cluster end
  dufs-edit set fs.img 'inode 3' link-count 2
  dufs-edit set --raw card.img 0x1fe bytes '00 00'";

#[derive(Debug, Args)]
pub struct SetArguments {
    /// Show what would change and the findings that it would cause, and write nothing
    #[arg(long)]
    dry_run: bool,
    image: PathBuf,
    #[command(flatten)]
    assignment: Assignment,
}

// What the command and the shell share.
#[derive(Debug, Args)]
pub struct Assignment {
    /// Change only this field: checksums over it and copies of it stay as they are
    #[arg(long)]
    raw: bool,
    /// A path, an offset in the image, `inode N`, `record N`, `cluster N`, `block N` or `sector N`
    address: String,
    /// The field's name, as `dufs-inspect stat` and `whois` print it
    field: String,
    /// A number, or a value written as those commands print it
    #[arg(allow_hyphen_values = true)]
    value: String,
    /// The value, where an address such as `inode 3` was typed without quotes.
    #[arg(hide = true, allow_hyphen_values = true)]
    last: Option<String>,
}

impl Assignment {
    /// The address, the field and the value.
    fn words(&self) -> std::result::Result<(String, &str, &str), Misuse> {
        let Self { address, field, value, last, .. } = self;
        match last {
            None => Ok((address.clone(), field.as_str(), value.as_str())),
            Some(last) if text::parse_size(field).is_ok() => {
                Ok((format!("{address} {field}"), value.as_str(), last.as_str()))
            }
            Some(_) => Err(Misuse("put a field or a value that has spaces in quotes")),
        }
    }

    /// A path is relative to `directory`, which is empty outside the shell.
    pub fn plan(
        &self,
        (image, volume): (&Image, &VolumeArgs),
        options: EditOptions,
        directory: &[u8],
    ) -> Result<FieldEdit> {
        let (mut address, field, value) =
            self.words().map_err(|misuse| Error::refused(misuse.0))?;
        if !directory.is_empty() && address::is_path(&address) {
            address = String::from_utf8_lossy(&absolute(directory, address.as_ref())).into();
        }
        let kind = options.kind.unwrap_or(Kind::File);
        let request = Request { address: &address, field, value, raw: self.raw, kind };
        let mut selection = volume.selection();
        selection.options.dffs = options.dffs;
        let disk = image.find_volumes(&selection)?;
        if let Some(edit) = image.plan_set_in_table(&disk, &request)? {
            return Ok(edit);
        }
        let location = address::volume_of(&disk, &address)?;
        OpenVolume::read_only(image, location, &selection.options)?.plan_set_by_name(&request)
    }

    /// Makes it a job of its own, and returns what to tell the user.
    pub fn perform(
        &self,
        (path, volume, output): (&Path, &VolumeArgs, Option<&Path>),
        options: EditOptions,
        directory: &[u8],
        interrupts: &Interrupts,
    ) -> Result<String> {
        let mut target = Target::open(path, volume, output)?;
        let plan = || self.plan((target.image(), volume), options, directory);
        let edit = show_progress("Checking", &interrupts.progress, plan)?;
        target.write(JobKind::Set, &[(edit.start, edit.change())], interrupts)?;
        let ending = match output {
            Some(new) => format!("Wrote the result to {}.", text::host_path(new)),
            None if edit.is_empty() => "It has that value already; nothing was written.".into(),
            None => "`dufs-fsck --undo` takes this back.".into(),
        };
        Ok(format!("{}{ending}\n", describe(&edit)))
    }
}

pub fn run(
    SetArguments { dry_run, image, assignment }: &SetArguments,
    volume: &VolumeArgs,
    options: EditOptions,
    output: Option<&Path>,
) -> Done {
    assignment.words()?;
    let report = if *dry_run {
        let edit = assignment.plan((&volume.open(image)?, volume), options, b"")?;
        describe(&edit) + "Dry run: nothing was written.\n"
    } else {
        assignment.perform((image, volume, output), options, b"", &Interrupts::install())?
    };
    print(&report)?;
    Ok(exit::CLEAN)
}

pub fn describe(edit: &FieldEdit) -> String {
    let mut lines = vec![format!("{}: {}", edit.structure, edit.summary())];
    if !edit.followed.is_empty() {
        lines.push(format!("  also updated: {}", edit.followed.join(", ")));
    }
    lines.extend(edit.caused.iter().map(|finding| format!("  new:  {finding}")));
    lines.extend(edit.cured.iter().map(|finding| format!("  gone: {finding}")));
    if let Some(error) = &edit.unreadable {
        lines.push(format!("  with this value the volume cannot be opened: {}", with_flags(error)));
    }
    lines.join("\n") + "\n"
}
