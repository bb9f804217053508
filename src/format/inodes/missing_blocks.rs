//! Giving lost blocks back to the addresses that lead nowhere or to another's block.
//!
//! Given each inode's addresses and the lost blocks, this decides which block goes into which gap,
//! and whether that is determined. Say a file has 40, ?, ?, 43 and blocks 41, 42 and 90 are lost.
//! Block 41 follows 40 and then 42 follows 41; the two fill the gap exactly, so they are certain. Had the
//! file been 40, ?, ?, 77, they would be a guess, since 90 may belong there as well.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::cross_links::{FEW_LOST, Keeper, choose_keepers};
use super::evidence::{BlockFit, Evidence};
use super::inode::BlockPointer;
use super::params::BlockRole;
use super::table::InodeTable;
use crate::device::all_zero;

/// With more claimed blocks than this marked free, the bitmap is wrong and not the addresses.
const FEW_UNMARKED: u32 = 2;

/// An inode with an address in doubt.
pub struct SuspectInode {
    pub number: u32,
    /// Its addresses before any was replaced.
    pub stated: Vec<BlockPointer>,
    /// The first position whose block is a guess.
    pub first_guess: Option<usize>,
}

pub struct FilledGaps {
    pub suspects: Vec<SuspectInode>,
    /// For each shared block, who keeps it.
    pub keepers: BTreeMap<u32, Keeper>,
}

impl FilledGaps {
    /// Who keeps `block`, unless it is this inode at this place.
    pub fn rival(&self, number: u32, place: BlockRole, block: u32) -> Option<Keeper> {
        let keeper = *self.keepers.get(&block)?;
        ((keeper.number, keeper.place) != (number, place)).then_some(keeper)
    }
}

struct MissingBlocks<'a, 'b> {
    table: &'a mut InodeTable<'b>,
    result: FilledGaps,
    doubts_unmarked: bool,
    /// The lost blocks that hold directory entries.
    entry_blocks: Vec<u32>,
}

pub fn fill(table: &mut InodeTable) -> FilledGaps {
    let claimed = table.claimed.runs(table.params.units.range, true);
    let unmarked: u32 = claimed.flat_map(|run| table.marked.runs(run, false)).map(|r| r.len).sum();
    let entry_blocks = table.lost.iter().copied().filter(|&b| table.holds_entries(b)).collect();
    let result = FilledGaps { suspects: Vec::new(), keepers: choose_keepers(table) };
    let mut pass =
        MissingBlocks { table, result, doubts_unmarked: unmarked <= FEW_UNMARKED, entry_blocks };
    let mut suspects = Vec::new();
    for number in pass.table.live() {
        if pass.is_suspect(number) {
            let stated = pass.table[number].blocks.clone();
            suspects.push(SuspectInode { number, stated, first_guess: None });
        }
    }
    let was_lost = pass.table.lost.clone();
    // What lies between two surviving addresses is placed before any guess can take it.
    for suspect in &suspects {
        pass.fill_exact_gaps(suspect.number);
    }
    for suspect in &suspects {
        pass.fill_by_fit(suspect.number);
    }
    pass.fill_by_elimination(&suspects);
    let is_only_answer = pass.is_only_answer(&suspects);
    for suspect in &mut suspects {
        suspect.first_guess = pass.first_guess(suspect, &was_lost, is_only_answer);
    }
    FilledGaps { suspects, ..pass.result }
}

impl MissingBlocks<'_, '_> {
    /// The block at `position`, unless another inode keeps it.
    fn own_block(&self, number: u32, position: usize) -> Option<u32> {
        let block = self.table[number].block(position)?;
        self.result.rival(number, BlockRole::Data(position), block).is_none().then_some(block)
    }

    /// What a lost block must beat to take a position; `None` if the position is beyond doubt.
    fn to_beat(&self, number: u32, position: usize) -> Option<BlockFit> {
        let table = &*self.table;
        let Some(block) = self.own_block(number, position) else {
            return Some(BlockFit::THRESHOLD);
        };
        let is_doubtful = self.doubts_unmarked && !table.marked.contains(block)
            || table[number].is_dir()
                && table.evidence_of_entries(number, position, block) < Evidence::Nothing;
        is_doubtful.then(|| table.fit(number, position, block).max(BlockFit::THRESHOLD))
    }

