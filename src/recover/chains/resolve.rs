//! Resolving the chains that no lost piece completes.
//!
//! Each file keeps what its links give, and the way that its walk stopped decides the rest.
//!
//! | The walk | The file gets | Condition |
//! |---|---|---|
//! | has all it needs, and goes on | its size; the surplus is kept apart | its end is a guess |
//! | goes on although the size is 0 | the whole chain: an unfinished recording | guessed |
//! | reaches a free unit, or ends before data | the free units from there on | guessed |
//! | reaches another file's units | a copy of them | guessed |
//! | ends, loops or goes astray | a lower size | incomplete |

use foldhash::HashSet;

use super::claim::{Claim, Resolution};
use super::links::Next;
use super::solver::{Chains, Stop};
use super::unclaimed::UnclaimedUnits;
use crate::check::Scan;
use crate::model::{Code, Extent, Finding, Runs};
use crate::recover::boundaries::{ends_right, is_padded, is_unwritten, signature};

pub(super) const UNFINISHED: &str = "it was never closed, so its length is a guess";

/// A suspect, with the units that only it leads to.
struct Walked {
    claim: Claim,
    own: Vec<Extent>,
    stop: Stop,
    /// Units that its size needs beyond those.
    missing: u32,
}

impl Chains<'_> {
    pub(super) fn resolve_suspects(&mut self, scan: &mut Scan, space: &UnclaimedUnits) {
        let mut suspects = std::mem::take(&mut self.suspects);
        // One that walks into another suspect's chain is longer than its size, so the nearer fit
        // goes first.
        suspects.sort_by_cached_key(|claim| {
            let (own, stop) = self.trace(claim.first, u32::MAX);
            (stop != Stop::End, own.total().abs_diff(claim.wanted.unwrap_or(0)))
        });
        let mut walked = Vec::new();
        for claim in suspects {
            let mut own = Vec::new();
            let stop = self.walk(claim.first, claim.wanted.unwrap_or(u32::MAX), &mut own);
            scan.volume.set_extents(claim.node, &own);
            let missing = claim.wanted.map_or(0, |wanted| wanted - own.total());
            walked.push(Walked { claim, own, stop, missing });
        }
        // Freed files that can be contiguous go before those that were fragmented, and recordings,
        // which have no size to stop them, go last.
        walked.sort_by_cached_key(|file| match file.stop {
            _ if file.claim.wanted == Some(0) => 2,
            Stop::Free(unit)
                if space.contiguous_chain(self, space.free, unit, file.missing).is_none() =>
            {
                1
            }
            _ => 0,
        });
        let directories = scan.volume.ids().filter(|&id| scan.volume[id].is_dir());
        let directories =
            Extent::merged(directories.flat_map(|id| scan.volume.extents(id)).copied());
        for file in walked {
            let resolution = self.complete(scan, space, &file, &directories);
            self.give_back(&file.own);
            if !self.keeps_headroom(scan, &file) {
                self.resolve(&mut scan.volume, resolution);
            }
        }
    }

    fn complete(
        &mut self,
        scan: &Scan,
        space: &UnclaimedUnits,
        Walked { claim, own, stop, missing }: &Walked,
        directories: &[Extent],
    ) -> Resolution {
        let (claim, missing, units) = (*claim, *missing, scan.volume.units);
        let extended = |more: &[Extent], how: String| Resolution::new(claim, own.joined(more), how);
        let mut as_linked = extended(&[], String::new());
        match (*stop, own.last()) {
            _ if missing == 0 => {
                if let Some(recording) = self.unfinished_recording(scan, space, claim) {
                    let how = format!("give it the data in {}", units.name(&recording));
                    return extended(&recording, how).guessed(0, UNFINISHED);
                }
                as_linked.surplus =
                    own.last().map_or(claim.first, |run| self.links.next(run.last()));
            }
            (Stop::Free(unit), _) => {
                let freed = space.freed_chain(self, unit, missing);
                // Zeros are no evidence that the file was ever there, unless files are always one run.
                let is_evident =
                    missing == 1 || self.rules.is_contiguous() || !scan.is_blank(&freed);
                if is_evident && !freed.is_empty() {
                    let (verb, why) = if self.rules.is_used_by_bitmap(unit) {
                        ("link", "its chain is broken, so the rest of it is a guess")
                    } else {
                        ("allocate", "its space was marked free, and may have been overwritten")
                    };
                    let how = format!("{verb} {} again", units.name(&freed));
                    return extended(&freed, how).guessed(own.total(), why);
                }
            }
            (Stop::End, Some(last)) if own.len() == 1 || !ends_right(scan, claim.node, own) => {
                let rest = self.unlinked_rest(scan, space, claim, last.last(), missing);
                if !rest.is_empty() {
                    let how = format!("add the free {} to it", units.name(&rest));
                    let why = "its chain ends too early, so the rest of it is a guess";
                    return extended(&rest, how).guessed(own.total(), why);
                }
            }
            (Stop::Taken(unit), _) if own.position(unit).is_none() => {
                return extended(&self.shared_tail(unit, missing, directories), String::new());
            }
            _ => {}
        }
        as_linked
    }

    /// The `missing` units of a file whose size is ahead of its chain, which ends at `last`. A power cut
    /// leaves that when a file is being extended or truncated, with the data in the next free units.
    fn unlinked_rest(
        &mut self,
        scan: &Scan,
        space: &UnclaimedUnits,
        claim: Claim,
        last: u32,
        missing: u32,
    ) -> Vec<Extent> {
        let rest = space.around(self, space.free, last + 1, missing);
        let (Some(first), Some(end)) = (rest.first(), rest.last()) else { return rest };
        // Where the content clearly ends within the chain, it is the size that is wrong.
        let seems_to_go_on = (self.rules.writers_overrun() || !is_padded(scan, last))
            && signature(scan, first.start).is_none()
            && !is_unwritten(scan, first.start)
            && !is_unwritten(scan, end.last());
        let is_evident = seems_to_go_on || ends_right(scan, claim.node, &rest);
        if rest.total() == missing && is_evident { rest } else { Vec::new() }
    }

    /// The content of a file whose entry has a first unit but no size yet, if there is any.
    fn unfinished_recording(
        &mut self,
        scan: &Scan,
        space: &UnclaimedUnits,
        claim: Claim,
    ) -> Option<Vec<Extent>> {
        if claim.wanted != Some(0) {
            return None;
        }
        let (mut chain, stop) = self.trace(claim.first, self.rules.max_units());
        if let Stop::Free(dead_end) = stop {
            // The table lags behind the data, which goes on until another file starts or none was written.
            let run =
                space.run_from(self, space.free, dead_end, self.rules.max_units() - chain.total());
            let first = claim.first.unit();
            let goes_on = |&unit: &u32| {
                !is_unwritten(scan, unit)
                    && (Some(unit) == first || signature(scan, unit).is_none())
            };
            let written = run.units().take_while(goes_on).count() as u32;
            Extent::new(dead_end, written).push_onto(&mut chain);
        }
        if scan.is_blank(&chain) { None } else { Some(chain) }
    }

    /// Up to `missing` units of another file's chain, from `unit` on. A directory is never content.
    fn shared_tail(
        &mut self,
        mut unit: u32,
        mut missing: u32,
        directories: &[Extent],
    ) -> Vec<Extent> {
        let mut tail = Vec::new();
        let mut seen = HashSet::default();
        while missing > 0
            && self.has_budget()
            && let Some(index) = self.links.run_at(unit)
            && seen.insert(index)
        {
            let run = self.links.runs[index];
            let piece = Extent::new(unit, missing.min(run.extent.end() - unit));
            self.spend_on(&[piece]);
            let parts = [piece].without(directories);
            let Some(&usable) = parts.first().filter(|part| part.start == unit) else { break };
            usable.push_onto(&mut tail);
            match run.next() {
                Next::Unit(next) if usable == piece => {
                    (unit, missing) = (next, missing - piece.len)
                }
                _ => break,
            }
        }
        tail
    }

    /// Where every chain is one run, a longer one is room that was reserved for the file.
    fn keeps_headroom(&mut self, scan: &mut Scan, file: &Walked) -> bool {
        if !self.rules.is_contiguous() || file.missing > 0 {
            return false;
        }
        let (whole, stop) = self.trace(file.claim.first, u32::MAX);
        if stop != Stop::End || whole.len() != 1 || whole.total() <= file.own.total() {
            return false;
        }
        let node = file.claim.node;
        self.take(&whole);
        scan.volume.set_extents(node, &whole);
        let spare = scan.volume.units.count(whole.total() - file.own.total());
        let finding =
            Finding::new(Code::HeadroomReserved, format!("has {spare} reserved for it to grow"));
        scan.report(finding.on(node).at(self.rules.size_span(&scan.volume, node)));
        true
    }
}
