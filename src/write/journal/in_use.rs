//! Why an image may not be written in place: it is protected, attached or mounted.

use std::path::Path;

use super::location::directory_of;
use crate::error::{Error, Hint, Setting};
use crate::sys::file::is_protected;
use crate::sys::in_use::{Obstacle, obstacle_to_writing};
use crate::text;

/// Why an image cannot be written in place, with the next step.
pub fn why_not_writable(image: &Path, journal: &Path) -> Option<Error> {
    let name = text::host_path(image);
    let refusal = |why: &str| Error::refused(format!("{name} {why}"));
    if is_protected(image) {
        return Some(refusal("is read-only; make it writable").or_hint(Hint::WriteCopy));
    }
    if let Some(obstacle) = obstacle_to_writing(image) {
        return Some(match obstacle {
            Obstacle::WriteProtected => {
                let why = "is write-protected; unlock its switch, or attach it for writing";
                refusal(why).or_hint(Hint::WriteCopy)
            }
            Obstacle::Attached { device, detach } => {
                refusal(&format!("is attached to {device}; detach it with `{detach}` first"))
            }
            Obstacle::Mounted(place) => {
                let place = text::host_path(&place);
                // Ejecting it in the Finder would take the device away too.
                let how = if cfg!(target_os = "macos") { " with `diskutil unmount`" } else { "" };
                refusal(&format!("is mounted on {place}; unmount it{how} first"))
            }
            Obstacle::Unknown(why) => {
                let why = format!("cannot be changed in place, because it may be in use ({why})");
                refusal(&why).hint(Hint::WriteCopy)
            }
        });
    }
    if !image.exists() {
        return None;
    }
    if is_protected(directory_of(journal)) || is_protected(journal) {
        let journal = text::host_path(journal);
        let error =
            Error::refused(format!("the journal {journal} would be on a read-only filesystem"));
        return Some(error.hint(Hint::Change(Setting::Journal)).or_hint(Hint::WriteCopy));
    }
    None
}
