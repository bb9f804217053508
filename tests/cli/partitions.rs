//! Volumes inside an MBR or a GPT. The tables are written by sfdisk.

use serde_json::{Value, json};

use crate::common::{Scratch, column, lacks, noise};

const MIB: u64 = 1 << 20;

/// Partition 1 at 1 MiB, and the logical 5 and 6 at 3 and 5 MiB.
const MBR: &str = "label: dos\n1M,1M,c\n2M,5M,5\n3M,1M,83\n5M,1M,6\n";
/// Partitions 1 and 2, at 1 and 3 MiB.
const GPT: &str = "label: gpt\n1M,1M,U\nstart=3M, size=1M, name=data\n";

/// `disk.img`, of 8 MiB, with a copy of `card.img` at each of the mebibytes `cards`.
fn disk(table: &str, cards: &[u64]) -> Option<Scratch> {
    if lacks(&["sfdisk"]) {
        return None;
    }
    let scratch = Scratch::with_card();
    scratch.write("disk.img", vec![0; 8 << 20]);
    scratch.feed("sfdisk --no-reread --no-tell-kernel disk.img", table).exits(0);
    for at in cards {
        scratch.patch("disk.img", at * MIB, &scratch.read("card.img"));
    }
    Some(scratch)
}

fn check(scratch: &Scratch, status: i32) -> Value {
    scratch.run("dufs-fsck --json disk.img").exits(status).json()
}

/// Where the length of primary partition `number` is stored.
fn sector_count_of(number: u64) -> u64 {
    446 + (number - 1) * 16 + 12
}

#[test]
fn every_volume_of_an_mbr_is_checked_and_the_rest_named() {
    let Some(scratch) = disk(MBR, &[1, 5]) else { return };
    scratch.patch("disk.img", 3 * MIB, b"\xeb\x76\x90NTFS    ");
    scratch.damage("disk.img", 5 * MIB);
    let report = check(&scratch, 4);
    assert_eq!(column(&report["volumes"], "partition"), json!([1, 6]));
    assert_eq!(column(&report["volumes"], "offset"), json!([MIB, 5 * MIB]));
    assert_eq!(column(&report["volumes"], "status"), json!(["clean", "damaged"]));
    assert_eq!(report["volumes"][1]["findings"][0]["offset"], 5 * MIB + 0x30);
    scratch.run("dufs-fsck disk.img").prints("partition 5: skipped: it holds an NTFS volume");
    let info = scratch.run("dufs-inspect info disk.img").exits(0).prints("MBR partition table");
    info.prints("partition 6 (FAT16, 1 MiB)").prints("partition 5 (Linux, 1 MiB): skipped");
}

#[test]
fn one_of_several_volumes_must_be_chosen() {
    let Some(scratch) = disk(MBR, &[1, 5]) else { return };
    for line in ["dufs-inspect ls disk.img", "dufs-edit mkdir disk.img /new"] {
        scratch.run(line).exits(8).says("partition 1").says("partition 6").says("--partition N");
    }
    scratch.run("dufs-edit mkdir disk.img /new --partition 6").exits(0);
    let ls = |choice: &str| scratch.run(&format!("dufs-inspect {choice} ls disk.img"));
    assert_eq!(ls("--partition 1").exits(0).text(), "docs/\nhello.txt\n");
    ls("--partition 6").exits(0).prints("new/");
    ls("--offset 5MiB").exits(0).prints("new/");
    ls("--offset 2048").exits(8).says("--offset 1048576");
    ls("--partition 5").exits(8).says("no known format");
    ls("--partition 2").exits(8).says("choose from partition 1");
    scratch.run("dufs-fsck --partition 1 card.img").exits(8).says("no partition table");
}

#[test]
fn the_only_known_volume_is_opened_unasked() {
    let Some(scratch) = disk(GPT, &[3]) else { return };
    scratch.run("dufs-inspect cat disk.img hello.txt").exits(0).prints("Hello, world");
    scratch.run("dufs-inspect disk.img").exits(0).prints("partition 2 (Linux \"data\", 1 MiB)");
    let findings = &check(&scratch, 0)["volumes"][0]["findings"];
    assert_eq!(column(findings, "code"), json!(["partition-empty"]));
}

