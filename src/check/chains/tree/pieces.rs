//! Directories whose chain may break off, and the lost pieces that complete them.
//!
//! A directory has no size, so a full last unit is the only sign that more may follow. Given such
//! directories and the loose units that hold entries, this decides which piece comes next in which.
//!
//! For example, `/DCIM` ends in the full unit 40, whose link is gone, and 90 and 95 hold entries. If
//! unit 40 ends in the middle of a long name and 95 starts with the rest of it, 95 is determined. If
//! nothing ties them and 90 is the only piece, it is joined, and its files' place is a guess.

use foldhash::{HashMap, HashSet};

use super::directories::Look;
use super::walk::{Broken, Walk};
use crate::check::chains::solver::Stop;
use crate::check::chains::{Claim, Next};
use crate::model::{Extent, NodeId, Runs};

/// Of more pieces than this, only the nearest are tried for a directory.
const MAX_PIECES: usize = 32;

/// How far past a free unit its directory's next piece is looked for, where the table is not known
/// to be destroyed. That is 64 sectors of a FAT16 table.
const MAX_FREE: u32 = 1 << 14;

/// What ties a piece to the end of a directory, the surest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tie {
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
    /// Only that this directory's link is broken, and so something may be missing.
    LinkBroken,
    /// Only that the directory's last unit is full.
    Full,
}

impl Tie {
    fn is_certain(self) -> bool {
        self < Self::LinkBroken
    }
}

