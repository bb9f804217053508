//! The files that people really bring: packed, piped, padded, oddly named, or not ours at all.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::common::{Ran, Scratch, lacks, noise};

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// `bytes`, as a file with a name that gives nothing away and on a pipe, reads like `card.img`.
#[track_caller]
fn reads_like_the_card(scratch: &Scratch, bytes: &[u8]) {
    scratch.write("input", bytes);
    for command in ["ls -Rl IMAGE", "cat IMAGE /docs/big.bin"] {
        let line = |image| format!("dufs-inspect {}", command.replace("IMAGE", image));
        let plain = scratch.run(&line("card.img")).exits(0).stdout;
        assert!(scratch.run(&line("input")).exits(0).stdout == plain);
        assert!(scratch.feed(&line("-"), bytes).exits(0).stdout == plain);
    }
    scratch.run("dufs-fsck input").exits(0).prints("clean (4 files");
}

#[track_caller]
fn is_refused_when_cut_or_corrupt(scratch: &Scratch, packed: &[u8], rescue: &str) {
    let mut corrupt = packed.to_vec();
    corrupt[packed.len() / 2] ^= 0x10;
    for bytes in [&packed[..packed.len() / 2], &corrupt] {
        scratch.write("input", bytes);
        scratch.run("dufs-fsck input").exits(8).says("cut short or corrupt").says(rescue);
    }
}

/// Tries one member, two members, and damage, with a packer that is a filter.
fn try_packing(rescue: &str, pack: impl Fn(&Scratch, &[u8]) -> Vec<u8>) {
    let scratch = Scratch::with_card();
    let card = scratch.read("card.img");
    let packed = pack(&scratch, &card);
    reads_like_the_card(&scratch, &packed);
    let members = [pack(&scratch, &card[..1000]), pack(&scratch, &card[1000..]), vec![0; 512]];
    reads_like_the_card(&scratch, &members.concat());
    is_refused_when_cut_or_corrupt(&scratch, &packed, rescue);
}

#[test]
fn gzip_reads_like_the_plain_image() {
    try_packing("gzip -dc", |_, bytes| gzip(bytes));
}

#[test]
fn xz_reads_like_the_plain_image() {
    if !lacks(&["xz"]) {
        try_packing("xz -dc", |scratch, bytes| scratch.feed("xz -1", bytes).exits(0).stdout);
    }
}

#[test]
fn zstd_reads_like_the_plain_image() {
    if !lacks(&["zstd"]) {
        try_packing("zstd -dc", |scratch, bytes| scratch.feed("zstd", bytes).exits(0).stdout);
    }
}

#[test]
fn bzip2_reads_like_the_plain_image() {
    if !lacks(&["bzip2"]) {
        try_packing("bzip2 -dc", |scratch, bytes| scratch.feed("bzip2", bytes).exits(0).stdout);
    }
}

#[test]
fn a_packed_file_in_pieces_reads_like_the_plain_image() {
    let scratch = Scratch::with_card();
    for (number, piece) in gzip(&scratch.read("card.img")).chunks(5000).enumerate() {
        scratch.write(format!("card.gz.{number:03}"), piece);
    }
    let read = scratch.run("dufs-inspect cat card.gz.000 /docs/big.bin").exits(0).stdout;
    assert!(read == noise(1, 20_000));
}

#[test]
fn a_zip_of_one_file_reads_like_the_plain_image() {
    if lacks(&["zip"]) {
        return;
    }
    let scratch = Scratch::with_card();
    scratch.write("__MACOSX/._card.img", "the Finder's");
    let zip = |arguments: &str| scratch.run(&format!("zip -q - {arguments}")).exits(0).stdout;
    for arguments in ["card.img", "-0 card.img", "-r __MACOSX card.img"] {
        reads_like_the_card(&scratch, &zip(arguments));
    }
    is_refused_when_cut_or_corrupt(&scratch, &zip("card.img"), "funzip");
    scratch.feed("dufs-fsck -", zip("card.img tree/hello.txt")).exits(8).says("of 2 files");
    scratch.feed("dufs-fsck -", zip("-P secret card.img")).exits(8).says("encrypted");
}

