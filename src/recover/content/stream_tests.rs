//! The validators of streams and of the other types that have no end mark.

use super::tests::{noise, sample};
use super::*;
use crate::device::Memory;

const SAMPLES: [&str; 18] = [
    "broadcast.ts",
    "camcorder.mts",
    "first.mpg",
    "second.mpg",
    "groups.mkv",
    "live.webm",
    "cover.mp3",
    "untagged.mp3",
    "stereo.flac",
    "piped.flac",
    "vorbis.ogg",
    "voice.opus",
    "clip.wmv",
    "piped.wma",
    "plain.bmp",
    "table.db",
    "log.gz",
    "sensor.raf",
];

fn carved(bytes: &[u8]) -> Validation {
    validate(FileType::of(bytes).unwrap(), &Memory(bytes.to_vec()))
}

fn listed(bytes: &[u8]) -> Validation {
    validate_sized(FileType::of(bytes).unwrap(), &Memory(bytes.to_vec()))
}

fn whole_length(found: Validation) -> Option<usize> {
    if let Verdict::Whole { len, .. } = found.verdict { Some(len as usize) } else { None }
}

/// `file` as a driver writes it, with `after` in the sectors that follow.
fn on_card(file: &[u8], after: &[u8]) -> Vec<u8> {
    [file, &vec![0; file.len().next_multiple_of(512) - file.len()], after].concat()
}

#[test]
fn each_file_ends_where_its_encoder_ended_it_whatever_the_next_sector_holds() {
    for name in SAMPLES {
        let bytes = sample(name);
        assert_eq!(signature_of(&bytes), usual_extension(name.as_bytes()), "{name}");
        assert_eq!(whole_length(listed(&bytes)), Some(bytes.len()), "{name}");
        let others = SAMPLES.map(sample);
        for after in [vec![], vec![0; 5000], vec![0xFF; 5000], noise(1, 5000)].iter().chain(&others)
        {
            let found = carved(&on_card(&bytes, after));
            assert_eq!(whole_length(found), Some(bytes.len()), "{name}: {:?}", found.verdict);
            assert_eq!(Some(found.extension), name.rsplit('.').next());
        }
    }
}

#[test]
fn a_file_whose_last_sectors_are_lost_is_not_confirmed() {
    for name in SAMPLES {
        let bytes = sample(name);
        // A program stream may end after any pack.
        let lengths =
            (512..bytes.len()).step_by(512).filter(|it| !name.ends_with("mpg") || it % 2048 != 0);
        for len in lengths {
            for fill in [vec![0; bytes.len()], noise(len as u64, bytes.len())] {
                let found = carved(&[&bytes[..len], &fill].concat());
                let size = whole_length(found).unwrap_or(0) as u64;
                assert!(!found.vouched(512, size).is_all(), "{name} cut to {len}");
            }
        }
    }
}

#[test]
fn a_foreign_sector_is_never_vouched_for() {
    for name in SAMPLES {
        let bytes = sample(name);
        for start in (512..bytes.len() - 512).step_by(512) {
            for fill in [vec![0; 512], vec![0xFF; 512], noise(start as u64, 512)] {
                let damaged = [&bytes[..start], &fill, &bytes[start + 512..]].concat();
                let vouched = listed(&damaged).vouched(512, bytes.len() as u64);
                assert!(damaged == bytes || !vouched.is_all(), "{name} at {start}");
            }
        }
    }
}

#[test]
fn a_cluster_from_a_file_of_the_same_kind_is_not_vouched_for() {
    let swapped = |mut bytes: Vec<u8>, from: usize, to: usize, cluster: usize| {
        bytes.copy_within(from..from + cluster, to);
        listed(&bytes).vouched(cluster as u64, bytes.len() as u64)
    };
    for name in ["untagged.mp3", "table.db", "broadcast.ts", "camcorder.mts", "vorbis.ogg"] {
        assert!(!swapped(sample(name), 512, 1024, 1024).is_all(), "{name}");
    }
    // After the first cluster come packets of video with no pack, and so with no clock.
    let packet = [&b"\0\0\x01\xE0\x07\xFA"[..], &noise(1, 2042)].concat();
    let second = sample("second.mpg");
    let stream = [&second[..2048], &packet, &second[2048..]].concat();
    assert_eq!(listed(&stream).vouched(2048, stream.len() as u64), Vouched::Structure);
}

