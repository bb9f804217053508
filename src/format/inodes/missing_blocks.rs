//! Addresses that lead nowhere or to another's block, and the lost blocks that belong there.
//!
//! Blocks are given out in order, so a lost block that lies between an address's neighbours is very
//! likely the one it had. The end of a file's content and a directory's `.` are witnesses too.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::entry::BlockKind;
use super::table::{Address, InodeTable};
use crate::device::{Span, used_length};
use crate::model::{Code, Extent, Runs};

/// What one neighbouring block, or a better witness, is worth.
const CONVINCING: i32 = 2;
/// What a block's own account of itself is worth.
const CERTAIN: i32 = 8;
/// Up to this many lost blocks are all weighed for each gap; of more, only the nearest.
const FEW: usize = 24;
/// Stands for the index block among the positions of an inode.
const INDEX: usize = usize::MAX;

struct MissingBlocks<'a, 'b> {
    table: &'a mut InodeTable<'b>,
    /// For each shared block, the inode and position that keep it.
    keepers: BTreeMap<u32, (u32, usize)>,
    /// So few claimed blocks are marked free that the addresses, not the bitmap, may be wrong.
    doubts_unmarked: bool,
    /// The lost blocks that hold directory entries.
    listings: Vec<u32>,
}

pub fn fill(table: &mut InodeTable, live: &[u32]) {
    let claimed = table.claimed.runs(table.params.units.range, true);
    let unmarked: u32 =
        claimed.flat_map(|run| table.marked.runs(run, false)).map(|run| run.len).sum();
    let holds_entries = |&block: &u32| {
        matches!(table.classify_lost(block), BlockKind::Start { .. } | BlockKind::Entries)
    };
    let listings = table.lost.iter().copied().filter(holds_entries).take(8 * FEW).collect();
    let mut gaps =
        MissingBlocks { table, keepers: BTreeMap::new(), doubts_unmarked: unmarked <= 2, listings };
    gaps.choose_keepers(live);
    let suspects: Vec<_> =
        live.iter().copied().filter(|&number| gaps.open(number).next().is_some()).collect();
    let stated: Vec<_> = suspects.iter().map(|&number| gaps.table[number].blocks.clone()).collect();
    suspects.iter().for_each(|&number| gaps.fill_by_fit(number));
    gaps.fill_by_elimination(&suspects);
    suspects.iter().zip(stated).for_each(|(&number, stated)| gaps.conclude(number, &stated));
}

impl MissingBlocks<'_, '_> {
    fn classify(&self, dir: u32, position: usize, block: u32) -> BlockKind {
        let before = self.table.params.units.bytes(position as u32);
        self.table.classify(block, self.table[dir].size.saturating_sub(before))
    }

    /// How much speaks for `block` being at `position` of an inode.
    fn fit(&self, number: u32, position: usize, block: u32) -> i32 {
        let (table, inode) = (&*self.table, &self.table[number]);
        if position == INDEX {
            return CERTAIN;
        }
        let follows = |a: u32, b: u32| b == a + 1 || inode.index == Some(a + 1) && b == a + 2;
        let after_previous = position
            .checked_sub(1)
            .and_then(|at| inode.block(at))
            .is_some_and(|a| follows(a, block));
        let before_next = inode.block(position + 1).is_some_and(|next| follows(block, next));
        let is_last = position + 1 == table.wanted(number);
        let nearby = |other: u32| table.kind(other).map(|_| &table[other]);
        let after_earlier = position == 0
            && nearby(number.wrapping_sub(1)).and_then(|other| other.all_blocks().max())
                == block.checked_sub(1);
        let before_later =
            is_last && nearby(number + 1).and_then(|other| other.block(0)) == Some(block + 1);
        let place = CONVINCING * (i32::from(after_previous) + i32::from(before_next))
            + i32::from(after_earlier || before_later);
        place
            + if inode.is_dir() {
                self.fit_of_entries(number, position, block)
            } else {
                self.fit_of_data(number, is_last, block)
            }
    }

    fn fit_of_entries(&self, dir: u32, position: usize, block: u32) -> i32 {
        let is_root = dir == self.table.params.root();
        let needs_dots =
            position == 0 && !super::dot_entries(self.table.params, dir, dir).is_empty();
        match self.classify(dir, position, block) {
            BlockKind::Start { own: Some(own), .. } if position == 0 && own == dir => CERTAIN,
            BlockKind::Start { own: None, parent } if self.table[dir].named_in == Some(parent) => {
                CERTAIN
            }
            BlockKind::Start { own: None, .. } => {
                if is_root {
                    0
                } else {
                    CONVINCING
                }
            }
            BlockKind::Start { .. } | BlockKind::Foreign => -CERTAIN,
            BlockKind::Entries if needs_dots => -1,
            BlockKind::Entries => CERTAIN / 2,
            BlockKind::Blank => -1,
        }
    }

