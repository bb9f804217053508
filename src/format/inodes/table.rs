//! The inodes as they are read, and as the passes come to understand them.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::Params;
use super::entry::BlockKind;
use super::params::ADDRESSES;
use crate::check::UnitSet;
use crate::device::{Device, Span, all_zero, used_length};
use crate::model::{Action, Code, Extent, Finding, Fix, Kind, NodeId};
use crate::text;

/// An index block that more inodes than this lead to is not read for the rest of them.
const MAX_INDEX_READERS: u8 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Address {
    None,
    /// Outside the data area.
    Invalid(u32),
    Block(u32),
}

impl Address {
    pub fn block(self) -> Option<u32> {
        if let Self::Block(block) = self { Some(block) } else { None }
    }
}

/// All that is wrong with an inode's size and addresses. One store mends it, so it is one finding.
pub struct AddressFault {
    pub code: Code,
    pub message: String,
    pub span: Span,
    /// The inode whose path ends the message.
    pub rival: Option<u32>,
    pub steps: Vec<String>,
    pub lossy: bool,
}

#[derive(Default)]
pub struct Inode {
    pub code: u64,
    pub size_field: u64,
    pub links: u32,
    pub addresses: [u32; ADDRESSES],
    pub is_blank: bool,
    /// The volume says that it is in use.
    pub is_marked: bool,
    /// `None` for an inode that is taken to be free.
    pub kind: Option<Kind>,
    pub size: u64,
    pub blocks: Vec<Address>,
    pub index: Option<u32>,
    /// Positions in `blocks` that another inode keeps.
    pub borrowed: Vec<Extent>,
    /// A directory that has an entry for it.
    pub named_in: Option<u32>,
    pub mend: Option<AddressFault>,
    /// Findings that wait for the inode to have a node.
    pub findings: Vec<Finding>,
    pub node: Option<NodeId>,
}

impl Inode {
    pub fn is_dir(&self) -> bool {
        self.kind == Some(Kind::Dir)
    }

    pub fn block(&self, position: usize) -> Option<u32> {
        self.blocks.get(position)?.block()
    }

    pub fn all_blocks(&self) -> impl Iterator<Item = u32> + '_ {
        self.blocks.iter().filter_map(|address| address.block()).chain(self.index)
    }

    /// Notes a fault of the size or the addresses. The first one words the finding.
    pub fn fault(&mut self, code: Code, message: String, span: Span) -> &mut AddressFault {
        self.mend.get_or_insert(AddressFault {
            code,
            message,
            span,
            rival: None,
            steps: Vec::new(),
            lossy: false,
        })
    }
}

pub struct InodeTable<'a> {
    pub device: &'a dyn Device,
    pub params: &'a Params,
    inodes: Vec<Inode>,
    pub marked: UnitSet,
    pub claimed: UnitSet,
    /// Blocks that are claimed more than once.
    pub shared: UnitSet,
    /// Blocks that are marked used, and that no live inode claims.
    pub lost: BTreeSet<u32>,
    /// Address 0 stands for no block: it is none, or it is the root's.
    zero_is_none: bool,
    index_readers: HashMap<u32, u8>,
}

impl<'a> InodeTable<'a> {
    pub fn read(device: &'a dyn Device, params: &'a Params) -> Self {
        let fields = params.fields;
        let marks = params.inode_bitmap.map(|bitmap| bitmap.read(device));
        let bytes = device
            .bytes(Span::between(params.table, params.inode_span(params.numbers.end()).start));
        let decode = |(number, bytes): (u32, &[u8])| Inode {
            code: fields.kind.get(bytes),
            size_field: fields.size.get(bytes),
            links: fields.links.map_or(1, |links| links.get32(bytes)),
            addresses: std::array::from_fn(|position| params.address(position).get32(bytes)),
            is_blank: all_zero(bytes),
            is_marked: marks
                .as_ref()
                .map_or(fields.kind.get(bytes) != 0, |marks| marks.contains(number)),
            ..Inode::default()
        };
        let mut table = Self {
            device,
            params,
            inodes: (0..).zip(bytes.chunks(fields.layout.size)).map(decode).collect(),
            marked: params.block_bitmap.read(device),
            claimed: UnitSet::new(0),
            shared: UnitSet::new(0),
            lost: BTreeSet::new(),
            zero_is_none: true,
            index_readers: HashMap::default(),
        };
        let root = &table[params.root()];
        let listed = root.size_field * params.size_step(Kind::Dir);
        let holds_entries = |block| {
            params.units.range.contains(block)
                && table.classify(block, listed) != BlockKind::Foreign
        };
        table.zero_is_none = params.clears_addresses()
            || holds_entries(0) && (root.addresses[0] == 0 || !holds_entries(root.addresses[0]));
        table
    }

    pub fn kind(&self, number: u32) -> Option<Kind> {
        self.inodes.get(number as usize)?.kind
    }

