//! What the copies of a table say about a file, where they differ.
//!
//! The copies have been merged, and each file has the chain that fits it. That proves little if a
//! power cut came between the writes of two copies. For example, the second FAT has 14-19 for a
//! file, which fits its size. The first ends it at 18 and has given 19 to a new chain, so 19 may
//! hold the new file's data. The file is a guess from there on.

use std::collections::BTreeSet;

use foldhash::HashSet;

use super::claim::{ChainRules, Resolution};
use super::links::{Links, Next};
use super::solver::{Chains, Stop};
use crate::check::{Scan, UnitSet};
use crate::model::{Extent, NodeId, Runs, Volume};
use crate::recover::boundaries::ends_in;

impl Chains<'_> {
    /// Gives suspects the chain that another copy of the table has for them, where that one fits.
    pub fn consult(&mut self, volume: &mut Volume, copy: &Links) {
        if self.suspects.is_empty() {
            return;
        }
        let mut other = Chains::new(copy, self.rules);
        for claim in std::mem::take(&mut self.suspects) {
            let (chain, stop) = other.trace(claim.first, claim.wanted.unwrap_or(0));
            let fits = stop == Stop::End && Some(chain.total()) == claim.wanted;
            if fits && !self.is_any_taken(&chain) {
                let how = "take its chain from the other copy of the table";
                self.resolve(volume, Resolution::new(claim, chain, how));
            } else {
                self.suspect(claim);
            }
        }
    }
}

/// Marks the files whose content depends on which of the `copies` is believed, and returns them.
pub fn doubt_disputed(
    scan: &mut Scan,
    copies: &[Links],
    rules: &dyn ChainRules,
) -> BTreeSet<NodeId> {
    let mut disputed = Vec::new();
    let linked_to: Vec<UnitSet> = copies.iter().map(|copy| copy.targets().0).collect();
    let volume = &scan.volume;
    for (index, copy) in copies.iter().enumerate() {
        let mut reader = Chains::new(copy, rules);
        let (mut differing, mut rivals) = (HashSet::default(), Vec::new());
        for node in volume.owning_ids().filter(|&id| !volume[id].is_dir()) {
            let chain = volume.extents(node);
            let Some(first) = chain.first() else { continue };
            let (other, stop) = reader.trace(Next::Unit(first.start), chain.total());
            let agreed = common_length(chain, &other);
            let rest = chain.part(agreed, u32::MAX);
            if let (Some(last), false) = (other.last(), rest.is_empty()) {
                differing.insert(node);
                let fits_too = stop == Stop::End && other.total() == chain.total();
                rivals.extend(fits_too.then_some((node, agreed, last.last())));
            }
            // Writers change the first copy first, so only there can the units have a newer owner.
            if index > 0 {
                continue;
            }
            let is_entered = |unit| linked_to[0].contains(unit) && copy.next(unit) != Next::Free;
            if is_entered(first.start) && !linked_to[copies.len() - 1].contains(first.start) {
                disputed.push((node, 0));
            } else if rest.first().is_some_and(|run| is_entered(run.start))
                || reader.has_reused(scan, node, &rest, stop)
            {
                disputed.push((node, agreed));
            } else if reader.has_resized(chain, &rest, stop)
                && !volume.condition(node).is_doubtful()
            {
                disputed.push((node, chain.total()));
            }
        }
        // A chain that runs into a file on which the copies agree is only a wrong link.
        for (node, agreed, last) in rivals {
            let owner = volume.owner_of(last).filter(|&id| volume[id].parent() != NodeId::ORPHANS);
            if owner.is_none_or(|owner| differing.contains(&owner)) {
                disputed.push((node, agreed));
            }
        }
    }
    for &(node, agreed) in &disputed {
        let why = "the FATs disagree about it, so it may contain another file's data";
        scan.volume.mark_guessed(node, scan.volume.units.bytes(agreed), why);
    }
    disputed.into_iter().map(|(node, _)| node).collect()
}

impl Chains<'_> {
    /// Whether this copy has a longer or a shorter chain from the same start. That is usually the
    /// same file, so `--preen` keeps all of it, but it may be a new file in its place.
    fn has_resized(&mut self, chain: &[Extent], rest: &[Extent], stop: Stop) -> bool {
        match rest.last() {
            Some(run) => stop == Stop::End && self.links.next(run.last()) == Next::Free,
            None => {
                stop == Stop::Limit
                    && self.trace(Next::Unit(chain[0].start), u32::MAX).1 == Stop::End
            }
        }
    }

    /// Whether this copy has given some of `rest`, the end of `node`, to another chain. `stop` is
    /// how the file's own chain ends in this copy.
    fn has_reused(&mut self, scan: &Scan, node: NodeId, rest: &[Extent], stop: Stop) -> bool {
        let units = || rest.iter().flat_map(|run| run.units());
        let (mut free, mut in_use) = (0, 0);
        for (unit, due) in units().zip(units().skip(1).map(Next::Unit).chain([Next::End])) {
            let next = self.links.next(unit);
            if next == Next::Free {
                free += 1;
            } else if next == due {
                in_use += 1;
            } else if self.trace(Next::Unit(unit), u32::MAX).1 == Stop::End {
                return true;
            }
        }
        // A new chain can have the very links of the old one. That looks like one wrong entry,
        // unless the file was truncated or freed and its content no longer ends where it should.
        let size = scan.volume[node].size;
        in_use > 0
            && (stop == Stop::End || free > 1)
            && rest.last().is_some_and(|run| ends_in(scan, size, run.last()) == Some(false))
    }
}

/// How many units two chains have in common at their start.
fn common_length(one: &[Extent], other: &[Extent]) -> u32 {
    let mut length = 0;
    for (one, other) in one.iter().zip(other).take_while(|(one, other)| one.start == other.start) {
        length += one.len.min(other.len);
        if one.len != other.len {
            break;
        }
    }
    length
}
