//! Repairing partition tables. They are written, and read back, by sfdisk.

use serde_json::{Value, json};

use crate::common::{Scratch, column, lacks, noise};

const MIB: u64 = 1 << 20;
const LEN: u64 = 16 * MIB;
const MBR: &str = "label: dos\n1M,4M,1\n8M,4095,83\n";
const GPT: &str = "label: gpt\n1M,4M,U\nstart=8M, size=2M, name=data\n";
const LOGICAL: &str = "label: dos\n1M,4M,1\n7M,9M,5\n8M,4095,83\n12M,2M,1\n";

/// Puts a new volume that holds `tree` into the disk.
fn put(scratch: &Scratch, at: u64, how: &str) {
    scratch.run(&format!("dufs-edit create v{at} {how} --from tree")).exits(0);
    scratch.patch("disk.img", at, &scratch.read(format!("v{at}")));
}

/// `disk.img`, with FAT12 at 1 MiB and DUFS at 8 MiB. The FAT holds an image file.
fn disk(table: &str) -> Option<Scratch> {
    if lacks(&["sfdisk"]) {
        return None;
    }
    let scratch = Scratch::with_card();
    scratch.run("dufs-edit create tree/floppy.img --format fat12 --size 360K").exits(0);
    scratch.write("disk.img", vec![0; LEN as usize]);
    scratch.feed("sfdisk --no-reread --no-tell-kernel disk.img", table).exits(0);
    put(&scratch, MIB, "--format fat12 --size 4M");
    put(&scratch, 8 * MIB, "--format dufs --size 2M");
    Some(scratch)
}

fn wipe(scratch: &Scratch, at: u64, len: usize) {
    scratch.patch("disk.img", at, &vec![0; len]);
}

fn partitions(scratch: &Scratch) -> Value {
    let ran = scratch.run("sfdisk --json disk.img").exits(0);
    assert_eq!(ran.stderr, "");
    ran.json()["partitiontable"]["partitions"].clone()
}

/// Repairs, requires a clean disk with the files of its first volume, and that an undo would work.
fn repair(scratch: &Scratch, status: i32) {
    let before = scratch.read("disk.img");
    scratch.run("dufs-fsck --repair --dry-run disk.img").prints("writes:");
    scratch.run("dufs-fsck --repair --output copy.img disk.img").exits(status);
    assert!(scratch.read("disk.img") == before);
    scratch.run("dufs-fsck --repair disk.img").exits(status).prints("fixed:");
    assert!(scratch.read("disk.img") == scratch.read("copy.img"));
    scratch.run("dufs-fsck --strict disk.img").exits(0);
    scratch.run("dufs-inspect extract --partition 1 disk.img out").exits(0);
    assert!(scratch.tree("out") == scratch.tree("tree"));
    scratch.run("dufs-fsck --undo --output undone.img disk.img").exits(0);
    assert!(scratch.read("undone.img") == before);
}

fn is_left_alone(scratch: &Scratch, flag: &str, status: i32) {
    let before = scratch.read("disk.img");
    scratch.run(&format!("dufs-fsck {flag} disk.img")).exits(status);
    assert!(scratch.read("disk.img") == before, "{flag}");
}

#[test]
fn a_gpt_is_restored_from_its_other_copy_byte_for_byte() {
    for (at, len) in [(0, 512), (512, 512), (1056, 8), (0, 34 * 512), (LEN - 33 * 512, 33 * 512)] {
        let Some(scratch) = disk(GPT) else { return };
        let sound = scratch.read("disk.img");
        wipe(&scratch, at, len);
        scratch.run("dufs-fsck --strict disk.img").exits(4);
        repair(&scratch, 0);
        assert!(scratch.read("disk.img") == sound, "{at}");
    }
}