#[test]
fn whois_answers_for_every_part_of_a_disk() {
    let Some(scratch) = disk(MBR, &[1, 5]) else { return };
    let whois = |at: &str| scratch.run(&format!("dufs-inspect whois disk.img {at}")).exits(0);
    whois("454").prints("MBR entry of partition 1").prints("first sector = 2048");
    whois("0x500000").prints("partition 6").prints("signature = \"DUFS\"");
    whois("3M").prints("partition 5 (Linux, 1 MiB)");
    whois("4K").prints("space outside the partitions");
}

#[test]
fn a_loop_of_logical_partitions_is_followed_once() {
    let Some(scratch) = disk(MBR, &[3, 5]) else { return };
    let link = scratch.read("disk.img")[2 * MIB as usize + 462..][..16].to_vec();
    let second = 2 * MIB + 512 * u64::from(u32::from_le_bytes(link[8..12].try_into().unwrap()));
    scratch.patch("disk.img", second + 462, &link);
    assert_eq!(column(&check(&scratch, 0)["volumes"], "partition"), json!([5, 6]));
    scratch.run("dufs-fsck --strict disk.img").exits(4).prints("logical partitions loops");
}

#[test]
fn a_damaged_gpt_is_read_from_its_backup() {
    let (header, first_sector_of_entry, with_the_mbr) = ((512, 512), (1024 + 32, 8), (0, 4096));
    for (at, len) in [header, first_sector_of_entry, with_the_mbr] {
        let Some(scratch) = disk(GPT, &[1, 3]) else { return };
        scratch.patch("disk.img", at, &vec![0; len]);
        assert_eq!(column(&check(&scratch, 0)["volumes"], "offset"), json!([MIB, 3 * MIB]));
        scratch.run("dufs-inspect info disk.img").exits(0).prints("its backup was used");
    }
}

#[test]
fn tables_that_count_in_4096_byte_sectors_are_found() {
    if lacks(&["fdisk"]) {
        return;
    }
    for label in ["o\nn\np", "g\nn"] {
        let scratch = Scratch::with_card();
        scratch.write("disk.img", vec![0; 8 << 20]);
        scratch.feed("fdisk -b 4096 disk.img", format!("{label}\n1\n512\n767\nw\n")).exits(0);
        scratch.patch("disk.img", 2 * MIB, &scratch.read("card.img"));
        let volume = &check(&scratch, 0)["volumes"][0];
        assert_eq!((&volume["offset"], &volume["findings"]), (&json!(2 * MIB), &json!([])));
    }
}

#[test]
fn partitions_that_overlap_or_pass_the_end_are_reported() {
    let Some(scratch) = disk(MBR, &[1, 5]) else { return };
    let whole = scratch.read("disk.img");
    scratch.write("short.img", &whole[..5 * MIB as usize + (512 << 10)]);
    scratch.run("dufs-fsck short.img").exits(0).prints("partition 6 ends 512 KiB past the end");
    scratch.write("short.img", &whole[..5 * MIB as usize]);
    scratch.run("dufs-fsck --partition 6 short.img").exits(8).says("past the end of the image");
    scratch.patch("disk.img", sector_count_of(1), &3072u32.to_le_bytes());
    scratch
        .run("dufs-fsck disk.img")
        .exits(0)
        .prints("partition 2 shares 512 KiB with partition 1");
}

#[test]
fn a_repair_and_its_undo_stay_inside_the_partition() {
    let Some(scratch) = disk(MBR, &[1, 3, 5]) else { return };
    let sound = scratch.read("disk.img");
    for at in [1, 5] {
        scratch.damage("disk.img", at * MIB);
    }
    let damaged = scratch.read("disk.img");
    scratch.run("dufs-fsck --repair --partition 6 disk.img").exits(1);
    let cut = 5 * MIB as usize;
    assert!(scratch.read("disk.img") == [&damaged[..cut], &sound[cut..]].concat());
    scratch.run("dufs-fsck --undo disk.img").exits(0);
    assert!(scratch.read("disk.img") == damaged);
    scratch.run("dufs-fsck --repair disk.img").exits(1);
    assert!(scratch.read("disk.img") == sound);
}

