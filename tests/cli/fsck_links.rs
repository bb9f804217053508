//! Standing in for fsck.fat and fsck.exfat, as fsck(8), systemd, udisks and GParted call it.

use std::process::Command;

use crate::common::{Ran, Scratch, lacks, noise};

/// Where FAT12 and FAT16 keep the flag that a driver sets while the volume is mounted.
const DIRTY_FLAG: usize = 0x25;

/// `v.img`, a FAT16 volume with one file, and the links in `bin/`.
fn linked() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/a.bin", noise(1, 9000));
    scratch
        .run("dufs-edit create v.img --format fat16 --size 16M --cluster 2K --from tree")
        .exits(0);
    std::fs::create_dir(scratch.path("bin")).unwrap();
    for name in ["bin/fsck.vfat", "bin/fsck.fat", "bin/fsck.msdos", "bin/fsck.exfat"] {
        std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_dufs-fsck"), scratch.path(name)).unwrap();
    }
    scratch
}

fn through_link(scratch: &Scratch, line: &str, input: &str) -> Ran {
    let mut words = line.split(' ');
    let mut command = Command::new(scratch.path("bin").join(words.next().unwrap()));
    command.args(words).current_dir(scratch.path("."));
    Ran::of(command, input)
}

fn make_dirty(scratch: &Scratch) {
    scratch.patch("v.img", DIRTY_FLAG as u64, &[1]);
}

#[test]
fn each_caller_gets_a_dirty_volume_mended() {
    let scratch = linked();
    let sound = scratch.read("v.img");
    for line in [
        "fsck.vfat -a",
        "fsck.vfat -f -y",
        "fsck.fat -a -w -v",
        "fsck.msdos -pV -c 850",
        "fsck.fat",
    ] {
        make_dirty(&scratch);
        through_link(&scratch, &format!("{line} v.img"), "y\n").exits(1);
        assert!(scratch.read("v.img") == sound, "{line}");
        through_link(&scratch, &format!("{line} v.img"), "").exits(0);
    }
}

#[test]
fn n_writes_nothing_and_exits_1_for_damage() {
    let scratch = linked();
    through_link(&scratch, "fsck.vfat -n v.img", "").exits(0);
    make_dirty(&scratch);
    let dirty = scratch.read("v.img");
    for line in ["fsck.vfat -n v.img", "fsck.vfat -a -n v.img"] {
        through_link(&scratch, line, "").exits(1);
    }
    assert!(scratch.read("v.img") == dirty);
    through_link(&scratch, "fsck.vfat -n missing.img", "").exits(8);
}

#[test]
fn a_makes_even_the_fixes_that_preen_leaves() {
    let scratch = linked();
    let size = scratch.field_offset("v.img", "/a.bin", "size");
    scratch.patch("v.img", size, &8_000_000u32.to_le_bytes());
    through_link(&scratch, "fsck.vfat -a v.img", "").exits(1);
    scratch.run("dufs-fsck v.img").exits(0);
    assert!(scratch.run("dufs-inspect cat v.img /a.bin").stdout.starts_with(&noise(1, 9000)));
}

#[test]
fn verbose_output_has_the_lines_that_gparted_and_udisks_read() {
    let scratch = linked();
    let ours = through_link(&scratch, "fsck.vfat -nv v.img", "").exits(0).text();
    assert!(ours.contains("\n      2048 bytes per cluster\n"), "{ours}");
    assert!(ours.lines().last().unwrap().starts_with("v.img: 1 files, 5/"), "{ours}");
    assert_eq!(ours.lines().filter(|line| line.starts_with("v.img")).count(), 1, "{ours}");
    if !lacks(&["fsck.fat"]) {
        assert_eq!(ours.lines().last(), scratch.run("fsck.fat -nv v.img").text().lines().last());
    }
}

#[test]
fn fsck_of_util_linux_mends_a_dirty_volume_through_the_link() {
    if lacks(&["fsck"]) {
        return;
    }
    let scratch = linked();
    make_dirty(&scratch);
    let mut command = scratch.command("fsck -a -T -t vfat");
    command.arg(scratch.path("v.img")).env("PATH", scratch.path("bin"));
    Ran::of(command, []).exits(1);
    assert!(scratch.read("v.img")[DIRTY_FLAG] == 0 && scratch.path("v.img.undo").exists());
}

