//! Placing the chains that run through a destroyed range of the cluster table.
//!
//! The input is the surviving segments of each chain, and the length that its size needs. Each chain
//! first gets the clusters that directly follow its anchors, which cannot belong to another chain's
//! gap. Only the rest is guessed.
//!
//! Say clusters 37 to 80 are unknown. One file starts at 41 and needs 3, and the next starts at 44:
//! the first fills its gap exactly. A log starts at 39 and needs 4, and its surviving last cluster,
//! 88, names 69 as the one before. After all others are placed only 40 is left, so the log is 39, 40,
//! 69, 88.
//!
//! [`crate::recover::chains`] does this job for FAT, where a link points only forwards and a free
//! cluster may hold anything. DUFS has more evidence: links point back too, name their owner, and a
//! free cluster is blank.

use foldhash::HashMap;

use super::anchors::{Anchors, ChainPart};
use super::guess::{self, OpenChain};
use super::pool::Pool;
use super::segments::{ChainCertainty, ChainLength, Segment, append};
use crate::format::dufs::content::ClusterContent;
use crate::model::{Extent, Runs};
use crate::recover::content::DataEnd;

pub struct ChainToPlace {
    pub length: ChainLength,
    /// The head first.
    pub segments: Vec<Segment>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PlacedChain {
    pub chain: Vec<Extent>,
    pub certainty: ChainCertainty,
}

/// A file that is taken to be contiguous from its last anchor on.
struct ContiguousFit {
    index: usize,
    /// What that takes of the gap.
    taken: Extent,
    fills_gap: bool,
    last_used: u32,
    /// The used bytes of the cluster that it would end in.
    found_used: u32,
}

impl ContiguousFit {
    fn ends_as_its_size_says(&self) -> bool {
        let end = DataEnd::of(self.found_used.into(), self.last_used.into());
        matches!(end, DataEnd::Exact | DataEnd::Near)
    }
}

/// Returns a placement for each request, and the data that is left: clusters and their used bytes.
pub fn place(
    unknown: &[Extent],
    requests: &[ChainToPlace],
    content: &dyn ClusterContent,
) -> (Vec<PlacedChain>, Vec<(u32, u32)>) {
    let anchors = Anchors::new(unknown, requests.iter().map(|request| &request.segments[..]));
    let mut placements = Vec::new();
    let (mut contiguous, mut doubtful, mut open) = (Vec::new(), Vec::new(), Vec::new());
    for (index, request) in requests.iter().enumerate() {
        let parts = parts_that_fit(&anchors, index, request);
        let mut chain = guess::concatenate(&parts);
        let mut certainty = ChainCertainty::Determined;
        if let ChainLength::Directory { clusters } = request.length {
            extend_directory(&mut chain, &parts, clusters, content);
        } else if !is_linked_throughout(&anchors, index, request, &parts) {
            let head = &request.segments[0];
            let is_anchored = head.next.unit().is_some() && parts[0].extents.total() > head.len;
            certainty = ChainCertainty::GuessedAfter(head.len + u32::from(is_anchored));
            let fit = contiguous_fit(index, &parts, request.length, content);
            let chain_open = OpenChain { index, length: request.length, parts };
            match fit {
                Some(fit) if fit.ends_as_its_size_says() => {
                    fit.taken.push_onto(&mut chain);
                    contiguous.push(fit);
                }
                Some(fit) => doubtful.push((fit, chain_open)),
                None => open.push(chain_open),
            }
        }
        placements.push(PlacedChain { chain, certainty });
    }

    let placed = Extent::merged(placements.iter().flat_map(|placed| &placed.chain).copied());
    let mut pool = Pool::new(&unknown.without(&placed), content);
    // A file may end in any number of zeros, but a cluster that ends as it should is likelier.
    for (fit, chain_open) in doubtful {
        let fills_gap_with_data = fit.fills_gap && fit.found_used > 0;
        if fills_gap_with_data || pool.ending(fit.last_used, 0).is_none() {
            pool.take(fit.taken).push_onto(&mut placements[fit.index].chain);
            contiguous.push(fit);
        } else {
            open.push(chain_open);
        }
    }
    let endings = count_endings(requests);

    let mut is_all_explained = true;
    for (index, chain, is_determined) in guess::fill(open, &mut pool) {
        placements[index].chain = chain;
        if is_determined {
            placements[index].certainty = ChainCertainty::Determined;
        }
        is_all_explained &= is_determined;
    }
    is_all_explained &= !pool.has_data();
    // A contiguous file is determined if no data is left that could be its own instead, or if no
    // other file could end in its last cluster.
    for fit in &contiguous {
        let has_own_end =
            fit.found_used > 0 && fit.found_used == fit.last_used && endings[&fit.last_used] == 1;
        if is_all_explained || has_own_end {
            placements[fit.index].certainty = ChainCertainty::Determined;
        }
    }
    (placements, pool.into_data())
}

/// A gap with a chain's anchors at both ends is taken as its own, unless the size then cannot fit.
fn parts_that_fit(anchors: &Anchors, index: usize, request: &ChainToPlace) -> Vec<ChainPart> {
    let parts = anchors.parts(index, &request.segments, true);
    let (ChainLength::File { clusters, .. } | ChainLength::Directory { clusters }) = request.length
    else {
        return parts;
    };
    let total = guess::concatenate(&parts).total();
    let can_grow = parts.len() > 1 || parts[0].gap_after.is_some();
    if total == clusters || total < clusters && can_grow {
        parts
    } else {
        anchors.parts(index, &request.segments, false)
    }
}

/// The anchors join all its segments, and make just the length that the size needs. Without an end
/// mark the file might continue, so the length is then no proof that a bridged gap is its own.
fn is_linked_throughout(
    anchors: &Anchors,
    index: usize,
    request: &ChainToPlace,
    parts: &[ChainPart],
) -> bool {
    let ([part], ChainLength::File { clusters, .. }) = (parts, request.length) else {
        return false;
    };
    part.extents.total() == clusters
        && (part.has_end_mark || anchors.parts(index, &request.segments, false).len() == 1)
}

/// A list is written again from its children, so a directory needs no guess. It must not get a
/// cluster of some file either, which that would overwrite.
fn extend_directory(
    chain: &mut Vec<Extent>,
    parts: &[ChainPart],
    clusters: u32,
    content: &dyn ClusterContent,
) {
    let Some(gap) = parts.last().and_then(|part| part.gap_after) else { return };
    let missing = clusters.saturating_sub(chain.total()) as usize;
    let lists = gap.units().take(missing).take_while(|&cluster| content.may_be_list(cluster));
    append(chain, &[Extent::new(gap.start, lists.count() as u32)]);
}

/// The rest of a file fits the gap after its last anchor, and no data follows where it would end.
fn contiguous_fit(
    index: usize,
    parts: &[ChainPart],
    length: ChainLength,
    content: &dyn ClusterContent,
) -> Option<ContiguousFit> {
    let ([part], ChainLength::File { clusters, last_used }) = (parts, length) else { return None };
    let gap = part.gap_after?;
    let missing = clusters.checked_sub(part.extents.total()).filter(|&len| len <= gap.len)?;
    let taken = Extent::new(gap.start, missing);
    let found_used = content.used(taken.last());
    let fills_gap = missing == gap.len;
    (found_used <= last_used).then_some(ContiguousFit {
        index,
        taken,
        fills_gap,
        last_used,
        found_used,
    })
}

/// How many files end after each number of bytes in their last cluster.
fn count_endings(requests: &[ChainToPlace]) -> HashMap<u32, u32> {
    let mut endings = HashMap::default();
    for request in requests {
        if let ChainLength::File { last_used, .. } = request.length {
            *endings.entry(last_used).or_default() += 1;
        }
    }
    endings
}
