//! `rescue`, and what leads to it, on cards that other tools formatted and deleted from.

use serde_json::Value;

use crate::common::{Scratch, column, lacks, noise};
use crate::photo::photo;

const MIB: usize = 1 << 20;

fn sample(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/samples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// A picture with another in a segment, on a sector's boundary, as a thumbnail may be.
fn with_thumbnail() -> Vec<u8> {
    let (outer, inner) = (photo(1, 6000), photo(2, 1500));
    let len = (506 + 2 + inner.len() as u16).to_be_bytes();
    [&outer[..2], &[0xFF, 0xE3], &len, &[0; 506], &inner, &outer[2..]].concat()
}

/// With `tree/`, and `card.img` made from it with these options.
fn card(options: &str) -> Scratch {
    let scratch = Scratch::new();
    for number in 0..12 {
        let path = format!("tree/DCIM/100PHOTO/Photo {number:02}.jpg");
        scratch.write(path, photo(number, 9000 + 2500 * number as usize));
    }
    scratch.write("tree/DCIM/101PHOTO/Clip one.mp4", sample("index-last.mp4"));
    scratch.write("tree/Work/Old/A letter.docx", sample("letter.docx"));
    scratch.write("tree/Work/Old/My notes.txt", "A line of notes.\n".repeat(700));
    scratch.run(&format!("dufs-edit create card.img {options} --from tree")).exits(0);
    scratch
}

/// The files of the report, with the medium shown to be unchanged in time and size.
fn rescue(scratch: &Scratch, options: &str, status: i32) -> Vec<Value> {
    let stamp = || scratch.path("card.img").metadata().map(|it| (it.modified().unwrap(), it.len()));
    let before = stamp().unwrap();
    let ran = scratch.run(&format!("dufs-inspect rescue --json card.img out {options}"));
    let report = ran.exits(status).json();
    assert_eq!(stamp().unwrap(), before);
    assert_eq!(report["schema"], 1);
    report["files"].as_array().unwrap().clone()
}

#[track_caller]
fn named<'a>(files: &'a [Value], ending: &str) -> &'a Value {
    let found = files.iter().find(|file| file["path"].as_str().unwrap().ends_with(ending));
    found.unwrap_or_else(|| panic!("no {ending} among {}", column(&files.into(), "path")))
}

fn content(scratch: &Scratch, file: &Value) -> Vec<u8> {
    scratch.read(format!("out/{}", file["path"].as_str().unwrap()))
}

/// Each file of the tree is back once and exactly, under its path less the first `lost` steps.
#[track_caller]
fn assert_all_back(scratch: &Scratch, files: &[Value], lost: usize) {
    let mut count = 0;
    for (path, bytes) in scratch.tree("tree") {
        let Some(bytes) = bytes else { continue };
        let ending: std::path::PathBuf = path.iter().skip(lost).collect();
        let file = named(files, &format!("/{}", ending.display()));
        assert!(content(scratch, file) == bytes, "{file}");
        let is_doubted = ["guessed", "incomplete"].map(Value::from).contains(&file["condition"]);
        // Nothing vouches for a text, or for a small cluster inside a frame.
        let may_be_doubted = ["txt", "mp4"].iter().any(|it| path.extension().unwrap() == *it);
        assert!(!is_doubted || may_be_doubted, "{file}");
        count += 1;
    }
    assert_eq!(files.len(), count, "{}", column(&files.into(), "path"));
}

fn offset_of(scratch: &Scratch, path: &str) -> u64 {
    let mut command = scratch.command("dufs-inspect stat --json card.img");
    let stat: Value = serde_json::from_slice(&command.arg(path).output().unwrap().stdout).unwrap();
    stat["runs"][0]["offset"].as_u64().unwrap()
}

