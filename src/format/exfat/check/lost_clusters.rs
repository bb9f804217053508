//! Clusters that are marked as used, but that no file owns.
//!
//! Most files have no chain, so neighbours that lose their entries become one run. To find where one
//! ends and the next starts, this uses, in order: a deleted set that describes exactly such clusters,
//! a chain, the signature of a known file type, and (if entries were lost) the padding after a file.
//!
//! For example, 40-49 is unclaimed, and 40 and 46 both start like a JPEG. That gives two found files.

use foldhash::{HashMap, HashSet};

use super::cluster_map::EntryLoss;
use super::{ClusterMap, Heap};
use crate::check::Scan;
use crate::format::exfat::bitmap;
use crate::format::exfat::layout::{SLOT, UNITS_PER_SLOT};
use crate::format::exfat::set::{self, Allocation, MIN_FILE_SET, Raw, Set};
use crate::format::exfat::system::SystemNodes;
use crate::model::{Code, Extent, NodeId, Runs, Volume};
use crate::recover::boundaries::{ends_in, is_unwritten};
use crate::recover::budget::Budget;
use crate::recover::chains::Next;
use crate::recover::found::Leftovers;
use crate::text;

const MAY_BE_PART: &str = "it may be only part of a file, or several files";

/// The deleted sets that start at an unclaimed cluster, each with its directory. A cluster that
/// several start at is left out.
pub fn deleted_sets(volume: &Volume, map: &ClusterMap) -> HashMap<u32, (NodeId, Vec<Raw>)> {
    let (mut deleted, mut repeated) = (HashMap::default(), HashSet::default());
    for dir in volume.ids().filter(|&id| volume[id].is_dir()) {
        let slots = map.heap.slots_in(volume.extents(dir));
        for set in (0..slots.len()).filter_map(|index| set::undeleted(&slots[index..])) {
            let first = Set(&set).allocation().first;
            if map.is_unclaimed(first) && deleted.insert(first, (dir, set)).is_some() {
                repeated.insert(first);
            }
        }
    }
    deleted.retain(|first, _| !repeated.contains(first));
    deleted
}

/// Where the bitmap is unknown, a lost directory may be one from before the card was formatted.
pub fn doubt_unconfirmed_files(scan: &mut Scan, map: &ClusterMap) {
    let (volume, unknown) = (&scan.volume, map.unknown_clusters());
    if unknown.is_empty() || volume[NodeId::ORPHANS].parent() == NodeId::NONE {
        return;
    }
    let tops = volume.children(NodeId::ORPHANS).iter().copied();
    let tops = tops.filter(|&top| volume.extents(top).without(&unknown).is_empty());
    let is_unconfirmed = |&node: &NodeId| {
        let runs = volume.extents(node);
        let last = runs.last().filter(|_| !runs.iter().any(|run| run.is_hole()));
        let ends = last.and_then(|last| ends_in(scan, volume[node].size, last.last()));
        // Some types end in zeros, such as ZIP. Only their validator can confirm the size.
        let is_valid = || map.heap.ends(scan).ends_at(runs, volume[node].size);
        !volume[node].is_dir() && ends == Some(false) && is_valid() != Some(true)
    };
    let below = tops.flat_map(|top| volume.walk(top)).map(|(node, _)| node);
    for node in below.filter(is_unconfirmed).collect::<Vec<_>>() {
        let why = "its data does not match its size, so it may be from before a format";
        scan.volume.mark_guessed(node, 0, why);
    }
}

pub struct LostClusters<'a, 'd> {
    pub scan: &'a mut Scan<'d>,
    pub heap: &'d Heap<'d>,
    pub map: &'a mut ClusterMap<'d>,
    pub system: &'a SystemNodes,
}

impl LostClusters<'_, '_> {
    /// Takes `runs` from the unclaimed clusters without giving them to a node.
    fn set_aside(&mut self, runs: &[Extent]) {
        for &run in runs {
            self.map.taken.insert(run);
        }
    }

