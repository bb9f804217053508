//! `create --table`, `create --partition`, `--size auto`, `put` of several files, and `--output`.

use std::collections::BTreeSet;

use crate::common::{Ran, Scratch, column, lacks, noise};

/// The files are whole blocks, since inodefs pads any other.
fn with_tree() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/big.bin", noise(1, 17 * 4096));
    scratch.write("tree/docs/note.txt", "a note.\n".repeat(512));
    scratch
}

fn at_fixed_time(scratch: &Scratch, line: &str) {
    let mut command = scratch.command(line);
    command.env("SOURCE_DATE_EPOCH", "1700000000");
    Ran::of(command, []).exits(0);
}

#[track_caller]
fn holds_the_tree(scratch: &Scratch, volume: &str) {
    scratch.run(&format!("dufs-inspect extract {volume} out")).exits(0);
    assert!(scratch.tree("out") == scratch.tree("tree"), "{volume}");
    std::fs::remove_dir_all(scratch.path("out")).unwrap();
}

#[test]
fn a_disk_is_the_same_each_time_and_its_identifiers_all_differ() {
    if lacks(&["sfdisk"]) {
        return;
    }
    for (scheme, numbers) in [("mbr", [1, 2, 3, 5, 6]), ("gpt", [1, 2, 3, 4, 5])] {
        let scratch = with_tree();
        at_fixed_time(&scratch, "dufs-edit create ready.img --format fat12 --size 1M --from tree");
        let parts = ["fat12", "fat12", "exfat", "fat16"]
            .map(|it| format!("--part format={it},size=auto,from=tree"));
        let parts = parts.join(" ") + " --part image=ready.img,size=2M,type=efi,bootable";
        for name in ["a.img", "b.img"] {
            at_fixed_time(&scratch, &format!("dufs-edit create {name} --table {scheme} {parts}"));
        }
        let disk = scratch.read("a.img");
        assert!(disk == scratch.read("b.img"));
        let listed = scratch.run("sfdisk --json a.img").exits(0);
        assert_eq!(listed.stderr, "");
        let table = listed.json()["partitiontable"]["partitions"].as_array().unwrap().clone();
        let (mut serials, mut guids) = (BTreeSet::new(), BTreeSet::new());
        for number in numbers {
            holds_the_tree(&scratch, &format!("a.img --partition {number}"));
            let start = table[number - 1]["start"].as_u64().unwrap() as usize;
            assert_eq!(start % 2048, 0);
            let (boot, is_exfat) = (&disk[start * 512..], number == 3);
            serials.insert(&boot[if is_exfat { 100 } else { 39 }..][..4]);
            guids.extend(table[number - 1]["uuid"].as_str());
            let hidden = &boot[if is_exfat { 64 } else { 28 }..][..4];
            assert!(number == numbers[4] || hidden == (start as u32).to_le_bytes());
        }
        assert_eq!((serials.len(), guids.len()), (5, if scheme == "gpt" { 5 } else { 0 }));
        scratch.run("dufs-fsck --strict a.img").exits(0);
    }
}

#[test]
fn each_format_finds_its_size_and_can_replace_another_in_a_partition() {
    let scratch = with_tree();
    let old = "--part format=exfat,size=34M,from=old --part format=fat12,size=1M,from=tree";
    scratch.write("old/noise", noise(2, 2 << 20));
    scratch.run(&format!("dufs-edit create disk.img --table mbr {old}")).exits(0);
    let before = scratch.read("disk.img");
    for format in ["dufs", "fat12", "fat16", "fat32", "exfat", "blockfat", "xv6", "inodefs"] {
        let options = format!("--format {format} --size auto --from tree");
        scratch.run(&format!("dufs-edit create {format} {options}")).exits(0);
        holds_the_tree(&scratch, format);
        let len = scratch.path(format).metadata().unwrap().len();
        assert!(len <= if format == "fat32" { 36 << 20 } else { 3 << 20 }, "{format}: {len}");

        scratch.run(&format!("dufs-edit create disk.img --partition 1 {options}")).exits(0);
        scratch.run("dufs-fsck --strict disk.img").exits(0).prints(format);
        holds_the_tree(&scratch, "disk.img --partition 1");
        holds_the_tree(&scratch, "disk.img --partition 2");
        scratch.run("dufs-fsck --undo disk.img").exits(0);
    }
    assert!(scratch.read("disk.img") == before);
    scratch.run("dufs-edit create disk.img --partition 2 --format fat12 --size 2M").exits(8);
    scratch
        .run("dufs-edit create disk.img --partition 2 --format treefs")
        .exits(8)
        .says("cannot fill");
    scratch.run("dufs-edit create disk.img --partition 3 --format fat12").exits(8);
    scratch.run("dufs-edit create disk.img --partition 1 --format fat32 --output new.img").exits(0);
    let report = scratch.run("dufs-fsck --strict --json new.img").exits(0).json();
    assert_eq!(column(&report["volumes"], "format"), serde_json::json!(["fat32", "fat12"]));
    assert_eq!(scratch.read("new.img")[450], 0x0C);
    assert!(scratch.read("disk.img") == before);
}

#[test]
fn a_disk_that_cannot_be_made_says_which_part_is_wrong_and_leaves_nothing() {
    let scratch = with_tree();
    for number in 0..600 {
        scratch.write(format!("crowd/{number}"), "");
    }
    for (part, status, why) in [
        ("format=fat32,size=8M", 8, "--part 2: FAT32 needs at least"),
        ("format=fat12,size=64K,from=tree", 8, "--part 2"),
        ("format=fat16,size=auto,from=crowd", 8, "root"),
        ("image=tree/big.bin,size=4K", 8, "its partition only"),
        ("format=treefs,size=1M", 8, "cannot fill a partition"),
        ("image=absent", 8, "absent"),
        ("format=fat12,size=1M,type=what", 8, "what"),
        ("format=fat12,size=1M --size 2M", 8, "need a disk of 3 MiB"),
        ("format=fat12", 16, "size=auto"),
        ("image=tree/big.bin,label=A", 16, "leave out label="),
        ("format=fat12,size=1M,colour=red", 16, "colour"),
    ] {
        let line =
            format!("dufs-edit create d.img --table mbr --part format=fat12,size=1M --part {part}");
        scratch.run(&line).exits(status).says(why);
        assert!(!scratch.path("d.img").exists());
    }
}

#[test]
fn put_takes_several_sources_or_none_of_them() {
    let scratch = with_tree();
    scratch.run("dufs-edit create v.img --format fat12 --size 1M").exits(0);
    let empty = scratch.read("v.img");
    for (line, why) in [
        ("tree/big.bin tree/docs /", "add -r"),
        ("tree/big.bin absent /", "absent"),
        ("tree/big.bin tree/docs/note.txt /nowhere", "nowhere"),
        ("tree/big.bin tree/../tree/big.bin /", "the same name"),
        ("tree/big.bin - /", "no name"),
    ] {
        scratch.run(&format!("dufs-edit put v.img {line}")).exits(8).says(why);
    }
    scratch.run("dufs-edit put v.img tree/big.bin tree/docs/note.txt / --output flat.img").exits(0);
    scratch.run("dufs-inspect cat flat.img /note.txt").exits(0).prints("a note");
    scratch.run("dufs-edit rm v.img /a --output flat.img").exits(8).says("already exists");
    assert!(scratch.read("v.img") == empty);
    scratch.run("dufs-edit put -r v.img tree/big.bin tree/docs/ /").exits(0);
    holds_the_tree(&scratch, "v.img");
}
