//! What the copies of a table say about a file, where they differ.
//!
//! The copies have been merged, and each file has the chain that fits it. That proves little if a
//! power cut came between the writes of two copies. For example, the second FAT has 14-19 for a
//! file, which fits its size. The first ends it at 18 and has given 19 to a new chain, so 19 may
//! hold the new file's data. The file is a guess from there on.

use std::collections::BTreeSet;

use super::claim::{ChainRules, Resolution};
use super::links::{Links, Next};
use super::solver::{Chains, Stop};
use crate::check::Scan;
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
    for (index, copy) in copies.iter().enumerate() {
        let mut reader = Chains::new(copy, rules);
        for node in scan.volume.owning_ids().filter(|&id| !scan.volume[id].is_dir()) {
            let chain = scan.volume.extents(node);
            let Some(first) = chain.first() else { continue };
            let (other, stop) = reader.trace(Next::Unit(first.start), chain.total());
            let agreed = common_length(chain, &other);
            if agreed == chain.total() {
                continue;
            }
            let rest = chain.part(agreed, u32::MAX);
            let fits_too = stop == Stop::End && other.total() == chain.total();
            let is_rival = fits_too && !has_other_owner(&scan.volume, node, &other);
            // Writers change the first copy first, so only there can the units have a newer owner.
            if is_rival || index == 0 && reader.has_reused(scan, node, &rest, stop) {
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

/// Two chains that meet stay together, so the last unit shows it.
fn has_other_owner(volume: &Volume, node: NodeId, chain: &[Extent]) -> bool {
    let owner = chain.last().and_then(|run| volume.owner_of(run.last()));
    owner.is_some_and(|owner| owner != node && volume[owner].parent() != NodeId::ORPHANS)
}
