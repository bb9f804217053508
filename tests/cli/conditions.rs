//! What the report, the inspector and the library say of each file, and what `--preen` leaves.

use std::io::Read;

use dufs_tools::{Condition, ErrorKind, Fixes, Volume};
use serde_json::json;

use crate::common::{Scratch, column, noise};

const CLUSTER: usize = 512;

/// `card.img`: a FAT16 volume with /A.BIN and /B.BIN, of four clusters each, and /C.TXT.
fn card() -> Scratch {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create card.img --format fat16 --size 4M --cluster 512").exits(0);
    scratch.feed("dufs-edit put card.img - /A.BIN", noise(1, 4 * CLUSTER)).exits(0);
    scratch.feed("dufs-edit put card.img - /B.BIN", noise(2, 4 * CLUSTER)).exits(0);
    scratch.feed("dufs-edit put card.img - /C.TXT", "some text\n").exits(0);
    scratch
}

/// After two clusters of its own, /B.BIN runs into the last two of /A.BIN.
fn card_with_a_guess() -> Scratch {
    let scratch = card();
    let first = |path: &str| {
        let stat = scratch.run(&format!("dufs-inspect stat --json card.img {path}")).json();
        stat["runs"][0]["start"].as_u64().unwrap()
    };
    let (of_a, of_b, image) = (first("/A.BIN"), first("/B.BIN"), scratch.read("card.img"));
    let sectors = |at: usize| u64::from(u16::from_le_bytes([image[at], image[at + 1]])) * 512;
    let (reserved, fat_size) = (sectors(14), sectors(22));
    for fat in [reserved, reserved + fat_size] {
        scratch.patch("card.img", fat + 2 * (of_b + 1), &[of_a as u8 + 2, 0, 0, 0, 0, 0]);
    }
    scratch
}

fn cat(scratch: &Scratch, path: &str) -> Vec<u8> {
    scratch.run(&format!("dufs-inspect cat card.img {path}")).exits(0).stdout
}

#[test]
fn a_healthy_volume_has_no_affected_files() {
    let scratch = card();
    let report = scratch.run("dufs-fsck --json card.img").exits(0).json();
    assert_eq!(report["volumes"][0]["affected"], json!([]));
    let listing = scratch.run("dufs-inspect ls --json card.img").json();
    assert_eq!(column(&listing, "condition"), json!(["sound", "sound", "sound"]));
}

#[test]
fn a_found_file_is_listed_at_its_path_in_the_repaired_volume() {
    let scratch = card();
    let entry = scratch.field_offset("card.img", "/C.TXT", "short name");
    scratch.patch("card.img", entry, &[0; 32]);
    let check = scratch
        .run("dufs-fsck card.img")
        .exits(4)
        .prints("2 files are safe, 1 lost its name or folder.");
    assert!(!check.text().contains("without losing anything"));
    let report = scratch.run("dufs-fsck --repair --json card.img").exits(1).json();
    let [file] = &report["volumes"][0]["affected"].as_array().unwrap()[..] else {
        panic!("{report}")
    };
    let path = file["path"].as_str().unwrap();
    assert!(file["condition"] == "nameless" && path.starts_with("/FOUND.000/"), "{file}");
    assert!(cat(&scratch, path).starts_with(b"some text\n"));
}

#[test]
fn a_repair_that_leaves_a_guess_says_so_everywhere() {
    let scratch = card_with_a_guess();
    let check =
        scratch.run("dufs-fsck card.img").exits(4).prints("1 may be damaged").prints("(a guess)");
    assert!(!check.text().contains("without losing anything"));
    let stat = scratch.run("dufs-inspect stat --json card.img /B.BIN").json();
    assert_eq!(stat["condition"], "guessed");

    let report = scratch.run("dufs-fsck -y --json --output new.img card.img").exits(1).json();
    assert_eq!(report["volumes"][0]["findings"][0]["fix"]["guessed"], true);
    let affected = report["volumes"][0]["affected"].as_array().unwrap();
    assert!(affected.iter().any(|file| file["path"] == "/B.BIN" && file["condition"] == "guessed"));

    scratch.run("dufs-fsck -y --junit out.xml card.img").exits(1).prints("guessed /B.BIN:");
    let xml = String::from_utf8(scratch.read("out.xml")).unwrap();
    assert!(xml.contains("name=\"guessed /B.BIN\">\n      <failure"), "{xml}");
}

