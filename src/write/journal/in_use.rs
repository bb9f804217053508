//! Why an image may not be written in place: it is protected, attached or mounted.

use std::path::Path;

use super::location::directory_of;
use crate::error::{Error, Hint, Setting};
use crate::sys::file::is_protected;
use crate::sys::in_use::{is_write_protected_disk, loop_device_of, mount_point_of};
use crate::text;

/// Why an image cannot be written in place, with the next step.
pub fn why_not_writable(image: &Path, journal: &Path) -> Option<Error> {
    let name = text::host_path(image);
    let refusal = |why: &str| Error::refused(format!("{name} {why}"));
    if is_protected(image) {
        return Some(refusal("is read-only; make it writable").or_hint(Hint::WriteCopy));
    }
    let facts = image.metadata().ok()?;
    if is_write_protected_disk(&facts) {
        let why = "is write-protected; unlock its switch, or attach it for writing";
        return Some(refusal(why).or_hint(Hint::WriteCopy));
    }
    if let Some(device) = loop_device_of(image, &facts) {
        return Some(refusal(&format!(
            "is attached to {device}; detach it with `losetup -d` first"
        )));
    }
    if let Some(place) = mount_point_of(&facts) {
        let place = text::host_path(&place);
        return Some(refusal(&format!("is mounted on {place}; unmount it first")));
    }
    if is_protected(directory_of(journal)) || is_protected(journal) {
        let journal = text::host_path(journal);
        let error =
            Error::refused(format!("the journal {journal} would be on a read-only filesystem"));
        return Some(error.hint(Hint::Change(Setting::Journal)).or_hint(Hint::WriteCopy));
    }
    None
}
