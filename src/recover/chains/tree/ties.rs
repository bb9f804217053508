//! Which lost piece comes next in which directory.
//!
//! For example, `/DCIM` ends in the full unit 40, whose link is gone, and 90 and 95 hold entries. If
//! unit 40 ends in the middle of a long name and 95 starts with the rest of it, 95 is determined. If
//! nothing ties them and 90 is the only piece, it is joined, and its files' place is a guess.

use foldhash::{HashMap, HashSet};

use super::walk::{Broken, Walk, repeated};
use crate::model::NodeId;
use crate::recover::chains::Next;

/// Of more pieces than this, only the nearest are tried for a directory. One that is left over
/// becomes a found directory, so its files keep their names.
const MAX_PIECES: usize = 32;

/// What ties a piece to the end of a directory, the surest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tie {
    /// A long name runs on, and so does its place. Directories that were filled alike have the
    /// same short names, so the name alone may fit several.
    NameAndPlace,
    /// A long name runs from the one into the other.
    NameRunsOn,
    /// It is the very next unit.
    FollowsOn,
    /// It, or the first file that it lists, comes right after the last file listed so far. That is
    /// how a directory grows while files are written to it one by one.
    FollowsLastFile,
    /// The piece lists a subdirectory that names this directory as its parent.
    ChildNamesIt,
    /// The link leads there, though another link does too.
    Linked,
    /// A long name runs on, but so it does from a directory that has not been reached yet.
    SharedName,
    /// Only that this directory's link is broken, and so something may be missing.
    LinkBroken,
    /// Only that the directory's last unit is full.
    Full,
}

impl Tie {
    fn is_certain(self) -> bool {
        self <= Self::Linked
    }
}

/// The piece that comes next in a directory.
#[derive(Clone, Copy)]
pub(super) struct Match {
    pub piece: u32,
    /// Its tie is a sure one, and no other pairing has the same.
    pub is_certain: bool,
}

impl Walk<'_, '_, '_> {
    /// Pairs directories with pieces, the surest tie first, and of equal ties the nearest piece.
    pub(super) fn match_pieces(
        &mut self,
        broken: &[Broken],
        pieces: &[u32],
    ) -> HashMap<NodeId, Match> {
        let (mut pairs, mut untried) = (Vec::new(), Vec::new());
        let mut ties_of: HashMap<u32, Vec<Tie>> = HashMap::default();
        let mut choices_of: HashMap<NodeId, u32> = HashMap::default();
        for one in broken {
            let Some(last) = one.sure.last().map(|run| run.last()) else { continue };
            if pieces.is_empty() || !self.is_full(last) {
                continue;
            }
            if self.chains.links.next(last) != Next::End {
                untried.push((one.claim.node, pieces.len().saturating_sub(MAX_PIECES)));
            }
            let first =
                pieces.partition_point(|&piece| piece < last).saturating_sub(MAX_PIECES / 2);
            for &piece in pieces[first..].iter().take(MAX_PIECES) {
                if let Some(tie) = self.tie(one, last, piece) {
                    pairs.push((tie, piece.wrapping_sub(last), one.claim.node, piece));
                    ties_of.entry(piece).or_default().push(tie);
                    *choices_of.entry(one.claim.node).or_default() += 1;
                }
            }
        }
        pairs.sort_unstable();
        let shared = pairs.iter().filter(|&&(tie, ..)| tie == Tie::SharedName);
        self.pieces_with_shared_name.extend(shared.map(|&(.., piece)| piece));
        let (mut matches, mut given) = (HashMap::default(), HashSet::default());
        for equals in pairs.chunk_by(|a, b| a.0 == b.0) {
            let mut open = equals.to_vec();
            open.retain(|(_, _, node, piece)| {
                !matches.contains_key(node) && !given.contains(piece)
            });
            let torn_directories = repeated(open.iter().map(|&(_, _, node, _)| node.0));
            let torn_pieces = repeated(open.iter().map(|&(.., piece)| piece));
            for (tie, _, node, piece) in open {
                let rivals = ties_of[&piece].iter().filter(|&&other| other <= tie).count() - 1;
                let is_anothers = || self.unreached_leading_to(piece).next().is_some();
                let is_convincing = match tie {
                    // A broken link alone does not say which of several directories a piece is from.
                    Tie::LinkBroken => rivals == 0 && !is_anothers(),
                    Tie::Full => rivals == 0 && choices_of[&node] == 1 && !is_anothers(),
                    _ => true,
                };
                let is_torn = torn_directories.contains(&node.0) || torn_pieces.contains(&piece);
                if is_convincing && !matches.contains_key(&node) && given.insert(piece) {
                    matches.insert(node, Match { piece, is_certain: tie.is_certain() && !is_torn });
                }
            }
        }
        for (_, count) in untried.into_iter().filter(|(node, _)| !matches.contains_key(node)) {
            self.candidates.skip(count as u64);
        }
        matches
    }

    /// The surest tie of `piece` to the unit `last`; `None` if something rules it out.
    fn tie(&self, broken: &Broken, last: u32, piece: u32) -> Option<Tie> {
        let own = self.as_parent(broken.claim.node);
        let child_names_it = self.format.parent_named_in(self.scan, piece).map(|it| it == own);
        let name_runs_on = self.format.follows(self.scan, last, piece);
        let link = self.chains.links.next(last);
        // A free unit may hold an old piece. It is no candidate where the table still speaks.
        let is_stale =
            self.chains.links.next(piece) == Next::Free && (link != Next::Free || piece < last);
        if child_names_it == Some(false) || name_runs_on == Some(false) || is_stale {
            return None;
        }
        let is_placed = self.follows_last_file(last, piece);
        let mut is_name_shared = false;
        if name_runs_on.is_some() && piece != last + 1 && !is_placed {
            is_name_shared = self.pieces_with_shared_name.contains(&piece);
            for other in self.unreached_leading_to(piece) {
                if other + 1 == piece || self.follows_last_file(other, piece) {
                    return None;
                }
                is_name_shared = true;
            }
        }
        Some(match link {
            _ if name_runs_on.is_some() && (piece == last + 1 || is_placed) => Tie::NameAndPlace,
            _ if name_runs_on.is_some() && !is_name_shared => Tie::NameRunsOn,
            _ if piece == last + 1 => Tie::FollowsOn,
            _ if is_placed => Tie::FollowsLastFile,
            _ if child_names_it.is_some() => Tie::ChildNamesIt,
            Next::Unit(next) if next == piece => Tie::Linked,
            _ if is_name_shared => Tie::SharedName,
            Next::End => Tie::Full,
            _ => Tie::LinkBroken,
        })
    }

    fn follows_last_file(&self, last: u32, piece: u32) -> bool {
        let next_file = self.format.files_in(self.scan, piece).first().map(|file| file.start);
        let last_file = self.format.files_in(self.scan, last).pop();
        last_file.is_some_and(|file| file.end() == piece || Some(file.end()) == next_file)
    }

    /// The units from which a long name runs into `piece`, in directories that are still to be read.
    fn unreached_leading_to(&self, piece: u32) -> impl Iterator<Item = u32> {
        let nearest = self.unlinked_pieces.range(..piece).rev().take(2 * MAX_PIECES).copied();
        nearest.filter(move |&unit| {
            !self.chains.is_taken(unit) && self.format.follows(self.scan, unit, piece) == Some(true)
        })
    }
}
