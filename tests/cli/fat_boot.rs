//! FAT boot sectors: lost, damaged, or just not a PC's.

use serde_json::json;

use crate::common::{Scratch, column, noise};
use crate::fat::{assert_intact, findings, formatted, made, tables};

/// A volume from mkfs.fat in `v.img` with the files of `tree/` in its root, and no directory.
fn flat(flags: &str, kibibytes: u64, sizes: &[usize]) -> Option<Scratch> {
    let scratch = formatted(flags, kibibytes)?;
    for (seed, &size) in (1..).zip(sizes) {
        scratch.write(format!("tree/F{seed}.BIN"), noise(seed, size));
        scratch.run(&format!("mcopy -i v.img tree/F{seed}.BIN ::")).exits(0);
    }
    Some(scratch)
}

fn boot(scratch: &Scratch) -> Vec<u8> {
    scratch.run("dd if=v.img bs=512 count=1").stdout
}

fn assert_reads_tree(scratch: &Scratch, status: i32) {
    let _ = std::fs::remove_dir_all(scratch.path("out"));
    scratch.run("dufs-inspect extract v.img out").exits(status);
    assert!(scratch.tree("out") == scratch.tree("tree"));
}

fn assert_left_alone(scratch: &Scratch, flag: &str, status: i32) {
    let before = scratch.read("v.img");
    scratch.run(&format!("dufs-fsck {flag} v.img")).exits(status);
    assert!(scratch.read("v.img") == before, "{flag} wrote");
}

#[test]
fn a_volume_with_no_directory_gets_its_own_geometry_back() {
    for (flags, size) in [
        ("", 360),
        ("", 720),
        ("", 1440),
        ("-r 80", 1440),
        ("", 2880),
        ("-S 1024 -s 1 -r 192 -M 0xFE", 1232),
        ("-S 4096 -s 1 -f 1", 1024),
        ("-S 4096 -s 1", 2048),
        ("-F 16", 16_384),
    ] {
        for wreck in [vec![0; 512], noise(size, 512)] {
            let Some(scratch) = flat(flags, size, &[13_893, 5005]) else { return };
            let before = boot(&scratch);
            scratch.patch("v.img", 0, &wreck);
            scratch.run("dufs-fsck --preen v.img").exits(1);
            assert_eq!(boot(&scratch)[11..24], before[11..24], "{flags} {size}");
            assert_reads_tree(&scratch, 0);
        }
    }
}

#[test]
fn a_geometry_that_nothing_determines_is_a_guess_which_preen_does_not_write() {
    // Files that fill their sectors do not show where they end.
    let Some(scratch) = flat("-r 96", 1000, &[8192, 4096]) else { return };
    scratch.patch("v.img", 0, &[0; 512]);
    let report = scratch.run("dufs-fsck --json v.img").exits(4).json();
    let volume = &report["volumes"][0];
    assert_eq!(column(&volume["findings"], "code"), json!(["geometry-wrong", "geometry-guessed"]));
    assert_eq!(column(&volume["affected"], "condition"), json!(["guessed", "guessed"]));
    assert_left_alone(&scratch, "--preen", 4);
    scratch.run("dufs-fsck --repair v.img").exits(1);
    assert_reads_tree(&scratch, 0);
}

#[test]
fn a_wrong_root_size_is_seen_from_the_files_alone() {
    for slots in [112u16, 240, 512] {
        let Some(scratch) = flat("", 1440, &[13_893, 5005]) else { return };
        let before = scratch.read("v.img");
        scratch.patch("v.img", 17, &slots.to_le_bytes());
        scratch.run("dufs-fsck --repair v.img").exits(1);
        assert!(scratch.read("v.img") == before, "{slots}");
    }
}

#[test]
fn an_erased_root_block_does_not_overrule_the_boot_sector() {
    let Some(scratch) = made("-S 4096 -s 1 -f 1", 960) else { return };
    // Enough entries that the root goes on in its second block.
    for n in 0..140 {
        scratch.write(format!("many/F{n}"), "text");
    }
    scratch.run("dufs-edit put -r v.img many /").exits(0);
    let before = boot(&scratch);
    scratch.patch("v.img", 2 * 4096, &[0xFF; 4096]);
    scratch.run("dufs-fsck --repair --salvage rest v.img").exits(1);
    assert_eq!(boot(&scratch), before);
    assert_eq!(scratch.run("dufs-inspect cat v.img /F99").exits(0).stdout, b"text");
}

#[test]
fn a_directory_with_misplaced_dots_does_not_overrule_the_boot_sector() {
    let Some(scratch) = made("-F 16", 16_384) else { return };
    // A larger root would take this directory in, and seem to find its files.
    scratch.write("dir/second", noise(2, 7000));
    scratch.run("mcopy -i v.img dir/second ::dir").exits(0);
    let dots = scratch.field_offset("v.img", "/dir/second", "short name") / 512 * 512;
    scratch.patch("v.img", dots, &[0xE5]);
    assert_eq!(column(&findings(&scratch, ""), "code"), json!(["dot-entry-wrong"]));
}

