//! Finding the pieces of directories that no link leads to. This reads content, so it reads little.

use super::directories::Look;
use super::walk::Walk;
use crate::model::{Extent, Runs};
use crate::recover::chains::Next;
use crate::recover::chains::solver::Stop;

/// How many units without a table entry are read in all. A card takes about a minute for so many.
const MAX_SEARCHED: u32 = 1 << 17;

impl Walk<'_, '_, '_> {
    /// The heads of loose chains that may be directories, with their looks.
    pub(super) fn lost_heads(&mut self) -> Vec<(u32, Look)> {
        let mut doubted: Vec<u32> =
            self.doubtful.iter().filter_map(|one| one.first.unit()).collect();
        doubted.sort_unstable();
        let mut found = Vec::new();
        // A directory mostly lies before its files, so going upwards spares looking at those.
        for head in self.chains.heads() {
            if self.lost_files.contains(&head) || doubted.binary_search(&head).is_ok() {
                continue;
            }
            let look = self.look(head);
            if let Look::Start { .. } = look {
                let (chain, _) = self.chains.trace(Next::Unit(head), self.format.max_units());
                for unit in chain.iter().flat_map(|run| run.units()) {
                    let files = self.format.files_in(self.scan, unit);
                    self.lost_files.extend(files.iter().map(|file| file.start));
                }
            }
            found.push((head, look));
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
        let mut done = Vec::new();
        let mut left = MAX_SEARCHED.saturating_sub(self.searched.total());
        for area in gaps.into_iter().chain(rest) {
            let allowed = Extent::new(area.start, area.len.min(left));
            self.chains.gave_up_search |= wanted && allowed != area;
            left -= allowed.len;
            for unit in self.written_units(allowed) {
                if !self.chains.is_taken(unit)
                    && !starts.contains(&unit)
                    && matches!(self.look(unit), Look::Entries | Look::Start { .. })
                {
                    self.unlinked_pieces.insert(unit);
                }
            }
            done.push(allowed);
        }
        self.searched = Extent::merged(self.searched.iter().copied().chain(done));
    }

    /// The units of `area` that are not in a hole of the image.
    fn written_units(&self, area: Extent) -> Vec<u32> {
        let units = self.scan.volume.units;
        let data = self.scan.device.data_in(units.span(area));
        let runs = data.iter().filter_map(|span| {
            Some(Extent::between(units.at(span.start)?, units.at(span.end() - 1)? + 1))
        });
        Extent::merged(runs).into_iter().flat_map(|run| run.units()).collect()
    }
}