#[test]
fn a_healthy_volume_of_any_format_comes_out_as_it_is() {
    for format in ["fat16", "exfat", "dufs"] {
        let scratch = card(&format!("--format {format} --size 8M"));
        let files = rescue(&scratch, "", 0);
        assert_eq!(scratch.tree("out/volume"), scratch.tree("tree"), "{format}");
        assert!(
            files.iter().all(|file| file["condition"] == "sound" && file["source"] == "volume")
        );
        let report = String::from_utf8(scratch.read("out/report.txt")).unwrap();
        assert!(report.contains("sound\t11900\tvolume/Work/Old/My notes.txt"), "{report}");
        let ran = scratch.run("dufs-fsck card.img").exits(0);
        assert!(!ran.text().contains("rescue"));
    }
}

#[test]
fn a_quick_format_is_noticed_and_gives_the_files_back_with_their_names() {
    if lacks(&["mkfs.fat"]) {
        return;
    }
    for again in ["-F 16 -s 4", "-F 16 -s 8", "-F 12 -s 32"] {
        let scratch = Scratch::new();
        let tree = card("--format fat16 --size 32M --cluster 2048");
        std::fs::rename(tree.path("tree"), scratch.path("tree")).unwrap();
        scratch.write("card.img", tree.read("card.img"));
        scratch.run(&format!("mkfs.fat -a -R 1 {again} card.img")).exits(0);
        scratch.run("dufs-fsck card.img").exits(0).prints("`dufs-inspect rescue`");
        scratch.run("dufs-inspect info card.img").exits(0).says("write nothing to it");
        scratch.run("dufs-inspect extract card.img none").exits(0).says("write nothing to it");
        let files = rescue(&scratch, "", 0);
        assert_all_back(&scratch, &files, 1);
        assert!(files.iter().all(|file| file["source"] == "old-volume"), "{again}");
        let photo = named(&files, "old-volume/DCIM/100PHOTO/Photo 03.jpg");
        // The smaller FATs of the other two formats leave the old root as it was.
        if again == "-F 16 -s 4" {
            let reason = |file: &Value| file["reason"].as_str().unwrap().to_owned();
            assert!(reason(photo).contains("it was DCIM"));
            assert!(reason(named(&files, "A letter.docx")).starts_with("only its folder is lost"));
        }
    }
}

#[test]
fn a_quick_formatted_exfat_card_gives_the_files_back_with_their_names() {
    if lacks(&["mkfs.exfat"]) {
        return;
    }
    for again in ["-c 4K", "-c 32K -b 64K"] {
        let scratch = card("--format exfat --size 64M");
        scratch.run("mkfs.exfat -c 4K card.img").exits(0);
        scratch.run("dufs-edit put -r card.img tree/DCIM /DCIM").exits(0);
        scratch.run("dufs-edit put -r card.img tree/Work /Work").exits(0);
        scratch.run(&format!("mkfs.exfat {again} card.img")).exits(0);
        assert_all_back(&scratch, &rescue(&scratch, "", 0), 1);
    }
}

#[test]
fn a_large_card_whose_first_eight_mib_are_gone_gives_the_files_back() {
    let scratch = card("--format fat32 --size 32G --cluster 32768");
    let first_file = offset_of(&scratch, "/DCIM");
    assert!(first_file >= 8 * MIB as u64, "{first_file}");
    scratch.patch("card.img", 0, &vec![0; 8 * MIB]);
    assert_all_back(&scratch, &rescue(&scratch, "", 0), 0);
}

#[test]
fn a_table_that_leads_nowhere_names_the_volume_and_is_no_obstacle() {
    let scratch = card("--format fat16 --size 8M");
    let mut disk = [vec![0; 3 * MIB + 512], scratch.read("card.img")].concat();
    // One partition, of type 0C, from sector 2048 on.
    disk[450] = 0x0C;
    disk[454..462].copy_from_slice(&[0, 8, 0, 0, 0, 8, 0, 0]);
    disk[510..512].copy_from_slice(&[0x55, 0xAA]);
    scratch.write("card.img", disk);
    let ran = scratch.run("dufs-inspect info card.img").exits(8);
    ran.says("a volume starts at 3146240").says("--offset 3146240").says("dufs-inspect rescue");
    assert_all_back(&scratch, &rescue(&scratch, "", 0), 0);
}

