//! What differs between hosts. `.ci/cross` runs these with the programs of each other platform,
//! and names it in `DUFS_TEST_TARGET`.

use std::os::unix::fs::{FileExt, symlink};
use std::path::PathBuf;
use std::process::Command;

use crate::common::{Ran, Scratch, native, noise, skip};

fn is_windows() -> bool {
    std::env::var("DUFS_TEST_TARGET").is_ok_and(|target| target.contains("windows"))
}

/// Runs this machine's own program.
fn run_here(scratch: &Scratch, line: &str) -> Ran {
    let mut words = line.split(' ');
    let mut command = Command::new(native(words.next().unwrap()));
    command.args(words).current_dir(scratch.path(""));
    Ran::of(command, [])
}

#[test]
fn a_repair_is_undone_on_another_platform() {
    let scratch = Scratch::with_card();
    scratch.damage("card.img", 0);
    let damaged = scratch.read("card.img");
    for [repair, undo] in [[Scratch::run, run_here], [run_here, Scratch::run]] {
        repair(&scratch, "dufs-fsck --repair card.img").exits(1);
        undo(&scratch, "dufs-fsck card.img").exits(0);
        undo(&scratch, "dufs-fsck --undo card.img").exits(0);
        assert!(scratch.read("card.img") == damaged);
        assert!(!scratch.path("card.img.undo").exists());
    }
}

#[test]
fn a_volume_past_4_gib_is_repaired_edited_and_read() {
    const START: u64 = 5 << 30;
    let scratch = Scratch::with_card();
    scratch.write("big.img", "");
    scratch.patch("big.img", START, &scratch.read("card.img"));
    scratch.damage("big.img", START);
    let run = |line: &str| scratch.run(&format!("{line} --offset {START}"));
    run("dufs-fsck --repair big.img").exits(1);
    scratch.write("tree/new.bin", noise(2, 9000));
    run("dufs-edit put big.img tree/new.bin /new.bin").exits(0);
    run("dufs-inspect extract big.img out").exits(0);
    assert!(scratch.tree("out") == scratch.tree("tree"));
    run_here(&scratch, &format!("dufs-fsck big.img --offset {START}")).exits(0);
    // Where an offset that was cut to 32 bits would lead.
    let (big, mut bytes) = (std::fs::File::open(scratch.path("big.img")), vec![1; 256 << 10]);
    big.unwrap().read_exact_at(&mut bytes, 1 << 30).unwrap();
    assert!(bytes.iter().all(|&byte| byte == 0));
}

#[test]
fn every_name_is_extracted_and_rescued_inside_the_destination() {
    let scratch = Scratch::with_card();
    let deep = ["a-directory-of-30-bytes-length"; 12].join("/") + "/deep";
    let odd = r"CON aux.txt a?b a_b dot. dot Case case Dir/x dir/x ..\..\up C:evil nul/x 語";
    let names: Vec<&str> = odd.split(' ').chain([deep.as_str()]).collect();
    for name in &names {
        scratch.write(format!("odd/{name}"), name);
    }
    run_here(&scratch, "dufs-edit create v.img --format treefs --from odd").exits(0);
    scratch.run("dufs-inspect extract --sync v.img a/b/out").exits(0);
    scratch.run("dufs-inspect extract --overwrite v.img a/b/out").exits(0);
    scratch.run("dufs-inspect rescue v.img rescued").exits(0);

    let (extracted, rescued) = (scratch.tree("a"), scratch.tree("rescued"));
    assert!(extracted.keys().all(|path| path.starts_with("b/out") || path.as_os_str() == "b"));
    assert_eq!(extracted.values().flatten().count(), names.len());
    for name in names {
        for tree in [&extracted, &rescued] {
            let copies = tree.values().flatten().filter(|content| *content == name.as_bytes());
            assert_eq!(copies.count(), 1, "{name}");
        }
    }
    assert_eq!(scratch.read("a/b/out/a_b"), b"a_b");
    assert_eq!(scratch.read(if is_windows() { "a/b/out/_CON" } else { "a/b/out/CON" }), b"CON");

    let long = format!("a/b/out/{deep}.img");
    scratch.damage("card.img", 0);
    scratch.run(&format!("dufs-fsck --repair card.img --output {long}")).exits(1);
    scratch.damage(&long, 0);
    scratch.run(&format!("dufs-fsck --repair {long}")).exits(1);
    scratch.run(&format!("dufs-fsck --undo {long}")).exits(0);
    assert!(scratch.read(long) == scratch.read("card.img"));
}

#[test]
fn windows_expands_wildcards_and_says_why_it_cannot_mount() {
    if !is_windows() {
        return skip("it is for the programs of Windows");
    }
    let scratch = Scratch::with_card();
    scratch.write("card1.img", scratch.read("card.img"));
    scratch.write("card[1].img", scratch.read("card.img"));
    scratch.damage("card1.img", 0);
    let report = scratch.run("dufs-fsck --json *.img").exits(4).json();
    assert_eq!(report["volumes"].as_array().unwrap().len(), 3);
    scratch.run("dufs-fsck card[1].img").exits(0);

    scratch.write("other.txt", "on the host");
    scratch.run("dufs-inspect rescue --dry-run card.img out *.txt").prints("hello.txt");
    scratch.run("dufs-inspect mount card.img tree").exits(8).says("Windows does not have");
    scratch.run("dufs-edit mount card.img tree").exits(8).says("Windows does not have");
}

/// Wine takes a link in this directory for a disk.
#[test]
fn windows_reads_a_disk_but_never_writes_it() {
    let Some(prefix) = std::env::var_os("WINEPREFIX").filter(|_| is_windows()) else {
        return skip("it is for the programs of Windows");
    };
    for (link, disk) in [("q::", "Q:"), ("physicaldrive7", r"\\.\PhysicalDrive7")] {
        let (scratch, link) =
            (Scratch::with_card(), PathBuf::from(&prefix).join("dosdevices").join(link));
        scratch.damage("card.img", 0);
        let damaged = scratch.read("card.img");
        let _ = std::fs::remove_file(&link);
        symlink(scratch.path("card.img"), &link).unwrap();

        scratch.run(&format!("dufs-fsck {disk}")).exits(4).prints("--output");
        scratch.run(&format!("dufs-fsck --repair {disk}")).exits(8).says("--output");
        scratch.run(&format!("dufs-edit mkdir {disk} /new")).exits(8).says("in place");
        scratch.run(&format!("dufs-inspect copy card.img {disk}")).exits(8);
        scratch.run(&format!("dufs-fsck --repair {disk} --output new.img")).exits(1);
        scratch.run("dufs-inspect extract new.img out").exits(0);
        assert!(scratch.tree("out") == scratch.tree("tree"));
        assert_eq!(scratch.read("new.img").len(), damaged.len());
        scratch.run(&format!("dufs-inspect rescue {disk} rescued")).exits(0);
        assert!(scratch.tree("rescued").into_values().flatten().any(|it| it == noise(1, 20_000)));
        assert!(scratch.read("card.img") == damaged);
        std::fs::remove_file(link).unwrap();
    }
}
