//! `dufs-edit resize-volume`, held against the usual tools.

use crate::common::{Scratch, lacks, native, noise, skip};

fn with_tree() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/a first file.bin", noise(1, 70_000));
    scratch.write("tree/docs/old/note.txt", "an old note\n");
    scratch.write("tree/docs/empty", "");
    scratch
}

fn has_tree(scratch: &Scratch, volume: &str) {
    scratch.run(&format!("dufs-fsck --strict {volume}")).exits(0);
    scratch.run(&format!("dufs-inspect extract {volume} out")).exits(0);
    assert!(scratch.tree("out") == scratch.tree("tree"), "{volume}");
    std::fs::remove_dir_all(scratch.path("out")).unwrap();
}

fn length(scratch: &Scratch, name: &str) -> u64 {
    scratch.path(name).metadata().unwrap().len()
}

#[test]
fn a_floppy_grows_through_all_three_types_and_says_so_first() {
    if lacks(&["mkfs.fat", "fsck.fat", "mtype"]) {
        return;
    }
    let scratch = with_tree();
    scratch.run("mkfs.fat -C -n DATA -i 1234ABCD v.img 1440").exits(0);
    scratch.run("dufs-edit put -r v.img tree /").exits(0);
    let before = scratch.read("v.img");
    scratch.run("dufs-edit resize-volume v.img 8M --dry-run").exits(0).prints("FAT12 to FAT16");
    scratch.run("dufs-edit resize-volume v.img 3M --output copy.img").exits(0);
    assert!(scratch.read("v.img") == before && length(&scratch, "copy.img") == 3 << 20);
    has_tree(&scratch, "copy.img");
    for (size, words) in [("8M", "FAT12 to FAT16"), ("40M", "FAT16 to FAT32"), ("min", "shrinks")] {
        scratch.run(&format!("dufs-edit resize-volume v.img {size}")).exits(0).prints(words);
        scratch.run("fsck.fat -n v.img").exits(0);
        scratch.run("mtype -i v.img ::docs/old/note.txt").exits(0).prints("an old note");
        scratch.run("dufs-inspect info v.img").prints("1234-ABCD").prints("DATA");
        has_tree(&scratch, "v.img");
    }
    scratch.run("dufs-inspect info v.img").prints("fat32");
    assert!(scratch.read("v.img")[119..].starts_with(b"This is not a bootable disk"));
}

#[test]
fn exfat_grows_and_shrinks() {
    if lacks(&["mkfs.exfat", "fsck.exfat"]) {
        return;
    }
    let scratch = with_tree();
    scratch.write("v.img", vec![0; 8 << 20]);
    scratch.run("mkfs.exfat -c 512 v.img").exits(0);
    scratch.run("dufs-edit put -r v.img tree /").exits(0);
    for size in ["200M", "20M", "min"] {
        scratch.run(&format!("dufs-edit resize-volume v.img {size}")).exits(0);
        scratch.run("fsck.exfat -n v.img").exits(0);
        has_tree(&scratch, "v.img");
    }
    assert!(length(&scratch, "v.img") < 2 << 20);
}

#[test]
fn a_refusal_names_the_least_and_the_most_and_both_are_possible() {
    let scratch = with_tree();
    scratch.run("dufs-edit create v.img --format fat12 --size 1M --from tree").exits(0);
    // Code that reads the disk: mov ah, 2; int 13h.
    scratch.patch("v.img", 100, &[0xB4, 0x02, 0xCD, 0x13]);
    let before = scratch.read("v.img");
    scratch.run("dufs-edit resize-volume v.img 20K").exits(8).says("would not fit");
    let refusal = scratch.run("dufs-edit resize-volume v.img 8M").exits(8).says("boot code").stderr;
    assert!(scratch.read("v.img") == before);
    let limits = refusal.split('(').skip(1).map(|rest| rest.split(' ').next().unwrap());
    let limits: Vec<u64> = limits.map(|digits| digits.parse().unwrap()).collect();
    for (possible, beyond) in [(limits[0], limits[0] - 512), (limits[1], limits[1] + 512)] {
        scratch.write("v.img", &before);
        scratch.run(&format!("dufs-edit resize-volume v.img {beyond}")).exits(8);
        scratch.run(&format!("dufs-edit resize-volume v.img {possible}")).exits(0);
        assert_eq!(scratch.read("v.img")[62..512], before[62..512]);
        has_tree(&scratch, "v.img");
    }
}

#[test]
fn a_boot_file_is_never_moved_and_other_formats_say_that_they_cannot() {
    let scratch = Scratch::new();
    scratch.write("tree/ldlinux.sys", noise(1, 3000));
    scratch.run("dufs-edit create v.img --format fat16 --size 8M --from tree").exits(0);
    scratch
        .run("dufs-edit resize-volume v.img 16M")
        .exits(8)
        .says("/ldlinux.sys would have to move");
    scratch.run("dufs-edit create x.img --format xv6 --size 1M").exits(0);
    scratch.run("dufs-edit resize-volume x.img 2M").exits(8).says("xv6 volumes cannot be resized");
}

#[test]
fn data_after_a_volume_is_not_cut_off() {
    let scratch = with_tree();
    scratch.run("dufs-edit create v.img --format fat12 --size 1M --from tree").exits(0);
    scratch.patch("v.img", 2 << 20, b"trailer");
    scratch.run("dufs-edit resize-volume v.img min").exits(0).prints("keeps its length");
    assert!(scratch.read("v.img").ends_with(b"trailer"));
    scratch.write("inner.img", [vec![0; 4096], scratch.read("v.img")].concat());
    scratch.run("dufs-edit resize-volume inner.img 2M --offset 4096").exits(8).says("other data");
}

