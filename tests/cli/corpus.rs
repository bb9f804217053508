//! Every case in `corpus/`: check, repair, compare, repair again, undo.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::common::{Ran, Scratch, column, lacks};

/// No small image that a repair mends can show these. The tests of power cuts, devices and boot
/// sectors do.
const NOT_IN_AN_IMAGE: [&str; 3] = ["job-unfinished", "sector-unreadable", "version-unknown"];

fn folders(directory: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut folders: Vec<PathBuf> = entries.filter(|path| path.is_dir()).collect();
    folders.sort();
    folders
}

fn cases() -> Vec<PathBuf> {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus");
    folders(&corpus).iter().flat_map(|family| folders(family)).collect()
}

fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Writes the image with holes, since most of a FAT32 volume is zeros.
pub fn unpack(case: &Path, scratch: &Scratch, name: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    let packed = std::fs::File::open(case.join("image.gz")).unwrap();
    flate2::read::GzDecoder::new(packed).read_to_end(&mut bytes).unwrap();
    std::fs::File::create(scratch.path(name)).unwrap().set_len(bytes.len() as u64).unwrap();
    for (at, block) in (0..).step_by(4096).zip(bytes.chunks(4096)) {
        if block != &[0; 4096][..block.len()] {
            scratch.patch(name, at, block);
        }
    }
    bytes
}

/// Returns the transcript that `expected.txt` holds.
fn run(case: &Path) -> String {
    let story: Value =
        serde_json::from_slice(&std::fs::read(case.join("case.json")).unwrap()).unwrap();
    assert!(story["story"].as_str().is_some_and(|text| text.len() > 20), "a case needs a story");
    let list = |key: &str| story[key].as_array().cloned().unwrap_or_default();
    let flags: String =
        list("args").iter().map(|flag| format!(" {}", flag.as_str().unwrap())).collect();
    let scratch = Scratch::new();
    let original = unpack(case, &scratch, "image");
    let call = |program: &str, rest: &str| {
        let flags =
            if program == "dufs-fsck" { flags.clone() } else { flags.replace(" --dffs", "") };
        let mut command = scratch.command(&format!("{program} {rest}{flags}"));
        command.env("SOURCE_DATE_EPOCH", "1700000000");
        Ran::of(command, [])
    };

    let check = call("dufs-fsck", "image");
    let mut transcript =
        format!("$ dufs-fsck image{flags}\n{}exit {}\n", check.text(), check.status.unwrap());
    let repair = call("dufs-fsck", "--repair --salvage salvage --json image");
    let (is_changed, report) = (scratch.path("image.undo").exists(), repair.json());
    let is_declined = story["declined"] == true;
    if is_declined {
        assert!(repair.status == Some(4) && !is_changed, "{report}");
    } else {
        let is_clean = check.status == Some(0);
        assert!(repair.status == Some(1) || repair.status == Some(0) && is_clean, "{report}");
        assert!(is_changed || is_clean);
    }
    for volume in report["volumes"].as_array().unwrap() {
        let codes = column(&volume["findings"], "code");
        let mut codes = codes.as_array().unwrap().iter().map(|code| code.as_str().unwrap());
        for code in codes.by_ref().filter(|code| !check.text().contains(code)) {
            transcript += &format!("the repair also finds [{code}]\n");
        }
    }
    let repaired = scratch.read("image");
    call("dufs-fsck", "--repair image").exits(if is_declined { 4 } else { 0 });
    assert!(scratch.read("image") == repaired, "a second repair wrote something");

    let listing = call("dufs-inspect", "ls -R --json image").exits(0).json();
    let extract = call("dufs-inspect", "extract image files");
    assert!(extract.status == Some(0) || is_declined && extract.status == Some(4));
    if is_changed {
        transcript += "\nafter the repair:\n";
        for entry in listing.as_array().unwrap() {
            let size = if entry["kind"] == "file" { entry["size"].to_string() } else { "-".into() };
            transcript += &format!("{size:>8} {}\n", entry["path"].as_str().unwrap());
        }
    }
    for (path, sum) in story["files"].as_object().into_iter().flatten() {
        let mut command =
            scratch.command(&format!("dufs-inspect cat{} image", flags.replace(" --dffs", "")));
        let plain = std::fs::read(scratch.path(format!("files{path}")));
        command.arg(path);
        assert_eq!(sha256(&plain.unwrap_or_else(|_| Ran::of(command, []).stdout)), *sum, "{path}");
    }
    std::fs::create_dir_all(scratch.path("salvage")).unwrap();
    let contents: Vec<Vec<u8>> = ["files", "salvage"]
        .iter()
        .flat_map(|dir| scratch.tree(dir).into_values())
        .flatten()
        .collect();
    for piece in list("found") {
        let size = piece["size"].as_u64().unwrap() as usize;
        let starts = |content: &Vec<u8>| {
            content.get(..size).is_some_and(|start| sha256(start) == piece["sha256"])
        };
        assert!(contents.iter().any(starts), "no file starts with {piece}");
    }

    let volume = &report["volumes"][0];
    let is_plain_fat =
        volume["format"].as_str().unwrap().starts_with("fat") && volume["offset"] == 0;
    if is_plain_fat && story["fools_fsck_fat"] != true && !lacks(&["fsck.fat", "mdir"]) {
        let peer = scratch.run("fsck.fat -n image");
        let is_harmless = |line: &str| {
            ["fsck.fat", "label", "unchanged", "image:"]
                .iter()
                .any(|word| line.to_lowercase().contains(word))
        };
        assert!(
            peer.status == Some(0)
                || peer.text().lines().all(|line| line.is_empty() || is_harmless(line)),
            "{}",
            peer.text()
        );
        let seen = scratch.run("mdir -/ -a -b -i image ::").text().lines().count();
        assert_eq!(seen, listing.as_array().unwrap().len(), "mtools sees another tree");
    }
    // It rejects some volumes that are sound, such as TexFAT, so it judges only what was written.
    if is_changed && volume["format"] == "exfat" && !lacks(&["fsck.exfat"]) {
        scratch.run("fsck.exfat -n image").exits(0);
    }
    if is_changed {
        call("dufs-fsck", "--undo image").exits(0);
    }
    assert!(scratch.read("image") == original, "the undo did not restore every byte");
    transcript
}

