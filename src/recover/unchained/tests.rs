//! Each rule, on a medium of 512-byte clusters that is laid out by hand.

use super::file::{FileLocation, Lifetime};
use super::*;
use crate::device::{Memory, Span};
use crate::recover::content::tests::sample;
use crate::recover::content::{Expected, signature_of};
use crate::recover::placement::PlacingRule;

const UNIT: usize = 512;

fn year(number: usize) -> Option<jiff::civil::DateTime> {
    Some(jiff::civil::date(2000 + number as i16, 1, 1).at(0, 0, 0, 0))
}

#[derive(Default)]
struct Card {
    bytes: Vec<u8>,
    files: Vec<UnchainedFile>,
    space: Space,
}

impl Card {
    /// Writes `content` to these clusters.
    fn write(&mut self, content: &[u8], clusters: &[usize]) {
        self.bytes.resize(64 * UNIT, 0);
        assert_eq!(content.len().div_ceil(UNIT), clusters.len());
        for (part, cluster) in content.chunks(UNIT).zip(clusters) {
            self.bytes[cluster * UNIT..][..UNIT].fill(0);
            self.bytes[cluster * UNIT..][..part.len()].copy_from_slice(part);
        }
    }

    /// Writes a file, each a year after the last, and deletes it.
    fn deleted(&mut self, name: &str, content: &[u8], clusters: &[usize]) -> &mut UnchainedFile {
        self.write(content, clusters);
        self.files.push(UnchainedFile {
            starts: vec![(clusters[0] * UNIT) as u64],
            size: content.len() as u64,
            grid: ClusterGrid { origin: 0, unit: UNIT as u64, end: self.bytes.len() as u64 },
            expected: Expected::of(name.as_bytes()),
            lifetime: Lifetime {
                created: year(self.files.len()),
                modified: year(self.files.len()),
            },
            is_deleted: true,
            is_contiguous: false,
            is_former: false,
        });
        self.files.last_mut().unwrap()
    }

    fn in_use(&mut self, cluster: usize) {
        self.write(&[0xAB; UNIT], &[cluster]);
        self.space.take(Span::new((cluster * UNIT) as u64, UNIT as u64));
    }

    /// Each file's rule and clusters. A hole is left out.
    fn placed(self) -> Vec<(PlacingRule, Vec<usize>)> {
        let (device, progress) = (Memory(self.bytes), Progress::default());
        let means = (self.space, FragmentSearch::within(1 << 30));
        let mut placer = Placer::new(&device, &self.files, means, Depth::Full, &progress);
        placer.place_contiguous();
        placer.place_fragmented();
        let clusters = |placement: &FileLocation| {
            let runs = placement.pieces.iter().filter_map(|&(at, len)| Some(Span::new(at?, len)));
            runs.flat_map(|run| run.chunks(UNIT as u64))
                .map(|one| one.start as usize / UNIT)
                .collect()
        };
        placer.finish().map(|placement| (placement.rule, clusters(&placement))).collect()
    }
}

#[test]
fn a_picture_that_ran_around_other_files_is_proved() {
    let mut card = Card::default();
    card.deleted("a.jpg", &sample("baseline.jpg"), &[10, 11, 13, 14, 16, 17, 18]);
    card.deleted("b.txt", b"short", &[12]);
    card.in_use(15);
    let picture = (PlacingRule::ValidContent, vec![10, 11, 13, 14, 16, 17, 18]);
    assert_eq!(card.placed(), [picture, (PlacingRule::Contiguous, vec![12])]);
}

#[test]
fn a_continuation_is_sought_behind_the_start_and_past_the_remains_of_another_picture() {
    for name in ["baseline.jpg", "restarts.jpg", "progressive.jpg", "plain.png"] {
        let (mut card, content) = (Card::default(), sample(name));
        let clusters = &[40, 41, 42, 5, 6, 7, 8][..content.len().div_ceil(UNIT)];
        card.write(&sample("grey.jpg")[UNIT..], &[43, 44, 45, 46]);
        card.deleted(name, &content, clusters);
        assert_eq!(card.placed(), [(PlacingRule::ValidContent, clusters.to_vec())], "{name}");
    }
}

#[test]
fn a_picture_keeps_its_trailer_unless_that_is_what_is_left_of_other_photos() {
    let padded = |rest: &[u8]| {
        let mut bytes = sample("grey.jpg");
        bytes.resize(5 * UNIT, 0);
        [&bytes, rest].concat()
    };
    for (rest, rule) in [
        (&sample("animated.gif")[..UNIT], PlacingRule::ValidContent),
        (&sample("restarts.jpg")[6 * UNIT..], PlacingRule::Contested),
        (&sample("restarts.jpg")[..UNIT], PlacingRule::StartLost),
    ] {
        let mut card = Card::default();
        card.deleted("a.jpg", &padded(rest), &[0, 1, 2, 3, 4, 5]);
        card.space.add_starts(signature_of(rest).map(|_| 5 * UNIT as u64));
        assert_eq!(card.placed()[0].0, rule);
    }
    let mut card = Card::default();
    card.deleted("a.jpg", &padded(b"trailer"), &[0, 1, 3, 4, 5, 6]);
    card.in_use(2);
    assert_eq!(card.placed(), [(PlacingRule::Fragmented, vec![0, 1, 3, 4, 5, 6])]);
}

#[test]
fn a_picture_with_a_trailer_is_followed_past_data_that_no_file_has() {
    let (mut card, clusters) = (Card::default(), [10, 11, 12, 20, 21, 22, 23]);
    card.write(&[0xFF, 0xE1].repeat(UNIT / 2), &[14]);
    card.deleted("a.jpg", &[&sample("baseline.jpg")[..], &[7; 100]].concat(), &clusters);
    card.in_use(13);
    assert_eq!(card.placed(), [(PlacingRule::Fragmented, clusters.to_vec())]);
}

