//! Files as real cameras write them, and what is claimed of them when a cluster is foreign.

use memchr::memmem;

use super::Coverage::*;
use super::tests::sample;
use super::*;
use crate::device::Memory;

fn check(bytes: &[u8]) -> Validation {
    validate(FileType::of(bytes).unwrap(), &Memory(bytes.to_vec()))
}

/// The file is whole at its own length, whether padding or nothing follows it.
#[track_caller]
fn assert_whole(bytes: &[u8], coverage: Coverage) {
    for after in [0, 700] {
        let found = check(&[bytes, &vec![0; after]].concat());
        assert_eq!(found.verdict, Verdict::Whole { len: bytes.len() as u64, coverage });
    }
}

fn media_box(name: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [&(8 + body.len() as u32).to_be_bytes(), name, body].concat()
}

fn samsung_trailer(name: &str, data: &[u8]) -> Vec<u8> {
    let word = |number: usize| (number as u32).to_le_bytes();
    let block = [&[0, 0, 0x30, 0x0A], &word(name.len()), name.as_bytes(), data].concat();
    let entry = [[0, 0, 0x30, 0x0A], word(block.len()), word(block.len())].concat();
    [&block[..], b"SEFH", &word(106), &word(1), &entry, &word(24), b"SEFT"].concat()
}

#[test]
fn no_file_with_a_foreign_or_zeroed_cluster_is_vouched_for() {
    let names = "index-last.mp4 index-first.mov fragmented.mp4 frames.avi still.heic tone.wav \
        lossy.webp plain.tif deflated.tif pages.pdf updated.pdf letter.docx animated.gif \
        baseline.jpg restarts.jpg prores.mov pictures.mov sound.m4a";
    let other_picture = sample("grey.jpg");
    for name in names.split_whitespace() {
        let bytes = sample(name);
        for cluster in [512, 1024] {
            let mut noise = vec![0; cluster];
            fastrand::Rng::with_seed(3).fill(&mut noise);
            for start in (cluster..bytes.len() - cluster).step_by(cluster) {
                for fill in [&vec![0; cluster], &noise, &other_picture[700..][..cluster]] {
                    // So small a cluster has few blocks of a JPEG, and may have as many by chance.
                    let has_jpeg = memmem::find(&bytes, jpeg::SIGNATURE).is_some();
                    if has_jpeg && !is_blank(fill) && could_be_part(FileType::Jpeg, fill) {
                        continue;
                    }
                    let mut damaged = bytes.clone();
                    damaged[start..][..cluster].copy_from_slice(fill);
                    let vouched = check(&damaged).vouched(cluster as u64, bytes.len() as u64);
                    let is_claimed = vouched.is_all_or_picture();
                    assert!(
                        !is_claimed || damaged == bytes,
                        "{name}: {cluster} of {:02x} at {start}",
                        fill[0]
                    );
                }
            }
        }
    }
}

#[test]
fn what_is_vouched_for_depends_on_the_size_of_a_cluster() {
    for (name, cluster, expected) in [
        ("index-last.mp4", 512, Vouched::Frames),
        ("index-last.mp4", 4096, Vouched::All(Framing)),
        ("prores.mov", 512, Vouched::All(Framing)),
        ("pictures.mov", 1024, Vouched::All(Framing)),
        ("updated.pdf", 1024, Vouched::All(Framing)),
        ("still.heic", 512, Vouched::Structure),
        ("still.heic", 4096, Vouched::All(Framing)),
        ("sound.m4a", 512, Vouched::Structure),
        ("tone.wav", 4096, Vouched::Length),
        ("baseline.jpg", 512, Vouched::All(Decoding)),
    ] {
        let bytes = sample(name);
        assert_eq!(check(&bytes).vouched(cluster, bytes.len() as u64), expected, "{name}");
    }
    assert_eq!(check(&sample("baseline.jpg")).vouched(512, 9000), Vouched::Picture);
}

#[test]
fn a_jpeg_may_have_spare_bytes() {
    let bytes = sample("baseline.jpg");
    let insert = |at: usize, spare: &[u8]| [&bytes[..at], spare, &bytes[at..]].concat();
    let (table, end) = (memmem::find(&bytes, b"\xFF\xDB").unwrap(), bytes.len() - 2);
    assert_whole(&insert(table, b"\0spare"), Decoding);
    assert_whole(&insert(table, b"\xFF\xD0"), Decoding);
    assert_whole(&insert(end, &[0; 3000]), Decoding);
    assert_whole(&insert(end, &[0xFF; 30]), Decoding);
    assert_whole(&insert(end, &b"spare".repeat(40)), Outline);
}

#[test]
fn a_samsung_photo_keeps_its_trailer_and_its_video() {
    let (picture, video) = (sample("baseline.jpg"), sample("index-last.mp4"));
    for picture in [&picture[..], &picture[..picture.len() - 2]] {
        let time = samsung_trailer("Image_UTC_Data", b"1714555800000");
        assert_whole(&[picture, &time].concat(), Decoding);
        assert_whole(&[picture, &samsung_trailer("MotionPhoto_Data", &video)].concat(), Framing);
    }
}