#[test]
fn a_deleted_tree_of_several_clusters_comes_back() {
    if lacks(&["mkfs.fat", "mcopy", "mdeltree"]) {
        return;
    }
    let scratch = card("--format fat16 --size 8M");
    std::fs::remove_file(scratch.path("card.img")).unwrap();
    scratch.run("mkfs.fat -C -F 16 -s 1 card.img 8192").exits(0);
    scratch.run("mcopy -s -i card.img tree/DCIM tree/Work ::").exits(0);
    scratch.run("mdeltree -i card.img ::DCIM ::Work").exits(0);
    let listing = scratch.run("dufs-inspect ls --deleted --json card.img /_CIM/_00PHOTO").exits(0);
    assert_eq!(column(&listing.json(), "recovery"), Value::from(vec!["intact"; 12]));
    let files = rescue(&scratch, "", 0);
    assert_all_back(&scratch, &files, 2);
    assert!(files.iter().all(|file| file["deleted"] == true));
}

#[test]
fn a_deleted_video_is_a_guess_if_a_cluster_has_no_start_of_a_frame() {
    for (cluster, condition) in [(512, "guessed"), (4096, "restored")] {
        let scratch = card(&format!("--format exfat --size 8M --cluster {cluster}"));
        scratch.run("dufs-edit rm -r card.img /DCIM").exits(0);
        let files = rescue(&scratch, "", 0);
        let video = named(&files, "one.mp4");
        assert_eq!(video["condition"], condition);
        let reason = video["reason"].as_str().unwrap();
        assert_eq!(reason.contains("inside the frames could not be checked"), cluster == 512);
    }
}

#[test]
fn a_deleted_photo_keeps_its_trailer_and_is_doubted_only_beside_overwritten_files() {
    for (is_overwritten, status, condition) in [(false, 0, "restored"), (true, 4, "guessed")] {
        let scratch = Scratch::new();
        let mut with_trailer = photo(1, 9000);
        // Its preview starts on a sector.
        with_trailer.resize(5 * 4096 + 512, 0);
        with_trailer.extend(photo(3, 2000));
        scratch.write("tree/photos/a.jpg", &with_trailer);
        scratch.write("tree/photos/b.jpg", photo(2, 20_000));
        let create = "dufs-edit create card.img --format exfat --size 8M --cluster 4096";
        scratch.run(&format!("{create} --from tree")).exits(0);
        if is_overwritten {
            scratch.patch("card.img", offset_of(&scratch, "/photos/b.jpg") + 4096, &[0xFF; 4096]);
        }
        scratch.run("dufs-edit rm -r card.img /photos").exits(0);
        let files = rescue(&scratch, "", status);
        assert!(content(&scratch, named(&files, "a.jpg")) == with_trailer);
        assert_eq!(named(&files, "a.jpg")["condition"], condition);
    }
}

#[test]
fn a_deleted_exfat_tree_comes_back() {
    let scratch = card("--format exfat --size 8M --cluster 512");
    scratch.run("dufs-edit rm -r card.img /DCIM").exits(0);
    assert_all_back(&scratch, &rescue(&scratch, "", 0), 0);
}

#[test]
fn a_file_is_found_though_the_high_half_of_its_cluster_was_cleared() {
    let scratch = Scratch::new();
    scratch.write("photo", photo(1, 20_000));
    scratch.run("dufs-edit create card.img --format fat32 --size 40M --cluster 512").exits(0);
    scratch.write("empty", "");
    scratch.run("dufs-edit put card.img empty /FILLER").exits(0);
    scratch.run("dufs-edit resize card.img /FILLER 33M").exits(0);
    scratch.run("dufs-edit put card.img photo /Late.jpg").exits(0);
    let high = scratch.field_offset("card.img", "/Late.jpg", "first cluster, high half");
    assert_eq!(scratch.read("card.img")[high as usize], 1);
    scratch.run("dufs-edit rm card.img /Late.jpg").exits(0);
    scratch.patch("card.img", high, &[0, 0]);
    let ran = scratch.run("dufs-inspect cat --deleted card.img /Late.jpg").exits(0);
    assert!(ran.stdout == scratch.read("photo"));
}

