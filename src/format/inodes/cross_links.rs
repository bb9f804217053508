//! Which inode keeps a block that several claim.
//!
//! Given the claimants and the lost blocks, the rules of [`BlockClaim`] decide in order. Say two files
//! both have block 41, one as 40, 41, 42 and the other as 70, 41, 72, and block 71 is lost. The
//! second has a lost block that fits it better, so the first keeps 41, and that is certain.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::evidence::{BlockFit, Evidence};
use super::params::BlockRole;
use super::table::InodeTable;

/// Up to this many lost blocks are all tried in each place; of more, only the adjacent ones. A few
/// wrong addresses lose a few blocks. A destroyed sector loses many, but leaves them in order. A
/// block ends where a given file does about once in 512, so among these that is chance once in 20.
pub const FEW_LOST: usize = 24;

#[derive(Clone, Copy)]
pub struct Keeper {
    pub number: u32,
    pub place: BlockRole,
    /// The evidence chose it, and not the order of the inodes.
    pub is_clear: bool,
}

/// The greater claim wins. The fields are the rules, in the order in which they are asked.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct BlockClaim {
    names_itself: bool,
    is_possible: bool,
    has_no_better_lost_block: bool,
    is_named: bool,
    evidence: Evidence,
    /// The claimant that would be worse off with a lost block keeps this one.
    alternative: Reverse<Evidence>,
    tie_break: (bool, Reverse<bool>, i64),
}

fn claim_of(table: &InodeTable, number: u32, place: BlockRole, block: u32) -> BlockClaim {
    let (mut fit, mut alternative) =
        (BlockFit::of(Evidence::NamesItself), BlockFit::of(Evidence::Nothing));
    if let BlockRole::Data(position) = place {
        fit = table.fit(number, position, block);
        if table.lost.len() <= FEW_LOST {
            let fits = table.lost.iter().map(|&other| table.fit(number, position, other));
            alternative = fits.max().unwrap_or(alternative);
        }
    }
    // Inodes are allocated in order too: of equals, the earlier had an earlier lost block.
    let has_earlier = table.lost.range(..block).next().is_some();
    let order = if has_earlier { i64::from(number) } else { -i64::from(number) };
    BlockClaim {
        names_itself: fit.evidence == Evidence::NamesItself,
        is_possible: fit.evidence != Evidence::Impossible,
        has_no_better_lost_block: alternative.evidence <= fit.evidence.max(Evidence::NeighbourOnly),
        is_named: table[number].named_in.is_some() || number == table.params.root(),
        evidence: fit.evidence,
        alternative: Reverse(alternative.evidence),
        tie_break: (fit.in_inode_order, Reverse(alternative.in_inode_order), order),
    }
}

/// The keeper of each shared block.
pub fn choose_keepers(table: &InodeTable) -> BTreeMap<u32, Keeper> {
    let mut best: BTreeMap<u32, (BlockClaim, Keeper)> = BTreeMap::new();
    for number in table.live() {
        for (place, block) in table[number].places() {
            if !table.shared.contains(block) {
                continue;
            }
            let claim = claim_of(table, number, place, block);
            let mut keeper = Keeper { number, place, is_clear: true };
            let Some((held, holder)) = best.get_mut(&block) else {
                best.insert(block, (claim, keeper));
                continue;
            };
            keeper.is_clear = BlockClaim { tie_break: held.tie_break, ..claim } != *held;
            holder.is_clear &= keeper.is_clear;
            if claim > *held {
                (*held, *holder) = (claim, keeper);
            }
        }
    }
    best.into_iter().map(|(block, (_, keeper))| (block, keeper)).collect()
}
