//! The sector with the entries of units 128-255 is gone.

use super::{Disk, LostEntries, Solved};
use crate::model::{Code, Runs};
use crate::progress::Progress;

/// Solves the disk with the sector zeroed, erased and noisy, and asserts that it is one finding.
fn each_fill(disk: &mut Disk, check: impl Fn(&Solved)) {
    let mut random = fastrand::Rng::with_seed(1);
    for fill in [Some(0), Some(0xFF), None] {
        let solved = disk.destroy(|| fill.unwrap_or_else(|| random.u8(..))).solve();
        let count = solved.codes.iter().filter(|&&code| code == Code::SectorsDestroyed).count();
        assert_eq!(count, 1, "{fill:?}: {:?}", solved.codes);
        check(&solved);
    }
}

#[test]
fn files_that_fill_their_gaps_are_certain() {
    let mut disk = Disk::unpadded();
    disk.file("a", "100-149").file("b", "150-199").file("c", "200-299");
    each_fill(&mut disk, |solved| {
        let all = ["a", "b", "c"].map(|name| solved.of(name));
        assert_eq!(all, ["100-149: restored", "150-199: restored", "200-299: restored"]);
        assert_eq!(solved.codes, [Code::SectorsDestroyed]);
    });
}

#[test]
fn a_file_with_room_to_spare_is_a_guess_unless_its_end_is_there() {
    for (mut disk, last) in [(Disk::unpadded(), "guessed after 1"), (Disk::padded(), "restored")] {
        disk.file("a", "130-149").file("b", "150-159").data("160-255");
        each_fill(&mut disk, |solved| {
            assert_eq!(solved.of("a"), "130-149: restored");
            assert_eq!(solved.of("b"), format!("150-159: {last}"));
            assert!(solved.found().is_empty(), "old data in free space is no file");
        });
    }
}

#[test]
fn filling_a_gap_proves_nothing_where_files_were_fragmented() {
    let mut disk = Disk::unpadded();
    disk.file("a", "130-131, 300-301").file("b", "134-135, 132-133").file("c", "136");
    each_fill(&mut disk, |solved| {
        assert_eq!(solved.of("a"), "130-133: guessed after 1");
        assert_eq!(solved.of("c"), "136: restored");
    });
}

#[test]
fn a_file_that_fills_its_gap_and_ends_right_is_certain_among_pieces() {
    let mut disk = Disk::padded();
    disk.file("a", "130-139, 150-154").file("b", "140-144").file("c", "145-149");
    each_fill(&mut disk, |solved| {
        assert_eq!(solved.of("a"), "130-139, 150-154: guessed after 1");
        assert_eq!(
            [solved.of("b"), solved.of("c")],
            ["140-144: restored", "145-149: guessed after 1"]
        );
    });
}

#[test]
fn a_fragmented_file_gets_the_tail_that_ends_like_it() {
    let mut disk = Disk::padded();
    disk.file("a", "130-139, 150-151, 400-402").file("b", "140-149").chain("500-502");
    each_fill(&mut disk, |solved| {
        assert_eq!(solved.of("a"), "130-139, 150-151, 400-402: guessed after 1");
    });
}

#[test]
fn what_lies_between_guessed_files_is_kept() {
    let mut disk = Disk::unpadded();
    disk.file("a", "200-201, 140-144").file("b", "202-255").file("c", "128-139").file("d", "256");
    each_fill(&mut disk, |solved| {
        assert_eq!(solved.of("a"), "200-201: incomplete");
        assert_eq!(solved.of("b"), "202-255: guessed after 1");
        assert!(solved.found()[0].starts_with("140-"), "{:?}", solved.found());
    });
}

#[test]
fn a_sector_full_of_end_marks_is_sound_if_the_entries_say_so() {
    let mut disk = Disk::padded();
    for unit in 128..256 {
        disk.chain(&unit.to_string()).entry("small", unit, 10);
    }
    assert_eq!(disk.solve().codes, []);
}

#[test]
fn scattered_links_are_no_noise() {
    let mut units: Vec<String> = (100..400).map(|unit| unit.to_string()).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut units);
    assert_eq!(Disk::padded().file("a", &units.join(", ")).solve().codes, []);
}

#[test]
fn a_wrong_link_into_free_space_is_no_destroyed_sector() {
    let solved = Disk::unpadded().file("a", "10-14").link(11, 400).solve();
    assert_eq!(
        (solved.of("a"), solved.codes),
        ("10-14: restored".into(), vec![Code::ChainReachesFree])
    );
}

#[test]
fn a_lost_chain_may_be_a_tail_unless_it_starts_like_a_file() {
    let mut disk = Disk::padded();
    disk.file("a", "130-149").file("b", "150-159").chain("250-260").chain("300-302");
    each_fill(disk.starts_like_a_photo(300), |solved| {
        assert_eq!(solved.of("f0000256.bin"), "256-260: guessed after 0");
        assert_eq!(solved.of("f0000300.jpg"), "300-302: nameless");
    });
}

#[test]
fn files_without_entry_or_links_are_kept_where_entries_are_lost() {
    let mut disk = Disk::padded();
    disk.file("a", "130-149").chain("150-169").chain("170-189").chain("10-12");
    let solved = disk.starts_like_a_photo(170).destroy(|| 0xFF).solve();
    assert_eq!(solved.found(), ["150-169", "170-189", "10-12"]);
    assert_eq!(solved.of("f0000170.jpg"), "170-189: guessed after 0");
}

#[test]
fn a_lost_chain_at_either_edge_shows_zeros_if_a_directory_may_be_cut() {
    for (edge, found) in [("120-149", "128-149"), ("250-260", "250-254")] {
        let mut disk = Disk::padded();
        disk.chain(edge).chain("170-189").starts_like_a_photo(170).destroy(|| 0);
        disk.starts_like_a_photo(250);
        assert_eq!(disk.solve().found().len(), 1, "a power cut leaves the same");
        disk.cut = Some(LostEntries::Possible);
        let kept = disk.solve().found();
        assert!(kept.contains(&found.into()), "{kept:?}");
        assert!(kept.iter().any(|runs| runs.starts_with("170-")), "{kept:?}");
    }
}

#[test]
fn a_cancelled_search_says_what_it_left_out() {
    let mut disk = Disk::padded();
    disk.chain("150-169").destroy(|| 0xFF).cut = Some(LostEntries::Likely);
    let progress = Progress::default();
    progress.cancel_flag().store(true, std::sync::atomic::Ordering::Relaxed);
    let solved = progress.watch(|| disk.solve());
    assert!(solved.codes.contains(&Code::SearchCutShort));
    assert_eq!(solved.volume.unsearched.listed(), "128-255");
}

#[test]
fn a_lost_chain_of_noise_may_be_a_directory_if_another_was_overwritten() {
    let mut disk = Disk::padded();
    disk.chain("10").chain("20").content(20)[300..].fill(0);
    assert_eq!(disk.solve().of("f0000010.bin"), "10: nameless");
    disk.cut = Some(LostEntries::Likely);
    assert_eq!(disk.solve().of("f0000010.bin"), "10: guessed after 0");
    assert_eq!(disk.solve().of("f0000020.bin"), "20: nameless");
}