#[test]
fn a_healthy_file_is_vouched_for_in_clusters_of_4_kib() {
    for name in
        SAMPLES.into_iter().filter(|name| !["plain.bmp", "sensor.raf", "table.db"].contains(name))
    {
        let bytes = sample(name);
        assert!(listed(&bytes).vouched(4096, bytes.len() as u64).is_all(), "{name}");
    }
}

#[test]
fn a_stream_with_a_hole_is_broken_there() {
    for (name, start) in [("broadcast.ts", 2048), ("second.mpg", 2048), ("untagged.mp3", 1024)] {
        let mut bytes = sample(name);
        if name.ends_with("mpg") {
            // The hole is in the last of its two packs.
            bytes.extend_from_within(start..);
        }
        bytes[start..][..1024].fill(0);
        let Verdict::Broken { good, at } = listed(&bytes).verdict else { panic!("{name}") };
        assert!(good <= start as u64 && (start..start + 1024).contains(&(at as usize)), "{name}");
    }
}

#[test]
fn a_recording_stops_where_an_older_one_goes_on_in_step_with_it() {
    let bytes = sample("camcorder.mts");
    // Three sectors hold eight packets.
    for (cut, older) in [(3072, 1536), (4608, 0), (4096, 1024)] {
        let card = [&bytes[..cut], &bytes[older..]].concat();
        assert_eq!(carved(&card).verdict, Verdict::Unfinished { len: cut as u64 });
        assert!(!listed(&card).vouched(512, card.len() as u64).is_all());
    }
}

#[test]
fn joined_files_are_one_file() {
    for name in ["broadcast.ts", "cover.mp3", "vorbis.ogg", "live.webm", "log.gz", "first.mpg"] {
        let bytes = sample(name).repeat(2);
        assert_eq!(whole_length(listed(&bytes)), Some(bytes.len()), "{name}");
    }
}

#[test]
fn tags_after_the_sound_belong_to_the_file() {
    let ape =
        |flags| [&b"APETAGEX\xD0\x07\0\0\x20\0\0\0\0\0\0\0\0\0\0"[..], &[flags], &[0; 8]].concat();
    let tags = [ape(0xA0), ape(0x80), b"TAG".to_vec(), vec![b' '; 125]].concat();
    for name in ["untagged.mp3", "stereo.flac", "vorbis.ogg"] {
        let bytes = [sample(name), tags.clone()].concat();
        assert_eq!(whole_length(carved(&on_card(&bytes, &noise(2, 512)))), Some(bytes.len()));
    }
}

#[test]
fn noise_and_the_inside_of_a_file_start_nothing() {
    let insides = SAMPLES.map(|name| sample(name)[512..].to_vec());
    for bytes in insides.iter().chain([&noise(3, 4 << 20)]) {
        assert!(bytes.chunks(512).all(|sector| FileType::of(sector).is_none()));
    }
}

#[test]
fn a_name_does_not_doubt_other_files_with_that_extension() {
    for (name, head) in [("main.ts", &b"export const one = 1;\n"[..]), ("Thumbs.db", b"\xD0\xCF")] {
        let expected = Expected::of(name.as_bytes());
        assert!(expected.admits(head) && expected.type_of(head).is_none(), "{name}");
    }
    let middle = &sample("broadcast.ts")[5 * 188..];
    assert_eq!(Expected::of(b"PART2.TS").type_of(middle), Some(FileType::Transport));
}

#[test]
fn recordings_tell_their_dates() {
    for name in ["groups.mkv", "clip.wmv", "log.gz", "sensor.raf"] {
        assert_eq!(carved(&sample(name)).date, "2024-05-01T09:30:00".parse().ok(), "{name}");
    }
}
