//! Sets that no path leads to: deleted ones, and those in the directories of an older volume.
//!
//! Deleting clears only the in-use bits and the bitmap. A run is still stated, and a chain is often
//! still in the FAT. A directory that has lost its chain goes on in the cluster that completes its
//! last set, or else in the one after its last file. Files are left to [`crate::recover::unchained`].

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

use super::geometry::Geometry;
use super::layout::{MAX_DIRECTORY, kind};
use super::set::{self, Allocation, MAX_SET, Raw, Set};
use super::table::Fat;
use crate::device::{Device, Span};
use crate::model::{Extent, Flags, Kind, NodeId, Runs, Times, Volume};
use crate::recover::content::Expected;
use crate::recover::unchained::{self, File, Grid};

/// How many stray clusters are tried as the next of a directory.
const LOOK_AHEAD: usize = 64;

/// Adds the deleted sets of every directory, and all that is below deleted directories.
pub fn add_deleted(device: &dyn Device, volume: &mut Volume, geometry: Geometry) {
    let mut reader = Reader::new(device, volume, Some(Fat::new(device, geometry)), None);
    for dir in reader.volume.ids() {
        if reader.volume[dir].is_dir() {
            reader.read_tree(dir, false);
        }
    }
    reader.place_files();
}

/// Fills an empty volume with the directories in the clusters `strays`, and returns the times of
/// their entries. The root is the one that lists a bitmap; the other tops become orphans.
pub fn add_strays(
    device: &dyn Device,
    volume: &mut Volume,
    strays: &[u32],
) -> HashMap<NodeId, Times> {
    let mut reader = Reader::new(device, volume, None, Some(strays.iter().copied().collect()));
    let mut children = HashSet::default();
    for &cluster in strays {
        for (_, set) in file_sets(&reader.slots_of(&[Extent::unit(cluster)]), true) {
            children.extend(Set(&set).is_dir().then(|| Set(&set).allocation().first));
        }
    }
    let mut tops = strays.to_vec();
    tops.sort_by_key(|top| children.contains(top));
    for top in tops {
        if !reader.is_available(top) {
            continue;
        }
        let clusters = reader.chainless_directory(top, u32::MAX, &children);
        let lists_bitmap =
            reader.slots_of(&clusters[..1]).iter().any(|slot| slot[0] == kind::BITMAP);
        let dir = if lists_bitmap && reader.volume.extents(NodeId::ROOT).is_empty() {
            NodeId::ROOT
        } else {
            unchained::add_lost_directory(reader.volume, top)
        };
        reader.volume.set_extents(dir, &clusters);
        reader.read_tree(dir, true);
    }
    reader.place_files()
}

/// The deleted sets among `slots`, or with `all` the others too: each with its index, and as it was
/// while in use.
pub fn file_sets(slots: &[Raw], all: bool) -> impl Iterator<Item = (usize, Vec<Raw>)> + '_ {
    (0..slots.len()).filter_map(move |index| match set::undeleted(&slots[index..]) {
        None if all => Some((index, Set::sealed_file(&slots[index..])?.0.to_vec())),
        deleted => Some((index, deleted?)),
    })
}

struct Reader<'a> {
    device: &'a dyn Device,
    volume: &'a mut Volume,
    fat: Option<Fat<'a>>,
    /// The clusters that may be taken for directories, if not every free one.
    strays: Option<BTreeSet<u32>>,
    entered: HashSet<u32>,
    nodes: Vec<NodeId>,
    files: Vec<File>,
    times: HashMap<NodeId, Times>,
}

impl<'a> Reader<'a> {
    fn new(
        device: &'a dyn Device,
        volume: &'a mut Volume,
        fat: Option<Fat<'a>>,
        strays: Option<BTreeSet<u32>>,
    ) -> Self {
        let (entered, nodes, files, times) = Default::default();
        Self { device, volume, fat, strays, entered, nodes, files, times }
    }

    fn place_files(self) -> HashMap<NodeId, Times> {
        unchained::place_at_a_glance(self.device, self.volume, &self.nodes, &self.files);
        self.times
    }

    fn slots_of(&self, clusters: &[Extent]) -> Vec<Raw> {
        let mut slots = Vec::new();
        for span in
            clusters.iter().filter(|run| !run.is_hole()).map(|&run| self.volume.units.span(run))
        {
            // A cluster may have 32 MiB, of which the first sector is in use.
            for part in span.chunks(64 << 10) {
                if part.start >= self.device.len()
                    || size_of_val(&slots[..]) as u64 >= MAX_DIRECTORY
                {
                    return slots;
                }
                let bytes = self.device.bytes(part);
                slots.extend(bytes.as_chunks().0);
                if crate::device::all_zero(&bytes) {
                    return slots;
                }
            }
        }
        slots
    }

    fn is_available(&self, cluster: u32) -> bool {
        let head = Span::new(self.volume.units.offset(cluster), 512);
        let is_there = match &self.strays {
            Some(strays) => strays.contains(&cluster) && self.volume.units.range.contains(cluster),
            None => self.volume.is_free(cluster) && set::holds_entries(&self.device.bytes(head)),
        };
        is_there && !self.entered.contains(&cluster)
    }

