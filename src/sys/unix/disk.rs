//! Disks, which are device files.

use std::fs::{File, FileType};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use crate::sys::disk::FileKind;

/// The next step when a disk may not be opened.
pub const HOW_TO_GET_RIGHTS: &str =
    if cfg!(target_os = "macos") { "run the command with sudo" } else { "check its permissions" };

/// Outside Linux, a raw disk is a character device.
fn is_disk_type(kind: FileType) -> bool {
    kind.is_block_device() || kind.is_char_device()
}

pub fn is_disk(path: &Path) -> bool {
    path.metadata().is_ok_and(|facts| is_disk_type(facts.file_type()))
}

/// Unlike [`is_disk`], this is false for `/dev/null` and a terminal.
pub fn is_block_device(path: &Path) -> bool {
    // The raw twin of a disk on macOS is a character device too.
    let is_raw_disk = || is_disk(path) && plain_name(path).starts_with("dev-rdisk");
    path.metadata().is_ok_and(|facts| facts.file_type().is_block_device()) || is_raw_disk()
}

/// Whether a read failed because the medium is no longer there, or the mount that held the image.
pub fn is_unplugged(error: &io::Error) -> bool {
    use rustix::io::Errno;
    match Errno::from_io_error(error) {
        Some(Errno::NODEV | Errno::NXIO | Errno::NOTCONN | Errno::STALE) => true,
        #[cfg(target_os = "linux")]
        Some(Errno::NOMEDIUM) => true,
        _ => false,
    }
}

/// Whether a read failed in a way that proves that the sector exists. EIO does not.
pub fn is_bad_sector(_: &io::Error) -> bool {
    false
}

pub fn kind_of(file: &File, _: &Path) -> io::Result<FileKind> {
    Ok(match file.metadata()?.file_type() {
        kind if kind.is_file() => FileKind::Regular,
        kind if kind.is_dir() => FileKind::Directory,
        kind if is_disk_type(kind) => FileKind::Disk,
        _ => FileKind::Stream,
    })
}

/// A file name that stands for the disk, whichever link leads to it.
pub fn plain_name(disk: &Path) -> String {
    let real = disk.canonicalize().unwrap_or_else(|_| disk.into());
    real.to_string_lossy().trim_start_matches('/').replace('/', "-")
}

/// On Linux a seek to the end gives it. On macOS and some BSDs that gives 0.
pub fn stated_length(mut disk: &File, path: &Path) -> Option<u64> {
    let end = disk.seek(SeekFrom::End(0)).ok().filter(|&len| len > 0);
    end.or_else(|| super::in_use::listed_size(path))
}

/// A duplicate would share its flags with the descriptor that does the ordinary reads.
#[cfg(target_os = "linux")]
pub fn reopen_uncached(file: &File) -> io::Result<File> {
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::OpenOptionsExt;

    let direct = rustix::fs::OFlags::DIRECT.bits() as i32;
    File::options()
        .read(true)
        .custom_flags(direct)
        .open(format!("/proc/self/fd/{}", file.as_raw_fd()))
}

/// The raw disks of macOS and the BSDs have no cache.
#[cfg(not(target_os = "linux"))]
pub fn reopen_uncached(file: &File) -> io::Result<File> {
    file.try_clone()
}
