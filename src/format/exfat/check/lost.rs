//! Clusters that are marked as used, and that nothing owns.
//!
//! Most files have no chain, so neighbours that lose their entries become one run. Given the loose
//! clusters, this decides where one file ends and the next begins. It believes, in this order: a
//! deleted set that states just such clusters; a chain that lies wholly in them; the signature of
//! a known type of file; and, where entries were lost, the padding after a file's last byte.
//!
//! For example, 40-49 is loose, and 40 and 46 both start like a JPEG. That gives two found files.

use foldhash::{HashMap, HashSet};

use super::reading::Reading;
use crate::device::{Span, all_zero, used_length};
use crate::format::exfat::set::{self, Raw, Set};
use crate::model::{Code, Extent, NodeId, Runs};
use crate::recover::chains::Next;
use crate::recover::found::{Leftovers, guess_extension};
use crate::text;

/// Fewer zeros than this at the end of a cluster are common inside binary data.
const MIN_PADDING: u64 = 8;
/// Each cluster that is looked at costs a read. A longer run is looked at only this far.
const MAX_LOOKS: u32 = 1 << 20;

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

    fn starts_file(&self, cluster: u32) -> bool {
        !matches!(guess_extension(&self.first_sector(cluster)), "txt" | "bin")
    }

    fn is_padded(&self, cluster: u32) -> bool {
        let end = self.scan.volume.units.span(Extent::unit(cluster)).end();
        all_zero(&self.scan.device.bytes(Span::new(end - MIN_PADDING, MIN_PADDING)))
    }

    /// The first file of a loose run, and whether only padding shows where it ends.
    pub(super) fn first_file_in(&self, run: Extent, by_padding: bool) -> (Extent, bool) {
        let units = self.scan.volume.units;
        let mut at = run.start.saturating_add(1);
        while at < run.end().min(run.start.saturating_add(MAX_LOOKS)) {
            // Holes of the image start no file.
            let Some(data) = self.scan.device.next_data(units.offset(at)) else { break };
            let written = units.at(data.start).unwrap_or(u32::MAX)
                ..units.at(data.end()).unwrap_or(u32::MAX).max(at + 1);
            for cluster in written.clone().take_while(|&cluster| cluster < run.end()) {
                if self.starts_file(cluster) {
                    return (Extent::between(run.start, cluster), false);
                }
                if by_padding
                    && self.is_padded(cluster - 1)
                    && !all_zero(&self.first_sector(cluster))
                {
                    return (Extent::between(run.start, cluster), true);
                }
            }
            at = written.end;
        }
        (run, false)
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
        self.restore_former_files();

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
        let units = self.scan.volume.units;
        for run in loose.without(&[self.clusters()].without(unknown)) {
            self.marked.remove(run);
            if !self.has_lost_entries {
                continue;
            }
            for data in self.scan.device.data_in(units.span(run)) {
                let first = units.at(data.start).unwrap_or(run.start);
                for cluster in first..=units.at(data.end() - 1).unwrap_or(first) {
                    if !all_zero(&self.first_sector(cluster))
                        || !self.scan.is_blank(&[Extent::unit(cluster)])
                    {
                        self.marked.insert(Extent::unit(cluster));
                    }
                }
            }
        }
    }

    /// A deletion or a move that was cut off leaves a deleted set whose clusters are still marked.
    /// The set may also be an older file's, so its content must end at the very byte that it states.
    fn restore_former_files(&mut self) {
        let mut former: Vec<_> = self.former_entries().into_iter().collect();
        former.sort_unstable_by_key(|&(first, _)| first);
        let units = self.scan.volume.units;
        for (first, (home, set)) in former {
            let allocation = Set(&set).allocation();
            let Some(runs) = self.runs_of(allocation) else { continue };
            let Some(last) = runs.last() else { continue };
            let used = used_length(&self.scan.unit_content(last.last())) as u64;
            let ends_right =
                used < units.size.into() && units.bytes(runs.total() - 1) + used == allocation.size;
            if Set(&set).is_dir() || !ends_right || !self.fits_loose(allocation) {
                continue;
            }
            self.set_aside(&runs);
            let node = self.scan.found_file(&runs, allocation.size);
            self.scan.volume.set_name(node, &Set(&set).name());
            self.scan.volume.homes.insert(node, home);
            let why = format!(
                "its entry is deleted, but its {} are still marked used",
                text::count(allocation.size, "byte")
            );
            let span = self.bit_span(first);
            self.scan.report_orphan(Code::Orphaned, node, Some(home), &why, span);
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
        let (file, is_by_padding) = self.first_file_in(run, self.has_lost_entries);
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
            } else if is_by_padding || file.len > 1 {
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
