//! Journeys that change the image, and those that must not.

use ratatui::prelude::Size;

use super::{CROSS_LINKED, FAT, FRAGMENTED, ORPHANED, TRUNCATED, User, packed, unpacked};
use crate::ErrorKind;

#[test]
fn a_repair_is_written_only_on_y_and_undone_byte_for_byte() {
    let mut user = User::opens(CROSS_LINKED);
    let original = user.image();
    user.presses("u").sees("Nothing to undo");
    user.presses("r y Enter y Esc w Enter n w Esc").sees("Nothing has been written yet");
    assert!(user.image() == original && !user.path("card.img.undo").exists());

    user.presses("w y").sees("Repaired").sees("✓ clean").sees("u undo");
    User::opens_bytes(&user.image(), None).sees("✓ clean");
    user.presses("r").sees("nothing to repair");
    user.presses("u y").sees("Undone").sees("✗ 2 errors");
    assert!(user.image() == original);
}

#[test]
fn the_result_can_be_browsed_before_it_is_written() {
    let mut user = User::opens(ORPHANED);
    user.sees("<orphans>").presses("r").sees("+ /lost+found/");
    user.presses("Enter").sees("PREVIEW").sees("✓ clean").misses("<orphans>");
    assert!(user.enters("/", "juniper12").selected_path().starts_with("/lost+found/"));
    user.presses("Esc Esc").sees("<orphans>");
    assert!(user.image() == unpacked(ORPHANED));
}

#[test]
fn a_fix_that_is_switched_off_is_shown_to_remain_and_is_not_made() {
    let mut user = User::opens("dufs/overwrite-size-sum");
    user.presses("r").misses("[ ]").sees("the volume is clean");
    user.presses("Space").sees("[ ]").sees("still has 1 error").sees("✗ chain-too-short");
    user.presses("a").misses("[ ]").presses("a").misses("[x]").presses("w").sees("changes nothing");
    // The question waits for the plan that matches the ticks.
    user.hurries("a Space w").waits().presses("y").sees("✗ 1 error");
}

#[test]
fn the_question_names_what_is_lost_and_s_leaves_that_out() {
    let mut user = User::opens(TRUNCATED);
    user.presses("r")
        .sees("loses data │")
        .presses("w")
        .sees("This fix loses data:")
        .sees("• image-truncated");
    user.presses("n s").sees("[ ] image-truncated");
}

#[test]
fn a_question_that_was_never_shown_cannot_be_answered() {
    let mut user = User::opens(CROSS_LINKED);
    user.hurries("r w y").waits().sees("Write the repair to card.img?");
    user.size = Size::new(20, 5);
    user.waits().presses("y");
    assert!(user.image() == unpacked(CROSS_LINKED));
}

#[test]
fn an_image_that_cannot_be_written_is_repaired_into_a_copy() {
    let original = std::fs::read(packed(CROSS_LINKED)).unwrap();
    let mut user = User::opens_bytes(&original, None);
    let (image, copy) = (user.path("card.img"), user.path("copy.img"));
    user.presses("r w").sees("Write the repair to a copy?").misses("--output");
    user.enters("y", image.to_str().unwrap()).sees("Not done").presses("Esc w");
    user.enters("y", copy.to_str().unwrap()).sees("the image is unchanged");
    assert!(user.image() == original);
    User::opens_bytes(&std::fs::read(copy).unwrap(), None).sees("✓ clean");
}

#[test]
fn a_plan_is_not_written_to_an_image_that_has_changed_since() {
    let mut user = User::opens(CROSS_LINKED);
    user.presses("r w");
    std::fs::write(user.path("other"), unpacked(FRAGMENTED)).unwrap();
    std::fs::rename(user.path("other"), user.path("card.img")).unwrap();
    user.presses("y").sees("has changed since").sees("✓ clean");
    assert!(user.image() == unpacked(FRAGMENTED));
}

#[test]
fn defragmenting_keeps_every_file_and_ends_on_the_map() {
    let mut user = User::opens(FRAGMENTED);
    let before = user.files();
    user.presses("d w").hurries("y");
    while user.app.worker.job().is_some() && !user.screen().contains("─ Now ─") {
        user.app.handle(user.events.recv().unwrap());
    }
    user.sees("─ Now ─").sees("Esc stop safely").waits().sees("Defragmented").sees("Legend");
    assert!(user.files() == before);
    assert_eq!(user.app.shown().unwrap().document.stats.fragmented, 0);
    user.presses("d").sees("nothing to move");
}

#[test]
fn one_file_is_made_contiguous_through_a_plan_and_a_question() {
    let mut user = User::opens(FRAGMENTED);
    let (files, image) = (user.files(), user.image());
    let document = user.app.shown().unwrap().document.clone();
    let volume = document.volume();
    let is_split = |&id: &_| !volume[id].is_dir() && volume.extents(id).len() > 1;
    let path = volume.shown(volume.owning_ids().find(is_split).unwrap());
    user.enters(":", &path).presses("1 c").sees(&format!("to defragment {path}"));
    user.presses("Enter c").sees("This is a preview").presses("Esc w").sees("Write the move");
    assert!(user.presses("n").image() == image);
    user.presses("w y").sees(&format!("Defragmented {path}: ")).sees("✓ clean");
    assert!(user.files() == files);
    assert_eq!(user.app.shown().unwrap().document.stats.fragmented, document.stats.fragmented - 1);
    user.presses("c").sees("not fragmented");
}

