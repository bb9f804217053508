//! exFAT, held against exfatprogs and exfat-fuse.

use std::path::Path;

use serde_json::json;

use crate::common::{Scratch, column, lacks, noise, skip};
use crate::corpus::unpack;
use crate::devices::{LoopDevice, goes_without};

fn with_case(name: &str) -> Scratch {
    let scratch = Scratch::new();
    unpack(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/exfat").join(name),
        &scratch,
        "v.img",
    );
    scratch
}

/// `v.img`, after every kind of edit. `tree` has what it should hold.
fn edited() -> Scratch {
    let scratch = Scratch::new();
    for number in 0..40 {
        scratch.write(format!("tree/Ünï/Straße no. {number}.txt"), noise(number, 700));
    }
    scratch.write(format!("tree/{}", "n".repeat(255)), "longest");
    scratch.write("tree/grows.bin", noise(50, 3000));
    scratch.write("tree/stays.bin", noise(51, 3000));
    scratch
        .run(
            "dufs-edit create v.img --format exfat --size 3M --cluster 1K --label Käse --from tree",
        )
        .exits(0);
    scratch.feed("dufs-edit append v.img - /grows.bin", noise(52, 5000)).exits(0);
    scratch.write("tree/grows.bin", [noise(50, 3000), noise(52, 5000)].concat());
    scratch.run("dufs-edit mv v.img /stays.bin /üNÏ/moved.bin").exits(0);
    std::fs::rename(scratch.path("tree/stays.bin"), scratch.path("tree/Ünï/moved.bin")).unwrap();
    scratch.run("dufs-edit mkdir -p v.img /a/b").exits(0);
    scratch.run("dufs-edit rm -r v.img /a").exits(0);
    scratch
}

fn fragmented(scratch: &Scratch) -> u64 {
    let report = scratch.run("dufs-fsck --json v.img").exits(0).json();
    report["volumes"][0]["stats"]["fragmented"].as_u64().unwrap()
}

#[test]
fn fsck_exfat_accepts_what_is_created_edited_and_defragmented() {
    if lacks(&["fsck.exfat"]) {
        return;
    }
    let scratch = edited();
    assert!(fragmented(&scratch) > 0);
    scratch.run("fsck.exfat -n v.img").exits(0).prints("directories 2, files 43");
    scratch.run("dufs-fsck --defrag v.img").exits(0);
    assert_eq!(fragmented(&scratch), 0);
    scratch.run("fsck.exfat -n v.img").exits(0).prints("directories 2, files 43");
    scratch.run("dufs-inspect extract v.img out").exits(0);
    assert!(scratch.tree("out") == scratch.tree("tree"));
}

#[test]
fn exfat_fuse_reads_what_was_written_and_writes_on() {
    if goes_without("mount.exfat-fuse") {
        return;
    }
    let scratch = edited();
    let Some(device) = LoopDevice::attach(&scratch, "v.img") else { return };
    std::fs::create_dir(scratch.path("card")).unwrap();
    let mounted = device.run("mount.exfat-fuse DEVICE card");
    if mounted.status != Some(0) {
        return skip(mounted.stderr.trim());
    }
    let use_it = std::panic::catch_unwind(|| {
        assert!(scratch.tree("card") == scratch.tree("tree"));
        for top in ["card", "tree"] {
            scratch.write(format!("{top}/Ünï/new/later.bin"), noise(60, 90_000));
            std::fs::remove_file(scratch.path(format!("{top}/grows.bin"))).unwrap();
        }
    });
    scratch.run("umount card").exits(0);
    drop(device);
    use_it.unwrap();
    scratch.run("dufs-fsck --strict v.img").exits(0);
    scratch.run("dufs-inspect extract v.img out").exits(0);
    assert!(scratch.tree("out") == scratch.tree("tree"));
}

