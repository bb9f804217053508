//! Which volumes lie on a disk. An image file that Windows has attached is open for writing, and so
//! cannot be opened by us.

use std::fs::File;
use std::io;
use std::path::Path;

use winsafe::co::{DRIVE, ERROR};

use super::disk::DiskName;
use super::file::open_to_read;
use super::identity::open_to_ask;
use crate::sys::disk::{self, Removable};
use crate::sys::identity::FileId;
use crate::sys::in_use::Obstacle;

/// As many as a GPT usually has room for.
const MOST_PARTITIONS: u32 = 128;

/// Writing to a disk is safe only once its volumes are locked and dismounted, which we cannot do.
pub fn obstacle_to_writing(image: &Path) -> Option<Obstacle> {
    disk::is_disk(image).then(|| Obstacle::Unknown("Windows may have the disk mounted".into()))
}

pub fn is_stored_in(directory: &Path, image: &Path) -> io::Result<bool> {
    let Some(name) = DiskName::of(image) else { return Ok(false) };
    let volumes = match &name {
        DiskName::Volume(volume) => vec![format!(r"\\?\{volume}")],
        DiskName::Drive(number) => {
            let partition = |at| format!(r"\\?\GLOBALROOT\Device\Harddisk{number}\Partition{at}");
            // Partition 0 is the whole disk, and shows that the others can be found in this way.
            if let Err(cause) = open_to_ask(partition(0).as_ref(), 0) {
                return if is_plain_file(&name)? { Ok(false) } else { Err(cause) };
            }
            (1..=MOST_PARTITIONS).map(partition).collect()
        }
        DiskName::Other(_) => {
            return Err(io::Error::other("the disk is named by neither its letter nor its number"));
        }
    };
    let serial_of = |path: &Path| Ok::<_, io::Error>(FileId::of(&open_to_ask(path, 0)?)?.device);
    let serial = serial_of(directory)?;
    for volume in volumes {
        match serial_of(format!(r"{volume}\").as_ref()) {
            Ok(other) if other == serial => return Ok(true),
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => return Err(cause),
            // A volume that is not there, or that Windows cannot mount, holds no directory.
            _ => {}
        }
    }
    Ok(false)
}

/// A device's name can be defined to stand for a file, on which nothing is mounted.
fn is_plain_file(name: &DiskName) -> io::Result<bool> {
    Ok(File::open(name.device())?.metadata().is_ok_and(|facts| facts.is_file() && facts.len() > 0))
}

/// By their letters, which Windows also gives to a card that it cannot read.
pub fn removable() -> Vec<Removable> {
    let describe = |root: String| {
        let (path, root) = (Path::new(root.trim_end_matches('\\')), Some(root.as_str()));
        if winsafe::GetDriveType(root) != DRIVE::REMOVABLE {
            return None;
        }
        let (mut size, mut model) = (0, String::new());
        match winsafe::GetDiskFreeSpaceEx(root, None, Some(&mut size), None) {
            Ok(()) => {}
            // An empty slot.
            Err(ERROR::NOT_READY) => return None,
            Err(_) => size = open_to_read(path).map_or(0, |file| disk::length(&file, path)),
        }
        let _ = winsafe::GetVolumeInformation(root, Some(&mut model), None, None, None, None);
        Some(Removable { path: path.into(), size, model })
    };
    winsafe::GetLogicalDriveStrings().unwrap_or_default().into_iter().filter_map(describe).collect()
}
