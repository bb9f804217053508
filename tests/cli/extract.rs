//! `dufs-inspect extract`, and the harm that it must not do to the host.

use std::os::unix::fs::symlink;
use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::common::{Ran, Scratch, column};

/// Overwrites the name of a DUFS record, as no edit would.
fn misname(scratch: &Scratch, path: &str, name: &str) {
    let mut field: Vec<u8> = name.encode_utf16().flat_map(u16::to_be_bytes).collect();
    field.resize(64, 0);
    scratch.patch("card.img", scratch.field_offset("card.img", path, "name"), &field);
}

#[test]
fn the_whole_tree_a_directory_or_a_file_is_copied() {
    let scratch = Scratch::with_card();
    scratch.run("dufs-inspect extract card.img a/b").exits(0).prints("4 files and 2 directories");
    assert!(scratch.tree("a/b") == scratch.tree("tree"));
    scratch.run("dufs-inspect extract card.img part /docs").exits(0);
    let report =
        scratch.run("dufs-inspect extract --json --sync card.img part hello.txt").exits(0).json();
    assert_eq!((&report["files"], &report["bytes"]), (&json!(1), &json!(13)));
    assert!(scratch.tree("part") == scratch.tree("tree"));
}

#[test]
fn files_and_directories_keep_their_times_as_local_time() {
    let scratch = Scratch::with_card();
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1_600_000_000);
    let mut put = scratch.command("dufs-edit create old.img --format dufs --size 256K --from tree");
    put.env("SOURCE_DATE_EPOCH", "1600000000");
    Ran::of(put, []).exits(0);
    let mut extract = scratch.command("dufs-inspect extract old.img out");
    extract.env("TZ", "EST5");
    Ran::of(extract, []).exits(0);
    for path in ["out/hello.txt", "out/docs", "out/docs/old/note.txt"] {
        let modified = scratch.path(path).metadata().unwrap().modified().unwrap();
        assert_eq!(modified, time + Duration::from_secs(5 * 3600), "{path}");
    }
}

#[test]
fn a_file_in_the_way_stops_everything_unless_it_may_be_overwritten() {
    let scratch = Scratch::with_card();
    scratch.write("out/hello.txt", "mine");
    scratch.write("out/docs/other", "also mine");
    let before = scratch.tree("out");
    let refusal = scratch.run("dufs-inspect extract card.img out").exits(8);
    refusal.says("out/hello.txt already exists").says("--overwrite");
    assert_eq!(scratch.tree("out"), before);
    scratch.run("dufs-inspect extract --overwrite card.img out").exits(0);
    scratch.write("tree/docs/other", "also mine");
    assert!(scratch.tree("out") == scratch.tree("tree"));
}

#[test]
fn nothing_is_written_through_a_link() {
    for (link, target, overwritten) in [
        ("docs", "../outside", 8),
        ("hello.txt", "../outside/precious", 0),
        ("hello.txt", "../outside/absent", 0),
    ] {
        let scratch = Scratch::with_card();
        scratch.write("outside/precious", "precious");
        scratch.write("out/keep", "");
        symlink(target, scratch.path("out").join(link)).unwrap();
        let outside = scratch.tree("outside");
        scratch.run("dufs-inspect extract card.img out").exits(8).says("Nothing was written");
        scratch.run("dufs-inspect extract --overwrite card.img out").exits(overwritten);
        assert_eq!(scratch.tree("outside"), outside);
    }
}

#[test]
fn overwriting_a_hard_link_leaves_its_other_name_alone() {
    let scratch = Scratch::with_card();
    scratch.write("out/keep", "precious");
    std::fs::hard_link(scratch.path("out/keep"), scratch.path("out/hello.txt")).unwrap();
    scratch.run("dufs-inspect extract --overwrite card.img out").exits(0);
    assert_eq!(scratch.read("out/keep"), b"precious");
    assert_eq!(scratch.read("out/hello.txt"), b"Hello, world\n");
}

