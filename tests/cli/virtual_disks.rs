//! Containers that are read in place, as the usual tools write them, and split images.

use crate::common::{Scratch, lacks, noise};

const MIB: usize = 1 << 20;
const BIG: usize = 2_500_000;

/// With `v.img`: a FAT16 volume of 8 MiB that holds `/big.bin`, and `/text` which compresses.
fn card() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/big.bin", noise(1, BIG));
    scratch.write("tree/text", "compressible ".repeat(30_000));
    scratch.run("dufs-edit create v.img --format fat16 --size 8M --from tree").exits(0);
    scratch
}

/// The disk in `name`.
fn raw_copy(scratch: &Scratch, name: &str) -> Vec<u8> {
    scratch.run(&format!("dufs-inspect copy {name} copy.raw")).exits(0);
    let copy = scratch.read("copy.raw");
    std::fs::remove_file(scratch.path("copy.raw")).unwrap();
    copy
}

#[track_caller]
fn holds(scratch: &Scratch, name: &str, raw: &str) {
    assert!(raw_copy(scratch, name) == scratch.read(raw), "{name} does not hold {raw}");
    let before = scratch.read(name);
    scratch.run(&format!("dufs-edit mkdir {name} /new")).exits(8).says("--output");
    scratch.run(&format!("dufs-fsck --preen {name}")).exits(8).says("--output");
    assert!(scratch.read(name) == before);
}

/// Makes `new.img`, which is `v.img` with one more file and one less.
fn edit(scratch: &Scratch) {
    scratch.write("more", noise(2, 100_000));
    scratch.feed("dufs-edit shell v.img --output new.img", "put more /\nrm /text").exits(0);
}

fn find(bytes: &[u8], wanted: &[u8]) -> u64 {
    memchr::memmem::find(bytes, wanted).unwrap() as u64
}

#[test]
fn what_qemu_writes_reads_like_the_raw_disk() {
    if lacks(&["qemu-img"]) {
        return;
    }
    let scratch = card();
    for options in [
        "qcow2",
        "qcow2 -c -o compat=0.10",
        "qcow2 -c -o compression_type=zstd",
        "qcow2 -o extended_l2=on,cluster_size=2M",
        "qcow2 -o preallocation=metadata",
        "qcow2 -o data_file=data",
        "vpc -o force_size=on",
        "vhdx -o block_size=1M",
        "vmdk",
        "vmdk -o subformat=streamOptimized",
        "vmdk -o subformat=twoGbMaxExtentSparse",
        "vmdk -o subformat=monolithicFlat",
        "vdi",
    ] {
        println!("{options}");
        scratch.run(&format!("qemu-img convert -O {options} v.img disk")).exits(0);
        holds(&scratch, "disk", "v.img");
    }
}

#[test]
fn a_container_that_is_cut_short_is_never_clean() {
    if lacks(&["qemu-img", "img2simg", "ewfacquire"]) {
        return;
    }
    let scratch = card();
    let by_qemu = ["qcow2", "qcow2 -c", "vpc", "vhdx -o block_size=1M", "vmdk", "vdi"];
    let by_qemu = by_qemu.map(|options| format!("qemu-img convert -O {options} v.img v.E01"));
    let others = ["img2simg v.img v.E01", "ewfacquire -q -u -c fast -t v v.img"];
    for command in by_qemu.iter().map(String::as_str).chain(others) {
        scratch.run(command).exits(0);
        let whole = scratch.read("v.E01");
        scratch.write("cut", &whole[..find(&whole, &noise(1, BIG)[2_000_000..][..16]) as usize]);
        std::fs::remove_file(scratch.path("v.E01")).unwrap();
        let ran = scratch.run("dufs-fsck cut");
        assert!(matches!(ran.status, Some(4 | 8)), "{command}");
        assert!((ran.text() + &ran.stderr).contains("cut is cut short"), "{command}");
    }
}

