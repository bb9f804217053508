//! Which block is each of an inode's indirect blocks, and which of its sectors can be believed.
//!
//! Given an inode whose indirect address leads to no list of its own, this looks among the lost
//! blocks for one. Say the size needs 20 blocks, 12 of them direct, and lost block 71 lists exactly 8
//! other lost blocks: that is the indirect block. If no list fits and the stated block is the
//! inode's own, the address was right and the block is destroyed.

use foldhash::HashSet;

use super::destroyed::Area;
use super::inode::BlockPointer;
use super::params::{BlockRole, DOUBLE, SINGLE};
use super::table::InodeTable;
use crate::device::used_length;
use crate::model::Code;
use crate::recover::destroyed::{Fill, SECTOR, is_erased};

/// With more lost lists than this, the right length may be chance, and is no proof by itself.
const FEW_LISTS: usize = 16;

/// A lost block that lists other lost blocks.
pub struct LostList {
    pub block: u32,
    pub listed: Vec<u32>,
}

/// How well a list fits a place. The length says more than the position.
#[derive(Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ListFit {
    has_the_length: bool,
    is_adjacent: bool,
}

pub fn resolve(table: &mut InodeTable) {
    let lists = table.lost_lists();
    // A list of the right length is no proof if it may belong to a wiped inode.
    let is_length_proof = lists.len() <= FEW_LISTS && !table.has_wiped_inodes();
    for number in table.live() {
        for which in 0..table.params.indirect_count(table.wanted(number)) {
            let taken = table[number].indirect_block(which);
            if let Some(block) = taken.filter(|&block| table.has_one_owner(block)) {
                table.drop_destroyed_sectors(number, which, block);
            } else if !table.take_lost_list(number, which, &lists, is_length_proof) {
                table.keep_stated_block(number, which);
            }
        }
    }
    table.count_claims();
}

/// The list in `block`, among `lists`, which are in order.
pub fn list_in(lists: &[LostList], block: u32) -> Option<&LostList> {
    lists.binary_search_by_key(&block, |list| list.block).ok().map(|index| &lists[index])
}

