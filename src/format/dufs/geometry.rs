//! Where the tables and the clusters lie.

use super::layout::{header, link, record};
use crate::device::Span;
use crate::model::{Extent, Units};

/// The format sets no limit. This one bounds what reading a single cluster allocates.
pub const MAX_CLUSTER_SIZE: u32 = 64 << 20;
/// What each cluster takes in the two tables.
pub const PER_CLUSTER: u64 = (link::SIZE + record::SIZE) as u64;
pub const HEADER: u64 = header::SIZE as u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub cluster_size: u32,
    pub count: u32,
}

impl Geometry {
    /// The most whole clusters that an image of `size` bytes can hold.
    pub fn filling(size: u64, cluster_size: u32) -> Self {
        let count = size.saturating_sub(HEADER) / (PER_CLUSTER + u64::from(cluster_size));
        Self { cluster_size, count: count.min(i32::MAX as u64) as u32 }
    }

    pub fn link_at(&self, cluster: u32) -> u64 {
        HEADER + u64::from(cluster) * link::SIZE as u64
    }

    pub fn record_at(&self, number: u32) -> u64 {
        self.link_at(self.count) + u64::from(number) * record::SIZE as u64
    }

    pub fn record_span(&self, number: u32) -> Span {
        Span::new(self.record_at(number), record::SIZE as u64)
    }

    pub fn links(&self) -> Span {
        Span::between(self.link_at(0), self.link_at(self.count))
    }

    pub fn records(&self) -> Span {
        Span::between(self.record_at(0), self.record_at(self.count))
    }

    pub fn units(&self) -> Units {
        let range = Extent::new(0, self.count);
        Units { noun: "cluster", size: self.cluster_size, range, origin: self.records().end() }
    }

    /// The length with every cluster whole.
    pub fn full_size(&self) -> u64 {
        self.units().offset(self.count)
    }

    /// Whether `size` ends in the last cluster.
    pub fn fits(&self, size: u64) -> bool {
        size <= self.full_size() && size > self.full_size() - u64::from(self.cluster_size)
    }

    /// A file has a spare cluster when its size is an exact multiple.
    pub fn file_clusters(&self, size: u64) -> u32 {
        u32::try_from(size / u64::from(self.cluster_size)).map_or(u32::MAX, |n| n.saturating_add(1))
    }

    pub fn directory_clusters(&self, children: usize) -> u32 {
        self.file_clusters(4 * children as u64)
    }
}

pub fn is_cluster_size(size: u64) -> bool {
    size.is_multiple_of(4) && (4..=MAX_CLUSTER_SIZE.into()).contains(&size)
}
