//! Write logs: `--log`, `--write`, and the check of every state.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::common::{Scratch, column, lacks, noise};

const SECTOR: usize = 512;
const FLUSH: u64 = 1;
const FUA: u64 = 2;
const MARK: u64 = 8;

/// The first sector, the data or a mark's text, and the flags.
type Entry = (usize, Vec<u8>, u64);

fn write_log(scratch: &Scratch, entries: &[Entry]) {
    let sector = |words: [u64; 4]| [words.map(u64::to_le_bytes).as_flattened(), &[0; 480]].concat();
    let mut log = sector([0x6a_7366_7773_6872, 1, entries.len() as u64, SECTOR as u64]);
    for (first, data, flags) in entries {
        if *flags == MARK {
            let mut mark = sector([0, 0, MARK, data.len() as u64]);
            mark[32..][..data.len()].copy_from_slice(data);
            log.extend(mark);
        } else {
            log.extend(sector([*first as u64, (data.len() / SECTOR) as u64, *flags, 0]));
            log.extend(data);
        }
    }
    scratch.write("w.log", log);
}

/// Makes `v.img`, and returns the sectors that `script` would change in it, by rising address.
fn writes_of(scratch: &Scratch, format: &str, size: &str, script: &str) -> Vec<Entry> {
    scratch.write("top/old", noise(1, 1500));
    scratch.write("new", noise(2, 1500));
    scratch
        .run(&format!("dufs-edit create v.img --format {format} --size {size} --from top"))
        .exits(0);
    let before = scratch.read("v.img");
    scratch.write("after.img", &before);
    scratch.feed("dufs-edit shell after.img", script).exits(0);
    let after = scratch.read("after.img");
    let sectors = before.chunks(SECTOR).zip(after.chunks_exact(SECTOR)).enumerate();
    sectors.filter(|(_, (old, new))| old != new).map(|(n, (_, new))| (n, new.to_vec(), 0)).collect()
}

/// A floppy's new file, in the safest order: its data, both FATs in one write, and its entry.
fn new_file(scratch: &Scratch) -> [Entry; 3] {
    let changed = writes_of(scratch, "fat12", "1440K", "put new NEW");
    let after = scratch.read("after.img");
    let run = |first: usize, last: usize| {
        (first, after[first * SECTOR..][..(last + 1 - first) * SECTOR].to_vec(), 0)
    };
    let [fat1, fat2, root, data, _, last] = changed.iter().map(|it| it.0).collect::<Vec<_>>()[..]
    else {
        panic!("put changed {} sectors", changed.len());
    };
    [run(data, last), run(fat1, fat2), run(root, root)]
}

fn check(scratch: &Scratch, flags: &str) -> Value {
    let report = scratch.run(&format!("dufs-fsck v.img --log w.log --json {flags}")).json();
    assert_eq!(crate::schema::validator()(&report), Ok(()), "{report:#}");
    report
}

#[test]
fn each_state_has_the_verdict_that_it_has_as_an_image_of_its_own() {
    for (format, size) in [("fat12", "200K"), ("exfat", "2M"), ("dufs", "256K"), ("xv6", "1M")] {
        let scratch = Scratch::new();
        let mut entries = writes_of(&scratch, format, size, "put new new\nrm old");
        fastrand::Rng::with_seed(3).shuffle(&mut entries);
        entries.iter_mut().step_by(3).for_each(|entry| entry.2 = FLUSH);
        assert_like_own_images(&scratch, &entries, format);
    }
}

/// Each entry must be one sector.
fn assert_like_own_images(scratch: &Scratch, entries: &[Entry], case: &str) {
    write_log(scratch, entries);
    let report = check(scratch, "--reorder");
    assert_eq!(report["status"], "damaged", "{case}");
    for state in report["states"].as_array().unwrap() {
        let mut image = scratch.read("v.img");
        for (number, (first, data, _)) in (1..=state["write"].as_u64().unwrap()).zip(entries) {
            if state["missing"] != number {
                image[first * SECTOR..][..SECTOR].copy_from_slice(data);
            }
        }
        scratch.write("state.img", image);
        let own = scratch.run("dufs-fsck --json state.img").json();
        let volumes = own["volumes"].as_array().unwrap().iter();
        let findings = volumes.flat_map(|volume| volume["findings"].as_array().unwrap());
        let codes: BTreeSet<&str> = findings.map(|it| it["code"].as_str().unwrap()).collect();
        assert_eq!(
            (&state["status"], &state["codes"]),
            (&own["status"], &json!(codes)),
            "{case}: {state}"
        );
    }
}

