//! FAT volumes that have lost sectors in awkward places, or several at once.

use serde_json::Value;

use crate::common::{Scratch, noise};
use crate::fat::{formatted, tables};

/// An empty volume with clusters of one sector, in `v.img`.
fn empty(flags: &str, kibibytes: u64) -> Option<Scratch> {
    formatted(&format!("-s 1 {flags}"), kibibytes)
}

fn mkdir(scratch: &Scratch, path: &str) {
    scratch.run(&format!("mmd -i v.img ::{path}")).exits(0);
}

/// Writes a file to the volume and to `tree/`.
fn put(scratch: &Scratch, path: &str, content: Vec<u8>) {
    scratch.write(format!("tree/{path}"), content);
    scratch.run(&format!("mcopy -i v.img tree/{path} ::{path}")).exits(0);
}

fn fill_table_sector(scratch: &Scratch, sector: u64, byte: u8) {
    for table in tables(scratch) {
        scratch.patch("v.img", table + 512 * sector, &[byte; 512]);
    }
}

/// Where a root of 512 slots starts, and the data area after it.
fn root_and_data(scratch: &Scratch) -> (u64, u64) {
    let [first, second] = tables(scratch);
    (2 * second - first, 2 * second - first + 512 * 32)
}

/// Repairs the volume, extracts it to `out/`, and returns the files that are not sound.
fn repair(scratch: &Scratch) -> Vec<Value> {
    let report = scratch.run("dufs-fsck --json --repair v.img").exits(1).json();
    scratch.run("fsck.fat -n v.img").exits(0);
    scratch.run("dufs-inspect extract v.img out").exits(0);
    report["volumes"][0]["affected"].as_array().unwrap().clone()
}

#[test]
fn half_an_entry_of_fat12_beside_a_zeroed_sector_is_no_link() {
    // The entries of clusters 341 and 682 lie in two sectors.
    for (sector, lengths) in [(1, &[20, 800][..]), (1, &[400, 100, 400]), (0, &[100, 100, 300])] {
        let Some(scratch) = empty("-F 12", 720) else { return };
        for (seed, clusters) in (1..).zip(lengths) {
            put(&scratch, &format!("F{seed}.BIN"), noise(seed, 512 * clusters));
        }
        fill_table_sector(&scratch, sector, 0);
        let affected = repair(&scratch);
        assert!(scratch.tree("out") == scratch.tree("tree"), "{lengths:?}");
        assert!(affected.iter().all(|file| file["condition"] == "restored"), "{affected:?}");
    }
}

#[test]
fn a_directory_does_not_take_the_piece_that_another_links_to() {
    let Some(scratch) = empty("-F 16", 2200) else { return };
    mkdir(&scratch, "A");
    mkdir(&scratch, "A/B");
    // The second cluster of A, and then that of A/B, lie in the table's second sector.
    put(&scratch, "PAD.BIN", noise(0, 512 * 260));
    for (dir, files) in [("A", 29), ("A/B", 20)] {
        for number in 0..files {
            put(&scratch, &format!("{dir}/F{number}.BIN"), noise(number, 1024));
        }
    }
    fill_table_sector(&scratch, 1, 0);
    repair(&scratch);
    assert!(scratch.tree("out") == scratch.tree("tree"));
}

/// Noise that starts like a JPEG file.
fn photo(seed: u64, len: usize) -> Vec<u8> {
    [&b"\xFF\xD8\xFF\xE0"[..], &noise(seed, len - 4)].concat()
}

/// Erases both FATs of `v.img`, and the cluster at `directory`.
fn erase_tables_and(scratch: &Scratch, directory: u64, cluster_size: usize) {
    let [first, second] = tables(scratch);
    scratch.patch("v.img", first, &vec![0xFF; 2 * (second - first) as usize]);
    scratch.patch("v.img", directory, &vec![0xFF; cluster_size]);
}