#[test]
fn a_damaged_volume_is_not_defragmented() {
    User::opens(CROSS_LINKED).misses("d defrag").presses("d").sees("repair it first");
}

#[test]
fn stopping_or_quitting_during_a_defragmentation_leaves_a_healthy_volume() {
    for key in ["Esc", "q"] {
        let mut user = User::opens(FRAGMENTED);
        let before = user.files();
        user.presses("d w").hurries("y").hurries(key);
        assert!(user.app.worker.is_writing(), "the write is waited for");
        user.waits();
        // The job may have been quicker than the key.
        assert!(
            user.app
                .exit
                .take()
                .and_then(Result::err)
                .is_none_or(|error| error.kind() == ErrorKind::Cancelled)
        );
        assert!(User::opens_bytes(&user.image(), None).sees("✓ clean").files() == before);
    }
}

/// An MBR disk with a case in each partition, and where the last one starts.
fn disk_of(cases: [&str; 2]) -> (Vec<u8>, usize) {
    let (mut disk, mut start) = (vec![0; 512], 0);
    disk[510..].copy_from_slice(&[0x55, 0xAA]);
    for (entry, case) in (446..).step_by(16).zip(cases) {
        start = disk.len();
        disk.extend(unpacked(case));
        let sectors = [start, disk.len() - start].map(|bytes| (bytes as u32 / 512).to_le_bytes());
        disk[entry + 4] = 0x0E;
        disk[entry + 8..entry + 16].copy_from_slice(sectors.as_flattened());
    }
    (disk, start)
}

#[test]
fn a_partition_is_picked_and_repaired_and_the_other_is_left_alone() {
    let (disk, start) = disk_of(["fat/directory-entry-deleted", FAT]);
    let mut user = User::opens_bytes(&disk, None);
    user.sees("#1 fat12").presses("5 j Enter").sees("#2 fat16");
    let damage = user.presses("4 Enter").offset();
    assert_eq!(damage, start as u64 + 0x414);
    User::opens_bytes(&disk, Some(&damage.to_string())).sees("#2 fat16").sees("entry 10 of FAT 1");

    user.presses("r w y").sees("#2 fat16").sees("✓ clean");
    assert!(user.image()[..start] == disk[..start]);
    user.enters(":", "512").sees("#1 fat12").sees("✗ 1 error").presses("u y");
    assert!(user.image() == disk);
}

#[test]
fn a_lost_table_is_previewed_written_and_undone() {
    let (mut disk, start) = disk_of(["fat/directory-entry-deleted", FAT]);
    User::opens_bytes(&disk, None)
        .presses("D")
        .sees("disk identifier")
        .presses("j")
        .sees("first sector");
    disk[..512].fill(0);
    let mut user = User::opens_bytes(&disk, None);
    user.presses("r").sees("MBR after the repair").sees("+partition 2: FAT16");
    user.presses("b").sees("no partition table").misses("partition 2");
    assert!(user.image() == disk);
    user.presses("w y").sees("Repaired the partition table").enters(":", &start.to_string());
    user.sees("#2 fat16");
    assert!(user.image()[512..] == disk[512..] && user.image()[510..512] == [0x55, 0xAA]);
    user.presses("u y");
    assert!(user.image() == disk);
}

#[test]
fn a_repair_that_was_cut_off_is_finished_first() {
    let mut user = User::opens(CROSS_LINKED);
    let repaired = user.presses("r w y").image();
    // The power failed before the image was patched and the journal marked as done.
    let journal = std::fs::read(user.path("card.img.undo")).unwrap();
    let mut later = User::opens(CROSS_LINKED);
    std::fs::write(later.path("card.img.undo"), &journal[..journal.len() - 1]).unwrap();
    let document = later.app.document().unwrap();
    later.app.open(None, move |_| document.reload());
    later
        .waits()
        .presses("4")
        .sees("was interrupted")
        .presses("r")
        .sees("Finish the interrupted job");
    assert!(later.image() == unpacked(CROSS_LINKED));
    later.presses("y").sees("Finished the repair").sees("✓ clean");
    assert!(later.image() == repaired);
}

#[test]
fn a_defragmentation_says_that_it_ends_the_undo_and_u_is_then_not_offered() {
    const FREE_COUNT: usize = 0x30;
    let mut image = unpacked(FRAGMENTED);
    User::opens_bytes(&image, None).presses("d w").misses("last repair");
    image[FREE_COUNT + 3] ^= 1;
    let mut user = User::opens_bytes(&image, None);
    user.presses("r w y")
        .sees("u undo")
        .presses("d w")
        .sees("the last repair can no longer be undone");
    user.presses("y").sees("Defragmented").misses("u undo").presses("u").sees("Nothing to undo");
}
