//! `create`.

use super::arguments::Creation;
use crate::editor::Placement;
use crate::error::{Error, Result};
use crate::format::{self, CreateOptions};
use crate::job::image::source_failed;
use crate::model::{Kind, Time};
use crate::text;
use crate::ui::cli::{Done, Interrupts, Misuse, VolumeArgs, exit, note, show_progress};
use crate::write::journal;
use crate::write::plan::{edit, host_tree};

fn require_bare_volume(creation: &Creation, volume: &VolumeArgs) -> Result<&'static str, Misuse> {
    if volume.partition.is_some() || volume.offset.is_some() {
        return Err(Misuse("create makes no partition table; leave out --partition and --offset"));
    }
    volume.format.ok_or(Misuse(match creation.size {
        Some(_) => "--format is missing; add it, such as --format fat32",
        None => "--format and --size are missing; add them, such as --format fat32 --size 64M",
    }))
}

/// Only a format that grows with its content can do without a size.
fn needs_size(request: &CreateOptions) -> bool {
    let (unit_size, label, dialect, serial, hidden_sectors) = Default::default();
    format::create(&CreateOptions { unit_size, label, dialect, serial, hidden_sectors, ..*request })
        .is_err()
}

pub fn run(creation: &Creation, volume: &VolumeArgs, placement: Placement) -> Done {
    let (format, interrupts) = (require_bare_volume(creation, volume)?, Interrupts::install());
    journal::refuse_existing(&creation.image)?;
    let entries = creation.from.as_deref().map_or(Ok(Vec::new()), host_tree::list)?;
    if let Some(file) = entries.first().filter(|entry| entry.kind() == Kind::File) {
        let name = text::host_path(&file.path);
        return Err(
            Error::refused(format!("--from needs a directory, and {name} is a file")).into()
        );
    }
    let request = CreateOptions {
        format,
        size: creation.size.unwrap_or(0),
        unit_size: creation.cluster.map(|size| u32::try_from(size).unwrap_or(u32::MAX)),
        label: creation.label.as_deref(),
        dialect: creation.dialect.as_deref(),
        codepage: volume.codepage,
        serial: creation.serial,
        hidden_sectors: creation.hidden_sectors,
        expected_nodes: entries.len() as u64,
        now: Time::now(),
    };
    if creation.size.is_none() && needs_size(&request) {
        return Err(Error::refused("--size is missing; add it, such as --size 64M").into());
    }
    let image = show_progress("Planning", &interrupts.progress, || {
        edit::create(&request, &entries, placement.contiguous, placement.headspace)
    })?;
    let accept = || if image.source_failed() { Err(source_failed()) } else { Ok(()) };
    interrupts.while_writing("Writing", |progress| {
        journal::write_copy(&image, &creation.image, progress, accept)
    })?;
    if let Some(advice) = format::advice_on_creation(&request) {
        note(advice);
    }
    Ok(exit::CLEAN)
}