#[test]
fn the_video_of_a_motion_photo_is_checked() {
    let mut bytes = [sample("baseline.jpg"), sample("index-last.mp4")].concat();
    assert_eq!(check(&bytes).vouched(512, bytes.len() as u64), Vouched::MotionPhoto);
    bytes[4096..6144].fill(0);
    assert!(matches!(check(&bytes).verdict, Verdict::Broken { .. }));
}

#[test]
fn a_picture_that_breaks_off_inside_a_video_or_a_document_is_damage() {
    let picture = sample("baseline.jpg");
    let chunk =
        |name: &[u8], body: &[u8]| [name, &(body.len() as u32).to_le_bytes(), body].concat();
    let vouched = |frame: &[u8]| {
        let header = chunk(b"LIST", b"hdrl");
        let frames = chunk(b"LIST", &[&b"movi"[..], &chunk(b"00dc", frame)].concat());
        let index = chunk(b"idx1", &[&b"00dc"[..], &[0; 12]].concat());
        let video = chunk(b"RIFF", &[&b"AVI "[..], &header, &frames, &index].concat());
        check(&video).vouched(512, video.len() as u64)
    };
    let mut erased = picture.clone();
    erased[1024..2048].fill(0xFF);
    assert_eq!(vouched(&picture), Vouched::All(Framing));
    assert_eq!(vouched(&picture[..picture.len() - 2]), Vouched::Suspect);
    assert_eq!(vouched(&erased), Vouched::BrokenPicture);
}

#[test]
fn a_photo_whose_thumbnail_is_overwritten_is_not_confirmed_by_its_picture() {
    let (picture, thumbnail) = (sample("grey.jpg"), sample("restarts.jpg"));
    // An empty directory, and one that points at the thumbnail at byte 44.
    let tags = [513 | 4 << 16, 1, 44, 514 | 4 << 16, 1, thumbnail.len() as u32, 0];
    let start = b"Exif\0\0II*\0\x08\0\0\0\0\0\x0E\0\0\0\x02\0";
    let exif = [&start[..], &tags.map(u32::to_le_bytes).concat(), &thumbnail, &[0; 2000]].concat();
    let len = (2 + exif.len() as u16).to_be_bytes();
    let mut bytes = [&b"\xFF\xD8\xFF\xE1"[..], &len, &exif, &picture[2..]].concat();
    assert_eq!(check(&bytes).vouched(512, bytes.len() as u64), Vouched::Picture);
    bytes[1024..1536].fill(0);
    assert_eq!(check(&bytes).vouched(512, bytes.len() as u64), Vouched::Structure);
}

#[test]
fn a_video_in_fragments_is_good_up_to_the_one_that_is_cut() {
    let bytes = sample("fragmented.mp4");
    let last = memmem::rfind(&bytes, b"moof").unwrap() - 4;
    let cut = memmem::rfind(&bytes, b"mdat").unwrap() + 20;
    assert_eq!(check(&bytes[..cut]).verdict, Verdict::Broken { good: last as u64, at: cut as u64 });
}

#[test]
fn a_makers_boxes_at_the_end_belong_to_the_file() {
    let video = sample("index-last.mp4");
    for name in [b"gps0", b"sefd", b"gps ", b"\xA9xyz"] {
        assert_whole(&[video.clone(), media_box(name, &[7; 900])].concat(), Framing);
    }
    assert_whole(&[sample("still.heic"), media_box(b"mpvd", &video)].concat(), Framing);
}

#[test]
fn a_movie_may_start_with_a_preview() {
    let mut bytes = sample("pictures.mov");
    bytes[4..8].copy_from_slice(b"pnot");
    assert_whole(&bytes, Framing);
    assert_eq!(check(&bytes).extension, "mov");
}

#[test]
fn a_scan_is_a_plain_tiff_whatever_its_maker_and_its_first_pixels() {
    // Three pixels, the maker's name, and a directory at byte 18.
    let tiff = |photometric: u32| {
        let tags = [(259, 3, 1, 1), (262, 3, 1, photometric), (271, 2, 6, 12), (273, 4, 1, 8)];
        let more = [(279, 4, 1, 4), (315, 129, 2, 65), (50_000, 99, 1 << 20, 1 << 30)];
        let mut bytes = b"II*\0\x12\0\0\0\xFF\xD8\xFF\xE0NIKON\0\x07\0".to_vec();
        for (id, kind, count, value) in tags.into_iter().chain(more) {
            bytes.extend([id | kind << 16, count, value].map(u32::to_le_bytes).concat());
        }
        [bytes, vec![0; 4]].concat()
    };
    assert_whole(&tiff(1), Outline);
    assert_eq!([1, 32803].map(|kind| check(&tiff(kind)).extension), ["tif", "nef"]);
}

#[test]
fn rf64_has_its_length_in_its_first_chunk() {
    let chunks = &sample("tone.wav")[12..];
    let len = (40 + chunks.len() as u64).to_le_bytes();
    let start = b"RF64\xFF\xFF\xFF\xFFWAVEds64\x1C\0\0\0";
    assert_whole(&[&start[..], &len, &[0; 20], chunks].concat(), Outline);
}

#[test]
fn a_webp_may_have_blank_sectors() {
    let mut bytes = sample("lossy.webp");
    bytes[1024..2048].fill(0);
    assert_whole(&bytes, Outline);
}