#[test]
fn under_its_own_name_capital_v_verifies_or_prints_the_version() {
    let scratch = linked();
    let version = format!("dufs-fsck {}\n", env!("CARGO_PKG_VERSION"));
    for flag in ["-V", "--version"] {
        assert_eq!(scratch.run(&format!("dufs-fsck {flag}")).exits(0).text(), version);
    }
    make_dirty(&scratch);
    scratch.run("dufs-fsck -n -f -w -V v.img").exits(4);
    scratch.run("dufs-fsck -aV --json -v --output new.img v.img").exits(1).says("verified").json();
    scratch.run("dufs-fsck -a -w -v -f -V v.img").exits(1).says("verified");
}

#[test]
fn a_flag_that_cannot_be_honoured_is_refused_by_name() {
    let scratch = linked();
    make_dirty(&scratch);
    for flag in
        ["-A", "-b", "-d /a.bin", "-F 2", "-l", "-S", "-t", "-u /a.bin", "-U", "--variant=atari"]
    {
        let refusal = format!("{} is not supported", flag.split([' ', '=']).next().unwrap());
        through_link(&scratch, &format!("fsck.fat -a {flag} v.img"), "").exits(16).says(&refusal);
        scratch.run(&format!("dufs-fsck -a {flag} v.img")).exits(16).says(&refusal);
    }
    through_link(&scratch, "fsck.fat -at v.img", "").exits(16).says("-t is not supported");
    assert_eq!(scratch.read("v.img")[DIRTY_FLAG], 1);
}

/// `x.img`, an exFAT volume with the file of [`linked`], whose entry set has a wrong checksum.
fn damaged_exfat(scratch: &Scratch) -> Vec<u8> {
    scratch.run("dufs-edit create x.img --format exfat --size 4M --from tree").exits(0);
    let checksum = scratch.field_offset("x.img", "/a.bin", "set checksum");
    scratch.patch("x.img", checksum, &[!scratch.read("x.img")[checksum as usize]]);
    scratch.read("x.img")
}

#[test]
fn fsck_exfat_writes_and_exits_as_exfatprogs_does() {
    let scratch = linked();
    let damaged = damaged_exfat(&scratch);
    let has_exfatprogs = !lacks(&["fsck.exfat"]);
    let repairs = ["-a", "-p", "-y", "-ps", "-y -b -v", "--repair-auto --rescue", "--repair-yes"];
    let others = [("-v", 4), ("-n", 4), ("--repair-no", 4), ("-n -y", 16), ("-y -t", 16)];
    for (flags, status) in repairs.map(|flags| (flags, 1)).into_iter().chain(others) {
        let line = format!("fsck.exfat {flags} x.img");
        if has_exfatprogs {
            scratch.write("x.img", &damaged);
            scratch.run(&line).exits(status);
        }
        scratch.write("x.img", &damaged);
        through_link(&scratch, &line, "y\n").exits(status);
        if status == 1 {
            through_link(&scratch, "fsck.exfat x.img", "").exits(0);
            assert!(scratch.run("dufs-inspect cat x.img /a.bin").stdout == noise(1, 9000));
        } else {
            assert!(scratch.read("x.img") == damaged, "{line}");
        }
    }
    through_link(&scratch, "fsck.exfat -n missing.img", "").exits(8);
}

#[test]
fn fsck_exfat_asks_under_repair_and_only_prints_its_version_under_capital_v() {
    let scratch = linked();
    let damaged = damaged_exfat(&scratch);
    through_link(&scratch, "fsck.exfat x.img", "y\n").exits(4);
    through_link(&scratch, "fsck.exfat -yV x.img", "").exits(0).prints(env!("CARGO_PKG_VERSION"));
    through_link(&scratch, "fsck.exfat --repair x.img", "n\n").exits(4).says("Make this fix?");
    assert!(scratch.read("x.img") == damaged);
    through_link(&scratch, "fsck.exfat -r x.img", "y\n").exits(1);
    assert!(scratch.run("dufs-inspect cat x.img /a.bin").exits(0).stdout == noise(1, 9000));
}
