//! Clusters that are marked as used, and that nothing owns.
//!
//! Most files have no chain, so neighbours that lose their entries become one run. Given the loose
//! clusters, this decides where one file ends and the next begins. It believes, in this order: a
//! deleted set that states just such clusters; a chain that lies wholly in them; the signature of
//! a known type of file; and, where entries were lost, the padding after a file's last byte.
//!
//! For example, 40-49 is loose, and 40 and 46 both start like a JPEG. That gives two found files.

use foldhash::{HashMap, HashSet};

use super::reading::{EntryLoss, Reading};
use crate::format::exfat::set::{self, Allocation, Raw, Set};
use crate::model::{Code, Extent, NodeId, Runs};
use crate::recover::boundaries::{ends_in, is_unwritten};
use crate::recover::budget::Budget;
use crate::recover::chains::Next;
use crate::recover::found::Leftovers;
use crate::text;

impl Reading<'_> {
    /// The deleted sets that start at a loose cluster, each with its directory. A cluster that
    /// several start at is left out.
    pub(super) fn former_entries(&self) -> HashMap<u32, (NodeId, Vec<Raw>)> {
        let volume = &self.scan.volume;
        let (mut former, mut repeated) = (HashMap::default(), HashSet::default());
        for dir in volume.ids().filter(|&id| volume[id].is_dir()) {
            let slots = self.slots_in(volume.extents(dir));
            for set in (0..slots.len()).filter_map(|index| set::undeleted(&slots[index..])) {
                let first = Set(&set).allocation().first;
                if self.is_loose(Extent::unit(first)) && former.insert(first, (dir, set)).is_some()
                {
                    repeated.insert(first);
                }
            }
        }
        former.retain(|first, _| !repeated.contains(first));
        former
    }

    /// Takes `runs` from the loose clusters without giving them to a node.
    fn set_aside(&mut self, runs: &[Extent]) {
        for &run in runs {
            self.taken.insert(run);
        }
    }

    pub(super) fn keep_lost_clusters(&mut self) {
        let loose = self.loose();
        if loose.is_empty() {
            return;
        }
        let unknown = self.unknown_clusters();
        let links = self.fat.links(loose.without(&unknown).into_iter());
        self.scan.volume.bad = links.bad.clone();
        self.set_aside(&links.bad);
        self.release_unknown(&loose, &unknown);
        if self.loose().is_empty() {
            return;
        }
        self.restore_former_files(&unknown);

        let mut lost = Leftovers::default();
        let entered: HashSet<u32> = links.runs.iter().filter_map(|run| run.next().unit()).collect();
        for run in links
            .runs
            .iter()
            .filter(|run| run.next().unit().is_some_and(|next| next != run.extent.end()))
        {
            if !entered.contains(&run.extent.start) {
                self.keep_chain(run.extent.start, &mut lost);
            }
        }
        for mut run in self.loose() {
            while run.len > 0 {
                let len = self.keep_first_file(run, &mut lost);
                run = Extent::between(run.start + len, run.end());
            }
        }
        let Some(&first) = lost.extents.first() else { return };
        if self.has_destroyed_links {
            for &node in &lost.kept {
                if !self.starts_file(self.scan.volume.extents(node)[0].start) {
                    let why = "it may be only a piece of a file whose links are destroyed";
                    self.scan.volume.mark_guessed(node, 0, why);
                }
            }
        }
        let units = self.scan.volume.units;
        let message = format!(
            "nothing owns {}, marked used: {}",
            units.count(lost.extents.total()),
            units.name(&lost.extents)
        );
        let span = self.bit_span(first.start);
        lost.report(&mut self.scan, Code::BitmapMarksUsed, message, span);
    }

    /// Where the bitmap is unknown, a cluster without an owner is free. Only if entries were lost
    /// too may one that holds data be a file.
    fn release_unknown(&mut self, loose: &[Extent], unknown: &[Extent]) {
        let unowned = loose.without(&[self.clusters()].without(unknown));
        let mut kept = Vec::new();
        if self.entry_loss > EntryLoss::None {
            kept = self.search(&unowned, |cluster| !is_unwritten(&self.scan, cluster));
        }
        if self.entry_loss == EntryLoss::Possible && !kept.is_empty() {
            kept = kept.without(&self.clusters_of_deleted_files());
            // On so weak a sign, a well-used card is not filled up with its own old data.
            let free: u32 = self.taken.runs(self.clusters(), false).map(|run| run.len).sum();
            let budget = Budget::new("keeping data that no directory lists", (free / 2).into());
            if !budget.spend(kept.total().into()) {
                for run in kept.drain(..) {
                    budget.leave_unsearched(run);
                }
            }
            budget.report(&mut self.scan);
        }
        for run in unowned.without(&kept) {
            self.marked.remove(run);
        }
    }

    /// The loose clusters whose content a deleted set explains, in order.
    fn clusters_of_deleted_files(&self) -> Vec<Extent> {
        let allocations =
            self.former_entries().into_values().map(|(_, set)| Set(&set).allocation());
        let intact = allocations.filter(|&one| self.ends_as_stated(one) == Some(true));
        Extent::merged(intact.filter_map(|one| self.runs_of(one)).flatten())
    }

    /// A deletion or a move that was cut off leaves a deleted set whose clusters are still marked.
    /// The set may also be an older file's, so the content must end where it says.
    fn restore_former_files(&mut self, unknown: &[Extent]) {
        let mut former: Vec<_> = self.former_entries().into_iter().collect();
        former.sort_unstable_by_key(|&(first, _)| first);
        let starts: HashSet<u32> = former.iter().map(|&(first, _)| first).collect();
        for (first, (home, set)) in former {
            let allocation @ Allocation { size, .. } = Set(&set).allocation();
            let Some(runs) = self.runs_of(allocation) else { continue };
            let Some(&last) = runs.last() else { continue };
            if Set(&set).is_dir() || !self.fits_loose(allocation) || runs.without(unknown) != runs {
                continue;
            }
            let is_sure = match self.ends_as_stated(allocation) {
                Some(true) => !self.ends().has_earlier_end(last.last(), size),
                None if starts.contains(&last.end()) || !self.is_followed_by_data(allocation) => {
                    false
                }
                _ => continue,
            };
            self.set_aside(&runs);
            let node = self.scan.found_file(&runs, size);
            self.scan.volume.set_name(node, &Set(&set).name());
            self.scan.volume.homes.insert(node, home);
            if !is_sure {
                let why =
                    "its name and size are from a deleted entry, which may be an older file's";
                self.scan.volume.mark_guessed(node, size, why);
            }
            let bytes = text::count(size, "byte");
            let why = format!("its entry is deleted, but its {bytes} are still marked used");
            let span = self.bit_span(first);
            self.scan.report_orphan(Code::Orphaned, node, Some(home), &why, span);
        }
    }

    /// Where the bitmap is unknown, a lost directory may be one from before the card was formatted.
    pub(super) fn doubt_unconfirmed_files(&mut self) {
        let (volume, unknown) = (&self.scan.volume, self.unknown_clusters());
        if unknown.is_empty() || volume[NodeId::ORPHANS].parent() == NodeId::NONE {
            return;
        }
        let tops = volume.children(NodeId::ORPHANS).iter().copied();
        let tops = tops.filter(|&top| volume.extents(top).without(&unknown).is_empty());
        let is_unconfirmed = |&node: &NodeId| {
            let ends = |last: &Extent| ends_in(&self.scan, volume[node].size, last.last());
            !volume[node].is_dir()
                && volume
                    .extents(node)
                    .last()
                    .is_some_and(|last| !last.is_hole() && ends(last) == Some(false))
        };
        let below = tops.flat_map(|top| volume.walk(top)).map(|(node, _)| node);
        for node in below.filter(is_unconfirmed).collect::<Vec<_>>() {
            let why = "its data does not end at its size, so its entry may be from an older volume";
            self.scan.volume.mark_guessed(node, 0, why);
        }
    }

    /// Keeps the chain from `first` as a file, if it is whole and loose.
    fn keep_chain(&mut self, first: u32, lost: &mut Leftovers) {
        let chain = self.fat.follow(first, u32::MAX);
        if chain.stop == Next::End && self.loose_part(&chain.runs) == chain.runs {
            self.keep(&chain.runs, lost);
        }
    }

    /// Keeps the first file of a loose run, and returns its length.
    fn keep_first_file(&mut self, run: Extent, lost: &mut Leftovers) -> u32 {
        let (file, is_by_padding) =
            self.ends().first_file_in(run, self.entry_loss > EntryLoss::None);
        let kept = lost.kept.len();
        self.keep(&[file], lost);
        let is_unsure = [file].without(&self.unknown_clusters()) != [file];
        let size = self.scan.volume.units.bytes(file.len);
        for &node in &lost.kept[kept..] {
            if is_unsure {
                self.scan.volume.mark_guessed(
                    node,
                    0,
                    "it may be a file, or only old data in free space",
                );
            } else if is_by_padding || file.len > 1 || !self.ends().is_whole_file(file.start) {
                self.scan.volume.mark_guessed(
                    node,
                    size,
                    "no chain shows that it is one whole file",
                );
            }
        }
        file.len
    }

    fn keep(&mut self, runs: &[Extent], lost: &mut Leftovers) {
        self.set_aside(runs);
        lost.take(&mut self.scan, runs, u32::MAX, |scan, part| {
            scan.volume.units.bytes(part.total())
        });
    }
}
