//! What is drawn: a snapshot of every view, and what a snapshot's text cannot show.

use insta::assert_snapshot;
use ratatui::prelude::*;

use super::{CROSS_LINKED, FAT, FRAGMENTED, TRUNCATED, User, unpacked};

/// Every view, plan and popup: its name, the image, and the keys that lead there.
const SCREENS: &[(&str, &str, &str)] = &[
    ("files", CROSS_LINKED, "l j"),
    ("hex_of_an_entry", CROSS_LINKED, "l j e ] ] ]"),
    ("hex_of_a_file", CROSS_LINKED, "l j Enter"),
    ("map", FRAGMENTED, "G 3"),
    ("findings", CROSS_LINKED, "4 j"),
    ("no_findings", FRAGMENTED, "4"),
    ("volume", CROSS_LINKED, "5"),
    ("repair", CROSS_LINKED, "r j"),
    ("repair_in_part", "fat/chain-reaches-bad", "r s"),
    ("repair_preview", CROSS_LINKED, "r Enter"),
    ("repair_question", TRUNCATED, "r w"),
    ("defragment", FRAGMENTED, "d"),
    ("defragment_question", FRAGMENTED, "d w"),
    ("undo_question", CROSS_LINKED, "r w y u"),
    ("help", CROSS_LINKED, "2 ?"),
    ("reader", FRAGMENTED, "G v"),
    ("fat_files", FAT, "g * j j j"),
    ("fat_table", FAT, "4 Enter"),
    ("fat_repair", FAT, "r"),
    ("partitions", "fat/gpt-header-damaged", "5"),
    ("prompt", CROSS_LINKED, ": 0 x 4"),
    ("error", CROSS_LINKED, ": 9 9 G Enter"),
];

fn each_screen() -> impl Iterator<Item = (&'static str, User)> {
    SCREENS.iter().map(|&(name, case, keys)| {
        let mut user = User::opens(case);
        user.presses(keys);
        (name, user)
    })
}

#[test]
fn every_screen_at_80x24() {
    for (name, mut user) in each_screen() {
        assert_snapshot!(name, user.screen());
    }
}

#[test]
fn a_wide_window_shows_more_and_a_narrow_one_drops_panes() {
    let mut user = User::opens(CROSS_LINKED);
    user.size = Size::new(160, 30);
    assert_snapshot!("wide_hex", user.presses("l j e").screen());
    user.size = Size::new(50, 12);
    assert_snapshot!("narrow_files", user.presses("1").screen());
    user.size = Size::new(39, 12);
    user.sees("too small");
}

#[test]
fn the_first_frame_does_not_wait_for_the_check() {
    User::starts(&unpacked(CROSS_LINKED), None).sees("card.img").sees("Checking…").sees("q quit");
}

#[test]
fn every_screen_is_drawn_and_moved_about_in_at_any_size() {
    let widths = [0, 1, 2, 7, 39, 40, 41, 59, 71, 72, 73, 139, 140, 300];
    let heights = [0, 1, 2, 9, 10, 11, 14, 15, 17, 18, 70];
    for (name, mut user) in each_screen() {
        let scopes = user.app.scopes();
        for (width, height) in widths.into_iter().flat_map(|w| heights.map(|h| (w, h))) {
            user.size = Size::new(width, height);
            user.buffer();
            let is_too_small = user.presses("PgDn").screen().contains("small");
            assert!(!is_too_small || width < 40 || height < 10, "{name} at {width}x{height}");
        }
        assert_eq!(user.app.scopes(), scopes, "{name}");
    }
}

#[test]
fn the_selection_is_in_reverse_with_or_without_colour() {
    for has_colour in [true, false] {
        let mut user = User::opens(CROSS_LINKED);
        user.has_colour = has_colour;
        for (keys, start) in [
            ("l j", "│   amber19.bin"),
            ("e l", "name"),
            ("4 G", "✗ chain-cross-linked"),
            ("5 j", "■ cluster table"),
            ("r", "[x] /crowded"),
        ] {
            let marked = user.presses(keys).marked(Modifier::REVERSED);
            assert!(marked.contains(start), "after {keys}: {marked}");
        }
        let cursor = user.presses("Esc").enters(":", "0x1f81").finds("[61]");
        assert!(user.buffer()[(cursor.x + 1, cursor.y)].modifier.contains(Modifier::REVERSED));
        assert_eq!(
            user.marked(Modifier::UNDERLINED).matches("00").count(),
            64 - "amber19.bin".len()
        );
    }
}

#[test]
fn no_color_removes_every_colour_and_nothing_else() {
    for (name, mut user) in each_screen() {
        let coloured = user.buffer();
        user.has_colour = false;
        let plain = user.buffer();
        assert!(coloured.content.iter().any(|cell| cell.fg != Color::Reset), "{name}");
        for (coloured, plain) in coloured.content.iter().zip(&plain.content) {
            assert_eq!((plain.fg, plain.bg), (Color::Reset, Color::Reset), "{name}");
            assert_eq!((plain.symbol(), plain.modifier), (coloured.symbol(), coloured.modifier));
        }
    }
}

#[test]
fn colours_come_from_the_terminals_palette_and_leave_its_background_alone() {
    for (name, mut user) in each_screen() {
        for cell in user.buffer().content {
            let is_fixed =
                matches!(cell.fg, Color::Rgb(..) | Color::Indexed(_) | Color::White | Color::Black);
            assert!(!is_fixed && cell.bg == Color::Reset, "{name}: {cell:?}");
        }
    }
}

#[test]
fn damaged_bytes_stand_out_without_colour() {
    let mut user = User::opens(CROSS_LINKED);
    user.has_colour = false;
    user.presses("4 j Enter j j").sees("✗000108");
    assert!(user.marked(Modifier::REVERSED).contains("0000004b"));
}

#[test]
fn the_map_highlights_all_of_the_selected_file() {
    let mut user = User::opens(FRAGMENTED);
    user.size = Size::new(300, 70);
    user.enters(":", "/kelp160.log").presses("3").sees("1 cell = 1 cluster");
    let document = user.app.shown().unwrap().document.clone();
    let volume = document.volume();
    let size = volume[volume.lookup(b"/kelp160.log", crate::Kind::File).unwrap()].size;
    let marked = user.marked(Modifier::REVERSED);
    assert_eq!(marked.matches('▲').count(), volume.units.holding(size) as usize, "{marked}");
}

#[test]
fn a_hostile_name_is_shown_escaped_and_can_be_typed_back() {
    let utf16 = |name: &str| name.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
    let mut image = unpacked(CROSS_LINKED);
    let at = memchr::memmem::find(&image, &utf16("olive7.bin")).unwrap();
    image[at..at + 20].copy_from_slice(&utf16("\x1b[2J\n日本.bi"));
    let mut user = User::opens_bytes(&image, Some("/\\x1b[2J\\x0a日本.bi"));
    for keys in ["1", "e", "3", "4", "1 x"] {
        let buffer = user.presses(keys).buffer();
        assert!(buffer.content.iter().all(|cell| !cell.symbol().contains(char::is_control)));
    }
    user.sees("Extract /\\x1b[2J\\x0a日");
}