#[test]
fn only_the_fields_at_fault_are_written() {
    for flags in ["-F 16 -n BOOT -h 2048", "-F 32 -s 1 -h 63"] {
        for (at, wreck) in [(11, vec![0; 8]), (11, noise(3, 13)), (13, vec![0xFF]), (16, vec![1])] {
            let Some(scratch) = made(flags, 34_816) else { return };
            let before = boot(&scratch);
            scratch.patch("v.img", at, &wreck);
            scratch.run("dufs-fsck --repair v.img").exits(1);
            assert_eq!(boot(&scratch), before, "{flags}: {wreck:?} at {at}");
            assert_intact(&scratch);
        }
    }
}

#[test]
fn two_wrong_fields_do_not_shrink_a_floppy() {
    let Some(scratch) = made("", 720) else { return };
    let before = scratch.read("v.img");
    scratch.patch("v.img", 16, &[1]);
    scratch.patch("v.img", 20, &[0]);
    scratch.run("dufs-fsck --repair v.img").exits(1);
    assert!(scratch.read("v.img") == before);
}

#[test]
fn a_card_that_has_lost_its_start_is_found_from_its_second_fat() {
    const LOST: usize = 512 << 10;
    for wreck in [vec![0; LOST], vec![0xFF; LOST], noise(5, LOST)] {
        let Some(scratch) = made("-F 32 -s 1", 80_000) else { return };
        let before = boot(&scratch);
        assert!(tables(&scratch)[1] > LOST as u64);
        scratch.patch("v.img", 0, &wreck);
        scratch.run("dufs-fsck --preen v.img").exits(1);
        assert_eq!(
            (&boot(&scratch)[11..24], &boot(&scratch)[32..52]),
            (&before[11..24], &before[32..52])
        );
        assert_intact(&scratch);
    }
}

#[test]
fn sectors_over_4096_bytes_are_read_and_those_under_512_declined() {
    for size in [8192, 32_768] {
        let Some(scratch) = flat(&format!("-S {size}"), 16_384, &[]) else { return };
        scratch.write("tree/dir/file", noise(1, 200_000));
        scratch.run("dufs-edit put -r v.img tree /").exits(0);
        scratch.run("fsck.fat -n v.img").exits(0);
        assert_left_alone(&scratch, "--repair", 0);
        assert_reads_tree(&scratch, 0);
    }
    let Some(scratch) = made("-F 12 -s 1", 1000) else { return };
    let doubled = [14, 19, 22]
        .map(|at| (at, 2 * u16::from_le_bytes([boot(&scratch)[at], boot(&scratch)[at + 1]])));
    for (at, value) in doubled {
        scratch.patch("v.img", at as u64, &value.to_le_bytes());
    }
    scratch.patch("v.img", 11, &[0, 1, 2]);
    assert_left_alone(&scratch, "--repair", 8);
}

#[test]
fn an_unknown_version_stops_a_repair_but_not_a_reading() {
    let Some(scratch) = made("-F 32 -s 1", 34_000) else { return };
    scratch.patch("v.img", 42, &[0, 1]);
    scratch.run("dufs-fsck --repair v.img").exits(1).prints("set the version to 0");
    for base in [0, 6 * 512] {
        scratch.patch("v.img", base + 42, &[0, 1]);
    }
    // A dirty mark, which would otherwise be cleared.
    scratch.patch("v.img", 0x41, &[1]);
    assert_left_alone(&scratch, "--repair", 4);
    scratch.run("dufs-edit mkdir v.img /new").exits(4);
    assert!(scratch.run("dufs-inspect cat v.img /dir/LONGNA~1.BIN").stdout == noise(1, 20_000));
}

#[test]
fn zeros_for_the_jump_or_the_signature_are_a_warning_with_a_fix() {
    for (at, len) in [(0, 3), (0, 1), (510, 2)] {
        let Some(scratch) = made("", 1440) else { return };
        let before = boot(&scratch);
        scratch.patch("v.img", at, &vec![0; len]);
        scratch.run("dufs-fsck v.img").exits(0);
        scratch.run("dufs-fsck --strict v.img").exits(4).prints("boot-mark-missing");
        scratch.run("dufs-fsck --repair v.img");
        assert_eq!(boot(&scratch), before);
    }
}

