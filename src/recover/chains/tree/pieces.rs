//! Directories whose chain may break off, and the lost pieces that complete them.
//!
//! A directory has no size, so a full last unit is the only sign that more may follow. This gathers
//! such directories and the loose units that hold entries, and joins those that [`super::joins`] pairs.

use foldhash::HashSet;

use super::joins::NextPiece;
use super::walk::{BrokenDirectory, TreeWalk};
use crate::model::{Extent, Runs};
use crate::recover::chains::solver::Stop;
use crate::recover::chains::{Claim, LostEntries, Next};
use crate::recover::directory::UnitContent;

/// How far past a free unit its directory's next piece is looked for, where the table is not known
/// to be destroyed. That is 64 sectors of a FAT16 table. Beyond it, free means free.
const MAX_FREE: u32 = 1 << 14;

impl TreeWalk<'_, '_, '_> {
    /// Goes on from where `chain` stopped, through free units that hold entries. Says what it did.
    pub(super) fn extend_through_free(
        &mut self,
        chain: &mut Vec<Extent>,
        mut stop: Stop,
    ) -> String {
        let mut revived = Vec::new();
        while let Stop::Free(unit) = stop
            && chain.total() < self.format.max_units()
            && chain.position(unit).is_none()
            && (chain.is_empty() || self.content(unit) == UnitContent::Entries)
        {
            Extent::unit(unit).push_onto(chain);
            Extent::unit(unit).push_onto(&mut revived);
            let next = unit + 1;
            let is_open = self.chains.links.range.contains(next)
                && !self.chains.is_taken(next)
                && !self.directory_starts.contains(&next)
                && self.chains.links.next(next) == Next::Free;
            // Where no unit says that it starts a directory, the next may be another's first.
            let is_open = is_open
                && (self.format.marks_starts()
                    || self.format.entry_continues(self.scan, unit, next) != Some(false));
            stop = if is_open && self.is_full(unit) { Stop::Free(next) } else { Stop::Invalid };
        }
        if revived.is_empty() {
            return String::new();
        }
        format!("allocate {} again", self.scan.volume.units.name(&revived))
    }

    /// Reads a directory, unless one of its links may be the wrong one.
    pub(super) fn read_or_defer(&mut self, claim: Claim, chain: Vec<Extent>, how: String) {
        let (mut sure, mut contested) = (chain.clone(), Vec::new());
        for (position, unit) in (0..).zip(chain.iter().flat_map(|run| run.units())).skip(1) {
            let holds_entries = self.content(unit) == UnitContent::Entries;
            let links = self.chains.links;
            let is_junction =
                self.junctions.get_or_insert_with(|| links.junctions()).contains(&unit);
            if !holds_entries || is_junction {
                sure = chain.part(0, position);
                if holds_entries {
                    contested = chain.part(position, u32::MAX);
                }
                break;
            }
        }
        // An end mark after a full unit may be a wrong link too.
        if sure == chain && chain.last().is_none_or(|last| !self.is_full(last.last())) {
            return self.read(claim, chain, &how);
        }
        self.chains.take(&sure.joined(&contested));
        self.scan.volume.set_extents(claim.node, &sure);
        if sure.iter().any(|&run| !self.chains.links.unallocated_in(run).is_empty()) {
            self.chains.taken_total = None;
        }
        self.broken.push(BrokenDirectory { claim, sure, contested, how });
    }

    pub(super) fn complete_broken(&mut self, heads: &[(u32, UnitContent)]) {
        let broken = std::mem::take(&mut self.broken);
        self.search_after(&broken);
        let mut pieces: Vec<u32> = self.unlinked_pieces.iter().copied().collect();
        pieces.retain(|unit| !self.directory_starts.contains(unit));
        pieces.extend(heads.iter().map(|&(head, _)| head));
        pieces.retain(|&unit| {
            !self.chains.is_taken(unit) && self.content(unit) == UnitContent::Entries
        });
        // A subdirectory that has lost its dot entries looks like a piece, and its entry is not read yet.
        if !pieces.is_empty() {
            let unread = broken.iter().flat_map(|one| &one.sure).flat_map(|run| run.units());
            let listed: HashSet<u32> =
                unread.flat_map(|unit| self.format.subdirectories_in(self.scan, unit)).collect();
            pieces.retain(|unit| !listed.contains(unit));
        }
        // A piece without a table entry is no head, but a link to it says as well whose it is. That
        // directory may not have been reached yet.
        if pieces.iter().any(|unit| self.unlinked_pieces.contains(unit)) {
            let linked = self.linked_from_loose_directories();
            pieces.retain(|unit| !linked.contains(unit));
        }
        pieces.sort_unstable();
        let matches = self.match_pieces(&broken, &pieces);
        // Those with a piece go first, since another's wrong link may lead to it.
        let (matched, others): (Vec<_>, Vec<_>) =
            broken.into_iter().partition(|one| matches.contains_key(&one.claim.node));
        for one in matched.into_iter().chain(others) {
            let piece = matches.get(&one.claim.node).copied();
            self.complete(one, piece);
        }
    }

    /// The units without a table entry that a loose unit of some directory links to.
    fn linked_from_loose_directories(&mut self) -> HashSet<u32> {
        let mut linked = HashSet::default();
        for last in self.chains.loose().into_iter().map(|piece| piece.last()) {
            if let Next::Unit(next) = self.chains.links.next(last)
                && self.unlinked_pieces.contains(&next)
                && matches!(self.content(last), UnitContent::Entries | UnitContent::Start { .. })
            {
                linked.insert(next);
            }
        }
        linked
    }

    /// Goes on into `piece`, or else as the link says.
    fn complete(
        &mut self,
        BrokenDirectory { claim, sure, contested, how }: BrokenDirectory,
        mut piece: Option<NextPiece>,
    ) {
        let link = sure.last().map_or(Next::End, |last| self.chains.links.next(last.last()));
        if piece.is_some_and(|found| !found.is_certain) && contested.is_empty() {
            // A link to an overwritten unit, with entries behind that, is better than a guess.
            let (linked, _) = self.chains.trace(link, self.format.max_units() - sure.total());
            if self.plausible_length(&linked) > 1 {
                piece = None;
            }
        }
        let next = piece.map_or(link, |found| Next::Unit(found.piece));
        let (tail, stop) = self.chains.trace(next, self.format.max_units() - sure.total());
        let length = self.plausible_length(&tail);
        if let Some(dropped) = tail.part(length, 1).first() {
            self.chains.foreign_in_directories.insert(dropped.start);
        }
        let mut chain = sure.joined(&tail.part(0, length));
        if next != link && chain.total() == sure.total() + tail.total() {
            self.extend_through_free(&mut chain, stop);
        }
        self.chains.give_back(&sure);
        let added = chain.part(sure.total(), u32::MAX);
        let Some(last) = added.last() else { return self.read(claim, chain, &how) };
        if next == link {
            return self.read(claim, chain, &how);
        }
        if piece.is_some_and(|found| !found.is_certain) {
            self.guessed_from.entry(claim.node).or_insert(sure.total());
            // What lay between the two may be gone.
            self.chains.cut_directories.insert(claim.node, LostEntries::Possible);
        }
        let rejoined = format!("reconnect its lost {}", self.scan.volume.units.name(&added));
        let how = if how.is_empty() { rejoined } else { format!("{how}; {rejoined}") };
        if self.chains.links.next(last.last()) == Next::Free && !self.rounds.is_cut_short() {
            self.read_or_defer(claim, chain, how);
        } else {
            self.read(claim, chain, &how);
        }
    }

    /// Where a full unit has no table entry, the next unit of its directory may have none either.
    fn search_after(&mut self, broken: &[BrokenDirectory]) {
        let links = self.chains.links;
        let (mut areas, mut capped) = (Vec::new(), Vec::new());
        for last in broken.iter().filter_map(|one| one.sure.last()).map(|run| run.last()) {
            if links.next(last) != Next::Free || !self.is_full(last) {
                continue;
            }
            let end = match self.chains.destroyed_at(Extent::unit(last)) {
                Some(index) => self.chains.destroyed[index].units.end(),
                None => last.saturating_add(MAX_FREE).min(links.range.end()),
            };
            let after = links.unallocated_in(Extent::between(last, end));
            areas.extend(after.first());
            capped.extend(after.first().filter(|area| area.len == MAX_FREE));
        }
        self.search(&Extent::merged(areas), true);
        // The directory's files would lie there too, so a blank end shows that nothing was missed.
        capped.retain(|area: &Extent| {
            self.unlinked_pieces.range(area.start..area.end()).next().is_none()
                && !self.scan.is_blank(&[Extent::unit(area.last())])
        });
        self.candidates.skip(capped.len() as u64);
    }

    /// How many units of `tail` belong to a directory. Foreign data with entries after it is an
    /// overwritten unit; without, it is where the chain went wrong.
    fn plausible_length(&mut self, tail: &[Extent]) -> u32 {
        let (mut length, mut is_foreign) = (0, false);
        for (count, unit) in (1..).zip(tail.iter().flat_map(|run| run.units())) {
            match self.content(unit) {
                UnitContent::Start { .. } => break,
                UnitContent::Entries => (length, is_foreign) = (count, false),
                UnitContent::Blank if !is_foreign => length = count,
                UnitContent::Blank | UnitContent::Foreign => is_foreign = true,
            }
        }
        length
    }
}
