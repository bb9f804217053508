//! Reading the FAT. Only the entries of chained files mean anything, so it is never read whole.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use super::geometry::Geometry;
use super::layout::{BAD_CLUSTER, END_OF_CHAIN};
use crate::device::Device;
use crate::model::{Extent, Runs};
use crate::recover::budget::Budget;
use crate::recover::chains::{Links, LinksBuilder, Next};

/// The entries that are read at a time to follow one chain.
const PAGE: u32 = 1024;
/// The entries that are streamed at a time: few enough to stay in the processor's cache.
const STEP: u32 = 32 * PAGE;
/// What reading a page costs, counted in the entries that could be followed in that time.
const PAGE_COST: u64 = 128;

pub fn meaning(value: u32, clusters: Extent) -> Next {
    match value {
        0 => Next::Free,
        BAD_CLUSTER => Next::Bad,
        // The specification has one end mark. Linux takes all of FAT32's.
        0xFFFF_FFF8.. => Next::End,
        _ if clusters.contains(value) => Next::Unit(value),
        _ => Next::Invalid,
    }
}

/// The clusters that links lead through, and the entry at which they stop.
pub struct FollowedChain {
    pub runs: Vec<Extent>,
    /// A cluster, if the chain loops or is longer than the limit.
    pub stop: Next,
}

impl FollowedChain {
    pub fn fits(&self, wanted: u32) -> bool {
        self.stop == Next::End && self.runs.total() == wanted
    }
}

pub struct Fat<'a> {
    device: &'a dyn Device,
    geometry: Geometry,
    page: RefCell<(Option<u32>, Vec<u8>)>,
    /// Entries left to follow, so that many entries that share a chain do not cost their product.
    pub budget: Budget,
    /// The clusters whose entries were read, and have an end mark other than FFFFFFFF.
    pub unusual_ends: RefCell<BTreeSet<u32>>,
}

impl<'a> Fat<'a> {
    pub fn new(device: &'a dyn Device, geometry: Geometry) -> Self {
        let page = RefCell::new((None, vec![0; 4 * PAGE as usize]));
        // Enough to follow every cluster twice, even if each link leaves its page.
        let limit = 2 * PAGE_COST * u64::from(geometry.count) + (1 << 24);
        let budget = Budget::new("following chains that many entries share", limit);
        Self { device, geometry, page, budget, unusual_ends: RefCell::default() }
    }

    #[inline]
    fn decode(&self, cluster: u32, value: u32) -> Next {
        if value > BAD_CLUSTER && value != END_OF_CHAIN {
            self.unusual_ends.borrow_mut().insert(cluster);
        }
        meaning(value, self.geometry.clusters())
    }

    pub fn next(&self, cluster: u32) -> Next {
        let (held, bytes) = &mut *self.page.borrow_mut();
        let start = cluster / PAGE * PAGE;
        if held.replace(start) != Some(start) {
            self.device.read(self.geometry.entries(Extent::unit(start)).start, bytes);
            self.budget.spend(PAGE_COST);
        }
        let word = bytes.as_chunks().0[(cluster - start) as usize];
        self.decode(cluster, u32::from_le_bytes(word))
    }

    /// Follows the links from `first` for at most `limit` clusters. A bad cluster is left out.
    pub fn follow(&self, first: u32, limit: u32) -> FollowedChain {
        let is_start = self.geometry.clusters().contains(first);
        let mut chain = FollowedChain {
            runs: Vec::new(),
            stop: if is_start { Next::Unit(first) } else { Next::Invalid },
        };
        let mut ends_by_start = BTreeMap::new();
        let mut left = limit;
        while let Next::Unit(start) = chain.stop
            && left > 0
            && !self.budget.is_cut_short()
            && ends_by_start.range(..=start).next_back().is_none_or(|(_, &end)| end <= start)
        {
            let visited = ends_by_start.range(start..).next().map_or(u32::MAX, |(&at, _)| at);
            let mut run = Extent::new(start, 0);
            while chain.stop == Next::Unit(run.end()) && run.len < left && run.end() < visited {
                chain.stop = self.next(run.end());
                run.len += u32::from(chain.stop != Next::Bad);
            }
            self.budget.spend(run.len.into());
            ends_by_start.insert(start, run.end());
            run.push_onto(&mut chain.runs);
            left -= run.len;
        }
        chain
    }

    /// The entries of the sorted runs `wanted`, as a table in which all other clusters are free.
    pub fn links(&self, wanted: impl Iterator<Item = Extent>) -> Links {
        let clusters = self.geometry.clusters();
        let mut builder = LinksBuilder::new(clusters);
        let mut done = clusters.start;
        let (mut held, mut bytes) = (Extent::new(0, 0), vec![0; 4 * STEP as usize]);
        for mut run in wanted {
            builder.free(Extent::between(done, run.start));
            done = run.end();
            while run.len > 0 {
                if !held.contains(run.start) {
                    held = Extent::new(run.start, STEP.min(clusters.end() - run.start));
                    let span = self.geometry.entries(held);
                    self.device.read(span.start, &mut bytes[..span.len as usize]);
                }
                let part = Extent::between(run.start, run.end().min(held.end()));
                let words = &bytes.as_chunks().0[(part.start - held.start) as usize..];
                for (cluster, &word) in part.units().zip(words) {
                    let value = u32::from_le_bytes(word);
                    if value != cluster + 1 {
                        builder.entry(cluster, self.decode(cluster, value));
                    }
                }
                run = Extent::between(part.end(), run.end());
            }
        }
        builder.free(Extent::between(done, clusters.end()));
        builder.finish()
    }
}
