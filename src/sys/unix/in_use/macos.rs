//! Disks and attached images on macOS. Safe code cannot make the ioctls and IOKit calls that tell
//! of them, so the system's own `diskutil` and `hdiutil` are asked.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::diskutil::DiskList;
use crate::sys::disk::{Removable, is_disk};
use crate::sys::identity::FileId;
use crate::sys::in_use::Obstacle;

const DISKUTIL: &str = "/usr/sbin/diskutil";
const HDIUTIL: &str = "/usr/bin/hdiutil";

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct DiskInfo {
    size: u64,
    media_name: String,
    removable_media_or_external_device: bool,
    writable_media: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct WholeDisks {
    whole_disks: Vec<String>,
}

#[derive(Deserialize)]
struct AttachedImages {
    images: Vec<AttachedImage>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct AttachedImage {
    image_path: PathBuf,
    system_entities: Vec<AttachedDevice>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct AttachedDevice {
    dev_entry: String,
    mount_point: PathBuf,
}

fn ask<T: DeserializeOwned>(program: &str, words: &[&str]) -> io::Result<T> {
    let failed = |why: String| io::Error::other(format!("{program} {} failed: {why}", words[0]));
    let output = Command::new(program).args(words).output().map_err(|it| failed(it.to_string()))?;
    if !output.status.success() {
        return Err(failed(output.status.to_string()));
    }
    plist::from_bytes(&output.stdout).map_err(|it| failed(it.to_string()))
}

/// `disk4s1`, for `/dev/disk4s1`, `/dev/rdisk4s1` or a link to either.
fn identifier(disk: &Path) -> Option<String> {
    let real = disk.canonicalize().ok()?;
    let name = real.to_str()?.strip_prefix("/dev/")?;
    Some(name.strip_prefix('r').unwrap_or(name).into())
}

fn info(disk: &Path) -> Option<DiskInfo> {
    ask(DISKUTIL, &["info", "-plist", &identifier(disk)?]).ok()
}

fn mounts_of(disk: &Path) -> io::Result<Vec<PathBuf>> {
    let list: DiskList = ask(DISKUTIL, &["list", "-plist"])?;
    let mounts = identifier(disk).and_then(|device| list.mounts_of(&device));
    mounts.ok_or_else(|| io::Error::other("diskutil does not list it"))
}

/// The devices that an image file is attached as.
fn devices_of(image: &Path) -> io::Result<Vec<AttachedDevice>> {
    let Some(id) = FileId::at(image).filter(|_| image.is_file()) else { return Ok(Vec::new()) };
    let attached: AttachedImages = ask(HDIUTIL, &["info", "-plist"])?;
    let own = attached.images.into_iter().filter(|it| FileId::at(&it.image_path) == Some(id));
    Ok(own.flat_map(|it| it.system_entities).collect())
}

pub fn obstacle_to_writing(image: &Path) -> Option<Obstacle> {
    let found = if !is_disk(image) {
        let attached = |first: AttachedDevice| Obstacle::Attached {
            device: first.dev_entry,
            detach: "hdiutil detach",
        };
        devices_of(image).map(|devices| devices.into_iter().next().map(attached))
    } else if info(image).is_some_and(|info| info.writable_media == Some(false)) {
        Ok(Some(Obstacle::WriteProtected))
    } else {
        mounts_of(image).map(|mounts| mounts.into_iter().next().map(Obstacle::Mounted))
    };
    found.unwrap_or_else(|why| Some(Obstacle::Unknown(why.to_string())))
}

pub fn is_stored_in(directory: &Path, image: &Path) -> io::Result<bool> {
    let mounts = if is_disk(image) {
        mounts_of(image)?
    } else {
        devices_of(image)?.into_iter().map(|device| device.mount_point).collect()
    };
    let number = directory.metadata()?.dev();
    Ok(mounts.iter().any(|root| root.metadata().is_ok_and(|root| root.dev() == number)))
}

pub fn listed_size(disk: &Path) -> Option<u64> {
    info(disk).map(|info| info.size).filter(|&size| size > 0)
}

/// By their raw names, which are read much faster, and also while a volume is mounted.
pub fn removable() -> Vec<Removable> {
    let list = ask::<WholeDisks>(DISKUTIL, &["list", "-plist", "physical"]);
    let describe = |name: String| {
        let path = PathBuf::from(format!("/dev/r{name}"));
        let info = info(&path).filter(|info| info.removable_media_or_external_device)?;
        Some(Removable { path, size: info.size, model: info.media_name })
    };
    list.into_iter().flat_map(|list| list.whole_disks).filter_map(describe).collect()
}
