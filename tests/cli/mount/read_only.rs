//! `dufs-inspect mount`.

use std::io::ErrorKind;

use super::Mount;
use crate::common::{Scratch, noise};

#[test]
fn an_image_that_is_being_served_is_not_written() {
    let scratch = Scratch::with_card();
    let Some(mount) = Mount::by(&scratch, "dufs-inspect mount card.img") else { return };
    scratch.run("dufs-edit rm card.img /hello.txt").exits(8).says("locked");
    scratch.run("dufs-fsck card.img").exits(0);
    mount.ends_cleanly_by("fusermount3 -u mnt");
    scratch.run("dufs-edit rm card.img /hello.txt").exits(0);
}

#[test]
fn a_mount_reads_like_the_tree_refuses_writes_and_ends_on_ctrl_c() {
    let scratch = Scratch::with_card();
    // More entries than one reply holds, and a file longer than one read.
    for n in 0..1500 {
        scratch.write(format!("tree/many/file-number-{n}"), n.to_string());
    }
    scratch.write("tree/long.bin", noise(3, 700_001));
    scratch
        .run("dufs-edit create big.img --format dufs --size 4M --cluster 512 --from tree")
        .exits(0);
    let Some(mount) = Mount::by(&scratch, "dufs-inspect mount big.img") else { return };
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
    let Some(mount) = Mount::by(&scratch, "dufs-inspect mount cut.img") else { return };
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
