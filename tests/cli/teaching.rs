//! The teaching formats: detection, lost superblocks, limits and hard links.

use crate::common::{Scratch, noise};

/// Each format and dialect, with the offset and length of its superblock.
const DIALECTS: [(&str, &str, u64, usize); 7] = [
    ("xv6", "riscv", 1024, 32),
    ("xv6", "x86", 512, 28),
    ("xv6", "no-log", 512, 12),
    ("inodefs", "table", 0, 20),
    ("inodefs", "overlay", 0, 20),
    ("blockfat", "plain", 0, 20),
    ("blockfat", "counted", 0, 20),
];

/// With `v.img`, which holds `tree/`.
fn volume(format: &str, dialect: &str) -> Scratch {
    let scratch = Scratch::with_card();
    let options =
        if dialect.is_empty() { String::new() } else { format!("--dialect {dialect} --size 1M") };
    scratch
        .run(&format!("dufs-edit create v.img --format {format} {options} --from tree"))
        .exits(0);
    scratch
}

fn format_of(scratch: &Scratch, image: &str, status: i32) -> String {
    let report = scratch.run(&format!("dufs-fsck --json {image}")).exits(status).json();
    report["volumes"][0]["format"].as_str().unwrap().into()
}

#[test]
fn a_lost_superblock_is_rebuilt_from_the_evidence() {
    for (format, dialect, at, len) in DIALECTS {
        let scratch = volume(format, dialect);
        scratch.run("dufs-inspect extract v.img before").exits(0);
        scratch.patch("v.img", at, &vec![0; len]);
        let report = scratch.run(&format!("dufs-fsck --repair --format {format} v.img")).exits(1);
        let codes = ["[sectors-destroyed]", "[geometry-wrong]"];
        assert!(codes.iter().any(|code| report.text().contains(code)), "{}", report.text());
        assert_eq!(format_of(&scratch, "v.img", 0), format);
        scratch.run("dufs-inspect info v.img").exits(0).prints(dialect);
        scratch.run("dufs-inspect extract v.img after").exits(0);
        assert!(scratch.tree("after") == scratch.tree("before"), "{format} {dialect}");
    }
}

#[test]
fn a_volume_without_its_superblock_is_not_taken_for_another_format() {
    for (format, dialect, at, len) in DIALECTS {
        let scratch = volume(format, dialect);
        scratch.patch("v.img", at, &noise(7, len));
        let report = scratch.run("dufs-fsck --json v.img").json();
        let found = &report["volumes"][0]["format"];
        assert!(found == format || report["status"] == "failed", "{dialect} was taken for {found}");
    }
}

#[test]
fn random_bytes_are_no_volume_even_when_a_format_is_named() {
    let scratch = Scratch::new();
    scratch.write("noise.img", noise(3, 1 << 20));
    scratch.run("dufs-fsck noise.img").exits(8).says("unknown format");
    for format in ["xv6", "inodefs", "blockfat", "treefs"] {
        scratch.run(&format!("dufs-fsck --repair --format {format} noise.img")).exits(8);
    }
    assert!(scratch.read("noise.img") == noise(3, 1 << 20));
}

#[test]
fn refusals_name_the_limit_and_change_nothing() {
    let cases = [
        ("xv6", "riscv", "resize v.img /hello.txt 274433", "274432 bytes"),
        ("xv6", "x86", "resize v.img /hello.txt 71681", "71680 bytes"),
        ("xv6", "no-log", "mkdir v.img /fifteen_letters", "14 bytes"),
        ("inodefs", "overlay", "resize v.img /hello.txt 53249", "13 blocks"),
        ("inodefs", "table", "resize v.img /hello.txt 9M", "2060 blocks"),
        ("inodefs", "table", "mkdir v.img /fourteen_chars", "13 bytes"),
        ("inodefs", "overlay", "put -r v.img many /many", "127 inodes"),
        ("inodefs", "table", "put -r v.img many /many", "256 entries"),
        ("blockfat", "plain", "mkdir v.img /twenty_four_letters_long", "23 bytes"),
        ("blockfat", "counted", "resize v.img /hello.txt 4G", "4294967295 bytes"),
    ];
    for (format, dialect, edit, limit) in cases {
        let scratch = volume(format, dialect);
        if edit.contains("many") {
            for n in 0..256 {
                scratch.write(format!("many/{n}"), "");
            }
        }
        let before = scratch.read("v.img");
        let refusal = scratch.run(&format!("dufs-edit {edit}")).says(limit);
        assert_ne!(refusal.status, Some(0), "{edit}");
        assert!(scratch.read("v.img") == before, "{edit}");
    }
}

