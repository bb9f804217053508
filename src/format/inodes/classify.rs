//! Telling a block of directory entries from other content.

use super::entry::{self, Dirent};
use super::inode::BlockPointer;
use super::params::DirectoryStyle;
use super::table::InodeTable;
use crate::recover::destroyed::SECTOR;

pub const ENTRIES_PER_SECTOR: usize = (SECTOR / entry::SIZE) as usize;

/// What the dot entries at the start of a directory say.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dots {
    /// `None` in a format that has no `.`.
    pub own: Option<u32>,
    pub parent: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlockKind {
    /// The first block of a directory.
    Start(Dots),
    Entries,
    Blank,
    /// Anything else, such as a file's content.
    Foreign,
}

impl InodeTable<'_> {
    pub fn entries_in(&self, block: u32) -> Vec<Dirent> {
        let span = self.params.block_span(block);
        Dirent::decode_all(span.start, &self.surviving(block, span.len))
    }

    pub fn is_plausible(&self, entry: &Dirent) -> bool {
        let names_live = || self.kind(entry.number()).is_some() && !entry.name().is_empty();
        entry.number() < self.params.numbers.end() && (entry.reads_well() || names_live())
    }

    /// Whether a slot claims to hold an entry. A free slot of xv6 may keep anything as its name.
    pub fn is_in_use(&self, entry: &Dirent) -> bool {
        if self.params.is_packed() { !entry.is_blank() } else { entry.number() != 0 }
    }

    pub fn dots_in(&self, block: u32) -> Option<Dots> {
        let head = Dirent::decode_all(0, &self.surviving(block, 2 * entry::SIZE));
        match (self.params.directory_style, head[0].name(), head[1].name()) {
            (DirectoryStyle::Slotted, b".", b"..") => {
                Some(Dots { own: Some(head[0].number()), parent: head[1].number() })
            }
            (DirectoryStyle::Packed, b"..", _) => {
                Some(Dots { own: None, parent: head[0].number() })
            }
            _ => None,
        }
    }

    /// What the dot entries in the first block of directory `number` say.
    pub fn dots_of(&self, number: u32) -> Option<Dots> {
        self.dots_in(self[number].block(0)?)
    }

    pub fn classify_slots(&self, slots: &[Dirent]) -> BlockKind {
        let used: Vec<&Dirent> = slots.iter().filter(|slot| self.is_in_use(slot)).collect();
        let plausible = used.iter().filter(|entry| self.is_plausible(entry)).count();
        match used.first() {
            None => BlockKind::Blank,
            Some(_) if 2 * plausible >= used.len() => BlockKind::Entries,
            Some(first) if self.is_plausible(first) && first.reads_well() => BlockKind::Entries,
            Some(_) => BlockKind::Foreign,
        }
    }

    /// In inodefs, two addresses read just like an inode number and a name of one letter.
    fn is_lost_indirect_block(&self, block: u32) -> bool {
        if !self.params.is_packed() || block == 0 || !self.lost.contains(&block) {
            return false;
        }
        let listed = self.listed_in(block);
        let is_lost =
            |address: &&BlockPointer| address.block().is_some_and(|it| self.lost.contains(&it));
        let count = listed.iter().take_while(is_lost).count();
        let is_zero =
            |address: &BlockPointer| matches!(address, BlockPointer::None | BlockPointer::Block(0));
        count > 0 && !is_zero(&listed[0]) && listed[count..].iter().all(is_zero)
    }

    /// The entries of a block that may hold anything, from those of its sectors that hold nothing
    /// else. A single slot of a file's data passes for an entry too easily.
    pub fn surviving_entries(&self, block: u32) -> Vec<Dirent> {
        let mut entries = Vec::new();
        if self.is_lost_indirect_block(block) {
            return entries;
        }
        for sector in self.entries_in(block).chunks(ENTRIES_PER_SECTOR) {
            let used: Vec<&Dirent> = sector.iter().filter(|slot| self.is_in_use(slot)).collect();
            let plausible = used.iter().take_while(|entry| self.is_plausible(entry)).count();
            let readable = used[..plausible].iter().filter(|entry| entry.reads_well()).count();
            // inodefs leaves old data after the last entry.
            let is_clean = plausible == used.len() || self.params.is_packed() && readable > 1;
            if is_clean && 2 * readable > plausible {
                entries.extend(used[..plausible].iter().copied());
            }
        }
        entries
    }

    /// Judges the first `bytes` of a block, since junk may follow the entries that count.
    pub fn classify(&self, block: u32, bytes: u64) -> BlockKind {
        if let Some(dots) = self.dots_in(block) {
            return BlockKind::Start(dots);
        }
        if self.is_lost_indirect_block(block) {
            return BlockKind::Foreign;
        }
        let mut slots = self.entries_in(block);
        slots.truncate(bytes.div_ceil(entry::SIZE) as usize);
        // The first sectors may be destroyed while a later one still lists live inodes.
        let survives = |sector: &[Dirent]| {
            let mut used = sector.iter().filter(|slot| self.is_in_use(slot)).peekable();
            used.peek().is_some()
                && used.all(|entry| entry.reads_well() && self.kind(entry.number()).is_some())
        };
        match self.classify_slots(&slots) {
            BlockKind::Foreign if slots.chunks(ENTRIES_PER_SECTOR).any(survives) => {
                BlockKind::Entries
            }
            kind => kind,
        }
    }

    /// Judges the part of `block` that counts at `position` of directory `dir`.
    pub fn classify_in(&self, dir: u32, position: usize, block: u32) -> BlockKind {
        self.classify(block, self[dir].size.saturating_sub(self.params.bytes(position)))
    }

    /// Judges a block that no directory claims.
    pub fn classify_lost(&self, block: u32) -> BlockKind {
        self.classify(block, self.params.block_size())
    }

    pub fn holds_entries(&self, block: u32) -> bool {
        matches!(self.classify_lost(block), BlockKind::Start(_) | BlockKind::Entries)
    }
}
