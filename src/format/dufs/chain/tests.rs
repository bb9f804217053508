//! One case for each rule that orders segments or shares out unknown clusters.

use std::collections::BTreeMap;

use super::join::Join;
use super::place::{ChainToPlace, place};
use super::segments::ChainCertainty::{self, Determined, GuessedAfter};
use super::segments::{ChainLength, Segment};
use crate::format::dufs::content::ClusterContent;
use crate::format::dufs::layout::NONE;
use crate::model::Extent;
use crate::recover::chains::Next::{self, End, Unit};

const FULL: u32 = 512;

/// The used bytes of each cluster that is not blank. Only those with a few words may be lists.
struct Clusters(BTreeMap<u32, u32>);

impl ClusterContent for Clusters {
    fn used(&self, cluster: u32) -> u32 {
        self.0.get(&cluster).copied().unwrap_or(0)
    }

    fn data_in(&self, extents: &[Extent]) -> Vec<(u32, u32)> {
        let data = extents.iter().flat_map(|extent| self.0.range(extent.units()));
        data.map(|(&cluster, &used)| (cluster, used)).collect()
    }

    fn may_be_list(&self, cluster: u32) -> bool {
        self.used(cluster) <= 16
    }
}

fn segment(previous: u32, clusters: &[u32], next: Next) -> Segment {
    let mut segment = Segment { previous, ..Segment::empty(next) };
    for &cluster in clusters {
        segment.push(Extent::unit(cluster));
    }
    segment
}

fn listed(chain: &[Extent]) -> Vec<u32> {
    chain.iter().flat_map(|extent| extent.units()).collect()
}

/// A file that starts at the unknown cluster `first`.
fn file(first: u32, clusters: u32, last_used: u32, strays: &[Segment]) -> ChainToPlace {
    let segments = [&[Segment::empty(Unit(first))], strays].concat();
    ChainToPlace { length: ChainLength::File { clusters, last_used }, segments }
}

/// Places the requests in the unknown clusters from 10 on, which have the given `used` bytes.
fn placed(used: &[u32], requests: &[ChainToPlace]) -> Vec<(Vec<u32>, ChainCertainty)> {
    let content = Clusters((10..).zip(used.iter().copied()).filter(|&(_, n)| n > 0).collect());
    let (placements, _) = place(&[Extent::new(10, used.len() as u32)], requests, &content);
    placements.iter().map(|placed| (listed(&placed.chain), placed.certainty)).collect()
}

#[test]
fn files_that_exactly_fill_the_range_are_determined() {
    let requests = [file(10, 3, 99, &[]), file(13, 2, 99, &[])];
    let expected = [(vec![10, 11, 12], Determined), (vec![13, 14], Determined)];
    assert_eq!(placed(&[FULL, FULL, 99, FULL, 99, 0, 0], &requests), expected);
}

#[test]
fn a_gap_between_two_anchors_of_a_chain_is_its_own_if_the_size_fits() {
    let requests = [file(10, 5, 99, &[segment(12, &[50, 51], End)])];
    assert_eq!(placed(&[FULL; 4], &requests), [(vec![10, 11, 12, 50, 51], Determined)]);
}

#[test]
fn a_gap_that_would_make_the_chain_too_long_is_not_bridged() {
    let requests = [file(10, 3, 99, &[segment(13, &[50], End)])];
    assert_eq!(placed(&[FULL, 0, 0, FULL], &requests), [(vec![10, 13, 50], Determined)]);
}

#[test]
fn the_only_chain_that_lacks_clusters_gets_the_only_ones_left() {
    let requests = [file(10, 4, 99, &[segment(14, &[50], End)]), file(12, 2, 7, &[])];
    let expected = [(vec![10, 11, 14, 50], Determined), (vec![12, 13], Determined)];
    assert_eq!(placed(&[FULL, FULL, FULL, 7, FULL], &requests), expected);
}

