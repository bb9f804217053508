//! The validators, on files from real encoders.

use std::path::Path;

use super::Coverage::*;
use super::*;
use crate::device::{Device, Memory};

const SAMPLES: [(&str, Coverage); 22] = [
    ("baseline.jpg", Decoding),
    ("restarts.jpg", Decoding),
    ("progressive.jpg", Decoding),
    ("progressive-restarts.jpg", Decoding),
    ("grey.jpg", Decoding),
    ("two-pictures.jpg", Decoding),
    ("plain.png", Checksums),
    ("animated.gif", Decoding),
    ("lossy.webp", Outline),
    ("deflated.tif", Framing),
    ("plain.tif", Outline),
    ("still.heic", Framing),
    ("index-last.mp4", Framing),
    ("index-first.mov", Framing),
    ("fragmented.mp4", Bounds),
    ("frames.avi", Framing),
    ("tone.wav", Outline),
    ("pages.pdf", Framing),
    ("updated.pdf", Framing),
    ("letter.docx", Checksums),
    ("streamed.zip", Checksums),
    ("wide.zip", Checksums),
];

pub fn sample(name: &str) -> Vec<u8> {
    std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples").join(name)).unwrap()
}

fn check(bytes: &[u8]) -> Validation {
    validate(FileType::of(bytes).unwrap(), &Memory(bytes.to_vec()))
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[test]
fn each_file_ends_where_its_encoder_ended_it_whatever_follows() {
    for (name, coverage) in SAMPLES {
        let bytes = sample(name);
        assert_eq!(FileType::of(&bytes), FileType::named_by(name.as_bytes()), "{name}");
        for after in [Vec::new(), vec![0; 3000], vec![0xFF; 3000], noise(1, 3000)] {
            let found = check(&[&bytes[..], &after].concat());
            assert_eq!(
                found.verdict,
                Verdict::Whole { len: bytes.len() as u64, coverage },
                "{name}"
            );
            assert_eq!(Some(found.extension), name.rsplit('.').next());
        }
    }
}

#[test]
fn a_signature_and_a_name_agree_on_the_type() {
    for (name, _) in SAMPLES {
        assert_eq!(signature_of(&sample(name)), usual_extension(name.as_bytes()), "{name}");
    }
    for name in ["._a.jpg", "$IAB12CD.jpg", "~$letter.docx", "jpg"] {
        assert_eq!(Expected::of(name.as_bytes()), Expected::Anything, "{name}");
    }
}

#[test]
fn a_file_that_is_cut_short_is_not_whole() {
    // These are files one after another, and the first alone is whole.
    let is_a_series = |name| ["two-pictures.jpg", "updated.pdf", "fragmented.mp4"].contains(&name);
    for (name, _) in SAMPLES.into_iter().filter(|&(name, _)| !is_a_series(name)) {
        let bytes = sample(name);
        for len in (16..bytes.len() - 2).step_by(7) {
            let verdict = check(&bytes[..len]).verdict;
            let stops_at_its_end =
                matches!(verdict, Verdict::Broken { at, .. } if at == len as u64);
            assert!(stops_at_its_end, "{name} cut to {len}: {verdict:?}");
        }
    }
}

/// The start of a file, and then a pattern for a terabyte.
struct Endless<'a>(&'a [u8], &'a [u8]);

impl Device for Endless<'_> {
    fn len(&self) -> u64 {
        1 << 40
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let Self(start, pattern) = self;
        for (at, byte) in (at as usize..).zip(buffer) {
            *byte = *start.get(at).unwrap_or(&pattern[at % pattern.len()]);
        }
    }
}

#[test]
fn compressed_data_that_is_cut_off_does_not_run_on_through_blank_or_wiped_space() {
    for name in ["letter.docx", "deflated.tif", "animated.gif", "plain.png", "baseline.jpg"] {
        let bytes = sample(name);
        for pattern in [&[0][..], &[0xFF], &[0xF6], b"wiped, wiped and wiped again. "] {
            for len in (600..bytes.len() - 100).step_by(450) {
                let found =
                    validate(FileType::of(&bytes).unwrap(), &Endless(&bytes[..len], pattern));
                assert!(found.cost < 1 << 20, "{name} cut to {len}, then {pattern:02x?}");
            }
        }
    }
}

#[test]
fn a_makers_own_box_does_not_end_a_video() {
    let mut bytes = sample("index-last.mp4");
    let free = memchr::memmem::find(&bytes, b"free").unwrap();
    bytes[free..][..4].copy_from_slice(b"beam");
    let whole = Verdict::Whole { len: bytes.len() as u64, coverage: Framing };
    assert_eq!(check(&bytes).verdict, whole);
}

