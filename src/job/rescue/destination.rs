//! The destination: what it holds beside the files, and when copying there would overwrite data.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use super::Origin;
use super::copy_log::log_path;
use crate::error::{Error, Result};
use crate::sys::file::open_to_read;
use crate::sys::in_use::is_stored_in;
use crate::text;

pub const REPORT: &str = "report.txt";
pub const PAGE: &str = "index.html";
/// For the thumbnails, and for what an unfinished rescue needs to go on.
pub(super) const WORK_FOLDER: &str = ".report";

/// Asked before the search, which may take an hour.
pub fn check_destination(image: &Path, destination: &Path) -> Result<()> {
    let shown = text::host_path(destination);
    let absolute =
        std::path::absolute(destination).map_err(|cause| Error::io("use", destination, &cause))?;
    let Some(nearest) = absolute.ancestors().find(|path| path.exists()) else {
        return Ok(());
    };
    if !nearest.is_dir() {
        return Err(Error::refused(format!(
            "{shown} is a file, or is inside one; name a directory"
        )));
    }
    let cannot_tell = |why| {
        if let Err(cause) = open_to_read(image) {
            return Error::io("open", image, &cause);
        }
        let image = text::host_path(image);
        Error::refused(format!(
            "cannot tell whether {shown} is on {image}, where each copy would overwrite what is \
             still to be found: {why}. Copy it to a file on another disk, and rescue from that"
        ))
    };
    if is_stored_in(nearest, image).map_err(cannot_tell)? {
        return Err(Error::refused(format!(
            "{shown} is on the medium that is being rescued, where each copy would overwrite what \
             is still to be found; choose a directory on another disk"
        )));
    }
    require_unused(destination)
}

/// Passes if the destination has none of our names, or holds a rescue that is not finished.
pub(super) fn require_unused(destination: &Path) -> Result<()> {
    if log_path(destination).is_file() {
        return Ok(());
    }
    let is_taken = |name: &&str| {
        let path = destination.join(name);
        // A disk that was full from the start may have had room for this folder alone.
        let is_empty = || path.read_dir().is_ok_and(|mut entries| entries.next().is_none());
        path.symlink_metadata().is_ok() && !(*name == WORK_FOLDER && is_empty())
    };
    let mut names = Origin::ALL.map(Origin::folder).into_iter().chain([REPORT, PAGE, WORK_FOLDER]);
    match names.find(is_taken) {
        Some(name) => Err(Error::refused(format!(
            "{} already has a `{name}`, perhaps from a rescue that is finished; choose a new \
             directory",
            text::host_path(destination)
        ))),
        None => Ok(()),
    }
}

/// Makes or replaces the file at `path` in `destination`. If that fails, an old one stays.
pub(super) fn write_whole(
    destination: &Path,
    path: &Path,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> Result<()> {
    let draft = destination.join(WORK_FOLDER).join("draft");
    let _ = std::fs::remove_file(&draft);
    let written = File::create_new(&draft).and_then(|file| {
        let mut out = BufWriter::with_capacity(64 << 10, file);
        write(&mut out)?;
        out.flush()?;
        std::fs::rename(&draft, path)
    });
    written.map_err(|cause| {
        let _ = std::fs::remove_file(&draft);
        Error::io("write", path, &cause)
    })
}
