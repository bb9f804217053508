//! Placing the chains that run through a destroyed stretch of the cluster table.
//!
//! Given the segments that survive of each chain and the length that its size needs, this shares
//! out the unknown clusters. A chain first gets what lies straight on from its anchors, which can
//! never take an anchor or a room from another. Only what is then left is guessed at.
//!
//! Clusters 37 to 80 are unknown. One file starts at 41 and needs 3, and the next starts at 44: it
//! tiles its room. A log starts at 39 and needs 4, and its surviving last cluster, 88, names 69 as
//! the one before. Once all others are placed only 40 is left, so the log is 39, 40, 69, 88.

use foldhash::HashMap;

use super::anchors::{Anchors, Part};
use super::guess::{self, Open};
use super::join::append;
use super::pool::Pool;
use super::segments::{Certainty, Length, Segment};
use crate::format::dufs::content::Content;
use crate::model::{Extent, Runs};
use crate::recover::content::DataEnd;

/// A file in pieces fills its room by chance about once in 15, and only among other such files,
/// which do not. So many tiled rooms on each side make that less than one in 10,000.
const TILED_NEIGHBOURS: usize = 12;

pub struct Request {
    pub length: Length,
    /// The head first.
    pub segments: Vec<Segment>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Placement {
    pub chain: Vec<Extent>,
    pub certainty: Certainty,
}

/// A file read as going straight on from its last anchor.
struct Straight {
    index: usize,
    /// What that takes of the room.
    taken: Extent,
    fills_room: bool,
    last_used: u32,
    /// The used bytes of the cluster that it would end in.
    found_used: u32,
}

impl Straight {
    fn ends_as_its_size_says(&self) -> bool {
        let end = DataEnd::of(self.found_used.into(), self.last_used.into());
        matches!(end, DataEnd::Exact | DataEnd::Near)
    }
}

/// Returns a placement for each request, and the data that is left: clusters and their used bytes.
pub fn place(
    unknown: &[Extent],
    requests: &[Request],
    content: &dyn Content,
) -> (Vec<Placement>, Vec<(u32, u32)>) {
    let anchors = Anchors::new(unknown, requests.iter().map(|request| &request.segments[..]));
    let mut placements = Vec::new();
    let (mut straight, mut doubtful, mut open) = (Vec::new(), Vec::new(), Vec::new());
    for (index, request) in requests.iter().enumerate() {
        let parts = parts_that_fit(&anchors, index, request);
        let mut chain = guess::concatenate(&parts);
        let mut certainty = Certainty::Determined;
        if let Length::Directory { clusters } = request.length {
            extend_directory(&mut chain, &parts, clusters, content);
        } else if !is_linked_throughout(&anchors, index, request, &parts) {
            let head = &request.segments[0];
            let is_anchored = head.next.unit().is_some() && parts[0].extents.total() > head.len;
            certainty = Certainty::GuessedAfter(head.len + u32::from(is_anchored));
            let reading = straight_on(index, &parts, request.length, content);
            let chain_open = Open { index, length: request.length, parts };
            match reading {
                Some(reading) if reading.ends_as_its_size_says() => {
                    reading.taken.push_onto(&mut chain);
                    straight.push(reading);
                }
                Some(reading) => doubtful.push((reading, chain_open)),
                None => open.push(chain_open),
            }
        }
        placements.push(Placement { chain, certainty });
    }

    let placed = Extent::merged(placements.iter().flat_map(|placed| &placed.chain).copied());
    let mut pool = Pool::new(&unknown.without(&placed), content);
    // A file may end in any number of zeros, but a cluster that ends as it should is likelier.
    for (reading, chain_open) in doubtful {
        let has_tiled_data = reading.fills_room && reading.found_used > 0;
        if has_tiled_data || pool.ending(reading.last_used, 0).is_none() {
            pool.take(reading.taken).push_onto(&mut placements[reading.index].chain);
            straight.push(reading);
        } else {
            open.push(chain_open);
        }
    }
    let tiled = among_tiled_rooms(&straight, &open, &pool);
    let endings = count_endings(requests);

    let mut is_all_explained = true;
    for (index, chain, is_determined) in guess::fill(open, &mut pool) {
        placements[index].chain = chain;
        if is_determined {
            placements[index].certainty = Certainty::Determined;
        }
        is_all_explained &= is_determined;
    }
    is_all_explained &= !pool.has_data();
    // Going straight on is determined if no data is left that could be the file's instead, if no
    // other file could end in its last cluster, or if all around it the files are in one run.
    for (reading, is_among_tiled) in straight.iter().zip(tiled) {
        let has_own_end = reading.found_used > 0
            && reading.found_used == reading.last_used
            && endings[&reading.last_used] == 1;
        if is_all_explained || has_own_end || is_among_tiled {
            placements[reading.index].certainty = Certainty::Determined;
        }
    }
    (placements, pool.into_data())
}

/// A room with a chain's anchors at both ends is taken as its own, unless the size then cannot fit.
fn parts_that_fit(anchors: &Anchors, index: usize, request: &Request) -> Vec<Part> {
    let parts = anchors.parts(index, &request.segments, true);
    let (Length::File { clusters, .. } | Length::Directory { clusters }) = request.length else {
        return parts;
    };
    let total = guess::concatenate(&parts).total();
    let can_grow = parts.len() > 1 || parts[0].room_after.is_some();
    if total == clusters || total < clusters && can_grow {
        parts
    } else {
        anchors.parts(index, &request.segments, false)
    }
}

/// The anchors join all its segments, and make just the length that the size needs. Without an end
/// mark the file might go on, so the length is then no proof that a bridged room is its own.
fn is_linked_throughout(
    anchors: &Anchors,
    index: usize,
    request: &Request,
    parts: &[Part],
) -> bool {
    let ([part], Length::File { clusters, .. }) = (parts, request.length) else { return false };
    part.extents.total() == clusters
        && (part.has_end_mark || anchors.parts(index, &request.segments, false).len() == 1)
}

/// A list is written again from its children, so a directory needs no guess. It must not get a
/// cluster of some file either, which that would overwrite.
fn extend_directory(chain: &mut Vec<Extent>, parts: &[Part], clusters: u32, content: &dyn Content) {
    let Some(room) = parts.last().and_then(|part| part.room_after) else { return };
    let missing = clusters.saturating_sub(chain.total()) as usize;
    let lists = room.units().take(missing).take_while(|&cluster| content.may_be_list(cluster));
    append(chain, &[Extent::new(room.start, lists.count() as u32)]);
}

/// The rest of a file fits the room after its last anchor, and no data follows where it would end.
fn straight_on(
    index: usize,
    parts: &[Part],
    length: Length,
    content: &dyn Content,
) -> Option<Straight> {
    let ([part], Length::File { clusters, last_used }) = (parts, length) else { return None };
    let room = part.room_after?;
    let missing = clusters.checked_sub(part.extents.total()).filter(|&len| len <= room.len)?;
    let taken = Extent::new(room.start, missing);
    let found_used = content.used(taken.last());
    let fills_room = missing == room.len;
    (found_used <= last_used).then_some(Straight {
        index,
        taken,
        fills_room,
        last_used,
        found_used,
    })
}

/// How many files end after each number of bytes in their last cluster.
fn count_endings(requests: &[Request]) -> HashMap<u32, u32> {
    let mut endings = HashMap::default();
    for request in requests {
        if let Length::File { last_used, .. } = request.length {
            *endings.entry(last_used).or_default() += 1;
        }
    }
    endings
}

/// For each straight reading, whether it and its neighbours all use up the data in their rooms.
fn among_tiled_rooms(straight: &[Straight], open: &[Open], pool: &Pool) -> Vec<bool> {
    // Each room by its start, with the reading that tiles it.
    let mut rooms: Vec<(u32, Option<usize>)> = Vec::new();
    for (number, reading) in straight.iter().enumerate() {
        let uses_up_room = reading.fills_room || !pool.is_data(reading.taken.end());
        let is_tiled = uses_up_room && reading.ends_as_its_size_says();
        rooms.push((reading.taken.start, is_tiled.then_some(number)));
    }
    for part in open.iter().flat_map(|chain| &chain.parts) {
        rooms
            .extend(part.room_after.iter().chain(&part.room_before).map(|room| (room.start, None)));
    }
    rooms.sort_unstable();
    let mut is_among_tiled = vec![false; straight.len()];
    let width = 2 * TILED_NEIGHBOURS + 1;
    let Some(last_window) = rooms.len().checked_sub(width) else { return is_among_tiled };
    for (at, &(_, reading)) in rooms.iter().enumerate() {
        // At the edge of the stretch, all the neighbours lie on one side.
        let window = &rooms[at.saturating_sub(TILED_NEIGHBOURS).min(last_window)..][..width];
        if let Some(number) = reading {
            is_among_tiled[number] = window.iter().all(|(_, reading)| reading.is_some());
        }
    }
    is_among_tiled
}
