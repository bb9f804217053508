//! `set`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::call::lock;
use crate::error::Result;
use crate::job::address;
use crate::job::image::{Image, OpenVolume};
use crate::job::set::{FieldEdit, Request};
use crate::model::Kind;
use crate::text;
use crate::ui::cli::{Done, Interrupts, Misuse, VolumeArgs, exit, print, show_progress};
use crate::ui::report::with_flags;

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
    /// Change only this field: checksums over it and copies of it stay as they are
    #[arg(long)]
    raw: bool,
    /// Show what would change and the findings that it would cause, and write nothing
    #[arg(long)]
    dry_run: bool,
    image: PathBuf,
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

pub fn run(
    arguments: &SetArguments,
    volume: &VolumeArgs,
    dffs: bool,
    kind: Option<Kind>,
    output: Option<&Path>,
) -> Done {
    let SetArguments { raw, dry_run, image: path, address, field, value, last } = arguments;
    let (address, field, value) = match last {
        None => (address.clone(), field, value),
        Some(last) if text::parse_size(field).is_ok() => {
            (format!("{address} {field}"), value, last)
        }
        Some(_) => return Err(Misuse("put a field or a value that has spaces in quotes").into()),
    };
    let request =
        Request { address: &address, field, value, raw: *raw, kind: kind.unwrap_or(Kind::File) };
    let interrupts = Interrupts::install();
    let plan = |image: &Image| {
        show_progress("Checking", &interrupts.progress, || plan(image, volume, dffs, &request))
    };
    let (edit, ending) = if *dry_run {
        (plan(&volume.open(path)?)?, "Dry run: nothing was written.".into())
    } else if let Some(new) = output {
        let image = volume.open(path)?;
        let edit = plan(&image)?;
        let changes = [(edit.start, edit.change())];
        interrupts
            .while_writing("Copying", |progress| image.write_copy(&changes, new, progress))?;
        (edit, format!("Wrote the result to {}.", text::host_path(new)))
    } else {
        let mut locked = lock(path, volume)?;
        let edit = plan(&locked.image)?;
        if edit.is_empty() {
            (edit, "It has that value already; nothing was written.".into())
        } else {
            interrupts.while_writing("Writing", |progress| edit.write_to(&mut locked, progress))?;
            (edit, "`dufs-fsck --undo` takes this back.".to_string())
        }
    };
    print(&format!("{}{ending}\n", describe(&edit)))?;
    Ok(exit::CLEAN)
}

fn plan(image: &Image, volume: &VolumeArgs, dffs: bool, request: &Request) -> Result<FieldEdit> {
    let mut selection = volume.selection();
    selection.options.dffs = dffs;
    let disk = image.find_volumes(&selection)?;
    if let Some(edit) = image.plan_set_in_table(&disk, request)? {
        return Ok(edit);
    }
    let open = OpenVolume::read_only(
        image,
        address::volume_of(&disk, request.address)?,
        &selection.options,
    )?;
    open.plan_set_by_name(request)
}

fn describe(edit: &FieldEdit) -> String {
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
