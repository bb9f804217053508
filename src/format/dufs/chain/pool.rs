//! The clusters of destroyed ranges that no chain has been given yet.

use std::collections::{BTreeMap, BTreeSet};

use crate::editor::FreeSpace;
use crate::format::dufs::content::ClusterContent;
use crate::model::Extent;

pub struct Pool {
    left: FreeSpace,
    /// Those that are not blank, with their used bytes.
    data: BTreeMap<u32, u32>,
    /// The same, by used bytes.
    by_used: BTreeSet<(u32, u32)>,
}

impl Pool {
    pub fn new(clusters: &[Extent], content: &dyn ClusterContent) -> Self {
        let data = content.data_in(clusters);
        let by_used = data.iter().map(|&(cluster, used)| (used, cluster)).collect();
        Self { left: FreeSpace::new(clusters), data: data.into_iter().collect(), by_used }
    }

    pub fn len(&self) -> u32 {
        self.left.total()
    }

    pub fn has_data(&self) -> bool {
        !self.data.is_empty()
    }

    fn is_data(&self, cluster: u32) -> bool {
        self.data.contains_key(&cluster)
    }

    pub fn take(&mut self, extent: Extent) -> Extent {
        if extent.len > 0 {
            self.left.remove(extent);
        }
        while let Some((&cluster, &used)) = self.data.range(extent.units()).next() {
            self.data.remove(&cluster);
            self.by_used.remove(&(used, cluster));
        }
        extent
    }

    /// The first cluster at or after `near`, or else the first of all, with just `used` bytes.
    pub fn ending(&self, used: u32, near: u32) -> Option<u32> {
        let from = |start| self.by_used.range((used, start)..=(used, u32::MAX)).next();
        from(near).or_else(|| from(0)).map(|&(_, cluster)| cluster)
    }

    /// Takes the data at the start of `gap`, up to `limit` clusters.
    pub fn take_from_start(&mut self, gap: Extent, limit: u32) -> Extent {
        let len = gap.units().take(limit as usize).take_while(|&at| self.is_data(at)).count();
        self.take(Extent::new(gap.start, len as u32))
    }

    /// Takes the data at the end of `gap`, up to `limit` clusters.
    pub fn take_from_end(&mut self, gap: Extent, limit: u32) -> Extent {
        let clusters = gap.units().rev().take(limit as usize);
        let len = clusters.take_while(|&at| self.is_data(at)).count() as u32;
        self.take(Extent::new(gap.end() - len, len))
    }

    /// Takes the first cluster with data at or after `near`, or else the first of all.
    pub fn take_data(&mut self, near: u32) -> Option<Extent> {
        let (&cluster, _) = self.data.range(near..).next().or(self.data.first_key_value())?;
        Some(self.take(Extent::unit(cluster)))
    }

    /// Takes up to `limit` clusters in one run: from `near` on, or else from the longest.
    pub fn take_any(&mut self, near: u32, limit: u32) -> Option<Extent> {
        let nearby = self.left.run_at(near).map(|run| Extent::between(near, run.end()));
        let run = nearby.or(self.left.largest())?;
        Some(self.take(Extent::new(run.start, run.len.min(limit))))
    }

    /// The clusters with data that are left, and their used bytes.
    pub fn into_data(self) -> Vec<(u32, u32)> {
        self.data.into_iter().collect()
    }
}
