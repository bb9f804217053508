//! `rescue` with many files: filters, going on after a stop, and the page.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::common::{Ran, Scratch, noise};
use crate::photo::photo;

const RESCUE: &str = "dufs-inspect rescue --json card.img out";

fn text_of(scratch: &Scratch, name: &str) -> String {
    String::from_utf8(scratch.read(name)).unwrap()
}

fn make_card(scratch: &Scratch, format: &str) {
    let create = format!("dufs-edit create card.img --format {format} --size 8M --from tree");
    scratch.run(&create).exits(0);
}

/// Rescues to a host that takes no file larger than so many `blocks`, of 512 or 1,024 bytes.
fn rescue_within(scratch: &Scratch, blocks: u32) -> Ran {
    let mut shell = scratch.command("sh -c");
    shell.arg(format!("ulimit -f {blocks}; exec \"$0\" rescue --json card.img out"));
    shell.arg(env!("CARGO_BIN_EXE_dufs-inspect"));
    Ran::of(shell, [])
}

/// The paths in `report.txt`, which must be those of all the files in `out/volume`.
#[track_caller]
fn reported(scratch: &Scratch) -> Vec<PathBuf> {
    let report = text_of(scratch, "out/report.txt");
    let lines = report.lines().filter(|line| !line.starts_with('#')).skip(1);
    let mut listed: Vec<PathBuf> =
        lines.map(|line| line.split('\t').nth(2).unwrap().into()).collect();
    listed.sort();
    let files = scratch.tree("out/volume").into_iter().filter(|(_, content)| content.is_some());
    assert_eq!(listed, Vec::from_iter(files.map(|(path, _)| PathBuf::from("volume").join(path))));
    listed
}

#[track_caller]
fn assert_hashes(scratch: &Scratch, report: &Value, count: usize) {
    let files = report["files"].as_array().unwrap();
    assert_eq!(files.len(), count);
    for file in files {
        let hash = Sha256::digest(scratch.read(format!("out/{}", file["path"].as_str().unwrap())));
        let hash: String = hash.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(file["sha256"], hash, "{file}");
    }
}

#[test]
fn filters_choose_by_type_date_name_and_deletion() {
    let scratch = Scratch::new();
    // Noon on 30 April, 1 May and 31 May 2024.
    let [april, may, late] = [1_714_478_400, 1_714_564_800, 1_717_156_800];
    for (seed, (path, time)) in (0..).zip([
        ("DCIM/100CAM/IMG_1.JPG", april),
        ("DCIM/100CAM/IMG_2.JPG", may),
        ("DCIM/100CAM/c.jpeg", late),
        ("DCIM/100CAM/d.mts", may),
        ("Work/e.doc", late),
        ("Work/f.wma", april),
        ("Work/g.CHK", april),
    ]) {
        let is_photo = path.ends_with(['G', 'g', 'K']);
        let path = format!("tree/{path}");
        scratch.write(&path, if is_photo { photo(seed, 3000) } else { noise(seed, 3000) });
        let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(time);
        std::fs::File::open(scratch.path(path)).unwrap().set_modified(time).unwrap();
    }
    make_card(&scratch, "fat16");
    scratch.run("dufs-edit rm card.img /DCIM/100CAM/IMG_2.JPG").exits(0);
    for (options, expected) in [
        ("--type photo", "12cg"),
        ("--type .JPG", "12cg"),
        ("--type video,audio --type documents", "def"),
        ("--since 2024-05", "2cde"),
        ("--until 2024-05-01", "12dfg"),
        ("--since 2024-05-01T12:01 --until 2024 --type photo", "c"),
        ("--deleted-only", "2"),
        ("img_?.* *.doc", "12e"),
        ("/dcim/*.j*", "12c"),
        ("Work --type audio", "f"),
    ] {
        let report = scratch.run(&format!("{RESCUE} --dry-run {options}")).json();
        let paths =
            report["files"].as_array().unwrap().iter().map(|it| it["path"].as_str().unwrap());
        let mut letters: Vec<char> =
            paths.map(|path| path.rsplit_once('.').unwrap().0.chars().last().unwrap()).collect();
        letters.sort_unstable();
        assert_eq!(String::from_iter(letters), expected, "{options}");
        assert_eq!(report["left_out"], 7 - expected.len());
    }
    scratch.run(&format!("{RESCUE} --type doc")).exits(0);
    assert_eq!(reported(&scratch), [PathBuf::from("volume/Work/e.doc")]);
    assert!(text_of(&scratch, "out/index.html").contains("e.doc</bdi> <span>2024-05-31 12:00"));
    assert!(!scratch.path("out/volume/DCIM").exists());
    let none = "dufs-inspect rescue card.img none";
    scratch.run(&format!("{none} --since 1.5.2024")).exits(16).says("like 2024-05-31");
    scratch.run(&format!("{none} --since 2025 --until 2024")).exits(16).says("swap");
    scratch.run(&format!("{none} --type gif")).exits(0).prints("you would get 7 files");
}

