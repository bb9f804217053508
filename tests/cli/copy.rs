//! `dufs-inspect copy`.

use std::path::Path;

use serde_json::Value;

use crate::common::{Scratch, noise};
use crate::corpus::unpack;

fn has(image: &[u8], piece: &[u8]) -> bool {
    memchr::memmem::find(image, piece).is_some()
}

fn has_name(image: &[u8], name: &str) -> bool {
    [name.to_string(), name.to_uppercase()].iter().any(|name| {
        let wide: Vec<u8> = name.encode_utf16().flat_map(u16::to_le_bytes).collect();
        // Without its last zero, it is also found in the other byte order.
        has(image, name.as_bytes()) || has(image, &wide[..wide.len() - 1])
    })
}

/// Each finding's code and offset.
fn findings(scratch: &Scratch, image: &str) -> Vec<String> {
    let report = scratch.run(&format!("dufs-fsck --json {image}")).json();
    let all = report["volumes"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|it| it["findings"].as_array().unwrap());
    let mut all: Vec<String> = all.map(|it| format!("{} {}", it["code"], it["offset"])).collect();
    all.sort();
    all
}

#[test]
fn a_plain_copy_has_every_byte_and_never_overwrites() {
    let scratch = Scratch::with_card();
    scratch.run("dufs-inspect copy card.img new.img").exits(0);
    assert!(scratch.read("new.img") == scratch.read("card.img"));
    scratch.run("dufs-inspect copy card.img new.img").exits(8).says("already exists");
    scratch.run("dufs-inspect copy --offset 1000 card.img rest.img").exits(0);
    assert!(scratch.read("rest.img") == scratch.read("card.img")[1000..]);
    scratch.run("dufs-inspect copy --scramble-names card.img other.img").exits(16);
}

#[test]
fn a_metadata_copy_has_no_content_slack_or_deleted_data_and_scrambled_no_name() {
    for (format, size) in [
        ("fat12", "1440K"),
        ("exfat", "4M"),
        ("dufs", "1M"),
        ("blockfat", "1M"),
        ("xv6", "2M"),
        ("inodefs", "4M"),
        ("treefs", "1M"),
    ] {
        let scratch = Scratch::new();
        for (seed, path) in (1..).zip(["private/Diary.txt", "private/erased", "shrunk"]) {
            scratch.write(format!("tree/{path}"), noise(seed, 20_480));
        }
        let label =
            if matches!(format, "fat12" | "exfat" | "dufs") { "--label HOLIDAY" } else { "" };
        scratch
            .run(&format!(
                "dufs-edit create v.img --format {format} --size {size} --from tree {label}"
            ))
            .exits(0);
        scratch.feed("dufs-edit shell v.img", "rm /private/erased\nresize /shrunk 4096").exits(0);
        scratch
            .run("dufs-inspect copy --metadata v.img plain.img")
            .exits(0)
            .prints("no file's content");
        scratch.run("dufs-inspect copy --metadata --scramble-names v.img hidden.img").exits(0);
        let list =
            |image: &str| scratch.run(&format!("dufs-inspect ls -Rl {image}")).exits(0).text();
        assert_eq!(list("plain.img"), list("v.img"));
        assert_eq!(list("hidden.img").len(), list("v.img").len());
        for image in ["plain.img", "hidden.img"] {
            assert_eq!(findings(&scratch, image), findings(&scratch, "v.img"), "{format}");
            let copy = scratch.read(image);
            let content = [1, 2, 3].map(|seed| noise(seed, 20_480)).concat();
            assert!(!content.chunks(4096).any(|part| has(&copy, &part[..16])), "{format}");
        }
        let copy = scratch.read("hidden.img");
        for name in ["priva", "Diary", "rased", "shrun", "HOLID"] {
            assert!(!has_name(&copy, name), "{format}: {name}");
        }
    }
}

#[test]
fn damaged_volumes_keep_their_findings_and_show_only_the_data_that_is_listed() {
    for case in [
        "fat/lost-subtree",
        "fat/noise-over-long-name",
        "fat/gpt-header-damaged",
        "exfat/name-hash-wrong",
        "exfat/entry-set-torn",
        "dufs/rmdir-orphans",
        "blockfat/counted-leak",
        "xv6/riscv-log-committed",
        "treefs/parent-missing",
    ] {
        let scratch = Scratch::new();
        let original = unpack(
            &Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(case),
            &scratch,
            "v.img",
        );
        let report = scratch
            .run("dufs-inspect copy --metadata --scramble-names --json v.img copy.img")
            .exits(0)
            .json();
        assert_eq!(findings(&scratch, "copy.img"), findings(&scratch, "v.img"), "{case}");
        let span = |it: &Value| {
            let start = it["offset"].as_u64()? as usize;
            Some(start..original.len().min(start + it["length"].as_u64()? as usize))
        };
        let mut copy = scratch.read("copy.img");
        for kept in report["kept"].as_array().unwrap() {
            copy[span(kept).unwrap()].fill(0);
        }
        let records = scratch.run("dufs-inspect records --json v.img").json();
        for file in records.as_array().unwrap().iter().filter(|it| it["kind"] == "file") {
            // An indirect block comes after the content, and is metadata.
            let mut left = file["size"].as_u64().unwrap() as usize;
            for run in file["runs"].as_array().unwrap().iter().filter_map(span) {
                let run = run.start..run.end.min(run.start + left);
                left -= run.len();
                let mut pairs =
                    original[run.clone()].chunks_exact(16).zip(copy[run].chunks_exact(16));
                assert!(
                    pairs.all(|(old, new)| old != new || old.iter().all(|&it| it == old[0])),
                    "{case}: {}",
                    file["path"]
                );
            }
        }
    }
}

#[test]
fn content_that_was_written_over_a_table_is_left_out_or_listed() {
    let secret = [&b"Confidential"[..], &[0; 20]].concat().repeat(16);
    for (format, size, offsets) in [
        ("fat12", "1440K", &[512, 5120][..]),
        ("exfat", "3M", &[0x4000, 0x5C00]),
        ("xv6", "1M", &[0x8400, 0xB400]),
        ("dufs", "1M", &[1024, 2048]),
    ] {
        let scratch = Scratch::new();
        scratch.write("tree/a", noise(1, 20_000));
        scratch
            .run(&format!("dufs-edit create v.img --format {format} --size {size} --from tree"))
            .exits(0);
        for &at in offsets {
            let mut image = scratch.read("v.img");
            image[at..at + 512].copy_from_slice(&secret);
            scratch.write("hit.img", image);
            let line = format!("dufs-inspect copy --metadata --json hit.img {at}.img");
            let report = scratch.run(&line).exits(0).json();
            let mut copy = scratch.read(format!("{at}.img"));
            for kept in report["kept"].as_array().unwrap() {
                let [start, len] = ["offset", "length"].map(|key| kept[key].as_u64().unwrap());
                copy[start as usize..][..len as usize].fill(0);
            }
            assert!(!has(&copy, b"Confid"), "{format} {at}");
        }
    }
}
