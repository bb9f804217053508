//! How a writable mount ends: `unmount`, `-- COMMAND`, signals, and other programs' changes.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::process::Stdio;

use super::Mount;
use super::writable::{MOUNT, sh, stored_tree, with_volume};
use crate::common::{Scratch, lacks, noise};

/// `None` where this machine allows no mounts.
fn mountable() -> Option<Scratch> {
    let scratch = with_volume("fat16 --size 16M");
    Mount::by(&scratch, MOUNT)?.unmount();
    Some(scratch)
}

#[test]
fn after_unmount_the_image_is_complete_and_unlocked() {
    let Some(scratch) = mountable() else { return };
    let mut mount = Mount::by(&scratch, MOUNT).unwrap();
    scratch.write("mnt/file", noise(1, 3 << 20));
    scratch.run("dufs-edit unmount mnt/").exits(0);
    File::open(scratch.path("v.img")).unwrap().try_lock().unwrap();
    stored_tree(&scratch, "");
    assert!(scratch.read("stored/file") == noise(1, 3 << 20));
    assert_eq!(mount.server.wait().unwrap().code(), Some(0));
    scratch.run("dufs-edit unmount mnt").exits(8).says("no dufs-edit mount");

    let mount = Mount::by(&scratch, MOUNT).unwrap();
    scratch.write("mnt/file", "last");
    mount.ends_cleanly_by("fusermount3 -u mnt");
    scratch.run("dufs-inspect cat v.img /file").prints("last");
}

#[test]
fn a_busy_mount_stays_usable_and_a_killed_one_is_reported() {
    let Some(scratch) = mountable() else { return };
    let mut mount = Mount::by(&scratch, MOUNT).unwrap();
    scratch.write("mnt/dir/file", "1");
    for open in ["mnt/dir/file", "mnt/dir"] {
        let _open = File::open(scratch.path(open)).unwrap();
        scratch.run("dufs-edit unmount mnt").exits(8).says("still mounted");
        scratch.write("mnt/more", "2");
    }
    mount.kill();
    scratch.run("dufs-edit unmount mnt/").exits(8).says("was killed");
    assert!(scratch.tree("mnt").is_empty());
}

#[test]
fn a_command_runs_on_the_mount_and_gives_its_status() {
    let Some(scratch) = mountable() else { return };
    let edit = env!("CARGO_BIN_EXE_dufs-edit");
    for (script, status) in [
        ("echo one > mnt/file", 0),
        ("echo two >> mnt/file; exit 3", 3),
        ("echo three >> mnt/file; kill -KILL $$", 137),
        ("trap 'echo four >> mnt/file; exit 5' TERM; kill $PPID; while sleep 0.1; do :; done", 5),
        (&format!("echo five >> mnt/file; '{edit}' unmount mnt && '{edit}' mkdir v.img /d"), 0),
    ] {
        scratch.write("script", script);
        scratch.run(&format!("{MOUNT} mnt -- sh script")).exits(status);
        assert!(scratch.tree("mnt").is_empty());
    }
    scratch.run("dufs-inspect cat v.img /file").prints("one\ntwo\nthree\nfour\nfive\n");
    scratch.run(&format!("{MOUNT} mnt -- ./absent")).exits(8).says("cannot run ./absent");
    assert_eq!(stored_tree(&scratch, "").len(), 2);
}

#[test]
fn a_failed_last_write_is_in_the_exit_status() {
    let Some(scratch) = mountable() else { return };
    // A directory in its place keeps the journal from being made.
    scratch.write("script", "mkdir v.img.undo; echo lost > mnt/file; true");
    scratch.run(&format!("{MOUNT} mnt -- sh script")).exits(8).says("are lost");
    fs::remove_dir(scratch.path("v.img.undo")).unwrap();
    let mut mount = Mount::by(&scratch, MOUNT).unwrap();
    sh(&scratch, "sh script");
    scratch.run("dufs-edit unmount mnt").exits(8).says("could not be written");
    assert_eq!(mount.server.wait().unwrap().code(), Some(8));
}

#[test]
fn ctrl_c_stores_what_a_program_changed_in_a_mapping() {
    let Some(scratch) = mountable().filter(|_| !lacks(&["python3"])) else { return };
    let mount = Mount::by(&scratch, MOUNT).unwrap();
    scratch.write("mnt/file", vec![0; 100_000]);
    scratch.write(
        "map.py",
        "import mmap, sys\nfile = open('mnt/file', 'r+b')\npages = mmap.mmap(file.fileno(), 0)\n\
         pages[:] = b'x' * 100000\nprint(flush=True)\nsys.stdin.read()",
    );
    let mut command = scratch.command("python3 map.py");
    let mut program = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(program.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    mount.ends_cleanly_by("kill -INT PID");
    program.wait().unwrap();
    stored_tree(&scratch, "");
    assert!(scratch.read("stored/file") == vec![b'x'; 100_000]);
}

#[test]
fn a_change_by_another_program_is_never_overwritten() {
    for change in [
        "cat other.img > v.img",
        "cp other.img new.img; mv new.img v.img",
        // A disk has no modification time to give it away.
        "touch -r v.img time; dd if=other.img of=v.img conv=notrunc bs=1M; touch -r time v.img",
    ] {
        let Some(scratch) = mountable() else { return };
        fs::copy(scratch.path("v.img"), scratch.path("other.img")).unwrap();
        scratch.feed("dufs-edit put other.img - /theirs", "theirs").exits(0);
        let mut mount = Mount::by(&scratch, MOUNT).unwrap();
        sh(&scratch, &format!("{change}; echo ours > mnt/ours || true"));
        scratch.run("dufs-edit unmount mnt").exits(8);
        let mut said = String::new();
        mount.server.stderr.as_mut().unwrap().read_to_string(&mut said).unwrap();
        assert!(said.contains("another program"), "{said}");
        assert_eq!(mount.server.wait().unwrap().code(), Some(8));
        assert!(scratch.read("v.img") == scratch.read("other.img"), "{change}");
    }
    let Some(scratch) = mountable() else { return };
    scratch.write("script", "mkdir mnt/a; sync mnt; touch -d 2001-01-01 v.img; mkdir mnt/a/b");
    scratch.run(&format!("{MOUNT} mnt -- sh -e script")).exits(0);
}
