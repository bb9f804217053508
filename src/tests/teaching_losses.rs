//! Several structures of a teaching format that are destroyed at once.

use super::sample::{Recipe, content_of, noise, tree_of};
use super::teaching::{X86, content, fills, inode_offset, node, patched, put, repaired, word, xv6};
use crate::device::{Shared, Span};
use crate::format::Options;
use crate::model::{Condition, Kind, NodeId};
use crate::recover::destroyed::SECTOR;
use crate::write::plan::edit::Edit;

const INODEFS: Recipe = Recipe { size: 1 << 20, ..super::inodefs_table::RECIPE };

fn with_directory(recipe: &Recipe, image: &Shared, path: &str) -> Shared {
    recipe.edited(image, &Edit::MakeDirectory { path: path.as_bytes(), parents: true }).unwrap()
}

/// With `/dir`, which holds `count` files.
fn crowded(recipe: &Recipe, count: u64) -> Shared {
    let mut image = with_directory(recipe, &recipe.empty(), "/dir");
    for number in 0..count {
        image = put(recipe, &image, &format!("/dir/file{number}"), &noise(number, 100));
    }
    image
}

fn start_of(recipe: &Recipe, image: &Shared, path: &str) -> u64 {
    let analysis = recipe.open(image);
    analysis.volume.offset_in(node(&analysis, path), 0).unwrap()
}

#[test]
fn a_directory_without_its_inode_and_first_entries_keeps_the_other_names() {
    for recipe in [X86, xv6("riscv"), INODEFS] {
        let plain = crowded(&recipe, 70);
        for image in [with_directory(&recipe, &plain, "/dir/sub"), plain] {
            let healthy = recipe.open(&image);
            let inode = healthy.entry_span(node(&healthy, "/dir")).unwrap();
            let wiped = patched(&image, inode.start, &vec![0; inode.len as usize]);
            for fill in fills() {
                let damaged = patched(&wiped, start_of(&recipe, &image, "/dir"), &fill);
                let after = tree_of(&repaired(&recipe, &damaged));
                for number in 32..70 {
                    let name = format!("/file{number}");
                    let found = after.iter().find(|(path, _)| path.ends_with(&name));
                    let (path, bytes) = found.unwrap_or_else(|| panic!("{recipe:?} {name}"));
                    assert!(path.starts_with("/dir/"), "{recipe:?} {path}");
                    assert!(bytes.as_ref().unwrap().starts_with(&noise(number, 100)));
                }
                let is_entries = |bytes: &Vec<u8>| bytes.windows(6).any(|it| it == b"file40");
                assert!(!after.values().flatten().any(is_entries), "{recipe:?}");
            }
        }
    }
}

#[test]
fn a_dufs_directory_without_its_record_is_known_by_any_slot_that_survives() {
    let recipe = super::dufs::RECIPE;
    let image = crowded(&recipe, 40);
    let healthy = recipe.open(&image);
    let (kind, list) = (inode_offset(&healthy, "/dir") + 92, start_of(&recipe, &image, "/dir"));
    let damaged = patched(&patched(&image, kind, &[9]), list, &noise(1, 128));
    assert_eq!(tree_of(&repaired(&recipe, &damaged)), tree_of(&healthy));
}

#[test]
fn noise_with_the_number_of_a_live_inode_is_no_second_name() {
    let image = crowded(&X86, 3);
    let slot = start_of(&X86, &image, "/dir") + 4 * 16;
    let junk = [&[3, 0], &b"\xC7\x01\x9Eq\x80\x13\xFA\x90zz\x05\xB1\xEE\x7F"[..]].concat();
    let after = tree_of(&repaired(&X86, &patched(&image, slot, &junk)));
    assert_eq!(after.keys().filter(|path| path.starts_with("/dir/")).count(), 2);
    assert!(after.values().flatten().any(|bytes| *bytes == noise(2, 100)));
}