#[test]
fn a_loss_outside_every_volume_is_reported_too() {
    if lacks(&["qemu-img"]) {
        return;
    }
    let scratch = Scratch::new();
    scratch.write("other", noise(5, MIB));
    let parts = "--part format=fat12,size=1M --part image=other";
    scratch.run(&format!("dufs-edit create v.img --table mbr {parts}")).exits(0);
    scratch.run("qemu-img convert -O qcow2 v.img whole").exits(0);
    let whole = scratch.read("whole");
    scratch.write("cut", &whole[..whole.len() - MIB / 2]);
    scratch.run("dufs-fsck cut").exits(4).prints("outside the checked volumes").prints("cut short");
    scratch.run("dufs-fsck cut --partition 1").exits(0);
    scratch.run("dufs-inspect ls cut").exits(0);
    scratch.run("dufs-inspect rescue cut out").exits(8).says("cut short");
    scratch.write("v.001", &scratch.read("v.img")[..5 * MIB / 2]);
    scratch.run("dufs-fsck --strict v.001").exits(4).prints("v.002, is probably missing");
}

#[test]
fn a_backing_file_is_opened_only_beside_the_image() {
    if lacks(&["qemu-img"]) {
        return;
    }
    let scratch = card();
    edit(&scratch);
    for (format, options) in [("qcow2", "-o extended_l2=on"), ("vmdk", "")] {
        scratch.run(&format!("qemu-img convert -O {format} v.img base")).exits(0);
        let changes =
            format!("qemu-img convert -O {format} {options} -B base -F {format} new.img top");
        scratch.run(&changes).exits(0);
        holds(&scratch, "top", "new.img");
    }
    scratch.run("qemu-img convert -O vmdk new.img base").exits(0);
    scratch.run("dufs-fsck top").exits(8).says("another disk");

    scratch.write("inbox/note", "");
    let whole_path = scratch.path("v.img");
    for backing in ["../v.img", whole_path.to_str().unwrap()] {
        scratch.run(&format!("qemu-img create -f qcow2 -F raw -b {backing} inbox/top")).exits(0);
        for line in ["dufs-fsck inbox/top", "dufs-inspect rescue inbox/top out"] {
            scratch.run(line).exits(8).says("v.img").says("beside the image");
        }
    }
    scratch.feed("dufs-fsck -", scratch.read("inbox/top")).exits(8).says("not through a pipe");
    std::os::unix::fs::symlink(&whole_path, scratch.path("inbox/v.img")).unwrap();
    scratch.run("dufs-fsck inbox/top").exits(8).says("no regular file in the same directory");
    scratch.write("top", scratch.read("inbox/top"));
    holds(&scratch, "top", "v.img");

    for (name, backing) in [("a", "b"), ("b", "a")] {
        scratch
            .run(&format!("qemu-img create -u -f qcow2 -F qcow2 -b {backing} {name} 8M"))
            .exits(0);
    }
    scratch.run("dufs-fsck a").exits(8).says("loops");
}

/// `v.img` as the parent, and as the child a copy that has junk in sectors 0 to 2, which its bitmap
/// leaves to the parent. Sector 3 is the child's own. Returns the disk that they make.
fn parent_and_child(scratch: &Scratch, options: &str) -> Vec<u8> {
    let mut disk = scratch.read("v.img");
    disk[3 * 512..][..3].copy_from_slice(b"own");
    scratch.write("junk", [&noise(3, 3 * 512), &disk[3 * 512..2 * MIB]].concat());
    scratch.patch("junk", 8 * MIB as u64 - 1, &[0]);
    scratch.run(&format!("qemu-img convert -O {options} v.img parent")).exits(0);
    scratch.run(&format!("qemu-img convert -O {options} junk child")).exits(0);
    disk
}

fn utf16(text: &str, encode: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(encode).collect()
}

#[test]
fn a_differencing_vhd_takes_single_sectors_from_its_parent() {
    if lacks(&["qemu-img"]) {
        return;
    }
    let scratch = card();
    let disk = parent_and_child(&scratch, "vpc -o force_size=on");
    let (mut child, name) = (scratch.read("child"), utf16("C:\\disks\\parent", u16::to_be_bytes));
    child[63] = 4;
    child[552..568].copy_from_slice(&scratch.read("parent")[68..84]);
    child[576..][..name.len()].copy_from_slice(&name);
    for (structure, sum_at) in [(0..512, 64), (512..1536, 548)] {
        child[sum_at..][..4].fill(0);
        let sum: u32 = child[structure].iter().map(|&byte| u32::from(byte)).sum();
        child[sum_at..][..4].copy_from_slice(&(!sum).to_be_bytes());
    }
    let bitmap = find(&child, &noise(3, 3 * 512)) as usize - 512;
    child[bitmap] = 0b0001_1111;
    // Without its footer, the copy at the start counts.
    scratch.write("child", &child[..child.len() - 512]);
    assert!(raw_copy(&scratch, "child") == disk);
    scratch.run("qemu-img convert -O vpc v.img parent").exits(0);
    scratch.run("dufs-fsck child").exits(8).says("another disk");
}