    fn fit_of_data(&self, number: u32, is_last: bool, block: u32) -> i32 {
        let used = used_length(&self.table.content(block)) as u64;
        let expected =
            if is_last { self.table[number].size % self.table.params.block_size() } else { 0 };
        match used {
            0 if !self.table.params.fields.size_is_a_count => -1,
            _ if expected == 0 => 0,
            _ if used == expected => CONVINCING + 1,
            _ if used > expected => -1,
            _ => 0,
        }
    }

    fn choose_keepers(&mut self, live: &[u32]) {
        let table = &*self.table;
        let mut best = BTreeMap::new();
        for &number in live {
            let inode = &table[number];
            let places = inode
                .blocks
                .iter()
                .map(|address| address.block())
                .enumerate()
                .chain([(INDEX, inode.index)]);
            for (position, block) in places.filter_map(|(position, block)| Some((position, block?)))
            {
                if !table.shared.contains(block) {
                    continue;
                }
                let is_named = inode.named_in.is_some() || number == table.params.root();
                // Inodes are given out in order too: of equals, the earlier had an earlier lost block.
                let has_earlier = table.lost.range(..block).next().is_some();
                let order = if has_earlier { i64::from(number) } else { -i64::from(number) };
                // What counts is how much worse off the inode would be with a lost block instead.
                let others = table
                    .lost
                    .iter()
                    .take(if table.lost.len() <= FEW && position != INDEX { FEW } else { 0 });
                let otherwise =
                    others.map(|&other| self.fit(number, position, other)).max().unwrap_or(0);
                let gain = self.fit(number, position, block) - otherwise;
                let rank = (gain + CONVINCING * i32::from(is_named), -otherwise, order);
                if best.get(&block).is_none_or(|&(other, _)| rank > other) {
                    best.insert(block, (rank, (number, position)));
                }
            }
        }
        self.keepers = best.into_iter().map(|(block, (_, keeper))| (block, keeper)).collect();
    }

    /// The inode that keeps `block`, unless it is this one at this position.
    fn rival(&self, number: u32, position: usize, block: u32) -> Option<u32> {
        self.keepers
            .get(&block)
            .filter(|&&keeper| keeper != (number, position))
            .map(|&(rival, _)| rival)
    }

    /// What a lost block must beat to take a position; `None` if the position is beyond doubt.
    fn to_beat(&self, number: u32, position: usize) -> Option<i32> {
        let inode = &self.table[number];
        let Some(block) =
            inode.block(position).filter(|&block| self.rival(number, position, block).is_none())
        else {
            return Some(CONVINCING - 1);
        };
        let is_doubtful = self.doubts_unmarked && !self.table.marked.contains(block)
            || inode.is_dir() && self.fit_of_entries(number, position, block) < 0;
        is_doubtful.then(|| self.fit(number, position, block).max(CONVINCING - 1))
    }