#[test]
fn a_state_with_a_damaged_partition_table_has_its_own_verdict_too() {
    for table in ["mbr", "gpt"] {
        let scratch = Scratch::new();
        let part = "--part format=fat12,size=1M";
        scratch.run(&format!("dufs-edit create v.img --table {table} {part} {part}")).exits(0);
        let image = scratch.read("v.img");
        let zeroed = |sector: usize| (sector, vec![0; SECTOR], FLUSH);
        let back = |sector: usize| (sector, image[sector * SECTOR..][..SECTOR].to_vec(), FLUSH);
        // In an MBR, this makes the first partition shorter than its volume.
        let mut short = back(0);
        short.1[446 + 13] = 4;
        let entries =
            [short, zeroed(0), zeroed(1), back(0), back(1), zeroed(2048), zeroed(4096), zeroed(1)];
        assert_like_own_images(&scratch, &entries, table);
    }
}

#[test]
fn the_summary_names_the_writes_around_a_window_by_field() {
    let scratch = Scratch::new();
    write_log(&scratch, &new_file(&scratch));
    let ran = scratch.run("dufs-fsck v.img --log w.log --junit log.xml").exits(4);
    let ran = ran.prints("Damaged after write 2").prints("opens: write 2, sectors 1-10");
    ran.prints("closes: write 3, sector 19").prints("/NEW").prints("without its name");
    assert!(
        String::from_utf8(scratch.read("log.xml"))
            .unwrap()
            .contains("<failure message=\"Damaged after write 2")
    );
    let report = check(&scratch, "");
    assert_eq!(column(&report["states"], "status"), json!(["clean", "damaged", "clean"]));
    assert_eq!(report["log"]["checks"], 3, "the write of data needs no check");
    let code = report["states"][1]["codes"][0].as_str().unwrap();
    scratch.run(&format!("dufs-fsck v.img --log w.log --ignore {code}")).exits(0);
}

#[test]
fn damage_that_stays_is_traced_to_its_write() {
    let scratch = Scratch::new();
    let [data, table, mut entry] = new_file(&scratch);
    let size = scratch.field_offset("after.img", "/NEW", "size") as usize % SECTOR;
    entry.1[size + 1] = 0x40;
    write_log(&scratch, &[table, entry, data]);
    let ran = scratch.run("dufs-fsck v.img --log w.log").exits(4);
    ran.prints("Damaged from write 1 to the end").prints("since: write 2, sector 19");
}

#[test]
fn a_flush_or_fua_keeps_a_write_from_being_lost_and_the_bound_is_told() {
    let scratch = Scratch::new();
    let entries = new_file(&scratch);
    let lost = |flags: [u64; 3]| {
        let flagged = entries.iter().zip(flags).map(|(it, flags)| (it.0, it.1.clone(), flags));
        write_log(&scratch, &flagged.collect::<Vec<_>>());
        let states = check(&scratch, "--reorder")["states"].as_array().unwrap().clone();
        assert_eq!(states.iter().filter(|state| state["sectors"].is_u64()).count(), 2 + 9);
        let lost = states.iter().filter(|state| state["missing"].is_u64());
        json!(lost.map(|state| json!([state["write"], state["missing"]])).collect::<Vec<_>>())
    };
    assert_eq!(lost([0, 0, FLUSH]), json!([[2, 1]]));
    assert_eq!(lost([0, FUA, 0]), json!([[2, 1], [3, 1]]));
    assert_eq!(lost([0, 0, 0]), json!([[2, 1], [3, 1], [3, 2]]));
    let ran = scratch.run("dufs-fsck v.img --log w.log --reorder").exits(4);
    ran.prints("Damaged if write 2 is lost").prints("Damaged if write 2 is torn");
    scratch.run("dufs-fsck v.img --log w.log --write 3 --missing 2").exits(4).prints("/NEW");
    let ran = scratch.run("dufs-fsck v.img --log w.log --reorder --max-reordered 8").exits(4);
    assert_eq!(check(&scratch, "--reorder --max-reordered 8")["log"]["reorder"]["per_write"], 3);
    ran.prints("The bound of 8 was reached, so only 8 of 14");
}

#[test]
fn calls_that_read_see_the_state_and_those_that_write_refuse() {
    let scratch = Scratch::new();
    write_log(&scratch, &new_file(&scratch));
    let before = scratch.read("v.img");
    assert!(
        scratch.run("dufs-inspect cat v.img /NEW --log w.log").exits(0).stdout == noise(2, 1500)
    );
    scratch.run("dufs-inspect cat v.img /NEW --log w.log --write 1").exits(8);
    scratch.run("dufs-inspect ls v.img --log w.log --write 4").exits(8).says("no write 4");
    scratch.run("dufs-inspect ls v.img --write 1").exits(16);
    assert_eq!(check(&scratch, "--write 1")["status"], "clean");
    for call in ["dufs-fsck --repair v.img", "dufs-fsck --undo v.img", "dufs-edit rm v.img /old"] {
        scratch.run(&format!("{call} --log w.log")).exits(16).says("do not change IMAGE");
    }
    scratch.run("dufs-fsck --repair -V --output new.img v.img --log w.log --write 2").exits(1);
    scratch.run("dufs-inspect extract new.img out").exits(0);
    assert!(scratch.tree("out").values().flatten().any(|file| file.starts_with(&noise(2, 1500))));
    assert!(scratch.read("v.img") == before);
}