#[test]
fn a_differencing_vhdx_takes_single_sectors_from_its_parent() {
    if lacks(&["qemu-img"]) {
        return;
    }
    let scratch = card();
    let disk = parent_and_child(&scratch, "vhdx -o block_size=2M,block_state_zero=off");
    let (child, parent) = (scratch.read("child"), scratch.read("parent"));
    let sequence = |at: &usize| u64::from_le_bytes(*parent[at + 8..].first_chunk().unwrap());
    let header = [64 << 10, 128 << 10].into_iter().max_by_key(sequence).unwrap();
    let order = [3, 2, 1, 0, 5, 4, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15];
    let link = order.map(|at| format!("{:02x}", parent[header + 32 + at])).concat();
    let (mut locator, mut texts) = ([&[0; 18][..], &[2, 0]].concat(), Vec::new());
    for pair in [["parent_linkage", &link], ["relative_path", ".\\parent"]] {
        for text in pair {
            locator.extend((44 + texts.len() as u32).to_le_bytes());
            texts.extend(utf16(text, u16::to_le_bytes));
        }
        locator.extend(pair.map(|text| (2 * text.len() as u16).to_le_bytes()).as_flattened());
    }
    let (table, metadata) = (2 * MIB as u64, find(&child, b"metadata"));
    let guid = b"\x2d\x5f\xd3\xa8\x0b\xb3\x4d\x45\xab\xf7\xd3\xd8\x48\x34\xab\x0c";
    scratch.patch("child", metadata + 10, &[6]);
    scratch.patch("child", metadata + 6 * 32, &[&guid[..], &[0, 0, 2, 0, 0, 1, 0, 0]].concat());
    scratch.patch("child", metadata + (128 << 10), &[locator, texts].concat());
    scratch.patch("child", metadata + (64 << 10) + 4, &[2]);
    let bitmap = child.len().next_multiple_of(MIB) as u64;
    scratch.patch("child", bitmap, &[&[0b1111_1000][..], &vec![0xFF; MIB - 1]].concat());
    scratch.patch("child", table, &[7]);
    scratch.patch("child", table + 8, &[0; 3 * 8]);
    scratch.patch("child", table + 8 * 2048, &(bitmap | 6).to_le_bytes());
    assert!(raw_copy(&scratch, "child") == disk);
}

#[test]
fn what_is_declined_is_declined_by_rescue_too() {
    if lacks(&["qemu-img"]) {
        return;
    }
    let scratch = card();
    for format in ["qcow", "qcow2", "qed", "vhdx"] {
        scratch.run(&format!("qemu-img convert -O {format} v.img {format}")).exits(0);
    }
    scratch.patch("qcow2", 35, &[2]);
    let mut header = scratch.read("vhdx")[64 << 10..][..4096].to_vec();
    (header[15], header[48]) = (0xFF, 1);
    header[4..8].fill(0);
    let step = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82F6_3B78);
    let crc = header.iter().fold(u32::MAX, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), step));
    header[4..8].copy_from_slice(&(!crc).to_le_bytes());
    scratch.patch("vhdx", 64 << 10, &header);
    for (name, why) in
        [("qcow", "version 1"), ("qcow2", "encrypted"), ("qed", "QED"), ("vhdx", "log")]
    {
        scratch.run(&format!("dufs-fsck {name}")).exits(8).says(why).says("qemu-img");
        scratch.run(&format!("dufs-inspect rescue {name} out")).exits(8).says(why);
    }
}

