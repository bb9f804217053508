//! Where the clusters of a FAT or exFAT volume lie.

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct DataArea {
    /// The offset of cluster 2, which is the first.
    pub start: u64,
    pub cluster_size: u32,
}

impl DataArea {
    pub const FIRST_CLUSTER: u32 = 2;

    /// The area in which `cluster` lies at `offset`.
    pub fn placing(cluster: u32, offset: u64, cluster_size: u32) -> Option<Self> {
        let before = u64::from(cluster.checked_sub(Self::FIRST_CLUSTER)?) * u64::from(cluster_size);
        Some(Self { start: offset.checked_sub(before)?, cluster_size })
    }

    pub fn offset(self, cluster: u32) -> Option<u64> {
        let before = u64::from(cluster.checked_sub(Self::FIRST_CLUSTER)?);
        Some(self.start + before * u64::from(self.cluster_size))
    }

    pub fn cluster_at(self, offset: u64) -> Option<u32> {
        let before = offset.checked_sub(self.start)? / u64::from(self.cluster_size);
        u32::try_from(before).ok()?.checked_add(Self::FIRST_CLUSTER)
    }
}