#[test]
fn a_large_card_keeps_the_photos_that_lost_both_entry_and_chain() {
    for (gibibytes, sectors, mode) in [(1, 8, "--preen"), (32, 64, "--repair")] {
        let Some(scratch) = empty(&format!("-F 32 -s {sectors}"), gibibytes << 20) else { return };
        mkdir(&scratch, "DCIM");
        // Two sectors of each photo start as a FAT does, which must not move the real ones.
        let half = |seed| [&b"\xF8\xFF\xFF\x0F\xFF\xFF\xFF\x0F"[..], &noise(seed, 12_280)].concat();
        let photo = |seed| [photo(seed, 40_960), half(seed), half(seed)].concat();
        for seed in 0..3 {
            // The hint of FSInfo spreads the photos over the card.
            scratch.patch("v.img", 512 + 492, &(10 + 120_000 * seed as u32).to_le_bytes());
            put(&scratch, &format!("DCIM/P{seed}.JPG"), photo(seed));
        }
        let directory = scratch.field_offset("v.img", "/DCIM/P0.JPG", "short name") - 64;
        erase_tables_and(&scratch, directory, 512 * sectors);
        scratch.run(&format!("dufs-fsck {mode} v.img")).exits(1);
        scratch.run("dufs-inspect extract v.img out").exits(0);
        let found: Vec<_> = scratch.tree("out").into_values().flatten().collect();
        assert!(found == [0, 1, 2].map(photo), "{gibibytes} GiB");
    }
}

#[test]
fn tables_of_numbers_in_a_file_are_not_taken_for_a_lost_directory() {
    let Some(scratch) = empty("-F 16 -s 4", 9000) else { return };
    mkdir(&scratch, "DCIM");
    // Like a video's index: records of 16 bytes, here with a first byte that means "deleted".
    let record = |number: u32| [0xE5, 0x10 + number, 20 * number, 7].map(u32::to_le_bytes);
    let index: Vec<u8> = (0..512).flat_map(record).flatten().collect();
    let photo = [photo(1, 2048), index, noise(2, 2048)].concat();
    put(&scratch, "DCIM/P.JPG", photo.clone());
    erase_tables_and(&scratch, root_and_data(&scratch).1, 2048);
    repair(&scratch);
    assert!(scratch.read("out/FOUND.000/f0000003.jpg") == photo);
}

#[test]
fn clusters_that_a_search_leaves_out_are_a_loss_and_stop_preen() {
    let Some(scratch) = empty("-F 16", 2200) else { return };
    // Old data fills the card, so keeping all of it would leave no room for FOUND.000.
    let data = root_and_data(&scratch).1;
    scratch.patch("v.img", data, &noise(9, 2200 * 1024 - data as usize));
    mkdir(&scratch, "DCIM");
    let photo = photo(1, 2048);
    put(&scratch, "DCIM/P.JPG", photo.clone());
    erase_tables_and(&scratch, data, 512);
    let before = scratch.read("v.img");
    scratch.run("dufs-fsck --preen v.img").exits(4).prints("search-cut-short");
    assert!(scratch.read("v.img") == before);
    let report = scratch.run("dufs-fsck --json --repair v.img").exits(1).json();
    let findings = report["volumes"][0]["findings"].as_array().unwrap();
    assert!(findings.iter().any(|finding| finding["fix"]["lossy"] == true), "{report}");
    assert!(
        scratch.run("dufs-inspect cat v.img /FOUND.000/f0000003.jpg").stdout.starts_with(&photo)
    );
}

#[test]
fn what_overwrote_a_directory_is_not_passed_off_as_a_file() {
    let Some(scratch) = empty("-F 16", 2200) else { return };
    mkdir(&scratch, "A");
    put(&scratch, "A/F.BIN", noise(1, 1000));
    scratch.patch("v.img", root_and_data(&scratch).1, &noise(2, 512));
    let affected = repair(&scratch);
    let condition = |path| &affected.iter().find(|file| file["path"] == path).unwrap()["condition"];
    assert_eq!(condition("/FOUND.000/f0000002.bin"), "guessed");
    assert_eq!(condition("/FOUND.000/f0000003.bin"), "nameless");
    assert!(scratch.read("out/FOUND.000/f0000003.bin").starts_with(&noise(1, 1000)));
}

#[test]
fn a_destroyed_root_is_not_stretched_over_a_subdirectory() {
    let Some(scratch) = empty("-F 16", 2200) else { return };
    mkdir(&scratch, "A");
    for number in 0..20 {
        put(&scratch, &format!("A/F{number}.BIN"), noise(number, 512));
    }
    let (boot, (root, data)) = (scratch.read("v.img")[..512].to_vec(), root_and_data(&scratch));
    scratch.patch("v.img", root, &noise(99, 512));
    scratch.patch("v.img", data, &[0xFF; 512]);
    repair(&scratch);
    assert_eq!(scratch.read("v.img")[..512], boot);
    assert!(scratch.read("out/FOUND.000/f0000003.bin") == noise(0, 512));
}