    pub fn keep_all(&mut self, has_destroyed_links: bool, unverified: &HashSet<NodeId>) {
        let unclaimed = self.map.unclaimed();
        if unclaimed.is_empty() {
            return;
        }
        let unknown = self.map.unknown_clusters();
        let links = self.heap.fat.links(unclaimed.without(&unknown).into_iter());
        self.scan.volume.bad = links.bad.clone();
        self.set_aside(&links.bad);
        self.release_unknown(&unclaimed, &unknown);
        if self.map.unclaimed().is_empty() {
            return;
        }
        self.restore_deleted_files(&unknown);

        let mut lost = Leftovers::default();
        let entered: HashSet<u32> = links.runs.iter().filter_map(|run| run.next().unit()).collect();
        for run in &links.runs {
            let jumps = run.next().unit().is_some_and(|next| next != run.extent.end());
            if jumps && !entered.contains(&run.extent.start) {
                self.keep_chain(run.extent.start, &mut lost);
            }
        }
        let mut files = Vec::new();
        let by_padding = self.map.entry_loss > EntryLoss::None;
        for mut run in self.map.unclaimed() {
            while run.len > 0 {
                let (file, is_by_padding) =
                    self.heap.ends(self.scan).first_file_in(run, by_padding);
                files.push((file, is_by_padding));
                run = Extent::between(file.end(), run.end());
            }
        }
        self.leave_space(&mut files, &unknown);
        for (file, is_by_padding) in files.into_iter().filter(|(file, _)| file.len > 0) {
            self.keep_run(file, is_by_padding, &mut lost);
        }
        let Some(&first) = lost.extents.first() else { return };
        // A file with a damaged entry may be longer than it says.
        let last_runs = unverified.iter().filter_map(|&node| self.scan.volume.extents(node).last());
        let doubtful_ends: HashSet<u32> = last_runs.map(|run| run.end()).collect();
        for &node in &lost.kept {
            let start = self.scan.volume.extents(node)[0].start;
            let may_be_tail = has_destroyed_links || doubtful_ends.contains(&start);
            if may_be_tail && !self.heap.starts_file(start) {
                self.scan.volume.mark_guessed(node, 0, "it may be only the end of another file");
            }
        }
        let units = self.heap.units;
        let (count, name) = (units.count(lost.extents.total()), units.name(&lost.extents));
        let message = format!("no file owns {count} marked as used: {name}");
        let span = bitmap::span_of(&self.scan.volume, self.system.bitmap, first.start);
        lost.report(self.scan, Code::BitmapMarksUsed, message, span);
    }

    /// Where the bitmap is unknown, a cluster without an owner is free. But if entries were lost
    /// too, one that holds data may be a file.
    fn release_unknown(&mut self, unclaimed: &[Extent], unknown: &[Extent]) {
        let unowned = unclaimed.without(&[self.heap.clusters].without(unknown));
        let searched = if self.map.entry_loss > EntryLoss::None { &unowned[..] } else { &[] };
        let mut kept = self.heap.search(self.scan, searched, |at| !is_unwritten(self.scan, at));
        if self.map.entry_loss == EntryLoss::Possible && !kept.is_empty() {
            kept = kept.without(&self.clusters_of_deleted_files());
            // The sign is weak, so the card must stay usable: old data may take half of its free space.
            let free: u32 = self.map.taken.runs(self.heap.clusters, false).map(|run| run.len).sum();
            let budget = Budget::new("keeping data that no directory lists", (free / 2).into());
            if !budget.spend(kept.total().into()) {
                for run in kept.drain(..) {
                    budget.leave_unsearched(run);
                }
            }
            budget.report(self.scan);
        }
        for run in unowned.without(&kept) {
            self.map.marked.remove(run);
        }
    }

    /// The unclaimed clusters whose content a deleted set explains, in order.
    fn clusters_of_deleted_files(&self) -> Vec<Extent> {
        let sets = deleted_sets(&self.scan.volume, self.map).into_values();
        let is_intact = |&one: &Allocation| self.heap.ends_as_stated(self.scan, one) == Some(true);
        let intact = sets.map(|(_, set)| Set(&set).allocation()).filter(is_intact);
        Extent::merged(intact.filter_map(|one| self.heap.runs_of(one)).flatten())
    }

    /// An interrupted deletion or move leaves a deleted set whose clusters are still marked.
    /// The set may also be an older file's, so the content must end where it says.
    fn restore_deleted_files(&mut self, unknown: &[Extent]) {
        let mut deleted: Vec<_> = deleted_sets(&self.scan.volume, self.map).into_iter().collect();
        deleted.sort_unstable_by_key(|&(first, _)| first);
        let starts: HashSet<u32> = deleted.iter().map(|&(first, _)| first).collect();
        for (first, (home, set)) in deleted {
            let allocation @ Allocation { size, .. } = Set(&set).allocation();
            let Some(runs) = self.heap.runs_of(allocation) else { continue };
            let Some(&last) = runs.last() else { continue };
            if Set(&set).is_dir() || !self.map.fits(allocation) || runs.without(unknown) != runs {
                continue;
            }
            let is_sure = match self.heap.ends_as_stated(self.scan, allocation) {
                Some(true) => !self.heap.ends(self.scan).has_earlier_end(last.last(), size),
                None if starts.contains(&last.end()) => false,
                None if !self.map.is_followed_by_data(allocation) => false,
                _ => continue,
            };
            self.set_aside(&runs);
            let node = self.scan.found_file(&runs, size);
            self.scan.volume.set_name(node, &Set(&set).name());
            self.scan.volume.homes.insert(node, home);
            if !is_sure {
                let why = "its name and size come from a deleted entry, and may be wrong";
                self.scan.volume.mark_guessed(node, size, why);
            }
            let bytes = text::count(size, "byte");
            let why = format!("its entry is deleted, but its {bytes} are still marked as used");
            let span = bitmap::span_of(&self.scan.volume, self.system.bitmap, first);
            self.scan.report_orphan(Code::Orphaned, node, Some(home), &why, span);
        }
    }

