//! FAT12, FAT16 and FAT32: a boot sector, copies of a table of links, and directories of slots.

mod boot;
mod create;
mod describe;
mod directory;
pub mod former;
mod geometry;
mod layout;
mod metadata;
mod read;
mod resize;
mod scan;
mod set;
mod table;
mod write;

pub use directory::codepage::parse as parse_codepage;
// exFAT has the same attributes, names and way of filling a directory.
pub(super) use directory::index::FreeSlots;
pub(super) use directory::names::{legal_name, new_name_fault};
pub(super) use layout::show_attributes;

use super::Format;

pub const FORMAT: Format = Format {
    names: &["fat12", "fat16", "fat32"],
    probe: boot::locate::probe,
    open: scan::open,
    create: Some(create::create),
};
