//! What a disk needs and a file does not: finding its length, and reading past the page cache.

use std::fs::{File, FileType};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

pub const MIN_SECTOR: u64 = 512;
pub const MAX_SECTOR: u64 = 4096;

/// What reads on at 1 PiB is no disk, but something like `/dev/zero`.
const MAX_DISK: u64 = 1 << 50;

/// An uncached read needs memory that is aligned like the sector.
#[repr(align(4096))]
pub struct SectorBuffer(pub [u8; MAX_SECTOR as usize]);

/// Outside Linux, a raw disk is a character device.
pub fn is_disk_type(kind: FileType) -> bool {
    kind.is_block_device() || kind.is_char_device()
}

pub fn is_disk(path: &Path) -> bool {
    path.metadata().is_ok_and(|facts| is_disk_type(facts.file_type()))
}

/// Unlike [`is_disk`], this is false for `/dev/null` and a terminal.
pub fn is_block_device(path: &Path) -> bool {
    path.metadata().is_ok_and(|facts| facts.file_type().is_block_device())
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

/// The metadata of a disk has no length. On Linux a seek to its end gives it; on macOS and some
/// BSDs that gives 0, and the ioctl differs on each. Reading works on all of them.
pub fn length(mut file: &File) -> io::Result<u64> {
    let facts = file.metadata()?;
    if facts.is_file() {
        return Ok(facts.len());
    }
    if let Ok(len @ 1..) = file.seek(SeekFrom::End(0)) {
        return Ok(len);
    }
    let size = sector_size(file);
    Ok(length_by_reading(size, |at| read_sector(file, at, size).is_ok_and(|got| got > 0)))
}

fn read_sector(file: &File, at: u64, size: u64) -> io::Result<usize> {
    file.read_at(&mut SectorBuffer([0; MAX_SECTOR as usize]).0[..size as usize], at)
}

/// The least read that is not rejected as misaligned.
fn sector_size(file: &File) -> u64 {
    let is_rejected = |size| {
        read_sector(file, 0, size).is_err_and(|error| error.kind() == io::ErrorKind::InvalidInput)
    };
    [MIN_SECTOR, 1024, 2048].into_iter().find(|&size| !is_rejected(size)).unwrap_or(MAX_SECTOR)
}

/// Bisects for the first sector from which nothing can be read.
fn length_by_reading(sector_size: u64, can_read: impl Fn(u64) -> bool) -> u64 {
    // A bad sector fails like one past the end, so some later ones are asked too.
    let exists = |sector: u64| {
        [0, 1, 1 << 4, 1 << 8, 1 << 12, 1 << 16]
            .iter()
            .any(|n| can_read((sector + n) * sector_size))
    };
    let (mut low, mut high) = (0, MAX_DISK / sector_size);
    if exists(high) {
        return 0;
    }
    while low < high {
        let middle = low.midpoint(high);
        if exists(middle) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    low * sector_size
}

/// The same file, read past the page cache, and its sector size. Fails if the host cannot.
pub fn uncached(file: &File) -> io::Result<(File, u64)> {
    let file = reopen_uncached(file)?;
    let size = sector_size(&file);
    Ok((file, size))
}

/// A duplicate would share its flags with the descriptor that does the ordinary reads.
#[cfg(target_os = "linux")]
fn reopen_uncached(file: &File) -> io::Result<File> {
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
fn reopen_uncached(file: &File) -> io::Result<File> {
    file.try_clone()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_is_found_by_reading_in_spite_of_bad_sectors() {
        for (size, sectors) in [(512, 0), (512, 1), (512, 2880), (4096, 7_814_037), (512, 1 << 33)]
        {
            // Where a bisection looks first.
            let is_bad = |sector: u64| sector.is_multiple_of(64) && sector + 1 < sectors;
            let can_read = |at: u64| at / size < sectors && !is_bad(at / size);
            assert_eq!(length_by_reading(size, can_read), sectors * size);
        }
    }

    #[test]
    fn an_endless_device_has_no_length() {
        assert_eq!(length_by_reading(512, |_| true), 0);
    }
}
