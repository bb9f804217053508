//! What a format must know to find its volumes again once they are formatted over or headless.

use super::{Analysis, Options, exfat, fat};
use crate::device::{Shared, Span};

/// The formats that leave traces which can be followed.
pub const FAMILIES: &[&Family] = &[&fat::former::FAMILY, &exfat::former::FAMILY];

pub fn family_of(format: &str) -> Option<&'static Family> {
    FAMILIES.iter().copied().find(|family| family.names.contains(&format))
}

pub type Sector = [u8; 512];

/// What a sector on its own is seen to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trace {
    /// A boot sector, or its backup, which lies this many bytes into the volume.
    Boot {
        backup_at: u64,
    },
    /// The start of a directory, which says what cluster it is in.
    DirectoryAt(u32),
    Entries,
}

/// Where the clusters lie on a medium. They are numbered from 2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct DataArea {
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

/// A file that a directory lists.
pub struct Listed {
    pub name: Vec<u8>,
    pub first: u32,
    pub size: u64,
}

/// What is left of a volume. Offsets count from the start of the medium.
pub struct Remains<'a> {
    pub area: DataArea,
    /// The clusters that hold its directories. Sorted.
    pub directories: Vec<u32>,
    /// Stretches of entries that lie before the data area, where a fixed root would.
    pub before_area: Vec<Span>,
    /// The metadata of newer volumes. Merged.
    pub overwritten: &'a [Span],
}

pub struct Family {
    /// As in [`super::Format::names`].
    pub names: &'static [&'static str],
    pub largest_cluster: u32,
    /// Whether an entry can say that its file is one run, as most then do.
    pub states_runs: bool,
    /// This is asked of every sector of the medium, so it must say no quickly.
    pub trace: fn(&Sector) -> Option<Trace>,
    /// The data areas that directories at these offsets, in these clusters, agree on. Best first.
    pub areas: fn(&[(u64, u32)]) -> Vec<DataArea>,
    pub listed: fn(&[u8]) -> Vec<Listed>,
    /// The volume, with its deleted entries, and the offset on the medium that it counts from.
    /// A file with no chain gets clusters that the volume calls free.
    pub open: fn(&Shared, &Remains, &Options) -> Option<(u64, Analysis)>,
}
