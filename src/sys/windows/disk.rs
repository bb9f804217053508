//! Disks, which are known by their names: `E:`, `\\.\E:` and `\\.\PhysicalDrive1`.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use winsafe::co::ERROR;

use super::is_one_of;
use crate::sys::disk::FileKind;

/// The next step when a disk may not be opened.
pub const HOW_TO_GET_RIGHTS: &str =
    "run as administrator: right-click Terminal or Command Prompt, and choose that";

#[derive(Debug, PartialEq, Eq)]
pub(super) enum DiskName {
    /// A volume, as `E:` or `Volume{GUID}`.
    Volume(String),
    Drive(u32),
    /// Any other device, such as `Harddisk1Partition2`.
    Other(String),
}

impl DiskName {
    pub fn of(path: &Path) -> Option<Self> {
        let text = path.to_str()?.replace('/', r"\").to_ascii_uppercase();
        let is_letter = |name: &str| matches!(name.as_bytes(), [b'A'..=b'Z', b':']);
        let Some(name) = text.strip_prefix(r"\\.\").or_else(|| text.strip_prefix(r"\\?\")) else {
            // A drive that is dropped on the program comes as `E:\`.
            let name = text.strip_suffix('\\').unwrap_or(&text);
            return is_letter(name).then(|| Self::Volume(name.into()));
        };
        // With a further step it is a file, as in `\\?\C:\card.img`.
        let is_device = match name.strip_prefix(r"GLOBALROOT\DEVICE\") {
            Some(rest) => rest.split('\\').skip(1).all(|step| step.starts_with("PARTITION")),
            None => !name.is_empty() && !name.contains('\\'),
        };
        is_device.then(|| match name.strip_prefix("PHYSICALDRIVE").map(str::parse) {
            Some(Ok(number)) => Self::Drive(number),
            _ if is_letter(name) || name.starts_with("VOLUME{") => Self::Volume(name.into()),
            _ => Self::Other(name.into()),
        })
    }

    pub fn device(&self) -> PathBuf {
        match self {
            Self::Volume(name) | Self::Other(name) => format!(r"\\.\{name}").into(),
            Self::Drive(number) => format!(r"\\.\PhysicalDrive{number}").into(),
        }
    }
}

pub fn is_disk(path: &Path) -> bool {
    DiskName::of(path).is_some()
}

pub fn is_block_device(path: &Path) -> bool {
    is_disk(path) && !path.to_string_lossy().eq_ignore_ascii_case(r"\\.\nul")
}

/// Whether a read failed because the medium is no longer there, or the share that held the image.
pub fn is_unplugged(error: &io::Error) -> bool {
    let codes = [
        ERROR::NOT_READY,
        ERROR::DEV_NOT_EXIST,
        ERROR::NETNAME_DELETED,
        ERROR::NO_SUCH_DEVICE,
        ERROR::FILE_INVALID,
        ERROR::MEDIA_CHANGED,
        ERROR::NO_MEDIA_IN_DRIVE,
        ERROR::DEVICE_NOT_CONNECTED,
        ERROR::DEVICE_REMOVED,
    ];
    is_one_of(error, &codes)
}

/// Whether a read failed in a way that proves that the sector exists.
pub fn is_bad_sector(error: &io::Error) -> bool {
    is_one_of(error, &[ERROR::CRC])
}

/// The handle of a disk has no metadata, so `path` decides that.
pub fn kind_of(file: &File, path: &Path) -> io::Result<FileKind> {
    Ok(if is_disk(path) {
        FileKind::Disk
    } else if !winapi_util::file::typ(file)?.is_disk() {
        FileKind::Stream
    } else if file.metadata()?.is_dir() {
        FileKind::Directory
    } else {
        FileKind::Regular
    })
}

/// A file name that stands for the disk.
pub fn plain_name(disk: &Path) -> String {
    let device = DiskName::of(disk).map_or_else(|| disk.into(), |name| name.device());
    device.to_string_lossy().replace(|c: char| !c.is_ascii_alphanumeric(), "")
}

/// Only an ioctl tells it, which safe code cannot make.
pub fn stated_length(_: &File, _: &Path) -> Option<u64> {
    None
}

/// A disk has no cache.
pub fn reopen_uncached(file: &File) -> io::Result<File> {
    file.try_clone()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_told_from_a_file_by_its_name() {
        let name = |path: &str| DiskName::of(Path::new(path));
        for volume in ["e:", r"E:\", r"\\.\e:", r"\\?\E:", "//./E:"] {
            assert_eq!(name(volume), Some(DiskName::Volume("E:".into())), "{volume}");
        }
        assert_eq!(name(r"\\.\physicaldrive12"), Some(DiskName::Drive(12)));
        assert!(name(r"\\?\GLOBALROOT\Device\Harddisk1\Partition0").is_some());
        for file in ["e", "E:card.img", r"E:\card.img", r"\\?\E:\card.img", r"\\.\pipe\card"] {
            assert_eq!(name(file), None, "{file}");
        }
    }
}
