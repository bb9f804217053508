//! The modes of `dufs-fsck`, and its journal as a user meets it.

use std::path::Path;

use serde_json::json;

use crate::common::{Scratch, column};
use crate::corpus::unpack;

/// A scratch directory with the corpus case as `card.img`, and the image's bytes.
pub fn with_case(name: &str) -> (Scratch, Vec<u8>) {
    let scratch = Scratch::new();
    let case = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(name);
    let bytes = unpack(&case, &scratch, "card.img");
    (scratch, bytes)
}

fn codes(scratch: &Scratch, flags: &str) -> serde_json::Value {
    let report = scratch.run(&format!("dufs-fsck --json {flags} card.img")).json();
    column(&report["volumes"][0]["findings"], "code")
}

#[test]
fn a_dry_run_and_an_output_leave_the_image_alone() {
    let (scratch, before) = with_case("fat/chain-loop");
    scratch.run("dufs-fsck --repair --dry-run card.img").exits(4).prints("nothing was written");
    scratch.run("dufs-fsck --repair --output new.img card.img").exits(1);
    scratch.run("dufs-fsck new.img").exits(0);
    scratch.run("dufs-fsck --repair --output new.img card.img").exits(8).says("already exists");
    assert!(scratch.read("card.img") == before && !scratch.path("card.img.undo").exists());
}

#[test]
fn preen_leaves_what_would_lose_data() {
    let (scratch, _) = with_case("fat/chain-reaches-bad");
    scratch.run("dufs-fsck --preen card.img").exits(4).prints("--repair makes them too");
    assert_eq!(codes(&scratch, ""), json!(["chain-reaches-bad"]));
    scratch.run("dufs-fsck --repair card.img").exits(1);
}

#[test]
fn preen_does_not_touch_an_image_whose_missing_end_holds_files() {
    let (scratch, whole) = with_case("fat/chain-loop");
    scratch.write("card.img", &whole[..6000]);
    scratch
        .run("dufs-fsck --preen card.img")
        .exits(4)
        .prints("depend on the fix for image-truncated");
    assert!(scratch.read("card.img") == whole[..6000]);
}

#[test]
fn no_report_or_extracted_file_replaces_an_image_or_its_journal() {
    let scratch = Scratch::with_card();
    scratch.feed("dufs-edit put card.img - /card.img", "inner").exits(0);
    let before = scratch.read("card.img");
    scratch.write("other.img", &before);
    for flags in
        ["--junit card.img", "-y --junit other.img.undo", "-y -o new.img --junit ./new.img"]
    {
        scratch.run(&format!("dufs-fsck {flags} other.img")).exits(16).says("--junit");
    }
    scratch.run("dufs-inspect extract --overwrite card.img .").exits(8).says("the image itself");
    assert!(scratch.read("card.img") == before);
    for _ in 0..2 {
        scratch.run("dufs-fsck --junit out.xml card.img").exits(0);
    }
}

#[test]
fn interactive_makes_only_the_fixes_that_are_accepted() {
    let (scratch, _) = with_case("fat/bad-names");
    scratch.feed("dufs-fsck --interactive card.img", "y\nn\ny\ny\n").exits(4);
    assert_eq!(codes(&scratch, ""), json!(["name-duplicate", "time-invalid"]));
}

#[test]
fn strict_and_ignore_change_what_counts() {
    let (scratch, _) = with_case("fat/gpt-header-damaged");
    scratch.run("dufs-fsck card.img").exits(0);
    scratch.run("dufs-fsck --strict card.img").exits(4);
    scratch.run("dufs-fsck --strict --ignore partition-table-damaged card.img").exits(0);
    scratch.run("dufs-fsck --ignore no-such-code card.img").exits(16);
}

#[test]
fn many_images_are_reported_in_order_and_their_statuses_joined() {
    let scratch = Scratch::with_card();
    scratch.write("bad.img", scratch.read("card.img"));
    scratch.damage("bad.img", 0);
    let names = ["bad.img", "card.img", "missing.img", "card.img"];
    let ran =
        scratch.run(&format!("dufs-fsck --json --junit out.xml {}", names.join(" "))).exits(4 | 8);
    assert_eq!(column(&ran.json()["volumes"], "image"), json!(names));
    assert_eq!(
        column(&ran.json()["volumes"], "status"),
        json!(["damaged", "clean", "failed", "clean"])
    );
    let xml = String::from_utf8(scratch.read("out.xml")).unwrap();
    assert_eq!((xml.matches("<failure").count(), xml.matches("<error").count()), (1, 1), "{xml}");
}

#[test]
fn a_hostile_name_stays_text_in_every_report() {
    let (scratch, _) = with_case("fat/chain-loop");
    let at = scratch.field_offset("card.img", "/README.TXT", "short name");
    scratch.patch("card.img", at, b"\x1b[2J<&\"");
    let text = scratch.run("dufs-fsck --junit out.xml card.img").exits(4).prints("\\x1b[2J").text();
    let xml = String::from_utf8(scratch.read("out.xml")).unwrap();
    assert!(
        !text.contains('\x1b') && !xml.contains('\x1b') && xml.contains("&lt;&amp;&quot;"),
        "{xml}"
    );
}