#[test]
fn files_are_carved_from_any_image_once_each_and_named_by_their_dates() {
    let scratch = Scratch::new();
    let names = ["baseline.jpg", "progressive.jpg", "plain.png", "letter.docx", "pages.pdf"];
    let mut originals: Vec<Vec<u8>> = names.map(sample).into();
    originals.push(with_thumbnail());
    let mut image = noise(1, 4096);
    for bytes in originals.iter().chain(&originals) {
        image.extend(bytes);
        image.extend(noise(2, image.len().next_multiple_of(512) - image.len()));
    }
    scratch.write("card.img", image);
    let files = rescue(&scratch, "", 0);
    let mut carved: Vec<_> = files.iter().map(|file| content(&scratch, file)).collect();
    carved.sort();
    originals.sort();
    assert!(carved == originals, "{}", column(&files.into(), "path"));
    let dated = named(&files, "carved/jpg/2024-05-01_093000_f0000008.jpg");
    assert_eq!((&dated["offset"], &dated["condition"]), (&4096.into(), &"nameless".into()));
}

#[test]
fn a_file_whose_chain_is_sound_and_whose_content_is_not_is_marked() {
    let scratch = card("--format fat16 --size 8M");
    let start = |path| offset_of(&scratch, path);
    scratch.patch("card.img", start("/DCIM/100PHOTO/Photo 03.jpg") + 4096, &[0xFF; 512]);
    scratch.patch("card.img", start("/DCIM/100PHOTO/Photo 04.jpg"), &[0; 4096]);
    scratch.patch("card.img", start("/Work/Old/My notes.txt") + 512, &[0; 512]);
    let files = rescue(&scratch, "", 4);
    let condition = |ending| named(&files, ending)["condition"].clone();
    let conditions = ["02.jpg", "03.jpg", "04.jpg", "notes.txt"].map(condition);
    assert_eq!(conditions, ["sound", "incomplete", "incomplete", "guessed"]);
}

#[test]
fn what_a_map_calls_unread_makes_its_file_incomplete_in_every_command() {
    let scratch = card("--format fat16 --size 8M");
    let bad = offset_of(&scratch, "/DCIM/101PHOTO/Clip one.mp4") + 1024;
    let (after, rest) = (bad + 512, 8 * MIB as u64 - bad - 512);
    scratch.write("card.map", format!("0 + 1\n0 {bad} +\n{bad} 512 -\n{after} {rest} +\n"));
    let files = rescue(&scratch, "--map card.map", 4);
    assert_eq!(named(&files, "one.mp4")["reason"], "512 bytes of it could not be read");
    assert_eq!(files.iter().filter(|file| file["condition"] != "sound").count(), 1);
    let report = scratch.run("dufs-fsck --json card.img --map card.map").exits(4).json();
    let affected = column(&report["volumes"][0]["affected"], "path");
    assert_eq!(affected, Value::from(vec!["/DCIM/101PHOTO/Clip one.mp4"]));
    scratch.run("dufs-inspect extract card.img all --map card.map").exits(4);
    let before = scratch.read("card.img");
    assert_ne!(scratch.run("dufs-edit mkdir card.img /new --map card.map").status, Some(0));
    assert!(scratch.read("card.img") == before);
    scratch.write("card.map", "0 + 1\n0 512 +\nrubbish\n");
    scratch.run("dufs-inspect ls card.img --map card.map").exits(8).says("card.map, line 3");
}

#[test]
fn a_counterfeit_card_is_named_and_gives_each_file_once() {
    let scratch = card("--format fat16 --size 8M");
    scratch.write("card.img", scratch.read("card.img")[..2 * MIB].repeat(4));
    assert_all_back(&scratch, &rescue(&scratch, "", 0), 0);
    scratch.run("dufs-inspect rescue --dry-run card.img out").exits(0).says("every 2 MiB");
}