#[test]
fn a_directory_does_not_run_on_into_one_that_has_lost_its_dots() {
    let Some(scratch) = empty("-F 16", 2200) else { return };
    mkdir(&scratch, "A");
    mkdir(&scratch, "B");
    for (dir, files) in [("A", 14), ("B", 3)] {
        for number in 0..files {
            put(&scratch, &format!("{dir}/F{number}{dir}.BIN"), noise(number, 700));
        }
    }
    scratch.patch("v.img", root_and_data(&scratch).1 + 512, &[0xE5; 64]);
    fill_table_sector(&scratch, 0, 0xFF);
    repair(&scratch);
    assert!(scratch.tree("out") == scratch.tree("tree"));
}

#[test]
fn found_files_have_a_place_although_the_root_is_full() {
    let Some(scratch) = empty("-F 12 -r 16", 720) else { return };
    mkdir(&scratch, "A");
    for number in 0..15 {
        put(&scratch, &format!("F{number}.BIN"), noise(number, 512));
    }
    put(&scratch, "A/LOST.BIN", noise(99, 1024));
    let entry = scratch.field_offset("v.img", "/A/LOST.BIN", "short name");
    scratch.patch("v.img", entry, &[0; 32]);
    let path = repair(&scratch)[0]["path"].as_str().unwrap().to_string();
    assert!(path.starts_with("/A/FOUND.000/"), "{path}");
    assert!(scratch.read(format!("out{path}")) == noise(99, 1024));
}

/// `/A` with 46 files of four clusters, in three sectors, and zeros over `sector` of the directory
/// and over the sector of the table that has all their chains.
fn with_zeros_in_table_and_directory(sector: u64) -> Option<Scratch> {
    let scratch = empty("-F 16 -s 4", 9000)?;
    put(&scratch, "PAD.BIN", noise(99, 2048 * 254));
    mkdir(&scratch, "A");
    for seed in 0..46 {
        let photo = photo(seed, 8192);
        put(&scratch, &format!("A/P{seed}.JPG"), photo);
    }
    fill_table_sector(&scratch, 1, 0);
    scratch.patch("v.img", root_and_data(&scratch).1 + 2048 * 254 + 512 * sector, &[0; 512]);
    Some(scratch)
}

#[test]
fn zeros_in_both_the_table_and_a_directory_cost_no_content() {
    for (sector, wiped) in [(0, 0..14), (1, 14..30), (2, 30..46)] {
        let Some(scratch) = with_zeros_in_table_and_directory(sector) else { return };
        let affected = repair(&scratch);
        for seed in 0..46 {
            let (own, found) =
                (format!("/A/P{seed}.JPG"), format!("/FOUND.000/f{:07}.jpg", 257 + 4 * seed));
            let path = if wiped.contains(&seed) { &found } else { &own };
            let content = scratch.read(format!("out{path}"));
            assert!(content == scratch.read(format!("tree{own}")), "sector {sector}: {path}");
            let is_guess = |file: &Value| file["path"] == found && file["condition"] == "guessed";
            assert_eq!(affected.iter().any(is_guess), wiped.contains(&seed), "{path}");
        }
    }
}

#[test]
fn a_name_that_may_have_lost_its_case_is_marked() {
    for (others, is_marked) in [("Other name.txt", true), ("OTHER.TXT", false)] {
        let Some(scratch) = empty("-F 16", 2200) else { return };
        // The long name of the file after these is the last slot of the root's first sector.
        for number in 0..15 {
            put(&scratch, &format!("F{number}.BIN"), noise(number, 100));
        }
        scratch.write("Notes.txt", "notes");
        scratch.write(others, "other");
        let mut copy = scratch.command("mcopy -i v.img Notes.txt");
        assert!(copy.args([others, "::"]).status().unwrap().success());
        scratch.patch("v.img", root_and_data(&scratch).0, &[0xFF; 512]);
        let affected = repair(&scratch);
        assert_eq!(scratch.read("out/NOTES.TXT"), b"notes");
        assert_eq!(affected.iter().any(|file| file["path"] == "/NOTES.TXT"), is_marked);
    }
}