#[test]
fn an_e01_has_segments_and_a_chunk_that_fails_its_checksum_is_unreadable() {
    if lacks(&["ewfacquire"]) {
        return;
    }
    for level in ["none", "fast"] {
        let scratch = card();
        scratch.run(&format!("ewfacquire -q -u -c {level} -S 1048576 -t v v.img")).exits(0);
        let second = scratch.read("v.E02");
        // The table has a copy.
        scratch.patch("v.E02", find(&second, b"table\0") + 76 + 30, &[0xAA]);
        holds(&scratch, "v.E01", "v.img");
        scratch.run("dufs-fsck v.E02").exits(8).says("first segment");

        let at = find(&second, &noise(1, BIG)[1_500_000..][..16]);
        scratch.patch("v.E02", at, &[!second[at as usize]]);
        let why = "a chunk of v.E02 fails its checksum";
        let read = scratch.run("dufs-inspect cat v.E01 /big.bin").exits(4).says(why).stdout;
        let wrong = read.iter().zip(noise(1, BIG)).filter(|&(&got, byte)| got != byte);
        assert!(
            wrong.clone().all(|(&got, _)| got == 0) && (32_000..=32_768).contains(&wrong.count())
        );
        scratch.run("dufs-inspect extract v.E01 files").exits(4).says(why);
        scratch.run("dufs-inspect rescue v.E01 saved").exits(4).says(why);
        scratch.run("dufs-fsck --repair v.E01 --output new.img").exits(4).prints(why);
        scratch.run("dufs-edit mkdir v.E01 /new --output edited.img").exits(4).says(why);

        std::fs::remove_file(scratch.path("v.E02")).unwrap();
        scratch.run("dufs-fsck v.E01").exits(8).says("segment v.E02, which is missing");
    }
}

#[test]
fn an_android_sparse_image_has_fills_gaps_and_a_checksum() {
    let scratch = card();
    scratch.patch("v.img", 7 * MIB as u64, &b"fill".repeat(2048));
    let raw = scratch.read("v.img");
    let words = |words: &[usize]| {
        words.iter().flat_map(|&it| (it as u32).to_le_bytes()).collect::<Vec<_>>()
    };
    let chunk =
        |kind, blocks, body: &[u8]| [&words(&[kind, blocks, 12 + body.len()]), body].concat();
    let image = [
        words(&[0xED26_FF3A, 1, 12 << 16 | 28, 4096, 2048, 5, 0]),
        chunk(0xCAC1, 1024, &raw[..4 * MIB]),
        chunk(0xCAC3, 768, &[]),
        chunk(0xCAC2, 2, b"fill"),
        chunk(0xCAC2, 254, &[0; 4]),
        chunk(0xCAC4, 0, &crc32fast::hash(&raw).to_le_bytes()),
    ];
    scratch.write("v.simg", image.concat());
    holds(&scratch, "v.simg", "v.img");
    scratch.patch("v.simg", MIB as u64, b"wrong");
    scratch.run("dufs-fsck v.simg").exits(8).says("fails its checksum");
}

#[test]
fn a_split_image_is_read_whole_and_says_which_piece_is_missing() {
    let scratch = card();
    let raw = scratch.read("v.img");
    for (number, piece) in (1..).zip(raw.chunks(1_000_001)) {
        scratch.write(format!("v.{number:03}"), piece);
    }
    holds(&scratch, "v.001", "v.img");
    scratch.run("dufs-fsck v.003").exits(8).says("open v.001");
    std::fs::remove_file(scratch.path("v.002")).unwrap();
    scratch.run("dufs-inspect rescue v.001 out").exits(8).says("v.002 is missing");
    for left in [0, 5000] {
        scratch.write("v.002", &raw[1_000_001..][..left]);
        scratch.run("dufs-fsck v.001").exits(4).prints("v.002 is shorter than the other pieces");
        assert!(
            scratch.run("dufs-inspect cat v.001 /text").exits(0).stdout
                == scratch.read("tree/text")
        );
    }

    scratch.write("alone.001", &raw[..MIB]);
    scratch.run("dufs-fsck alone.001").exits(4).prints("alone.002, is probably missing");
    scratch.run("dufs-fsck --preen alone.001").exits(8);
    assert!(scratch.read("alone.001") == raw[..MIB]);
}

