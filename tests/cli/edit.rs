//! `dufs-edit`, and what other tools make of its volumes.

use crate::common::{Ran, Scratch, lacks, noise};

fn with_tree() -> Scratch {
    let scratch = Scratch::new();
    for (seed, name) in
        (1..).zip(["A.TXT", "lower.txt", "Mixed Case.jpeg", "sub/deep/größe €.bin", "sub/.hidden"])
    {
        scratch.write(format!("tree/{name}"), noise(seed, 3000 * seed as usize));
    }
    for n in 0..60 {
        scratch.write(format!("tree/many/a long file name {n}"), [n]);
    }
    scratch.write("tree/empty", "");
    scratch
}

fn assert_peers_read(scratch: &Scratch, image: &str) {
    scratch.run(&format!("fsck.fat -n {image}")).exits(0);
    let _ = std::fs::remove_dir_all(scratch.path("copy"));
    std::fs::create_dir(scratch.path("copy")).unwrap();
    let mut mcopy = scratch.command(&format!("mcopy -s -i {image} ::* copy"));
    mcopy.env("LC_ALL", "C.UTF-8");
    Ran::of(mcopy, []).exits(0);
    assert!(
        scratch.tree("copy") == scratch.tree("tree"),
        "mtools reads something else from {image}"
    );
}

#[test]
fn fsck_fat_and_mtools_read_what_we_create_edit_and_defragment() {
    if lacks(&["fsck.fat", "mcopy"]) {
        return;
    }
    for (format, size) in [("fat12", "1440K"), ("fat16", "16M"), ("fat32", "64M --dffs")] {
        let scratch = with_tree();
        scratch
            .run(&format!(
                "dufs-edit create v.img --format {format} --label BOOT --from tree --size {size}"
            ))
            .exits(0);
        scratch.run("dufs-fsck --dffs --strict v.img").exits(0);
        assert_peers_read(&scratch, "v.img");
        scratch.feed("dufs-edit append v.img - /a.txt", noise(9, 9000)).exits(0);
        scratch.write("tree/A.TXT", [noise(1, 3000), noise(9, 9000)].concat());
        scratch.run("dufs-edit mv v.img /sub/deep /many").exits(0);
        std::fs::rename(scratch.path("tree/sub/deep"), scratch.path("tree/many/deep")).unwrap();
        scratch.run("dufs-edit rm v.img /lower.txt").exits(0);
        std::fs::remove_file(scratch.path("tree/lower.txt")).unwrap();
        assert_peers_read(&scratch, "v.img");
        scratch.run("dufs-fsck --dffs v.img").exits(4).prints("chain-fragmented");
        scratch.run("dufs-fsck --defrag v.img").exits(0);
        scratch.run("dufs-fsck --dffs v.img").exits(0);
        assert_peers_read(&scratch, "v.img");
    }
}

#[test]
fn the_same_tree_gives_the_same_bytes() {
    for format in ["dufs", "fat16"] {
        let images = ["UTC", "Asia/Tokyo"].map(|zone| {
            let scratch = with_tree();
            let mut create = scratch.command(&format!(
                "dufs-edit create v.img --format {format} --size 8M --from tree"
            ));
            create.env("SOURCE_DATE_EPOCH", "1700000000").env("TZ", zone);
            Ran::of(create, []).exits(0);
            scratch.read("v.img")
        });
        assert!(images[0] == images[1], "{format}");
    }
}

#[test]
fn a_refusal_names_its_cause_and_changes_nothing() {
    for format in ["dufs", "fat12"] {
        let scratch = with_tree();
        scratch.write("huge", noise(1, 600_000));
        scratch
            .run(&format!("dufs-edit create v.img --format {format} --size 512K --from tree"))
            .exits(0);
        let before = scratch.read("v.img");
        for (call, cause) in [
            ("put v.img huge /huge", "no space"),
            ("put v.img huge /A.TXT", "no space"),
            ("resize v.img /empty 1M", "no space"),
            ("mkdir v.img /what?", "'?'"),
            ("mkdir v.img /sub", "already has"),
            ("mkdir v.img /no/parent", "-p"),
            ("rm v.img /sub", "not empty"),
            ("rm -r v.img /sub/deep/..", "ends in"),
            ("rm -r v.img /", "root"),
            ("mv v.img /sub /sub/deep", "into itself"),
            ("mv v.img /empty /A.TXT", "already has"),
            ("append v.img huge /sub", "not a file"),
            ("put v.img tree /x", "-r"),
            ("create v.img --format dufs --size 1M", "already exists"),
        ] {
            scratch.run(&format!("dufs-edit {call}")).exits(8).says(cause);
            assert!(
                scratch.read("v.img") == before && !scratch.path("v.img.undo").exists(),
                "{call}"
            );
        }
    }
}

