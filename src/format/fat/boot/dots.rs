//! What `.` entries tell of a volume whose boot sector is lost.
//!
//! A directory starts with a `.` entry that names its own cluster, so each ties a cluster number to
//! a byte offset. If cluster 3 is at byte 20,480 and cluster 10 at 34,816, then seven clusters take
//! 14,336 bytes: a cluster has 2,048, and the data area (cluster 2) starts at 18,432.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::format::data_area::DataArea;
use crate::format::fat::directory::slot::{DOTS, dot_cluster, slots};
use crate::format::fat::geometry::{FIRST_CLUSTER, Geometry, cluster_sizes};

/// The start of a directory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dot {
    pub offset: u64,
    /// The cluster that it says it is in.
    pub cluster: u32,
}

impl Dot {
    /// The directory that starts with `sector`, which lies at `offset`, if one does.
    pub fn at(offset: u64, sector: &[u8]) -> Option<Self> {
        let cluster = dot_cluster(sector, true)?;
        let has_parent = slots(sector).nth(1)?.name() == DOTS[1];
        (has_parent && cluster >= FIRST_CLUSTER).then_some(Self { offset, cluster })
    }

    /// The data area in which clusters of this size put the directory where it is.
    pub fn area(self, cluster_size: u32) -> Option<DataArea> {
        DataArea::placing(self.cluster, self.offset, cluster_size)
    }
}

impl DataArea {
    pub fn of(geometry: &Geometry) -> Self {
        Self { start: geometry.data_start(), cluster_size: geometry.cluster_size() }
    }

    pub fn holds(self, dot: Dot) -> bool {
        dot.area(self.cluster_size) == Some(self)
    }

    /// Every data area that two or more of `dots` agree on, with how many do, best first. There
    /// may be several: older volumes leave their directories, and image files have their own.
    pub fn fitting(dots: &[Dot]) -> Vec<(Self, usize)> {
        let mut support: BTreeMap<Self, usize> = BTreeMap::new();
        for dot in dots {
            for area in cluster_sizes().filter_map(|size| dot.area(size)) {
                *support.entry(area).or_default() += 1;
            }
        }
        let mut areas: Vec<_> = support.into_iter().filter(|&(_, count)| count >= 2).collect();
        areas.sort_by_key(|&(_, count)| Reverse(count));
        areas
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_directories_give_the_data_area_and_a_stray_one_does_not_spoil_it() {
        let dots = [(20_480, 3), (34_816, 10), (90_112, 7), (100_352, 42)]
            .map(|(offset, cluster)| Dot { offset, cluster });
        let area = DataArea { start: 18_432, cluster_size: 2048 };
        assert_eq!(DataArea::fitting(&dots), [(area, 3)]);
        assert_eq!(dots.map(|dot| area.holds(dot)), [true, true, false, true]);
        assert_eq!(DataArea::fitting(&dots[..1]), []);
    }
}
