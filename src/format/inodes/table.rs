//! The inode table, with the blocks that its inodes claim.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::destroyed::Area;
use super::inode::{BlockPointer, Inode};
use super::params::{ADDRESSES, BlockRole, DOUBLE, Params};
use crate::check::UnitSet;
use crate::device::{Device, Span, all_zero};
use crate::model::{Action, Code, Extent, Finding, Fix, Kind};
use crate::recover::budget::Budget;
use crate::recover::content::text_before_padding;
use crate::recover::destroyed::{DestroyedRanges, RangeId};

/// An indirect block is read for this many inodes at most. Real damage makes two share one; the
/// limit keeps a crafted table from multiplying one block's addresses by the number of inodes.
const MAX_READERS: u8 = 4;
/// Trying a block reads it once, so this many take about a second.
const LOST_BLOCK_TRIES: u64 = 1 << 18;

pub struct InodeTable<'a> {
    pub device: &'a dyn Device,
    pub params: &'a Params,
    inodes: Vec<Inode>,
    /// The block bitmap. Where that is destroyed, the blocks that are claimed or hold anything.
    pub marked: UnitSet,
    pub claimed: UnitSet,
    /// Blocks that are claimed more than once.
    pub shared: UnitSet,
    /// Blocks that are marked used, and that no live inode claims.
    pub lost: BTreeSet<u32>,
    /// Address 0 stands for no block: it is none, or it is the root's.
    pub zero_is_none: bool,
    pub destroyed: DestroyedRanges<Area>,
    /// How many addresses may be held. A doubly indirect block can stand for 65,536 holes.
    pub address_budget: Budget,
    /// How many lost blocks may be tried as blocks of entries or indirect blocks.
    pub lost_block_budget: Budget,
    readers: HashMap<u32, u8>,
}

impl<'a> InodeTable<'a> {
    pub fn read(device: &'a dyn Device, params: &'a Params) -> Self {
        let fields = params.fields;
        let marks = params.inode_bitmap.map(|bitmap| bitmap.read(device));
        let end = params.inode_span(params.numbers.end()).start;
        let bytes = device.bytes(Span::between(params.table, end));
        let decode = |(number, bytes): (u32, &[u8])| {
            let (code, size_field) = (fields.kind.get(bytes), fields.size.get(bytes));
            Inode {
                code,
                stated_kind: params.kind_of(code, size_field),
                size_field,
                links: fields.links.map_or(1, |links| links.get32(bytes)),
                addresses: std::array::from_fn(|slot| params.address(slot).get32(bytes)),
                is_blank: all_zero(bytes),
                is_marked: marks.as_ref().map_or(code != 0, |marks| marks.contains(number)),
                ..Inode::default()
            }
        };
        let present = device.len() / params.block_size();
        Self {
            device,
            params,
            inodes: (0..).zip(bytes.chunks(fields.layout.size)).map(decode).collect(),
            marked: params.block_bitmap.read(device),
            claimed: UnitSet::new(0),
            shared: UnitSet::new(0),
            lost: BTreeSet::new(),
            zero_is_none: true,
            destroyed: DestroyedRanges::default(),
            address_budget: Budget::new(
                "reading indirect blocks that many inodes point to",
                u64::from(MAX_READERS) * (present + params.max_blocks(Kind::File) as u64),
            ),
            lost_block_budget: Budget::new("matching lost blocks to inodes", LOST_BLOCK_TRIES),
            readers: HashMap::default(),
        }
    }

    pub fn kind(&self, number: u32) -> Option<Kind> {
        self.inodes.get(number as usize)?.kind
    }

    pub fn live(&self) -> Vec<u32> {
        self.params.numbers.units().filter(|&number| self[number].kind.is_some()).collect()
    }

    pub fn directories(&self) -> Vec<u32> {
        self.params.numbers.units().filter(|&number| self[number].is_dir()).collect()
    }

    /// The live inodes that say they have a name, and that no entry leads to.
    pub fn count_unnamed(&self) -> usize {
        let is_unnamed = |&&number: &&u32| self.lacks_name(number) && self[number].links > 0;
        self.live().iter().filter(is_unnamed).count()
    }

    pub fn lacks_name(&self, number: u32) -> bool {
        number != self.params.root() && self[number].named_in.is_none()
    }

    /// Whether some inodes are destroyed, so that lost blocks may be theirs.
    pub fn has_wiped_inodes(&self) -> bool {
        let is_named_but_free = |n: u32| self[n].named_in.is_some() && self[n].kind.is_none();
        self.destroyed.first_in(&[Area::InodeTable]).is_some()
            || self.params.numbers.units().any(is_named_but_free)
    }

    /// Whether nothing on the volume refers to the inode, so that a found directory may have it.
    pub fn is_unused(&self, number: u32) -> bool {
        self.params.numbers.contains(number)
            && self[number].is_blank
            && self[number].kind.is_none()
            && self[number].named_in.is_none()
    }

    pub fn swap(&mut self, one: u32, other: u32) {
        self.inodes.swap(one as usize, other as usize);
    }