    /// The positions that are in doubt.
    fn open(&self, number: u32) -> impl Iterator<Item = usize> + '_ {
        let loses_index =
            self.table[number].index.and_then(|block| self.rival(number, INDEX, block));
        let positions =
            (0..self.table.wanted(number)).filter(move |&at| self.to_beat(number, at).is_some());
        positions.chain(loses_index.map(|_| INDEX))
    }

    fn put(&mut self, number: u32, position: usize, block: u32) {
        let blocks = &mut self.table[number].blocks;
        blocks.resize(blocks.len().max(position + 1), Address::None);
        blocks[position] = Address::Block(block);
        self.table.claim(block);
    }

    fn best_for(&self, number: u32, position: usize) -> Option<u32> {
        let (inode, lost) = (&self.table[number], &self.table.lost);
        let to_beat = self.to_beat(number, position)?;
        let previous = position.checked_sub(1).and_then(|at| inode.block(at));
        let mut candidates = HashSet::default();
        candidates.extend(previous.and_then(|block| lost.range(block..).next()));
        candidates
            .extend(inode.block(position + 1).and_then(|block| lost.range(..block).next_back()));
        if inode.is_dir() {
            candidates.extend(self.listings.iter().filter(|block| lost.contains(block)));
        } else if lost.len() <= FEW {
            candidates.extend(lost);
        }
        let fits = candidates
            .into_iter()
            .map(|block: u32| (self.fit(number, position, block), std::cmp::Reverse(block)));
        fits.max().filter(|&(fit, _)| fit > to_beat).map(|(_, block)| block.0)
    }

    /// Works from both ends of each gap, since every block that is placed vouches for the next.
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

    /// One file lacks just as many blocks as are lost.
    fn fill_by_elimination(&mut self, suspects: &[u32]) {
        let table = &*self.table;
        let lacks = |&number: &u32| {
            let is_lacking = |&position: &usize| {
                let is_its_own = |block| {
                    self.rival(number, position, block).is_none()
                        && used_length(&table.content(block)) > 0
                };
                position != INDEX && !table[number].block(position).is_some_and(is_its_own)
            };
            let positions: Vec<_> =
                self.open(number).filter(is_lacking).take(table.lost.len() + 1).collect();
            (!positions.is_empty()).then_some((number, positions))
        };
        let lacking: Vec<_> = suspects.iter().filter_map(lacks).take(2).collect();
        if let [(number, positions)] = &lacking[..]
            && positions.len() == table.lost.len()
            && !table[*number].is_dir()
        {
            positions
                .iter()
                .zip(table.lost.clone())
                .for_each(|(&position, block)| self.put(*number, position, block));
        }
    }

    fn span_of(&self, number: u32, position: usize) -> Span {
        let params = self.table.params;
        match (position.checked_sub(params.direct()), self.table[number].index) {
            (Some(listed), Some(index)) if position != INDEX => {
                params.listed_address(listed).span(params.units.offset(index))
            }
            _ => params
                .field_span(&params.address(position.min(super::params::ADDRESSES - 1)), number),
        }
    }

    /// Words what is wrong with the address at `position`, which said `stated`.
    fn complain(&mut self, number: u32, position: usize, stated: Address) {
        let rival = stated.block().and_then(|block| self.rival(number, position, block));
        let which = format!("the address of its block {position}");
        let (code, message) = match stated {
            Address::None => (Code::ChainTooShort, format!("{which} is missing")),
            Address::Invalid(value) => {
                (Code::ChainLinkInvalid, format!("{which} is {value}, outside the data area"))
            }
            Address::Block(block) if rival == Some(number) => {
                (Code::ChainCrossLinked, format!("has block {block} twice"))
            }
            Address::Block(block) if rival.is_some() => {
                (Code::ChainCrossLinked, format!("shares block {block} with"))
            }
            Address::Block(block) if self.table[number].is_dir() => {
                (Code::ChainLinkInvalid, format!("block {block} does not hold its entries"))
            }
            Address::Block(block) => {
                (Code::ChainLinkInvalid, format!("{which} is {block}, which is marked free"))
            }
        };
        let (span, is_first) = (self.span_of(number, position), self.table[number].mend.is_none());
        let mend = self.table[number].fault(code, message, span);
        if is_first {
            mend.rival = rival.filter(|&rival| rival != number);
        }
    }

    /// Settles the positions that no lost block took, and notes all that was done.
    fn conclude(&mut self, number: u32, stated: &[Address]) {
        let (units, is_dir) = (self.table.params.units, self.table[number].is_dir());
        let (mut found, mut borrowed, mut holes) = (Vec::new(), Vec::new(), Vec::new());
        for (position, address) in self.table[number].blocks.clone().into_iter().enumerate() {
            let said = stated.get(position).copied().unwrap_or(Address::None);
            match address
                .block()
                .map(|block| (block, self.rival(number, position, block).is_some()))
            {
                Some((block, _)) if address != said => Extent::unit(block).push_onto(&mut found),
                Some((_, true)) if !is_dir => {
                    Extent::unit(position as u32).push_onto(&mut borrowed)
                }
                Some((block, false))
                    if !is_dir || self.classify(number, position, block) != BlockKind::Foreign =>
                {
                    continue;
                }
                _ => {
                    self.table[number].blocks[position] = Address::None;
                    holes.push(position);
                }
            }
            self.complain(number, position, said);
        }
        let mut steps = Vec::new();
        if let Some(index) =
            self.table[number].index.filter(|&block| self.rival(number, INDEX, block).is_some())
        {
            self.complain(number, INDEX, Address::Block(index));
            self.table[number].index = None;
            steps.push("give it an indirect block of its own".to_string());
        }
        let inode = &mut self.table[number];
        // Holes at the end go with the size.
        let end = inode.blocks.iter().rposition(|address| address.block().is_some()).unwrap_or(0);
        let inner = holes.iter().filter(|&&position| position < end).count() as u32;
        steps.extend(
            (!found.is_empty()).then(|| format!("give it back the lost {}", units.name(&found))),
        );
        steps.extend(
            (!borrowed.is_empty())
                .then(|| format!("give it its own copy of {}", units.count(borrowed.total()))),
        );
        if is_dir && !holes.is_empty() {
            steps.push(
                "write it again without that block; what was listed there is found separately"
                    .into(),
            );
        } else if inner > 0 {
            steps.push(format!("fill the gap with {} bytes of zeros", units.bytes(inner)));
        }
        inode.borrowed = borrowed;
        if let Some(mend) = &mut inode.mend {
            mend.steps.extend(steps);
            mend.lossy |= inner > 0 && !is_dir;
        }
    }
}
