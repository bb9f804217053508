//! Comparing the bitmap with the clusters that the directories own.
//!
//! The first step finds its destroyed sectors. One sector has the bits of 4,096 clusters.
//!
//! - *Zeros* are destroyed if they hold the bitmap's own bit, or if bits are set after them. At the
//!   end of the used space they are only a missing write, unless entries are lost too.
//! - *All ones* are destroyed if clusters without an owner start or stop exactly at the sector's edge,
//!   or continue past the last cluster. A real lost file does that once in 4,096 times.
//! - *Other data* disagrees with the owners every few clusters.
//!
//! For example, clusters 2-900 are owned, and the first sector is all FF. Clusters 901-4097 seem
//! lost, but 4098 is free. So the sector is erased, and they are free.

use super::cluster_map::EntryLoss;
use super::{ClusterMap, Heap};
use crate::check::Scan;
use crate::device::{Span, all_zero};
use crate::format::exfat::bitmap;
use crate::format::exfat::layout::{SLOT, kind};
use crate::format::exfat::set::{Set, is_noise};
use crate::format::exfat::system::SystemNodes;
use crate::model::{Action, Code, Extent, Finding, Fix, NodeId, Runs};
use crate::recover::destroyed::{DestroyedUnits, Fill, SECTOR};

/// Random bits change every second cluster, so a quarter of the clusters start a wrong run. Half
/// of that is far more than a real volume's lost files make.
const NOISE_SHARE: u32 = 8;
/// That share of 128 clusters. The last sector may have fewer, too few to judge by a share.
const MIN_NOISE_RUNS: u32 = 128 / NOISE_SHARE;

pub struct BitmapCheck<'a, 'd> {
    pub scan: &'a mut Scan<'d>,
    pub heap: &'d Heap<'d>,
    pub map: &'a mut ClusterMap<'d>,
    pub system: &'a SystemNodes,
}

impl BitmapCheck<'_, '_> {
    /// The clusters that are owned, but marked free.
    fn unmarked(&self) -> Vec<Extent> {
        self.map.taken.without(&self.map.marked).runs(self.heap.clusters, true).collect()
    }

    fn bitmap_sector(&self, index: u64) -> (Extent, Vec<u8>) {
        let span = Span::new(index * SECTOR, SECTOR);
        let mut bytes = vec![0; SECTOR as usize];
        if let Some(at) = self.scan.volume.offset_in(self.system.bitmap, span.start) {
            self.scan.device.read(at, &mut bytes);
        }
        (bitmap::bits(self.heap.clusters).entries_in(span), bytes)
    }

    pub fn find_destroyed(&mut self, has_damaged_directories: bool) {
        if self.map.marked == self.map.taken {
            return;
        }
        let volume = &self.scan.volume;
        let directories = volume.ids().filter(|&id| volume[id].is_dir());
        let signs = directories.map(|dir| self.entry_loss_in(dir));
        self.map.entry_loss = signs.fold(self.map.entry_loss, EntryLoss::max);
        if self.system.replaces_bitmap {
            return;
        }
        let wrong = Extent::merged(self.map.unclaimed().into_iter().chain(self.unmarked()));
        let (bits, mut next, mut destroyed) = (bitmap::bits(self.heap.clusters), 0, Vec::new());
        for run in wrong {
            let mut index = bits.sector_of(run.start).max(next);
            // A lost run that stops at the edge of a sector may continue in the next.
            while index <= bits.sector_of(run.end().min(self.heap.clusters.last())) {
                let (mut clusters, bytes) = self.bitmap_sector(index);
                let fill = Fill::of(&bytes);
                index += 1;
                while fill != Fill::Noise
                    && let (more, bytes) = self.bitmap_sector(index)
                    && more.len > 0
                    && Fill::of(&bytes) == fill
                {
                    clusters.len += more.len;
                    index += 1;
                }
                if self.is_destroyed(clusters, fill, has_damaged_directories) {
                    destroyed.push(DestroyedUnits { units: clusters, fill });
                }
            }
            next = index;
        }
        self.map.unknown = DestroyedUnits::merged(destroyed);
        for clusters in self.map.unknown_clusters() {
            self.map.marked.insert(clusters);
        }
    }

    /// How likely it is, from its slots, that a directory has lost entries.
    fn entry_loss_in(&self, dir: NodeId) -> EntryLoss {
        const SLOTS: usize = (SECTOR / SLOT) as usize;
        let slots = self.heap.slots_in(self.scan.volume.extents(dir));
        let end = slots.iter().position(|slot| slot[0] == kind::END).unwrap_or(slots.len());
        let sectors = slots.chunks(SLOTS);
        let has_hidden_sets = (end..slots.len()).any(|at| Set::valid_file(&slots[at..]).is_some());
        let is_zeroed = end % SLOTS == 0
            && (end as u64) < self.scan.volume.readable_len(dir) / SLOT
            && all_zero(slots[end..slots.len().min(end + SLOTS)].as_flattened());
        if sectors.take(end.div_ceil(SLOTS)).any(is_noise) || is_zeroed && has_hidden_sets {
            EntryLoss::Likely
        } else if is_zeroed {
            EntryLoss::Possible
        } else {
            EntryLoss::None
        }
    }