#[test]
fn whole_images_with_numbers_stay_apart() {
    let scratch = card();
    for name in ["disk.001", "disk.002"] {
        scratch.write(name, scratch.read("v.img"));
    }
    for name in ["disk.001", "disk.002"] {
        scratch.run(&format!("dufs-edit rm {name} /text")).exits(0);
        assert!(scratch.run(&format!("dufs-inspect cat {name} /big.bin")).stdout == noise(1, BIG));
    }
}

/// Has all of `/big.bin` that lies before byte 2,000,000, but for a last block.
#[track_caller]
fn keeps_what_is_before_the_cut(scratch: &Scratch, whole: &[u8]) {
    let big = noise(1, BIG);
    scratch.write("cut", &whole[..find(whole, &big[2_000_000..][..16]) as usize]);
    let read = scratch.run("dufs-inspect cat cut /big.bin").exits(4).says("cut short").stdout;
    assert!(read[..1_900_000] == big[..1_900_000]);
    assert!(read[2_000_000..].iter().all(|&byte| byte == 0));
}

#[test]
fn chunks_are_found_without_the_map_that_was_to_follow_them() {
    if lacks(&["qemu-img", "ewfacquire"]) {
        return;
    }
    let scratch = card();
    for level in ["none", "fast"] {
        scratch.run(&format!("ewfacquire -q -u -c {level} -t {level} v.img")).exits(0);
        keeps_what_is_before_the_cut(&scratch, &scratch.read(format!("{level}.E01")));
    }
    scratch.run("qemu-img convert -O vmdk -o subformat=streamOptimized v.img stream").exits(0);
    // As VMware writes it, with the directory in the footer.
    scratch.patch("stream", 56, &[0xFF; 8]);
    keeps_what_is_before_the_cut(&scratch, &scratch.read("stream"));
}

#[test]
fn an_android_image_in_parts_is_read_whole() {
    if lacks(&["img2simg", "simg2simg"]) {
        return;
    }
    let scratch = card();
    scratch.run("img2simg v.img v.simg").exits(0);
    scratch.run("simg2simg v.simg part 1000000").exits(0);
    holds(&scratch, "part.0", "v.img");
    scratch.write("twin.1", scratch.read("v.simg"));
    scratch.write("twin.2", scratch.read("v.simg"));
    holds(&scratch, "twin.1", "v.img");
    std::fs::remove_file(scratch.path("part.1")).unwrap();
    scratch.run("dufs-fsck part.0").exits(8).says("part.1, which is missing");
}

#[test]
fn pieces_may_be_named_as_split_does_by_itself() {
    let scratch = card();
    let raw = scratch.read("v.img");
    for (number, piece) in (0u8..).zip(raw.chunks(300_000)) {
        let [high, low] = [number / 26, number % 26].map(|letter| char::from(b'a' + letter));
        scratch.write(format!("v.{high}{low}"), piece);
        scratch.write(format!("v.{number:02}"), piece);
    }
    scratch.write("v.gz", "no piece");
    holds(&scratch, "v.aa", "v.img");
    holds(&scratch, "v.00", "v.img");
    std::fs::remove_file(scratch.path("v.ac")).unwrap();
    scratch.run("dufs-fsck v.aa").exits(4).prints("v.ac, is probably missing");
    scratch.write("whole.aa", &raw);
    scratch.run("dufs-edit rm whole.aa /text").exits(0);
}

#[test]
fn a_short_piece_among_three_is_named_and_moves_nothing() {
    let scratch = card();
    let raw = scratch.read("v.img");
    for (short, why) in
        [(0, "v.000 is shorter"), (1, "v.001 is shorter"), (2, "v.002, is probably cut")]
    {
        for (number, piece) in raw.chunks(3 * MIB).enumerate() {
            scratch.write(
                format!("v.{number:03}"),
                if number == short { &piece[..MIB] } else { piece },
            );
        }
        scratch.run("dufs-fsck v.000").exits(4).prints(why);
    }
}

#[test]
fn extract_fails_if_a_directory_is_lost() {
    let scratch = card();
    let raw = scratch.read("v.img");
    for (number, piece) in raw.chunks(2 * MIB).enumerate() {
        scratch.write(format!("v.{number:03}"), if number == 0 { &piece[..1024] } else { piece });
    }
    scratch.run("dufs-inspect extract v.000 out").exits(4).says("files may be missing");
}
