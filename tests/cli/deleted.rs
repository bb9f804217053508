//! `--deleted`, on FAT and exFAT.

use serde_json::json;

use crate::common::{Ran, Scratch, column, lacks, noise};

const CLUSTER: usize = 512;

/// `card.img`, where /old has three deleted files of eight clusters, one for each verdict.
fn after_deleting() -> Option<Scratch> {
    if lacks(&["mkfs.fat", "mcopy", "mdel", "mmd"]) {
        return None;
    }
    let scratch = Scratch::new();
    let sizes = [
        ("all-reused.bin", 8),
        ("half-reused.bin", 8),
        ("untouched.bin", 8),
        ("a", 8),
        ("b", 2),
        ("c", 2),
    ];
    for ((name, clusters), seed) in sizes.into_iter().zip(0..) {
        scratch.write(name, noise(seed, clusters * CLUSTER));
    }
    for line in [
        "mkfs.fat -C -F 12 -s 1 card.img 720",
        "mmd -i card.img ::old",
        "mcopy -i card.img all-reused.bin half-reused.bin untouched.bin ::old",
        "mdel -i card.img ::old/*",
        "mcopy -i card.img a b c ::",
        "mdel -i card.img ::b",
    ] {
        scratch.run(line).exits(0);
    }
    Some(scratch)
}

#[test]
fn each_deleted_entry_has_its_long_name_and_a_verdict() {
    let Some(scratch) = after_deleting() else { return };
    assert_eq!(scratch.run("dufs-inspect ls card.img /old").exits(0).text(), "");
    let listing = scratch.run("dufs-inspect ls --deleted --json card.img /old").exits(0).json();
    let paths = json!(["/old/all-reused.bin", "/old/half-reused.bin", "/old/untouched.bin"]);
    assert_eq!(column(&listing, "path"), paths);
    assert_eq!(column(&listing, "recovery"), json!(["gone", "partly overwritten", "intact"]));
    scratch
        .run("dufs-inspect tree --deleted card.img")
        .exits(0)
        .prints("untouched.bin [deleted, intact]");
}

#[test]
fn what_survives_is_extracted_and_the_rest_admitted() {
    let Some(scratch) = after_deleting() else { return };
    let ran = scratch.run("dufs-inspect extract --deleted card.img out").exits(4);
    ran.says("all-reused.bin: not copied").says("half-reused.bin: it was deleted, and some");
    assert!(scratch.read("out/old/untouched.bin") == scratch.read("untouched.bin"));
    assert!(
        scratch
            .read("out/old/half-reused.bin")
            .ends_with(&scratch.read("half-reused.bin")[4 * CLUSTER..])
    );
    assert!(!scratch.path("out/old/all-reused.bin").exists());
    for (name, status) in [("untouched", 0), ("half-reused", 4), ("all-reused", 8)] {
        scratch.run(&format!("dufs-inspect cat --deleted card.img /old/{name}.bin")).exits(status);
    }
}

#[test]
fn a_deleted_directory_is_followed_through_all_its_clusters() {
    for format in ["fat12", "exfat"] {
        let scratch = Scratch::new();
        let mut script = String::from("mkdir /old\n");
        for seed in 0..30 {
            scratch.write(format!("old/Picture{seed}.bin"), noise(seed, 700));
            script += &format!("put old/Picture{seed}.bin /old\n");
        }
        scratch
            .run(&format!("dufs-edit create v --format {format} --size 2M --cluster 512"))
            .exits(0);
        Ran::of(scratch.command("dufs-edit shell v"), script).exits(0);
        scratch.run("dufs-edit rm -r v /old").exits(0);
        scratch.run("dufs-inspect extract --deleted v out");
        let directory = if format == "exfat" { "out/old" } else { "out/_ld" };
        assert!(scratch.tree(directory) == scratch.tree("old"), "{format}");
    }
}