#[test]
fn zeroed_reserved_entries_show_that_the_first_sector_of_the_table_is_gone() {
    let Some(scratch) = empty("-F 16", 2200) else { return };
    mkdir(&scratch, "A");
    put(&scratch, "A/F.BIN", noise(1, 2048));
    fill_table_sector(&scratch, 0, 0);
    scratch.patch("v.img", root_and_data(&scratch).1, &[0; 512]);
    let affected = repair(&scratch);
    assert!(scratch.read("out/FOUND.000/f0000003.bin") == noise(1, 2048));
    assert_eq!(affected[0]["condition"], "guessed");
}

#[test]
fn a_subdirectory_keeps_its_names_when_the_tables_and_the_root_are_zeroed() {
    let Some(scratch) = empty("-F 16", 2200) else { return };
    mkdir(&scratch, "A");
    put(&scratch, "A/F.BIN", noise(1, 2000));
    let ([table, _], (_, data)) = (tables(&scratch), root_and_data(&scratch));
    scratch.patch("v.img", table, &vec![0; (data - table) as usize]);
    repair(&scratch);
    assert!(scratch.read("out/d0000002/F.BIN") == noise(1, 2000));
}

#[test]
fn entries_that_may_be_stale_come_back_only_as_guesses() {
    // The directory's first sector is gone, so no live entry leads into the zeros of the table.
    let Some(scratch) = with_zeros_in_table_and_directory(0) else { return };
    let affected = repair(&scratch);
    assert_eq!(affected.len(), 46);
    assert!(affected.iter().all(|file| file["condition"] == "guessed"), "{affected:?}");
}

#[test]
fn directories_with_the_same_short_names_do_not_swap_their_pieces() {
    // Each first cluster ends within a long name, of a file that has the same short name in both.
    // `B/C` is reached only after `A` and `B` have been given their pieces.
    for (other, is_written_in_order) in [("B", true), ("B", false), ("B/C", true), ("B/C", false)] {
        let Some(scratch) = empty("-F 16", 2200) else { return };
        for dir in ["A", "B", "B/C"].into_iter().filter(|&dir| dir != "B/C" || other == dir) {
            mkdir(&scratch, dir);
        }
        // With these, `B` is full, and so has to wait for a piece too.
        for seed in (40..53).filter(|_| other == "B/C") {
            put(&scratch, &format!("B/F{seed}.BIN"), noise(seed, 700));
        }
        for (dir, seeds) in [(other, 10..18), ("A", 20..28)] {
            for seed in seeds {
                put(&scratch, &format!("{dir}/Holiday_photo_{seed}.jpg"), noise(seed, 700));
                if !is_written_in_order {
                    put(&scratch, &format!("P{seed}.BIN"), noise(100 + seed, 700));
                }
            }
        }
        fill_table_sector(&scratch, 0, 0);
        let affected = repair(&scratch);
        let (out, truth) = (scratch.tree("out"), scratch.tree("tree"));
        let nameless = affected.iter().filter(|file| file["condition"] == "nameless").count();
        assert!(truth.values().all(|content| out.values().any(|back| back == content)));
        assert!(out == truth || !is_written_in_order, "{other}");
        assert_eq!(nameless, if is_written_in_order { 0 } else { 8 }, "{other}: {affected:?}");
    }
}

#[test]
fn a_lost_chain_that_runs_into_zeros_shows_them_to_be_destroyed_if_entries_are_lost() {
    let Some(scratch) = empty("-F 16", 2200) else { return };
    mkdir(&scratch, "A");
    put(&scratch, "A/LONG.BIN", noise(1, 512 * 260));
    let photo = photo(2, 2048);
    put(&scratch, "A/P.JPG", photo.clone());
    fill_table_sector(&scratch, 1, 0);
    scratch.patch("v.img", root_and_data(&scratch).1, &[0; 512]);
    repair(&scratch);
    assert!(scratch.read("out/FOUND.000/f0000263.jpg") == photo);
}

