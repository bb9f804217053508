//! `dufs-edit reserve` and `relocate`.

use crate::common::{Scratch, lacks, noise};

/// Where each run of a file starts in `v.img`.
fn runs(scratch: &Scratch, path: &str) -> Vec<u64> {
    let stat = scratch.run(&format!("dufs-inspect stat --json v.img {path}")).json();
    stat["runs"].as_array().unwrap().iter().map(|run| run["offset"].as_u64().unwrap()).collect()
}

fn free_bytes(scratch: &Scratch) -> usize {
    let report = scratch.run("dufs-fsck --dffs --json v.img").json();
    report["volumes"][0]["stats"]["free_bytes"].as_u64().unwrap() as usize
}

/// A full volume whose `/split` lies on both sides of `/between`. `tree/` has the same files.
fn full_and_fragmented(format: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.run(&format!("dufs-edit create v.img --size 200K --format {format}")).exits(0);
    scratch.write("half", noise(1, 4096));
    scratch.write("tree/split", noise(1, 4096).repeat(2));
    scratch.write("tree/between", noise(2, 5000));
    let script = "put half split\nput tree/between between\nappend half split";
    scratch.feed("dufs-edit shell v.img", script).exits(0);
    // Less room for an index block, where the format has them.
    scratch.write("tree/rest", noise(3, free_bytes(&scratch) - 4096));
    scratch.run("dufs-edit put v.img tree/rest /rest").exits(0);
    assert_eq!(runs(&scratch, "/split").len(), 2, "{format}");
    scratch
}

#[test]
fn relocate_slides_other_files_aside_when_no_free_run_is_long_enough() {
    for format in ["fat12", "dufs", "blockfat", "xv6", "inodefs --dialect table"] {
        let scratch = full_and_fragmented(format);
        scratch.run("dufs-edit relocate v.img /split").exits(0);
        assert_eq!(runs(&scratch, "/split").len(), 1, "{format}");
        scratch.run("dufs-fsck --strict v.img").exits(0);
        for name in ["split", "between", "rest"] {
            let content = scratch.run(&format!("dufs-inspect cat v.img /{name}")).stdout;
            assert!(content.starts_with(&scratch.read(format!("tree/{name}"))), "{format} {name}");
        }
        let before = scratch.read("v.img");
        scratch.run("dufs-edit relocate v.img /split").exits(0);
        assert!(scratch.read("v.img") == before, "{format}");
    }
}

#[test]
fn a_run_that_cannot_be_made_is_answered_with_the_largest_that_can() {
    let scratch = full_and_fragmented("fat12 --cluster 512");
    let before = scratch.read("v.img");
    scratch
        .run("dufs-edit relocate v.img /split --size 13K")
        .exits(8)
        .says("largest possible run is 24 clusters");
    scratch.run("dufs-edit relocate v.img /split --size 1K").exits(8).says("larger size");
    scratch.run("dufs-edit relocate v.img / --size 8K").exits(8).says("fixed size");
    // A system file stays where it is, so the gaps on its two sides cannot be gathered.
    let attributes = scratch.field_offset("v.img", "/rest", "attributes");
    assert!(scratch.read("v.img") == before);
    scratch.patch("v.img", attributes, &[0x04]);
    scratch
        .run("dufs-edit relocate v.img /split --size 12K")
        .exits(8)
        .says("largest possible run is 16 clusters");
    scratch.patch("v.img", attributes, &[0x20]);
    scratch.run("dufs-edit relocate v.img /split --size 12K").exits(0);
    assert_eq!(free_bytes(&scratch), 0);
}

#[test]
fn a_file_grows_into_what_was_reserved_without_moving() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format fat16 --size 8M").exits(0);
    scratch.feed("dufs-edit put v.img - /log", []).exits(0);
    scratch.run("dufs-edit reserve v.img /log 100K").exits(0).says("Plain FAT checkers");
    let free = free_bytes(&scratch);
    scratch.run("dufs-fsck --dffs v.img").exits(0).prints("headroom");
    scratch.run("dufs-fsck v.img").exits(4);
    if !lacks(&["fsck.fat"]) {
        scratch.run("fsck.fat -n v.img").exits(1);
    }
    scratch.run("dufs-edit mkdir v.img /d").exits(4).says("add --dffs");
    for call in ["append", "put", "append"] {
        let len = if call == "put" { 10 } else { 50_000 };
        scratch.feed(&format!("dufs-edit --dffs {call} v.img - /log"), noise(1, len)).exits(0);
        assert_eq!(free_bytes(&scratch), free, "{call}");
    }
    scratch.run("dufs-edit reserve v.img /log 0").exits(0);
    scratch.run("dufs-fsck --strict v.img").exits(0);
    assert!(
        scratch.run("dufs-inspect cat v.img /log").stdout
            == [noise(1, 10), noise(1, 50_000)].concat()
    );
}

#[test]
fn a_directory_moves_with_its_dot_entries() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format fat32 --size 40M").exits(0);
    scratch.feed("dufs-edit shell v.img", "mkdir -p /a/b\nmkdir /c").exits(0);
    for path in ["/a", "/"] {
        let before = runs(&scratch, path);
        scratch.run(&format!("dufs-edit relocate v.img {path} --size 8K")).exits(0);
        assert_ne!(runs(&scratch, path), before);
        scratch.run("dufs-fsck --strict v.img").exits(0);
    }
    scratch.run("dufs-edit relocate v.img /a --size 3M").exits(8).says("2 MiB at most");
}

#[test]
fn a_format_without_headroom_refuses_to_reserve() {
    let scratch = Scratch::with_card();
    scratch.run("dufs-edit reserve card.img /hello.txt 8K").exits(8).says("cannot reserve more");
}
