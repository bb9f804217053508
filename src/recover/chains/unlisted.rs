//! Files that have lost both their entry and their links.
//!
//! What no file takes of a destroyed range is usually free space. Given the units that are left
//! there, this decides whether directories have lost entries too, and if so, which units to keep.
//!
//! For example, the entries for 100-199 are gone, and so is a sector of `/DCIM`. The files that are
//! still listed take 100-149. Photos start at 150 and 170, and nothing was written from 190 on. So
//! 150-169 and 170-189 are kept, each as a guess.

use super::claim::Resolution;
use super::destroyed::entry_array;
use super::solver::Chains;
use crate::check::Scan;
use crate::device::all_zero;
use crate::model::{Condition, Extent, NodeId, Runs};
use crate::progress::Progress;
use crate::recover::boundaries::{first_sector, is_unwritten};
use crate::recover::budget::Budget;
use crate::recover::content::signature_of;
use crate::recover::destroyed::{DestroyedUnits, Fill, is_erased};

/// Each unit costs a read, which a repair remembers. So many are 256 GiB in clusters of 32 KiB,
/// which is eight times the largest card that is sold with FAT32.
const MAX_SEARCHED: u64 = 1 << 23;
/// Blank units stay in a found file if data follows within so many bytes. That is the usual
/// allocation unit of an SD card, to which some cameras align their writes.
const MAX_BLANK: u64 = 4 << 20;
/// Flash and page caches write 4 KiB at a time, so as many sectors of a table are lost together.
const PAGE_SECTORS: u64 = 8;

impl Chains<'_> {
    /// The unknown units to keep, in order and cut where files start, if entries are lost. They
    /// take the place of `gaps`, which may hold pieces of the files that are listed.
    pub(super) fn unlisted_files(&self, scan: &mut Scan, gaps: &[Extent]) -> Option<Vec<Extent>> {
        if self.destroyed.is_empty() || !self.has_lost_entries(scan) {
            return None;
        }
        let areas = self.destroyed.iter().map(|&range| self.area_to_search(scan, range));
        let unclaimed = areas.flat_map(|units| self.taken.runs(units, false));
        let gaps = gaps.iter().flat_map(|&gap| self.taken.runs(gap, false));
        let areas = Extent::merged(unclaimed.chain(gaps));
        let budget = Budget::new("searching for files that have no entry", MAX_SEARCHED);
        let mut files = search(scan, &areas, &budget);
        self.leave_room_for_directory(scan, &mut files, &budget);
        budget.report(scan);
        Some(files)
    }

    /// On a used card every cluster holds old data, so the found files would leave no room for
    /// their directory. Allocators work upwards, so the volume's last units are the least likely to
    /// be a live file's. They are given up, as a loss that the repair declares.
    fn leave_room_for_directory(&self, scan: &Scan, files: &mut [Extent], budget: &Budget) {
        // An entry takes at most 64 bytes. One more unit lets the root grow.
        let needed = scan.volume.units.holding(64 * (files.len() as u64 + 2)) + 1;
        let free = self.links.free().without(files);
        let spare: u32 =
            free.iter().flat_map(|&run| self.taken.runs(run, false)).map(|run| run.len).sum();
        let lacking = needed.saturating_sub(spare);
        if let Some(last) = files.last_mut()
            && last.end() == self.links.range.end()
            && (1..last.len).contains(&lacking)
        {
            last.len -= lacking;
            budget.leave_unsearched(Extent::new(last.end(), lacking));
        }
    }

    /// Whether anything shows that directories have lost entries.
    fn has_lost_entries(&self, scan: &Scan) -> bool {
        let volume = &scan.volume;
        // Zeros at the end of a directory show only by the chains that they leave behind. Beside
        // zeros in the table, though, those chains are as likely to be from a power cut, and beside
        // fragmented files, to be their fragments. Then a directory must show signs of it too.
        let has_stray_chains = || {
            let is_only_cause = !self.has_fragmented_files
                && self.destroyed.iter().all(|range| range.fill != Fill::Zeros);
            (is_only_cause || !self.cut_directories.is_empty()) && !self.heads().is_empty()
        };
        // A weak sign counts only in a directory that lies in a range, or has a file in one.
        let may_be_cut_there = |resolution: &Resolution| {
            let node = resolution.claim.node;
            [node, volume[node].parent()].iter().any(|dir| self.cut_directories.contains_key(dir))
                && resolution.chain.iter().any(|&run| self.destroyed_at(run).is_some())
        };
        // Files that the solver had no budget left for may be anywhere in the unknown units.
        !self.has_budget()
            || !self.foreign_in_directories.is_empty()
            || self.is_any_directory_cut()
            || self.resolutions.iter().any(may_be_cut_there)
            || has_destroyed_directory(scan)
            || has_stray_chains()
    }

    /// Zeros run on into free space, which on a used card is full of old data. If nothing follows
    /// them, they count only for a page after the last sector that a file leads into, unless the
    /// damage is clearly more than a power cut leaves.
    fn area_to_search(
        &self,
        scan: &Scan,
        DestroyedUnits { units, fill }: DestroyedUnits,
    ) -> Extent {
        if fill != Fill::Zeros
            || self.links.run_at(units.end()).is_some()
            || self.rules.has_zeroed_head() && units.start == self.links.range.start
            || has_destroyed_directory(scan)
        {
            return units;
        }
        let sectors = entry_array(self.links.range, self.rules);
        let last = self.taken.runs(units, true).last().map_or(units.start, |run| run.last());
        let end = sectors.in_sector(sectors.sector_of(last) + PAGE_SECTORS - 1).end();
        Extent::between(units.start, end.min(units.end()))
    }
}

fn has_destroyed_directory(scan: &Scan) -> bool {
    let volume = &scan.volume;
    let is_cut =
        |&id: &NodeId| volume[id].is_dir() && volume.condition(id) == Condition::Incomplete;
    volume.damage.keys().any(is_cut)
}

/// The written units of `areas`, cut where files start.
fn search(scan: &Scan, areas: &[Extent], budget: &Budget) -> Vec<Extent> {
    let (units, progress) = (scan.volume.units, Progress::current());
    let written: Vec<Vec<Extent>> = areas.iter().map(|&area| scan.outside_holes(area)).collect();
    progress.start(written.iter().map(|runs| units.bytes(runs.total())).sum());
    let mut files = Vec::new();
    for runs in written {
        let mut open: Option<Extent> = None;
        for run in runs {
            for unit in run.units() {
                if progress.is_cancelled() || !budget.spend(1) {
                    budget.leave_unsearched(Extent::between(unit, run.end()));
                    break;
                }
                progress.advance(units.size.into());
                let start = first_sector(scan, unit);
                if (all_zero(&start) || is_erased(&start)) && is_unwritten(scan, unit) {
                    continue;
                }
                let is_far = |file: &mut Extent| units.bytes(unit - file.end()) > MAX_BLANK;
                files.extend(open.take_if(|file| is_far(file) || signature_of(&start).is_some()));
                open = Some(Extent::between(open.map_or(unit, |file| file.start), unit + 1));
            }
        }
        files.extend(open);
    }
    progress.start(0);
    files
}