#[test]
fn a_gpt_on_a_larger_card_is_healthy_and_its_backup_is_found() {
    for (lost, status) in [(512, 0), (0, 1)] {
        let Some(scratch) = disk(GPT) else { return };
        let listed = partitions(&scratch);
        scratch.patch("disk.img", 20 * MIB - 1, &[0]);
        is_left_alone(&scratch, "--strict --repair", 0);
        wipe(&scratch, lost, 33 * 512);
        repair(&scratch, status);
        let after = scratch.run("sfdisk --json disk.img").json();
        assert_eq!(after["partitiontable"]["partitions"], listed);
    }
}

#[test]
fn erased_signatures_lose_no_guid_or_name() {
    let Some(scratch) = disk(GPT) else { return };
    let listed = partitions(&scratch);
    for (at, len) in [(510, 2), (512, 8), (LEN - 512, 8)] {
        wipe(&scratch, at, len);
    }
    is_left_alone(&scratch, "--preen", 4);
    repair(&scratch, 1);
    assert_eq!(partitions(&scratch), listed);
}

#[test]
fn a_lost_table_is_rebuilt_but_not_by_preen_and_can_be_read_before() {
    let Some(scratch) = disk(MBR) else { return };
    let listed = partitions(&scratch);
    wipe(&scratch, 0, 512);
    scratch.damage("disk.img", 8 * MIB);
    scratch.run("dufs-fsck disk.img").exits(4).prints("partition-table-lost");
    scratch.run("dufs-inspect cat --partition 2 disk.img hello.txt").prints("Hello, world");
    scratch.run("dufs-edit mkdir --partition 1 disk.img /new").exits(8).says("partition table");
    for flag in ["--preen", "--repair --partition 2"] {
        is_left_alone(&scratch, flag, 4);
    }
    repair(&scratch, 1);
    assert_eq!(partitions(&scratch), listed);
}

#[test]
fn foreign_volumes_get_the_length_that_their_headers_state() {
    if lacks(&["mke2fs", "mkswap"]) {
        return;
    }
    let Some(scratch) = disk("label: dos\n1M,4M,1\n8M,4095,83\n10M,3M,83\n14M,1M,82\n") else {
        return;
    };
    for (at, len, tool) in [(10, 3, "mke2fs -q -t ext4"), (14, 1, "mkswap")] {
        scratch.write("foreign", vec![0; len << 20]);
        scratch.run(&format!("{tool} foreign")).exits(0);
        scratch.patch("disk.img", at * MIB, &scratch.read("foreign"));
    }
    let listed = partitions(&scratch);
    scratch.patch("disk.img", 446 + 2 * 16 + 12, &2048u32.to_le_bytes());
    scratch.run("dufs-fsck --preen disk.img").exits(1).prints("partition 3 is 2 MiB shorter");
    assert_eq!(partitions(&scratch), listed);
    scratch.patch("disk.img", 0, &noise(1, 512));
    repair(&scratch, 1);
    assert_eq!(partitions(&scratch), listed);
}

#[test]
fn logical_partitions_keep_their_numbers() {
    for lost in [0, 7 * MIB, 11 * MIB] {
        let Some(scratch) = disk(LOGICAL) else { return };
        put(&scratch, 12 * MIB, "--format fat12 --size 2M");
        let listed = partitions(&scratch);
        wipe(&scratch, lost, 512);
        repair(&scratch, 1);
        for key in ["node", "start"] {
            assert_eq!(column(&partitions(&scratch), key), column(&listed, key), "{lost}");
        }
    }
}

#[test]
fn a_table_and_the_boot_sector_behind_it_come_back_together() {
    let Some(scratch) = disk(MBR) else { return };
    scratch.write("disk.img", vec![0; LEN as usize]);
    put(&scratch, 4 * MIB, "--format exfat --size 12M");
    wipe(&scratch, 4 * MIB, 512);
    repair(&scratch, 1);
    assert_eq!(column(&partitions(&scratch), "size"), json!([12 * 2048]));
}

