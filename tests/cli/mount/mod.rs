//! Both mounts, on real FUSE.

mod ending;
mod read_only;
mod record;
mod writable;

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use crate::common::{Scratch, lacks, skip};

/// Says why not, if the test must be skipped.
fn can_mount() -> bool {
    if let Err(cause) = std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        skip(&format!("/dev/fuse cannot be used: {cause}"));
        return false;
    }
    !lacks(&["fusermount3", "diff", "kill"])
}

/// An image that is being served on `mnt`.
struct Mount<'a> {
    scratch: &'a Scratch,
    server: Child,
}

impl<'a> Mount<'a> {
    /// Runs `command`, which lacks only the directory. `None`, with a message, where this machine allows no mounts.
    fn by(scratch: &'a Scratch, command: &str) -> Option<Self> {
        if !can_mount() {
            return None;
        }
        std::fs::create_dir_all(scratch.path("mnt")).unwrap();
        let mut command = scratch.command(&format!("{command} mnt"));
        let mut mount = Self { scratch, server: command.stderr(Stdio::piped()).spawn().unwrap() };
        let mut said = String::new();
        for line in BufReader::new(mount.server.stderr.as_mut().unwrap()).lines() {
            said += &line.unwrap();
            if said.contains("mounted on mnt") {
                break;
            }
        }
        if said.contains("Operation not permitted") {
            skip(&format!("/dev/fuse cannot be used: {said}"));
            return None;
        }
        assert!(said.contains("mounted on mnt"), "{said}");
        Some(mount)
    }

    fn ends_cleanly_by(mut self, command: &str) {
        self.scratch.run(&command.replace("PID", &self.server.id().to_string())).exits(0);
        assert_eq!(self.server.wait().unwrap().code(), Some(0));
        assert!(self.scratch.tree("mnt").is_empty());
    }

    fn unmount(self) {
        self.ends_cleanly_by("dufs-edit unmount mnt");
    }

    /// As `kill -9` does, leaving the mount dead on its directory.
    fn kill(&mut self) {
        self.server.kill().and_then(|()| self.server.wait()).unwrap();
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        if matches!(self.server.try_wait(), Ok(None)) {
            self.scratch.run("fusermount3 -uz mnt");
            let _ = self.server.kill().and_then(|()| self.server.wait());
        }
    }
}
