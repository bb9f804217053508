//! Disks with no table, on which the volumes of several uses overlap.

use serde_json::{Value, json};

use crate::common::{Scratch, column, lacks};

const MIB: u64 = 1 << 20;
/// Times of writing. The files of our own volumes are from now.
const PAST: u32 = 1_000_000_000;
const FUTURE: u32 = 4_000_000_000;

fn blank() -> Option<Scratch> {
    let scratch = (!lacks(&["sfdisk", "mke2fs"])).then(Scratch::with_card)?;
    scratch.write("disk.img", vec![0; 24 << 20]);
    Some(scratch)
}

/// A quick format: it writes only the volume's first 256 KiB, which hold all its files.
fn fat(scratch: &Scratch, at: u64, mib: u64) {
    let how = format!("--format fat16 --size {mib}M --hidden-sectors {}", at / 512);
    scratch.run(&format!("dufs-edit create v{at} {how} --from tree")).exits(0);
    scratch.patch("disk.img", at, &scratch.read(format!("v{at}"))[..256 << 10]);
}

fn ext(scratch: &Scratch, at: u64, mib: u64, written: u32) {
    scratch.run(&format!("mke2fs -qF -t ext2 -E offset={at},nodiscard disk.img {mib}M")).exits(0);
    for field in [48, 264] {
        scratch.patch("disk.img", at + 1024 + field, &written.to_le_bytes());
    }
}

fn wipe(scratch: &Scratch, at: u64) {
    scratch.patch("disk.img", at, &[0; 512]);
}

fn starts(scratch: &Scratch) -> Value {
    column(&scratch.run("sfdisk --json disk.img").json()["partitiontable"]["partitions"], "start")
}

fn has_files(scratch: &Scratch, selection: &str) {
    scratch.run(&format!("dufs-inspect extract {selection} disk.img out")).exits(0);
    assert!(scratch.tree("out") == scratch.tree("tree"));
}

fn is_undecided(scratch: &Scratch, sectors: &[&str]) {
    let before = scratch.read("disk.img");
    let ran = scratch.run("dufs-fsck --repair disk.img").exits(4).prints("Two layouts");
    for place in sectors {
        assert!(ran.text().contains(&format!("sectors {place}")), "{}", ran.text());
    }
    assert!(scratch.read("disk.img") == before);
}

#[test]
fn a_fat_without_its_boot_sector_does_not_swallow_the_partitions_behind_it() {
    for start in [63 * 512, MIB] {
        let Some(scratch) = blank() else { return };
        fat(&scratch, start, 8);
        ext(&scratch, 12 * MIB, 12, PAST);
        wipe(&scratch, start);
        let second = scratch.read("disk.img").split_off(12 << 20);
        scratch.run("dufs-fsck --repair disk.img").exits(1);
        assert_eq!(starts(&scratch), json!([start / 512, 12 * 2048]));
        scratch.run("dufs-fsck disk.img").exits(0);
        has_files(&scratch, "--partition 1");
        assert!(scratch.read("disk.img").ends_with(&second));
    }
}

#[test]
fn an_old_foreign_volume_does_not_hide_newer_partitions() {
    for start in [0, MIB] {
        let Some(scratch) = blank() else { return };
        ext(&scratch, start, 23, PAST);
        fat(&scratch, 4 * MIB, 14);
        ext(&scratch, 18 * MIB, 4, FUTURE);
        is_undecided(&scratch, &["8192,", "36864,8192"]);
    }
}

#[test]
fn old_partitions_under_a_newer_foreign_volume_are_not_listed() {
    let Some(scratch) = blank() else { return };
    ext(&scratch, MIB, 23, FUTURE);
    fat(&scratch, 4 * MIB, 14);
    ext(&scratch, 18 * MIB, 6, PAST);
    scratch.run("dufs-fsck --repair disk.img").exits(1);
    assert_eq!(starts(&scratch), json!([2048]));
}

