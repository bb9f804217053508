//! Ending a mount from another process, with the result of its last write.
//!
//! The kernel does not wait for a FUSE server when it unmounts, and passes on no error. So:
//!
//! 1. Setting [`SEAL`] on the mount's root makes the server write everything, and refuse all later
//!    changes. That call returns the result.
//! 2. The directory is unmounted. If that fails, the seal is taken off again.
//! 3. The server has a lock on the directory under the mount, which it releases after the image's.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::error::{Error, ErrorKind, Result};
use crate::sys::{in_use, mount};
use crate::text;

/// An extended attribute: "1" seals, and "0" takes the seal off.
pub(super) const SEAL: &str = "user.dufs-tools.seal";

const PAUSE: Duration = Duration::from_millis(10);
/// The server hears that a file was closed a moment after `close` has returned.
const TRIES_WHILE_BUSY: u32 = 100;
/// All is on the disk by then, so this only bounds the wait for another program's lock.
const TRIES_FOR_EXIT: u32 = 1000;

/// Returns once every change is on the disk and the image is unlocked.
pub fn unmount(directory: &Path) -> Result<()> {
    let name = text::host_path(directory);
    // Without a final slash, the path of a dead mount can still be resolved.
    let path = directory.components().collect::<PathBuf>().canonicalize();
    let path = path.map_err(|cause| Error::io("unmount", directory, &cause))?;
    let source = in_use::source_mounted_on(&path).unwrap_or_default();
    let sealed = match source.split_once(':') {
        Some(("dufs-edit", _)) => seal(&path),
        Some(("dufs-inspect", _)) => Ok(()),
        _ => {
            return Err(Error::refused(format!(
                "there is no dufs-edit mount on {name}; name the directory that you gave to `mount`"
            )));
        }
    };
    let still_mounted = |cause: &io::Error| {
        Error::io("unmount", directory, cause)
            .then("It is still mounted. Close its files, leave its directories, and try again")
    };
    match &sealed {
        Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => {
            return Err(still_mounted(cause));
        }
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
            let message = format!("cannot unmount {name}: another user mounted it");
            return Err(Error::refused(message).then("Run this command as that user"));
        }
        _ => {}
    }
    if let Err(cause) = mount::unmount(&path) {
        let _ = mount::set_attribute(&path, SEAL, b"0");
        return Err(still_mounted(&cause));
    }
    wait_for_server(&path);
    sealed.map_err(|cause| {
        let why = match cause.kind() {
            io::ErrorKind::NotConnected | io::ErrorKind::ConnectionAborted => {
                "its last changes may be lost: `dufs-edit mount` was killed"
            }
            _ => "some changes could not be written: `dufs-edit mount` has printed why",
        };
        let message = format!("{name} is unmounted, but {why}. Check the image with dufs-fsck");
        Error::new(ErrorKind::Io, message)
    })
}

fn seal(root: &Path) -> io::Result<()> {
    let attempt = || mount::set_attribute(root, SEAL, b"1");
    for _ in 1..TRIES_WHILE_BUSY {
        match attempt() {
            Err(cause) if cause.kind() == io::ErrorKind::ResourceBusy => std::thread::sleep(PAUSE),
            outcome => return outcome,
        }
    }
    attempt()
}

fn wait_for_server(directory: &Path) {
    let Ok(directory) = File::open(directory) else { return };
    for _ in 0..TRIES_FOR_EXIT {
        if !matches!(directory.try_lock(), Err(TryLockError::WouldBlock)) {
            return;
        }
        std::thread::sleep(PAUSE);
    }
}
