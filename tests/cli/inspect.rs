//! The subcommands of `dufs-inspect` that print.

use serde_json::json;

use crate::common::{Scratch, column, noise};

/// `card.img`, where /docs/big.bin has grown past its neighbours and so is in two runs.
fn fragmented() -> Scratch {
    let scratch = Scratch::with_card();
    scratch.feed("dufs-edit put card.img - /last", "x").exits(0);
    scratch.feed("dufs-edit append card.img - /docs/big.bin", noise(2, 3000)).exits(0);
    scratch
}

#[test]
fn with_no_terminal_an_image_alone_prints_info() {
    let scratch = Scratch::with_card();
    let info = scratch.run("dufs-inspect info card.img").exits(0);
    let info = info.prints("format dufs").prints("label CARD").prints("state clean");
    assert_eq!(scratch.run("dufs-inspect card.img").exits(0).text(), info.text());
    scratch.run("dufs-inspect card.img --at /hello.txt").exits(0).prints("belongs to /hello.txt");
}

#[test]
fn info_and_map_give_the_free_runs_and_the_most_fragmented_files() {
    let scratch = fragmented();
    scratch.run("dufs-edit rm card.img /hello.txt").exits(0);
    let info = scratch.run("dufs-inspect info --json card.img").exits(0).json();
    let map = scratch.run("dufs-inspect map --json card.img").exits(0).json();
    let lengths: Vec<u64> = serde_json::from_value(column(&map["free_runs"], "length")).unwrap();
    assert_eq!(lengths.len(), 2);
    assert_eq!(info["volumes"][0]["stats"]["free_bytes"], lengths.iter().sum::<u64>());
    for allocation in [&info["volumes"][0]["allocation"], &map] {
        assert_eq!(allocation["free_run_count"], 2);
        assert_eq!(allocation["largest_free_run"]["length"], lengths[1]);
        let expected = json!([{"path": "/docs/big.bin", "fragments": 2, "size": 23_000}]);
        assert_eq!(allocation["most_fragmented"], expected);
    }
    for command in ["info", "map"] {
        let ran = scratch.run(&format!("dufs-inspect {command} card.img")).exits(0);
        ran.prints("free runs 2").prints("largest free run").prints("2 runs /docs/big.bin");
    }
    scratch.run("dufs-inspect map card.img").prints(&"x".repeat(40)).prints("x fragmented");
}

#[test]
fn ls_lists_a_directory_a_tree_or_a_file() {
    let scratch = Scratch::with_card();
    let ls = |arguments: &str| scratch.run(&format!("dufs-inspect ls {arguments}")).exits(0);
    assert_eq!(ls("card.img").text(), "docs/\nhello.txt\n");
    assert_eq!(ls("card.img docs/old/").text(), "note.txt\n");
    assert_eq!(ls("card.img /hello.txt").text(), "hello.txt\n");
    assert_eq!(
        ls("-R card.img /docs").text(),
        "/docs/big.bin\n/docs/empty\n/docs/old/\n/docs/old/note.txt\n"
    );
    ls("-l card.img /docs").prints("file 20000 1 20");
    let listing = ls("--json card.img /docs").json();
    assert_eq!(column(&listing, "path"), json!(["/docs/big.bin", "/docs/empty", "/docs/old"]));
    assert_eq!(column(&listing, "kind"), json!(["file", "file", "dir"]));
    assert_eq!(column(&listing, "size"), json!([20_000, 0, 0]));
    assert_eq!(column(&listing, "fragments"), json!([1, 1, 1]));
    scratch.run("dufs-edit mkdir card.img /nothing").exits(0);
    assert_eq!(ls("--json card.img /nothing").json(), json!([]));
}

#[test]
fn tree_draws_the_branches() {
    let scratch = Scratch::with_card();
    let expected = "\
/
├── docs/
│   ├── big.bin
│   ├── empty
│   └── old/
│       └── note.txt
└── hello.txt

2 directories, 4 files
";
    assert_eq!(scratch.run("dufs-inspect tree card.img").exits(0).text(), expected);
    let flat = scratch.run("dufs-inspect ls -R --json card.img").json();
    assert_eq!(scratch.run("dufs-inspect tree --json card.img").json(), flat);
}

