//! An image file or a disk, read-only, with its bad sectors read around.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use super::watch::Watch;
use super::{Device, Span};
use crate::error::Result;
use crate::sys::disk::{self, FileKind, MAX_SECTOR, MIN_SECTOR, WholeSectors};
use crate::sys::file::{PositionedIo, next_data, next_hole};

/// An open image. A failed read is retried by sector, and the bad sectors are remembered.
pub struct FileDevice {
    file: File,
    len: u64,
    /// The sector size of a disk that takes only whole sectors.
    alignment: Option<u64>,
    /// In units of [`MIN_SECTOR`].
    bad_sectors: Mutex<BTreeSet<u64>>,
    /// The start of each range of data that has been found, by its end. To find that end, the host
    /// may have to go through the whole range.
    data: Mutex<BTreeMap<u64, u64>>,
    /// The same file past the page cache, and its sector size. Opened at the first failed read.
    uncached: OnceLock<Option<(File, u64)>>,
    /// A journal has none, since its length is ours to change.
    watch: Option<Watch>,
}

impl FileDevice {
    pub fn new(file: File) -> io::Result<Self> {
        Self::unwatched(file, Path::new(""))
    }

    fn unwatched(file: File, path: &Path) -> io::Result<Self> {
        let (len, alignment) = match disk::kind_of(&file, path)? {
            FileKind::Regular => (file.metadata()?.len(), None),
            _ => (disk::length(&file, path), disk::required_alignment(&file)),
        };
        let (bad_sectors, data, uncached) = Default::default();
        Ok(Self { file, len, alignment, bad_sectors, data, uncached, watch: None })
    }

    /// The disk, if it cannot be read or written at just any byte.
    pub fn whole_sectors(&self) -> Option<WholeSectors<'_, File>> {
        Some(WholeSectors { disk: &self.file, sector_size: self.alignment?, len: self.len })
    }

    /// For the user's image, which may shrink or be unplugged: see [`Device::require_present`].
    pub fn watched(file: File, path: &Path) -> io::Result<Self> {
        let device = Self::unwatched(file, path)?;
        Ok(Self { watch: Some(Watch::new(&device.file, path, device.len)?), ..device })
    }

    /// Says that we are giving the image this length ourselves.
    pub fn expect_len(&self, len: u64) {
        if let Some(watch) = &self.watch {
            watch.expect_len(len);
        }
    }

    fn has_failed(&self) -> bool {
        self.watch.as_ref().is_some_and(Watch::has_failed)
    }

    fn note_error(&self, cause: &io::Error) {
        if let Some(watch) = &self.watch {
            watch.note_error(cause);
        }
    }

    fn bad_sectors(&self) -> MutexGuard<'_, BTreeSet<u64>> {
        self.bad_sectors.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The page cache reads 4 KiB or much more at a time, and fails all of it for one bad sector.
    fn retry(&self, at: u64, buffer: &mut [u8]) {
        let reopen = || disk::uncached(&self.file).inspect_err(|cause| self.note_error(cause)).ok();
        let (file, sector_size) = match self.uncached.get_or_init(reopen) {
            Some((file, sector_size)) => (file, *sector_size),
            None => (&self.file, MIN_SECTOR),
        };
        // A journal, and an image that is being repaired, grow while they are open.
        let len = self.len.max(self.file.metadata().map_or(0, |facts| facts.len()));
        let read = |at: u64, sector: &mut [u8]| {
            if at >= len {
                sector.fill(0);
                return Ok(());
            }
            // The last sector of a file may be short, and an uncached read cannot go on from there.
            let present = (len - at).min(sector_size) as usize;
            if file.read_at(sector, at)? < present {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            sector[present..].fill(0);
            Ok(())
        };
        let can_read = |at: u64| {
            let sector =
                &mut disk::SectorBuffer([0; MAX_SECTOR as usize]).0[..sector_size as usize];
            read(at - at % sector_size, sector).is_ok()
        };
        let read_watched = |at: u64, sector: &mut [u8]| {
            let Some(watch) = &self.watch else { return read(at, sector) };
            if watch.has_failed() {
                return Err(io::ErrorKind::NotConnected.into());
            }
            read(at, sector).inspect_err(|cause| {
                watch.note_error(cause);
                if watch.require_present(&self.file).is_ok() {
                    watch.note_bad_sectors(can_read);
                }
            })
        };
        read_by_sector(read_watched, sector_size, &mut self.bad_sectors(), at, buffer);
    }
}

