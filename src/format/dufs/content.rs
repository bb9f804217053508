//! What the data area says about chains and sizes. DUFS keeps zeros in free clusters and after the
//! end of each file, so the content shows which clusters are in use and where a file may end.

use super::geometry::Geometry;
use super::layout::{link, record};
use crate::check::Scan;
use crate::device::{CHUNK, Span, all_zero, used_length};
use crate::model::{Extent, NodeId, Runs, Volume};
use crate::recover::chains::ChainRules;
use crate::recover::content::text_before_padding;

/// The questions that the rules for chains ask of clusters.
pub trait ClusterContent {
    /// How many bytes of a cluster come before the zeros at its end.
    fn used(&self, cluster: u32) -> u32;
    /// The clusters of `extents` that are not blank, in order, with their used bytes.
    fn data_in(&self, extents: &[Extent]) -> Vec<(u32, u32)>;
    /// Whether a cluster holds nothing but numbers that records could have.
    fn may_be_list(&self, cluster: u32) -> bool;
}

impl ClusterContent for Scan<'_> {
    fn used(&self, cluster: u32) -> u32 {
        used_in(&self.unit_content(cluster))
    }

    fn data_in(&self, extents: &[Extent]) -> Vec<(u32, u32)> {
        let units = self.volume.units;
        let mut data: Vec<(u32, u32)> = Vec::new();
        let mut buffer = Vec::new();
        for span in extents.iter().flat_map(|&extent| self.device.data_in(units.span(extent))) {
            let (Some(first), Some(last)) = (units.at(span.start), units.at(span.end() - 1)) else {
                continue;
            };
            let step = units.holding(CHUNK);
            for start in (first..=last).step_by(step as usize) {
                let block = units.span(Extent::new(start, step.min(last - start + 1)));
                buffer.resize(block.len as usize, 0);
                self.device.read(block.start, &mut buffer);
                let used = buffer.chunks(units.size as usize).map(used_in);
                data.extend((start..).zip(used).filter(|&(_, used)| used > 0));
            }
        }
        // A cluster with a hole in it is met twice.
        data.dedup();
        data
    }

    fn may_be_list(&self, cluster: u32) -> bool {
        words(&self.unit_content(cluster)).all(|word| word < self.volume.units.range.end())
    }
}

fn used_in(cluster: &[u8]) -> u32 {
    if all_zero(cluster) { 0 } else { used_length(cluster) as u32 }
}

pub fn words(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.as_chunks().0.iter().copied().map(u32::from_be_bytes)
}

impl ChainRules for Geometry {
    fn link_span(&self, cluster: u32) -> Span {
        Span::new(self.link_at(cluster), link::SIZE as u64)
    }

    fn first_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        Some(record::FIRST.span(self.record_at(volume[node].number)))
    }

    fn size_span(&self, volume: &Volume, node: NodeId) -> Option<Span> {
        Some(record::LENGTH.span(self.record_at(volume[node].number)))
    }

    fn max_units(&self) -> u32 {
        u32::MAX
    }

    /// The content ends where the zeros of its last cluster begin. Binary content may itself end
    /// in zeros, so it keeps them unless the stated size ends just there.
    fn size_of(&self, scan: &Scan, chain: &[Extent], stated: Option<u64>) -> u64 {
        let Some(last) = chain.last() else { return 0 };
        let content = scan.unit_content(last.last());
        let (used, cluster_size) = (u64::from(used_in(&content)), u64::from(self.cluster_size));
        let in_last = match stated.map(|size| size % cluster_size) {
            Some(rest) if (used..used + 4).contains(&rest) => rest,
            _ if used == 0 || text_before_padding(&content).is_some() => used,
            _ => used.max(cluster_size - 1),
        };
        scan.volume.units.bytes(chain.total() - 1) + in_last
    }
}