#[test]
fn a_directory_that_runs_on_into_a_wiped_one_is_not_sure_of_its_files() {
    let Some(scratch) = empty("-F 16 -s 2", 4400) else { return };
    // A ends within a long name, and the next cluster is that of A/C, whose entry comes later.
    mkdir(&scratch, "A");
    mkdir(&scratch, "C");
    for seed in 0..29 {
        put(&scratch, &format!("A/F{seed}.BIN"), noise(seed, 700));
        put(&scratch, &format!("C/G{seed}.BIN"), noise(100 + seed, 700));
    }
    put(&scratch, "A/Long_name.bin", noise(99, 700));
    scratch.run("mmove -i v.img ::C ::A/C").exits(0);
    fill_table_sector(&scratch, 0, 0);
    scratch.patch("v.img", root_and_data(&scratch).1 + 1024, &[0; 512]);
    let affected = repair(&scratch);
    let moved = affected.iter().find(|file| file["path"] == "/A/G20.BIN").unwrap();
    assert_eq!(moved["condition"], "nameless");
    assert!(scratch.read("out/A/G20.BIN") == noise(120, 700));
}

#[test]
fn a_lost_directory_without_its_first_cluster_still_names_its_later_files() {
    for wreck in [vec![0; 512], vec![0xFF; 512], noise(99, 512)] {
        let Some(scratch) = empty("-F 16", 2200) else { return };
        mkdir(&scratch, "A");
        for seed in 0..20 {
            put(&scratch, &format!("A/F{seed}.BIN"), noise(seed, 700));
        }
        let (root, data) = root_and_data(&scratch);
        for at in [root, data] {
            scratch.patch("v.img", at, &wreck);
        }
        assert_eq!(repair(&scratch).len(), 20);
        for seed in 14..20 {
            assert!(
                scratch.read(format!("out/FOUND.000/d0000002/F{seed}.BIN")) == noise(seed, 700)
            );
        }
    }
}

#[test]
fn a_lost_directory_is_known_by_any_one_cluster_that_survives() {
    let Some(scratch) = empty("-F 16", 2200) else { return };
    mkdir(&scratch, "A");
    for seed in 0..190 {
        scratch.write(format!("tree/F{seed:03}.BIN"), noise(seed, 300));
    }
    let names: String = (0..190).map(|seed| format!(" tree/F{seed:03}.BIN")).collect();
    scratch.run(&format!("mcopy -i v.img{names} ::A")).exits(0);
    let entry = |n: u64| scratch.field_offset("v.img", &format!("/A/F{n:03}.BIN"), "short name");
    // Of twelve clusters, only the fifth stays.
    let others = (0..12).filter(|&cluster| cluster != 4).map(|cluster| entry(16 * cluster + 1));
    for at in others.collect::<Vec<_>>().into_iter().chain([root_and_data(&scratch).0]) {
        scratch.patch("v.img", at / 512 * 512, &noise(at, 512));
    }
    repair(&scratch);
    for seed in 62..78 {
        assert!(scratch.read(format!("out/FOUND.000/d0000002/F{seed:03}.BIN")) == noise(seed, 300));
    }
}

#[test]
fn directories_are_found_when_both_tables_and_the_root_are_gone() {
    for (flags, size, fill) in [("-F 16", 2200, 0), ("-F 16", 2200, 0xFF), ("-F 32", 34_000, 0)] {
        let Some(scratch) = empty(flags, size) else { return };
        for (seed, dir) in (1..).zip(["A", "A/B", "C"]) {
            mkdir(&scratch, dir);
            put(&scratch, &format!("{dir}/F{seed}.BIN"), noise(seed, 150_000));
        }
        let [first, second] = tables(&scratch);
        scratch.patch("v.img", first, &vec![fill; 2 * (second - first) as usize + 512]);
        repair(&scratch);
        let out = scratch.tree("out");
        for (seed, name) in (1..).zip(["F1.BIN", "B/F2.BIN", "F3.BIN"]) {
            let file = out.iter().find(|(path, _)| path.ends_with(name)).expect(name);
            assert!(file.1.as_deref() == Some(&noise(seed, 150_000)[..]), "{flags} {fill}");
        }
    }
}

#[test]
fn a_subdirectory_without_its_dots_is_not_joined_to_its_parent() {
    let Some(scratch) = empty("-F 16", 2200) else { return };
    mkdir(&scratch, "A");
    // B starts right after the last file of A, as the next cluster of A would.
    put(&scratch, "A/F.BIN", noise(1, 700));
    mkdir(&scratch, "A/B");
    put(&scratch, "A/B/G.BIN", noise(2, 700));
    for number in 0..13 {
        put(&scratch, &format!("A/E{number}"), Vec::new());
    }
    let [dots, second_cluster] = [("/A/B/G.BIN", 64), ("/A/E12", 0)]
        .map(|(path, before)| scratch.field_offset("v.img", path, "short name") - before);
    scratch.patch("v.img", dots, &noise(3, 64));
    scratch.patch("v.img", second_cluster, &noise(4, 512));
    repair(&scratch);
    assert!(scratch.read("out/A/B/G.BIN") == noise(2, 700));
}