#[test]
fn huge_volumes_clusters_and_files_work() {
    const SIZE: u64 = (5 << 30) + 3;
    for flags in ["--size 3T", "--size 8G --cluster 32M"] {
        let scratch = Scratch::new();
        scratch.run(&format!("dufs-edit create v.img --format exfat {flags}")).exits(0);
        scratch.feed("dufs-edit put v.img - /big", "start").exits(0);
        scratch.run(&format!("dufs-edit resize v.img /big {SIZE}")).exits(0);
        scratch.feed("dufs-edit append v.img - /big", "the end").exits(0);
        scratch.run("dufs-fsck --strict v.img").exits(0);
        let listing = scratch.run("dufs-inspect ls --json v.img").json();
        assert_eq!(column(&listing, "size")[0], SIZE + 7);
        scratch.run(&format!("dufs-inspect hex v.img /big --at {SIZE}")).exits(0).prints("the end");
        if !lacks(&["fsck.exfat"]) {
            scratch.run("fsck.exfat -n v.img").exits(0).prints("files 1");
        }
    }
}

#[test]
fn reserved_room_reads_as_zeros_before_and_after_an_edit() {
    let scratch = Scratch::new();
    scratch.write("old", noise(1, 9000));
    scratch.run("dufs-edit create v.img --format exfat --size 1M").exits(0);
    scratch.run("dufs-edit put v.img old /rec").exits(0);
    scratch.set_valid_length("v.img", "/rec", 100);
    let mut expected = [&noise(1, 9000)[..100], &[0; 8900]].concat();
    assert!(scratch.run("dufs-inspect cat v.img /rec").exits(0).stdout == expected);
    scratch.feed("dufs-edit write v.img - /rec --at 5000", "middle").exits(0);
    expected[5000..5006].copy_from_slice(b"middle");
    assert!(scratch.run("dufs-inspect cat v.img /rec").exits(0).stdout == expected);
    scratch.feed("dufs-edit append v.img - /rec", "end").exits(0);
    expected.extend(b"end");
    assert!(scratch.run("dufs-inspect cat v.img /rec").exits(0).stdout == expected);
}

#[test]
fn a_vendors_clusters_follow_their_file_and_go_with_it() {
    let scratch = with_case("vendor-entries");
    let used = || {
        scratch.run("dufs-fsck --json v.img").exits(0).json()["volumes"][0]["stats"]["used_bytes"]
            .as_u64()
            .unwrap()
    };
    let listing = scratch.run("dufs-inspect ls -R --json v.img").json();
    let is_clip = |entry: &&serde_json::Value| {
        let mut stat = scratch.command("dufs-inspect stat v.img");
        let said = stat.arg(entry["path"].as_str().unwrap()).output().unwrap().stdout;
        String::from_utf8_lossy(&said).contains("0xe1")
    };
    let clip = listing.as_array().unwrap().iter().find(is_clip).unwrap();
    let before = used();
    scratch
        .run(&format!(
            "dufs-edit mv v.img {} /a_name_of_more_than_fifteen",
            clip["path"].as_str().unwrap()
        ))
        .exits(0);
    scratch.run("dufs-fsck --defrag v.img").exits(0);
    assert_eq!(used(), before);
    scratch.run("dufs-inspect stat v.img /a_name_of_more_than_fifteen").prints("0xe1");
    scratch.run("dufs-edit rm v.img /a_name_of_more_than_fifteen").exits(0);
    assert!(before - used() > clip["size"].as_u64().unwrap().next_multiple_of(4096));
}

#[test]
fn texfat_is_read_but_not_edited_or_defragmented() {
    let scratch = with_case("texfat");
    let before = scratch.read("v.img");
    scratch.run("dufs-edit mkdir v.img /new").exits(8).says("TexFAT");
    scratch.run("dufs-fsck --defrag v.img").exits(8).says("TexFAT");
    assert!(scratch.read("v.img") == before);
}

#[test]
fn a_deleted_file_comes_back_through_its_stale_chain() {
    let scratch = edited();
    scratch.run("dufs-edit rm v.img /grows.bin").exits(0);
    scratch.run("dufs-inspect extract --deleted v.img out");
    let wanted = Some(scratch.read("tree/grows.bin"));
    assert!(scratch.tree("out").values().any(|content| *content == wanted));
}

#[test]
fn what_cannot_be_made_is_refused_with_the_limit() {
    let scratch = Scratch::new();
    for (flags, words) in [
        ("--size 512K", "at least 1 MiB"),
        ("--size 4M --cluster 3000", "power of two"),
        ("--size 4M --cluster 2M", "smaller --cluster"),
        ("--size 4T --cluster 512", "larger --cluster"),
        ("--size 4M --label TWELVE_CHARS", "11 characters"),
        ("--size 4M --label A:B", "contains ':'"),
    ] {
        scratch.run(&format!("dufs-edit create v.img --format exfat {flags}")).exits(8).says(words);
    }
}

