//! FAT volumes that mkfs.fat and mtools made: oddities, names, deleted files and limits.

use serde_json::{Value, json};

use crate::common::{Ran, Scratch, column, lacks, noise};

/// A volume from mkfs.fat in `v.img`, with `/dir/Long name.bin`.
pub fn made(flags: &str, kibibytes: u64) -> Option<Scratch> {
    let scratch = formatted(flags, kibibytes)?;
    scratch.write("dir/Long name.bin", noise(1, 20_000));
    scratch.run("mcopy -s -i v.img dir ::").exits(0);
    Some(scratch)
}

/// An empty volume in `v.img`, if the tools are installed.
pub fn formatted(flags: &str, kibibytes: u64) -> Option<Scratch> {
    if lacks(&["mkfs.fat", "fsck.fat", "mcopy"]) {
        return None;
    }
    let scratch = Scratch::new();
    scratch.run(&format!("mkfs.fat -C {flags} v.img {kibibytes}")).exits(0);
    Some(scratch)
}

pub fn findings(scratch: &Scratch, flags: &str) -> Value {
    scratch.run(&format!("dufs-fsck --json {flags} v.img")).json()["volumes"][0]["findings"].clone()
}

/// Where each FAT starts.
pub fn tables(scratch: &Scratch) -> [u64; 2] {
    let boot = scratch.run("dd if=v.img bs=512 count=1").stdout;
    let number = |at: usize, len: usize| {
        boot[at..][..len].iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
    };
    let size = if number(22, 2) == 0 { number(36, 4) } else { number(22, 2) };
    [0, 1].map(|copy| number(11, 2) * (number(14, 2) + copy * size))
}

pub fn assert_intact(scratch: &Scratch) {
    scratch.run("fsck.fat -n v.img").exits(0);
    assert!(scratch.run("mtype -i v.img ::dir/LONGNA~1.BIN").stdout == noise(1, 20_000));
}

#[test]
fn unusual_layouts_are_clean_and_survive_the_loss_of_their_boot_sector() {
    for (flags, size) in [
        ("-F 12 -f 1", 720),
        ("-F 12 -r 16 -s 8", 4000),
        ("-F 12 -S 4096", 4000),
        ("-F 16 -S 2048 -s 1 -R 9", 16_000),
        ("-F 16 -s 64 -r 1024", 300_000),
        ("-F 32 -s 1 -f 1 -R 2", 34_000),
        ("-F 32 -s 1 -S 4096", 300_000),
    ] {
        let Some(scratch) = made(flags, size) else { return };
        assert_eq!(findings(&scratch, ""), json!([]), "{flags}");
        scratch.patch("v.img", 0, &[0; 512]);
        scratch.run("dufs-fsck --repair v.img").exits(1);
        assert_intact(&scratch);
    }
}

#[test]
fn the_cluster_size_is_found_from_small_files_alone() {
    let Some(scratch) = made("-F 12 -s 4", 200) else { return };
    scratch.run("mdeltree -i v.img ::dir").exits(0);
    for n in 1..5 {
        scratch.write(format!("small/{n}"), "text\n".repeat(7 * n));
    }
    scratch.run("dufs-edit put -r v.img small /").exits(0);
    scratch.patch("v.img", 0, &[0; 512]);
    scratch.run("dufs-fsck --repair v.img").exits(1);
    scratch.run("dufs-inspect extract v.img out").exits(0);
    assert!(scratch.tree("out") == scratch.tree("small"));
}

#[test]
fn a_sector_that_is_wiped_in_both_fats_costs_no_contiguous_file() {
    let Some(scratch) = made("-F 16 -s 1", 4000) else { return };
    // Whole clusters, of every length that the tail behind the sector could have.
    for n in 0..90 {
        scratch.write(format!("many/{n:02}"), noise(n, 512 * (2 + n as usize % 13)));
    }
    scratch.run("dufs-edit put -r v.img many /many").exits(0);
    for table in tables(&scratch) {
        scratch.patch("v.img", table + 512, &[0; 512]);
    }
    scratch.run("dufs-fsck --repair v.img").exits(1);
    scratch.run("dufs-inspect extract v.img out").exits(0);
    assert!(scratch.tree("out/many") == scratch.tree("many"));
    assert_intact(&scratch);
}

