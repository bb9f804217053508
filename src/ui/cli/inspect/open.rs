//! Opening the image and the volume that a command looks at.

use std::path::Path;

use super::arguments::InspectArguments;
use crate::error::Result;
use crate::format::disk::Location;
use crate::job::image::{Image, OpenVolume};
use crate::job::rescue;
use crate::progress::Progress;
use crate::text;
use crate::ui::cli::{note, show_progress};
use crate::ui::report::FORMATTED_OVER;

pub fn open_image(arguments: &InspectArguments, path: &Path) -> Result<Image> {
    let open = || arguments.volume.open(path);
    let image = show_progress("Opening", &Progress::default(), open)?;
    if let Some(job) = &image.unfinished {
        note(format!(
            "{}. Showing the image as it will be after `dufs-fsck --repair` finishes that",
            job.message
        ));
    }
    if let Some(warning) = image.log.as_ref().and_then(|logged| logged.log.warning.as_ref()) {
        note(warning);
    }
    Ok(image)
}

/// Opens the only volume, or the chosen one, and says so if it is damaged.
pub fn only_volume(arguments: &InspectArguments, image: &Image) -> Result<OpenVolume> {
    let opened = volume_at(arguments, image, image.find_volumes(&arguments.selection())?.only()?)?;
    note_if_damaged(&opened);
    Ok(opened)
}

pub fn note_if_damaged(opened: &OpenVolume) {
    let errors = opened.analysis.errors().count();
    if errors > 0 {
        note(format!(
            "the volume is damaged; showing the files as they would be after a repair. dufs-fsck \
             explains its {}",
            text::count(errors, "error")
        ));
    }
}

pub fn note_if_formatted_over(opened: &OpenVolume) {
    if rescue::is_formatted_over(&opened.analysis) {
        note(FORMATTED_OVER);
    }
}

pub fn volume_at(
    arguments: &InspectArguments,
    image: &Image,
    location: &Location,
) -> Result<OpenVolume> {
    let open = || OpenVolume::read_only(image, location, &arguments.selection().options);
    show_progress("Reading", &Progress::default(), open)
}