#[test]
fn cat_joins_the_runs_and_refuses_what_is_no_file() {
    let scratch = fragmented();
    let content = scratch.run("dufs-inspect cat card.img docs/big.bin").exits(0).stdout;
    assert!(content == [noise(1, 20_000), noise(2, 3000)].concat());
    scratch.run("dufs-inspect cat card.img /docs").exits(8).says("is a directory");
    scratch.run("dufs-inspect cat card.img /docs/nope").exits(8).says("no entry named 'nope'");
}

#[test]
fn bytes_that_a_cut_image_lacks_are_admitted() {
    let scratch = Scratch::with_card();
    let stat = scratch.run("dufs-inspect stat --json card.img /docs/big.bin").json();
    let cut = stat["runs"][0]["offset"].as_u64().unwrap() as usize + 10_240;
    scratch.write("cut.img", &scratch.read("card.img")[..cut]);
    let cat = scratch.run("dufs-inspect cat cut.img /docs/big.bin").exits(4).says("9760 bytes");
    assert!(cat.stdout.starts_with(&noise(1, 20_000)[..10_240]));
    scratch.run("dufs-inspect hex cut.img /docs/big.bin").exits(4).says("9760 bytes");
    scratch
        .run("dufs-inspect extract cut.img out")
        .exits(4)
        .says("/docs/big.bin: the image ends too early, so it lacks 9760 bytes");
}

#[test]
fn stat_and_records_give_runs_that_hold_the_content() {
    let scratch = fragmented();
    let stat = scratch.run("dufs-inspect stat --json card.img /docs/big.bin").exits(0).json();
    let (image, mut content) = (scratch.read("card.img"), Vec::new());
    for run in stat["runs"].as_array().unwrap() {
        let [offset, length] = ["offset", "length"].map(|key| run[key].as_u64().unwrap() as usize);
        content.extend_from_slice(&image[offset..][..length]);
    }
    assert!(content.starts_with(&[noise(1, 20_000), noise(2, 3000)].concat()));
    let plain = scratch.run("dufs-inspect stat card.img /docs/big.bin").exits(0);
    plain.prints("size 23000 bytes").prints("name \"big.bin\"").prints("2 runs");

    let records = scratch.run("dufs-inspect records --json card.img").exits(0).json();
    let records = records.as_array().unwrap();
    assert_eq!(records.len(), 8);
    let big = records.iter().find(|record| record["number"] == stat["number"]).unwrap();
    assert_eq!((&big["path"], &big["runs"]), (&stat["path"], &stat["runs"]));
    scratch.run("dufs-inspect records card.img").exits(0).prints("0 dir 0 0 /\n");
}

#[test]
fn a_damaged_volume_is_listed_with_its_orphans_and_a_word_of_warning() {
    let scratch = Scratch::with_card();
    let record = scratch.field_offset("card.img", "/docs", "name");
    let list =
        scratch.run("dufs-inspect stat --json card.img /").json()["runs"][0]["offset"].clone();
    scratch.patch("card.img", record, &[0; 93]);
    scratch.patch("card.img", list.as_u64().unwrap(), &[0; 12]);
    let ls = scratch.run("dufs-inspect ls -R card.img").exits(0).says("the volume is damaged");
    ls.prints("/<orphans>/").prints("/old/note.txt [nameless] [orphan]");
    scratch.run("dufs-inspect records card.img").exits(0).prints("big.bin [nameless] [orphan]");
    scratch.run("dufs-inspect info card.img").exits(0).prints("state damaged");
}

#[test]
fn hex_dumps_a_file_a_structure_or_any_bytes() {
    let scratch = Scratch::with_card();
    let hex = |arguments: &str| scratch.run(&format!("dufs-inspect hex {arguments}"));
    hex("card.img --length 4").exits(0).prints("│00000000│ 44 55 46 53 ┊");
    hex("card.img /hello.txt --at 7 --length 0x5").exits(0).prints("│00000007│ 77 6f 72 6c 64 ┊");
    hex("card.img --at /hello.txt").exits(0).prints("00 68 00 65 00 6c");
    hex("tree/hello.txt").exits(0).prints("48 65 6c 6c 6f");
    hex("card.img --at 1G").exits(8).says("past the end of the image");
    hex("card.img /hello.txt --at 13").exits(8).says("past the end of /hello.txt");
}

