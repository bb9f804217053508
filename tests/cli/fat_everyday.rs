//! What other systems expect of a FAT volume that we check, edit, defragment or create.

use serde_json::json;

use crate::common::{Ran, Scratch, column, noise};
use crate::fat::{assert_intact, findings, made};

/// An empty 1440 KiB floppy in `v.img`.
fn floppy() -> Scratch {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format fat12 --size 1440K").exits(0);
    scratch
}

fn put(scratch: &Scratch, path: &str, content: impl Into<Vec<u8>>) {
    scratch.feed(&format!("dufs-edit put v.img - {path}"), content).exits(0);
}

fn cat(scratch: &Scratch, arguments: &str) -> Vec<u8> {
    scratch.run(&format!("dufs-inspect cat v.img {arguments}")).exits(0).stdout
}

fn field(scratch: &Scratch, path: &str, name: &str) -> u8 {
    scratch.read("v.img")[scratch.field_offset("v.img", path, name) as usize]
}

fn set_field(scratch: &Scratch, path: &str, name: &str, bytes: &[u8]) {
    scratch.patch("v.img", scratch.field_offset("v.img", path, name), bytes);
}

#[test]
fn a_label_of_mixed_case_from_mtools_is_sound() {
    let Some(scratch) = made("", 1440) else { return };
    let mut label = scratch.command("mlabel -i v.img");
    label.arg("::My Disk");
    Ran::of(label, []).exits(0);
    assert_eq!(findings(&scratch, ""), json!([]));
    assert_eq!(
        column(&scratch.run("dufs-inspect ls --json v.img").json(), "path"),
        json!(["/dir"])
    );
}

#[test]
fn short_names_of_a_code_page_that_was_not_given_are_left_alone() {
    let scratch = floppy();
    // In 437, the first two differ only in case, and so do the last two; the third has a `|`.
    let names: [(&[u8], &str); 5] = [
        (b"\x91\x8E\x8D", "/СОН --codepage 866"),
        (b"\x92\x8E\x8D", "/ТОН --codepage 866"),
        (b"\x83\x8C\x83\x7C\x81\x5B\x83\x67", "/レポート --codepage 932"),
        (b"\x83\x41", "/ア --codepage 932"),
        (b"\x83\x61", "/ヂ --codepage 932"),
    ];
    for (n, (bytes, path)) in names.iter().enumerate() {
        put(&scratch, &format!("/{n}"), *path);
        set_field(&scratch, &format!("/{n}"), "short name", bytes);
    }
    assert_eq!(findings(&scratch, ""), json!([]));
    for (_, path) in names {
        assert_eq!(cat(&scratch, path), path.as_bytes());
    }
    // An edit hits the one that was typed, and a move adds no long name in our reading of it.
    put(&scratch, "/ÆÄì", "new");
    scratch.run("dufs-edit mkdir v.img /dir").exits(0);
    scratch.run("dufs-edit mv v.img /ÆÄì /dir").exits(0);
    assert_eq!(cat(&scratch, "/dir/ТОН --codepage 866"), b"new");
    assert_eq!(cat(&scratch, names[0].1), names[0].1.as_bytes());
    let told = findings(&scratch, "--codepage 850");
    assert!(column(&told, "code").as_array().unwrap().contains(&json!("name-invalid")));
}

#[test]
fn names_that_windows_keeps_apart_are_two_files() {
    let scratch = floppy();
    let names = ["sınır.txt", "sinir.txt", "ſs", "ss", "ß", "µm", "μm", "𐐨", "𐐀"];
    for name in names {
        put(&scratch, &format!("/{name}"), name);
    }
    for name in names {
        assert_eq!(cat(&scratch, &format!("/{name}")), name.as_bytes());
    }
    assert_eq!(cat(&scratch, "/SıNıR.TXT"), "sınır.txt".as_bytes());
    assert_eq!(findings(&scratch, ""), json!([]));
}

#[test]
fn a_path_may_use_short_aliases() {
    let scratch = floppy();
    scratch.run("dufs-edit mkdir v.img /ProgramFiles").exits(0);
    put(&scratch, "/PROGRA~1/a-long-name.text", "one");
    scratch.feed("dufs-edit append v.img - /progra~1/a-long~1.tex", "two").exits(0);
    assert_eq!(cat(&scratch, "/PROGRA~1/A-LONG~1.TEX"), b"onetwo");
    put(&scratch, "/PROGRA~1/A-LONG~1.TEX", "three");
    assert_eq!(cat(&scratch, "/ProgramFiles/a-long-name.text"), b"three");
    scratch.run("dufs-edit mkdir -p v.img /PROGRA~1/new").exits(0);
    scratch.run("dufs-edit rm v.img /PROGRA~1/A-LONG~1.TEX").exits(0);
    let listing = scratch.run("dufs-inspect ls -R --json v.img").json();
    assert_eq!(column(&listing, "path"), json!(["/ProgramFiles", "/ProgramFiles/new"]));
}

