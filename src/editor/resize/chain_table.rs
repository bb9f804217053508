//! An allocation table that is computed when it is read, so that memory follows the number of
//! runs and not of units.

use std::sync::Arc;

use super::Renumbering;
use crate::device::{Device, Shared, read_slice};
use crate::model::{Extent, NodeId, Volume};

/// No unit has this number.
const NO_UNIT: u32 = u32::MAX;

/// A run of a chain in new numbers. Smaller than a `Link`, since there may be millions.
pub struct ChainRun {
    extent: Extent,
    previous: u32,
    next: u32,
    pub node: NodeId,
}

impl ChainRun {
    pub fn next_of(&self, unit: u32) -> Option<u32> {
        let next = if unit < self.extent.last() { unit + 1 } else { self.next };
        (next != NO_UNIT).then_some(next)
    }

    pub fn previous_of(&self, unit: u32) -> Option<u32> {
        let previous = if unit > self.extent.start { unit - 1 } else { self.previous };
        (previous != NO_UNIT).then_some(previous)
    }

    pub fn is_bad(&self) -> bool {
        self.node == NodeId::NONE
    }
}

/// The runs of all chains, and the bad units. Sorted.
pub struct ChainTable(Vec<ChainRun>);

impl ChainTable {
    /// Has the new chains of `volume` for which `is_linked`.
    pub fn new(
        volume: &Volume,
        numbers: &Renumbering,
        is_linked: impl Fn(&[Extent]) -> bool,
    ) -> Self {
        let mut runs = Vec::with_capacity(volume.fragments() as usize + 2 * numbers.moves.len());
        for node in volume.owning_ids() {
            let chain = numbers.chain(volume, node);
            if !is_linked(&chain) {
                continue;
            }
            for (index, &extent) in chain.iter().enumerate() {
                let previous = index.checked_sub(1).map_or(NO_UNIT, |before| chain[before].last());
                let next = chain.get(index + 1).map_or(NO_UNIT, |after| after.start);
                runs.push(ChainRun { extent, previous, next, node });
            }
        }
        for &extent in &numbers.bad {
            runs.push(ChainRun { extent, previous: NO_UNIT, next: NO_UNIT, node: NodeId::NONE });
        }
        runs.sort_unstable_by_key(|run| run.extent.start);
        Self(runs)
    }

    /// From this unit on, all entries are free.
    pub fn end(&self) -> u32 {
        self.0.last().map_or(0, |run| run.extent.end())
    }

    /// The entries of units 0 to `count`, of `N` bytes each.
    pub fn encoded<const N: usize>(
        self,
        count: u32,
        free: [u8; N],
        entry: impl Fn(&ChainRun, u32) -> [u8; N] + Send + Sync + 'static,
    ) -> Shared {
        Arc::new(Encoded { runs: self.0, count, free, entry })
    }
}

struct Encoded<const N: usize, F> {
    runs: Vec<ChainRun>,
    count: u32,
    free: [u8; N],
    entry: F,
}

impl<const N: usize, F: Fn(&ChainRun, u32) -> [u8; N] + Send + Sync> Device for Encoded<N, F> {
    fn len(&self) -> u64 {
        u64::from(self.count) * N as u64
    }

    fn read(&self, at: u64, buffer: &mut [u8]) {
        let width = N as u64;
        let bounds = [at / width, (at + buffer.len() as u64).div_ceil(width)];
        let [start, end] = bounds.map(|unit| unit.min(self.count.into()) as u32);
        let wanted = Extent::between(start, end);
        let mut entries = vec![self.free; wanted.len as usize];
        let first = self.runs.partition_point(|run| run.extent.end() <= start);
        for run in &self.runs[first..] {
            let Some(part) = run.extent.intersection(wanted) else { break };
            for unit in part.units() {
                entries[(unit - start) as usize] = (self.entry)(run, unit);
            }
        }
        read_slice(entries.as_flattened(), at % width, buffer);
    }
}
