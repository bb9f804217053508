//! Which blocks each inode has: its index block, what lies past its size, and in the end its size.

use super::entry::{self, BlockKind};
use super::missing_blocks;
use super::params::ADDRESSES;
use super::table::{Address, InodeTable};
use crate::device::{all_zero, used_length};
use crate::model::{Code, Extent, Kind};
use crate::text;

/// Of more lost index blocks than this, only the nearest are weighed.
const MAX_INDEXES: usize = 32;

pub fn resolve(table: &mut InodeTable) {
    let live: Vec<u32> = table.live().collect();
    let indexes = table.lost_indexes();
    live.iter().for_each(|&number| table.resolve_index(number, &indexes));
    table.count_claims();
    live.iter().for_each(|&number| table.resolve_surplus(number));
    missing_blocks::fill(table, &live);
    live.iter().for_each(|&number| table.resolve_size(number));
    table.count_claims();
}

impl InodeTable<'_> {
    /// The lost blocks that list other lost blocks, each with its list.
    pub fn lost_indexes(&self) -> Vec<(u32, Vec<u32>)> {
        let as_index = |&block: &u32| {
            let listed = self.listed_in(block);
            let mut seen = foldhash::HashSet::from_iter([block]);
            let is_new = |listed: &u32| self.lost.contains(listed) && seen.insert(*listed);
            let list: Vec<u32> =
                listed.iter().map_while(|address| address.block()).take_while(is_new).collect();
            let ends_well = listed.get(list.len()) == Some(&Address::None);
            (list.len() > 1 || list.len() == 1 && ends_well).then_some((block, list))
        };
        if self.params.has_index {
            self.lost.iter().filter_map(as_index).collect()
        } else {
            Vec::new()
        }
    }

    fn resolve_index(&mut self, number: u32, indexes: &[(u32, Vec<u32>)]) {
        let (inode, direct) = (&self[number], self.params.direct());
        let listed = self.wanted(number).saturating_sub(direct);
        let is_sound = |block| self.marked.contains(block) && !self.shared.contains(block);
        if listed == 0 || inode.index.is_some_and(is_sound) {
            return;
        }
        let neighbour = inode.block(direct - 1).map_or(0, |block| block + 1);
        let fit = |block, length| i32::from(block == neighbour) + 2 * i32::from(length == listed);
        let to_beat =
            inode.index.map_or(0, |block| fit(block, inode.blocks.len().saturating_sub(direct)));
        let near = indexes
            .partition_point(|&(block, _)| block < neighbour)
            .saturating_sub(MAX_INDEXES / 2);
        let candidates =
            indexes[near..].iter().take(MAX_INDEXES).filter(|(block, _)| self.lost.contains(block));
        let best = candidates.rev().max_by_key(|(block, list)| fit(*block, list.len()));
        let span = self.params.field_span(&self.params.address(ADDRESSES - 1), number);
        let said = inode.addresses[ADDRESSES - 1];
        if let Some((block, list)) = best.filter(|(block, list)| fit(*block, list.len()) > to_beat)
        {
            let inode = &mut self[number];
            inode.blocks.resize(direct, Address::None);
            inode.blocks.extend(list.iter().take(listed).map(|&block| Address::Block(block)));
            inode.index = Some(*block);
            let message =
                format!("its indirect address is {said}, which is not its indirect block");
            let step = format!("point it at the lost indirect block {block}");
            inode.fault(Code::ChainLinkInvalid, message, span).steps.push(step);
            return self.claim_all(number);
        }
        let Some(block) =
            self.index_address(number).block().filter(|block| self.lost.contains(block))
        else {
            return;
        };
        self.claim(block);
        // A writer that knows no indirect blocks keeps data at that address.
        let is_data =
            !self.params.clears_addresses() && used_length(&self.content(block)) > 2 * listed;
        let inode = &mut self[number];
        if is_data {
            inode.blocks.resize(direct, Address::None);
            inode.blocks.push(Address::Block(block));
            let message = format!("its indirect block {block} holds data, not addresses");
            let step = "keep that as its next block, and give it an indirect block".into();
            inode.fault(Code::ChainLinkInvalid, message, span).steps.push(step);
        } else {
            inode.index = Some(block);
        }
    }

    /// Addresses past the size are either the size's fault or their own.
    fn resolve_surplus(&mut self, number: u32) {
        let (inode, params, wanted) = (&self[number], self.params, self.wanted(number));
        let Some(kind) = inode.kind.filter(|&kind| !params.has_one_block(kind)) else { return };
        let pointer = self.index_address(number);
        let spare_index =
            pointer.block().filter(|block| wanted <= params.direct() && self.lost.contains(block));
        let mut stated: Vec<_> =
            inode.addresses[..params.direct()].iter().map(|&value| self.address(value)).collect();
        stated
            .extend(inode.index.or(spare_index).map_or(Vec::new(), |block| self.listed_in(block)));
        let beyond = stated.get(wanted..).unwrap_or_default();
        let mut is_stray = beyond.iter().any(|&address| address != Address::None);
        if let Some(block) =
            spare_index.filter(|&block| params.clears_addresses() && all_zero(&self.content(block)))
        {
            // A write that ran out of space leaves an empty indirect block, which does no harm.
            self[number].index = Some(block);
            self.claim(block);
        } else {
            is_stray |= wanted <= params.direct() && pointer != Address::None;
        }
        let mut seen = foldhash::HashSet::from_iter([0]);
        let own = beyond
            .iter()
            .map_while(|address| address.block())
            .take_while(|block| self.lost.contains(block) && seen.insert(*block));
        let own: Vec<u32> = own.collect();
        let span = params.field_span(&params.fields.size, number);
        let needs = format!(
            "its {} need {}",
            text::count(self[number].size, "byte"),
            params.units.count(wanted as u32)
        );
        if own.first().is_some_and(|&first| self.goes_on_into(number, first)) {
            let total = wanted + own.len();
            let size = self.size_from_blocks(kind, total, own.last().copied());
            let new_index = spare_index.filter(|_| total > params.direct());
            own.iter().copied().chain(new_index).for_each(|block| self.claim(block));
            let inode = &mut self[number];
            inode.blocks.resize(wanted, Address::None);
            inode.blocks.extend(own.into_iter().map(Address::Block));
            (inode.size, inode.index) = (size, inode.index.or(new_index));
            let step =
                format!("set its size to {}, to take them all in", text::count(size, "byte"));
            inode
                .fault(Code::ChainTooLong, format!("{needs}, but it has {total}"), span)
                .steps
                .push(step);
        } else if is_stray && params.clears_addresses() {
            let message = format!("{needs}, but it has addresses after those");
            self[number]
                .fault(Code::ChainTooLong, message, span)
                .steps
                .push("clear the surplus addresses".into());
        }
    }

    /// Whether the content runs on past the size, into `next`.
    fn goes_on_into(&self, number: u32, next: u32) -> bool {
        let inode = &self[number];
        if inode.is_dir() {
            return matches!(
                self.classify_lost(next),
                BlockKind::Start { .. } | BlockKind::Entries
            );
        }
        let in_last = (inode.size % self.params.block_size()) as usize;
        let last = self.wanted(number).checked_sub(1).and_then(|position| inode.block(position));
        let ends_there =
            in_last > 0 && last.is_some_and(|block| used_length(&self.content(block)) == in_last);
        !ends_there && (self.params.fields.size_is_a_count || !all_zero(&self.content(next)))
    }

    /// Cuts the size down to the blocks that are left.
    fn resolve_size(&mut self, number: u32) {
        let (inode, params) = (&self[number], self.params);
        let Some(kind) = inode.kind else { return };
        let have = inode
            .blocks
            .iter()
            .rposition(|address| address.block().is_some())
            .map_or(0, |last| last + 1);
        let (stated, held) = (inode.size, params.units.bytes(have as u32));
        let needed = params.units.holding(stated) as usize;
        let size = match kind {
            _ if stated > held => self.size_from_blocks(
                kind,
                have,
                have.checked_sub(1).and_then(|at| inode.block(at)),
            ),
            Kind::Dir => stated.next_multiple_of(entry::SIZE),
            _ => stated,
        };
        // mkfs rounds the root's size up to a block that it may not allocate.
        let is_rounded_up = number == params.root()
            && params.clears_addresses()
            && (have > 0 && needed == have + 1 && inode.blocks.len() == have)
            && stated.is_multiple_of(entry::SIZE);
        let has_stray_index = inode.index.is_none() && self.index_address(number) != Address::None;
        let inode = &mut self[number];
        inode.blocks.truncate(have);
        inode.size = size;
        if size == stated || is_rounded_up && !has_stray_index {
            return;
        }
        let span = params.field_span(&params.fields.size, number);
        let (bytes, is_possible) = (text::count(stated, "byte"), needed <= params.max_blocks(kind));
        let (code, message) = match kind {
            Kind::Dir if size > stated => {
                (Code::DirectoryListWrong, format!("its {bytes} are not whole entries"))
            }
            Kind::Dir => {
                let (said, room) = (stated / entry::SIZE, held / entry::SIZE);
                (
                    Code::DirectoryListWrong,
                    format!("its size is that of {said} entries, but it has room for {room}"),
                )
            }
            _ if is_possible => (
                Code::ChainTooShort,
                format!(
                    "its {bytes} need {}, but it has {have}",
                    params.units.count(needed as u32)
                ),
            ),
            _ => {
                let most = params.units.count(params.max_blocks(kind) as u32);
                (
                    Code::ChainTooShort,
                    format!("its {bytes} are more than the {most} that a file can have"),
                )
            }
        };
        let is_lossy = kind != Kind::Dir && is_possible;
        let loss = if is_lossy {
            format!(", giving up {}", text::count(stated - size, "byte"))
        } else {
            String::new()
        };
        let mend = inode.fault(code, message, span);
        mend.steps.push(format!("set its size to {}{loss}", text::count(size, "byte")));
        mend.lossy |= is_lossy;
    }

    /// The units of an inode as the model has them: its data, then its index block.
    pub fn extents(&self, number: u32) -> Vec<Extent> {
        let inode = &self[number];
        let index = (inode.index.is_some() || inode.blocks.len() > self.params.direct())
            .then_some(inode.index);
        let mut extents = Vec::new();
        for block in inode.blocks.iter().map(|address| address.block()).chain(index) {
            block.map_or(Extent::hole(1), Extent::unit).push_onto(&mut extents);
        }
        extents
    }
}
