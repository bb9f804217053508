//! `dufs-inspect diff`, and the flags of `dufs-fsck` for graders.

use serde_json::{Value, json};

use crate::common::{Scratch, column, noise};

const FORMATS: [&str; 8] =
    ["fat12", "fat32", "exfat", "dufs", "blockfat", "xv6", "inodefs", "treefs"];

/// With `tree/`, and `old.img` and `new.img`, which both hold it.
fn volumes(format: &str) -> Scratch {
    let scratch = Scratch::new();
    for (seed, name) in ["a", "gone", "moves", "rewritten", "d/e/deep"].into_iter().enumerate() {
        scratch.write(format!("tree/{name}"), noise(seed as u64 + 1, 8192));
    }
    let size = if format == "fat32" { "34M" } else { "1440K" };
    scratch
        .run(&format!("dufs-edit create old.img --format {format} --size {size} --from tree"))
        .exits(0);
    std::fs::copy(scratch.path("old.img"), scratch.path("new.img")).unwrap();
    scratch
}

/// The report, after checking that it covers every byte that differs.
fn diff(scratch: &Scratch) -> Value {
    let report = scratch.run("dufs-inspect diff --json old.img new.img").exits(1).json();
    let (mut old, mut new) = (scratch.read("old.img"), scratch.read("new.img"));
    let len = old.len().max(new.len());
    old.resize(len, 0xAA);
    new.resize(len, 0x55);
    for change in report["changes"].as_array().unwrap() {
        let [at, len] = ["offset", "length"].map(|key| change[key].as_u64().unwrap() as usize);
        let end = (at + len).min(old.len());
        old[at..end].copy_from_slice(&new[at..end]);
    }
    assert!(old == new, "a byte is in no change: {report:#}");
    report
}

/// "moved /a /b", for all but attributes.
fn files(report: &Value) -> Vec<String> {
    let files = report["files"].as_array().unwrap().iter();
    let words = |file: &Value| {
        let words = ["change", "from", "path"].iter().filter_map(|key| file[key].as_str());
        words.collect::<Vec<_>>().join(" ")
    };
    files.filter(|file| file["change"] != "attributes").map(words).collect()
}

#[test]
fn each_kind_of_change_is_told_in_every_format() {
    for format in FORMATS {
        let scratch = volumes(format);
        assert_eq!(scratch.run("dufs-inspect diff old.img new.img").exits(0).text(), "");
        scratch.run("dufs-inspect diff tree/ new.img").exits(0);
        scratch.write("more", noise(9, 8192));
        // The new file gets the place of the deleted one, and has not moved for that.
        let script = "rm /gone\nput more /added\nappend more /a\nmv /moves /d/moved\n\
                      mv /d/e /e\nwrite more /rewritten --at 0";
        scratch.feed("dufs-edit shell new.img", script).exits(0);
        let expected = [
            "modified /a",
            "added /added",
            "moved /moves /d/moved",
            "moved /d/e /e",
            "removed /gone",
            "modified /rewritten",
        ];
        let report = diff(&scratch);
        assert_eq!(files(&report), expected, "{format}");
        assert!(report["changes"].as_array().unwrap().len() < 150, "{format}");
        let against_host = scratch.run("dufs-inspect diff --json tree new.img").exits(1).json();
        assert_eq!(files(&against_host), expected, "{format}");
        scratch.run("dufs-inspect diff new.img tree").exits(1).prints("removed /added");
    }
}

#[test]
fn every_changed_byte_of_a_damaged_volume_is_in_a_change() {
    for format in FORMATS.into_iter().filter(|&format| format != "fat32") {
        let (scratch, mut random) = (volumes(format), fastrand::Rng::with_seed(7));
        let old = scratch.read("old.img");
        for reach in [600, 5000, 60_000] {
            let mut new = old.clone();
            for _ in 0..40 {
                new[random.usize(..reach.min(old.len()))] ^= 1 << random.u8(..8);
            }
            new.truncate(old.len() - reach % 1000);
            scratch.write("new.img", new);
            diff(&scratch);
        }
    }
}

#[test]
fn fields_are_named_and_runs_are_folded() {
    let scratch = volumes("fat12");
    scratch.write("more", noise(9, 2048));
    scratch.feed("dufs-edit shell new.img", "put more /added\nresize /a 8000").exits(0);
    let ran = scratch.run("dufs-inspect diff old.img new.img").exits(1);
    let ran = ran.prints("/a entry: ").prints("size 8192 → 8000");
    ran.prints("FAT 1: clusters 84-87 now a chain of /added");

    let scratch = volumes("xv6");
    scratch.write("more", noise(9, 4096));
    scratch.run("dufs-edit put new.img more /added").exits(0);
    let ran = scratch.run("dufs-inspect diff old.img new.img").exits(1);
    ran.prints("address 0-3: 0 (unused) → ").prints("now in use");
}

#[test]
fn a_byte_that_two_fat12_entries_share_is_told_of_the_one_that_changed() {
    let scratch = volumes("fat12");
    for (byte, structures) in [
        (0x10, json!(["entry 1001 of FAT 1"])),
        (0x01, json!(["entry 1000 of FAT 1"])),
        (0x21, json!(["entry 1000 of FAT 1", "entry 1001 of FAT 1"])),
    ] {
        scratch.patch("new.img", 512 + 1501, &[byte]);
        assert_eq!(column(&diff(&scratch)["changes"], "structure"), structures);
    }
}