#[test]
fn a_date_filter_says_how_many_files_it_could_not_judge() {
    let scratch = Scratch::new();
    scratch.write("card.img", [vec![0; 4096], photo(1, 3000), vec![0; 4096]].concat());
    let ran = scratch.run("dufs-inspect rescue card.img out --since 2024").exits(0);
    ran.says("the date is not known for 1 of these");
}

/// With 100 small files, of which a rescue copied some before its log had no more room.
fn stopped_rescue(seed: u64) -> Scratch {
    let scratch = Scratch::new();
    for number in 0..100 {
        let path = format!("tree/{}/{number:02}.bin", number / 10);
        scratch.write(path, noise(seed * 100 + number, 700));
    }
    make_card(&scratch, "fat16 --cluster 512");
    rescue_within(&scratch, 4).exits(8).says("of 100 files").says("Run the same command again");
    scratch
}

#[test]
fn a_rescue_that_stopped_lists_only_its_copies_and_goes_on_from_there() {
    let scratch = stopped_rescue(0);
    let early = reported(&scratch);
    assert!((10..50).contains(&early.len()), "{early:?}");
    assert!(text_of(&scratch, "out/report.txt").contains("the rescue stopped after"));
    let identity = |path: &PathBuf| {
        let facts = scratch.path("out").join(path).metadata().unwrap();
        (facts.ino(), facts.ctime(), facts.ctime_nsec())
    };
    let before: Vec<_> = early[2..].iter().map(identity).collect();
    // One copy is gone, and a power cut has emptied another.
    std::fs::remove_file(scratch.path("out").join(&early[0])).unwrap();
    scratch.write(PathBuf::from("out").join(&early[1]), "");

    assert_hashes(&scratch, &scratch.run(RESCUE).exits(0).json(), 100);
    assert!(scratch.tree("out/volume") == scratch.tree("tree"));
    assert_eq!(reported(&scratch).len(), 100);
    assert_eq!(Vec::from_iter(early[2..].iter().map(identity)), before);
    assert!(!text_of(&scratch, "out/report.txt").contains("stopped"));
    let top = scratch.tree("out").into_keys().filter(|path| path.iter().count() == 1);
    let expected = [".report", "index.html", "report.txt", "volume"].map(PathBuf::from);
    assert_eq!(Vec::from_iter(top), expected);
}

#[test]
fn going_on_never_replaces_a_copy_that_the_user_changed() {
    let scratch = stopped_rescue(0);
    scratch.write("out/volume/0/00.bin", noise(999, 700));
    let report = scratch.run(RESCUE).exits(0).json();
    assert_hashes(&scratch, &report, 100);
    assert_eq!(report["files"][0]["path"], "volume/0/00~1.bin");
    assert!(scratch.read("out/volume/0/00.bin") == noise(999, 700));
    assert!(scratch.read("out/volume/0/00~1.bin") == scratch.read("tree/0/00.bin"));
}

