//! What the table and the rest of the tree add to the clues to a directory's next unit.

use foldhash::HashMap;

use super::walk::{BrokenDirectory, TreeWalk};
use crate::model::NodeId;
use crate::recover::chains::Next;
use crate::recover::directory::UnitContent;
use crate::recover::directory::next_unit::{Clue, DirectoryEnd, NextUnit, choose, nearest};

/// Of more pieces than this, only the nearest are tried for a directory, since each is read whole.
/// One that is left over becomes a found directory, so its files keep their names.
const MAX_PIECES: usize = 32;

/// The piece that comes next in a directory.
#[derive(Clone, Copy)]
pub(super) struct NextPiece {
    pub piece: u32,
    pub is_certain: bool,
}

impl TreeWalk<'_, '_, '_> {
    pub(super) fn match_pieces(
        &mut self,
        broken: &[BrokenDirectory],
        pieces: &[u32],
    ) -> HashMap<NodeId, NextPiece> {
        let (mut possible, mut open) = (Vec::new(), HashMap::default());
        for one in broken {
            let Some(last) = one.sure.last().map(|run| run.last()) else { continue };
            if pieces.is_empty() || !self.is_full(last) {
                continue;
            }
            // An overwritten unit only looks full, so its end mark is believed.
            if self.chains.links.next(last) == Next::End
                && matches!(self.content(last), UnitContent::Foreign | UnitContent::Blank)
            {
                continue;
            }
            open.insert(last, one.claim.node);
            let end = self.end_at(last);
            for &next in nearest(pieces, last, MAX_PIECES) {
                let clue = self.clue(one.claim.node, end, next);
                possible.extend(clue.map(|clue| NextUnit { last, next, clue }));
            }
        }
        let shared = possible.iter().filter(|pair| pair.clue == Clue::SharedEntry);
        self.pieces_with_shared_name.extend(shared.map(|pair| pair.next));
        let may_be_anothers = |piece| self.unread_leading_to(piece).next().is_some();
        let mut matches = HashMap::default();
        for (NextUnit { last, next, clue }, has_rival) in choose(possible, may_be_anothers) {
            let is_certain = clue <= Clue::SharedLink && !has_rival;
            matches
                .extend(open.remove(&last).map(|dir| (dir, NextPiece { piece: next, is_certain })));
        }
        if open.keys().any(|&last| self.chains.links.next(last) != Next::End) {
            self.candidates.skip(pieces.len().saturating_sub(MAX_PIECES) as u64);
        }
        matches
    }

    fn end_at(&self, unit: u32) -> DirectoryEnd {
        DirectoryEnd { unit, last_file: self.format.files_in(self.scan, unit).pop() }
    }

    fn clue_in_content(&self, end: DirectoryEnd, piece: u32) -> Option<Clue> {
        let first_file = || self.format.files_in(self.scan, piece).first().map(|file| file.start);
        end.clue(piece, self.format.entry_continues(self.scan, end.unit, piece), first_file)
    }

    /// The strongest reason why `piece` follows the `end` of `dir`; `None` if something rules it out.
    fn clue(&self, dir: NodeId, end: DirectoryEnd, piece: u32) -> Option<Clue> {
        let link = self.chains.links.next(end.unit);
        // A free unit may hold an old piece. It is no candidate where the table is intact.
        let is_stale =
            self.chains.links.next(piece) == Next::Free && (link != Next::Free || piece < end.unit);
        let parent = self.format.parent_named_in(self.scan, piece);
        if is_stale || parent.is_some_and(|parent| parent != self.as_parent(dir)) {
            return None;
        }
        let mut clue = self.clue_in_content(end, piece)?;
        if clue == Clue::Entry {
            for other in self.unread_leading_to(piece) {
                if self.clue_in_content(self.end_at(other), piece) == Some(Clue::EntryAndPlace) {
                    return None;
                }
                clue = Clue::SharedEntry;
            }
            if self.pieces_with_shared_name.contains(&piece) {
                clue = Clue::SharedEntry;
            }
        }
        Some(clue.min(match link {
            _ if parent.is_some() => Clue::NamedByChild,
            Next::Unit(next) if next == piece => Clue::SharedLink,
            Next::End => Clue::Full,
            _ => Clue::BrokenLink,
        }))
    }

    /// The units from which an entry continues in `piece`, in directories that are still to be read.
    fn unread_leading_to(&self, piece: u32) -> impl Iterator<Item = u32> {
        let nearest = self.unlinked_pieces.range(..piece).rev().take(2 * MAX_PIECES).copied();
        nearest.filter(move |&unit| {
            !self.chains.is_taken(unit)
                && self.format.entry_continues(self.scan, unit, piece) == Some(true)
        })
    }
}