#[test]
fn beside_unexplained_data_only_an_end_of_its_own_determines_a_file() {
    let requests = [file(10, 2, 99, &[]), file(12, 2, 99, &[]), file(14, 2, 7, &[])];
    let certainties = placed(&[FULL, 99, FULL, 99, FULL, 7, 99], &requests);
    let certainties: Vec<_> = certainties.into_iter().map(|(_, certainty)| certainty).collect();
    assert_eq!(certainties, [GuessedAfter(1), GuessedAfter(1), Determined]);
}

#[test]
fn a_guess_ends_where_the_content_does_and_takes_nothing_that_another_file_fits_exactly() {
    let requests = [file(10, 5, 200, &[]), file(12, 2, 7, &[])];
    let expected = [(vec![10, 11, 15, 16, 17], GuessedAfter(1)), (vec![12, 13], Determined)];
    assert_eq!(placed(&[FULL, FULL, FULL, 7, 0, FULL, FULL, 200], &requests), expected);
}

#[test]
fn a_file_does_not_continue_into_free_space_when_its_end_lies_elsewhere() {
    let placements = placed(&[FULL, 0, 0, 0, FULL, 200], &[file(10, 3, 200, &[])]);
    assert_eq!(placements, [(vec![10, 14, 15], GuessedAfter(1))]);
}

#[test]
fn a_size_that_the_range_cannot_meet_takes_no_loose_data() {
    let placements = placed(&[FULL, FULL, 0, FULL], &[file(10, 900, 200, &[])]);
    assert_eq!(placements, [(vec![10, 11], GuessedAfter(1))]);
}

#[test]
fn a_directory_takes_no_cluster_that_could_not_be_a_list() {
    let request =
        ChainToPlace { length: ChainLength::Directory { clusters: 3 }, ..file(10, 0, 0, &[]) };
    assert_eq!(placed(&[16, 16, FULL], &[request]), [(vec![10, 11], Determined)]);
}

#[test]
fn a_file_that_has_lost_its_size_too_is_a_guess() {
    let request = ChainToPlace { length: ChainLength::Unknown, ..file(10, 0, 0, &[]) };
    assert_eq!(placed(&[FULL, 99, 0, FULL], &[request]), [(vec![10, 11], GuessedAfter(1))]);
}

/// Only cluster 20 may be taken back.
fn joined(head: Segment, strays: &[Segment], wanted: u32) -> (Vec<u32>, ChainCertainty) {
    let join = Join {
        head: &head,
        strays,
        wanted: Some(wanted),
        head_holds_the_end: head.next == End,
        may_take_back: &|gap| gap == Extent::unit(20),
    };
    let joined = join.decide();
    (listed(&joined.chain), joined.certainty)
}

#[test]
fn a_dropped_cluster_goes_back_after_the_one_that_it_names() {
    let head = segment(NONE, &[15, 28, 27], End);
    let strays = [segment(15, &[16], End)];
    assert_eq!(joined(head, &strays, 4), (vec![15, 16, 28, 27], Determined));
}

#[test]
fn a_dropped_cluster_that_names_none_is_guessed_to_come_before_the_end() {
    let head = segment(NONE, &[15, 28, 27], End);
    let strays = [segment(3, &[16], End)];
    assert_eq!(joined(head, &strays, 4), (vec![15, 28, 16, 27], GuessedAfter(1)));
}

#[test]
fn the_only_stray_that_completes_the_size_is_the_tail() {
    let head = segment(NONE, &[15], Next::Invalid);
    assert_eq!(joined(head, &[segment(3, &[30, 31], End)], 3), (vec![15, 30, 31], Determined));
}

#[test]
fn several_strays_are_guessed_to_go_upwards_with_the_end_mark_last() {
    let head = segment(NONE, &[15], Next::Invalid);
    let strays = [segment(3, &[5], End), segment(3, &[30], Next::Invalid)];
    assert_eq!(joined(head, &strays, 3), (vec![15, 30, 5], GuessedAfter(1)));
}

#[test]
fn a_stolen_cluster_is_taken_back_as_a_guess() {
    let head = segment(NONE, &[19], Unit(20));
    assert_eq!(joined(head, &[segment(20, &[21], End)], 3), (vec![19, 20, 21], GuessedAfter(1)));
}