#[test]
fn preen_ends_clean_with_the_guess_among_the_found_files() {
    let scratch = card_with_a_guess();
    scratch.run("dufs-fsck --repair --output best.img card.img").exits(1);
    let best = scratch.run("dufs-inspect cat best.img /B.BIN").exits(0).stdout;
    scratch.run("dufs-fsck --preen card.img").exits(1).prints("/FOUND.000/B.BIN");
    scratch.run("dufs-fsck card.img").exits(0);
    assert!(cat(&scratch, "/B.BIN") == noise(2, 4 * CLUSTER)[..2 * CLUSTER]);
    assert!(cat(&scratch, "/FOUND.000/B.BIN") == best[2 * CLUSTER..]);
}

#[test]
fn the_library_gives_the_conditions_before_and_after_a_repair() {
    let scratch = card_with_a_guess();
    let volume = Volume::open(scratch.path("card.img")).unwrap();
    let (guessed, sound) = (volume.entry("/B.BIN").unwrap(), volume.entry("/C.TXT").unwrap());
    assert!(guessed.condition() == Condition::Guessed && guessed.condition_reason().is_some());
    assert!(sound.condition() == Condition::Sound && sound.condition_reason().is_none());
    assert!(volume.affected().iter().any(|entry| entry.path() == b"/B.BIN"));

    let plan = volume.plan(Fixes::Lossless).unwrap().unwrap();
    assert!(plan.fixed()[0].is_guessed() && !plan.fixed()[0].is_lossy());
    let affected = plan.affected();
    let part = affected.iter().find(|entry| entry.path() == b"/FOUND.000/B.BIN").unwrap();
    let mut content = Vec::new();
    part.reader().read_to_end(&mut content).unwrap();
    assert!(part.condition() == Condition::Guessed && content.len() == 2 * CLUSTER);
}

#[test]
fn extract_exits_4_for_a_file_that_is_incomplete() {
    let scratch = card();
    let stat = scratch.run("dufs-inspect stat --json card.img /B.BIN").json();
    let cut = stat["runs"][0]["offset"].as_u64().unwrap() as usize + CLUSTER;
    scratch.write("card.img", &scratch.read("card.img")[..cut]);
    scratch.run("dufs-fsck card.img").exits(4).prints("incomplete /B.BIN:");
    scratch.run("dufs-inspect extract card.img whole /A.BIN").exits(0);
    scratch.run("dufs-inspect extract card.img cut /B.BIN").exits(4);
}

#[test]
fn ls_stat_and_cat_say_that_a_file_is_guessed_and_why() {
    let scratch = card_with_a_guess();
    let stat = scratch.run("dufs-inspect stat --json card.img /B.BIN").json();
    let reason = stat["reason"].as_str().unwrap();
    assert_eq!(stat["certain_bytes"], 2 * CLUSTER);
    let plain = scratch.run("dufs-inspect ls card.img").exits(0).text();
    assert!(plain.contains("B.BIN  [guessed]\n") && plain.ends_with("C.TXT\n"), "{plain}");
    scratch.run("dufs-inspect ls -l card.img").prints(&format!("B.BIN [guessed] {reason}"));
    scratch.run("dufs-inspect tree card.img").prints("[contains 1 guessed");
    let listing = scratch.run("dufs-inspect ls --json card.img").json();
    assert!(listing[1]["reason"] == reason && listing[2].get("reason").is_none(), "{listing}");
    scratch
        .run("dufs-inspect stat card.img /B.BIN")
        .prints(&format!("condition guessed: {reason}"))
        .prints("uncertain from byte 1024");
    scratch.run("dufs-inspect stat card.img /C.TXT").prints("condition sound");
    scratch
        .run("dufs-inspect cat card.img /B.BIN")
        .exits(0)
        .says(&format!("guessed /B.BIN: {reason}"));
    scratch
        .run("dufs-inspect extract card.img out")
        .exits(0)
        .prints("1 may be damaged")
        .says("guessed /B.BIN:");
}