#[test]
fn attributes_count_and_a_new_place_does_not() {
    let scratch = volumes("fat12");
    scratch.run("dufs-edit relocate new.img /a --size 64K").exits(0);
    scratch.patch("new.img", scratch.field_offset("new.img", "/gone", "attributes"), &[0x21]);
    let report = diff(&scratch);
    assert_eq!(column(&report["files"], "path"), json!(["/gone"]));
    assert_eq!(report["files"][0]["change"], "attributes");
}

#[test]
fn a_new_time_is_seen_wherever_the_format_keeps_it() {
    for (format, field) in [
        ("fat12", "modification time"),
        ("dufs", "edited time"),
        ("blockfat", "modified"),
        ("treefs", "modified"),
    ] {
        let scratch = volumes(format);
        let at = scratch.field_offset("new.img", "/a", field);
        let byte = scratch.read("new.img")[at as usize];
        scratch.patch("new.img", at, &[byte ^ 1]);
        assert_eq!(column(&diff(&scratch)["files"], "change"), json!(["attributes"]), "{format}");
    }
}

#[test]
fn findings_come_and_go_in_the_partition_that_has_them() {
    const START: u64 = 1 << 20;
    let scratch = Scratch::with_card();
    let card = scratch.read("card.img");
    let mut disk = [vec![0; START as usize], card.clone()].concat();
    let entry = [0, 0x83, 2048, card.len() as u32 / 512].map(u32::to_le_bytes);
    disk[446..462].copy_from_slice(entry.as_flattened());
    disk[510..512].copy_from_slice(&[0x55, 0xAA]);
    scratch.write("old.img", &disk);
    scratch.write("new.img", &disk);
    scratch.run("dufs-inspect diff --partition 1 card.img new.img").exits(0);

    scratch.damage("new.img", START);
    scratch.patch("new.img", 446, &[0x80]);
    scratch.patch("new.img", 9000, b"boot loader");
    let report = diff(&scratch);
    assert_eq!(column(&report["changes"], "partition"), json!([null, null, 1]));
    assert_eq!(report["changes"][1]["structure"], "space outside the partitions");
    assert_eq!(report["changes"][2]["field"], "free clusters");
    assert_eq!(column(&report["findings"], "change"), json!(["added"]));
    let back = scratch.run("dufs-inspect diff new.img old.img").exits(1).says("is damaged");
    back.prints("Findings of partition 1\n gone error[free-count-wrong]");
}

#[test]
fn the_files_of_an_unreadable_volume_are_not_called_removed() {
    let scratch = volumes("fat12");
    scratch.write("new.img", noise(3, 100_000));
    assert_eq!(diff(&scratch)["files"], json!([]));
    scratch.run("dufs-inspect diff old.img new.img").exits(1).says("Only its bytes are compared");
    scratch.run("dufs-inspect diff tree new.img").exits(8).says("new.img");
    scratch.run("dufs-inspect diff old.img absent.img").exits(8).says("absent.img");
}

#[test]
fn a_finding_is_ignored_by_its_path_and_left_by_a_repair() {
    let scratch = volumes("fat12");
    for path in ["/a", "/d/e/deep"] {
        scratch.patch("new.img", scratch.field_offset("new.img", path, "short name") + 1, b"?");
    }
    let ran = scratch.run("dufs-fsck -q old.img new.img absent.img").exits(12);
    let lines = ran.text().lines().map(String::from).collect::<Vec<_>>();
    assert_eq!(lines[0], "old.img: fat12, clean");
    assert!(lines[1].starts_with("new.img: fat12, damaged (name-invalid)"), "{lines:?}");
    assert_eq!(lines[2..], ["absent.img: failed", "3 volumes: 1 clean, 1 damaged, 1 failed"]);

    scratch.run("dufs-fsck --ignore name-invalid:/d,name-invalid:/a* new.img").exits(0);
    scratch.run("dufs-fsck --ignore name-invalid: new.img").exits(16);
    let ran = scratch.run("dufs-fsck --ignore name-invalid:/d/* new.img").exits(4);
    ran.prints("--repair --ignore 'name-invalid:/d/*'");
    scratch.run("dufs-fsck --repair --ignore name-invalid:/d/* new.img").exits(1);
    let report = scratch.run("dufs-fsck --json new.img").exits(4).json();
    assert_eq!(column(&report["volumes"][0]["findings"], "path"), json!(["/d/e/d?ep"]));
    let report = scratch.run("dufs-inspect diff --json tree new.img").exits(1).json();
    assert_eq!(column(&report["files"], "change"), json!(["moved", "moved"]), "content is kept");
}

#[test]
fn a_mistyped_command_is_not_taken_for_the_older_image() {
    let scratch = Scratch::with_card();
    for line in ["lss card.img", "lss card.img /", "lss -R card.img", "--json lss card.img"] {
        scratch.run(&format!("dufs-inspect {line}")).exits(16).says("'ls'");
    }
    scratch.write("lss", scratch.read("card.img"));
    scratch.run("dufs-inspect lss card.img").exits(16).says("two images");
}
