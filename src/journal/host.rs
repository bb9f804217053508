//! Real files: the image, locked for writing, and the journal beside it.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::{Host, Store};
use crate::device::{CHUNK, Device, FileDevice, Shared, Span};
use crate::error::{Error, Hint, Result, Setting};
use crate::text;

/// `IMAGE.undo`, or for a block device a file in the user's state directory.
pub fn default_path(image: &Path) -> PathBuf {
    let is_device = fs::metadata(image).is_ok_and(|facts| facts.file_type().is_block_device());
    // Every name of an image must lead to the same journal.
    let real = fs::canonicalize(image).ok().filter(|_| is_device || image.is_symlink());
    let real = real.unwrap_or_else(|| image.into());
    if !is_device {
        return real.with_added_extension("undo");
    }
    let set = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let state = set("XDG_STATE_HOME").or_else(|| Some(set("HOME")?.join(".local/state")));
    let name = real.to_string_lossy().trim_start_matches('/').replace('/', "-");
    state.unwrap_or_else(|| "/var/lib".into()).join("dufs-tools").join(format!("{name}.undo"))
}

pub fn open_for_reading(journal: &Path) -> Option<Shared> {
    let file = journal.is_file().then(|| File::open(journal).ok())??;
    Some(Arc::new(FileDevice::new(file).ok()?))
}

/// Readers hold their lock only for an instant, so a writer waits that out.
fn lock(path: &Path, attempt: impl Fn() -> Result<(), TryLockError>) -> Result<()> {
    for _ in 0..10 {
        match attempt() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            Err(TryLockError::Error(error)) if error.kind() != io::ErrorKind::Unsupported => {
                return Err(Error::io("lock", path, &error));
            }
            _ => return Ok(()),
        }
    }
    Err(Error::refused(format!(
        "{} is locked by another program; wait for it to finish, then try again",
        text::host_path(path)
    )))
}

/// Refuses to read an image that is being written.
pub fn check_unlocked(path: &Path) -> Result<()> {
    let is_image = fs::metadata(path)
        .is_ok_and(|facts| facts.is_file() || facts.file_type().is_block_device());
    match is_image.then(|| File::open(path)) {
        Some(Ok(file)) => lock(path, || file.try_lock_shared()),
        _ => Ok(()),
    }
}

/// Missing write permission counts even for root, since it is how people protect an only copy.
fn is_protected(path: &Path) -> bool {
    let denied = rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_err();
    fs::metadata(path).is_ok_and(|facts| denied || facts.permissions().readonly())
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The loop device or mount that is using an image.
fn user_of(image: &Path) -> Option<String> {
    let real = fs::canonicalize(image).ok()?;
    let name = real.as_os_str().as_bytes();
    let attached = fs::read_dir("/sys/block").into_iter().flatten().flatten().find(|device| {
        fs::read(device.path().join("loop/backing_file"))
            .is_ok_and(|backing| backing.trim_ascii_end() == name)
    });
    if let Some(device) = attached {
        return Some(format!(
            "is attached to /dev/{}; detach it with `losetup -d`",
            device.file_name().display()
        ));
    }
    let source = real.to_string_lossy().replace(' ', "\\040");
    let mounts = fs::read_to_string("/proc/self/mounts").ok()?;
    let place = mounts
        .lines()
        .find_map(|line| line.strip_prefix(&source)?.strip_prefix(' ')?.split(' ').next())?;
    Some(format!("is mounted on {}; unmount it", text::escape(place.as_bytes())))
}

/// Why an image cannot be written in place, with the next step.
pub fn why_not_writable(image: &Path, journal: &Path) -> Option<Error> {
    let name = text::host_path(image);
    if is_protected(image) {
        return Some(
            Error::refused(format!("{name} is read-only; make it writable"))
                .or_hint(Hint::WriteCopy),
        );
    }
    if let Some(user) = user_of(image) {
        return Some(Error::refused(format!("{name} {user} first")));
    }
    if is_protected(directory_of(journal)) || is_protected(journal) {
        let message =
            format!("the place for the journal, {}, is read-only", text::host_path(journal));
        return Some(
            Error::refused(message).hint(Hint::Change(Setting::Journal)).or_hint(Hint::WriteCopy),
        );
    }
    None
}

pub struct Disk {
    image: Arc<DiskFile>,
    journal: PathBuf,
    is_default_place: bool,
}

impl Disk {
    /// Opens and locks an image. The lock ends when this is dropped.
    pub fn lock(path: &Path, journal: Option<&Path>) -> Result<Self> {
        let is_default_place = journal.is_none();
        let journal = journal.map_or_else(|| default_path(path), Path::to_path_buf);
        if let Some(reason) = why_not_writable(path, &journal) {
            return Err(reason);
        }
        // On a block device O_EXCL fails if it, or a partition of it, is mounted.
        let is_device = fs::metadata(path).is_ok_and(|facts| facts.file_type().is_block_device());
        let flags = if is_device { rustix::fs::OFlags::EXCL.bits() as i32 } else { 0 };
        let file =
            OpenOptions::new().read(true).write(true).custom_flags(flags).open(path).map_err(
                |error| {
                    let busy = error.kind() == io::ErrorKind::ResourceBusy;
                    let error = Error::io("write to", path, &error);
                    if busy { error.then("Unmount it first") } else { error.hint(Hint::WriteCopy) }
                },
            )?;
        lock(path, || file.try_lock())?;
        let image = DiskFile::new(file).map_err(|error| Error::io("open", path, &error))?;
        Ok(Self { image, journal, is_default_place })
    }
}

impl Host for Disk {
    fn image(&self) -> Arc<dyn Store> {
        self.image.clone()
    }

    fn open_journal(&self) -> io::Result<Option<Arc<dyn Store>>> {
        match OpenOptions::new().read(true).write(true).open(&self.journal) {
            Ok(file) if !file.metadata()?.is_file() => {
                Err(io::Error::other("it is not a regular file"))
            }
            Ok(file) => Ok(Some(DiskFile::locked(file)?)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn create_journal(&self) -> io::Result<Arc<dyn Store>> {
        if self.is_default_place {
            fs::create_dir_all(directory_of(&self.journal))?;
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
        File::open(directory_of(&self.journal))?.sync_all()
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
        self.file
            .metadata()
            .ok()
            .filter(fs::Metadata::is_file)
            .map_or(self.reader.len(), |facts| facts.len())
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

impl Store for DiskFile {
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
        span.chunks(CHUNK)
            .try_for_each(|chunk| self.write(chunk.start, &zeros[..chunk.len as usize]))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}