#[test]
fn the_boot_sectors_of_other_machines_stay_as_they_are() {
    let code = noise(7, 512);
    let atari = [(0, &[0x60, 0x1C][..]), (30, &code[30..])];
    let atari_data_disk = [(0, &[0x60, 0x38][..]), (510, &[0, 0])];
    let msx = [(0, &[0xEB, 0xFE, 0x90][..]), (30, &code[30..]), (510, &[0, 0])];
    // The code has what would be the dirty flag and the mark of a serial number.
    let pc98 = [(0, &[0xEB, 0x1C, 0x90][..]), (30, &code[30..]), (37, &[1, 0x29])];
    let dos1 = [(0, &code[..]), (0, &[0xEB, 0x2F, 0x14])];
    let dos1_flags = "-a -s 2 -r 112 -M 0xFF";
    for (flags, size, patches) in [
        ("", 720, &atari[..]),
        ("", 720, &atari_data_disk),
        ("", 720, &msx),
        ("-S 1024 -s 1 -r 192 -M 0xFE", 1232, &pc98),
        ("-S 1024 -s 1 -r 192 -M 0xFE", 1232, &dos1),
        (dos1_flags, 320, &dos1),
    ] {
        let Some(scratch) = flat(flags, size, &[13_893, 5005]) else { return };
        for (at, bytes) in patches {
            scratch.patch("v.img", *at, bytes);
        }
        let severities = column(&findings(&scratch, ""), "severity");
        assert!(severities.as_array().unwrap().iter().all(|one| one == "note"), "{patches:?}");
        assert_left_alone(&scratch, "--repair --strict", 0);
        assert_reads_tree(&scratch, 0);
    }
}

#[test]
fn a_boot_sector_that_is_overwritten_to_its_end_is_made_whole() {
    for (flags, size) in [("", 1440), ("-F 16 -s 1 -n CARD", 4000), ("-F 32 -s 1 -R 4", 34_000)] {
        let Some(scratch) = made(flags, size) else { return };
        let before = boot(&scratch);
        for at in [14, 18, 20, 26, 37, 47] {
            for wreck in [vec![0; 512], vec![0xFF; 512], noise(at as u64, 512)] {
                let _ = std::fs::remove_file(scratch.path("v.img.undo"));
                scratch.patch("v.img", 0, &[&before[..at], &wreck[at..]].concat());
                scratch.run("dufs-fsck --repair v.img");
                assert_eq!(boot(&scratch)[..24], before[..24], "{flags}: {wreck:?} from {at}");
                assert_intact(&scratch);
            }
        }
    }
}

#[test]
fn what_the_backup_has_right_is_taken_from_it() {
    let Some(scratch) = made("-F 32 -s 1 -n CARD -h 2048", 34_000) else { return };
    let before = boot(&scratch);
    let words = [&b"EOS_DEVELOP"[..], &[0; 10], b"BOOTDISK"].concat();
    for (at, wreck) in
        [(43, &words[..]), (24, &[0; 4]), (28, &[0xFF; 4]), (48, &[0; 4]), (64, &[0; 8])]
    {
        scratch.patch("v.img", at, wreck);
        scratch.run("dufs-fsck --repair v.img").exits(1);
        assert_eq!(boot(&scratch), before, "{wreck:?} at {at}");
    }
    assert_intact(&scratch);
}

#[test]
fn stray_bytes_for_the_jump_of_fat32_are_mended_in_both_copies() {
    let Some(scratch) = made("-F 32 -s 1", 34_000) else { return };
    let before = scratch.read("v.img");
    for stray in [[0x90, 0x3E, 0x17], [0x60, 0x01, 0x90], [0xFF; 3]] {
        for at in [0, 6 * 512] {
            scratch.patch("v.img", at, &stray);
        }
        scratch.run("dufs-fsck --repair v.img").exits(0).prints("boot-mark-missing");
        assert!(scratch.read("v.img") == before, "{stray:?}");
    }
}

#[test]
fn a_rebuilt_boot_sector_has_at_most_128_sectors_per_cluster_where_it_can() {
    for flags in ["-F 12 -S 4096 -s 32", "-F 12 -S 1024 -s 128", "-F 12 -S 4096 -s 128"] {
        let Some(scratch) = made(flags, 16_384) else { return };
        scratch.patch("v.img", 0, &[0; 512]);
        scratch.run("dufs-fsck --repair v.img").exits(1);
        assert_intact(&scratch);
    }
}

#[test]
fn a_cluster_size_of_zero_is_256_sectors_only_where_the_volume_confirms_it() {
    // 4 KiB sectors in clusters of 32, stated as 512-byte sectors, are FreeDOS's layout.
    let Some(scratch) = flat("-a -S 4096 -s 32", 8192, &[]) else { return };
    scratch.write("tree/a/one", noise(1, 300_000));
    scratch.write("tree/b/two", noise(2, 5000));
    scratch.run("dufs-edit put -r v.img tree /").exits(0);
    let old = boot(&scratch);
    for at in [14, 19, 22] {
        let sectors = 8 * u16::from_le_bytes([old[at], old[at + 1]]);
        scratch.patch("v.img", at as u64, &sectors.to_le_bytes());
    }
    scratch.patch("v.img", 11, &[0, 2, 0]);
    assert_left_alone(&scratch, "--repair", 0);
    assert_reads_tree(&scratch, 0);

    for sizes in [&[][..], &[100], &[13_893, 5005]] {
        let Some(scratch) = flat("-F 16", 16_384, sizes) else { return };
        let before = scratch.read("v.img");
        scratch.patch("v.img", 13, &[0]);
        scratch.run("dufs-fsck --repair v.img").exits(1);
        assert!(scratch.read("v.img") == before, "{sizes:?}");
    }
}
