//! Giving fragmented files their chains, and setting aside the files whose clusters do not fit.

use super::tree::SetClaim;
use super::{ClusterMap, Heap};
use crate::check::{Scan, UnitSet};
use crate::model::{NodeId, Runs};
use crate::recover::chains::Traced;

/// From this many chains on, streaming the FAT beats following each.
const WORTH_STREAMING: usize = 64;
/// Enough chains for their waits for memory to overlap, and few enough to stay in the cache.
const BATCH: usize = 512;

pub struct FileChains {
    /// Files whose chains have not been followed yet.
    pub waiting: Vec<SetClaim>,
    /// Files whose clusters do not fit their entries.
    pub broken: Vec<SetClaim>,
    /// The clusters of all claimed chains, except those of the `unnoted` files.
    clusters: UnitSet,
    unnoted: Vec<NodeId>,
}

impl FileChains {
    pub fn new(heap: &Heap) -> Self {
        let (waiting, broken, unnoted) = Default::default();
        Self { waiting, broken, clusters: UnitSet::new(heap.clusters.end()), unnoted }
    }

    /// Claims the chains that fit their size and meet no other file's chain.
    pub fn claim(&mut self, scan: &mut Scan, map: &mut ClusterMap) {
        let mut claims = std::mem::take(&mut self.waiting);
        if claims.len() >= WORTH_STREAMING {
            claims = self.claim_streamed(scan, map, &claims);
        }
        for claim in claims {
            match map.heap.runs_of(claim.allocation) {
                Some(runs) if !runs.iter().any(|&run| self.clusters(scan).overlaps(run)) => {
                    map.take(scan, claim.node, &runs);
                    self.unnoted.push(claim.node);
                }
                _ => self.broken.push(claim),
            }
        }
    }

    /// Claims the chains that lie wholly in unclaimed clusters, and returns the others.
    fn claim_streamed(
        &mut self,
        scan: &mut Scan,
        map: &mut ClusterMap,
        claims: &[SetClaim],
    ) -> Vec<SetClaim> {
        let untaken = map.taken.runs(map.heap.clusters, false);
        let links = map.heap.fat.links(untaken.flat_map(|run| map.marked.runs(run, true)));
        let mut others = Vec::new();
        for batch in claims.chunks(BATCH) {
            let firsts = batch.iter().map(|claim| links.pointer(claim.allocation.first));
            let traced = Traced::new(&links, firsts);
            // Reading all their bits first lets those waits for memory overlap too.
            std::hint::black_box(
                traced.runs.iter().filter(|run| map.taken.contains(run.start)).count(),
            );
            for (&claim, chain) in batch.iter().zip(traced.chains()) {
                if chain.total() == map.heap.units.holding(claim.allocation.size)
                    && !chain.iter().any(|&run| map.taken.overlaps(run))
                {
                    map.take(scan, claim.node, chain);
                    self.unnoted.push(claim.node);
                } else {
                    others.push(claim);
                }
            }
        }
        others
    }

    /// The clusters of the chains that were claimed. A healthy volume seldom needs them.
    pub fn clusters(&mut self, scan: &Scan) -> &UnitSet {
        for node in self.unnoted.drain(..) {
            for &run in scan.volume.extents(node) {
                self.clusters.insert(run);
            }
        }
        &self.clusters
    }
}
