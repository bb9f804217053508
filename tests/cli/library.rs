//! The public API, as another crate uses it.

use std::io::{ErrorKind as IoKind, Read};

use dufs_tools::{ErrorKind, Fixes, Kind, OpenOptions, Severity, Volume};

use crate::common::{Scratch, noise};

#[test]
fn a_volume_is_walked_and_read() {
    let scratch = Scratch::with_card();
    let volume = Volume::open(scratch.path("card.img")).unwrap();
    let walked = volume.walk().map(|entry| {
        let mut content = Vec::new();
        let read = entry.reader().read_to_end(&mut content);
        assert_eq!(read.is_err(), entry.kind() == Kind::Dir);
        (entry.to_string()[1..].into(), read.ok().map(|_| content))
    });
    assert!(scratch.tree("tree") == walked.collect());
    let names: Vec<_> =
        volume.entry("docs").unwrap().children().map(|child| child.name()).collect();
    assert_eq!(names, [&b"big.bin"[..], b"empty", b"old"]);
    assert_eq!(volume.entry("/nope").unwrap_err().kind(), ErrorKind::NotFound);
    assert!(volume.check().is_empty() && volume.plan(Fixes::All).unwrap().is_none());
    std::thread::spawn(move || assert_eq!(volume.format(), "dufs")).join().unwrap();
}

#[test]
fn a_reader_gives_what_there_is_and_then_admits_what_is_missing() {
    let scratch = Scratch::with_card();
    let stat = scratch.run("dufs-inspect stat --json card.img /docs/big.bin").json();
    let cut = stat["runs"][0]["offset"].as_u64().unwrap() as usize + 1024;
    scratch.write("cut.img", &scratch.read("card.img")[..cut]);
    let (volume, mut content) = (Volume::open(scratch.path("cut.img")).unwrap(), Vec::new());
    let read = volume.entry("/docs/big.bin").unwrap().reader().read_to_end(&mut content);
    assert_eq!(read.unwrap_err().kind(), IoKind::InvalidData);
    assert!(content.starts_with(&noise(1, 20_000)[..1024]));
}

#[test]
fn a_volume_at_an_offset_is_repaired_and_the_repair_undone() {
    let scratch = Scratch::with_card();
    let sound = [vec![7; 4096], scratch.read("card.img")].concat();
    scratch.write("disk.img", &sound);
    scratch.damage("disk.img", 4096);
    let (damaged, image, journal) =
        (scratch.read("disk.img"), scratch.path("disk.img"), scratch.path("j"));
    let options = OpenOptions::new().offset(4096).format("dufs").journal(&journal);
    let volume = options.open(&image).unwrap();
    let [finding] = &volume.check()[..] else { panic!("{:?}", volume.check()) };
    assert_eq!((finding.severity(), finding.bytes()), (Severity::Error, Some(4144..4148)));

    let plan = || volume.plan(Fixes::Lossless).unwrap().unwrap();
    assert_eq!((plan().fixed()[0].code(), plan().remaining().len()), (finding.code(), 0));
    plan().apply_to_copy(scratch.path("copy.img")).unwrap();
    assert!(scratch.read("copy.img") == sound && scratch.read("disk.img") == damaged);
    assert!(plan().apply_to_copy(&image).is_err());

    plan().apply().unwrap();
    assert!(scratch.read("disk.img") == sound && !options.open(&image).unwrap().is_damaged());
    dufs_tools::undo(&image, Some(&journal)).unwrap();
    assert!(scratch.read("disk.img") == damaged);
}

#[test]
fn a_plan_is_refused_once_the_image_has_changed() {
    let scratch = Scratch::with_card();
    scratch.damage("card.img", 0);
    let volume = Volume::open(scratch.path("card.img")).unwrap();
    let plan = volume.plan(Fixes::All).unwrap().unwrap();
    scratch.run("dufs-fsck --repair card.img").exits(1);
    scratch.run("dufs-edit mkdir card.img /new").exits(0);
    let changed = scratch.read("card.img");
    assert_eq!(plan.apply().unwrap_err().kind(), ErrorKind::Refused);
    assert!(scratch.read("card.img") == changed);
}

#[test]
fn options_that_name_nothing_are_refused() {
    let scratch = Scratch::with_card();
    for options in [OpenOptions::new().format("zfs"), OpenOptions::new().codepage(1)] {
        assert_eq!(options.open(scratch.path("card.img")).unwrap_err().kind(), ErrorKind::Refused);
    }
}

#[test]
fn errors_carry_hints_and_name_no_flag() {
    use dufs_tools::{Hint, Setting};

    let scratch = Scratch::with_card();
    let (card, noise) = (scratch.path("card.img"), scratch.path("noise.img"));
    scratch.write("noise.img", crate::common::noise(1, 100_000));
    let errors = [
        (Volume::open(noise).unwrap_err(), Hint::Give(Setting::Format)),
        (OpenOptions::new().partition(1).open(&card).unwrap_err(), Hint::Omit(Setting::Partition)),
        (Volume::open(&card).unwrap().entry("/none").unwrap_err(), Hint::ListDirectory),
        (dufs_tools::undo(&card, None).unwrap_err(), Hint::Give(Setting::Journal)),
    ];
    for (error, hint) in errors {
        let text = error.to_string();
        assert_eq!(error.hints().next(), Some(hint), "{text}");
        assert!(text.starts_with(error.message()) && text.contains(&hint.to_string()), "{text}");
        assert!(!text.contains(" --") && !text.contains("`dufs-"), "{text}");
    }
}
