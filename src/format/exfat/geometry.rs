//! Where the parts of an exFAT volume lie.

use super::layout::{FIRST_CLUSTER, MAX_CLUSTERS, REGION_SECTORS, boot, state};
use crate::device::Span;
use crate::model::{Extent, FieldDef, Units};

pub const SECTOR_SHIFTS: std::ops::RangeInclusive<u32> = 9..=12;
/// A cluster is at most 32 MiB.
pub const MAX_CLUSTER_SHIFT: u32 = 25;

/// The boot sector's numbers. Offsets and lengths count sectors.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub sector_shift: u32,
    /// Of the sectors in a cluster.
    pub cluster_shift: u32,
    pub length: u64,
    pub fat_offset: u32,
    pub fat_length: u32,
    pub fats: u32,
    /// The FAT and bitmap in use, from 0.
    pub active: u32,
    pub heap_offset: u32,
    pub count: u32,
    pub root: u32,
}

impl Geometry {
    /// What a boot sector says, if it is possible.
    pub fn stated(sector: &[u8]) -> Option<Self> {
        let fats = boot::FATS.get32(sector);
        let geometry = Self {
            sector_shift: boot::SECTOR_SHIFT.get32(sector),
            cluster_shift: boot::CLUSTER_SHIFT.get32(sector),
            length: boot::LENGTH.get(sector),
            fat_offset: boot::FAT_OFFSET.get32(sector),
            fat_length: boot::FAT_LENGTH.get32(sector),
            fats,
            active: u32::from(fats == 2 && boot::FLAGS.get(sector) as u8 & state::SECOND_FAT != 0),
            heap_offset: boot::HEAP_OFFSET.get32(sector),
            count: boot::COUNT.get32(sector),
            root: boot::ROOT.get32(sector),
        };
        geometry.is_valid().then_some(geometry)
    }

    pub fn is_valid(&self) -> bool {
        let has_sizes = SECTOR_SHIFTS.contains(&self.sector_shift)
            && self.sector_shift + self.cluster_shift <= MAX_CLUSTER_SHIFT
            && (1..=2).contains(&self.fats)
            && (1..=MAX_CLUSTERS).contains(&self.count)
            && self.length < 1 << (62 - self.sector_shift);
        has_sizes
            && u64::from(self.fat_offset) >= 2 * REGION_SECTORS
            && self.fat(0).len >= 4 * u64::from(self.clusters().end())
            && self.fat(self.fats - 1).end() <= self.units().origin
            && self.heap().end() <= self.bytes(self.length)
            && self.clusters().contains(self.root)
    }

    /// The boot sector's fields that hold it.
    pub fn fields(&self) -> [(FieldDef, u64); 9] {
        [
            (boot::LENGTH, self.length),
            (boot::FAT_OFFSET, self.fat_offset.into()),
            (boot::FAT_LENGTH, self.fat_length.into()),
            (boot::HEAP_OFFSET, self.heap_offset.into()),
            (boot::COUNT, self.count.into()),
            (boot::ROOT, self.root.into()),
            (boot::SECTOR_SHIFT, self.sector_shift.into()),
            (boot::CLUSTER_SHIFT, self.cluster_shift.into()),
            (boot::FATS, self.fats.into()),
        ]
    }

    pub fn bytes(&self, sectors: impl Into<u64>) -> u64 {
        sectors.into() << self.sector_shift
    }

    /// The main boot region (0) or its backup (1).
    pub fn boot_region(&self, copy: u64) -> Span {
        Span::new(self.bytes(copy * REGION_SECTORS), self.bytes(REGION_SECTORS))
    }

    pub fn fat(&self, copy: u32) -> Span {
        let len = self.bytes(self.fat_length);
        Span::new(self.bytes(self.fat_offset) + u64::from(copy) * len, len)
    }

    /// The entries of `clusters` in the active FAT.
    pub fn entries(&self, clusters: Extent) -> Span {
        let start = self.fat(self.active).start + 4 * u64::from(clusters.start);
        Span::new(start, 4 * u64::from(clusters.len))
    }

    pub fn clusters(&self) -> Extent {
        Extent::new(FIRST_CLUSTER, self.count)
    }

    pub fn units(&self) -> Units {
        Units {
            noun: "cluster",
            size: 1 << (self.sector_shift + self.cluster_shift),
            range: self.clusters(),
            origin: self.bytes(self.heap_offset),
        }
    }

    pub fn heap(&self) -> Span {
        self.units().span(self.clusters())
    }

    /// How many bytes of a bitmap count.
    pub fn bitmap_size(&self) -> u64 {
        u64::from(self.count).div_ceil(8)
    }

    /// The same volume, ending within `bytes`.
    pub fn shrunk_to(&self, bytes: u64) -> Self {
        let length = bytes >> self.sector_shift;
        let count = length.saturating_sub(self.heap_offset.into()) >> self.cluster_shift;
        Self { length, count: count.min(self.count.into()) as u32, ..*self }
    }
}
