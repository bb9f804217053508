//! Single wrong links, and the states that a power cut leaves.

use super::{Disk, END};
use crate::model::Code;

#[test]
fn a_tail_that_flows_back_into_the_chain_is_certain() {
    let solved = Disk::padded().file("a", "10, 30-31, 50").link(10, 50).solve();
    assert_eq!(solved.of("a"), "10, 30-31, 50: restored");
}

#[test]
fn a_tail_that_follows_on_is_certain() {
    let solved = Disk::unpadded().file("a", "10-14").chain("40-41").link(12, END).solve();
    assert_eq!(solved.of("a"), "10-14: restored");
    assert_eq!(solved.found(), ["40-41"]);
}

#[test]
fn a_tail_that_ends_where_the_size_says_is_certain() {
    let solved = Disk::padded().file("a", "10-12, 60-61").chain("40-41").link(12, 9999).solve();
    assert_eq!(solved.of("a"), "10-12, 60-61: restored");
}

#[test]
fn a_chain_that_starts_as_the_name_promises_is_a_guess() {
    let mut disk = Disk::unpadded();
    disk.chain("10-11").file("a.jpg", "60-61").starts_like_a_photo(60).last_entry().first = 0;
    assert_eq!(disk.solve().of("a.jpg"), "60-61: guessed after 0");
}

#[test]
fn a_tail_matched_by_length_alone_is_a_guess() {
    let solved = Disk::unpadded().file("a", "10-12, 60-61").link(12, END).solve();
    assert_eq!(solved.of("a"), "10-12, 60-61: guessed after 3");
}

#[test]
fn of_equal_tails_each_file_gets_the_next_one() {
    let mut disk = Disk::unpadded();
    disk.file("a", "10, 20-21").file("b", "30, 40-41").link(10, END).link(30, END);
    let solved = disk.solve();
    assert_eq!(solved.of("a"), "10, 20-21: guessed after 1");
    assert_eq!(solved.of("b"), "30, 40-41: guessed after 1");
}

#[test]
fn a_tail_that_two_files_want_alike_goes_to_neither() {
    let mut disk = Disk::unpadded();
    disk.file("a", "10, 50-51").file("b", "12, 60-61").link(10, END).link(12, END).free("60-61");
    let solved = disk.solve();
    assert_eq!([solved.of("a"), solved.of("b")], ["10: incomplete", "12: incomplete"]);
    assert_eq!(solved.found(), ["50-51"]);
}

#[test]
fn what_starts_like_a_file_is_not_the_tail_of_another() {
    let mut disk = Disk::unpadded();
    disk.file("a", "10-14").link(12, END).starts_like_a_photo(13);
    assert_eq!(disk.solve().of("a"), "10-12: incomplete");
}

#[test]
fn a_sound_link_is_not_overruled_by_a_neighbour_of_the_right_length() {
    let mut disk = Disk::unpadded();
    disk.file("a", "10, 20-21").chain("11-12").chain("21-22");
    assert_eq!(disk.solve().of("a"), "10, 20-21: guessed after 3");
}

#[test]
fn one_cleared_entry_is_bridged_as_a_guess() {
    let solved = Disk::unpadded().file("a", "10-14").free("12").solve();
    assert_eq!(solved.of("a"), "10-14: guessed after 2");
}

#[test]
fn a_freed_chain_is_not_replaced_by_a_new_files_lost_one() {
    let solved = Disk::unpadded().file("a", "10-12").free("10-12").chain("40-42").solve();
    assert_eq!(solved.of("a"), "10-12: guessed after 0");
    assert_eq!(solved.found(), ["40-42"]);
}

#[test]
fn a_freed_chain_steps_over_what_is_in_use() {
    let mut disk = Disk::unpadded();
    let solved = disk.file("a", "10-11, 14-15").file("b", "12-13").free("10-11, 14-15").solve();
    assert_eq!([solved.of("a"), solved.of("b")], ["10-11, 14-15: guessed after 0", "12-13: sound"]);
}

#[test]
fn shared_units_go_to_the_file_that_the_evidence_shows() {
    // The first link of `a` leads into `b`, and the rest of its own chain is freed.
    for (why, mut disk, [a, b], (link, freed)) in [
        ("only its size fits", Disk::unpadded(), ["10-11", "20-23"], (21, "11")),
        ("its content ends there", Disk::padded(), ["10, 30", "20, 40"], (40, "30")),
        ("it is contiguous", Disk::unpadded(), ["10, 30", "20-21"], (21, "30")),
    ] {
        let solved = disk.file("a", a).file("b", b).link(10, link).free(freed).solve();
        let expected = [format!("10, {link}: guessed after 1"), format!("{b}: sound")];
        assert_eq!([solved.of("a"), solved.of("b")], expected, "{why}");
    }
    let solved = Disk::unpadded().file("a", "10-11").file("b", "20, 40").link(10, 40).solve();
    assert_eq!([solved.of("a"), solved.of("b")], ["10-11: restored", "20, 40: sound"], "lost tail");
}

