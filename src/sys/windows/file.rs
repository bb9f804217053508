//! Files of the host: opening, positioned I/O, holes and locks.
//!
//! A `LockFileEx` lock would also keep our own other handles from reading. So a writer locks by its
//! share mode instead: it lets others read, and cannot open a file that another is writing.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::windows::fs::{FileExt, OpenOptionsExt};
use std::os::windows::io::AsHandle;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use tempfile::NamedTempFile;
use winsafe::co::ERROR;

use super::directory::long_path;
use super::disk::{DiskName, is_disk};
use super::{SHARE_DELETE, SHARE_READ, is_one_of};
use crate::sys::directory::directory_of;

const DELETE_ON_CLOSE: u32 = 0x0400_0000;

/// Unix's trait of this kind. Here each call also moves the file's cursor.
pub trait PositionedIo {
    fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize>;

    fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<usize>;

    fn read_exact_at(&self, mut buffer: &mut [u8], mut at: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            match self.read_at(buffer, at)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                got => (at, buffer) = (at + got as u64, &mut buffer[got..]),
            }
        }
        Ok(())
    }

    fn write_all_at(&self, mut bytes: &[u8], mut at: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.write_at(bytes, at)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                done => (at, bytes) = (at + done as u64, &bytes[done..]),
            }
        }
        Ok(())
    }
}

impl PositionedIo for File {
    fn read_at(&self, buffer: &mut [u8], at: u64) -> io::Result<usize> {
        self.seek_read(buffer, at)
    }

    fn write_at(&self, bytes: &[u8], at: u64) -> io::Result<usize> {
        self.seek_write(bytes, at)
    }
}

/// Standard input, which can be read at any position if it comes from a file.
pub fn standard_input() -> io::Result<File> {
    io::stdin().as_handle().try_clone_to_owned().map(File::from)
}

/// `std` shares the file for writing too, as `CreateFile` demands for a disk.
pub fn open_to_read(path: &Path) -> io::Result<File> {
    match DiskName::of(path) {
        Some(disk) => File::open(disk.device()),
        // Windows says "access is denied" of a directory.
        None => File::open(path).map_err(|error| {
            if path.is_dir() { io::ErrorKind::IsADirectory.into() } else { error }
        }),
    }
}

fn is_held_open(error: &io::Error) -> bool {
    is_one_of(error, &[ERROR::SHARING_VIOLATION])
}

/// Fails with `WouldBlock` if another program is writing the file, or lets nobody write it.
pub fn open_to_write(path: &Path) -> io::Result<File> {
    // A check or a virus scanner may hold it for an instant.
    for _ in 0..10 {
        match File::options().read(true).write(true).share_mode(SHARE_READ).open(path) {
            Err(error) if is_held_open(&error) => std::thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
    Err(io::ErrorKind::WouldBlock.into())
}

fn to_update() -> fs::OpenOptions {
    File::options().read(true).write(true).share_mode(SHARE_READ | SHARE_DELETE).clone()
}

/// For a journal, which is renamed and removed while it is open.
pub fn open_to_update(path: &Path) -> io::Result<File> {
    to_update().open(path)
}

/// A new file. Who may read it is decided by its directory.
pub fn create_private(path: &Path) -> io::Result<File> {
    to_update().create_new(true).open(path)
}

/// Except on NTFS, a deleted file keeps its name until its last handle is closed, and no new one
/// could be made. So it gives up the name first.
pub fn remove_while_open(path: &Path) -> io::Result<()> {
    let rename = |to: &Path| match to.symlink_metadata() {
        Ok(_) => Err(io::ErrorKind::AlreadyExists.into()),
        Err(_) => fs::rename(path, to),
    };
    let mut builder = tempfile::Builder::new();
    let renamed =
        builder.prefix(".dufs-").disable_cleanup(true).make_in(directory_of(path), rename);
    fs::remove_file(renamed.as_ref().map_or(path, |it| it.path()))
}

/// A hidden file, to be given its name when it is complete.
pub fn create_temporary(directory: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().prefix(".dufs-").tempfile_in(long_path(directory))
}

/// A temporary file that can have holes, and is never left behind.
pub fn create_unnamed() -> io::Result<File> {
    let (_, path) = create_temporary(&std::env::temp_dir())?.keep()?;
    allow_holes(&path);
    to_update().custom_flags(DELETE_ON_CLOSE).open(&path).inspect_err(|_| {
        let _ = fs::remove_file(&path);
    })
}

/// NTFS stores the zeros of a file that is not marked as sparse. That takes an ioctl, which safe
/// code cannot make and fsutil can. If it fails, the file only takes more room.
pub fn allow_holes(path: &Path) {
    if let Ok(system) = winsafe::GetSystemDirectory() {
        let mut fsutil = Command::new(Path::new(&system).join("fsutil.exe"));
        let _ = fsutil.args(["sparse", "setflag"]).arg(path).output();
    }
}

/// `FlushFileBuffers` writes the metadata too, and empties the drive's own cache.
pub fn sync_data(file: &File) -> io::Result<()> {
    file.sync_all()
}

pub fn sync_all(file: &File) -> io::Result<()> {
    file.sync_all()
}

/// On a directory, the read-only attribute only tells Explorer that it has an icon of its own.
pub fn is_protected(path: &Path) -> bool {
    path.metadata().is_ok_and(|facts| facts.is_file() && facts.permissions().readonly())
}

/// Whether the host's filesystem has no such call.
pub fn is_unsupported(error: &io::Error) -> bool {
    is_one_of(error, &[ERROR::INVALID_FUNCTION, ERROR::NOT_SUPPORTED, ERROR::INVALID_PARAMETER])
}

/// Whether the host's filesystem cannot store the name that was given.
pub fn is_name_refused(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidFilename
}

/// Opening it has locked it.
pub fn try_lock(_: &File) -> Result<(), TryLockError> {
    Ok(())
}

pub fn try_lock_every_byte(_: &File) -> Result<(), TryLockError> {
    Ok(())
}

/// Keeps writers out, until the result is dropped. It is `None` if the file cannot be opened, and
/// for a disk, which we never write.
pub fn try_lock_shared(path: &Path) -> Result<Option<File>, TryLockError> {
    if is_disk(path) {
        return Ok(None);
    }
    match File::options().read(true).share_mode(SHARE_READ | SHARE_DELETE).open(path) {
        Err(error) if is_held_open(&error) => Err(TryLockError::WouldBlock),
        opened => Ok(opened.ok()),
    }
}

pub fn punch_hole(_: &File, _: u64, _: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Holes are not looked for: they are read, as zeros. Fails for a disk.
pub fn next_data(file: &File, at: u64) -> io::Result<Option<u64>> {
    Ok((at < file.metadata()?.len()).then_some(at))
}

pub fn next_hole(file: &File, _: u64) -> io::Result<u64> {
    Ok(file.metadata()?.len())
}