#[test]
fn a_dry_run_lists_and_a_second_rescue_spares_the_first() {
    let scratch = card("--format fat16 --size 8M");
    let ran = scratch.run("dufs-inspect rescue --dry-run card.img out").exits(0);
    ran.prints("sound 11900 volume/Work/Old/My notes.txt")
        .prints("can be recovered. Nothing was copied");
    assert!(!scratch.path("out").exists());
    scratch.run("dufs-inspect rescue card.img out").exits(0).prints("Rescued 15 files");
    scratch.run("dufs-inspect rescue card.img out").exits(8).says("choose a new directory");
    scratch.run("dufs-inspect rescue card.img card.img").exits(8).says("is a file");
    scratch.write("blank.img", vec![0; MIB]);
    scratch.run("dufs-inspect rescue blank.img none").exits(0).prints("No file was found");
    scratch.run("dufs-fsck blank.img").exits(8).says("dufs-inspect rescue");
}

/// Each file of `tree/` comes out as it is, and sound.
#[track_caller]
fn assert_untouched(scratch: &Scratch) -> Vec<Value> {
    let files = rescue(scratch, "", 0);
    assert!(scratch.tree("out/volume") == scratch.tree("tree"));
    for file in files.iter().filter(|file| file["source"] == "volume") {
        assert_eq!(file["condition"], "sound", "{file}");
    }
    files
}

#[test]
fn what_lies_behind_a_healthy_file_is_not_added_to_it() {
    for format in ["fat16", "exfat"] {
        let scratch = Scratch::new();
        let text = b"width = 3; height = 4; ".repeat(6)[..116].to_vec();
        let cuts = [("a.txt", text, 16), ("b.mp4", sample("index-last.mp4"), 40)];
        for (name, bytes, cut) in &cuts {
            scratch.write(format!("tree/{name}"), &bytes[..bytes.len() - cut]);
        }
        let create = format!("dufs-edit create card.img --format {format} --size 8M --from tree");
        scratch.run(&create).exits(0);
        for (name, bytes, _) in &cuts {
            scratch.patch("card.img", offset_of(&scratch, &format!("/{name}")), bytes);
        }
        let files = assert_untouched(&scratch);
        assert_eq!(named(&files, "b.mp4")["remark"], "it ends too early");
    }
}

#[test]
fn a_healthy_file_is_not_doubted_for_its_name_or_its_end() {
    let scratch = Scratch::new();
    for name in ["baseline.jpg", "plain.png", "letter.docx", "pages.pdf", "index-first.mov"] {
        let bytes = sample(name);
        scratch.write(format!("tree/half {name}"), &bytes[..bytes.len() / 2]);
        scratch.write(format!("tree/padded {name}"), [bytes, vec![0; 9000]].concat());
        scratch.write(format!("tree/empty {name}"), "");
        scratch.write(format!("tree/page {name}"), "<html>Not found</html>\n".repeat(90));
        scratch.write(format!("tree/encrypted {name}"), noise(3, 5000));
    }
    scratch.write("tree/reserved.log", [&b"started\n"[..], &[0; 8000]].concat());
    scratch.write("tree/wide.txt", b"n\0o\0 \0m\0a\0r\0k\0".repeat(99));
    scratch.write(
        "tree/open.mp4",
        [&b"\0\0\0\x10ftypisom\0\0\0\0\0\0\0\0mdat"[..], &noise(4, 900)].concat(),
    );
    scratch.run("dufs-edit create card.img --format fat16 --size 8M --from tree").exits(0);
    assert_eq!(assert_untouched(&scratch).len(), 28);
}