#[test]
fn a_deleted_file_is_still_found_under_the_new_numbers() {
    for format in ["fat16", "exfat"] {
        let scratch = Scratch::new();
        scratch.write("filler", noise(1, 300_000));
        scratch.write("gone", noise(2, 5000));
        scratch
            .run(&format!("dufs-edit create v.img --format {format} --size 4M --cluster 512"))
            .exits(0);
        let script = "put filler /filler\nput gone /gone.bin";
        scratch.feed("dufs-edit shell v.img", script).exits(0);
        scratch.run("dufs-edit rm v.img /gone.bin").exits(0);
        scratch.run("dufs-edit resize-volume v.img 16M").exits(0);
        scratch.run("dufs-inspect extract --deleted v.img out");
        let found = scratch.tree("out");
        assert!(found.values().any(|content| *content == Some(noise(2, 5000))), "{format}");
    }
}

#[test]
fn a_partition_fills_a_disk_that_has_grown() {
    if lacks(&["sfdisk"]) {
        return;
    }
    for (label, kind) in [("gpt", "U"), ("dos", "e")] {
        let scratch = with_tree();
        scratch
            .run("dufs-edit create p.img --format fat16 --size 4M --cluster 512 --from tree")
            .exits(0);
        scratch.write("disk.img", vec![0; 7 << 20]);
        let table = format!("label: {label}\n2048,2048,L\n4096,8192,{kind}\n");
        scratch.feed("sfdisk -q disk.img", table).exits(0);
        scratch.patch("disk.img", 1 << 20, &noise(3, 1 << 20));
        scratch.patch("disk.img", 2 << 20, &scratch.read("p.img"));
        scratch.run("dufs-edit resize-volume disk.img 40M").exits(8).says("the disk ends");
        scratch.patch("disk.img", (48 << 20) - 1, &[0]);
        for size in ["max", "36M"] {
            scratch.run(&format!("dufs-edit resize-volume disk.img {size}")).exits(0);
            let listing = scratch.run("sfdisk --json disk.img").exits(0);
            assert_eq!(listing.stderr, "");
            let entry = &listing.json()["partitiontable"]["partitions"][1];
            let sectors = entry["size"].as_u64().unwrap();
            let all = 46 * 2048 - if label == "gpt" { 33 } else { 0 };
            assert_eq!(sectors, if size == "max" { all } else { 36 * 2048 });
            assert!(label == "gpt" || entry["type"] == "c");
            assert!(scratch.read("disk.img")[1 << 20..2 << 20] == noise(3, 1 << 20));
            has_tree(&scratch, "--partition 2 disk.img");
        }
        assert_eq!(length(&scratch, "disk.img"), 48 << 20);
    }
}

#[test]
fn a_volume_that_follows_in_the_same_file_is_not_overwritten() {
    let scratch = with_tree();
    scratch.run("dufs-edit create v.img --format fat12 --size 1M --from tree").exits(0);
    let volume = scratch.read("v.img");
    scratch.write("two.img", [&volume[..], &vec![0; 1 << 20], &volume].concat());
    scratch.run("dufs-edit resize-volume two.img 4M").exits(8).says("another volume follows");
    scratch.run("dufs-edit resize-volume two.img max").exits(0).prints("(2097152 bytes)");
    assert!(scratch.read("two.img")[2 << 20..] == volume);
    has_tree(&scratch, "--offset 0 two.img");
}

#[test]
fn a_fixed_vhd_keeps_its_footer() {
    let scratch = with_tree();
    scratch.run("dufs-edit create v.img --format fat12 --size 1M --from tree").exits(0);
    let footer = [&b"conectix"[..], &noise(4, 504)].concat();
    scratch.patch("v.img", 2 << 20, &footer);
    scratch.run("dufs-edit resize-volume v.img 3M").exits(8).says("fixed VHD");
    scratch.run("dufs-edit resize-volume v.img max").exits(0).prints("(2097152 bytes)");
    scratch.run("dufs-edit resize-volume v.img min").exits(0).prints("keeps its length");
    assert!(scratch.read("v.img")[2 << 20..] == footer);
    has_tree(&scratch, "v.img");
}

#[test]
fn an_image_gets_a_size_that_lies_between_two_types() {
    let scratch = with_tree();
    scratch
        .run("dufs-edit create v.img --format fat16 --size 4M --cluster 512 --from tree")
        .exits(0);
    scratch.run("dufs-edit resize-volume v.img 34000384").exits(0).prints("stay unused");
    assert_eq!(length(&scratch, "v.img"), 34_000_384);
    has_tree(&scratch, "v.img");
}

#[test]
fn a_resize_that_was_killed_is_called_one_and_is_finished() {
    if lacks(&["strace"]) {
        return;
    }
    let scratch = with_tree();
    if scratch.run("strace -o /dev/null true").status != Some(0) {
        return skip("strace may not trace here");
    }
    scratch.run("dufs-edit create v.img --format fat12 --size 1M --from tree").exits(0);
    let edit = native("dufs-edit").display().to_string();
    // The fourth sync is that of the new tables.
    scratch.run(&format!(
        "strace -f -e inject=fdatasync:signal=KILL:when=4 {edit} resize-volume v.img 8M"
    ));
    scratch.run("dufs-fsck v.img").exits(4).prints("the last resize was interrupted");
    scratch.run("dufs-fsck --preen v.img").exits(1);
    assert_eq!(length(&scratch, "v.img"), 8 << 20);
    has_tree(&scratch, "v.img");
}
