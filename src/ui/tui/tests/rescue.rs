//! The search of the whole medium.

use super::{FAT, User, unpacked};
use crate::recover::content::tests::sample;

/// `bytes` with a picture near their end, where the corpus's volumes are free.
fn with_stray_picture(mut bytes: Vec<u8>) -> Vec<u8> {
    let (picture, at) = (sample("baseline.jpg"), bytes.len() - 8192);
    bytes[at..][..picture.len()].copy_from_slice(&picture);
    bytes
}

#[test]
fn one_key_finds_files_that_can_be_browsed_and_extracted_but_not_changed() {
    let bytes = with_stray_picture(unpacked(FAT));
    let mut user = User::opens_bytes(&bytes, None);
    user.presses("R").sees("Found on the medium").sees("carved/ holds the files");
    user.presses("Esc R").sees("This is carved/");
    user.presses("d").sees("can only be viewed and copied out");
    let out = user.path("out");
    user.enters("/", "2024-05-01").enters("x", out.to_str().unwrap());
    let saved = out.read_dir().unwrap().next().unwrap().unwrap().path();
    assert!(std::fs::read(saved).unwrap() == sample("baseline.jpg"));
    user.presses("Esc R");
    assert!(user.app.document().unwrap().rescue.is_none() && user.image() == bytes);
}

#[test]
fn a_medium_with_no_volume_opens_on_what_a_search_finds() {
    let blank = vec![0; 1 << 16];
    let (mut ntfs, mut partitioned) = (blank.clone(), blank.clone());
    ntfs[..11].copy_from_slice(b"\xEB\x52\x90NTFS    ");
    partitioned[450..462].copy_from_slice(&[0x0C, 0, 0, 0, 1, 0, 0, 0, 127, 0, 0, 0]);
    for sector in [&mut ntfs, &mut partitioned] {
        sector[510..512].copy_from_slice(&[0x55, 0xAA]);
    }
    for medium in [blank, ntfs, partitioned] {
        let mut user = User::opens_bytes(&with_stray_picture(medium), None);
        user.sees("Found on the medium").presses("2 3 4 5 1").sees("jpg").misses("clean");
    }
}
