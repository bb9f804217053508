//! Finding the next cluster of a directory whose chain is broken or whose size is too small.
//!
//! A *piece* is an unclaimed cluster that holds entries, and so must be part of some directory. For
//! example, the root's link from cluster 30 is invalid, and its last set lacks two entries. Piece 31
//! starts with two entries that make that set's checksum match, so the root continues there.

use super::cluster_map::EntryLoss;
use super::{ClusterMap, Heap};
use crate::check::Scan;
use crate::format::exfat::layout::MAX_DIRECTORY;
use crate::format::exfat::set::{Allocation, Raw, Set};
use crate::model::{Extent, Runs};
use crate::recover::directory::next_unit::{Clue, DirectoryEnd, NextUnit, choose, nearest};

/// Of more pieces than this, only the nearest are tried as the rest of a directory.
const MAX_PIECES: usize = 256;

/// The next cluster of a directory.
struct NextCluster {
    cluster: u32,
    clue: Clue,
    /// It is the only piece that fits, and no other directory lacks one.
    is_only_piece: bool,
}

pub fn valid_sets(slots: &[Raw]) -> impl Iterator<Item = Set<'_>> {
    (0..slots.len()).filter_map(|index| Set::valid_file(&slots[index..]))
}

/// Whether a piece is a directory of this volume, not a stale copy or part of a stored image.
pub fn is_lost_directory(map: &ClusterMap, piece: u32) -> bool {
    let slots = map.heap.slots_in(&[Extent::unit(piece)]);
    let (mut waiting, mut others, mut empty) = (0, 0, 0);
    for set in valid_sets(&slots) {
        match set.allocation() {
            Allocation { size: 0, .. } => empty += 1,
            Allocation { first, .. } if map.is_unclaimed(first) => waiting += 1,
            _ => others += 1,
        }
    }
    let is_marked = ![Extent::unit(piece)].without(&map.unknown_clusters()).is_empty();
    waiting > 0 && waiting >= others || others == 0 && empty > 0 && is_marked
}

/// Remembers the pieces from one round to the next, since finding them may mean reading a whole card.
#[derive(Default)]
pub struct PieceSearch {
    found: Option<Vec<u32>>,
    /// The clusters whose bits are destroyed were searched too.
    has_searched_unknown: bool,
}

impl PieceSearch {
    /// All the pieces, in order. Broken files would explain unclaimed clusters; otherwise entries are lost.
    pub fn all(&mut self, scan: &Scan, map: &mut ClusterMap, has_broken_files: bool) -> Vec<u32> {
        let needs_unknown = map.entry_loss > EntryLoss::None && !map.unknown.is_empty();
        if self.found.is_none() || needs_unknown && !self.has_searched_unknown {
            let unclaimed = map.unclaimed();
            let known = unclaimed.without(&map.unknown_clusters());
            if !known.is_empty() && !has_broken_files {
                map.entry_loss = EntryLoss::Likely;
            }
            self.has_searched_unknown = map.entry_loss > EntryLoss::None;
            let runs = if self.has_searched_unknown { unclaimed } else { known };
            let found = map.heap.search(scan, &runs, |cluster| map.heap.has_entries(cluster));
            self.found = Some(found.into_iter().flat_map(Extent::units).collect());
        }
        self.found.iter().flatten().copied().filter(|&piece| !map.taken.contains(piece)).collect()
    }
}

/// The `pieces` that no other piece lists as part of a subdirectory.
pub fn unlisted(heap: &Heap, mut pieces: Vec<u32>) -> Vec<u32> {
    let mut listed = Vec::new();
    for &piece in &pieces {
        // A set may end in the next cluster.
        let mut slots = heap.slots_in(&[Extent::unit(piece)]);
        if heap.is_full(piece) {
            let next =
                heap.fat.next(piece).unit().filter(|next| pieces.binary_search(next).is_ok());
            slots.extend(heap.first_slots(next.unwrap_or(piece + 1)));
        }
        for set in valid_sets(&slots).filter(|set| set.is_dir()) {
            let first = Extent::unit(set.allocation().first);
            listed.extend(heap.runs_of(set.allocation()).unwrap_or(vec![first]));
        }
    }
    let listed = Extent::merged(listed);
    pieces.retain(|&piece| ![Extent::unit(piece)].without(&listed).is_empty());
    pieces
}

pub struct DirectoryFollower<'a, 'd> {
    pub heap: &'d Heap<'d>,
    pub map: &'a mut ClusterMap<'d>,
    /// In order.
    pub pieces: &'a [u32],
}