#[test]
fn a_misnamed_file_keeps_its_trailer_unless_it_was_written_over_an_older_file() {
    let (png, jpeg) = (sample("plain.png"), sample("grey.jpg"));
    for (name, content, rule) in [
        ("a.jpg", [&png[..], &[7; 300]].concat(), PlacingRule::Contested),
        ("a.thm", [&jpeg[..], &[7; 900]].concat(), PlacingRule::Contested),
        ("a.jpg", [&png[..], &[0; 26], &[7; 300]].concat(), PlacingRule::StartLost),
        ("a.jpg", [&png[..], &jpeg[jpeg.len() - 300..]].concat(), PlacingRule::StartLost),
    ] {
        let mut card = Card::default();
        card.deleted(name, &content, &[0, 1, 2, 3, 4, 5, 6]);
        assert_eq!(card.placed()[0].0, rule, "{name} of {}", content.len());
    }
}

#[test]
fn a_motion_photo_is_no_surer_than_its_video() {
    let (mut card, content) = (Card::default(), [sample("grey.jpg"), sample("index-last.mp4")]);
    card.deleted("a.jpg", &content.concat(), &Vec::from_iter(0..15));
    assert_eq!(card.placed()[0].0, PlacingRule::PartlyChecked);
}

#[test]
fn a_picture_with_a_cluster_gone_is_broken_and_keeps_the_rest_in_place() {
    let mut card = Card::default();
    card.deleted("a.jpg", &sample("baseline.jpg"), &[1, 2, 3, 4, 5, 6, 7]);
    card.in_use(4);
    assert_eq!(card.placed(), [(PlacingRule::PartlyLost, vec![1, 2, 3, 5, 6, 7])]);
}

#[test]
fn interleaved_files_of_no_known_type_are_a_guess_and_the_one_between_is_not() {
    let mut card = Card::default();
    card.deleted("one.dat", &[1; 2 * UNIT], &[0, 2]).lifetime.modified = year(1);
    card.deleted("two.dat", &[2; 4 * UNIT], &[1, 3, 4, 6]).lifetime.modified = year(3);
    card.deleted("three.dat", &[3; 100], &[5]);
    let expected = [
        (PlacingRule::Fragmented, vec![0, 2]),
        (PlacingRule::Fragmented, vec![1, 3, 4, 6]),
        (PlacingRule::Contiguous, vec![5]),
    ];
    assert_eq!(card.placed(), expected);
}

#[test]
fn a_text_takes_only_clusters_of_text() {
    let mut card = Card::default();
    card.write(&[7, 0, 1], &[1]);
    card.deleted("log.txt", &[b'a'; 2 * UNIT + 9], &[0, 2, 9]);
    assert_eq!(card.placed(), [(PlacingRule::Fragmented, vec![0, 2, 9])]);
}

#[test]
fn of_two_entries_with_one_start_the_content_picks_and_otherwise_the_time() {
    let mut card = Card::default();
    card.deleted("new.png", &sample("plain.png"), &[0, 1, 2, 3, 4, 5]);
    card.deleted("clock was wrong.jpg", &sample("grey.jpg"), &[0, 1, 2, 3, 4]);
    card.files.swap(0, 1);
    card.files[0].lifetime = Lifetime::default();
    card.deleted("old.dat", &[1; 600], &[20, 21]);
    card.deleted("new.dat", &[2; 500], &[20]);
    let certainties: Vec<_> = card.placed().into_iter().map(|(rule, _)| rule).collect();
    use PlacingRule::*;
    assert_eq!(certainties, [ValidContent, StartLost, StartLost, Contiguous]);
}

#[test]
fn a_file_that_a_later_one_may_have_overwritten_is_not_called_intact() {
    let mut card = Card::default();
    card.deleted("old.dat", &[1; 100], &[2]);
    card.deleted("new.dat", &[2; 4 * UNIT], &[0, 1, 2, 3]);
    let certainties: Vec<_> = card.placed().into_iter().map(|(rule, _)| rule).collect();
    assert_eq!(certainties, [PlacingRule::Contested, PlacingRule::Fragmented]);
}

#[test]
fn a_file_whose_type_has_no_checks_stays_a_guess_though_it_fills_its_room() {
    let mut card = Card::default();
    card.deleted("scan.tif", &sample("plain.tif"), &[0, 1, 2, 3, 4, 5, 6, 7]).is_deleted = false;
    card.write(&[0xAB; UNIT], &[4]);
    card.deleted("next.png", &sample("plain.png"), &[8, 9, 10, 11, 12, 13]).is_deleted = false;
    let certainties: Vec<_> = card.placed().into_iter().map(|(rule, _)| rule).collect();
    assert_eq!(certainties, [PlacingRule::PartlyChecked, PlacingRule::ValidContent]);
}

#[test]
fn a_search_that_stops_at_its_limit_says_so_and_a_complete_one_does_not() {
    let mut card = Card::default();
    card.deleted("a.jpg", &sample("baseline.jpg"), &[1, 2, 3, 4, 5, 6, 7]);
    card.in_use(4);
    let (device, progress) = (Memory(card.bytes), Progress::default());
    for (bytes, gave_up) in [(1 << 30, false), (4096, true)] {
        let means = (card.space.clone(), FragmentSearch::within(bytes));
        let mut placer = Placer::new(&device, &card.files, means, Depth::Full, &progress);
        placer.place_contiguous();
        placer.place_fragmented();
        assert_eq!(placer.search.budget.is_cut_short(), gave_up);
        assert!(placer.search.budget.left() > bytes / 2, "the other files keep their share");
        assert_eq!(placer.finish().next().unwrap().gave_up, gave_up);
    }
}
