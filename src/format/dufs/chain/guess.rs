//! Completing the chains that are fragmented inside a destroyed range.
//!
//! Given their parts and the clusters that no other chain needs, each step runs for all chains
//! before the next, weaker one: the last cluster by how its content ends, then the data beside
//! each anchor, then any data upwards, as the library allocates, and at last blank clusters.
//!
//! A file needs 5 clusters, the last with 200 bytes. It starts at 40, before the data in 41 and
//! another's anchor. Clusters 50 to 52 are left, and 52 has 200 bytes: 40, 41, 50, 51, 52.

use super::anchors::ChainPart;
use super::pool::Pool;
use super::segments::{ChainLength, append};
use crate::model::{Extent, Runs};

/// A chain that lacks clusters, or whose parts have no certain order.
pub struct OpenChain {
    /// Of its request.
    pub index: usize,
    pub length: ChainLength,
    pub parts: Vec<ChainPart>,
}

pub fn concatenate(parts: &[ChainPart]) -> Vec<Extent> {
    let mut chain = Vec::new();
    for part in parts {
        append(&mut chain, &part.extents);
    }
    chain
}

struct Filling {
    open: OpenChain,
    /// Clusters of data that it lacks.
    missing: u32,
    /// Its size is an exact multiple, and it lacks the blank cluster that follows the data.
    lacks_spare: bool,
    was_complete: bool,
    /// It has taken clusters that nothing ties to it.
    took_loose: bool,
}

impl Filling {
    fn new(open: OpenChain) -> Self {
        let has = concatenate(&open.parts).total();
        let (missing, lacks_spare, was_complete) = match open.length {
            ChainLength::File { clusters, last_used } => {
                let missing = clusters.saturating_sub(has);
                let lacks_spare = missing > 0 && last_used == 0 && !has_end(&open.parts);
                (missing - u32::from(lacks_spare), lacks_spare, has == clusters)
            }
            _ if has_end(&open.parts) => (0, false, false),
            _ => (u32::MAX, false, false),
        };
        Self { open, missing, lacks_spare, was_complete, took_loose: false }
    }

    /// Where the allocator would have gone on.
    fn near(&self) -> u32 {
        self.open.parts.iter().find_map(|part| part.gap_after).map_or(0, |gap| gap.start)
    }

    fn take_ending(&mut self, pool: &mut Pool) {
        if let ChainLength::File { last_used, .. } = self.open.length
            && self.missing > 0
            && !has_end(&self.open.parts)
            && let Some(cluster) = pool.ending(last_used, self.near())
        {
            let extents = vec![pool.take(Extent::unit(cluster))];
            self.open.parts.push(ChainPart { extents, has_end_mark: true, ..ChainPart::default() });
            self.missing -= 1;
        }
    }

    fn take_after_anchors(&mut self, pool: &mut Pool) {
        for part in &mut self.open.parts {
            if let Some(gap) = part.gap_after {
                let taken = pool.take_from_start(gap, self.missing);
                taken.push_onto(&mut part.extents);
                self.missing -= taken.len;
            }
        }
    }

    fn take_before_anchors(&mut self, pool: &mut Pool) {
        for part in &mut self.open.parts {
            if let Some(gap) = part.gap_before {
                let taken = pool.take_from_end(gap, self.missing);
                part.extents.insert(0, taken);
                self.missing -= taken.len;
            }
        }
    }

    /// A size that all the clusters left could not meet is wrong, and no reason to take them.
    fn gap(&mut self, pool: &Pool) -> Option<&mut Vec<Extent>> {
        if self.missing > pool.len() {
            return None;
        }
        let mut parts = self.open.parts.iter_mut();
        parts.rfind(|part| part.gap_after.is_some()).map(|part| &mut part.extents)
    }

    fn take_loose_data(&mut self, pool: &mut Pool) {
        let mut missing = self.missing;
        let Some(gap) = self.gap(pool) else { return };
        while missing > 0
            && let Some(taken) = pool.take_data(gap.last().map_or(0, |last| last.end()))
        {
            taken.push_onto(gap);
            missing -= 1;
        }
        self.took_loose |= missing < self.missing;
        self.missing = missing;
    }

    fn take_blank(&mut self, pool: &mut Pool) {
        self.took_loose |= self.missing > 0;
        // While data is left, what is taken might not be blank. The repair then adds the spare.
        let spare = u32::from(self.lacks_spare && !pool.has_data());
        let mut missing = self.missing.saturating_add(spare);
        let Some(gap) = self.gap(pool) else { return };
        while missing > 0
            && let Some(taken) = pool.take_any(gap.last().map_or(0, |last| last.end()), missing)
        {
            taken.push_onto(gap);
            missing -= taken.len;
        }
    }

    /// Between the first part and the last, one has only one place.
    fn has_one_order(&self) -> bool {
        match self.open.parts.len() {
            ..=2 => true,
            3 => has_end(&self.open.parts),
            _ => false,
        }
    }
}

fn has_end(parts: &[ChainPart]) -> bool {
    parts.last().is_some_and(|part| part.has_end_mark)
}

/// Returns the index and chain of each, and whether that is the only possible one. It is if the chain
/// lacked nothing, or if it alone lacked clusters and the data beside its anchors is just those.
pub fn fill(open: Vec<OpenChain>, pool: &mut Pool) -> Vec<(usize, Vec<Extent>, bool)> {
    let mut chains: Vec<Filling> = open.into_iter().map(Filling::new).collect();
    let steps = [
        Filling::take_ending,
        Filling::take_after_anchors,
        Filling::take_before_anchors,
        Filling::take_loose_data,
        Filling::take_blank,
    ];
    for step in steps {
        for chain in &mut chains {
            step(chain, pool);
        }
    }
    let is_alone = chains.iter().filter(|chain| !chain.was_complete).count() == 1;
    let outcome = |chain: &Filling| {
        let OpenChain { index, length, parts } = &chain.open;
        let extents = concatenate(parts);
        let fits =
            matches!(*length, ChainLength::File { clusters, .. } if clusters == extents.total());
        let by_elimination = is_alone && fits && !chain.took_loose && !pool.has_data();
        (*index, extents, chain.has_one_order() && (chain.was_complete || by_elimination))
    };
    chains.iter().map(outcome).collect()
}
