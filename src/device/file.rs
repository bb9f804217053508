//! Host files and block devices, read-only.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use super::{Device, Span};

const SECTOR: u64 = 512;

/// An open image. A failed read is retried by sector, and the bad sectors are remembered.
pub struct FileDevice {
    file: File,
    len: u64,
    bad_sectors: Mutex<BTreeSet<u64>>,
}

impl FileDevice {
    pub fn new(mut file: File) -> io::Result<Self> {
        // A block device reports no length in its metadata.
        let len = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, len, bad_sectors: Mutex::default() })
    }
}

/// Fills `buffer`, with zeros past the end of the file.
fn read_padded(file: &File, mut at: u64, mut buffer: &mut [u8]) -> io::Result<()> {
    while !buffer.is_empty() && i64::try_from(at.saturating_add(buffer.len() as u64)).is_ok() {
        match file.read_at(buffer, at) {
            Ok(0) => break,
            Ok(n) => (at, buffer) = (at + n as u64, &mut buffer[n..]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    buffer.fill(0);
    Ok(())
}

/// Reads all that can be read, and returns the numbers of the sectors left as zeros.
fn read_around_faults(
    read: impl Fn(u64, &mut [u8]) -> io::Result<()>,
    mut at: u64,
    mut buffer: &mut [u8],
) -> Vec<u64> {
    let mut bad = Vec::new();
    if read(at, buffer).is_ok() {
        return bad;
    }
    while !buffer.is_empty() {
        let step = ((SECTOR - at % SECTOR) as usize).min(buffer.len());
        let (sector, rest) = buffer.split_at_mut(step);
        if read(at, sector).is_err() {
            sector.fill(0);
            bad.push(at / SECTOR);
        }
        (at, buffer) = (at + step as u64, rest);
    }
    bad
}

impl Device for FileDevice {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let bad = read_around_faults(|at, part| read_padded(&self.file, at, part), at, buffer);
        if !bad.is_empty() {
            self.bad_sectors.lock().unwrap_or_else(PoisonError::into_inner).extend(bad);
        }
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        #[cfg(any(target_os = "linux", target_os = "freebsd", target_os = "macos"))]
        {
            use rustix::fs::{SeekFrom, seek};
            match seek(&self.file, SeekFrom::Data(at)) {
                Ok(start) => {
                    let end = seek(&self.file, SeekFrom::Hole(start)).unwrap_or(self.len);
                    return Some(Span::between(start, end.max(start + 1)));
                }
                Err(rustix::io::Errno::NXIO) => return None,
                Err(_) => {}
            }
        }
        (at < self.len).then(|| Span::between(at, self.len))
    }

    fn unreadable(&self) -> Vec<Span> {
        let bad = self.bad_sectors.lock().unwrap_or_else(PoisonError::into_inner);
        Span::merged(bad.iter().map(|sector| Span::new(sector * SECTOR, SECTOR)).collect())
    }
}

/// A file to be copied into a volume. It is opened per read, so a tree of any size needs one
/// descriptor. A file that has shrunk or gone counts as unreadable.
pub struct HostFile {
    path: PathBuf,
    len: u64,
    failed: AtomicBool,
}

impl HostFile {
    pub fn new(path: PathBuf, len: u64) -> Self {
        Self { path, len, failed: AtomicBool::new(false) }
    }
}

impl Device for HostFile {
    fn len(&self) -> u64 {
        self.len
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let present = self.len.saturating_sub(at).min(buffer.len() as u64);
        let (present, missing) = buffer.split_at_mut(present as usize);
        missing.fill(0);
        if File::open(&self.path).and_then(|file| file.read_exact_at(present, at)).is_err() {
            present.fill(0);
            self.failed.store(true, Relaxed);
        }
    }

    fn unreadable(&self) -> Vec<Span> {
        self.failed.load(Relaxed).then_some(Span::new(0, self.len)).into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_sector_costs_that_sector_only() {
        let disk = |at: u64, part: &mut [u8]| {
            part.fill(7);
            match Span::new(at, part.len() as u64).intersection(Span::new(1024, 512)) {
                Some(_) => Err(io::Error::other("medium error")),
                None => Ok(()),
            }
        };
        let mut buffer = [1; 2000];
        assert_eq!(read_around_faults(disk, 100, &mut buffer), [2]);
        let expected = [vec![7; 924], vec![0; 512], vec![7; 564]].concat();
        assert_eq!(buffer.to_vec(), expected);
    }
}