#[test]
fn a_volume_that_cannot_be_made_leaves_no_file() {
    let scratch = with_tree();
    for (flags, cause) in [
        ("fat32 --size 8M", "larger --size"),
        ("fat12 --size 1G", "smaller --size"),
        ("fat16 --size 16M --cluster 3000", "power of two"),
        ("fat16 --size 16M --label TWELVE_BYTES", "11 bytes"),
        ("fat16", "--size"),
        ("dufs --size 20K --from tree", "no space"),
    ] {
        scratch.run(&format!("dufs-edit create v.img --format {flags}")).exits(8).says(cause);
        assert!(!scratch.path("v.img").exists());
    }
}

#[test]
fn links_in_a_host_tree_are_followed_unless_they_loop() {
    let scratch = with_tree();
    std::os::unix::fs::symlink("sub/deep", scratch.path("tree/link")).unwrap();
    scratch.run("dufs-edit create v.img --format fat12 --size 1M --from tree").exits(0);
    assert!(scratch.run("dufs-inspect ls v.img /link").text().contains("größe"));
    std::os::unix::fs::symlink("..", scratch.path("tree/sub/up")).unwrap();
    scratch
        .run("dufs-edit create w.img --format fat12 --size 1M --from tree")
        .exits(8)
        .says("makes a loop");
}

#[test]
fn a_damaged_volume_is_not_edited() {
    let scratch = Scratch::with_card();
    scratch.damage("card.img", 0);
    scratch.run("dufs-edit mkdir card.img /new").exits(4).says("--repair");
}

#[test]
fn a_baked_volume_is_small_and_read_only_until_unbaked() {
    let scratch = Scratch::with_card();
    let whole = scratch.read("card.img").len();
    scratch.run("dufs-edit bake card.img").exits(0);
    assert!(scratch.read("card.img").len() < whole / 3);
    scratch.run("dufs-inspect extract card.img copy").exits(0);
    assert!(scratch.tree("copy") == scratch.tree("tree"));
    scratch.run("dufs-edit mkdir card.img /new").exits(8).says("unbake");
    scratch.run("dufs-edit unbake card.img").exits(0);
    scratch.run("dufs-edit mkdir card.img /new").exits(0);
    scratch.run("dufs-fsck --strict card.img").exits(0);
}

#[test]
fn kind_picks_between_a_file_and_a_directory_of_one_name() {
    let scratch = Scratch::with_card();
    scratch.run("dufs-edit mkdir card.img /hello.txt").exits(0);
    scratch.run("dufs-edit rm card.img /hello.txt").exits(8).says("--kind");
    scratch.run("dufs-edit rm --kind dir card.img /hello.txt").exits(0);
    scratch.run("dufs-inspect cat card.img /hello.txt").exits(0).prints("Hello");
}

#[test]
fn a_dffs_file_grows_into_its_headspace_and_then_moves() {
    let scratch = Scratch::new();
    scratch.run("dufs-edit create v.img --format fat12 --size 256K --cluster 512").exits(0);
    let edit = |call: &str, len| {
        scratch.feed(&format!("dufs-edit --dffs --headspace 4 {call}"), noise(1, len)).exits(0)
    };
    let first = || {
        let at = scratch.field_offset("v.img", "/log", "first cluster") as usize;
        scratch.run("dufs-fsck --dffs --strict v.img").exits(0);
        scratch.read("v.img")[at..][..2].to_vec()
    };
    edit("put v.img - /log", 512);
    edit("put v.img - /next", 512);
    let start = first();
    edit("append v.img - /log", 4 * 512);
    assert_eq!(first(), start);
    edit("append v.img - /log", 1);
    assert_ne!(first(), start);
    assert!(
        scratch.run("dufs-inspect cat v.img /log").stdout
            == [512, 2048, 1].map(|len| noise(1, len)).concat()
    );
}