#[test]
fn a_volume_larger_than_its_partition_is_never_extended_into_its_neighbour() {
    const LEN: usize = 128 << 10;
    let Some(scratch) = disk(MBR, &[1]) else { return };
    let end = MIB as usize + LEN;
    write_record(&scratch, 0, &[(0x0C, 2048, LEN as u64 / 512), (0x83, end as u64 / 512, 256)]);
    scratch.patch("disk.img", end as u64, &noise(6, LEN));
    let before = scratch.read("disk.img");
    check(&scratch, 4);
    scratch.write("filler", noise(7, LEN));
    for line in [
        "dufs-fsck --repair disk.img",
        "dufs-edit put disk.img filler /filler",
        "dufs-fsck --defrag disk.img",
    ] {
        scratch.run(line);
        let after = scratch.read("disk.img");
        assert!(
            after[..MIB as usize] == before[..MIB as usize] && after[end..] == before[end..],
            "{line}"
        );
    }
}

#[test]
fn any_format_may_sit_in_a_partition() {
    let Some(scratch) = disk("label: dos\n1M,1M,83\n", &[]) else { return };
    let help = scratch.run("dufs-fsck --format ? disk.img").exits(16).stderr;
    let names = help.split_once("the formats are ").unwrap().1.trim_end();
    for format in names.split(", ") {
        let size = match format {
            "fat32" => "--size 34M",
            "fat16" => "--size 8M",
            "treefs" => "",
            _ => "--size 1M",
        };
        scratch
            .run(&format!("dufs-edit create {format} --format {format} {size} --from tree"))
            .exits(0);
        let mut volume = scratch.read(format);
        volume.resize(volume.len().next_multiple_of(512), 0);
        scratch.patch("disk.img", sector_count_of(1), &(volume.len() as u32 / 512).to_le_bytes());
        scratch.patch("disk.img", MIB, &volume);
        assert_eq!(check(&scratch, 0)["volumes"][0]["format"], format);
        scratch.run(&format!("dufs-inspect extract disk.img {format}.out")).exits(0);
        let mut expected = scratch.tree("tree");
        // inodefs keeps no length in bytes, so its files are whole blocks.
        if format == "inodefs" {
            for content in expected.values_mut().flatten() {
                content.resize(content.len().next_multiple_of(4096), 0);
            }
        }
        assert!(scratch.tree(&format!("{format}.out")) == expected, "{format}");
    }
}

/// Writes an MBR or an extended boot record at `at`. Each entry is a type, a start and a length.
fn write_record(scratch: &Scratch, at: u64, entries: &[(u8, u64, u64)]) {
    for (slot, &(kind, first, count)) in (0..).zip(entries) {
        let numbers = [first as u32, count as u32].map(u32::to_le_bytes);
        let entry = [&[0, 0, 0, 0, kind, 0, 0, 0], numbers.as_flattened()].concat();
        scratch.patch("disk.img", at + 446 + 16 * slot, &entry);
    }
    scratch.patch("disk.img", at + 510, &[0x55, 0xAA]);
}

#[test]
fn one_sector_size_holds_for_a_whole_mbr() {
    if lacks(&["mkfs.fat"]) {
        return;
    }
    // Read in 512-byte sectors, the second entry leads to the first volume.
    for (sector, second) in [(4096, 8), (2048, 4)] {
        let (scratch, per_mib) = (Scratch::new(), MIB / sector);
        scratch.write("disk.img", vec![0; 12 << 20]);
        let parts = [(1, second - 1), (second, 12 - second)];
        write_record(&scratch, 0, &parts.map(|(at, len)| (1, at * per_mib, len * per_mib)));
        for (at, len) in parts {
            let line =
                format!("mkfs.fat -S {sector} --offset {} disk.img {}", at * per_mib, len << 10);
            scratch.run(&line).exits(0);
        }
        assert_eq!(column(&check(&scratch, 0)["volumes"], "offset"), json!([MIB, second * MIB]));

        scratch.patch("disk.img", second * MIB, &noise(1, 1 << 20));
        let before = scratch.read("disk.img");
        let report = scratch.run("dufs-fsck --json --repair disk.img").exits(0).json();
        assert_eq!(column(&report["volumes"], "partition"), json!([1]));
        assert!(scratch.read("disk.img") == before);
    }
}

#[test]
fn an_extended_record_may_hold_two_volumes_before_its_link() {
    let scratch = Scratch::with_card();
    scratch.write("disk.img", vec![0; 8 << 20]);
    write_record(&scratch, 0, &[(5, 2048, 7 * 2048)]);
    let rubbish = (6, 1 << 30, 9);
    write_record(&scratch, MIB, &[(6, 2048, 2048), (6, 4096, 2048), (5, 3 * 2048, 4096), rubbish]);
    write_record(&scratch, 4 * MIB, &[(6, 2048, 2048)]);
    for at in [2, 3, 5] {
        scratch.patch("disk.img", at * MIB, &scratch.read("card.img"));
    }
    let report = scratch.run("dufs-fsck --json --strict disk.img").exits(0).json();
    assert_eq!(column(&report["volumes"], "offset"), json!([2 * MIB, 3 * MIB, 5 * MIB]));
    assert_eq!(column(&report["volumes"], "partition"), json!([5, 7, 6]));
}

