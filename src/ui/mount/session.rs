//! A mount's life: the checks on its directory, mounting, signals and unmounting.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fuser::{Config, Filesystem, MountOption, Session};

use super::attributes::inode;
use super::supervisor::{MountEvent, Supervisor};
use crate::error::{Error, ErrorKind, Hint, Result};
use crate::model::NodeId;
use crate::sys::mount;
use crate::text;

const TICK: Duration = Duration::from_secs(1);

pub(super) enum Access {
    ReadOnly,
    Writable,
}

/// What a filesystem does apart from answering the kernel.
pub(super) trait Upkeep {
    /// Called every second.
    fn tick(&mut self) {}

    /// The mount is about to end while programs may still use it. Returns the files of which the
    /// kernel may hold changed pages.
    fn begin_closing(&mut self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl Upkeep for () {}

/// An empty directory, or an empty file, to mount on.
pub struct MountPoint {
    path: PathBuf,
    /// The program's name, for the table of mounts.
    program: &'static str,
    /// The directory's user and group, who own all that is in the mount.
    pub(super) owner: (u32, u32),
    /// The directory itself, with the lock that `unmount` waits for.
    _locked: File,
}

impl MountPoint {
    /// Refuses a directory that is not empty, since a mount would hide what it holds.
    pub fn new(path: &Path, program: &'static str) -> Result<Self> {
        let unusable = |cause: io::Error| {
            Error::io("mount on", path, &cause).then(match cause.kind() {
                io::ErrorKind::NotConnected => {
                    "A mount there was killed; clear it with `dufs-edit unmount`"
                }
                _ => "Name an empty directory",
            })
        };
        if path.read_dir().map_err(unusable)?.next().is_some() {
            return Err(unusable(io::ErrorKind::DirectoryNotEmpty.into()));
        }
        let directory = File::open(path).map_err(unusable)?;
        let owner = mount::owner(&directory.metadata().map_err(unusable)?);
        // Without the lock, `unmount` can return a moment before the image is unlocked.
        let _ = directory.try_lock_shared();
        Ok(Self { path: path.into(), program, owner, _locked: directory })
    }

    /// Makes an empty file, for a mount that is a single file.
    pub fn new_file(path: &Path, program: &'static str) -> Result<Self> {
        let unusable = |cause| Error::io("create", path, &cause);
        let file = File::create_new(path).map_err(unusable)?;
        let owner = mount::owner(&file.metadata().map_err(unusable)?);
        Ok(Self { path: path.into(), program, owner, _locked: file })
    }

    /// Whether `file` would be made inside the mount.
    pub fn would_hide(&self, file: &Path) -> bool {
        let directory =
            std::path::absolute(file).ok().and_then(|file| file.parent()?.canonicalize().ok());
        directory.is_some() && directory == self.path.canonicalize().ok()
    }

    /// Serves until the filesystem is unmounted, or the supervisor ends the mount.
    pub(super) fn serve(
        &self,
        filesystem: impl Filesystem,
        format: &str,
        access: Access,
        supervisor: &mut Supervisor,
        upkeep: &mut impl Upkeep,
    ) -> Result<()> {
        let mut config = Config::default();
        config.mount_options = vec![
            // `unmount` knows our mounts by this. For root, the subtype is not passed on.
            MountOption::FSName(format!("{}:{format}", self.program)),
            MountOption::Subtype(self.program.into()),
            match access {
                Access::ReadOnly => MountOption::RO,
                Access::Writable => MountOption::NoAtime,
            },
        ];
        let mut session = Session::new(filesystem, &self.path, &config)
            .map_err(|cause| cannot_mount(&self.path, &cause))?;
        let (mut unmounter, kernel) = (session.unmount_callable(), session.notifier());
        // The kernel first sends us the changed pages, and this returns when we have them.
        let drop_cache = |file| drop(kernel.inval_inode(inode(file), 0, 0));
        let ended = supervisor.sender.clone();
        let server = std::thread::spawn(move || {
            let served = session.run();
            let _ = ended.send(MountEvent::Unmounted);
            served
        });

        let started = supervisor.start();
        let mut next_tick = Instant::now() + TICK;
        while started.is_ok() {
            if Instant::now() >= next_tick {
                upkeep.tick();
                next_tick = Instant::now() + TICK;
            }
            let wait = next_tick.saturating_duration_since(Instant::now());
            match supervisor.events.recv_timeout(wait) {
                Ok(MountEvent::StaleCache(file)) => drop_cache(file),
                Ok(MountEvent::Signal(signal)) if supervisor.handle(signal) => break,
                Ok(MountEvent::Unmounted) => {
                    let served =
                        server.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                    return served
                        .map_err(|cause| Error::io("serve the mount on", &self.path, &cause));
                }
                _ => {}
            }
        }
        upkeep.begin_closing().into_iter().for_each(drop_cache);
        // The server is not waited for: a shell that is still inside the mount would keep it going.
        started.and(unmounter.unmount().map_err(|cause| {
            Error::io("unmount", &self.path, &cause).then("Run `fusermount3 -uz` on it")
        }))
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
    Error::new(ErrorKind::Io, message).hint_if("FUSE is not available", Hint::Extract)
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