    fn open_positions(&self, number: u32) -> impl Iterator<Item = usize> + '_ {
        (0..self.table.wanted(number)).filter(move |&at| self.to_beat(number, at).is_some())
    }

    fn is_suspect(&self, number: u32) -> bool {
        let has_rival = |(place, block)| self.result.rival(number, place, block).is_some();
        self.open_positions(number).next().is_some() || self.table[number].places().any(has_rival)
    }

    fn put(&mut self, number: u32, position: usize, block: u32) {
        self.table[number].set_address(position, BlockPointer::Block(block));
        self.table.claim(block);
    }

    /// Fills each gap of a file whose two neighbours have exactly that many lost blocks between them.
    fn fill_exact_gaps(&mut self, number: u32) {
        if self.table[number].is_dir() {
            return;
        }
        let mut before = None;
        for position in 0..self.table[number].blocks.len() {
            let Some(block) = self.own_block(number, position) else { continue };
            let Some((earlier, first)) = before.replace((position, block)) else { continue };
            let gap = earlier + 1..position;
            if gap.is_empty() || first >= block || (block - first - 1) as usize != gap.len() {
                continue;
            }
            if self.table.lost.range(first + 1..block).count() == gap.len() {
                for (position, lost) in gap.zip(first + 1..) {
                    self.put(number, position, lost);
                }
            }
        }
    }

    fn best_for(&mut self, number: u32, position: usize) -> Option<u32> {
        let to_beat = self.to_beat(number, position)?;
        let (inode, lost) = (&self.table[number], &self.table.lost);
        let mut candidates: Vec<u32> = Vec::new();
        candidates.extend(inode.block_before(position).and_then(|at| lost.range(at..).next()));
        candidates.extend(inode.block(position + 1).and_then(|at| lost.range(..at).next_back()));
        if inode.is_dir() {
            if self.table.lost_block_budget.spend(self.entry_blocks.len() as u64) {
                candidates.extend(self.entry_blocks.iter().filter(|block| lost.contains(block)));
            }
        } else if lost.len() <= FEW_LOST {
            candidates.extend(lost);
        }
        let with_fit = |block| (self.table.fit(number, position, block), Reverse(block));
        let (fit, Reverse(block)) = candidates.into_iter().map(with_fit).max()?;
        (fit > to_beat).then_some(block)
    }

    /// Works from both ends of each gap, since every block that is placed is evidence for the next.
    fn fill_by_fit(&mut self, number: u32) {
        let stated = self.table[number].blocks.len();
        for position in 0..self.table.wanted(number) {
            match self.best_for(number, position) {
                Some(block) => self.put(number, position, block),
                None if position >= stated => break,
                None => {}
            }
        }
        for position in (0..stated).rev() {
            if let Some(block) = self.best_for(number, position) {
                self.put(number, position, block);
            }
        }
    }

    /// The positions that have no block of the inode's own with data in it, up to `most` of them.
    fn lacking(&self, number: u32, most: usize) -> Vec<usize> {
        let lacks = |&position: &usize| {
            self.own_block(number, position).is_none_or(|at| all_zero(&self.table.content(at)))
        };
        self.open_positions(number).filter(lacks).take(most).collect()
    }

    /// One file lacks exactly as many blocks as are lost.
    fn fill_by_elimination(&mut self, suspects: &[SuspectInode]) {
        let lost = self.table.lost.clone();
        let all = suspects.iter().map(|it| (it.number, self.lacking(it.number, lost.len() + 1)));
        let lacking: Vec<_> = all.filter(|(_, positions)| !positions.is_empty()).take(2).collect();
        if let [(number, positions)] = &lacking[..]
            && positions.len() == lost.len()
            && !self.table[*number].is_dir()
        {
            for (&position, block) in positions.iter().zip(lost) {
                self.put(*number, position, block);
            }
        }
    }

    /// Whether one inode took every lost block and now lacks none, while no other lacks any.
    fn is_only_answer(&self, suspects: &[SuspectInode]) -> bool {
        let took = |it: &&SuspectInode| self.table[it.number].blocks != it.stated;
        self.table.lost.is_empty()
            && suspects.iter().filter(took).count() == 1
            && suspects.iter().all(|it| self.lacking(it.number, 1).is_empty())
    }

    fn first_guess(
        &self,
        it: &SuspectInode,
        was_lost: &BTreeSet<u32>,
        is_only: bool,
    ) -> Option<usize> {
        let blocks = &self.table[it.number].blocks;
        let placed: Vec<usize> = (0..blocks.len())
            .filter(|&at| blocks[at].block().is_some() && it.stated.get(at) != Some(&blocks[at]))
            .collect();
        let mut runs = placed.chunk_by(|a, b| a + 1 == *b);
        runs.find(|run| !self.is_determined(it, run, was_lost, is_only)).map(|run| run[0])
    }

    /// Whether the blocks that were put at the consecutive positions `run` can only belong there.
    fn is_determined(
        &self,
        suspect: &SuspectInode,
        run: &[usize],
        was_lost: &BTreeSet<u32>,
        is_only_answer: bool,
    ) -> bool {
        let (table, number) = (&*self.table, suspect.number);
        let (inode, first, last) = (&table[number], run[0], run[run.len() - 1]);
        let is_joined =
            |position: usize| match (inode.block_before(position), inode.block(position)) {
                (Some(a), Some(b)) => inode.is_next(a, b),
                _ => false,
            };
        let Some(last_block) = inode.block(last) else { return false };
        let evidence = table.fit(number, last, last_block).evidence;
        let gave_way_on_a_tie = run.iter().any(|&position| {
            let stated = suspect.stated.get(position).and_then(|address| address.block());
            let keeper = stated.and_then(|block| self.result.keepers.get(&block));
            keeper.is_some_and(|keeper| !keeper.is_clear)
        });
        if gave_way_on_a_tie || !run[1..].iter().all(|&position| is_joined(position)) {
            return false;
        }
        let fills_the_gap = is_joined(first) && is_joined(last + 1);
        let reaches_the_end = is_joined(first)
            && table.evidence_of_data(number, last, last_block) == Evidence::EndMatchesSize
            && !was_lost.contains(&(last_block + 1));
        // `..` names only the parent, which a lost sibling may have too.
        let names_itself = evidence == Evidence::NamesItself && !table.params.is_packed();
        let has_evidence = is_joined(first) || BlockFit::of(evidence) > BlockFit::THRESHOLD;
        fills_the_gap || reaches_the_end || names_itself || is_only_answer && has_evidence
    }
}