#[test]
fn the_flag_for_no_short_name_is_cleared_unless_the_file_is_encrypted() {
    let Some(scratch) = made("", 1440) else { return };
    set_field(&scratch, "/dir", "case flags", &[0x28]);
    scratch.run("dufs-fsck --repair v.img").exits(1);
    assert_eq!(field(&scratch, "/dir", "case flags"), 0x08);
    assert_intact(&scratch);
    set_field(&scratch, "/dir/LONGNA~1.BIN", "case flags", &[0x21]);
    assert_eq!(findings(&scratch, ""), json!([]));
}

#[test]
fn a_changed_file_gets_the_archive_bit_and_no_other_does() {
    for (edit, path) in [
        ("append v.img - /A", "/A"),
        ("put v.img - /A", "/A"),
        ("resize v.img /A 1", "/A"),
        ("mv v.img /A /C", "/C"),
    ] {
        let scratch = floppy();
        for name in ["/A", "/B"] {
            put(&scratch, name, "old");
            set_field(&scratch, name, "attributes", &[0x02]);
        }
        scratch.feed(&format!("dufs-edit {edit}"), "new").exits(0);
        assert_eq!([path, "/B"].map(|path| field(&scratch, path, "attributes")), [0x22, 0x02]);
    }
}

#[test]
fn defragmenting_leaves_system_files_in_place_and_says_what_it_overwrites() {
    let scratch = floppy();
    let files = ["/GONE", "/LOADER", "/ldlinux.sys", "/PLAIN"];
    for (seed, path) in (1..).zip(files) {
        put(&scratch, path, noise(seed, 3000));
    }
    set_field(&scratch, "/LOADER", "attributes", &[0x07]);
    scratch.run("dufs-edit rm v.img /GONE").exits(0);
    let starts = || [1, 2, 3].map(|n| field(&scratch, files[n], "first cluster"));
    assert_eq!(starts(), [8, 14, 20]);
    scratch.run("dufs-fsck --defrag --dry-run v.img").exits(0).prints("1 deleted file that");
    let run = scratch.run("dufs-fsck --defrag v.img").exits(0).says("1 deleted file that");
    run.prints("/LOADER, /ldlinux.sys");
    assert_eq!(starts(), [8, 14, 2]);
    for (seed, path) in (1..).zip(files).skip(1) {
        assert!(cat(&scratch, path) == noise(seed, 3000));
    }
}

#[test]
fn an_edit_says_that_it_ends_the_undo_of_a_repair() {
    let scratch = floppy();
    scratch.patch("v.img", 0x25, &[1]);
    scratch.run("dufs-fsck --repair v.img").exits(1);
    scratch.run("dufs-edit mkdir v.img /one").exits(0).says("can no longer be undone");
    assert_eq!(scratch.run("dufs-edit mkdir v.img /two").exits(0).stderr, "");
    scratch.run("dufs-fsck --undo v.img").exits(8);
}

#[test]
fn no_volume_is_created_with_a_count_that_drivers_disagree_on() {
    // With clusters of one sector, each size gives one cluster more than the last.
    for (format, sectors, first_safe) in
        [("fat16", 4130..4140, 4087), ("fat32", 66_592..66_606, 65_527)]
    {
        let scratch = Scratch::new();
        let count = |sectors: u64| {
            let options = format!("--format {format} --cluster 512 --size {}", sectors * 512);
            if scratch.run(&format!("dufs-edit create {sectors} {options}")).status == Some(8) {
                return None;
            }
            let report = scratch.run(&format!("dufs-fsck --json {sectors}")).exits(0).json();
            let stats = &report["volumes"][0]["stats"];
            Some((stats["used_bytes"].as_u64()? + stats["free_bytes"].as_u64()?) / 512)
        };
        assert_eq!(sectors.filter_map(count).min(), Some(first_safe));
    }
}

#[test]
fn a_floppy_is_created_with_its_own_geometry() {
    for (size, media, root, per_track, heads) in [
        ("160K", 0xFE, 64, 8, 1),
        ("360K", 0xFD, 112, 9, 2),
        ("720K", 0xF9, 112, 9, 2),
        ("1200K", 0xF9, 224, 15, 2),
        ("1440K", 0xF0, 224, 18, 2),
        ("2880K", 0xF0, 240, 36, 2),
    ] {
        let scratch = Scratch::new();
        scratch.run(&format!("dufs-edit create v.img --format fat12 --size {size}")).exits(0);
        let image = scratch.read("v.img");
        let fields = [21, 512, 17, 24, 26, 36].map(|at| image[at]);
        assert_eq!(fields, [media, media, root, per_track, heads, 0], "{size}");
    }
}

#[test]
fn create_takes_a_serial_number_and_the_hidden_sectors() {
    let scratch = Scratch::new();
    let options = "--size 40M --serial 1234-abcd --hidden-sectors 2048";
    scratch.run(&format!("dufs-edit create v.img --format fat32 {options}")).exits(0);
    scratch.run("dufs-inspect info v.img").prints("1234-ABCD");
    let image = scratch.read("v.img");
    assert_eq!(image[28..32], 2048u32.to_le_bytes());
    assert_eq!(image[..512], image[6 * 512..][..512]);
    scratch
        .run(&format!("dufs-edit create d.img --format dufs {options}"))
        .exits(8)
        .says("--serial");
    scratch.run("dufs-edit create e.img --format fat32 --size 40M --serial xyz").exits(16);
}