#[test]
fn packing_within_packing_has_a_limit() {
    let scratch = Scratch::with_card();
    let fourfold = (0..4).fold(scratch.read("card.img"), |bytes, _| gzip(&bytes));
    reads_like_the_card(&scratch, &fourfold);
    scratch.feed("dufs-fsck -", gzip(&fourfold)).exits(8).says("more than 4 times");
}

#[test]
fn padding_does_no_harm_and_survives_a_repair() {
    let scratch = Scratch::with_card();
    for padding in [Vec::new(), vec![0; 100_000], vec![0xFF; 4097], noise(5, 3000)] {
        let padded = [scratch.read("card.img"), padding].concat();
        reads_like_the_card(&scratch, &padded);
        scratch.damage("input", 0);
        scratch.run("dufs-fsck --repair input").exits(1);
        assert!(scratch.read("input") == padded);
    }
}

#[test]
fn a_packed_or_piped_image_is_written_only_through_output() {
    let scratch = Scratch::with_card();
    let sound = scratch.read("card.img");
    scratch.damage("card.img", 0);
    let packed = gzip(&scratch.read("card.img"));
    scratch.write("card.gz", &packed);
    scratch.run("dufs-fsck --repair card.gz").exits(8).says("packed (gzip)").says("--output");
    scratch.feed("dufs-fsck --repair -", packed.clone()).exits(8).says("--output");
    scratch.run("dufs-edit mkdir card.gz /new").exits(8).says("packed (gzip)");
    scratch.run("dufs-fsck --repair card.gz --output one.img").exits(1);
    scratch.feed("dufs-fsck --repair - --output two.img", scratch.read("card.img")).exits(1);
    assert!(scratch.read("one.img") == sound && scratch.read("two.img") == sound);
    assert!(scratch.read("card.gz") == packed);
}

#[test]
fn no_room_to_unpack_names_tmpdir() {
    let scratch = Scratch::with_card();
    let mut command = scratch.command("dufs-fsck -");
    command.env("TMPDIR", scratch.path("nowhere"));
    Ran::of(command, scratch.read("card.img")).exits(8).says("TMPDIR");
}

#[test]
fn any_file_name_will_do() {
    let scratch = Scratch::with_card();
    scratch.damage("card.img", 0);
    let names: [&[u8]; 7] = [
        b"my card (1).IMG",
        b"plain.gz",
        b"--repair",
        b"ls",
        "カード".as_bytes(),
        b"caf\xe9",
        b"a\n\x1b[2J",
    ];
    for name in names.map(OsStr::from_bytes) {
        scratch.write(name, scratch.read("card.img"));
        for (line, status) in [
            ("dufs-inspect --", 0),
            ("dufs-fsck --", 4),
            ("dufs-fsck --json --repair --", 1),
            ("dufs-inspect ls --json --", 0),
            ("dufs-fsck --undo --", 0),
        ] {
            let mut command = scratch.command(line);
            command.arg(name);
            let ran = Ran::of(command, []).exits(status);
            assert!(!ran.stdout.contains(&0x1b) && !ran.stderr.contains('\x1b'), "{line}");
            if line.contains("--json") {
                ran.json();
            }
        }
        assert!(scratch.read(name) == scratch.read("card.img"));
    }
}