#[test]
fn a_search_for_the_root_that_stops_early_says_so() {
    let Some(scratch) = empty("-F 32 -s 16 -b 0", 1_200_000) else { return };
    put(&scratch, "F.BIN", noise(1, 700));
    scratch.patch("v.img", root_and_data(&scratch).0, &noise(2, 512));
    scratch.run("dufs-fsck v.img").exits(4).prints("search-cut-short").prints("root directory");
}

#[test]
fn noise_in_some_slots_becomes_no_entry_and_the_name_it_cut_is_marked() {
    // On a volume this large, nearly every cluster number and half of all sizes are possible.
    let Some(scratch) = empty("-F 16 -s 64", 2_090_000) else { return };
    for seed in 0..64 {
        for name in [format!("F{seed}.BIN"), format!("Long_name_{seed}.bin")] {
            scratch.write(format!("tree/A/{seed:02}{name}"), noise(seed, 100));
        }
    }
    scratch.run("dufs-edit put -r v.img tree /").exits(0);
    for seed in (0..64).step_by(4) {
        let entry = scratch.field_offset(
            "v.img",
            &format!("/A/{seed:02}Long_name_{seed}.bin"),
            "short name",
        );
        scratch.patch("v.img", entry - 64, &noise(seed, 64));
    }
    let affected = repair(&scratch);
    assert_eq!(scratch.tree("out").len(), scratch.tree("tree").len());
    assert_eq!(affected.iter().filter(|file| file["condition"] == "nameless").count(), 16);
}

#[test]
fn noise_that_looks_like_a_name_or_a_deleted_slot_still_marks_the_name_it_cut() {
    for (at, byte) in [(32 + 11, 0xCF), (32, 0xE5)] {
        let Some(scratch) = empty("-F 12", 200) else { return };
        for name in ["Other.txt", "F.BIN", "Notes.txt"] {
            put(&scratch, name, noise(1, 100));
        }
        let mut wreck = noise(2, 64);
        wreck[at] = byte;
        scratch.patch("v.img", root_and_data(&scratch).0 + 64, &wreck);
        let affected = repair(&scratch);
        assert!(affected.iter().any(|file| file["path"] == "/NOTES.TXT"), "{affected:?}");
        assert!(scratch.read("out/NOTES.TXT") == noise(1, 100));
    }
}

#[test]
fn a_directory_of_noise_is_repaired_on_a_full_volume() {
    let Some(scratch) = empty("-F 12", 200) else { return };
    mkdir(&scratch, "A");
    put(&scratch, "A/F.BIN", noise(1, 700));
    let report = scratch.run("dufs-fsck --json v.img").json();
    let free = report["volumes"][0]["stats"]["free_bytes"].as_u64().unwrap();
    put(&scratch, "FILL.BIN", noise(2, free as usize));
    scratch.patch("v.img", root_and_data(&scratch).1, &noise(3, 512));
    repair(&scratch);
    assert!(
        scratch.path("out/A").is_dir() && scratch.read("out/FILL.BIN") == noise(2, free as usize)
    );
    assert!(scratch.read("out/f0000003.bin").starts_with(&noise(1, 700)));
}

#[test]
fn a_lost_directory_is_found_far_into_a_large_card() {
    let Some(scratch) = empty("-F 32", 100_000) else { return };
    // The hint of FSInfo makes mtools go on from there.
    scratch.patch("v.img", 512 + 492, &190_000u32.to_le_bytes());
    mkdir(&scratch, "A");
    put(&scratch, "A/F.BIN", noise(1, 700));
    let [first, second] = tables(&scratch);
    scratch.patch("v.img", first, &vec![0xFF; 2 * (second - first) as usize + 512]);
    repair(&scratch);
    let out = scratch.tree("out");
    let file = out.iter().find(|(path, _)| path.ends_with("F.BIN")).unwrap();
    assert!(file.1.as_deref() == Some(&noise(1, 700)[..]));
}
