//! Journeys that write nothing to the image.

use crossterm::event::{Event as Input, KeyEvent, KeyEventKind, MouseButton, MouseEventKind};
use ratatui::prelude::Position;

use super::{CROSS_LINKED, FRAGMENTED, ORPHANED, User, corpus, unpacked};
use crate::ui::tui::app::AppEvent;
use crate::ui::tui::keys::{self, BINDINGS, Command};
use crate::ui::tui::tab::Tab;

const CLICK: MouseEventKind = MouseEventKind::Down(MouseButton::Left);
/// Where the record of /crowded/amber19.bin is, in the cross-linked image.
const RECORD: u64 = 0x1f80;

#[test]
fn the_tree_opens_and_closes() {
    let mut user = User::opens(CROSS_LINKED);
    user.misses("│   amber19").presses("Enter").sees("│   amber19");
    assert_eq!(user.presses("l j").selected_path(), "/crowded/basil9.png");
    assert_eq!(user.presses("Backspace").selected_path(), "/crowded");
    user.presses("h").misses("│   amber19");
    assert_eq!(user.presses("g * G").selected_path(), "/olive7.bin");
    user.sees("44 of 44");
}

#[test]
fn one_selection_links_the_views() {
    let mut user = User::opens(CROSS_LINKED);
    user.enters(":", "/olive7.bin");
    for key in ["2", "3", "1"] {
        assert_eq!(user.presses(key).selected_path(), "/olive7.bin", "view {key}");
    }
    assert_eq!(user.presses("4 j 1").selected_path(), "/crowded");
    assert_eq!(user.presses("4 g G 2").offset(), 0x108);
}

#[test]
fn enter_follows_a_pointer_and_backspace_retraces() {
    let mut user = User::opens(CROSS_LINKED);
    assert_eq!(user.presses("l j e").offset(), RECORD);
    let pointer = user.presses("] ] ]").sees("first cluster").offset();
    user.presses("Enter").sees("content in cluster 37");
    assert_eq!(user.presses("Backspace").offset(), pointer);
    assert_eq!(user.presses("{").offset(), RECORD);
    assert_eq!(user.presses("Backspace").tab(), Tab::Files);
}

#[test]
fn hex_switches_between_a_file_and_the_image_at_the_same_byte() {
    let mut user = User::opens(CROSS_LINKED);
    let last = user.enters(":", "/olive7.bin").presses("Enter G").sees("0xab of 0xac").offset();
    assert_eq!(user.presses("f").sees("Whole image").offset(), last);
    user.presses("l").sees("slack").presses("h f").sees("0xab of 0xac");
}

#[test]
fn every_address_that_a_finding_prints_can_be_opened() {
    let image = unpacked(CROSS_LINKED);
    assert_eq!(User::opens_bytes(&image, Some("264")).offset(), 264);
    assert_eq!(
        User::opens_bytes(&image, Some("record 20")).selected_path(),
        "/crowded/amber19.bin"
    );
    User::opens_bytes(&image, Some("clusters 37-38")).sees("content in cluster 37");
    User::opens_bytes(&image, Some("/nothing")).sees("no entry named 'nothing'");
}

#[test]
fn tab_completes_a_path_as_far_as_it_is_certain() {
    let mut user = User::opens(CROSS_LINKED);
    user.presses(": c Tab")
        .sees("Go to: /crowded/\n")
        .presses("b Tab")
        .sees("Go to: /crowded/basil\n");
    assert_eq!(user.presses("9 Tab Enter").selected_path(), "/crowded/basil9.png");
}

#[test]
fn search_finds_names_bytes_and_findings_and_wraps_round() {
    let mut user = User::opens(CROSS_LINKED);
    let first = user.enters("/", "BASIL").selected_path();
    assert_eq!(first, "/crowded/basil9.png");
    assert_eq!(user.hurries("n n N N").waits().selected_path(), first);
    user.enters("/", "no such name").sees("No match for 'no such name'");
    assert!(user.presses("g 2 f").enters("/", "\"amber19\"").offset().abs_diff(RECORD) <= 1);
    assert_eq!(
        user.presses("G").enters("/", "00 61 00 6d 00 62 00 65 00 72 00 31 00 39").offset(),
        RECORD
    );
    user.presses("4").enters("/", "cross").sees("error: chain-cross-linked");
}

#[test]
fn search_takes_wildcards_paths_and_the_filters_of_a_rescue() {
    let mut user = User::opens(CROSS_LINKED);
    for query in ["B?sil[0-9].*g", "crowded/basil9*", "--type photo basil9", "basil9 --since=1980"]
    {
        assert_eq!(user.presses("g").enters("/", query).selected_path(), "/crowded/basil9.png");
    }
    for query in ["*sil9", "basil9 --type video", "basil9 --until 1979", "--deleted-only"] {
        user.enters("/", query).sees(&format!("No match for '{query}'"));
    }
    user.enters("/", "--since May").sees("write a date like");
    user.presses("Esc 4").enters("/", "chain*linked").sees("error: chain-cross-linked");
}

