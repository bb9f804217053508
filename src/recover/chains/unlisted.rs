//! Files that have lost both their entry and their links.
//!
//! What no file takes of a destroyed stretch is usually free space. Given the units that are left
//! there, this decides whether directories have lost entries too, and if so, which units to keep.
//!
//! For example, the entries for 100-199 are gone, and so is a sector of `/DCIM`. The files that are
//! still listed take 100-149. Photos start at 150 and 170, and nothing was written from 190 on. So
//! 150-169 and 170-189 are kept, each as a guess.

use super::claim::Resolution;
use super::content::{is_unwritten, signature};
use super::destroyed::Sectors;
use super::solver::{Chains, Stretch};
use crate::check::Scan;
use crate::model::{Condition, Extent, NodeId, Runs};
use crate::recover::destroyed::Fill;

/// Each unit costs a read, and a card takes about a minute for so many. More is a case for `rescue`.
const MAX_SEARCHED: u32 = 1 << 17;

impl Chains<'_> {
    /// The unknown units to keep, in order and cut where files start, if entries are lost. They
    /// take the place of `gaps`, which may hold pieces of the files that are listed.
    pub(super) fn unlisted_files(&self, scan: &Scan, gaps: &[Extent]) -> Option<Vec<Extent>> {
        if self.destroyed.is_empty() || !self.has_lost_entries(scan) {
            return None;
        }
        let reaches = self.destroyed.iter().map(|&stretch| self.reach_of(stretch));
        let unclaimed = reaches.flat_map(|units| self.taken.runs(units, false));
        let areas = Extent::merged(unclaimed.chain(gaps.iter().copied()));
        if areas.total() > MAX_SEARCHED {
            return None;
        }
        let mut files = Vec::new();
        for area in areas {
            let mut open: Option<Extent> = None;
            for unit in area.units() {
                if self.is_taken(unit) {
                    files.extend(open.take());
                } else if !is_unwritten(scan, unit) {
                    if signature(scan, unit).is_some() {
                        files.extend(open.take());
                    }
                    open = Some(Extent::between(open.map_or(unit, |file| file.start), unit + 1));
                }
            }
            files.extend(open);
        }
        Some(files)
    }

    fn has_lost_entries(&self, scan: &Scan) -> bool {
        let volume = &scan.volume;
        let is_cut =
            |&id: &NodeId| volume[id].is_dir() && volume.condition(id) == Condition::Incomplete;
        // Zeros at the end of a directory show only by the chains that they leave behind. Beside
        // zeros in the table, though, those chains are as likely to be from a power cut, and beside
        // files that lay in pieces, to be those pieces.
        let has_stray_chains = || {
            !self.has_files_in_pieces()
                && self.destroyed.iter().all(|stretch| stretch.fill != Fill::Zeros)
                && !self.heads().is_empty()
        };
        // A weak sign counts only in a directory that lies in a stretch, or has a file in one.
        let may_be_cut_there = |resolution: &Resolution| {
            let node = resolution.claim.node;
            [node, volume[node].parent()].iter().any(|dir| self.cut_directories.contains_key(dir))
                && resolution.chain.iter().any(|&run| self.stretch_at(run).is_some())
        };
        !self.foreign_in_directories.is_empty()
            || self.is_any_directory_cut()
            || self.resolutions.iter().any(may_be_cut_there)
            || volume.damage.keys().any(is_cut)
            || has_stray_chains()
    }

    /// Zeros run on into free space. Unless something follows them, they count only up to the last
    /// sector that a file leads into.
    fn reach_of(&self, Stretch { units, fill }: Stretch) -> Extent {
        if fill != Fill::Zeros || self.links.run_at(units.end()).is_some() {
            return units;
        }
        let sectors = Sectors::new(self.links.range, self.rules);
        let last = self.taken.runs(units, true).last().map_or(units.start, |run| run.last());
        Extent::between(units.start, sectors.touching(sectors.of(last)).end().min(units.end()))
    }
}