    fn read_tree(&mut self, top: NodeId, all: bool) {
        let mut pending = vec![top];
        while let Some(dir) = pending.pop() {
            let slots = self.slots_of(self.volume.extents(dir));
            for (index, set) in file_sets(&slots, all || dir != top) {
                let is_deleted =
                    !set::is_in_use(&slots[index]) || self.volume[dir].flags.has(Flags::DELETED);
                let node = self.add(dir, Set(&set), is_deleted);
                (self.volume[node].slot, self.volume[node].number) =
                    (index as u32, set.len() as u32);
                if Set(&set).is_dir() {
                    pending.push(node);
                }
            }
        }
    }

    fn add(&mut self, dir: NodeId, set: Set, is_deleted: bool) -> NodeId {
        let (allocation, name, times) = (set.allocation(), set.name(), set::times(&set.0[0]));
        let node = self.volume.add(dir, &name, if set.is_dir() { Kind::Dir } else { Kind::File });
        self.volume[node].size = allocation.size;
        self.volume[node].flags.set(Flags::DELETED, is_deleted);
        if set.valid_length() < allocation.size {
            self.volume.valid_lengths.insert(node, set.valid_length());
        }
        if self.strays.is_some() {
            self.times.insert(node, times);
        }
        let units = self.volume.units;
        if set.is_dir() {
            let clusters = self.directory(allocation);
            self.volume.set_extents(node, &clusters);
            self.volume[node].flags.set(Flags::GONE, clusters.is_empty());
        } else if let Some(chain) = self.stale_chain(allocation).filter(|chain| chain.len() > 1) {
            self.volume.set_extents(node, &chain);
            self.volume.mark_guessed(node, 0, "its clusters are free, but its old chain survives");
        } else if allocation.size > 0 {
            let first = Some(allocation.first).filter(|&first| units.range.contains(first));
            self.nodes.push(node);
            self.files.push(File {
                starts: first.map(|first| units.offset(first)).into_iter().collect(),
                size: allocation.size,
                grid: Grid::of(units, 0, self.device.len()),
                expected: Expected::of(&name),
                lifetime: times.into(),
                is_deleted,
                is_contiguous: allocation.is_contiguous,
                is_former: false,
            });
        }
        node
    }

    /// The chain that the FAT still has, if it fits the size and all its clusters are free.
    fn stale_chain(&self, allocation: Allocation) -> Option<Vec<Extent>> {
        if allocation.is_contiguous {
            return None;
        }
        let wanted = self.volume.units.holding(allocation.size);
        let chain = self.fat.as_ref()?.follow(allocation.first, wanted);
        (chain.fits(wanted) && chain.runs.without(&self.volume.free).is_empty())
            .then_some(chain.runs)
    }

    fn directory(&mut self, allocation: Allocation) -> Vec<Extent> {
        let wanted = self.volume.units.holding(allocation.size.min(MAX_DIRECTORY));
        if !self.is_available(allocation.first) {
            return Vec::new();
        }
        let run = allocation.is_contiguous.then(|| vec![Extent::new(allocation.first, wanted)]);
        let Some(stated) = run.or_else(|| self.stale_chain(allocation)) else {
            return self.chainless_directory(allocation.first, wanted, &HashSet::default());
        };
        let mut clusters = Vec::new();
        for cluster in stated.into_iter().flat_map(Extent::units) {
            if !self.is_available(cluster) {
                break;
            }
            self.entered.insert(cluster);
            Extent::unit(cluster).push_onto(&mut clusters);
        }
        clusters
    }

    /// At most `most` clusters from `first` on. None of them but that is one of the `starts`.
    fn chainless_directory(&mut self, first: u32, most: u32, starts: &HashSet<u32>) -> Vec<Extent> {
        let (mut clusters, mut next) = (Vec::new(), Some(first));
        while let Some(cluster) = next {
            self.entered.insert(cluster);
            Extent::unit(cluster).push_onto(&mut clusters);
            next = if clusters.total() < most { self.continuation(cluster, starts) } else { None };
        }
        clusters
    }

    fn continuation(&self, cluster: u32, starts: &HashSet<u32>) -> Option<u32> {
        let slots = self.slots_of(&[Extent::unit(cluster)]);
        if slots.last()?[0] == 0 {
            return None;
        }
        let last_file = file_sets(&slots, true).last();
        let whole_sets = last_file.as_ref().map_or(0, |(index, set)| index + set.len());
        let cut = &slots[whole_sets.max(slots.len().saturating_sub(MAX_SET))..];
        let is_cut = cut.iter().any(|slot| slot[0] | kind::IN_USE == kind::FILE);
        let after_files = last_file.map_or(cluster + 1, |(_, set)| {
            let Allocation { first, size, .. } = Set(&set).allocation();
            first.saturating_add(self.volume.units.holding(size))
        });
        let further =
            self.strays.iter().flat_map(|strays| strays.range(cluster..).take(LOOK_AHEAD));
        let mut candidates = [after_files, cluster + 1].into_iter().chain(further.copied());
        candidates.find(|&candidate| {
            if !self.is_available(candidate) || starts.contains(&candidate) {
                return false;
            }
            let head = self.device.bytes(Span::new(self.volume.units.offset(candidate), 512));
            let joined = [cut, head.as_chunks().0].concat();
            match file_sets(&joined, true).next() {
                Some((index, _)) if is_cut => index < cut.len(),
                Some((_, set)) => {
                    candidate == after_files || Set(&set).allocation().first == after_files
                }
                None => false,
            }
        })
    }
}
