//! Directories whose chain may break off, and the lost pieces that complete them.

use foldhash::{HashMap, HashSet};

use super::{Look, Walk};
use crate::check::chains::{Claim, Next, Stop};
use crate::model::{Extent, NodeId, Runs};

/// Of more pieces than this, only the nearest are weighed for a directory.
const MAX_PIECES: usize = 32;

/// How many free units are looked at for pieces whose table entries were cleared.
const MAX_FREE: usize = 1 << 14;

pub struct Broken {
    claim: Claim,
    /// The part that is surely the directory's.
    sure: Vec<Extent>,
    /// The rest, where another chain leads to it too. It is held so that no file takes it.
    pub contested: Vec<Extent>,
    /// What it took to get the sure part.
    how: String,
}

impl Walk<'_, '_, '_> {
    /// Goes on from where `chain` stopped, through free units that hold entries. Says what it did.
    pub(super) fn revive(&mut self, chain: &mut Vec<Extent>, mut stop: Stop) -> String {
        let mut how = String::new();
        let mut revived = Vec::new();
        while let Stop::Free(unit) = stop
            && chain.total() < self.format.max_units()
            && chain.position(unit).is_none()
            && (chain.is_empty() || self.look(unit) == Look::Entries)
        {
            Extent::unit(unit).push_onto(chain);
            Extent::unit(unit).push_onto(&mut revived);
            how = format!("allocate {} again", self.scan.volume.units.name(&revived));
            let next = unit + 1;
            let open = self.chains.links.range.contains(next) && !self.chains.is_taken(next);
            let goes_on = open && self.is_full(unit) && self.chains.links.next(next) == Next::Free;
            stop = if goes_on { Stop::Free(next) } else { Stop::Invalid };
        }
        how
    }

    /// Reads a directory, unless one of its links may be the wrong one.
    pub(super) fn read_or_defer(&mut self, claim: Claim, chain: Vec<Extent>, how: String) {
        let units = (0..).zip(chain.iter().flat_map(|run| run.units())).skip(1);
        let doubt = units.into_iter().find_map(|(position, unit)| {
            let is_entries = self.look(unit) == Look::Entries;
            let links = self.chains.links;
            let is_junction =
                self.junctions.get_or_insert_with(|| links.junctions()).contains(&unit);
            (!is_entries || is_junction).then_some((position, is_entries))
        });
        // An end mark after a full unit may be a wrong link too.
        if doubt.is_none() && chain.last().is_none_or(|last| !self.is_full(last.last())) {
            return self.read(claim, chain, &how);
        }
        let (length, is_contested) = doubt.unwrap_or((u32::MAX, false));
        let contested = chain.part(length, if is_contested { u32::MAX } else { 0 });
        let sure = chain.part(0, length);
        self.chains.take(&sure.joined(&contested));
        self.scan.volume.set_extents(claim.node, &sure);
        if !how.is_empty() {
            self.chains.taken_total = None;
        }
        self.broken.push(Broken { claim, sure, contested, how });
    }

    pub(super) fn complete_broken(&mut self, heads: &[(u32, Look)]) {
        let mut pieces: Vec<u32> = (heads.iter())
            .filter_map(|&(head, look)| (look == Look::Entries).then_some(head))
            .collect();
        let broken = std::mem::take(&mut self.broken);
        let free = self.free_pieces(&broken);
        pieces.extend(&free);
        self.freed.extend(free);
        pieces.sort_unstable();
        pieces.dedup();
        let mut matches = self.match_pieces(&broken, &pieces);
        // Those with a piece go first, since another's wrong link may lead to it.
        let (matched, others): (Vec<_>, Vec<_>) =
            broken.into_iter().partition(|one| matches.contains_key(&one.claim.node));
        for Broken { claim, sure, how, .. } in matched.into_iter().chain(others) {
            let link = sure.last().map_or(Next::End, |last| self.chains.links.next(last.last()));
            let next = matches.remove(&claim.node).map_or(link, Next::Unit);
            let (tail, stop) = self.chains.trace(next, self.format.max_units() - sure.total());
            let mut chain = sure.joined(&tail.part(0, self.plausible_length(&tail)));
            self.chains.give_back(&sure);
            if next == link {
                self.read(claim, chain, &how);
                continue;
            }
            if chain.total() == sure.total() + tail.total() {
                self.revive(&mut chain, stop);
            }
            let added = chain.part(sure.total(), u32::MAX);
            let rejoined = format!("rejoin its lost {}", self.scan.volume.units.name(&added));
            let how = if how.is_empty() { rejoined } else { format!("{how}; {rejoined}") };
            match added.last().map(|last| self.chains.links.next(last.last())) {
                Some(Next::Free) if self.searches_left > 0 => self.read_or_defer(claim, chain, how),
                _ => self.read(claim, chain, &how),
            }
        }
    }

    /// A wiped stretch of the table frees all the units in it. So where a full unit's entry is
    /// cleared, the next unit of its directory may be among the free ones after it.
    fn free_pieces(&mut self, broken: &[Broken]) -> Vec<u32> {
        let links = self.chains.links;
        let lasts = broken.iter().filter_map(|one| one.sure.last()).map(|run| run.last());
        let cleared: Vec<u32> =
            lasts.filter(|&last| links.next(last) == Next::Free && self.is_full(last)).collect();
        let (mut pieces, starts) = (Vec::new(), self.chains.suspect_starts());
        let mut unlooked = if self.searches_left > 0 { MAX_FREE } else { 0 };
        for last in cleared {
            let after = Extent::between(last + 1, links.range.end()).units();
            for unit in after.take_while(|&unit| links.next(unit) == Next::Free).take(unlooked) {
                unlooked -= 1;
                let is_claimed = self.chains.is_taken(unit) || starts.contains(&unit);
                if !is_claimed && self.look(unit) == Look::Entries {
                    pieces.push(unit);
                }
            }
        }
        pieces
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

    /// Pairs directories with pieces, the best evidence first. With none, a pair needs to be the
    /// only one that is possible for both.
    fn match_pieces(&self, broken: &[Broken], pieces: &[u32]) -> HashMap<NodeId, u32> {
        let mut pairs = Vec::new();
        let (mut choices, mut suitors) = (HashMap::default(), HashMap::default());
        for one in broken {
            let Some(last) = one.sure.last().map(|run| run.last()) else { continue };
            if pieces.is_empty() || !self.is_full(last) {
                continue;
            }
            let first =
                pieces.partition_point(|&piece| piece < last).saturating_sub(MAX_PIECES / 2);
            for &piece in pieces[first..].iter().take(MAX_PIECES) {
                if let Some(score) = self.score(one, last, piece) {
                    pairs.push((-score, piece.wrapping_sub(last), one.claim.node, piece));
                    *choices.entry(one.claim.node).or_insert(0) += 1;
                    suitors.entry(piece).or_insert([0; 2])[usize::from(score > 0)] += 1;
                }
            }
        }
        pairs.sort_unstable();
        let (mut matches, mut given) = (HashMap::default(), HashSet::default());
        for (score, _, node, piece) in pairs {
            let is_convincing = match (-score, suitors[&piece]) {
                (0, suitors) => choices[&node] == 1 && suitors == [1, 0],
                // A broken link alone does not say which of several directories a piece is from.
                (1, [_, with_evidence]) => with_evidence == 1,
                _ => true,
            };
            if is_convincing && !matches.contains_key(&node) && given.insert(piece) {
                matches.insert(node, piece);
            }
        }
        matches
    }

    /// How much speaks for `piece` coming after the unit `last`; `None` if something rules it out.
    fn score(&self, broken: &Broken, last: u32, piece: u32) -> Option<i32> {
        let own = self.as_parent(broken.claim.node);
        let is_named = self.format.parent_named_in(self.scan, piece).map(|parent| parent == own);
        let mut score = 0;
        for witness in [is_named, self.format.follows(self.scan, last, piece)].into_iter().flatten()
        {
            score += witness.then_some(8)?;
        }
        let link = self.chains.links.next(last);
        if self.chains.links.next(piece) == Next::Free && (link != Next::Free || piece < last) {
            return None;
        }
        let by_link = match link {
            Next::End => 0,
            Next::Unit(next) if next == piece => 2,
            _ => 1,
        };
        Some(score + by_link + if piece == last + 1 { 4 } else { 0 })
    }
}