#[test]
fn undo_takes_back_one_repair_at_a_time() {
    let (scratch, first) = with_case("fat/bad-names");
    scratch.run("dufs-fsck --repair --ignore name-invalid card.img").exits(1);
    let second = scratch.read("card.img");
    scratch.run("dufs-fsck --repair card.img").exits(1);
    for earlier in [second, first] {
        scratch.run("dufs-fsck --undo card.img").exits(0).prints("fat12, damaged");
        assert!(scratch.read("card.img") == earlier);
    }
    scratch.run("dufs-fsck --undo card.img").exits(8).says("nothing to undo");
}

#[test]
fn undo_refuses_once_the_volume_has_changed() {
    let (scratch, _) = with_case("fat/chain-loop");
    scratch.run("dufs-fsck --repair card.img").exits(1);
    scratch.run("dufs-edit mkdir card.img /new").exits(0);
    let changed = scratch.read("card.img");
    scratch.run("dufs-fsck --undo card.img").exits(8).says("has changed since");
    scratch.run("dufs-fsck card.img").exits(0);
    assert!(scratch.read("card.img") == changed);
}

/// The journal of a repair of `fat/bad-names`, as version 1 wrote it.
const SAMPLE_JOURNAL: &[u8] = include_bytes!("../journals/version-1.undo");

#[test]
fn a_journal_of_version_1_can_be_finished_and_undone() {
    const DONE_RECORD: usize = 12;
    let (scratch, damaged) = with_case("fat/bad-names");
    scratch.write("card.img.undo", &SAMPLE_JOURNAL[..SAMPLE_JOURNAL.len() - DONE_RECORD]);
    assert!(codes(&scratch, "").as_array().unwrap().contains(&json!("job-unfinished")));
    assert!(scratch.read("card.img") == damaged);
    scratch.run("dufs-fsck --repair card.img").exits(1).prints("job-unfinished");
    scratch.run("dufs-fsck card.img").exits(0);
    assert!(scratch.read("card.img.undo") == SAMPLE_JOURNAL);
    scratch.run("dufs-fsck --undo card.img").exits(0);
    assert!(scratch.read("card.img") == damaged);
}

#[test]
fn a_journal_of_another_image_or_a_later_release_is_not_applied() {
    let (scratch, before) = with_case("fat/chain-loop");
    scratch.write("card.img.undo", b"DUFSUNDO\x02\0\0\0");
    assert_eq!(codes(&scratch, ""), json!(["chain-loop"]));
    scratch.run("dufs-fsck --repair card.img").exits(8).says("later dufs-tools");
    scratch.write("card.img.undo", &SAMPLE_JOURNAL[..SAMPLE_JOURNAL.len() - 12]);
    assert_eq!(codes(&scratch, ""), json!(["chain-loop"]));
    scratch.run("dufs-fsck --undo card.img").exits(8);
    assert!(scratch.read("card.img") == before);
    scratch.run("dufs-fsck --repair card.img").exits(1);
    assert!(scratch.path("card.img.undo.stale-1").exists());
}

#[test]
fn what_a_full_volume_has_no_room_for_is_salvaged() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create card.img --format fat12 --size 64K").exits(0);
    let free = scratch.run("dufs-fsck --json card.img").json()["volumes"][0]["stats"]["free_bytes"]
        .as_u64()
        .unwrap();
    let content = crate::common::noise(1, free as usize);
    scratch.feed("dufs-edit put card.img - /A", content.clone()).exits(0);
    scratch.feed("dufs-edit put card.img - /B", []).exits(0);
    // The times are copied too. If the clock had moved on, the clusters would go to the later file.
    let at = |path| scratch.field_offset("card.img", path, "attributes");
    let all_but_the_name = scratch.read("card.img")[at("/A") as usize..][..21].to_vec();
    scratch.patch("card.img", at("/B"), &all_but_the_name);
    scratch.run("dufs-fsck --repair card.img").exits(4).prints("--salvage DIR");
    scratch
        .run("dufs-fsck --repair --salvage saved card.img")
        .exits(1)
        .prints("the file is shortened");
    assert!(scratch.run("dufs-inspect cat card.img /A").stdout == content);
    assert!(scratch.tree("saved").into_values().flatten().eq([content]));
}

#[test]
fn defragmenting_joins_every_file_once_and_refuses_damage() {
    let (scratch, before) = with_case("dufs/clean-fragmented");
    scratch.run("dufs-inspect extract card.img before").exits(0);
    let plan = |flags: &str| {
        scratch.run(&format!("dufs-fsck --defrag --json {flags} card.img")).exits(0).json()["volumes"][0].clone()
    };
    let dry = plan("--dry-run")["defrag"].clone();
    assert!(
        dry["fragments_before"].as_u64() > dry["fragments_after"].as_u64()
            && dry["bytes_to_move"] != 0
    );
    assert!(scratch.read("card.img") == before);
    assert_eq!(plan("")["stats"]["fragmented"], 0);
    let packed = scratch.read("card.img");
    assert_eq!(plan("")["defrag"]["bytes_to_move"], 0);
    assert!(scratch.read("card.img") == packed && !scratch.path("card.img.undo").exists());
    scratch.run("dufs-inspect extract card.img after").exits(0);
    assert!(scratch.tree("before") == scratch.tree("after"));
    scratch.damage("card.img", 0);
    scratch.run("dufs-fsck --defrag card.img").exits(4).says("--repair");
}
