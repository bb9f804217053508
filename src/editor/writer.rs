//! What a format supplies so that its volumes can be changed.

use super::WorkingCopy;
use crate::error::Result;
use crate::model::{Extent, Kind, NodeId, Time, Times};

/// Where defragmentation puts things.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    /// Packed from the first unit, in the order of the node numbers.
    ByNumber,
    /// Packed, moving as little as it takes.
    LeastMoves,
    /// The format has no allocation to put in order.
    Nothing,
}

#[derive(Debug, Clone, Copy)]
pub struct Rules {
    /// The directory for found files. When it fills up, a name that ends in digits counts on.
    pub found_directory: &'static str,
    pub packing: Packing,
    /// The root's first unit cannot move.
    pub root_is_pinned: bool,
    /// Directories must be one run.
    pub contiguous_directories: bool,
    /// Free units must hold zeros.
    pub free_is_zero: bool,
    /// A file and a directory may have the same name.
    pub kinds_share_names: bool,
}

impl Rules {
    /// What most formats have. Each states only where it differs from these.
    pub const USUAL: Self = Self {
        found_directory: "lost+found",
        packing: Packing::LeastMoves,
        root_is_pinned: true,
        contiguous_directories: false,
        free_is_zero: false,
        kinds_share_names: false,
    };
}

/// A run of a chain, with its neighbours in the chain.
#[derive(Debug, Clone, Copy)]
pub struct Link {
    pub extent: Extent,
    pub previous: Option<u32>,
    pub next: Option<u32>,
}

impl Link {
    /// What the unit at `index` of the run links to.
    pub fn next_of(&self, index: u32) -> Option<u32> {
        if index + 1 < self.extent.len { Some(self.extent.start + index + 1) } else { self.next }
    }

    pub fn previous_of(&self, index: u32) -> Option<u32> {
        if index > 0 { Some(self.extent.start + index - 1) } else { self.previous }
    }
}

/// The primitive edits of a format. The model in the working copy already has the new state when one is
/// called, except where a method says otherwise. Refusals name the format's limit.
pub trait Writer: Send {
    fn rules(&self) -> Rules;

    /// For a format with no fixed size: the units from `end` on that an edit may use.
    fn room_to_grow(&self, _end: u32) -> Option<Extent> {
        None
    }

    /// For a format with no fixed size: the most bytes that the volume may come to have.
    fn max_len(&self) -> Option<u64> {
        None
    }

    /// What is wrong with `name`, to follow "the name": "is longer than 14 bytes".
    fn name_fault(&self, name: &[u8]) -> Option<String>;

    /// A valid name that is close to `name` and has `suffix` before its extension.
    fn legal_name(&self, name: &[u8], suffix: &str) -> Vec<u8>;

    /// The second name that a path may call a node by, such as `PROGRA~1`.
    fn short_name(&self, _work: &WorkingCopy, _node: NodeId) -> Option<Vec<u8>> {
        None
    }

    /// Whether something outside the volume finds this file by its place, as a boot loader does.
    fn is_pinned(&self, _work: &WorkingCopy, _node: NodeId) -> bool {
        false
    }

    /// Whether a repair should not make up this name for a child of `dir`, though it is valid.
    fn is_reserved_name(&self, _work: &WorkingCopy, _dir: NodeId, _name: &[u8]) -> bool {
        false
    }

    /// How many units a file of `size` bytes has, an index block included.
    fn file_units(&self, size: u64) -> Result<u32>;

    /// The size that a file gets when `size` is asked for.
    fn stored_size(&self, size: u64) -> u64 {
        size
    }

    /// The most bytes that a chain with headroom may have: one that is longer than its content
    /// needs. Zero in a format that takes such a chain for damage.
    fn max_reservation(&self, _kind: Kind) -> u64 {
        0
    }

    /// How many units `dir` should have for its children and, if given, one more called `adding`.
    /// A directory with no units yet is being made.
    fn directory_units(
        &mut self,
        work: &WorkingCopy,
        dir: NodeId,
        adding: Option<&[u8]>,
    ) -> Result<u32>;

    /// Gives a node that has no record its record or inode and its number. It has no entry yet.
    fn create_node(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()>;

    /// Frees the record or inode of a node whose last entry is gone.
    fn delete_node(&mut self, work: &mut WorkingCopy, node: NodeId);

    /// Enters a node under its name in its parent, which has space, and sets its slot.
    fn add_entry(&mut self, work: &mut WorkingCopy, node: NodeId) -> Result<()>;

    /// Takes a node out of its parent. The model still has it there.
    fn remove_entry(&mut self, work: &mut WorkingCopy, node: NodeId);

    /// Marks a run as part of a node's chain.
    fn link(&mut self, work: &mut WorkingCopy, node: NodeId, link: Link);

    /// Marks a run as free.
    fn release(&mut self, work: &mut WorkingCopy, extent: Extent);

    /// Writes a node's size and whatever points at its units.
    fn write_node(&mut self, work: &mut WorkingCopy, node: NodeId);

    /// Does nothing for a node that has no time, as many roots have none.
    fn set_modified(&mut self, work: &mut WorkingCopy, node: NodeId, time: Time);

    fn set_accessed(&mut self, _work: &mut WorkingCopy, _node: NodeId, _time: Time) {}

    /// A node's times, if they are kept here and reach the image only in [`Self::recompute`].
    fn cached_times(&self, _node: NodeId) -> Option<Times> {
        None
    }

    /// Writes a directory's own structure: its list, count or dot entries. It has space for that.
    fn rebuild_directory(&mut self, work: &mut WorkingCopy, dir: NodeId) -> Result<()>;

    /// Writes what is derived from all the rest, such as counts and hints.
    fn recompute(&mut self, work: &mut WorkingCopy) -> Result<()>;

    /// Writes what the format demands of every program that changes a volume in any way.
    fn mark_changed(&mut self, _work: &mut WorkingCopy) {}

    /// Notes that the volume is in order, whether or not anything had to be `moved`.
    fn mark_defragmented(&mut self, _work: &mut WorkingCopy, _moved: bool) {}
}
