//! Files of the host: opening, positioned I/O, holes and locks.

use std::fs::{File, Permissions, TryLockError};
use std::io;
use std::os::fd::AsFd;
pub use std::os::unix::fs::FileExt as PositionedIo;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::io::Errno;
use tempfile::NamedTempFile;

use super::disk::is_disk;

/// Standard input, which can be read at any position if it comes from a file.
pub fn standard_input() -> io::Result<File> {
    io::stdin().as_fd().try_clone_to_owned().map(File::from)
}

pub fn open_to_read(path: &Path) -> io::Result<File> {
    File::open(path)
}

/// Fails with `ResourceBusy` for a disk if it, or a partition of it, is mounted.
pub fn open_to_write(path: &Path) -> io::Result<File> {
    let flags = if is_disk(path) { rustix::fs::OFlags::EXCL.bits() as i32 } else { 0 };
    File::options().read(true).write(true).custom_flags(flags).open(path)
}

/// For a journal, which is renamed and removed while it is open.
pub fn open_to_update(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

pub fn remove_while_open(path: &Path) -> io::Result<()> {
    std::fs::remove_file(path)
}

/// A temporary file that can have holes, and is never left behind.
pub fn create_unnamed() -> io::Result<File> {
    tempfile::tempfile()
}

/// Here every file can have holes.
pub fn allow_holes(_: &Path) {}

pub fn sync_data(file: &File) -> io::Result<()> {
    file.sync_data().or_else(|error| sync_less(file, error))
}

pub fn sync_all(file: &File) -> io::Result<()> {
    file.sync_all().or_else(|error| sync_less(file, error))
}

/// On macOS, `std` syncs with `F_FULLFSYNC`, which empties the drive's own cache too. Device files
/// and some network filesystems do not have that, and `fsync` is all that they offer.
fn sync_less(file: &File, error: io::Error) -> io::Result<()> {
    let is_missing = is_unsupported(&error) || Errno::from_io_error(&error) == Some(Errno::NOTTY);
    if cfg!(target_os = "macos") && is_missing { Ok(rustix::fs::fsync(file)?) } else { Err(error) }
}

/// Keeps other writers and readers out, until the file is closed.
pub fn try_lock(file: &File) -> Result<(), TryLockError> {
    file.try_lock()
}

/// Keeps writers out, until the result is dropped. It is `None` if the file cannot be opened.
pub fn try_lock_shared(path: &Path) -> Result<Option<File>, TryLockError> {
    let Ok(file) = File::open(path) else { return Ok(None) };
    file.try_lock_shared().map(|()| Some(file))
}

/// A new file that only its owner can read.
pub fn create_private(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(0o600).open(path)
}

/// A hidden file with the permissions of an ordinary one, to be given its name when it is complete.
pub fn create_temporary(directory: &Path) -> io::Result<NamedTempFile> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".dufs-").permissions(Permissions::from_mode(0o666)).tempfile_in(directory)
}

/// Missing write permission counts even for root, since it is how people protect an only copy.
pub fn is_protected(path: &Path) -> bool {
    let denied = rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_err();
    path.metadata().is_ok_and(|facts| denied || facts.permissions().readonly())
}

/// Whether the host's filesystem has no such call. NFS without its lock daemon says ENOLCK, and
/// FUSE drivers any of the others.
pub fn is_unsupported(error: &io::Error) -> bool {
    let answers = [Errno::NOLCK, Errno::NOSYS, Errno::NOTSUP, Errno::OPNOTSUPP, Errno::INVAL];
    Errno::from_io_error(error).is_some_and(|errno| answers.contains(&errno))
}

/// Whether the host's filesystem cannot store the name that was given.
pub fn is_name_refused(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::INVAL | Errno::ILSEQ | Errno::NAMETOOLONG))
}

/// The lock belongs to the open file, not to the process: a classic `fcntl` lock would end as soon
/// as we closed any other descriptor of the image.
#[cfg(target_os = "linux")]
pub fn try_lock_every_byte(file: &File) -> Result<(), TryLockError> {
    use nix::errno::Errno;
    use nix::fcntl::{FcntlArg, fcntl};
    use nix::libc::{F_WRLCK, SEEK_SET, flock};

    let every_byte =
        flock { l_type: F_WRLCK as _, l_whence: SEEK_SET as _, l_start: 0, l_len: 0, l_pid: 0 };
    match fcntl(file, FcntlArg::F_OFD_SETLK(&every_byte)) {
        Ok(_) => Ok(()),
        Err(Errno::EAGAIN | Errno::EACCES) => Err(TryLockError::WouldBlock),
        Err(errno) => Err(TryLockError::Error(errno.into())),
    }
}

/// Elsewhere there is one kind of lock, and `File::try_lock` takes it.
#[cfg(not(target_os = "linux"))]
pub fn try_lock_every_byte(_: &File) -> Result<(), TryLockError> {
    Ok(())
}

/// Makes bytes read as zeros, and take no room.
#[cfg(target_os = "linux")]
pub fn punch_hole(file: &File, start: u64, len: u64) -> io::Result<()> {
    use rustix::fs::{FallocateFlags, fallocate};
    Ok(fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, start, len)?)
}

#[cfg(not(target_os = "linux"))]
pub fn punch_hole(_: &File, _: u64, _: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

cfg_select! {
    any(target_os = "linux", target_os = "freebsd", target_os = "macos") => {
        /// The first byte from `at` on that is not in a hole. Fails if the host cannot tell.
        pub fn next_data(file: &File, at: u64) -> io::Result<Option<u64>> {
            match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(at)) {
                Err(Errno::NXIO) => Ok(None),
                start => Ok(Some(start?)),
            }
        }

        pub fn next_hole(file: &File, at: u64) -> io::Result<u64> {
            Ok(rustix::fs::seek(file, rustix::fs::SeekFrom::Hole(at))?)
        }
    }
    _ => {
        pub fn next_data(_: &File, _: u64) -> io::Result<Option<u64>> {
            Err(io::ErrorKind::Unsupported.into())
        }

        pub fn next_hole(_: &File, _: u64) -> io::Result<u64> {
            Err(io::ErrorKind::Unsupported.into())
        }
    }
}
