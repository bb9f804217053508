//! Refusing a destination that would cost the user something.

use std::fs::{self, Metadata};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::{Origin, REPORT};
use crate::error::{Error, Result};
use crate::text;

/// Encryption on a volume manager on a partition of a loop device is four.
const MOST_LAYERS: u32 = 8;

/// Asked before the search, which may take an hour.
pub fn check_destination(image: &Path, destination: &Path) -> Result<()> {
    let shown = text::host_path(destination);
    let absolute =
        std::path::absolute(destination).map_err(|cause| Error::io("use", destination, &cause))?;
    let Some(nearest) = absolute.ancestors().find_map(|path| path.metadata().ok()) else {
        return Ok(());
    };
    if !nearest.is_dir() {
        return Err(Error::refused(format!("{shown} is a file, or lies in one; name a directory")));
    }
    if image.metadata().is_ok_and(|image| lies_on(nearest.dev(), &image, MOST_LAYERS)) {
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

/// Whether the block device `number` is `image`, or is stored in it. Where there is no `/sys`,
/// only the first can be told.
fn lies_on(number: u64, image: &Metadata, layers: u32) -> bool {
    if image.file_type().is_block_device() && image.rdev() == number {
        return true;
    }
    let (major, minor) = (rustix::fs::major(number as _), rustix::fs::minor(number as _));
    let node = PathBuf::from(format!("/sys/dev/block/{major}:{minor}"));
    let is_image = |file: Metadata| (file.dev(), file.ino()) == (image.dev(), image.ino());
    layers > 0
        && (backing_file(&node).is_some_and(is_image)
            || devices_below(&node).into_iter().any(|below| lies_on(below, image, layers - 1)))
}

fn backing_file(node: &Path) -> Option<Metadata> {
    let mut path = fs::read(node.join("loop/backing_file")).ok()?;
    path.pop_if(|last| *last == b'\n');
    fs::metadata(std::ffi::OsString::from_vec(path)).ok()
}

/// The disk of a partition, and the devices that a mapped one is made of.
fn devices_below(node: &Path) -> Vec<u64> {
    let mut below: Vec<PathBuf> = Vec::new();
    if node.join("partition").exists() {
        below.push(node.join(".."));
    }
    below.extend(
        fs::read_dir(node.join("slaves")).into_iter().flatten().flatten().map(|one| one.path()),
    );
    let number = |node: &PathBuf| {
        let text = fs::read_to_string(node.join("dev")).ok()?;
        let (major, minor) = text.trim().split_once(':')?;
        #[allow(clippy::unnecessary_cast, reason = "the widths differ between systems")]
        Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?) as u64)
    };
    below.iter().filter_map(number).collect()
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    /// Needs the right to attach a loop device, and says so where it lacks that.
    #[test]
    fn a_device_that_is_stored_in_the_image_lies_on_it() {
        let [image, other] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        image.as_file().set_len(1 << 20).unwrap();
        let facts = |path: &Path| path.metadata().unwrap();
        assert!(!lies_on(facts(image.path()).dev(), &facts(image.path()), MOST_LAYERS));
        let losetup = || Command::new("/sbin/losetup");
        let attached =
            losetup().args(["--find", "--show", "--read-only"]).arg(image.path()).output();
        let Some(attached) = attached.ok().filter(|output| output.status.success()) else {
            return eprintln!("skipped: no loop device could be attached");
        };
        let device = PathBuf::from(String::from_utf8(attached.stdout).unwrap().trim());
        let number = facts(&device).rdev();
        let answers =
            [image.path(), &device, other.path()].map(|it| lies_on(number, &facts(it), 1));
        losetup().arg("--detach").arg(&device).status().unwrap();
        assert_eq!(answers, [true, true, false]);
    }
}