#[test]
fn an_old_volume_in_the_free_space_of_a_newer_one_is_no_partition() {
    let Some(scratch) = disk(MBR) else { return };
    scratch.run("dufs-edit create new --format fat16 --size 15M --from tree").exits(0);
    put(&scratch, 8 * MIB + 2 * MIB, "--format fat12 --size 2M");
    scratch.patch("disk.img", MIB, &scratch.read("new")[..MIB as usize]);
    scratch.run("dufs-edit mkdir --offset 1M disk.img /later").exits(0);
    std::fs::create_dir(scratch.path("tree/later")).unwrap();
    wipe(&scratch, 0, 512);
    repair(&scratch, 1);
    assert_eq!(column(&partitions(&scratch), "size"), json!([15 * 2048]));
}

#[test]
fn of_two_possible_layouts_both_are_shown_and_neither_is_written() {
    let Some(scratch) = disk(MBR) else { return };
    put(&scratch, 3 * MIB, "--format fat12 --size 5M");
    wipe(&scratch, 0, 512);
    let check = scratch.run("dufs-fsck disk.img").exits(4);
    check.prints("Two layouts").prints("sectors 2048,8192").prints("sectors 6144,10240");
    is_left_alone(&scratch, "--repair", 4);
}

#[test]
fn a_backup_gpt_from_before_the_disk_was_imaged_is_not_restored() {
    let Some(scratch) = disk("label: gpt\n1M,14M,L\n") else { return };
    wipe(&scratch, 0, 34 * 512);
    is_left_alone(&scratch, "--preen", 4);
    repair(&scratch, 1);
    assert_eq!(column(&partitions(&scratch), "start"), json!([2048, 8 * 2048]));
}

#[test]
fn a_partition_is_lengthened_to_its_volume() {
    for table in ["dos\n1M,1M,1\n8M,1M,83", "gpt\n1M,1M\n8M,1M", "dos\n1M,4M,1\n7M,2M,5\n8M,1M,83"]
    {
        let Some(scratch) = disk(&format!("label: {table}\n")) else { return };
        repair(&scratch, 1);
        let listed = partitions(&scratch);
        let sizes = column(&listed, "size");
        assert_eq!(sizes[0], 8192);
        assert_eq!(sizes.as_array().unwrap().last().unwrap(), 4095, "{table}");
    }
}

#[test]
fn a_wiped_boot_partition_is_a_warning_and_a_reserved_one_is_not() {
    let reserved = "label: gpt\n1M,4M,E3C9E316-0B5C-4DB8-817D-F92DF00215AE\n8M,2M\n";
    for (table, status) in [(MBR, 4), (GPT, 4), (reserved, 0)] {
        let Some(scratch) = disk(table) else { return };
        wipe(&scratch, MIB, 4 << 20);
        is_left_alone(&scratch, "--repair", 0);
        let words = if status == 0 { "Microsoft reserved" } else { "partition-empty" };
        scratch.run("dufs-fsck --strict disk.img").exits(status).prints(words);
    }
}

#[test]
fn an_image_file_in_a_volume_without_a_table_never_becomes_a_partition() {
    for lost in [512, 20 << 10] {
        let Some(scratch) = disk(MBR) else { return };
        scratch.write("disk.img", scratch.read(format!("v{MIB}")));
        wipe(&scratch, 0, lost);
        let repair = scratch.run("dufs-fsck --repair disk.img");
        assert!(!repair.text().contains("partition-table-lost"), "{}", repair.text());
    }
}

#[test]
fn a_hybrid_mbr_is_left_alone_and_follows_its_gpt() {
    let Some(scratch) = disk("label: gpt\n1M,4M,U\n8M,1M\n") else { return };
    let entry = [0x83, 8 * 2048, 2048].map(u32::to_le_bytes);
    scratch.patch("disk.img", 446 + 16 + 4, entry.as_flattened());
    repair(&scratch, 1);
    assert_eq!(scratch.read("disk.img")[446 + 16 + 12..][..4], 4095u32.to_le_bytes());
    is_left_alone(&scratch, "--strict --repair", 0);
}