#[test]
fn a_stale_entry_yields_to_the_later_file() {
    let mut disk = Disk::unpadded();
    disk.entry("stale", 10, 1000).file("new", "10-11").last_entry().written = 1;
    let solved = disk.solve();
    assert_eq!([solved.of("stale"), solved.of("new")], ["10-11: guessed after 0", "10-11: sound"]);
}

#[test]
fn two_entries_of_one_file_are_both_right() {
    let solved = Disk::padded().file("old", "10-11").entry("new", 10, 924).solve();
    assert_eq!([solved.of("old"), solved.of("new")], ["10-11: sound", "10-11: restored"]);
}

#[test]
fn where_nothing_shows_the_owner_both_are_guesses() {
    let mut disk = Disk::unpadded();
    let solved = disk.file("a", "10, 30").file("b", "20, 40").link(10, 40).solve();
    assert_eq!(solved.of("a"), "10, 40: guessed after 1");
    assert_eq!(solved.of("b"), "20, 40: guessed after 1");
    assert_eq!(solved.found(), ["30"]);
}

#[test]
fn what_a_chain_holds_beyond_the_size_is_kept_under_the_files_name() {
    let mut disk = Disk::unpadded();
    disk.file("log", "10-13").last_entry().size = 1024;
    let solved = disk.solve();
    assert_eq!(solved.of("log"), "10-11: guessed after 2");
    assert_eq!(solved.of("log.rest"), "12-13: nameless");
}

#[test]
fn an_unfinished_recording_takes_its_chain_and_the_data_after_it() {
    let mut disk = Disk::unpadded();
    disk.chain("10-11").link(11, 12).data("12-16").starts_like_a_photo(15).entry("clip", 10, 0);
    assert_eq!(disk.solve().of("clip"), "10-14: guessed after 0");
}

#[test]
fn an_empty_file_takes_the_one_lost_chain_of_its_type() {
    let mut disk = Disk::unpadded();
    disk.entry("a.jpg", 0, 0).entry("b.txt", 0, 0).chain("10-12").starts_like_a_photo(10);
    let solved = disk.solve();
    assert_eq!([solved.of("a.jpg"), solved.of("b.txt")], ["10-12: guessed after 0", ": sound"]);
    assert_eq!(disk.entry("c.jpg", 0, 0).solve().found(), ["10-12"]);
}

#[test]
fn a_search_that_runs_out_says_so() {
    let mut disk = Disk::unpadded();
    let scattered: Vec<String> = (5..300).map(|n| (2 * n).to_string()).collect();
    disk.chain(&scattered.join(", "));
    for _ in 0..8000 {
        disk.entry("a", 10, 400 * 512);
    }
    assert!(disk.solve().codes.contains(&Code::SearchCutShort));
}

#[test]
fn a_chain_that_took_a_unit_of_a_deleted_file_is_not_surely_that_file() {
    let mut disk = Disk::padded();
    let solved = disk.chain("30-32, 59, 118").entry("deleted", 118, 2095).solve();
    assert_eq!(solved.of("deleted"), "30-32, 59, 118: guessed after 0");
}

#[test]
fn a_lost_middle_goes_where_the_chain_jumps() {
    for mut disk in [Disk::padded(), Disk::unpadded()] {
        let solved = disk.file("a", "10-19").link(12, 17).link(16, END).solve();
        assert_eq!(solved.of("a"), "10-19: guessed after 3");
    }
    let mut disk = Disk::padded();
    let solved = disk.file("a", "10-12, 60-61, 30-31").link(12, 30).link(61, END).solve();
    assert_eq!(solved.of("a"), "10-12, 60-61, 30-31: guessed after 3");
}

#[test]
fn a_file_is_a_guess_where_the_first_table_has_given_its_units_to_another() {
    let mut disk = Disk::padded();
    disk.file("a", "14-19").file("b", "30-33").file("c", "40-43");
    let mut first = disk.clone();
    // a is truncated and its last unit is used again, b has one wrong entry, and c is freed.
    first.link(18, END).link(19, 22).link(22, END).link(31, END).free("40-43");
    let solved = disk.solve_with_copies(&[first.links(), disk.links()]);
    let all = ["a", "b", "c"].map(|name| solved.of(name));
    assert_eq!(all, ["14-19: guessed after 5", "30-33: sound", "40-43: sound"]);
}

#[test]
fn files_are_guesses_where_the_first_table_has_other_valid_chains_in_their_place() {
    let cases = [
        (&["10-11, 22-23", "20-21, 12-13"][..], ["guessed after 2", "guessed after 2"]),
        (&["10, 30-32"], ["guessed after 1", "sound"]),
        (&["5, 10-13"], ["guessed after 0", "sound"]),
        (&["10-15"], ["guessed after 4", "sound"]),
        (&["10-11, 22-23"], ["sound", "sound"]),
    ];
    for (chains, [a, b]) in cases {
        let mut disk = Disk::padded();
        let mut first = disk.file("a", "10-13").file("b", "20-23").clone();
        for chain in chains {
            first.chain(chain);
        }
        let solved = disk.solve_with_copies(&[first.links(), disk.links()]);
        assert_eq!(
            [solved.of("a"), solved.of("b")],
            [format!("10-13: {a}"), format!("20-23: {b}")]
        );
    }
}