#[test]
fn a_log_that_is_cut_or_of_another_image_is_told() {
    let scratch = Scratch::new();
    write_log(&scratch, &new_file(&scratch));
    scratch.run("dufs-fsck after.img --log w.log").exits(0).says("name a copy from before");
    scratch.write("small.img", &scratch.read("v.img")[..20 * SECTOR]);
    scratch.run("dufs-fsck small.img --log w.log").exits(8).says("does not fit");
    scratch.write("w.log", &scratch.read("w.log")[..8 * SECTOR]);
    scratch.run("dufs-fsck v.img --log w.log").exits(0).says("cut short").prints("1 write,");
    scratch.run("dufs-inspect ls v.img --log w.log").exits(0).says("cut short");
}

#[test]
fn a_write_that_leaves_no_volume_is_damage() {
    let scratch = Scratch::with_card();
    let image = scratch.read("card.img");
    scratch.write("v.img", &image);
    let sectors = image[..image.len() / SECTOR * SECTOR].to_vec();
    write_log(&scratch, &[(0, vec![0; sectors.len()], 0), (0, sectors, 0)]);
    assert_eq!(column(&check(&scratch, "")["states"], "status"), json!(["failed", "clean"]));
    scratch.run("dufs-fsck v.img --log w.log").exits(4).prints("error: unknown format");
    scratch.run("dufs-fsck v.img --log w.log --quiet").exits(4).prints("in 1 window");
}

#[test]
fn a_lost_write_that_spares_the_volume_is_not_blamed() {
    let scratch = Scratch::new();
    new_file(&scratch);
    let zeros = |first: usize, count: usize, flags| (first, vec![0; count * SECTOR], flags);
    write_log(&scratch, &[zeros(0, 1, FUA), zeros(1, 60, 0), zeros(70, 1, 0)]);
    let report = check(&scratch, "--reorder");
    let mut states = report["states"].as_array().unwrap().iter();
    assert_eq!(states.find(|state| state["missing"] == 2).unwrap()["status"], "damaged");
    assert_eq!(report["volumes"][0]["status"], "failed");
    assert!(report["windows"].as_array().unwrap().iter().all(|it| it["missing"].is_null()));
}

#[test]
fn a_change_of_length_is_shown_with_its_write_and_hides_no_mark() {
    let scratch = Scratch::new();
    let [data, ..] = new_file(&scratch);
    let mark = |text: &str| (0, text.as_bytes().to_vec(), MARK);
    let shorter = mark("dufs-tools:length=100000");
    write_log(&scratch, &[mark("shrink"), data, shorter.clone()]);
    let ran = scratch.run("dufs-fsck v.img --log w.log").exits(4);
    ran.prints("the image: length 1474560 → 100000");
    write_log(&scratch, &[mark("shrink"), shorter.clone(), (99, vec![1; SECTOR], 0)]);
    scratch.run("dufs-fsck v.img --log w.log").exits(4).prints("after the mark 'shrink'");
    write_log(&scratch, &[shorter]);
    scratch.run("dufs-fsck v.img --log w.log").exits(4).says("has no write, but changes");
}

#[test]
fn a_log_of_qemu_ends_in_the_image_that_qemu_left() {
    if lacks(&["qemu-io"]) {
        return;
    }
    for sector_size in [512, 4096] {
        let scratch = Scratch::new();
        scratch.write("w.log", "");
        ["before.img", "v.img"].iter().for_each(|name| scratch.write(name, noise(1, 1 << 16)));
        let mut qemu = scratch.command(&format!(
            "qemu-io -t writeback --image-opts driver=blklogwrites,file.driver=file,\
             file.filename=v.img,log.driver=file,log.filename=w.log,log-sector-size={sector_size}"
        ));
        for call in ["write -P 1 100 5000", "flush", "write -z 8k 8k", "write -f -P 2 12k 512"] {
            qemu.args(["-c", call]);
        }
        assert!(qemu.output().unwrap().status.success());
        let dump = |image: &str| scratch.run(&format!("dufs-inspect hex {image}")).exits(0).stdout;
        assert!(
            dump("before.img --log w.log") == dump("v.img") && dump("v.img") != dump("before.img")
        );
    }
}