    /// Keeps the chain from `first` as a file, if it is complete and unclaimed.
    fn keep_chain(&mut self, first: u32, lost: &mut Leftovers) {
        let (chain, ends) = (self.heap.fat.follow(first, u32::MAX), self.heap.ends(self.scan));
        let (Some(&head), Some(last)) = (chain.runs.first(), chain.runs.last()) else { return };
        if chain.stop != Next::End || self.map.unclaimed_chain(first) != chain.runs {
            return;
        }
        // Old links may lead from a file that is one run into another file's chain. A chain with no
        // signature and no padding may be a destroyed directory.
        let is_one_file = ends.first_file_in(head, true).0 == head
            && (self.heap.starts_file(first) || ends.is_whole_file(last.last()));
        let size = self.heap.units.bytes(chain.runs.total());
        self.keep(&chain.runs, (!is_one_file).then_some((size, MAY_BE_PART)), lost);
    }

    /// On a used card every cluster holds old data, so keeping all the `unknown` ones would leave no
    /// space for the repair itself. Drivers allocate upwards, so the last ones are the least likely
    /// to be a file's. They are given up, and the repair reports that as a loss.
    fn leave_space(&mut self, files: &mut [(Extent, bool)], unknown: &[Extent]) {
        let (volume, units) = (&self.scan.volume, self.heap.units);
        let (mut needed, mut slots) = (volume.cross_linked.total(), MIN_FILE_SET * files.len());
        for id in volume.owning_ids() {
            let present = volume.extents(id).iter().filter(|run| !run.is_hole()).map(|run| run.len);
            let wanted = units.holding(volume[id].size).max(volume[id].is_dir().into());
            needed = needed.saturating_add(wanted.saturating_sub(present.sum()));
            if volume[id].parent() == NodeId::ORPHANS {
                slots += MIN_FILE_SET + volume.name(id).len() / UNITS_PER_SLOT;
            }
        }
        // One more cluster lets the root grow.
        let needed = needed.saturating_add(units.holding(slots as u64 * SLOT) + 1);
        let free = self
            .map
            .marked
            .runs(units.range, false)
            .flat_map(|run| self.map.taken.runs(run, false));
        let mut lacking = needed.saturating_sub(free.map(|run| run.len).sum());
        let budget = Budget::new("keeping data that no directory lists", 0);
        for (file, _) in files.iter_mut().rev() {
            if lacking > 0 && [*file].without(unknown).is_empty() {
                let len = lacking.min(file.len);
                (file.len, lacking) = (file.len - len, lacking - len);
                self.map.marked.remove(Extent::new(file.end(), len));
                budget.leave_unsearched(Extent::new(file.end(), len));
            }
        }
        budget.report(self.scan);
    }

    fn keep_run(&mut self, file: Extent, is_by_padding: bool, lost: &mut Leftovers) {
        let ends = self.heap.ends(self.scan);
        let doubt = if [file].without(&self.map.unknown_clusters()) != [file] {
            Some((0, "it may be a file, or only old data in free space"))
        } else if is_by_padding || file.len > 1 || !ends.is_whole_file(file.start) {
            Some((self.heap.units.bytes(file.len), MAY_BE_PART))
        } else {
            None
        };
        self.keep(&[file], doubt, lost);
    }

    /// `doubt` is how many of the file's bytes are certain, and why it is a guess.
    fn keep(&mut self, runs: &[Extent], doubt: Option<(u64, &'static str)>, lost: &mut Leftovers) {
        self.set_aside(runs);
        let earlier = lost.kept.len();
        lost.take(self.scan, runs, u32::MAX, |scan, part| scan.volume.units.bytes(part.total()));
        if let Some((&node, (certain, why))) = lost.kept.get(earlier).zip(doubt) {
            self.scan.volume.mark_guessed(node, certain, why);
        }
    }
}
