//! What a FUSE mount needs of the host, apart from the protocol itself.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};

use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// The flag of a rename that must not replace a file. Only Linux passes it on to FUSE.
pub const RENAME_NOREPLACE: u32 = if cfg!(target_os = "linux") { 1 } else { 0 };

/// The modes of Linux's `fallocate`. A punched hole and a zeroed range both read as zeros.
pub const FALLOCATE_KEEP_SIZE: i32 = 0x01;
pub const FALLOCATE_ZEROS: i32 = 0x02 | 0x10;

/// Whether a file with these flags is written through to the medium: `O_SYNC` or `O_DSYNC`.
pub fn is_synchronous(open_flags: i32) -> bool {
    // On Linux, the bits of `O_SYNC` include that of `O_DSYNC`.
    open_flags & rustix::fs::OFlags::SYNC.bits() as i32 != 0
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    Interrupt,
    Terminate,
    HangUp,
    ChildEnded,
}

/// From now on, each of these signals calls `handle` on a thread of its own, and does nothing else.
pub fn on_signal(mut handle: impl FnMut(Signal) + Send + 'static) -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGCHLD])?;
    std::thread::Builder::new().spawn(move || {
        for number in signals.forever() {
            handle(match number {
                SIGINT => Signal::Interrupt,
                SIGTERM => Signal::Terminate,
                SIGHUP => Signal::HangUp,
                _ => Signal::ChildEnded,
            });
        }
    })?;
    super::signals::survive_size_limit()
}

/// `child` must not have been waited for, or its number may be another process's by now.
#[cfg(target_os = "linux")]
pub fn send(signal: Signal, child: &mut Child) -> io::Result<()> {
    use nix::sys::signal::{Signal as Number, kill};
    let number = match signal {
        Signal::Interrupt => Number::SIGINT,
        Signal::Terminate => Number::SIGTERM,
        Signal::HangUp => Number::SIGHUP,
        Signal::ChildEnded => Number::SIGCHLD,
    };
    Ok(kill(nix::unistd::Pid::from_raw(child.id() as i32), number)?)
}

#[cfg(not(target_os = "linux"))]
pub fn send(_: Signal, child: &mut Child) -> io::Result<()> {
    child.kill()
}

/// The status that a shell would report: 128 plus the signal, if one ended the process.
pub fn shell_status(status: ExitStatus) -> u8 {
    status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)) as u8
}

/// User and group.
pub fn owner(facts: &Metadata) -> (u32, u32) {
    (facts.uid(), facts.gid())
}

pub fn is_regular_file(mode: u32) -> bool {
    rustix::fs::FileType::from_raw_mode(mode as _) == rustix::fs::FileType::RegularFile
}

/// Whether an open file has lost its last name.
pub fn is_deleted(facts: &Metadata) -> bool {
    facts.nlink() == 0
}

#[cfg(any(target_os = "linux", target_os = "macos"))]
pub fn set_attribute(path: &Path, name: &str, value: &[u8]) -> io::Result<()> {
    Ok(rustix::fs::setxattr(path, name, value, rustix::fs::XattrFlags::empty())?)
}

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
pub fn set_attribute(_: &Path, _: &str, _: &[u8]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Fails, and leaves it mounted, if a program is using the filesystem.
pub fn unmount(directory: &Path) -> io::Result<()> {
    let run = |program, flags: &[&str]| Command::new(program).args(flags).arg(directory).output();
    let output = run("fusermount3", &["-u"])
        .or_else(|_| run("fusermount", &["-u"]))
        .or_else(|_| run("umount", &[]))?;
    if output.status.success() {
        return Ok(());
    }
    // Each of them ends its message with the cause.
    let message = String::from_utf8_lossy(&output.stderr);
    Err(io::Error::other(message.rsplit(": ").next().unwrap_or_default().trim_end()))
}
