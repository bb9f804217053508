//! `dufs-edit resize-volume`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::call::open_volume;
use super::target::Target;
use crate::device::source::Medium;
use crate::job::image::{Image, OpenVolume};
use crate::text;
use crate::ui::cli::{Done, Interrupts, VolumeArgs, exit, note, print, show_progress};
use crate::write::journal::JobKind;
use crate::write::plan::resize::{self, Resize, Size};

pub const HELP: &str = "\
For FAT12, FAT16, FAT32, exFAT and DUFS. The volume's partition follows, or else its image
file. No other partition is moved. The change is safe against a crash, but cannot be undone.

Examples:
  dufs-edit resize-volume card.img 2G
  dufs-edit resize-volume card.img min --dry-run
  dufs-edit resize-volume /dev/sdb max --partition 1";

#[derive(Debug, Args)]
pub struct ResizeArguments {
    image: PathBuf,
    /// The new size, such as 2G; `min` for the least, or `max` for all the room there is
    #[arg(value_parser = parse_size)]
    size: Size,
    /// Show what would change, and write nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

fn parse_size(typed: &str) -> Result<Size, String> {
    match typed.to_ascii_lowercase().as_str() {
        "min" => Ok(Size::Min),
        "max" => Ok(Size::Max),
        _ => text::parse_size(typed).map(Size::Bytes).map_err(|why| why + ", or as min or max"),
    }
}

pub fn run(
    arguments: &ResizeArguments,
    volume: &VolumeArgs,
    dffs: bool,
    output: Option<&Path>,
) -> Done {
    let interrupts = Interrupts::install();
    let plan_on = |image: &Image| {
        show_progress("Planning", &interrupts.progress, || {
            let OpenVolume { analysis, base, location, .. } = open_volume(image, volume, dffs)?;
            resize::plan((&analysis, &base), (&image.device, &location), arguments.size)
        })
    };
    if arguments.dry_run {
        print(&described(&plan_on(&volume.open(&arguments.image)?)?, arguments.size))?;
        print("Dry run: nothing was written.\n")?;
        return Ok(exit::CLEAN);
    }
    let mut target = Target::open(&arguments.image, volume, output)?;
    let plan = plan_on(target.image())?;
    print(&described(&plan, arguments.size))?;
    if plan.change.is_none() && output.is_none() {
        return Ok(exit::CLEAN);
    }
    let changes = Vec::from_iter(plan.change.map(|change| (0, change)));
    target.write(JobKind::Resize, &changes, &interrupts)?;
    print("Done.\n")?;
    if plan.changes_partition && output.is_none() && target.image().medium == Medium::BlockDevice {
        note("the system may still know the old partition; run `partprobe` before you mount it");
    }
    Ok(exit::CLEAN)
}

/// The plan, a sentence to a line.
fn described(plan: &Resize, size: Size) -> String {
    let ([old, new], [old_format, new_format]) = (plan.lengths, plan.formats);
    let [from, to, free] = [old, new, plan.stats.free_bytes].map(text::size);
    let mut lines = vec![if new != old {
        let verb = if new > old { "grows" } else { "shrinks" };
        format!("the volume {verb} from {from} to {to} ({new} bytes), with {free} free")
    } else if size == Size::Max && plan.change.is_none() && plan.notes.is_empty() {
        format!(
            "the volume already fills its room of {from}; to make an image file longer, give a size"
        )
    } else {
        format!("the volume keeps its size of {from}")
    }];
    if new_format != old_format {
        let [old, new] = plan.formats.map(str::to_uppercase);
        lines.push(format!(
            "it changes from {old} to {new}, since {old} cannot have so many clusters"
        ));
    }
    lines.extend(plan.notes.iter().cloned());
    if plan.bytes_to_move > 0 {
        lines.push(format!("{} of data is in the way, and moves", text::size(plan.bytes_to_move)));
    }
    if plan.bytes_through_journal >= 1 << 20 {
        let size = text::size(plan.bytes_through_journal);
        lines.push(format!("{size} of that passes through the journal, which needs space for it"));
    }
    if plan.bytes_to_move > 0 || new < old {
        lines.push("deleted files may be lost for good".into());
    }
    lines.iter().map(|line| text::capitalised(line) + ".\n").collect()
}
