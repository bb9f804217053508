//! `mount`.

mod filesystem;

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use fuser::{Config, MountOption, Session};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::output::{Done, note};
use crate::cli::exit;
use crate::error::{Error, ErrorKind, Result};
use crate::format::Analysis;
use crate::text;
use filesystem::ReadOnly;

/// Serves the volume until it is unmounted, or a signal asks for that.
pub fn run(analysis: Analysis, directory: &Path) -> Done {
    let owner = require_empty(directory)?;
    let failed = |cause: io::Error| Error::io("serve the mount on", directory, &cause);
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).map_err(failed)?;
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::RO,
        MountOption::FSName(analysis.volume.format.into()),
        MountOption::Subtype(super::PROGRAM.into()),
    ];
    let mut session = Session::new(ReadOnly::new(analysis, owner), directory, &config)
        .map_err(|cause| cannot_mount(directory, &cause))?;
    note(format!("mounted on {}, read-only; Ctrl-C unmounts it", text::host_path(directory)));

    let (mut unmounter, waiting) = (session.unmount_callable(), signals.handle());
    let server = std::thread::spawn(move || {
        let served = session.run();
        waiting.close();
        served
    });
    match signals.forever().next() {
        // The server is not waited for: a shell that is still inside the mount would keep it going.
        Some(_) => unmounter.unmount().map_err(|cause| {
            Error::io("unmount", directory, &cause).then("Run `fusermount3 -uz` on it")
        })?,
        None => server
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            .map_err(failed)?,
    }
    Ok(exit::CLEAN)
}

/// A mount would hide what the directory holds. Returns its user and group.
fn require_empty(directory: &Path) -> Result<(u32, u32)> {
    let unusable = |cause| Error::io("mount on", directory, &cause).then("Name an empty directory");
    if directory.read_dir().map_err(unusable)?.next().is_some() {
        return Err(unusable(io::ErrorKind::DirectoryNotEmpty.into()));
    }
    directory.metadata().map(|facts| (facts.uid(), facts.gid())).map_err(unusable)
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
    let message = format!(
        "cannot mount on {directory}: {}. {advice}; `dufs-inspect extract` works without FUSE",
        cause.trim_end()
    );
    Error::new(ErrorKind::Io, message)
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
