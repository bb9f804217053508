//! Giving a volume another size.
//!
//! Larger tables take their room from the first units, and smaller ones give it back. If that is
//! a whole number of units, all other data stays where it is and only gets new numbers:
//!
//! ```text
//! before  |FAT|2 3 4 5 6 7|
//! after   |FAT    |2 3 4 5 6 7 8 9 ...|    old 4-7 are now 2-5; old 2 and 3 have moved to 6 and 7
//! ```
//!
//! A format supplies a [`Resizer`]. `placement` decides what moves where, for all formats, and
//! `rewrite` makes the new bytes.

mod chain_table;
mod placement;
mod renumbering;
mod rewrite;

pub use chain_table::ChainTable;
pub use placement::place;
pub use renumbering::Renumbering;
pub use rewrite::rewrite;

use crate::device::Overlay;
use crate::error::Result;
use crate::model::{NodeId, Units};

/// What a format knows about the other sizes of one healthy volume.
pub trait Resizer {
    /// The bytes that the volume has now.
    fn length(&self) -> u64;

    /// Every size is a multiple of this.
    fn sector_size(&self) -> u64;

    /// The files that a boot loader finds by their place.
    fn pinned(&self) -> &[NodeId] {
        &[]
    }

    /// The ways to fill `len` bytes, the one that changes least first. A refusal says what the
    /// format's limit is. This is called many times, to find the least and the most.
    fn geometries(&self, len: u64) -> Result<Vec<Box<dyn NewGeometry + '_>>>;
}

/// One geometry that the volume could have, and the writing of it.
pub trait NewGeometry {
    fn outline(&self) -> Outline;

    /// Corrects the numbers in the content of one directory.
    fn renumber(&mut self, directory: &mut [u8], numbers: &Renumbering);

    /// Writes the header, the tables and the nodes that are [made anew](NeededRun::is_new), once
    /// all directories are renumbered. What `image` has in their place is not to be relied on.
    fn write_tables(&mut self, image: &mut Overlay, numbers: &Renumbering);
}

/// What the planner needs to know of a geometry.
pub struct Outline {
    pub format: &'static str,
    /// The bytes of the volume: no more than were asked for.
    pub len: u64,
    pub units: Units,
    pub needed_runs: Vec<NeededRun>,
    /// What else changes, to be said before anything is written.
    pub notes: Vec<String>,
}

/// A node that must be one run.
#[derive(Debug, Clone, Copy)]
pub struct NeededRun {
    pub node: NodeId,
    pub len: u32,
    /// Where it goes, unless a bad unit or a pinned file is there.
    pub start: Option<u32>,
    /// The format writes its content, so its old units are not copied.
    pub is_new: bool,
}
