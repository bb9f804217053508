//! One file or directory.

use super::extent::Extent;

/// An index into a volume's nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u32);

impl NodeId {
    pub const ROOT: Self = Self(0);
    /// Not on the volume: the parent of whatever no directory leads to.
    pub const ORPHANS: Self = Self(1);
    /// The parent of the root, and of a node that an edit has removed.
    pub const NONE: Self = Self(u32::MAX);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// What an entry is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Dir,
    /// A device node, which has no content.
    Device,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Dir => "dir",
            Self::Device => "device",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Flags(u8);

impl Flags {
    /// An error finding touches it.
    pub const DAMAGED: Self = Self(1);
    /// Content that was found with no record, inode or entry to describe it.
    pub const UNRECORDED: Self = Self(2);
    /// A further name (hard link) of an earlier node with the same number, which owns the units.
    pub const ALIAS: Self = Self(4);
    /// A deleted entry. Its extents are a guess, and it does not own them.
    pub const DELETED: Self = Self(8);
    /// Of a deleted entry: some of its units are in use again.
    pub const OVERWRITTEN: Self = Self(16);
    /// Of a deleted entry: none of its content is left.
    pub const GONE: Self = Self(32);
    /// Of a deleted entry: its units are one of several readings.
    pub const UNCERTAIN: Self = Self(64);
    /// Metadata that lies in the data area, such as a bitmap. It owns units, but no directory
    /// lists it, and it stays where it is.
    pub const SYSTEM: Self = Self(128);

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub fn set(&mut self, flag: Self, on: bool) {
        self.0 = if on { self.0 | flag.0 } else { self.0 & !flag.0 };
    }
}

/// How much of a deleted entry can be had back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Recovery {
    Intact,
    /// It ran around other files, or another may have had some of its place.
    Uncertain,
    PartlyOverwritten,
    Gone,
}

impl Recovery {
    pub fn name(self) -> &'static str {
        match self {
            Self::Intact => "intact",
            Self::Uncertain => "uncertain",
            Self::PartlyOverwritten => "partly overwritten",
            Self::Gone => "gone",
        }
    }
}

/// Forty bytes, since a volume may have millions. Names and extents live in the volume's arenas.
#[derive(Debug, Clone, Copy)]
pub struct Node {
    /// Bytes of content. For a directory, whatever its format stores.
    pub size: u64,
    /// The record or inode number. A format without numbers may keep its own value here.
    pub number: u32,
    /// Which slot of the parent directory names it, as the format counts them.
    pub slot: u32,
    pub kind: Kind,
    pub flags: Flags,
    pub(super) parent: NodeId,
    pub(super) name: Slice,
    /// Its only run, as most nodes have; otherwise where its runs are in the arena.
    pub(super) extents: Extent,
    pub(super) is_one_run: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Slice {
    pub start: u32,
    pub len: u32,
}

impl Slice {
    pub fn append<T: Copy>(arena: &mut Vec<T>, items: &[T]) -> Self {
        let slice = Self { start: arena.len() as u32, len: items.len() as u32 };
        arena.extend_from_slice(items);
        slice
    }

    pub fn of<T>(self, arena: &[T]) -> &[T] {
        &arena[self.start as usize..][..self.len as usize]
    }
}

impl Node {
    #[inline]
    pub(super) fn extents_in<'a>(&'a self, arena: &'a [Extent]) -> &'a [Extent] {
        if self.is_one_run {
            return std::slice::from_ref(&self.extents);
        }
        &arena[self.extents.start as usize..][..self.extents.len as usize]
    }

    /// Keeps its place in the arena if the runs fit there.
    #[inline]
    pub(super) fn set_extents(&mut self, arena: &mut Vec<Extent>, runs: &[Extent]) {
        let room = if self.is_one_run { Extent::new(0, 0) } else { self.extents };
        self.is_one_run = runs.len() == 1;
        if let [run] = runs {
            self.extents = *run;
        } else if runs.len() <= room.len as usize {
            self.extents = Extent::new(room.start, runs.len() as u32);
            arena[room.start as usize..][..runs.len()].copy_from_slice(runs);
        } else {
            self.extents = Extent::new(arena.len() as u32, runs.len() as u32);
            arena.extend_from_slice(runs);
        }
    }

    pub(super) fn run_count(&self) -> u32 {
        if self.is_one_run { 1 } else { self.extents.len }
    }

    pub fn parent(&self) -> NodeId {
        self.parent
    }

    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Dir
    }

    pub fn recovery(&self) -> Option<Recovery> {
        if !self.flags.has(Flags::DELETED) {
            None
        } else if self.flags.has(Flags::GONE) {
            Some(Recovery::Gone)
        } else if self.flags.has(Flags::OVERWRITTEN) {
            Some(Recovery::PartlyOverwritten)
        } else if self.flags.has(Flags::UNCERTAIN) {
            Some(Recovery::Uncertain)
        } else {
            Some(Recovery::Intact)
        }
    }
}
