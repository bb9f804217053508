//! Refusing a destination where copying would overwrite data.

use std::path::Path;

use super::{Origin, REPORT};
use crate::error::{Error, Result};
use crate::sys::in_use::is_stored_in;
use crate::text;

/// Asked before the search, which may take an hour.
pub fn check_destination(image: &Path, destination: &Path) -> Result<()> {
    let shown = text::host_path(destination);
    let absolute =
        std::path::absolute(destination).map_err(|cause| Error::io("use", destination, &cause))?;
    let Some(nearest) = absolute.ancestors().find_map(|path| path.metadata().ok()) else {
        return Ok(());
    };
    if !nearest.is_dir() {
        return Err(Error::refused(format!(
            "{shown} is a file, or is inside one; name a directory"
        )));
    }
    if image.metadata().is_ok_and(|image| is_stored_in(&nearest, &image)) {
        return Err(Error::refused(format!(
            "{shown} is on the medium that is being rescued, where each copy would overwrite what \
             is still to be found; choose a directory on another disk"
        )));
    }
    let mut names = Origin::ALL.map(Origin::folder).into_iter().chain([REPORT]);
    match names.find(|name| destination.join(name).symlink_metadata().is_ok()) {
        Some(name) => Err(Error::refused(format!(
            "{shown} already has a `{name}`, perhaps from an earlier rescue; choose a new directory"
        ))),
        None => Ok(()),
    }
}
