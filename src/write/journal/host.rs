//! Real files: the image, locked for writing, and the journal beside it.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::in_use::why_not_writable;
use super::location::directory_of;
use super::lock::{is_unsupported, lock_exclusively};
use super::{Host, WritableFile};
use crate::device::{CHUNK, Device, FileDevice, Span, is_disk};
use crate::error::{Error, Hint, Result};
use crate::text;

/// Makes the names in a directory durable. Some network and FUSE filesystems have no such call,
/// and a directory that may be written but not read cannot be opened for it. The sync of the file
/// itself is then all that the host offers.
pub(super) fn sync_directory(path: &Path) -> io::Result<()> {
    match File::open(path).and_then(|directory| directory.sync_all()) {
        Err(error) if is_unsupported(&error) || error.kind() == io::ErrorKind::PermissionDenied => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// Makes a directory and those above it, durably.
fn create_directories(path: &Path) -> io::Result<()> {
    let missing: Vec<&Path> = path.ancestors().take_while(|above| !above.exists()).collect();
    fs::create_dir_all(path)?;
    for made in missing {
        sync_directory(directory_of(made))?;
    }
    Ok(())
}

pub struct FileHost {
    image: Arc<DiskFile>,
    journal: PathBuf,
    is_default_place: bool,
}

impl FileHost {
    /// Opens and locks an image. The lock ends when this is dropped.
    pub fn lock(path: &Path, journal: &Path, is_default_place: bool) -> Result<Self> {
        if let Some(reason) = why_not_writable(path, journal) {
            return Err(reason);
        }
        // On a block device O_EXCL fails if it, or a partition of it, is mounted.
        let flags = if is_disk(path) { rustix::fs::OFlags::EXCL.bits() as i32 } else { 0 };
        let opened = OpenOptions::new().read(true).write(true).custom_flags(flags).open(path);
        let file = opened.map_err(|cause| {
            let error = Error::io("write to", path, &cause);
            if cause.kind() == io::ErrorKind::ResourceBusy {
                error.then("Unmount it first")
            } else {
                error.hint(Hint::WriteCopy)
            }
        })?;
        lock_exclusively(&file, path)?;
        let image = DiskFile::new(file).map_err(|error| Error::io("open", path, &error))?;
        Ok(Self { image, journal: journal.into(), is_default_place })
    }
}

impl Host for FileHost {
    fn image(&self) -> Arc<dyn WritableFile> {
        self.image.clone()
    }

    fn open_journal(&self) -> io::Result<Option<Arc<dyn WritableFile>>> {
        match OpenOptions::new().read(true).write(true).open(&self.journal) {
            Ok(file) if !file.metadata()?.is_file() => {
                Err(io::Error::other("it is not a regular file"))
            }
            Ok(file) => Ok(Some(DiskFile::locked(file)?)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn create_journal(&self) -> io::Result<Arc<dyn WritableFile>> {
        if self.is_default_place {
            create_directories(directory_of(&self.journal))?;
        }
        // It holds bytes of the image, which may be private.
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&self.journal)?;
        Ok(DiskFile::locked(file)?)
    }

    fn remove_journal(&self) -> io::Result<()> {
        fs::remove_file(&self.journal)
    }

    fn set_journal_aside(&self) -> io::Result<()> {
        let mut names =
            (1..).map(|number| self.journal.with_added_extension(format!("stale-{number}")));
        fs::rename(
            &self.journal,
            names.find(|name| name.symlink_metadata().is_err()).unwrap_or_default(),
        )
    }

    fn sync_directory(&self) -> io::Result<()> {
        sync_directory(directory_of(&self.journal))
    }

    fn journal_name(&self) -> String {
        text::host_path(&self.journal)
    }

    fn owns_journal_place(&self) -> bool {
        self.is_default_place
    }
}

struct DiskFile {
    file: File,
    reader: FileDevice,
}

impl DiskFile {
    fn new(file: File) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self { reader: FileDevice::new(file.try_clone()?)?, file }))
    }

    /// Two images that are given one journal must not write it at once.
    fn locked(file: File) -> io::Result<Arc<Self>> {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => Err(io::Error::other("another program has it locked")),
            _ => Self::new(file),
        }
    }
}

impl Device for DiskFile {
    fn len(&self) -> u64 {
        match self.file.metadata() {
            Ok(facts) if facts.is_file() => facts.len(),
            _ => self.reader.len(),
        }
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        self.reader.read(at, buffer);
    }

    fn next_data(&self, at: u64) -> Option<Span> {
        self.reader.next_data(at)
    }

    fn unreadable(&self) -> Vec<Span> {
        self.reader.unreadable()
    }
}

impl WritableFile for DiskFile {
    fn write(&self, at: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, at)
    }

    fn zero(&self, span: Span) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        if span.len >= CHUNK {
            use rustix::fs::{FallocateFlags, fallocate};
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            if fallocate(&self.file, punch, span.start, span.len).is_ok() {
                return Ok(());
            }
        }
        let zeros = vec![0; span.len.min(CHUNK) as usize];
        for chunk in span.chunks(CHUNK) {
            self.write(chunk.start, &zeros[..chunk.len as usize])?;
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}
