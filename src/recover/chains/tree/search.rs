//! Finding the pieces of directories that no link leads to. This reads content, so it reads little.

use super::walk::TreeWalk;
use crate::model::{Extent, Runs};
use crate::recover::boundaries::written_units;
use crate::recover::chains::Next;
use crate::recover::chains::solver::Stop;
use crate::recover::directory::UnitContent;

/// An area up to this size is read whole. Of a larger one, only the first sector of each unit is:
/// that misses a piece whose first sector is destroyed too, whose files are then kept without names.
const READ_WHOLE: u64 = 256 << 20;

impl TreeWalk<'_, '_, '_> {
    /// The heads of loose chains that may be directories, with their looks.
    pub(super) fn lost_heads(&mut self) -> Vec<(u32, UnitContent)> {
        let mut doubted: Vec<u32> =
            self.doubtful.iter().filter_map(|one| one.first.unit()).collect();
        doubted.sort_unstable();
        let mut found = Vec::new();
        // A directory mostly lies before its files, so going upwards spares looking at those.
        for head in self.chains.heads() {
            if self.lost_files.contains(&head) || doubted.binary_search(&head).is_ok() {
                continue;
            }
            let content = self.content(head);
            if let UnitContent::Start { .. } = content {
                let (chain, _) = self.chains.trace(Next::Unit(head), self.format.max_units());
                for unit in chain.iter().flat_map(|run| run.units()) {
                    let files = self.format.files_in(self.scan, unit);
                    self.lost_files.extend(files.iter().map(|file| file.start));
                }
            }
            found.push((head, content));
        }
        found
    }

    /// Looks in `areas`, whose units have no table entry, for [`Self::unlinked_pieces`]. What files
    /// would take if they went straight on comes last, and only if a piece is `wanted`.
    pub(super) fn search(&mut self, areas: &[Extent], wanted: bool) {
        let areas = areas.without(&self.searched);
        if areas.is_empty() {
            return;
        }
        let mut likely_files = Vec::new();
        for claim in self.chains.suspects.clone() {
            if let (own, Stop::Free(unit)) = self.chains.trace(claim.first, u32::MAX) {
                let missing = claim.wanted.unwrap_or(0).saturating_sub(own.total());
                likely_files.push(Extent::new(unit, missing));
            }
        }
        let starts = self.chains.suspect_starts();
        let gaps = areas.without(&Extent::merged(likely_files));
        let rest = if wanted { areas.without(&gaps) } else { Vec::new() };
        let is_large = self.scan.volume.units.bytes(areas.total()) > READ_WHOLE;
        for &area in gaps.iter().chain(&rest) {
            for unit in written_units(self.scan, area) {
                let is_candidate = !self.chains.is_taken(unit)
                    && !starts.contains(&unit)
                    && (!is_large || self.format.starts_like_entries(self.scan, unit));
                if is_candidate
                    && matches!(
                        self.content(unit),
                        UnitContent::Entries | UnitContent::Start { .. }
                    )
                {
                    self.unlinked_pieces.insert(unit);
                }
            }
        }
        self.searched = Extent::merged(self.searched.iter().copied().chain(gaps).chain(rest));
    }
}