/// `v.img` with twelve files in /d, and the offset of that directory. Each set has three slots, so
/// that of file 5 starts in the last slot of the first sector, and that of file 10 has its name in
/// the third sector.
fn with_sets_across_sectors() -> (Scratch, u64) {
    let scratch = Scratch::new();
    for number in 0..12 {
        scratch.write(format!("tree/d/{number:02}.bin"), noise(number, 700));
    }
    scratch
        .run("dufs-edit create v.img --format exfat --size 3M --cluster 4K --from tree")
        .exits(0);
    let name: Vec<u8> = "00.bin".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let at = scratch.read("v.img").windows(name.len()).position(|bytes| bytes == name).unwrap();
    assert_eq!(at % 4096 % 512, 66);
    (scratch, at as u64 - 66)
}

fn repair_and_extract(scratch: &Scratch) {
    scratch.run("dufs-fsck --repair v.img").exits(1);
    scratch.run("dufs-fsck v.img").exits(0);
    if !lacks(&["fsck.exfat"]) {
        scratch.run("fsck.exfat -n v.img").exits(0);
    }
    scratch.run("dufs-inspect extract v.img out").exits(0);
}

#[test]
fn noise_after_a_stream_entry_is_neither_a_name_nor_a_vendors_entry() {
    let (scratch, dir) = with_sets_across_sectors();
    let mut sector = noise(1, 512);
    // A vendor's entry, a name and padding, by their types.
    (sector[0], sector[1], sector[32], sector[64]) = (0xE0, 0, 0xC1, 0xA1);
    scratch.patch("v.img", dir + 1024, &sector);
    repair_and_extract(&scratch);
    let set = &scratch.read("v.img")[dir as usize + 960..][..96];
    assert_eq!((set[1], &set[64..68]), (2, &b"\xC1\0f\0"[..]));
    assert!(scratch.tree("out/d").values().any(|content| *content == Some(noise(10, 700))));
}

#[test]
fn noise_before_a_stream_entry_is_no_file_entry() {
    let (scratch, dir) = with_sets_across_sectors();
    let mut sector = noise(1, 512);
    sector[480..].fill(0x07);
    sector[480] = 0x85;
    scratch.patch("v.img", dir, &sector);
    repair_and_extract(&scratch);
    let entry = &scratch.read("v.img")[dir as usize + 480..][..32];
    assert!(!entry[4..].contains(&0x07), "{entry:02x?}");
    assert!(scratch.read("out/d/05.bin") == noise(5, 700));
}

#[test]
fn a_zeroed_link_is_not_called_free_space_while_the_bitmap_has_it() {
    let scratch = edited();
    let image = scratch.read("v.img");
    let word = |at: usize| u32::from_le_bytes(*image[at..].first_chunk().unwrap()) as usize;
    let fat = word(80) * 512;
    // The appended clusters are the last chain in the table.
    let last = (2..word(92)).rfind(|cluster| word(fat + 4 * cluster) == cluster + 1).unwrap();
    scratch.patch("v.img", (fat + 4 * (last - 1)) as u64, &[0; 12]);
    let report = scratch.run("dufs-fsck v.img").exits(4).prints("its link is zero").text();
    assert!(!report.contains("marked free"), "{report}");
    repair_and_extract(&scratch);
    assert!(scratch.tree("out") == scratch.tree("tree"));
}

#[test]
fn a_cluster_that_starts_inside_a_set_keeps_that_files_name() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format exfat --size 3M --cluster 1K --label A").exits(0);
    // After the three system entries, sets of four slots: the eighth starts in the last slot.
    for number in 0..10 {
        let line = format!("dufs-edit put v.img - /a_name_of_two_slots_{number}");
        scratch.feed(&line, noise(number, 700)).exits(0);
    }
    let name: Vec<u8> = "a_name".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let at = scratch.read("v.img").windows(name.len()).position(|bytes| bytes == name).unwrap();
    assert_eq!(at % 512, 5 * 32 + 2);
    scratch.patch("v.img", at.next_multiple_of(512) as u64, &[0; 512]);
    repair_and_extract(&scratch);
    for number in 7..10 {
        assert!(scratch.read(format!("out/a_name_of_two_slots_{number}")) == noise(number, 700));
    }
}