#[test]
fn a_picture_whose_start_was_overwritten_is_told_by_its_end() {
    let scratch = card("--format fat16 --size 8M");
    let start = offset_of(&scratch, "/DCIM/100PHOTO/Photo 04.jpg");
    scratch.patch("card.img", start, &noise(5, 2048));
    assert_eq!(named(&rescue(&scratch, "", 4), "04.jpg")["condition"], "incomplete");
}

#[test]
fn data_past_the_valid_length_comes_out_as_a_guess() {
    let scratch = Scratch::new();
    scratch.write("empty", "");
    scratch.run("dufs-edit create card.img --format exfat --size 4M").exits(0);
    for name in ["/log.bin", "/unused.bin"] {
        scratch.run(&format!("dufs-edit put card.img empty {name}")).exits(0);
        scratch.run(&format!("dufs-edit resize card.img {name} 64K")).exits(0);
        scratch.set_valid_length("card.img", name, 0);
    }
    let logged = noise(6, 30_000);
    scratch.patch("card.img", offset_of(&scratch, "/log.bin"), &logged);
    assert!(scratch.run("dufs-inspect cat card.img /log.bin").exits(0).stdout == [0; 65536]);
    let files = rescue(&scratch, "", 0);
    assert!(content(&scratch, named(&files, "log.bin")).starts_with(&logged));
    let conditions = ["log.bin", "unused.bin"].map(|name| named(&files, name)["condition"].clone());
    assert_eq!(conditions, ["guessed", "sound"]);
}

#[test]
fn a_photo_that_runs_past_its_valid_length_comes_out_once() {
    let scratch = Scratch::new();
    scratch.write("tree/a.jpg", with_thumbnail());
    scratch.run("dufs-edit create card.img --format exfat --size 4M --from tree").exits(0);
    scratch.set_valid_length("card.img", "/a.jpg", 100);
    let files = rescue(&scratch, "", 0);
    assert!(files.len() == 1 && content(&scratch, &files[0]) == with_thumbnail());
}

#[test]
fn half_a_file_of_any_type_does_not_cost_the_files_behind_it() {
    let halves = [
        "letter.docx",
        "streamed.zip",
        "pages.pdf",
        "plain.tif",
        "deflated.tif",
        "still.heic",
        "tone.wav",
        "frames.avi",
        "index-first.mov",
        "index-last.mp4",
        "animated.gif",
        "plain.png",
    ];
    for is_used in [false, true] {
        let (scratch, mut image, mut whole) = (Scratch::new(), vec![0; 512], Vec::new());
        for (seed, name) in (0..).zip(halves) {
            let (bytes, picture) = (sample(name), photo(seed, 3000));
            for part in [&bytes[..bytes.len() / 2], &picture] {
                image.extend(part);
                let slack = image.len().next_multiple_of(512) - image.len();
                image.extend(if is_used { noise(seed, slack) } else { vec![0; slack] });
            }
            whole.push(picture);
        }
        image.extend(&sample("letter.docx")[..900]);
        scratch.write("card.img", image);
        let file = std::fs::File::options().write(true).open(scratch.path("card.img")).unwrap();
        file.set_len(64 << 30).unwrap();
        let report = scratch.run("dufs-inspect rescue --json card.img out").json();
        let carved: Vec<_> =
            report["files"].as_array().unwrap().iter().map(|it| content(&scratch, it)).collect();
        for (picture, name) in whole.iter().zip(halves) {
            assert!(carved.contains(picture), "the picture behind {name} is missing");
        }
    }
}

#[test]
fn a_search_that_reaches_its_limit_says_so_in_every_report() {
    let scratch = Scratch::new();
    let mut image = photo(1, 40_000)[..20_480].to_vec();
    image.resize(MIB, 0);
    scratch.write("card.img", image);
    let report = scratch.run("dufs-inspect rescue --json card.img out").exits(4).json();
    assert_eq!(column(&report["limits"], "skipped"), Value::from(vec![1]));
    assert!(report["files"][0]["reason"].as_str().unwrap().contains("limit"));
    assert!(
        String::from_utf8(scratch.read("out/report.txt")).unwrap().contains("# the search reached")
    );
    scratch.run("dufs-inspect rescue --dry-run card.img out").exits(4).says("reached its limit");
}

