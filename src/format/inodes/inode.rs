//! One inode: what it says, and what the passes have decided about it.

use super::params::{ADDRESSES, BlockRole};
use crate::device::Span;
use crate::model::{Code, Extent, Finding, Kind, NodeId};
use crate::recover::destroyed::RangeId;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlockPointer {
    None,
    /// Outside the data area.
    Invalid(u32),
    Block(u32),
}

impl BlockPointer {
    pub fn block(self) -> Option<u32> {
        if let Self::Block(block) = self { Some(block) } else { None }
    }
}

/// All that is wrong with an inode's size and addresses. One write repairs it, so it is one finding.
pub struct AddressFault {
    pub code: Code,
    pub message: String,
    pub span: Span,
    /// The inode whose path ends the message.
    pub rival: Option<u32>,
    /// What the fix does, in words.
    pub steps: Vec<String>,
}

/// A condition that waits for the inode to have a node.
pub enum Doubt {
    /// The first `certain` bytes are determined.
    Guessed {
        certain: u64,
        why: String,
    },
    Incomplete {
        missing: u64,
        why: String,
    },
}

#[derive(Default)]
pub struct Inode {
    // As it was read.
    pub code: u64,
    pub stated_kind: Option<Kind>,
    pub size_field: u64,
    pub links: u32,
    pub addresses: [u32; ADDRESSES],
    pub is_blank: bool,
    /// The volume says that it is in use.
    pub is_marked: bool,

    // As it is understood.
    /// `None` for an inode that is taken to be free.
    pub kind: Option<Kind>,
    pub size: u64,
    pub blocks: Vec<BlockPointer>,
    /// Its indirect blocks, by their number. `None` for one that it needs and lacks.
    pub indirect: Vec<Option<u32>>,
    /// Positions in `blocks` that another inode keeps.
    pub borrowed: Vec<Extent>,
    /// A directory that has an entry for it.
    pub named_in: Option<u32>,
    pub fault: Option<AddressFault>,
    pub doubts: Vec<Doubt>,
    /// The destroyed range that explains its faults, and so reports them.
    pub cause: Option<RangeId>,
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

    pub fn block_before(&self, position: usize) -> Option<u32> {
        self.block(position.checked_sub(1)?)
    }

    pub fn indirect_block(&self, which: usize) -> Option<u32> {
        *self.indirect.get(which)?
    }

    /// How many positions there are up to its last data block.
    pub fn held(&self) -> usize {
        self.blocks.iter().rposition(|address| address.block().is_some()).map_or(0, |last| last + 1)
    }

    pub fn set_address(&mut self, position: usize, address: BlockPointer) {
        if position >= self.blocks.len() && address != BlockPointer::None {
            self.blocks.resize(position + 1, BlockPointer::None);
        }
        if let Some(slot) = self.blocks.get_mut(position) {
            *slot = address;
        }
    }

    pub fn set_indirect(&mut self, which: usize, block: Option<u32>) {
        self.indirect.resize(self.indirect.len().max(which + 1), None);
        self.indirect[which] = block;
    }

    /// Every block that it has, with its place.
    pub fn places(&self) -> impl Iterator<Item = (BlockRole, u32)> + '_ {
        let data = self.blocks.iter().enumerate();
        let data = data.filter_map(|(at, address)| Some((BlockRole::Data(at), address.block()?)));
        let indirect = self.indirect.iter().enumerate();
        data.chain(indirect.filter_map(|(at, &block)| Some((BlockRole::Indirect(at), block?))))
    }

    pub fn all_blocks(&self) -> impl Iterator<Item = u32> + '_ {
        self.places().map(|(_, block)| block)
    }

    /// Notes a fault of the size or the addresses. The first one gives the message.
    pub fn note_fault(&mut self, code: Code, message: String, span: Span) -> &mut AddressFault {
        self.fault.get_or_insert(AddressFault { code, message, span, rival: None, steps: vec![] })
    }

    pub fn guess_from(&mut self, certain: u64, why: impl Into<String>) {
        self.doubts.push(Doubt::Guessed { certain, why: why.into() });
    }

    pub fn lacks(&mut self, missing: u64, why: impl Into<String>) {
        self.doubts.push(Doubt::Incomplete { missing, why: why.into() });
    }
}