impl Walk<'_, '_, '_> {
    /// Goes on from where `chain` stopped, through free units that hold entries. Says what it did.
    pub(super) fn run_on(&mut self, chain: &mut Vec<Extent>, mut stop: Stop) -> String {
        let mut revived = Vec::new();
        while let Stop::Free(unit) = stop
            && chain.total() < self.format.max_units()
            && chain.position(unit).is_none()
            && (chain.is_empty() || self.look(unit) == Look::Entries)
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
                    || self.format.follows(self.scan, unit, next) != Some(false));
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
            let holds_entries = self.look(unit) == Look::Entries;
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
        if !how.is_empty() {
            self.chains.taken_total = None;
        }
        self.broken.push(Broken { claim, sure, contested, how });
    }

    pub(super) fn complete_broken(&mut self, heads: &[(u32, Look)]) {
        let broken = std::mem::take(&mut self.broken);
        self.search_after(&broken);
        let mut pieces: Vec<u32> = self.unlinked_pieces.iter().copied().collect();
        pieces.retain(|unit| !self.directory_starts.contains(unit));
        pieces.extend(heads.iter().map(|&(head, _)| head));
        pieces.retain(|&unit| !self.chains.is_taken(unit) && self.look(unit) == Look::Entries);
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
                && matches!(self.look(last), Look::Entries | Look::Start { .. })
            {
                linked.insert(next);
            }
        }
        linked
    }

    /// Goes on into `piece`, or else as the link says.
    fn complete(&mut self, Broken { claim, sure, how, .. }: Broken, piece: Option<(u32, Tie)>) {
        let link = sure.last().map_or(Next::End, |last| self.chains.links.next(last.last()));
        let next = piece.map_or(link, |(unit, _)| Next::Unit(unit));
        let (tail, stop) = self.chains.trace(next, self.format.max_units() - sure.total());
        let length = self.plausible_length(&tail);
        if let Some(dropped) = tail.part(length, 1).first() {
            self.chains.foreign_in_directories.insert(dropped.start);
        }
        let mut chain = sure.joined(&tail.part(0, length));
        if next != link && chain.total() == sure.total() + tail.total() {
            self.run_on(&mut chain, stop);
        }
        self.chains.give_back(&sure);
        let added = chain.part(sure.total(), u32::MAX);
        let Some(last) = added.last() else { return self.read(claim, chain, &how) };
        if next == link {
            return self.read(claim, chain, &how);
        }
        if piece.is_some_and(|(_, tie)| !tie.is_certain()) {
            self.guessed_from.entry(claim.node).or_insert(sure.total());
        }
        let rejoined = format!("rejoin its lost {}", self.scan.volume.units.name(&added));
        let how = if how.is_empty() { rejoined } else { format!("{how}; {rejoined}") };
        if self.chains.links.next(last.last()) == Next::Free && self.searches_left > 0 {
            self.read_or_defer(claim, chain, how);
        } else {
            self.read(claim, chain, &how);
        }
    }

    /// Where a full unit has no table entry, the next unit of its directory may have none either.
    fn search_after(&mut self, broken: &[Broken]) {
        let links = self.chains.links;
        let mut areas = Vec::new();
        for last in broken.iter().filter_map(|one| one.sure.last()).map(|run| run.last()) {
            if links.next(last) != Next::Free || !self.is_full(last) {
                continue;
            }
            let end = match self.chains.stretch_at(Extent::unit(last)) {
                Some(index) => self.chains.destroyed[index].units.end(),
                None => last.saturating_add(MAX_FREE).min(links.range.end()),
            };
            let after = links.unallocated_in(Extent::between(last, end));
            areas.extend(after.first());
        }
        // The guess that a piece lies in free space is no reason to report a search as cut short.
        let gave_up_before = self.chains.gave_up_search;
        self.search(&Extent::merged(areas), true);
        if self.chains.destroyed.is_empty() {
            self.chains.gave_up_search = gave_up_before;
        }
    }

    /// How many units of `tail` belong to a directory. Foreign data with entries after it is an
    /// overwritten unit; without, it is where the chain went astray.
    fn plausible_length(&mut self, tail: &[Extent]) -> u32 {
        let (mut length, mut is_astray) = (0, false);
        for (count, unit) in (1..).zip(tail.iter().flat_map(|run| run.units())) {
            match self.look(unit) {
                Look::Start { .. } => break,
                Look::Entries => (length, is_astray) = (count, false),
                Look::Blank if !is_astray => length = count,
                Look::Blank | Look::Foreign => is_astray = true,
            }
        }
        length
    }

    /// Pairs directories with pieces, the surest tie first, and of equal ties the nearest piece.
    fn match_pieces(&self, broken: &[Broken], pieces: &[u32]) -> HashMap<NodeId, (u32, Tie)> {
        let mut pairs = Vec::new();
        let mut ties_of: HashMap<u32, Vec<Tie>> = HashMap::default();
        let mut choices_of: HashMap<NodeId, u32> = HashMap::default();
        for one in broken {
            let Some(last) = one.sure.last().map(|run| run.last()) else { continue };
            if pieces.is_empty() || !self.is_full(last) {
                continue;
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
        let (mut matches, mut given) = (HashMap::default(), HashSet::default());
        for (tie, _, node, piece) in pairs {
            let rivals = ties_of[&piece].iter().filter(|&&other| other <= tie).count() - 1;
            let is_convincing = match tie {
                // A broken link alone does not say which of several directories a piece is from.
                Tie::LinkBroken => rivals == 0,
                Tie::Full => rivals == 0 && choices_of[&node] == 1,
                _ => true,
            };
            if is_convincing && !matches.contains_key(&node) && given.insert(piece) {
                matches.insert(node, (piece, tie));
            }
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
        let follows_last_file = || {
            let next_file = self.format.files_in(self.scan, piece).first().map(|file| file.start);
            let last_file = self.format.files_in(self.scan, last).pop();
            last_file.is_some_and(|file| file.end() == piece || Some(file.end()) == next_file)
        };
        Some(match link {
            _ if name_runs_on.is_some() => Tie::NameRunsOn,
            _ if piece == last + 1 => Tie::FollowsOn,
            _ if follows_last_file() => Tie::FollowsLastFile,
            _ if child_names_it.is_some() => Tie::ChildNamesIt,
            Next::Unit(next) if next == piece => Tie::Linked,
            Next::End => Tie::Full,
            _ => Tie::LinkBroken,
        })
    }
}
