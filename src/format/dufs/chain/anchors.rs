//! The clusters of a destroyed range that a surviving field still points to.
//!
//! A record's first cluster or a next field says which segment such a cluster follows, and a previous
//! field says which it precedes. These anchors cut the range into gaps: the clusters between one
//! anchor and the next.

use std::collections::BTreeMap;

use super::segments::{Segment, append};
use crate::model::Extent;
use crate::recover::chains::Next;

#[derive(Clone, Copy)]
struct Anchor {
    chain: usize,
    /// The segments of that chain on either side of it.
    after: Option<usize>,
    before: Option<usize>,
}

/// Segments of one chain in their order, with the anchors around and between them.
#[derive(Debug, Clone, Default)]
pub struct ChainPart {
    pub extents: Vec<Extent>,
    /// The gap that ends at its first cluster, if that is an anchor.
    pub gap_before: Option<Extent>,
    /// The gap that follows its last cluster, if that is an anchor.
    pub gap_after: Option<Extent>,
    pub has_end_mark: bool,
}

pub struct Anchors<'a> {
    unknown: &'a [Extent],
    by_cluster: BTreeMap<u32, Anchor>,
}

impl<'a> Anchors<'a> {
    /// Of two fields that claim the same side of a cluster, or of two chains, the first wins.
    pub fn new<'s>(unknown: &'a [Extent], chains: impl Iterator<Item = &'s [Segment]>) -> Self {
        let mut anchors = Self { unknown, by_cluster: BTreeMap::new() };
        for (chain, segments) in chains.enumerate() {
            for (index, segment) in segments.iter().enumerate() {
                if let Some(anchor) = segment.next.unit().and_then(|at| anchors.claim(at, chain)) {
                    anchor.after.get_or_insert(index);
                }
                if let Some(anchor) = anchors.claim(segment.previous, chain) {
                    anchor.before.get_or_insert(index);
                }
            }
        }
        anchors
    }

    fn unknown_run_at(&self, cluster: u32) -> Option<Extent> {
        let index = self.unknown.partition_point(|extent| extent.end() <= cluster);
        self.unknown.get(index).copied().filter(|extent| extent.contains(cluster))
    }

    fn claim(&mut self, cluster: u32, chain: usize) -> Option<&mut Anchor> {
        self.unknown_run_at(cluster)?;
        let fresh = Anchor { chain, after: None, before: None };
        Some(self.by_cluster.entry(cluster).or_insert(fresh)).filter(|anchor| anchor.chain == chain)
    }

    fn gap_after(&self, anchor: u32) -> Extent {
        let end = self.unknown_run_at(anchor).map_or(anchor + 1, Extent::end);
        let next = self.by_cluster.range(anchor + 1..end).next();
        Extent::between(anchor + 1, next.map_or(end, |(&cluster, _)| cluster))
    }

    fn gap_before(&self, anchor: u32) -> Extent {
        let start = self.unknown_run_at(anchor).map_or(anchor, |extent| extent.start);
        let previous = self.by_cluster.range(start..anchor).next_back();
        Extent::between(previous.map_or(start, |(&cluster, _)| cluster + 1), anchor)
    }

    /// The anchor that comes after segment `index` of `chain`.
    fn after(&self, chain: usize, index: usize, segment: &Segment) -> Option<u32> {
        let cluster = segment.next.unit()?;
        let anchor = self.by_cluster.get(&cluster)?;
        (anchor.chain == chain && anchor.after == Some(index)).then_some(cluster)
    }

    /// The clusters from the anchor `from` to the segment that they lead to: the anchor alone if
    /// both sides point to it or, if `across_gaps`, a gap with the chain's anchors at both ends.
    fn bridge(&self, from: u32, across_gaps: bool) -> Option<(Extent, usize)> {
        let start = self.by_cluster[&from];
        if let Some(segment) = start.before {
            return Some((Extent::unit(from), segment));
        }
        let to = self.gap_after(from).end();
        let end = self.by_cluster.get(&to)?;
        let is_bridge = across_gaps && end.chain == start.chain && end.after.is_none();
        is_bridge.then_some((Extent::between(from, to + 1), end.before?))
    }

    /// The parts of a chain whose first segment is its head. The head's part comes first and one
    /// with an end mark last; the others are in order of cluster.
    pub fn parts(&self, chain: usize, segments: &[Segment], across_gaps: bool) -> Vec<ChainPart> {
        let anchor_after = |index: usize| self.after(chain, index, &segments[index]);
        let bridges: Vec<Option<(Extent, usize)>> = (0..segments.len())
            .map(|index| self.bridge(anchor_after(index)?, across_gaps))
            .collect();
        let mut starts_a_part = vec![true; segments.len()];
        for &(_, to) in bridges.iter().flatten() {
            starts_a_part[to] = false;
        }
        let mut parts = Vec::new();
        for first in (0..segments.len()).filter(|&index| starts_a_part[index]) {
            let mut part = ChainPart::default();
            let previous = segments[first].previous;
            let anchor = self.by_cluster.get(&previous);
            if anchor.is_some_and(|anchor| anchor.chain == chain && anchor.before == Some(first)) {
                part.extents.push(Extent::unit(previous));
                part.gap_before = Some(self.gap_before(previous));
            }
            let mut index = first;
            append(&mut part.extents, &segments[index].extents);
            while let Some((bridge, to)) = bridges[index] {
                bridge.push_onto(&mut part.extents);
                append(&mut part.extents, &segments[to].extents);
                index = to;
            }
            if let Some(anchor) = anchor_after(index) {
                Extent::unit(anchor).push_onto(&mut part.extents);
                part.gap_after = Some(self.gap_after(anchor));
            }
            part.has_end_mark = segments[index].next == Next::End;
            parts.push(part);
        }
        parts[1..].sort_by_key(|part| (part.has_end_mark, part.extents.first().copied()));
        parts
    }
}