#[test]
fn an_image_that_was_cut_short_is_not_lengthened_past_its_partition() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format fat16 --size 8M").exits(0);
    scratch.write("disk.img", [&[0; 1 << 20][..], &scratch.read("v.img")[..1 << 20]].concat());
    write_record(&scratch, 0, &[(6, 2048, 4 * 2048)]);
    for line in ["dufs-fsck --repair disk.img", "dufs-fsck --repair --output new.img disk.img"] {
        scratch.run(line).exits(8).says("more than its partition has");
    }
    assert!(scratch.read("disk.img").len() == 2 << 20 && !scratch.path("new.img").exists());
    write_record(&scratch, 0, &[(6, 2048, 8 * 2048)]);
    scratch.run("dufs-fsck --repair disk.img").exits(1);
    assert_eq!(scratch.read("disk.img").len(), 9 << 20);
}

#[test]
fn a_volume_whose_partition_was_made_smaller_is_read_whole_and_never_written() {
    for format in ["fat12", "exfat", "dufs", "blockfat", "xv6", "inodefs", "treefs"] {
        let scratch = Scratch::new();
        for seed in 0..12 {
            scratch.write(format!("tree/f{seed:02}"), noise(seed, 64 << 10));
        }
        let size = if format == "treefs" { "" } else { "--size 2M" };
        scratch.run(&format!("dufs-edit create v --format {format} {size} --from tree")).exits(0);
        scratch.write("disk.img", [&[0; 1 << 20][..], &scratch.read("v"), &[0; 512]].concat());
        let (own, neighbour) = ((7, 2048, 700), (0x83, 3248, 100));
        for (out, entries) in [("alone", &[own][..]), ("overlapped", &[own, neighbour])] {
            write_record(&scratch, 0, entries);
            let before = scratch.read("disk.img");
            for flag in ["--preen", "--repair"] {
                let ran = scratch.run(&format!("dufs-fsck {flag} disk.img"));
                if out == "alone" {
                    ran.exits(1).prints("shorter than the volume");
                    assert!(scratch.read("disk.img")[512..] == before[512..], "{format}");
                    scratch.run("dufs-fsck --undo disk.img").exits(0);
                } else {
                    ran.exits(4).prints("its partition");
                }
            }
            scratch.run("dufs-edit mkdir disk.img /new").exits(4);
            assert!(scratch.read("disk.img") == before, "{format}");
            let affected = column(&check(&scratch, 4)["volumes"][0]["affected"], "condition");
            let is_doubted = affected.as_array().unwrap().iter().any(|one| one != "restored");
            assert_eq!(is_doubted, out == "overlapped", "{format}: {affected}");
        }
        // Of exFAT, the smaller partition does not even hold the first cluster.
        for sectors in if format == "exfat" { &[700, 26][..] } else { &[700] } {
            write_record(&scratch, 0, &[(7, 2048, *sectors), (0, 0, 0)]);
            scratch.run(&format!("dufs-inspect extract disk.img out{sectors}"));
            assert!(scratch.tree(&format!("out{sectors}")) == scratch.tree("tree"), "{format}");
        }
    }
}

#[test]
fn bitlocker_to_go_is_declined_although_it_starts_as_fat32() {
    const GUID: u128 = 0x3bd66749_292ed84a_8399f6a3_39e3d001;
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format fat32 --size 34M").exits(0);
    for at in [0, 6 * 512] {
        scratch.patch("v.img", at + 424, &GUID.to_be_bytes());
    }
    scratch.write("disk.img", [&[0; 1 << 20][..], &scratch.read("v.img")[..1 << 20]].concat());
    write_record(&scratch, 0, &[(0x0C, 2048, 34 * 2048)]);
    for line in ["v.img", "--repair --format fat32 v.img", "disk.img"] {
        scratch.run(&format!("dufs-fsck {line}")).exits(8).says("BitLocker");
    }
    scratch.patch("v.img", 0, &[0; 512]);
    scratch.run("dufs-fsck --repair v.img").exits(8).says("BitLocker");
}