impl DirectoryFollower<'_, '_> {
    /// The cluster after `last` in a directory. `linked` is what the FAT or its run says.
    /// `is_sole_taker` is whether no other directory is known to lack a cluster.
    fn next_piece(
        &self,
        last: u32,
        linked: Option<u32>,
        is_sole_taker: bool,
    ) -> Option<NextCluster> {
        let heap = self.heap;
        let is_open = |&next: &u32| heap.clusters.contains(next) && !self.map.taken.contains(next);
        let mut possible = Vec::new();
        if let Some(next) = linked.filter(is_open) {
            if heap.shares_set(last, next) == Some(true) {
                let clue = Clue::EntryAndPlace;
                return Some(NextCluster { cluster: next, clue, is_only_piece: false });
            }
            if self.may_follow_link(last, next) {
                possible.push(NextUnit { last, next, clue: Clue::Link });
            }
        }
        if heap.is_full(last) {
            let last_file = self.files_in(&heap.slots_in(&[Extent::unit(last)])).pop();
            let end = DirectoryEnd { unit: last, last_file };
            for next in nearest(self.pieces, last, MAX_PIECES).iter().copied().filter(is_open) {
                let first_file = || Some(self.files_in(&heap.first_slots(next)).first()?.start);
                let clue = end.clue(next, heap.shares_set(last, next), first_file);
                possible.extend(clue.map(|clue| NextUnit { last, next, clue }));
            }
        }
        let is_only_piece = is_sole_taker && possible.len() == 1;
        let chosen = choose(possible, |_| !is_sole_taker).pop();
        if chosen.is_none() && heap.cut_set(last).is_some() {
            heap.search_budget.skip(self.pieces.len().saturating_sub(MAX_PIECES) as u64);
        }
        chosen.map(|(pair, _)| NextCluster { cluster: pair.next, clue: pair.clue, is_only_piece })
    }

    /// Where the sets among `slots` would have their content, if it is not fragmented.
    fn files_in(&self, slots: &[Raw]) -> Vec<Extent> {
        let allocations = valid_sets(slots).map(|set| set.allocation()).filter(|one| one.size > 0);
        allocations.map(|one| Extent::new(one.first, self.heap.units.holding(one.size))).collect()
    }

    /// Whether the content of `next` leaves room for the link to it being right.
    fn may_follow_link(&self, last: u32, next: u32) -> bool {
        let is_piece = |cluster: u32| self.pieces.binary_search(&cluster).is_ok();
        if !self.map.is_unclaimed(next) {
            // The bitmap may be stale, but so may the link.
            return self.heap.starts_with_entries(next)
                && self.heap.is_full(last)
                && self.heap.shares_set(last, next).is_none();
        }
        // A cluster that is neither entries nor blank is overwritten if its own link leads to entries.
        is_piece(next)
            || self.heap.is_blank(next)
            || self.heap.fat.next(next).unit().is_some_and(is_piece)
    }

    /// The cluster after `last` in a directory that already has all that its size allows. Some
    /// cameras never update the size, and a power cut can come before a driver does.
    fn piece_past_size(&self, last: u32, stated: Allocation) -> Option<NextCluster> {
        let linked = self.heap.fat.next(last).unit();
        let is_shared = |&next: &u32| self.heap.shares_set(last, next) == Some(true);
        let is_likely = |&next: &u32| {
            let goes_on = self.heap.is_full(last) && self.heap.shares_set(last, next).is_none();
            if stated.is_contiguous {
                // The FAT entries of a run may be stale.
                goes_on && self.pieces.binary_search(&next).is_ok()
            } else {
                goes_on && self.heap.has_entries(next) || self.heap.is_blank(next)
            }
        };
        let linked =
            linked.into_iter().chain([last + 1]).find(is_shared).or(linked.filter(is_likely));
        self.next_piece(last, linked, false).filter(|next| {
            let extends_run = stated.is_contiguous && next.clue == Clue::Adjacent;
            next.clue <= Clue::Link || extends_run && is_lost_directory(self.map, next.cluster)
        })
    }

    /// Takes the clusters that follow `chain` in a directory. Returns them all, and how many come
    /// before the first that is a guess.
    pub fn follow(
        &mut self,
        stated: Allocation,
        mut chain: Vec<Extent>,
        is_sole_taker: bool,
    ) -> (Vec<Extent>, Option<u32>) {
        let units = self.heap.units;
        let (mut last, mut certain) = (chain.last().map_or(stated.first, |run| run.last()), None);
        self.map.taken.insert(Extent::unit(last));
        self.map.metadata.insert(Extent::unit(last));
        for position in chain.total()..units.holding(MAX_DIRECTORY) {
            let found = if stated.size > 0 && position >= units.holding(stated.size) {
                self.piece_past_size(last, stated)
            } else if stated.is_contiguous {
                self.next_piece(last, Some(last + 1), is_sole_taker)
            } else {
                self.next_piece(last, self.heap.fat.next(last).unit(), is_sole_taker)
            };
            let Some(NextCluster { cluster: next, clue, is_only_piece }) = found else { break };
            // Nothing marks a directory's first cluster, so a piece in the right place may be that of
            // another. The only piece is certain if a size says that one is missing.
            if clue > Clue::Link && !(is_only_piece && stated.size > 0) {
                certain = certain.or(Some(position));
            }
            self.map.taken.insert(Extent::unit(next));
            self.map.metadata.insert(Extent::unit(next));
            Extent::unit(next).push_onto(&mut chain);
            last = next;
        }
        (chain, certain)
    }
}
