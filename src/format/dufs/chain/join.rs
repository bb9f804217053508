//! Joining the head of a chain with segments that only their owner field ties to it.
//!
//! Given a head that is too short and its stray segments, the first rule that applies decides
//! their order, and says how certain that is.
//!
//! The size needs 4 clusters, and the links give 15, 28, 27. Cluster 16 names the same owner, and
//! 15 as the cluster before it. The content ends in 27, so the chain is 15, 16, 28, 27.

use std::collections::BTreeMap;

use super::segments::{ChainCertainty, Segment, append};
use crate::format::dufs::layout::NONE;
use crate::model::{Extent, Runs};
use crate::recover::chains::Next;

#[derive(Debug, PartialEq, Eq)]
pub struct Joined {
    pub chain: Vec<Extent>,
    /// What its last entry leads to.
    pub next: Next,
    pub certainty: ChainCertainty,
}

pub struct Join<'a> {
    pub head: &'a Segment,
    pub strays: &'a [Segment],
    /// `None` if only the chain says how long it is.
    pub wanted: Option<u32>,
    /// The head has an end mark, and its last cluster ends just where the size says.
    pub head_holds_the_end: bool,
    /// Whether clusters that lost their entries to a wipe or to another chain may be taken back.
    pub may_take_back: &'a dyn Fn(Extent) -> bool,
}

impl Join<'_> {
    pub fn decide(&self) -> Joined {
        self.dropped_from_the_middle()
            .or_else(|| self.only_stray())
            .unwrap_or_else(|| self.in_order_of_cluster())
    }

    fn completes_the_size(&self) -> bool {
        self.wanted == Some(self.head.len + self.strays.iter().map(|stray| stray.len).sum::<u32>())
    }

    /// The library's defragmentation links past a cluster. If each stray names a cluster of the
    /// head, it goes after that one. Otherwise all that is known is that it is not the last.
    fn dropped_from_the_middle(&self) -> Option<Joined> {
        if !self.head_holds_the_end || !self.completes_the_size() {
            return None;
        }
        let by_previous: BTreeMap<u32, &Segment> =
            self.strays.iter().map(|stray| (stray.previous, stray)).collect();
        let mut chain = Vec::new();
        for extent in &self.head.extents {
            let mut at = extent.start;
            for (&previous, stray) in by_previous.range(extent.units()) {
                Extent::between(at, previous + 1).push_onto(&mut chain);
                append(&mut chain, &stray.extents);
                at = previous + 1;
            }
            Extent::between(at, extent.end()).push_onto(&mut chain);
        }
        if Some(chain.total()) == self.wanted {
            return Some(Joined { chain, next: Next::End, certainty: ChainCertainty::Determined });
        }
        let mut chain = self.head.extents.part(0, self.head.len - 1);
        for stray in self.strays {
            append(&mut chain, &stray.extents);
        }
        Extent::unit(self.head.last()).push_onto(&mut chain);
        Some(Joined { chain, next: Next::End, certainty: ChainCertainty::GuessedAfter(1) })
    }

    /// One stray with an end mark, and just as long as the size needs, can only be the tail.
    fn only_stray(&self) -> Option<Joined> {
        let [stray] = self.strays else { return None };
        if !self.completes_the_size() || stray.next != Next::End {
            return None;
        }
        // With two end marks, either segment may be the last.
        let is_rival = self.head.next == Next::End && self.head.len > 1;
        let certainty =
            if is_rival { ChainCertainty::GuessedAfter(1) } else { ChainCertainty::Determined };
        Some(Joined { chain: self.head.extents.joined(&stray.extents), next: Next::End, certainty })
    }

    /// The library allocates upwards. A stray that says it is the first or the last goes there.
    /// The clusters between one segment's next field and the following one's previous field are
    /// taken back if they may be, though their content may have been replaced.
    fn in_order_of_cluster(&self) -> Joined {
        let mut strays: Vec<&Segment> = self.strays.iter().collect();
        strays.sort_by_key(|stray| (stray.previous != NONE, stray.next == Next::End));
        let mut joined = self.head.clone();
        // No cluster may come twice, and only a gap can bring one that is there already.
        let segments = std::iter::once(self.head).chain(self.strays);
        let own = Extent::merged(segments.flat_map(|segment| &segment.extents).copied());
        let mut gaps: BTreeMap<u32, u32> = BTreeMap::new();
        for stray in strays {
            if self.wanted.map_or(joined.next == Next::End, |wanted| joined.len >= wanted) {
                break;
            }
            if let Some(from) = joined.next.unit()
                && let gap = Extent::between(from, stray.previous.wrapping_add(1))
                && [gap].without(&own) == [gap]
                && gaps.range(..gap.end()).next_back().is_none_or(|(_, &end)| end <= gap.start)
                && (self.may_take_back)(gap)
            {
                gaps.insert(gap.start, gap.end());
                joined.push(gap);
            }
            for &extent in &stray.extents {
                joined.push(extent);
            }
            joined.next = stray.next;
        }
        let certainty = if joined.len == self.head.len {
            ChainCertainty::Determined
        } else {
            ChainCertainty::GuessedAfter(self.head.len)
        };
        Joined { chain: joined.extents, next: joined.next, certainty }
    }
}
