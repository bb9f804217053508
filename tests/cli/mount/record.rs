//! `record`.

use serde_json::json;

use super::can_mount;
use crate::common::{Ran, Scratch, column, lacks, noise};

/// Records a script in which `$0` is the stand-in. `None` where this machine allows no mounts.
fn record(scratch: &Scratch, script: &str) -> Option<Ran> {
    let mut command = scratch.command("dufs-inspect record card.img w.log -- sh -c");
    command.args([script, "{}"]);
    let ran = can_mount().then(|| Ran::of(command, []))?;
    (!ran.stderr.contains("Operation not permitted")).then_some(ran)
}

#[test]
fn writes_stay_apart_and_the_last_state_is_what_a_plain_file_would_hold() {
    const SCRIPT: &str = "printf ab | dd of=$0 bs=1 seek=200000 conv=notrunc,fsync
        dd if=tree/docs/big.bin of=$0 bs=5000 seek=50 conv=notrunc oflag=dsync
        truncate -s 269001 $0; exit 3";
    let scratch = Scratch::with_card();
    let before = scratch.read("card.img");
    let Some(ran) = record(&scratch, SCRIPT) else { return };
    ran.exits(3).says("logged 6 writes and 1 flush in w.log");
    assert!(scratch.read("card.img") == before);
    scratch.write("plain.img", before);
    scratch.command("sh -c").args([SCRIPT, "plain.img"]).output().unwrap();
    let dump = |image: &str| scratch.run(&format!("dufs-inspect hex {image}")).exits(0).stdout;
    assert!(dump("card.img --log w.log") == dump("plain.img"));
    let states = &scratch.run("dufs-fsck card.img --log w.log --reorder --json").json()["states"];
    let mut missing = column(states, "missing");
    missing.as_array_mut().unwrap().retain(|number| !number.is_null());
    assert_eq!(missing, json!([1]), "only the first write was neither flushed nor synchronous");
}

#[test]
fn a_program_can_lock_the_stand_in_and_keep_a_journal_beside_it() {
    let scratch = Scratch::with_card();
    scratch.write("new", noise(5, 3000));
    let script = format!("{} put $0 new /new", env!("CARGO_BIN_EXE_dufs-edit"));
    let Some(ran) = record(&scratch, &script) else { return };
    ran.exits(0);
    assert!(scratch.run("dufs-inspect cat card.img /new --log w.log").stdout == noise(5, 3000));
}

#[test]
fn the_steps_of_the_manual_lead_to_the_write_at_fault() {
    if lacks(&["mformat"]) {
        return;
    }
    let scratch = Scratch::new();
    scratch.write("notes.txt", noise(1, 3000));
    for step in [
        "mformat -C -f 1440 -i card.img ::",
        "mmd -i card.img ::inbox",
        "mcopy -i card.img notes.txt ::inbox",
        "mmd -i card.img ::archive",
    ] {
        assert!(scratch.command(step).status().unwrap().success(), "{step}");
    }
    let Some(ran) = record(&scratch, "mmove -i $0 ::inbox/notes.txt ::archive") else { return };
    ran.exits(0).says("logged 2 writes");
    let ran = scratch.run("dufs-fsck card.img --log w.log").exits(4);
    ran.prints("opens: write 1, sector 33").prints("[orphaned] /inbox/_otes.txt");
}

#[test]
fn a_recording_that_cannot_start_leaves_no_log_and_overwrites_none() {
    let scratch = Scratch::with_card();
    scratch.run("dufs-inspect record card.img w.log -- true card.img").exits(16).says("{}");
    scratch.run("dufs-inspect record card.img card.img -- true {}").exits(8).says("already exists");
    scratch.run("dufs-inspect record card.img w.log -- ./nothing {}").exits(8);
    assert!(!scratch.path("w.log").exists());
    scratch.run("dufs-fsck card.img").exits(0);
}