#[test]
fn write_changes_bytes_in_place_and_fills_a_gap_with_zeros() {
    for format in ["dufs", "fat12", "blockfat", "xv6", "treefs"] {
        let (scratch, mut content) = (Scratch::new(), noise(1, 3000));
        scratch.run(&format!("dufs-edit create v.img --format {format} --size 1M")).exits(0);
        scratch
            .feed(&format!("dufs-edit put v.img - /f --format {format}"), content.clone())
            .exits(0);
        for (at, len) in [(0, 10), (1000, 1100), (2990, 20), (20_000, 5)] {
            scratch.feed(&format!("dufs-edit write v.img - /f --at {at}"), noise(2, len)).exits(0);
            content.resize(content.len().max(at + len), 0);
            content[at..][..len].copy_from_slice(&noise(2, len));
        }
        scratch.feed("dufs-edit write v.img - /f --at 30000", []).exits(0);
        assert!(scratch.run("dufs-inspect cat v.img /f").stdout == content, "{format}");
        scratch.feed("dufs-edit write v.img - /f --at 0xFFFFFFFFFFFFFFFF", "xy").exits(8);
        scratch.feed("dufs-edit write v.img - /f", "x").exits(16).says("--at");
        scratch.run("dufs-fsck --strict v.img").exits(0);
    }
}

#[test]
fn a_change_of_entries_updates_the_time_of_their_directory() {
    for format in ["treefs", "dufs", "fat12", "blockfat"] {
        let scratch = Scratch::new();
        scratch.run(&format!("dufs-edit create v.img --format {format} --size 1M")).exits(0);
        let edit = |call: &str, year: u64| {
            let mut command = scratch.command(&format!("dufs-edit {call} --format {format}"));
            let midsummer = (year - 1970) * 31_557_600 + 15_000_000;
            command.env("SOURCE_DATE_EPOCH", midsummer.to_string());
            Ran::of(command, "text").exits(0);
            let listing = scratch.run("dufs-inspect ls --json v.img").json();
            let year_of = |index: usize| {
                listing[index]["modified"].as_str().map(|time| time[..4].to_string())
            };
            [0, 1].map(|index| year_of(index).unwrap_or_default()).join(" ")
        };
        edit("mkdir v.img /a", 2020);
        assert_eq!(edit("mkdir v.img /b", 2020), "2020 2020", "{format}");
        assert_eq!(edit("put v.img - /a/f", 2021), "2021 2020", "{format}");
        assert_eq!(edit("append v.img - /a/f", 2022), "2021 2020", "{format}");
        assert_eq!(edit("mv v.img /a/f /b", 2023), "2023 2023", "{format}");
        assert_eq!(edit("rm v.img /b/f", 2024), "2023 2024", "{format}");
        assert_eq!(edit("mkdir v.img /a/d", 2025), "2025 2024", "{format}");
    }
}

#[test]
fn create_says_which_dialect_the_original_inodefs_opens() {
    let scratch = Scratch::new();
    let table = scratch.run("dufs-edit create table.img --format inodefs --size 256K");
    table.exits(0).says("opens only --dialect overlay");
    let overlay =
        scratch.run("dufs-edit create o.img --format inodefs --size 256K --dialect overlay");
    assert!(overlay.exits(0).stderr.is_empty());
}

#[test]
fn create_says_what_is_missing_and_answers_names_that_are_almost_formats() {
    let scratch = Scratch::new();
    for (flags, status, answer) in [
        ("", 16, "--format and --size are missing"),
        ("--size 1M", 16, "--format is missing"),
        ("--format fat32", 8, "--size is missing"),
        ("--format xv6", 8, "--size is missing"),
        ("--size 1M --format FAT", 16, "use fat12 (floppy disks)"),
        ("--size 1M --format dffs", 16, "add --dffs"),
    ] {
        scratch.run(&format!("dufs-edit create v.img {flags}")).exits(status).says(answer);
    }
    scratch.run("dufs-edit create v.img --format TreeFS").exits(0);
}

#[test]
fn help_shows_only_the_options_that_apply_and_the_others_are_still_accepted() {
    let scratch = Scratch::with_card();
    for (subcommand, shown, hidden) in [
        ("dufs-edit create", "--format", "--offset"),
        ("dufs-edit rm", "--kind", "--headspace"),
        ("dufs-edit unmount", "DIR", "--format"),
        ("dufs-inspect cat", "--deleted", "--json"),
        ("dufs-inspect rescue", "--map", "--kind"),
    ] {
        let help = scratch.run(&format!("{subcommand} --help")).exits(0).prints(shown).text();
        assert!(!help.contains(hidden), "{help}");
    }
    scratch.run("dufs-edit --kind file rm card.img /hello.txt --headspace 4").exits(0);
    scratch.run("dufs-inspect --deleted info card.img --kind dir").exits(0);
}
