//! One suite of bad input, for all three commands.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use crate::common::{Scratch, noise};

const READERS: &[&str] = &[
    "dufs-inspect IMAGE",
    "dufs-inspect ls IMAGE",
    "dufs-inspect cat IMAGE /hello.txt",
    "dufs-inspect extract IMAGE out",
    "dufs-inspect whois IMAGE 0",
    "dufs-fsck IMAGE",
    "dufs-fsck --repair --output new.img IMAGE",
];

const WRITERS: &[&str] = &[
    "dufs-fsck --repair IMAGE",
    "dufs-fsck --defrag IMAGE",
    "dufs-edit mkdir IMAGE /new",
    "dufs-edit put IMAGE tree/hello.txt /new",
];

fn takes_json(line: &str) -> bool {
    !line.starts_with("dufs-edit") && !line.contains(" cat ")
}

/// Each command exits 8, names the cause and the next step, and changes nothing on the host.
#[track_caller]
fn all_refuse(scratch: &Scratch, commands: &[&str], image: &str, cause: &str, next_step: &str) {
    let before = scratch.tree(".");
    for line in commands.iter().map(|line| line.replace("IMAGE", image)) {
        assert_eq!(scratch.run(&line).exits(8).says(cause).says(next_step).text(), "", "{line}");
        if takes_json(&line) {
            let document = scratch.run(&format!("{line} --json")).exits(8).json();
            assert_eq!(document["status"], "failed", "{line}");
            assert!(document["error"].as_str().unwrap().contains(cause), "{line}: {document}");
        }
        assert!(scratch.tree(".") == before, "{line} changed a file");
    }
}

fn set_mode(scratch: &Scratch, name: &str, mode: u32) {
    std::fs::set_permissions(scratch.path(name), Permissions::from_mode(mode)).unwrap();
}

#[test]
fn a_missing_file() {
    let all = [READERS, WRITERS].concat();
    all_refuse(&Scratch::with_card(), &all, "nope.img", "No such file", "check the path");
}

#[test]
fn a_directory() {
    let all = [READERS, WRITERS].concat();
    all_refuse(&Scratch::with_card(), &all, "tree/docs", "is a directory", "name a file");
}

#[test]
fn an_empty_file() {
    let scratch = Scratch::with_card();
    scratch.write("empty.img", "");
    all_refuse(&scratch, &[READERS, WRITERS].concat(), "empty.img", "is empty", "check the copy");
}

#[test]
fn an_unknown_format() {
    let scratch = Scratch::with_card();
    for content in [noise(8, 100_000), vec![0; 100_000], vec![0xFF; 100_000], b"hello\n".to_vec()] {
        scratch.write("odd.img", content);
        all_refuse(&scratch, &[READERS, WRITERS].concat(), "odd.img", "unknown format", "--format");
    }
}

#[test]
fn a_locked_image() {
    let scratch = Scratch::with_card();
    let holder = File::open(scratch.path("card.img")).unwrap();
    holder.lock().unwrap();
    let all = [READERS, WRITERS, &["dufs-fsck --undo IMAGE"]].concat();
    all_refuse(&scratch, &all, "card.img", "is locked", "wait");
}

#[test]
fn a_read_only_image() {
    let scratch = Scratch::with_card();
    scratch.damage("card.img", 0);
    set_mode(&scratch, "card.img", 0o444);
    all_refuse(&scratch, WRITERS, "card.img", "card.img is read-only", "make it writable");
    scratch.run("dufs-fsck --repair --output new.img card.img").exits(1);
}

#[test]
fn a_read_only_place_for_the_journal() {
    let scratch = Scratch::with_card();
    scratch.damage("card.img", 0);
    scratch.write("sealed/card.img", scratch.read("card.img"));
    set_mode(&scratch, "sealed", 0o555);
    all_refuse(
        &scratch,
        WRITERS,
        "sealed/card.img",
        "card.img.undo would be on a read-only",
        "--journal",
    );
    scratch.run("dufs-fsck --repair --journal elsewhere sealed/card.img").exits(1);
    set_mode(&scratch, "sealed", 0o755);
}

#[test]
fn wrong_usage_gives_16() {
    let scratch = Scratch::with_card();
    let mistakes = [
        "--no-such-option",
        "--format zfs",
        "--partition 0",
        "--offset 1Q",
        "--partition 1 --offset 1",
    ];
    let commands =
        ["dufs-inspect ls card.img", "dufs-fsck card.img", "dufs-edit mkdir card.img /x"];
    let shared = commands.iter().flat_map(|line| mistakes.map(|wrong| format!("{line} {wrong}")));
    let own = [
        "dufs-inspect",
        "dufs-inspect stat card.img",
        "dufs-inspect card.img ls /docs",
        "dufs-fsck",
        "dufs-fsck --repair --undo card.img",
        "dufs-edit",
        "dufs-edit create new.img --size 1M",
    ];
    for line in shared.chain(own.map(String::from)) {
        let ran = scratch.run(&line).exits(16);
        assert!(ran.stdout.is_empty() && !ran.stderr.is_empty(), "{line}");
        if takes_json(&line) {
            assert_eq!(scratch.run(&format!("{line} --json")).exits(16).json()["status"], "failed");
        }
    }
}

const PRINTERS: &[&str] = &[
    "dufs-inspect card.img",
    "dufs-inspect ls -R --json card.img",
    "dufs-inspect cat card.img /docs/big.bin",
    "dufs-inspect hex card.img",
    "dufs-fsck card.img",
    "dufs-fsck --json card.img",
    "dufs-fsck --explain all",
];

#[test]
fn a_closed_pipe_is_quiet() {
    let scratch = Scratch::with_card();
    for line in PRINTERS.iter().chain(&["dufs-edit --help"]) {
        let (_, writer) = std::io::pipe().unwrap();
        let output = scratch.command(line).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]), "{line}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn output_that_cannot_be_written_is_a_failure() {
    let scratch = Scratch::with_card();
    for line in PRINTERS {
        let full = File::options().write(true).open("/dev/full").unwrap();
        let output = scratch.command(line).stdout(full).stderr(Stdio::piped()).output().unwrap();
        assert_eq!(output.status.code(), Some(8), "{line}");
        assert!(String::from_utf8_lossy(&output.stderr).contains("No space left"), "{line}");
    }
}