#[test]
fn a_partition_inside_a_disputed_volume_is_in_one_of_the_layouts() {
    let Some(scratch) = blank() else { return };
    ext(&scratch, 2 * MIB, 22, PAST);
    fat(&scratch, MIB, 19);
    ext(&scratch, 20 * MIB, 4, FUTURE);
    is_undecided(&scratch, &["2048,", "4096,", "40960,8192"]);
}

#[test]
fn dates_tell_a_superfloppy_without_its_boot_sector_from_a_partitioned_disk() {
    for written in [PAST, FUTURE] {
        let Some(scratch) = blank() else { return };
        ext(&scratch, 4 * MIB, 20, written);
        fat(&scratch, 0, 24);
        wipe(&scratch, 0);
        if written == FUTURE {
            is_undecided(&scratch, &["0,", "8192,40960"]);
        }
        let selection = if written == FUTURE { "--offset 0" } else { "" };
        scratch.run(&format!("dufs-fsck --repair {selection} disk.img")).exits(1);
        has_files(&scratch, "");
    }
}

#[test]
fn a_partition_is_not_lengthened_over_a_newer_volume() {
    let Some(scratch) = blank() else { return };
    scratch.feed("sfdisk --no-reread --no-tell-kernel disk.img", "1M,4M,e\n6M,2M,83\n").exits(0);
    fat(&scratch, MIB, 4);
    ext(&scratch, 6 * MIB, 18, PAST);
    ext(&scratch, 14 * MIB, 8, FUTURE);
    let before = scratch.read("disk.img");
    scratch.run("dufs-fsck --repair disk.img").exits(0).prints("is not free");
    assert!(scratch.read("disk.img") == before);
}

#[test]
fn the_backup_boot_sector_of_an_old_ntfs_is_no_volume() {
    let Some(scratch) = blank().filter(|_| !lacks(&["mkntfs"])) else { return };
    scratch.write("ntfs", vec![0; 8 << 20]);
    scratch.run("mkntfs -qFf ntfs").exits(0);
    scratch.patch("disk.img", MIB, &scratch.read("ntfs"));
    // Formatters round down, and so spare the last sector of the partition.
    scratch.run("dufs-edit create new --format fat16 --size 8160K --from tree").exits(0);
    scratch.patch("disk.img", MIB, &scratch.read("new"));
    ext(&scratch, 9 * MIB, 4, PAST);
    scratch.run("dufs-fsck --repair disk.img").exits(1);
    assert_eq!(starts(&scratch), json!([2048, 9 * 2048]));
}

#[test]
fn the_superblock_of_a_later_xfs_group_is_no_volume() {
    for (group, listed) in [(0u32, json!([2048, 8 * 2048])), (1, json!([2048]))] {
        let Some(scratch) = blank() else { return };
        fat(&scratch, MIB, 4);
        let fields = [(4, 4096), (12, 2048), (100, 512), (520, group)];
        for (at, value) in fields {
            scratch.patch("disk.img", 8 * MIB + at, &value.to_be_bytes());
        }
        scratch.patch("disk.img", 8 * MIB, b"XFSB");
        scratch.run("dufs-fsck --repair disk.img").exits(1);
        assert_eq!(starts(&scratch), listed);
    }
}

#[test]
fn a_logical_volume_is_no_partition() {
    let Some(scratch) = blank() else { return };
    ext(&scratch, 2 * MIB, 22, FUTURE);
    scratch.patch("disk.img", MIB + 512, b"LABELONE");
    scratch.patch("disk.img", MIB + 512 + 20, &[32]);
    scratch.patch("disk.img", MIB + 512 + 64, &(23 * MIB).to_le_bytes());
    scratch.run("dufs-fsck --repair disk.img").exits(1).prints("LVM physical volume of 23 MiB");
    assert_eq!(starts(&scratch), json!([2048]));
}
