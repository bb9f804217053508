//! Advisory locks, which keep a writer from readers, other writers and emulators.
//!
//! On Linux there are two kinds that do not see each other: `flock`, which we and util-linux use,
//! and `fcntl` ranges, which QEMU uses. A writer takes both. Elsewhere they are one kind.
//! Windows has no advisory locks; there a file is locked by the way in which it is opened.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::sys::disk::is_disk;
use crate::sys::file::{is_unsupported, try_lock, try_lock_every_byte, try_lock_shared};
use crate::text;

/// A check holds its lock only for an instant, so a writer waits a tenth of a second in all.
const ATTEMPTS: u32 = 10;
/// udev locks a disk while it probes it, which it does after every write. A slow card takes seconds.
const ATTEMPTS_ON_A_DISK: u32 = 500;
const PAUSE: Duration = Duration::from_millis(10);

/// Where the host cannot lock, nobody else holds a lock either, and the work goes on without one.
fn acquire<T: Default>(path: &Path, attempt: impl Fn() -> Result<T, TryLockError>) -> Result<T> {
    let attempts = if is_disk(path) { ATTEMPTS_ON_A_DISK } else { ATTEMPTS };
    for _ in 0..attempts {
        match attempt() {
            Ok(lock) => return Ok(lock),
            Err(TryLockError::WouldBlock) => std::thread::sleep(PAUSE),
            Err(TryLockError::Error(error)) if is_unsupported(&error) => return Ok(T::default()),
            Err(TryLockError::Error(error)) => return Err(Error::io("lock", path, &error)),
        }
    }
    Err(locked_by_another(path))
}

pub(super) fn locked_by_another(path: &Path) -> Error {
    Error::refused(format!(
        "{} is locked by another program, such as a writer, a mount or an emulator; wait for it \
         to finish or stop it, then try again",
        text::host_path(path)
    ))
}

/// Locks `file` for writing, until it is closed.
pub(super) fn lock_exclusively(file: &File, path: &Path) -> Result<()> {
    acquire(path, || try_lock(file))?;
    acquire(path, || try_lock_every_byte(file))
}

/// Keeps writers off an image for as long as it lives. A read-only mount holds one, since it
/// serves files from where they were when it began.
pub struct ReadLock {
    _file: Option<File>,
}

impl ReadLock {
    /// Fails if the image is being written. A pipe has no lock, and a path that cannot be opened
    /// is reported by whoever reads it.
    pub fn hold(path: &Path) -> Result<Self> {
        if is_disk(path) || path.is_file() {
            return Ok(Self { _file: acquire(path, || try_lock_shared(path))? });
        }
        Ok(Self { _file: None })
    }
}

/// Refuses to read an image that is being written.
pub fn check_unlocked(path: &Path) -> Result<()> {
    ReadLock::hold(path).map(drop)
}

#[cfg(all(test, unix))]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn a_host_without_locks_is_no_obstacle_but_a_failing_one_is() {
        let answering = |errno: Errno| {
            acquire::<()>(Path::new("v.img"), || Err(TryLockError::Error(errno.into())))
        };
        assert!(answering(Errno::NOLCK).is_ok());
        assert!(answering(Errno::NOSYS).is_ok());
        assert!(answering(Errno::IO).is_err());
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn the_range_lock_outlives_other_descriptors_of_the_image() {
        let image = tempfile::NamedTempFile::new().unwrap();
        lock_exclusively(image.as_file(), image.path()).unwrap();
        drop(image.reopen().unwrap());
        let emulator = image.reopen().unwrap();
        assert!(matches!(try_lock_every_byte(&emulator), Err(TryLockError::WouldBlock)));
    }
}
