//! `dufs-inspect mount`, on a real FUSE mount.

use std::io::{BufRead, BufReader, ErrorKind};
use std::process::{Child, Stdio};

use crate::common::{Scratch, lacks, noise, skip};

/// An image that is being served on `mnt`.
struct Mount<'a> {
    scratch: &'a Scratch,
    server: Child,
}

impl<'a> Mount<'a> {
    /// `None`, with a message, where this machine allows no mounts.
    fn of(scratch: &'a Scratch, image: &str) -> Option<Self> {
        if let Err(cause) = std::fs::File::options().read(true).write(true).open("/dev/fuse") {
            skip(&format!("/dev/fuse cannot be used: {cause}"));
            return None;
        }
        if lacks(&["fusermount3", "diff", "kill"]) {
            return None;
        }
        std::fs::create_dir(scratch.path("mnt")).unwrap();
        let mut command = scratch.command(&format!("dufs-inspect mount {image} mnt"));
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
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        if matches!(self.server.try_wait(), Ok(None)) {
            self.scratch.run("fusermount3 -uz mnt");
            let _ = self.server.kill().and_then(|()| self.server.wait());
        }
    }
}

#[test]
fn an_image_that_is_being_served_is_not_written() {
    let scratch = Scratch::with_card();
    let Some(mount) = Mount::of(&scratch, "card.img") else { return };
    scratch.run("dufs-edit rm card.img /hello.txt").exits(8).says("locked");
    scratch.run("dufs-fsck card.img").exits(0);
    mount.ends_cleanly_by("fusermount3 -u mnt");
    scratch.run("dufs-edit rm card.img /hello.txt").exits(0);
}

#[test]
fn a_mount_reads_like_the_tree_refuses_writes_and_ends_on_ctrl_c() {
    let scratch = Scratch::with_card();
    // More entries than one reply holds, and a file longer than one read.
    (0..1500).for_each(|n| scratch.write(format!("tree/many/file-number-{n}"), n.to_string()));
    scratch.write("tree/long.bin", noise(3, 700_001));
    scratch
        .run("dufs-edit create big.img --format dufs --size 4M --cluster 512 --from tree")
        .exits(0);
    let Some(mount) = Mount::of(&scratch, "big.img") else { return };
    scratch.run("diff -r tree mnt").exits(0);
    let refusal = std::fs::write(scratch.path("mnt/hello.txt"), "x").unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);
    let _still_open = std::fs::File::open(scratch.path("mnt/long.bin")).unwrap();
    mount.ends_cleanly_by("kill -INT PID");
}

#[test]
fn a_damaged_volume_mounts_and_missing_bytes_are_an_error_not_zeros() {
    let scratch = Scratch::with_card();
    scratch.feed("dufs-edit put card.img - /last.bin", noise(4, 30_000)).exits(0);
    let stat = scratch.run("dufs-inspect stat --json card.img /last.bin").json();
    let cut = stat["runs"][0]["offset"].as_u64().unwrap() as usize + 10_000;
    scratch.write("cut.img", &scratch.read("card.img")[..cut]);
    let Some(mount) = Mount::of(&scratch, "cut.img") else { return };
    scratch.run("diff -r tree/docs mnt/docs").exits(0);
    let failure = std::fs::read(scratch.path("mnt/last.bin")).unwrap_err();
    assert_eq!(failure.raw_os_error(), Some(rustix::io::Errno::IO.raw_os_error()));
    mount.ends_cleanly_by("fusermount3 -u mnt");
}

#[test]
fn the_place_must_be_an_empty_directory() {
    let scratch = Scratch::with_card();
    for place in ["tree", "nowhere", "card.img"] {
        let ran = scratch.run(&format!("dufs-inspect mount card.img {place}"));
        ran.exits(8).says("Name an empty directory");
    }
}