#[test]
fn a_chosen_partition_of_another_filesystem_is_carved() {
    let scratch = Scratch::new();
    let mut disk = vec![0; 4 * MIB];
    // One partition, of type 07, from sector 2048 to 4095.
    disk[450] = 0x07;
    disk[454..462].copy_from_slice(&[0, 8, 0, 0, 0, 8, 0, 0]);
    disk[510..512].copy_from_slice(&[0x55, 0xAA]);
    scratch.write("card.img", disk);
    scratch.patch("card.img", MIB as u64, b"\xEB\x52\x90NTFS    ");
    scratch.patch("card.img", MIB as u64 + 8192, &photo(1, 9000));
    scratch.patch("card.img", 3 * MIB as u64, &photo(2, 9000));
    let files = rescue(&scratch, "--partition 1", 0);
    assert!(files.len() == 1 && content(&scratch, &files[0]) == photo(1, 9000));
    scratch.run("dufs-inspect rescue card.img other --partition 2").exits(8).says("no partition 2");
}

#[test]
fn a_counterfeit_card_is_noticed_though_a_sector_of_one_copy_is_lost() {
    let scratch = card("--format fat16 --size 8M");
    let start = offset_of(&scratch, "/DCIM/100PHOTO/Photo 03.jpg");
    scratch.write("card.img", scratch.read("card.img")[..2 * MIB].repeat(4));
    scratch.patch("card.img", start + 4 * MIB as u64, &[0; 512]);
    scratch.patch("card.img", 2 * MIB as u64, &[0; 512]);
    assert_all_back(&scratch, &rescue(&scratch, "", 0), 0);
}

#[test]
fn an_archive_is_named_since_its_files_cannot_all_be_seen() {
    let scratch = Scratch::new();
    scratch.write("card.img", [&b"7z\xbc\xaf\x27\x1c"[..], &[0; 4090], &photo(1, 9000)].concat());
    let ran = scratch.run("dufs-inspect rescue card.img out").exits(0);
    ran.says("this is a 7-Zip archive").says("7z x").prints("1 file");
    scratch.write("alone.7z", &scratch.read("card.img")[..4096]);
    scratch.run("dufs-inspect rescue alone.7z none").exits(8).says("this is a 7-Zip archive");
    scratch.patch("card.img", 0, b"\xEB\x52\x90NTFS    ");
    assert_eq!(scratch.run("dufs-inspect rescue card.img again").exits(0).stderr, "");
}

#[test]
fn streams_and_other_types_are_carved_and_a_stream_needs_no_start() {
    let names = "camcorder.mts second.mpg groups.mkv cover.mp3 stereo.flac vorbis.ogg clip.wmv \
                 plain.bmp table.db log.gz sensor.raf broadcast.ts";
    let mut wanted: Vec<Vec<u8>> = names.split(' ').map(sample).collect();
    // Sound with no tag and no summary has nothing that marks its first frame.
    let untagged = sample("untagged.mp3");
    let second_frame = untagged[4..].windows(2).position(|two| two == &untagged[..2]).unwrap() + 4;
    wanted.push(untagged[second_frame..].repeat(12));

    let (scratch, mut image) = (Scratch::new(), noise(7, MIB));
    for (index, bytes) in wanted.iter().enumerate() {
        let place = &mut image[(index + 1) << 16..][..bytes.len().next_multiple_of(512)];
        place.fill(0);
        place[..bytes.len()].copy_from_slice(bytes);
    }
    scratch.write("card.img", image);
    let mut files = rescue(&scratch, "", 0);
    files.sort_by_key(|file| file["offset"].as_u64());
    assert!(files.iter().map(|file| content(&scratch, file)).eq(wanted), "{files:#?}");
    assert_eq!(named(&files, ".mts")["condition"], "nameless");
    assert_eq!(files.last().unwrap()["reason"], "it may be only a part of a recording");
}
