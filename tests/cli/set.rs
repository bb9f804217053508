//! `dufs-edit set`, and the addresses of `stat` and `cat`.

use crate::common::{Ran, Scratch, noise};

fn volume(format: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/d/Long name.bin", noise(1, 8192));
    let size = if format == "fat32" { "34M" } else { "5M" };
    let size = if format == "fat12" { "1440K" } else { size };
    scratch
        .run(&format!("dufs-edit create v.img --format {format} --size {size} --from tree"))
        .exits(0);
    scratch
}

const FILE: &str = "/d/Long name.bin";

fn call(scratch: &Scratch, line: &str, words: &[&str]) -> Ran {
    let mut command = scratch.command(line);
    command.args(words);
    Ran::of(command, [])
}

fn set(scratch: &Scratch, words: &[&str]) -> Ran {
    call(scratch, "dufs-edit set v.img", words)
}

#[track_caller]
fn assert_healthy(scratch: &Scratch, path: &str) {
    scratch.run("dufs-fsck --strict v.img").exits(0);
    assert!(call(scratch, "dufs-inspect cat v.img", &[path]).exits(0).stdout == noise(1, 8192));
}

#[test]
fn a_wrong_size_is_reported_mended_by_hand_and_undone_in_every_format() {
    for format in ["fat12", "exfat", "dufs", "blockfat", "xv6", "inodefs", "treefs"] {
        let scratch = volume(format);
        let before = scratch.read("v.img");
        let right = if format == "inodefs" { "2" } else { "8192" };
        set(&scratch, &[FILE, "size", "60000", "--dry-run"]).exits(0).prints("new: error[");
        assert!(scratch.read("v.img") == before);
        set(&scratch, &[FILE, "size", "60000"]).exits(0).prints(&format!("size {right} → 60000"));
        scratch.run("dufs-fsck v.img").exits(4);
        set(&scratch, &[FILE, "size", right]).exits(0).prints("gone: error[");
        assert_healthy(&scratch, FILE);
        scratch.run("dufs-fsck --undo v.img").exits(0);
        scratch.run("dufs-fsck --undo v.img").exits(0);
        assert!(scratch.read("v.img") == before, "{format}");
    }
}

#[test]
fn every_field_takes_the_value_that_stat_shows() {
    for format in ["fat12", "exfat", "dufs", "blockfat", "xv6", "treefs"] {
        let scratch = volume(format);
        let stat = call(&scratch, "dufs-inspect stat --json v.img", &[FILE]).json();
        for field in stat["entry"]["fields"].as_array().unwrap() {
            let [name, value] = ["name", "value"].map(|key| field[key].as_str().unwrap());
            set(&scratch, &[&field["offset"].to_string(), name, value])
                .exits(0)
                .prints("has that value already");
        }
    }
}

#[test]
fn checksums_follow_unless_raw() {
    for (format, address, field, value, path) in [
        ("exfat", FILE, "characters", "Long game.bin", "/d/Long game.bin"),
        ("exfat", "sector 0", "serial number", "0x1234", FILE),
        ("fat12", FILE, "short name", "OTHER   BIN", FILE),
    ] {
        let scratch = volume(format);
        set(&scratch, &["--raw", address, field, value]).exits(0).prints("new: ");
        scratch.run("dufs-fsck --undo v.img").exits(0);
        set(&scratch, &[address, field, value]).exits(0).prints("also updated");
        assert!(
            call(&scratch, "dufs-inspect cat v.img", &[path]).exits(0).stdout == noise(1, 8192)
        );
        scratch.run("dufs-fsck v.img").exits(0);
    }
}

#[test]
fn labels_attributes_and_times_are_set_by_name() {
    for format in ["fat12", "fat32", "exfat", "dufs"] {
        let scratch = volume(format);
        for label in ["FIRST", "SECOND"] {
            set(&scratch, &["/", "label", label]).exits(0);
            scratch.run("dufs-inspect info v.img").prints(label);
        }
        set(&scratch, &["/", "label", "MUCH TOO LONG A LABEL"]).exits(8).says("longer than");
        set(&scratch, &[FILE, "modified", "2031-05-31 12:34:56"]).exits(0);
        set(&scratch, &[FILE, "created", "1900-01-01"]).exits(8).says("cannot store");
        call(&scratch, "dufs-inspect stat v.img", &[FILE]).prints("2031-05-31T12:34:56");
        if format != "dufs" {
            set(&scratch, &[FILE, "attributes", "-archive,+hidden"])
                .exits(0)
                .prints("0x02 (hidden)");
            set(&scratch, &["/d", "attributes", "system"]).exits(0).prints("(system, directory)");
        }
        assert_healthy(&scratch, FILE);
    }
    set(&volume("xv6"), &["/", "label", "A"]).exits(8).says("xv6 has no label");
}