    fn is_destroyed(&self, clusters: Extent, fill: Fill, has_damaged_directories: bool) -> bool {
        let after = Extent::between(clusters.end(), self.heap.clusters.end());
        let is_lost = |cluster: u32| self.map.is_unclaimed(cluster);
        match fill {
            Fill::Zeros => {
                let own = self.scan.volume.first_unit(self.system.bitmap);
                own.is_some_and(|own| clusters.contains(own))
                    || self.map.marked.overlaps(after)
                    || is_lost(clusters.start - 1)
                    || self.map.entry_loss == EntryLoss::Likely && self.map.taken.overlaps(clusters)
            }
            Fill::Erased => {
                // Sectors that are really full may be on either side of the erased ones.
                let mut edges = (clusters.start..=clusters.end()).step_by(8 * SECTOR as usize);
                let is_edge = |edge: u32| {
                    is_lost(edge) != is_lost(edge - 1)
                        && !self.map.taken.contains(if is_lost(edge) { edge - 1 } else { edge })
                };
                edges.any(is_edge)
                    || after.len == 0 && !clusters.len.is_multiple_of(8 * SECTOR as u32)
            }
            Fill::Noise => {
                let [unmarked, lost] = [true, false].map(|is_owned| {
                    let runs = self.map.taken.runs(clusters, is_owned);
                    runs.flat_map(|run| self.map.marked.runs(run, !is_owned)).count() as u32
                });
                // Files that lost their entries leave many runs too, but no owned cluster is marked free.
                let may_be_files = unmarked == 0
                    && (self.map.entry_loss == EntryLoss::Likely || has_damaged_directories);
                unmarked + lost >= MIN_NOISE_RUNS.max(clusters.len / NOISE_SHARE) && !may_be_files
            }
        }
    }

    /// Sets the free space, and reports the bits that disagree with it.
    pub fn report(&mut self) {
        self.map.flush();
        let range = self.heap.clusters;
        self.scan.volume.free = self.map.taken.runs(range, false).collect();
        if self.system.replaces_bitmap
            || self.map.unknown.is_empty() && self.map.marked == self.map.taken
        {
            return;
        }
        for DestroyedUnits { units, fill } in self.map.unknown.clone() {
            self.report_unknown(units, fill);
        }
        let unmarked = self.unmarked().without(&self.map.unknown_clusters());
        let Some(first) = unmarked.first() else { return };
        let volume = &self.scan.volume;
        let (count, name) = (volume.units.count(unmarked.total()), volume.units.name(&unmarked));
        let message = format!("the bitmap marks {count} in use as free: {name}");
        let marking = |&run: &Extent| bitmap::marking(volume, self.system.bitmap, run);
        let actions: Vec<Action> = unmarked.iter().flat_map(marking).collect();
        let mut finding = Finding::new(Code::BitmapMarksFree, message).at(bitmap::span_of(
            &self.scan.volume,
            self.system.bitmap,
            first.start,
        ));
        finding.others =
            self.owners_in(&unmarked).into_iter().map(|node| (Some(node), None)).collect();
        self.scan.report(finding.fix(Fix::new("mark them as used", actions)));
    }

    /// The files and directories with a cluster in the sorted `runs`.
    fn owners_in(&self, runs: &[Extent]) -> Vec<NodeId> {
        let volume = &self.scan.volume;
        let is_touched =
            |&id: &NodeId| volume.extents(id).without(runs).total() < volume.extents(id).total();
        volume.owning_ids().filter(|&id| !volume.is_system(id)).filter(is_touched).collect()
    }

    fn report_unknown(&mut self, clusters: Extent, fill: Fill) {
        let (volume, bytes) = (&self.scan.volume, bitmap::bytes_of(clusters));
        let (mut actions, mut position, mut span) = (Vec::new(), bytes.start, None);
        for (at, len) in volume.locate(self.system.bitmap, bytes) {
            let right = bitmap::render(Span::new(position, len), self.heap.clusters, &volume.free);
            position += len;
            if let Some(at) = at {
                span = span.or(Some(Span::new(at, len)));
                actions.push(Action::Write { at, bytes: right });
            }
        }
        let fix = Fix::new("rebuild them from the directories", actions);
        self.scan.report_destroyed("the bitmap", (span.unwrap_or_default(), fill), &[], fix);
    }
}