/// Writes `bytes` at `at` of the three-slot set of `path`. With `reseal` its checksum follows.
fn edit_set(scratch: &Scratch, path: &str, at: u64, bytes: &[u8], reseal: bool) {
    let set = scratch.field_offset("v.img", path, "type");
    scratch.patch("v.img", set + at, bytes);
    if reseal {
        let bytes = &scratch.read("v.img")[set as usize..][..96];
        let summed = bytes[..2].iter().chain(&bytes[4..]);
        let sum = summed.fold(0u16, |sum, &byte| sum.rotate_right(1).wrapping_add(byte.into()));
        scratch.patch("v.img", set + 2, &sum.to_le_bytes());
    }
}

/// The offset of each run of `path`.
fn runs_of(scratch: &Scratch, path: &str) -> Vec<u64> {
    let stat = scratch.run(&format!("dufs-inspect stat --json v.img {path}")).json();
    stat["runs"].as_array().unwrap().iter().map(|run| run["offset"].as_u64().unwrap()).collect()
}

#[test]
fn a_directory_entry_that_points_into_a_file_leaves_the_file_alone() {
    for has_checksum in [false, true] {
        let scratch = Scratch::new();
        scratch.write("tree/a.bin", noise(1, 5000));
        scratch.write("tree/d/b.bin", noise(2, 700));
        scratch
            .run("dufs-edit create v.img --format exfat --size 1M --cluster 1K --from tree")
            .exits(0);
        let first = scratch.field_offset("v.img", "/a.bin", "first cluster");
        let inside = scratch.read("v.img")[first as usize] + 2;
        // With a wrong time too, the checksum cannot confirm the old start.
        let set = scratch.field_offset("v.img", "/d", "type");
        scratch.patch("v.img", set + 8, &[scratch.read("v.img")[set as usize + 8] ^ 1]);
        edit_set(&scratch, "/d", 52, &[inside], has_checksum);
        repair_and_extract(&scratch);
        assert!(scratch.read("out/a.bin") == noise(1, 5000));
        assert!(scratch.tree("out").values().any(|content| *content == Some(noise(2, 700))));
    }
}

#[test]
fn a_root_cluster_that_starts_with_unused_slots_is_healthy() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format exfat --size 1M --cluster 1K").exits(0);
    for number in 0..20 {
        scratch.feed(&format!("dufs-edit put v.img - /{number:02}"), noise(number, 700)).exits(0);
    }
    // These have the first 16 slots of the second cluster.
    for number in 9..15 {
        scratch.run(&format!("dufs-edit rm v.img /{number:02}")).exits(0);
    }
    let unused = [[5].as_slice(), &[0; 31]].concat().repeat(16);
    scratch.patch("v.img", runs_of(&scratch, "/")[1], &unused);
    scratch.run("dufs-fsck --strict v.img").exits(0);
    assert!(scratch.run("dufs-inspect cat v.img /15").exits(0).stdout == noise(15, 700));
}

#[test]
fn a_directory_that_has_lost_its_file_entry_and_first_sector_stays_a_directory() {
    let scratch = Scratch::new();
    for number in 0..12 {
        scratch.write(format!("tree/d/{number:02}.bin"), noise(number, 700));
    }
    scratch.run("dufs-edit create v.img --format exfat --size 1M --from tree").exits(0);
    scratch.patch("v.img", runs_of(&scratch, "/d")[0], &noise(1, 512));
    edit_set(&scratch, "/d", 0, &[0xFF; 32], false);
    repair_and_extract(&scratch);
    assert!(scratch.read("out/d/11.bin") == noise(11, 700));
}