#[test]
fn the_top_bits_of_fat32_entries_are_ignored_and_kept() {
    let Some(scratch) = made("-F 32 -s 1", 34_000) else { return };
    let top_bytes = tables(&scratch).map(|table| table + 4 * 10 + 3);
    for at in top_bytes {
        scratch.patch("v.img", at, &[0xA0]);
    }
    assert_eq!(findings(&scratch, ""), json!([]));
    scratch.run("dufs-edit rm -r v.img /dir").exits(0);
    let image = scratch.read("v.img");
    assert_eq!(top_bytes.map(|at| image[at as usize - 3..][..4].to_vec()), [[0, 0, 0, 0xA0]; 2]);
}

#[test]
fn short_names_follow_the_code_page_and_lookup_ignores_case() {
    let Some(scratch) = made("-F 12", 720) else { return };
    scratch.run("dufs-inspect stat v.img /DIR").exits(0);
    let at = scratch.field_offset("v.img", "/dir", "short name");
    for (bytes, codepage, path) in
        [(&b"\x9D   "[..], 437, "/¥"), (b"\x9D", 850, "/ø"), (b"\x95\x5C", 932, "/表")]
    {
        scratch.patch("v.img", at, bytes);
        let listing =
            scratch.run(&format!("dufs-inspect ls --json --codepage {codepage} v.img")).json();
        assert_eq!(column(&listing, "path"), json!([path]));
        assert_eq!(findings(&scratch, &format!("--codepage {codepage}")), json!([]));
    }
}

#[test]
fn deleted_files_get_an_honest_verdict() {
    let Some(scratch) = made("-F 12 -s 1", 720) else { return };
    let mtools = |line: &str, arguments: &[&str]| {
        let mut command = scratch.command(line);
        command.args(arguments);
        Ran::of(command, []).exits(0)
    };
    let names = ["All gone.bin", "Half gone.bin", "Still here.bin"];
    for (seed, name) in (1..).zip(names) {
        scratch.write(name, noise(seed, 2048));
        mtools("mcopy -i v.img", &[name, "::"]);
    }
    for name in &names {
        mtools("mdel -i v.img", &[&format!("::{name}")]);
    }
    scratch.write("NEW", noise(9, 3072));
    scratch.run("mcopy -i v.img NEW ::dir").exits(0);
    mtools("mdeltree -i v.img", &["::dir/Long name.bin"]);
    let listing = scratch.run("dufs-inspect ls --deleted --json v.img").exits(0).json();
    let verdict = |name: &str| {
        let entry =
            listing.as_array().unwrap().iter().find(|entry| entry["path"] == format!("/{name}"));
        entry.unwrap()["recovery"].clone()
    };
    assert_eq!(names.map(verdict), ["gone", "partly overwritten", "intact"]);
    scratch.run("dufs-inspect extract --deleted v.img out");
    assert!(scratch.read("out/Still here.bin") == noise(3, 2048));
    assert!(scratch.read("out/dir/Long name.bin") == noise(1, 20_000));
    assert!(scratch.read("out/Half gone.bin") == [&[0; 1024], &noise(2, 2048)[1024..]].concat());
}

#[test]
fn the_largest_file_is_healthy() {
    let Some(scratch) = made("-F 32 -s 64", 4_400_000) else { return };
    scratch.feed("dufs-edit put v.img - /big", []).exits(0);
    scratch.run("dufs-edit resize v.img /big 4G").exits(8).says("4 GiB");
    scratch.run("dufs-edit resize v.img /big 4294967295").exits(0);
    assert_eq!(findings(&scratch, ""), json!([]));
    scratch.run("dufs-inspect stat v.img /big").prints("4294967295");
}

#[test]
fn a_hundred_thousand_lost_chains_are_one_finding() {
    const CHAINS: usize = 100_000;
    let Some(scratch) = made("-F 32 -s 1", 60_000) else { return };
    let tables = tables(&scratch);
    for table in tables {
        scratch.patch("v.img", table + 4 * 100, &[0xFF, 0xFF, 0xFF, 0x0F].repeat(CHAINS));
    }
    scratch.patch("v.img", 2 * tables[1] - tables[0] + 512 * 98, &vec![0x99; 512 * CHAINS]);
    let found = findings(&scratch, "");
    assert_eq!(column(&found, "code"), json!(["chain-lost", "summary-stale"]));
    assert_eq!(found[0]["count"], CHAINS);
    let report = scratch.run("dufs-fsck --repair --json v.img").exits(1).json();
    assert_eq!(report["volumes"][0]["stats"]["files"], CHAINS + 1);
    // The first directory has filled all its 65,536 slots.
    assert_eq!(scratch.run("dufs-inspect ls v.img /FOUND.000").text().lines().count(), 65_534);
    assert_eq!(findings(&scratch, ""), json!([]));

    // On a volume this large, files and directories claim their chains on different threads.
    let at = |path| scratch.field_offset("v.img", path, "first cluster");
    let directory = scratch.read("v.img")[at("/dir") as usize..][..2].to_vec();
    scratch.patch("v.img", at("/FOUND.000/f0000100.bin"), &directory);
    assert_eq!(findings(&scratch, "")[0]["code"], "chain-cross-linked");
}