#[test]
fn what_is_not_ours_is_named_with_the_tool_to_use_and_never_repaired() {
    let mut ext = [0; 80];
    (ext[33], ext[56], ext[57], ext[76]) = (0x20, 0x53, 0xEF, 1);
    let foreign: [(u64, &[u8], &str, &str); 6] = [
        (0, b"QFI\xfb\0\0\0\x01", "qcow", "qemu-img convert"),
        (0, b"KDMV\x01", "damaged VMDK", "get it again"),
        (0, b"vhdxfile", "damaged VHDX", "get it again"),
        (0, b"\xeb\x52\x90NTFS    \0\x02\x08", "NTFS", "chkdsk"),
        (1024, &ext, "ext4", "e2fsck"),
        (0, b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer", "git lfs pull"),
    ];
    let scratch = Scratch::new();
    for (at, mark, name, tool) in foreign {
        scratch.write("input", vec![0; 64 << 10]);
        scratch.patch("input", at, mark);
        let before = scratch.read("input");
        for line in ["dufs-inspect input", "dufs-fsck input", "dufs-fsck -y --format dufs input"] {
            scratch.run(line).exits(8).says(name).says(tool);
        }
        scratch.feed("dufs-fsck -", gzip(&before)).exits(8).says(name);
        assert!(scratch.read("input") == before);
    }
}

#[test]
fn text_in_place_of_an_image_is_pointed_out() {
    let scratch = Scratch::new();
    let pointer = "\u{feff}version https://git-lfs.github.com/spec/v1\r\n";
    let utf16 = pointer.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for text in [b"<!DOCTYPE html>\n<title>404</title>\n".to_vec(), pointer.into(), utf16] {
        scratch.feed("dufs-fsck -", text).exits(8).says("It looks like a text file");
    }
}

#[test]
fn a_trailer_after_a_gzip_stream_is_ignored() {
    let scratch = Scratch::with_card();
    let packed = gzip(&scratch.read("card.img"));
    for trailer in [&b"{\"version\": 1}\n"[..], b"\x1f", b"\0\0\0signature", &noise(4, 70_000)] {
        reads_like_the_card(&scratch, &[&packed, trailer].concat());
    }
    let cut_member = [&packed, &packed[..30]].concat();
    scratch.feed("dufs-fsck -", cut_member).exits(8).says("cut short");
}

#[test]
fn a_deflate64_zip_reads_like_the_plain_image() {
    let scratch = Scratch::with_card();
    let card = scratch.read("card.img");
    let (head, zeros) = card.split_at(card.len() - 60_000);
    assert!(head.ends_with(&[0]) && zeros.iter().all(|&byte| byte == 0));
    let mut stream = Vec::new();
    for block in head.chunks(0xFFFF) {
        let len = block.len() as u16;
        stream.extend([&[0][..], &len.to_le_bytes(), &(!len).to_le_bytes(), block].concat());
    }
    // A last block with the fixed codes, in which length code 285 has 16 extra bits. In plain
    // deflate it has none. Distance 1 and the end of the block are all zeros.
    let last_block = 0b011 | u64::from(0b1100_0101u8.reverse_bits()) << 3 | (60_000 - 3) << 11;
    stream.extend(&last_block.to_le_bytes()[..5]);

    let sizes =
        [crc32fast::hash(&card), stream.len() as u32, card.len() as u32].map(u32::to_le_bytes);
    let facts =
        [&[21, 0, 0, 0, 9, 0, 0, 0, 33, 0][..], sizes.as_flattened(), &[1, 0, 0, 0]].concat();
    let file = [&b"PK\x03\x04"[..], &facts, b"v", &stream].concat();
    let directory = [&b"PK\x01\x02\x15\0"[..], &facts, &[0; 14], b"v"].concat();
    let place = [directory.len() as u32, file.len() as u32].map(u32::to_le_bytes);
    let end = [&b"PK\x05\x06\0\0\0\0\x01\0\x01\0"[..], place.as_flattened(), &[0, 0]].concat();
    reads_like_the_card(&scratch, &[file, directory, end].concat());
}

#[test]
fn what_was_made_over_an_old_fat_is_not_turned_back_into_one() {
    let scratch = Scratch::new();
    scratch.write("tree/dir/a.bin", noise(1, 5000));
    scratch.run("dufs-edit create old.img --format fat32 --size 34M --from tree").exits(0);
    let start = scratch.read("old.img")[..128 << 10].to_vec();
    let marks: [(u64, &[u8], &str); 5] = [
        (4086, b"SWAPSPACE2", "swap"),
        (65526, b"SWAPSPACE2", "swap"),
        (0, b"hsqs", "squashfs"),
        (1024, b"\x10\x20\xf5\xf2", "F2FS"),
        (65600, b"_BHRfS_M", "btrfs"),
    ];
    for (at, mark, name) in marks {
        scratch.patch("old.img", 0, &start);
        scratch.patch("old.img", 0, &[0; 1024]);
        scratch.patch("old.img", at, mark);
        scratch.run("dufs-fsck --repair old.img").exits(8).says(name);
    }
    scratch.patch("old.img", 0, &start);
    scratch.patch("old.img", 4086, b"SWAPSPACE2");
    scratch.run("dufs-fsck old.img").exits(0);
    scratch.patch("old.img", 510, &[0, 0]);
    scratch.run("dufs-fsck --repair old.img").exits(8).says("swap");
}