#[test]
fn an_xv6_file_keeps_its_content_until_its_last_name_goes() {
    let scratch = volume("xv6", "riscv");
    // The entry of /docs/empty comes to name the inode of /hello.txt, which the repair counts.
    let image = scratch.read("v.img");
    let entry_of =
        |name: &[u8]| image.windows(name.len()).position(|bytes| bytes == name).unwrap() - 2;
    scratch.patch("v.img", scratch.field_offset("v.img", "/docs/empty", "type"), &[0; 64]);
    scratch.patch("v.img", entry_of(b"empty\0") as u64, &image[entry_of(b"hello.txt\0")..][..2]);
    scratch.run("dufs-fsck --repair v.img").exits(1).prints("it has 2 names");

    scratch.feed("dufs-edit append v.img - /docs/empty", "again\n").exits(0);
    scratch.run("dufs-inspect cat v.img /hello.txt").exits(0).prints("Hello, world\nagain\n");
    scratch.run("dufs-edit rm v.img /hello.txt").exits(0);
    scratch.run("dufs-fsck --defrag v.img").exits(0);
    scratch.run("dufs-inspect cat v.img /docs/empty").exits(0).prints("Hello, world\nagain\n");
}

#[test]
fn treefs_has_nothing_to_defragment_and_no_lost_space() {
    let scratch = volume("treefs", "");
    let before = scratch.read("v.img");
    scratch.run("dufs-fsck --defrag v.img").exits(0).prints("nothing to do");
    assert!(scratch.read("v.img") == before);
    let map = scratch.run("dufs-inspect map --json v.img").exits(0).json();
    assert_eq!(map["lost_runs"], serde_json::json!([]));
}

#[test]
fn a_treefs_image_inside_a_file_that_is_cut_short_stays_content() {
    let scratch = volume("treefs", "");
    scratch.write("outer/inner.img", scratch.read("v.img"));
    scratch.run("dufs-edit create outer.img --format treefs --from outer").exits(0);
    let whole = scratch.read("outer.img");
    scratch.write("outer.img", &whole[..4096]);
    scratch.run("dufs-fsck --repair outer.img").exits(1);
    let listing = scratch.run("dufs-inspect ls -R --json outer.img").exits(0).json();
    assert_eq!(crate::common::column(&listing, "path"), serde_json::json!(["/inner.img"]));
}

#[test]
fn an_empty_treefs_image_needs_its_format_named() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format treefs").exits(0);
    scratch.run("dufs-edit mkdir v.img /docs").exits(8).says("--format");
    scratch.run("dufs-edit mkdir --format treefs v.img /docs").exits(0);
    assert_eq!(format_of(&scratch, "v.img", 0), "treefs");
}

#[test]
fn whois_takes_blocks_before_the_data_and_inodes_that_are_free_or_impossible() {
    let scratch = volume("xv6", "x86");
    let whois = |at: &str| scratch.run(&format!("dufs-inspect whois v.img {at}"));
    whois("block32").exits(0).prints("offset 0x4000");
    whois("block1").exits(0).prints("superblock");
    whois("inode150").exits(0).prints("free inode 150");
    whois("block9999").exits(8).says("there is no block 9999");
    scratch.patch("v.img", 2 * 512, &[1, 0, 0, 0, 0x0F, 0x27, 0, 0]);
    scratch.run("dufs-fsck v.img").exits(4).prints("block 9999");
    whois("block9999").exits(0).prints("log header").says("there is no block 9999");
}

#[test]
fn whois_and_hex_say_whether_they_show_the_log_replayed() {
    let scratch = volume("xv6", "x86");
    let inodes = scratch.read("v.img")[32 * 512..][..512].to_vec();
    scratch.patch("v.img", 3 * 512, &inodes);
    scratch.patch("v.img", 2 * 512, &[1, 0, 0, 0, 32, 0, 0, 0]);
    let run = |words: &str| scratch.run(&format!("dufs-inspect {words}")).exits(0);
    run("whois v.img 0x4040").prints("after the log is replayed, from its copy at 0x640");
    assert_eq!(run("whois --json v.img 0x4040").json()["replayed_from"], 0x640);
    assert!(run("whois --json v.img 0x4200").json()["replayed_from"].is_null());
    for at in ["0x4040", "block32", "/"] {
        run(&format!("hex v.img --at {at} --length 16")).says("in the image now");
    }
}

#[test]
fn an_erased_blockfat_root_does_not_take_the_directory_after_it() {
    let scratch = Scratch::new();
    scratch.write("tree/a/f", noise(1, 700));
    scratch
        .run("dufs-edit create v --format blockfat --size 2M --cluster 512 --from tree")
        .exits(0);
    scratch.patch("v", scratch.field_offset("v", "/a", "name") / 512 * 512, &[0xFF; 512]);
    scratch.run("dufs-fsck --repair v").exits(1);
    scratch.run("dufs-inspect extract v out").exits(0);
    let (path, content) = scratch.tree("out").into_iter().find(|(_, data)| data.is_some()).unwrap();
    assert!(path.starts_with("lost+found") && content == Some(noise(1, 700)), "{path:?}");
}