#[test]
fn a_tiny_image_that_claims_two_tebibytes_is_only_truncated() {
    let Some(scratch) = made("-F 32 -s 1", 34_000) else { return };
    let mut boot = scratch.read("v.img")[..512].to_vec();
    boot[13] = 32;
    boot[32..40].copy_from_slice([u32::MAX, 1 << 20].map(u32::to_le_bytes).as_flattened());
    scratch.write("v.img", boot);
    assert!(
        column(&findings(&scratch, ""), "code")
            .as_array()
            .unwrap()
            .contains(&json!("image-truncated"))
    );
}

#[test]
fn a_volume_that_overhangs_its_partition_shrinks_if_its_end_is_free_and_in_the_way() {
    let Some(scratch) = made("-F 16 -s 1", 4000) else { return };
    let (start, sectors) = (64u32, 7000u32);
    let mut disk = [vec![0; 512 * start as usize], scratch.read("v.img")].concat();
    disk[446..462].copy_from_slice([0, 6, start, sectors].map(u32::to_le_bytes).as_flattened());
    disk[510..512].copy_from_slice(&[0x55, 0xAA]);
    scratch.write("disk.img", &disk);
    scratch.run("dufs-fsck --repair disk.img").exits(1).prints("lengthen it to 3.9 MiB");
    assert!(scratch.read("disk.img")[512..] == disk[512..]);
    std::fs::remove_file(scratch.path("disk.img.undo")).unwrap();
    // With a neighbour in the way, the partition cannot grow.
    let neighbour = [0, 0x83, start + sectors, 500];
    disk[462..478].copy_from_slice(neighbour.map(u32::to_le_bytes).as_flattened());
    scratch.write("disk.img", &disk);
    scratch.run("dufs-fsck --repair disk.img").exits(1).prints("shrink the volume to 7000 sectors");
    scratch.write(
        "v.img",
        &scratch.read("disk.img")[512 * start as usize..][..512 * sectors as usize],
    );
    assert_intact(&scratch);
}

#[test]
fn a_directory_that_is_read_in_parts_is_checked_as_a_whole() {
    let scratch = Scratch::new();
    std::fs::create_dir_all(scratch.path("tree/many")).unwrap();
    for number in 0..4500 {
        std::fs::write(scratch.path(format!("tree/many/A longer name {number:04}.txt")), "")
            .unwrap();
    }
    scratch.run("dufs-edit create image --format fat16 --size 8M --from tree").exits(0);
    scratch.run("dufs-fsck image").exits(0);
    let listing = scratch.run("dufs-inspect ls --json image /many").exits(0).json();
    assert_eq!(listing.as_array().unwrap().len(), 4500);
    assert_eq!(listing[4499]["path"], "/many/A longer name 4499.txt");

    let image = scratch.read("image");
    let digits = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let last = image.windows(10).position(|bytes| bytes == digits(" 4499")).unwrap();
    scratch.patch("image", last as u64, &digits(" 0000"));
    assert!(scratch.run("dufs-fsck image").exits(4).text().contains("[name-duplicate]"));
}

#[test]
fn a_size_that_does_not_fit_is_refused_with_the_nearest_that_does() {
    for (flags, size, refusal, limit) in [
        ("--format fat32", "20M", "FAT32 needs at least 33 MiB, but fat16 fits", "33M"),
        ("--format fat12 --cluster 512", "20M", "at most 2062 KiB, but fat16 fits", "2062K"),
    ] {
        let scratch = Scratch::new();
        let ran = scratch.run(&format!("dufs-edit create v.img {flags} --size {size}"));
        assert_ne!(ran.says(refusal).status, Some(0));
        scratch.run(&format!("dufs-edit create v.img {flags} --size {limit}")).exits(0);
    }
}