#[test]
fn a_cluster_has_its_link_in_every_fat() {
    let scratch = volume("fat12");
    let stat = call(&scratch, "dufs-inspect stat --json v.img", &[FILE]).json();
    let first = stat["runs"][0]["start"].as_u64().unwrap();
    for cluster in [first, first + 1] {
        let (number, next) = (cluster.to_string(), (cluster + 1).to_string());
        set(&scratch, &["cluster", &number, "next-cluster", "end"])
            .exits(0)
            .prints("(end of chain)")
            .prints("FAT 2");
        set(&scratch, &["cluster", &number, "next-cluster", &next]).exits(0);
        assert_healthy(&scratch, FILE);
    }
}

#[test]
fn a_bad_request_names_the_choices_and_writes_nothing() {
    let scratch = volume("exfat");
    let before = scratch.read("v.img");
    set(&scratch, &[FILE, "colour", "1"]).exits(8).says("valid data length");
    set(&scratch, &[FILE, "type", "1"]).exits(8).says("give the offset of one");
    set(&scratch, &[FILE, "name length", "256"]).exits(8).says("from 0 to 255");
    set(&scratch, &["sector 99999999", "bytes", "00"]).exits(8).says("outside the volume");
    set(&scratch, &[&(before.len() - 1).to_string(), "bytes", "0102"]).exits(8).says("room for 1");
    assert!(scratch.read("v.img") == before && !scratch.path("v.img.undo").exists());
}

#[test]
fn stat_and_cat_take_inodes_blocks_and_sectors() {
    let scratch = volume("xv6");
    let stat = call(&scratch, "dufs-inspect stat --json v.img", &[FILE]).json();
    let sector = stat["runs"][0]["offset"].as_u64().unwrap() / 512;
    assert!(scratch.run("dufs-inspect cat v.img inode 3").exits(0).stdout == noise(1, 8192));
    let bytes = scratch.run(&format!("dufs-inspect cat v.img sector {sector}")).exits(0).stdout;
    assert!(bytes == noise(1, 8192)[..512]);
    for address in [
        "inode 3".into(),
        format!("sector {sector}"),
        format!("block {}", stat["runs"][0]["start"]),
    ] {
        assert_eq!(call(&scratch, "dufs-inspect stat --json v.img", &[&address]).json(), stat);
    }
    scratch.run("dufs-inspect stat v.img inode 9").exits(0).prints("free inode 9");
    scratch.run("dufs-edit set v.img inode 3 name other").exits(0);
    assert_healthy(&scratch, "/d/other");
}

#[test]
fn an_undo_says_that_it_takes_back_a_field_edit() {
    let scratch = volume("fat12");
    set(&scratch, &[FILE, "size", "60000"]).exits(0);
    // Release 0.1 knows the kinds 1 to 3, and only the lowest flag.
    let journal = scratch.read("v.img.undo");
    let kind_and_flags = [1u64, 4].map(u64::to_le_bytes).concat();
    assert!(journal[..64].windows(16).any(|words| words == kind_and_flags));
    scratch.run("dufs-fsck --repair v.img").exits(1);
    scratch.run("dufs-fsck --undo v.img").exits(0).prints("last repair");
    scratch.run("dufs-fsck --undo v.img").exits(0).prints("last field edit");
    assert_healthy(&scratch, FILE);
}

#[test]
fn a_script_with_set_is_one_job_that_can_be_undone() {
    for format in ["fat12", "exfat", "dufs", "xv6", "treefs"] {
        let scratch = volume(format);
        let before = scratch.read("v.img");
        scratch.write("host", noise(2, 3000));
        let damage = "cd d\nput host new\nset new size 60000\n";
        scratch.feed("dufs-edit shell v.img", format!("{damage}rm new")).exits(8).says("line 4");
        assert!(scratch.read("v.img") == before, "{format}");
        let script = format!("{damage}\nset new size 3000\nmv new /moved");
        scratch.feed("dufs-edit shell v.img", script).exits(0).prints("size 60000 → 3000");
        assert_healthy(&scratch, FILE);
        assert!(scratch.run("dufs-inspect cat v.img /moved").exits(0).stdout == noise(2, 3000));
        scratch.run("dufs-fsck --undo v.img").exits(0);
        assert!(scratch.read("v.img") == before, "{format}");
    }
}