#[test]
fn a_size_that_nothing_confirms_cuts_no_file_and_is_a_guess() {
    let (scratch, _) = with_sets_across_sectors();
    let set = scratch.field_offset("v.img", "/d/03.bin", "type");
    for (at, bytes) in [(40, [2, 0]), (56, [2, 0]), (8, [0x55, 0x55])] {
        scratch.patch("v.img", set + at, &bytes);
    }
    let report = scratch.run("dufs-fsck --json v.img").exits(4).json();
    assert_eq!(column(&report["volumes"][0]["affected"], "condition")[0], "guessed");
    repair_and_extract(&scratch);
    assert!(scratch.read("out/d/03.bin").starts_with(&noise(3, 700)));
}

#[test]
fn a_new_up_case_table_is_one_run_even_in_scattered_free_space() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format exfat --size 1M --cluster 1K").exits(0);
    scratch.write("small", noise(1, 2000));
    let puts: String = (0..20).map(|number| format!("put small /{number}\n")).collect();
    scratch.feed("dufs-edit shell v.img", puts + "put small /rest").exits(0);
    let report = scratch.run("dufs-fsck --json v.img").json();
    let free = report["volumes"][0]["stats"]["free_bytes"].as_u64().unwrap();
    scratch.feed("dufs-edit append v.img - /rest", vec![1; free as usize]).exits(0);
    let removals: String = (0..20).step_by(2).map(|number| format!("rm /{number}\n")).collect();
    scratch.feed("dufs-edit shell v.img", removals).exits(0);
    // The entry leads nowhere, and the old table's clusters hold other data.
    let root = runs_of(&scratch, "/")[0];
    scratch.patch("v.img", root + 64 + 20, &[0; 4]);
    scratch.patch("v.img", root - 6 * 1024, &noise(2, 6 * 1024));
    repair_and_extract(&scratch);
    scratch.run("dufs-fsck --strict v.img").exits(0);
    assert!(scratch.read("out/19") == noise(1, 2000));
}

#[test]
fn preen_keeps_an_unknown_critical_entry() {
    let scratch = with_case("unknown-critical-entry");
    let before = scratch.read("v.img");
    scratch.run("dufs-fsck --preen v.img").exits(4).prints("entry-unknown");
    assert!(scratch.read("v.img") == before);
}

#[test]
fn a_volume_with_quirks_that_linux_accepts_can_be_edited() {
    let scratch = with_case("camera-quirks");
    // More entries than the directory's stated size has room for.
    scratch.write("new", "new");
    let puts: String = (0..12).map(|number| format!("put new /DCIM/{number}\n")).collect();
    scratch.feed("dufs-edit shell v.img", puts + "append new /EMPTY.DAT").exits(0);
    scratch.run("dufs-fsck v.img").exits(0);
    scratch.run("dufs-inspect stat v.img /DCIM").prints("size 4096");
    for path in ["/DCIM/11", "/EMPTY.DAT"] {
        assert_eq!(scratch.run(&format!("dufs-inspect cat v.img {path}")).text(), "new");
    }
}

#[test]
fn every_change_clears_the_clear_to_zero_flag_and_nothing_else_does() {
    let scratch = edited();
    for (line, flags, left) in [
        ("dufs-fsck --repair v.img", 8, 8),
        ("dufs-fsck --repair v.img", 8 | 2, 0),
        ("dufs-fsck --defrag v.img", 8, 0),
        ("dufs-edit mkdir v.img /new", 8, 0),
    ] {
        scratch.patch("v.img", 106, &[flags]);
        scratch.run(line);
        assert_eq!(scratch.read("v.img")[106], left, "{line}");
    }
}

#[test]
fn a_time_keeps_its_hundredths_on_the_way_in_and_out() {
    let scratch = Scratch::new();
    scratch.write("tree/a", "a");
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_millis(1_700_000_001_370);
    let file = std::fs::File::options().write(true).open(scratch.path("tree/a")).unwrap();
    file.set_modified(time).unwrap();
    scratch.run("dufs-edit create v.img --format exfat --size 1M --from tree").exits(0);
    scratch.run("dufs-inspect extract v.img out").exits(0);
    assert_eq!(scratch.path("out/a").metadata().unwrap().modified().unwrap(), time);
}

