//! Directories that have no chain to follow, in any format that keeps entries in its directories.
//!
//! [`next_unit`] decides which unit continues a directory, and how sure that is. [`deleted`] reads
//! deleted directories, and those of a former volume.

pub mod deleted;
pub mod next_unit;

/// What a unit holds, judged by its bytes alone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum UnitContent {
    /// The first unit of a directory, which says so itself, as FAT's `.` entry does. `parent` is
    /// where it says that its parent starts, with `None` for the root.
    Start {
        parent: Option<u32>,
    },
    Entries,
    Blank,
    Foreign,
}
