//! What a disk needs and a file does not: finding its length, and reading it by sectors.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::file::PositionedIo;
pub use super::host::disk::{
    HOW_TO_GET_RIGHTS, is_block_device, is_disk, is_unplugged, kind_of, plain_name,
};
use super::host::disk::{is_bad_sector, reopen_uncached, stated_length};
pub use super::host::in_use::removable;

pub const MIN_SECTOR: u64 = 512;
pub const MAX_SECTOR: u64 = 4096;

/// What reads on at 1 PiB is no disk, but something like `/dev/zero`.
const MAX_DISK: u64 = 1 << 50;

/// An uncached read needs memory that is aligned like the sector.
#[repr(align(4096))]
pub struct SectorBuffer(pub [u8; MAX_SECTOR as usize]);

/// What an open file is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileKind {
    Regular,
    Directory,
    Disk,
    /// A pipe or the like, which cannot seek.
    Stream,
}

/// A card or a stick that is plugged in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Removable {
    pub path: PathBuf,
    /// 0 if the host does not tell.
    pub size: u64,
    /// The host's own text, which may be empty. On Windows it is the volume's label.
    pub model: String,
}

/// The metadata of a disk has no length. Where the host does not tell it, reading finds it.
pub fn length(file: &File, path: &Path) -> u64 {
    stated_length(file, path).unwrap_or_else(|| {
        let size = sector_size(file);
        length_by_reading(size, |at| match read_sector(file, at, size) {
            Ok(got) => got > 0,
            Err(error) => is_bad_sector(&error),
        })
    })
}

/// Linux's page cache lets a disk be used at any byte. Other hosts take only whole sectors, and
/// this is their size.
pub fn required_alignment(disk: &File) -> Option<u64> {
    (!cfg!(target_os = "linux")).then(|| sector_size(disk))
}

/// A disk that takes only whole sectors, in memory that is aligned like them.
pub struct WholeSectors<'a, F> {
    pub disk: &'a F,
    pub sector_size: u64,
    /// A read that crosses the end would fail as a whole.
    pub len: u64,
}

impl<F: PositionedIo> WholeSectors<'_, F> {
    /// The most that is transferred at once.
    const STEP: usize = 1 << 20;

    /// Reads the sectors around up to `len` bytes from `at`. `visit` gets their offset, their bytes,
    /// and where the wanted part lies in those. Returns that part's length.
    fn with_sectors(
        &self,
        at: u64,
        len: usize,
        visit: impl FnOnce(u64, &mut [u8], Range<usize>) -> io::Result<()>,
    ) -> io::Result<usize> {
        let len = self.len.saturating_sub(at).min(len.min(Self::STEP) as u64) as usize;
        if len == 0 {
            return Ok(0);
        }
        let skip = (at % self.sector_size) as usize;
        let whole = (skip + len).next_multiple_of(self.sector_size as usize);
        let mut memory = vec![0; whole + MAX_SECTOR as usize];
        let padding = memory.as_ptr().addr().wrapping_neg() % MAX_SECTOR as usize;
        let (start, sectors) = (at - skip as u64, &mut memory[padding..][..whole]);
        self.disk.read_exact_at(sectors, start)?;
        visit(start, sectors, skip..skip + len).map(|()| len)
    }
}

impl<F: PositionedIo> PositionedIo for WholeSectors<'_, F> {
    fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize> {
        self.with_sectors(at, buffer.len(), |_, sectors, part| {
            buffer[..part.len()].copy_from_slice(&sectors[part]);
            Ok(())
        })
    }

    fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<usize> {
        self.with_sectors(at, bytes.len(), |start, sectors, part| {
            sectors[part.clone()].copy_from_slice(&bytes[..part.len()]);
            self.disk.write_all_at(sectors, start)
        })
    }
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

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    /// Refuses what a raw disk of Windows or macOS refuses.
    struct StrictDisk(RefCell<Vec<u8>>, usize);

    impl StrictDisk {
        fn place(&self, memory: &[u8], at: u64) -> Range<usize> {
            let numbers = [memory.as_ptr().addr(), memory.len(), at as usize];
            assert!(numbers.iter().all(|number| number.is_multiple_of(self.1)), "{numbers:?}");
            at as usize..at as usize + memory.len()
        }
    }

    impl PositionedIo for StrictDisk {
        fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize> {
            let place = self.place(buffer, at);
            buffer.copy_from_slice(&self.0.borrow()[place]);
            Ok(buffer.len())
        }

        fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<usize> {
            self.0.borrow_mut()[self.place(bytes, at)].copy_from_slice(bytes);
            Ok(bytes.len())
        }
    }

    #[test]
    fn any_bytes_are_read_and_written_in_whole_sectors() {
        const LEN: usize = 3 << 20;
        for size in [512, 4096] {
            let (mut random, mut model) = (fastrand::Rng::with_seed(1), vec![0; LEN]);
            let strict = StrictDisk(model.clone().into(), size);
            let disk = WholeSectors { disk: &strict, sector_size: size as u64, len: LEN as u64 };
            for (at, len) in [(0, 1), (511, 2), (700, 2 << 20), (4096, 4096), (LEN - 3, 3)] {
                random.fill(&mut model[at..at + len]);
                disk.write_all_at(&model[at..at + len], at as u64).unwrap();
                assert!(*strict.0.borrow() == model);
                let mut read = vec![0; len];
                disk.read_exact_at(&mut read, at as u64).unwrap();
                assert!(read == model[at..at + len]);
            }
            assert_eq!(disk.read_at(&mut [0; 100], LEN as u64 - 7).unwrap(), 7);
            assert_eq!(disk.read_at(&mut [0; 100], LEN as u64).unwrap(), 0);
            assert!(disk.write_all_at(&[1], LEN as u64).is_err());
        }
    }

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