#[test]
fn the_map_zooms_and_names_the_owner() {
    let mut user = User::opens(FRAGMENTED);
    user.enters(":", "/kelp160.log").presses("3").misses("1 cell = 1 cluster,");
    user.presses("+ + + + +").sees("1 cell = 1 cluster,");
    assert_eq!(user.presses("l h o").selected_path(), "/kelp160.log");
    assert_eq!(user.tab(), Tab::Files);
}

#[test]
fn the_mouse_selects_opens_and_scrolls() {
    let mut user = User::opens(CROSS_LINKED);
    let directory = user.finds("delta1/");
    assert_eq!(user.points(CLICK, directory).selected_path(), "/delta1");
    user.points(CLICK, directory).sees("▾ delta1/");
    assert!(
        user.points(MouseEventKind::ScrollDown, directory).selected_path().starts_with("/delta1/")
    );
    let tab = user.finds("2 Hex");
    assert_eq!(user.points(CLICK, tab).tab(), Tab::Hex);
    let row = user.enters(":", "0").finds("000010");
    assert_eq!(user.points(CLICK, Position::new(row.x + 11, row.y)).offset(), 0x11);
}

#[test]
fn orphans_are_extracted_and_nothing_is_replaced_unasked() {
    let mut user = User::opens(ORPHANED);
    let out = user.path("out");
    user.enters("/", "juniper12").enters("x", out.to_str().unwrap()).sees("Extracted 1 file");
    let copy = out.join("juniper12.txt");
    let content = std::fs::read(&copy).unwrap();
    assert!(content.len() == 448 && memchr::memmem::find(&user.image(), &content[..200]).is_some());

    std::fs::write(&copy, "mine").unwrap();
    user.enters("x", out.to_str().unwrap()).sees("Replace the existing").presses("n");
    assert_eq!(std::fs::read(&copy).unwrap(), b"mine");
    user.enters("x", out.to_str().unwrap()).presses("y");
    assert_eq!(std::fs::read(&copy).unwrap(), content);
}

#[test]
fn keys_typed_during_the_check_are_kept_but_quitting_does_not_wait() {
    let image = unpacked(CROSS_LINKED);
    let mut user = User::starts(&image, None);
    assert_eq!(
        user.hurries("/ q Backspace o l i v e 7 Enter").waits().selected_path(),
        "/olive7.bin"
    );
    assert!(user.app.exit.is_none());
    assert!(User::starts(&image, None).hurries("j q").app.exit.is_some());
}

#[test]
fn escape_releases_and_pasted_text_never_quit() {
    let mut user = User::opens(CROSS_LINKED);
    let release = KeyEvent { kind: KeyEventKind::Release, ..keys::named("q") };
    user.presses("Esc Esc").app.handle(AppEvent::Input(Input::Key(release)));
    user.app.handle(AppEvent::Input(Input::Paste("q".into())));
    assert!(user.presses("? q").app.exit.is_none());
    assert!(matches!(user.presses("q").app.exit, Some(Ok(()))));
}

#[test]
fn what_is_no_volume_ends_with_the_reason() {
    let exit = User::opens_bytes(&[0x55; 4096], None).app.exit.take();
    assert_eq!(exit.unwrap().unwrap_err().kind(), crate::ErrorKind::Unrecognised);
}

#[test]
fn random_keys_on_every_image_of_the_corpus_neither_panic_nor_write() {
    let is_harmless = |command| {
        use Command::{Confirm, Extract, Interrupt, Quit, SaveDoubtful};
        !matches!(command, Confirm | Extract | SaveDoubtful | Quit | Interrupt)
    };
    let bindings = BINDINGS.iter().filter(|binding| is_harmless(binding.command));
    let keys: Vec<&str> = bindings.filter_map(|binding| binding.keys.split(' ').next()).collect();
    for (seed, case) in (0..).zip(corpus()) {
        println!("{case}, seed {seed}");
        // Packed, so that it could not be written in place even by a stray key.
        let mut user = User::opens_bytes(&std::fs::read(super::packed(&case)).unwrap(), None);
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..100 {
            user.presses(keys[random.usize(..keys.len())]);
            if user.app.prompt.is_some() {
                user.presses(["e Enter", "7 Enter", "Esc"][random.usize(..3)]);
            }
        }
        assert_eq!(std::fs::read_dir(user.path("")).unwrap().count(), 1);
    }
}

#[test]
fn the_hex_view_says_when_it_shows_a_log_replayed() {
    let image = unpacked("xv6/riscv-log-committed");
    let home = u32::from_le_bytes(image[2052..2056].try_into().unwrap());
    let mut user = User::opens_bytes(&image, Some(&format!("block {home}")));
    user.sees("(log replayed)").sees("Shown as after the log");
    User::opens("xv6/x86-bitmap").presses("2").misses("replayed");
}