#[test]
fn another_card_with_the_same_names_does_not_go_on_from_a_stopped_rescue() {
    let (scratch, other) = (stopped_rescue(0), stopped_rescue(1));
    let before = scratch.tree("out/volume");
    scratch.write("card.img", other.read("card.img"));
    scratch.run(RESCUE).exits(8).says("another medium");
    assert!(scratch.tree("out/volume") == before);
}

#[test]
fn a_file_that_the_host_refuses_does_not_end_the_run() {
    let scratch = Scratch::new();
    for (name, len) in [("a.bin", 900), ("b.bin", 300_000), ("c.bin", 900)] {
        scratch.write(format!("tree/{name}"), noise(1, len));
    }
    scratch.write("tree/zeros.bin", [0; 5000]);
    make_card(&scratch, "exfat");
    let report = rescue_within(&scratch, 100).exits(4).json();
    assert_hashes(&scratch, &report, 3);
    assert_eq!(report["not_copied"][0]["path"], "volume/b.bin");
    assert_eq!(reported(&scratch).len(), 3);
    assert!(
        text_of(&scratch, "out/report.txt").contains("# not copied: volume/b.bin: it is too large")
    );
    assert_hashes(&scratch, &scratch.run(RESCUE).exits(0).json(), 4);
    assert!(scratch.tree("out/volume") == scratch.tree("tree"));
}

#[test]
fn the_page_has_the_doubtful_files_first_with_their_own_thumbnails_and_names_as_text() {
    let scratch = Scratch::new();
    let (outer, small) = (photo(1, 6000), photo(2, 1500));
    let len = (small.len() as u16 + 8).to_be_bytes();
    let with_thumbnail = [&outer[..2], &[0xFF, 0xE0], &len, b"JFXX\0\x10", &small, &outer[2..]];
    scratch.write("tree/a.jpg", with_thumbnail.concat());
    scratch.write("tree/<b \"&'#%>.jpg", photo(3, 3000));
    scratch.write("tree/z.jpg", photo(4, 9000));
    make_card(&scratch, "xv6");
    let stat = scratch.run("dufs-inspect stat --json card.img /z.jpg").json();
    scratch.patch("card.img", stat["runs"][0]["offset"].as_u64().unwrap() + 1024, &[0xFF; 1024]);
    scratch.run(RESCUE).exits(4);

    let page = text_of(&scratch, "out/index.html");
    let figures: Vec<&str> = page.lines().filter(|line| line.starts_with("<figure")).collect();
    let [damaged, odd, plain] = figures[..] else { panic!("{page}") };
    assert!(damaged.contains("<bdi>z.jpg") && damaged.contains("<b>incomplete"), "{damaged}");
    assert!(odd.contains("src=\"volume/%3Cb%20%22%26%27%23%25%3E.jpg\""), "{odd}");
    assert!(odd.contains("&#60;b &#34;&#38;&#39;#%&#62;.jpg"), "{odd}");
    assert!(plain.contains("src=\".report/thumbnails/1.jpg\""), "{plain}");
    assert!(scratch.read("out/.report/thumbnails/1.jpg") == small);
    assert!(!page.contains("<b ") && !page.contains("://"));
}

#[test]
fn a_page_that_the_user_has_is_not_replaced() {
    let scratch = Scratch::with_card();
    scratch.write("out/index.html", "mine");
    scratch.run(RESCUE).exits(8).says("already has a `index.html`");
}

#[test]
fn a_long_page_has_pictures_that_are_loaded_only_when_they_come_into_view() {
    let scratch = Scratch::new();
    for number in 0..102 {
        scratch.write(format!("tree/{number:03} (1).jpg"), photo(number, 500));
    }
    make_card(&scratch, "exfat");
    scratch.run(RESCUE).exits(0);
    let page = text_of(&scratch, "out/index.html");
    assert_eq!((page.matches("<img ").count(), page.matches(":url(").count()), (100, 2));
    assert!(page.contains(":url(volume/101%20%281%29.jpg)"));
}