#[test]
fn data_that_cannot_be_checked_is_not_claimed_to_be() {
    for (name, old, new) in [
        ("index-last.mp4", &b"avcC"[..], &b"none"[..]),
        ("pages.pdf", b"/Creatio", b"/Encrypt"),
        ("letter.docx", b"PK\x03\x04\x14\0\0", b"PK\x03\x04\x14\0\x01"),
    ] {
        let mut bytes = sample(name);
        let at = memchr::memmem::find(&bytes, old).unwrap();
        bytes[at..][..new.len()].copy_from_slice(new);
        let whole = Verdict::Whole { len: bytes.len() as u64, coverage: Bounds };
        assert_eq!(check(&bytes).verdict, whole, "{name}");
    }
}

#[test]
fn a_lost_sector_is_seen_and_placed() {
    let is_checked = |&(name, it): &(&str, Coverage)| it >= Decoding && name != "two-pictures.jpg";
    for (name, _) in SAMPLES.into_iter().filter(is_checked) {
        let bytes = sample(name);
        // Any bytes make a palette, so only the last frame's pixels are tried.
        let first = if name.ends_with("gif") { 3584 } else { 512 };
        for start in (first..bytes.len() - 512).step_by(512) {
            for fill in [vec![0; 512], vec![0xFF; 512], noise(start as u64, 512)] {
                let mut damaged = bytes.clone();
                damaged[start..][..512].copy_from_slice(&fill);
                let found = check(&damaged);
                // A picture that is complete a few bytes early may have been written so.
                if found.vouched(512, bytes.len() as u64) == Vouched::Suspect
                    && matches!(found.verdict, Verdict::Whole { .. })
                    && !is_blank(&fill)
                {
                    continue;
                }
                let Verdict::Broken { at, .. } = found.verdict else {
                    panic!("{name} passes with {:02x} at {start}", fill[0]);
                };
                assert!(at >= start as u64, "{name}: {at} is before {start}");
            }
        }
    }
}

#[test]
fn a_video_whose_frames_are_out_of_place_is_broken() {
    for name in ["index-last.mp4", "index-first.mov"] {
        let mut bytes = sample(name);
        let data = memchr::memmem::find(&bytes, b"mdat").unwrap();
        let len = u32::from_be_bytes(*bytes[data - 4..].first_chunk().unwrap()) as usize;
        bytes[data + len / 2..data + len - 8].rotate_left(100);
        assert!(matches!(check(&bytes).verdict, Verdict::Broken { .. }), "{name}");
    }
}

#[test]
fn a_recording_with_no_index_ends_with_its_last_frame() {
    let mut bytes = b"\0\0\0\x10ftypisom\0\0\0\0\0\0\0\0mdat".to_vec();
    for seed in 0..5 {
        bytes.extend([&[0, 0, 3, 1, 0x41], &noise(seed, 0x300)[..]].concat());
    }
    let len = bytes.len() as u64;
    bytes.resize(8192, 0);
    assert_eq!(check(&bytes).verdict, Verdict::Unfinished { len });
}

#[test]
fn files_tell_their_dates() {
    for name in ["baseline.jpg", "plain.png", "index-last.mp4", "letter.docx"] {
        assert_eq!(check(&sample(name)).date, "2024-05-01T09:30:00".parse().ok(), "{name}");
    }
    assert_eq!(check(&sample("pages.pdf")).date.unwrap().to_string(), "2000-01-01T00:00:00");
    assert_eq!(check(&sample("grey.jpg")).date, None);
}

#[test]
fn a_motion_photo_keeps_its_video() {
    let bytes = [sample("baseline.jpg"), sample("index-last.mp4")].concat();
    let whole = Verdict::Whole { len: bytes.len() as u64, coverage: Framing };
    assert_eq!(check(&bytes).verdict, whole);
}

#[test]
fn text_ends_at_a_control_byte_or_an_erased_sector() {
    let length = |bytes: &[u8]| text_length(&Memory(bytes.to_vec()));
    assert_eq!(length(b"caf\xE9\r\n\0more"), Some(6));
    assert_eq!(length(&[[b'a'; 512], [0xFF; 512]].concat()), Some(512));
    assert_eq!(length(b"\xFF\xFEa\0"), None);
}

#[test]
fn no_damage_makes_a_validator_panic_or_claim_bytes_that_are_not_there() {
    let mut random = fastrand::Rng::with_seed(17);
    for (name, _) in SAMPLES {
        let bytes = sample(name);
        for _ in 0..300 {
            let mut damaged = bytes.clone();
            for _ in 0..random.usize(1..6) {
                // Most structure is near one end.
                let distance = random.usize(..bytes.len()) >> random.u8(..5);
                let at = if random.bool() { distance } else { bytes.len() - 1 - distance };
                damaged[at] = [0, 1, 0x7F, 0xFF, random.u8(..)][random.usize(..5)];
            }
            crate::fuzzing::run("content", &damaged);
        }
    }
}