#[test]
fn the_indirect_block_of_a_wiped_file_is_not_given_to_another() {
    let mut image = X86.empty();
    for (seed, path) in (0..).zip(["/kept", "/wiped"]) {
        image = put(&X86, &image, path, &noise(seed, 20 * 512));
    }
    let [kept, wiped] = ["/kept", "/wiped"].map(|path| inode_offset(&X86.open(&image), path));
    let damaged =
        patched(&patched(&image, 512 * word(&image, kept + 60), &[0; 512]), wiped, &[0; 64]);
    assert_eq!(content(&repaired(&X86, &damaged), "/kept"), noise(0, 20 * 512));
}

#[test]
fn a_lost_indirect_block_of_inodefs_gives_no_file_a_name() {
    let mut image = put(&INODEFS, &crowded(&INODEFS, 40), "/big", &noise(1, 14 * 4096));
    for number in 0..30 {
        image = put(&INODEFS, &image, &format!("/dir/later{number}"), b"x");
    }
    let inode = inode_offset(&INODEFS.open(&image), "/big");
    let block = start_of(&INODEFS, &image, "/dir");
    let damaged = patched(&patched(&image, inode, &[0; 32]), block, &[0; 4096]);
    for path in tree_of(&repaired(&INODEFS, &damaged)).keys() {
        assert!(path.rsplit('/').next().unwrap().len() > 2, "{path}");
    }
}

#[test]
fn files_that_lost_entry_inode_and_bitmap_are_kept() {
    let image = crowded(&X86, 38);
    let healthy = X86.open(&image);
    let bitmap = healthy.volume.regions.iter().find(|it| it.name == "block bitmap").unwrap();
    let entries = healthy.volume.offset_in(node(&healthy, "/dir"), SECTOR).unwrap();
    let inodes = inode_offset(&healthy, "/dir/file30");
    let damaged = patched(&patched(&image, entries, &[0; 512]), inodes, &[0; 8 * 64]);
    let after = tree_of(&repaired(&X86, &patched(&damaged, bitmap.span.start, &[0; 512])));
    for number in 30..38 {
        assert!(after.values().flatten().any(|it| it.starts_with(&noise(number, 100))), "{number}");
    }
}

#[test]
fn an_overwritten_empty_directory_of_inodefs_is_not_called_a_restored_file() {
    let image = crowded(&INODEFS, 0);
    let at = start_of(&INODEFS, &image, "/dir");
    for fill in fills() {
        let after = repaired(&INODEFS, &patched(&image, at, &fill));
        let id = node(&after, "/dir");
        assert!(after.volume[id].kind == Kind::Dir || after.volume.condition(id).is_doubtful());
    }
}

#[test]
fn text_that_overwrites_the_end_of_a_treefs_text_is_doubted() {
    let recipe = super::treefs::RECIPE;
    let mut image = recipe.empty();
    for path in ["/a", "/b", "/c"] {
        image = put(&recipe, &image, path, &b"some text\n".repeat(140));
    }
    let at = Span::new(inode_offset(&recipe.open(&image), "/b"), 100).aligned(SECTOR);
    let after = repaired(&recipe, &patched(&image, at.start, &vec![b'x'; at.len as usize]));
    assert_eq!(after.volume.condition(node(&after, "/a")), Condition::Guessed);
    assert_eq!(after.volume.condition(node(&after, "/c")), Condition::Sound);
}

#[test]
fn data_in_the_free_clusters_of_dufs_is_kept_as_a_guess() {
    let recipe = super::dufs::RECIPE;
    let image = crowded(&recipe, 1);
    let volume = &recipe.open(&image).volume;
    let dirty = patched(&image, volume.units.offset(volume.free[0].start + 5), &noise(7, 100));
    let options = Options { thorough: true, ..recipe.options() };
    let analysis = crate::format::open(&dirty, &options).unwrap();
    let [found] = analysis.volume.children(NodeId::ORPHANS)[..] else { panic!() };
    assert_eq!(analysis.volume.condition(found), Condition::Guessed);
    assert!(content_of(&analysis, found).starts_with(&noise(7, 100)));
}