#[test]
fn names_that_lead_elsewhere_are_mapped_and_reported() {
    let scratch = Scratch::with_card();
    misname(&scratch, "/docs/old/note.txt", "../../../up");
    misname(&scratch, "/docs/old", "..");
    misname(&scratch, "/hello.txt", "../escaped");
    let ran = scratch.run("dufs-inspect extract card.img jail/a/out").exits(0);
    ran.prints("/../escaped -> jail/a/out/.._escaped").prints("/docs/.. -> jail/a/out/docs/_..");
    assert_eq!(scratch.tree("jail").len(), scratch.tree("jail/a/out").len() + 2);
    assert_eq!(scratch.read("jail/a/out/.._escaped"), b"Hello, world\n");
    assert_eq!(scratch.read("jail/a/out/docs/_../.._.._.._up"), b"an old note\n");
}

#[test]
fn a_file_and_a_directory_of_one_name_are_both_kept() {
    let scratch = Scratch::with_card();
    misname(&scratch, "/hello.txt", "docs");
    scratch.run("dufs-inspect cat card.img docs").exits(0).prints("Hello");
    scratch.run("dufs-inspect ls card.img docs").exits(0).prints("big.bin");
    scratch.run("dufs-inspect stat --kind dir card.img docs").exits(0).prints("kind dir");
    let report = scratch.run("dufs-inspect extract --json card.img out").exits(0).json();
    assert_eq!(column(&report["renamed"], "to"), json!(["out/docs~1"]));
    assert_eq!(scratch.read("out/docs~1"), b"Hello, world\n");
    assert!(scratch.tree("out/docs") == scratch.tree("tree/docs"));
}

#[test]
fn a_write_that_fails_leaves_no_partial_file() {
    let scratch = Scratch::with_card();
    let inspect = scratch.command("dufs-inspect").get_program().to_owned();
    let mut limited = scratch.command("sh -c");
    limited.arg("ulimit -f 8; exec \"$0\" extract card.img out").arg(inspect);
    Ran::of(limited, []).exits(8).says("cannot write out/docs/big.bin");
    assert!(!scratch.path("out/docs/big.bin").exists());
}

#[test]
fn cross_linked_entries_do_not_fill_the_host_unless_that_is_asked_for() {
    let scratch = Scratch::new();
    scratch.write("tree/BIG.BIN", crate::common::noise(1, 600_000));
    scratch.run("dufs-edit create card.img --format fat12 --size 1M --from tree").exits(0);
    let image = scratch.read("card.img");
    let at = image.windows(11).position(|name| name == b"BIG     BIN").unwrap();
    for number in 1..10 {
        let mut entry = image[at..at + 32].to_vec();
        entry[3] = b'0' + number as u8;
        scratch.patch("card.img", (at + 32 * number) as u64, &entry);
    }
    for command in ["extract", "rescue"] {
        let line = format!("dufs-inspect {command} card.img {command}");
        scratch.run(&line).exits(8).says("more than 4 times").says("--no-size-limit");
        assert!(!scratch.path(command).exists());
        scratch.run(&format!("{line} --no-size-limit")).prints("10 files");
    }
    scratch.run("dufs-inspect extract card.img one /BIG.BIN").prints("1 file");

    let (before, line) = (scratch.read("card.img"), "dufs-fsck --repair --salvage rest card.img");
    let refused = scratch.run(line).exits(8);
    assert!(format!("{}{}", refused.text(), refused.stderr).contains("--no-size-limit"));
    assert!(!scratch.path("rest").exists() && scratch.read("card.img") == before);
    scratch.run(&format!("{line} --no-size-limit")).exits(1);
    let (saved, original) = (scratch.tree("rest"), scratch.read("tree/BIG.BIN"));
    assert!(saved.len() == 9 && saved.values().all(|file| file.as_ref() == Some(&original)));
}