impl InodeTable<'_> {
    /// In order of block.
    pub fn lost_lists(&self) -> Vec<LostList> {
        if self.params.levels == 0 {
            return Vec::new();
        }
        let as_list = |&block: &u32| {
            let addresses = self.listed_in(block);
            let mut seen = HashSet::from_iter([block]);
            let is_new = |listed: &u32| self.lost.contains(listed) && seen.insert(*listed);
            let listed: Vec<u32> =
                addresses.iter().map_while(|address| address.block()).take_while(is_new).collect();
            // One address alone could be the first word of any data.
            let ends_well = addresses.get(listed.len()) == Some(&BlockPointer::None);
            (listed.len() > 1 || listed.len() == 1 && ends_well)
                .then_some(LostList { block, listed })
        };
        self.lost.iter().filter_map(as_list).collect()
    }

    /// Returns whether a lost list fits better than what the inode has.
    fn take_lost_list(
        &mut self,
        number: u32,
        which: usize,
        lists: &[LostList],
        is_length_proof: bool,
    ) -> bool {
        let (params, inode, wanted) = (self.params, &self[number], self.wanted(number));
        let (due, start) = (params.listed_by(which, wanted), params.reach_of(which, wanted).start);
        let next = inode.block_before(start).map_or(0, |block| block + 1);
        let fit = |block: u32, listed: &[u32]| ListFit {
            has_the_length: listed.len() == due,
            // The kernel puts a list before its data, and a defragmentation after.
            is_adjacent: block == next || listed.first() == Some(&next),
        };
        let to_beat = inode.indirect_block(which).map_or(ListFit::default(), |block| {
            let listed: Vec<u32> = self.listed_in(block).iter().map_while(|a| a.block()).collect();
            fit(block, &listed)
        });
        let stated = self.stated_indirect(number, which).block();
        let is_candidate = |list: &&LostList| {
            let lists_lists = params.levels > 1 && list_in(lists, list.listed[0]).is_some();
            self.lost.contains(&list.block) && lists_lists == (which == DOUBLE)
        };
        let candidates: Vec<&LostList> = match stated.and_then(|block| list_in(lists, block)) {
            // The doubly indirect block that leads here has only just been found.
            Some(list) if which > DOUBLE && is_candidate(&list) => vec![list],
            _ if self.lost_block_budget.spend(lists.len() as u64) => {
                lists.iter().filter(is_candidate).collect()
            }
            _ => Vec::new(),
        };
        let fit_of = |list: &&LostList| fit(list.block, &list.listed);
        let Some(best) = candidates.iter().copied().rev().max_by_key(fit_of) else { return false };
        let ListFit { has_the_length, is_adjacent } = fit_of(&best);
        // The stated block has no other owner, and no place in this list: it is the destroyed list.
        let is_stated_own = stated.is_some_and(|block| {
            block != best.block && self.lost.contains(&block) && !best.listed.contains(&block)
        });
        if fit_of(&best) <= to_beat || is_stated_own && !is_adjacent && !is_length_proof {
            return false;
        }
        let rivals = candidates.iter().filter(|list| fit_of(list) == fit_of(&best)).count() - 1;
        let is_determined = has_the_length
            && rivals == 0
            && (is_adjacent || is_length_proof || stated == Some(best.block));
        let span = self.pointer_span(number, BlockRole::Indirect(which));
        let listed: Vec<BlockPointer> =
            best.listed.iter().copied().map(BlockPointer::Block).collect();
        self.take_indirect(number, which, best.block, &listed);
        self.claim(best.block);
        if which != DOUBLE {
            for &block in best.listed.iter().take(due) {
                self.claim(block);
            }
        }
        let inode = &mut self[number];
        if !is_determined {
            inode.guess_from(
                params.bytes(start),
                "its indirect block was lost, and its replacement is a guess",
            );
        }
        let message = "its indirect address does not lead to its indirect block".to_string();
        let step = format!("point it at the lost indirect block {}", best.block);
        inode.note_fault(Code::ChainLinkInvalid, message, span).steps.push(step);
        true
    }

    /// Keeps the block that the inode names, if nothing else has it, though it holds no list.
    fn keep_stated_block(&mut self, number: u32, which: usize) {
        let Some(block) = self.stated_indirect(number, which).block() else { return };
        if !self.lost.contains(&block) {
            return;
        }
        self.claim(block);
        if which == SINGLE && self.holds_data(number, block) {
            let (direct, span) =
                (self.params.direct, self.pointer_span(number, BlockRole::Indirect(which)));
            let certain = self.params.bytes(direct);
            let inode = &mut self[number];
            inode.set_address(direct, BlockPointer::Block(block));
            inode.guess_from(
                certain,
                "its indirect block seems to hold data, and is used as a data block",
            );
            let message = format!("its indirect block {block} holds data, not addresses");
            let step = "keep that as its next block, and give it an indirect block".into();
            inode.note_fault(Code::ChainLinkInvalid, message, span).steps.push(step);
        } else {
            self[number].set_indirect(which, Some(block));
            self.drop_destroyed_sectors(number, which, block);
        }
    }

    /// The original inodefs knows no indirect blocks, and keeps the next data block at that address.
    fn holds_data(&self, number: u32, block: u32) -> bool {
        let (params, content) = (self.params, self.content(block));
        let list_length = params.listed_by(SINGLE, self.wanted(number)) * params.address(0).len;
        let last_direct = self[number].block_before(params.direct);
        let goes_on_elsewhere = last_direct.is_some_and(|last| self.lost.contains(&(last + 1)));
        !params.clears_addresses()
            && used_length(&content) > list_length
            && !is_erased(&content[..SECTOR as usize])
            && !goes_on_elsewhere
    }

    /// Forgets the addresses in the destroyed sectors of an indirect block.
    fn drop_destroyed_sectors(&mut self, number: u32, which: usize, block: u32) {
        let params = self.params;
        let (due, span) = (params.listed_by(which, self.wanted(number)), params.block_span(block));
        let per_sector = SECTOR as usize / params.address(0).len;
        let listed = self.listed_in(block);
        let mut cause = None;
        // Whether the list can reach this sector. If it ends earlier, it is the size that is wrong.
        let mut is_reached = true;
        for (index, (sector, slots)) in
            span.chunks(SECTOR).zip(listed.chunks(per_sector)).enumerate()
        {
            let due_here = due.saturating_sub(index * per_sector).min(per_sector);
            let judged = if params.clears_addresses() { slots } else { &slots[..due_here] };
            let invalid =
                judged.iter().filter(|slot| matches!(slot, BlockPointer::Invalid(_))).count();
            let fill = Fill::of(&self.device.bytes(sector));
            let is_destroyed = match fill {
                Fill::Zeros => due_here > 0 && is_reached && !self.lost.is_empty(),
                Fill::Erased => !judged.is_empty(),
                Fill::Noise => invalid > 1 && 2 * invalid > judged.len(),
            };
            if is_destroyed && sector.end() <= self.device.len() {
                cause = cause.or(Some(self.destroyed.add(Area::IndirectBlock, sector, fill)));
            }
            is_reached = is_destroyed || slots.last() != Some(&BlockPointer::None);
        }
        if cause.is_some() {
            let surviving = self.listed_in(block);
            self.take_indirect(number, which, block, &surviving);
            let inode = &mut self[number];
            inode.cause = inode.cause.or(cause);
            let message = format!("its indirect block {block} is destroyed");
            inode.note_fault(Code::ChainLinkInvalid, message, span);
        }
    }
}
