//! A file is known by its volume's serial number and its index there.

use std::fs::File;
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;

use super::BACKUP_SEMANTICS;
use super::disk::is_disk;
use crate::sys::identity::FileId;

/// Opens a file or directory with no right to its content, which no lock or share mode hinders.
pub(super) fn open_to_ask(path: &Path, flags: u32) -> io::Result<File> {
    File::options().access_mode(0).custom_flags(BACKUP_SEMANTICS | flags).open(path)
}

impl FileId {
    pub fn of(file: &File) -> io::Result<Self> {
        let facts = winapi_util::file::information(file)?;
        Ok(Self { device: facts.volume_serial_number(), inode: facts.file_index() })
    }

    /// A disk has none. To Windows, `E:` alone would be the current directory on that drive.
    pub fn at(path: &Path) -> Option<Self> {
        if is_disk(path) { None } else { Self::of(&open_to_ask(path, 0).ok()?).ok() }
    }
}