#[test]
fn photos_are_found_on_a_large_card_that_has_lost_its_tables_and_their_folder() {
    let scratch = Scratch::new();
    let photo = std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/grey.jpg"));
    let photo = |number: u8| [photo.as_ref().unwrap().as_slice(), &[number + 1]].concat();
    for number in 0..15 {
        scratch.write(format!("tree/DCIM/{number}.jpg"), photo(number));
    }
    scratch.run("dufs-edit create v.img --format exfat --size 32G --from tree").exits(0);
    let (root, folder) = (runs_of(&scratch, "/")[0], runs_of(&scratch, "/DCIM")[0]);
    // The FAT, the first of the bitmap's four clusters, and the folder.
    for at in [1 << 20, root - 5 * 32768, folder] {
        scratch.patch("v.img", at, &[0xFF; 32768]);
    }
    repair_and_extract(&scratch);
    let saved: Vec<Vec<u8>> = scratch.tree("out").into_values().flatten().collect();
    assert!((0..15).all(|number| saved.iter().any(|file| file.starts_with(&photo(number)))));
}

#[test]
fn a_zeroed_fat_sector_is_one_finding_even_if_it_held_only_end_marks() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format exfat --size 1M --cluster 1K").exits(0);
    scratch.write("part", noise(1, 1024));
    scratch.write("filler", noise(2, 130 * 1024));
    let script = "put part /a\nput part /b\nput filler /c\nappend part /a\nappend part /b";
    scratch.feed("dufs-edit shell v.img", script).exits(0);
    let fat = 512 * u64::from(scratch.read("v.img")[80]);
    scratch.patch("v.img", fat + 512, &[0; 512]);
    let report = scratch.run("dufs-fsck --json v.img").exits(4).json();
    assert_eq!(column(&report["volumes"][0]["findings"], "code"), json!(["sectors-destroyed"]));
    repair_and_extract(&scratch);
    assert!(scratch.read("out/a") == noise(1, 1024).repeat(2));
}

#[test]
fn a_lost_chain_that_starts_with_an_old_link_is_a_guess() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format exfat --size 1M --cluster 1K").exits(0);
    scratch.write("short", noise(1, 700));
    scratch.write("full", noise(2, 1024));
    let script = "put short /a\nput full /b\nput short /c\nappend short /b";
    scratch.feed("dufs-edit shell v.img", script).exits(0);
    // The entry of /a's only cluster means nothing, and may still link to the next.
    let image = scratch.read("v.img");
    let first = image[scratch.field_offset("v.img", "/a", "first cluster") as usize];
    scratch.patch("v.img", 512 * u64::from(image[80]) + 4 * u64::from(first), &[first + 1]);
    for path in ["/b", "/a"] {
        edit_set(&scratch, path, 0, &[5; 96], false);
    }
    let report = scratch.run("dufs-fsck --json v.img").exits(4).json();
    assert_eq!(column(&report["volumes"][0]["affected"], "condition"), json!(["guessed"]));
    repair_and_extract(&scratch);
    let holds_b = |content: &Vec<u8>| content[1024..].starts_with(&noise(2, 1024));
    assert!(scratch.tree("out/FOUND.000").values().flatten().any(holds_b));
}

#[test]
fn old_data_on_a_used_card_leaves_space_for_the_files_of_a_lost_directory() {
    let scratch = Scratch::new();
    // With the three system entries, these nine sets nearly fill the root's cluster.
    for number in 0..9 {
        scratch.write(format!("tree/{number}/sub/file"), noise(number, 700));
    }
    scratch
        .run("dufs-edit create v.img --format exfat --size 1M --cluster 1K --from tree")
        .exits(0);
    let free = 1 << 17;
    scratch.patch("v.img", free, &noise(9, (1 << 20) - free as usize));
    let image = scratch.read("v.img");
    let (bitmap, lost) = (512 * u64::from(image[88]), runs_of(&scratch, "/0")[0]);
    for (at, bytes) in image.chunks(1024).enumerate().take(128).skip(bitmap as usize / 1024) {
        if bytes == [0; 1024] {
            scratch.patch("v.img", 1024 * at as u64, &noise(at as u64, 1024));
        }
    }
    for at in [bitmap, lost] {
        scratch.patch("v.img", at, &[0xFF; 1024]);
    }
    repair_and_extract(&scratch);
    let saved = scratch.tree("out");
    assert!((0..9).all(|number| saved.values().any(|file| *file == Some(noise(number, 700)))));
}
