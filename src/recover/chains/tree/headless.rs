//! Lost directories whose first unit is destroyed, so that they start like a file.
//!
//! For example, nothing leads to the chain 40, 57, 90, and unit 40 is noise. But unit 57 lists a file
//! of three units from 58, and just such a chain is lost. So this is a directory, and its files get
//! their names back. A disk image in a lost file has entries too, but they fit no chain of ours.

use foldhash::HashSet;

use super::walk::TreeWalk;
use crate::model::{Extent, Runs};
use crate::recover::boundaries::{signature, written_units};
use crate::recover::chains::Next;
use crate::recover::chains::solver::Stop;
use crate::recover::directory::UnitContent;

impl TreeWalk<'_, '_, '_> {
    pub(super) fn is_headless_directory(&mut self, head: u32) -> bool {
        if self.lost_files.contains(&head) {
            return false;
        }
        let (chain, stop) = self.chains.trace(Next::Unit(head), self.format.max_units());
        if chain.total() < 2 || stop == Stop::Limit || signature(self.scan, head).is_some() {
            return false;
        }
        // Most lost chains are files, so one sector of each unit is read first.
        let written: Vec<u32> =
            chain.iter().flat_map(|&run| written_units(self.scan, run)).collect();
        written.into_iter().any(|unit| {
            unit != head
                && self.candidates.spend(1)
                && self.format.starts_like_entries(self.scan, unit)
                && self.lists_lost_content(unit, head)
        })
    }

    /// Whether `unit` lists a directory that names `head` as its parent, or files that fit lost chains.
    fn lists_lost_content(&mut self, unit: u32, head: u32) -> bool {
        if self.content(unit) != UnitContent::Entries {
            return false;
        }
        if self.format.parent_named_in(self.scan, unit) == Some(Some(head)) {
            return true;
        }
        let files = self.format.files_in(self.scan, unit);
        let fitting = files.iter().filter(|&&file| self.fits_lost_chain(file)).count();
        fitting > 0 && 2 * fitting >= files.len()
    }

    fn fits_lost_chain(&mut self, file: Extent) -> bool {
        match self.chains.trace(self.chains.links.pointer(file.start), file.len) {
            (chain, Stop::End) => chain.total() == file.len,
            (_, Stop::Free(unit)) => self.chains.destroyed_at(Extent::unit(unit)).is_some(),
            _ => false,
        }
    }

    /// A lost chain that a lost directory names as its parent was a directory, whatever it holds now.
    pub(super) fn note_overwritten_parents(&mut self, parents: HashSet<u32>) {
        if !parents.is_empty() {
            let heads = self.chains.heads().into_iter().filter(|head| parents.contains(head));
            self.chains.foreign_in_directories.extend(heads);
        }
    }
}
