//! A mount's life: the checks on its directory, mounting, signals and unmounting.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use fuser::{Config, Filesystem, MountOption, Session};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::error::{Error, ErrorKind, Hint, Result};
use crate::text;

const TICK: Duration = Duration::from_secs(1);

pub(super) enum Access {
    ReadOnly,
    Writable,
}

/// An empty directory to mount on.
pub struct MountPoint {
    path: PathBuf,
    /// The program's name, which the table of mounts shows as the type.
    program: &'static str,
    /// The directory's user and group, who own all that is in the mount.
    pub(super) owner: (u32, u32),
}

impl MountPoint {
    /// Refuses a directory that is not empty, since a mount would hide what it holds.
    pub fn new(path: &Path, program: &'static str) -> Result<Self> {
        let unusable = |cause: io::Error| {
            Error::io("mount on", path, &cause).then(match cause.kind() {
                io::ErrorKind::NotConnected => {
                    "A mount there was killed; clear it with `fusermount3 -u`"
                }
                _ => "Name an empty directory",
            })
        };
        if path.read_dir().map_err(unusable)?.next().is_some() {
            return Err(unusable(io::ErrorKind::DirectoryNotEmpty.into()));
        }
        let facts = path.metadata().map_err(unusable)?;
        Ok(Self { path: path.into(), program, owner: (facts.uid(), facts.gid()) })
    }

    /// Whether `file` would be made inside the mount.
    pub fn would_hide(&self, file: &Path) -> bool {
        let directory =
            std::path::absolute(file).ok().and_then(|file| file.parent()?.canonicalize().ok());
        directory.is_some() && directory == self.path.canonicalize().ok()
    }

    /// Serves until the filesystem is unmounted, or a signal asks for that. Calls `on_tick` every second.
    pub(super) fn serve(
        &self,
        filesystem: impl Filesystem,
        format: &str,
        access: Access,
        on_mounted: impl FnOnce(),
        mut on_tick: impl FnMut(),
    ) -> Result<()> {
        let failed = |cause: io::Error| Error::io("serve the mount on", &self.path, &cause);
        let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).map_err(failed)?;
        // A file size limit then fails the write, with a message, instead of killing the program.
        signal_hook::flag::register(SIGXFSZ, Arc::default()).map_err(failed)?;
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(format.into()),
            MountOption::Subtype(self.program.into()),
            match access {
                Access::ReadOnly => MountOption::RO,
                Access::Writable => MountOption::NoAtime,
            },
        ];
        let mut session = Session::new(filesystem, &self.path, &config)
            .map_err(|cause| cannot_mount(&self.path, &cause))?;
        on_mounted();

        let (mut unmounter, waiting) = (session.unmount_callable(), signals.handle());
        let server = std::thread::spawn(move || {
            let served = session.run();
            waiting.close();
            served
        });
        // Says whether a signal ended the wait, and not the server.
        let (sender, ended) = channel();
        std::thread::spawn(move || sender.send(signals.forever().next().is_some()));
        loop {
            match ended.recv_timeout(TICK) {
                Err(RecvTimeoutError::Timeout) => on_tick(),
                // The server is not waited for: a shell that is still inside the mount would keep it going.
                Ok(true) => {
                    return unmounter.unmount().map_err(|cause| {
                        Error::io("unmount", &self.path, &cause).then("Run `fusermount3 -uz` on it")
                    });
                }
                _ => {
                    let served =
                        server.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                    return served.map_err(failed);
                }
            }
        }
    }
}

fn cannot_mount(directory: &Path, cause: &io::Error) -> Error {
    let advice = match cause.kind() {
        io::ErrorKind::NotFound if !Path::new("/dev/fuse").exists() => {
            "Install the fuse3 package, and load the fuse module or give the container /dev/fuse"
        }
        io::ErrorKind::NotFound => "Install the fuse3 package",
        _ => "Mounting needs the fuse3 package, and the right to use /dev/fuse",
    };
    let (directory, cause) = (text::host_path(directory), cause.to_string());
    let message = format!("cannot mount on {directory}: {}. {advice}", cause.trim_end());
    Error::new(ErrorKind::Io, message).hint_if("FUSE cannot be had", Hint::Extract)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_helper_is_answered_with_the_package_to_install() {
        let error = cannot_mount(Path::new("mnt"), &io::ErrorKind::NotFound.into()).to_string();
        assert!(error.contains("Install the fuse3 package"), "{error}");
    }
}
