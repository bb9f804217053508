//! Real files: the image, locked for writing, and the journal beside it.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::in_use::why_not_writable;
use super::location::directory_of;
use super::lock::{lock_exclusively, locked_by_another};
use super::{Host, WritableFile, stale};
use crate::device::{CHUNK, Device, FileDevice, Span};
use crate::error::{Error, Hint, Result};
use crate::sys::directory;
use crate::sys::disk::is_disk;
use crate::sys::file::{self, PositionedIo};
use crate::text;

pub struct FileHost {
    image: Arc<DiskFile>,
    journal: PathBuf,
    is_default_place: bool,
    is_of_disk: bool,
}

impl FileHost {
    /// Opens and locks an image. The lock ends when this is dropped.
    pub fn lock(path: &Path, journal: &Path, is_default_place: bool) -> Result<Self> {
        if let Some(reason) = why_not_writable(path, journal) {
            return Err(reason);
        }
        let file = file::open_to_write(path).map_err(|cause| {
            let error = Error::io("write to", path, &cause);
            match cause.kind() {
                io::ErrorKind::ResourceBusy => error.then("Unmount it first"),
                io::ErrorKind::WouldBlock => locked_by_another(path),
                _ => error.hint(Hint::WriteCopy),
            }
        })?;
        lock_exclusively(&file, path)?;
        let image = DiskFile::image(file, path).map_err(|error| Error::io("open", path, &error))?;
        Ok(Self { image, journal: journal.into(), is_default_place, is_of_disk: is_disk(path) })
    }
}

impl Host for FileHost {
    fn image(&self) -> Arc<dyn WritableFile> {
        self.image.clone()
    }

    fn open_journal(&self) -> io::Result<Option<Arc<dyn WritableFile>>> {
        match file::open_to_update(&self.journal) {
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
            directory::make_all(directory_of(&self.journal), true)?;
        }
        // It holds bytes of the image, which may be private.
        Ok(DiskFile::locked(file::create_private(&self.journal)?)?)
    }

    fn remove_journal(&self) -> io::Result<()> {
        file::remove_while_open(&self.journal)
    }

    fn set_journal_aside(&self) -> io::Result<()> {
        stale::set_aside(&self.journal)?;
        if self.is_default_place {
            stale::prune(&self.journal, self.is_of_disk);
        }
        Ok(())
    }

    fn sync_directory(&self) -> io::Result<()> {
        directory::sync(directory_of(&self.journal))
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

    fn image(file: File, path: &Path) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self { reader: FileDevice::watched(file.try_clone()?, path)?, file }))
    }

    /// Two images that are given one journal must not write it at once.
    fn locked(file: File) -> io::Result<Arc<Self>> {
        match file::try_lock(&file) {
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

    fn require_present(&self) -> Result<()> {
        self.reader.require_present()
    }

    fn unreadable(&self) -> Vec<Span> {
        self.reader.unreadable()
    }
}

impl WritableFile for DiskFile {
    fn write(&self, at: u64, bytes: &[u8]) -> io::Result<()> {
        match self.reader.whole_sectors() {
            Some(disk) => disk.write_all_at(bytes, at),
            None => self.file.write_all_at(bytes, at),
        }
    }

    fn zero(&self, span: Span) -> io::Result<()> {
        if span.len >= CHUNK && file::punch_hole(&self.file, span.start, span.len).is_ok() {
            return Ok(());
        }
        let zeros = vec![0; span.len.min(CHUNK) as usize];
        for chunk in span.chunks(CHUNK) {
            self.write(chunk.start, &zeros[..chunk.len as usize])?;
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.reader.expect_len(len.min(self.len()));
        self.file.set_len(len).inspect(|()| self.reader.expect_len(len))
    }

    fn sync(&self) -> io::Result<()> {
        file::sync_data(&self.file)
    }
}
