//! `create`.

use super::arguments::Creation;
use crate::editor::Placement;
use crate::error::{Error, Result};
use crate::format::{self, CreateOptions};
use crate::job::image::source_failed;
use crate::model::{Kind, Time};
use crate::text;
use crate::ui::cli::complain;
use crate::ui::cli::{Interrupts, VolumeArgs, show_progress};
use crate::write::journal;
use crate::write::plan::{edit, host_tree};

pub fn run(
    creation: &Creation,
    volume: &VolumeArgs,
    placement: Placement,
    interrupts: &Interrupts,
) -> Result<()> {
    journal::refuse_existing(&creation.image)?;
    let entries = creation.from.as_deref().map_or(Ok(Vec::new()), host_tree::list)?;
    if let Some(file) = entries.first().filter(|entry| entry.kind() == Kind::File) {
        return Err(Error::refused(format!(
            "{} is not a directory, which --from needs",
            text::host_path(&file.path)
        )));
    }
    let request = CreateOptions {
        format: volume.format.unwrap_or_default(),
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
    let image = show_progress("Planning", &interrupts.progress, || {
        edit::create(&request, &entries, placement.contiguous, placement.headspace)
    })?;
    let accept = || if image.source_failed() { Err(source_failed()) } else { Ok(()) };
    interrupts.while_writing("Writing", |progress| {
        journal::write_copy(&image, &creation.image, progress, accept)
    })?;
    if let Some(advice) = format::advice_on_creation(&request) {
        complain("dufs-edit", &advice);
    }
    Ok(())
}