    pub fn address(&self, value: u32) -> BlockPointer {
        match value {
            0 if self.zero_is_none => BlockPointer::None,
            _ if self.params.units.range.contains(value) => BlockPointer::Block(value),
            _ => BlockPointer::Invalid(value),
        }
    }

    /// The inode's first address, which is real even where a later 0 is not.
    pub fn first_address(&self, number: u32) -> BlockPointer {
        let inode = &self[number];
        // A file of several blocks that has only zeros is an empty one with a wrong size.
        let is_empty_file = inode.stated_kind == Some(Kind::File)
            && inode.size_field > 1
            && inode.addresses == [0; ADDRESSES];
        match inode.addresses[0] {
            0 if !self.params.clears_addresses() && !is_empty_file => BlockPointer::Block(0),
            value => self.address(value),
        }
    }

    /// The bytes of a block as they are on the volume.
    pub fn content(&self, block: u32) -> Vec<u8> {
        self.device.bytes(self.params.block_span(block))
    }

    /// The first `len` bytes of a block, with zeros for those in destroyed sectors.
    pub fn surviving(&self, block: u32, len: u64) -> Vec<u8> {
        self.destroyed.surviving(self.device, Span::new(self.params.units.offset(block), len))
    }

    /// What `block` says when it is read as an indirect block.
    pub fn listed_in(&self, block: u32) -> Vec<BlockPointer> {
        let bytes = self.surviving(block, self.params.block_size());
        let slots = 0..self.params.addresses_per_block();
        slots.map(|slot| self.address(self.params.listed_address(slot).get32(&bytes))).collect()
    }

    /// The address of indirect block `which`, by the inode or by its doubly indirect block.
    pub fn stated_indirect(&self, number: u32, which: usize) -> BlockPointer {
        match self.params.pointer_to(BlockRole::Indirect(which)) {
            (None, slot) if which < self.params.levels => {
                self.address(self[number].addresses[slot])
            }
            (None, _) => BlockPointer::None,
            (Some(holder), slot) => {
                let list = self[number].indirect_block(holder).map(|block| self.listed_in(block));
                list.and_then(|list| list.get(slot).copied()).unwrap_or(BlockPointer::None)
            }
        }
    }

    /// The bytes that hold the address of `place`, or else the nearest ones that lead there.
    pub fn pointer_span(&self, number: u32, place: BlockRole) -> Span {
        let params = self.params;
        match params.pointer_to(place) {
            (None, slot) => params.field_span(&params.address(slot.min(ADDRESSES - 1)), number),
            (Some(holder), slot) => match self[number].indirect_block(holder) {
                Some(block) => params.listed_address(slot).span(params.units.offset(block)),
                None => self.pointer_span(number, BlockRole::Indirect(holder)),
            },
        }
    }

    /// How many data blocks the inode's size asks for, within the limits of format and volume.
    pub fn wanted(&self, number: u32) -> usize {
        let kind = self[number].kind.unwrap_or(Kind::File);
        let most = self.params.max_blocks(kind).min(self.params.units.range.len as usize);
        self.params.blocks_for(kind, self[number].size).min(most)
    }

    /// Takes an inode to be a live one of `kind`, with the size and blocks that it states.
    pub fn assume(&mut self, number: u32, kind: Kind) {
        self.forget(number);
        self[number].kind = Some(kind);
        self[number].size = self[number].size_field * self.params.size_step(kind);
        let wanted = self.wanted(number);
        for position in 0..wanted.min(self.params.direct) {
            let address = match position {
                0 => self.first_address(number),
                _ => self.address(self[number].addresses[position]),
            };
            self[number].set_address(position, address);
        }
        for which in 0..self.params.indirect_count(wanted) {
            self.follow_indirect(number, which);
        }
        // Where 0 is a real address, only one of several zeros can be meant.
        let blocks = &mut self[number].blocks;
        for address in
            blocks.iter_mut().filter(|address| **address == BlockPointer::Block(0)).skip(1)
        {
            *address = BlockPointer::None;
        }
        while blocks.pop_if(|last| *last == BlockPointer::None).is_some() {}
    }

    /// Takes the stated indirect block `which`, if most of its addresses or its first one hold up.
    pub fn follow_indirect(&mut self, number: u32, which: usize) {
        let Some(block) = self.stated_indirect(number, which).block() else { return };
        let (wanted, readers) = (self.wanted(number), self.readers.entry(block).or_default());
        *readers = readers.saturating_add(1);
        let end = if which == DOUBLE { 0 } else { self.params.reach_of(which, wanted).end };
        if *readers > MAX_READERS {
            return self.address_budget.skip(1);
        }
        let growth = end.saturating_sub(self[number].blocks.len()) as u64;
        let listed = &self.listed_in(block)[..self.params.listed_by(which, wanted)];
        let good = listed.iter().filter(|address| address.block().is_some()).count();
        let bad =
            listed.iter().filter(|address| matches!(address, BlockPointer::Invalid(_))).count();
        let starts_well = listed[0].block().is_some_and(|first| self.marked.contains(first));
        if (good > bad || starts_well) && self.address_budget.spend(growth) {
            self.take_indirect(number, which, block, listed);
        }
    }