#[test]
fn every_case_gives_its_expected_report_and_files() {
    let failed = |case: &&PathBuf| {
        let compare = || {
            let (transcript, expected) = (run(case), case.join("expected.txt"));
            match std::env::var_os("UPDATE_CORPUS") {
                Some(_) => std::fs::write(expected, transcript).unwrap(),
                None => assert_eq!(transcript, std::fs::read_to_string(expected).unwrap()),
            }
        };
        let thread = std::thread::Builder::new().name(case.display().to_string());
        std::thread::scope(|scope| thread.spawn_scoped(scope, compare).unwrap().join().is_err())
    };
    let only = std::env::var("ONLY_CORPUS").unwrap_or_default();
    let cases: Vec<_> =
        cases().into_iter().filter(|case| case.to_string_lossy().contains(&only)).collect();
    let failures: Vec<_> = cases.iter().filter(failed).collect();
    assert!(!cases.is_empty() && failures.is_empty(), "{failures:#?}");
}

#[test]
fn every_code_has_a_case() {
    let read = |case: &PathBuf| std::fs::read_to_string(case.join("expected.txt")).unwrap();
    let reports: String = cases().iter().map(read).collect();
    let manual = Scratch::new().run("dufs-fsck --explain all").exits(0).text();
    let codes: BTreeSet<&str> =
        manual.lines().filter_map(|line| line.strip_prefix("## ")?.split(' ').next()).collect();
    let is_missing =
        |code: &&&str| !reports.contains(&format!("[{code}]")) && !NOT_IN_AN_IMAGE.contains(code);
    assert!(codes.len() > 40, "{codes:?}");
    assert_eq!(codes.iter().filter(is_missing).collect::<Vec<_>>(), [&""; 0]);
}

#[test]
fn the_page_of_findings_is_up_to_date() {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/findings.md");
    let manual = Scratch::new().run("dufs-fsck --explain all").exits(0).text();
    assert!(
        std::fs::read_to_string(page).unwrap() == manual,
        "run `dufs-fsck --explain all > docs/findings.md`"
    );
}