    pub fn live(&self) -> impl Iterator<Item = u32> + '_ {
        self.params.numbers.units().filter(|&number| self[number].kind.is_some())
    }

    pub fn directories(&self) -> Vec<u32> {
        self.live().filter(|&number| self[number].is_dir()).collect()
    }

    pub fn swap(&mut self, one: u32, other: u32) {
        self.inodes.swap(one as usize, other as usize);
    }

    pub fn address(&self, value: u32) -> Address {
        match value {
            0 if self.zero_is_none => Address::None,
            _ if self.params.units.range.contains(value) => Address::Block(value),
            _ => Address::Invalid(value),
        }
    }

    /// The inode's first address, which is real even where a later 0 is not.
    pub fn first_address(&self, number: u32) -> Address {
        let inode = &self[number];
        // A file of several blocks that has only zeros is an empty one with a wrong size.
        let is_empty_file = self.params.kind_of(inode.code) == Some(Kind::File)
            && inode.size_field > 1
            && inode.addresses == [0; ADDRESSES];
        match inode.addresses[0] {
            0 if !self.params.clears_addresses() && !is_empty_file => Address::Block(0),
            value => self.address(value),
        }
    }

    pub fn index_address(&self, number: u32) -> Address {
        if self.params.has_index {
            self.address(self[number].addresses[ADDRESSES - 1])
        } else {
            Address::None
        }
    }

    /// What `block` says when it is read as an index.
    pub fn listed_in(&self, block: u32) -> Vec<Address> {
        let bytes = self.content(block);
        let positions = 0..self.params.index_capacity();
        positions
            .map(|position| self.address(self.params.listed_address(position).get32(&bytes)))
            .collect()
    }

    pub fn content(&self, block: u32) -> Vec<u8> {
        self.device.bytes(self.params.block_span(block))
    }

    /// How many data blocks the inode's size asks for, within the format's limit.
    pub fn wanted(&self, number: u32) -> usize {
        let kind = self[number].kind.unwrap_or(Kind::File);
        self.params.blocks_for(kind, self[number].size).min(self.params.max_blocks(kind))
    }

    /// Takes an inode to be a live one of `kind`, with the size and blocks that it states.
    pub fn assume(&mut self, number: u32, kind: Kind) {
        self[number].kind = Some(kind);
        self[number].size = self[number].size_field * self.params.size_step(kind);
        let (wanted, direct) = (self.wanted(number), self.params.direct());
        let later = self[number].addresses[1..direct].iter().map(|&value| self.address(value));
        let mut blocks: Vec<_> =
            [self.first_address(number)].into_iter().chain(later).take(wanted).collect();
        let mut index = self.index_address(number).block().filter(|_| wanted > direct);
        if let Some(block) = index {
            let readers = self.index_readers.entry(block).or_default();
            *readers = readers.saturating_add(1);
            let is_crowded = *readers > MAX_INDEX_READERS;
            let listed = &self.listed_in(block)[..wanted - direct];
            let good = listed.iter().filter(|address| address.block().is_some()).count();
            let bad =
                listed.iter().filter(|address| matches!(address, Address::Invalid(_))).count();
            let starts_well = listed[0].block().is_some_and(|first| self.marked.contains(first));
            if !is_crowded && good > 0 && (good > bad || starts_well) {
                blocks.extend(listed);
            } else {
                index = None;
            }
        }
        // Only one of several zeros can be meant.
        let zeros = blocks.iter_mut().filter(|address| **address == Address::Block(0));
        zeros.skip(1).for_each(|address| *address = Address::None);
        blocks.truncate(
            blocks.iter().rposition(|&address| address != Address::None).map_or(0, |last| last + 1),
        );
        (self[number].blocks, self[number].index) = (blocks, index);
    }

    pub fn forget(&mut self, number: u32) {
        let inode = &mut self[number];
        (inode.kind, inode.blocks, inode.index) = (None, Vec::new(), None);
    }

    pub fn claim(&mut self, block: u32) {
        if self.claimed.contains(block) {
            self.shared.insert(Extent::unit(block));
        }
        self.claimed.insert(Extent::unit(block));
        self.lost.remove(&block);
    }

    pub fn claim_all(&mut self, number: u32) {
        self[number]
            .all_blocks()
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|block| self.claim(block));
    }

    /// Works out which blocks are claimed, shared and lost from the live inodes.
    pub fn count_claims(&mut self) {
        let range = self.params.units.range;
        (self.claimed, self.shared) = (UnitSet::new(range.end()), UnitSet::new(range.end()));
        self.lost.clear();
        self.live().collect::<Vec<_>>().into_iter().for_each(|number| self.claim_all(number));
        let lost = self.marked.runs(range, true).flat_map(|run| self.claimed.runs(run, false));
        self.lost = lost.flat_map(Extent::units).collect();
    }

    /// The size of content that is known only by its blocks. Text ends where the zeros start.
    pub fn size_from_blocks(&self, kind: Kind, blocks: usize, last: Option<u32>) -> u64 {
        let whole = self.params.units.bytes(blocks as u32);
        let Some(last) = last.filter(|_| kind == Kind::File && !self.params.fields.size_is_a_count)
        else {
            return whole;
        };
        let content = self.content(last);
        match &content[..used_length(&content)] {
            used if !used.is_empty() && text::is_text(used) => {
                whole - (content.len() - used.len()) as u64
            }
            _ => whole,
        }
    }

    /// Makes `kind` what the inode says, and marks it used.
    pub fn stating(&self, number: u32, kind: Kind) -> Vec<Action> {
        let base = self.params.inode_span(number).start;
        let mut actions =
            vec![Action::set(&self.params.fields.kind, base, self.params.code_of(kind))];
        if let Some(bitmap) = self.params.inode_bitmap {
            actions.extend(bitmap.actions(&[Extent::unit(number)], true));
        }
        actions
    }

    /// Reports that an inode is not live, or not of its kind, by its own account.
    pub fn restate(&mut self, number: u32, code: Code, message: String) {
        let kind = self[number].kind.unwrap_or(Kind::File);
        let (span, summary) =
            match self.params.inode_bitmap.filter(|_| code == Code::BitmapMarksFree) {
                Some(bitmap) => (bitmap.bytes_of(Extent::unit(number)), "mark it used".into()),
                None => {
                    let noun = if kind == Kind::Dir { "directory" } else { kind.name() };
                    (
                        self.params.field_span(&self.params.fields.kind, number),
                        format!("make it a {noun}"),
                    )
                }
            };
        let fix = Fix::new(summary, self.stating(number, kind));
        self[number].findings.push(Finding::new(code, message).at(span).fix(fix));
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