    /// Makes `block` the inode's indirect block `which`, and takes the data blocks in `listed`.
    pub fn take_indirect(
        &mut self,
        number: u32,
        which: usize,
        block: u32,
        listed: &[BlockPointer],
    ) {
        let reach = self.params.reach_of(which, self.wanted(number));
        self[number].set_indirect(which, Some(block));
        if which != DOUBLE {
            for (slot, position) in reach.enumerate() {
                let address = listed.get(slot).copied().unwrap_or(BlockPointer::None);
                self[number].set_address(position, address);
            }
        }
    }

    pub fn forget(&mut self, number: u32) {
        let inode = &mut self[number];
        (inode.kind, inode.blocks, inode.indirect) = (None, Vec::new(), Vec::new());
    }

    pub fn claim(&mut self, block: u32) {
        if self.claimed.contains(block) {
            self.shared.insert(Extent::unit(block));
        }
        self.claimed.insert(Extent::unit(block));
        self.lost.remove(&block);
    }

    pub fn claim_all(&mut self, number: u32) {
        for block in self[number].all_blocks().collect::<Vec<_>>() {
            self.claim(block);
        }
    }

    /// Works out which blocks are claimed, shared and lost from the live inodes.
    pub fn count_claims(&mut self) {
        let range = self.params.units.range;
        (self.claimed, self.shared) = (UnitSet::new(range.end()), UnitSet::new(range.end()));
        self.lost.clear();
        for number in self.live() {
            self.claim_all(number);
        }
        let lost = self.marked.runs(range, true).flat_map(|run| self.claimed.runs(run, false));
        self.lost = lost.flat_map(Extent::units).collect();
    }

    /// Whether the bitmap marks `block` used and just one inode has it.
    pub fn has_one_owner(&self, block: u32) -> bool {
        self.marked.contains(block) && !self.shared.contains(block)
    }

    /// The destroyed range of the bitmap that had the bit of `block`.
    pub fn destroyed_bit(&self, block: u32) -> Option<RangeId> {
        self.destroyed.at(self.params.block_bitmap.bytes_of(Extent::unit(block)).start)
    }

    /// Whether `block` is lost, and its bit in the bitmap is not destroyed.
    pub fn is_surely_lost(&self, block: u32) -> bool {
        self.lost.contains(&block) && self.destroyed_bit(block).is_none()
    }

    /// The size of content that is known only by its blocks. Text ends where the zeros start.
    pub fn size_from_blocks(&self, kind: Kind, blocks: usize, last: Option<u32>) -> u64 {
        let whole = self.params.bytes(blocks);
        let Some(last) = last else { return whole };
        if kind != Kind::File || self.params.fields.size_is_a_count {
            return whole;
        }
        let content = self.content(last);
        text_before_padding(&content).map_or(whole, |len| whole - (content.len() - len) as u64)
    }

    /// The units of an inode as the model has them: its data, then its indirect blocks.
    pub fn extents(&self, number: u32) -> Vec<Extent> {
        let inode = &self[number];
        let count = self.params.indirect_count(inode.blocks.len()).max(inode.indirect.len());
        let indirect = (0..count).map(|which| inode.indirect_block(which));
        let mut extents = Vec::new();
        for block in inode.blocks.iter().map(|address| address.block()).chain(indirect) {
            block.map_or(Extent::hole(1), Extent::unit).push_onto(&mut extents);
        }
        extents
    }

    /// Reports that an inode is not live, or not of its kind, by its own fields.
    pub fn report_kind(&mut self, number: u32, code: Code, message: String) {
        let (params, kind) = (self.params, self[number].kind.unwrap_or(Kind::File));
        let (field, bit) = (&params.fields.kind, Extent::unit(number));
        let noun = if kind == Kind::Dir { "directory" } else { kind.name() };
        let (mut span, mut summary) =
            (params.field_span(field, number), format!("make it a {noun}"));
        let mut actions =
            vec![Action::set(field, params.inode_span(number).start, params.code_of(kind))];
        if let Some(bitmap) = params.inode_bitmap {
            actions.extend(bitmap.actions(&[bit], true));
            if code == Code::BitmapMarksFree {
                (span, summary) = (bitmap.bytes_of(bit), "mark it used".into());
            }
        }
        let finding = Finding::new(code, message).at(span).fix(Fix::new(summary, actions));
        self[number].findings.push(finding);
    }
}

impl std::ops::Index<u32> for InodeTable<'_> {
    type Output = Inode;

    fn index(&self, number: u32) -> &Inode {
        &self.inodes[number as usize]
    }
}

impl std::ops::IndexMut<u32> for InodeTable<'_> {
    fn index_mut(&mut self, number: u32) -> &mut Inode {
        &mut self.inodes[number as usize]
    }
}
