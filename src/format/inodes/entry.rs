//! Directory entries, and telling a block of them from other content.

use super::table::InodeTable;
use super::{DirectoryStyle, Params};
use crate::device::{Device, Span, all_zero};
use crate::format::byte_names;
use crate::model::layout;

layout!(fields, 16, little_endian {
    NUMBER 0 2 NodeNumber, "inode", "The inode that this entry names.";
    NAME 2 14 Text, "name", "It ends at the first NUL.";
});

pub const SIZE: u64 = fields::SIZE as u64;

#[derive(Debug, Clone, Copy)]
pub struct Entry {
    /// Its offset on the volume.
    pub at: u64,
    bytes: [u8; fields::SIZE],
}

impl Entry {
    pub fn encode(number: u32, name: &[u8]) -> [u8; fields::SIZE] {
        let mut bytes = [0; fields::SIZE];
        fields::NUMBER.set(&mut bytes, number);
        fields::NAME.set_bytes(&mut bytes, name);
        bytes
    }

    pub fn read_all(device: &dyn Device, span: Span) -> Vec<Self> {
        let bytes = device.bytes(span);
        let places = (span.start..).step_by(fields::SIZE);
        places.zip(bytes.as_chunks().0).map(|(at, &bytes)| Self { at, bytes }).collect()
    }

    pub fn number(&self) -> u32 {
        fields::NUMBER.get32(&self.bytes)
    }

    pub fn name(&self) -> &[u8] {
        fields::NAME.text(&self.bytes)
    }

    pub fn span(&self) -> Span {
        Span::new(self.at, SIZE)
    }

    pub fn is_blank(&self) -> bool {
        all_zero(&self.bytes)
    }

    pub fn is_dot(&self) -> bool {
        matches!(self.name(), b"." | b"..")
    }

    pub fn reads_well(&self) -> bool {
        byte_names::reads_well(self.name())
    }
}

/// The entries that directory `number` must start with.
pub fn dot_entries(params: &Params, number: u32, parent: u32) -> Vec<(&'static str, u32)> {
    match params.directory_style {
        DirectoryStyle::Slotted => vec![(".", number), ("..", parent)],
        DirectoryStyle::Packed if number == params.root() => Vec::new(),
        DirectoryStyle::Packed => vec![("..", parent)],
    }
}

/// What a block's content looks like.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlockKind {
    /// The first block of a directory, with what its dot entries say.
    Start {
        own: Option<u32>,
        parent: u32,
    },
    Entries,
    Blank,
    Foreign,
}

impl InodeTable<'_> {
    pub fn entries_in(&self, block: u32) -> Vec<Entry> {
        Entry::read_all(self.device, self.params.block_span(block))
    }

    pub fn is_plausible(&self, entry: &Entry) -> bool {
        let names_live = || self.kind(entry.number()).is_some() && !entry.name().is_empty();
        entry.number() < self.params.numbers.end() && (entry.reads_well() || names_live())
    }

    /// What the dot entries say, if the block starts with them.
    pub fn start_in(&self, block: u32) -> Option<BlockKind> {
        let head =
            Entry::read_all(self.device, Span::new(self.params.units.offset(block), 2 * SIZE));
        match (self.params.directory_style, head[0].name(), head[1].name()) {
            (DirectoryStyle::Slotted, b".", b"..") => {
                Some(BlockKind::Start { own: Some(head[0].number()), parent: head[1].number() })
            }
            (DirectoryStyle::Packed, b"..", _) => {
                Some(BlockKind::Start { own: None, parent: head[0].number() })
            }
            _ => None,
        }
    }

    /// Judges the first `bytes` of a block, since junk may follow the entries that count.
    pub fn classify(&self, block: u32, bytes: u64) -> BlockKind {
        if let Some(start) = self.start_in(block) {
            return start;
        }
        let mut entries = self.entries_in(block);
        entries.truncate(bytes.div_ceil(SIZE) as usize);
        // A free slot may keep anything as its name.
        entries.retain(|entry| match self.params.directory_style {
            DirectoryStyle::Slotted => entry.number() != 0,
            DirectoryStyle::Packed => !entry.is_blank(),
        });
        let plausible = entries.iter().filter(|entry| self.is_plausible(entry)).count();
        match entries.first() {
            None => BlockKind::Blank,
            Some(_) if 2 * plausible >= entries.len() => BlockKind::Entries,
            Some(first) if self.is_plausible(first) && first.reads_well() => BlockKind::Entries,
            Some(_) => BlockKind::Foreign,
        }
    }

    /// Judges a block that no directory claims.
    pub fn classify_lost(&self, block: u32) -> BlockKind {
        self.classify(block, self.params.block_size())
    }
}
