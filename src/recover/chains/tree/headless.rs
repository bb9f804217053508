//! Lost directories whose first unit is destroyed, so that they start like a file.
//!
//! For example, nothing leads to the chain 40, 57, 90, and unit 40 is noise. But unit 57 lists a file
//! of three units from 58, and just such a chain is lost. So this is a directory, and its files get
//! their names back. A disk image in a lost file has entries too, but they fit no chain of ours.

use super::directories::Look;
use super::walk::Walk;
use crate::device::Span;
use crate::model::{Code, Extent, Runs};
use crate::recover::boundaries::{is_padded, signature};
use crate::recover::chains::Next;
use crate::recover::chains::solver::Stop;
use crate::recover::destroyed::{SECTOR, is_erased};

impl Walk<'_, '_, '_> {
    pub(super) fn is_headless_directory(&mut self, head: u32) -> bool {
        let (chain, stop) = self.chains.trace(Next::Unit(head), self.format.max_units());
        let len = chain.total();
        if len < 2 || stop == Stop::Limit || signature(self.scan, head).is_some() {
            return false;
        }
        // Most lost chains are files, so only a few units of each are read. A directory that is
        // missed is kept as a file.
        let mut positions = vec![1, 2, 3, len / 2, len - 2, len - 1];
        positions.retain(|position| (1..len).contains(position));
        positions.sort_unstable();
        positions.dedup();
        let units = positions.into_iter().flat_map(|position| chain.part(position, 1));
        units.map(|run| run.start).any(|unit| self.lists_lost_content(unit, head))
    }

    /// Whether `unit` lists a directory that names `head` as its parent, or files that fit lost chains.
    fn lists_lost_content(&mut self, unit: u32, head: u32) -> bool {
        if self.look(unit) != Look::Entries {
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
            (_, Stop::Free(unit)) => self.chains.stretch_at(Extent::unit(unit)).is_some(),
            _ => false,
        }
    }

    fn starts_erased(&self, unit: u32) -> bool {
        let units = self.scan.volume.units;
        let sector = Span::new(units.offset(unit), SECTOR.min(units.size.into()));
        is_erased(&self.scan.device.sparse_bytes(sector))
    }

    /// Notes the lost chains that may be directories of which nothing is left, so that they are not
    /// passed off as files. Where directories have lost entries, that is a chain that is erased, or
    /// a single unit without the padding that ends nearly every file.
    pub(super) fn note_overwritten_directories(&mut self) {
        let has_lost_entries = self.scan.findings.has(Code::SectorsDestroyed)
            || !self.chains.foreign_in_directories.is_empty();
        if !has_lost_entries && self.named_as_parents.is_empty() {
            return;
        }
        for head in self.chains.heads() {
            let is_single = self.chains.links.next(head) == Next::End;
            let may_be_directory = self.named_as_parents.contains(&head)
                || has_lost_entries
                    && (is_single && !is_padded(self.scan, head) || self.starts_erased(head));
            if may_be_directory {
                self.chains.foreign_in_directories.insert(head);
            }
        }
    }
}