#[test]
fn extract_sums_up_a_flood_and_its_json_names_every_file() {
    let scratch = Scratch::new();
    for number in 0..100 {
        scratch.write(format!("tree/F{number:02}.BIN"), noise(number, CLUSTER));
    }
    scratch
        .run("dufs-edit create card.img --format fat16 --size 4M --cluster 512 --from tree")
        .exits(0);
    let stat = scratch.run("dufs-inspect stat --json card.img /F40.BIN").json();
    let cut = stat["runs"][0]["offset"].as_u64().unwrap() as usize;
    scratch.write("card.img", &scratch.read("card.img")[..cut]);
    let ran = scratch
        .run("dufs-inspect extract card.img out")
        .exits(4)
        .prints("40 files are undamaged, 60 are incomplete")
        .says("incomplete /F40.BIN:")
        .says("and 40 more that may be damaged");
    assert_eq!(ran.text().lines().count(), 2);
    assert_eq!(scratch.read("out/F39.BIN"), noise(39, CLUSTER));
    let report = scratch.run("dufs-inspect extract --json card.img again").exits(4).json();
    assert_eq!(column(&report["affected"], "condition"), json!(vec!["incomplete"; 60]));
    scratch.run("dufs-inspect cat card.img /F40.BIN").exits(4).says("incomplete /F40.BIN:");
}

#[test]
fn the_map_calls_lost_what_no_path_leads_to() {
    let scratch = card();
    let runs = scratch.run("dufs-inspect stat --json card.img /C.TXT").json()["runs"].clone();
    scratch.patch("card.img", scratch.field_offset("card.img", "/C.TXT", "short name"), &[0; 32]);
    assert_eq!(scratch.run("dufs-inspect map --json card.img").json()["lost_runs"], runs);
    scratch.run("dufs-inspect map card.img").prints("? lost");
}

#[test]
fn junit_cases_and_suites_have_distinct_names() {
    let scratch = card();
    for path in ["/A.BIN", "/B.BIN", "/C.TXT"].into_iter().rev() {
        let entry = scratch.field_offset("card.img", path, "short name");
        scratch.patch("card.img", entry, b"SAME       ");
    }
    scratch.run("dufs-fsck --junit out.xml card.img card.img").exits(4);
    let xml = String::from_utf8(scratch.read("out.xml")).unwrap();
    let cases: Vec<&str> = xml.lines().filter(|line| line.contains("<testcase")).collect();
    let distinct: std::collections::BTreeSet<&str> = cases.iter().copied().collect();
    assert!(cases.len() >= 4 && distinct.len() == cases.len(), "{xml}");
}

/// As on a block device, neither the time nor the inode gives the change away.
#[test]
fn a_plan_is_refused_if_only_the_content_shows_that_the_image_changed() {
    let scratch = card_with_a_guess();
    let (path, entry) =
        (scratch.path("card.img"), scratch.field_offset("card.img", "/C.TXT", "short name"));
    let modified = path.metadata().unwrap().modified().unwrap();
    let volume = Volume::open(&path).unwrap();
    let [in_place, to_copy] = [(); 2].map(|()| volume.plan(Fixes::All).unwrap().unwrap());
    scratch.patch("card.img", entry, b"D");
    std::fs::File::options().write(true).open(&path).unwrap().set_modified(modified).unwrap();
    let changed = scratch.read("card.img");
    assert_eq!(in_place.apply().unwrap_err().kind(), ErrorKind::Refused);
    assert_eq!(
        to_copy.apply_to_copy(scratch.path("new.img")).unwrap_err().kind(),
        ErrorKind::Refused
    );
    assert!(scratch.read("card.img") == changed && !scratch.path("new.img").exists());
}

#[test]
fn a_report_starts_with_what_it_means_and_a_command_that_works() {
    let scratch = Scratch::new();
    let case = concat!(env!("CARGO_MANIFEST_DIR"), "/corpus/fat/both-fats-sector-noise");
    crate::corpus::unpack(case.as_ref(), &scratch, "card.img");
    std::fs::copy(format!("{case}/image.gz"), scratch.path("card.gz")).unwrap();
    const FILES: &str = "25 files are safe, 1 may be damaged.";
    for (line, status, repair) in [
        ("dufs-inspect card.gz", 0, "dufs-fsck --repair --output repaired.img card.gz"),
        ("dufs-fsck --codepage 850 card.img", 4, "dufs-fsck --repair --codepage 850 card.img"),
    ] {
        let text = scratch.run(line).exits(status).prints("11 can be recovered").text();
        assert!(text.starts_with(&format!("{FILES} To repair, run `{repair}`.\n")), "{text}");
        let text = scratch.run(repair).exits(1).prints("11 were recovered").text();
        assert!(text.starts_with(&format!("Repaired. {FILES}\n")), "{text}");
    }
    assert_eq!(scratch.run("dufs-fsck card.img").exits(0).text().lines().count(), 1);
}
