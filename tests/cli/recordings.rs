//! `rescue` on recordings that were cut off.

use serde_json::Value;

use crate::common::{Scratch, lacks, noise};

const CLUSTER: usize = 2048;

fn sample(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/samples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// The first `len` bytes of a movie, with no length in its data box.
fn cut_off(name: &str, len: usize) -> Vec<u8> {
    let mut bytes = sample(name)[..len].to_vec();
    let data = bytes.windows(4).position(|word| word == b"mdat").unwrap();
    bytes[data - 4..data].fill(0);
    bytes
}

fn file<'a>(report: &'a Value, path: &str) -> &'a Value {
    let found = report["files"].as_array().unwrap().iter().find(|file| file["path"] == path);
    found.unwrap_or_else(|| panic!("no {path} in {report}"))
}

/// The hash of each picture or piece of sound that ffmpeg decodes.
fn decoded(scratch: &Scratch, path: &str, stream: char) -> Vec<String> {
    let line =
        format!("ffmpeg -v error -i {path} -map 0:{stream} -vsync passthrough -f framemd5 -");
    let text = scratch.run(&line).exits(0).text();
    let frames = text.lines().filter(|line| !line.starts_with('#'));
    frames.map(|line| line.rsplit(' ').next().unwrap().to_owned()).collect()
}

#[test]
fn a_recording_with_an_empty_entry_is_followed_around_a_file_and_gets_a_copy_that_plays() {
    let (scratch, recording) = (Scratch::new(), cut_off("take-1.mp4", 10 * CLUSTER));
    scratch.write("old", noise(1, 40 * CLUSTER));
    scratch.write("first", &recording[..4 * CLUSTER]);
    scratch.write("rest", &recording[4 * CLUSTER..]);
    scratch.write("healthy", sample("take-2.mp4"));
    scratch.write("other", sample("quiet-pcm.mov"));
    scratch.write("empty", "");
    scratch.run("dufs-edit create card.img --format fat16 --size 16M --cluster 2048").exits(0);
    for (host, path) in
        [("old", "OLD"), ("other", "A.MOV"), ("healthy", "B.MP4"), ("empty", "C.MP4")]
    {
        scratch.run(&format!("dufs-edit put card.img {host} /{path}")).exits(0);
    }
    let run_of = |path: &str| {
        let stat = scratch.run(&format!("dufs-inspect stat --json card.img {path}")).json();
        stat["runs"][0]["offset"].as_u64().unwrap()
    };
    // The recording starts four free clusters before the healthy files, and goes on after them.
    let after = run_of("/B.MP4") + sample("take-2.mp4").len().next_multiple_of(CLUSTER) as u64;
    let before = run_of("/A.MOV") - 4 * CLUSTER as u64;
    scratch.run("dufs-edit resize card.img /OLD 2048").exits(0);
    scratch.patch("card.img", before, &scratch.read("first"));
    scratch.patch("card.img", after, &[scratch.read("rest"), scratch.read("old")].concat());

    let report = scratch.run("dufs-inspect rescue --json card.img out").exits(4).json();
    let saved = scratch.read("out/carved/mp4/C.MP4");
    assert!(saved.starts_with(&recording) && saved.len() < recording.len() + 3 * CLUSTER);
    let copy = file(&report, "playable/C.MP4");
    assert_eq!(copy["condition"], "guessed");
    assert!(copy["reason"].as_str().unwrap().ends_with("the settings of volume/B.MP4"), "{copy}");
    if !lacks(&["ffmpeg"]) {
        scratch.write("whole.mp4", sample("take-1.mp4"));
        let all = decoded(&scratch, "whole.mp4", 'v');
        let pictures = decoded(&scratch, "out/playable/C.MP4", 'v');
        assert!(pictures.len() >= 35 && pictures[..32] == all[..32], "{}", pictures.len());
        assert!(decoded(&scratch, "out/playable/C.MP4", 'a').len() >= 10);
    }
}

#[test]
fn a_broken_file_says_what_it_needs_and_plays_with_a_reference() {
    let (scratch, recording) = (Scratch::new(), cut_off("quiet-pcm.mov", 50_001));
    scratch.write("broken.mov", &recording);
    scratch.write("good.mov", sample("quiet-pcm.mov"));
    scratch.write("other.mp4", sample("take-1.mp4"));
    scratch.run("dufs-inspect rescue broken.mov none").exits(0).says("with `--reference`");
    let rescue = |rest: &str| scratch.run(&format!("dufs-inspect rescue broken.mov {rest}"));
    rescue("wrong --reference other.mp4")
        .exits(0)
        .says("other.mp4 was recorded with other settings");
    assert!(!scratch.path("wrong/playable").exists());
    rescue("never --reference broken.mov").exits(8).says("cannot be the reference");
    rescue("never --reference missing.mov").exits(8).says("missing.mov");
    assert!(!scratch.path("never").exists());

    rescue("out --reference good.mov").exits(0).prints("pictures with sound");
    assert!(scratch.read("out/original/broken.mov") == recording);
    if !lacks(&["ffmpeg"]) {
        for (stream, least) in [('v', 32), ('a', 8)] {
            let all = decoded(&scratch, "good.mov", stream);
            assert_eq!(decoded(&scratch, "out/playable/broken.mov", stream)[..least], all[..least]);
        }
    }
}

#[test]
fn a_recording_is_never_searched_as_a_card() {
    for (name, len, reason) in [
        ("index-first.mov", 1800, Some("it ends too early")),
        ("fragmented.mp4", 3000, Some("it ends too early")),
        ("groups.mkv", 4000, Some("it ends too early")),
        ("take-1.mp4", usize::MAX, None),
    ] {
        let (scratch, mut bytes) = (Scratch::new(), sample(name));
        bytes.truncate(len);
        scratch.write(name, &bytes);
        let report = scratch.run(&format!("dufs-inspect rescue --json {name} out")).exits(0).json();
        assert_eq!(file(&report, &format!("original/{name}"))["reason"].as_str(), reason);
        assert!(scratch.read(format!("out/original/{name}")) == bytes);
    }
}

#[test]
fn a_movie_with_no_signature_gets_a_copy_that_plays() {
    let (scratch, recording) = (Scratch::new(), cut_off("quiet-pcm.mov", 50_001));
    let data = recording.windows(4).position(|word| word == b"mdat").unwrap() - 4;
    scratch.write("old.mov", &recording[data..]);
    scratch.write("good.mov", sample("quiet-pcm.mov"));
    scratch.run("dufs-inspect rescue old.mov out --reference good.mov").prints("with sound");
    if !lacks(&["ffmpeg"]) {
        let all = decoded(&scratch, "good.mov", 'v');
        assert_eq!(decoded(&scratch, "out/playable/old.mov", 'v')[..32], all[..32]);
    }
}

#[test]
fn quiet_sound_is_not_taken_for_the_tables_of_a_volume() {
    for loudest in [3, 12, 300] {
        let (scratch, mut random) = (Scratch::new(), fastrand::Rng::with_seed(1));
        let samples = (0..200_000).flat_map(|_| random.i16(-loudest..=loudest).to_le_bytes());
        let mut card = [vec![0; 8192], samples.collect()].concat();
        for head in [16_384, 32_768] {
            card[head..][..4].copy_from_slice(b"\xFD\xFF\xFF\xFF");
        }
        scratch.write("card.img", card);
        scratch.run("dufs-fsck card.img").exits(8);
        scratch.run("dufs-inspect rescue card.img out").prints("No file was found");
    }
}