/// Fills `buffer`, with zeros past the end of the file. Returns how many bytes the file had.
fn read_padded(file: &impl PositionedIo, mut at: u64, mut buffer: &mut [u8]) -> io::Result<usize> {
    let wanted = buffer.len();
    while !buffer.is_empty() && i64::try_from(at.saturating_add(buffer.len() as u64)).is_ok() {
        match file.read_at(buffer, at) {
            Ok(0) => break,
            Ok(n) => (at, buffer) = (at + n as u64, &mut buffer[n..]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    buffer.fill(0);
    Ok(wanted - buffer.len())
}

/// Fills `buffer` from whole sectors. One that fails is zeros, and joins `bad`. It is never tried
/// again: each attempt can take seconds, and wears a dying disk.
fn read_by_sector(
    read: impl Fn(u64, &mut [u8]) -> io::Result<()>,
    sector_size: u64,
    bad: &mut BTreeSet<u64>,
    at: u64,
    buffer: &mut [u8],
) {
    let wanted = Span::new(at, buffer.len() as u64);
    let mut memory = disk::SectorBuffer([0; MAX_SECTOR as usize]);
    let bytes = &mut memory.0[..sector_size as usize];
    for sector in wanted.aligned(sector_size).chunks(sector_size) {
        let Some(part) = sector.intersection(wanted) else { continue };
        let out = &mut buffer[(part.start - at) as usize..][..part.len as usize];
        if !bad.contains(&(sector.start / MIN_SECTOR)) && read(sector.start, bytes).is_ok() {
            out.copy_from_slice(&bytes[(part.start - sector.start) as usize..][..out.len()]);
        } else {
            out.fill(0);
            bad.extend(sector.start / MIN_SECTOR..sector.end() / MIN_SECTOR);
        }
    }
}

impl Device for FileDevice {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        if self.has_failed() {
            return buffer.fill(0);
        }
        let end = Span::new(at, buffer.len() as u64).end();
        let sectors = at / MIN_SECTOR..end.div_ceil(MIN_SECTOR);
        let is_known_to_fail = self.bad_sectors().range(sectors).next().is_some();
        if is_known_to_fail {
            return self.retry(at, buffer);
        }
        let got = match self.whole_sectors() {
            Some(disk) => read_padded(&disk, at, buffer),
            None => read_padded(&self.file, at, buffer),
        };
        match (got, &self.watch) {
            (Ok(got), Some(watch)) => watch.note_read(&self.file, at, buffer.len(), got),
            (Ok(_), None) => {}
            (Err(cause), _) => {
                self.note_error(&cause);
                self.retry(at, buffer);
            }
        }
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        if self.has_failed() {
            return None;
        }
        // A raw disk has no holes, whatever its host answers.
        let start = self.alignment.is_none().then(|| next_data(&self.file, at));
        let Some(Ok(start)) = start else {
            return (at < self.len).then(|| Span::between(at, self.len));
        };
        let Some(start) = start else {
            // The failure is remembered, in case the file has its length again when someone asks.
            let _ = self.require_present();
            return None;
        };
        let mut data = self.data.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((&end, &first)) = data.range(start + 1..).next()
            && first <= start
        {
            return Some(Span::between(start, end));
        }
        let end = next_hole(&self.file, start).unwrap_or(self.len).max(start + 1);
        data.insert(end, start);
        Some(Span::between(start, end))
    }

    fn require_present(&self) -> Result<()> {
        self.watch.as_ref().map_or(Ok(()), |watch| watch.require_present(&self.file))
    }

    fn unreadable(&self) -> Vec<Span> {
        if self.has_failed() {
            return vec![Span::new(0, self.len.max(self.file.metadata().map_or(0, |it| it.len())))];
        }
        let bad = self.bad_sectors();
        Span::merged(bad.iter().map(|sector| Span::new(sector * MIN_SECTOR, MIN_SECTOR)).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_bad_sector_costs_that_sector_only_and_is_tried_once() {
        for size in [512, 4096] {
            let attempts = Cell::new(0);
            let disk = |at: u64, sector: &mut [u8]| {
                assert_eq!((at % size, sector.len() as u64), (0, size));
                sector.fill(7);
                if at != 2 * size {
                    return Ok(());
                }
                attempts.set(attempts.get() + 1);
                Err(io::Error::other("medium error"))
            };
            let (mut bad, len) = (BTreeSet::new(), size as usize);
            for _ in 0..2 {
                let mut buffer = vec![1; 4 * len];
                read_by_sector(disk, size, &mut bad, 100, &mut buffer);
                assert_eq!(
                    buffer,
                    [vec![7; 2 * len - 100], vec![0; len], vec![7; len + 100]].concat()
                );
            }
            assert_eq!(bad, (2 * size / 512..3 * size / 512).collect());
            assert_eq!(attempts.get(), 1);
        }
    }

    #[test]
    fn a_file_that_was_cut_stays_failed_though_it_has_its_length_again() {
        let look: [fn(&FileDevice); 2] = [
            |it| drop(it.bytes(Span::new(8192, 512))),
            |it| drop(it.data_in(Span::new(8192, 512))),
        ];
        for look in look {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(file.path(), [7; 9001]).unwrap();
            let device = FileDevice::watched(file.reopen().unwrap(), file.path()).unwrap();
            device.bytes(Span::new(8192, 4096));
            assert!(device.require_present().is_ok(), "reading past the end is no failure");
            file.as_file().set_len(100).unwrap();
            look(&device);
            file.as_file().set_len(9001).unwrap();
            let message = device.require_present().unwrap_err().to_string();
            assert!(message.contains("shrank from 9001 to 100 bytes"), "{message}");
        }
    }

    #[test]
    fn bad_sectors_are_no_failure_while_a_sector_that_was_read_still_reads() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let watch = Watch::new(file.as_file(), file.path(), 0).unwrap();
        watch.note_bad_sectors(|_| false);
        for at in [0, 4096] {
            watch.note_read(file.as_file(), at, 512, 512);
        }
        for good in [0, 4096] {
            watch.note_bad_sectors(|at| at == good);
        }
        assert!(!watch.has_failed());
        watch.note_bad_sectors(|_| false);
        assert!(watch.has_failed());
    }

    #[test]
    fn a_retry_reads_a_real_file_up_to_its_ragged_end() {
        let content: Vec<u8> = (0..9001).map(|n| (n % 251) as u8 + 1).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), &content).unwrap();
        let device = FileDevice::new(file.reopen().unwrap()).unwrap();
        let mut buffer = vec![9; 20_000];
        device.retry(77, &mut buffer);
        assert!(buffer == [&content[77..], &vec![0; 20_077 - 9001]].concat());
        assert_eq!(device.unreadable(), []);
    }
}