#[test]
fn whois_names_field_content_slack_and_free_space() {
    let scratch = Scratch::with_card();
    let whois = |at: String| {
        scratch.run(&format!("dufs-inspect whois --json card.img {at}")).exits(0).json()
    };
    let field = whois((scratch.field_offset("card.img", "/hello.txt", "size") + 3).to_string());
    assert_eq!((&field["field"]["name"], &field["path"]), (&json!("size"), &json!("/hello.txt")));

    let run = scratch.run("dufs-inspect stat --json card.img /hello.txt").json()["runs"][0].clone();
    let offset = run["offset"].as_u64().unwrap();
    let content = whois(format!("{:#x}", offset + 7));
    assert_eq!((&content["path"], &content["position"]), (&json!("/hello.txt"), &json!(7)));
    assert_eq!(whois(format!("cluster {}", run["start"]))["offset"], offset);
    let slack = whois((offset + 13).to_string());
    assert_eq!(slack["structure"]["name"], format!("slack in cluster {}", run["start"]));
    assert_eq!(whois("cluster 200".into())["structure"]["name"], "free cluster 200");
    scratch.run("dufs-inspect whois card.img 1G").exits(8).says("outside the volume");
}

#[test]
fn whois_takes_the_offset_that_a_finding_prints() {
    let scratch = Scratch::with_card();
    scratch.damage("card.img", 0);
    let report = scratch.run("dufs-fsck --json card.img").exits(4).json();
    let finding = &report["volumes"][0]["findings"][0];
    let whois = scratch.run(&format!("dufs-inspect whois card.img {}", finding["offset"])).exits(0);
    whois.prints("field free clusters = 1").prints(finding["code"].as_str().unwrap());
}

#[test]
fn a_name_is_printed_as_inert_text_and_can_be_typed_back() {
    let scratch = Scratch::with_card();
    let name = scratch.field_offset("card.img", "/hello.txt", "name");
    scratch.patch("card.img", name, b"\0\x1b\0[\xd8\x00");
    for command in ["ls", "ls -Rl", "tree", "records"] {
        let ran = scratch.run(&format!("dufs-inspect {command} card.img")).exits(0);
        assert!(!ran.prints(r"\x1b[\xed\xa0\x80lo.txt").stdout.contains(&0x1b));
    }
    scratch.run(r"dufs-inspect cat card.img \x1b[\xed\xa0\x80lo.txt").exits(0).prints("Hello");
    let listing = scratch.run("dufs-inspect ls --json card.img").json();
    assert_eq!(listing[1]["path_hex"], "2f1b5beda0806c6f2e747874");
}

#[test]
fn generate_writes_pages_and_completions_for_all_three_commands() {
    let scratch = Scratch::new();
    for what in ["man", "bash", "zsh", "fish"] {
        scratch.run(&format!("dufs-inspect generate {what} out")).exits(0);
    }
    for (file, word) in [
        ("dufs-fsck.1", "preen"),
        ("dufs-edit-create.1", "cluster"),
        ("dufs-inspect-extract.1", "overwrite"),
        ("dufs-inspect.bash", "whois"),
        ("_dufs-fsck", "--salvage"),
        ("dufs-edit.fish", "unbake"),
    ] {
        assert!(
            String::from_utf8(scratch.read(format!("out/{file}"))).unwrap().contains(word),
            "{file}"
        );
    }
    for program in ["dufs-inspect", "dufs-fsck", "dufs-edit"] {
        scratch.run(&format!("{program} --help")).exits(0).prints("Examples:");
    }
}

#[test]
fn json_escapes_what_the_text_output_does() {
    const NAME: &str = "é\u{7f}\u{9b}\u{202e}\u{2028}\u{2066}";
    let scratch = Scratch::new();
    scratch.write(format!("tree/{NAME}"), "content");
    scratch.run("dufs-edit create v.img --format treefs --from tree").exits(0);
    std::fs::copy(scratch.path("v.img"), scratch.path(NAME)).unwrap();
    for line in
        ["dufs-inspect ls --json v.img", "dufs-inspect stat --json v.img", "dufs-fsck --json"]
    {
        let mut command = scratch.command(line);
        command.arg(NAME);
        let ran = crate::common::Ran::of(command, []).exits(0);
        assert!(ran.json().to_string().contains(NAME), "{line}");
        assert!(ran.text().contains(r"é\u007f\u009b\u202e\u2028\u2066"), "{line}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn an_unexpected_error_is_reported_with_its_causes() {
    let scratch = Scratch::with_card();
    for line in ["dufs-inspect ls card.img", "dufs-fsck card.img"] {
        let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
        let output = scratch.command(line).stdout(full).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(8));
        assert!(said.contains("unexpected error:") && said.contains("1: No space left"), "{said}");
        assert!(!said.contains('\x1b'), "{said}");
    }
}
